"""Start values for equations that come without any."""

from collections.abc import Callable, Iterator

import numpy as np

from mest._typing import Array


def candidate_starts(k: int) -> Iterator[Array]:
    """Plain guesses, simplest first. Zeros fail for a logarithm, a ratio or ordered cut points."""
    yield np.zeros(k)
    for value in (1.0, 0.5, 0.01):
        yield np.full(k, value)
    yield np.arange(1, k + 1) / (k + 1)
    # Ones overflow where a covariate is large, so try them only where scale parameters sit.
    for count in range(1, min(k, 4)):
        yield 0.5 * (np.arange(k) >= k - count)
    if k > 1:
        yield from 0.5 * np.eye(k)
    for value in (-0.5, 2.0, 10.0, -10.0, 1e3, -1e3, 1e6):
        yield np.full(k, value)
    rng = np.random.default_rng(0)
    for _ in range(20):
        yield rng.normal(size=k) * rng.integers(2, size=k)


def rescaled_starts(start: Array) -> Iterator[Array]:
    """A user's start with one entry at a time on another scale, and the signs as they were."""
    for factor in (0.2, 5.0, 0.02, 50.0):
        for j in np.flatnonzero(start)[::-1][:6]:
            yield np.where(np.arange(len(start)) == j, factor * start, start)


def starts_near(values: Array, k: int) -> list[Array]:
    """A location, followed by scales."""
    return [np.append(np.nanmedian(values), np.full(k - 1, np.nanstd(values)))]


def simplify(start: Array, usable: Callable[[Array], bool]) -> Array:
    """Zero the entries that need not be anything else: zero suits a coefficient in any units.

    The first go last. An intercept alone puts every row on one side of any pole in a link.
    """
    for j in np.flatnonzero(start)[::-1]:
        simpler = start.copy()
        simpler[j] = 0.0
        if usable(simpler):
            start = simpler
    return start
