"""The meat of units or clusters whose rows lie in several partitions."""

import operator
from functools import partial, reduce

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.labels import near_duplicates, warn_about_near_duplicates
from mest.fitting.contract import Problem
from mest.fitting.evaluation import Evaluation
from mest.fitting.gathering import row_counts
from mest.fitting.probing import tag_moments
from mest.fitting.providers import provider_of
from mest.partitioned.labels import concatenated, hashed
from mest.partitioned.running import Delayed, run, task

_MOST_BUCKETS = 16

# Labels, one column for each way, and the sums of the rows that have them.
Sums = tuple[pd.DataFrame, Array]
# For each set of ways, the meat and a tally.
Meats = dict[tuple[int, ...], tuple[Array, Array]]


def _sum_by_labels(labels: pd.DataFrame, scores: Array) -> Sums:
    codes = labels.groupby(list(labels.columns), sort=False, observed=True).ngroup().to_numpy()
    sums = np.column_stack([np.bincount(codes, column) for column in scores.T])
    return labels.iloc[np.unique(codes, return_index=True)[1]], sums


def _deal(table: Sums | None, ways: tuple[int, ...], n_buckets: int) -> list[Sums | None]:
    """Sum within the partition, and send each label to the bucket that every partition would."""
    if table is None:
        return [None] * n_buckets
    labels, sums = _sum_by_labels(table[0][list(ways)], table[1])
    bucket = hashed(labels.iloc[:, 0]) % n_buckets
    return [(labels[bucket == b], sums[bucket == b]) for b in range(n_buckets)]


def _bucket_meat(k: int, pieces: list[Sums | None]) -> tuple[Array | float, Array | int, list[str]]:
    """The meat, the tally, and any labels that look alike, which share their bucket."""
    present = [piece for piece in pieces if piece is not None and len(piece[1])]
    if not present:
        return 0.0, 0, []
    labels, scores = zip(*present)
    distinct, sums = _sum_by_labels(concatenated(list(labels)), np.concatenate(scores))
    scores, counts = sums[:, :k], sums[:, k:]
    tally = np.column_stack([counts.sum(axis=0), (counts > 0).sum(axis=0)])
    alike = near_duplicates(distinct.iloc[:, 0]) if distinct.shape[1] == 1 else []
    return scores.T @ scores, tally, alike


def meats(tables: list[Delayed], way_sets: list[tuple[int, ...]], k: int) -> Meats:
    """From tasks that give `labelled_rows`.

    A tally holds the numbers of rows and of clusters, for the whole fit and then for each stage.
    """
    n_buckets = min(len(tables), _MOST_BUCKETS)
    tasks = []
    for ways in way_sets:
        dealt = [task(partial(_deal, ways=ways, n_buckets=n_buckets), table) for table in tables]
        tasks += [
            task(partial(_bucket_meat, k), [task(operator.itemgetter(b), hand) for hand in dealt])
            for b in range(n_buckets)
        ]
    results = run(tasks)
    warn_about_near_duplicates(next((alike for *_, alike in results if alike), []), "groups")
    by_ways = (zip(*results[i * n_buckets : (i + 1) * n_buckets]) for i in range(len(way_sets)))
    totals = [(np.asarray(sum(parts)), np.asarray(sum(counts))) for parts, counts, _ in by_ways]
    return dict(zip(way_sets, totals))


def labelled_rows(problem: Problem, params: Array, columns: list[str] | None) -> Sums:
    """A partition's weighted rows of psi and their counts, under its groups or named columns."""
    blocks, weights = provider_of(problem, len(params)).blocks, problem.sample.multiplier
    scores = np.concatenate([Evaluation(block, params).rows for block in blocks])
    scores = scores if weights is None else scores * weights[:, None]
    counts = row_counts(problem, len(params))
    present = counts[:, 0] > 0
    return _labels(problem, columns)[present], np.column_stack([scores, counts])[present]


def partition_tag_moments(
    problem: Problem, params: Array, scales: Array, columns: list[str]
) -> Array:
    if not columns and problem.sample.groups is None:
        # Rows have no labels that hold across partitions, so each partition draws its own.
        labels = np.random.default_rng().integers(2**62, size=problem.sample.nobs)
    else:
        first, *others = (hashed(way) for _, way in _labels(problem, columns or None).items())
        labels = reduce(lambda total, way: total * np.uint64(1_000_003) + way, others, first)
    return tag_moments(problem, params, scales, labels)


def _labels(problem: Problem, columns: list[str] | None) -> pd.DataFrame:
    ways = (
        [pd.Series(problem.sample.groups)]
        if columns is None
        else [problem.sample.rows.labels(name, name) for name in columns]
    )
    plain = (
        way.astype(way.cat.categories.dtype) if isinstance(way.dtype, pd.CategoricalDtype) else way
        for way in ways
    )
    return pd.DataFrame(dict(enumerate(plain)))
