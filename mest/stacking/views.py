"""The models of a stack at some parameters, as users' functions get them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import any_in_row
from mest.data.rows import refuse_reordered
from mest.derivatives.traced import Traced, lift, value_of
from mest.exceptions import DataError, MestError, did_you_mean, listing
from mest.fitting.guarded import Guarded
from mest.results.named import UnknownName, named
from mest.stacking import following
from mest.stacking.depends import Input
from mest.stacking.designs import with_settings
from mest.stacking.member import Member
from mest.stacking.prediction import Prediction

# What stands for the attributes of a fit whose names hold these.
_INSTEAD = {
    "fitted": ".predict(), or .linear_predictor() for a Logit, Probit or Poisson fit",
    "mse": ".scale",
    "resid": "the outcome less .predict()",
}


class ModelView:
    """A stacked model at the current parameters: what `models[name]` is.

    Attributes:
        params: Its parameters, indexed by name or position.
        scale: Its scale, as the fit defines that.
    """

    def __init__(self, member: Member, params: Any, earlier: Models) -> None:
        self._member, self._all_params, self._earlier = member, params, earlier
        has_equation = member.scale is not None and member.scale.equation is not None
        self._params = params[:-1] if has_equation and member.find_scale is None else params
        self._cache: dict[Any, Any] = {}
        self._gaps: Array | None = None

    @property
    def params(self) -> Any:
        member = self._member
        if member.scale is not None and member.scale.is_added and member.find_scale is None:
            return named(self._all_params[:-1], member.names[:-1])
        return named(self._params, member.names)

    @property
    def scale(self) -> Any:
        member = self._member
        if member.find_scale is not None:
            member.scale = member.scale or member.find_scale()
            return member.scale.value
        if member.scale is None:
            raise DataError(
                f"The scale of model {member.name!r} was not read when the stack was built, so it "
                "is not one of its parameters. Read it on every call, at the top of the function."
            )
        return self._all_params[-1] if member.scale.is_parameter else member.scale.value

    def predict(self, data: Any = None, /, **overrides: Any) -> Any:
        """The mean on every row of the stack, with the given columns set to other values.

        Given `data`, it is what the fit's own `predict(data)` gives.
        """
        return self._predict("mean", data, overrides)

    def linear_predictor(self, data: Any = None, /, **overrides: Any) -> Any:
        """Like `predict`, before the inverse link."""
        return self._predict("linear", data, overrides)

    def __getattr__(self, name: str) -> NoReturn:
        hint = next((f" Use {use}." for part, use in _INSTEAD.items() if part in name), "")
        raise AttributeError(
            f"A model in a stack has no {name!r}, only what follows its parameters: params, scale, "
            f"predict() and linear_predictor().{hint}"
        )

    def _predict(self, which: str, table: Any, overrides: dict[str, Any]) -> Any:
        is_plain = table is None and not overrides
        if is_plain and which in self._cache:
            return self._cache[which].copy()
        try:
            values = Prediction(self, which, table, overrides).values()
        except MestError as error:
            raise DataError(f"Model {self._member.name!r} cannot predict: {error}") from error
        if len(values) == len(self._earlier.index):
            gaps = any_in_row(np.isnan(value_of(values)))
            self._gaps = gaps if self._gaps is None else gaps | self._gaps
        if is_plain:
            self._cache[which] = values.copy()
        return values

    def _as_input(self, role: str, result: Any) -> Any:
        """What a function given to `depends` returned, on every row of the data."""
        values, member, index = lift(result), self._member, self._earlier.index
        who = f"The function for {role} of model {member.name!r}"
        if isinstance(values, pd.Series) and len(values) == len(index):
            refuse_reordered(values, index, who)
        values = values.copy() if isinstance(values, Traced) else np.array(values, dtype=float)
        if values.shape == (member.model.nobs,) != (len(index),):
            values = member.on_all_rows(values, len(index), np.nan)
        if values.shape != (len(index),):
            raise DataError(
                f"{who} returned shape {values.shape}, not one value for each of the "
                f"{len(index):,} rows of data."
            )
        return values

    def _input(self, role: str, earlier: Models | None = None) -> Any:
        """One of `Member.functions`, as the data are or under the settings of `earlier`."""
        func = self._member.functions[role]
        if earlier is not None and earlier.settings:
            return self._as_input(role, earlier.call(func))
        if role not in self._cache:
            self._cache[role] = self._as_input(role, self._earlier.factual.call(func))
        return self._cache[role]

    def _generated(self) -> dict[str, Any]:
        return {name: self._input(repr(name)) for name in self._member.generated}

    def _weights(self) -> Any:
        """Its weights, apart from the stack's."""
        member = self._member
        if "weights" not in member.functions:
            return member.weights
        return member.own_rows(self._input("weights")) * member.per_fit_weight

    def _with_arrays(self) -> Any:
        """The member's model, with the arrays that the earlier models now give."""
        member, generated = self._member, self._generated()
        arrays = {}
        for role, designs in (("exog", member.designs), *member.arrays):
            if designs is not None and (
                settings := {n: v for n, v in generated.items() if designs.recipe.reads(n)}
            ):
                table = member.own_rows(designs.matrix(settings))
                is_vector = np.ndim(getattr(member.model, role, 0)) < 2
                arrays[role] = table[:, 0] if is_vector else table
        for role, shift in member.shifts.items():
            if any(map(shift.reads, generated)):
                arrays[role] = member.own_rows(shift.under(generated))
        if "offset" in member.functions:
            arrays["offset"] = member.own_rows(self._input("offset"))
        return (
            following.with_arrays(member.model, arrays, member.anchor) if arrays else member.model
        )

    def _model(self) -> Any:
        """That model under the weights that they give, times the stack's."""
        member, model, shared = self._member, self._with_arrays(), self._earlier.weights
        if "weights" not in member.functions:
            return model
        weights = self._weights() if shared is None else self._weights() * member.own_rows(shared)
        return following.reweighted(model, weights, model.freq_weights)

    def _scale_sides(self, model: Any) -> tuple[Any, Any]:
        member = self._member
        assert member.scale is not None and member.scale.equation is not None
        return member.scale.equation.sides(model, self._params, self._weights(), member.weights)

    def _psi(self, n: int) -> Any:
        model, weights = self._model(), self._weights()
        rows = following.rows_of(model, self._params, self._member.smoothing_error)
        rows = rows if weights is None else rows * weights[:, None]
        if self._params is not self._all_params:
            squares, shares = self._scale_sides(model)
            rows = np.column_stack([rows, squares - shares * self.scale])
        return self._member.on_all_rows(rows, n)


