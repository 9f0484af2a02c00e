"""The leverage of single units, Hᵢ = AᵢA⁻¹, and powers of I − Hᵢ."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.covariance.components import Sandwich, Variances
from mest.exceptions import DataError, listing
from mest.solvers.linear import standard_deviations

# How near to one an eigenvalue must be to count as one, allowing for finite differences.
_FULL = 1e-6
# Above this, a unit's leverage is looked at for an eigenvalue of one.
LARGE = 0.5
# Beyond this condition number of the bread, functions of H lose digits that a mixing saves.
_ILL_CONDITIONED = 1e8


class Run(NamedTuple):
    """Some units' ψᵢ, Hᵢ and variances, for the equations of a `Frame`."""

    positions: Array
    scores: Array
    leverage: Array
    variances: Array | None
    counts: Array


def equation_scales(components: Sandwich) -> Array:
    """A natural size for each equation, so that tolerances do not depend on units."""
    sizes = 1e-3 * standard_deviations(components.sandwich())
    if components.root is not None:  # for a fit that leaves no residual
        sizes += 1e-9 * np.abs(components.root.params)
    scales = standard_deviations(components.meat) + np.abs(components.bread) @ sizes
    return np.where(scales > 0, scales, 1.0)


def loadings_of(components: Sandwich, contrasts: Array) -> Array:
    """A⁻ᵀc for each contrast, (k, r), on the scaled equations."""
    return (contrasts @ components.inverse * equation_scales(components)).T


def _balance(bread: Array) -> tuple[Array, Array] | None:
    """If the equations are nearly collinear: a mixing that undoes that, and its inverse."""
    lengths = np.abs(bread).max(axis=0)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        return None
    left, singular, _ = np.linalg.svd(bread / lengths)
    if not 1e-15 < singular[-1] / singular[0] < 1 / _ILL_CONDITIONED:
        return None
    return (left / np.sqrt(singular)).T, left * np.sqrt(singular)


class Frame:
    """The equations, each divided by its scale. What allows it may have them mixed as well."""

    def __init__(self, components: Sandwich, may_mix: bool = True) -> None:
        self.components, self._scales = components, equation_scales(components)
        self._mixing = _balance(components.bread / self._scales[:, None]) if may_mix else None
        self._inverse = components.inverse * self._scales
        if self._mixing is not None:
            self._inverse = self._inverse @ self._mixing[1]
        self.total = None if components.root is None else self._rows(components.root.total)

    def _rows(self, values: Array) -> Array:
        """For values whose last axis runs over the equations."""
        values = values / self._scales
        return values if self._mixing is None else values @ self._mixing[0].T

    def original(self, scores: Array) -> Array:
        return (scores if self._mixing is None else scores @ self._mixing[1].T) * self._scales

    def loadings(self, scaled: Array) -> Array:
        """From those of `loadings_of`."""
        return scaled if self._mixing is None else self._mixing[1].T @ scaled

    def sandwich(self, meat: Array) -> Array:
        return self._inverse @ meat @ self._inverse.T

    def run(
        self, positions: Array, scores: Array, breads: Array, variances: Array | None = None
    ) -> Run:
        k, counts = len(self._scales), self.components.counts
        # Mixed first, since the product with the inverse magnifies what rounding leaves after it.
        breads = self._rows(breads.transpose(0, 2, 1)).transpose(0, 2, 1)
        leverage = (breads.reshape(-1, k) @ self._inverse).reshape(-1, k, k)
        if variances is not None:
            variances = self._rows(self._rows(variances).transpose(0, 2, 1)).transpose(0, 2, 1)
        counts = np.ones(len(breads)) if counts is None else counts[positions]
        return Run(positions, self._rows(scores), leverage, variances, counts)

    def runs(self, expected: Variances | None = None) -> Iterator[Run]:
        components = self.components
        for units, breads, variances in components.terms.blocks(expected):
            run = self.run(np.r_[units], components.scores[units], breads, variances)
            present = run.counts > 0
            if present.any():
                yield run if present.all() else _part(run, present)


def _part(run: Run, chosen: Array) -> Run:
    return Run._make(values if values is None else values[chosen] for values in run)


