"""Find jumps in an estimating function, and differentiate across them.

Where `psi` jumps, the bread is the slope of its expectation, which the pointwise derivative
misses. It is estimated by central differences over a window several standard errors wide.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.derivatives.numeric import along_directions, irregular

# A jump below this share of an equation's typical row cannot move a standard error.
_NEGLIGIBLE = 1e-4
_BISECTIONS = 14


@dataclass
class Rows:
    """A function from parameters to (nobs, q) rows, with the rows' two kinds of weights."""

    func: Callable[[Array], Array]
    weights: Array | None
    counts: Array | None

    def __call__(self, params: Array) -> Array:
        rows = self.func(params)
        return rows if self.weights is None else rows * self.weights[:, None]

    def add_up(self, rows: Array) -> Array:
        return (np.ones(len(rows)) if self.counts is None else self.counts) @ rows

    def total(self, params: Array) -> Array:
        return self.add_up(self(params))


class Noise:
    """The sampling noise in the summed equations at one point, were the rows independent."""

    def __init__(self, rows: Rows, params: Array) -> None:
        values = rows(params)
        self.n = len(values) if rows.counts is None else float(rows.counts.sum())
        self.typical = np.sqrt(rows.add_up(values**2) / self.n)
        self.largest = np.abs(values).max(axis=0)
        centred = values - rows.add_up(values) / self.n
        counted = centred if rows.counts is None else centred * rows.counts[:, None]
        covariance = counted.T @ centred
        variance = np.diagonal(covariance)
        self.random = variance > 1e-20 * self.n * self.typical**2
        self.spread = np.where(self.random, np.sqrt(variance), 0.0)
        scale = np.where(self.random, self.spread, np.inf)
        eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        kept = eigenvalues > 1e-12
        roots, vectors = np.sqrt(eigenvalues[kept]), vectors[:, kept]
        self.root = self.spread[:, None] * (vectors * roots) @ vectors.T
        self.decorrelate = (vectors / roots) @ vectors.T
        self.whiten = self.decorrelate / scale
        self._kurtosis = self.n * rows.add_up(np.square(np.square(centred / scale)))

    def length(self, change: Array) -> float:
        return float(np.linalg.norm(self.whiten @ change))

    def window(self, equations: Array) -> float:
        """Half the window, in standard errors.

        For a median this is Hall and Sheather's (1988) bandwidth for a 95% interval. The
        kurtosis narrows it for other quantiles much as their rule does.
        """
        kurtosis = self._kurtosis[equations & self.random]
        return 1.94 * self.n ** (1 / 6) * (np.median(kurtosis) if len(kurtosis) else 1.0) ** -0.25


class Jumps(NamedTuple):
    """Which equations jump, and whether many rows do so at one and the same point."""

    equations: Array
    tied: bool


def find_jumps(rows: Rows, params: Array, directions: Array, noise: Noise) -> Jumps:
    """Bisect a segment through `params` towards its largest second difference.

    That shrinks fourfold with each halving for a smooth function and twofold at a kink. At a
    jump it stays.
    """
    mix = irregular(directions.shape[1])
    direction = directions @ (mix / np.linalg.norm(mix))
    jumping, tied = np.zeros(len(noise.typical), dtype=bool), False
    for _ in range(12):
        start = [rows(params + t * direction) for t in (-0.93, 0.07, 1.07)]
        if all(np.isfinite(values).all() for values in start):
            break
        direction = direction / 3
    else:
        return Jumps(jumping, tied)
    scale = np.maximum(noise.typical, np.sqrt(np.mean((start[2] - start[0]) ** 2, axis=0)))
    scale = np.where(scale > 0, scale, np.inf)

    def anomaly(three: list[Array]) -> Array:
        second = np.abs(three[0] - 2 * three[1] + three[2]).max(axis=0) / scale
        return np.where(jumping, 0.0, np.nan_to_num(second))

    def score(three: list[Array]) -> float:
        # Equal jumps in both halves of one row cancel in its second difference, but not in this.
        first = np.abs(three[2] - three[0]).max(axis=0) / scale
        return anomaly(three).max() + 1e-2 * np.where(jumping, 0.0, np.nan_to_num(first)).max()

    while True:
        three, low, width = start, -0.93, 2.0
        before = np.where(jumping, 0.0, np.inf)
        for _ in range(_BISECTIONS):
            if np.maximum(anomaly(three), before).max() < _NEGLIGIBLE:
                return Jumps(jumping, tied)
            width /= 2
            left = [three[0], rows(params + (low + width / 2) * direction), three[1]]
            right = [three[1], rows(params + (low + 1.5 * width) * direction), three[2]]
            before = anomaly(three)
            if score(left) >= score(right):
                three = left
            else:
                three, low = right, low + width
        found = anomaly(three) >= np.maximum(_NEGLIGIBLE, 0.3 * before)
        # The rest of the journey separates a jump from a kink that happened to stay large.
        if not found.any() or not _persists(
            rows, params, direction, low, width, three, scale, found
        ):
            return Jumps(jumping, tied)
        change = (three[2] - three[0]) * found
        together = rows.add_up((np.abs(change) / scale > _NEGLIGIBLE).any(axis=1)[:, None])[0]
        in_noise = np.abs(rows.add_up(change)) / (scale * np.sqrt(noise.n))
        tied |= bool(together >= 5 and in_noise.max() > 0.5 * noise.window(found))
        jumping = jumping | found


