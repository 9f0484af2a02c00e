"""Generalised linear models."""

from __future__ import annotations

from typing import Any

import numpy as np

from mest._typing import Array
from mest.data.inputs import check_weights
from mest.derivatives.traced import combine, value_of
from mest.exceptions import DataError
from mest.fitting.gathering import StageRows, row_counts
from mest.models.regression import FamilyRegression, FamilyResults
from mest.solvers.linear import invert


class GLMResults(FamilyResults):
    """Results of a `GLM`."""

    @property
    def scale(self) -> float:
        """Pearson's estimate of the dispersion; 1 for binomial and count families."""
        details = self._estimate.details
        if "scale" not in details:
            details["scale"] = self.model._scale(self._params)
        return details["scale"]

    def remove_data(self) -> None:
        if self.model.nobs:
            self.scale  # noqa: B018  (it needs the rows)
        super().remove_data()


class GLM(FamilyRegression):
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
    var_weights: Any
    # For the expected bread: μ′ / V, held at the point of evaluation.
    _gain: Array | None = None
    _results_class = GLMResults
    _is_analytic = _is_continuous = _is_concave = True

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        var_weights: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            endog, exog, family, offset=offset, exposure=exposure, var_weights=var_weights, **kwargs
        )
        self._is_concave &= self._response.is_canonical or self._response.link_kind == "Probit"
        self._precision = self._numeric_column("var_weights")
        if self._precision is not None:
            check_weights(self._precision, "var_weights", self._rows.index)
        if self._trials is not None:
            self._precision = self._trials * (1.0 if self._precision is None else self._precision)

    def _stage_rows(self, k: int) -> list[StageRows]:
        return [StageRows(slice(0, k), k, None if self._precision is None else self._precision > 0)]

    def _score(self, eta: Array) -> tuple[Array, Array]:
        """Each row's psi without its covariates, and the analytic derivative of that in η."""
        if self._gain is None:
            score, slope, _ = self._response.score(self.endog, eta)
        else:
            curve = self._response.curve(eta)
            score, slope = self._gain * (self.endog - curve.mean), -self._gain * curve.slope
        return (
            (score, slope)
            if self._precision is None
            else (score * self._precision, slope * self._precision)
        )

    def psi(self, params: Array) -> Array:
        eta = self._linear_predictor(params)
        score, slope = self._score(value_of(eta))
        return self.exog * combine(score, (eta, slope))[:, None]

    def start_params(self) -> Array:
        weights = self.row_weights * (1.0 if self._precision is None else self._precision)
        return self._scoring_start(weights, 1 if self._response.is_canonical else 25)

    def _anchored(self, params: Array) -> Any:
        if self._bread == "observed" or self._response.is_canonical or self._gain is not None:
            return self
        held = self._response.curve(self._linear_predictor(params))
        return self._variant(_gain=held.slope / held.variance)

    def _information(self, params: Array) -> Array:
        curve = self._response.curve(self._linear_predictor(params))
        information = (
            curve.slope if self._response.is_canonical else curve.slope**2 / curve.variance
        )
        return information if self._precision is None else information * self._precision

    def _scale(self, params: Array) -> float:
        if self._response.has_unit_scale:
            return 1.0
        self._provider(len(params)).require_rows("scale")
        curve = self._response.curve(self._linear_predictor(params))
        squares = (self.endog - curve.mean) ** 2 / curve.variance
        squares = squares if self._precision is None else squares * self._precision
        counts = row_counts(self, len(params))[:, 0]
        if (n := counts.sum()) <= len(params):
            return np.nan
        weights = self.row_weights * (counts > 0)
        return float(np.average(squares, weights=weights) * n / (n - len(params)))

    def _naive_covariance(self, params: Array) -> Array:
        """φ I⁻¹ with the expected information I; sampling weights make that a sandwich too."""
        rows = self.exog.T * self._information(params)
        inverse = invert((rows * self.row_weights) @ self.exog).matrix
        if self.weights is not None:
            inverse = inverse @ ((rows * self._square_multiplier) @ self.exog) @ inverse
        if np.isnan(scale := self._scale(params)):
            raise DataError(
                "The model has as many parameters as rows, so no residual is left to estimate its "
                "scale. Drop some terms."
            )
        return scale * inverse

    def _working_factors(self, params: Array) -> tuple[Array, Array]:
        variances = self._information(params) * (1.0 if self.weights is None else self.weights**2)
        if self._units.codes is not None and self.freq_weights is not None:
            variances = variances * self.freq_weights
        return self.exog, self.exog * variances[:, None]
