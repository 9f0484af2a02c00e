"""The covariances that come from refits, and the sandwiches of a bootstrap's replicates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mest._typing import Array, Raw
from mest.covariance.refits import Refits, check_bootstrap
from mest.covariance.result import Covariance
from mest.covariance.survey import survey
from mest.exceptions import MestError, warn
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate, Problem
from mest.fitting.settings import DEFAULT_TOL
from mest.resampling import draws
from mest.resampling.refitting import Refitter

# Up to this share, failures cannot move the end of a 95% interval far.
NEGLIGIBLE = 0.01
# Its replicates differ by whole standard errors, where a jackknife's differ by a small share.
_BOOTSTRAP_TOL = 1e-6

_JUMPS = (
    "psi jumps, as it does for a quantile, and the jackknife is then inconsistent: do not trust "
    "its standard errors. Use cov_type='bootstrap'."
)


def _solved(estimate: Estimate, problem: Problem, what: str) -> Problem:
    if problem.partitions is not None:
        problem.require_rows(what)
    if estimate.solved is None:
        raise MestError(
            f"{what} fits the model again, which needs its code and its rows. These results no "
            "longer hold them, so fit it anew."
        )
    return estimate.solved


def _unit_counts(estimate: Estimate, solved: Problem) -> Array:
    counts = estimate.components.counts
    return np.ones(len(solved.sample.units)) if counts is None else counts


def _whole_number(seed: Raw) -> int:
    """A seed that can be kept, to give the same draws again."""
    is_number = seed is not None and not isinstance(seed, np.random.Generator)
    return int(seed if is_number else np.random.default_rng(seed).integers(2**63))


def _failures(refitter: Refitter, refits: Refits, method: str) -> list[str]:
    counts = np.ones(len(refits.params), dtype=int) if refits.counts is None else refits.counts
    if not (failed := int(counts @ ~refits.is_sound)):
        return []
    note = f"{failed:,} of the {counts.sum():,} replicates failed and were left out."
    # A jackknife's failures are its most influential units.
    if matters := method != "bootstrap" or failed > NEGLIGIBLE * counts.sum():
        note += " They are the most extreme ones, so the standard errors may be too small."
    note += f" {refitter.cause}"
    if matters:
        warn(note)
    return [note]


def by_refitting(
    linearised: Covariance, estimate: Estimate, problem: Problem, choice: CovarianceChoice
) -> Covariance:
    """The chosen covariance, given the sandwich that it stands in for.

    It keeps that one's degrees of freedom, and its verdict on what the data cannot estimate.
    """
    method, sample = choice.resampling, (estimate.solved or problem).sample
    placement, seed = sample.survey, None
    if method is None:
        given = None if placement is None else placement.design.replicates
        if given is None or choice.estimator(sample) is not survey:
            return linearised
    what = f"cov_type={choice.cov_type!r}" if method else "A design with replicate weights"
    solved = _solved(estimate, problem, what)
    counts = _unit_counts(estimate, solved)
    if method == "bootstrap":
        reps, seed = check_bootstrap(**choice.cov_kwds), _whole_number(choice.cov_kwds.get("seed"))
        if placement is None:
            scheme = draws.bootstrap(sample, counts, reps, seed)
        else:
            scheme, seed = draws.survey_bootstrap(placement, reps, seed), None
    elif placement is None:
        scheme = draws.jackknife(sample, counts)
    else:
        scheme = (draws.survey_jackknife if method else draws.given_weights)(placement)
    kind = method or placement.design.replicates.method  # type: ignore[union-attr]
    tol = _BOOTSTRAP_TOL if method == "bootstrap" else DEFAULT_TOL
    refitter, notes = Refitter(estimate, solved, placement is None, tol), list(linearised.notes)
    if refitter.jumps and kind in ("jackknife", "jk1", "jkn"):
        notes.append(_JUMPS if method else _JUMPS.rpartition(" Use ")[0])
        warn(notes[-1])
    params = refitter.roots(scheme.draws, scheme.size)
    refits = Refits(params, scheme.labels, scheme.counts, kind == "bootstrap", seed)
    if scheme.coefficients is None:
        matrix = refits.about_their_mean()
    else:
        matrix = refits.about(refitter.centre, scheme.coefficients)
    description = linearised.description
    if method:
        size = scheme.size if scheme.counts is None else scheme.counts.sum()
        description = f"{'survey ' * (placement is not None)}{method} ({size:,} replicates)"
    notes += _failures(refitter, refits, kind)
    matrix = (matrix + matrix.T) / 2
    return replace(linearised, matrix=matrix, description=description, notes=notes, refits=refits)


def sandwiches(refits: Refits, estimate: Estimate, problem: Problem) -> Iterator[Array | None]:
    """Each bootstrap replicate's own HC0 covariance, or None where it has none."""
    assert refits.seed is not None
    solved = _solved(estimate, problem, "A studentized interval")
    refitter, size = Refitter(estimate, solved, are_copies=True), len(refits.params)
    scheme = draws.bootstrap(solved.sample, _unit_counts(estimate, solved), size, refits.seed)
    tasks = (
        partial(refitter.sandwich, draw(), params) if is_sound else lambda: None
        for draw, params, is_sound in zip(scheme.draws, refits.params, refits.is_sound)
    )
    return refitter.each(tasks, size)
