"""Degrees of freedom for a variance estimate Σ (gᵢᵀψ̂ᵢ)², by matching its first two moments.

If the ψᵢ have variances Ψᵢ and ψ̂ᵢ = ψᵢ − HᵢΣψⱼ, then gᵢᵀψ̂ᵢ and gⱼᵀψ̂ⱼ have the covariance
Pᵢⱼ = δᵢⱼ gᵢᵀΨᵢgᵢ + uᵢᵀKuⱼ, where uᵢ = (Hᵢᵀgᵢ, Ψᵢgᵢ) and K = [[ΣΨᵢ, −I], [−I, 0]]. So sums over
all pairs of units need only matrices of 2k rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.solvers.linear import standardised


class Terms(NamedTuple):
    """For some units and r contrasts: gᵢ and Ψᵢgᵢ, (units, k, r), and the sum of the Ψᵢ.

    That sum may have a first axis, for variances that differ between the contrasts.
    """

    g: Array
    psi_g: Array
    variance: Array
    leverage: Array
    counts: Array

    def rows(self) -> Array:
        """The uᵢ, (r, units, 2k), each times the root of its count."""
        u = np.concatenate([self.leverage.transpose(0, 2, 1) @ self.g, self.psi_g], axis=1)
        return np.ascontiguousarray(u.transpose(2, 0, 1)) * np.sqrt(self.counts)[:, None]


def of_unit_length(loadings: Array) -> Array:
    """A contrast's length does not matter, but its fourth power could overflow."""
    lengths = np.linalg.norm(loadings, axis=0)
    return loadings / np.where(lengths > 0, lengths, 1.0)


def independent(contrasts: Array, matrix: Array) -> Array:
    """The same hypothesis, in rows whose covariance under `matrix` is the identity."""
    correlation, scales = standardised(contrasts @ matrix @ contrasts.T)
    values, vectors = np.linalg.eigh(correlation)
    return (vectors / np.sqrt(values)).T / scales @ contrasts


def _times_k(rows: Array, variance: Array) -> Array:
    first, second = np.split(rows, 2, axis=-1)
    return np.concatenate([first @ variance - second, -first], axis=-1)


def satterthwaite(parts: Iterable[Terms]) -> Array:
    """tr(P)² / tr(P²) for each contrast."""
    variance = trace = squares = gram = weighted = np.zeros(())
    held: list[tuple[Array, Array]] = []

    def release() -> tuple[Array, Array]:
        rows, diagonals = (np.concatenate(values, axis=1) for values in zip(*held))
        held.clear()
        return rows, diagonals

    def grams() -> tuple[Array, Array]:
        rows, diagonals = release()
        across = rows.transpose(0, 2, 1)
        return gram + across @ rows, weighted + (across * diagonals[:, None]) @ rows

    for part in parts:
        if sum(rows.shape[1] for rows, _ in held) > 2 * part.g.shape[1]:
            gram, weighted = grams()
        diagonals = np.einsum("ukr,ukr->ru", part.g, part.psi_g)
        held.append((part.rows(), diagonals))
        variance = variance + part.variance
        trace, squares = trace + diagonals @ part.counts, squares + diagonals**2 @ part.counts
    if gram.ndim or sum(rows.shape[1] for rows, _ in held) > 2 * np.size(variance, -1):
        product, crossed = (_times_k(matrix, variance) for matrix in grams())
    else:  # so few units that their pairs make the smaller matrix
        rows, diagonals = release()
        product = _times_k(rows, variance) @ rows.transpose(0, 2, 1)
        crossed = product * diagonals[:, None]
    squares = squares + 2 * np.einsum("rii->r", crossed) + np.einsum("rij,rji->r", product, product)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (trace + np.einsum("rii->r", product)) ** 2 / squares


def wishart(parts: Callable[[], Iterable[Terms]]) -> float:
    """The degrees of freedom of the Wishart with the total variance of the contrasts' covariance.

    This is Pustejovsky and Tipton's (2018) HTZ. Each Pᵢⱼ is now a q x q matrix, and once their
    expected sum is the identity, the answer is q (q + 1) / Σ [tr(Pᵢⱼ²) + tr(Pᵢⱼ)²].
    """
    variance = expected = np.zeros(())
    held: list[Array] = []
    for part in parts():
        variance = variance + part.variance
        expected = expected + np.tensordot(part.counts, _own_blocks(part), 1)
        held.append(part.rows())
        if sum(rows.shape[1] for rows in held) > 2 * held[0][:, 0].size:
            held = [_shortened(np.concatenate(held, axis=1))]
    rows = np.concatenate(held, axis=1)
    expected = expected + np.tensordot(_times_k(rows, variance), rows, ((1, 2), (1, 2)))
    values, vectors = np.linalg.eigh(expected)
    if not values[0] > 1e-12 * values[-1]:
        return np.nan
    whiten = vectors / np.sqrt(values)
    total = _over_pairs(np.tensordot(whiten.T, rows, 1), variance)
    for part in parts():
        own, rows = whiten.T @ _own_blocks(part) @ whiten, np.tensordot(whiten.T, part.rows(), 1)
        shared = np.einsum("suk,tuk->ust", _times_k(rows, variance), rows)
        other = own * part.counts[:, None, None] + 2 * shared
        total += np.einsum("ust,uts->", own, other) + np.einsum("uss,utt->", own, other)
    return len(values) * (len(values) + 1) / total


def _own_blocks(part: Terms) -> Array:
    return part.g.transpose(0, 2, 1) @ part.psi_g


def _shortened(rows: Array) -> Array:
    """Fewer rows with the same sums of products."""
    q, count, width = rows.shape
    triangle = np.asarray(np.linalg.qr(rows.transpose(1, 0, 2).reshape(count, -1), mode="r"))
    return triangle.reshape(-1, q, width).transpose(1, 0, 2)


def _over_pairs(rows: Array, variance: Array) -> float:
    """Σ [tr(Wᵢⱼ²) + tr(Wᵢⱼ)²] for Wᵢⱼ = uᵢᵀKuⱼ, by whichever of two products is smaller."""
    moved, total = _times_k(rows, variance), 0.0
    if rows.shape[1] <= rows.shape[2]:
        traces = np.tensordot(moved, rows, ((0, 2), (0, 2)))
        for one in moved:
            blocks = one @ rows.transpose(0, 2, 1)
            total += np.einsum("tij,tji->", blocks, blocks)
        return total + np.square(traces).sum()
    for one, moved_one in zip(rows, moved):
        forth, back = moved_one.T @ rows, moved.transpose(0, 2, 1) @ one
        total += np.einsum("tij,tji->", forth, forth + back)
    return total