def inflate(
    frame: Frame, run: Run, vectors: Array, power: float, transposed: bool = False
) -> Array:
    """(I − Hᵢ)^(−power) @ vectors for each unit, with power 1/2 or 1.

    Where a unit alone determines a parameter, as with its own dummy, Hᵢ has an eigenvalue of one.
    That direction is left out, as by the generalised inverse of Pustejovsky and Tipton (2018).
    """
    # The series would pass over an eigenvalue of one, along which ψ is zero.
    is_large = np.abs(np.einsum("uii->u", run.leverage)) > LARGE
    small = run.leverage.transpose(0, 2, 1) if transposed else run.leverage
    result, active, term = vectors.copy(), np.arange(len(vectors)), vectors
    tolerance = 1e-14 * np.abs(vectors).max(axis=(1, 2))
    if is_large.any():
        active, term, small, tolerance = (a[~is_large] for a in (active, term, small, tolerance))
    # Leverages add up to the identity, so nearly all are small and the binomial series is quick.
    for order in range(1, 15):
        if not len(active):
            break
        term = small @ term * ((power + order - 1) / order)
        result[active if len(active) < len(result) else slice(None)] += term
        going = ~(np.abs(term).max(axis=(1, 2)) <= tolerance)
        if going.sum() < 0.5 * len(going) or order == 14:
            active, term, small, tolerance = (a[going] for a in (active, term, small, tolerance))
    if len(rest := np.union1d(active, np.flatnonzero(is_large))):
        result[rest] = _inflate_directly(frame, _part(run, rest), vectors[rest], power, transposed)
    return result


def _inflate_directly(
    frame: Frame, run: Run, vectors: Array, power: float, transposed: bool
) -> Array:
    # Only the equations that a unit enters matter, which among many dummies are few. With R those
    # rows of H, and H = E R, a function f has f(H) = I + E φ(R E) R for φ(λ) = (f(λ) − 1) / λ.
    entered = (run.leverage != 0).any(axis=2)
    chosen = np.argsort(~entered, axis=1, kind="stable")[:, : entered.sum(axis=1).max()]
    units = np.arange(len(chosen))[:, None]
    rows = run.leverage[units, chosen]
    identity = np.eye(chosen.shape[1])
    gap = identity - np.take_along_axis(rows, chosen[:, None], axis=2)
    full = _null_projector(gap)
    if frame.total is not None:
        # A unit that truly determines a parameter makes up the whole sum of that equation. One
        # that only comes near, through an extreme covariate, has a residual that must count.
        others = (frame.total - run.scores)[units, chosen]
        full[np.abs(full @ others[..., None]).max(axis=(1, 2)) > 1e-4] = 0.0
    gap += full
    _refuse_undefined(frame.components, gap, run.positions, power)
    divisor = gap if power == 1 else gap + _square_root(gap)
    phi = np.linalg.solve(divisor, identity - full) - full
    if transposed:
        return vectors + (phi @ rows).transpose(0, 2, 1) @ vectors[units, chosen]
    result = vectors.copy()
    result[units, chosen] += phi @ (rows @ vectors)
    return result


def _null_projector(matrices: Array) -> Array:
    """Onto the eigenvalues near zero and along the others, which needs no symmetry."""
    projector = np.zeros_like(matrices)
    singular = (np.abs(np.linalg.eigvals(matrices)) < 0.5 * _FULL).any(axis=1)
    near = _FULL * np.linalg.inv(matrices[singular] + _FULL * np.eye(matrices.shape[1]))
    # Its eigenvalues are about one or zero, and McWeeny's iteration makes them exactly so.
    for _ in range(10):
        square = near @ near
        near = 3 * square - 2 * square @ near
    projector[singular] = near
    return projector


def _refuse_undefined(components: Sandwich, gaps: Array, positions: Array, power: float) -> None:
    values = np.linalg.eigvals(gaps)
    reaches = (np.abs(values) < 1e-12).any(axis=1)
    exceeds = ((values.real < 0) & (np.abs(values.imag) < 1e-7)).any(axis=1) & (power != 1)
    if (bad := reaches if reaches.any() else exceeds).any():
        remedy = "'HC0'" if reaches.any() else "'HC3'"
        raise DataError(
            f"Leverage {'reaches' if reaches.any() else 'exceeds'} one for the units "
            f"{listing(components.units.labels[positions[bad]])}, so this correction is "
            f"undefined. Look there for an extreme covariate, or use cov_type={remedy}."
        )


def _square_root(matrices: Array) -> Array:
    """Denman and Beavers' iteration, which needs neither symmetry nor distinct eigenvalues."""
    root, inverse = matrices, np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
    for _ in range(40):
        before = root
        root, inverse = (root + np.linalg.inv(inverse)) / 2, (inverse + np.linalg.inv(root)) / 2
        if np.abs(root - before).max() < 1e-10 * np.abs(root).max():
            break
    return root
