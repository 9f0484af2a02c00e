"""Providers of the three sums that fitting needs: of psi, of its derivative and of its squares."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mest._products import weighted_cross
from mest._typing import Array
from mest.covariance.components import UnitSummary, UnitTerms
from mest.data.units import indicator
from mest.derivatives.smoothed import Rows
from mest.exceptions import DataError, MestError, listing
from mest.fitting.evaluation import Evaluation

if TYPE_CHECKING:
    from mest.models.base import EstimatingEquationModel as Model

# Numbers in one block of rows: the block and psi's temporaries fit a core's cache.
BLOCK_SIZE = 2**17
# What plain Python raises outside a function's domain, where NumPy would return NaN.
DOMAIN_ERRORS = (ArithmeticError, ValueError)


class Sums(Protocol):
    total: Array
    has_steps: bool
    poles_passed: float | None

    @property
    def squares(self) -> Array: ...

    @property
    def jacobian(self) -> Array: ...


@dataclass
class PartialSums:
    """The sums over some of the rows."""

    total: Array
    squares: Array
    jacobian: Any
    has_steps: bool
    poles_passed: float | None = None

    @classmethod
    def of(cls, model: Model, params: Array, method: str | None) -> PartialSums:
        evaluation = Evaluation(model, params, method)
        jacobian = evaluation.jacobian if method else 0.0
        return cls(
            evaluation.total,
            evaluation.squares,
            jacobian,
            evaluation.has_steps,
            evaluation.poles_passed,
        )

    @classmethod
    def add(cls, parts: Iterable[PartialSums]) -> PartialSums:
        total, squares, jacobian, steps, poles = zip(*(vars(part).values() for part in parts))
        passed = None if None in poles else sum(poles)
        return cls(
            np.sum(total, axis=0), np.sum(squares, axis=0), sum(jacobian), any(steps), passed
        )


class Provider:
    """Evaluates a model on all its rows at once."""

    holds_rows = True
    # Whether a Jacobian is worked out only when it is read.
    is_lazy = True
    secant_rate = 0.25

    def __init__(self, model: Model) -> None:
        self.model = model

    @property
    def n_dropped(self) -> int:
        return self.model._rows.n_dropped

    def unit_summary(self) -> UnitSummary:
        units = self.model._units
        return UnitSummary(units.count, units.codes is not None, units.labels, units.counts)

    def require_rows(self, what: str) -> None:
        if not self.holds_rows:
            raise DataError(f"{what} is not available for a model of a Dask DataFrame.")

    def unit_terms(self, terms: UnitTerms) -> UnitTerms:
        return terms

    @cached_property
    def nobs(self) -> int:
        counts = self.model.freq_weights
        return self.model.nobs if counts is None else int(counts.sum())

    @cached_property
    def _weight_ratio(self) -> float:
        squares, weights = self.model._square_multiplier, self.model._multiplier
        if squares is None or weights is None:
            return self.nobs
        return float(weights.sum() ** 2 / squares.sum())

    def size(self, spread: Array) -> Array:
        """About the sum of the absolute rows of each equation."""
        return np.sqrt(self._weight_ratio) * spread

    def anchored(self, params: Array) -> Provider:
        """The provider for the model with its working quantities held at their values here."""
        model = self.model._anchored(params)
        return self if model is self.model else self.of(model)

    def of(self, model: Model) -> Provider:
        """A provider like this one for a variant of the model."""
        return type(self)(model)

    def sums(self, params: Array, method: str | None = None) -> Sums:
        return Evaluation(self.model, params, method)

    def total(self, params: Array) -> Array:
        return self.sums(params).total

    def quick_total(self, params: Array) -> Array | None:
        return self.model._quick_total(params) if self.holds_rows else None

    def unit_scores(self, params: Array, sums: Sums | None = None) -> Array:
        evaluation = sums if isinstance(sums, Evaluation) else Evaluation(self.model, params)
        return self.model._units.sum(evaluation.weighted_rows())

    def meat(self, params: Array, sums: Sums) -> tuple[Array, Array | None]:
        """The meat, and the unit scores if they were needed on the way."""
        scores = self.unit_scores(params, sums)
        return outer_sum(scores, self.model._units.counts), scores

    def rows(self) -> Rows:
        """The rows, for looking into jumps and poles. They are NaN outside psi's domain."""
        model = self.model
        counts = model.freq_weights
        if model.weights is not None and not model.weights.all():
            counts = (model.weights > 0) * (1.0 if counts is None else counts)
        widths: list[int] = []

        def evaluate(params: Array) -> Array:
            try:
                rows = Evaluation(model, params).rows
            except MestError:
                raise
            except DOMAIN_ERRORS:
                return np.full((model.nobs, widths[0] if widths else len(params)), np.nan)
            widths[:] = rows.shape[1:]
            return rows

        return Rows(evaluate, model.weights, counts)

    def add_up(self, func: Callable[[Any], Array]) -> Array:
        """The sum of `func` over models that between them hold all the rows."""
        return func(self.model)

    def on_rows(self, func: Callable[[Provider], Any]) -> Any:
        """Call `func` with a provider that holds rows: all of them, if one can."""
        return func(self)

    def on_some_rows(self, func: Callable[[Provider], Any]) -> Any:
        """Like `on_rows`, for a check that a share of many rows can make as well."""
        return self.on_rows(func)

    def describe_nonfinite(self, params: Array, names: list[str]) -> str | None:
        return describe_nonfinite(self.model, params, names)


