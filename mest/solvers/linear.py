"""Inversion and rank that do not depend on units of measurement."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mest._products import weighted_cross
from mest._typing import Array

# Beyond this condition number, standard errors would keep fewer than three digits.
MAX_CONDITION = 1e13


class Inverse(NamedTuple):
    """The inverse, or if `singular` a pseudo-inverse and a mask of the columns at fault."""

    matrix: Array
    singular: bool
    undetermined: Array | None = None


def _reciprocal(x: Array) -> Array:
    return 1 / (x + (x < 1e-250))


def _try_inverse(matrix: Array) -> tuple[Array, float]:
    # LAPACK directly: for a small matrix, NumPy's wrapper takes longer than the inversion.
    factors, pivots, status = lapack.dgetrf(matrix)
    if status:
        return matrix, np.inf
    inverse = lapack.dgetri(factors, pivots, overwrite_lu=True)[0]
    return inverse, float(np.abs(inverse).dot(np.abs(matrix).sum(axis=1)).max())


def invert(matrix: Array) -> Inverse:
    """Invert a finite square matrix after balancing its rows and columns."""
    size = np.abs(matrix)
    rows = _reciprocal(size.max(axis=1))[:, None]
    columns = _reciprocal((size * rows).max(axis=0))
    scaled = matrix * rows * columns
    inverse, condition = _try_inverse(scaled)
    if condition < 1e6:
        return Inverse(inverse * columns[:, None] * rows.T, False)
    if np.isfinite(condition):
        # Bauer's scaling, by the Perron vector of |inverse| |matrix|, is the best there is.
        growth = np.abs(inverse) @ np.abs(scaled)
        perron = np.ones(len(matrix))
        for _ in range(8):
            perron = growth @ perron
            perron = np.maximum(perron / perron.max(), 1e-100)
        best_columns = columns * perron
        best_rows = _reciprocal(size @ best_columns)[:, None]
        inverse, condition = _try_inverse(matrix * best_rows * best_columns)
        if condition < MAX_CONDITION:
            return Inverse(inverse * best_columns[:, None] * best_rows.T, False)
    left, values, right = np.linalg.svd(scaled)
    kept = values > values[0] * len(values) / MAX_CONDITION
    kept[-1] = False
    pseudo = (right[kept].T / values[kept]) @ left[:, kept].T
    undetermined = np.linalg.norm(right[~kept], axis=0) > 1e-4
    return Inverse(pseudo * columns[:, None] * rows.T, True, undetermined)


def standard_deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(covariance.diagonal(), 0.0))


def standardised(covariance: Array) -> tuple[Array, Array]:
    """A symmetric matrix scaled to a unit diagonal where it is not zero, and the scales."""
    scales = np.sqrt(np.abs(np.diagonal(covariance)))
    scales = np.where(scales > 0, scales, 1.0)
    return covariance / np.outer(scales, scales), scales


def rank(covariance: Array) -> int:
    values = np.linalg.eigvalsh(standardised(covariance)[0])
    return int((values > 10 * len(values) / MAX_CONDITION).sum())


def square_root(covariance: Array) -> Array:
    """A matrix L with L Lᵀ equal to a positive semi-definite matrix."""
    correlation, scales = standardised(covariance)
    values, vectors = np.linalg.eigh(correlation)
    return scales[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def least_squares(exog: Array, endog: Array, weights: Array | None = None) -> Array:
    weighted = endog if weights is None else (endog.T * weights).T
    return invert(weighted_cross(exog, weights, exog)).matrix @ (exog.T @ weighted)
