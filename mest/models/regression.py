"""What regressions share: a linear predictor, and for GLM and GEE a family and an offset."""

from collections.abc import Callable, Mapping
from typing import Self, cast

import numpy as np
import pandas as pd

from mest._products import pieces, weighted_cross
from mest._typing import Array, Raw
from mest.binding.parts import PerRow, Setting, cached
from mest.binding.problem import FIT_KEYWORDS, ModelProblem, problem_of
from mest.exceptions import DataError, check_keywords, check_option, listing
from mest.families.response import Response
from mest.fitting.contract import StageRows
from mest.models.base import EstimatingEquationModel
from mest.results.results import EstimatingEquationResults
from mest.solvers.linear import invert, least_squares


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

    @property
    def df_model(self) -> int:
        """The number of coefficients, less one if some combination of the columns is constant."""
        problem, details = self._inference.problem, self._inference.estimate.details
        if "df_model" not in details and problem.sample.nobs:
            exog = problem.exog[problem.sample.row_weights > 0]
            ones = exog @ least_squares(exog, np.ones(len(exog)))
            details["df_model"] = exog.shape[1] - np.allclose(ones, 1, rtol=0, atol=1e-7)
        names = problem.exog_names or ()
        return details.get("df_model", sum(name not in ("Intercept", "const") for name in names))

    def remove_data(self) -> None:
        self.df_model  # noqa: B018  (it needs the rows)
        super().remove_data()


class Regression(EstimatingEquationModel, results=RegressionResults):
    """One outcome and a design, whose columns are the first parameters."""

    def __init__(self, endog: Raw, exog: Raw, **kwargs: Raw) -> None:
        _require_exog(self, exog)
        super().__init__(endog, exog, **kwargs)
        _require_one_outcome(self.endog)

    def predict(self, params: Array, exog: Array | None = None) -> Array:
        exog = self.exog if exog is None else exog
        return exog @ params[: exog.shape[1]]


def _require_exog(model: object, exog: Raw) -> None:
    if exog is None:
        raise DataError(
            f"{type(model).__name__} needs exog. For a mean alone, pass a column of ones."
        )


def _require_one_outcome(endog: Array) -> None:
    if endog.ndim != 1:
        raise DataError(f"The outcome must be one column, not of shape {endog.shape}.")


class FamilyProblem(ModelProblem):
    """The linear predictor, family and weights of a `FamilyRegression`."""

    response = Setting(cast(Response, None))
    bread = Setting("observed")
    # Of a binomial outcome that was given as successes and failures.
    trials = PerRow[Array | None](None)
    failure_hint = (
        " With a link that can leave the family's range, the best fit may lie on its edge."
    )

    @property
    def inverse_link(self) -> Callable[[Array], Array]:  # type: ignore[override]
        return self.response.inverse_link

    @property
    def precision(self) -> Array | None:
        """The w in each row's variance V(μ) / w."""
        return self.trials

    @cached("offset", "exposure")
    def offset(self) -> Array | None:
        return self.total_offset(self.model.offset, self.model.exposure)

    def total_offset(self, offset: Array | None, exposure: Array | None) -> Array | None:
        if exposure is None:
            return offset
        if not self.response.has_log_link:
            raise DataError("exposure needs the log link. With another link, use offset.")
        if np.any(bad := exposure <= 0):
            is_own = exposure is self.model.exposure
            rows = f" in rows {listing(self.sample.rows.index[bad])}" if is_own else ""
            raise DataError(f"exposure must be positive, but is not{rows}.")
        return np.log(exposure) if offset is None else offset + np.log(exposure)

    def linear_predictor(self, params: Array) -> Array:
        eta, offset = self.model.exog @ params, self.offset
        return eta if offset is None else eta + offset

    def stages(self, k: int) -> list[StageRows]:
        return [StageRows(slice(0, k), k, None if self.precision is None else self.precision > 0)]

    def row_sizes(self) -> Array | None:
        return self.precision if self.response.is_binomial else None

    def why_fixed(self, role: str) -> str | None:
        is_counted = role == "endog" and self.trials is not None
        return "its equations have no derivative in the outcome" if is_counted else None

    def scoring_start(self, iterations: int, tolerance: float = 1e-8) -> Array:
        """Fisher scoring under independence, halving any step that leaves the family's range."""
        response, weights = self.response, self.sample.multiplier
        if self.precision is not None:
            weights = self.sample.row_weights * self.precision
        centre = response.starting_mean(self.endog, weights)
        params, last = None, np.inf
        for _ in range(iterations):
            information, pull, squares = self._scoring_sums(params, centre, weights)
            if not np.isfinite(information.sum() + pull.sum()):
                break
            new, before = invert(information).matrix @ pull, params
            for _ in range(0 if response.is_canonical else 30):
                if np.isfinite(response.score(self.endog, self.linear_predictor(new))[0]).all():
                    break
                if params is None:
                    level = np.full(len(self.endog), response.family.link(np.array([centre]))[0])
                    shift = 0.0 if self.offset is None else self.offset
                    params = least_squares(self.exog, level - shift)
                new = (new + params) / 2
            params = new
            if before is not None:
                change = (new - before) @ information @ (new - before) / squares
                if not tolerance < change < 2 * last:
                    break
                last = change
        is_usable = params is not None and np.isfinite(params).all()
        return params if is_usable else np.zeros(self.exog.shape[1])  # type: ignore[return-value]

    def _scoring_sums(
        self, params: Array | None, centre: float, weights: Array | None
    ) -> tuple[Array, Array, float]:
        """XᵀWX and XᵀWz for the working outcome z, and the weighted squares of its residuals.

        Without `params` they are taken halfway between each outcome and the `centre`.
        """
        response, (nobs, k) = self.response, self.exog.shape
        information, pull, squares = np.zeros((k, k)), np.zeros(k), 0.0
        for rows in pieces(nobs, k, k) if response.is_by_element else [slice(None)]:
            exog, endog = self.exog[rows], self.endog[rows]
            offset = 0.0 if self.offset is None else self.offset[rows]
            if params is None:
                eta = response.starting_predictor(endog, centre)
            else:
                eta = exog @ params + offset
            curve = response.curve(eta)
            residuals = (endog - curve.mean) / curve.slope
            each = curve.slope if response.is_canonical else curve.slope**2 / curve.variance
            each = each if weights is None else each * weights[rows]
            information += weighted_cross(exog, each, exog)
            pull += (each * (eta - offset + residuals)) @ exog
            squares += (each * residuals) @ residuals
        return information, pull, squares

    def configured(self, options: Mapping[str, Raw]) -> Self:
        check_keywords("fit", options, [*FIT_KEYWORDS, "bread"])
        bread = options.get("bread") or self.bread
        check_option("bread", bread, ("observed", "expected"))
        return self if bread == self.bread else self.changed(bread=bread)

    def facts(self, params: Array) -> dict[str, object]:
        return {**self.response.facts, "Bread": self.bread}


