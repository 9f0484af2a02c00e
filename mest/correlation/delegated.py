"""Any other `CovStruct`, through its own methods and a loop over clusters."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.correlation import supplied
from mest.correlation.clusters import Clusters
from mest.correlation.nesting import nest
from mest.correlation.structures import DepParams, Labels, State, Structure, not_positive_definite
from mest.correlation.supplied import CovStruct, is_a, is_usual
from mest.exceptions import DataError, listing, warn


class Delegated(Structure):
    """`CovStruct` methods read a statsmodels GEE, so one is built to hold the data.

    It has the rows in the model's order under their own group labels, so whatever the structure
    holds by row or by group lines up as it would in statsmodels.

    Args:
        arrays: The host's arguments, in cluster order.
        is_updated: False to leave the structure as it was initialised.
    """

    _host: Raw = None
    _initial: dict[str, object] | None = None
    _weighted: Delegated | None = None

    def __init__(
        self, clusters: Clusters, cov_struct: CovStruct, arrays: dict[str, Raw], is_updated: bool
    ) -> None:
        super().__init__(clusters)
        self._template, self._arrays, self._is_updated = cov_struct, arrays, is_updated
        self._nest_order: tuple[int, ...] = ()
        self.nests_restart = False
        if is_a(cov_struct, "Nested") and is_usual(cov_struct, "initialize"):
            labels = arrays["dep_data"].reshape(len(clusters.codes), -1)
            arrays["dep_data"], self._nest_order, self.nests_restart = nest(clusters.codes, labels)
        seen = None if arrays["weights"] is None else arrays["weights"] > 0
        # statsmodels' estimators would read the outcomes of rows that have no weight.
        if seen is not None and seen.any() and not seen.all() and supplied.usual_name(cov_struct):
            kept = {name: v[seen] if np.ndim(v) else v for name, v in arrays.items()}
            self._weighted = Delegated(clusters.only(seen), cov_struct, kept, is_updated)

    def __getstate__(self) -> dict[str, object]:
        """Each copy, and so each fit, builds its own host, whose structure it updates."""
        weighted = copy.copy(self._weighted)
        return {**vars(self), "_host": None, "_initial": None, "_weighted": weighted}

    def nest_names(self, names: list[str]) -> list[str]:
        """The levels of `Nested` from the outermost, given the names of the columns of dep_data."""
        return [names[j] if names else f"Component {j + 1}:" for j in self._nest_order] or names

    def _update(self, struct: CovStruct, state: State) -> None:
        if self._weighted is None:
            struct.update(state.params)
            return
        fitted = self._weighted.prepared(state)
        fitted.update(state.params)
        # A class of pairs that only rows without weight have stays as it was initialised.
        if isinstance(found := fitted.dep_params, dict):
            found = defaultdict(float, {**struct.dep_params, **found})
        struct.dep_params = found
        for name in vars(fitted).keys() & {"scale", "vcomp_coeff"}:
            setattr(struct, name, getattr(fitted, name))

    def _group_labels(self) -> tuple[Array, Array]:
        """The host's label for each cluster, and the clusters in the host's order."""
        labels = self.clusters.labels
        if labels.inferred_type not in ("integer", "floating", "string", "boolean"):
            return np.arange(len(labels)), np.arange(len(labels))
        return labels.to_numpy(), np.argsort(labels.to_numpy())

    def _build_host(self) -> Raw:
        from statsmodels.genmod.generalized_estimating_equations import GEE

        clusters, struct = self.clusters, supplied.detached(self._template)
        order = np.arange(clusters.n_rows) if clusters.order is None else clusters.order
        unsort = np.argsort(order, kind="stable")
        arrays = {k: v[unsort] if np.ndim(v) else v for k, v in self._arrays.items()}
        host = GEE(groups=clusters.codes[unsort], **arrays)
        labels, sequence = self._group_labels()
        ends = clusters.starts + clusters.sizes
        self._parts = [slice(clusters.starts[i], ends[i]) for i in sequence]
        places = np.argsort(unsort)
        host.groups, host.group_labels = labels[host.groups], labels[sequence]
        host.group_indices = {g: places[part] for g, part in zip(host.group_labels, self._parts)}
        for name in ("endog", "exog", "weights", "time", "offset"):
            if arrays[name] is not None:
                setattr(host, f"{name}_li", host.cluster_list(getattr(host, name)))
        if arrays["time"] is None:
            host.time_li = [host.time_li[i] for i in sequence]
        if not np.array_equal(order[unsort], np.arange(clusters.n_rows)):
            struct = supplied.on_rows(struct, order[unsort], clusters.n_rows)
        if is_a(struct, "Equivalence"):
            _line_up_classes(struct, host, clusters.labels[sequence])
        host.cov_struct, host.scaletype = struct, None
        struct.initialize(host)
        if host.weights is not None and is_a(struct, "Exchangeable", "Unstructured"):
            # These take weights[i] for the weight of cluster i, though it is that of row i.
            host.weights = (clusters.sum(self._arrays["weights"]) / clusters.sizes)[sequence]
        self._initial = dict(vars(struct))
        return host

    def prepared(self, state: State) -> CovStruct:
        if self._host is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._host = self._build_host()
        self._host.ddof_scale = state.ddof
        self._host.update_cached_means(state.params)
        return self._host.cov_struct

    def check(self, dep_params: Raw) -> DepParams:
        if not is_a(self._template, "Nested"):
            return _plain_copy(dep_params)
        components = np.array(dep_params, dtype=float).ravel()
        count = self._arrays["dep_data"].shape[1] + 1
        if len(components) != count:
            raise DataError(
                f"dep_params must hold {count} variance components: that of the groups, then one "
                "for each column of dep_data, from the outermost level to the innermost."
            )
        return components

    def hold(self, dep_params: DepParams, state: State) -> DepParams:
        if is_a(self._template, "Nested"):
            self._update(self.prepared(state), state)  # for the total variance
        return dep_params

    def estimate(self, state: State) -> DepParams:
        # Some updates start from the last one, so repeat until the answer depends on params alone.
        struct = self.prepared(state)
        for _ in range(30 if self._is_updated else 0):
            before = copy.deepcopy(struct.dep_params)
            self._update(struct, state)
            if _same(before, struct.dep_params):
                break
        return _plain_copy(struct.dep_params)

    def _holding(self, dep_params: DepParams, state: State) -> CovStruct:
        struct = self.prepared(state)
        if not _same(dep_params, struct.dep_params, 0.0):
            is_nested = is_a(struct, "Nested")
            # An update sets whatever else the structure derives from the data.
            if not (is_nested and hasattr(struct, "scale")):
                with contextlib.suppress(NotImplementedError):
                    self._update(struct, state)
            if is_nested:
                struct.vcomp_coeff = dep_params.copy()
        struct.dep_params = copy.deepcopy(dep_params)
        if is_a(struct, "Equivalence"):
            struct.dep_params = defaultdict(float, struct.dep_params)
        return struct

    def _solve_cluster(self, struct: CovStruct, i: int, rows: Array, state: State) -> Array:
        std, struct.cov_adjust = state.std[self._parts[i]], []
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(not PSD|Unable to condition)")
            result = struct.covariance_matrix_solve(
                state.mean[self._parts[i]], i, std, (rows * std[:, None],)
            )
        # statsmodels quietly projects a matrix that is not positive definite.
        if result is None or any(struct.cov_adjust):
            raise not_positive_definite(struct.dep_params)
        return result[0].reshape(len(std), -1) * std[:, None]

    def solve(self, dep_params: DepParams, rows: Array, state: State) -> Array:
        struct, solved = self._holding(dep_params, state), np.empty(rows.shape)
        for i, part in enumerate(self._parts):
            solved[part] = self._solve_cluster(struct, i, rows[part], state)
        return solved

    def _largest(self) -> tuple[int, int]:
        sizes = [part.stop - part.start for part in self._parts]
        return int(np.argmax(sizes)), max(sizes)

    def matrix(self, dep_params: DepParams, state: State) -> tuple[Array, Labels]:
        struct, (i, size) = self._holding(dep_params, state), self._largest()
        matrix = np.linalg.inv(self._solve_cluster(struct, i, np.eye(size), state))
        std = np.sqrt(np.diagonal(matrix))
        return matrix / np.outer(std, std), range(size)

    def warn_about_the_unit_of_time(self) -> None:
        struct, time = self._template, self._arrays["time"]
        if time is None:
            return
        name, advice = type(struct).__name__, "Pass visit numbers as time."
        if getattr(struct, "grid", True):
            has_lags = is_a(struct, "Autoregressive", "Stationary")
            is_by_row = has_lags and is_usual(struct, "covariance_matrix_solve")
            if is_by_row and (self.clusters.lags(1) > 1).any():
                warn(
                    f"Some clusters skip periods of time. {name} has methods of its own, so it is "
                    "run as in statsmodels, which closes those gaps. To count them, give it a "
                    "covariance_matrix_solve that reads model.time_li."
                )
            return
        gaps = np.abs(np.diff(time, axis=0))[np.diff(self.clusters.codes) == 0]
        if not gaps.size:
            return
        if is_a(struct, "Autoregressive"):
            if is_usual(struct, "covariance_matrix_solve") and gaps.min() != 1:
                warn(
                    f"{name} estimates a correlation per unit of time, and applies it from one row "
                    f"to the next, so the fit depends on the unit. {advice}"
                )
        elif is_a(struct, "Stationary") and (gaps % 1).any():
            warn(f"{name} counts whole units of time, and drops the fractions. {advice}")
        elif is_a(struct, "Stationary") and gaps.min() > struct.max_lag:
            warn(
                f"No two rows of a cluster are within max_lag={struct.max_lag} units of time, so "
                f"{name} treats them all as independent. {advice}"
            )

    def verify(self, held: DepParams, state: State) -> None:
        """Raise if the matrix that the structure describes is not the one that it solves with."""
        struct, name = self._holding(held, state), type(self._template).__name__
        if is_usual(struct, "covariance_matrix") or not is_usual(struct, "covariance_matrix_solve"):
            return
        i, size = self._largest()
        std = state.std[self._parts[i]]
        matrix, is_correlation = struct.covariance_matrix(state.mean[self._parts[i]], i)
        matrix = matrix if is_correlation else matrix / np.outer(std, std)
        trial = np.cos(np.arange(size))[:, None]
        if not np.allclose(matrix @ self._solve_cluster(struct, i, trial, state), trial, atol=1e-6):
            raise DataError(
                f"{name} has its own covariance_matrix, but inherits a covariance_matrix_solve "
                "that ignores it. In the class, set covariance_matrix_solve = "
                "sm.cov_struct.CovStruct.covariance_matrix_solve."
            )

    def learnt(self, held: DepParams, state: State) -> dict[str, object]:
        """What else a fit would have left in the structure, which its `summary` may read."""
        struct = self._holding(held, state)
        assert self._initial is not None
        return {
            name: copy.deepcopy(value)
            for name, value in vars(struct).items()
            if value is not self._initial.get(name)
            and isinstance(value, int | float | np.number | np.ndarray)
            and np.size(value) < len(state.mean)
        }


def _line_up_classes(struct: CovStruct, host: Raw, groups: pd.Index) -> None:
    """Check the labels or pairs of an `Equivalence`, and give the pairs the host's group labels."""
    n = len(host.endog)
    if hasattr(struct, "labels"):
        struct.labels = np.asarray(struct.labels)
        if struct.labels.shape != (n,) or pd.isna(struct.labels).any():
            raise DataError(f"Equivalence needs a label for each of the {n:,} rows, with no gaps.")
        return
    struct.pairs = {own: struct.pairs.get(g, {}) for own, g in zip(host.group_labels, groups)}

    def covers(own: Raw) -> bool:
        paired = [row for both in struct.pairs[own].values() for side in both for row in side]
        return set(paired) == set(host.group_indices[own])

    if wrong := [group for own, group in zip(host.group_labels, groups) if not covers(own)]:
        raise DataError(
            f"The pairs of Equivalence do not hold just the rows of the groups {listing(wrong)}. "
            "Number the rows by their positions in the data, or give it labels."
        )


def _plain_copy(dep_params: DepParams) -> DepParams:
    """`Equivalence` keeps its parameters in a defaultdict that could not be saved."""
    return copy.deepcopy(dict(dep_params) if isinstance(dep_params, dict) else dep_params)


def _same(first: DepParams, second: DepParams, tolerance: float = 1e-8) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            _same(first[k], second[k], tolerance) for k in first
        )
    if first is None or second is None:
        return first is second
    return np.shape(first) == np.shape(second) and bool(
        np.allclose(first, second, tolerance, tolerance)
    )
