"""Find jumps in an estimating function, and differentiate across them.

Where `psi` jumps, the bread is the slope of its expectation, which the pointwise derivative
misses. It is estimated by central differences over a window several standard errors wide.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mest._products import cached_runs
from mest._typing import Array
from mest.derivatives.breaks import find_break, has_pole
from mest.derivatives.numeric import along_directions, irregular

# Jumps below this share of an equation's typical row matter only if they are dense, and then
# finite differences treat them as noise.
_NEGLIGIBLE = 2e-3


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
        self._values, self._counts = values, rows.counts
        self._mean = rows.add_up(values) / self.n
        covariance = sum((part.T * counts) @ part for counts, part in self._centred_runs())
        self.typical = np.sqrt(np.diagonal(covariance) / self.n + self._mean**2)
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
        fourth = (c @ np.square(np.square(part / scale)) for c, part in self._centred_runs())
        self._kurtosis = self.n * sum(fourth, np.zeros(len(scale)))

    def _centred_runs(self) -> Iterator[tuple[Array, Array]]:
        for cut in cached_runs(*self._values.shape):
            part = self._values[cut] - self._mean
            yield np.ones(len(part)) if self._counts is None else self._counts[cut], part

    @property
    def largest(self) -> Array:
        return np.abs(self._values).max(axis=0)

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
    """What a search found.

    Attributes:
        equations: Those in which some rows take a bounded step.
        tied: Whether many rows do so at one and the same point.
        near_pole: Whether one of those equations has a pole within the window too.
        switches: Whether every row steps at one point, as at a guard on the parameters. There is
            no density of steps to estimate then, so that alone is not a jump.
    """

    equations: Array
    tied: bool
    near_pole: bool
    switches: bool


def find_jumps(
    rows: Rows, params: Array, directions: Array, noise: Noise, rounding: Array | float = 0.0
) -> Jumps:
    """Search a segment through `params` for bounded steps larger than `rounding`.

    Where an equation has a pole or ends, it is searched again on the part before that.
    """
    mix = irregular(directions.shape[1])
    direction = directions @ (mix / np.linalg.norm(mix))
    line = functools.lru_cache(maxsize=3)(lambda t: rows(params + t * direction))
    scale = noise.typical
    if not noise.random.all():
        moved = np.nan_to_num(np.abs(line(1e-3) - line(0.0)).max(axis=0), posinf=0.0)
        scale = np.where(noise.random, scale, np.maximum(scale, 1e3 * moved))
    negligible = np.maximum(_NEGLIGIBLE * scale, rounding)
    negligible = np.where(negligible > 0, negligible, 1e-100)
    jumping, poles = np.zeros(len(scale), dtype=bool), np.zeros(len(scale), dtype=bool)
    tied = switches = False
    pending: list[tuple[float, float, Array]] = [(-0.93, 1.07, ~jumping)]
    for _ in range(len(scale) + 30):
        pending = [(low, high, watched) for low, high, watched in pending if watched.any()]
        if not pending:
            break
        low, high, watched = pending.pop(0)
        found = find_break(line, low, high, np.where(watched, negligible, np.inf), notable=100)
        if found is None:
            continue
        pending.append((low, high, watched & ~found.equations))
        if found.change is not None:
            moving = (np.abs(found.change) > negligible).any(axis=1)
            together = rows.add_up(np.asarray(moving))
            still = ~moving & line(0.0)[:, found.equations].any(axis=1)
            if together < 5 or still.sum() > 0.05 * moving.sum() or abs(found.at) < 1e-6:
                in_noise = np.abs(rows.add_up(found.change)) * _NEGLIGIBLE / negligible
                limit = 0.5 * noise.window(found.equations) * np.sqrt(noise.n)
                tied |= bool(together >= 5 and in_noise.max() > limit)
                jumping = jumping | found.equations
                continue
            switches = True
        poles |= found.equations & (found.kind == "pole")
        if found.kind == "steep" and abs(found.at) < 1e-3:
            pending.append((high / 16, high, found.equations))
        elif abs(found.at) > 1e-9:
            cut = found.at / 2
            pending.append((*((max(low, cut), high) if cut < 0 else (low, cut)), found.equations))
    return Jumps(jumping, tied, bool((poles & jumping).any()), switches)


def pole_between(rows: Rows, start: Array, end: Array, equations: Array | bool = True) -> bool:
    """Whether some row is unbounded or undefined on the way from one point to another."""
    line = functools.lru_cache(maxsize=3)(lambda t: rows((1 - t) * start + t * end))
    sizes = np.array([_mean_size(line(t)) for t in (0.0, 0.5, 1.0)])
    # Equations that are undefined throughout belong to a later stage of a stack.
    watched: Array = equations & np.isfinite(sizes[0]) & np.isfinite(sizes[2])
    if not watched.any():
        return False
    # Most poles lie where a parameter is zero, and show there even if other terms dwarf them.
    flips = start * end < 0
    for t in start[flips] / (start - end)[flips]:
        far, near, nearer = (line(t * (1 - gap))[:, watched] for gap in (1e-2, 1e-4, 1e-6))
        allowed = 3 * np.abs(near - far).max(axis=0) + 1e-9 * np.abs(far).max(axis=0)
        if not (np.abs(nearer - near) <= allowed).all():
            return True
    typical = np.maximum(np.nanmin(sizes, axis=0), 1e-6 * np.nanmedian(sizes, axis=0))
    return has_pole(line, np.where(watched, 0.05 * typical + 1e-100, np.inf))


def _mean_size(rows: Array) -> Array:
    parts = (np.abs(rows[cut]) for cut in cached_runs(*rows.shape))
    return np.sum([np.ones(len(part)) @ part for part in parts], axis=0) / len(rows)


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


def kept_apart(rows: Rows, params: Array, directions: Array, jumping: Array, noise: Noise) -> Array:
    """The same window, turned so that some steps move only parameters that psi is linear in.

    Their slopes are then free of the noise that the jumps bring.
    """
    centre, is_curved = rows(params), []
    for step in np.diag(np.abs(directions).max(axis=1)):
        bend = np.abs(rows(params + step) - 2 * centre + rows(params - step)).max(axis=0)
        is_curved.append(not (bend <= _NEGLIGIBLE * noise.typical)[jumping].all())
    if all(is_curved) or not any(is_curved):
        return directions
    moved = directions[is_curved]
    return directions @ np.linalg.qr((moved / np.abs(moved).max(axis=1)[:, None]).T, "complete")[0]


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


def wide_jacobian(
    rows: Rows, params: Array, directions: Array, with_poles: Array | None = None
) -> tuple[Array, Array]:
    """Central differences, and their steps.

    Steps are shortened to stay inside psi's domain, and well clear of any pole in the equations
    `with_poles`.
    """
    directions = directions.copy()
    for step in directions.T:
        for _ in range(20):
            is_defined = np.isfinite(rows.total(params + step) + rows.total(params - step)).all()
            if is_defined and (
                with_poles is None
                or not pole_between(rows, params - 3 * step, params + 3 * step, with_poles)
            ):
                break
            step /= 2
    return along_directions(rows.total, params, directions), directions
