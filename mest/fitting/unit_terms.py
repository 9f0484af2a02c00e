"""Each unit's share of the bread and the meat, worked out on demand and in pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from mest._typing import Array
from mest.data.units import Units, indicator
from mest.derivatives.exact import row_jacobians
from mest.derivatives.numeric import FiniteDifferences, along_directions
from mest.derivatives.terms import Untraceable
from mest.derivatives.traced import Traced
from mest.exceptions import DataError, MestError
from mest.fitting import probing
from mest.fitting.bread import Differentiation
from mest.fitting.contract import Problem
from mest.fitting.evaluation import Evaluation
from mest.fitting.providers import provider_of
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

    def naive_covariance(self) -> Array:
        if (matrix := self.problem.naive_covariance(self.params.copy())) is None:
            raise DataError(
                f"{self.problem.name} has no model-based covariance, so cov_type='nonrobust' is "
                "not available. Use a sandwich such as 'HC0'."
            )
        return _shaped(matrix, (len(self.params),) * 2, "naive_covariance")

    def _working_factors(self) -> list[Array]:
        if (factors := self.problem.working_factors(self.params.copy())) is None:
            raise DataError(
                f"df='satterthwaite' needs a working covariance, which {self.problem.name} does "
                "not have. Use cov_type='fay-graubard' with df='hat' or 'tilde'."
            )
        if len(factors) != 2:
            raise DataError(f"working_factors must give two arrays, not {len(factors):,}.")
        shape = self.problem.sample.nobs, len(self.params)
        return [_shaped(factor, shape, "working_factors") for factor in factors]

    def constant_equations(self, params: Array) -> Array:
        return probing.constant_equations(self.problem, params)

    def tag_moments(self, params: Array, scales: Array, labels: Array | str | None) -> Array:
        units = self.problem.sample.units
        labels = np.arange(len(units)) if labels is None else np.asarray(labels)
        by_row = labels if units.codes is None else labels[units.codes]
        return probing.tag_moments(self.problem, params, scales, by_row)

    def blocks(self, working: bool) -> Iterator[tuple[slice, Array, Array | None]]:
        """For runs of units: their breads and, if asked for, the working variances of their psi."""
        problem, k = self.problem, len(self.params)
        factors = self._working_factors() if working else None
        row_breads, piece_size = self._row_jacobians()
        weights = problem.sample.within_unit_multiplier
        total = np.zeros((k, k))
        counts = problem.sample.units.counts
        for units, pieces in _pieces(problem.sample.units, max(piece_size // k**2, 16)):
            breads = np.zeros(())
            variances = None
            for rows, add_up in pieces:
                with np.errstate(all="ignore"):
                    jacobians = row_breads(rows)
                jacobians *= -1.0 if weights is None else -weights[rows, None, None]
                breads = breads + add_up(jacobians)
                if factors is not None:
                    squares = factors[0][rows, :, None] * factors[1][rows, None, :]
                    variances = add_up(squares) + (0.0 if variances is None else variances)
            total += np.tensordot(
                np.ones(len(breads)) if counts is None else counts[units], breads, 1
            )
            yield units, breads, variances
        self._check_sum(total)

    def _check_sum(self, total: Array) -> None:
        bread = -self.differentiation.jacobian
        mismatch = np.nan_to_num(invert(bread).matrix @ (total - bread), nan=1.0)
        if np.abs(np.linalg.eigvals(mismatch)).max() > 0.02:
            raise MestError(
                "The units' derivatives do not add up to the bread. Either the bread was passed "
                "through derivative=, or something that psi reads has changed since the fit. "
                "Fit again with this cov_type and the default derivative."
            )

    def _row_jacobians(self) -> tuple[RowMatrices, int]:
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
            pointwise = _traced_rows(problem, params)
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


def _shaped(values: Array, shape: tuple[int, ...], hook: str) -> Array:
    if np.shape(values) != shape:
        raise DataError(f"{hook} must give shape {shape}, not {np.shape(values)}.")
    return np.asarray(values, dtype=float)


def _traced_rows(problem: Problem, params: Array) -> RowMatrices | None:
    def traced(part: Problem, is_first: bool = False) -> Traced:
        with np.errstate(all="ignore"):
            evaluation = Evaluation(part, params, "exact")
            # A fit that used the model's own jacobian has never compared the two.
            if is_first and part.traits.has_jacobian:
                plain = Evaluation(part, params)
                if not evaluation.has_rows_of(plain, 1e-7 * np.sqrt(plain.squares)):
                    raise Untraceable("traced rows that are not the plain ones")
            return cast(Traced, evaluation.traced)

    try:
        if problem.traits.rowwise and problem.sample.nobs > 10_000:
            traced(problem.take(slice(0, 1000)), True)
            return lambda rows: row_jacobians(traced(problem.take(rows)), np.arange(len(rows)))
        whole = traced(problem, True)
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