class Models(Mapping[str, ModelView]):
    """The models of a stack by name. A function given to `depends` sees only the earlier ones.

    Attributes:
        weights: The stack's.
        settings: Overrides that hold for all these models and for `data`.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        all_names: list[str],
        weights: Any = None,
        views: dict[str, ModelView] | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        self._frame, self._all_names, self.weights = frame, all_names, weights
        self._views, self.settings, self.index = views or {}, settings or {}, frame.index
        self._factual: Models | None = None

    @property
    def factual(self) -> Models:
        """These models without any settings."""
        return self if self._factual is None else self._factual

    @cached_property
    def data(self) -> pd.DataFrame:
        """A table cannot hold a traced setting, so it lacks that column."""
        given = {name: v for name, v in self.settings.items() if name in self._frame.columns}
        if not given:
            return self._frame
        traced = [name for name, values in given.items() if isinstance(values, Traced)]
        plain = {name: values for name, values in given.items() if name not in traced}
        return with_settings(self._frame, plain).drop(columns=traced)

    def call(self, func: Input) -> Any:
        """`func(models, data)`, which can do no lasting harm to the data."""
        try:
            return Guarded(self.data).call(lambda data: func(self, data))
        except (AttributeError, KeyError):
            for name, values in self.settings.items():
                if isinstance(values, Traced):
                    values.trace.stop(f"a depends function that reads the estimate set as {name!r}")
            raise

    def _like(self, views: dict[str, ModelView], settings: dict[str, Any]) -> Models:
        return Models(self._frame, self._all_names, self.weights, views, settings)

    def extended(self, member: Member, params: Any) -> Models:
        views = {**self._views, member.name: ModelView(member, params, self)}
        return self._like(views, self.settings)

    def under(self, overrides: dict[str, Any]) -> Models:
        """The same models in a world where some columns have other values."""
        if not overrides:
            return self
        world = self._like({}, self.settings | overrides)
        for view in self.factual.values():
            world._factual = view._earlier
            world = world.extended(view._member, view._all_params)
        world._factual = self.factual
        return world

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
            f"{listing(self.index[view._gaps & needed])}, where its covariates or offset are "
            "missing."
            for name, view in self._views.items()
            if view._gaps is not None and (view._gaps & needed).any()
        ]
        return (
            " ".join([*notes, "Drop those rows from data, or mask them with np.where."])
            if notes
            else ""
        )
