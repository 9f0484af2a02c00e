"""Each variable's effect on the prediction: a slope, or a contrast of two levels."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from mest._typing import Array, Raw
from mest.exceptions import DataError
from mest.inference.margins.covariates import Covariates

# Of a slope's differences, in standard deviations of the variable.
_STEP = 1e-4


class Quantity(NamedTuple):
    """The prediction at `high`, or its change from `low` over a `distance` for each row."""

    high: Covariates
    low: Covariates | None = None
    distance: Array | None = None
    is_logged: bool = False

    def rows(self, predict: Callable[..., Array], params: Array) -> Array:
        after = self.high.predicted(predict, params)
        if self.low is None:
            return after
        before = self.low.predicted(predict, params)
        change = np.log(after / before) if self.is_logged else after - before
        return change if self.distance is None else change / self.distance[:, None]

    def design_change(self, shares: Array, observed: Array) -> Array:
        """What it does to the design, on average under each column of `shares`."""
        shares = shares if self.distance is None else shares / self.distance[:, None]
        return shares.T @ self.high.exog - shares.T @ (
            observed if self.low is None else self.low.exog
        )


def _over(low: Array, high: Array, x: Array, method: str) -> Array:
    """An elasticity is over the relative distance, which at zero is infinite."""
    with np.errstate(divide="ignore"):
        return (high - low) / x if method.endswith("ex") else high - low


class Change(NamedTuple):
    """From one level of a variable to another."""

    name: str
    variable: Hashable
    first: Raw
    level: Raw

    def at(self, covariates: Covariates, method: str) -> Quantity:
        high, low = (covariates.set({self.variable: value}) for value in (self.level, self.first))
        return Quantity(high, low, None, method.startswith("ey"))


class Slope:
    """Central differences through all the terms that hold a variable."""

    def __init__(self, name: str, variable: Hashable, observed: Covariates) -> None:
        self.name, self.variable = name, variable
        self.x = x = observed.numbers(variable)
        self.spread, self.limits = x.std(), (x.min(), x.max())
        # The usual steepness of each column, which also shows that none jumps in the data.
        self.typical: Array | None = None
        self._steps = None
        self._is_linear = observed.is_linear_in(variable)
        if not self._is_linear:
            self._steps, self.typical = self._settled(observed, x, self.limits)

    def at(self, covariates: Covariates, method: str) -> Quantity:
        x = covariates.numbers(self.variable)
        if np.array_equal(x, self.x):
            # Inside its range, so that splines stay defined.
            limits, steps = (
                self.limits,
                self._first_steps(x) if self._steps is None else self._steps,
            )
        elif self._is_linear:
            limits, steps = (-np.inf, np.inf), self._first_steps(x)
        else:
            try:
                steps = self._settled(covariates, x, limits := (-np.inf, np.inf))[0]
            except DataError:
                limits = min(self.limits[0], x.min()), max(self.limits[1], x.max())
                steps = self._settled(covariates, x, limits)[0]
            steps = steps.min()
        low, high = np.maximum(x - steps, limits[0]), np.minimum(x + steps, limits[1])
        above, below = (covariates.set({self.variable: values}) for values in (high, low))
        return Quantity(above, below, _over(low, high, x, method), method.startswith("ey"))

    def _first_steps(self, x: Array) -> Array:
        is_positive = min(self.limits[0], x.min()) > 0
        return _STEP * (np.minimum(self.spread, x) if is_positive else np.full(len(x), self.spread))

    def _settled(self, covariates: Covariates, x: Array, limits: Raw) -> tuple[Array, Array]:
        """Steps over which the design is straight, and the mean steepness of its columns."""

        def columns(values: Array) -> Array:
            return covariates.columns_at({self.variable: values})[1]

        def across(steps: Array) -> tuple[Array, Array, Array]:
            low, high = np.maximum(x - steps, limits[0]), np.minimum(x + steps, limits[1])
            rise = np.abs((above := columns(high)) - columns(low))
            return rise / (high - low)[:, None], rise, above

        steps = self._first_steps(x)
        # A term may bend on a far smaller scale than the variable's spread, as log1p does at zero.
        for attempts_left in reversed(range(12)):
            (slopes, rise, above), rougher = across(steps), across(10 * steps)[0]
            fine = slopes.mean(axis=0)
            typical = fine if self.typical is None else self.typical
            unsettled = (np.abs(slopes - rougher) > 1e-5 * (slopes + typical)).any(axis=1)
            # Below this, rounding takes over: of x itself, or at zero of a term such as exp(x).
            unsettled &= (steps > 1e-7 * np.abs(x)) & (rise > 1e-9 * np.abs(above)).any(axis=1)
            if not (unsettled.any() and attempts_left):
                break
            steps = np.where(unsettled, steps / 10, steps)
        is_flat = fine == 0
        if is_flat.any():
            is_flat &= (columns(x[::-1]) != columns(x)).any(axis=0) & (self.typical is None)
        if (
            is_flat | ~(np.abs(fine - rougher.mean(axis=0)) <= 0.05 * np.fmax(fine, typical))
        ).any():
            raise DataError(
                f"{self.name!r} has no marginal effect, because a term that holds it jumps or is "
                "infinitely steep. Put that term in a column of its own."
            )
        return steps, fine

    def check_straight(self, covariates: Covariates, low: float, high: float, centre: str) -> None:
        """The slope at an estimated point has no standard error if it jumps there."""
        if self.typical is None or not high > low:
            return
        points = low, (low + high) / 2, high
        below, middle, above = (covariates.columns_at({self.variable: v})[1] for v in points)
        left, right = (2 * rise / (high - low) for rise in (middle - below, above - middle))
        if (np.abs(right - left) > 0.05 * (np.abs(left) + np.abs(right) + self.typical)).any():
            raise DataError(
                f"A term that holds {self.name!r} has a corner at its {centre}, so its slope there "
                f"is undefined. Choose values on either side with at={{{self.name!r}: [...]}}."
            )


Effect = Change | Slope


def _of_numbers(name: str, variable: Hashable, observed: Covariates, dummy: bool) -> list[Effect]:
    try:
        x = observed.numbers(variable)
    except DataError as error:
        raise DataError(
            f"{name!r} has no marginal effect, because it holds no numbers. Put the term that is "
            "made from it in a column of its own, or compare its values with margins(at=)."
        ) from error
    if not np.ptp(x) > 0:
        return []
    is_dummy = dummy and np.isin(x, (0, 1)).all()
    return [Change(name, variable, 0.0, 1.0) if is_dummy else Slope(name, variable, observed)]


def effects_of(observed: Covariates, exog_names: list[str], dummy: bool) -> Iterator[Effect]:
    if observed.design is None:
        for j, name in enumerate(exog_names):
            yield from _of_numbers(name, j, observed, dummy)
        return
    for variable in observed.design.variables:
        column, factors = observed.frame[variable], observed.categorical_factors(variable)
        values = set(column.dropna()) if factors else None
        if own_levels := [levels for levels in factors.values() if set(levels) == values]:
            first, *others = own_levels[0]
            for level in others:
                yield Change(f"{variable}[T.{level}]", variable, first, level)
        elif factors:
            raise DataError(
                f"{variable!r} has no marginal effect, because {next(iter(factors))!r} jumps with "
                "it. Put that term in a column of its own."
            )
        else:
            yield from _of_numbers(str(variable), variable, observed, dummy)
