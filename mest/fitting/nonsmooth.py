"""Roots and breads of estimating functions that jump."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mest._typing import Array
from mest.derivatives import smoothed
from mest.derivatives.numeric import FiniteDifferences, along_directions
from mest.derivatives.smoothed import Jumps, Noise, Rows
from mest.fitting.equations import Equations, Point
from mest.solvers.blocks import Block
from mest.solvers.fallbacks import block_by_block, one_at_a_time
from mest.solvers.linear import invert
from mest.solvers.newton import newton
from mest.solvers.system import Outcome


def jumps_near(rows: Rows, params: Array, jacobian: Array) -> Jumps:
    """Look for jumps within several standard errors, going by a pointwise Jacobian if it can."""
    noise = Noise(rows, params)
    if np.isfinite(jacobian).all() and not (inverse := invert(jacobian)).singular:
        width = noise.window(noise.random)
        directions = smoothed.window_directions(jacobian, inverse.matrix, params, noise, width)
        # Rounding makes steps too, which are all there is where the data are fitted exactly.
        rounding = 1e-13 * (np.abs(jacobian) @ np.abs(params)) / noise.n
        return smoothed.find_jumps(rows, params, directions, noise, rounding)
    return smoothed.find_jumps(rows, params, smoothed.search_directions(rows, params, noise), noise)


@dataclass
class Smoothed:
    """A Jacobian whose `jumping` rows are central differences over the columns of `directions`."""

    jacobian: Array
    directions: Array
    jumping: Array
    window: float | None
    lean: Array | float = 0.0


def continuous_jacobian(equations: Equations, point: Point, jumping: Array) -> Array:
    """The pointwise derivative of the equations that do not jump."""
    if jumping.all():
        return np.zeros((len(jumping), len(point.params)))
    if equations.method != "numeric":
        return point.jacobian

    def continuous(params: Array) -> Array:
        return np.where(jumping, 0.0, point.held_total(params))

    value = continuous(point.params)
    return FiniteDifferences().accurate(continuous, point.params, value, point.size).jacobian


def smooth(
    rows: Rows,
    params: Array,
    pointwise: Array,
    jumping: Array,
    bandwidth: Array | None = None,
    near_pole: bool = False,
) -> Smoothed:
    def over(directions: Array, window: float | None) -> Smoothed:
        wide, directions = smoothed.wide_jacobian(
            rows, params, directions, jumping if near_pole else None
        )
        return Smoothed(np.where(jumping[:, None], wide, pointwise), directions, jumping, window)

    if bandwidth is not None:
        return over(np.diag(bandwidth), None)
    noise = Noise(rows, params)
    window = noise.window(jumping)
    result = over(smoothed.search_directions(rows, params, noise), window)
    # The window is measured in standard errors, which depend on the result.
    for _ in range(3):
        if not np.isfinite(result.jacobian).all() or (inverse := invert(result.jacobian)).singular:
            break
        steps = smoothed.window_directions(result.jacobian, inverse.matrix, params, noise, window)
        if len(params) > 1:
            steps = smoothed.kept_apart(rows, params, steps, jumping, noise)
        result = over(steps, window)
    lean = smoothed.leaning(rows, params, result.directions, noise)
    wide = along_directions(rows.total, params, result.directions, lean)
    return Smoothed(
        np.where(jumping[:, None], wide, pointwise), result.directions, jumping, window, lean
    )


def is_root_across_jumps(rows: Rows, params: Array) -> bool:
    """Whether the sums are as near zero as sums of step functions can be expected to get."""
    noise, total = Noise(rows, params), rows.total(params)
    allowed = np.clip(len(params) * noise.largest, 0.05 * noise.spread, noise.spread)
    for j in np.flatnonzero(np.abs(total) > allowed + 1e-9 * noise.n * noise.typical):
        step = np.zeros(len(params))
        step[j] = 1e-8 * (abs(params[j]) or 1.0)
        if rows.total(params + step)[j] * rows.total(params - step)[j] > 0:
            return False
    return True


def solve_across_jumps(equations: Equations, start: Array, reached: Array) -> Outcome | None:
    """The search for a root if psi jumps, or None if it does not."""
    if not equations.provider.holds_rows:
        names = equations.names
        if equations.provider.on_rows(
            lambda part: solve_across_jumps(Equations(part, names, "auto"), start, reached)
        ):
            equations.provider.problem.require_rows("A psi that jumps")
        return None
    best, problem = None, equations.provider.problem
    if problem.traits.has_smooth_psi:
        stand_in = Equations(
            equations.provider.of(problem.smoothed(start, None)), equations.names, "auto"
        )
        outcome = newton(stand_in, stand_in.at(start), 50, 1e-4)
        start = outcome.params if outcome.converged else start
    for first in (start, reached):
        for params in (one_at_a_time(equations, first, 50), block_by_block(equations, first, 30)):
            if np.isfinite(distance := _distance(equations, params)):
                best = min(best or (np.inf, params), (distance, params), key=lambda pair: pair[0])
        if best and best[0] < 1:
            break
    if best is None:
        return None
    params = best[1]
    point = equations.at(params)
    rows = point.provider.rows()
    jumps = jumps_near(rows, params, np.full(1, np.nan))
    jumping = jumps.equations
    if not jumping.any():
        return None
    rounds = 0
    while rounds < 20:
        rounds += 1
        point = equations.at(params)
        continuous = continuous_jacobian(equations, point, jumping)
        jacobian = smooth(rows, params, continuous, jumping, None, jumps.near_pole).jacobian
        if not np.isfinite(jacobian).all():
            return None
        params, before, after = _chord_steps(
            equations, params, invert(jacobian).matrix, Noise(rows, params)
        )
        if after > 0.7 * before or before < 1:
            break
    if invert(jacobian).singular and not equations.saw_steps:
        return None  # the steps are rounding errors, on a plateau
    for candidate in (_pin_down(equations, params, jumping), params):
        if is_root_across_jumps(equations.provider.anchored(candidate).rows(), candidate):
            return Outcome("converged", candidate, rounds)
    return Outcome("stalled", params, rounds)


def _distance(equations: Equations, params: Array) -> float:
    point = equations.at(params, differentiate=False)
    return float(np.linalg.norm(point.total / np.where(point.spread > 0, point.spread, 1.0)))


def _chord_steps(
    equations: Equations, params: Array, inverse: Array, noise: Noise
) -> tuple[Array, float, float]:
    """Newton steps with one smoothed Jacobian: the best point, and the distances before and after.

    The sums have plateaus, so a step need not improve on them. As in Kesten's (1958) rule, steps
    shorten only when they overshoot.
    """
    total = equations.at(params, differentiate=False).total
    first = least = noise.length(total)
    best, share = params, 1.0
    for _ in range(80):
        trial = params - share * inverse @ total
        trial_total = equations.at(trial, differentiate=False).total
        distance = noise.length(trial_total)
        is_tolerable = distance <= max(least, 1.0)
        if not is_tolerable or (noise.whiten @ total) @ (noise.whiten @ trial_total) < 0:
            share *= 0.7 if is_tolerable else 0.5
        if is_tolerable:
            params, total = trial, trial_total
        if distance < least:
            best, least = trial, distance
        if share < 1e-2 or least < 1e-9:
            break
    return best, first, least


def _pin_down(equations: Equations, params: Array, jumping: Array) -> Array:
    """Solve the continuous equations exactly, and the others to a change of sign."""
    params = params.copy()
    continuous, stepping = np.flatnonzero(~jumping), np.flatnonzero(jumping)
    for turn in range(3):
        if len(continuous):
            block = Block(equations, params, continuous, continuous)
            outcome = newton(block, block.at(params[continuous]), 30, 1e-8)
            if outcome.converged:
                params[continuous] = outcome.params
        if turn < 2:
            block = Block(equations, params, stepping, stepping)
            params[stepping] = one_at_a_time(block, params[stepping], 1, sweeps=1)
    return params
