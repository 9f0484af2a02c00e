"""A member's design on every row of the data, with some variables set to other values."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, get_column, holds_numbers
from mest.data.design import Builder, looks_across_rows
from mest.data.tables import clean_frame
from mest.derivatives.traced import Traced, note_steps, value_of
from mest.exceptions import DataError, listing
from mest.stacking.alignment import differs
from mest.stacking.named_design import NamedDesign
from mest.stacking.recipes import ColumnDesign, EngineDesign

_CACHE_BYTES = 2**31
# Values for some columns of the data: one for all rows or one for each, which may be traced.
Settings = dict[Any, Raw]
_Names = tuple[Hashable, ...]
_Slopes = dict[Hashable, tuple[Array, Array]]


@dataclass(eq=False)
class Designs:
    """Builds each design once. One that is linear in what varies is never built again."""

    recipe: Builder
    frame: pd.DataFrame
    positions: Array | None
    built: dict[Hashable, Array] = field(default_factory=dict)
    linear: dict[tuple[Hashable, _Names], _Slopes | None] = field(default_factory=dict)

    @property
    def is_complete(self) -> bool:
        """Whether it is known how every column follows from the data."""
        return not isinstance(self.recipe, ColumnDesign) or self.recipe.is_complete

    def among(self, settings: Settings) -> Settings:
        """Those that it reads."""
        return {name: values for name, values in settings.items() if self.recipe.reads(name)}

    @cached_property
    def looks_across_rows(self) -> bool:
        if isinstance(self.recipe, ColumnDesign):
            return False
        if isinstance(self.recipe, EngineDesign) and self.recipe.has_only(self.frame.columns):
            return False
        if self.positions is None:
            return looks_across_rows(self._builder, self.frame, self._build({}))
        rows = self.frame.iloc[self.positions]
        return looks_across_rows(self._builder, rows, self._builder.matrix(rows))

    @property
    def _builder(self) -> Builder:
        """The recipe, or for a statsmodels formula that was saved, one that gives the same."""
        if isinstance(self.recipe, EngineDesign) and self.recipe.spec is None:
            self.recipe = self._from_names(self.recipe.columns) or self.recipe
        return self.recipe

    def _from_names(self, names: list[str]) -> NamedDesign | None:
        # The design as fitted was built without settings, or from the values it is linear about.
        keys = [_key({}), *(_key(self._bases(key[1])) for key in self.linear)]
        known = next((self.built[key] for key in keys if key in self.built), None)
        rows = slice(None) if self.positions is None else self.positions
        try:
            recipe = NamedDesign(names, self.frame.iloc[rows])
            rebuilt = recipe.matrix(self.frame.iloc[rows])
        except DataError:
            return None
        return None if known is None or differs(rebuilt, known[rows]).any() else recipe

    def _bases(self, names: _Names) -> Settings:
        return {name: np.nan_to_num(as_floats(self.frame[name], str(name))) for name in names}

    @cached_property
    def _tables(self) -> dict[Hashable, Designs]:
        return {}

    @cached_property
    def variables(self) -> list[Hashable]:
        return [name for name in self.frame.columns.unique() if self.recipe.reads(name)]

    def on(self, table: pd.DataFrame) -> Designs:
        """The designs of other rows than the stack's."""
        used = pd.DataFrame({name: get_column(table, name) for name in self.variables}, table.index)
        key = len(used), _key({name: column.to_numpy() for name, column in used.items()})
        if key not in self._tables:
            if len(self._tables) > 50:
                self._tables.popitem()
            self._tables[key] = Designs(self._builder, clean_frame(used), None)
        return self._tables[key]

    def _build(self, settings: Settings, keep: bool = True) -> Array:
        key = _key(settings)
        if key in self.built:
            return self.built[key]
        matrix = self._builder.matrix(with_settings(self.frame, settings))
        if keep:
            if len(self.built) * matrix.nbytes > _CACHE_BYTES or len(self.built) > 500:
                self.built.popitem()
            self.built[key] = matrix
        return matrix

    def matrix(self, settings: Settings) -> Array:
        """The design, traced if any of the settings is."""
        fixed, varying = {}, {}
        for name, values in settings.items():
            column = get_column(self.frame, name)
            if not isinstance(values, Traced) and np.ndim(values):
                values = np.asarray(values)
            if np.shape(values) not in ((), (len(column),)):
                raise DataError(f"{name} must be set to one value, or to one for each row of data.")
            is_float = getattr(values, "dtype", None) == np.float64
            if (is_float or isinstance(values, Traced | np.floating)) and holds_numbers(column):
                varying[name] = values + np.zeros(len(column))
            else:
                fixed[name] = values
        if not varying:
            return self._build(fixed)
        slopes = self._slopes(fixed, tuple(varying))
        if slopes is not None:
            start = self._build(fixed | {name: base for name, (base, _) in slopes.items()})
            moves = (slope * (varying[n] - base)[:, None] for n, (base, slope) in slopes.items())
            return sum(moves, start)
        at = {name: value_of(values) for name, values in varying.items()}
        for values in varying.values():
            note_steps(values)  # a term such as I(x > 0) has no slope to show for it
        try:
            matrix = self._build(fixed | at)
        except DataError:
            # A generated regressor strays just past a spline's outer knots; go on in a line.
            at = {name: self._drawn_in(name, values) for name, values in at.items()}
            matrix = self._build(fixed | at)
        for name, values in varying.items():
            if isinstance(values, Traced) or not np.array_equal(values, at[name], equal_nan=True):
                matrix = matrix + self._difference(fixed | at, name) * (values - at[name])[:, None]
        return matrix

    def _drawn_in(self, name: Hashable, values: Array) -> Array:
        known = as_floats(self.frame[name], str(name))
        low, high = np.nanmin(known), np.nanmax(known)
        inside = np.clip(values, low, high)
        return np.where(np.abs(values - inside) < 0.02 * (high - low), inside, values)

    def _slopes(self, fixed: Settings, names: _Names) -> _Slopes | None:
        """Each variable's base values and the design's slope in it, if the design is linear."""
        key = (_key(fixed), names)
        if key not in self.linear:
            self.linear[key] = None
            bases = self._bases(names)
            steps = {name: np.abs(base).mean() or 1.0 for name, base in bases.items()}
            shifts = {
                name: step * np.random.default_rng(j).normal(0, 3, len(self.frame))
                for j, (name, step) in enumerate(steps.items())
            }
            try:
                start = self._build(fixed | bases)
                moved = {
                    n: self._build(fixed | bases | {n: bases[n] + steps[n]}, False) for n in names
                }
                probe = self._build(fixed | {n: bases[n] + shifts[n] for n in names}, False)
            except DataError:  # the probes are not levels, or lie outside a spline's knots
                return None
            slopes = {name: (bases[name], (moved[name] - start) / steps[name]) for name in names}
            expected = start + sum(slopes[name][1] * shifts[name][:, None] for name in names)
            size = np.nan_to_num(np.abs(probe)).max(axis=0)
            strays = (np.abs(probe - expected) > 1e-10 * size).any()
            if (np.isnan(probe) == np.isnan(start)).all() and not strays:
                self.linear[key] = slopes
        return self.linear[key]

    def _difference(self, at: Settings, name: Hashable) -> Array:
        x = at[name]
        step = 1e-5 * (np.nanstd(x) or np.nanmax(np.abs(x)) or 1.0)
        if np.nanmin(x) > 0:  # under a logarithm or a logit, the room to the edge sets the scale
            step = np.minimum(step, 1e-4 * (np.minimum(x, 1 - x) if np.nanmax(x) < 1 else x))
        low, high = x - step, x + step
        if np.nanstd(x) > 0:  # stay inside a spline's knots
            low, high = np.maximum(low, np.nanmin(x)), np.minimum(high, np.nanmax(x))
        change = self._build(at | {name: high}) - self._build(at | {name: low})
        return change / (high - low)[:, None]


