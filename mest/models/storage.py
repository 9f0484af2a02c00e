"""How a model holds its rows and their names, and makes copies of itself."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats
from mest.data.design import Design, looks_across_rows
from mest.data.formula import FormulaData, Terms, used_frame
from mest.data.inputs import Inputs, default_column_names
from mest.data.new_rows import source_column
from mest.data.rows import Rows, take_rows
from mest.data.units import Units
from mest.exceptions import DataError

if TYPE_CHECKING:
    from mest.models.base import EstimatingEquationModel as Model


class Storage:
    endog: Array
    exog: Any
    weights: Array | None
    freq_weights: Array | None
    groups: Array | None
    nobs: int
    formula: str | None = None
    extra_arrays: ClassVar[tuple[str, ...]]
    _design: Design | None = None
    # The row-aligned keywords that from_formula was given as column names.
    _keyword_columns: tuple[tuple[str, str], ...] = ()
    # Once the rows are gone: each keyword's column, and whether its logarithm was taken.
    _known_sources: tuple[tuple[str, str, bool], ...] = ()
    _reported_names: list[str] | None = None
    # False where the constructor works from exog, so that it cannot be swapped.
    _follows_exog = True

    _settings_to_keep: ClassVar[tuple[str, ...]] = (
        "_column_names",
        "_given_names",
        "_known_sources",
        "_reported_names",
        "_keyword_columns",
        "param_names",
    )

    # Construction

    @classmethod
    def _known_keywords(cls) -> list[str]:
        return [*cls.extra_arrays, "groups", "weights", "freq_weights", "missing"] + [
            name for name in inspect.signature(cls).parameters if name != "kwargs"
        ]

    def _adopt(self, inputs: Inputs, names: Any) -> None:
        for name in names:
            setattr(self, name, inputs.arrays.get(name))
        self._column_names, self._given_names = inputs.column_names, dict(inputs.column_names)
        self._rows, self._units, self.groups = inputs.rows, inputs.units, inputs.groups
        self.nobs = len(inputs.rows)
        self._derive_multipliers()

    def _numeric_column(self, name: str) -> Any:
        """One of `extra_arrays` that must be a single column of numbers, if it was given."""
        if getattr(self, name) is None:
            return None
        table = self._numeric_table(name)
        if table.shape[1] != 1:
            raise DataError(f"{name} must be one column, not of shape {table.shape}.")
        return table[:, 0]

    def _numeric_table(self, name: str) -> Array:
        values = getattr(self, name)
        return (values if values.dtype == float else as_floats(values, name)).reshape(self.nobs, -1)

    def _derive_multipliers(self) -> None:
        weights, counts = self.weights, self.freq_weights
        both = counts if weights is None else weights if counts is None else weights * counts
        self._multiplier = both
        self._square_multiplier = counts if weights is None else weights * both
        self._within_unit_multiplier = weights if self._units.codes is None else both

    @classmethod
    def _formula_sides(
        cls, outcome: Terms, design: Terms, kwargs: dict[str, Any]
    ) -> tuple[dict[str, Terms], dict[str, Terms]]:
        """The outcomes and designs to build, by the name of the array that each becomes."""
        return {"endog": outcome}, {"exog": design}

    @classmethod
    def _from_tables(cls, tables: dict[str, pd.DataFrame], kwargs: dict[str, Any]) -> Self:
        others = {name: table for name, table in tables.items() if name not in ("endog", "exog")}
        return cast(Any, cls)(tables["endog"], tables["exog"], **others, **kwargs)

    @classmethod
    def _from_built(cls, built: FormulaData, missing: str, kwargs: dict[str, Any]) -> Self:
        unchecked = {"missing": missing} if missing == "none" else {}
        model = cls._from_tables(built.tables, {**built.keywords, **kwargs, **unchecked})
        if model.nobs == len(built.rows):
            model._rows = built.rows
        model._design = built.designs.get("exog")
        return model

    # Names, as statsmodels' tools look them up

    @property
    def endog_names(self) -> Any:
        """The outcome's name, or a list if there are several."""
        names = self._column_names.get("endog") or ["y"]
        return names[0] if len(names) == 1 else names

    @property
    def exog_names(self) -> list[str] | None:
        """The names of the columns of `exog`."""
        if self.exog is None:
            return None
        if not self._column_names.get("exog"):
            self._column_names["exog"] = default_column_names(self.exog)
        return list(self._column_names["exog"] or ())

    def _default_names(self) -> list[str] | None:
        return self.exog_names

    def _renamed(self, names: list[str]) -> Any:
        """The model as results hold it: `summary_col` reads `data.param_names` from it."""
        return self if names == self._reported_names else self._variant(_reported_names=names)

    @property
    def data(self) -> Any:
        """The little of statsmodels' `model.data` that its tables use."""
        if "data" in vars(self):
            return vars(self)["data"]
        names = self._reported_names or cast("Model", self).param_names
        return SimpleNamespace(
            param_names=names, row_labels=self._rows.index, frame=self._rows.frame
        )

    @data.setter
    def data(self, value: Any) -> None:
        vars(self)["data"] = value

    # What predictions for new rows need to know of the fitted ones

    def _has_own_exog_names(self) -> bool:
        if self._given_names is None:  # saved without its data by an earlier release
            return not all(re.fullmatch(r"const|x\d+", name) for name in self.exog_names or ())
        names = self._given_names.get("exog")
        return names is not None and names != [str(j) for j in range(len(names))]

    def _looks_across_rows(self) -> bool:
        design, rows = self._design, self._rows
        if design is None or design.is_rowwise or rows.frame is None or not self.nobs:
            return design is not None and design.is_across_rows
        held = replace(rows, frame=rows.frame[design.variables])
        design.is_rowwise = not looks_across_rows(design, used_frame(held), self.exog)
        return not design.is_rowwise

    def _keyword_sources(self, names: Iterable[str]) -> dict[str, tuple[str, bool]]:
        """For each keyword that is a column of the data or its logarithm: the column, and which."""
        sources = {name: (column, False) for name, column in self._keyword_columns}
        sources |= {name: (column, is_logged) for name, column, is_logged in self._known_sources}
        frame = self._rows.frame
        for name in names if frame is not None and self.nobs else ():
            # A Series keeps its name through arithmetic, so the name is only a candidate.
            candidates = self._given_names.get(name) or []
            if name not in sources and len(candidates) == 1:
                is_logged = source_column(self._rows, candidates[0], getattr(self, name))
                if is_logged is not None:
                    sources[name] = candidates[0], is_logged
        return sources

    # Variants: shallow copies, so that fitting never changes a model

    def _variant(self, **changes: Any) -> Any:
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    def _take(self, rows: Any) -> Any:
        """The model on some of its rows, for a `rowwise` model. Units keep their meaning."""
        taken = {
            name: take_rows(value, rows)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
            and value.shape[:1] == (self.nobs,)
        }
        positions = np.arange(*rows.indices(self.nobs)) if isinstance(rows, slice) else rows
        if self._rows.positions is not None:
            positions = self._rows.positions[positions]
        return self._variant(**taken, nobs=len(positions), _rows=Rows(self._rows.source, positions))

    def _without_data(self) -> Any:
        """A copy that keeps only plain settings and what `_settings_to_keep` names."""
        self.exog_names  # noqa: B018  (worked out from the rows, so do it while they are here)
        other = object.__new__(type(self))
        for name, value in vars(self).items():
            if name in self._settings_to_keep or _is_plain_setting(value, self.nobs):
                vars(other)[name] = value
            elif isinstance(value, np.ndarray) and value.shape[:1] == (self.nobs,):
                vars(other)[name] = np.empty((0, *value.shape[1:]), dtype=value.dtype)
            else:
                vars(other)[name] = None
        other.nobs, other._rows, other._units = 0, Rows(pd.RangeIndex(0)), Units(pd.RangeIndex(0))
        if self._design is not None:
            n = len(self._rows.source) if self.nobs else -1
            other._design = self._design.without_data(n, self._looks_across_rows())
        sources = self._keyword_sources(self.extra_arrays)
        other._known_sources = tuple((name, *source) for name, source in sources.items())
        return other

    def _reweighted(self, weights: Array | None, counts: Array | None) -> Any:
        """The model under other weights, for a stack."""
        units = (
            self._units
            if self._units.codes is not None
            else Units(self._units.labels, None, counts)
        )
        other = self._variant(weights=weights, freq_weights=counts, _units=units)
        other._derive_multipliers()
        return other

    def _with_inputs(self, exog: Any, offset: Any) -> Any:
        """The model with a design or an offset that may be traced, for `depends`."""
        changes = {"exog": exog, "offset": offset}
        return self._variant(
            **{name: value for name, value in changes.items() if value is not None}
        )


def _is_plain_setting(value: Any, nobs: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) < min(nobs, 50) and all(_is_plain_setting(part, 0) for part in value)
    return value is None or isinstance(value, str | int | float | np.number)
