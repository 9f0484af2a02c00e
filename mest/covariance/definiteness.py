"""Find and repair a covariance that is not positive semi-definite (Politis 2011)."""

from __future__ import annotations

import numpy as np

from mest._typing import Array
from mest.covariance.components import Components
from mest.covariance.leverage import equation_scales
from mest.covariance.result import Covariance
from mest.exceptions import warn
from mest.solvers.linear import standard_deviations


def _positive_root(matrix: Array, scales: Array) -> Array:
    """F such that FFᵀ is the matrix without the negative eigenvalues of its scaled form."""
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    return scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _repaired_root(matrix: Array, components: Components, scales: Array) -> Array:
    """In a stack, each model that stands on its own keeps the covariance that it has alone."""
    if len(components._stages) == 1:
        return _positive_root(matrix, scales)
    bread, sizes = components.bread, equation_scales(components)
    root = _positive_root(bread @ matrix @ bread.T, sizes)
    for own in (stage.span for stage in components._stages if not stage.follows):
        alone = bread[own, own] @ _positive_root(matrix[own, own], scales[own])
        # The rotation that brings it nearest to the joint repair keeps the correlations.
        crossed = (alone.T / sizes[own] ** 2) @ root[own]
        left, _, right = np.linalg.svd(crossed, full_matrices=False)
        root[own] = alone @ left @ right
    return components._inverse @ root


def check_definite(covariance: Covariance, components: Components, repair: bool) -> Covariance:
    """Report negative eigenvalues, and if asked set them to zero."""
    own = np.sqrt(np.abs(np.diagonal(covariance.matrix)))
    scales: Array = np.maximum(standard_deviations(components.sandwich()), 1e-3 * own)
    scales = np.where(scales > 0, scales, 1.0)
    values = np.linalg.eigvalsh(covariance.matrix / np.outer(scales, scales))
    if values[0] >= -1e-8 * max(values[-1], 1.0):
        return covariance
    note = (
        "The covariance is not positive semi-definite (smallest scaled eigenvalue "
        f"{values[0]:.3g}). "
    )
    if repair:
        root = _repaired_root(covariance.matrix, components, scales)
        covariance.matrix = root @ root.T
        note += "Its negative eigenvalues were set to zero, which repair=False prevents. "
    else:
        note += "It was not repaired, and a negative variance gives a NaN standard error. "
    note += "Some standard errors may be far too small."
    covariance.notes.append(note)
    warn(note)
    return covariance
