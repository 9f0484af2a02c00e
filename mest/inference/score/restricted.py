"""Fits under R θ = c, found by following the root from the estimates as c moves."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.exceptions import ConvergenceError, listing
from mest.fitting.equations import Point
from mest.inference.score.system import System
from mest.solvers.linear import invert

# In standard errors: the step at which a fit is done, and one that may be rounding error.
_SOLVED, _NOISE = 1e-9, 1e-5
_MAX_STEPS, _MAX_ITERATIONS = 300, 30


class Restricted(NamedTuple):
    """The equations near a restricted fit.

    Attributes:
        values: c.
        jacobian, total: As at `point`, but at the estimates for equations that have no bearing.
        step: Newton's, and its `length` in standard errors.
        tangent: (k, r), the derivative of the fit in c.
        response: (k, q), minus its derivative in the sums of the equations.
        branch: What a root keeps until it passes a fold or a pole.
    """

    values: Array
    point: Point
    jacobian: Array
    total: Array
    step: Array
    length: float
    tangent: Array
    response: Array
    branch: tuple[float, float]


class _Station(NamedTuple):
    values: Array
    params: Array
    tangent: Array


class NoRestrictedFit(ConvergenceError):
    """The root could not be followed. `params` is the last one that was found."""


class _Failed(Exception):
    """One attempt failed, for the reason given."""


class Path:
    """The restricted fits for one matrix R. Each starts from the nearest that is known.

    Attributes:
        needed: A mask of the parameters that bear on R θ. Later stages stay at their estimates.
        active: A mask of their equations.
        centre, scales: R θ at the estimates, and roughly its standard errors.
    """

    def __init__(self, system: System, matrix: Array) -> None:
        self.system, self.matrix = system, matrix
        self.needed = system.roles.upstream(np.count_nonzero(matrix, axis=0) > 0)
        self.active: Array = system.roles.solves[self.needed].sum(axis=0) > 0
        self.centre, self.scales = matrix @ system.params, system.errors_of(matrix)
        self._stations: list[_Station] = []
        self._branch: tuple[float, float] | None = None

    def fit(self, values: Array) -> Restricted:
        for found in self.walk(values):  # noqa: B007
            pass
        return found

    def walk(self, values: Array) -> Iterator[Restricted]:
        """The fits on the way to `values`, in steps as long as Newton's method can take."""
        if not self._stations:
            try:
                self._keep(self._solve(self.system.params, self.centre))
            except _Failed as reason:
                raise NoRestrictedFit(
                    str(reason), self.system.labelled(self.system.params)
                ) from None
        here = min(self._stations, key=lambda station: self._distance(station.values, values))
        share, reason_given = 1.0, "the root moves too erratically to be followed"
        least = min(self._distance(values, self.centre), 1.0)
        for _ in range(_MAX_STEPS):
            goal = values if share == 1 else here.values + share * (values - here.values)
            try:
                found = self._advance(here, goal)
            except _Failed as reason:
                share, reason_given = share / 3, str(reason)
                covered = max(self._distance(here.values, self.centre), least)
                if self._distance(goal, here.values) <= 1e-4 * covered:
                    break
                continue
            here = self._keep(found)
            yield found
            if share == 1:
                return
            share = min(1.0, 2 * share / (1 - share))
        raise NoRestrictedFit(reason_given, self.system.labelled(here.params))

    def _distance(self, one: Array, other: Array) -> float:
        return float(np.abs((one - other) / self.scales).max())

    def _keep(self, found: Restricted) -> _Station:
        self._branch = found.branch
        self._stations.append(_Station(found.values, found.point.params, found.tangent))
        return self._stations[-1]

    def _advance(self, here: _Station, values: Array) -> Restricted:
        move = here.tangent @ (values - here.values)
        try:
            return self._solve(here.params + move, values)
        except _Failed:
            # A parameter that falls like 1/c, as a ratio's denominator does, overshoots zero.
            falling = (move * here.params < -0.3 * here.params**2) & ~self.matrix.any(axis=0)
            if not falling.any():
                raise
        guess = np.where(falling, here.params / (1 - move / here.params), here.params + move)
        return self._solve(guess, values)

    def _solve(self, params: Array, values: Array) -> Restricted:
        past: list[tuple[Array, Array]] = []
        allowed = least = np.inf
        for _ in range(_MAX_ITERATIONS):
            near = self._linearise(self._pinned(params, values), values)
            if near.length < _SOLVED or 0.9 * least < near.length < _NOISE:
                if self._branch not in (None, near.branch):
                    raise _Failed("the root meets another one, or a pole of psi")
                return near
            if not near.length < min(allowed, 5 * least):
                break
            past.append((near.point.params, near.step))
            is_slow = near.length > 0.2 * least
            params = self._extrapolate(past[-5:]) if is_slow else near.point.params + near.step
            allowed, least = min(0.8 * allowed, 10 * near.length), min(least, near.length)
        moves = np.abs(near.step) / self.system.errors
        raise _Failed(f"the equations have no root in {self._names(moves >= 0.5 * moves.max())}")

    def _extrapolate(self, past: list[tuple[Array, Array]]) -> Array:
        """Anderson's (1965) acceleration, for a bread that leaves out terms, as GEE's does."""
        places, steps = map(np.array, zip(*past))
        scaled = steps / self.system.errors
        mix = np.linalg.lstsq(np.diff(scaled, axis=0).T, scaled[-1], rcond=1e-8)[0]
        return places[-1] + steps[-1] - mix @ np.diff(places + steps, axis=0)

    def _pinned(self, params: Array, values: Array) -> Array:
        """Rounding must not move a parameter that is fixed on the edge of its domain."""
        params, alone = params.copy(), np.count_nonzero(self.matrix, axis=1) == 1
        rows, columns = np.nonzero(self.matrix * alone[:, None])
        params[columns] = values[rows] / self.matrix[rows, columns]
        return params

    def _names(self, mask: Array) -> str:
        return listing(np.array(self.system.equations.names)[mask])

    def _evaluate(self, params: Array) -> tuple[Point, Array, Array]:
        system, active = self.system, self.active
        bounds = system.equations.bounds
        if bounds is not None and (outside := bounds.excludes(params)).any():
            raise _Failed(f"{self._names(outside)} would have to leave param_bounds")
        point = system.equations.at(params)
        if point.total.shape == active.shape and np.isfinite(point.spread[active]).all():
            jacobian = np.where(active[:, None], system.jacobian_at(point, active), system.jacobian)
            if np.isfinite(jacobian).all():
                return point, jacobian, np.where(active, point.total, 0.0)
        raise _Failed("psi or its derivative is not finite")

    def _linearise(self, params: Array, values: Array) -> Restricted:
        """Lagrange's conditions, with the constant equations as further constraints."""
        system, needed, r = self.system, self.needed, len(values)
        point, jacobian, total = self._evaluate(params)
        combinations, constant = system.roles.combinations(jacobian)[needed], system.constant
        constant = constant & self.active
        constraints = np.vstack([self.matrix, jacobian[constant]])[:, needed]
        k = int(needed.sum())
        bordered = np.zeros((k + len(constraints),) * 2)
        bordered[:k, :k] = combinations @ jacobian[:, needed]
        bordered[k:, :k], bordered[:k, k:] = constraints, constraints.T
        inverse = invert(bordered)
        if inverse.singular:
            assert inverse.undetermined is not None
            loose = np.zeros(len(params), dtype=bool)
            loose[needed] = inverse.undetermined[:k]
            raise _Failed(
                f"the equations do not determine {self._names(loose)}"
                if loose.any()
                else "the equations that hold no data already fix what the hypothesis is about"
            )
        solution = np.zeros((len(params), len(bordered)))
        solution[needed] = inverse.matrix[:k]
        response = solution[:, :k] @ combinations
        response[:, constant] = solution[:, k + r :]
        tangent = solution[:, k : k + r]
        step = tangent @ (values - self.matrix @ params) - response @ total
        # The floor comes from the estimates: beside a pole, this derivative would excuse anything.
        floor = 1e-3 * np.abs(system.jacobian) @ system.errors
        noise = point.spread + 1e-7 * np.abs(jacobian) @ np.abs(params) + floor
        length = float((np.abs(jacobian @ step) / noise)[self.active].max())
        # A ratio in a constant equation goes through 0/0 on the way to its other sign.
        poles = 0.0 if system.constant.any() or not needed.all() else point.sums.poles_passed or 0.0
        branch = float(np.linalg.slogdet(bordered)[0]), poles
        return Restricted(values, point, jacobian, total, step, length, tangent, response, branch)
