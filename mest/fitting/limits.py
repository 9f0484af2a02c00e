"""Read a model's `param_bounds`."""

import numbers
from collections.abc import Mapping

import numpy as np

from mest._typing import Array, Raw
from mest.exceptions import DataError, did_you_mean, listing
from mest.fitting.contract import Problem
from mest.solvers.bounds import Bounds

_FORM = "a dict from parameter names to (low, high), with None for no bound"
IGNORED = f"param_bounds was ignored, because it is not {_FORM}."


def _is_pair(value: Raw) -> bool:
    return isinstance(value, tuple | list | np.ndarray) and len(value) == 2


def _names(problem: Problem, k: int) -> list[str]:
    declared = problem.param_names
    if declared is None:
        return [f"theta{j}" for j in range(k)]
    return [declared] if isinstance(declared, str) else [str(name) for name in declared]


def is_foreign(problem: Problem, k: int) -> bool:
    """Whether a subclass has a `param_bounds` that means something else."""
    given = problem.param_bounds
    if not isinstance(given, Mapping):
        return given is not None
    return not all(map(_is_pair, given.values())) and set(given).isdisjoint(_names(problem, k))


def checked_pairs(given: Raw) -> dict[str, tuple[float, float]]:
    if not isinstance(given, Mapping):
        raise DataError(f"param_bounds must be {_FORM}, not {type(given).__name__}.")
    pairs = {}
    for name, pair in given.items():
        if not _is_pair(pair) or not all(e is None or isinstance(e, numbers.Real) for e in pair):
            raise DataError(f"param_bounds must be {_FORM}, but {name!r} has {pair!r}.")
        low, high = -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]
        if not low < high:
            raise DataError(
                f"In param_bounds, the lower bound of {name!r} must lie below the upper one, but "
                f"they are {pair!r}. To hold a parameter fixed, write its value into psi."
            )
        pairs[str(name)] = float(low), float(high)
    return pairs


def bounds_of(problem: Problem, k: int) -> Bounds | None:
    if problem.param_bounds is None or is_foreign(problem, k) or not problem.param_bounds:
        return None
    names, bounds = _names(problem, k), Bounds(np.full(k, -np.inf), np.full(k, np.inf))
    for name, pair in checked_pairs(problem.param_bounds).items():
        if name not in names:
            raise DataError(
                f"param_bounds names {name!r}, which is not a parameter.{did_you_mean(name, names)}"
                f" The parameters are {listing(names, 20)}."
            )
        bounds.low[names.index(name)], bounds.high[names.index(name)] = pair
    return bounds


def refuse_outside(bounds: Bounds | None, params: Array, names: list[str], what: str) -> None:
    if bounds is not None and (outside := bounds.excludes(params)).any():
        j = int(np.argmax(outside))
        raise DataError(
            f"{what} gives {names[j]!r} the value {params[j]:g}, but param_bounds keeps it "
            f"strictly between {bounds.low[j]:g} and {bounds.high[j]:g}."
        )