class FamilyResults(RegressionResults):
    """Results of a regression with a family."""

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals over the root of the variance function, as in statsmodels."""
        linear, problem = self.predict(which="linear").to_numpy(), problem_of(self.model)
        assert isinstance(problem, FamilyProblem)
        response, precision = problem.response, problem.precision
        variance = 1.0 if response.kind == "Gaussian" else response.floored_curve(linear).variance
        return self.resid * np.sqrt((1.0 if precision is None else precision) / variance)

    @property
    def pearson_chi2(self) -> float:
        """The weighted sum of the squared Pearson residuals."""
        return float(self.model.row_weights @ self.resid_pearson**2)


class FamilyRegression(EstimatingEquationModel, hooks=FamilyProblem, results=FamilyResults):
    """A regression whose mean and variance come from one of statsmodels' families."""

    offset: Array | None
    exposure: Array | None

    def __init__(self, endog: Raw, exog: Raw, family: Raw, **kwargs: Raw) -> None:
        response = Response(family)
        response.warn_about_stale_variance()
        _require_exog(self, exog)
        super().__init__(endog, exog, **kwargs)
        problem = FamilyProblem(self)
        problem.response, index = response, problem.sample.rows.index
        if response.is_binomial and self.endog.shape[1:] == (2,):
            if (negative := (self.endog < 0).any(axis=1)).any():
                raise DataError(f"Binomial counts are negative in rows {listing(index[negative])}.")
            problem.trials = trials = self.endog.sum(axis=1)
            self.endog = self.endog[:, 0] / np.where(trials > 0, trials, 1.0)
        _require_one_outcome(self.endog)
        self.offset, self.exposure = map(problem.numeric_column, ("offset", "exposure"))
        problem.prepare()
        response.check_outcome(self.endog, index)

    @property
    def family(self) -> Raw:
        """The model's own copy of the statsmodels family."""
        return FamilyProblem(self).response.family

    def predict(  # type: ignore[override]
        self,
        params: Array,
        exog: Array | None = None,
        offset: Raw = None,
        exposure: Raw = None,
        which: str = "mean",
    ) -> Array:
        """The mean, or with `which="linear"` the linear predictor.

        As in statsmodels, new rows have no offset or exposure unless it is passed. Results pass
        the column that it came from if the new rows have it, and otherwise warn.
        """
        check_option("which", which, ("mean", "linear"))
        if exog is None:
            offset = self.offset if offset is None else offset
            exog, exposure = self.exog, self.exposure if exposure is None else exposure
        problem = FamilyProblem(self)
        eta, shift = exog @ params[: exog.shape[1]], problem.total_offset(offset, exposure)
        eta = eta if shift is None else eta + shift
        return eta if which == "linear" else problem.response.mean(eta)
