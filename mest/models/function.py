"""A model from a plain function."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.estimated import refuse_on_dask
from mest.binding.parts import PerRow, Setting, cached
from mest.binding.problem import Model, ModelProblem
from mest.binding.surveyed import match
from mest.data.columns import any_in_row, is_dask, snapshot
from mest.data.inputs import prepare_inputs, without_weight
from mest.data.rows import take_rows
from mest.data.tables import clean_table
from mest.derivatives.dotting import dotting, follows_dot
from mest.derivatives.exact import stack_rows
from mest.derivatives.traced import Traced, lift, value_of
from mest.exceptions import DataError, MestError, check_option, listing, warn
from mest.fitting.contract import Estimate, ParamBounds, Totals
from mest.fitting.evaluation import psi_table
from mest.fitting.gaps import compared_gaps
from mest.fitting.guarded import Guarded
from mest.fitting.limits import checked_pairs
from mest.fitting.ordering import sorted_equations
from mest.models.base import EstimatingEquationModel
from mest.partitioned.building import from_table
from mest.partitioned.survey import design_for, placed
from mest.solvers.starts import starts_near

Function: TypeAlias = Callable[..., Raw]
Table: TypeAlias = "pd.DataFrame | pd.Series | dict[Hashable, Array] | Array"

# For `with_arrays`, the arrays are the columns of the table, named behind this.
IN_TABLE = "data column "


class FunctionProblem(ModelProblem):
    function = Setting[Function | None](None)
    smooth_function = Setting[Function | None](None)
    missing = Setting("raise")
    table = PerRow[Table](np.zeros(0))

    def adopt_table(self, data: Raw, aligned: dict[str, Raw], survey: Raw = None) -> None:
        table, rows = clean_table(data)
        aligned, matched = match(rows, {**aligned, "data": table}, self.missing, survey)
        del aligned["data"]
        aligned = {name: rows.select(values, name) for name, values in aligned.items()}
        if self.missing == "drop":
            parts = [*(table.values() if isinstance(table, dict) else [table])]
            parts += [values for name, values in aligned.items() if name != "groups"]
            complete = ~np.any([any_in_row(pd.isna(part)) for part in parts], axis=0)
            if not complete.any():
                raise DataError("No rows are left: every row has a missing value in some column.")
            idle = without_weight(aligned.get("weights"), len(rows))
            self.model.args = _take_aligned(self.model.args, complete, len(rows))
            table, rows = take_rows(table, complete), rows.keep(complete, excused=idle)
            aligned = {name: take_rows(values, complete) for name, values in aligned.items()}
        groups = aligned.pop("groups", None)
        placeholder = pd.Series(0.0, index=rows.index)
        self.adopt(prepare_inputs({"endog": placeholder, **aligned}, groups, "raise"))
        self.place(rows)
        self.follow(matched, rows.positions)
        self.table = table
        if self.model.per_unit and self.sample.weights is not None:
            advice = " A per-unit psi takes one weight for each unit."
            self.sample.units.collapse(self.sample.weights, "weights", advice)
        self.prepare()

    def on_partition(self, frame: pd.DataFrame, aligned: dict[str, str]) -> Self:
        other = self.changed()
        other.adopt_table(frame, aligned)
        return other

    @cached("per_unit")
    def unit_tables(self) -> dict[int, Table]:
        """For a per-unit psi: each unit's rows, repeats included, by the position of its first."""
        if not self.model.per_unit:
            return {}
        codes = self.sample.units.codes
        codes = np.arange(self.sample.nobs) if codes is None else codes
        order = np.argsort(codes, kind="stable")
        order = np.repeat(order, self.repeats[order])
        members = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        return {rows[0]: take_rows(self.table, rows) for rows in members}

    @property
    def repeats(self) -> Array:
        sample = self.sample
        return (sample.row_counts if sample.is_grouped else np.ones(sample.nobs)).astype(int)

    def call(self, func: Function | None, params: Array) -> Raw:
        if func is None:
            raise MestError("The model's data were removed, so it cannot be evaluated.")
        args, is_overidentified = self.model.args, self.model.overidentified
        if not self.model.per_unit:
            return _guarded_call(func, params, self.table, args)
        results: list[Array] = []
        for first, table in self.unit_tables.items():
            result = _guarded_call(func, params, table, args)
            if isinstance(result, list | tuple):
                result = np.concatenate([np.ravel(_as_numbers(part)) for part in result])
            result = _as_numbers(result)
            size = results[0].size if results and is_overidentified else len(params)
            is_vector = result.size == max(result.shape, default=1)
            if not is_vector or (result.size != size and (results or not is_overidentified)):
                units = self.sample.units
                label = units.labels[first if units.codes is None else units.codes[first]]
                raise DataError(
                    f"psi returned shape {result.shape} for unit {label!r}, but with per_unit=True "
                    f"it must return that unit's sum, of shape ({size},)."
                )
            results.append(result.reshape(-1).copy())
        # A unit's psi is put on its first row, less the count that will multiply that row.
        firsts = np.array(list(self.unit_tables))
        return stack_rows(results, firsts, self.sample.nobs, 1 / self.repeats[firsts])

    def has_smooth_psi(self) -> bool:
        return self.smooth_function is not None

    def take(self, rows: Array | slice) -> Self:
        other = super().take(rows)
        other.model.args = _take_aligned(self.model.args, rows, self.sample.nobs)
        return other

    def with_table(self, table: Table) -> Self:
        other = self.changed(table=table)
        other.state.pop("unit_tables", None)
        return other

    def with_arrays(self, arrays: Mapping[str, Array], anchor: Array | None = None) -> Self:
        held = (role for role in arrays if role.startswith(IN_TABLE))
        columns = {role.removeprefix(IN_TABLE): np.asarray(arrays[role]) for role in held}
        return self.with_table(_with_columns(self.table, columns)) if columns else self

    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        # Counts of rows that are units can be given up for weights.
        is_free = counts is None and not self.sample.is_grouped
        if self.model.per_unit and counts is not self.sample.freq_weights and not is_free:
            raise DataError("freq_weights change its equations. Fit it with them.")
        if self.model.per_unit and weights is not None:
            advice = " This model weights whole units."
            self.sample.units.collapse(value_of(weights), "weights", advice, rtol=1e-9)
        return super().reweighted(weights, counts)

    def without_data(self) -> Self:
        # A function may have rows in its closure.
        return super().without_data().changed(function=None, smooth_function=None)

    def numeric_columns(self) -> dict[Raw, Array]:
        table = self.table
        if isinstance(table, dict | pd.DataFrame):
            return {name: np.asarray(c) for name, c in table.items() if c.dtype == np.float64}
        return {None: np.asarray(table)} if table.dtype == np.float64 else {}

    def plausible_starts(self, k: int) -> list[Array]:
        columns = list(self.numeric_columns().values())[:5] if self.sample.nobs else []
        return [start for column in columns for start in starts_near(column, k)]

    def psi_on(self, params: Array, table: Table) -> Array:
        return psi_table(self.with_table(table), params.copy())

    def refuse_compared_gaps(self, params: Array) -> None:
        def psi_with(columns: dict[Raw, Array]) -> Array:
            return self.psi_on(params, _with_columns(self.table, columns))

        found = compared_gaps(self.numeric_columns(), psi_with)
        if found is not None:
            rows = listing(self.sample.rows.index[found[1]])
            raise DataError(
                f"psi compares the missing values of {found[0] or 'data'!r} as if they were "
                f"numbers, in rows {rows}. Pass missing='drop', or 'none' if that is meant."
            )

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        if self.missing == "raise" and totals.holds_rows:
            self.refuse_compared_gaps(estimate.params)
        elif self.missing == "raise":
            totals.on_part(lambda part: part.refuse_compared_gaps(estimate.params))
        if totals.holds_rows and not self.model.per_unit:
            self.check_row_order(estimate)

    def check_row_order(self, estimate: Estimate) -> None:
        index = self.sample.rows.index
        if index.is_monotonic_increasing or not index.is_unique:
            return
        moved = sorted_equations(self.table, index, partial(self.psi_on, estimate.params))
        if not moved.any():
            return
        note = (
            "psi returns its rows sorted by their labels, not in the order of data, as pandas "
            "leaves them after aligning Series. Pass data.sort_index(), or put each Series back "
            "with .reindex(data.index)."
        )
        if self.sample.multiplier is not None or self.sample.is_grouped or not moved.all():
            raise DataError(note)
        note += " Until then, clusters, times and influence() miss their rows."
        estimate.notes.append(note)
        warn(note)

    def gap_hint(self) -> str:
        frame = self.sample.rows.frame
        gaps = [] if frame is None else [name for name, c in frame.items() if c.isna().any()]
        return f" The columns {gaps} have missing values: see missing='drop'." if gaps else ""

    @classmethod
    def from_tables(cls, kind: type, tables: dict[str, pd.DataFrame], kwargs: Raw) -> Model:
        """From a formula, `data` is the outcome and then the design, which gives the names."""
        kwargs = {"param_names": list(tables["exog"].columns), **kwargs}
        if "psi" not in kwargs:
            raise TypeError("FunctionModel.from_formula needs the keyword psi.")
        return kind(data=pd.concat([tables["endog"], tables["exog"]], axis=1), **kwargs)


