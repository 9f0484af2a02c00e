"""One model of a stack."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from mest._typing import Array
from mest.data.rows import take_rows
from mest.data.sample import Sample
from mest.fitting.contract import Problem
from mest.stacking.depends import Dependent, Input
from mest.stacking.designs import Designs
from mest.stacking.dispersion import Scale
from mest.stacking.recipes import reads_any
from mest.stacking.shifts import Shift

ByRow = TypeVar("ByRow")
Weights = TypeVar("Weights", bound=Array | None)


@dataclass
class Member:
    """A model placed on the rows of a stack.

    Attributes:
        problem: On its own rows, under its own weights times the stack's.
        positions: Its rows in the stack's data, or None for all.
        weights: Its own weights, apart from the stack's.
        inputs: The functions given to `depends`.
        per_fit_weight: Times the result of `inputs.weights`, this gives `weights`.
        has_stack_weights: Whether the fit was already made under the stack's weights.
        is_exact: Whether `start` solves its equations as they stand in the stack.
        arrays: Its outcome and second designs by name, if they can change.
        outcomes: The columns of the data that its outcome is made of.
        kept: The generated columns, and "offset", that come from a model of one of its regressors.
        residuals: The generated columns that are an earlier model's residuals, or made of those.
        predictor, predicts_new_rows, refusal: As in `Fitted`.
        scale: Its scale, if a function reads that.
        find_scale: Gives it, while the stack is being built.
        anchor: The parameters at which `problem` holds its working quantities.
        smoothing_error: See `MemberState.smoothing_error`.
        fitted_inputs: What each of `functions` gave at the fits' own parameters.
    """

    name: str
    problem: Problem
    names: list[str]
    start: Array | None = None
    positions: Array | None = None
    weights: Array | None = None
    designs: Designs | None = None
    shifts: dict[str, Shift] = field(default_factory=dict)
    inputs: Dependent | None = None
    per_fit_weight: Array | None = None
    has_stack_weights: bool = False
    is_exact: bool = False
    terms: dict[str, list[str]] = field(default_factory=dict)
    on_boundary: list[int] = field(default_factory=list)
    arrays: tuple[tuple[str, Designs], ...] = ()
    outcomes: tuple[Hashable, ...] = ()
    kept: tuple[str, ...] = ()
    predictor: Problem | None = None
    predicts_new_rows: bool = True
    refusal: str | None = None
    scale: Scale | None = None
    find_scale: Callable[[], Scale] | None = None
    anchor: Array | None = None
    smoothing_error: Array | None = None
    fitted_inputs: dict[str, Array] = field(default_factory=dict)
    residuals: tuple[str, ...] = ()

    @property
    def sample(self) -> Sample:
        return self.problem.sample

    @property
    def has_scale_equation(self) -> bool:
        return self.find_scale is None and getattr(self.scale, "equation", None) is not None

    @property
    def generated(self) -> dict[str, Input]:
        return dict(self.inputs.columns) if self.inputs else {}

    @property
    def functions(self) -> dict[str, Input]:
        """Every function given to `depends`, by what messages call its result."""
        if self.inputs is None:
            return {}
        roles = {"weights": self.inputs.weights, "offset": self.inputs.offset}
        roles |= {repr(name): func for name, func in self.inputs.columns.items()}
        return {role: func for role, func in roles.items() if func is not None}

    def who(self, role: str) -> str:
        return f"The function for {role} of model {self.name!r}"

    def prefixed(self, names: Iterable[str]) -> list[str]:
        return [f"{self.name}.{name}" if self.name else name for name in names]

    def follows(self, name: Hashable) -> bool:
        """Whether setting a column of the data changes one of its arrays."""
        recipes = [d.recipe for d in (self.designs, *dict(self.arrays).values()) if d is not None]
        return reads_any(name, *recipes, *self.shifts.values())

    def reads(self, name: Hashable) -> bool:
        """Whether a column of the data is in its outcome, a design or a shift."""
        return name in self.outcomes or self.follows(name)

    def has_regressor(self, name: Hashable) -> bool:
        seconds = (designs for role, designs in self.arrays if role != "endog")
        return any(d is not None and d.recipe.reads(name) for d in (self.designs, *seconds))

    def choice(self, name: str) -> str | None:
        """What `on_override` says of a generated column, or of "offset"."""
        return (self.inputs.on_override or {}).get(name) if self.inputs else None

    def holds(self, name: str, overridden: Iterable[Hashable]) -> bool:
        """Whether a generated column, or "offset", stays as it is when these columns are set.

        Beside a regressor that is set, a column may be there to adjust for something, so it stays.
        Without one it is the override's only way in, and an offset is part of the prediction.
        """
        if choice := self.choice(name):
            return choice == "hold"
        if name in self.kept:
            return True
        is_column = name in self.generated and self.has_regressor(name)
        others = (n for n in overridden if n not in self.generated)
        return is_column and any(map(self.has_regressor, others))

    def own_rows(self, values: ByRow) -> ByRow:
        return values if self.positions is None else take_rows(values, self.positions)

    def times(self, own: Weights, shared: Array | None) -> Weights | Array:
        """Weights on its own rows, times those on the stack's. None stands for ones."""
        if shared is None:
            return own
        return self.own_rows(shared) if own is None else own * self.own_rows(shared)

    def on_all_rows(self, values: Array, n: int, fill: float = 0.0) -> Array:
        if self.positions is None:
            return values
        place = np.full(n, -1)
        place[self.positions] = np.arange(len(self.positions))
        return np.where((place >= 0).reshape(-1, *[1] * (values.ndim - 1)), values[place], fill)

    def take(self, rows: Array | slice) -> Member:
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, problem=self.problem.take(rows), weights=weights)
