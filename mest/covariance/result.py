"""What a covariance estimator returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from mest._typing import Array
from mest.exceptions import DataError


@dataclass
class Covariance:
    """A covariance matrix of the parameters.

    Attributes:
        df: Residual degrees of freedom for t tests, if the estimator implies its own.
        contrast_df: Degrees of freedom for each row of a contrast matrix, if they were chosen.
    """

    matrix: Array
    description: str
    df: float | None = None
    contrast_df: Callable[[Array], Array] | None = None
    notes: list[str] = field(default_factory=list)


def residual_df(n: float, k: int, what: str) -> float:
    if n <= k:
        raise DataError(f"{what} needs more units than parameters, but there are {n:g} and {k}.")
    return n - k
