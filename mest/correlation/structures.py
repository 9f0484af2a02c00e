"""Working correlations, vectorised over clusters. The moment estimators are statsmodels'."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.correlation.clusters import Clusters
from mest.data.times import elapsed
from mest.exceptions import DataError, IdentificationError, MestError, listing

# A number or an array for the structures here; for any other, whatever it keeps.
DepParams: TypeAlias = Raw
Labels: TypeAlias = range | pd.Index


class State(NamedTuple):
    """A GEE at some parameters. The arrays are in cluster order."""

    params: Array
    mean: Array
    std: Array
    pearson: Array
    weights: Array | None
    ddof: float

    def weighted(self) -> tuple[Array, Array]:
        """The roots of the weights, and the residuals times them."""
        if self.weights is None:
            return np.ones(len(self.pearson)), self.pearson
        roots = np.sqrt(self.weights)
        return roots, roots * self.pearson

    def moments(self) -> Array:
        """The rows that have weight, their weight and their weighted squares; these add up."""
        if self.weights is None:
            return np.array([len(self.pearson), len(self.pearson), self.pearson @ self.pearson])
        roots, residuals = self.weighted()
        return np.array([np.count_nonzero(roots), roots @ roots, residuals @ residuals])


def dispersion(moments: Array, ddof: float) -> float:
    n, weight, squares = moments[:3]
    return float(squares / weight * n / (n - ddof))


class NotPositiveDefinite(DataError, IdentificationError):
    """Bad input if the correlation was given, and a failure of the fit if it was estimated."""


def not_positive_definite(dep_params: DepParams) -> MestError:
    shown = np.round(dep_params, 4) if isinstance(dep_params, float | np.ndarray) else dep_params
    return NotPositiveDefinite(
        f"The working correlation is not positive definite, with dep_params = "
        f"{shown}. Use a simpler cov_struct, or fix a valid one with dep_params=."
    )


class Structure:
    """Independence, and the interface of the others."""

    def __init__(self, clusters: Clusters) -> None:
        self.clusters = clusters

    def check(self, dep_params: Raw) -> DepParams:
        """Fixed parameters in this structure's form."""
        if dep_params is not None:
            raise DataError("Independence has no dep_params. Pass a cov_struct that has.")

    def estimate(self, state: State) -> DepParams:
        return None

    def parts(self, size: int) -> Iterator[tuple[slice, "Structure"]]:
        """Runs of about `size` sorted rows with their structures, if its `moments` add up."""
        if type(self) not in (Structure, Exchangeable) or self.clusters.n_sorted <= 2 * size:
            yield slice(None), self
            return
        for rows, part in self.clusters.runs(size):  # to solve, these two read no times or labels
            yield rows, type(self)(cast(Clusters, part))

    def moments(self, state: State) -> Array:
        """Sums over clusters, from which `from_moments` gives the `estimate`."""
        return np.zeros(0)

    @staticmethod
    def from_moments(moments: Array, ddof: float) -> DepParams:
        return None

    def hold(self, dep_params: DepParams, state: State) -> DepParams:
        """Fixed parameters in the form that `estimate` gives and `solve` takes."""
        return dep_params

    def reported(self, held: DepParams) -> DepParams:
        """The inverse of `hold`."""
        return held

    def solve(self, dep_params: DepParams, rows: Array, state: State) -> Array:
        """R⁻¹ times each cluster's rows."""
        return rows

    def matrix(self, dep_params: DepParams, state: State) -> tuple[Array, Labels]:
        """The working correlation, and what labels its rows."""
        size = self.clusters.sizes.max()
        return np.eye(size), range(size)

    def notes(self) -> list[str]:
        return []


def one_number(dep_params: Raw) -> float:
    value = np.asarray(dep_params, dtype=float)
    if value.size != 1:
        raise DataError(f"dep_params must be one number here, not of shape {value.shape}.")
    return value.item()


def _pairs(sizes: Array) -> float:
    return float(sizes @ (sizes - 1) / 2)


