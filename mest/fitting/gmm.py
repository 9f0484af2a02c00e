"""Two-step GMM (Hansen 1982), as the k equations JᵀW Σψ = 0."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from mest._typing import Array, Raw
from mest.covariance import basic, survey
from mest.covariance.components import NoTerms
from mest.covariance.registry import DEPENDENT_UNITS
from mest.derivatives.smoothed import Noise, find_jumps, wide_jacobian
from mest.derivatives.traced import value_of
from mest.exceptions import DataError, IdentificationError, MestError, MestWarning, listing
from mest.fitting import estimate as estimating
from mest.fitting.choice import OWN_UNITS, CovarianceChoice
from mest.fitting.contract import Estimate, Problem, StageRows, Totals, Traits
from mest.fitting.derived import Derived
from mest.fitting.equations import Equations
from mest.fitting.evaluation import psi_table
from mest.fitting.gathering import components_of, stage_rows
from mest.fitting.names import as_params, declared_names
from mest.fitting.nonsmooth import continuous_jacobian, smooth
from mest.fitting.providers import provider_of
from mest.fitting.settings import Derivative, Settings
from mest.solvers.linear import invert, square_root

_INDEPENDENT, _BY_DESIGN = "independent units", "survey design"
_AMPLE_UNITS = 500


class FirstStep(NamedTuple):
    """What it takes to make it again. `weight` is the user's, and `params` its root."""

    weight: Array | None
    params: Array
    is_independent: bool


class Projected(Derived):
    """The moments times W J, with the Jacobian J held at the point of evaluation.

    Without a `weight`, each moment is divided by its own spread, which unlike the identity
    matrix does not depend on units of measurement.
    """

    # Of the first step of a replicate: see `Problem.replicated`.
    copies: Array | None = None

    def __init__(
        self,
        inner: Problem,
        weight: Array | None,
        derivative: Derivative,
        projection: Array | None = None,
        first_step: FirstStep | None = None,
    ) -> None:
        super().__init__(inner)
        self.param_names, self.param_bounds = inner.param_names, inner.param_bounds
        self.weight, self.derivative, self.projection = weight, derivative, projection
        self.traits, self.first_step = Traits(continuous=inner.traits.continuous), first_step

    def anchored(self, params: Array) -> Projected:
        if self.projection is not None:
            return self
        equations = Equations(provider_of(self.inner, len(params)), [], self.derivative)
        point = equations.at(params)
        if not np.isfinite(point.total).all():
            raise ArithmeticError("the moments are not finite")
        jacobian = equations.checked_jacobian(point)
        if self.weight is None:
            squares = point.spread**2
            if (copies := self.copies) is not None:
                rows, held = point.provider.rows().func(params), self.sample.square_multiplier
                squares = (
                    (1.0 if held is None else held) / np.where(copies, copies, np.inf) @ rows**2
                )
            projection = jacobian / np.where(squares > 0, squares, 1.0)[:, None]
        elif self.weight.shape == (len(jacobian),) * 2:
            projection = self.weight @ jacobian
        else:
            raise DataError(
                f"first_step_weight must be {len(jacobian)} x {len(jacobian)}, one row for each "
                "moment."
            )
        inner = point.provider.problem
        return Projected(inner, self.weight, self.derivative, projection, self.first_step)

    def projection_at(self, params: Array) -> Array:
        return cast(Array, self.anchored(params).projection)

    def psi(self, params: Array) -> Array:
        held = self.anchored(value_of(params))
        return psi_table(held.inner, params) @ held.projection

    def moments(self) -> Problem:
        return self.inner

    def replicated(self, copies: Array | None) -> Projected:
        if (made := self.first_step) is None or not (made.is_independent or copies is None):
            raise DataError(
                "To be resampled, GMM must have made its own first step, for independent units. "
                "Fit it again with this cov_type, giving the model any clusters as groups=."
            )
        inner = self.inner.replicated(copies).settled()
        first = _first_equations(inner, made.weight, self.derivative)
        first.copies = copies
        params = _first_step(first, made.params, Settings())[1]
        if made.is_independent:
            provider = provider_of(inner, len(params)).anchored(params)
            variance = provider.meat_of_copies(params, None, copies)
        else:
            variance = moment_covariance(inner, params, CovarianceChoice("survey"))[0]
        return _second_equations(inner, params, variance, self.derivative, made)[0]

    def start(self) -> Raw:
        return self.inner.start()

    def stages(self, k: int) -> list[StageRows]:
        stages = stage_rows(self.inner, k)
        return stages if len(stages) == 1 else super().stages(k)

    def naive_covariance(self, params: Array) -> None:
        raise DataError(
            "A GMM fit has no model-based covariance, so cov_type='nonrobust' is not available. "
            "Use a sandwich such as 'HC0'."
        )

    def explain_singularity(self) -> None:
        self.inner.explain_singularity()

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        self.inner.describe(estimate, totals)


