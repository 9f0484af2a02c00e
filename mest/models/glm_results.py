"""The results of a GLM, with the statistics of its fit as statsmodels defines them."""

import contextlib
import copy
from collections.abc import Callable
from typing import cast

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.binding.problem import problem_of
from mest.exceptions import MestError, MissingMember, warn
from mest.fitting.gathering import row_counts
from mest.models.regression import FamilyProblem, FamilyResults
from mest.results.habits import ON_RESULTS


def pearson_scale(problem: FamilyProblem, params: Array) -> float:
    if problem.response.has_unit_scale:
        return 1.0
    problem.require_rows("scale")
    curve = problem.response.curve(problem.linear_predictor(params))
    squares = (problem.endog - curve.mean) ** 2 / curve.variance
    squares = squares if problem.precision is None else squares * problem.precision
    counts = row_counts(problem, len(params))[:, 0]
    if (n := counts.sum()) <= len(params):
        return np.nan
    weights = problem.sample.row_weights * (counts > 0)
    return float(np.average(squares, weights=weights) * n / (n - len(params)))


def _is_least_squares(problem: FamilyProblem) -> bool:
    return (problem.response.kind, problem.response.link_kind) == ("Gaussian", "Identity")


class _Goodness:
    """Of a fit, on its rows that have weight."""

    def __init__(self, problem: FamilyProblem, params: Array) -> None:
        self._problem = problem = problem.take(
            np.flatnonzero(row_counts(problem, len(params))[:, 0])
        )
        self._response, self._y, self._params = problem.response, problem.endog, params
        self._precision = 1.0 if problem.precision is None else problem.precision
        self._weights = problem.sample.row_weights * self._precision
        self._offset = np.zeros(len(self._y)) if problem.offset is None else problem.offset

    def _deviance_at(self, eta: Array) -> float:
        return self._response.deviance(self._y, self._response.mean(eta), self._weights)

    def deviance(self) -> float:
        return self._deviance_at(self._problem.linear_predictor(self._params))

    def squares(self) -> float:
        return self._deviance_at(self._offset)

    def null_deviance(self) -> float:
        from scipy.optimize import root_scalar

        def total(intercept: float) -> float:
            return float(self._weights @ self._response.score(self._y, intercept + self._offset)[0])

        if self._problem.offset is None:
            mean = np.full(len(self._y), np.average(self._y, weights=self._weights))
            return self._response.deviance(self._y, mean, self._weights)
        null = self._problem.with_attributes(exog=np.ones((len(self._y), 1)))
        with np.errstate(all="ignore"):
            start = null.scoring_start(25).item()
            root = root_scalar(total, x0=start, x1=start + 1e-6 * (abs(start) or 1.0), rtol=1e-10)
        if not root.converged:
            raise MissingMember("No fit was found with only an intercept and this offset.")
        return self._deviance_at(root.root + self._offset)

    def llf(self) -> float:
        problem, family = self._problem, copy.copy(self._response.family)
        weights, mean = (
            problem.sample.row_weights,
            self._response.mean(problem.linear_predictor(self._params)),
        )
        given = problem.numeric_column("var_weights")
        if problem.trials is not None:
            family.n = problem.trials
        if _is_least_squares(problem):  # its scale is profiled out
            scale = self.deviance() / weights.sum()
        else:
            scale = pearson_scale(problem, self._params)
        with np.errstate(all="ignore"):
            arguments = (
                self._y,
                mean,
                np.ones(len(mean)) if given is None else given,
                weights,
                scale,
            )
            value = family.loglike(*arguments) if self._response.kind else np.nan
        if not np.isfinite(value):
            raise MissingMember(
                "This family and variance function give these outcomes no likelihood, so there is "
                "no llf, aic or bic. Use deviance, wald_test or score_test."
            )
        return float(value)


_STATISTICS: dict[str, Callable[[_Goodness], float]] = {
    name: getattr(_Goodness, name) for name in ("deviance", "null_deviance", "squares", "llf")
}


class GLMResults(FamilyResults):
    """Results of a `GLM`."""

    @property
    def _problem(self) -> FamilyProblem:
        return cast(FamilyProblem, problem_of(self.model))

    @property
    def scale(self) -> float:
        """Pearson's estimate of the dispersion; 1 for binomial and count families."""
        estimate = self._inference.estimate
        if "scale" not in estimate.details:
            estimate.details["scale"] = pearson_scale(self._problem, self._inference.params)
        return estimate.details["scale"]

    def _statistic(self, name: str) -> float:
        """Worked out when it is first asked for, and kept."""
        inference = self._inference
        found = inference.estimate.details.setdefault("statistics", {})
        if name not in found:
            try:
                inference.problem.require_rows(name)
            except MestError as error:
                raise MissingMember(str(error)) from None
            found[name] = _STATISTICS[name](_Goodness(self._problem, inference.params))
        return found[name]

    @property
    def deviance(self) -> float:
        """The weighted sum of the squared deviance residuals."""
        return self._statistic("deviance")

    @property
    def null_deviance(self) -> float:
        """The deviance of a model with only an intercept, and any offset."""
        return self._statistic("null_deviance")

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed roots of the rows' deviances."""
        mean, problem = self.fittedvalues, self._problem
        precision = np.ones(len(mean)) if problem.precision is None else problem.precision
        response, y, mu = problem.response, problem.endog, mean.to_numpy()
        if response.kind:
            return pd.Series(response.family.resid_dev(y, mu, precision), mean.index)
        rows = zip(y[:, None], mu[:, None], precision[:, None])
        return np.sign(y - mean) * np.sqrt([response.deviance(*row) for row in rows])

    @property
    def llf(self) -> float:
        """The log-likelihood of the family, with the rows taken as independent."""
        return self._statistic("llf")

    def _criterion(self, penalty: float) -> float:
        value = penalty * len(self._inference.params) - 2 * self.llf
        if self.model.weights is not None:
            warn(
                "Under sampling weights llf is no likelihood, and aic and bic change with the "
                "weights' scale. Compare models with wald_test or score_test."
            )
        return value

    @property
    def aic(self) -> float:
        """2k − 2 `llf`."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """k log(`nobs`) − 2 `llf`."""
        return self._criterion(float(np.log(self.nobs)))

    @property
    def rsquared(self) -> float:
        """For least squares. As in statsmodels, it is uncentred if the design has no constant."""
        if not _is_least_squares(self._problem):
            raise MissingMember(f"This GLM has no rsquared. {ON_RESULTS['rsquared']}")
        has_constant = self.df_model < len(self._inference.params)
        return 1 - self.deviance / self._statistic("null_deviance" if has_constant else "squares")

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        unexplained, spare = 1 - self.rsquared, self.nobs - len(self._inference.params)
        return 1 - unexplained * (spare + self.df_model) / spare if spare > 0 else np.nan

    def __dir__(self) -> list[str]:
        problem = self._inference.problem
        has_r2 = isinstance(problem, FamilyProblem) and _is_least_squares(problem)
        lacking = () if has_r2 else ("rsquared", "rsquared_adj")
        return [name for name in super().__dir__() if name not in lacking]

    def remove_data(self) -> None:
        if self.model.nobs:
            self.scale  # noqa: B018  (it needs the rows)
            for name in _STATISTICS.keys() - (
                [] if _is_least_squares(self._problem) else ["squares"]
            ):
                with contextlib.suppress(MestError):
                    self._statistic(name)
        super().remove_data()
