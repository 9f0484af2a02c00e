"""Jacobians from few calls of an untraced psi, each checked along a direction of its own.

Whatever is not smooth, exact or well scaled enough to pass is left to `FiniteDifferences`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from mest._typing import Array
from mest.derivatives.indexes import Index, indexes_of_design, indexes_of_scores
from mest.derivatives.numeric import COARSE, Differenced, disagreement, irregular, magnitudes
from mest.exceptions import MestError
from mest.fitting.contract import Problem
from mest.fitting.evaluation import psi_table
from mest.fitting.providers import DOMAIN_ERRORS, Provider

# Shares of their magnitude by which a step should change the equations.
_FORWARD, _CENTRAL, _REPORTED = 1e-6, 1e-5, 2e-4


class Place(Protocol):
    """The equations at one value of the parameters."""

    params: Array
    total: Array

    @property
    def provider(self) -> Provider: ...

    @property
    def size(self) -> Array: ...

    def held_total(self, params: Array) -> Array: ...


class _Checked(NamedTuple):
    """Steps that span the parameters evenly, and the relative error seen along a mix of them."""

    directions: Array
    error: float
    condition: float


class FewCalls:
    """Keeps, from one Jacobian to the next, the steps and the indexes that have held."""

    def __init__(self) -> None:
        self._guesses: list[list[Index]] | None = None
        self._last: Array | None = None

    def rough(self, point: Place) -> Array | None:
        """A Jacobian good enough for a Newton step, if an index saves most of the calls."""
        if not np.isfinite(point.total).all():
            return None
        for indexes in self._standing_guesses(point):
            if (jacobian := self._differences(point, indexes, central=False)) is None:
                return None
            checked = _check(point, jacobian, central=False)
            if checked is not None and checked.error < 1e-3:
                self._last = jacobian
                return jacobian
        return None

    def accurate(self, point: Place, rough: Array) -> Differenced | None:
        """One central difference for each index or lone parameter, if that is good to 9 digits."""
        if not (np.isfinite(point.total).all() and np.isfinite(rough).all()):
            return None
        self._last = rough
        indexes = next(self._standing_guesses(point), [])
        if (jacobian := self._differences(point, indexes, central=True)) is None:
            return None
        checked = _check(point, jacobian, central=True)
        # The check's own rounding errors grow with the condition.
        if checked is None or not checked.error < min(1e-9 * checked.condition**0.5, 1e-7):
            return None
        # Short steps may all have stayed on one tread of a staircase.
        there = point.held_total, point.params, point.total, point.size
        if disagreement(*there, jacobian, COARSE, 3e-3).any():
            return None
        directions = _REPORTED * checked.directions
        return Differenced(jacobian, directions, checked.error * np.abs(jacobian @ directions))

    def _standing_guesses(self, point: Place) -> Iterator[list[Index]]:
        """Asking for the next gives up the last for good."""
        if self._guesses is None:
            find = partial(guesses_of, params=point.params)
            self._guesses = point.provider.on_some_rows(find) if len(point.params) > 2 else []
        while self._guesses:
            yield self._guesses[0]
            del self._guesses[0]

    def _differences(self, point: Place, indexes: list[Index], central: bool) -> Array | None:
        params, aim = point.params, _CENTRAL if central else _FORWARD
        jacobian = np.zeros((len(point.total), len(params)))
        magnitude, steps = point.size, aim * np.where(params == 0, 1.0, np.abs(params))
        if self._last is not None:
            magnitude = magnitudes(point.size, self._last, params)
            steps = np.where(self._last.any(axis=0), aim * _scales(self._last, magnitude), steps)
        joined = {int(j) for index in indexes for j in index.columns}
        alone = [Index(np.array([j]), j) for j in range(len(params)) if j not in joined]
        for index in indexes + alone:
            step = steps[index.lead]
            for _ in range(4):
                jacobian[:, index.columns] = _slopes(point, index, step, central)
                ratio = step / (aim * _scales(jacobian, magnitude)[index.lead])
                if not 0 < ratio < np.inf:
                    return None
                if 0.03 < ratio < 30:
                    break
                step /= ratio
        return jacobian if np.isfinite(jacobian).all() else None


def guesses_of(provider: Provider, params: Array) -> list[list[Index]]:
    """The ways in which psi might depend on linear predictors, the likeliest first."""
    rows, k = provider.rows().func, len(params)
    here = rows(params)
    guesses = [indexes_of_design(provider.problem.exog, k)]
    if here.shape[1] == k:
        steps = 1e-6 * np.where(params == 0, 1.0, np.abs(params)) * irregular(k)
        guesses.insert(0, indexes_of_scores(here, rows(params + steps)))
    return [indexes for indexes in guesses if indexes]


def _scales(jacobian: Array, magnitude: Array) -> Array:
    """The step in each parameter that would change some equation by its magnitude."""
    return 1 / (np.abs(jacobian) / np.where(magnitude > 0, magnitude, np.inf)[:, None]).max(axis=0)


def _slopes(point: Place, index: Index, step: float, central: bool) -> Array:
    high, low = point.params.copy(), point.params.copy()
    high[index.lead] += step
    low[index.lead] -= step * central
    width = high[index.lead] - low[index.lead]
    if len(index.columns) == 1:
        below = point.held_total(low) if central else point.total
        return ((point.held_total(high) - below) / width)[:, None]
    changes = partial(
        _changes, index=index, high=high, low=low, known=point.provider.known_rows(low)
    )
    try:
        return point.provider.add_up(changes) / width
    except MestError:
        raise
    except DOMAIN_ERRORS:
        return np.full((len(point.total), len(index.columns)), np.nan)


def _changes(part: Problem, index: Index, high: Array, low: Array, known: Array | None) -> Array:
    below = psi_table(part, low.copy()) if known is None else known
    return index.changes(psi_table(part, high.copy()), below, part.exog, part.sample.multiplier)


def _check(point: Place, jacobian: Array, central: bool) -> _Checked | None:
    """Compare with a difference that weak directions enter as much as strong ones do."""
    params, k = point.params, len(point.params)
    magnitude = magnitudes(point.size, jacobian, params)
    scales = _scales(jacobian, magnitude)
    normalised = jacobian * scales / magnitude[:, None]
    if len(jacobian) < k or not np.isfinite(normalised).all():
        return None
    left, singular, right = np.linalg.svd(normalised)
    if not singular[-1] > 1e-12 * singular[0]:
        return None
    roots = np.sqrt(np.append(singular, np.full(len(jacobian) - k, singular[0])))
    directions = scales[:, None] * right.T / roots[:k]
    mix = irregular(k) * (_CENTRAL if central else _FORWARD) / np.sqrt(k)
    high, low = params + directions @ mix, params - central * directions @ mix
    below = point.held_total(low) if central else point.total
    miss = (point.held_total(high) - below - jacobian @ (high - low)) / magnitude
    error = np.linalg.norm(left.T @ miss / roots) / ((1 + central) * np.linalg.norm(mix))
    return _Checked(directions, float(error), singular[0] / singular[-1])