def moment_covariance(
    problem: Problem, params: Array, choice: CovarianceChoice
) -> tuple[Array, str]:
    """The variance of the summed moments under the dependence that `cov_type` allows for."""
    provider = provider_of(problem, len(params)).anchored(params)
    with np.errstate(all="ignore"):
        meat, scores = provider.meat(params, provider.sums(params))
        scores = provider.unit_scores(params) if scores is None else scores
    identity, terms = np.eye(len(meat)), NoTerms("these are the moments of a GMM weight matrix.")
    moments = components_of(provider, identity, identity, meat, terms, scores)
    estimator = choice.estimator(problem.sample)
    if choice.follows_design(problem.sample):
        return survey.survey(moments, problem.sample).matrix, _BY_DESIGN
    if estimator in DEPENDENT_UNITS:
        choice = replace(choice, cov_kwds={**choice.cov_kwds, "use_correction": False})
    elif estimator is not None:
        return meat, _INDEPENDENT
    try:
        covariance = choice.apply(moments, problem, [])
    except MestError:
        if estimator is not None:
            raise
        return meat, _INDEPENDENT  # a user's correction that needs the units' breads
    return covariance.matrix, covariance.description


def _leading_moments(projected: Projected, k: int, q: int) -> Projected:
    return Projected(projected.inner, projected.weight, projected.derivative, np.eye(q, k))


def _first_step(projected: Projected, start: Raw, settings: Settings) -> tuple[Projected, Array]:
    """The equations that were solved, and their root."""
    try:
        return projected, estimating.find_root(projected, start, settings)[1].params
    except IdentificationError:
        if projected.traits.continuous:
            raise
    # Moments that jump have no pointwise Jacobian to weight them by, so begin with the first k.
    guess = projected.start() if start is None else start
    k = len(projected.param_names or guess)
    q = psi_table(projected.inner, np.ones(k)).shape[1]
    leading = _leading_moments(projected, k, q)
    return leading, estimating.find_root(leading, start, settings)[1].params


def _smoothed_jacobian(projected: Projected, params: Array, derivative: Derivative) -> Array | None:
    """The derivative of the moments if any of them jump. A pointwise one would weight those out."""
    equations = Equations(provider_of(projected.inner, len(params)), [], derivative)
    point = equations.at(params)
    pointwise, rows = point.jacobian, point.provider.rows()
    if callable(derivative) or not equations.may_jump:
        return None
    square = projected.anchored(params)
    if invert(square.projection_at(params).T @ pointwise).singular:
        square = _leading_moments(projected, len(params), len(pointwise))
    every = np.ones(len(params), dtype=bool)
    steps = smooth(provider_of(square, len(params)).rows(), params, np.zeros(1), every).directions
    jumping = find_jumps(rows, params, steps, Noise(rows, params)).equations
    if not jumping.any():
        return None
    continuous = continuous_jacobian(equations, point, jumping)
    return np.where(jumping[:, None], wide_jacobian(rows, params, steps)[0], continuous)


def _first_equations(problem: Problem, given: Raw, derivative: Derivative) -> Projected:
    weight = problem.first_step_weight() if given is None else given
    return Projected(problem, None if weight is None else np.asarray(weight, float), derivative)


