"""The members of a stack at some parameters, with the inputs that earlier ones give them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.rows import refuse_reordered
from mest.derivatives.traced import Traced, lift
from mest.exceptions import DataError, did_you_mean, listing
from mest.fitting.contract import Problem
from mest.fitting.evaluation import psi_table
from mest.fitting.guarded import Guarded
from mest.inference.named import UnknownName
from mest.models.quantile import QuantReg
from mest.stacking.depends import Input
from mest.stacking.designs import Settings, with_settings
from mest.stacking.member import Member


class MemberState:
    """A member at some parameters, which may be traced.

    Attributes:
        params: Those of its problem: `all_params`, less a scale that the stack solves for.
        predictions: Those without a table or overrides, by their `which`.
        gaps: The rows for which any prediction was missing.
    """

    def __init__(self, member: Member, params: Array, earlier: World) -> None:
        self.member, self.all_params, self.earlier = member, params, earlier
        self.solves_scale = member.has_scale_equation
        self.params = params[:-1] if self.solves_scale else params
        self.predictions: dict[str, Array] = {}
        self.gaps: Array | None = None
        self._inputs: dict[str, Array] = {}

    def as_fitted(self) -> MemberState:
        assert self.member.start is not None
        return MemberState(self.member, self.member.start, self.earlier)

    def as_input(self, role: str, result: Raw) -> Array:
        """What a function given to `depends` returned, on every row of the data."""
        values: Raw = lift(result)
        member, index = self.member, self.earlier.index
        if isinstance(values, pd.Series) and len(values) == len(index):
            refuse_reordered(values, index, member.who(role))
        values = values.copy() if isinstance(values, Traced) else np.array(values, dtype=float)
        if values.shape == (member.sample.nobs,) != (len(index),):
            values = member.on_all_rows(values, len(index), np.nan)
        if values.shape != (len(index),):
            raise DataError(
                f"{member.who(role)} returned shape {values.shape}, not one value for each of the "
                f"{len(index):,} rows of data."
            )
        return values

    def input(self, role: str, earlier: World | None = None) -> Array:
        """One of `Member.functions`, as the data are or under the settings of `earlier`."""
        func = self.member.functions[role]
        if earlier is not None and earlier.settings:
            return self.as_input(role, earlier.call(func))
        if role not in self._inputs:
            self._inputs[role] = self.as_input(role, self.earlier.factual.call(func))
        return self._inputs[role]

    def own_input(self, role: str) -> Array:
        return self.member.own_rows(self.input(role))

    def generated(self) -> Settings:
        return {name: self.input(repr(name)) for name in self.member.generated}

    def weights(self) -> Array | None:
        """Its weights, apart from the stack's."""
        if "weights" not in self.member.functions:
            return self.member.weights
        return self.own_input("weights") * self.member.per_fit_weight

    def with_arrays(self) -> Problem:
        """The member's problem, with the arrays that the earlier models now give."""
        member, generated, arrays = self.member, self.generated(), {}
        for role, designs in (("exog", member.designs), *member.arrays):
            if designs is not None and (settings := designs.among(generated)):
                table = member.own_rows(designs.matrix(settings))
                arrays[role] = table[:, 0] if np.ndim(member.problem.array(role)) < 2 else table
        for role, shift in member.shifts.items():
            if any(map(shift.reads, generated)):
                arrays[role] = member.own_rows(shift.under(generated))
        if "offset" in member.functions:
            arrays["offset"] = self.own_input("offset")
        return member.problem.with_arrays(arrays, member.anchor) if arrays else member.problem

    def problem(self) -> Problem:
        """That problem under the weights that they give, times the stack's."""
        problem = self.with_arrays()
        if "weights" not in self.member.functions:
            return problem
        weights = self.member.times(self.weights(), self.earlier.weights)
        return problem.reweighted(weights, problem.sample.freq_weights)

    def scale_sides(self, problem: Problem) -> tuple[Array, Array]:
        scale = self.member.scale
        assert scale is not None and scale.equation is not None
        return scale.equation.sides(problem, self.params, self.weights(), self.member.weights)

    def smoothing_error(self, smooth: Problem) -> Array:
        """The rows of `psi` less those of its stand-in; for QuantReg, per unit of the design.

        The stand-in is for the derivative in the model's own parameters. Weights and a design that
        follow other models multiply the true rows, so this is added back.
        """
        problem = self.problem()
        error = psi_table(problem, self.params) - psi_table(smooth, self.params)
        if not isinstance(problem.model, QuantReg):
            return error
        sizes = np.square(problem.exog).sum(axis=1, keepdims=True)
        return (error * problem.exog).sum(axis=1, keepdims=True) / np.where(sizes > 0, sizes, 1.0)

    def psi(self) -> Array:
        """On all the stack's rows, under its own weights."""
        problem, weights = self.problem(), self.weights()
        rows = psi_table(problem, self.params)
        if (error := self.member.smoothing_error) is not None:
            rows = rows + (problem.exog * error if isinstance(problem.model, QuantReg) else error)
        rows = rows if weights is None else rows * weights[:, None]
        if self.solves_scale:
            squares, shares = self.scale_sides(problem)
            rows = np.column_stack([rows, squares - shares * self.all_params[-1]])
        return self.member.on_all_rows(rows, len(self.earlier.index))