class BlockProvider(Provider):
    """Evaluates a row-wise model in blocks, so that no (nobs, k) array of psi ever exists."""

    is_lazy = False
    secant_rate = 2e-3

    def __init__(self, model: Model, k: int) -> None:
        super().__init__(model)
        self._k = k
        # Freeing this tells glibc to keep a block's temporaries on its heap. Otherwise it maps and
        # unmaps each of them, which can double the time of a pass.
        np.empty(30 * 2**20, dtype=np.uint8)
        step = _block_rows(k)
        self._cuts = [slice(start, start + step) for start in range(0, model.nobs, step)]

    @cached_property
    def _blocks(self) -> list[Model]:
        return [self.model._take(cut) for cut in self._cuts]

    def of(self, model: Model) -> Provider:
        return BlockProvider(model, self._k)

    def add_up(self, func: Callable[[Any], Array]) -> Array:
        return np.sum([func(block) for block in self._blocks], axis=0)

    def sums(self, params: Array, method: str | None = None) -> Sums:
        return PartialSums.add(PartialSums.of(block, params, method) for block in self._blocks)

    def total(self, params: Array) -> Array:
        return np.sum([Evaluation(block, params).total for block in self._blocks], axis=0)

    def unit_scores(self, params: Array, sums: Sums | None = None) -> Array:
        units, scores = self.model._units, None
        for cut, block in zip(self._cuts, self._blocks):
            rows = Evaluation(block, params).weighted_rows()
            scores = np.zeros((len(units), rows.shape[1])) if scores is None else scores
            if units.codes is None:
                scores[cut] = rows
            else:
                present, codes = np.unique(units.codes[cut], return_inverse=True)
                scores[present] += indicator(codes, len(present)) @ rows
        assert scores is not None
        return scores

    @cached_property
    def _spread_sample(self) -> Model:
        return self.model._take(np.arange(0, self.model.nobs, len(self._cuts)))

    def on_some_rows(self, func: Callable[[Provider], Any]) -> Any:
        return func(Provider(self._spread_sample))

    def meat(self, params: Array, sums: Sums) -> tuple[Array, Array | None]:
        check_rowwise(self._spread_sample, params)
        if self.model._units.codes is not None:
            return super().meat(params, sums)
        parts = (
            outer_sum(Evaluation(b, params).weighted_rows(), b.freq_weights) for b in self._blocks
        )
        return np.sum(list(parts), axis=0), None


def _block_rows(k: int) -> int:
    # With fewer rows, Python's share of a pass outweighs what the cache saves.
    return max(BLOCK_SIZE // k, 8192 if k < 64 else 2048)


def in_memory_provider(model: Model, k: int) -> Provider:
    if model.rowwise and model.nobs > 4 * _block_rows(k):
        return BlockProvider(model, k)
    return Provider(model)


def outer_sum(scores: Array, counts: Array | None) -> Array:
    total = weighted_cross(scores, counts, scores)
    return (total + total.T) / 2


def check_rowwise(model: Model, params: Array) -> None:
    """A false `rowwise = True` would give an answer that depends on where the rows were cut."""
    half = model.nobs // 2
    if half < 1 or model._is_analytic:
        return
    whole = Evaluation(model, params).rows
    halves = [Evaluation(model._take(cut), params).rows for cut in (slice(half), slice(half, None))]
    if not (np.abs(whole - np.concatenate(halves)) <= 1e-7 * np.abs(whole).max(axis=0)).all():
        raise DataError(
            "The model is declared rowwise, but a row of psi changes with the other rows "
            "(through a mean, a lag or nobs). Such a psi cannot be evaluated in pieces."
        )


def describe_nonfinite(model: Model, params: Array, names: list[str]) -> str | None:
    bad = ~np.isfinite(Evaluation(model, params).rows)
    if not bad.any():
        return None
    column = int(np.argmax(bad.any(axis=0)))
    name = f" ({names[column]!r})" if bad.shape[1] == len(names) else ""
    return f"equation {column}{name}, rows {listing(model._rows.index[bad[:, column]])}"
