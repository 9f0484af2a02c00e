"""Clustering in any number of ways (Cameron, Gelbach and Miller 2011)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from mest._typing import Array
from mest.covariance.components import Components
from mest.covariance.result import Covariance, residual_df
from mest.exceptions import DataError


def sum_by(scores: Array, codes: Array) -> Array:
    return np.column_stack([np.bincount(codes, column) for column in scores.T])


def counted_scores(components: Components) -> tuple[Array, Array | slice]:
    """The total psi of each unit that is present in the expanded data, and which those are."""
    counts = components._units.counts
    if counts is None:
        return components._scores, slice(None)
    return (components._scores * counts[:, None])[counts > 0], counts > 0


def cluster_correction(n_clusters: int, components: Components) -> float:
    n = components.nobs
    return (
        n_clusters
        / (n_clusters - 1)
        * (n - 1)
        / residual_df(n, len(components.bread), "use_correction")
    )


def cluster(
    components: Components, groups: Sequence[Array], use_correction: bool = True
) -> Covariance:
    """`groups` holds one vector of codes for each way."""
    scores, present = counted_scores(components)

    def meat_of(ways: tuple[int, ...]) -> tuple[Array, int]:
        codes = np.zeros(len(scores), dtype=np.int64)
        for way in ways:
            combined = codes * (groups[way].max() + 1) + groups[way][present]
            codes = np.unique(combined, return_inverse=True)[1]
        sums = sum_by(scores, codes)
        return sums.T @ sums, len(sums)

    return combine_ways(
        components, {ways: meat_of(ways) for ways in subsets(len(groups))}, use_correction
    )


def subsets(n_ways: int) -> list[tuple[int, ...]]:
    sizes = range(1, n_ways + 1)
    return [ways for size in sizes for ways in itertools.combinations(range(n_ways), size)]


def combine_ways(
    components: Components, meats: dict[tuple[int, ...], tuple[Array, int]], use_correction: bool
) -> Covariance:
    """Inclusion and exclusion, from the meat and the number of clusters of each set of ways."""
    sizes = [count for ways, (_, count) in meats.items() if len(ways) == 1]
    if min(sizes) < 2:
        raise DataError("groups has a single cluster, but a sandwich needs at least two.")
    total = sum(
        (-1) ** (len(ways) + 1)
        * (cluster_correction(count, components) if use_correction else 1)
        * meat
        for ways, (meat, count) in meats.items()
    )
    description = f"cluster ({' x '.join(f'{size:,}' for size in sizes)} clusters)"
    notes = []
    if min(sizes) < 40:
        notes.append(
            f"With only {min(sizes)} clusters these standard errors tend to be too small. For one "
            "way, give the model groups= and use cov_type 'HC2', 'HC3' or 'fay-graubard'."
        )
    return Covariance(components.sandwich(total), description, min(sizes) - 1, notes=notes)
