"""An autoregressive correlation at any times: α to the power of the distance between two rows."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mest._typing import Array
from mest.correlation import structures
from mest.correlation.clusters import Clusters
from mest.correlation.structures import Labels, State, Structure
from mest.exceptions import DataError


class Decaying(Structure):
    """Rosner and Munoz's (1988) estimator, as in statsmodels.

    What is held is the correlation over a typical distance. That per unit of time, which is what
    is given and reported, may round to 0 or 1.

    Args:
        times: A row of coordinates for each sorted row.
        dist_func: The distance between two such rows, or None for their absolute difference.
    """

    check = staticmethod(structures.one_number)

    def __init__(
        self, clusters: Clusters, times: Array, dist_func: Callable[[Array, Array], float] | None
    ) -> None:
        super().__init__(clusters)
        clusters.refuse_repeated_times()
        self._times, self._dist_func = times.astype(float), dist_func
        self._follows = np.flatnonzero(clusters.codes[1:] == clusters.codes[:-1]) + 1
        gaps = self._between(self._follows, self._follows - 1)
        self._unit = float(np.median(gaps)) if len(gaps) else 1.0
        self._gaps = gaps / self._unit

    def _between(self, later: Array, earlier: Array) -> Array:
        first, second = self._times[later.ravel()], self._times[earlier.ravel()]
        if self._dist_func is None:
            return np.abs(first - second).sum(axis=1).reshape(later.shape)
        distances = np.array(list(map(self._dist_func, first, second)), dtype=float)
        if distances.size != later.size or not ((distances > 0) & (distances < np.inf)).all():
            raise DataError(
                "dist_func must give one positive number for any two rows of a cluster."
            )
        return distances.reshape(later.shape)

    @cached_property
    def _batches(self) -> list[tuple[Array, Array, Array, Array]]:
        """For each cluster size: the rows, and each pair's later row, earlier row and distance."""
        clusters, batches = self.clusters, []
        for size in np.unique(clusters.sizes):
            rows = clusters.starts[clusters.sizes == size, None] + np.arange(size)
            later, earlier = (rows[:, side] for side in np.tril_indices(size, -1))
            batches.append((rows, later, earlier, self._between(later, earlier) / self._unit))
        return batches

    @cached_property
    def _distinct(self) -> tuple[Array, Array, Array, Array]:
        """All the pairs' later and earlier rows, the distinct distances, and which each has."""
        _, *sides = zip(*self._batches)
        later, earlier, distances = (np.concatenate([b.ravel() for b in side]) for side in sides)
        distinct, which = np.unique(distances, return_inverse=True)
        return later, earlier, distinct, which

    def hold(self, dep_params: float, state: State) -> float:
        if not abs(dep_params) < 1 or dep_params < 0 and (self._times % 1).any():
            raise structures.not_positive_definite(dep_params)
        if dep_params < 0:
            return float(-((-dep_params) ** self._unit))
        return float(dep_params**self._unit)

    def reported(self, held: float) -> float:
        return float(np.sign(held) * abs(held) ** (1 / self._unit))

    def _at(self, held: float, distances: Array) -> Array:
        signs = (-1.0) ** np.round(distances * self._unit) if held < 0 else 1.0
        return signs * abs(held) ** distances

    def estimate(self, state: State) -> float:
        """Each residual is regressed on each earlier one, weighted by the precision of the pair."""
        from scipy.optimize import brentq

        later, earlier, distances, which = self._distinct
        seen = 1.0 if state.weights is None else (state.weights[later] * state.weights[earlier]) > 0
        lagged = state.pearson[earlier] * seen
        products = np.bincount(which, lagged * state.pearson[later])
        squares = np.bincount(which, lagged**2)
        if not squares.any():
            return 0.0

        def score(rate: float) -> float:
            correlations = np.exp(-rate * distances)
            gains = distances * correlations / -np.expm1(-2 * rate * distances)
            return float(gains @ (products - correlations * squares))

        def loss(rate: float) -> float:
            correlations = np.exp(-rate * distances)
            return float(correlations @ (correlations * squares - 2 * products))

        rates = np.geomspace(1e-8, 20 / distances[0], 48)
        rising = np.array([score(rate) > 0 for rate in rates])
        roots = [
            brentq(score, rates[j], rates[j + 1], xtol=1e-300)
            for j in np.flatnonzero(~rising[:-1] & rising[1:])
        ]
        if not roots and rising[0]:
            raise structures.not_positive_definite(1.0)
        return float(np.exp(-min(roots, key=loss))) if roots else 0.0

    def _blocks(self, held: float, distances: Array, size: int) -> Array:
        blocks = np.ones((len(distances), size, size))
        below, above = np.tril_indices(size, -1)
        blocks[:, below, above] = blocks[:, above, below] = self._at(held, distances)
        return blocks

    def solve(self, dep_params: float, rows: Array, state: State) -> Array:
        if self._dist_func is None and self._times.shape[1] == 1:
            links = np.zeros(len(rows) - 1)
            links[self._follows - 1] = self._at(dep_params, self._gaps)
            return structures.solve_markov(links, rows)
        solved = np.empty(rows.shape)
        for members, _, _, distances in self._batches:
            blocks = self._blocks(dep_params, distances, members.shape[1])
            if np.linalg.eigvalsh(blocks).min() < 1e-10:
                raise structures.not_positive_definite(self.reported(dep_params))
            solved[members] = np.linalg.solve(blocks, rows[members])
        return solved

    def matrix(self, dep_params: float, state: State) -> tuple[Array, Labels]:
        rows, _, _, distances = self._batches[-1]
        labels = self.clusters.times[self.clusters.periods[rows[0]]]
        return self._blocks(dep_params, distances[:1], rows.shape[1])[0], labels
