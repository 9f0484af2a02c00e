"""Independent units and the weights of their rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.exceptions import DataError, listing

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix


@dataclass(frozen=True, eq=False)
class Units:
    """Maps rows to units. Without `codes` each row is a unit, which `counts` may repeat."""

    labels: pd.Index
    codes: Array | None = None
    counts: Array | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def count(self) -> int:
        """The number of independent units in the expanded data."""
        return len(self) if self.counts is None else int(self.counts.sum())

    @cached_property
    def _indicator(self) -> csc_matrix:
        assert self.codes is not None
        return indicator(self.codes, len(self))

    def sum(self, rows: Array) -> Array:
        """Add up the rows of each unit."""
        return rows if self.codes is None else self._indicator @ rows

    def collapse(self, values: Array, name: str, advice: str = "", rtol: float = 0.0) -> Array:
        """One value for each unit, from values that must be constant within units, up to `rtol`."""
        if self.codes is None:
            return values
        collapsed = np.empty(len(self), dtype=values.dtype)
        collapsed[self.codes] = values
        own = collapsed[self.codes]
        agree = np.isclose(own, values, rtol, 0, equal_nan=True) if rtol else own == values
        varying = np.unique(self.codes[~agree])
        if len(varying):
            raise DataError(
                f"{name} varies within the units {listing(self.labels[varying])}.{advice}"
            )
        return collapsed


def indicator(codes: Array, count: int) -> csc_matrix:
    """The sparse (count, n) matrix that sums rows by their code."""
    from scipy.sparse import csc_matrix

    n = len(codes)
    return csc_matrix((np.ones(n), codes, np.arange(n + 1)), shape=(count, n))


def stable_order(codes: Array) -> Array:
    """The stable argsort of whole numbers that are not negative."""
    shift = len(codes).bit_length()
    if int(codes.max(initial=0)).bit_length() + shift > 63:
        return np.argsort(codes, kind="stable")
    # Sorting numbers that carry their own positions is several times as fast.
    packed = np.left_shift(codes, shift, dtype=np.int64)
    packed |= np.arange(len(codes))
    packed.sort()
    packed &= (1 << shift) - 1
    return packed
