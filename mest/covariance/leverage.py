"""Corrections for the leverage of single units, AᵢA⁻¹, and their degrees of freedom."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.covariance.components import Components
from mest.covariance.result import Covariance
from mest.exceptions import DataError, check_option, listing
from mest.solvers.linear import standard_deviations


class _Run(NamedTuple):
    """Some units' ψᵢ, AᵢA⁻¹ and working variances, each equation divided by its scale."""

    positions: Array
    scores: Array
    leverage: Array
    variances: Array | None
    counts: Array


def _scales(components: Components) -> Array:
    """A natural size for each equation, so that tolerances do not depend on units."""
    through_bread = np.abs(components.bread) @ standard_deviations(components.sandwich())
    scales = standard_deviations(components.meat) + 1e-3 * through_bread
    return np.where(scales > 0, scales, 1.0)


def _runs(components: Components, working: bool = False) -> Iterator[_Run]:
    scales, counts = _scales(components), components._counts
    k = len(scales)
    for units, breads, variances in components._terms.blocks(working):
        leverage = (breads.reshape(-1, k) @ (components._inverse * scales)).reshape(-1, k, k)
        leverage /= scales[:, None]
        run = _Run(
            np.arange(units.start, units.stop),
            components._scores[units] / scales,
            leverage,
            None if variances is None else variances / np.outer(scales, scales),
            np.ones(len(breads)) if counts is None else counts[units],
        )
        present = run.counts > 0
        yield run if present.all() else _Run._make(a if a is None else a[present] for a in run)


def _refuse_full_leverage(
    components: Components, leverage: Array, positions: Array, power: float
) -> None:
    gaps = 1 - np.linalg.eigvals(leverage)
    bad = np.abs(gaps) < 1e-7
    if power != 1:
        bad |= (gaps.real < 0) & (np.abs(gaps.imag) < 1e-7)
    if bad.any():
        units = components._units.labels[positions[bad.any(axis=1)]]
        raise DataError(
            f"Leverage reaches one for the units {listing(units)}: each alone determines some "
            "parameter, such as its own dummy, so this correction is undefined. Drop that term "
            "or unit, or use cov_type='fay-graubard' without df='tilde', or 'HC1'."
        )


def _inflate(
    components: Components, leverage: Array, vectors: Array, positions: Array, power: float
) -> Array:
    """(I − leverage)^(−power) @ vectors for each unit, with power 1/2 or 1."""
    # Leverages add up to the identity, so nearly all are small and the binomial series is quick.
    result, active, term, small = vectors.copy(), np.arange(len(vectors)), vectors, leverage
    tolerance = 1e-14 * np.abs(vectors).max(axis=(1, 2))
    for order in range(1, 15):
        term = small @ term * ((power + order - 1) / order)
        result[active if len(active) < len(result) else slice(None)] += term
        going = ~(np.abs(term).max(axis=(1, 2)) <= tolerance)
        if going.sum() < 0.5 * len(going) or order == 14:
            active, term, small, tolerance = (a[going] for a in (active, term, small, tolerance))
        if not len(active):
            break
    # A unit that is fitted exactly has ψ = 0, which the series passes over whatever its leverage.
    suspects = np.flatnonzero(np.abs(np.einsum("uii->u", leverage)) > 0.5)
    checked = np.union1d(active, suspects)
    if len(checked):
        _refuse_full_leverage(components, leverage[checked], positions[checked], power)
    if len(active):
        gap = np.eye(leverage.shape[1]) - leverage[active]
        result[active] = np.linalg.solve(gap if power == 1 else _square_root(gap), vectors[active])
    return result


def _square_root(matrices: Array) -> Array:
    """Denman and Beavers' iteration, which needs neither symmetry nor distinct eigenvalues."""
    root, inverse = matrices, np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
    for _ in range(40):
        before = root
        root, inverse = (root + np.linalg.inv(inverse)) / 2, (inverse + np.linalg.inv(root)) / 2
        if np.abs(root - before).max() < 1e-10 * np.abs(root).max():
            break
    return root


def _scaled_sandwich(components: Components, meat: Array) -> Array:
    scales = _scales(components)
    return components.sandwich(meat * np.outer(scales, scales))


def _corrected(components: Components, power: float, name: str, df: str | None) -> Covariance:
    if df in ("hat", "tilde"):
        raise DataError(
            f"df={df!r} belongs to cov_type='fay-graubard'. Here use df='satterthwaite'."
        )
    check_option("df", df, (None, "satterthwaite"))
    meat = np.zeros_like(components.meat)
    for run in _runs(components):
        scores = _inflate(components, run.leverage, run.scores[..., None], run.positions, power)[
            ..., 0
        ]
        meat += (scores.T * run.counts) @ scores
    covariance = Covariance(_scaled_sandwich(components, meat), name)
    if df:
        covariance.description += ", Satterthwaite df"
        covariance.contrast_df = partial(_satterthwaite_df, components, power)
    return covariance


def hc2(components: Components, df: str | None = None) -> Covariance:
    """Kauermann and Carroll (2001), with the degrees of freedom of Bell and McCaffrey (2002)."""
    return _corrected(components, 0.5, "HC2 (Kauermann-Carroll)", df)


def hc3(components: Components, df: str | None = None) -> Covariance:
    """Mancl and DeRouen (2001)."""
    return _corrected(components, 1.0, "HC3 (Mancl-DeRouen)", df)


