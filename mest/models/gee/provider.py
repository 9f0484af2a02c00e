"""The sums of a GEE, from rows that are sorted once and read a block of clusters at a time."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol, cast

import numpy as np

from mest._products import weighted_cross
from mest._typing import Array
from mest.correlation.structures import DepParams, State, Structure
from mest.families.response import Response
from mest.fitting.contract import Problem
from mest.fitting.providers import DOMAIN_ERRORS, PartialSums, Provider, Sums
from mest.models.gee.blocks import Block, Rows, blocks_of, is_finite

# Numbers in a block's design. A pass holds three such arrays, which together fit a core's cache.
BLOCK_SIZE = 2**16


class Clustered(Protocol):
    """What is needed of a GEE's problem."""

    bread: str
    copies: Array | None
    given_dependence: DepParams
    response: Response
    rows: Rows
    structure: Structure

    def ddof_for(self, params: Array) -> float: ...

    def holding(self, held: DepParams, params: Array) -> Problem: ...


class _Pass:
    """The blocks at some parameters, with the correlation that they give together."""

    def __init__(self, problem: Clustered, blocks: list[Block], params: Array) -> None:
        self.params, ddof = params.copy(), problem.ddof_for(params)
        self.states: list[tuple[Block, State, Array]] = []
        self.held: DepParams = None
        structure, given, moments = problem.structure, problem.given_dependence, []
        for block in blocks:
            state, gain = block.rows.state_at(problem.response, self.params, ddof)
            self.is_finite = is_finite(state, gain)
            if not self.is_finite:
                return
            self.states.append((block, state, gain))
            if given is None and len(blocks) > 1:
                moments.append(block.structure.moments(state))
        if given is not None:
            self.held = structure.hold(given, state)
        elif moments:
            self.held = structure.from_moments(np.sum(moments, axis=0), ddof)
        else:
            self.held = structure.estimate(state)

    def total(self) -> Array:
        """V is symmetric, so it can be solved for one column of residuals instead of the design."""
        total = np.zeros(len(self.params))
        for block, state, gain in self.states:
            solved = block.structure.solve(self.held, _residuals(state)[:, None], state)
            total += (solved[:, 0] * gain) @ block.rows.exog
        return total


def _residuals(state: State) -> Array:
    return state.pearson if state.weights is None else state.pearson * state.weights


def _scaled_rows(matrix: Array, scales: Array) -> Array:
    # Broadcasting is slow along short rows.
    return np.einsum("ij,i->ij", matrix, scales, order="C")


class ClusterProvider(Provider):
    """For mest's own psi, before it is anchored. Anything else goes through the rows of psi."""

    @cached_property
    def _sorted(self) -> list[Block]:
        problem, size = cast(Clustered, self.problem), BLOCK_SIZE // self.problem.exog.shape[1]
        return blocks_of(problem.structure, problem.rows, max(size, 2048))

    def _pass(self, params: Array) -> _Pass:
        return _Pass(cast(Clustered, self.problem), self._sorted, params)

    def of(self, problem: Problem) -> Provider:
        return Provider(problem)

    def quick_total(self, params: Array) -> Array | None:
        try:
            return at.total() if (at := self._pass(params)).is_finite else None
        except DOMAIN_ERRORS:  # the route through psi knows which of them to report
            return None

    def anchored(self, params: Array) -> Provider:
        problem = cast(Clustered, self.problem)
        # In a replicate, a unit's copies are separate clusters.
        is_covered = problem.bread == "expected" and problem.copies is None
        if not is_covered or not (at := self._pass(params)).is_finite:
            return super().anchored(params)
        return _Anchored(problem.holding(at.held, at.params), at)


class _Anchored(Provider):
    """At its anchor, one pass gives all the sums under the expected bread."""

    def __init__(self, problem: Problem, at: _Pass) -> None:
        super().__init__(problem)
        self._at = at

    def of(self, problem: Problem) -> Provider:
        return Provider(problem)

    @cached_property
    def _gathered(self) -> tuple[PartialSums, Array]:
        k, clusters = len(self._at.params), cast(Clustered, self.problem).structure.clusters
        total, squares, bread = np.zeros(k), np.zeros(k), np.zeros((k, k))
        scores, first = np.empty((len(clusters), k)), 0
        for block, state, gain in self._at.states:
            design = _scaled_rows(block.rows.exog, gain)
            solved = block.structure.solve(self._at.held, design, state)
            bread += weighted_cross(solved, state.weights, design)
            rows = _scaled_rows(solved, _residuals(state))
            sums, ones = block.structure.clusters.sum(rows), np.ones(len(rows))
            scores[first : first + len(sums)] = sums
            total += ones[: len(sums)] @ sums
            squares += ones @ np.square(rows, out=rows)
            first += len(sums)
        return PartialSums(total, squares, -bread, False), clusters.by_unit(scores)

    def sums(self, params: Array, method: str | None = None) -> Sums:
        is_here = np.array_equal(params, self._at.params)
        return self._gathered[0] if is_here else super().sums(params, method)

    def unit_scores(self, params: Array, sums: Sums | None = None) -> Array:
        is_here = np.array_equal(params, self._at.params)
        return self._gathered[1] if is_here else super().unit_scores(params, sums)
