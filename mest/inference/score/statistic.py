"""The score statistic at a restricted fit."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.covariance.components import Block, NoTerms, Sandwich, UnitTerms, Variances
from mest.covariance.stages import Stage
from mest.exceptions import DataError, IdentificationError, MestWarning
from mest.fitting.providers import outer_sum
from mest.inference.score.restricted import Path, Restricted
from mest.inference.score.system import System
from mest.solvers.linear import invert, rank, standardised


class Statistic(NamedTuple):
    """The statistic. The rest is for over-identified equations.

    Attributes:
        misfit: The rest of the moments' squared length, which tests the spare ones.
        sign: Whether that length rises or falls with the first constraint's value.
    """

    value: float
    misfit: float = 0.0
    sign: float = 1.0


class _RestrictedTerms(NoTerms):
    """Breads that give each unit its leverage in the restricted fit: `left` Aᵢ `right`."""

    def __init__(self, terms: UnitTerms, left: Array, right: Array) -> None:
        super().__init__("this is the fit under the hypothesis of a score test.")
        self._terms, self._left, self._right = terms, left, right

    def blocks(self, variances: Variances | None = None) -> Iterator[Block]:
        for units, breads, _ in self._terms.blocks():
            yield units, self._left @ np.nan_to_num(breads) @ self._right, None


def statistic_at(path: Path, fit: Restricted) -> Statistic:
    return _boos(path, fit) if path.system.is_square else _kleibergen(path.system, fit)


def _covariance(
    system: System,
    bread: Array,
    inverse: Array,
    scores: Array,
    terms: UnitTerms,
    stages: list[Stage],
) -> Array:
    """The results' own kind of covariance, over the same units, from other scores."""
    fitted = system.fitted
    if not np.isfinite(meat := outer_sum(scores, fitted.units.counts)).all():
        raise IdentificationError("the meat is not finite")
    components = Sandwich(
        bread,
        meat,
        inverse,
        nobs=fitted.nobs,
        units=fitted.units,
        terms=terms,
        scores=scores,
        present=fitted.present,
        stages=stages,
    )
    with warnings.catch_warnings():  # they would be about a matrix that the user never sees
        warnings.simplefilter("ignore", MestWarning)
        try:
            return system.choice.apply(components, system.problem, system.equations.names).matrix
        except (DataError, np.linalg.LinAlgError) as error:
            reason = str(error).rstrip(".")
            raise IdentificationError(f"the covariance is undefined ({reason})") from error


def _whitening(covariance: Array, what: str) -> Array:
    correlation, scales = standardised(covariance)
    if not np.isfinite(correlation).all() or rank(covariance) < len(covariance):
        raise IdentificationError(
            f"the covariance of the {what} is not positive definite. There may be too few units or "
            "clusters, or no variation in the data"
        )
    return np.linalg.inv(np.linalg.cholesky(correlation)) / scales


def _boos(path: Path, fit: Restricted) -> Statistic:
    """The length of R A⁻¹ Σψ, under the sandwich at the restricted fit."""
    system, point = path.system, fit.point
    inverse = invert(-fit.jacobian)
    if inverse.singular:
        raise IdentificationError("the bread is singular")
    scores = point.provider.unit_scores(point.params, point.sums)
    if not path.active.all():
        scores = np.where(path.active, scores, system.fitted.scores)
    terms: UnitTerms = system.terms_at(point, fit.jacobian)
    if system.uses_leverage:
        terms = _RestrictedTerms(terms, np.eye(len(fit.total)), fit.response @ fit.jacobian)
    stages = list(system.fitted.stages)
    covariance = _covariance(system, -fit.jacobian, inverse.matrix, scores, terms, stages)
    whiten = _whitening(path.matrix @ covariance @ path.matrix.T, "constraints")
    distance = whiten @ path.matrix @ inverse.matrix @ fit.total
    return Statistic(float(distance @ distance))


def _kleibergen(system: System, fit: Restricted) -> Statistic:
    """Kleibergen's (2005) K, on the moments with the free parameters partialled out.

    They are projected on their derivative, from which their own noise is first taken out. That
    makes the two independent, however weak the derivative is.
    """
    point, (q, k), r = fit.point, fit.jacobian.shape, len(fit.values)
    terms = system.terms_at(point, fit.jacobian)
    slopes = np.concatenate([-breads @ fit.tangent for _, breads, _ in terms.blocks()])
    moments = point.provider.unit_scores(point.params, point.sums)
    sizes = np.where(point.spread > 0, point.spread, 1.0)
    # The moments, and then their derivative along each constraint, all of about unit length.
    parts = np.concatenate([moments[:, None], slopes.transpose(0, 2, 1)], axis=1) / sizes
    lengths = np.linalg.norm(parts, axis=(0, 2))
    lengths = np.where(lengths > 0, lengths, 1.0)[:, None]
    scores, scales = (parts / lengths).reshape(len(parts), -1), (sizes * lengths[0])[:, None]
    totals = np.vstack([fit.total, (fit.jacobian @ fit.tangent).T]) / sizes / lengths

    identity = np.eye(q * (1 + r))
    first = identity[:, :q]
    leverage = _RestrictedTerms(terms, first / scales.T, -fit.response * scales.T @ first.T)
    # The spare moments are the last stage's, after any models of its weights.
    stages = [system.fitted.stages[-1]._replace(span=slice(None))]
    covariance = _covariance(system, identity, identity, scores, leverage, stages)

    moved = fit.jacobian @ fit.response * scales.T / scales
    if not np.isfinite(moved).all():
        raise IdentificationError("the derivative of the moments overflows")
    kept = np.linalg.svd(moved)[0][:, k - r :].T
    kept = _whitening(kept @ covariance[:q, :q] @ kept.T, "moments") @ kept
    moment = kept @ totals[0]
    noise = (covariance[q:, :q] @ kept.T @ moment).reshape(r, q)
    derivative = kept @ (totals[1:] - noise).T
    value = float(np.square(np.linalg.qr(derivative)[0].T @ moment).sum())
    misfit = max(float(moment @ moment) - value, 0.0)
    return Statistic(value, misfit, float(np.sign(moment @ derivative[:, 0])))
