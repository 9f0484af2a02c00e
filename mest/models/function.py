"""A model from a plain function."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import any_in_row, is_dask, snapshot
from mest.data.inputs import prepare_inputs
from mest.data.rows import take_rows
from mest.data.tables import clean_table
from mest.derivatives.exact import stack_rows
from mest.derivatives.traced import Traced, lift
from mest.exceptions import DataError, check_option, listing, warn
from mest.fitting.evaluation import psi_table
from mest.fitting.guarded import Guarded
from mest.fitting.limits import checked_pairs
from mest.models.base import EstimatingEquationModel
from mest.models.gaps import compared_gaps
from mest.models.ordering import sorted_equations
from mest.solvers.starts import starts_near


class FunctionModel(EstimatingEquationModel):
    """An estimator from a function `psi(params, data, *args)`, with no subclass.

    Args:
        psi: Returns (nobs, k), or with `per_unit` the (k,) sum for one unit.
        data: A table, a dict of columns or an array. `psi` gets a copy, whose numbers are
            64-bit and whose missing numbers are NaN. Its edits last for that call only.
        param_names: The parameters' names. Without them, pass `start_params` to `fit`.
        args: Further arguments of `psi`.
        per_unit: Whether `psi` takes one unit's rows at a time, as in R's geex.
        groups: A column name or an array, as are `weights` and `freq_weights`.
        missing: "drop" leaves out rows with a gap in any column of `data`. Under "raise" a gap
            is an error only where `psi` computes with it or compares it.
        overidentified: Whether to fit more equations than parameters by two-step GMM.
        smooth_psi: A smooth stand-in for `psi`, called like it, whose derivative gives the bread.
        rowwise: Whether each row of `psi` depends on that row alone. Dask data need that, so
            there it is assumed and checked.
        param_bounds: Open bounds, such as `{"shape": (0, None)}`. `psi` is never called outside.
    """

    def __init__(
        self,
        psi: Callable[..., Any],
        data: Any,
        param_names: Sequence[str] | None = None,
        *,
        args: tuple[Any, ...] = (),
        per_unit: bool = False,
        groups: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "raise",
        overidentified: bool = False,
        smooth_psi: Callable[..., Any] | None = None,
        rowwise: bool = False,
        param_bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        if not callable(psi):
            raise DataError(f"psi must be a function psi(params, data), not {type(psi).__name__}.")
        check_option("missing", missing, ("raise", "drop", "none"))
        self._missing = missing
        self._psi, self._smooth_psi, self.per_unit = psi, smooth_psi, per_unit
        self.args = tuple(
            snapshot(a) for a in (args if isinstance(args, tuple | list) else (args,))
        )
        self.param_names = (
            param_names
            if param_names is None or isinstance(param_names, str)
            else list(param_names)
        )
        self.overidentified = overidentified
        if param_bounds is not None:
            self.param_bounds = checked_pairs(param_bounds)
        self.rowwise, self._defines_smooth_psi = rowwise and not per_unit, smooth_psi is not None
        aligned = {"groups": groups, "weights": weights, "freq_weights": freq_weights}
        aligned = {name: values for name, values in aligned.items() if values is not None}
        if is_dask(data):
            from mest.partitioned.building import adopt_function_data

            adopt_function_data(self, data, aligned, missing)
        else:
            self._adopt_table(data, aligned, missing)

    def _adopt_table(self, data: Any, aligned: dict[str, Any], missing: str) -> None:
        table, rows = clean_table(data)
        aligned = {name: rows.select(values, name) for name, values in aligned.items()}
        if missing == "drop":
            parts = [*(table.values() if isinstance(table, dict) else [table])]
            parts += [values for name, values in aligned.items() if name != "groups"]
            gaps = [any_in_row(pd.isna(part)) for part in parts]
            complete = ~np.any(gaps, axis=0)
            if not complete.any():
                raise DataError("No rows are left: every row has a missing value in some column.")
            self.args = _take_aligned(self.args, complete, len(rows))
            table, rows = take_rows(table, complete), rows.keep(complete)
            aligned = {name: take_rows(values, complete) for name, values in aligned.items()}
        groups = aligned.pop("groups", None)
        placeholder = pd.Series(0.0, index=rows.index)
        names = ("endog", "exog", "weights", "freq_weights")
        self._adopt(prepare_inputs({"endog": placeholder, **aligned}, groups, "raise"), names)
        self._table, self._rows = table, rows
        if self.per_unit:
            self._split_units()

    def _split_units(self) -> None:
        units = self._units
        if self.weights is not None:
            units.collapse(
                self.weights, "weights", " A per-unit psi takes one weight for each unit."
            )
        codes = np.arange(self.nobs) if units.codes is None else units.codes
        repeats = np.ones(self.nobs, dtype=int)
        if units.codes is not None and self.freq_weights is not None:
            repeats = self.freq_weights.astype(int)
        order = np.argsort(codes, kind="stable")
        order = np.repeat(order, repeats[order])
        members = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        self._unit_tables = [take_rows(self._table, rows) for rows in members]
        # A unit's psi is put on its first row, less the count that will multiply that row.
        self._first_rows = np.array([rows[0] for rows in members])
        self._first_counts = repeats[self._first_rows]

    def _call(self, func: Callable[..., Any], params: Array) -> Any:
        if not self.per_unit:
            return _guarded_call(func, params, self._table, self.args)
        results: list[Any] = []
        for first, table in zip(self._first_rows, self._unit_tables):
            result = _guarded_call(func, params, table, self.args)
            if isinstance(result, list | tuple):
                result = np.concatenate([np.ravel(_as_numbers(part)) for part in result])
            result = _as_numbers(result)
            size = results[0].size if results and self.overidentified else len(params)
            is_vector = result.size == max(result.shape, default=1)
            if not is_vector or (result.size != size and (results or not self.overidentified)):
                label = self._units.labels[
                    first if self._units.codes is None else self._units.codes[first]
                ]
                raise DataError(
                    f"psi returned shape {result.shape} for unit {label!r}, but with per_unit=True "
                    f"it must return that unit's sum, of shape ({size},)."
                )
            results.append(result.reshape(-1).copy())
        return stack_rows(results, self._first_rows, self.nobs, 1 / self._first_counts)

    def psi(self, params: Array) -> Any:
        return self._call(self._psi, params)

    def smooth_psi(self, params: Array) -> Any:
        return self._call(self._smooth_psi or self._psi, params)

    def _take(self, rows: Any) -> Any:
        other = super()._take(rows)
        other._table = take_rows(self._table, rows)
        other.args = _take_aligned(self.args, rows, self.nobs)
        return other

    def _numeric_columns(self) -> dict[Any, Array]:
        table = self._table
        if isinstance(table, dict | pd.DataFrame):
            return {name: np.asarray(c) for name, c in table.items() if c.dtype == np.float64}
        return {None: np.asarray(table)} if table.dtype == np.float64 else {}

    def _plausible_starts(self, k: int) -> list[Array]:
        columns = list(self._numeric_columns().values())[:5] if self.nobs else []
        return [start for column in columns for start in starts_near(column, k)]

    def _refuse_compared_gaps(self, params: Array) -> None:
        def psi_with(columns: dict[Any, Array]) -> Array:
            other = self._variant(_table=_with_columns(self._table, columns))
            if self.per_unit:
                other._split_units()
            return psi_table(other, params.copy())

        found = compared_gaps(self._numeric_columns(), psi_with)
        if found is not None:
            raise DataError(
                f"psi compares the missing values of {found[0] or 'data'!r} as if they were "
                f"numbers, in rows {listing(self._rows.index[found[1]])}. Pass missing='drop', or "
                "'none' if that is meant."
            )

    def _describe(self, estimate: Any, provider: Any) -> None:
        super()._describe(estimate, provider)
        if provider.holds_rows:
            self._check_table_use(estimate)
        elif self._missing == "raise":
            provider.on_rows(lambda part: part.model._refuse_compared_gaps(estimate.params))

    def _check_table_use(self, estimate: Any) -> None:
        if self._missing == "raise":
            self._refuse_compared_gaps(estimate.params)
        index = self._rows.index
        if self.per_unit or index.is_monotonic_increasing or not index.is_unique:
            return
        moved = sorted_equations(
            self._table,
            index,
            lambda table: psi_table(self._variant(_table=table), estimate.params.copy()),
        )
        if not moved.any():
            return
        note = (
            "psi returns its rows sorted by their labels, not in the order of data, as pandas "
            "leaves them after aligning Series. Pass data.sort_index(), or put each Series back "
            "with .reindex(data.index)."
        )
        if self._multiplier is not None or self.groups is not None or not moved.all():
            raise DataError(note)
        estimate.notes.append(
            note + " Until then, clusters, times and influence() miss their rows."
        )
        warn(estimate.notes[-1])

    def _gap_hint(self) -> str:
        frame = self._rows.frame
        gaps = (
            [] if frame is None else [name for name, column in frame.items() if column.isna().any()]
        )
        return f" The columns {gaps} have missing values: see missing='drop'." if gaps else ""

    @classmethod
    def _from_tables(cls, tables: Any, kwargs: dict[str, Any]) -> Any:
        """From a formula, `data` is the outcome and then the design, which gives the names."""
        kwargs = {"param_names": list(tables["exog"].columns), **kwargs}
        if "psi" not in kwargs:
            raise TypeError("FunctionModel.from_formula needs the keyword psi.")
        return cls(data=pd.concat([tables["endog"], tables["exog"]], axis=1), **kwargs)


def _take_aligned(args: tuple[Any, ...], rows: Any, n: int) -> tuple[Any, ...]:
    """Arguments with one entry for each row lose the same rows as the data."""
    return tuple(take_rows(a, rows) if getattr(a, "shape", ())[:1] == (n,) else a for a in args)


def _as_numbers(result: Any) -> Any:
    result = lift(result)
    return result if isinstance(result, Traced) else np.asarray(result, dtype=float)


def _with_columns(table: Any, columns: dict[Any, Array]) -> Any:
    """`table` with new values in some columns; an array or a Series is the one column None."""

    def like(old: Any, values: Array) -> Any:
        return pd.Series(values, old.index, name=old.name) if isinstance(old, pd.Series) else values

    if None in columns:
        return like(table, columns[None])
    table = dict(table) if isinstance(table, dict) else table.copy(deep=False)
    for name, values in columns.items():
        table[name] = like(table[name], values)
    return table


def _guarded_call(func: Callable[..., Any], params: Any, table: Any, args: tuple[Any, ...]) -> Any:
    # Each call gets its own parameters too: there may be a second try, or another unit.
    return Guarded(table, *args).call(
        lambda *data: func(params if isinstance(params, Traced) else copy.copy(params), *data)
    )
