"""Products of tall matrices, taken in pieces of rows that stay in the cache."""

from collections.abc import Iterator

import numpy as np

from mest._typing import Array


def pieces(n: int, width: int, other_width: int) -> Iterator[slice]:
    """Row ranges for a (width, n) by (n, other_width) product."""
    # Up to a million multiplications OpenBLAS uses a kernel that neither packs nor starts threads.
    rows = 10**6 // (width * other_width)
    step = min(rows, 8192) if rows >= 1000 else 4096
    return (slice(start, start + step) for start in range(0, n, step))


def cached_runs(n: int, width: int) -> Iterator[slice]:
    """Row ranges for elementwise work on a few (n, width) arrays."""
    step = max(2**14 // width, 256)
    return (slice(start, start + step) for start in range(0, n, step))


def weighted_cross(left: Array, weights: Array | None, right: Array) -> Array:
    """leftᵀ diag(weights) right."""
    total: Array | float = 0.0
    for rows in pieces(len(left), left.shape[1], right[0].size):
        part = left[rows].T
        total = total + (part if weights is None else part * weights[rows]) @ right[rows]
    return np.asarray(total)
