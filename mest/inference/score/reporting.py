"""Score tests and intervals as results give them, with their errors and warnings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from mest._typing import Array, Raw
from mest.exceptions import ConvergenceError, DataError, IdentificationError, warn
from mest.fitting.limits import refuse_outside
from mest.inference.hypotheses import design_df, parse_constraints, tail_area
from mest.inference.inference import Inference
from mest.inference.intervals import check_alpha
from mest.inference.score.inversion import MISFIT_SHARE, Accepted, Inversion
from mest.inference.score.restricted import NoRestrictedFit, Path
from mest.inference.score.statistic import statistic_at
from mest.inference.score.system import System
from mest.solvers.linear import rank


class ScoreTest(NamedTuple):
    """The statistic, its p-value and the number of constraints."""

    statistic: float
    pvalue: float
    df: int


def _check_constraints(system: System, matrix: Array, values: Array) -> None:
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise DataError("The hypothesis holds a number that is not finite.")
    sizes = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(sizes > 0, sizes, 1.0)
    if (available := rank(scaled @ scaled.T)) < len(matrix):
        raise IdentificationError(
            f"The hypothesis has {len(matrix)} constraints, but only {available} are independent. "
            "Leave out those that repeat or contradict the others."
        )
    fixed = system.params.copy()
    for row, value in zip(matrix, values):
        if np.count_nonzero(row) == 1:
            fixed[row != 0] = value / row.sum()
    refuse_outside(system.equations.bounds, fixed, system.equations.names, "The hypothesis")


def _numbers(values: Array) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def score_test(inference: Inference, hypothesis: Raw) -> ScoreTest:
    system = System(inference)
    matrix, values = parse_constraints(hypothesis, inference.names)
    reported, matrix = matrix, inference.fitted_contrasts(matrix)
    _check_constraints(system, matrix, values)
    if np.isnan(inference.errors_of(reported, warns=False)).any():
        inference.errors_of(reported)  # to say why
        return ScoreTest(np.nan, np.nan, len(values))
    path = Path(system, matrix)
    try:
        found = statistic_at(path, path.fit(values))
    except NoRestrictedFit as error:
        reached = matrix @ np.asarray(error.params)
        raise ConvergenceError(
            f"No fit under the hypothesis was found. From {_numbers(path.centre)} at the estimates "
            f"towards {_numbers(values)}, there is one as far as "
            f"{_numbers(reached)}, but then {error}. Check that the model "
            "allows the hypothesis, or use wald_test.",
            error.params,
        ) from None
    except IdentificationError as error:
        raise IdentificationError(
            f"There is no score test, because under the hypothesis {error}."
        ) from None
    pvalue = tail_area(found.value, len(values), design_df(inference, reported))
    misfit = special.chdtrc(system.spare, found.misfit) if system.spare else 1.0
    if misfit < min(MISFIT_SHARE * 0.05, pvalue) and pvalue > 0.01:
        warn(
            f"Under this hypothesis the over-identifying restrictions are rejected (p = "
            f"{misfit:.2g}), which the score test does not count. Its p-value is no support for "
            "the hypothesis: either that or the model is wrong."
        )
    return ScoreTest(found.value, pvalue, len(values))


def _limits(system: System, row: Array) -> tuple[float, float]:
    """The range that `param_bounds` leaves a contrast."""
    if (bounds := system.equations.bounds) is None:
        return -np.inf, np.inf
    ends = (np.array(bounds) * row)[:, row != 0]
    return float(ends.min(axis=0).sum()), float(ends.max(axis=0).sum())


def _describe(accepted: Accepted, pieces: Array) -> str:
    """What the two ends alone would not tell, if anything."""
    spans = [f"{low:.4g} to {high:.4g}" for low, high in pieces]
    if len(spans) > 1:
        kind = ("disconnected", "disconnected and unbounded")[int(np.isinf(pieces).any())]
        kind = "unbounded, in two rays" if len(spans) == 2 == np.isinf(pieces).sum() else kind
        text = f"is {kind}: {' and '.join(spans)}. The table gives its outermost ends."
    elif accepted.lost:
        text = f"may be unbounded, and is given as {spans[0]}."
    elif np.isinf(pieces).all():
        text = "is unbounded: the test rejects no value on the whole line."
    elif np.isinf(pieces).any():
        text = f"is unbounded: {spans[0]}."
    else:
        return ""
    return text + "".join(
        f" The test still accepts {place:.4g}, and cannot be made beyond it: {why}."
        for place, why in accepted.lost
    )


def _interval(system: System, row: Array, alpha: float, df: float) -> tuple[float, float, str]:
    try:
        accepted = Inversion(Path(system, row[None]), alpha, df).accepted()
    except (NoRestrictedFit, IdentificationError) as error:
        return np.nan, np.nan, f"is given as NaN, because at some value {error}."
    if not accepted.pieces:
        return np.nan, np.nan, "is given as NaN, because the test rejects every value tried."
    pieces = np.clip(accepted.pieces, *_limits(system, row))
    return pieces[0, 0], pieces[-1, 1], _describe(accepted, pieces)


def score_bounds(inference: Inference, alpha: float, chosen: list[int]) -> Array:
    """The outermost values of each chosen parameter that the test accepts."""
    check_alpha(alpha)
    system, bounds = System(inference), np.empty((len(chosen), 2))
    rows = inference.fitted_contrasts(np.eye(len(inference.names))[chosen])
    for ends, j, row in zip(bounds, chosen, rows):
        # Constant equations fix it, or the fit has warned that the data cannot tell its variance.
        if not inference.bse[j] > 0:
            ends[:] = inference.params[j] + inference.bse[j]
            continue
        df = design_df(inference, np.eye(len(inference.names))[[j]])
        ends[0], ends[1], remark = _interval(system, row, alpha, df)
        if remark:
            warn(f"The {100 * (1 - alpha):g}% score set for {inference.names[j]!r} {remark}")
    return bounds
