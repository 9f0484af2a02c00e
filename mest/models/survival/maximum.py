"""Climb a partial likelihood, and say why if it has no maximum or more than one."""

import itertools

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.exceptions import DataError, IdentificationError, RunawayError, listing
from mest.models.survival.partial_likelihood import Cohort, PartialLikelihood

# The share of a column's square that must vary within risk sets, to stand out from rounding.
_FLAT = 1e-11
# A step that changes no row's log hazard by more than this leaves an error of about its square.
_SETTLED = 1e-7
_ITERATIONS = 100


def _undetermined(point: PartialLikelihood, information: Array) -> Array:
    """A mask of the columns that take part in a combination along which nothing changes."""
    if not np.isfinite(information).all():
        return np.ones(len(information), dtype=bool)
    sizes = np.sqrt(np.abs(point.squares.diagonal()))
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return (np.abs(vectors[:, np.abs(values) < _FLAT]) > 1e-4).any(axis=1)


def _refuse_flat(origin: PartialLikelihood, names: list[str]) -> None:
    if not np.isfinite(information := origin.information()).all():
        raise DataError(
            "The hazards overflow even with coefficients of zero. The offset must be the logarithm "
            "of a hazard ratio; look there, or for an extreme value of a covariate."
        )
    if (flat := _undetermined(origin, information)).any():
        which = listing(itertools.compress(names, flat), 12)
        cause = f"The column {which} does not vary"
        if flat.sum() > 1:
            cause = f"The columns {which} are collinear or do not vary"
        raise IdentificationError(
            f"{cause} among the rows that are at risk together. The baseline hazard stands for an "
            "intercept, the strata and any function of time alone, so drop such a term."
        )


def _no_maximum(params: Array, moves: Array, names: list[str]) -> RunawayError:
    which = listing(itertools.compress(names, moves >= 1e-2 * moves.max()), 12)
    return RunawayError(
        f"The partial likelihood has no maximum: it keeps rising as the estimates of {which} run "
        "off to infinity. A level has no events, or all of its events come before the others', or "
        "a column orders the event times. Drop the term, merge its levels, or make it a stratum.",
        pd.Series(params, names),
    )


def maximise(cohort: Cohort, start: Array | None, names: list[str]) -> Array | None:
    """Newton's method, halving any step that does not climb. None if it stalls for no clear cause.

    Raises:
        IdentificationError: If the likelihood is flat in some direction, or rises for ever.
    """
    if not cohort.is_live.any():
        raise IdentificationError("Every row with an event has a weight of zero.")
    params = np.zeros(len(names))
    point = PartialLikelihood(cohort, params)
    value, spans = point.value(), np.ptp(cohort.x, axis=0)
    if start is not None and (given := PartialLikelihood(cohort, start)).value() >= value:
        params, point, value = start, given, given.value()
    # In these units the likelihood of one event is of the order of one, whatever the weights.
    unit = np.abs(cohort.deaths).sum() / np.count_nonzero(cohort.is_live)
    drifts = 0
    for _ in range(_ITERATIONS):
        information, score = point.information(), point.score()
        if (flat := _undetermined(point, information)).any():
            _refuse_flat(PartialLikelihood(cohort, 0 * params), names)
            raise _no_maximum(params, np.abs(params) * spans * flat, names)
        step = np.linalg.solve(information, score)
        moves = np.abs(step) * spans
        if moves.sum() < _SETTLED:
            return params + step
        # Towards infinity the steps stay as long as they were, and gain less and less.
        drifts = drifts + 1 if abs(score @ step) < 1e-8 * unit and moves.sum() > 0.1 else 0
        if drifts == 3:
            raise _no_maximum(params, moves, names)
        floor = value - 1e-11 * (abs(value) + unit)
        for _ in range(40):
            point = PartialLikelihood(cohort, params + step)
            if floor <= (value := point.value()) < np.inf:
                break
            step = step / 2
        else:
            break
        params = params + step
    if np.abs(params) @ spans > 300:  # as far as floating point can follow it
        raise _no_maximum(params, np.abs(params) * spans, names)
    return None
