"""Find and repair a covariance that is not positive semi-definite (Politis 2011)."""

import numpy as np

from mest._typing import Array
from mest.covariance.components import Sandwich
from mest.covariance.leverage import equation_scales
from mest.covariance.result import Covariance
from mest.exceptions import warn
from mest.solvers.linear import standard_deviations, standardised


def whitening(metric: Array) -> tuple[Array, Array]:
    """W with W metric Wᵀ = I, and its inverse. Eigenvalues count by their size."""
    correlation, scales = standardised(metric)
    values, vectors = np.linalg.eigh(correlation)
    roots = np.sqrt(np.maximum(np.abs(values), 1e-13))
    return (vectors / roots).T / scales, scales[:, None] * vectors * roots


def _clipped_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def _positive_root(matrix: Array, metric: Array, free: Array) -> Array:
    """F such that FFᵀ is the matrix without its negative eigenvalues relative to `metric`.

    Those do not depend on how the parameters are written, as with another reference level. The
    contrasts that the directions `free` leave alone come first, so that fixed effects, whose
    variances mean nothing, do not enlarge theirs.
    """
    forth, back = whitening(metric)
    basis = np.linalg.qr(forth @ free, mode="complete")[0][:, ::-1]
    whitened, n = basis.T @ forth @ matrix @ forth.T @ basis, len(matrix) - free.shape[1]
    root = np.zeros_like(whitened)
    root[:n, :n] = _clipped_root(whitened[:n, :n])
    if n < len(matrix):
        root[n:, :n] = np.linalg.lstsq(root[:n, :n], whitened[:n, n:], rcond=1e-6)[0].T
        root[n:, n:] = _clipped_root(whitened[n:, n:] - root[n:, :n] @ root[n:, :n].T)
    return back @ basis @ root * (metric.diagonal() > 0)[:, None]


def _free(covariance: Covariance, own: slice) -> Array:
    """A basis of the directions of some parameters that single clusters determine."""
    ways = () if covariance.estimability is None else covariance.estimability.solitary
    if not ways:
        return covariance.matrix[own, :0]
    scales = ways[0].scales[:, None]
    every = np.hstack([way.free * way.scales[:, None] for way in ways]) / scales
    vectors, values, _ = np.linalg.svd(every[own], full_matrices=False)
    return vectors[:, values > 1e-4] * scales[own]


def _repaired_root(covariance: Covariance, components: Sandwich) -> Array:
    """In a stack, each model that stands on its own keeps the covariance that it has alone."""
    matrix, plain = covariance.matrix, components.sandwich()
    root = _positive_root(matrix, plain, _free(covariance, slice(None)))
    if len(components.stages) == 1:
        return root
    bread, sizes = components.bread, equation_scales(components)
    root = bread @ root
    for own in (stage.span for stage in components.stages if not stage.follows):
        alone = _positive_root(matrix[own, own], plain[own, own], _free(covariance, own))
        alone = bread[own, own] @ alone
        # The rotation that brings it nearest to the joint repair keeps the correlations.
        crossed = (alone.T / sizes[own] ** 2) @ root[own]
        left, _, right = np.linalg.svd(crossed, full_matrices=False)
        root[own] = alone @ left @ right
    return components.inverse @ root


def check_definite(covariance: Covariance, components: Sandwich, repair: bool) -> Covariance:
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
        root = _repaired_root(covariance, components)
        covariance.matrix = root @ root.T
        note += (
            "Its negative eigenvalues, relative to HC0's, were set to zero. That can only enlarge "
            "standard errors, and repair=False prevents it. "
        )
    else:
        note += "It was not repaired, and a negative variance gives a NaN standard error. "
    note += "Some standard errors may still be far too small."
    covariance.notes.append(note)
    warn(note)
    return covariance
