"""Corrections for the leverage of single units, and Fay and Graubard's degrees of freedom."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.covariance import degrees, rank_one
from mest.covariance.components import Sandwich
from mest.covariance.degrees import Terms
from mest.covariance.leverage import Frame, Run, equation_scales, inflate, loadings_of
from mest.covariance.result import Covariance
from mest.covariance.satterthwaite import Satterthwaite
from mest.exceptions import DataError, check_option


def _outer_sum(scores: Array, run: Run) -> Array:
    return (scores.T * run.counts) @ scores


def _inflated_meat(frame: Frame, run: Run, power: float) -> Array:
    return _outer_sum(inflate(frame, run, run.scores[..., None], power)[..., 0], run)


def _corrected(components: Sandwich, power: float, name: str, df: str | None) -> Covariance:
    if df in ("hat", "tilde"):
        raise DataError(
            f"df={df!r} belongs to cov_type='fay-graubard'. Use that, or df='satterthwaite'."
        )
    check_option("df", df, (None, "satterthwaite"))
    if (meat := rank_one.inflated_meat(components, power)) is not None:
        covariance = Covariance(components.sandwich(meat), name)
    else:
        frame = Frame(components)
        parts = (_inflated_meat(frame, run, power) for run in frame.runs())
        covariance = Covariance(frame.sandwich(sum(parts, np.zeros_like(components.meat))), name)
    if df:
        covariance.description += ", Satterthwaite df"
        covariance.degrees = Satterthwaite(components, covariance.matrix, power)
    return covariance


def hc2(components: Sandwich, df: str | None = None) -> Covariance:
    """Kauermann and Carroll (2001), with the degrees of freedom of Bell and McCaffrey (2002)."""
    return _corrected(components, 0.5, "HC2 (Kauermann-Carroll)", df)


def hc3(components: Sandwich, df: str | None = None) -> Covariance:
    """Mancl and DeRouen (2001)."""
    return _corrected(components, 1.0, "HC3 (Mancl-DeRouen)", df)


def _fay_graubard_factors(run: Run, bound: float) -> Array:
    return (1 - np.minimum(bound, np.einsum("uii->ui", run.leverage))) ** -0.5


def fay_graubard(components: Sandwich, bound: float = 0.75, df: str | None = None) -> Covariance:
    """Fay and Graubard (2001)."""
    check_option("df", df, (None, "hat", "tilde"))
    if not isinstance(bound, int | float | np.floating) or not 0 <= bound < 1:
        raise DataError(f"bound must be at least 0 and below 1, not {bound!r}.")
    meat, of_hc2 = np.zeros((2, *components.meat.shape))
    frame = Frame(components, may_mix=False)
    for run in frame.runs():
        meat += _outer_sum(run.scores * _fay_graubard_factors(run, bound), run)
        try:
            of_hc2 += _inflated_meat(frame, run, 0.5)
        except DataError:
            of_hc2 *= np.nan
    covariance = Covariance(frame.sandwich(meat), f"Fay-Graubard, bound {bound:g}")
    covariance.benchmark = frame.sandwich(of_hc2)
    if df:
        pooled = meat if df == "tilde" else None
        covariance.description += f", df {df}"
        covariance.degrees = _FayGraubardDegrees(components, covariance.matrix, bound, pooled)
    return covariance


class _FayGraubardDegrees(NamedTuple):
    components: Sandwich
    matrix: Array
    bound: float
    pooled: Array | None

    def _terms(self, loadings: Array, joint: bool) -> Iterator[Terms]:
        return _fay_graubard_terms(self.components, self.bound, self.pooled, loadings, joint)

    def single(self, contrasts: Array) -> Array:
        loadings = degrees.of_unit_length(loadings_of(self.components, contrasts))
        return degrees.satterthwaite(self._terms(loadings, False))

    def joint(self, contrasts: Array) -> float:
        loadings = loadings_of(self.components, degrees.independent(contrasts, self.matrix))
        return degrees.wishart(partial(self._terms, loadings, True))


def _stage_parts(
    components: Sandwich, pooled: Array, loadings: Array, joint: bool
) -> list[tuple[Array, Array]]:
    """Each stage's loadings, weighted by its part of the variance, and its part of the contrasts.

    So a function of one model's parameters shares out its variance as that model does alone.
    """
    scales, parts = equation_scales(components), []
    for stage in components.stages:
        own, contrast = np.zeros((2, *loadings.shape))
        span = stage.span
        own[span] = loadings[span]
        contrast[span] = (components.bread.T @ (own / scales[:, None]) / scales[:, None])[span]
        if len(components.stages) > 1:
            axis = None if joint else 0
            variance, total = (own * (pooled @ own)).sum(axis), (own * contrast).sum(axis)
            own = own * variance / np.where(total != 0, total, np.inf)
        if own.any():
            parts.append((own, contrast))
    return parts


def _fay_graubard_terms(
    components: Sandwich, bound: float, pooled: Array | None, loadings: Array, joint: bool
) -> Iterator[Terms]:
    """As in saws: "hat" uses each unit's own meat, "tilde" shares of the `pooled` one."""
    parts = [] if pooled is None else _stage_parts(components, pooled, loadings, joint)
    frame = Frame(components, may_mix=False)
    for run in frame.runs():
        factors = _fay_graubard_factors(run, bound)
        g = factors[:, :, None] * loadings
        if pooled is None:
            scores = run.scores * factors
            psi_g = scores[:, :, None] * np.einsum("uk,ukr->ur", scores, g)[:, None]
            variance = _outer_sum(scores, run)
        else:
            # (A − Aᵢ)⁻¹ − A⁻¹ = A⁻¹ (I − Hᵢ)⁻¹ Hᵢ
            shares = np.zeros((len(factors), loadings.shape[1]))
            for weighted, contrast in parts:
                moved = inflate(frame, run, run.leverage @ contrast, 1.0)
                shares += np.einsum("kr,ukr->ur", weighted, moved)
            if joint:
                shares = shares.sum(axis=1, keepdims=True)
            psi_g = shares[:, None] * (pooled @ g)
            variance = (run.counts @ shares)[:, None, None] * pooled
        yield Terms(g, psi_g, variance, run.leverage, run.counts)
