"""Newton's method, damped by Deuflhard's natural monotonicity test."""

from __future__ import annotations

import numpy as np

from mest._typing import Array
from mest.solvers.linear import invert
from mest.solvers.system import Outcome, Point, Status, System

_EPS = float(np.finfo(float).eps)
_DRIFT_STEPS = 6


class Yardstick:
    """Measures steps from one point in approximate standard errors."""

    def __init__(self, point: Point) -> None:
        self.point = point
        self.inverse, self.singular, _ = invert(point.jacobian)
        self._size = np.abs(point.jacobian)
        # The second part stands in for the noise where the equations fit the data exactly.
        self.noise = point.spread + 1e-6 * (self._size @ np.abs(point.params))
        errors = np.sqrt(np.square(self.inverse * self.noise).sum(axis=1))
        self._errors = np.where(errors > 0, errors, np.inf)

    def step(self, total: Array) -> Array:
        return -self.inverse @ total

    def length(self, step: Array) -> float:
        scaled = step / self._errors
        return float(np.sqrt(scaled @ scaled))

    def is_local(self, step: Array, share: float) -> bool:
        """Whether a step is small next to the parameters.

        Standard errors alone will not do: they grow without bound as parameters run away.
        """
        sensitivity = (self._size / np.where(self.noise > 0, self.noise, np.inf)[:, None]).max(0)
        return bool(
            (
                np.abs(step) * sensitivity <= share * (1 + np.abs(self.point.params) * sensitivity)
            ).all()
        )


def is_finite(point: Point) -> bool:
    return bool(np.isfinite(point.total).all() and np.isfinite(point.jacobian).all())


def newton(
    system: System, point: Point, maxiter: int, tol: float, drift: Array | None = None
) -> Outcome:
    """Iterate until the step is below `tol` standard errors, and take that last step too.

    `drift` is a direction in which an earlier attempt ran away: a root must not be flat along it.
    """
    if not is_finite(point):
        return Outcome("stalled", point.params)
    previous: Array | None = None
    steady_steps = blocked_steps = 0

    def stop(status: Status, params: Array, iterations: int) -> Outcome:
        if drift is not None and (status != "converged" or _is_flat_beyond(system, point, drift)):
            return Outcome("runaway", params, iterations, drift)
        return Outcome(status, params, iterations)

    for iteration in range(1, maxiter + 1):
        yardstick = Yardstick(point)
        step = yardstick.step(point.total)
        length = yardstick.length(step)
        rate = length / (yardstick.length(previous) or np.inf) if previous is not None else 0.0
        arrived: Status = "singular" if yardstick.singular else "converged"
        # A tiny step that no longer shrinks is rounding error in psi.
        if (length <= tol and yardstick.is_local(step, 1e-4)) or (
            length < 1e-4 and rate > 0.9 and yardstick.is_local(step, 1e-6)
        ):
            return stop(arrived, point.params + step, iteration)
        trial, share, blocked = _line_search(system, yardstick, step, length)
        if trial is None:
            at_noise = length < 1e-4 and yardstick.is_local(step, 1e-4)
            return stop(
                arrived if at_noise or yardstick.singular else "stalled", point.params, iteration
            )
        steady = (
            previous is not None and share == 1 and yardstick.length(step - previous) < 0.4 * length
        )
        steady_steps = steady_steps + 1 if steady and not yardstick.is_local(step, 1e-3) else 0
        if steady_steps >= _DRIFT_STEPS:
            drift = step
        blocked_steps = blocked_steps + 1 if blocked or share < 1e-3 else 0
        point, previous = trial, share * step
        if blocked_steps >= 6:
            return stop("stalled", point.params, iteration)
    return stop("iterations", point.params, maxiter)


def _line_search(
    system: System, yardstick: Yardstick, step: Array, length: float
) -> tuple[Point | None, float, bool]:
    """Shorten a step until the next would be shorter, and say if psi's domain got in the way."""
    share, blocked = 1.0, False
    while share > 1e-30:
        trial = system.at(yardstick.point.params + share * step, differentiate=share == 1)
        remaining = yardstick.length(yardstick.step(trial.total))
        if remaining <= (1 - 1e-4 * share) * length and is_finite(trial):
            return trial, share, blocked
        blocked = not np.isfinite(remaining)
        if remaining < 2 * length and share * length < 1e-6:
            break
        del trial
        share *= 0.5 if share > 0.1 else 0.2
    return None, share, blocked


def _is_flat_beyond(system: System, point: Point, drift: Array) -> bool:
    """After a long, steady drift: do the equations stay at zero further on, as under separation?"""
    yardstick = Yardstick(point)
    beyond = system.at(point.params + drift, differentiate=False)
    return yardstick.length(yardstick.step(beyond.total)) < 0.05 * yardstick.length(drift)
