"""Person-periods: their order within each unit, and sums over a unit's periods so far."""

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import factorize
from mest.data.rows import refuse_missing_labels
from mest.data.sample import Sample
from mest.data.times import time_order
from mest.derivatives.traced import linear_map
from mest.exceptions import DataError, listing


class Periods:
    """The rows may come in any order.

    Attributes:
        later, earlier: Each row that has one before it in its unit, and that row.
        visits: How many rows of its unit come before each row.
        codes, labels: Each row's place among the distinct times, and those times.
    """

    def __init__(self, sample: Sample, times: pd.Series) -> None:
        self._sample, units = sample, sample.units.codes
        assert units is not None
        refuse_missing_labels(times, "time", sample.rows.index)
        self.codes, self.labels = time_order(times, "time")
        order = np.lexsort((self.codes, units))
        follows = np.diff(units[order], prepend=-1) == 0
        self.later, self.earlier = order[follows], order[np.flatnonzero(follows) - 1]
        self._strides = self.codes[self.later] - self.codes[self.earlier]
        if (repeated := self.later[self._strides == 0]).size:
            raise DataError(
                f"time is repeated within the units {self.units_of(repeated)}, as in rows "
                f"{listing(sample.rows.index[repeated])}. Give each unit one row for each period, "
                "and pass as groups the persons, not clusters of them."
            )
        places = np.arange(len(order))
        self.visits = np.empty(len(order), dtype=int)
        self.visits[order] = places - np.maximum.accumulate(np.where(follows, 0, places))
        by_visit = np.argsort(self.visits[self.later], kind="stable")
        cuts = np.cumsum(np.bincount(self.visits)[1:-1])
        self._steps = [(self.later[s], self.earlier[s]) for s in np.split(by_visit, cuts)]

    def units_of(self, rows: Array) -> str:
        units = self._sample.units
        assert units.codes is not None
        return listing(units.labels[np.unique(units.codes[rows])])

    def _accumulate(self, values: Array) -> Array:
        totals = np.array(values, dtype=float, order="C")
        for later, earlier in self._steps:
            totals[later] += totals[earlier]
        return totals

    def so_far(self, values: Array) -> Array:
        """For each row, the sum over it and the earlier ones of its unit. It may be traced."""
        return linear_map(self._accumulate, values)

    def before(self, values: Array, first: float | bool) -> Array:
        """The value in the unit's previous period."""
        lagged = np.full(len(values), first)
        lagged[self.later] = values[self.earlier]
        return lagged

    @property
    def are_shared(self) -> bool:
        """Whether the units follow one schedule, as opposed to each having times of its own."""
        return int(np.count_nonzero(self._strides == 1)) >= len(self._strides) / 2

    def grouping(self) -> tuple[str, Array, list[object]]:
        """What to report by: its name, each row's code, and the codes' labels."""
        if self.are_shared:
            return "time", self.codes, self.labels.tolist()
        return "visit", self.visits, list(range(1, self.visits.max() + 2))

    def skips(self, counted: Array) -> Array:
        """The `counted` rows before which a period of the shared schedule is absent."""
        return self.later[(self._strides > 1) & counted[self.later] & self.are_shared]


def refuse_early_gaps(units: pd.Series, times: pd.Series, lost: Array, needed: Array) -> Array:
    """Raise if a row that was dropped for its gaps is a factor of a later row's weight.

    All four are for every row that was asked for. The result marks the `lost` rows that come after
    the last `needed` row of their unit.
    """
    codes, order = factorize(units)[0], time_order(times, "time")[0]
    last = np.full(codes.max() + 2, -1)  # the extra one is for rows without a unit
    np.maximum.at(last, codes[needed], order[needed])
    lost = lost & (last[codes] >= 0)
    # A row without a time has the code −1, and so counts as early.
    if (early := lost & (order < last[codes])).any():
        raise DataError(
            f"Rows {listing(units.index[early])} have missing values, but the later weights of "
            f"the units {listing(units[early].unique())} are products over them. Fill in the gaps "
            "(a lag has no value in the first period, so set it to 0), end each unit before its "
            "first gap, or mark the periods that need no factor with at_risk=."
        )
    return lost