def _second_equations(
    problem: Problem,
    params: Array,
    covariance: Array,
    derivative: Derivative,
    made: FirstStep | None,
) -> tuple[Projected, Array | None]:
    """From the first root and the moments' variance there; with their derivative if they jump."""
    inverse = invert(covariance)
    if inverse.singular:
        assert inverse.undetermined is not None
        raise IdentificationError(
            "GMM has no weight matrix: the moments "
            f"{listing(np.flatnonzero(inverse.undetermined))} are redundant, or there are no more "
            "units than moments."
        )
    efficient = Projected(problem, inverse.matrix, derivative, None, made)
    with np.errstate(all="ignore"):
        smoothed = _smoothed_jacobian(efficient, params, derivative)
    if smoothed is not None:
        efficient.projection = inverse.matrix @ smoothed
    return efficient, smoothed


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
    problem, derivative = steps.first.inner, steps.first.derivative

    def jacobian_at(params: Array) -> Array:
        if steps.smoothed_jacobian is not None:
            return steps.smoothed_jacobian
        equations = Equations(provider_of(problem, len(params)), [], derivative)
        return equations.checked_jacobian(equations.at(params))

    projection = steps.first.projection_at(steps.params)
    influence = invert(projection.T @ jacobian_at(steps.params)).matrix @ projection.T
    spread = square_root(influence @ steps.variance @ influence.T)
    jacobian = jacobian_at(estimate.params)
    second = invert(jacobian.T @ steps.weight @ jacobian).matrix
    # Differences along the first step's errors: wide ones, if the moments jump.
    size = 1e-3 if steps.smoothed_jacobian is None else 2.0

    def pull(shift: Array) -> Array:
        with warnings.catch_warnings():  # those of an indefinite variance were given once
            warnings.simplefilter("ignore", MestWarning)
            variance = moment_covariance(problem, steps.params + shift, choice)[0]
        return variance @ (steps.weight @ total)

    slopes = np.column_stack([(pull(step) - pull(-step)) / (2 * size) for step in size * spread.T])
    moved = second @ jacobian.T @ steps.weight @ slopes
    crossed = moved @ invert(spread).matrix @ second
    corrected = second + crossed + crossed.T + moved @ moved.T
    return corrected if np.isfinite(corrected).all() else None


def estimate_by_gmm(
    problem: Problem,
    params: Raw,
    settings: Settings,
    choice: CovarianceChoice,
    first_weight: Raw,
    solve: bool,
) -> Estimate:
    derivative = "auto" if settings.derivative == "smoothed" else settings.derivative
    outer = replace(settings, derivative="auto") if callable(derivative) else settings
    if solve:
        first = _first_equations(problem, first_weight, derivative)
        with np.errstate(all="ignore"):
            first, params = _first_step(first, params, outer)
    else:
        params = as_params(params, declared_names(problem), "params")
    covariance, dependence = moment_covariance(problem, params, choice)
    is_independent = (
        dependence == _INDEPENDENT or choice.options(problem.sample).get("groups") is OWN_UNITS
    )
    given = None if first_weight is None else np.array(first_weight, dtype=float)
    made = FirstStep(given, params, is_independent) if solve else None
    efficient, smoothed = _second_equations(problem, params, covariance, derivative, made)
    weight = cast(Array, efficient.weight)
    estimate = (estimating.fit if solve else estimating.evaluate)(efficient, params, outer)
    estimate.details["facts"]["GMM weight"] = f"two-step, {dependence}"
    total = provider_of(problem, len(params)).anchored(estimate.params).total(estimate.params)
    if df := len(total) - len(params):
        statistic = float(total @ weight @ total)
        estimate.details["jtest"] = (statistic, df, float(special.chdtrc(df, statistic)))
    corrected = None
    # It takes 2k passes over the rows, which is not worth a note on so many units.
    is_negligible = estimate.components.n_units > max(_AMPLE_UNITS * len(total), 10_000)
    if solve and (choice.estimator(problem.sample) is basic.windmeijer or not is_negligible):
        steps = _Steps(first, params, covariance, weight, smoothed)
        # The fit stands even if the moments are undefined beside the first root.
        with np.errstate(all="ignore"), suppress(MestError, ArithmeticError, np.linalg.LinAlgError):
            corrected = _windmeijer(steps, estimate, total, choice)
    if problem.sample.survey is not None:
        is_independent = dependence == _BY_DESIGN
    estimate.details["two_step"] = (corrected, is_independent)
    return estimate