def _fay_graubard_factors(run: _Run, bound: float) -> Array:
    return (1 - np.minimum(bound, np.einsum("uii->ui", run.leverage))) ** -0.5


def fay_graubard(components: Components, bound: float = 0.75, df: str | None = None) -> Covariance:
    """Fay and Graubard (2001)."""
    check_option("df", df, (None, "hat", "tilde"))
    if not isinstance(bound, int | float | np.floating) or not 0 <= bound < 1:
        raise DataError(f"bound must be at least 0 and below 1, not {bound!r}.")
    meat = np.zeros_like(components.meat)
    for run in _runs(components):
        scores = run.scores * _fay_graubard_factors(run, bound)
        meat += (scores.T * run.counts) @ scores
    covariance = Covariance(_scaled_sandwich(components, meat), f"Fay-Graubard, bound {bound:g}")
    if df:
        covariance.description += f", df {df}"
        covariance.contrast_df = partial(
            _fay_graubard_df, components, bound, meat if df == "tilde" else None
        )
    return covariance


class _QuadraticForm:
    """Satterthwaite's degrees of freedom for a variance estimate Σ (gᵢᵀψ̂ᵢ)², for r contrasts.

    If the ψᵢ have variances Ψᵢ and ψ̂ᵢ = ψᵢ − AᵢA⁻¹Σψⱼ, the gᵢᵀψ̂ᵢ have the covariance
    P = diag(gᵢᵀΨᵢgᵢ) + U K Uᵀ, where U has rows (gᵢᵀAᵢA⁻¹, gᵢᵀΨᵢ) and K = [[ΣΨᵢ, −I], [−I, 0]].
    So tr(P)² / tr(P²) needs only sums of 2k x 2k matrices.
    """

    def __init__(self, r: int, k: int) -> None:
        self._diagonal, self._squares = np.zeros(r), np.zeros(r)
        self._gram, self._weighted = np.zeros((2, r, 2 * k, 2 * k))

    def add(self, run: _Run, g: Array, psi_g: Array) -> None:
        """`g` and `psi_g` = Ψᵢgᵢ have shape (units, k, r)."""
        diagonal = np.einsum("ukr,ukr->ru", g, psi_g)
        rows = np.concatenate([run.leverage.transpose(0, 2, 1) @ g, psi_g], axis=1)
        rows = np.ascontiguousarray(rows.transpose(2, 0, 1))
        counted = rows.transpose(0, 2, 1) * run.counts
        self._diagonal += diagonal @ run.counts
        self._squares += diagonal**2 @ run.counts
        self._gram += counted @ rows
        self._weighted += (counted * diagonal[:, None]) @ rows

    def df(self, total_variance: Array) -> Array:
        k = total_variance.shape[-1]
        middle = np.zeros_like(self._gram)
        middle[:, :k, :k] = total_variance
        middle[:, :k, k:] = middle[:, k:, :k] = -np.eye(k)
        product = middle @ self._gram
        trace = self._diagonal + np.einsum("rii->r", product)
        cross = np.einsum("rij,rji->r", middle, self._weighted)
        with np.errstate(invalid="ignore"):
            return trace**2 / (
                self._squares + 2 * cross + np.einsum("rij,rji->r", product, product)
            )


def _loadings(components: Components, contrasts: Array) -> Array:
    """A⁻ᵀc for each contrast, (k, r), on the scaled equations and of length one."""
    loadings = (contrasts @ components._inverse * _scales(components)).T
    lengths = np.linalg.norm(loadings, axis=0)
    return loadings / np.where(lengths > 0, lengths, 1.0)


def _satterthwaite_df(components: Components, power: float, contrasts: Array) -> Array:
    loadings = _loadings(components, contrasts)
    form, total = _QuadraticForm(len(contrasts), len(loadings)), np.zeros_like(components.meat)
    for run in _runs(components, working=True):
        assert run.variances is not None
        repeated = np.broadcast_to(loadings, (len(run.scores), *loadings.shape))
        g = _inflate(components, run.leverage.transpose(0, 2, 1), repeated, run.positions, power)
        form.add(run, g, run.variances @ g)
        total += np.tensordot(run.counts, run.variances, 1)
    return form.df(total)


def _fay_graubard_df(
    components: Components, bound: float, pooled: Array | None, contrasts: Array
) -> Array:
    """As in saws: "hat" uses each unit's own meat, "tilde" shares of the `pooled` one."""
    loadings = _loadings(components, contrasts)
    form = _QuadraticForm(len(contrasts), len(loadings))
    total = np.zeros((len(contrasts), len(loadings), len(loadings)))
    scaled_contrasts = contrasts.T / _scales(components)[:, None]
    for run in _runs(components):
        factors = _fay_graubard_factors(run, bound)
        g = factors[:, :, None] * loadings
        if pooled is None:
            scores = run.scores * factors
            form.add(run, g, scores[:, :, None] * np.einsum("uk,ukr->ur", scores, g)[:, None])
            total += (scores.T * run.counts) @ scores
        else:
            # (A − Aᵢ)⁻¹ − A⁻¹ = A⁻¹ (I − AᵢA⁻¹)⁻¹ AᵢA⁻¹
            moved = _inflate(
                components, run.leverage, run.leverage @ scaled_contrasts, run.positions, 1.0
            )
            shares = np.einsum("kr,ukr->ur", loadings, moved)
            form.add(run, g, shares[:, None] * (pooled @ g))
            total += (run.counts @ shares)[:, None, None] * pooled
    return form.df(total)
