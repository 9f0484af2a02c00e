"""Instrumental variables."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mest._typing import Array
from mest.data.formula import Terms, parse
from mest.exceptions import DataError, IdentificationError, listing
from mest.fitting.estimate import Estimate
from mest.models import first_stage
from mest.models.collinearity import refuse_collinear
from mest.models.regression import Regression, RegressionResults, least_squares
from mest.results.covariances import CovarianceChoice
from mest.results.summary import Table
from mest.solvers.linear import invert


class TooFewInstruments(IdentificationError, DataError):
    """The order condition fails."""


class IVResults(RegressionResults):
    """Results of `IV`."""

    @property
    def first_stage(self) -> pd.DataFrame:
        """For each endogenous column: the partial R² and F statistics of the excluded instruments.

        "robust F" is the Wald statistic under the results' own covariance, over its number of
        constraints. For "nonrobust" and "windmeijer" it is under HC0.
        """
        strength = self._estimate.details["first_stage"]
        return pd.DataFrame(
            list(strength.values()), list(strength), ["partial R2", "F", "robust F"], dtype=float
        )

    def _summary_tables(self, frame: pd.DataFrame) -> list[Table]:
        strength = (
            [Table.of_numbers(self.first_stage, "First stage")] if len(self.first_stage) else []
        )
        return super()._summary_tables(frame) + strength


class IV(Regression):
    """Two-stage least squares: ψ = x̂ (y − xᵀβ), where x̂ is x projected on the instruments.

    `fit(gmm=True)` takes a second, efficient GMM step, after which the results have `jtest()`.

    Args:
        endog: The outcome.
        exog: The regressors.
        instruments: All the instruments, the exogenous regressors and the constant among them.
            For `from_formula`, the right-hand side of a formula, such as `"z + w"`.

    Raises:
        IdentificationError: If there are fewer instruments than regressors, or they are collinear.
    """

    extra_arrays = ("instruments",)
    instruments: Array
    _results_class = IVResults
    _follows_exog = False
    _is_analytic = _is_continuous = True

    def __init__(self, endog: Any, exog: Any, instruments: Any = None, **kwargs: Any) -> None:
        if instruments is None:
            raise DataError("IV needs instruments, such as instruments='z + w' with from_formula.")
        super().__init__(endog, exog, instruments=instruments, **kwargs)
        self.instruments = self._numeric_table("instruments")
        count, k = self.instruments.shape[1], self.exog.shape[1]
        names = self._column_names["instruments"] or [f"z{j + 1}" for j in range(count)]
        if count < k:
            raise TooFewInstruments(
                f"There are too few instruments: {count} ({listing(names)}) for {k} regressors "
                f"({listing(self.exog_names or [])}). List the exogenous regressors among them too."
            )
        refuse_collinear(self.instruments, self._multiplier, names, "instruments")
        self._projected = self.instruments @ least_squares(
            self.instruments, self.exog, self._multiplier
        )

    @classmethod
    def _formula_sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Any]) -> Any:
        designs = {"exog": design}
        if isinstance(kwargs.get("instruments"), str):
            designs["instruments"] = parse(kwargs.pop("instruments"))[1]
        return {"endog": outcome}, designs

    def psi(self, params: Array) -> Array:
        moments = self.instruments if self.overidentified else self._projected
        return moments * (self.endog - self.exog @ params)[:, None]

    def start_params(self) -> Array:
        return least_squares(self._projected, self.endog, self._multiplier)

    def _configured(self, options: dict[str, Any]) -> Any:
        options = dict(options)
        model = self._variant(overidentified=True) if options.pop("gmm", False) else self
        return Regression._configured(model, options)

    def _first_step_weight(self) -> Array:
        return invert((self.instruments.T * self.row_weights) @ self.instruments).matrix

    def _explain_singularity(self) -> None:
        super()._explain_singularity()
        refuse_collinear(
            self._projected, self._multiplier, self.exog_names or [], "first-stage fits of"
        )

    def _naive_covariance(self, params: Array) -> Array:
        if self.weights is not None:
            raise DataError("With weights IV has no model-based covariance. Use a sandwich.")
        weights, residuals = self.row_weights, self.endog - self.exog @ params
        if weights.sum() <= len(params):
            raise DataError(
                "With as many parameters as rows there is no residual. Drop some terms."
            )
        variance = weights @ residuals**2 / (weights.sum() - len(params))
        return variance * invert((self._projected.T * weights) @ self._projected).matrix

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        estimate.details["first_stage"] = strength = first_stage.strengths(self)
        estimator = "GMM" if self.overidentified else "2SLS" if strength else "least squares"
        estimate.details["facts"]["Estimator"] = estimator
        if not strength:
            estimate.notes.append(
                "No regressor is endogenous, because the instruments include them all, so nothing "
                "is instrumented. Leave an endogenous regressor out of instruments."
            )

    def _diagnosed_under(self, estimate: Estimate, choice: CovarianceChoice) -> Estimate:
        return first_stage.under(self, estimate, choice)
