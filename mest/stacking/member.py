"""One model of a stack."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mest._typing import Array
from mest.stacking.depends import Dependent, Input
from mest.stacking.designs import Designs
from mest.stacking.dispersion import Scale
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
        arrays: Its outcome and second designs by name, if they can change.
        outcomes: The columns of the data that its outcome is made of.
        kept: The generated columns, and "offset", that come from a model of one of its regressors.
            None, in a stack that was saved before overrides reached them, holds them all.
        residuals: The generated columns that are an earlier model's residuals, or made of those.
        predictor, predicts_new_rows, refusal: As in `Fitted`.
        scale: Its scale, if a function reads that.
        find_scale: Gives it, while the stack is being built.
        anchor: The parameters at which `model` holds its working quantities.
        smoothing_error: See `following.smoothing_error`.
        fitted_inputs: What each of `functions` gave at the fits' own parameters.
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
    arrays: tuple[tuple[str, Designs], ...] = ()
    outcomes: tuple[Any, ...] = ()
    kept: tuple[str, ...] | None = None
    predictor: Any = None
    predicts_new_rows: bool = True
    refusal: str | None = None
    scale: Scale | None = None
    find_scale: Callable[[], Scale] | None = None
    anchor: Array | None = None
    smoothing_error: Array | None = None
    fitted_inputs: dict[str, Array] | None = None
    residuals: tuple[str, ...] = ()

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

    def reads(self, name: Any) -> bool:
        """Whether a column of the data is in its outcome, a design or a shift."""
        recipes = [d.recipe for d in (self.designs, *dict(self.arrays).values()) if d is not None]
        return name in self.outcomes or any(
            r.reads(name) for r in (*recipes, *self.shifts.values())
        )

    def has_regressor(self, name: Any) -> bool:
        seconds = (designs for role, designs in self.arrays if role != "endog")
        return any(d is not None and d.recipe.reads(name) for d in (self.designs, *seconds))

    def choice(self, name: str) -> str | None:
        """What `on_override` says of a generated column, or of "offset"."""
        return (self.inputs.on_override or {}).get(name) if self.inputs else None

    def holds(self, name: str, overridden: Iterable[Any]) -> bool:
        """Whether a generated column, or "offset", stays as it is when these columns are set.

        Beside a regressor that is set, a column may be there to adjust for something, so it stays.
        Without one it is the override's only way in, and an offset is part of the prediction.
        """
        if choice := self.choice(name):
            return choice == "hold"
        if self.kept is None or name in self.kept:
            return True
        is_column = name in self.generated and self.has_regressor(name)
        return is_column and any(
            self.has_regressor(n) for n in overridden if n not in self.generated
        )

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
