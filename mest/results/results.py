"""The results of a fit."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.problem import problem_of
from mest.covariance.components import Components
from mest.covariance.registry import CovType
from mest.fitting.choice import CovarianceChoice
from mest.inference import delta, hypotheses, withholding
from mest.inference.inference import Inference
from mest.inference.lost import LostModel, LostProblem
from mest.inference.named import position
from mest.results import replicated, storing
from mest.results.derived import DerivedModel
from mest.results.habits import ON_RESULTS, explain_absence
from mest.results.margins import MarginMembers
from mest.results.plots import Plots
from mest.results.predicting import Predicting
from mest.results.reporting import Reporting
from mest.results.testing import Testing


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Kept, because in a simulation study making the index costs a tenth of a small fit."""
    return pd.Index(names)


class EstimatingEquationResults(Testing, Predicting["MarginalEffects"], Reporting, Plots):
    """Estimates and their inference, with the members that statsmodels' results have.

    Attributes:
        replicates: After a jackknife, a bootstrap or a survey's replicate weights, the estimates in
            each replicate. One that failed is a row of NaN. A jackknife's are labelled by the unit
            that was left out.
    """

    replicates: pd.DataFrame

    def __init__(self, inference: Inference) -> None:
        self._inference = inference

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        model = self._inference.problem.model
        return DerivedModel(self._inference, EstimatingEquationResults) if model is None else model

    @model.setter
    def model(self, model: Raw) -> None:
        lost = LostProblem(LostModel("it was replaced", "y", self._inference.names))
        problem = problem_of(model) if "__mest__" in getattr(model, "__dict__", ()) else lost
        self._inference = replace(self._inference, problem=problem)

    @property
    def cov_type(self) -> CovType:
        """The covariance in use."""
        return self._inference.choice.cov_type

    @cov_type.setter
    def cov_type(self, value: CovType) -> None:
        choice = replace(self._inference.choice, cov_type=value)
        self._inference = replace(self._inference, choice=choice)

    @property
    def cov_kwds(self) -> dict[str, Raw]:
        """Its options."""
        return self._inference.choice.cov_kwds

    @cov_kwds.setter
    def cov_kwds(self, value: dict[str, Raw]) -> None:
        choice = replace(self._inference.choice, cov_kwds=value)
        self._inference = replace(self._inference, choice=choice)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution."""
        return self._inference.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._inference = self._inference.using_t(bool(value))

    def _series(self, values: Array) -> pd.Series:
        index = _labels(tuple(self._inference.names)).view()
        return pd.Series(values.copy(), index=index, copy=False)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._inference.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._inference.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(self._inference.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a parameter of zero."""
        return self._series(self._inference.pvalues)

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each parameter; infinite under normal inference."""
        return self._series(self._inference.df)

    @property
    def df_resid(self) -> float:
        """Units less parameters, or with groups or clusters their number less one.

        A stack has its target's, or else the least of its models'; `df_inference` has each one's.
        """
        return self._inference.df_resid

    @property
    def df_model(self) -> int:
        """The number of parameters, less any that is named as an intercept."""
        names = self._inference.names
        return sum(name.rpartition(".")[2] not in ("Intercept", "const") for name in names)

    @property
    def components(self) -> Components:
        """The bread and the meat of the fitted equations."""
        return Components(self._inference.estimate.components)

    @property
    def nobs(self) -> int:
        """The number of rows used that have any weight, with repeats under `freq_weights`."""
        return self._inference.estimate.components.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows left out as incomplete."""
        return self._inference.estimate.n_dropped

    @property
    def n_units(self) -> int:
        """The number of independent units that have any weight."""
        return self._inference.estimate.components.n_units

    @property
    def converged(self) -> bool:
        """True after `fit`, which raises otherwise; after `results`, whether it is near a root."""
        return self._inference.estimate.converged

    @property
    def derivative(self) -> str:
        """What gave the bread: "analytic", "exact", "numeric" or "smoothed"."""
        return self._inference.estimate.derivative

    def cov_params(self, r_matrix: Raw = None, column: Raw = None) -> Any:
        """The covariance matrix: of all estimates, of some columns, or of `r_matrix @ params`."""
        inference, names = self._inference, self._inference.names
        if r_matrix is not None:
            matrix = hypotheses.parse_constraints(r_matrix, names)[0]
            inference.errors_of(matrix)  # to warn of any that are withheld
            return withholding.covariance_of(inference, matrix)
        frame = pd.DataFrame(withholding.covariance_of(inference, np.eye(len(names))), names, names)
        chosen = slice(None) if column is None else position(names, column)
        return frame.iloc[chosen, chosen]

    def get_robustcov_results(
        self, cov_type: CovType = "HC1", use_t: bool | None = None, **cov_kwds: Raw
    ) -> Self:
        """The same estimates under another covariance. Only resampling fits anything again."""
        use_t = self._inference.choice.use_t if use_t is None else use_t
        other: Self = copy.copy(self)
        other._inference = self._inference.under(CovarianceChoice(cov_type, cov_kwds, use_t))
        return other

    def transform(self, func: Callable[[Raw], Raw], names: Raw = None) -> EstimatingEquationResults:
        """Results for `func(params)`, by the delta method. It is applied to any replicates too.

        Args:
            func: Takes the parameters, indexed by name or position, and returns a number, a
                vector, or a dict whose keys name its entries.
            names: The names of the new parameters. An elementwise `func` keeps the old ones.
        """
        return EstimatingEquationResults(delta.transformed(self._inference, func, names))

    def influence(self) -> pd.DataFrame:
        """A⁻¹ψᵢ for each unit: about how far the unit pulls each estimate."""
        inference, parts = self._inference, self._inference.estimate.components
        loadings = inference.fitted_contrasts(np.eye(len(inference.names))).dot(parts.inverse)
        labels = parts.expand(parts.units.labels)
        return pd.DataFrame(parts.unit_psi @ loadings.T, labels, inference.names)

    def _as_margins(self, inference: Inference) -> MarginalEffects:
        return MarginalEffects(inference)

    if not TYPE_CHECKING:  # or a type checker would let any name pass

        def __getattr__(self, name: str) -> pd.DataFrame:
            if name == "replicates":  # no property, since most results have none
                return replicated.table(self._inference)
            explain_absence(self, name, ON_RESULTS)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *["replicates"] * (self._inference.replicates is not None)]

    def __repr__(self) -> str:
        k = len(self._inference.names)
        return f"<{type(self).__name__}: {k} parameters, {self.n_units:,} units>"

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def remove_data(self) -> None:
        """Forget every row. Tables, tests, `transform` and predictions for new rows still work."""
        self._inference = self._inference.without_data()

    def save(self, fname: storing.File, remove_data: bool = False) -> None:
        """Write to a path or an open binary file; with `remove_data`, a copy that holds no rows."""
        results = copy.copy(self)
        if remove_data:
            results.remove_data()
        storing.write(results, fname)

    @classmethod
    def load(cls, fname: storing.File) -> EstimatingEquationResults:
        """Read what `save` wrote. It is a pickle, so load only files that you trust."""
        return storing.read(fname)

    def __reduce__(self) -> storing.Reduced:
        return storing.reduce(self)


class MarginalEffects(MarginMembers, EstimatingEquationResults):
    """Average predictions or marginal effects, as results that can also plot themselves."""


def inference_of(results: EstimatingEquationResults) -> Inference:
    return results._inference  # noqa: SLF001  (the one way in for the rest of mest)
