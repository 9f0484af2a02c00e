"""The rows whose covariates a weight model never reads, so that they may have gaps."""

from collections.abc import Mapping

import numpy as np

from mest._typing import Array, Raw
from mest.data.columns import as_floats, as_labels, factorize
from mest.data.times import time_order

# Without these a row has no place in a product, or in the sample.
_PLACING = ("groups", "time", "weights", "freq_weights")


def _numbers(values: Raw, name: str) -> Array:
    """A table's other columns are refused later."""
    return as_floats(values, name).reshape(len(values), -1)[:, 0]


def _placed(given: Mapping[str, Raw], n: int) -> Array:
    placed = np.ones(n, dtype=bool)
    for name in _PLACING:
        if given.get(name) is not None:
            placed &= as_labels(given[name], name).notna().to_numpy()
    return placed


def not_at_risk(given: Mapping[str, Raw], n: int) -> Array:
    if given.get("at_risk") is None:
        return np.zeros(n, dtype=bool)
    return (_numbers(given["at_risk"], "at_risk") == 0) & _placed(given, n)


def certain_or_gone(given: Mapping[str, Raw], complete: Array) -> Array:
    """The rows that are not at risk, and those after a dropout whose own row will be kept."""
    seen, n = _numbers(given["endog"], "endog"), len(complete)
    certain = not_at_risk(given, n) & ~np.isnan(seen)
    if given.get("time") is None or given.get("groups") is None:
        return certain
    placed = _placed(given, n)
    units = factorize(as_labels(given["groups"], "groups"))[0]
    order = time_order(as_labels(given["time"], "time"), "time")[0]
    dropouts = (seen == 0) & (complete | certain) & placed
    first = np.full(n, n)
    np.minimum.at(first, units[dropouts], order[dropouts])
    return certain | (placed & (order > first[units]))
