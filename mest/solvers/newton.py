"""Newton's method, damped by Deuflhard's natural monotonicity test."""

import math

import numpy as np

from mest._typing import Array
from mest.solvers.system import Outcome, Point, Status, System

_DRIFT_STEPS = 6


class Yardstick:
    """Measures steps from one point in approximate standard errors."""

    def __init__(self, point: Point) -> None:
        self.point = point
        self.inverse, self.singular, _ = point.inverse
        self._size = np.abs(point.jacobian)
        # The second part stands in for the noise where the equations fit the data exactly.
        self._noise = point.spread + self._size.dot(1e-6 * np.abs(point.params))
        parts = self.inverse * self._noise
        self.errors = np.sqrt((parts * parts).sum(axis=1))
        self.weights = (self.errors > 0) / (self.errors + (self.errors == 0))

    def step(self, total: Array) -> Array:
        return -self.inverse.dot(total)

    def length(self, step: Array) -> float:
        scaled = step * self.weights
        return math.sqrt(scaled.dot(scaled))

    def is_local(self, step: Array, share: float) -> bool:
        """Whether a step is small next to the parameters.

        Standard errors alone will not do: they grow without bound as parameters run away.
        """
        sensitivity = (self._size / np.where(self._noise > 0, self._noise, np.inf)[:, None]).max(0)
        return bool(
            ((np.abs(step) - share * np.abs(self.point.params)) * sensitivity <= share).all()
        )


def is_finite(point: Point) -> bool:
    return math.isfinite(sum(point.total.tolist())) and math.isfinite(point.jacobian.sum())


def newton(
    system: System,
    point: Point,
    maxiter: int,
    tol: float,
    drift: Array | None = None,
    *,
    careful: bool = False,
) -> Outcome:
    """Iterate until the step is below `tol` standard errors, and take that last step too.

    `drift` is a direction in which an earlier attempt ran away: a root must not be flat along it.
    A `careful` run looks for a pole within every step, which takes several evaluations each.
    """
    if not is_finite(point):
        return Outcome("stalled", point.params)
    previous: Array | None = None
    steady_steps = blocked_steps = 0
    jacobians: list[Array] = []
    vanishing = 1e-20 * np.abs(point.params)

    def stop(status: Status, params: Array, iterations: int) -> Outcome:
        if drift is not None and (status != "converged" or _is_flat_beyond(system, point, drift)):
            return Outcome("runaway", params, iterations, drift)
        there = point if params is point.params else None
        return Outcome(status, params, iterations, point=there, jacobians=jacobians)

    for iteration in range(1, maxiter + 1):
        yardstick = Yardstick(point)
        jacobians.append(point.jacobian)
        step = yardstick.step(point.total)
        length = yardstick.length(step)
        rate = 1.0 if previous is None else length / (yardstick.length(previous) or np.inf)
        arrived: Status = "singular" if yardstick.singular else "converged"
        if length <= tol and yardstick.is_local(step, 1e-4):
            is_there = length <= system.negligible
            return stop(arrived, point.params if is_there else point.params + step, iteration)
        # A tiny step that no longer shrinks is rounding error in psi.
        if length < 1e-4 and previous is not None and rate > 0.9 and yardstick.is_local(step, 1e-6):
            return stop(arrived, point.params + step, iteration)
        expects_secant = system.secant_rate > 0.1 or rate**2 < system.secant_rate
        expects_secant &= not careful
        trial, share, blocked = _line_search(
            system, yardstick, step, length, not expects_secant, careful
        )
        if trial is None:
            at_noise = length < 1e-4 and yardstick.is_local(step, 1e-4)
            status = arrived if at_noise or yardstick.singular else "stalled"
            return stop(status, point.params, iteration)
        if share == 1 and expects_secant and not yardstick.singular:
            trial = _secant_steps(
                system, yardstick, trial, step, max(system.negligible, 1e-4 * tol)
            )
        is_steady = share == 1 and 0.5 < rate < 2 and previous is not None
        if is_steady and yardstick.length(step - previous) < 0.4 * length:
            steady_steps = 0 if yardstick.is_local(step, 1e-3) else steady_steps + 1
        else:
            steady_steps = 0
        if steady_steps >= _DRIFT_STEPS:
            drift = step
        blocked_steps = blocked_steps + 1 if blocked or share < 1e-3 else 0
        if blocked_steps >= 6 or not is_finite(trial):
            return stop("stalled", trial.params, iteration)
        # On the way to a root at exactly zero, standard errors can shrink as fast as the steps.
        if (vanished := (np.abs(trial.params) < vanishing) & (trial.params != 0)).any():
            vanishing = np.where(vanished, 0.0, vanishing)
            if is_finite(snapped := system.at(np.where(vanished, 0.0, trial.params))):
                trial = snapped
        point, previous = trial, share * step
    return stop("iterations", point.params, maxiter)


def _line_search(
    system: System,
    yardstick: Yardstick,
    step: Array,
    length: float,
    differentiate: bool,
    careful: bool,
) -> tuple[Point | None, float, bool]:
    """Shorten a step until the next would be shorter, and say if psi's domain got in the way."""
    share, blocked = 1.0, False
    while share > 1e-30:
        trial = system.at(yardstick.point.params + share * step, differentiate and share == 1)
        remaining = yardstick.length(yardstick.step(trial.total))
        if remaining <= (1 - 1e-4 * share) * length:
            if not (careful and system.crosses_pole(yardstick.point.params, trial.params)):
                return trial, share, blocked
            remaining = math.inf
        blocked = not math.isfinite(remaining)
        if remaining < 2 * length and share * length < 1e-6:
            break
        del trial
        share *= 0.5 if share > 0.1 else 0.2
    return None, share, blocked


def _secant_steps(
    system: System, yardstick: Yardstick, point: Point, taken: Array, goal: float
) -> Point:
    """Broyden's steps, which need no Jacobian, for as long as they close in quickly."""
    # In standard errors throughout, which makes the updates independent of units.
    inverse, taken = -yardstick.inverse * yardstick.weights[:, None], taken * yardstick.weights
    ahead, length = inverse.dot(point.total), math.sqrt(taken.dot(taken))
    remaining = math.sqrt(ahead.dot(ahead))
    # Under separation Newton's rate is 1/e, and that must stay visible as a steady drift.
    limit = system.secant_rate
    while remaining > goal and (rate := remaining / length) < limit:
        limit = 2 * system.secant_rate
        stretch = 1 / (1 - float(taken.dot(ahead)) / length**2)
        last, taken = taken, stretch * ahead
        inverse += np.multiply.outer(taken, last.dot(inverse) / length**2)
        length = stretch * remaining
        trial = system.at(point.params + taken * yardstick.errors, remaining * rate < goal)
        ahead = inverse.dot(trial.total)
        remaining = math.sqrt(ahead.dot(ahead))
        if not remaining < length:
            break
        point = trial
    return point


def _is_flat_beyond(system: System, point: Point, drift: Array) -> bool:
    """Do the equations stay at zero further along `drift`, as they do under separation?"""
    yardstick = Yardstick(point)
    # Far beyond a true root the equations may flatten too, so stay well within its standard error.
    drift = drift / max(100 * yardstick.length(drift), 1.0)
    beyond = system.at(point.params + drift, differentiate=False)
    back = yardstick.length(yardstick.step(beyond.total))
    # At a true root the step back is about as long as the drift; far more means a noisy Jacobian.
    return not 0.05 * yardstick.length(drift) < back < 20 * yardstick.length(drift)
