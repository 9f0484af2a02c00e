"""One model of a stack, and the views of it that users' functions get."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import any_in_row, get_column
from mest.data.design import ACROSS_ROWS
from mest.data.rows import index_mismatch, refuse_reordered
from mest.derivatives.traced import Traced, lift, value_of
from mest.exceptions import DataError, MestError, did_you_mean, listing
from mest.fitting.evaluation import psi_table
from mest.results.named import UnknownName, named
from mest.stacking.depends import Dependent
from mest.stacking.designs import Designs
from mest.stacking.recipes import ColumnDesign
from mest.stacking.shifts import Shift


@dataclass
class Member:
    """A model placed on the rows of a stack.

    Attributes:
        model: On its own rows, under its own weights times the stack's.
        positions: Its rows in the stack's data, or None for all.
        weights: Its own weights, apart from the stack's.
        inputs: The functions given to `depends`.
        per_fit_weight: Times the result of `inputs.weights`, this gives `weights`.
        has_stack_weights: Whether the fit was already made under the stack's weights.
        is_exact: Whether `start` solves its equations as they stand in the stack.
    """

    name: str
    model: Any
    names: list[str]
    start: Array | None = None
    positions: Array | None = None
    weights: Array | None = None
    designs: Designs | None = None
    shifts: dict[str, Shift] = field(default_factory=dict)
    inputs: Dependent | None = None
    per_fit_weight: Any = None
    has_stack_weights: bool = False
    is_exact: bool = False
    terms: dict[str, list[str]] = field(default_factory=dict)
    on_boundary: list[int] = field(default_factory=list)

    def own_rows(self, values: Any) -> Any:
        return values if self.positions is None else values[self.positions]

    def on_all_rows(self, values: Any, n: int, fill: float = 0.0) -> Any:
        if self.positions is None:
            return values
        place = np.full(n, -1)
        place[self.positions] = np.arange(len(self.positions))
        return np.where((place >= 0).reshape(-1, *[1] * (values.ndim - 1)), values[place], fill)

    def take(self, rows: Any) -> Member:
        return replace(
            self,
            model=self.model._take(rows),
            weights=None if self.weights is None else self.weights[rows],
        )


@functools.cache
def _has_link(cls: Any) -> bool:
    return "which" in inspect.signature(cls.predict).parameters


class ModelView:
    """A stacked model at the current parameters: what `models[name]` is.

    Attributes:
        params: Its parameters, indexed by name or position.
    """

    def __init__(self, member: Member, params: Any, earlier: Models) -> None:
        self._member, self._params, self._earlier = member, params, earlier
        self._cache: dict[Any, Any] = {}
        self._gaps: Array | None = None

    @property
    def params(self) -> Any:
        return named(self._params, self._member.names)

    def predict(self, **overrides: Any) -> Any:
        """The mean on every row of the data, with the given columns set to other values."""
        return self._predict("mean", overrides)

    def linear_predictor(self, **overrides: Any) -> Any:
        """Like `predict`, before the inverse link."""
        return self._predict("linear", overrides)

    def _input(self, role: str, func: Any) -> Any:
        """One of the functions given to `depends`, on every row of the data."""
        if role not in self._cache:
            data, member = self._earlier.data, self._member
            values = lift(func(self._earlier, data.copy(deep=False)))
            if isinstance(values, pd.Series) and len(values) == len(data):
                refuse_reordered(
                    values, data.index, f"The function for {role} of model {member.name!r}"
                )
            values = values if isinstance(values, Traced) else np.asarray(values, dtype=float)
            if values.shape == (member.model.nobs,) != (len(data),):
                values = member.on_all_rows(values, len(data), np.nan)
            if values.shape != (len(data),):
                raise DataError(
                    f"The function for {role} of model {member.name!r} returned shape "
                    f"{values.shape}, not one value for each of the {len(data):,} rows of data."
                )
            self._cache[role] = values
        return self._cache[role]

    def _generated(self) -> dict[str, Any]:
        columns = self._member.inputs.columns if self._member.inputs else {}
        return {name: self._input(repr(name), func) for name, func in columns.items()}

    def _generated_offset(self) -> Any:
        inputs = self._member.inputs
        return (
            None
            if inputs is None or inputs.offset is None
            else self._input("offset", inputs.offset)
        )

    def _weights(self) -> Any:
        member = self._member
        if member.inputs is None or member.inputs.weights is None:
            return member.weights
        return (
            member.own_rows(self._input("weights", member.inputs.weights)) * member.per_fit_weight
        )

    def _model(self) -> Any:
        """The member's model, with the design and offset that the earlier models now give."""
        member, generated, offset = self._member, self._generated(), self._generated_offset()
        if not generated and offset is None:
            return member.model
        exog = (
            member.own_rows(member.designs.matrix(generated))
            if generated and member.designs
            else None
        )
        return member.model._with_inputs(exog, None if offset is None else member.own_rows(offset))

    def _psi(self, n: int) -> Any:
        rows, weights = psi_table(self._model(), self._params), self._weights()
        return self._member.on_all_rows(rows if weights is None else rows * weights[:, None], n)

    def _predict(self, which: str, overrides: dict[str, Any]) -> Any:
        member = self._member
        try:
            if overrides:
                return self._compute(which, overrides)
            if which not in self._cache:
                self._cache[which] = self._compute(which, overrides)
            return self._cache[which].copy()
        except MestError as error:
            raise DataError(f"Model {member.name!r} cannot predict: {error}") from error

    def _compute(self, which: str, overrides: dict[str, Any]) -> Any:
        member, model, designs = self._member, self._member.model, self._member.designs
        model._check_can_predict()
        has_link = _has_link(type(model))  # type: ignore[arg-type]
        options = {"which": which} if has_link else {}
        if designs is None or designs.looks_across_rows:
            if overrides:
                raise DataError(
                    "it has no design in which to set a column." if designs is None else ACROSS_ROWS
                )
            model = self._model()
            values = member.on_all_rows(
                model.predict(self._params, **options), len(self._earlier.data), np.nan
            )
        else:
            self._check_overrides(overrides)
            exog = designs.matrix(self._generated() | overrides)
            options |= self._shifts(overrides)
            if which == "linear" and not has_link:
                return exog @ self._params[: exog.shape[1]]
            values = model.predict(self._params, exog, **options)
        gaps = any_in_row(np.isnan(value_of(values)))
        self._gaps = gaps if self._gaps is None else gaps | self._gaps
        return values

    def _check_overrides(self, overrides: dict[str, Any]) -> None:
        designs = self._member.designs
        assert designs is not None
        shifts, recipe = self._member.shifts, designs.recipe
        is_generated = self._generated_offset() is not None
        opaque = [
            role
            for role, s in shifts.items()
            if s.is_opaque and not (role == "offset" and is_generated)
        ]
        for name, values in overrides.items():
            get_column(designs.frame, name)
            if isinstance(values, pd.Series) and not values.index.equals(designs.frame.index):
                raise index_mismatch(name, values.index, "data", designs.frame.index)
            if any(name in shift.sources for shift in shifts.values()):
                continue
            if isinstance(recipe, ColumnDesign) and not (recipe.is_complete and recipe.reads(name)):
                raise DataError(
                    f"it was fitted to arrays, so it is not known which of their columns depend on "
                    f"{name!r}. Fit it with a formula."
                )
            if opaque and not recipe.reads(name):
                raise DataError(
                    f"{name!r} is not in its formula, and its {opaque[0]} is not a column of data "
                    "or a column's logarithm, so setting it would change nothing."
                )

    def _shifts(self, overrides: dict[str, Any]) -> dict[str, Any]:
        shifts = {role: shift.under(overrides) for role, shift in self._member.shifts.items()}
        offset = self._generated_offset()
        return shifts if offset is None else shifts | {"offset": offset}


