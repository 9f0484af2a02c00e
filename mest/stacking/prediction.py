"""One call of `models[name].predict`: on the stack's rows under overrides, or on a table."""

from __future__ import annotations

import functools
import inspect
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest.data.columns import as_floats, as_frame, get_column, holds_numbers
from mest.data.design import ACROSS_ROWS
from mest.data.rows import index_mismatch
from mest.derivatives.traced import Traced, value_of
from mest.exceptions import DataError, check_option, listing
from mest.stacking.alignment import differs
from mest.stacking.designs import Designs
from mest.stacking.recipes import ColumnDesign

if TYPE_CHECKING:
    from mest.stacking.views import ModelView

_NEUTRAL = {"offset": 0.0, "exposure": 1.0}


@functools.cache
def _keywords(cls: Any) -> frozenset[str]:
    return frozenset(inspect.signature(cls.predict).parameters)


def _is_same(first: pd.Series, second: pd.Series) -> bool:
    if first.dtype == second.dtype or not (holds_numbers(first) and holds_numbers(second)):
        return first.array.equals(second.array)
    return np.array_equal(as_floats(first, "data"), as_floats(second, "data"), equal_nan=True)


def _is_text(values: Any) -> bool:
    return not isinstance(values, Traced) and any(isinstance(v, str) for v in np.ravel(values)[:1])


def _plain(column: pd.Series) -> Any:
    if holds_numbers(column):
        return as_floats(column, str(column.name))
    return (
        column.to_numpy() if column.dtype.kind in "mM" else column.to_numpy(object, na_value=None)
    )


