"""Each unit's share of the bread and the meat, worked out on demand and in pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mest._typing import Array
from mest.data.units import Units, indicator
from mest.derivatives.exact import row_jacobians
from mest.derivatives.numeric import FiniteDifferences, along_directions
from mest.derivatives.terms import Untraceable
from mest.exceptions import MestError
from mest.fitting import probing
from mest.fitting.bread import Differentiation
from mest.fitting.evaluation import Evaluation
from mest.solvers.linear import invert

if TYPE_CHECKING:
    from mest.models.base import EstimatingEquationModel as Model

RowMatrices = Callable[[Array], Array]

_PIECE_SIZE = 2**18
# Without a trace each piece costs 2k evaluations on all the rows, so the pieces are larger.
_DIFFERENCED_PIECE_SIZE = 2**24


class ModelTerms:
    """The unit-level terms of an estimate, from the model that gave it."""

    def __init__(self, model: Model, params: Array, differentiation: Differentiation) -> None:
        self.model, self.params, self.differentiation = model, params, differentiation

    def scores(self) -> Array:
        with np.errstate(all="ignore"):
            return self.model._provider(len(self.params)).unit_scores(self.params)

    def naive_covariance(self) -> Array:
        return self.model._naive_covariance(self.params)

    def constant_equations(self, params: Array) -> Array:
        return probing.constant_equations(self.model, params)

    def tag_moments(self, params: Array, scales: Array, labels: Array | str | None) -> Array:
        units = self.model._units
        labels = np.arange(len(units)) if labels is None else np.asarray(labels)
        by_row = labels if units.codes is None else labels[units.codes]
        return probing.tag_moments(self.model, params, scales, by_row)

    def blocks(self, working: bool) -> Iterator[tuple[slice, Array, Array | None]]:
        """For runs of units: their breads and, if asked for, the working variances of their psi."""
        model, k = self.model, len(self.params)
        factors = model._working_factors(self.params) if working else None
        row_breads, piece_size = self._row_jacobians()
        weights = model._within_unit_multiplier
        total = np.zeros((k, k))
        counts = model._units.counts
        for units, pieces in _pieces(model._units, max(piece_size // k**2, 16)):
            breads: Any = 0.0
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
        model = how.model

        def differenced(rows: Array, directions: Array, lean: Any = 0.0) -> Array:
            if model.rowwise:
                part = model._take(rows)
                return along_directions(
                    lambda p: Evaluation(part, p).rows, params, directions, lean
                )
            return along_directions(
                lambda p: Evaluation(model, p).rows[rows], params, directions, lean
            )

        pointwise, size = None, _PIECE_SIZE
        if how.directions is None and how.may_trace:
            pointwise = _traced_rows(model, params)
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
        provider = how.model._provider(len(self.params))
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


def _traced_rows(model: Model, params: Array) -> RowMatrices | None:
    def traced(part: Model, is_first: bool = False) -> Any:
        with np.errstate(all="ignore"):
            evaluation = Evaluation(part, params, "exact")
            # A fit that used the model's own jacobian has never compared the two.
            if is_first and part._has_jacobian:
                plain = Evaluation(part, params)
                if not evaluation.has_rows_of(plain, 1e-7 * np.sqrt(plain.squares)):
                    raise Untraceable("traced rows that are not the plain ones")
            return evaluation.traced

    try:
        if model.rowwise and model.nobs > 10_000:
            traced(model._take(slice(0, 1000)), True)
            return lambda rows: row_jacobians(traced(model._take(rows)), np.arange(len(rows)))
        whole = traced(model, True)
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
