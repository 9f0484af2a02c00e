"""The equations behind some results, ready to be fitted again under a hypothesis."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.covariance import basic, corrections
from mest.covariance.registry import DEPENDENT_UNITS
from mest.exceptions import DataError, MestError
from mest.fitting.bread import Differentiation
from mest.fitting.choice import CovarianceChoice
from mest.fitting.equations import Equations, Point
from mest.fitting.providers import provider_of
from mest.fitting.unit_terms import ModelTerms
from mest.inference.inference import Inference
from mest.inference.margins.linearised import UnderModel
from mest.inference.score.roles import find_roles

_PLAIN = (basic.hc0, basic.hc1, basic.cr1)
_BY_LEVERAGE = (corrections.hc2, corrections.hc3, corrections.fay_graubard)


def _refuse_unsupported(inference: Inference) -> None:
    estimate, problem = inference.estimate, inference.problem
    shown = estimate.params if inference.gradient is None else inference.gradient @ estimate.params
    is_linear = np.allclose(shown, inference.params, rtol=1e-9, atol=0, equal_nan=True)
    if estimate.details.get("transformed") or not is_linear:
        raise MestError(
            "A score test is not available for transformed results. For a monotone function of one "
            "parameter, transform the ends of that parameter's score interval. For any other, make "
            "it a parameter, by a constant equation in psi or in the target of a stack."
        )
    if problem.partitions is not None:
        problem.require_rows("A score test")
    if estimate.solved is None or not estimate.solved.sample.nobs:
        raise MestError(
            "A score test fits the model again, but these results hold no data: it was removed, or "
            "they are pooled. Use wald_test."
        )
    for _, part, _ in estimate.solved.constituents(len(estimate.params)):
        if why := part.why_no_score_test():
            raise DataError(f"A score test is not available for {part.name}: {why}. Use wald_test.")
    if estimate.derivative == "smoothed":
        raise DataError(
            "A score test is not available where psi jumps or the bread is smoothed, as for "
            "quantiles. Use wald_test."
        )


def _choice_under_hypothesis(inference: Inference) -> CovarianceChoice:
    choice = inference.choice
    estimator = choice.estimator(inference.problem.sample)
    if estimator is None:
        return choice
    if choice.follows_design(inference.problem.sample):
        return CovarianceChoice("survey")
    if estimator is basic.windmeijer:  # the test has no first step to allow for
        return CovarianceChoice()
    if estimator not in (*_PLAIN, *_BY_LEVERAGE, *DEPENDENT_UNITS):
        raise DataError(
            f"A score test needs a meat under the hypothesis, and cov_type={choice.cov_type!r} has "
            "none. Use get_robustcov_results('HC0') first."
        )
    options = {name: value for name, value in choice.cov_kwds.items() if name != "df"}
    # A repair would let directions that are not tested change the statistic.
    repair = {"repair": False} if estimator in DEPENDENT_UNITS else {}
    return CovarianceChoice(choice.cov_type, options | repair)


class System:
    """All the moments, of which there may be more than parameters.

    Attributes:
        params, jacobian: At the estimates.
        errors: The scale of each parameter, which is positive even where it has no standard error.
        constant: A mask of the equations that hold exactly in a restricted fit: those that hold
            no data, and the averages of margins.
    """

    def __init__(self, inference: Inference) -> None:
        _refuse_unsupported(inference)
        estimate, self.choice = inference.estimate, _choice_under_hypothesis(inference)
        assert estimate.solved is not None
        self.problem, self.params = estimate.solved.moments(), estimate.params
        self.fitted = estimate.components
        self.uses_leverage = self.choice.estimator(self.problem.sample) in _BY_LEVERAGE
        derivative = "numeric" if estimate.derivative == "numeric" else "auto"
        provider = provider_of(self.problem, len(self.params))
        self.equations = Equations(provider, estimate.names, derivative)
        if estimate.derivative == "exact" and self.problem is estimate.solved:
            self.equations.method = "exact"
        point = self.equations.at(self.params)
        if self.problem is not estimate.solved:  # the fit did not vouch for this derivative
            self.equations.checked_jacobian(point)
            point = self.equations.at(self.params)
        self.jacobian = point.jacobian = self.jacobian_at(point, True)
        self.is_square = len(self.jacobian) == len(self.params) and self.problem is estimate.solved

        self._covariance = inference.covariance.matrix
        self._floors = 1e-8 * np.abs(self.params)
        self._floors += 1e-3 * np.sqrt(np.abs(self.fitted.sandwich().diagonal()))
        self._floors[self._floors == 0] = 1e-8
        self.errors = self.errors_of(np.eye(len(self.params)))
        self.constant = np.zeros(len(self.jacobian), dtype=bool)
        found = inference.covariance.estimability
        if self.is_square and found is not None and found.constant is not None:
            self.constant = found.constant
        if isinstance(self.problem, UnderModel):
            # An average is met by moving the model, so a linear effect has its coefficient's test.
            self.constant = self.constant | (
                np.arange(len(self.params)) >= len(self.problem.centre)
            )
        self.roles = find_roles(point, self.terms_at(point), self.errors, self.constant)

    @property
    def spare(self) -> int:
        """The number of over-identifying restrictions."""
        return len(self.jacobian) - len(self.params)

    def errors_of(self, matrix: Array) -> Array:
        errors = np.sqrt(np.abs(((matrix @ self._covariance) * matrix).sum(axis=1)))
        return np.fmax(errors, 1e-3 * np.abs(matrix) @ self._floors)

    def jacobian_at(self, point: Point, wanted: Array | bool) -> Array:
        """To full accuracy in the equations that are `wanted`. The others may be undefined."""
        if self.equations.method != "numeric":
            jacobian = point.jacobian
            if self.equations.method != "numeric":  # the trace may be lost only now
                return jacobian

        def total(params: Array) -> Array:
            return np.where(wanted, point.held_total(params), 0.0)

        value, size = np.where(wanted, [point.total, point.size], 0.0)
        return self.equations.differences.accurate(total, point.params, value, size).jacobian

    def terms_at(self, point: Point, jacobian: Array | None = None) -> ModelTerms:
        problem, method = point.provider.problem, self.equations.method
        jacobian = self.jacobian if jacobian is None else jacobian
        how = Differentiation(jacobian, method, problem, may_trace=method != "numeric")
        return ModelTerms(problem, point.params, how)

    def labelled(self, params: Array) -> pd.Series:
        return pd.Series(params, self.equations.names)
