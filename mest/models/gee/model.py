"""The GEE model."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_labels, is_dask
from mest.data.formula import FormulaData, caller_namespace
from mest.data.times import elapsed, time_order
from mest.derivatives.traced import combine, linear_map, value_of
from mest.exceptions import DataError
from mest.fitting.estimate import Estimate
from mest.fitting.gathering import StageRows
from mest.models.gee import structures, supplied
from mest.models.gee.clusters import Clusters
from mest.models.gee.delegated import Delegated
from mest.models.gee.distances import Decaying
from mest.models.gee.nesting import nest
from mest.models.gee.results import GEEResults
from mest.models.gee.structures import State, Structure
from mest.models.regression import FamilyRegression
from mest.solvers.linear import invert

# statsmodels' controls of its own iteration. The root is the same, so they are accepted and unused.
_ITERATION_OPTIONS = ("ctol", "params_niter", "first_dep_update")


class GEE(FamilyRegression):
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
    time: Any
    dep_data: Any
    _results_class = GEEResults
    _is_analytic = _is_continuous = True
    _bread = "expected"
    _settings_to_keep = (*FamilyRegression._settings_to_keep, "cov_struct")
    _ddof: float | None = None
    # For `Nested`: as in `Nesting`.
    _nest_order: tuple[int, ...] = ()
    _nests_restart = False
    # On Dask: the correlation that all the partitions give together.
    _pooled: float | None = None
    # Set by `_anchored`: the working correlation's parameters, and the rows of V⁻¹D.
    _held: tuple[Any, Array | None] | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        time: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        missing: str = "raise",
        offset: Any = None,
        exposure: Any = None,
        dep_data: Any = None,
        constraint: Any = None,
        update_dep: bool = True,
        weights: Any = None,
        *,
        dep_params: Any = None,
        scale: float | str | None = None,
        **kwargs: Any,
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
        self.scale = _checked_scale(scale)
        self.cov_struct = supplied.on_used_rows(struct, self._rows)
        if dep_params is None:
            dep_params = self.cov_struct.dep_params if fixed or not update_dep else None
        periods, times = self._periods(time)
        counts = self.freq_weights
        if self._trials is not None and 0 < np.count_nonzero(self._trials) < self.nobs:
            counts = (self._trials > 0) * (1.0 if counts is None else counts)
        self._clusters = Clusters(self._units, periods, times, counts)
        self._structure = self._make_structure(periods is not None, update_dep)
        is_unstructured = isinstance(self._structure, structures.Unstructured)
        if dep_params is None and not update_dep and is_unstructured:
            dep_params = np.eye(len(self._clusters.times))
        self.dep_params = None if dep_params is None else self._structure.check(dep_params)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        groups: Any,
        data: Any,
        subset: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        **kwargs: Any,
    ) -> Self:
        """As for other models, in the order of statsmodels' `GEE.from_formula`."""
        if kwargs.get("dep_data") is not None and not is_dask(data):
            namespace = caller_namespace(kwargs.get("eval_env", 0))
            kwargs["dep_data"] = supplied.dep_data_from(
                kwargs["dep_data"], data, kwargs.get("cov_struct"), namespace
            )
        arrays = {"groups": groups, "time": time, "offset": offset, "exposure": exposure}
        return super().from_formula(formula, data, subset, **arrays, **kwargs)

    @classmethod
    def _from_built(cls, built: FormulaData, missing: str, kwargs: dict[str, Any]) -> Self:
        supplied.warn_about_reordered_labels(kwargs.get("cov_struct"), built.rows.frame)
        if built.rows.positions is not None and hasattr(kwargs.get("cov_struct"), "initialize"):
            struct = supplied.on_used_rows(supplied.detached(kwargs["cov_struct"]), built.rows)
            kwargs = {**kwargs, "cov_struct": struct}
        return super()._from_built(built, missing, kwargs)

    def _periods(self, given: Any) -> tuple[Array | None, Any]:
        if self.time is None:
            return None, None
        if isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
            return time_order(pd.Series(self.time, dtype=given.dtype), "time")
        return time_order(as_labels(self.time, "time"), "time")

    def _make_structure(self, is_by_time: bool, update_dep: bool) -> Structure:
        struct, clusters = self.cov_struct, self._clusters
        is_on_grid = getattr(struct, "grid", True)
        name = supplied.usual_name(struct) if is_on_grid else ""
        if name == "Stationary":
            return structures.Stationary(clusters, struct.max_lag)
        if name in ("Independence", "Exchangeable", "Autoregressive", "Unstructured"):
            return getattr(structures, name, Structure)(clusters)
        time = self._numeric_time(is_by_time)
        is_decaying = supplied.is_a(struct, "Autoregressive") and supplied.has_usual_methods(struct)
        if is_decaying and not is_on_grid and (is_by_time or time is None):
            time = clusters.periods if time is None else time
            own = None if struct.dist_func is supplied.absolute_distance else struct.dist_func
            return Decaying(clusters, time.reshape(len(time), -1), own)
        if self._trials is not None:
            raise DataError(f"{type(struct).__name__} does not take a two-column outcome.")
        arrays = {
            name: clusters.arrange(getattr(self, name))
            for name in ("endog", "exog", "weights", "dep_data")
        }
        if supplied.is_a(struct, "Nested") and supplied.is_usual(struct, "initialize"):
            labels = arrays["dep_data"].reshape(len(clusters.codes), -1)
            arrays["dep_data"], self._nest_order, self._nests_restart = nest(clusters.codes, labels)
        extras = {
            "time": time,
            "offset": clusters.arrange(self._offset),
            "family": copy.copy(self.family),
        }
        return Delegated(clusters, struct, arrays | extras, update_dep)

    def _numeric_time(self, is_by_time: bool) -> Array | None:
        """In cluster order, and whole where it can be: some structures index by it."""
        clusters = self._clusters
        if self.time is None:
            return None
        if is_by_time and self.time.ndim == 1:
            time = elapsed(clusters.times, "time")[clusters.periods]
        else:
            time = clusters.arrange(self.time)
        return time if (time % 1).any() else time.astype(np.int64)

    def _state(self, params: Array) -> State:
        return self._state_and_gain(params)[0]

    def _state_and_gain(self, params: Array) -> tuple[State, Array]:
        """The state, and in cluster order the factor that turns the design into D / std."""
        curve = self._response.floored_curve(self._linear_predictor(params))
        std = np.ones(self.nobs) if self._response.kind == "Gaussian" else np.sqrt(curve.variance)
        if self._trials is not None:  # the clusters leave out rows with no trials
            std = std / np.sqrt(np.where(self._trials > 0, self._trials, 1.0))
        columns = (
            curve.mean,
            std,
            (self.endog - curve.mean) / std,
            self.weights if self._trials is None or self._trials.any() else np.zeros(self.nobs),
            curve.slope / std,
        )
        *arranged, gain = map(self._clusters.arrange, columns)
        return State(params, *arranged, self._ddof_for(params)), gain  # type: ignore[call-arg]

    def _dependence(self, state: State) -> Any:
        given = self.dep_params if self._pooled is None else self._pooled
        return (
            self._structure.estimate(state) if given is None else self._structure.hold(given, state)
        )

    def _instruments(self, dep_params: Any, state: State, gain: Array) -> Array:
        """The rows of V⁻¹D."""
        scaled = self._clusters.arrange(self.exog) * gain[:, None]
        solved = self._structure.solve(dep_params, scaled, state)
        solved *= (1 / state.std)[:, None]
        return self._clusters.restore(solved)

    def _anchored(self, params: Array) -> Any:
        if self._held is not None:
            return self
        state, gain = self._state_and_gain(params)
        if not np.isfinite(state.pearson + gain).all():
            return self._variant(_held=(None, np.full(self.exog.shape, np.nan)))
        dep_params = self._dependence(state)
        if self._bread == "observed":
            return self._variant(_held=(dep_params, None))
        return self._variant(_held=(dep_params, self._instruments(dep_params, state, gain)))

    def _quick_total(self, params: Array) -> Array | None:
        """V is symmetric, so it can be solved for one column of residuals instead of the design."""
        if type(self).psi is not GEE.psi or self._held is not None:
            return None
        state, gain = self._state_and_gain(params)
        if not np.isfinite(state.pearson + gain).all():
            return None
        residuals = state.pearson if state.weights is None else state.pearson * state.weights
        solved = self._structure.solve(self._dependence(state), residuals[:, None], state)
        rows = self._clusters.restore(solved * gain[:, None])[:, 0]
        return (rows if self.freq_weights is None else rows * self.freq_weights) @ self.exog

    def _moving_instruments(self, dep_params: Any, params: Any, eta: Any) -> Any:
        """V⁻¹D as a function of the parameters, for the observed bread."""
        clusters = self._clusters
        if isinstance(self._structure, Delegated):  # its correlation may depend on the mean
            return self._instruments(dep_params, *self._state_and_gain(np.asarray(params)))
        value, state = value_of(eta), self._state(value_of(params))
        curve = self._response.floored_curve(value)
        of_slope, of_variance = self._response.bends(value, curve)
        variance = 1.0 if self._response.kind == "Gaussian" else curve.variance
        precision = np.ones(self.nobs) * np.sqrt(
            (1.0 if self._trials is None else self._trials) / variance
        )
        gain = combine(
            curve.slope * precision, (eta, curve.slope * precision * (of_slope - of_variance / 2))
        )

        def solve(rows: Array) -> Array:
            return clusters.restore(
                self._structure.solve(dep_params, clusters.arrange(rows), state)
            )

        solved = linear_map(solve, self.exog * gain[:, None])
        return solved * combine(precision, (eta, -precision * of_variance / 2))[:, None]

    def psi(self, params: Array) -> Array:
        dep_params, instruments = self._anchored(value_of(params))._held
        eta = self._linear_predictor(params)
        if instruments is None:
            instruments = self._moving_instruments(dep_params, params, eta)
        return instruments * (self.endog - self._response.mean(eta))[:, None]

    def start_params(self) -> Array:
        weights = self.row_weights * (1.0 if self._trials is None else self._trials)
        return self._scoring_start(
            weights, 25, tolerance=1e-2 if self._response.is_canonical else 1e-8
        )

    def _configured(self, options: dict[str, Any]) -> Any:
        options = {name: value for name, value in options.items() if name not in _ITERATION_OPTIONS}
        scale, ddof = _checked_scale(options.pop("scale", None)), options.pop("ddof_scale", None)
        if ddof is not None and not ddof >= 0:
            raise DataError(f"ddof_scale must not be negative, but is {ddof!r}.")
        changes = {
            "scale": scale or self.scale,
            "_ddof": ddof,
            "_structure": copy.copy(self._structure),
        }
        return super()._configured(options)._variant(**changes)

    def _reweighted(self, weights: Array | None, counts: Array | None) -> Any:
        if counts is not self.freq_weights:
            raise DataError(
                "freq_weights change its clusters. Fit it with them, as mest.GEE allows."
            )
        return super()._reweighted(weights, counts)

    def _stage_rows(self, k: int) -> list[StageRows]:
        return [StageRows(slice(0, k), k, None if self._trials is None else self._trials > 0)]

    def _ddof_for(self, params: Array) -> float:
        return len(params) if self._ddof is None else self._ddof

    def _dispersion(self, provider: Any, params: Array) -> float:
        if isinstance(self.scale, float):
            return self.scale
        if self.scale is None and self._response.has_unit_scale:
            return 1.0
        moments = provider.add_up(lambda part: part._state(params).moments())
        return structures.dispersion(moments, self._ddof_for(params))

    @classmethod
    def _check_partitionable(cls, kwargs: dict[str, Any]) -> bool:
        struct = supplied.own_cov_struct(kwargs.get("cov_struct"))[0]
        name = supplied.usual_name(struct) or f"your own {type(struct).__name__}"
        if name not in ("Independence", "Exchangeable") or cls.psi is not GEE.psi:
            raise DataError(
                f"GEE with {name} is not available on Dask. Use Independence or Exchangeable."
            )
        return name == "Exchangeable"

    def _shared_state(self, provider: Any, params: Array) -> dict[str, Any]:
        if self.dep_params is not None or not supplied.is_a(self.cov_struct, "Exchangeable"):
            return {"_pooled": self.dep_params}
        moments = provider.add_up(lambda part: part._structure.moments(part._state(params)))
        return {"_pooled": structures.Exchangeable.from_moments(moments, self._ddof_for(params))}

    def _take(self, rows: Any) -> Any:
        """Only for emptying the model of a Dask partition: a GEE is not row-wise."""
        return super()._take(rows)._variant(_clusters=None, _structure=None)

    def _without_data(self) -> Any:
        other = super()._without_data()
        if self.nobs:
            other.cov_struct = supplied.on_rows(self.cov_struct, np.arange(0), self.nobs)
        return other

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        dep_params, details = (
            self._pooled if self._held is None else self._held[0],
            estimate.details,
        )
        if provider.holds_rows:
            if isinstance(self._structure, Delegated):
                state = self._state(estimate.params)
                self._structure.verify(dep_params, state)
                if self.dep_params is None:
                    self._structure.warn_about_the_unit_of_time()
                details["learnt"] = self._structure.learnt(dep_params, state)
            dep_params = self._structure.reported(dep_params)
        details["dep_params"], details["scale"] = (
            dep_params,
            self._dispersion(provider, estimate.params),
        )
        structure = type(self.cov_struct).__name__ + (
            " (fixed)" if self.dep_params is not None else ""
        )
        if isinstance(dep_params, float):
            structure += f", {dep_params:.4f}"
        details["facts"] |= {"Working correlation": structure, "Scale": f"{details['scale']:.5g}"}
        if provider.holds_rows:
            sizes = self._clusters.sizes
            details["facts"]["Cluster sizes"] = f"{sizes.min():,} to {sizes.max():,}"
            estimate.notes += self._structure.notes()
        if self._nests_restart:
            levels = " within ".join(reversed(self._names_of_nests()))
            estimate.notes.append(f"Labels recur across nests, and are read as {levels}.")

    def _names_of_nests(self) -> list[str]:
        """The levels of `Nested`, from the outermost."""
        names = self._column_names.get("dep_data") or []
        ordered = [names[j] if names else f"Component {j + 1}:" for j in self._nest_order]
        return ordered or names

    def _working_factors(self, params: Array) -> tuple[Array, Array]:
        state, gain = self._state_and_gain(params)
        assert self._held is not None
        instruments = self._instruments(self._held[0], state, gain)
        slope = self._response.floored_curve(self._linear_predictor(params)).slope
        if self.weights is not None:
            self._units.collapse(
                self.weights, "weights", " The working covariance then does not apply."
            )
            slope = slope * self.weights
        return instruments, self.exog * (slope * self.row_weights)[:, None]

    def _naive_covariance(self, params: Array) -> Array:
        if self.weights is not None:
            raise DataError("With weights a GEE has no model-based covariance. Use a sandwich.")
        # Such a structure estimates the variances too, and takes no account of the family's.
        has_scale = supplied.is_a(self.cov_struct, "Equivalence") and self.cov_struct.return_cov
        if has_scale and self._response.kind != "Gaussian":
            raise DataError(
                "With return_cov=True, Equivalence is a model of the covariance only for the "
                "Gaussian family. Use a sandwich, or return_cov=False."
            )
        instruments, derivative = self._working_factors(params)
        scale = 1.0 if has_scale else self._dispersion(self._provider(len(params)), params)
        return scale * invert(instruments.T @ derivative).matrix


def _checked_scale(scale: Any) -> float | str | None:
    if scale is None or (isinstance(scale, str) and scale.lower() == "x2"):
        return scale
    if isinstance(scale, str) or not 0 < scale < np.inf:
        raise DataError(f"scale must be a positive number, 'X2' or None, not {scale!r}.")
    return float(scale)