def _persists(
    rows: Rows,
    params: Array,
    direction: Array,
    low: float,
    width: float,
    three: list[Array],
    scale: Array,
    equations: Array,
) -> bool:
    """Whether the largest change across a tiny interval survives six more halvings."""
    change = np.abs(three[2] - three[0]) / scale * equations
    cell = np.unravel_index(np.argmax(change), change.shape)
    first, last = three[0][cell], three[2][cell]
    whole = abs(last - first)
    for _ in range(6):
        width /= 2
        middle = rows(params + (low + width) * direction)[cell]
        if abs(middle - first) >= abs(last - middle):
            last = middle
        else:
            first, low = middle, low + width
    return bool(abs(last - first) > 0.4 * whole)


def _calibrate(rows: Rows, params: Array, direction: Array, noise: Noise, target: float) -> Array:
    """Scale a direction so that it moves the equations by about `target` standard errors."""
    length, too_short, too_long = 1.0, 0.0, np.inf
    for _ in range(40):
        step = length * direction
        ratio = noise.length(rows.total(params + step) - rows.total(params - step)) / (2 * target)
        if 0.8 < ratio < 1.25:
            return step
        if ratio < 1:
            too_short, length = length, length * (min(1 / ratio, 30.0) if ratio else 30.0)
        else:
            too_long, length = length, length / (min(ratio, 30.0) if np.isfinite(ratio) else 30.0)
        if too_long < 1.2 * too_short:
            return (too_long if np.isfinite(ratio) else too_short) * direction
        if not too_short < length < too_long:
            length = np.sqrt(too_short * too_long)
        if length > 1e24:
            break
    return direction


def search_directions(rows: Rows, params: Array, noise: Noise) -> Array:
    """Steps that span the parameters and a window each, found without any derivative."""
    target = noise.window(noise.random)
    axes = np.diag(1e-2 * np.where(params == 0, 1.0, np.abs(params)))
    steps = np.column_stack([_calibrate(rows, params, axis, noise, target) for axis in axes])
    if np.linalg.matrix_rank(noise.decorrelate) < len(params) or len(params) == 1:
        return steps
    # Regressors that are correlated make the equations so, and call for steps that undo it.
    rotated = (steps @ noise.decorrelate).T
    return np.column_stack([_calibrate(rows, params, step, noise, target) for step in rotated])


def window_directions(
    jacobian: Array, inverse: Array, params: Array, noise: Noise, width: float
) -> Array:
    """Steps of `width` standard errors along the axes of the estimates' covariance."""
    # The second part keeps the steps independent where an equation has no noise of its own.
    floor = 1e-7 * np.where(noise.random, noise.spread, np.abs(jacobian) @ np.abs(params))
    return inverse @ (width * noise.root + np.diag(np.where(floor > 0, floor, 1e-7)))


def leaning(rows: Rows, params: Array, directions: Array, noise: Noise) -> Array:
    """How far to move each window towards its thinner side, as a share of its step.

    In a tail the density is convex, so a centred window overstates it. One with as many rows on
    each side (Siddiqui's) understates it. Halfway between, the two biases about cancel.
    """
    centre, shares = rows.total(params), []
    for step in directions.T:
        ahead, behind = (noise.whiten @ (rows.total(params + s) - centre) for s in (step, -step))
        across = ahead - behind
        share = np.clip(
            np.nan_to_num(-(ahead + behind) @ across / (2 * across @ across)), -0.3, 0.3
        )
        shares.append(
            share
            if np.isfinite(rows.total(params + (share + np.sign(share)) * step)).all()
            else 0.0
        )
    return np.array(shares)


def wide_jacobian(rows: Rows, params: Array, directions: Array) -> tuple[Array, Array]:
    """Central differences, and their steps: shortened where they would leave psi's domain."""
    directions = directions.copy()
    for step in directions.T:
        for _ in range(20):
            if np.isfinite(rows.total(params + step) + rows.total(params - step)).all():
                break
            step /= 2
    return along_directions(rows.total, params, directions), directions
