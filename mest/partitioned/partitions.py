"""The partitions of a Dask DataFrame, each of which becomes an ordinary model on its worker."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mest.covariance import basic, cluster
from mest.covariance.components import Components
from mest.covariance.result import Covariance
from mest.data.columns import as_floats, refuse_unsplit
from mest.data.rows import Rows
from mest.data.units import Units
from mest.exceptions import DataError, did_you_mean
from mest.partitioned.provider import DaskProvider, DaskTerms
from mest.partitioned.running import reporting, run, task
from mest.results.covariances import OWN_UNITS

_SAMPLE_ROWS = 100_000


class Census(NamedTuple):
    """Counts of one partition, or of all."""

    rows: int
    n_dropped: int
    nobs: float
    weight: float
    squared_weight: float

    @classmethod
    def of(cls, rows: Rows, weights: Any, counts: Any) -> Census:
        weights, counts = (
            np.ones(len(rows)) if v is None else as_floats(v, "weights").ravel()
            for v in (weights, counts)
        )
        return cls(len(rows), rows.n_dropped, counts.sum(), counts @ weights, counts @ weights**2)


def require_columns(data: Any, names: Sequence[Any]) -> None:
    for name in names:
        if not isinstance(name, str):
            raise DataError(
                "With a Dask DataFrame, groups, weights and other row values must be column names."
            )
        if name not in data.columns:
            refuse_unsplit(name, data.columns)
            raise DataError(f"The data have no column {name!r}.{did_you_mean(name, data.columns)}")


def _apply(
    build: Callable[[pd.DataFrame], Any], func: Callable[[Any], Any], frame: pd.DataFrame
) -> Any:
    model = build(frame)
    return None if model is None else func(model)


def _template(model: Any) -> Any:
    """The model without its rows: all that comes back to the client."""
    empty = model._take(slice(0, 0))
    empty._rows = Rows(pd.RangeIndex(0))
    empty._units = Units(
        pd.RangeIndex(0), None if model._units.codes is None else np.zeros(0, dtype=int)
    )
    return empty


class Partitions:
    """Nothing is kept between passes, so memory is that of a few partitions at a time."""

    def __init__(
        self,
        data: Any,
        columns: list[Any],
        build: Callable[[pd.DataFrame], Any],
        censuses: list[Census],
    ) -> None:
        self._data, self._columns, self._build = data, columns, build
        self._frames: dict[tuple[Any, ...], list[Any]] = {}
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

    def template(self) -> Any:
        model = self.on_largest(_template)
        model._partitions = self
        return model

    def frames(self, extra: Sequence[Any] = ()) -> list[Any]:
        require_columns(self._data, extra)
        columns = tuple(dict.fromkeys([*self._columns, *extra]))
        if columns not in self._frames:
            self._frames[columns] = self._data[list(columns)].to_delayed()
        return self._frames[columns]

    def tasks(self, func: Callable[[Any], Any], extra: Sequence[Any] = ()) -> list[Any]:
        return [task(partial(_apply, self._build, func), frame) for frame in self.frames(extra)]

    def on_largest(self, func: Callable[[Any], Any]) -> Any:
        return run([task(partial(_apply, self._build, func), self.frames()[self._largest])])[0]

    def on_sample(self, model: Any, func: Callable[[Any], Any]) -> Any:
        """`func` on one partition, or where sorting makes that fail, on a slice of each."""
        prepared = self.provider(model).prepare(func)
        result = self.on_largest(prepared)
        return self.on_slices(prepared) if result is None and len(self.frames()) > 1 else result

    def _slices(self, most: int | None) -> list[Any]:
        """A thin slice of each of some partitions spread over the data."""
        frames = self.frames()
        chosen = {
            self._largest,
            *np.linspace(0, len(frames) - 1, most or len(frames)).round().astype(int),
        }
        step = max(self.census.rows * len(chosen) // len(frames) // _SAMPLE_ROWS, 1)
        return [task(lambda frame: frame.iloc[::step].copy(), frames[i]) for i in sorted(chosen)]

    def on_slices(self, func: Callable[[Any], Any], most: int | None = None) -> Any:
        """`func` on one worker, of the slices together."""
        return run([task(partial(_apply, self._build, func), task(pd.concat, self._slices(most)))])[
            0
        ]

    def together_and_apart(
        self, together: Callable[[Any], Any], apart: Callable[[Any], Any], most: int
    ) -> tuple[Any, list[Any]]:
        """One function of the slices together, and another of each that has any rows."""
        slices = self._slices(most)
        whole, *parts = run(
            [
                task(partial(_apply, self._build, together), task(pd.concat, slices)),
                *(task(partial(_apply, self._build, apart), part) for part in slices),
            ]
        )
        return whole, [part for part in parts if part is not None]

    def provider(self, model: Any) -> DaskProvider:
        return DaskProvider(model)

    def infer(
        self, model: Any, infer: Callable[[Any], Any], choice: Any, options: dict[str, Any]
    ) -> Any:
        """Check what was asked for, then call `infer` with the model that is to be fitted."""
        if choice.estimator(model) not in (basic.hc0, basic.hc1, cluster.cluster, None):
            raise _unavailable(choice.cov_type)
        if model.overidentified:
            raise DataError("GMM (overidentified=True) is not available on Dask.")
        options = dict(options)
        with reporting(options.pop("progress", None)):
            return infer(model._configured(options)._variant(_fit_options=options))

    def dependent_covariance(
        self, estimator: Any, components: Components, options: dict[str, Any]
    ) -> Covariance:
        terms, groups = components._terms, options.get("groups")
        if estimator is not cluster.cluster:
            raise _unavailable("HAC")
        if groups is OWN_UNITS:
            counts = [components.n_units, *(stage.n_units for stage in components._stages)]
            meats: dict[tuple[int, ...], Any] = {(0,): (components.meat, np.array(counts))}
            columns: list[Any] = [None]
        elif components._units.grouped:
            raise DataError(
                "On Dask, give the clusters either as the model's groups or in cov_kwds, not both."
            )
        else:
            assert isinstance(terms, DaskTerms)
            columns = list(groups) if isinstance(groups, list | tuple) else [groups]
            tallied = terms.provider.cluster_meats(
                terms.params, columns, cluster.subsets(len(columns))
            )
            meats = {ways: (meat, tally[:, 1]) for ways, (meat, tally) in tallied.items()}
        return cluster.combine_ways(components, meats, options.get("use_correction", True), columns)


def _unavailable(cov_type: Any) -> DataError:
    return DataError(
        f"cov_type={cov_type!r} is not available on Dask. Use 'HC0', 'HC1' or 'cluster'."
    )