class FunctionModel(EstimatingEquationModel, hooks=FunctionProblem):
    """An estimator from a function `psi(params, data, *args)`, with no subclass.

    Args:
        psi: Returns (nobs, k), or with `per_unit` the (k,) sum for one unit.
        data: A table, a dict of columns or an array. `psi` gets a copy, whose numbers are
            64-bit and whose missing numbers are NaN. Its edits last for that call only.
        param_names: The parameters' names. Without them, pass `start_params` to `fit`.
        args: Further arguments of `psi`.
        per_unit: Whether `psi` takes one unit's rows at a time, as in R's geex.
        groups: A column name or an array, as are `weights` and `freq_weights`.
        survey: A `Survey`, whose weights and covariance the model then has.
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
        psi: Function,
        data: Raw,
        param_names: Sequence[str] | None = None,
        *,
        args: tuple[Raw, ...] = (),
        per_unit: bool = False,
        groups: Raw = None,
        weights: Raw = None,
        freq_weights: Raw = None,
        survey: Raw = None,
        missing: str = "raise",
        overidentified: bool = False,
        smooth_psi: Function | None = None,
        rowwise: bool = False,
        param_bounds: ParamBounds | None = None,
    ) -> None:
        if not callable(psi):
            raise DataError(f"psi must be a function psi(params, data), not {type(psi).__name__}.")
        check_option("missing", missing, ("raise", "drop", "none"))
        self.__mest__ = {}
        problem = FunctionProblem(self)
        problem.function, problem.smooth_function, problem.missing = psi, smooth_psi, missing
        self.args = tuple(map(snapshot, args if isinstance(args, tuple | list) else (args,)))
        is_listed = param_names is not None and not isinstance(param_names, str)
        self.param_names = list(param_names) if is_listed else param_names  # type: ignore[arg-type]
        self.per_unit, self.rowwise = per_unit, rowwise and not per_unit
        self.overidentified = overidentified
        if param_bounds is not None:
            self.param_bounds = checked_pairs(param_bounds)
        aligned = {"groups": groups, "weights": weights, "freq_weights": freq_weights}
        aligned = {name: values for name, values in aligned.items() if values is not None}
        refuse_on_dask(weights, data)
        if not is_dask(data):
            problem.adopt_table(data, aligned, survey)
        elif per_unit:
            raise DataError(
                "per_unit=True is not available on Dask. Write psi for rows, and pass groups."
            )
        else:
            self.rowwise = True
            design, aligned, _ = design_for(survey, data, aligned)
            template = from_table(problem.changed().on_partition, data, aligned, missing)
            vars(self).update(vars(placed(template, design).model))

    def psi(self, params: Array) -> Raw:
        problem = FunctionProblem(self)
        return problem.call(problem.function, params)

    def smooth_psi(self, params: Array) -> Raw:
        problem = FunctionProblem(self)
        return problem.call(problem.smooth_function or problem.function, params)


def _take_aligned(args: tuple[Raw, ...], rows: Array | slice, n: int) -> tuple[Raw, ...]:
    """Arguments with one entry for each row lose the same rows as the data."""
    return tuple(take_rows(a, rows) if getattr(a, "shape", ())[:1] == (n,) else a for a in args)


def _as_numbers(result: Raw) -> Raw:
    result = lift(result)
    return result if isinstance(result, Traced) else np.asarray(result, dtype=float)


def _with_columns(table: Table, columns: dict[Raw, Array]) -> Table:
    """`table` with new values in some columns; an array or a Series is the one column None."""

    def like(old: object, values: Array) -> Array | pd.Series:
        return pd.Series(values, old.index, name=old.name) if isinstance(old, pd.Series) else values

    if None in columns:
        return like(table, columns[None])
    table = dict(table) if isinstance(table, dict) else pd.DataFrame.copy(table, deep=False)
    for name, values in columns.items():
        table[name] = like(table[name], values)
    return table


def _guarded_call(func: Function, params: Array, table: Table, args: tuple[Raw, ...]) -> Raw:
    if follows_dot(params):
        return Guarded(table, *args).call(lambda *data: func(params, *map(dotting, data)))
    # Each call gets its own parameters too: there may be a second try, or another unit.
    return Guarded(table, *args).call(
        lambda *data: func(params if isinstance(params, Traced) else copy.copy(params), *data)
    )
