"""Providers of the three sums that fitting needs: of psi, of its derivative and of its squares."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np

from mest._products import weighted_cross
from mest._typing import Array
from mest.covariance.components import UnitSummary, UnitTerms
from mest.data.units import indicator
from mest.derivatives.smoothed import Rows
from mest.exceptions import DataError, MestError, listing
from mest.fitting.contract import Problem
from mest.fitting.evaluation import Evaluation, psi_table

T = TypeVar("T")

_PILOT_ROWS = 20_000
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
    jacobian: Any  # zero or None if it was not asked for
    has_steps: bool
    poles_passed: float | None = None
    meat: Array | None = None

    @classmethod
    def of(
        cls, problem: Problem, params: Array, method: str | None, with_meat: bool = False
    ) -> PartialSums:
        """`with_meat` is for rows that are each a unit."""
        own = Evaluation(problem, params, method)
        jacobian = own.jacobian if method else 0.0
        meat = outer_sum(own.weighted_rows(), problem.sample.freq_weights) if with_meat else None
        return cls(own.total, own.squares, jacobian, own.has_steps, own.poles_passed, meat)

    @classmethod
    def add(cls, parts: Iterable[PartialSums]) -> PartialSums:
        total, squares, jacobian, steps, poles, meats = zip(
            *(vars(part).values() for part in parts)
        )
        passed = None if None in poles else sum(poles)
        meat = None if any(own is None for own in meats) else np.sum(meats, axis=0)
        return cls(
            np.sum(total, axis=0), np.sum(squares, axis=0), sum(jacobian), any(steps), passed, meat
        )


class Provider:
    """Evaluates a model on all its rows at once."""

    holds_rows = True
    # Whether a Jacobian is worked out only when it is read.
    is_lazy = True
    secant_rate = 0.25
    # Set once the search is over, so that the pass for the Jacobian may gather the meat too.
    is_at_root = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def n_dropped(self) -> int:
        return self.problem.sample.rows.n_dropped

    def unit_summary(self) -> UnitSummary:
        units = self.problem.sample.units
        return UnitSummary(units.count, units.codes is not None, units.labels, units.counts)

    @cached_property
    def blocks(self) -> list[Problem]:
        """The pieces in which the rows are evaluated."""
        return [self.problem]

    def tallies(self) -> Array | None:
        """Without rows: the rows and units that have weight, in the fit and then in each stage."""
        return None

    def unit_terms(self, terms: UnitTerms, params: Array) -> UnitTerms:
        return terms

    @cached_property
    def nobs(self) -> int:
        counts = self.problem.sample.freq_weights
        return self.problem.sample.nobs if counts is None else int(counts.sum())

    @cached_property
    def _weight_ratio(self) -> float:
        squares, weights = self.problem.sample.square_multiplier, self.problem.sample.multiplier
        if squares is None or weights is None:
            return self.nobs
        return float(weights.sum() ** 2 / squares.sum())

    def size(self, spread: Array) -> Array:
        """About the sum of the absolute rows of each equation."""
        return np.sqrt(self._weight_ratio) * spread

    def anchored(self, params: Array) -> Provider:
        """The provider for the model with its working quantities held at their values here."""
        problem = self.problem.anchored(params)
        other = self if problem is self.problem else self.of(problem)
        other.is_at_root = self.is_at_root
        return other

    def of(self, problem: Problem) -> Provider:
        """A provider like this one for a variant of the model."""
        return type(self)(problem)

    def sums(self, params: Array, method: str | None = None) -> Sums:
        evaluation = Evaluation(self.problem, params, method)
        if method != "exact":
            self._in_use.setdefault(params.tobytes(), evaluation)
        return evaluation

    @cached_property
    def _in_use(self) -> WeakValueDictionary[bytes, Evaluation]:
        return WeakValueDictionary()

    def known_rows(self, params: Array) -> Array | None:
        """The rows of a plain call with these parameters, if someone still holds that."""
        evaluation = self._in_use.get(params.tobytes()) if self.holds_rows else None
        return None if evaluation is None else evaluation.rows

    def total(self, params: Array) -> Array:
        return self.sums(params).total

    def quick_total(self, params: Array) -> Array | None:
        """The weighted sum of `psi`, if that can be had without its rows."""
        return None

    def unit_scores(self, params: Array, sums: Sums | None = None) -> Array:
        evaluation = sums if isinstance(sums, Evaluation) else Evaluation(self.problem, params)
        return self.problem.sample.units.sum(evaluation.weighted_rows())

    def meat(self, params: Array, sums: Sums | None) -> tuple[Array, Array | None]:
        """The meat, and the unit scores if they were needed on the way."""
        scores = self.unit_scores(params, sums)
        return outer_sum(scores, self.problem.sample.units.counts), scores

    def meat_of_copies(self, params: Array, sums: Sums | None, copies: Array | None) -> Array:
        """The meat if each row's weight stands for `copies` of its unit, which are independent."""
        if copies is None:
            return self.meat(params, sums)[0]
        sample = self.problem.sample
        each = sample.units.sum(copies) / np.maximum(sample.units.sum(np.ones(sample.nobs)), 1)
        counts = 1.0 if sample.units.counts is None else sample.units.counts
        return outer_sum(self.unit_scores(params, sums), counts / np.where(each > 0, each, np.inf))

    def rows(self) -> Rows:
        """The rows, for looking into jumps and poles. They are NaN outside psi's domain."""
        problem, weights = self.problem, self.problem.sample.weights
        counts = problem.sample.freq_weights
        if weights is not None and not weights.all():
            counts = (weights > 0) * problem.sample.row_counts
        widths: list[int] = []

        def evaluate(params: Array) -> Array:
            try:
                known = self.known_rows(params)
                rows = psi_table(problem, params.copy()) if known is None else known
            except MestError:
                raise
            except DOMAIN_ERRORS:
                return np.full((problem.sample.nobs, widths[0] if widths else len(params)), np.nan)
            widths[:] = rows.shape[1:]
            return rows

        return Rows(evaluate, weights, counts)

    def add_up(self, func: Callable[[Any], Array]) -> Array:
        return np.sum([func(block) for block in self.blocks], axis=0)

    def on_part(self, func: Callable[[Any], T]) -> T:
        return self.on_rows(lambda part: func(part.problem))

    def on_rows(self, func: Callable[[Provider], T]) -> T:
        """Call `func` with a provider that holds rows: all of them, if one can."""
        return func(self)

    def on_some_rows(self, func: Callable[[Provider], T]) -> T:
        """Like `on_rows`, for a check that a share of many rows can make as well."""
        return self.on_rows(func)

    def describe_nonfinite(self, params: Array, names: list[str]) -> str | None:
        return describe_nonfinite(self.problem, params, names)


