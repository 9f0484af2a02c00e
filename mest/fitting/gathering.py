"""Gather the components at a root, counting only the rows and units that have weight."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from mest._typing import Array
from mest.covariance.components import Sandwich, UnitTerms
from mest.covariance.estimability import Root
from mest.covariance.stages import Stage
from mest.fitting.contract import Problem, StageRows
from mest.fitting.equations import Point
from mest.fitting.providers import Provider
from mest.solvers.linear import standard_deviations


def stage_rows(problem: Problem, k: int) -> list[StageRows]:
    stages, weights = problem.stages(k), problem.sample.multiplier
    if weights is None or (weighted := weights > 0).all():
        return stages
    return [s._replace(rows=weighted if s.rows is None else s.rows & weighted) for s in stages]


def _union(masks: Sequence[Array | None]) -> Array | None:
    given = [mask for mask in masks if mask is not None]
    return functools.reduce(np.logical_or, given) if len(given) == len(masks) else None


def row_presence(problem: Problem, k: int) -> Array | None:
    """A mask of the rows that have weight in any equation, or None for all."""
    return _union([stage.rows for stage in stage_rows(problem, k)])


def count_columns(problem: Problem, k: int) -> Iterator[Array]:
    """How often each row counts in the whole fit and then in each stage."""
    masks = [stage.rows for stage in stage_rows(problem, k)]
    counts = problem.sample.row_counts
    return (counts if m is None else counts * m for m in (_union(masks), *masks))


def row_counts(problem: Problem, k: int) -> Array:
    """`count_columns` as a table, (nobs, 1 + stages)."""
    return np.column_stack(list(count_columns(problem, k)))


def _tally(problem: Problem, rows: Array | None) -> tuple[int, int, Array | None]:
    """The numbers of rows and of units under a mask of rows, and the mask of those units."""
    units, counts = problem.sample.units, problem.sample.freq_weights
    if rows is None or rows.all():
        return problem.sample.nobs if counts is None else int(counts.sum()), units.count, None
    nobs = int(np.count_nonzero(rows) if counts is None else counts @ rows)
    if units.codes is None:
        return nobs, nobs, rows
    present = np.bincount(units.codes, rows, len(units)) > 0
    return nobs, int(present.sum()), present


def _spent(stages: list[StageRows], bread: Array, errors: Array) -> list[int]:
    """A stage pays for its own parameters, or for those that it builds on if they are more."""
    moves = np.abs(bread) * errors
    felt = moves > 1e-7 * moves.sum(axis=1, keepdims=True)
    sources: list[set[int]] = []
    for i, stage in enumerate(stages):
        used = [j for j in range(i) if stage.follows and felt[stage.span, stages[j].span].any()]
        sources.append(set(used).union(*(sources[j] for j in used)))
    return [
        max(stage.n_params, sum(stages[j].n_params for j in earlier))
        for stage, earlier in zip(stages, sources)
    ]


def gather(point: Point, bread: Array, inverse: Array, terms: UnitTerms) -> Sandwich:
    """The components at a point, given the bread and its inverse."""
    provider, root = point.provider, Root(point.params, point.total, point.sums.squares)
    meat, scores = provider.meat(point.params, point.sums)
    return components_of(
        provider, bread, inverse, meat, provider.unit_terms(terms, point.params), scores, root
    )


def components_of(
    provider: Provider,
    bread: Array,
    inverse: Array,
    meat: Array,
    terms: UnitTerms,
    scores: Array | None,
    root: Root | None = None,
) -> Sandwich:
    """The components of a provider's model, with the counts of its stages."""
    units, declared = provider.unit_summary(), stage_rows(provider.problem, len(bread))
    if (counts := provider.tallies()) is None:
        tallies = [_tally(provider.problem, stage.rows) for stage in declared]
        whole = tallies[0]
        if len(declared) > 1:
            whole = _tally(provider.problem, _union([stage.rows for stage in declared]))
    else:
        tallies = [(int(nobs), int(n_units), None) for nobs, n_units in counts]
        whole = tallies.pop(0)
    spent = [stage.n_params for stage in declared]
    if root is not None and any(stage.follows for stage in declared):
        errors = standard_deviations(inverse @ meat @ inverse.T)
        spent = _spent(declared, bread, errors + 1e-8 * np.abs(root.params))
    stages = [
        Stage(stage.span, k, *tally, stage.follows)
        for stage, k, tally in zip(declared, spent, tallies)
    ]
    return Sandwich(
        bread,
        meat,
        inverse,
        nobs=whole[0],
        units=units._replace(n_units=whole[1]),
        terms=terms,
        scores=scores,
        present=whole[2],
        stages=stages,
        root=root,
    )
