"""What a covariance estimator returns."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from mest._typing import Array
from mest.covariance.estimability import Estimability, Way
from mest.covariance.refits import Refits


class Degrees(Protocol):
    """Degrees of freedom that were chosen, for contrasts of the fitted parameters."""

    def single(self, contrasts: Array) -> Array:
        """Of each row."""

    def joint(self, contrasts: Array) -> float:
        """Of the covariance of all the rows together."""


class DesignDegrees(NamedTuple):
    """A survey's, for each parameter. They differ only between models of different domains."""

    df: Array

    def single(self, contrasts: Array) -> Array:
        return np.where(contrasts != 0, self.df, self.df.max()).min(axis=1)

    def joint(self, contrasts: Array) -> float:
        return float(self.single(contrasts).min())


class DesignReport(NamedTuple):
    """What results tell of a survey's design.

    Attributes:
        plain: The sandwich of the PSUs, with no strata, corrections or calibration. A variance that
            it has and the design lacks is truly zero.
        with_replacement, without_replacement: The covariance in a simple random sample.
    """

    facts: dict[str, str]
    plain: Array | None
    with_replacement: Array | None
    without_replacement: Array | None


@dataclass
class Covariance:
    """A covariance matrix of the parameters.

    Attributes:
        df: Residual degrees of freedom for t tests, if the estimator implies its own: one number,
            or one for each stage.
        ways: The clusters that it rests on, if they are not the units.
        benchmark: HC2's matrix, from a correction that should come out near it.
        refits: The replicates that it comes from, if it does.
    """

    matrix: Array
    description: str
    df: Array | float | None = None
    degrees: Degrees | None = None
    notes: list[str] = field(default_factory=list)
    ways: list[Way] | None = None
    estimability: Estimability | None = None
    benchmark: Array | None = None
    refits: Refits | None = None
    design: DesignReport | None = None
