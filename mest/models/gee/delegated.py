"""Any other `CovStruct`, through its own methods and a loop over clusters."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import numpy as np

from mest._typing import Array
from mest.models.gee.clusters import Clusters
from mest.models.gee.structures import State, Structure, not_positive_definite


def detached(cov_struct: Any) -> Any:
    """A deep copy that leaves behind whichever model the structure was last used in."""
    attached = getattr(cov_struct, "model", None)
    struct = copy.deepcopy(cov_struct, {} if attached is None else {id(attached): None})
    # The default distance of Autoregressive is a local function, which could not be saved.
    if getattr(getattr(struct, "dist_func", None), "__qualname__", "").startswith(
        "Autoregressive."
    ):
        struct.dist_func = _distance
    if getattr(struct, "designx", None) is not None:  # distances within the last model's clusters
        struct.designx = None
    return struct


def _distance(first: Array, second: Array) -> float:
    return np.abs(first - second).sum()


class Delegated(Structure):
    """`CovStruct` methods read a statsmodels GEE, so one is built to hold the sorted data."""

    def __init__(self, clusters: Clusters, cov_struct: Any, arrays: dict[str, Any]) -> None:
        super().__init__(clusters)
        self._template, self._arrays = cov_struct, arrays
        self._host: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_host": None}

    def _prepared(self, state: State) -> Any:
        if self._host is None:
            from statsmodels.genmod.cov_struct import Exchangeable, Unstructured
            from statsmodels.genmod.generalized_estimating_equations import GEE

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._host = GEE(
                    groups=self.clusters.codes, cov_struct=detached(self._template), **self._arrays
                )
            self._host.scaletype = None
            if self._host.weights is not None and isinstance(
                self._template, Exchangeable | Unstructured
            ):
                # These take weights[i] for the weight of cluster i, though it is that of row i.
                self._host.weights = (
                    self.clusters.sum(self._arrays["weights"]) / self.clusters.sizes
                )
        self._host.ddof_scale = state.ddof
        self._host.update_cached_means(state.params)
        return self._host.cov_struct

    def check(self, dep_params: Any) -> Any:
        return copy.deepcopy(dep_params)

    def estimate(self, state: State) -> Any:
        # Some updates start from the last one, so repeat until the answer depends on params alone.
        struct = self._prepared(state)
        for _ in range(30):
            before = copy.deepcopy(struct.dep_params)
            struct.update(state.params)
            if _same(before, struct.dep_params):
                break
        return copy.deepcopy(struct.dep_params)

    def _holding(self, dep_params: Any, state: State) -> Any:
        struct = self._prepared(state)
        if not _same(dep_params, struct.dep_params, 0.0):
            struct.update(state.params)  # sets whatever else the structure derives from the data
        struct.dep_params = copy.deepcopy(dep_params)
        return struct

    def solve(self, dep_params: Any, rows: Array, state: State) -> Array:
        struct, solved = self._holding(dep_params, state), np.empty(rows.shape)
        struct.cov_adjust = []
        for i, (start, size) in enumerate(zip(self.clusters.starts, self.clusters.sizes)):
            part = slice(start, start + size)
            std = state.std[part]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=".*(not PSD|Unable to condition)")
                result = struct.covariance_matrix_solve(
                    state.mean[part], i, std, (rows[part] * std[:, None],)
                )
            # statsmodels quietly projects a matrix that is not positive definite.
            if result is None or any(struct.cov_adjust[-1:]):
                raise not_positive_definite(dep_params)
            solved[part] = result[0].reshape(size, -1) * std[:, None]
        return solved

    def matrix(self, dep_params: Any, state: State) -> tuple[Array, Any]:
        i = int(np.argmax(self.clusters.sizes))
        part = slice(self.clusters.starts[i], self.clusters.starts[i] + self.clusters.sizes[i])
        matrix, is_correlation = self._holding(dep_params, state).covariance_matrix(
            state.mean[part], i
        )
        std = np.sqrt(np.diagonal(matrix))
        return matrix if is_correlation else matrix / np.outer(std, std), range(len(matrix))


def _same(first: Any, second: Any, tolerance: float = 1e-8) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            _same(first[k], second[k], tolerance) for k in first
        )
    if first is None or second is None:
        return first is second
    return np.shape(first) == np.shape(second) and bool(
        np.allclose(first, second, tolerance, tolerance)
    )