class Prediction:
    """Overrides reach all that the model reads. A table means what it does to the fit itself."""

    def __init__(self, view: ModelView, which: str, table: Any, keywords: dict[str, Any]) -> None:
        self._view, self._member, self._earlier = view, view._member, view._earlier
        member, keywords = view._member, dict(keywords)
        self._frame = self._earlier.factual.data if member.designs is None else member.designs.frame

        def option(name: str, default: Any = None) -> Any:
            """A column's name is an override, even if the fit's `predict` has such a keyword."""
            is_column = table is None and name in self._frame.columns
            return default if is_column else keywords.pop(name, default)

        self._which = option("which", which)
        check_option("which", self._which, ("mean", "linear"))
        is_own = member.predictor is None or self._which == "linear"
        self._model = member.model if is_own else member.predictor
        accepted = _keywords(type(self._model))  # type: ignore[arg-type]
        self._has_link = "which" in accepted
        self._seconds = {role: designs for role, designs in member.arrays if role in accepted}
        table = option("exog", option("data")) if table is None else table
        roles = [role for role in (*_NEUTRAL, *self._seconds) if role in accepted]
        self._given = {role: v for role in roles if (v := option(role)) is not None}
        self._table, self.overrides = table, keywords
        if table is not None and keywords:
            raise DataError(
                f"it was given a table and also {listing(keywords)}. Set columns with "
                "data.assign(), or leave the table out."
            )

    def values(self) -> Any:
        member = self._member
        if member.refusal is not None:
            raise DataError(member.refusal)
        self._model._check_can_predict()
        if self._table is None:
            return self._on_stack_rows(self.overrides)
        if self._is_design():
            values = self._on_design()
        else:
            self._table = self._table if self._is_labelled else as_frame(self._table)
            is_aligned = self._table.index.equals(self._frame.index)
            values = self._on_stack_rows(self.changed) if is_aligned else self._on_other_rows()
        if isinstance(values, Traced) or not self._is_labelled:
            return values
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, self._table.index)

    @property
    def _is_labelled(self) -> bool:
        return isinstance(self._table, pd.DataFrame)

    def _reads(self, name: Any) -> bool:
        member = self._member
        recipes = [d.recipe for d in (member.designs, *self._seconds.values()) if d is not None]
        shifts = [s for role, s in member.shifts.items() if role not in member.functions]
        return any(reader.reads(name) for reader in (*recipes, *shifts))

    @property
    def _generated(self) -> list[str]:
        """The generated columns that a prediction needs."""
        return [name for name in self._member.generated if self._reads(name)]

    @property
    def inputs(self) -> dict[str, str]:
        """The generated columns and "offset" that it needs, each with its function's role."""
        has_offset = "offset" in self._member.functions and self.takes("offset")
        return {n: repr(n) for n in self._generated} | ({"offset": "offset"} if has_offset else {})

    @functools.cached_property
    def changed(self) -> dict[str, Any]:
        """The overrides, or those that a table of the stack's rows amounts to."""
        is_aligned = self._is_labelled and self._table.index.equals(self._frame.index)
        return self._changes() if is_aligned and not self._is_design() else self.overrides

    @functools.cached_property
    def moving(self) -> list[str]:
        """The functions that overrides reach."""
        names = [*self._earlier.settings, *self.changed]
        return [role for name, role in self.inputs.items() if not self._member.holds(name, names)]

    def takes(self, role: str) -> bool:
        """Whether the fit's own offset or exposure is used. On a table it must be asked for."""
        if role in self._given:
            return False
        column = dict(self._member.model._keyword_columns).get(role)
        return self._table is None or column in getattr(self._table, "columns", ())

    def _compute(self, exog: Any, arrays: dict[str, Any]) -> Any:
        for role, values in self._given.items():
            values = values if isinstance(values, Traced) else as_floats(values, role)
            if values.shape[:1] not in ((), (len(exog),)):
                raise DataError(f"{role} has {len(values):,} rows, not {len(exog):,}.")
            arrays[role] = values.reshape(len(exog), -1) if role in self._seconds else values
        if self._table is not None:
            arrays = {role: _NEUTRAL[role] for role in self._member.shifts} | arrays
        params = self._view._params
        if self._which == "linear" and not self._has_link:
            return exog @ params[: exog.shape[1]]
        options = {"which": self._which} if self._has_link else {}
        return self._model.predict(params, exog, **arrays, **options)

    # The stack's rows

    def _on_stack_rows(self, overrides: dict[str, Any]) -> Any:
        member, designs = self._member, self._member.designs
        if designs is None or not member.predicts_new_rows or designs.looks_across_rows:
            return self._as_fitted(overrides)
        self._check_overrides(overrides, designs)
        world = self._earlier.under(overrides) if self.moving else self._earlier
        settings = self._earlier.settings | overrides

        def value(role: str, name: str | None = None) -> Any:
            is_given = self._table is not None and name in self._table.columns
            source = self._earlier if is_given else world
            return self._view._input(role, source if role in self.moving else None)

        generated = {n: value(repr(n), n) for n in self._generated if n not in settings}

        def matrix(designs: Designs) -> Any:
            given = generated | settings
            return designs.matrix({n: v for n, v in given.items() if designs.recipe.reads(n)})

        arrays = {role: matrix(d) for role, d in self._seconds.items() if role not in self._given}
        for role, shift in member.shifts.items():
            if self.takes(role):
                numbers = {n: _as_numbers(v) for n, v in settings.items() if shift.reads(n)}
                arrays[role] = shift.under(numbers, generated)
        if "offset" in member.functions and self.takes("offset"):
            arrays["offset"] = value("offset")
        return self._compute(matrix(designs), arrays)

    def _as_fitted(self, overrides: dict[str, Any]) -> Any:
        member, designs = self._member, self._member.designs
        is_reached = any(designs is None or self._reads(name) for name in self._earlier.settings)
        is_shifted = self._table is not None and member.shifts
        if overrides or is_reached or self._given or is_shifted:
            raise self._fixed_rows()
        model = self._view._with_arrays()
        if self._model is not member.model:
            if model is not member.model:
                raise self._fixed_rows()
            model = self._model
        options = {"which": self._which} if self._has_link else {}
        values = model.predict(self._view._params, **options)
        return member.on_all_rows(values, len(self._frame), np.nan)

    def _fixed_rows(self) -> DataError:
        if self._member.designs is not None and self._member.predicts_new_rows:
            return DataError(ACROSS_ROWS)
        return DataError(
            "it has no design in which to set a column, so it predicts only its own rows as they "
            "are. Call predict() without arguments."
        )

    def _check_overrides(self, overrides: dict[str, Any], designs: Designs) -> None:
        member = self._member
        for name, values in overrides.items():
            if holds_numbers(get_column(self._frame, name)) and _is_text(values):
                raise DataError(f"{name!r} holds numbers, so it cannot be set to text.")
            if isinstance(values, pd.Series) and not values.index.equals(self._frame.index):
                raise index_mismatch(name, values.index, "data", self._frame.index)
        opaque = [
            role
            for role, shift in member.shifts.items()
            if shift.is_opaque and role not in member.functions and self.takes(role)
        ]
        for name in self._earlier.settings | overrides:
            is_lost = name in self.overrides and not (self._reads(name) or self.inputs)
            for role, second in self._seconds.items():
                if role not in self._given and not second.recipe.is_complete:
                    raise DataError(
                        f"its {role} is not made of columns of data, so it is not known whether "
                        f"that depends on {name!r}. Pass {role}= as well."
                    )
            is_shift = any(shift.reads(name) for shift in member.shifts.values())
            recipe = designs.recipe
            if isinstance(recipe, ColumnDesign) and not is_shift:
                if is_lost or not recipe.is_complete:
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

    def _changes(self) -> dict[str, Any]:
        """The overrides that turn the stack's data into a table of the same rows."""
        table, changes = self._table, {}
        if self._member.designs is not None:
            for name in self._member.designs.variables:
                if name not in self._member.generated and name not in self._earlier.settings:
                    get_column(table, name)
        is_open = self._member.designs is None or self.inputs
        shared = table.columns.drop_duplicates(keep=False).intersection(
            self._frame.columns.drop_duplicates(keep=False)
        )
        for name in shared:
            if name in self._member.generated and self._holds_generated(name, slice(None)):
                continue
            is_needed = is_open or self._reads(name)
            if is_needed and (
                name in self._earlier.settings or not _is_same(table[name], self._frame[name])
            ):
                changes[name] = _plain(table[name])
        return changes

    def _holds_generated(self, name: str, rows: Any) -> bool:
        """Whether the table's column is the generated one, as it was when the fit was made."""
        given = as_floats(self._table[name], name)
        known = ~np.isnan(given)
        fitted = self._frame[name].to_numpy()[rows]
        return bool(known.any()) and not differs(given[known], fitted[known]).any()

    def _on_other_rows(self) -> Any:
        member, designs, table = self._member, self._member.designs, self._table
        if designs is None or not member.predicts_new_rows or designs.looks_across_rows:
            raise self._fixed_rows()
        if isinstance(designs.recipe, ColumnDesign):
            raise DataError(f"it was fitted to arrays, so it needs {listing(self._names)}.")
        index = self._frame.index
        rows = index.get_indexer(table.index) if index.is_unique else np.array([-1])
        settings = {n: v for n, v in self._earlier.settings.items() if n not in table.columns}
        if any(map(self._reads, settings)):
            for values in settings.values():
                np.asarray(values)  # ends a trace, after which the table has the column
        generated = {
            name: self._view._input(
                repr(name), self._earlier if repr(name) in self.moving else None
            )[rows]
            for name in self._generated
            if name in table.columns and (rows >= 0).all() and self._holds_generated(name, rows)
        }
        arrays = {
            role: generated[column] if column in generated else as_floats(table[column], role)
            for role, column in member.model._keyword_columns
            if role in member.shifts and self.takes(role)
        }
        in_design = {name: v for name, v in generated.items() if designs.recipe.reads(name)}
        return self._compute(designs.on(table).matrix(in_design), arrays | self._constants())

    def _constants(self) -> dict[str, Any]:
        """On other rows, a second design that was not passed must be constant."""
        arrays = {}
        for role in self._seconds.keys() - self._given.keys():
            own = getattr(self._member.model, role)
            if np.ptp(own, axis=0).any():
                raise DataError(f"it needs {role}= for other rows than the stack's.")
            arrays[role] = np.tile(own[:1], (len(self._table), 1))
        return arrays

    @property
    def _names(self) -> list[str]:
        return self._member.model.exog_names or []

    def _is_design(self) -> bool:
        """Whether the table is the design itself, as a fit of arrays takes it."""
        designs, table = self._member.designs, self._table
        if designs is None or not isinstance(designs.recipe, ColumnDesign):
            return False
        if not self._is_labelled:
            return isinstance(table, np.ndarray | list | Traced)
        has_names = set(self._names) <= set(map(str, table.columns))
        is_data = table.columns.equals(self._earlier.data.columns)
        return has_names or (table.shape[1] == len(self._names) and not is_data)

    def _on_design(self) -> Any:
        table, designs = self._table, self._member.designs
        assert designs is not None
        if not self._member.predicts_new_rows:
            raise self._fixed_rows()
        if self._is_labelled and set(self._names) <= set(map(str, table.columns)):
            table = table.rename(columns=str)[self._names]
        exog = table if isinstance(table, Traced) else np.atleast_2d(as_floats(table, "exog"))
        if exog.shape[1:] != (len(self._names),):
            raise DataError(f"exog has shape {exog.shape}, but it has {listing(self._names)}.")
        if self._generated and len(exog) == len(self._frame):
            fitted, at = designs.matrix({}), value_of(exog)
            is_own = [not differs(*pair).any() for pair in zip(at.T, fitted.T)]
            now = designs.matrix({n: self._view._input(repr(n)) for n in self._generated})
            exog = np.where(is_own, now, exog)
        return self._compute(exog, self._constants())


def _as_numbers(values: Any) -> Any:
    return values if isinstance(values, Traced) else as_floats(values, "An override")