def with_settings(frame: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """The frame with some columns set, each in its own type if that holds the new values."""
    frame = frame.copy(deep=False)
    for name, values in settings.items():
        column = get_column(frame, name)
        given = pd.Series(values if np.ndim(values) == 0 else np.asarray(values), frame.index)
        if isinstance(column.dtype, pd.CategoricalDtype):
            given = _as_categories(given, column)
        elif column.dtype == np.bool_ and given.isin((0, 1, False, True)).all():
            given = given.astype(bool)
        elif column.dtype.kind in "if" and given.dtype.kind in "biuf":
            is_whole = column.dtype.kind == "i" and not (given.astype(float) % 1 != 0).any()
            given = given.astype(column.dtype if is_whole else float)
        elif column.dtype.kind in "mM":
            given = given.astype(column.dtype)
        frame[name] = given.array
    return frame


def _as_categories(given: pd.Series, column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(given)
    known = {level: code for code, level in enumerate(column.cat.categories)}
    if unknown := [value for value in values if value not in known]:
        raise DataError(
            f"{column.name} has no category {listing(unknown)}. Its categories are "
            f"{listing(known)}."
        )
    codes = np.array([*(known[value] for value in values), -1])[codes]
    return pd.Series(pd.Categorical.from_codes(codes, dtype=column.dtype))


def _fingerprint(values: Raw) -> Hashable:
    if not np.ndim(values):
        return np.asarray(values).item()
    return pd.util.hash_array(values).dot(np.arange(1, 2 * len(values), 2, dtype=np.uint64))


def _key(settings: Settings) -> Hashable:
    return frozenset((name, _fingerprint(values)) for name, values in settings.items())