class BlockProvider(Provider):
    """Evaluates a row-wise model in blocks, so that no (nobs, k) array of psi ever exists."""

    is_lazy = False
    secant_rate = 2e-3

    def __init__(self, problem: Problem, k: int) -> None:
        super().__init__(problem)
        self._k = k
        self._heap_top: Array | None = None
        # A stack works on one model's columns at a time, and spends more of a call in Python.
        step = _block_rows(max(k // min(len(problem.constituents(k)), 4), 1))
        self._cuts = [slice(start, start + step) for start in range(0, problem.sample.nobs, step)]

    @cached_property
    def blocks(self) -> list[Problem]:
        blocks = [self.problem.take(cut) for cut in self._cuts]
        self._heap_top = _make_room()
        return blocks

    @property
    def _needs_scores(self) -> bool:
        """For the meat of groups, or later for a design's covariance."""
        return self.problem.sample.is_grouped or self.problem.sample.survey is not None

    def of(self, problem: Problem) -> Provider:
        return BlockProvider(problem, self._k)

    def sums(self, params: Array, method: str | None = None) -> Sums:
        with_meat = self.is_at_root and method is not None and not self._needs_scores
        return PartialSums.add(PartialSums.of(b, params, method, with_meat) for b in self.blocks)

    def total(self, params: Array) -> Array:
        return np.sum([Evaluation(block, params).total for block in self.blocks], axis=0)

    def unit_scores(self, params: Array, sums: Sums | None = None) -> Array:
        units, scores = self.problem.sample.units, None
        for cut, block in zip(self._cuts, self.blocks):
            rows = Evaluation(block, params).weighted_rows()
            if scores is None:  # laid out as the rows are, so that they go in as they stand
                scores = np.zeros_like(rows, shape=(len(units), rows.shape[1]))
            if units.codes is None:
                scores[cut] = rows
            else:
                present, codes = np.unique(units.codes[cut], return_inverse=True)
                scores[present] += indicator(codes, len(present)) @ rows
        assert scores is not None
        return scores

    @cached_property
    def _spread_sample(self) -> Problem:
        return self.problem.take(np.arange(0, self.problem.sample.nobs, len(self._cuts)))

    def on_some_rows(self, func: Callable[[Provider], T]) -> T:
        return func(Provider(self._spread_sample))

    def meat(self, params: Array, sums: Sums | None) -> tuple[Array, Array | None]:
        check_rowwise(self._spread_sample, params)
        if self._needs_scores:
            return super().meat(params, sums)
        if isinstance(sums, PartialSums) and sums.meat is not None:
            return sums.meat, None
        parts = (
            outer_sum(Evaluation(b, params).weighted_rows(), b.sample.freq_weights)
            for b in self.blocks
        )
        return np.sum(list(parts), axis=0), None


def _make_room() -> Array:
    """Have glibc keep a block's temporaries on its heap, for as long as the result is held.

    Otherwise it maps and unmaps each of them, which can double the time of a pass.
    """
    # Freeing this raises its thresholds.
    np.empty(30 * 2**20, dtype=np.uint8)
    # Dask's workers fix those. There the room is the gap that these leave under the last of them.
    return [np.empty(120_000, dtype=np.uint8) for _ in range(256)][-1]


def _block_rows(k: int) -> int:
    # With fewer rows, Python's share of a pass outweighs what the cache saves.
    return max(BLOCK_SIZE // k, 8192 if k < 64 else 2048)


def provider_of(problem: Problem, k: int) -> Provider:
    if problem.partitions is not None:
        return cast(Provider, problem.partitions.provider(problem))
    problem.require_rows("psi")
    if (own := problem.own_provider()) is not None:
        return cast(Provider, own)
    if problem.traits.rowwise and problem.sample.nobs > 4 * _block_rows(k):
        return BlockProvider(problem, k)
    return Provider(problem)


def on_sample(problem: Problem, func: Callable[[Problem], T]) -> T | None:
    """`func` of the problem on a share of its rows, or None if that would not save time."""
    if problem.partitions is not None:
        return problem.partitions.on_sample(problem, func)
    nobs = problem.sample.nobs
    if not problem.traits.rowwise or nobs < 4 * _PILOT_ROWS:
        return None
    return func(problem.take(np.arange(0, nobs, (nobs // _PILOT_ROWS) | 1)))


def outer_sum(scores: Array, counts: Array | None) -> Array:
    total = weighted_cross(scores, counts, scores)
    return (total + total.T) / 2


def check_rowwise(problem: Problem, params: Array) -> None:
    """A false `rowwise = True` would give an answer that depends on where the rows were cut."""
    half = problem.sample.nobs // 2
    if half < 1 or problem.traits.analytic:
        return
    whole = Evaluation(problem, params).rows
    halves = [
        Evaluation(problem.take(cut), params).rows for cut in (slice(half), slice(half, None))
    ]
    if not (np.abs(whole - np.concatenate(halves)) <= 1e-7 * np.abs(whole).max(axis=0)).all():
        raise DataError(
            "The model is declared rowwise, but a row of psi changes with the other rows "
            "(through a mean, a lag or nobs). Such a psi cannot be evaluated in pieces."
        )


def describe_nonfinite(problem: Problem, params: Array, names: list[str]) -> str | None:
    bad = ~np.isfinite(Evaluation(problem, params).rows)
    if not bad.any():
        return None
    column = int(np.argmax(bad.any(axis=0)))
    name = f" ({names[column]!r})" if bad.shape[1] == len(names) else ""
    return f"equation {column}{name}, rows {listing(problem.sample.rows.index[bad[:, column]])}"
