"""The partitions of a Dask DataFrame, each of which becomes an ordinary model on its worker."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.binding.problem import ModelProblem
from mest.data.columns import as_floats, refuse_unsplit
from mest.data.rows import Rows
from mest.exceptions import DataError, did_you_mean
from mest.partitioned.running import DaskFrame, Delayed, run, task

T = TypeVar("T")
# Gives the problem of a partition, or None if it has no rows to use.
Build = Callable[[pd.DataFrame], ModelProblem | None]

_SAMPLE_ROWS = 100_000


class Census(NamedTuple):
    """Counts of one partition, or of all."""

    rows: int
    n_dropped: int
    nobs: float
    weight: float
    squared_weight: float

    @classmethod
    def of(cls, rows: Rows, weights: Raw, counts: Raw) -> Census:
        weights, counts = (
            np.ones(len(rows)) if v is None else as_floats(v, "weights").ravel()
            for v in (weights, counts)
        )
        return cls(len(rows), rows.n_dropped, counts.sum(), counts @ weights, counts @ weights**2)


def require_columns(data: DaskFrame, names: Sequence[Raw]) -> None:
    for name in names:
        if not isinstance(name, str):
            raise DataError(
                "With a Dask DataFrame, groups, weights and other row values must be column names."
            )
        if name not in data.columns:
            refuse_unsplit(name, data.columns)
            raise DataError(f"The data have no column {name!r}.{did_you_mean(name, data.columns)}")


def _apply(build: Build, func: Callable[[ModelProblem], T], frame: pd.DataFrame) -> T | None:
    problem = build(frame)
    return None if problem is None else func(problem)


class Partitions:
    """Nothing is kept between passes, so memory is that of a few partitions at a time."""

    def __init__(
        self,
        data: DaskFrame,
        columns: list[Hashable],
        build: Build,
        censuses: list[Census],
    ) -> None:
        self._data, self._columns, self._build = data, columns, build
        self._frames: dict[tuple[Hashable, ...], list[Delayed]] = {}
        # By effective size, so that starting values never come from rows without weight.
        sizes = [c.rows and c.weight**2 / (c.squared_weight or 1) for c in censuses]
        self._largest = int(np.argmax(sizes))
        self.census = Census(*map(sum, zip(*censuses)))
        if not self.census.rows:
            raise DataError(
                "No rows are left: the data are empty, or every row has a missing value."
            )
        if not self.census.weight > 0:
            raise DataError("Every weight is zero, or some are negative.")

    def frames(self, extra: Sequence[Raw] = ()) -> list[Delayed]:
        require_columns(self._data, extra)
        columns = tuple(dict.fromkeys([*self._columns, *extra]))
        if columns not in self._frames:
            self._frames[columns] = self._data[list(columns)].to_delayed()
        return self._frames[columns]

    def tasks(
        self, func: Callable[[ModelProblem], object], extra: Sequence[Raw] = ()
    ) -> list[Delayed]:
        return [task(partial(_apply, self._build, func), frame) for frame in self.frames(extra)]

    def on_largest(self, func: Callable[[ModelProblem], T]) -> T:
        return run([task(partial(_apply, self._build, func), self.frames()[self._largest])])[0]

    def _slices(self, most: int | None) -> list[Delayed]:
        """A thin slice of each of some partitions spread over the data."""
        frames = self.frames()
        chosen = {
            self._largest,
            *np.linspace(0, len(frames) - 1, most or len(frames)).round().astype(int),
        }
        step = max(self.census.rows * len(chosen) // len(frames) // _SAMPLE_ROWS, 1)
        return [task(lambda frame: frame.iloc[::step].copy(), frames[i]) for i in sorted(chosen)]

    def on_slices(self, func: Callable[[ModelProblem], T], most: int | None = None) -> T | None:
        """`func` on one worker, of the slices together."""
        return run([task(partial(_apply, self._build, func), task(pd.concat, self._slices(most)))])[
            0
        ]

    def together_and_apart(
        self, together: Callable[[ModelProblem], T], apart: Callable[[ModelProblem], T], most: int
    ) -> tuple[T | None, list[T]]:
        """One function of the slices together, and another of each that has any rows."""
        slices = self._slices(most)
        whole, *parts = run(
            [
                task(partial(_apply, self._build, together), task(pd.concat, slices)),
                *(task(partial(_apply, self._build, apart), part) for part in slices),
            ]
        )
        return whole, [part for part in parts if part is not None]
