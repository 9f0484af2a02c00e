"""Kernels for autocorrelation, and automatic bandwidths as in R's sandwich (Zeileis 2004)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.exceptions import DataError


def _quadratic_spectral(x: Array) -> Array:
    y = 6 * np.pi / 5 * np.maximum(x, 1e-3)
    near_zero = 1 - (6 * np.pi / 5 * x) ** 2 / 10
    return np.where(x < 1e-3, near_zero, 3 / y**2 * (np.sin(y) / y - np.cos(y)))


def _parzen(x: Array) -> Array:
    return np.where(x < 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3)


class Kernel(NamedTuple):
    """A weight function, with Andrews' (1991) constant and order, and Newey and West's rate."""

    weight: Callable[[Array], Array]
    constant: float
    order: int
    pilot_rate: float | None = None


KERNELS = {
    "bartlett": Kernel(lambda x: np.maximum(1 - x, 0), 1.1447, 1, 2 / 9),
    "parzen": Kernel(_parzen, 2.6614, 2, 4 / 25),
    "quadratic-spectral": Kernel(_quadratic_spectral, 1.3221, 2, 2 / 25),
    "tukey-hanning": Kernel(lambda x: (x <= 1) * (1 + np.cos(np.pi * x)) / 2, 1.7462, 2),
    "uniform": Kernel(lambda x: 1.0 * (x <= 1), 0.6611, 2),
}


def lag_weights(kernel: Kernel, bandwidth: float, length: int) -> Array:
    """The weights of lags 0, 1, …, without the trailing ones that are negligible."""
    weights = kernel.weight(np.arange(length) / max(bandwidth, 1e-8))
    return weights[: np.flatnonzero(np.abs(weights) > 1e-7)[-1] + 1]


def andrews_bandwidth(scores: Array, kernel: Kernel) -> float:
    """Andrews (1991), from an AR(1) fit to each column."""
    before, after = scores[:-1] - scores[:-1].mean(0), scores[1:] - scores[1:].mean(0)
    rho = (before * after).sum(0) / (before**2).sum(0)
    variance = ((after - rho * before) ** 2).mean(0)
    weights = (variance / variance.max()) ** 2 / (1 - rho) ** 4
    shape = (1 - rho) ** 2 * ((1 + rho) if kernel.order == 1 else (1 - rho)) ** 2
    alpha = weights @ (4 * rho**2 / shape) / weights.sum()
    return kernel.constant * (len(scores) * alpha) ** (1 / (2 * kernel.order + 1))


def newey_west_bandwidth(scores: Array, kernel: Kernel, prewhitened: bool) -> float:
    """Newey and West (1994), from the autocovariances of the columns' sum."""
    if kernel.pilot_rate is None:
        raise DataError("bandwidth='newey-west' is not defined for this kernel. Use 'andrews'.")
    series, n = scores.sum(axis=1), len(scores) + prewhitened
    pilot = int((3 if prewhitened else 4) * (n / 100) ** kernel.pilot_rate)
    lags = np.arange(1, min(pilot, len(series) - 1) + 1)
    covariances = np.array([series[lag:] @ series[:-lag] for lag in lags])
    ratio = 2 * (lags**kernel.order @ covariances) / (series @ series + 2 * covariances.sum())
    return kernel.constant * (ratio**2 * n) ** (1 / (2 * kernel.order + 1))