class Exchangeable(Structure):
    check = staticmethod(one_number)

    def moments(self, state: State) -> Array:
        """The state's moments, then the pairs' number, weight and weighted products."""
        clusters = self.clusters

        def over_pairs(values: Array) -> float:
            sums = clusters.sum(values)
            return float(sums @ sums - values @ values) / 2

        if state.weights is None:
            pairs = weight = _pairs(clusters.sizes)
            residuals = state.pearson
        else:
            roots, residuals = state.weighted()
            pairs, weight = _pairs(clusters.sum(1.0 * (roots > 0))), over_pairs(roots)
        return np.array([*state.moments(), pairs, weight, over_pairs(residuals)])

    @staticmethod
    def from_moments(moments: Array, ddof: float) -> float:
        pairs, weight, products = moments[3:]
        if not pairs:
            return 0.0
        if pairs <= ddof:
            raise DataError(
                f"Only {pairs:g} pairs of rows share a cluster: too few for a correlation."
            )
        return float(products / dispersion(moments, ddof) / (weight * (1 - ddof / pairs)))

    def estimate(self, state: State) -> float:
        return self.from_moments(self.moments(state), state.ddof)

    def solve(self, dep_params: float, rows: Array, state: State) -> Array:
        sizes, alpha = self.clusters.sizes, dep_params
        if not (alpha < 1 and 1 + alpha * (sizes.max() - 1) > 0):
            raise not_positive_definite(alpha)
        shrunk = self.clusters.sum(rows) * (alpha / (1 + alpha * (sizes - 1)))[:, None]
        solved = shrunk.take(self.clusters.codes, axis=0)
        np.subtract(rows, solved, out=solved)
        solved *= 1 / (1 - alpha)
        return solved

    def matrix(self, dep_params: float, state: State) -> tuple[Array, Labels]:
        identity, labels = super().matrix(dep_params, state)
        return np.where(identity > 0, 1.0, dep_params), labels


class _OnGrid(Structure):
    """A correlation that depends on how many periods lie between two rows."""

    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        clusters.refuse_repeated_times()
        self._gaps = clusters.lags(1)

    @cached_property
    def _is_staggered(self) -> bool:
        """Whether the periods that clusters seem to skip are only the times of other clusters."""
        follows = self._gaps > 0
        lags = self._gaps[follows]
        if (lags == 1).all():
            return False
        if (lags == 1).mean() < 0.2:
            return True
        try:
            times = elapsed(self.clusters.times, "time")
        except DataError:  # their order is known, but not their distances
            return False
        steps = np.diff(times[self.clusters.periods])[follows]
        # On a common grid, however uneven, no period is shorter than every step of every cluster.
        return bool((steps / lags < 0.8 * steps.min()).mean() > 0.05)

    def _cluster_means(self, state: State, lag: int) -> tuple[Array, Array]:
        """Each cluster's mean product of residuals `lag` periods apart, and whether it has any."""
        clusters = self.clusters
        if self._is_staggered:
            raise DataError(
                f"time has {len(clusters.times):,} distinct values, and those of one cluster fall "
                "between those of another, so it is not a common grid. Pass visit numbers as time, "
                "or use grid=False."
            )
        seen = np.ones(len(state.pearson)) if state.weights is None else 1.0 * (state.weights > 0)
        residuals = seen * state.pearson
        products, counts = (residuals**2, seen) if lag == 0 else np.zeros((2, len(seen)))
        for offset in range(1, min(lag, len(seen) - 1) + 1):
            paired = clusters.lags(offset) == lag
            products[offset:] += paired * residuals[offset:] * residuals[:-offset]
            counts[offset:] += paired * seen[offset:] * seen[:-offset]
        totals = clusters.sum(counts)
        return clusters.sum(products) / np.maximum(totals, 1), totals > 0

    def _distances(self) -> Array:
        periods = np.arange(len(self.clusters.times))
        return np.abs(periods[:, None] - periods)

    def notes(self) -> list[str]:
        if (self._gaps <= 1).all():
            return []
        return [
            "Some clusters skip periods of time, and the working correlation counts those gaps."
        ]


def solve_markov(links: Array, rows: Array) -> Array:
    """R⁻¹ times the rows of a Markov chain, given each one's correlation with the one before."""
    # R⁻¹ = LᵀL, where L turns the chain into its independent innovations.
    link, solved = links[:, None], rows.copy()
    solved[1:] = (rows[1:] - link * rows[:-1]) / (1 - link**2)
    solved[:-1] -= link * solved[1:]
    return solved


class Autoregressive(_OnGrid):
    check = staticmethod(one_number)

    def estimate(self, state: State) -> float:
        (products, paired), (squares, _) = (self._cluster_means(state, lag) for lag in (1, 0))
        return float(products.sum() / squares[paired].sum()) if paired.any() else 0.0

    def solve(self, dep_params: float, rows: Array, state: State) -> Array:
        if not abs(dep_params) < 1:
            raise not_positive_definite(dep_params)
        return solve_markov(np.where(self._gaps > 0, dep_params**self._gaps, 0.0), rows)

    def matrix(self, dep_params: float, state: State) -> tuple[Array, Labels]:
        return dep_params ** self._distances(), self.clusters.times


