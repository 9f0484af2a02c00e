"""Which contrasts have a variance that the data can estimate.

A sandwich measures how ψ differs between units. Where a combination of the equations involves
one unit alone, or fits every unit exactly, the root sets it to zero in all of them, and what is
left of its variance is rounding error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mest._typing import Array
from mest.covariance.components import Root, Sandwich
from mest.covariance.leaning import free_directions

_EPS = float(np.finfo(float).eps)
# The share of a variance that is lost when the terms of a sandwich cancel.
_CANCELLED = 4e-15
# Steps along all the parameters at once, with no pattern that a design could share.
_GOLDEN = (np.sqrt(5) - 1) / 2


class Way(NamedTuple):
    """Clusters that a covariance takes the sums of psi over, with the plain meat of those sums.

    Attributes:
        labels: A code for each unit, the names of Dask columns, or None for the units themselves.
    """

    meat: Array
    n_clusters: int
    noun: str
    labels: Array | str | None = None


class Solitary(NamedTuple):
    """A basis of the combinations of equations, split by whether they involve one cluster alone.

    `contrasts @ own` and `contrasts @ shared` are a contrast's coordinates in the two parts.
    The orthonormal columns of `free`, in units of `scales`, span the directions of the parameters
    that those clusters alone determine.
    """

    own: Array
    shared: Array
    free: Array
    scales: Array
    noun: str
    n_clusters: int

    def is_leant_on(self, contrasts: Array) -> Array:
        """Rows that some cluster's own noise moves without adding to their variance."""
        scaled = contrasts * self.scales
        return _squares(scaled @ self.free) > 1e-8 * _squares(scaled)


class Estimability(NamedTuple):
    """Plain arrays that judge any contrast of the fitted parameters.

    Attributes:
        noise: `contrasts @ noise` has the length of the rounding error in a standard error.
        constant: A mask of the equations that hold no data, such as the last one of `Ratio`.
        loadings: `contrasts @ loadings` are the sizes of a contrast's parts in each equation.
    """

    noise: Array
    constant: Array | None = None
    loadings: Array | None = None
    solitary: tuple[Solitary, ...] = ()

    def is_fixed(self, contrasts: Array) -> Array:
        """Rows that do not depend on the data at all, and so truly have no variance."""
        if self.constant is None or self.loadings is None:
            return np.count_nonzero(contrasts, axis=1) == 0
        parts = np.abs(contrasts @ self.loadings)
        return parts @ ~self.constant <= 1e-13 * (parts @ self.constant)

    def is_lost(self, contrasts: Array, variances: Array) -> Array:
        """Rows whose variance the data cannot estimate."""
        lost = np.abs(variances) <= _squares(contrasts @ self.noise)
        for way in self.solitary:  # the rows that only single clusters inform
            lost |= _squares(contrasts @ way.shared) < 1e-12 * _squares(contrasts @ way.own)
        return lost & ~self.is_fixed(contrasts) if lost.any() else lost


def _squares(rows: Array) -> Array:
    return (rows * rows).sum(axis=1)


def assess(components: Sandwich, ways: Sequence[Way]) -> Estimability | None:
    """Judge a fit whose covariance sums psi over `ways`. Only a suspect one is evaluated again."""
    root, inverse = components.root, components.inverse
    if root is None:
        return None
    spread = np.sqrt(np.maximum(components.meat.diagonal(), root.squares))
    terms = np.abs(components.bread).dot(np.abs(root.params))
    rounding = _EPS * max(2.0, 200 / components.nobs**0.5) * terms
    # Zero on every row, but for rounding or for the solver's last step.
    exact = spread <= np.maximum(rounding, np.minimum(3 * np.abs(root.total), 1e-10 * terms))
    floor = _CANCELLED**0.5 * spread
    constant = loadings = None
    if has_exact := exact.any():
        floor = np.where(exact, 3 * np.maximum(spread, rounding), floor)
        nearby, sizes = _nearby(components, root, spread, exact)
        constant = components.constant_equations(nearby, exact)
        floor[constant] = 0.0
        loadings = inverse * sizes
    varying = np.ones(len(spread), dtype=bool) if constant is None else ~constant
    solitary = []
    for way in ways:
        if (has_exact and exact[varying].any()) or _is_suspect(
            way.meat, root.total, spread, varying
        ):
            nearby, sizes = _nearby(components, root, spread, exact)
            found = _solitary(components, way, nearby, sizes, varying, floor)
            solitary += [] if found is None else [found]
    return Estimability(inverse * floor, constant, loadings, tuple(solitary))


