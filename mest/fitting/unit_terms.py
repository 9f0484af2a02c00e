"""Each unit's share of the bread and the meat, worked out on demand and in pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mest._products import weighted_cross
from mest._typing import Array
from mest.covariance.components import Block, Factored, Variances
from mest.data.units import Units, indicator
from mest.derivatives.exact import row_jacobians
from mest.derivatives.numeric import FiniteDifferences, along_directions
from mest.derivatives.terms import Untraceable
from mest.exceptions import DataError, MestError
from mest.fitting import factored, probing, unit_variances
from mest.fitting.bread import Differentiation
from mest.fitting.contract import Problem
from mest.fitting.evaluation import Evaluation, traced_rows
from mest.fitting.providers import provider_of
from mest.fitting.unit_variances import Pooled, RowTerms, Working, shaped
from mest.solvers.linear import invert

RowMatrices = Callable[[Array], Array]

_PIECE_SIZE = 2**18
# Without a trace each piece costs 2k evaluations on all the rows, so the pieces are larger.
_DIFFERENCED_PIECE_SIZE = 2**24


@dataclass
class ModelTerms:
    """The unit-level terms of an estimate, from the problem that gave it."""

    problem: Problem
    params: Array
    differentiation: Differentiation

    def scores(self) -> Array:
        with np.errstate(all="ignore"):
            return provider_of(self.problem, len(self.params)).unit_scores(self.params)

    def row_scores(self) -> Array:
        with np.errstate(all="ignore"):
            return Evaluation(self.problem, self.params).weighted_rows()

    def naive_covariance(self) -> Array:
        if (matrix := self.problem.naive_covariance(self.params.copy())) is None:
            raise DataError(
                f"{self.problem.name} has no model-based covariance, so cov_type='nonrobust' is "
                "not available. Use a sandwich such as 'HC0'."
            )
        return shaped(matrix, (len(self.params),) * 2, "naive_covariance")

    def working_spans(self) -> list[slice]:
        return [span for span, _, _ in unit_variances.working_factors(self.problem, self.params)]

    def row_meat(self) -> Array:
        return unit_variances.row_meat(self.problem, self.params)

    def constant_equations(self, params: Array) -> Array:
        return probing.constant_equations(self.problem, params)

    def tag_moments(self, params: Array, scales: Array, labels: Array | str | None) -> Array:
        units = self.problem.sample.units
        labels = np.arange(len(units)) if labels is None else np.asarray(labels)
        by_row = labels if units.codes is None else labels[units.codes]
        return probing.tag_moments(self.problem, params, scales, by_row)

    def blocks(self, variances: Variances | None = None) -> Iterator[Block]:
        problem, params, total = self.problem, self.params, np.zeros(())
        expected: Working | Pooled | None = None
        if variances == "working":
            expected = Working(problem, params)
        elif variances == "pooled":
            expected = Pooled(problem, params, -self.differentiation.jacobian, self._add_up)

        def terms(rows: Array, breads: Array) -> list[Array]:
            return [breads, *(() if expected is None else expected.of_rows(rows, breads))]

        for units, (breads, *sums) in self._unit_sums(terms):
            total = total + self._counted_sum(units, breads)
            yield units, breads, None if expected is None else expected.of_units(sums)
        if len(total) == len(params):  # the moments of a score test may be more
            self._check_sum(total)

    def factored_breads(self) -> Iterator[Factored | None]:
        how, sample = self.differentiation, self.problem.sample
        pieces: Iterable[Factored | None] = [None]
        if sample.units.codes is None and how.label in ("exact", "analytic"):
            pieces = factored.from_traces(how.problem, self.params)
        elif sample.units.codes is None and how.label == "numeric" and how.directions is not None:
            pieces = [factored.from_differences(how.problem, self.params, 0.1 * how.directions)]
        weights, counts = sample.within_unit_multiplier, sample.units.counts
        total = np.zeros_like(how.jacobian)
        for piece in pieces:
            if piece is None:
                yield None
                return
            rows, scores, left, right = piece
            with np.errstate(all="ignore"):
                if weights is not None:
                    scores, left = scores * weights[rows, None], left * weights[rows, None]
                total += weighted_cross(left, None if counts is None else counts[rows], right)
            yield Factored(rows, scores, left, right)
        if np.isfinite(total).all():
            self._check_sum(total)
        else:  # a row without weight has a gap
            yield None

    def _unit_sums(self, terms: RowTerms) -> Iterator[tuple[slice, list[Array]]]:
        sample, k = self.problem.sample, len(self.params)
        row_breads, piece_size = self.row_jacobians()
        weights = sample.within_unit_multiplier
        for units, pieces in _pieces(sample.units, max(piece_size // k**2, 16)):
            sums: list[Array] = []
            for rows, add_up in pieces:
                with np.errstate(all="ignore"):
                    breads = row_breads(rows)
                breads *= -1.0 if weights is None else -weights[rows, None, None]
                more = [add_up(values) for values in terms(rows, breads)]
                sums = [a + b for a, b in zip(sums, more)] if sums else more
            yield units, sums

    def _counted_sum(self, units: slice, values: Array) -> Array:
        counts = self.problem.sample.units.counts
        return np.tensordot(np.ones(len(values)) if counts is None else counts[units], values, 1)

    def _add_up(self, terms: RowTerms) -> Array:
        """The sum over all rows of the first of their terms."""
        parts = (self._counted_sum(units, sums[0]) for units, sums in self._unit_sums(terms))
        return sum(parts, np.zeros(()))

    def _check_sum(self, total: Array) -> None:
        bread = -self.differentiation.jacobian
        mismatch = np.nan_to_num(invert(bread).matrix @ (total - bread), nan=1.0)
        if np.abs(np.linalg.eigvals(mismatch)).max() > 0.02:
            raise MestError(
                "The units' derivatives do not add up to the bread. Either the bread was passed "
                "through derivative=, or something that psi reads has changed since the fit. "
                "Fit again with this cov_type and the default derivative."
            )

    def row_jacobians(self) -> tuple[RowMatrices, int]:
        how, params = self.differentiation, self.params
        problem = how.problem

        def differenced(rows: Array, directions: Array, lean: Array | float = 0.0) -> Array:
            if problem.traits.rowwise:
                part = problem.take(rows)
                return along_directions(
                    lambda p: Evaluation(part, p).rows, params, directions, lean
                )
            return along_directions(
                lambda p: Evaluation(problem, p).rows[rows], params, directions, lean
            )

        pointwise, size = None, _PIECE_SIZE
        if how.directions is None and how.may_trace:
            pointwise = _traced_jacobians(problem, params)
        if pointwise is None:
            steps = 0.1 * (self._find_directions() if how.directions is None else how.directions)
            pointwise = lambda rows: differenced(rows, steps)  # noqa: E731
            size = _DIFFERENCED_PIECE_SIZE
        if how.jumping is None or how.windows is None:
            return pointwise, size
        jumping, windows = how.jumping[:, None], how.windows
        return (
            lambda rows: np.where(jumping, differenced(rows, windows, how.lean), pointwise(rows))
        ), _DIFFERENCED_PIECE_SIZE

    def _find_directions(self) -> Array:
        how = self.differentiation
        kept = 1.0 if how.jumping is None else ~how.jumping
        if not np.any(kept):
            assert how.windows is not None
            return how.windows
        provider = provider_of(how.problem, len(self.params))
        with np.errstate(all="ignore"):
            sums = provider.sums(self.params)
            size = provider.size(np.sqrt(sums.squares))
            return (
                FiniteDifferences()
                .accurate(
                    lambda params: kept * provider.total(params),
                    self.params,
                    kept * sums.total,
                    size,
                )
                .directions
            )


def _traced_jacobians(problem: Problem, params: Array) -> RowMatrices | None:
    try:
        if problem.traits.rowwise and problem.sample.nobs > 10_000:
            traced_rows(problem.take(slice(0, 1000)), params, True)
            return lambda rows: row_jacobians(
                traced_rows(problem.take(rows), params), np.arange(len(rows))
            )
        whole = traced_rows(problem, params, True)
    except Untraceable:
        return None
    return lambda rows: row_jacobians(whole, rows)


def _pieces(units: Units, size: int) -> Iterator[tuple[slice, Iterator[tuple[Array, RowMatrices]]]]:
    """Runs of whole units; each comes as pieces of at most `size` rows, with their summation."""
    if units.codes is None:
        for first in range(0, len(units), size):
            rows = np.arange(first, min(first + size, len(units)))
            yield slice(first, rows[-1] + 1), iter([(rows, lambda matrices: matrices)])
        return
    codes, order = units.codes, np.argsort(units.codes, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(codes, minlength=len(units)))])

    def run(first: int, last: int) -> Iterator[tuple[Array, RowMatrices]]:
        for start in range(starts[first], starts[last], size):
            rows = order[start : min(start + size, starts[last])]
            summation = indicator(codes[rows] - first, last - first)
            yield rows, lambda m, s=summation: (s @ m.reshape(len(m), -1)).reshape(-1, *m.shape[1:])  # type: ignore[misc]

    first = 0
    while first < len(units):
        last = max(int(np.searchsorted(starts, starts[first] + size, side="right")) - 1, first + 1)
        yield slice(first, last), run(first, last)
        first = last
