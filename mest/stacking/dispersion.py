"""A fit's `scale` as one more parameter, for the functions that read it."""

from dataclasses import dataclass

import numpy as np

from mest._typing import Array
from mest.binding.problem import ModelProblem
from mest.derivatives.traced import combine, value_of
from mest.exceptions import DataError
from mest.fitting.contract import Problem
from mest.models.gee.model import GEE
from mest.models.regression import FamilyProblem
from mest.models.rlm import RLM
from mest.stacking.fitted import Fitted


class NoScale(DataError):
    """A fit has no scale that the stack can follow."""


@dataclass(frozen=True)
class Dispersion:
    """The equation w r² = w u scale, for Pearson or deviance residuals r and weights w.

    Attributes:
        shares: u, which holds the correction for degrees of freedom.
        is_average: False if the weights are precisions, so that w u is constant.
        ddof: The rows that the correction takes off their number.
    """

    shares: Array
    is_average: bool
    is_deviance: bool
    ddof: float = 0.0

    def sides(
        self, problem: Problem, params: Array, weights: Array | None, as_fitted: Array | None
    ) -> tuple[Array, Array]:
        """(a, b) such that each row's equation is a − b · scale."""
        squares = _squares(problem, params, self.is_deviance)
        counted = weights if self.is_average else as_fitted
        shares = self.shares if counted is None else counted * self.shares
        if (copies := getattr(problem, "copies", None)) is not None:
            counts = problem.sample.row_counts
            shares = shares * (1 - self.ddof / (counts @ copies)) / (1 - self.ddof / counts.sum())
        return squares if weights is None else weights * squares, shares


@dataclass(frozen=True)
class Scale:
    """Where a member's scale comes from.

    Attributes:
        value: What the fit reports.
        is_parameter: Whether it is estimated, as the member's last parameter.
        is_added: Whether the stack added that parameter to the fit's.
        equation: Its equation, unless the member's model solves for it.
    """

    value: float
    is_parameter: bool = False
    is_added: bool = False
    equation: Dispersion | None = None


def _squares(problem: Problem, params: Array, is_deviance: bool) -> Array:
    assert isinstance(problem, FamilyProblem)
    mean, family = problem.predictor()(params), problem.response.family
    if is_deviance:
        squares = family.resid_dev(np.asarray(problem.endog), np.asarray(mean)) ** 2
    else:
        at = value_of(mean)
        variance = combine(family.variance(at), (mean, family.variance.deriv(at)))
        squares = (problem.endog - mean) ** 2 / variance
    return squares if problem.precision is None else squares * problem.precision


def _dispersion(fitted: Fitted, value: float) -> Dispersion | None:
    """The estimator that gives `value`, but for a whole number of degrees of freedom."""
    problem, sample = fitted.problem, fitted.problem.sample
    total, counts = sample.row_weights, sample.row_counts
    averages = sample.weights is not None and (fitted.is_exact or isinstance(problem.model, GEE))
    for is_deviance in (False, True):
        squares = total @ _squares(problem, fitted.params, is_deviance) / value
        for is_average in (averages, not averages):
            counted = total if is_average else counts
            sizes = np.array([counts.sum(), counted.sum()])
            lost = sizes * (1 - squares / counted.sum())
            is_whole = np.abs(lost - lost.round()) < 1e-6 + 1e-9 * sizes
            if (is_whole & (lost > -0.5) & (lost < len(fitted.params) + 20)).any():
                shares = np.divide(counted, total, out=np.zeros(sample.nobs), where=total > 0)
                shares, ddof = shares * squares / (total @ shares), lost[0].round() * is_whole[0]
                return Dispersion(shares, is_average, is_deviance, float(ddof))
    return None


def with_estimated_scale(problem: Problem) -> Problem:
    """statsmodels' RLM, whose scale is the median absolute residual."""
    assert isinstance(problem, ModelProblem)
    names = [*problem.param_names, "the scale"]
    return problem.with_attributes(scale=None, scale_est="mad", param_names=names)


def find_scale(name: str, fitted: Fitted) -> Scale:
    problem = fitted.problem
    try:
        value = float(fitted.scale())  # type: ignore[misc]
    except (AttributeError, TypeError) as error:
        raise NoScale(f"Model {name!r} has no scale.") from error
    if isinstance(problem.model, RLM) and fitted.is_exact:
        return Scale(value, is_parameter=problem.model.scale is None)
    if isinstance(problem.model, RLM):
        residuals = np.abs(problem.endog - problem.predictor()(fitted.params))
        if np.isclose(np.median(residuals) / 0.67449, value, rtol=1e-3, atol=0):
            return Scale(value, True, True)
    is_fixed = value == 1 or (isinstance(fitted.fixed_scale, float) and fitted.fixed_scale == value)
    # An outcome that was standardised has an estimated scale of one too.
    if isinstance(problem, FamilyProblem) and (equation := _dispersion(fitted, value)):
        is_unit = value == 1 and problem.response.has_unit_scale
        return Scale(value) if is_unit else Scale(value, True, True, equation)
    if is_fixed:
        return Scale(value)
    raise NoScale(
        f"It is not known how the scale of model {name!r} was estimated, so its uncertainty cannot "
        "be followed. Refit with the default scale, or with mest's model of the same name."
    )
