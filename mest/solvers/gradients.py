"""Recognise equations that are the gradient of an objective, such as a likelihood's scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mest._typing import Array
from mest.solvers.blocks import triangular_blocks
from mest.solvers.newton import is_finite
from mest.solvers.system import Point, System

# Loose enough for forward differences.
_SYMMETRY = 2e-4


class Stage(NamedTuple):
    """Some equations, which determine the parameters `free` once the earlier stages are solved.

    Attributes:
        factors: Multipliers that make the equations the gradient of an objective to maximise:
            people drop signs and constants. Empty if there are none; two if the sign is unclear.
    """

    equations: Array
    free: Array
    factors: tuple[Array, ...]

    def hessian(self, jacobian: Array) -> Array:
        return symmetric(self.factors[0][:, None] * jacobian[np.ix_(self.equations, self.free)])


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def may_be_saddle(jacobian: Array) -> bool:
    """False if no multipliers can make any stage's Jacobian symmetric and indefinite."""
    if len(jacobian) == 1:
        return False
    ratios = jacobian / jacobian.diagonal()[:, None]
    products = ratios * ratios.T
    if not products.min() > -1e-6:
        return True
    return bool(lapack.dpotrf(np.copysign(np.sqrt(np.abs(products)), ratios))[1])


def keeps_its_curvature(jacobians: Sequence[Array]) -> bool:
    """Whether a path could have been that of a linear system, or on a concave objective."""
    earlier, last = jacobians[:-1], jacobians[-1]
    if any((other.diagonal() * last.diagonal()).min() < 0 for other in earlier):
        return False
    return not any(map(may_be_saddle, earlier)) or np.allclose(earlier[0], last, 1e-4, 0)


def is_indefinite(hessian: Array) -> bool:
    scales = np.sqrt(np.abs(hessian.diagonal()))
    if not (scales > 0).all():
        return bool(hessian[scales == 0].any())
    values = np.linalg.eigvalsh(hessian / np.outer(scales, scales))
    return bool(values[0] < -1e-9 and values[-1] > 1e-9)


def neighbours(system: System, point: Point) -> list[Point]:
    """Two points at which the Jacobian has changed noticeably, if it changes at all."""
    extent = np.abs(point.params)
    reach = np.where(point.spread > 0, point.spread, np.inf)[:, None] / np.abs(point.jacobian)
    # The first factor is about the root of the number of rows.
    reach = 1e12 * system.negligible * np.where(np.isnan(reach), np.inf, reach).min(axis=0)
    reach = np.where(np.isfinite(reach), reach, 0.1 * np.where(extent > 0, extent, 1.0))
    near = np.where(extent > 1e-6 * reach, np.minimum(reach, 0.3 * extent), reach)
    found, mixes = [], np.random.default_rng(0).uniform(0.4, 1, (2, len(extent)))
    for step in mixes * near * [np.ones(len(extent)), -((-1.0) ** np.arange(len(extent)))]:
        for share in (1, -1, 0.1, -0.1, 1e-3):
            if is_finite(moved := system.at(point.params + share * step)):
                found.append(moved)
                break
    return found


def find_stages(jacobians: list[Array]) -> list[Stage]:
    """The stages of a system, from its Jacobians at several points."""
    stacked = np.array(jacobians)
    return [
        Stage(equations, free, _factors(stacked[:, equations][:, :, free]))
        for equations, free in triangular_blocks((stacked != 0).any(axis=0))
    ]


def _factors(jacobians: Array) -> tuple[Array, ...]:
    k = jacobians.shape[1]
    diagonals = np.einsum("pii->pi", jacobians)
    off_diagonal = jacobians[:, ~np.eye(k, dtype=bool)]
    # Constant entries are symmetric by accident, and a Lagrange multiplier has no curvature.
    varies = np.ptp(off_diagonal, axis=0) > 10 * _SYMMETRY * np.abs(off_diagonal).max(axis=0)
    if not varies.any() or not diagonals.any(axis=0).all():
        return ()
    factors = _symmetrisers(jacobians)
    if factors is None:
        return ()
    # A parameter that enters linearly has the right curvature everywhere.
    curvatures = diagonals * factors
    falls, rises = (curvatures <= 0).all(axis=0).sum(), (curvatures >= 0).all(axis=0).sum()
    if bool(falls) != bool(rises):
        return (factors if falls else -factors,)
    return (factors, -factors) if falls >= rises else (-factors, factors)


def _symmetrisers(jacobians: Array) -> Array | None:
    """Multipliers of the rows that make every one of the matrices symmetric."""
    k = jacobians.shape[1]
    roots = np.sqrt(np.abs(np.einsum("pii->pi", jacobians)).max(axis=0))
    links = np.sqrt(np.abs(jacobians * jacobians.transpose(0, 2, 1))) / np.outer(roots, roots)
    # Each new row is tied to the known ones through the pair of entries that is least rounded.
    strengths, best = np.minimum(links.max(axis=0), 1.0), links.argmax(axis=0)
    factors, known = np.ones(k), np.arange(k) == 0
    while not known.all():
        candidates = strengths * np.outer(known, ~known)
        i, j = np.unravel_index(np.argmax(candidates), (k, k))
        if not candidates[i, j] > 0:
            return None
        factors[j] = factors[i] * jacobians[best[i, j], i, j] / jacobians[best[i, j], j, i]
        known[j] = True
    scaled = jacobians * factors[:, None]
    sizes = roots * np.sqrt(np.abs(factors))
    allowed = _SYMMETRY * (np.abs(scaled) + np.outer(sizes, sizes))
    return factors if (np.abs(scaled - scaled.transpose(0, 2, 1)) <= allowed).all() else None
