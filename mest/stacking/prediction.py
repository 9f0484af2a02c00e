"""One call of `models[name].predict`: on the stack's rows under overrides, or on a table."""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import cast

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, as_frame, get_column, holds_numbers
from mest.data.design import ACROSS_ROWS
from mest.data.rows import index_mismatch
from mest.derivatives.traced import Traced, value_of
from mest.exceptions import DataError, MestError, check_option, listing
from mest.fitting.contract import Problem
from mest.stacking.alignment import differs, shared_columns
from mest.stacking.designs import Designs, Settings
from mest.stacking.recipes import ColumnDesign, reads_any
from mest.stacking.world import MemberState, World

_NEUTRAL = {"offset": 0.0, "exposure": 1.0}


@functools.lru_cache(maxsize=256)
def _parameters(func: Callable[..., Array]) -> frozenset[str]:
    return frozenset(inspect.signature(func).parameters)


def _keywords(problem: Problem) -> frozenset[str]:
    try:
        predict = problem.predictor()
    except MestError:  # it is raised again once the values are asked for
        return frozenset()
    return _parameters(predict.__func__ if inspect.ismethod(predict) else predict)


def _is_same(first: pd.Series, second: pd.Series) -> bool:
    if first.dtype == second.dtype or not (holds_numbers(first) and holds_numbers(second)):
        return first.array.equals(second.array)
    return np.array_equal(as_floats(first, "data"), as_floats(second, "data"), equal_nan=True)


def _is_text(values: Raw) -> bool:
    return not isinstance(values, Traced) and any(isinstance(v, str) for v in np.ravel(values)[:1])


def _plain(column: pd.Series) -> Array:
    if holds_numbers(column):
        return as_floats(column, str(column.name))
    is_time = column.dtype.kind in "mM"
    return column.to_numpy() if is_time else column.to_numpy(object, na_value=None)


