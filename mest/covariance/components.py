"""The parts of the sandwich."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from mest._typing import Array
from mest.covariance.estimability import Root
from mest.covariance.stages import Stage
from mest.exceptions import DataError, MestError


class UnitSummary(NamedTuple):
    """The units; `counts`, if given, says how often each stands in the expanded data."""

    n_units: int
    grouped: bool
    labels: Any = None
    counts: Array | None = None


class UnitTerms(Protocol):
    """Where the terms of single units come from."""

    def scores(self) -> Array: ...

    def blocks(self, working: bool) -> Iterator[tuple[slice, Array, Array | None]]: ...

    def naive_covariance(self) -> Array: ...

    def constant_equations(self, params: Array) -> Array | None: ...

    def tag_moments(
        self, params: Array, scales: Array, labels: Array | str | None
    ) -> Array | None: ...


class NoTerms:
    """Stands in where units are out of reach, and says why."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def scores(self) -> Array:
        raise MestError(f"The psi of single units is not available: {self.reason}")

    def blocks(self, working: bool) -> Iterator[tuple[slice, Array, Array | None]]:
        raise MestError(f"The breads of single units are not available: {self.reason}")

    def naive_covariance(self) -> Array:
        raise MestError(f"The model-based covariance is not available: {self.reason}")

    def constant_equations(self, params: Array) -> Array | None:
        return None

    def tag_moments(self, params: Array, scales: Array, labels: Array | str | None) -> Array | None:
        return None


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _repeated(values: Any, counts: Array | None) -> Any:
    if counts is None:
        return values
    return values[np.repeat(np.arange(len(counts)), counts.astype(int))]


class Components:
    """The bread, the meat and their terms, from which every covariance is built.

    With ψᵢ the weighted sum of unit i's rows of `psi`, Aᵢ = −∂ψᵢ/∂θᵀ and Bᵢ = ψᵢψᵢᵀ. Units
    come in the order of their sorted labels, or of the rows if there are no groups.

    Attributes:
        bread: A = Σ Aᵢ, (k, k). It need not be symmetric.
        meat: B = Σ Bᵢ, (k, k).
        n_units: The number of units that have any weight, m. The others have zeros in `unit_psi`.
        nobs: The number of rows that have any weight.
    """

    def __init__(
        self,
        bread: Array,
        meat: Array,
        inverse: Array,
        *,
        nobs: int,
        units: UnitSummary,
        terms: UnitTerms,
        scores: Array | None = None,
        present: Array | None = None,
        stages: Sequence[Stage] | None = None,
        root: Root | None = None,
    ) -> None:
        self.bread, self.meat = _read_only(bread), _read_only(meat)
        self.nobs, self.n_units = nobs, units.n_units
        self._inverse, self._units, self._terms, self._stored_scores = inverse, units, terms, scores
        self._present, self._root = present, root
        self._stages = stages or [Stage(slice(0, len(bread)), len(bread), nobs, units.n_units)]
        # What probing found for the units themselves, which outlives the rows.
        self._probed: dict[str, Array | None] = {}

    @property
    def _counts(self) -> Array | None:
        """How often each unit counts: never, if it has no weight."""
        counts, present = self._units.counts, self._present
        return counts if present is None else present * (1.0 if counts is None else counts)

    def _counted(self, values: Any) -> Any:
        """Values of the units, each as often as it counts."""
        return _repeated(values, self._counts)

    def _constant_equations(self, nearby: Array, exact: Array) -> Array:
        if "constant" not in self._probed:
            self._probed["constant"] = self._terms.constant_equations(nearby)
        found = self._probed["constant"]
        return exact & (False if found is None else found)

    def _tag_moments(
        self, nearby: Array, scales: Array, labels: Array | str | None
    ) -> Array | None:
        if labels is not None:
            return self._terms.tag_moments(nearby, scales, labels)
        if "tags" not in self._probed:
            self._probed["tags"] = self._terms.tag_moments(nearby, scales, None)
        return self._probed["tags"]

    @property
    def _scores(self) -> Array:
        """Like `unit_psi`, but a repeated unit stands once."""
        if self._stored_scores is None:
            self._stored_scores = self._terms.scores()
        return self._stored_scores

    def _expand(self, values: Any) -> Any:
        return _repeated(values, self._units.counts)

    @property
    def unit_psi(self) -> Array:
        """ψᵢ, (m, k)."""
        return _read_only(self._expand(self._scores))

    @property
    def unit_breads(self) -> Array:
        """Aᵢ, (m, k, k)."""
        return self._expand(np.concatenate([breads for _, breads, _ in self._terms.blocks(False)]))

    @property
    def unit_meats(self) -> Array:
        """Bᵢ, (m, k, k)."""
        psi = self.unit_psi
        return psi[:, :, None] * psi[:, None, :]

    def sandwich(self, meat: Any = None) -> Array:
        """A⁻¹ B A⁻ᵀ, with another meat in place of B if one is given."""
        meat = self.meat if meat is None else np.asarray(meat, dtype=float)
        if meat.shape != self.meat.shape:
            raise DataError(f"meat must have shape {self.meat.shape}, not {meat.shape}.")
        return self._inverse.dot(meat).dot(self._inverse.T)

    def pairwise_meat(self, w: Callable[[Any, Any], Any] | Any) -> Array:
        """Σ w(i, j) ψᵢ ψⱼᵀ over all pairs of units.

        Args:
            w: A function of two positions, counted from 0, or the weights of lags 0, 1, 2, ….
                A function costs m² weights; lag weights cost about m.
        """
        psi = self.unit_psi
        if not callable(w):
            weights = np.asarray(w, dtype=float)
            if weights.ndim != 1 or not len(weights) or not np.isfinite(weights).all():
                raise DataError("w must be a function w(i, j) or a vector of finite lag weights.")
            return lagged_sum(self._counted(self._scores), weights)
        meat, positions = np.zeros_like(self.meat), np.arange(len(psi))
        step = max(2**20 // len(psi), 1)
        for start in range(0, len(psi), step):
            i, j = np.meshgrid(positions[start : start + step], positions, indexing="ij")
            try:
                weights = np.asarray(w(i, j), dtype=float).reshape(i.shape)
            except (TypeError, ValueError):  # written for single numbers
                weights = np.vectorize(w, otypes=[float])(i, j)
            meat += psi[start : start + step].T @ (weights @ psi)
        return meat


def lagged_sum(scores: Array, weights: Array) -> Array:
    """Σ weights[|s − t|] uₛ uₜᵀ for a series u."""
    weights = weights[: len(scores)]
    if len(weights) <= 16:
        half = weights[0] / 2 * scores.T @ scores
        for lag in range(1, len(weights)):
            half += weights[lag] * (scores[lag:].T @ scores[:-lag])
        return half + half.T
    from scipy.signal import fftconvolve

    window = np.concatenate([weights[:0:-1], weights])[:, None]
    total = scores.T @ fftconvolve(scores, window, mode="same", axes=0)
    return (total + total.T) / 2
