"""What a solver needs to know about a set of equations, and what it reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol

from mest._typing import Array


class Point(Protocol):
    """The equations at one value of the parameters. Any entry may be non-finite."""

    params: Array
    total: Array

    @property
    def spread(self) -> Array:
        """The root sum of squares of each equation's rows: the noise in `total`."""

    @property
    def jacobian(self) -> Array:
        """The derivative of `total`."""


class System(Protocol):
    def at(self, params: Array, differentiate: bool = True) -> Point:
        """Evaluate. `differentiate` only hints that the Jacobian will probably be asked for."""


Status = Literal["converged", "singular", "stalled", "iterations", "runaway"]


@dataclass
class Outcome:
    """Where a solver stopped and why. For a runaway, `drift` is the direction taken."""

    status: Status
    params: Array
    iterations: int = 0
    drift: Array | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"
