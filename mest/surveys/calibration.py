"""Weights that reproduce known population totals (Deville and Särndal 1992)."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mest._products import weighted_cross
from mest._typing import Array, Raw
from mest.data.columns import as_floats
from mest.data.formula import Formulas, build, caller_namespace, parse
from mest.data.rows import Rows
from mest.data.survey import Calibration, SurveyDesign
from mest.exceptions import DataError, check_option, did_you_mean, listing, warn
from mest.solvers.linear import invert

# A step in the logarithms of the weights that ends the search, and one that may be rounding error.
_DONE, _NOISE = 1e-10, 1e-6
_MAX_STEPS = 100
# No sample of the population that the totals describe needs its weights moved by such a factor.
_ENORMOUS = 50


def _columns(formula: str, frame: pd.DataFrame, weights: Array) -> tuple[Array, list[str]]:
    is_bare = isinstance(formula, str) and "~" not in formula
    left, right = parse(f"~ {formula}" if is_bare else formula)
    if left:
        raise DataError(f"A calibration formula has no left side, as in '~ sex': not {formula!r}.")
    formulas = Formulas.bind({}, {"exog": right}, frame.columns, caller_namespace())
    built = build(formulas, Rows(frame.index, frame=frame), {}, "drop")
    table, kept = built.tables["exog"], built.rows.positions
    exog = np.full((len(frame), table.shape[1]), np.nan)
    exog[slice(None) if kept is None else kept] = table.to_numpy()
    exog[weights == 0] = 0.0
    if (bad := ~np.isfinite(exog).all(axis=1)).any():
        raise DataError(
            f"The variables of {formula!r} are missing or infinite in rows "
            f"{listing(frame.index[bad])}. Calibration needs them for the whole sample: impute "
            "them, or leave that variable out."
        )
    return exog, list(table.columns)


def _checked_totals(totals: Raw, names: list[str]) -> Array:
    columns = f"The formula's columns are {listing(names, 30)}."
    if not isinstance(totals, Mapping | pd.Series):
        raise DataError(f"totals must be a dict from columns to population totals. {columns}")
    given = dict(totals)
    for name in given:
        if name not in names:
            raise DataError(
                f"totals has {name!r}, which is no column.{did_you_mean(name, names)} {columns}"
            )
    if absent := [name for name in names if name not in given]:
        size = " The Intercept's total is the population size." * ("Intercept" in absent)
        raise DataError(f"totals lacks {listing(absent)}. {columns}{size}")
    values = as_floats([given[name] for name in names], "totals")
    if values.ndim != 1 or not np.isfinite(values).all():
        raise DataError("totals must hold one finite number for each column.")
    return values


def _raked(exog: Array, weights: Array, totals: Array) -> Array | None:
    """exp(xλ), by Newton's method with steps halved until they bring the totals nearer.

    It ends on a short step and not on a small gap, which weights that vanish would give too.
    """
    ratios, gap, counted = np.ones(len(exog)), totals - weights @ exog, weights != 0
    for _ in range(_MAX_STEPS):
        inverse = invert(weighted_cross(exog, weights * ratios, exog))
        if inverse.singular:
            return None
        step = exog @ (inverse.matrix @ gap) * counted
        if (length := np.abs(step).max()) < _DONE:
            return ratios * np.exp(step)
        for share in 0.5 ** np.arange(30) / max(length / 5, 1):
            trial = ratios * np.exp(share * step)
            left = totals - (weights * trial) @ exog
            if left @ inverse.matrix @ left < gap @ inverse.matrix @ gap:
                break
        else:
            return ratios if length < _NOISE else None
        ratios, gap = trial, left
    return None


def ratios_for(weights: Array, exog: Array, names: list[str], totals: Array, method: str) -> Array:
    """What multiplies each weight, so that the columns of `exog` add up to `totals`."""
    inverse = invert(weighted_cross(exog, weights, exog))
    if inverse.singular:
        raise DataError(
            f"The calibration columns {listing(np.array(names)[inverse.undetermined])} are "
            "collinear, or zero in every row that has weight. Drop one, or merge levels."
        )
    if method == "linear":
        return 1 + exog @ (inverse.matrix @ (totals - weights @ exog))
    with np.errstate(all="ignore"):
        ratios = _raked(exog, weights, totals)
    if ratios is None:
        # The likely cause is the total that asks the most, beyond a common factor for all weights.
        before, spreads = weights @ exog, np.sqrt(np.abs(weights) @ exog**2)
        is_flat = np.ptp(exog[weights != 0], axis=0) == 0
        factor = (totals[is_flat] / before[is_flat])[0] if is_flat.any() else 1.0
        j = int(np.argmax(np.abs(totals - abs(factor) * before) / spreads))
        raise DataError(
            "Raking cannot reach these totals: no positive weights give them all. The furthest is "
            f"{names[j]!r}, {totals[j]:,.6g} where the sample has {before[j]:,.6g}. Check that "
            "they are totals and not means, that levels add up to less than the Intercept's, and "
            "that every level is in the sample."
        )
    return ratios


def _warn_if_far(weights: Array, ratios: Array) -> None:
    """Beyond a common factor, and in more than the odd row that a line takes close to zero."""
    used = ratios[weights > 0]
    relative = used * weights.sum() / (weights @ ratios)
    if np.mean(np.abs(np.log(relative)) > np.log(_ENORMOUS)) > 0.01:
        warn(
            f"Calibration multiplies the weights by factors from {used.min():.3g} to "
            f"{used.max():.3g}. Check that the totals are all on the Intercept's "
            "scale: counts and sums, not shares or means."
        )


def calibrated(
    design: SurveyDesign, frame: pd.DataFrame, formula: str, totals: Raw, method: str
) -> SurveyDesign:
    check_option("method", method, ("linear", "raking"))
    exog, names = _columns(formula, frame, design.weights)
    goal = exog, names, _checked_totals(totals, names), method
    ratios = ratios_for(design.weights, *goal)
    if (negative := ratios <= 0).any():
        raise DataError(
            f"Linear calibration gives negative weights, in rows {listing(frame.index[negative])}. "
            "Check the totals, or use method='raking', whose weights are positive."
        )
    _warn_if_far(design.weights, ratios)
    if (replicates := design.replicates) is not None:
        columns = replicates.weights.copy(order="F")
        for name, column in zip(replicates.names, columns.T):
            try:
                column *= ratios_for(column, *goal)
            except DataError as error:
                raise DataError(f"Replicate {name!r} cannot be calibrated. {error}") from None
        replicates = replicates._replace(weights=columns)
    return replace(
        design,
        weights=design.weights * ratios,
        calibrations=(*design.calibrations, Calibration(*goal, design.weights, ratios)),
        replicates=replicates,
    )
