"""Leverage corrections where each unit's bread is Aᵢ = aᵢbᵢᵀ, as in a single-index model.

Then Hᵢ = aᵢbᵢᵀA⁻¹ has the one eigenvalue hᵢ = bᵢᵀA⁻¹aᵢ, and for any function f with f(0) = 1,
f(Hᵢ)ψᵢ = ψᵢ + aᵢ (bᵢᵀA⁻¹ψᵢ) (f(hᵢ) − 1) / hᵢ.
"""

import numpy as np

from mest._products import weighted_cross
from mest._typing import Array
from mest.covariance.components import Factored, Sandwich
from mest.covariance.leverage import LARGE, Frame, inflate


def inflated_meat(components: Sandwich, power: float) -> Array | None:
    """The sum of squares of (I − Hᵢ)^(−power) ψᵢ, or None if the breads are of another form."""
    meat, counts = np.zeros_like(components.meat), components.counts
    for piece in components.terms.factored_breads():
        if piece is None:
            return None
        counted = None if counts is None else counts[piece.units]
        if counted is not None and not counted.all():
            piece, counted = piece.of(counted > 0), counted[counted > 0]
        if len(piece.scores):
            inflated = _inflated(components, piece, power)
            meat += weighted_cross(inflated, counted, inflated)
    return meat if np.isfinite(meat).all() else None


def _inflated(components: Sandwich, piece: Factored, power: float) -> Array:
    _, scores, left, right = piece
    # Laid out as the other factor is, which makes the products with it quicker.
    solved = np.matmul(right, components.inverse, out=np.empty_like(left))
    leverage = np.einsum("uk,uk->u", solved, left)
    large = np.abs(leverage) > LARGE
    gap = 1 - np.where(large, 0.0, leverage)
    divisor = gap if power == 1 else gap + np.sqrt(gap)
    inflated = left * (np.einsum("uk,uk->u", solved, scores) / divisor)[:, None]
    inflated += scores
    if large.any():
        frame, few = Frame(components), piece.of(large)
        run = frame.run(
            np.asarray(few.units), few.scores, few.left[:, :, None] * few.right[:, None]
        )
        inflated[large] = frame.original(inflate(frame, run, run.scores[..., None], power)[..., 0])
    return inflated
