"""The `model` of results whose equations no model poses, as those of marginal effects."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Generic, TypeVar

from mest._typing import Raw
from mest.fitting import estimate as estimating
from mest.fitting.choice import CovarianceChoice
from mest.fitting.settings import Settings
from mest.inference.inference import Inference

Results = TypeVar("Results")


class DerivedModel(Generic[Results]):
    """It has a model's names and arrays, and `psi` and `fit` for all the equations."""

    def __init__(self, inference: Inference, as_results: Callable[[Inference], Results]) -> None:
        problem, sample = inference.problem, inference.problem.sample
        self._problem, self._as_results, self.psi = problem, as_results, problem.psi
        self.endog, self.exog, self.nobs = problem.endog, problem.exog, sample.nobs
        self.weights, self.freq_weights = sample.weights, sample.freq_weights
        self.groups, self.row_weights = sample.groups, sample.row_weights
        self.param_names, self.exog_names = problem.param_names, problem.exog_names
        outcomes, rows = problem.source.names.get("endog") or ["y"], sample.rows
        self.endog_names = outcomes[0] if len(outcomes) == 1 else outcomes
        self.data = SimpleNamespace(
            param_names=inference.names, row_labels=rows.index, frame=rows.frame
        )

    def fit(self, start_params: Raw = None, **options: Raw) -> Results:
        names = ("cov_type", "cov_kwds", "use_t")
        choice = CovarianceChoice.of(self._problem.sample, *(options.pop(n, None) for n in names))
        self._problem.require_rows("fit")
        estimate = estimating.fit(self._problem, start_params, Settings(**options))
        return self._as_results(Inference.of(self._problem, estimate, choice))