class Prediction:
    """Overrides reach all that the model reads. A table means what it does to the fit itself."""

    def __init__(self, state: MemberState, which: str, table: Raw, keywords: Mapping[str, Raw]):
        self._state, self._member, self._earlier = state, state.member, state.earlier
        member, keywords = state.member, dict(keywords)
        self.frame = self._earlier.factual.data if member.designs is None else member.designs.frame

        def option(name: str, default: Raw = None) -> Raw:
            """A column's name is an override, even if the fit's `predict` has such a keyword."""
            is_column = table is None and name in self.frame.columns
            return default if is_column else keywords.pop(name, default)

        self._which = option("which", which)
        check_option("which", self._which, ("mean", "linear"))
        self._problem = (member.predictor if self._which == "mean" else None) or member.problem
        accepted = _keywords(self._problem)
        self._has_link = "which" in accepted
        self._seconds = {role: designs for role, designs in member.arrays if role in accepted}
        table = option("exog", option("data")) if table is None else table
        roles = [role for role in (*_NEUTRAL, *self._seconds) if role in accepted]
        self.given = {role: v for role in roles if (v := option(role)) is not None}
        self._unpassed = {r: d for r, d in self._seconds.items() if r not in self.given}
        self.table, self.overrides = table, keywords
        if table is not None and keywords:
            raise DataError(
                f"it was given a table and also {listing(keywords)}. Set columns with "
                "data.assign(), or leave the table out."
            )

    def values(self) -> Array:
        if self._member.refusal is not None:
            raise DataError(self._member.refusal)
        self._problem.predictor()  # raises if there is none
        if self.table is None:
            return self._on_stack_rows(self.overrides)
        if self._is_design():
            values = self._on_design()
        else:
            self.table = self.table if self._is_labelled else as_frame(self.table)
            is_aligned = self.table.index.equals(self.frame.index)
            values = self._on_stack_rows(self.changed) if is_aligned else self._on_other_rows()
        if isinstance(values, Traced) or not self._is_labelled:
            return values
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, self.table.index)

    @property
    def _is_labelled(self) -> bool:
        return isinstance(self.table, pd.DataFrame)

    def reads(self, name: Hashable) -> bool:
        member = self._member
        recipes = [d.recipe for d in (member.designs, *self._seconds.values()) if d is not None]
        shifts = [s for role, s in member.shifts.items() if role not in member.functions]
        return reads_any(name, *recipes, *shifts)

    @property
    def _generated(self) -> list[str]:
        """The generated columns that a prediction needs."""
        return [name for name in self._member.generated if self.reads(name)]

    @property
    def inputs(self) -> dict[str, str]:
        """The generated columns and "offset" that it needs, each with its function's role."""
        has_offset = "offset" in self._member.functions and self.takes("offset")
        return {n: repr(n) for n in self._generated} | ({"offset": "offset"} if has_offset else {})

    @functools.cached_property
    def changed(self) -> Settings:
        """The overrides, or those that a table of the stack's rows amounts to."""
        is_aligned = self._is_labelled and self.table.index.equals(self.frame.index)
        return self._changes() if is_aligned and not self._is_design() else self.overrides

    @functools.cached_property
    def moving(self) -> list[str]:
        """The functions that overrides reach."""
        names = [*self._earlier.settings, *self.changed]
        return [role for name, role in self.inputs.items() if not self._member.holds(name, names)]

    def takes(self, role: str) -> bool:
        """Whether the fit's own offset or exposure is used. On a table it must be asked for."""
        if role in self.given:
            return False
        column = self._member.problem.source.keyword_columns.get(role)
        return self.table is None or column in getattr(self.table, "columns", ())

    def _input(self, role: str, world: World) -> Array:
        return self._state.input(role, world if role in self.moving else None)

    def _compute(self, exog: Array, arrays: Mapping[str, Array | float]) -> Array:
        arrays = dict(arrays)
        for role, values in self.given.items():
            values = _as_numbers(values, role)
            if values.shape[:1] not in ((), (len(exog),)):
                raise DataError(f"{role} has {len(values):,} rows, not {len(exog):,}.")
            arrays[role] = values.reshape(len(exog), -1) if role in self._seconds else values
        if self.table is not None:
            arrays = {role: _NEUTRAL[role] for role in self._member.shifts} | arrays
        params = self._state.params
        if self._which == "linear" and not self._has_link:
            return exog @ params[: exog.shape[1]]
        options = {"which": self._which} if self._has_link else {}
        return self._problem.predictor()(params, exog, **arrays, **options)

    # The stack's rows

    def _on_stack_rows(self, overrides: Settings) -> Array:
        member, designs = self._member, self._member.designs
        if designs is None or not member.predicts_new_rows or designs.looks_across_rows:
            return self._as_fitted(overrides)
        self._check_overrides(overrides, designs)
        world = self._earlier.under(overrides) if self.moving else self._earlier
        settings = self._earlier.settings | overrides
        columns = () if self.table is None else self.table.columns
        generated = {
            name: self._input(repr(name), self._earlier if name in columns else world)
            for name in self._generated
            if name not in settings
        }
        given = generated | settings
        arrays = {role: d.matrix(d.among(given)) for role, d in self._unpassed.items()}
        for role, shift in member.shifts.items():
            if self.takes(role):
                numbers = {n: _as_numbers(v) for n, v in settings.items() if shift.reads(n)}
                arrays[role] = shift.under(numbers, generated)
        if "offset" in member.functions and self.takes("offset"):
            arrays["offset"] = self._input("offset", world)
        return self._compute(designs.matrix(designs.among(given)), arrays)

    def _as_fitted(self, overrides: Settings) -> Array:
        member, designs = self._member, self._member.designs
        is_reached = any(designs is None or self.reads(name) for name in self._earlier.settings)
        is_shifted = self.table is not None and member.shifts
        if overrides or is_reached or self.given or is_shifted:
            raise self._fixed_rows()
        problem = self._state.with_arrays()
        if self._problem is not member.problem:
            if problem is not member.problem:
                raise self._fixed_rows()
            problem = self._problem
        options = {"which": self._which} if self._has_link else {}
        values = problem.predictor()(self._state.params, **options)
        return member.on_all_rows(values, len(self.frame), np.nan)

    def _fixed_rows(self) -> DataError:
        if self._member.designs is not None and self._member.predicts_new_rows:
            return DataError(ACROSS_ROWS)
        return DataError(
            "it has no design in which to set a column, so it predicts only its own rows as they "
            "are. Call predict() without arguments."
        )

    def _check_overrides(self, overrides: Settings, designs: Designs) -> None:
        member = self._member
        for name, values in overrides.items():
            if holds_numbers(get_column(self.frame, name)) and _is_text(values):
                raise DataError(f"{name!r} holds numbers, so it cannot be set to text.")
            if isinstance(values, pd.Series) and not values.index.equals(self.frame.index):
                raise index_mismatch(name, values.index, "data", self.frame.index)
        opaque = [
            role
            for role, shift in member.shifts.items()
            if shift.is_opaque and role not in member.functions and self.takes(role)
        ]
        for name in self._earlier.settings | overrides:
            is_lost = name in self.overrides and not (self.reads(name) or self.inputs)
            for role, second in self._unpassed.items():
                if not second.is_complete:
                    raise DataError(
                        f"its {role} is not made of columns of data, so it is not known whether "
                        f"that depends on {name!r}. Pass {role}= as well."
                    )
            is_shift = any(shift.reads(name) for shift in member.shifts.values())
            if isinstance(designs.recipe, ColumnDesign) and not is_shift:
                if is_lost or not designs.is_complete:
                    raise DataError(
                        "it was fitted to arrays, so it is not known which of their columns depend "
                        f"on {name!r}. Fit it with a formula."
                    )
            elif opaque and is_lost:
                raise DataError(
                    f"{name!r} is not in its formula, and its {opaque[0]} is not a column of data "
                    "or a column's logarithm, so setting it would change nothing."
                )

    # Tables

    def _changes(self) -> Settings:
        """The overrides that turn the stack's data into a table of the same rows."""
        table, changes = self.table, {}
        if self._member.designs is not None:
            for name in self._member.designs.variables:
                if name not in self._member.generated and name not in self._earlier.settings:
                    get_column(table, name)
        is_open = self._member.designs is None or self.inputs
        for name in shared_columns(table, self.frame):
            if name in self._member.generated and self._holds_generated(name, slice(None)):
                continue
            if not (is_open or self.reads(name)):
                continue
            if name in self._earlier.settings or not _is_same(table[name], self.frame[name]):
                changes[name] = _plain(table[name])
        return changes

    def _holds_generated(self, name: str, rows: Array | slice) -> bool:
        """Whether the table's column is the generated one, as it was when the fit was made."""
        given = as_floats(self.table[name], name)
        known = ~np.isnan(given)
        fitted = self.frame[name].to_numpy()[rows]
        return bool(known.any()) and not differs(given[known], fitted[known]).any()

    def _on_other_rows(self) -> Array:
        member, designs, table = self._member, self._member.designs, self.table
        if designs is None or not member.predicts_new_rows or designs.looks_across_rows:
            raise self._fixed_rows()
        if isinstance(designs.recipe, ColumnDesign):
            raise DataError(f"it was fitted to arrays, so it needs {listing(self._names)}.")
        index = self.frame.index
        rows = index.get_indexer(table.index) if index.is_unique else np.array([-1])
        settings = {n: v for n, v in self._earlier.settings.items() if n not in table.columns}
        if any(map(self.reads, settings)):
            for values in settings.values():
                np.asarray(values)  # ends a trace, after which the table has the column
        generated = {
            name: self._input(repr(name), self._earlier)[rows]
            for name in self._generated
            if name in table.columns and (rows >= 0).all() and self._holds_generated(name, rows)
        }
        arrays = {
            role: generated[column] if column in generated else as_floats(table[column], role)
            for role, column in member.problem.source.keyword_columns.items()
            if role in member.shifts and self.takes(role)
        }
        exog = designs.on(table).matrix(designs.among(generated))
        return self._compute(exog, arrays | self._constants())

    def _constants(self) -> dict[str, Array]:
        """On other rows, a second design that was not passed must be constant."""
        arrays = {}
        for role in self._unpassed:
            own = self._member.problem.array(role)
            if np.ptp(own, axis=0).any():
                raise DataError(f"it needs {role}= for other rows than the stack's.")
            arrays[role] = np.tile(own[:1], (len(self.table), 1))
        return arrays

    @property
    def _names(self) -> list[str]:
        return self._member.problem.exog_names or []

    def _is_design(self) -> bool:
        """Whether the table is the design itself, as a fit of arrays takes it."""
        designs, table = self._member.designs, self.table
        if designs is None or not isinstance(designs.recipe, ColumnDesign):
            return False
        if not self._is_labelled:
            return isinstance(table, np.ndarray | list | Traced)
        has_names = set(self._names) <= set(map(str, table.columns))
        is_data = table.columns.equals(self._earlier.data.columns)
        return has_names or (table.shape[1] == len(self._names) and not is_data)

    def _on_design(self) -> Array:
        table, designs = self.table, self._member.designs
        assert designs is not None
        if not self._member.predicts_new_rows:
            raise self._fixed_rows()
        if self._is_labelled and set(self._names) <= set(map(str, table.columns)):
            table = table.rename(columns=str)[self._names]
        exog: Raw = table if isinstance(table, Traced) else np.atleast_2d(as_floats(table, "exog"))
        if exog.shape[1:] != (len(self._names),):
            raise DataError(f"exog has shape {exog.shape}, but it has {listing(self._names)}.")
        if self._generated and len(exog) == len(self.frame):
            fitted, at = designs.matrix({}), value_of(exog)
            is_own = [not differs(*pair).any() for pair in zip(at.T, fitted.T)]
            now = designs.matrix({n: self._state.input(repr(n)) for n in self._generated})
            exog = np.where(is_own, now, exog)
        return self._compute(exog, self._constants())


def _as_numbers(values: Raw, name: str = "An override") -> Array:
    return cast(Array, values) if isinstance(values, Traced) else as_floats(values, name)