@dataclass(eq=False)
class World(Mapping[str, MemberState]):
    """The first members of a stack by name. A function given to `depends` sees only earlier ones.

    Attributes:
        names: Those of all the stack's members.
        weights: The stack's.
        show: Gives what a user's function gets as `models`.
        settings: Overrides that hold for all these members and for `data`.
        unset: The same members without the settings, if there are any.
    """

    frame: pd.DataFrame
    names: list[str]
    weights: Array | None
    show: Callable[[World], Mapping[str, object]]
    states: dict[str, MemberState] = field(default_factory=dict)
    settings: Settings = field(default_factory=dict)
    unset: World | None = None

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @property
    def factual(self) -> World:
        return self if self.unset is None else self.unset

    @cached_property
    def data(self) -> pd.DataFrame:
        """A table cannot hold a traced setting, so it lacks that column."""
        given = {name: v for name, v in self.settings.items() if name in self.frame.columns}
        if not given:
            return self.frame
        traced = [name for name, values in given.items() if isinstance(values, Traced)]
        plain = {name: values for name, values in given.items() if name not in traced}
        return with_settings(self.frame, plain).drop(columns=traced)

    def call(self, func: Input) -> Raw:
        """`func(models, data)`, which can do no lasting harm to the data."""
        try:
            return Guarded(self.data).call(lambda data: func(self.show(self), data))
        except (AttributeError, KeyError):
            for name, values in self.settings.items():
                if isinstance(values, Traced):
                    values.trace.stop(f"a depends function that reads the estimate set as {name!r}")
            raise

    def extended(self, member: Member, params: Array) -> World:
        states = {**self.states, member.name: MemberState(member, params, self)}
        return World(self.frame, self.names, self.weights, self.show, states, self.settings)

    def under(self, overrides: Settings) -> World:
        """The same members in a world where some columns have other values."""
        if not overrides:
            return self
        world = replace(self, states={}, settings=self.settings | overrides)
        for state in self.factual.values():
            world.unset = state.earlier
            world = world.extended(state.member, state.all_params)
        world.unset = self.factual
        return world

    def __getitem__(self, name: str) -> MemberState:
        if name in self.states:
            return self.states[name]
        if name in self.names:
            raise UnknownName(
                f"depends can use only earlier models, but {name!r} is not one. Reorder the stack."
            )
        raise UnknownName(f"There is no model {name!r}.{did_you_mean(name, self.names)}")

    def __contains__(self, name: object) -> bool:
        return name in self.states

    def __iter__(self) -> Iterator[str]:
        return iter(self.states)

    def __len__(self) -> int:
        return len(self.states)

    def describe_gaps(self, needed: Array) -> str:
        """Which models' predictions were missing among the `needed` rows."""
        notes = "".join(
            f" Model {name!r} cannot predict for rows {listing(self.index[state.gaps & needed])}, "
            "where its covariates or offset are missing."
            for name, state in self.items()
            if state.gaps is not None and (state.gaps & needed).any()
        )
        return notes and f"{notes} Drop those rows from data, or mask them with np.where."
