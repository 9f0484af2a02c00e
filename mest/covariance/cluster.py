"""Clustering in any number of ways (Cameron, Gelbach and Miller 2011)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mest._typing import Array
from mest.covariance.components import Sandwich
from mest.covariance.result import Covariance, Way
from mest.covariance.stages import FEW_UNITS, RECOMMENDED, cluster_factors, count_clusters, inflated
from mest.exceptions import DataError


def sum_by(scores: Array, codes: Array) -> Array:
    return np.column_stack([np.bincount(codes, column) for column in scores.T])


def counted_scores(components: Sandwich) -> tuple[Array, Array | slice]:
    """The total psi of each unit that has any weight, and which those are."""
    counts = components.counts
    if counts is None:
        return components.scores, slice(None)
    return (components.scores * counts[:, None])[counts > 0], counts > 0


def cluster(
    components: Sandwich, groups: Sequence[Array], use_correction: bool = True
) -> Covariance:
    """`groups` holds one vector of codes for each way."""
    scores, present = counted_scores(components)
    stages = components.stages

    def meat_of(ways: tuple[int, ...]) -> tuple[Array, Array]:
        codes = np.zeros(len(scores), dtype=np.int64)
        for way in ways:
            combined = codes * (groups[way].max() + 1) + groups[way][present]
            codes = np.unique(combined, return_inverse=True)[1]
        sums = sum_by(scores, codes)
        return sums.T @ sums, np.append(len(sums), count_clusters(stages, codes, present))

    meats = {ways: meat_of(ways) for ways in subsets(len(groups))}
    return combine_ways(components, meats, use_correction, groups)


def subsets(n_ways: int) -> list[tuple[int, ...]]:
    sizes = range(1, n_ways + 1)
    return [ways for size in sizes for ways in itertools.combinations(range(n_ways), size)]


def combine_ways(
    components: Sandwich,
    meats: Mapping[tuple[int, ...], tuple[Array, Array]],
    use_correction: bool,
    labels: Sequence[Array | str | None],
) -> Covariance:
    """Inclusion and exclusion, from the meat of each set of ways and its numbers of clusters.

    Those are the numbers in the whole fit and then in each stage. `labels` are as in `Way`.
    """
    stages = components.stages
    single = np.array([count for ways, (_, count) in meats.items() if len(ways) == 1])
    sizes = single[:, 0].astype(int).tolist()
    if min(sizes) < 2:
        raise DataError("groups has a single cluster, but a sandwich needs at least two.")
    total = np.zeros_like(components.meat)
    for ways, (meat, counts) in meats.items():
        if use_correction:
            meat = inflated(meat, stages, cluster_factors(stages, counts[1:]))
        total += (-1) ** (len(ways) + 1) * meat
    description = f"cluster ({' x '.join(f'{size:,}' for size in sizes)} clusters)"
    notes = []
    if min(sizes) < FEW_UNITS:
        notes.append(
            f"With only {min(sizes)} clusters these standard errors tend to be too small. For one "
            f"way, give the model groups= and use {RECOMMENDED}."
        )
    return Covariance(
        components.sandwich(total),
        description,
        single[:, 1:].min(axis=0) - 1.0,
        notes=notes,
        ways=[Way(meats[j,][0], sizes[j], "cluster", way) for j, way in enumerate(labels)],
    )
