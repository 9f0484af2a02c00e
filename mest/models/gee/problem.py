"""What a GEE knows beyond its equations: its clusters, and the correlation that it holds fixed."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.parts import PerRow, Setting, cached
from mest.binding.problem import is_built_in
from mest.correlation import structures, supplied
from mest.correlation.clusters import Clusters
from mest.correlation.delegated import Delegated
from mest.correlation.distances import Decaying
from mest.correlation.structures import DepParams, State, Structure
from mest.data.columns import as_labels
from mest.data.formula import FormulaData
from mest.data.times import time_order
from mest.derivatives.traced import combine, linear_map, value_of
from mest.exceptions import DataError, warn
from mest.fitting.contract import Estimate, Totals, Traits
from mest.fitting.providers import provider_of
from mest.models.gee.blocks import Rows, is_finite
from mest.models.gee.provider import ClusterProvider
from mest.models.regression import FamilyProblem
from mest.solvers.linear import invert

# statsmodels' controls of its own iteration. The root is the same, so they are accepted and unused.
_ITERATION_OPTIONS = ("ctol", "params_niter", "first_dep_update")


def checked_scale(scale: Raw) -> float | str | None:
    if scale is None or (isinstance(scale, str) and scale.lower() == "x2"):
        return scale
    if isinstance(scale, str) or not 0 < scale < np.inf:
        raise DataError(f"scale must be a positive number, 'X2' or None, not {scale!r}.")
    return float(scale)


class GEEProblem(FamilyProblem):
    kept_attributes = ("param_names", "cov_struct")
    bread = Setting("expected")
    ddof = Setting[float | None](None)
    is_updated = Setting(True)
    # The order of `time`, if that came as categories.
    time_dtype = Setting[pd.CategoricalDtype | None](None)
    # On Dask: the correlation that all the partitions give together.
    pooled = Setting[float | None](None)
    # Once anchored: the working correlation's parameters, and for the expected bread V⁻¹D.
    is_anchored = Setting(False)
    held = Setting[DepParams](None)
    instruments = PerRow[Array | None](None)
    # Whether the weights or arrays have changed since the structure was made.
    is_unsettled = Setting(False)

    def known_traits(self) -> Traits:
        return Traits(analytic=True, continuous=True)

    def periods(self) -> tuple[Array | None, pd.Index | None]:
        """Each row's rank among the distinct times, and those; or neither, to go by row order."""
        if (time := self.model.time) is None:
            return None, None
        if self.time_dtype is not None:
            return time_order(pd.Series(time, dtype=self.time_dtype), "time")
        return time_order(as_labels(time, "time"), "time")

    @cached("time")
    def clusters(self) -> Clusters:
        counts, trials = self.sample.freq_weights, self.trials
        if trials is not None and 0 < np.count_nonzero(trials) < len(trials):
            counts = (trials > 0) * self.sample.row_counts
        return Clusters(self.sample.units, *self.periods(), counts, self.copies)

    @property
    def weights_of_copies(self) -> Array | None:
        """In a replicate, the clusters hold the copies that the sample's weights stand for."""
        weights, copies = self.sample.weights, self.copies
        return weights if weights is None or copies is None else weights / np.maximum(copies, 1)

    @cached("time", "cov_struct", "dep_data")
    def structure(self) -> Structure:
        model, struct, clusters = self.model, self.model.cov_struct, self.clusters
        is_on_grid = getattr(struct, "grid", True)
        name = supplied.usual_name(struct) if is_on_grid else ""
        if name == "Stationary":
            return structures.Stationary(clusters, struct.max_lag)
        if name in ("Independence", "Exchangeable", "Autoregressive", "Unstructured"):
            return getattr(structures, name, Structure)(clusters)
        time = clusters.numeric_time(model.time)
        is_decaying = supplied.is_a(struct, "Autoregressive") and supplied.has_usual_methods(struct)
        if is_decaying and not is_on_grid and (clusters.is_by_time or time is None):
            time = clusters.periods if time is None else time
            own = None if struct.dist_func is supplied.absolute_distance else struct.dist_func
            return Decaying(clusters, time.reshape(len(time), -1), own)
        if self.trials is not None:
            raise DataError(f"{type(struct).__name__} does not take a two-column outcome.")
        arrays = {name: getattr(model, name) for name in ("endog", "exog", "dep_data")}
        arrays["weights"] = self.weights_of_copies
        arrays = {k: clusters.arrange(v) for k, v in (arrays | {"offset": self.offset}).items()}
        arrays |= {"time": time, "family": copy.copy(self.response.family)}
        return Delegated(clusters, struct, arrays, self.is_updated)

    @property
    def rows(self) -> Rows:
        return Rows(self.exog, self.endog, self.offset, self.weights_of_copies, self.trials)

    def own_provider(self) -> ClusterProvider | None:
        """Only if all is mest's own: a user's code may count on seeing every row, in order."""
        is_own = (
            self.traits.analytic and is_built_in(self.model.psi) and self.response.is_by_element
        )
        if not is_own or self.is_anchored or isinstance(self.structure, Delegated):
            return None
        return ClusterProvider(self)

    def state_at(self, params: Array) -> tuple[State, Array]:
        """The state, and in cluster order the factor that turns the design into D / std."""
        state, gain = self.rows.state_at(self.response, params, self.ddof_for(params))
        arrange = self.clusters.arrange
        mean, std, pearson = map(arrange, (state.mean, state.std, state.pearson))
        return State(params, mean, std, pearson, arrange(state.weights), state.ddof), arrange(gain)

    def ddof_for(self, params: Array) -> float:
        return len(params) if self.ddof is None else self.ddof

    @property
    def given_dependence(self) -> DepParams:
        return self.model.dep_params if self.pooled is None else self.pooled

    def dependence(self, state: State) -> DepParams:
        given, structure = self.given_dependence, self.structure
        return structure.estimate(state) if given is None else structure.hold(given, state)

    def solved_design(self, held: DepParams, state: State, gain: Array, exog: Array) -> Array:
        """The rows of V⁻¹D."""
        solved = self.structure.solve(held, self.clusters.arrange(exog) * gain[:, None], state)
        solved *= (1 / state.std)[:, None]
        return self.clusters.restore(solved)

    def anchored(self, params: Array) -> Self:
        if self.is_anchored:
            return self
        (state, gain), other = self.state_at(params), self.changed(is_anchored=True)
        if not is_finite(state, gain):
            other.instruments = np.full(self.exog.shape, np.nan)
            return other
        other.held = self.dependence(state)
        if self.bread == "expected":
            other.instruments = self.solved_design(other.held, state, gain, self.exog)
        return other

    def holding(self, held: DepParams, params: Array) -> Self:
        """`anchored` for a known correlation. Most fits never read V⁻¹D, so that is put off."""
        other = self.changed(is_anchored=True, held=held)
        other.deferred = partial(self.changed().instruments_at, held, params)
        return other

    @cached()
    def deferred(self) -> Callable[[], Array] | None:
        """Gives the `instruments`, if they have been put off."""
        return None

    def instruments_at(self, held: DepParams, params: Array) -> Array:
        return self.solved_design(held, *self.state_at(params), self.exog)

    def held_instruments(self) -> Array | None:
        if self.instruments is None and self.deferred is not None:
            self.instruments = self.deferred()
        return self.instruments

    def parts(self) -> Iterator[tuple[Setting[Any], Any]]:
        self.held_instruments()
        return super().parts()

    def moving_instruments(self, params: Array, eta: Array) -> Array:
        """V⁻¹D as a function of the parameters, for the observed bread."""
        clusters, structure, value = self.clusters, self.structure, value_of(eta)
        if isinstance(structure, Delegated):  # its correlation may depend on the mean
            return self.instruments_at(self.held, np.asarray(params))
        state, curve = self.state_at(value_of(params))[0], self.response.floored_curve(value)
        of_slope, of_variance = self.response.bends(value, curve)
        variance = np.ones(len(value)) if self.response.kind == "Gaussian" else curve.variance
        precision = np.sqrt((1.0 if self.trials is None else self.trials) / variance)
        gain = curve.slope * precision
        gain = combine(gain, (eta, gain * (of_slope - of_variance / 2)))

        def solve(rows: Array) -> Array:
            return clusters.restore(structure.solve(self.held, clusters.arrange(rows), state))

        solved = linear_map(solve, self.exog * gain[:, None])
        return solved * combine(precision, (eta, -precision * of_variance / 2))[:, None]

    def configured(self, options: Mapping[str, Raw]) -> Self:
        options = {name: value for name, value in options.items() if name not in _ITERATION_OPTIONS}
        scale, ddof = checked_scale(options.pop("scale", None)), options.pop("ddof_scale", None)
        if ddof is not None and not ddof >= 0:
            raise DataError(f"ddof_scale must not be negative, but is {ddof!r}.")
        other = super().configured(options).with_attributes(scale=scale or self.model.scale)
        other.ddof = ddof
        if self.sample.nobs:
            other.structure = copy.copy(self.structure)
        return other

    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        if counts is not self.sample.freq_weights:
            raise DataError(
                "freq_weights change its clusters. Fit it with them, as mest.GEE allows."
            )
        return super().reweighted(weights, counts).changed(is_unsettled=True)

    def with_arrays(self, arrays: Mapping[str, Array], anchor: Array | None = None) -> Self:
        other = super().with_arrays(arrays).changed(is_unsettled=True)
        if "exog" in arrays and anchor is not None and self.held_instruments() is not None:
            # The expected bread holds V⁻¹ and μ′, but the design in V⁻¹D is still an estimate.
            solve = partial(self.solved_design, self.held, *self.state_at(anchor))
            other.instruments = linear_map(solve, arrays["exog"])
        return other

    def settled(self) -> Self:
        if not (self.is_unsettled and isinstance(self.structure, Delegated)):
            return self
        other = self.changed(is_unsettled=False)
        del other.state["structure"]  # it has its own copy of the arrays
        other.prepare()
        return other

    def replicated(self, copies: Array | None) -> Self:
        if copies is None or type(self.structure) is Structure:
            return self
        struct = self.model.cov_struct
        is_by_label = not supplied.usual_name(struct) or hasattr(struct, "pairs")
        if isinstance(self.structure, Delegated) and is_by_label and copies.max() > 1:
            raise DataError(
                f"{type(struct).__name__} may know clusters by their labels, which the copies of a "
                "bootstrap lack. Use cov_type='jackknife'."
            )
        other = super().replicated(copies)
        del other.state["clusters"], other.state["structure"]
        return other.changed(is_unsettled=False)

    def take(self, rows: Array | slice) -> Self:
        return super().take(rows).with_attributes(cov_struct=self.cov_struct_on(rows))

    def without_data(self) -> Self:
        other = self.changed(time_dtype=None)
        other.deferred = None
        other = super(GEEProblem, other).without_data()
        return other.with_attributes(cov_struct=self.cov_struct_on(slice(0, 0)))

    def cov_struct_on(self, rows: Array | slice) -> supplied.CovStruct:
        struct, nobs = self.model.cov_struct, self.sample.nobs
        return supplied.on_rows(struct, np.arange(nobs)[rows], nobs) if nobs else struct

    @classmethod
    def from_built(cls, kind: type, built: FormulaData, missing: str, kwargs: Raw) -> Self:
        supplied.warn_about_reordered_labels(kwargs.get("cov_struct"), built.rows.frame)
        if built.rows.positions is not None and hasattr(kwargs.get("cov_struct"), "initialize"):
            struct = supplied.on_used_rows(supplied.detached(kwargs["cov_struct"]), built.rows)
            kwargs = {**kwargs, "cov_struct": struct}
        return super().from_built(kind, built, missing, kwargs)

    @classmethod
    def check_partitionable(cls, kind: type, kwargs: dict[str, Raw]) -> bool:
        struct = supplied.own_cov_struct(kwargs.get("cov_struct"))[0]
        name = supplied.usual_name(struct) or f"your own {type(struct).__name__}"
        has_own_psi = cls.known_traits is not GEEProblem.known_traits
        if name not in ("Independence", "Exchangeable") or has_own_psi:
            raise DataError(
                f"GEE with {name} is not available on Dask. Use Independence or Exchangeable."
            )
        return name == "Exchangeable"

    def shared_parts(self, totals: Totals, params: Array) -> dict[str, object]:
        given = self.model.dep_params
        if given is not None or not supplied.is_a(self.model.cov_struct, "Exchangeable"):
            return {"pooled": given}
        moments = totals.add_up(lambda part: part.structure.moments(part.state_at(params)[0]))
        return {"pooled": structures.Exchangeable.from_moments(moments, self.ddof_for(params))}

    def dispersion(self, totals: Totals, params: Array) -> float:
        if isinstance(scale := self.model.scale, float):
            return scale
        if scale is None and self.response.has_unit_scale:
            return 1.0
        moments = totals.add_up(lambda part: part.state_at(params)[0].moments())
        return structures.dispersion(moments, self.ddof_for(params))

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        details, is_fixed = estimate.details, self.model.dep_params is not None
        held = self.held if self.is_anchored else self.pooled
        details["dep_params"] = shown = self.structure.reported(held) if totals.holds_rows else held
        details["scale"] = scale = self.dispersion(totals, estimate.params)
        label = type(self.model.cov_struct).__name__ + " (fixed)" * is_fixed
        label += f", {shown:.4f}" if isinstance(shown, float) else ""
        details["facts"] |= {"Working correlation": label, "Scale": f"{scale:.5g}"}
        if not totals.holds_rows:
            return
        sizes, structure = self.clusters.sizes, self.structure
        details["facts"]["Cluster sizes"] = f"{sizes.min():,} to {sizes.max():,}"
        estimate.notes += structure.notes()
        estimated = self.sample.estimated
        if estimated is not None and not supplied.is_a(self.model.cov_struct, "Independence"):
            for doubt in estimated.doubts_about_correlation():
                estimate.notes.append(doubt)
                warn(doubt)
        if isinstance(structure, Delegated):
            state = self.state_at(estimate.params)[0]
            structure.verify(held, state)
            if not is_fixed:
                structure.warn_about_the_unit_of_time()
            details["learnt"] = structure.learnt(held, state)
            details["nests"] = structure.nest_names(self.source.names.get("dep_data") or [])
            if structure.nests_restart:
                levels = " within ".join(reversed(details["nests"]))
                estimate.notes.append(f"Labels recur across nests, and are read as {levels}.")

    def working_factors(self, params: Array) -> tuple[Array, Array] | None:
        if self.sample.weights is not None:
            try:
                self.sample.units.collapse(self.sample.weights, "weights")
            except DataError:  # under weights that vary in a cluster, it is not that of psi
                return None
        return self._information_factors(params)

    def _information_factors(self, params: Array) -> tuple[Array, Array]:
        sample, held = self.sample, self.anchored(params).held
        instruments = self.instruments_at(held, params)
        slope = self.response.floored_curve(self.linear_predictor(params)).slope
        if sample.weights is not None:
            slope = slope * sample.weights
        return instruments, self.exog * (slope * sample.row_weights)[:, None]

    def naive_covariance(self, params: Array) -> Array:
        if self.sample.weights is not None:
            raise DataError("With weights a GEE has no model-based covariance. Use a sandwich.")
        # Such a structure estimates the variances too, and takes no account of the family's.
        struct = self.model.cov_struct
        has_scale = supplied.is_a(struct, "Equivalence") and struct.return_cov
        if has_scale and self.response.kind != "Gaussian":
            raise DataError(
                "With return_cov=True, Equivalence is a model of the covariance only for the "
                "Gaussian family. Use a sandwich, or return_cov=False."
            )
        instruments, derivative = self._information_factors(params)
        scale = 1.0 if has_scale else self.dispersion(provider_of(self, len(params)), params)
        return scale * invert(instruments.T @ derivative).matrix
