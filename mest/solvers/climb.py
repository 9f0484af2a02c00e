"""Maximise an objective of which only the gradient is known, by a trust-region method.

The objective's change along a step is the integral of the gradient. A step is taken only if two
rules for that integral agree, so the search follows the surface and does not leap.
"""

from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.solvers.bounds import Bounds
from mest.solvers.gradients import symmetric
from mest.solvers.newton import Yardstick, is_finite
from mest.solvers.system import Point, System


class Climb(NamedTuple):
    """Where a climb ended, and whether the objective seems to rise without limit from there."""

    params: Array
    is_unbounded: bool


def climb(
    system: System, start: Array, factors: Array, bounds: Bounds | None, maxiter: int
) -> Climb:
    """Go uphill on the objective whose gradient is `factors` times the equations.

    Each parameter is scaled by the spread of its equation. As in Moré (1978), a scale is slow to
    fall, which keeps the search off plateaus where a parameter drops out.
    """
    point, gains = system.at(start), []
    if not is_finite(point):
        return Climb(start, False)
    scales, radius = np.zeros(len(start)), np.nan
    for _ in range(maxiter):
        gradient, hessian = factors * point.total, symmetric(factors[:, None] * point.jacobian)
        scales = np.maximum(0.8 * scales, np.abs(factors) * point.spread)
        units = 1 / np.where(scales > 1e-150, scales, max(scales.max(), 1e-150))
        values, vectors = np.linalg.eigh(-hessian * np.outer(units, units))
        if values[0] > 0:
            yardstick = Yardstick(point)
            newton_step = yardstick.step(point.total)
            if yardstick.length(newton_step) < 1e-3 and yardstick.is_local(newton_step, 1e-3):
                return Climb(point.params, False)
        # Curvature of the wrong sign counts by its size, which leads away from a saddle.
        model = (vectors * np.abs(values)) @ vectors.T
        if bounds is not None:  # Coleman and Li's (1996) brake on the way to a bound
            room = np.where(gradient < 0, point.params - bounds.low, bounds.high - point.params)
            model = model + np.diag(np.abs(gradient) / room * units**2)
        if np.isnan(radius):
            radius = 0.25 * np.linalg.norm(gradient * units) / np.abs(values).max()
        for _ in range(40):
            scaled = _bounded_step(model, gradient * units, radius)
            step, length = scaled * units, float(np.linalg.norm(scaled))
            trial = system.at(point.params + step)
            gain, error = _integral(system, point, trial, factors)
            expected = gradient @ step + step @ hessian @ step / 2
            is_uphill = gain > 0.1 * expected > 0 and error < 0.1 * gain
            if is_uphill and not system.crosses_pole(point.params, trial.params):
                break
            radius = length / 3
        else:
            break
        if gain > 0.6 * expected and error < 0.02 * gain:
            radius = max(radius, 2 * length)
        point = trial
        gains.append(gain)
        if gain < 1e-15 * sum(gains):
            break
    # A search that merely crawls is still gaining too, but has not got far.
    is_far = len(gains) < maxiter or np.abs(point.params).max() > 1e6 * np.abs(start).max()
    is_gaining = len(gains) > 10 and sum(gains[-5:]) > 1e-4 * sum(gains)
    return Climb(point.params, bool(is_far and is_gaining))


def _bounded_step(curvature: Array, gradient: Array, radius: float) -> Array:
    """Newton's step, damped as Levenberg's until it is no longer than about `radius`."""
    values, vectors = np.linalg.eigh(curvature)
    along, damping = vectors.T @ gradient, 0.0
    values = np.maximum(values, 1e-15 * values[-1])
    for _ in range(30):
        step = along / (values + damping)
        length = np.linalg.norm(step)
        if not length > 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / (values + damping)))
    return vectors @ step


def _integral(system: System, start: Point, end: Point, factors: Array) -> tuple[float, float]:
    """The objective's rise by Simpson's rule, and how far the corrected trapezoid is from it."""
    if not is_finite(end):
        return np.nan, np.nan
    step = end.params - start.params
    weights = factors * step
    middle = system.at(start.params + step / 2, differentiate=False)
    ends = weights @ (start.total + end.total)
    simpson = (ends + 4 * weights @ middle.total) / 6
    trapezoid = ends / 2 + weights @ (start.jacobian - end.jacobian) @ step / 12
    return simpson, abs(simpson - trapezoid)


def rise(system: System, start: Array, end: Array, factors: Array) -> float:
    """The objective at one optimum less that at another. The panels are short near both."""
    half = np.append(0, 0.5 ** np.arange(16, 0, -1))
    edges = np.concatenate([half, 1 - half[-2::-1]])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    places = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    totals = [system.at(start + t * (end - start), differentiate=False).total for t in places]
    return float(np.outer(np.diff(edges) / 2, weights).ravel() @ totals @ (factors * (end - start)))
