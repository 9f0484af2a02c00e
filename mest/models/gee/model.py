"""The GEE model."""

from typing import Self, cast

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.problem import problem_of
from mest.correlation import structures, supplied
from mest.data.columns import is_dask
from mest.data.formula import caller_namespace
from mest.derivatives.traced import value_of
from mest.exceptions import DataError
from mest.models.gee.problem import GEEProblem, checked_scale
from mest.models.gee.results import GEEResults
from mest.models.regression import FamilyRegression


class GEE(FamilyRegression, hooks=GEEProblem, results=GEEResults):
    """Generalised estimating equations: ψᵢ = Dᵢᵀ Vᵢ⁻¹ Wᵢ (yᵢ − μᵢ), with statsmodels' arguments.

    The weights W multiply the residuals, so inverse-probability weights that vary within a
    cluster keep the equations unbiased. `fit` also takes `bread` ("expected", the default, or
    "observed"), and statsmodels' `scale` and `ddof_scale`.

    Args:
        endog: The outcome.
        exog: The design.
        groups: The clusters.
        time: Orders the rows of a cluster. On a grid, lags count the distinct times in the data.
        family: One of statsmodels' families.
        cov_struct: One of statsmodels' `CovStruct`s, which is left unchanged, or a fixed
            correlation matrix with a row for each distinct time.
        dep_data: Passed to a `cov_struct` that needs it, as `Nested` does its labels. For
            `from_formula` it may be a list of columns or the right of a formula.
        constraint: Not supported: reparametrise the design instead.
        update_dep: False holds `cov_struct.dep_params` fixed.
        dep_params: Holds the parameters of the working correlation fixed.
        scale: Holds the dispersion fixed; "X2" estimates it for any family.

    Raises:
        IdentificationError: From `fit`, if the working correlation is not positive definite.
    """

    extra_arrays = ("time", "offset", "exposure", "dep_data")
    time: Array | None
    dep_data: Array | None

    def __init__(
        self,
        endog: Raw,
        exog: Raw,
        groups: Raw,
        time: Raw = None,
        family: Raw = None,
        cov_struct: Raw = None,
        missing: str = "raise",
        offset: Raw = None,
        exposure: Raw = None,
        dep_data: Raw = None,
        constraint: Raw = None,
        update_dep: bool = True,
        weights: Raw = None,
        *,
        dep_params: Raw = None,
        scale: float | str | None = None,
        **kwargs: Raw,
    ) -> None:
        if groups is None:
            raise DataError("GEE needs groups. For independent rows use GLM.")
        if constraint is not None:
            raise DataError(
                "GEE does not take constraint. Reparametrise the design, or use wald_test."
            )
        struct, fixed = supplied.own_cov_struct(cov_struct)
        if supplied.is_a(struct, "Nested"):
            if dep_data is None:
                raise DataError(
                    "Nested needs dep_data: a column of labels for each level of nesting within "
                    "the groups, such as dep_data='classroom'. With none, use Exchangeable."
                )
            dep_data = supplied.nests_as_numbers(dep_data)
        arrays = {"time": time, "offset": offset, "exposure": exposure, "dep_data": dep_data}
        super().__init__(
            endog, exog, family, groups=groups, weights=weights, missing=missing, **arrays, **kwargs
        )
        problem = cast(GEEProblem, problem_of(self))
        self.scale, problem.is_updated = checked_scale(scale), update_dep
        self.cov_struct = supplied.on_used_rows(struct, problem.sample.rows)
        if isinstance(getattr(time, "dtype", None), pd.CategoricalDtype):
            problem.time_dtype = time.dtype
        structure = problem.structure
        if dep_params is None and (fixed or not update_dep):
            dep_params = self.cov_struct.dep_params
        if dep_params is None and not update_dep and isinstance(structure, structures.Unstructured):
            dep_params = np.eye(len(problem.clusters.times))
        self.dep_params = None if dep_params is None else structure.check(dep_params)

    def psi(self, params: Array) -> Array:
        problem = cast(GEEProblem, problem_of(self)).anchored(value_of(params))
        eta, instruments = problem.linear_predictor(params), problem.held_instruments()
        if instruments is None:
            instruments = problem.moving_instruments(params, eta)
        return instruments * (self.endog - problem.response.mean(eta))[:, None]

    def start_params(self) -> Array:
        problem = GEEProblem(self)
        return problem.scoring_start(25, 1e-2 if problem.response.is_canonical else 1e-8)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        groups: Raw,
        data: Raw,
        subset: Raw = None,
        time: Raw = None,
        offset: Raw = None,
        exposure: Raw = None,
        **kwargs: Raw,
    ) -> Self:
        """As for other models, in the order of statsmodels' `GEE.from_formula`."""
        if kwargs.get("dep_data") is not None and not is_dask(data):
            namespace = caller_namespace(kwargs.get("eval_env", 0))
            kwargs["dep_data"] = supplied.dep_data_from(
                kwargs["dep_data"], data, kwargs.get("cov_struct"), namespace
            )
        arrays = {"groups": groups, "time": time, "offset": offset, "exposure": exposure}
        return super().from_formula(formula, data, subset, **arrays, **kwargs)
