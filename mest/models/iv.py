"""Instrumental variables."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.parts import PerRow
from mest.binding.problem import ModelProblem, Sides
from mest.data.formula import Terms, parse
from mest.exceptions import DataError, IdentificationError, listing
from mest.fitting.choice import CovarianceChoice
from mest.fitting.collinearity import refuse_collinear
from mest.fitting.contract import Estimate, Totals, Traits
from mest.inference import first_stage
from mest.models.regression import Regression, RegressionResults
from mest.results.summary import Table
from mest.solvers.linear import invert, least_squares


class TooFewInstruments(IdentificationError, DataError):
    """The order condition fails."""


class IVProblem(ModelProblem):
    # x̂, a working quantity: the derivative of a stack holds its coefficients fixed.
    projected = PerRow[Array](np.zeros((0, 0)))

    def known_traits(self) -> Traits:
        return Traits(analytic=True, continuous=True)

    def projection(self) -> Array:
        instruments = self.model.instruments
        return instruments @ least_squares(instruments, self.exog, self.sample.multiplier)

    def settled(self) -> Self:
        return self.changed(projected=self.projection())

    def with_arrays(self, arrays: Mapping[str, Array], anchor: Array | None = None) -> Self:
        other = super().with_arrays(arrays)
        if "instruments" in arrays:
            slopes = least_squares(self.model.instruments, self.projected)
            other.projected = arrays["instruments"] @ slopes
        return other

    @classmethod
    def sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Raw]) -> Sides:
        designs = {"exog": design}
        if isinstance(kwargs.get("instruments"), str):
            designs["instruments"] = parse(kwargs.pop("instruments"))[1]
        return {"endog": outcome}, designs

    def configured(self, options: Mapping[str, Raw]) -> Self:
        others = dict(options)
        problem = self.with_attributes(overidentified=True) if others.pop("gmm", False) else self
        return super(IVProblem, problem).configured(others)

    def moments(self) -> Self:
        has_spare = self.model.instruments.shape[1] > self.exog.shape[1]
        if not has_spare or self.model.overidentified:
            return self
        other = self.with_attributes(overidentified=True)
        if type(self.model).psi is IV.psi:
            return other
        # A subclass may have kept IV's equations, or changed them into something else.
        if len(self.param_names) != self.exog.shape[1]:
            return self
        trial = IV.start_params(self.model) * 1.01 + 0.01
        is_kept = np.array_equal(self.psi(trial), IV.psi(self.model, trial))
        return (
            other
            if is_kept and np.shape(other.psi(trial)) == self.model.instruments.shape
            else self
        )

    def first_step_weight(self) -> Array:
        instruments = self.model.instruments
        return invert((instruments.T * self.sample.row_weights) @ instruments).matrix

    def explain_singularity(self) -> None:
        super().explain_singularity()
        names = self.exog_names or []
        refuse_collinear(self.projected, self.sample.multiplier, names, "first-stage fits of")

    def naive_covariance(self, params: Array) -> Array:
        if self.sample.weights is not None:
            raise DataError("With weights IV has no model-based covariance. Use a sandwich.")
        weights, residuals = self.sample.row_weights, self.endog - self.exog @ params
        if weights.sum() <= len(params):
            raise DataError(
                "With as many parameters as rows there is no residual. Drop some terms."
            )
        variance = weights @ residuals**2 / (weights.sum() - len(params))
        return variance * invert((self.projected.T * weights) @ self.projected).matrix

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        estimate.details["first_stage"] = strength = first_stage.strengths(self, self.projected)
        estimator = "GMM" if self.model.overidentified else "2SLS" if strength else "least squares"
        estimate.details["facts"]["Estimator"] = estimator
        if not strength:
            estimate.notes.append(
                "No regressor is endogenous, because the instruments include them all, so nothing "
                "is instrumented. Leave an endogenous regressor out of instruments."
            )

    def diagnosed(self, estimate: Estimate, choice: CovarianceChoice) -> Estimate:
        return first_stage.under(self, self.projected, estimate, choice)


class IVResults(RegressionResults):
    """Results of `IV`."""

    @property
    def first_stage(self) -> pd.DataFrame:
        """For each endogenous column: the partial R² and F statistics of the excluded instruments.

        "robust F" is the Wald statistic under the results' own covariance, over its number of
        constraints. For "nonrobust" and "windmeijer" it is under HC0.
        """
        strength = self._inference.estimate.details["first_stage"]
        return pd.DataFrame(
            list(strength.values()), list(strength), ["partial R2", "F", "robust F"], dtype=float
        )

    def _summary_tables(self, frame: pd.DataFrame) -> list[Table]:
        tables, strength = super()._summary_tables(frame), self.first_stage
        return [*tables, Table.of_numbers(strength, "First stage")] if len(strength) else tables


class IV(Regression, hooks=IVProblem, results=IVResults):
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

    def __init__(self, endog: Raw, exog: Raw, instruments: Raw = None, **kwargs: Raw) -> None:
        if instruments is None:
            raise DataError("IV needs instruments, such as instruments='z + w' with from_formula.")
        super().__init__(endog, exog, instruments=instruments, **kwargs)
        problem = IVProblem(self)
        self.instruments = problem.numeric_table("instruments")
        count, k = self.instruments.shape[1], self.exog.shape[1]
        names = problem.source.names["instruments"] or [f"z{j + 1}" for j in range(count)]
        if count < k:
            raise TooFewInstruments(
                f"There are too few instruments: {count} ({listing(names)}) for {k} regressors "
                f"({listing(self.exog_names or [])}). List the exogenous regressors among them too."
            )
        refuse_collinear(self.instruments, problem.sample.multiplier, names, "instruments")
        problem.projected = problem.projection()

    def psi(self, params: Array) -> Array:
        moments = self.instruments if self.overidentified else IVProblem(self).projected
        return moments * (self.endog - self.exog @ params)[:, None]

    def start_params(self) -> Array:
        problem = IVProblem(self)
        return least_squares(problem.projected, self.endog, problem.sample.multiplier)
