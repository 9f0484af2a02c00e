"""Catch rows that pandas has sorted by label inside a function, and whose labels were then lost."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.rows import take_rows


def _with_index(table: Raw, index: pd.Index) -> Raw:
    if isinstance(table, dict):
        return {name: _with_index(column, index) for name, column in table.items()}
    return table.set_axis(index) if isinstance(table, pd.Series | pd.DataFrame) else table


def sorted_equations(table: Raw, index: pd.Index, psi_of: Callable[[Raw], Array]) -> Array:
    """A mask of the equations whose rows come in the order of the labels, not of `table`.

    Some rows get other rows' values, to see where in the result that shows.
    """
    as_is, rng, n = psi_of(table), np.random.default_rng(0), len(index)
    try:
        ranks = np.argsort(index.argsort())
        chosen = rng.permutation(np.flatnonzero(ranks != np.arange(n)))[: min(n // 4 + 1, 50)]
        chosen = chosen[~np.isin(ranks[chosen], chosen)]
        sources = np.arange(n)
        sources[chosen] = rng.integers(n, size=len(chosen))
        change = np.abs(psi_of(_with_index(take_rows(table, sources), index)) - as_is)
    except Exception:  # the labels have no order, or psi is not written for such data
        return np.zeros(as_is.shape[1], dtype=bool)
    own, if_sorted = change[chosen].sum(axis=0), change[ranks[chosen]].sum(axis=0)
    moved = (if_sorted > 3 * own) & (if_sorted > 0.5 * change.sum(axis=0))
    # A constant equation is in any order.
    return moved | (moved.any() & (np.ptp(as_is, axis=0) == 0))
