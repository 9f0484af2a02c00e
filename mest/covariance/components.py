"""The parts of the sandwich."""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.covariance.stages import Stage
from mest.exceptions import DataError, MestError

ByUnit = TypeVar("ByUnit", Array, pd.Index)
# What is expected of each unit's psi: by its model's working covariance, or by its share of all.
Variances = Literal["working", "pooled"]
# A run of units, their breads and, if asked for, their variances.
Block = tuple[slice, Array, Array | None]


class Factored(NamedTuple):
    """Some units' psi, and their breads as outer products of the rows of `left` and `right`."""

    units: slice | Array
    scores: Array
    left: Array
    right: Array

    def of(self, chosen: Array) -> "Factored":
        units = np.r_[self.units][chosen]
        return Factored(units, self.scores[chosen], self.left[chosen], self.right[chosen])


class Root(NamedTuple):
    """The parameters, and the sums over rows of psi and of its squares there."""

    params: Array
    total: Array
    squares: Array


class UnitSummary(NamedTuple):
    """The units; `counts`, if given, says how often each stands in the expanded data."""

    n_units: int
    grouped: bool
    labels: pd.Index = pd.RangeIndex(0)
    counts: Array | None = None


class UnitTerms(Protocol):
    """Where the terms of single units come from."""

    def scores(self) -> Array: ...

    def row_scores(self) -> Array: ...

    def blocks(self, variances: Variances | None = None) -> Iterator[Block]: ...

    def factored_breads(self) -> Iterator[Factored | None]:
        """All the units in runs, or None at any point if their breads are not of rank one."""

    def working_spans(self) -> list[slice]: ...

    def row_meat(self) -> Array: ...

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

    def row_scores(self) -> Array:
        raise MestError(f"The psi of single rows is not available: {self.reason}")

    def blocks(self, variances: Variances | None = None) -> Iterator[Block]:
        raise MestError(f"The breads of single units are not available: {self.reason}")

    def factored_breads(self) -> Iterator[Factored | None]:
        yield None

    def working_spans(self) -> list[slice]:
        return []

    def row_meat(self) -> Array:
        raise MestError(f"The psi of single rows is not available: {self.reason}")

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


def _repeated(values: ByUnit, counts: Array | None) -> ByUnit:
    if counts is None:
        return values
    return values[np.repeat(np.arange(len(counts)), counts.astype(int))]


class Sandwich:
    """All that a covariance works from. Users see the part of it that `Components` shows."""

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
        self.inverse, self.units, self.terms, self.stored_scores = inverse, units, terms, scores
        self.present, self.root = present, root
        self.stages = stages or [Stage(slice(0, len(bread)), len(bread), nobs, units.n_units)]
        # What probing found for the units themselves, which outlives the rows.
        self.probed: dict[str, Array | None] = {}

    @property
    def counts(self) -> Array | None:
        """How often each unit counts: never, if it has no weight."""
        counts, present = self.units.counts, self.present
        return counts if present is None else present * (1.0 if counts is None else counts)

    def counted(self, values: ByUnit) -> ByUnit:
        """Values of the units, each as often as it counts."""
        return _repeated(values, self.counts)

    def constant_equations(self, nearby: Array, exact: Array) -> Array:
        if "constant" not in self.probed:
            self.probed["constant"] = self.terms.constant_equations(nearby)
        found = self.probed["constant"]
        return exact & (False if found is None else found)

    def tag_moments(self, nearby: Array, scales: Array, labels: Array | str | None) -> Array | None:
        if labels is not None:
            return self.terms.tag_moments(nearby, scales, labels)
        if "tags" not in self.probed:
            self.probed["tags"] = self.terms.tag_moments(nearby, scales, None)
        return self.probed["tags"]

    @property
    def scores(self) -> Array:
        """Like `unit_psi`, but a repeated unit stands once."""
        if self.stored_scores is None:
            self.stored_scores = self.terms.scores()
        return self.stored_scores

    def expand(self, values: ByUnit) -> ByUnit:
        return _repeated(values, self.units.counts)

    @property
    def unit_psi(self) -> Array:
        return _read_only(self.expand(self.scores))

    def sandwich(self, meat: Array | None = None) -> Array:
        return self.inverse.dot(self.meat if meat is None else meat).dot(self.inverse.T)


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

    def __init__(self, parts: Sandwich) -> None:
        self._parts, self.bread, self.meat = parts, parts.bread, parts.meat
        self.nobs, self.n_units = parts.nobs, parts.n_units

    @property
    def unit_psi(self) -> Array:
        """ψᵢ, (m, k)."""
        return self._parts.unit_psi

    @property
    def unit_breads(self) -> Array:
        """Aᵢ, (m, k, k)."""
        parts = self._parts
        return parts.expand(np.concatenate([breads for _, breads, _ in parts.terms.blocks()]))

    @property
    def unit_meats(self) -> Array:
        """Bᵢ, (m, k, k)."""
        psi = self.unit_psi
        return psi[:, :, None] * psi[:, None, :]

    def sandwich(self, meat: Raw = None) -> Array:
        """A⁻¹ B A⁻ᵀ, with another meat in place of B if one is given."""
        meat = self.meat if meat is None else np.asarray(meat, dtype=float)
        if meat.shape != self.meat.shape:
            raise DataError(f"meat must have shape {self.meat.shape}, not {meat.shape}.")
        return self._parts.sandwich(meat)

    def pairwise_meat(self, w: Callable[[Raw, Raw], Raw] | Raw) -> Array:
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
            return lagged_sum(self._parts.counted(self._parts.scores), weights)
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
