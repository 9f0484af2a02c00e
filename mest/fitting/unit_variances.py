"""The variance that Satterthwaite's degrees of freedom expect of each unit's psi.

Neither kind looks at a unit's own residuals, which would make the degrees of freedom noisy and too
few. Both add up terms of single rows, which `of_rows` gives and `of_units` turns into variances.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mest._products import weighted_cross
from mest._typing import Array
from mest.exceptions import DataError
from mest.fitting.contract import Problem
from mest.fitting.evaluation import Evaluation
from mest.fitting.gathering import stage_rows
from mest.fitting.providers import provider_of
from mest.solvers.linear import invert

# From the positions of some rows and their breads, arrays to be summed within units.
RowTerms = Callable[[Array, Array], list[Array]]


def shaped(values: Array, shape: tuple[int, ...], hook: str) -> Array:
    if np.shape(values) != shape:
        raise DataError(f"{hook} must give shape {shape}, not {np.shape(values)}.")
    return np.asarray(values, dtype=float)


def working_factors(problem: Problem, params: Array) -> Iterator[tuple[slice, Array, Array]]:
    """For each model in a problem that has a working covariance: its span, F and G."""
    for span, own, positions in problem.constituents(len(params)):
        if (factors := own.working_factors(params[span].copy())) is None:
            continue
        sample, k = own.sample, len(params[span])
        if not isinstance(factors, tuple | list) or len(factors) != 2:
            raise DataError("working_factors must give two arrays, F and G, or None.")
        left, right = (shaped(factor, (sample.nobs, k), "working_factors") for factor in factors)
        if problem.sample.is_grouped and not sample.is_grouped and sample.freq_weights is not None:
            right = right * sample.freq_weights[:, None]  # the repeats now share a unit
        if positions is not None:
            placed = np.zeros((2, problem.sample.nobs, k))
            placed[:, positions] = left, right
            left, right = placed
        yield span, left, right


def _row_meat(problem: Problem, params: Array) -> Array:
    rows = Evaluation(problem, params).rows
    return weighted_cross(rows, problem.sample.square_multiplier, rows)


def row_meat(problem: Problem, params: Array) -> Array:
    """The meat if the rows were independent, which is steady however few the units are."""
    with np.errstate(all="ignore"):
        return provider_of(problem, len(params)).add_up(partial(_row_meat, params=params))


class Working:
    """From the models' own working covariances. It holds only within one model's equations."""

    def __init__(self, problem: Problem, params: Array) -> None:
        self.k, self.factors = len(params), list(working_factors(problem, params))

    def of_rows(self, rows: Array, breads: Array) -> list[Array]:
        return [left[rows, :, None] * right[rows, None, :] for _, left, right in self.factors]

    def of_units(self, sums: list[Array]) -> Array:
        if sums[0].shape[1] == self.k:
            return sums[0]
        variances = np.zeros((len(sums[0]), self.k, self.k))
        for (span, _, _), block in zip(self.factors, sums):
            variances[:, span, span] = block
        return variances


class Pooled:
    """A unit has the share of the rows' meat B that it has of the bread: AᵢA⁻¹B, made symmetric.

    That follows any linear change of the equations or the parameters, and if B is a multiple of A,
    as least squares and likelihoods expect, it is the working covariance.
    """

    def __init__(
        self, problem: Problem, params: Array, bread: Array, add_up: Callable[[RowTerms], Array]
    ) -> None:
        self.problem, k = problem, len(params)
        self.constituents, self.stages = problem.constituents(k), stage_rows(problem, k)
        self.weights = self._weights(k)
        self.presence = self._presence()
        if self.weights is not None:
            bread = add_up(lambda rows, breads: [self._weighted(rows, breads)])
        self.per_bread = invert(bread).matrix @ row_meat(problem, params)
        if self.presence is not None:
            self.sides = self._sides(self.presence)
            self.stage_of = np.zeros(k, dtype=int)
            for j, stage in enumerate(self.stages):
                self.stage_of[stage.span] = j

    def _weights(self, k: int) -> Array | None:
        """Each row's sampling weight in each equation, or None if they only say who takes part."""
        given = [(part, part.problem.sample.weights) for part in self.constituents]
        shape, shared = (self.problem.sample.nobs, k), self.problem.sample.weights
        if all(
            own is None or np.isin(own, (0, 1)).all() for own in (shared, *(w for _, w in given))
        ):
            return None
        weights = np.broadcast_to(1.0 if shared is None else shared[:, None], shape)
        for (span, problem, positions), own in given:
            if own is not None and problem is not self.problem:
                weights = weights if weights.flags.writeable else weights.copy()
                weights[slice(None) if positions is None else positions, span] = own[:, None]
        return weights

    def _weighted(self, rows: Array, breads: Array) -> Array:
        """A sampling weight enters a row's bread once, but its variance twice."""
        return breads if self.weights is None else breads * self.weights[rows, :, None]

    def _presence(self) -> Array | None:
        """Whether each row has weight in each stage, if the stages may differ in that."""
        if len(self.stages) == 1 or all(stage.rows is None for stage in self.stages):
            return None
        every = np.ones(self.problem.sample.nobs, dtype=bool)
        return np.column_stack([every if s.rows is None else s.rows for s in self.stages])

    def _sides(self, presence: Array) -> Array:
        """The weight of stage s's shares in its covariance with t, over their rate of overlap.

        Two stages covary only on the rows that both have, and the smaller knows best where those
        lie. So a subgroup's contrast with the whole rests on the units outside it.
        """
        overlaps = weighted_cross(1.0 * presence, self.problem.sample.row_counts, 1.0 * presence)
        sizes = overlaps.diagonal()[:, None]
        return (1 + np.sign(sizes.T - sizes)) / 2 * sizes / np.where(overlaps > 0, overlaps, np.inf)

    def of_rows(self, rows: Array, breads: Array) -> list[Array]:
        terms, sample = [self._weighted(rows, breads)], self.problem.sample
        if self.presence is not None:
            both = 1.0 * (self.presence[rows, :, None] & self.presence[rows, None, :])
            counts = sample.freq_weights
            terms.append(both if counts is None else both * counts[rows, None, None])
        return terms

    def of_units(self, sums: list[Array]) -> Array:
        k = len(self.per_bread)
        half = (sums[0].reshape(-1, k) @ self.per_bread).reshape(-1, k, k)
        if self.presence is None:
            half /= 2
        else:
            sizes = np.einsum("uss->us", sums[1])[:, :, None]
            factors = self.sides * sums[1] / np.where(sizes > 0, sizes, 1.0)
            half *= factors[:, self.stage_of][:, :, self.stage_of]
        return half + half.transpose(0, 2, 1)
