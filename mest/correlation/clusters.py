"""The rows of a GEE in cluster and time order."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.times import elapsed
from mest.data.units import Units, indicator, stable_order
from mest.exceptions import DataError, listing

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

Values = TypeVar("Values", bound=Array | None)


class Runs:
    """Consecutive rows in clusters, given where each starts and where the last ends."""

    def __init__(self, bounds: Array) -> None:
        self._bounds, self.starts, self.sizes = bounds, bounds[:-1], np.diff(bounds)
        self.n_sorted = int(bounds[-1])

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def codes(self) -> Array:
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def _indicator(self) -> csr_matrix:
        from scipy.sparse import csr_matrix

        n = self.n_sorted
        return csr_matrix((np.ones(n), np.arange(n), self._bounds), shape=(len(self), n))

    def sum(self, values: Array) -> Array:
        return self._indicator @ values

    def runs(self, size: int) -> Iterator[tuple[slice, Runs]]:
        """Whole clusters, about `size` rows at a time."""
        cuts = np.searchsorted(self._bounds, [*range(0, self.n_sorted, size), self.n_sorted])
        for first, last in pairwise(np.unique(cuts)):
            bounds = self._bounds[first : last + 1]
            yield slice(bounds[0], bounds[-1]), Runs(bounds - bounds[0])


class Clusters(Runs):
    """Rows sorted by cluster, then time, with each repeated as often as it counts.

    `copies` repeats whole clusters, as further clusters. It has an entry for each row.

    Attributes:
        order: The model's row for each sorted row, or None if they are the same.
        periods: Each sorted row's rank among all distinct times, or else its place in its cluster.
        times: The distinct times.
    """

    def __init__(
        self,
        units: Units,
        periods: Array | None,
        times: pd.Index | None,
        counts: Array | None,
        copies: Array | None = None,
    ) -> None:
        assert units.codes is not None
        self.n_rows, self.is_by_time = len(units.codes), periods is not None
        keys = units.codes if times is None else units.codes * (len(times) + 1) + periods
        self.order: Array | None = None
        if counts is not None or copies is not None or (keys[1:] < keys[:-1]).any():
            order = stable_order(keys)
            self.order = order if counts is None else np.repeat(order, counts[order].astype(int))
        codes = apart = self.arrange(units.codes)
        if copies is not None:
            numbers, rows = np.nonzero(np.arange(copies.max())[:, None] < self.arrange(copies))
            self.order, codes = self.arrange(np.arange(self.n_rows))[rows], codes[rows]
            apart, counts = numbers * len(units) + codes, copies * (1 if counts is None else counts)
        is_edge = np.concatenate([[True], apart[1:] != apart[:-1], [True]])
        super().__init__(np.flatnonzero(is_edge))
        self._units, self._counts = units, counts
        self._unit_codes = codes[self.starts]
        self._is_copied = copies is not None and copies.max() > 1
        self.times = pd.RangeIndex(self.sizes.max()) if times is None else times
        if periods is not None:
            self.periods = self.arrange(periods)

    @cached_property
    def labels(self) -> pd.Index:
        return pd.RangeIndex(len(self)) if self._is_copied else self._units.labels[self._unit_codes]

    @cached_property
    def periods(self) -> Array:
        return np.arange(self.n_sorted) - self.starts[self.codes]

    def by_unit(self, values: Array) -> Array:
        """From a row for each cluster, with zeros for the units that have none. Not for copies."""
        if len(self) == len(self._units):
            return values
        placed = np.zeros((len(self._units), *values.shape[1:]))
        placed[self._unit_codes] = values
        return placed

    def only(self, kept: Array) -> Clusters:
        """The clusters of some of the sorted rows."""
        rows = (np.arange(self.n_rows) if self.order is None else self.order)[kept]
        codes, periods = np.zeros((2, self.n_rows), dtype=int)
        codes[rows], periods[rows] = self.codes[kept], self.periods[kept]
        counts = np.bincount(rows, minlength=self.n_rows)
        return Clusters(Units(self.labels, codes), periods, self.times, counts)

    def arrange(self, values: Values) -> Values:
        if self.order is None or values is None:
            return values
        # Taking is quicker than indexing, provided that it runs along the array's memory.
        if type(values) is np.ndarray and values.flags.c_contiguous:
            return values.take(self.order, axis=0)  # type: ignore[return-value]
        if type(values) is np.ndarray and values.flags.f_contiguous:
            return values.T.take(self.order, axis=-1).T  # type: ignore[return-value]
        return values[self.order]  # type: ignore[return-value]

    def numeric_time(self, time: Array | None) -> Array | None:
        """In cluster order, and whole where it can be: some structures index by it."""
        if time is None:
            return None
        is_ranked = self.is_by_time and time.ndim == 1
        time = elapsed(self.times, "time")[self.periods] if is_ranked else self.arrange(time)
        return time if (time % 1).any() else time.astype(np.int64)

    def restore(self, values: Array) -> Array:
        """Back in the model's row order; a repeated row gets the mean of its copies."""
        if self.order is None:
            return values
        if self._counts is not None:
            sums = indicator(self.order, self.n_rows) @ values
            return sums / np.maximum(self._counts, 1)[:, None]
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def lags(self, offset: int) -> Array:
        """The periods from each row to the one `offset` further on; 0 across clusters."""
        same = self.codes[offset:] == self.codes[:-offset]
        return (self.periods[offset:] - self.periods[:-offset]) * same

    def refuse_repeated_times(self) -> None:
        repeated = (self.codes[1:] == self.codes[:-1]) & (self.periods[1:] == self.periods[:-1])
        if repeated.any():
            raise DataError(
                "time is repeated within the clusters "
                f"{listing(self.labels[np.unique(self.codes[1:][repeated])])}. This working "
                "correlation needs one row for each cluster and time."
            )
