"""Open bounds on parameters, and coordinates in which there are none."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from mest._typing import Array
from mest.solvers.system import Point, System


class Bounds(NamedTuple):
    """Infinite where there is no bound."""

    low: Array
    high: Array

    def excludes(self, params: Array) -> Array:
        return ~((params > self.low) & (params < self.high))

    def inside(self, guess: Array) -> Array:
        """A guess that ignored the bounds, with the entries that break them moved inside."""
        return np.where(self.excludes(guess), self.from_free(np.zeros(len(guess))), guess)

    def gaps(self, params: Array) -> Array:
        return np.minimum(params - self.low, self.high - params)

    @property
    def scales(self) -> Array:
        """How far inside its bounds a parameter starts when nothing else is known."""
        gaps = self.gaps(self.from_free(np.zeros(len(self.low))))
        return np.where(np.isfinite(gaps), gaps, 1.0)

    def take(self, which: Array) -> Bounds:
        return Bounds(self.low[which], self.high[which])

    def _by_kind(self, both: Array, above: Array, below: Array, neither: Array) -> Array:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return np.select([has_low & has_high, has_low, has_high], [both, above, below], neither)

    def to_free(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            up, down = np.log(params - self.low), np.log(self.high - params)
            return self._by_kind(up - down, up, -down, params)

    def from_free(self, free: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._by_kind(
                self.low + (self.high - self.low) * special.expit(free),
                self.low + np.exp(free),
                self.high - np.exp(-free),
                free,
            )

    def slopes(self, params: Array) -> Array:
        """The derivative of `from_free`."""
        up, down = params - self.low, self.high - params
        return self._by_kind(1 / (1 / up + 1 / down), up, down, np.ones(len(params)))


class _FreePoint(Point):
    def __init__(self, point: Point, free: Array, bounds: Bounds) -> None:
        self._point, self._bounds = point, bounds
        self.params, self.total = free, point.total

    @property
    def spread(self) -> Array:
        return self._point.spread

    @cached_property
    def jacobian(self) -> Array:
        return self._point.jacobian * self._bounds.slopes(self._point.params)


class Unbounded:
    """A system in the logarithms or logits of its bounded parameters."""

    def __init__(self, system: System, bounds: Bounds) -> None:
        self._system, self._bounds = system, bounds
        self.secant_rate, self.negligible = system.secant_rate, system.negligible

    def at(self, params: Array, differentiate: bool = True) -> Point:
        point = self._system.at(self._bounds.from_free(params), differentiate)
        return _FreePoint(point, params, self._bounds)

    def crosses_pole(self, start: Array, end: Array) -> bool:
        return self._system.crosses_pole(*map(self._bounds.from_free, (start, end)))
