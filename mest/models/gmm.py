"""Two-step GMM (Hansen 1982), as the k equations JᵀW Σψ = 0."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mest._typing import Array
from mest.covariance import basic
from mest.covariance.components import NoTerms
from mest.covariance.registry import DEPENDENT_UNITS
from mest.derivatives.smoothed import Noise, find_jumps, wide_jacobian
from mest.derivatives.traced import value_of
from mest.exceptions import DataError, IdentificationError, MestError, MestWarning, listing
from mest.fitting import estimate as estimating
from mest.fitting.equations import Equations
from mest.fitting.estimate import Estimate, Settings
from mest.fitting.evaluation import psi_table
from mest.fitting.gathering import components_of
from mest.fitting.nonsmooth import continuous_jacobian, smooth
from mest.models.base import EstimatingEquationModel
from mest.models.derived import Derived
from mest.results.covariances import OWN_UNITS, CovarianceChoice
from mest.solvers.linear import invert, square_root

_INDEPENDENT = "independent units"
_AMPLE_UNITS = 500


class Projected(Derived):
    """The moments times W J, with the Jacobian J held at the point of evaluation.

    Without a `weight`, each moment is divided by its own spread, which unlike the identity
    matrix does not depend on units of measurement.
    """

    _projection: Array | None = None

    def __init__(
        self, inner: EstimatingEquationModel, weight: Array | None, derivative: Any
    ) -> None:
        super().__init__(inner)
        self.param_names, self._is_continuous = inner.param_names, inner._is_continuous
        self.param_bounds = inner.param_bounds
        self._weight, self._derivative = weight, derivative

    def _anchored(self, params: Array) -> Any:
        if self._projection is not None:
            return self
        equations = Equations(self._inner._provider(len(params)), [], self._derivative)
        point = equations.at(params)
        if not np.isfinite(point.total).all():
            raise ArithmeticError("the moments are not finite")
        jacobian = equations.checked_jacobian(point)
        if self._weight is None:
            projection = jacobian / np.where(point.spread > 0, point.spread, 1.0)[:, None] ** 2
        elif self._weight.shape == (len(jacobian),) * 2:
            projection = self._weight @ jacobian
        else:
            raise DataError(
                f"first_step_weight must be {len(jacobian)} x {len(jacobian)}, one row for each "
                "moment."
            )
        return self._variant(_inner=point.provider.model, _projection=projection)

    def psi(self, params: Array) -> Any:
        held = self._anchored(value_of(params))
        return psi_table(held._inner, params) @ held._projection

    def start_params(self) -> Any:
        return self._inner.start_params()

    def _explain_singularity(self) -> None:
        self._inner._explain_singularity()


def _moment_covariance(model: Any, params: Array, choice: CovarianceChoice) -> tuple[Array, str]:
    """The variance of the summed moments under the dependence that `cov_type` allows for."""
    provider = model._provider(len(params)).anchored(params)
    with np.errstate(all="ignore"):
        meat, scores = provider.meat(params, provider.sums(params))
        scores = provider.unit_scores(params) if scores is None else scores
    identity, terms = np.eye(len(meat)), NoTerms("these are the moments of a GMM weight matrix.")
    moments = components_of(provider, identity, identity, meat, terms, scores)
    estimator = choice.estimator(model)
    if estimator in DEPENDENT_UNITS:
        choice = replace(choice, cov_kwds={**choice.cov_kwds, "use_correction": False})
    elif estimator is not None:
        return meat, _INDEPENDENT
    try:
        covariance = choice.apply(moments, model, [])
    except MestError:
        if estimator is not None:
            raise
        return meat, _INDEPENDENT  # a user's correction that needs the units' breads
    return covariance.matrix, covariance.description


def _leading_moments(projected: Projected, k: int, q: int) -> Projected:
    return projected._variant(_projection=np.eye(q, k))


def _first_step(projected: Projected, start: Any, settings: Settings) -> tuple[Projected, Array]:
    """The equations that were solved, and their root."""
    try:
        return projected, estimating.find_root(projected, start, settings)[1].params
    except IdentificationError:
        if projected._is_continuous:
            raise
    # Moments that jump have no pointwise Jacobian to weight them by, so begin with the first k.
    guess = projected.start_params() if start is None else start
    k = len(projected.param_names or guess)
    q = psi_table(projected._inner, np.ones(k)).shape[1]
    leading = _leading_moments(projected, k, q)
    return leading, estimating.find_root(leading, start, settings)[1].params


def _smoothed_jacobian(projected: Projected, params: Array, derivative: Any) -> Array | None:
    """The derivative of the moments if any of them jump. A pointwise one would weight those out."""
    equations = Equations(projected._inner._provider(len(params)), [], derivative)
    point = equations.at(params)
    pointwise, rows = point.jacobian, point.provider.rows()
    if callable(derivative) or not equations.may_jump:
        return None
    square = projected._anchored(params)
    if invert(square._projection.T @ pointwise).singular:
        square = _leading_moments(projected, len(params), len(pointwise))
    every = np.ones(len(params), dtype=bool)
    steps = smooth(square._provider(len(params)).rows(), params, np.zeros(1), every).directions
    jumping = find_jumps(rows, params, steps, Noise(rows, params)).equations
    if not jumping.any():
        return None
    continuous = continuous_jacobian(equations, point, jumping)
    return np.where(jumping[:, None], wide_jacobian(rows, params, steps)[0], continuous)


class _Steps(NamedTuple):
    """The first step's equations and root, and there the moments' variance and its inverse."""

    first: Projected
    params: Array
    variance: Array
    weight: Array
    smoothed_jacobian: Array | None


def _windmeijer(
    steps: _Steps, estimate: Estimate, total: Array, choice: CovarianceChoice
) -> Array | None:
    """V₂ + D V₂ + V₂ Dᵀ + D V₁ Dᵀ, for the derivative D of the second root in the first."""
    model, derivative = steps.first._inner, steps.first._derivative

    def jacobian_at(params: Array) -> Array:
        if steps.smoothed_jacobian is not None:
            return steps.smoothed_jacobian
        equations = Equations(model._provider(len(params)), [], derivative)
        return equations.checked_jacobian(equations.at(params))

    projection = steps.first._anchored(steps.params)._projection
    influence = invert(projection.T @ jacobian_at(steps.params)).matrix @ projection.T
    spread = square_root(influence @ steps.variance @ influence.T)
    jacobian = jacobian_at(estimate.params)
    second = invert(jacobian.T @ steps.weight @ jacobian).matrix
    # Differences along the first step's errors: wide ones, if the moments jump.
    size = 1e-3 if steps.smoothed_jacobian is None else 2.0

    def pull(shift: Array) -> Array:
        with warnings.catch_warnings():  # those of an indefinite variance were given once
            warnings.simplefilter("ignore", MestWarning)
            variance = _moment_covariance(model, steps.params + shift, choice)[0]
        return variance @ (steps.weight @ total)

    slopes = np.column_stack([(pull(step) - pull(-step)) / (2 * size) for step in size * spread.T])
    moved = second @ jacobian.T @ steps.weight @ slopes
    crossed = moved @ invert(spread).matrix @ second
    corrected = second + crossed + crossed.T + moved @ moved.T
    return corrected if np.isfinite(corrected).all() else None


def estimate_by_gmm(
    model: EstimatingEquationModel,
    params: Any,
    settings: Settings,
    choice: CovarianceChoice,
    first_weight: Any,
    solve: bool,
) -> Estimate:
    derivative = "auto" if settings.derivative == "smoothed" else settings.derivative
    outer = replace(settings, derivative="auto") if callable(derivative) else settings
    if solve:
        weight = (
            model._first_step_weight()
            if first_weight is None
            else np.asarray(first_weight, dtype=float)
        )
        with np.errstate(all="ignore"):
            first, params = _first_step(Projected(model, weight, derivative), params, outer)
    else:
        params = estimating.as_params(params, estimating.declared_names(model), "params")
    covariance, dependence = _moment_covariance(model, params, choice)
    inverse = invert(covariance)
    if inverse.singular:
        assert inverse.undetermined is not None
        raise IdentificationError(
            "GMM has no weight matrix: the moments "
            f"{listing(np.flatnonzero(inverse.undetermined))} are redundant, or there are no more "
            "units than moments."
        )
    efficient = Projected(model, inverse.matrix, derivative)
    with np.errstate(all="ignore"):
        smoothed = _smoothed_jacobian(efficient, params, derivative)
    if smoothed is not None:
        efficient._projection = inverse.matrix @ smoothed
    estimate = (estimating.fit if solve else estimating.evaluate)(efficient, params, outer)
    estimate.details["facts"]["GMM weight"] = f"two-step, {dependence}"
    total = model._provider(len(params)).anchored(estimate.params).total(estimate.params)
    if df := len(total) - len(params):
        statistic = float(total @ inverse.matrix @ total)
        estimate.details["jtest"] = (statistic, df, float(special.chdtrc(df, statistic)))
    corrected = None
    # It takes 2k passes over the rows, which is not worth a note on so many units.
    is_negligible = estimate.components.n_units > max(_AMPLE_UNITS * len(total), 10_000)
    if solve and (choice.estimator(model) is basic.windmeijer or not is_negligible):
        steps = _Steps(first, params, covariance, inverse.matrix, smoothed)
        # The fit stands even if the moments are undefined beside the first root.
        with np.errstate(all="ignore"), suppress(MestError, ArithmeticError, np.linalg.LinAlgError):
            corrected = _windmeijer(steps, estimate, total, choice)
    is_independent = dependence == _INDEPENDENT or choice.options(model).get("groups") is OWN_UNITS
    estimate.details["two_step"] = (corrected, is_independent)
    return estimate
