"""What a solver needs to know about a set of equations, and what it reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from mest._typing import Array
from mest.solvers.linear import Inverse, invert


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

    @property
    def inverse(self) -> Inverse:
        """The inverse of the Jacobian."""
        return invert(self.jacobian)


class System(Protocol):
    """Equations to be solved.

    Attributes:
        secant_rate: A Jacobian is not worth its cost while steps shrink by this factor or more.
        negligible: A step of this many standard errors changes no result beyond rounding.
    """

    secant_rate: float
    negligible: float

    def at(self, params: Array, differentiate: bool = True) -> Point:
        """Evaluate. `differentiate` only hints that the Jacobian will probably be asked for."""

    def crosses_pole(self, start: Array, end: Array) -> bool:
        """Whether the equations are unbounded, or undefined, somewhere between two points."""


Status = Literal["converged", "singular", "stalled", "iterations", "runaway"]


@dataclass(eq=False)
class Outcome:
    """Where a solver stopped and why. For a runaway, `drift` is the direction taken.

    `point` is the evaluation at `params`, if one was made, and `notes` are warnings about a root.
    `jacobians` are those met on the way.
    """

    status: Status
    params: Array
    iterations: int = 0
    drift: Array | None = None
    point: Any = None  # whichever kind of Point the system makes
    notes: tuple[str, ...] = ()
    jacobians: Sequence[Array] = ()

    @property
    def converged(self) -> bool:
        return self.status == "converged"