class Models(Mapping[str, ModelView]):
    """The models of a stack by name. A function given to `depends` sees only the earlier ones."""

    def __init__(
        self, data: pd.DataFrame, all_names: list[str], views: dict[str, ModelView] | None = None
    ) -> None:
        self.data, self._all_names, self._views = data, all_names, views or {}

    def extended(self, member: Member, params: Any) -> Models:
        return Models(
            self.data,
            self._all_names,
            {**self._views, member.name: ModelView(member, params, self)},
        )

    def __getitem__(self, name: str) -> ModelView:
        if name in self._views:
            return self._views[name]
        if name in self._all_names:
            raise UnknownName(
                f"depends can use only earlier models, but {name!r} is not one. Reorder the stack."
            )
        raise UnknownName(f"There is no model {name!r}.{did_you_mean(name, self._all_names)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._views)

    def __len__(self) -> int:
        return len(self._views)

    def describe_gaps(self, needed: Array) -> str:
        """Which models' predictions were missing among the `needed` rows."""
        notes = [
            f"Model {name!r} cannot predict for rows "
            f"{listing(self.data.index[view._gaps & needed])}, where its covariates or offset are "
            "missing."
            for name, view in self._views.items()
            if view._gaps is not None and (view._gaps & needed).any()
        ]
        return (
            " ".join([*notes, "Drop those rows from data, or mask them with np.where."])
            if notes
            else ""
        )