class Stationary(_OnGrid):
    def __init__(self, clusters: Clusters, max_lag: int) -> None:
        super().__init__(clusters)
        self.max_lag = max_lag

    def check(self, dep_params: Raw) -> Array:
        values = np.array(dep_params, dtype=float).ravel()
        if len(values) not in (self.max_lag, self.max_lag + 1):
            raise DataError(f"dep_params must hold the correlations at lags 1 to {self.max_lag}.")
        return np.concatenate([[1.0], values[len(values) - self.max_lag :]])

    def estimate(self, state: State) -> Array:
        means = (self._cluster_means(state, lag) for lag in range(self.max_lag + 1))
        covariances = np.array([values.sum() / max(present.sum(), 1) for values, present in means])
        return covariances / covariances[0]

    def _at(self, dep_params: Array, lags: Array) -> Array:
        return np.append(dep_params, 0.0)[np.minimum(lags, self.max_lag + 1)]

    def solve(self, dep_params: Array, rows: Array, state: State) -> Array:
        from scipy.linalg import solveh_banded

        bands = np.zeros((min(self.max_lag, len(rows) - 1) + 1, len(rows)))
        bands[0] = 1.0
        for offset in range(1, len(bands)):
            lags = self.clusters.lags(offset)
            bands[offset, :-offset] = self._at(dep_params, lags) * (lags > 0)
        try:
            return solveh_banded(bands, rows, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            raise not_positive_definite(dep_params) from None

    def matrix(self, dep_params: Array, state: State) -> tuple[Array, Labels]:
        return self._at(dep_params, self._distances()), self.clusters.times


def _by_labels(matrix: pd.DataFrame, times: pd.Index) -> pd.DataFrame:
    """A correlation matrix in the order of the times, if its labels are times."""
    for axis in ("index", "columns"):
        labels = getattr(matrix, axis)
        if isinstance(labels, pd.RangeIndex) and labels.start == 0 or not labels.is_unique:
            continue
        # A file's header is read as text.
        places = labels.astype(str).get_indexer(times.astype(str))
        places = labels.get_indexer(times) if (places < 0).any() else places
        if (places >= 0).all():
            matrix = matrix.take(places, axis=axis)
        elif (places >= 0).any():
            raise DataError(
                f"The working correlation is labelled by time, but lacks "
                f"{listing(times[places < 0])}. Add them, or pass .to_numpy() to go by position."
            )
    return matrix


class Unstructured(Structure):
    """A free correlation for each pair of times; fixed, it is any given matrix."""

    def __init__(self, clusters: Clusters) -> None:
        super().__init__(clusters)
        clusters.refuse_repeated_times()
        # For each cluster size: the rows, the distinct sets of times, and each cluster's set.
        self._batches = []
        for size in np.unique(clusters.sizes):
            rows = clusters.starts[clusters.sizes == size, None] + np.arange(size)
            patterns, which = np.unique(clusters.periods[rows], axis=0, return_inverse=True)
            self._batches.append((rows, patterns, which.ravel()))

    def check(self, dep_params: Raw) -> Array:
        times = self.clusters.times
        if isinstance(dep_params, pd.DataFrame) and not isinstance(times, pd.RangeIndex):
            dep_params = _by_labels(dep_params, times)
        matrix = np.array(dep_params, dtype=float)
        size = min(matrix.shape) if matrix.ndim == 2 else 0
        if size > len(times) and np.isin(times, np.arange(size)).all():
            matrix = matrix[np.ix_(*[np.asarray(times, dtype=int)] * 2)]
        if matrix.shape != (len(times),) * 2:
            raise DataError(
                f"The working correlation must be {len(times)} x {len(times)}, with a row for each "
                f"distinct time, not of shape {matrix.shape}."
            )
        if not (np.allclose(matrix, matrix.T) and np.allclose(np.diagonal(matrix), 1)):
            raise DataError("The working correlation must be symmetric, with ones on its diagonal.")
        return matrix

    def estimate(self, state: State) -> Array:
        clusters = self.clusters
        if len(clusters.times) > len(clusters):
            raise DataError(
                f"An unstructured correlation of {len(clusters.times):,} distinct times cannot be "
                f"estimated from {len(clusters):,} clusters. Use a simpler cov_struct."
            )
        wide = np.zeros((2, len(clusters), len(clusters.times)))
        wide[:, clusters.codes, clusters.periods] = state.weighted()
        rows, weight, _ = state.moments()
        counts, products = wide.transpose(0, 2, 1) @ wide * (rows / weight)
        covariance = np.where(counts > 0, products / (counts - state.ddof), 0.0)
        std = np.sqrt(np.diagonal(covariance))
        return covariance / np.outer(std, std)

    def solve(self, dep_params: Array, rows: Array, state: State) -> Array:
        solved = np.empty(rows.shape)
        for members, patterns, which in self._batches:
            blocks = dep_params[patterns[:, :, None], patterns[:, None, :]]
            if not np.isfinite(blocks).all() or np.linalg.eigvalsh(blocks).min() < 1e-10:
                raise not_positive_definite(dep_params)
            inverses = np.linalg.inv(blocks)
            solved[members] = inverses[0 if len(patterns) == 1 else which] @ rows[members]
        return solved

    def matrix(self, dep_params: Array, state: State) -> tuple[Array, Labels]:
        return dep_params.copy(), self.clusters.times
