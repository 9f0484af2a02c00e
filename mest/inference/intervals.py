"""Tail areas, critical values and simultaneous bands. Infinite degrees of freedom mean normal."""

import numpy as np
from scipy import special

from mest._typing import Array, Raw
from mest.exceptions import DataError
from mest.solvers.linear import square_root, standardised

_DRAWS = 400_000


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, int | float | np.floating) or not 0 < alpha < 1:
        raise DataError(f"alpha must lie between 0 and 1, as 0.05 for 95%, not {alpha!r}.")


def p_values(statistics: Array, df: Array) -> Array:
    if np.isinf(df).all():
        return 2 * special.ndtr(-np.abs(statistics))
    return 2 * special.stdtr(df, -np.abs(statistics))


def critical_values(alpha: float, df: Array) -> Array:
    check_alpha(alpha)
    return -(special.ndtri(alpha / 2) if np.isinf(df).all() else special.stdtrit(df, alpha / 2))


def pointwise_alpha(covariance: Array, alpha: float, seed: Raw, count: int = _DRAWS) -> float:
    """The level of single intervals that cover together with probability 1 − alpha (sup-t)."""
    check_alpha(alpha)
    if len(covariance) <= 1:
        return alpha
    root, rng = square_root(standardised(covariance)[0]), np.random.default_rng(seed)
    draws = (rng.standard_normal((count // 20, len(root))) @ root.T for _ in range(20))
    largest = np.concatenate([np.abs(batch).max(axis=1) for batch in draws])
    level = 2 * special.ndtr(-np.quantile(largest, 1 - alpha))
    return float(np.clip(level, alpha / len(root), alpha))
