"""The results of a GEE."""

from __future__ import annotations

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from mest.exceptions import DataError
from mest.models.gee.supplied import is_a
from mest.models.regression import FamilyResults

_LARGEST_MATRIX = 5000


class GEEResults(FamilyResults):
    """Results of a `GEE`, with its working correlation."""

    @property
    def scale(self) -> float:
        """The dispersion. As in statsmodels it is 1 for binomial and count families."""
        return self._estimate.details["scale"]

    @property
    def dep_params(self) -> Any:
        """The parameters of the working correlation."""
        return copy.deepcopy(self._estimate.details["dep_params"])

    @property
    def cov_struct(self) -> Any:
        """A copy of the model's `cov_struct` as fitted, with its `dep_params` and `summary()`."""
        struct, learnt = copy.deepcopy(self.model.cov_struct), self._estimate.details.get("learnt")
        if is_a(struct, "Nested"):
            if learnt is None:  # saved by an earlier release
                model = self._fitted_model("The summary of Nested")
                learnt = model._structure.learnt(self.dep_params, model._state(self._params))
            struct.model = self._names_of_nests()
        vars(struct).update(copy.deepcopy(learnt or {}), dep_params=self.dep_params)
        return struct

    def _names_of_nests(self) -> SimpleNamespace:
        """What `Nested.summary` reads from a statsmodels model."""
        names = SimpleNamespace()
        if groups := dict(self.model._keyword_columns).get("groups"):
            names._groups_name = groups
        if nests := self.model._names_of_nests():
            names._dep_data_names = nests
        return names

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The working correlation over the distinct times, or for the largest cluster."""
        model = self._fitted_model("working_correlation")
        if (size := model._clusters.sizes.max()) > _LARGEST_MATRIX:
            raise DataError(f"The working correlation would have {size:,} rows. See dep_params.")
        state = model._state(self._params)
        matrix, labels = model._structure.matrix(model._dependence(state), state)
        return pd.DataFrame(matrix, labels, labels)

    def _fitted_model(self, what: str) -> Any:
        self.model._provider(len(self._params)).require_rows(what)
        return self._estimate.solved

    def standard_errors(self, cov_type: str = "robust") -> pd.Series:
        """The standard errors under "robust", "naive" or "bias_reduced"."""
        return self.get_robustcov_results(cov_type).bse

    @property
    def cov_robust(self) -> pd.DataFrame:
        """The plain sandwich."""
        return self.get_robustcov_results("robust").cov_params()

    @property
    def cov_robust_bc(self) -> pd.DataFrame:
        """Mancl and DeRouen's sandwich."""
        return self.get_robustcov_results("bias_reduced").cov_params()

    @property
    def cov_naive(self) -> pd.DataFrame:
        """The model-based covariance."""
        return self.get_robustcov_results("naive").cov_params()

    def qic(self, scale: float | None = None) -> tuple[float, float]:
        """Pan's (2001) QIC and QICu. To compare models, pass them all the same `scale`.

        The penalty of QIC uses Pan's information under independence, Σ DᵀD / (φ V(μ)), as geepack
        does. statsmodels leaves V(μ) out, so its QIC agrees only for the Gaussian family.
        """
        model, scale = self._fitted_model("qic"), self.scale if scale is None else scale
        curve = model._response.floored_curve(model._linear_predictor(self._params))
        weights = model.row_weights * (1.0 if model._trials is None else model._trials)
        deviance = model._response.deviance(model.endog, curve.mean, weights) / scale
        information = (
            (model.exog.T * (weights * curve.slope**2 / curve.variance)) @ model.exog / scale
        )
        penalty = np.trace(information @ self.components.sandwich())
        return float(deviance + 2 * penalty), float(deviance + 2 * len(self._params))
