"""The density of quantile residuals at zero, of which the bread is made."""

from typing import Any

import numpy as np
from scipy import special

from mest._products import weighted_cross
from mest._typing import Array
from mest.derivatives.rules import normal_density
from mest.solvers.linear import invert, least_squares

# In rows: what the pooled density and the pooled spread are worth against a row's own neighbours.
_POOLED_DENSITY_ROWS, _POOLED_SPREAD_ROWS = 30, 3


def weighted_quantile(values: Array, q: Any, weights: Array | None) -> Any:
    """The inverse of the empirical distribution; the midpoint where that is an interval."""
    if weights is None:
        return np.quantile(values, q, method="averaged_inverted_cdf")
    order = np.argsort(values)
    order = order[weights[order] > 0]
    shares = np.cumsum(weights[order]) / weights.sum()
    ends = (
        np.minimum(np.searchsorted(shares, q + nudge), len(order) - 1) for nudge in (-1e-12, 1e-12)
    )
    return sum(values[order[end]] for end in ends) / 2


def hall_sheather(q: Any, n: float) -> Any:
    """Hall and Sheather's (1988) half-width, in probability, for a 95% interval."""
    z = special.ndtri(q)
    return (1.96**2 * 1.5 * normal_density(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)


def local_spreads(
    exog: Array, residuals: Array, weights: Array, squares: Array, shares: Array
) -> tuple[Array, Array]:
    """The typical size of each row's residual, and one over the number of rows that inform it.

    It is a robust regression of the absolute residuals on the design. `squares` are the rows'
    squared weights, and `shares` how far each is free of the fit.
    """
    sizes, free = np.abs(residuals), weights * shares
    if not (free * sizes).any():
        return np.ones(len(sizes)), np.zeros(len(sizes))
    constant = exog @ least_squares(exog, np.ones(len(exog)), weights)
    if weights @ (constant - 1) ** 2 > 1e-6 * weights.sum():  # a spread needs an intercept
        exog = np.column_stack([exog, np.ones(len(exog))])
    pooled = weighted_quantile(sizes, 0.5, free * (sizes > 0))
    spreads = np.full(len(sizes), pooled)
    # A row on the fit says nothing of the spread, but keeps a dummy of its own determined.
    idle = 1e-3 * weights * (1 - shares)
    for _ in range(30):
        precisions = (free + idle) / spreads**2
        inverse = invert(weighted_cross(exog, precisions, exog)).matrix
        targets = (free * np.minimum(sizes, 4 * spreads) + idle * pooled) / spreads**2
        fitted, before = exog @ (inverse @ (targets @ exog)), spreads
        spreads = np.maximum((spreads + 3 * fitted) / 4, spreads / 3)
        if np.abs(spreads / before - 1).max() < 0.01:
            break
    variance = inverse @ weighted_cross(exog, squares * (shares + 1e-3) / before**2, exog) @ inverse
    leverages = np.clip(((exog @ variance) * exog).sum(axis=1) / before**2, 0.0, 1.0)
    # A spread that is small by chance would make the errors small, so only those are shrunk.
    typical = weighted_quantile(spreads, 0.5, weights)
    pull = _POOLED_SPREAD_ROWS * leverages / (1 + _POOLED_SPREAD_ROWS * leverages)
    return spreads * np.maximum(typical / spreads, 1.0) ** pull, leverages


def pooled_density(residuals: Array, q: float, weights: Array, n: float) -> float:
    """The density at the q-th quantile, from the slope of the residuals' normal probability plot.

    That plot is far straighter than the quantile function, so in a tail the window can be wide.
    """
    z, edge = special.ndtri(q), -special.ndtri(min(1 / (n + 1), 0.25))
    half = 1.5 * hall_sheather(q, n) / normal_density(z)
    middle = np.clip(z, -edge, edge)
    points = np.linspace(max(middle - half, -edge), min(middle + half, edge), 41)
    values = weighted_quantile(residuals, special.ndtr(points), weights)
    centred = points - points.mean()
    slope = centred @ values / (centred @ centred)
    return float(normal_density(middle) / slope) if slope > 0 else np.inf


def pooled_shares(leverages: Array, window: float) -> Array:
    """The pooled density's share in each row's: large where few of its neighbours are in reach."""
    return _POOLED_DENSITY_ROWS * leverages / (_POOLED_DENSITY_ROWS * leverages + 2 * window)
