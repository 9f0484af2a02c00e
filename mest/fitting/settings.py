"""The arguments of `fit` that bear on the estimate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mest._typing import Array, Raw
from mest.exceptions import DataError, check_option
from mest.solvers.fallbacks import SCIPY_METHODS

Method = str | Callable[[Callable[[Array], Array], Array], Raw]
Derivative = Method

DEFAULT_MAXITER = 100
DEFAULT_TOL = 1e-8


@dataclass
class Settings:
    method: Method = "newton"
    derivative: Derivative = "auto"
    maxiter: int = DEFAULT_MAXITER
    tol: float = DEFAULT_TOL
    bandwidth: Raw = None

    def __post_init__(self) -> None:
        if not callable(self.method):
            check_option("method", self.method, ("newton", *SCIPY_METHODS))
        if not isinstance(self.maxiter, int | np.integer) or self.maxiter < 1:
            raise DataError(f"maxiter must be a positive whole number, not {self.maxiter!r}.")
        if not isinstance(self.tol, int | float | np.floating) or not 0 < self.tol < np.inf:
            raise DataError(f"tol must be a positive number of standard errors, not {self.tol!r}.")
        if self.bandwidth is not None and self.derivative not in ("auto", "smoothed"):
            raise DataError("bandwidth needs derivative='smoothed' or 'auto'.")