def _is_suspect(meat: Array, total: Array, spread: Array, varying: Array) -> bool:
    """Whether, in some direction, the clusters' sums are no larger than their total."""
    if not varying.all():
        meat, total, spread = meat[varying][:, varying], total[varying], spread[varying]
    excess = (meat - 2 * total[:, None] * total) / (spread[:, None] * spread)
    excess.flat[:: len(excess) + 1] -= 1e-10
    return len(excess) > 0 and lapack.dpotrf(excess)[1] != 0


def _nearby(components: Sandwich, root: Root, spread: Array, exact: Array) -> tuple[Array, Array]:
    """Parameters a little off the root, and the size of each equation there."""
    slopes, k = np.abs(components.bread), len(spread)
    sensitivity = (slopes / np.where(exact, np.inf, spread)[:, None]).max(axis=0)
    steps = 0.1 / np.sqrt(k) / np.where(sensitivity > 0, sensitivity, np.inf)
    # A slope that is only rounding error would send a parameter far beyond its own scale.
    scales = np.abs(root.params) + np.abs(components.inverse) @ spread
    steps = np.maximum(np.minimum(steps, scales), 1e-8 * np.abs(root.params))
    steps = np.where(steps > 0, steps, 1e-8) * (0.5 + np.arange(1, k + 1) * _GOLDEN % 1)
    return root.params + steps, spread + slopes @ steps


def _solitary(
    components: Sandwich, way: Way, nearby: Array, sizes: Array, varying: Array, floor: Array
) -> Solitary | None:
    """Find the combinations of equations that are zero outside one cluster.

    Each cluster draws two random tags. Weighting the rows by the square of such a combination,
    the tags have no variance, so it is an eigenvector of the first tag's moments.
    """
    scales = varying / sizes
    moments = components.tag_moments(nearby, scales, way.labels)
    if moments is None or not moments[0].trace() > 0 or components.root is None:
        return None
    lengths = np.sqrt(moments[0].diagonal())
    units = (lengths > 0) / np.where(lengths > 0, lengths, 1.0)
    plain, first, second, squares = moments * np.outer(units, units)
    values, vectors = np.linalg.eigh(plain)
    kept = values > 1e-13 * values[-1]
    whiten = vectors[:, kept] / np.sqrt(values[kept])
    tags, basis = np.linalg.eigh(whiten.T @ first @ whiten)
    basis = whiten @ basis

    def form(matrix: Array, columns: Array) -> Array:
        return ((matrix @ columns) * columns).sum(axis=0)

    variance = form(squares, basis) - form(first, basis) ** 2 - form(second, basis) ** 2
    confined, to_equations = np.abs(variance) < 1e-7, (units * scales)[:, None]
    root_total = components.root.total
    excess = way.meat - np.outer(root_total, root_total)

    # With few rows, chance alone can confine a combination to one cluster, but not at the root too.
    def holds_at_root(combinations: Array) -> Array:
        allowed = 1e-6 * (root_total @ combinations) ** 2 + 100 * _squares(combinations.T * floor)
        return np.abs(form(excess, combinations)) <= allowed

    doubtful = np.flatnonzero(confined & ~holds_at_root(basis * to_equations))
    if len(doubtful) and not confined.all():
        # Where equations are redundant, a combination can be written in many ways: take the best.
        spare = vectors[:, ~kept] * to_equations
        moved = spare.T @ excess @ (basis[:, doubtful] * to_equations)
        steps = np.linalg.lstsq(spare.T @ excess @ spare, moved, rcond=1e-10)[0]
        basis[:, doubtful] -= vectors[:, ~kept] @ steps
    # Combinations in the same cluster come out mixed, so part those that hold from the others.
    for same in np.split(doubtful, np.flatnonzero(np.diff(tags[doubtful]) > 1e-5) + 1):
        if len(same) > 1:
            mixed = basis[:, same] * to_equations
            basis[:, same] = basis[:, same] @ np.linalg.eigh(mixed.T @ excess @ mixed)[1]
    combinations = basis * to_equations
    own = confined & holds_at_root(combinations)
    if not own.any():
        return None
    to_scaled = components.inverse * (lengths / np.where(scales > 0, scales, np.inf))
    coordinates = to_scaled @ plain @ basis
    free = free_directions(components, way.labels, combinations[:, own], sizes)
    errors = np.linalg.norm(components.inverse * sizes, axis=1)
    free = np.linalg.qr(free / errors[:, None])[0]
    return Solitary(
        coordinates[:, own], coordinates[:, ~own], free, errors, way.noun, way.n_clusters
    )
