"""What a covariance estimator returns."""

from dataclasses import dataclass, field
from typing import Protocol

from mest._typing import Array
from mest.covariance.estimability import Estimability, Way


class Degrees(Protocol):
    """Degrees of freedom that were chosen, for contrasts of the fitted parameters."""

    def single(self, contrasts: Array) -> Array:
        """Of each row."""

    def joint(self, contrasts: Array) -> float:
        """Of the covariance of all the rows together."""


@dataclass
class Covariance:
    """A covariance matrix of the parameters.

    Attributes:
        df: Residual degrees of freedom for t tests, if the estimator implies its own: one number,
            or one for each stage.
        ways: The clusters that it rests on, if they are not the units.
        benchmark: HC2's matrix, from a correction that should come out near it.
    """

    matrix: Array
    description: str
    df: Array | float | None = None
    degrees: Degrees | None = None
    notes: list[str] = field(default_factory=list)
    ways: list[Way] | None = None
    estimability: Estimability | None = None
    benchmark: Array | None = None
