"""What regressions share: a linear predictor, and for GLM and GEE a family and an offset."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mest._products import weighted_cross
from mest._typing import Array
from mest.exceptions import DataError, check_keywords, check_option, listing
from mest.fitting.estimate import Estimate
from mest.models.base import EstimatingEquationModel
from mest.models.families import Response
from mest.models.machinery import FIT_KEYWORDS
from mest.results.results import EstimatingEquationResults
from mest.solvers.linear import invert


def least_squares(exog: Array, endog: Array, weights: Array | None = None) -> Array:
    weighted = endog if weights is None else (endog.T * weights).T
    return invert(weighted_cross(exog, weights, exog)).matrix @ (exog.T @ weighted)


class RegressionResults(EstimatingEquationResults):
    """Results of a model with one outcome and a mean."""

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions for the fitted rows."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcome less the prediction."""
        return -self.predict() + self.model.endog


class FamilyResults(RegressionResults):
    """Results of a regression with a family."""

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals over the root of the variance function, as in statsmodels."""
        model, precision = self.model, getattr(self.model, "_precision", self.model._trials)
        variance = model._response.floored_curve(self.predict(which="linear").to_numpy()).variance
        variance = 1.0 if model._response.kind == "Gaussian" else variance
        return self.resid * np.sqrt((1.0 if precision is None else precision) / variance)

    @property
    def pearson_chi2(self) -> float:
        """The weighted sum of the squared Pearson residuals."""
        return float(self.model.row_weights @ self.resid_pearson**2)


class Regression(EstimatingEquationModel):
    """One outcome and a design, whose columns are the first parameters."""

    _results_class: ClassVar[Any] = RegressionResults
    _has_two_column_outcome = False

    def __init__(self, endog: Any, exog: Any, **kwargs: Any) -> None:
        if exog is None:
            raise DataError(
                f"{type(self).__name__} needs exog. For a mean alone, pass a column of ones."
            )
        super().__init__(endog, exog, **kwargs)
        if self.endog.ndim != 1 and not (
            self._has_two_column_outcome and self.endog.shape[1:] == (2,)
        ):
            raise DataError(f"The outcome must be one column, not of shape {self.endog.shape}.")

    def predict(self, params: Array, exog: Array | None = None) -> Any:
        exog = self.exog if exog is None else exog
        return exog @ params[: exog.shape[1]]


class FamilyRegression(Regression):
    """A regression whose mean and variance come from one of statsmodels' families."""

    offset: Any
    exposure: Any
    _bread = "observed"
    _settings_to_keep = (*Regression._settings_to_keep, "_response")
    _failure_hint = (
        " With a link that can leave the family's range, the best fit may lie on its edge."
    )

    def __init__(self, endog: Any, exog: Any, family: Any, **kwargs: Any) -> None:
        self._response = Response(family)
        self._response.warn_about_stale_variance()
        self._has_two_column_outcome = self._response.is_binomial
        super().__init__(endog, exog, **kwargs)
        self.offset, self.exposure = map(self._numeric_column, ("offset", "exposure"))
        self._offset = self._total_offset(self.offset, self.exposure)
        self._trials = None
        if self.endog.ndim == 2:
            if (negative := (self.endog < 0).any(axis=1)).any():
                raise DataError(
                    f"Binomial counts are negative in rows {listing(self._rows.index[negative])}."
                )
            self._trials = self.endog.sum(axis=1)
            self.endog = self.endog[:, 0] / np.where(self._trials > 0, self._trials, 1.0)
        self._response.check_outcome(self.endog, self._rows.index)

    @property
    def family(self) -> Any:
        """The model's own copy of the statsmodels family."""
        return self._response.family

    @property
    def _inverse_link(self) -> Any:
        return self._response.inverse_link

    def _total_offset(self, offset: Any, exposure: Any) -> Any:
        if exposure is None:
            return offset
        if not self._response.has_log_link:
            raise DataError("exposure needs the log link. With another link, use offset.")
        if np.any(exposure <= 0):
            rows = (
                f" in rows {listing(self._rows.index[exposure <= 0])}"
                if exposure is self.exposure
                else ""
            )
            raise DataError(f"exposure must be positive, but is not{rows}.")
        return np.log(exposure) if offset is None else offset + np.log(exposure)

    def _with_inputs(self, exog: Any, offset: Any) -> Any:
        other = super()._with_inputs(exog, offset)
        other._offset = other._total_offset(other.offset, other.exposure)
        return other

    def _linear_predictor(self, params: Any) -> Any:
        eta = self.exog @ params
        return eta if self._offset is None else eta + self._offset

    def predict(  # type: ignore[override]
        self,
        params: Array,
        exog: Array | None = None,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Any:
        """The mean, or with `which="linear"` the linear predictor.

        As in statsmodels, new rows have no offset or exposure unless it is passed. Results pass
        the column that it came from if the new rows have it, and otherwise warn.
        """
        check_option("which", which, ("mean", "linear"))
        if exog is None:
            offset = self.offset if offset is None else offset
            exposure = self.exposure if exposure is None else exposure
        eta, shift = super().predict(params, exog), self._total_offset(offset, exposure)
        eta = eta if shift is None else eta + shift
        return eta if which == "linear" else self._response.mean(eta)

    def _scoring_start(self, weights: Array, iterations: int, tolerance: float = 1e-8) -> Array:
        """Fisher scoring under independence, halving any step that leaves the family's range."""
        response, offset = self._response, 0.0 if self._offset is None else self._offset
        eta, centre = response.starting_predictor(self.endog, weights)
        params, last = None, np.inf
        for _ in range(iterations):
            curve = response.curve(eta)
            working = eta - offset + (self.endog - curve.mean) / curve.slope
            information = weights * curve.slope**2 / curve.variance
            if not np.isfinite(working + information).all():
                break
            new = least_squares(self.exog, working, information)
            for _ in range(0 if response.is_canonical else 30):
                if np.isfinite(response.score(self.endog, self._linear_predictor(new))[0]).all():
                    break
                if params is None:
                    params = least_squares(self.exog, np.full(self.nobs, centre) - offset)
                new = (new + params) / 2
            params, before, eta = new, eta, self._linear_predictor(new)
            change = (
                information @ (eta - before) ** 2 / (information @ (working + offset - before) ** 2)
            )
            if not tolerance < change < 2 * last:
                break
            last = change
        is_usable = params is not None and np.isfinite(params).all()
        return params if is_usable else np.zeros(self.exog.shape[1])  # type: ignore[return-value]

    def _configured(self, options: dict[str, Any]) -> Any:
        check_keywords("fit", options, [*FIT_KEYWORDS, "bread"])
        bread = options.get("bread") or self._bread
        check_option("bread", bread, ("observed", "expected"))
        return self if bread == self._bread else self._variant(_bread=bread)

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        estimate.details["facts"] |= {**self._response.facts, "Bread": self._bread}
