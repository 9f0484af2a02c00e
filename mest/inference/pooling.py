"""One inference from the same analysis of several completed data sets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np

from mest.covariance.components import NoTerms, Sandwich, UnitSummary
from mest.covariance.result import Covariance
from mest.exceptions import DataError, listing, warn
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate
from mest.inference import withholding
from mest.inference.imputations import Imputations
from mest.inference.inference import Inference
from mest.inference.lost import LostModel, LostProblem

_POOLED = "these results are pooled. Do it with each fit, and pool what that gives"
_SAME: dict[str, Callable[[Inference], object]] = {
    "kinds of model": lambda part: part.estimate.details["title"].removesuffix(" Results"),
    "covariances": lambda part: part.cov_type_name.casefold(),
    "use_t": lambda part: part.use_t,
}
# Facts whose figures the user chose. Those of the others come from the data.
_CHOSEN = ("Quantile", "Treatment")


def _check_alike(parts: list[Inference]) -> None:
    if len(parts) < 2:
        raise DataError(f"pool needs the results of two or more imputations, not {len(parts)}.")
    first = parts[0]
    for i, part in enumerate(parts):
        if isinstance(part.covariance.degrees, Imputations):
            raise DataError(f"The results at position {i} are already pooled. Pool the fits.")
        if odd := sorted(set(part.names) ^ set(first.names)):
            raise DataError(
                f"The results at positions 0 and {i} have different parameters: only one has "
                f"{listing(odd)}. If some imputations lack a level, merge it with another."
            )
        ours, theirs = _settings(first), _settings(part)
        for what in [name for name in ours if name in theirs]:
            if ours[what] != theirs[what]:
                raise DataError(
                    f"The results at positions 0 and {i} have different {what}: {ours[what]!r} "
                    f"and {theirs[what]!r}. Analyse every imputation in the same way."
                )


def _settings(part: Inference) -> dict[str, object]:
    found = {what: read(part) for what, read in _SAME.items()}
    for label, value in part.estimate.details.get("facts", {}).items():
        if label.startswith(_CHOSEN) or not any(map(str.isdigit, value)):
            found[f"settings of {label}"] = value
    if (sample := part.problem.sample).nobs:
        found["weighting"] = "none" if sample.weights is None else "weights"
    return found


def _notes(parts: list[Inference]) -> list[str]:
    """The fits' own, with their number unless all have them. Figures in them may differ."""
    seen: Counter[str] = Counter()
    wording: dict[str, str] = {}
    for part in parts:
        notes = [*part.estimate.notes, *part.remarks, *part.covariance.notes]
        kinds = {"".join(filter(str.isalpha, note)): note for note in notes}
        seen.update(list(kinds))
        wording = kinds | wording
    m = len(parts)
    return [
        wording[kind] if n == m else f"In {n} of {m} fits: {wording[kind]}"
        for kind, n in seen.items()
    ]


def _facts(part: Inference) -> dict[str, str]:
    design = part.covariance.design
    return part.estimate.details.get("facts", {}) | ({} if design is None else design.facts)


def _span(counts: list[int]) -> str:
    return f"{min(counts):,} to {max(counts):,}"


def pooled(parts: list[Inference]) -> Inference:
    _check_alike(parts)
    first, m, names = parts[0], len(parts), parts[0].names
    orders = [[part.names.index(name) for name in names] for part in parts]
    identity = np.eye(len(names))
    estimates = np.array([part.params[order] for part, order in zip(parts, orders)])
    within = np.mean(
        [withholding.covariance_of(part, identity[order]) for part, order in zip(parts, orders)], 0
    )
    withheld = np.flatnonzero(~(within.diagonal() >= 0))
    deviations = estimates - estimates[0]  # so that equal estimates have no variance at all
    imputations = Imputations(
        m,
        np.nan_to_num(within),
        (1 + 1 / m) * np.atleast_2d(np.cov(deviations, rowvar=False)),
        np.mean([part.df[order] for part, order in zip(parts, orders)], axis=0),
        first.use_t and first.covariance.degrees is not None,
    )
    total, notes = imputations.within + imputations.between, _notes(parts)
    if len(withheld):
        which = listing([names[j] for j in withheld], 4)
        notes.append(f"Some fits have no standard error for {which}, so neither has the pool.")
        warn(notes[-1])
    if not deviations.any():
        notes.append("Every fit has the same estimates, so imputation adds no variance.")
    counts = [part.estimate.components for part in parts]
    nobs, n_units = [c.nobs for c in counts], [c.n_units for c in counts]
    if len(set(nobs)) > 1:
        notes.append(f"The fits use {_span(nobs)} rows. The counts above are their means.")
    sandwich = Sandwich(
        identity,
        total,
        identity,
        nobs=round(np.mean(nobs)),
        units=UnitSummary(round(np.mean(n_units)), counts[0].units.grouped),
        terms=NoTerms(f"{_POOLED}."),
    )
    own = first.estimate.details
    # Facts that were worked out from the data, such as a scale, belong to no one fit.
    facts = {
        label: value
        for label, value in _facts(first).items()
        if all(_facts(part).get(label) == value for part in parts)
    }
    outcomes = list(dict.fromkeys(part.estimate.details.get("outcome", "") for part in parts))
    if len(outcomes) > 1:
        notes.append("The fits have different outcomes, which are taken as imputations of one.")
    details = {
        "title": f"Pooled {own['title']}",
        "outcome": ", ".join(outcomes),
        "facts": facts | {"Imputations": str(m)},
        "terms": own.get("terms", {}) if first.gradient is None else {},
        "on_boundary": withheld.tolist(),
        "grid": own.get("grid"),
    }
    estimate = Estimate(
        estimates[0] + deviations.mean(axis=0),
        list(names),
        sandwich,
        first.estimate.derivative,
        all(part.estimate.converged for part in parts),
        round(np.mean([part.estimate.n_dropped for part in parts])),
        None,
        notes,
        details,
    )
    covariance = Covariance(
        total,
        f"{first.covariance.description}, by Rubin's rules",
        first.df_resid,
        imputations,
        # The fits share their design, and with it the contrasts that rest on single clusters.
        estimability=first.covariance.estimability if first.gradient is None else None,
    )
    problem = LostProblem(LostModel(_POOLED, details["outcome"] or "y", list(names)))
    return Inference.given(problem, estimate, CovarianceChoice(first.cov_type_name), covariance)
