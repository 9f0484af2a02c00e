"""What a covariance estimator returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from mest._typing import Array
from mest.covariance.estimability import Estimability


class Way(NamedTuple):
    """Clusters that a covariance takes the sums of psi over, with the plain meat of those sums.

    Attributes:
        labels: A code for each unit, the name of a Dask column, or None for the units themselves.
    """

    meat: Array
    n_clusters: int
    noun: str
    labels: Array | str | None = None


@dataclass
class Covariance:
    """A covariance matrix of the parameters.

    Attributes:
        df: Residual degrees of freedom for t tests, if the estimator implies its own: one number,
            or one for each stage.
        contrast_df: Degrees of freedom for each row of a contrast matrix, if they were chosen.
        joint_df: With those, the degrees of freedom of the covariance of all the rows together.
        ways: The clusters that it rests on, if they are not the units.
        benchmark: HC2's matrix, from a correction that should come out near it.
    """

    matrix: Array
    description: str
    df: Array | float | None = None
    contrast_df: Callable[[Array], Array] | None = None
    notes: list[str] = field(default_factory=list)
    joint_df: Callable[[Array], float] | None = None
    ways: list[Way] | None = None
    estimability: Estimability | None = None
    benchmark: Array | None = None
