"""Generalised linear models."""

from typing import Self

import numpy as np

from mest._typing import Array, Raw
from mest.binding.parts import PerRow, cached
from mest.data.inputs import check_weights
from mest.derivatives.traced import Traced, combine, value_of
from mest.exceptions import DataError
from mest.fitting.contract import Traits
from mest.models.glm_results import GLMResults, pearson_scale
from mest.models.regression import FamilyProblem, FamilyRegression
from mest.solvers.linear import invert


class GLMProblem(FamilyProblem):
    # For the expected bread: μ′ / V, held at the point of evaluation.
    gain = PerRow[Array | None](None)

    @cached("var_weights")
    def precision(self) -> Array | None:  # type: ignore[override]
        given = self.numeric_column("var_weights")
        return given if self.trials is None else self.trials * (1.0 if given is None else given)

    def known_traits(self) -> Traits:
        is_concave = self.response.is_canonical or self.response.link_kind == "Probit"
        return Traits(analytic=True, continuous=True, concave=is_concave)

    def score(self, eta: Array) -> tuple[Array, Array]:
        """Each row's psi without its covariates, and the derivative of that in η."""
        endog, gain, precision = self.endog, self.gain, self.precision
        if gain is None and not isinstance(endog, Traced):
            score, slope, _ = self.response.score(endog, eta)
        elif gain is None:  # an outcome that follows other models; the score is linear in it
            score, slope, _ = self.response.score(endog.value, eta)
            curve = self.response.curve(eta)
            score = score + curve.slope / curve.variance * (endog - endog.value)
        else:
            curve = self.response.curve(eta)
            score, slope = gain * (endog - curve.mean), -gain * curve.slope
        return (score, slope) if precision is None else (score * precision, slope * precision)

    def anchored(self, params: Array) -> Self:
        if self.bread == "observed" or self.response.is_canonical or self.gain is not None:
            return self
        held = self.response.curve(self.linear_predictor(params))
        return self.changed(gain=held.slope / held.variance)

    def information(self, params: Array) -> Array:
        curve = self.response.curve(self.linear_predictor(params))
        information = curve.slope if self.response.is_canonical else curve.slope**2 / curve.variance
        return information if self.precision is None else information * self.precision

    def naive_covariance(self, params: Array) -> Array:
        """φ I⁻¹ with the expected information I; sampling weights make that a sandwich too."""
        sample, rows = self.sample, self.exog.T * self.information(params)
        inverse = invert((rows * sample.row_weights) @ self.exog).matrix
        if sample.weights is not None:
            inverse = inverse @ ((rows * sample.square_multiplier) @ self.exog) @ inverse
        if np.isnan(scale := pearson_scale(self, params)):
            raise DataError(
                "The model has as many parameters as rows, so no residual is left to estimate its "
                "scale. Drop some terms."
            )
        return scale * inverse

    def working_factors(self, params: Array) -> tuple[Array, Array]:
        sample, variances = self.sample, self.information(params)
        variances = variances if sample.weights is None else variances * sample.weights**2
        if sample.is_grouped and sample.freq_weights is not None:
            variances = variances * sample.freq_weights
        return self.exog, self.exog * variances[:, None]


class GLM(FamilyRegression, hooks=GLMProblem, results=GLMResults):
    """A generalised linear model: ψ = x w (y − μ) μ′ / V(μ), with μ = g⁻¹(xᵀβ + offset).

    `fit(bread="observed")`, the default, matches statsmodels and Stata; `bread="expected"`
    matches R's sandwich. They differ only for a link that is not canonical.

    Args:
        endog: The outcome. For a binomial family: booleans, proportions, or two columns of
            successes and failures.
        exog: The design.
        family: Any of statsmodels' families, with any link. The default is Gaussian.
        offset: Added to the linear predictor.
        exposure: Its logarithm is added to the linear predictor.
        var_weights: Precisions: the variance of a row is V(μ) / w.
        **kwargs: `groups`, `weights`, `freq_weights` and `missing`, as in the base class.
    """

    extra_arrays = ("offset", "exposure", "var_weights")
    rowwise = True
    var_weights: Array | None

    def __init__(
        self,
        endog: Raw,
        exog: Raw,
        family: Raw = None,
        offset: Raw = None,
        exposure: Raw = None,
        var_weights: Raw = None,
        **kwargs: Raw,
    ) -> None:
        super().__init__(
            endog, exog, family, offset=offset, exposure=exposure, var_weights=var_weights, **kwargs
        )
        problem = GLMProblem(self)
        if (given := problem.numeric_column("var_weights")) is not None:
            check_weights(given, "var_weights", problem.sample.rows.index)

    def psi(self, params: Array) -> Array:
        problem = GLMProblem(self)
        eta = problem.linear_predictor(params)
        score, slope = problem.score(value_of(eta))
        rows = combine(value_of(score), (eta, slope), (score, 1.0))
        return self.exog * rows[:, None]

    def start_params(self) -> Array:
        problem = GLMProblem(self)
        return problem.scoring_start(1 if problem.response.is_canonical else 25)
