"""The results of a GEE."""

import copy
from types import SimpleNamespace
from typing import cast

import numpy as np
import pandas as pd

from mest.correlation.structures import DepParams
from mest.correlation.supplied import CovStruct, is_a
from mest.exceptions import DataError
from mest.models.gee.problem import GEEProblem
from mest.models.regression import FamilyResults

_LARGEST_MATRIX = 5000


class GEEResults(FamilyResults):
    """Results of a `GEE`, with its working correlation."""

    @property
    def scale(self) -> float:
        """The dispersion. As in statsmodels it is 1 for binomial and count families."""
        return self._inference.estimate.details["scale"]

    @property
    def dep_params(self) -> DepParams:
        """The parameters of the working correlation."""
        return copy.deepcopy(self._inference.estimate.details["dep_params"])

    @property
    def cov_struct(self) -> CovStruct:
        """A copy of the model's `cov_struct` as fitted, with its `dep_params` and `summary()`."""
        struct, details = copy.deepcopy(self.model.cov_struct), self._inference.estimate.details
        if is_a(struct, "Nested"):  # its summary reads these names from a statsmodels model
            groups = self._inference.problem.source.keyword_columns.get("groups")
            names = {"_groups_name": groups, "_dep_data_names": details.get("nests")}
            struct.model = SimpleNamespace(**{key: name for key, name in names.items() if name})
        vars(struct).update(copy.deepcopy(details.get("learnt", {})), dep_params=self.dep_params)
        return struct

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The working correlation over the distinct times, or for the largest cluster."""
        problem = self._solved("working_correlation")
        if (size := problem.clusters.sizes.max()) > _LARGEST_MATRIX:
            raise DataError(f"The working correlation would have {size:,} rows. See dep_params.")
        state = problem.state_at(self._inference.params)[0]
        matrix, labels = problem.structure.matrix(problem.dependence(state), state)
        return pd.DataFrame(matrix, labels, labels)

    def _solved(self, what: str) -> GEEProblem:
        self._inference.problem.require_rows(what)
        return cast(GEEProblem, self._inference.estimate.own_problem)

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
        problem, scale = self._solved("qic"), self.scale if scale is None else scale
        params, exog, precision = self._inference.params, problem.exog, problem.precision
        curve = problem.response.floored_curve(problem.linear_predictor(params))
        weights = problem.sample.row_weights * (1.0 if precision is None else precision)
        deviance = problem.response.deviance(problem.endog, curve.mean, weights) / scale
        information = (exog.T * (weights * curve.slope**2 / curve.variance)) @ exog / scale
        own = slice(self._inference.estimate.first, None)
        penalty = np.trace(information @ self.components.sandwich()[own, own])
        return float(deviance + 2 * penalty), float(deviance + 2 * len(params))
