"""The values of one contrast that a score test does not reject."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from mest.exceptions import IdentificationError
from mest.inference.intervals import critical_values
from mest.inference.score.restricted import NoRestrictedFit, Path, Restricted
from mest.inference.score.statistic import Statistic, statistic_at

# The places that are tried on each side, in half-widths of the Wald interval.
_GRID = (0.6, 1.2, 2.0, 3.2, 5.0, 9.0, 20.0, *(10.0 ** np.arange(2, 10)))
# Beyond a bounded piece the search ends at this many of its half-widths, or once the root of the
# statistic is this far above the critical one.
_REACH, _DECISIVE = 4.0, 3.0
# Limits on the fits that are spent on finding further pieces: on each side, and in all.
_MOST_REJECTED, _MOST_PLACES = 25, 400
# The share of alpha at which over-identifying restrictions rule out a piece.
MISFIT_SHARE = 0.02
_NO_TEST = (NoRestrictedFit, IdentificationError)


class Accepted(NamedTuple):
    """Closed intervals in increasing order.

    Attributes:
        lost: For each side on which the fit ended while the test still accepted, where and why.
            The piece there is taken to go on for ever.
    """

    pieces: list[tuple[float, float]]
    lost: list[tuple[float, str]]


class Inversion:
    def __init__(self, path: Path, alpha: float, df: float = np.inf) -> None:
        self._path, self._spare = path, path.system.spare
        self._most_misfit = float(special.chdtri(self._spare or 1, MISFIT_SHARE * alpha))
        self._critical = float(critical_values(alpha, np.asarray(df)))
        self._centre, self._unit = float(path.centre[0]), self._critical * float(path.scales[0])
        self._seen: dict[float, Statistic] = {}
        self._ended: dict[int, str] = {}

    def accepted(self) -> Accepted:
        try:
            self._excess(self._centre)
        except IdentificationError:  # 0/0, if the data leave this contrast no variance
            self._seen[self._centre] = Statistic(0.0)
        # With spare moments, or one infinite end, distant pieces are to be expected.
        is_thorough = self._spare > 0
        is_open = [self._scan(side, is_thorough) for side in (-1, 1)]
        if any(is_open) and not is_thorough:
            for side in (-1, 1):
                self._scan(side, True)
        for low, high in itertools.pairwise(sorted(self._seen) if self._spare else ()):
            with suppress(*_NO_TEST):  # a place without a test is taken to be like its neighbours
                self._subdivide(low, high, 20)
        places = sorted(self._seen)
        for neighbours in zip(places, places[1:], places[2:]):
            with suppress(*_NO_TEST):
                self._look_between(*neighbours)
        places = sorted(self._seen)
        pieces = self._without_misfits(self._pieces(places))
        ends = {end for piece in pieces for end in piece}
        lost = [
            (places[0 if side < 0 else -1], why)
            for side, why in self._ended.items()
            if side * np.inf in ends
        ]
        return Accepted(pieces, lost)

    def _note(self, fit: Restricted) -> float:
        self._seen[place := float(fit.values[0])] = statistic_at(self._path, fit)
        return place

    def _excess(self, place: float) -> float:
        """By how much the statistic's root, which is nearly linear, exceeds the critical one."""
        if place not in self._seen:
            self._note(self._path.fit(np.array([place])))
        return float(np.sqrt(self._seen[place].value)) - self._critical

    def _outward(self, side: int) -> Iterator[float]:
        for multiple in _GRID:
            goal = self._centre + side * multiple * self._unit
            if goal in self._seen:
                yield goal
            elif side not in self._ended:
                try:
                    yield from map(self._note, self._path.walk(np.array([goal])))
                except _NO_TEST as error:
                    self._ended[side] = str(error)

    def _scan(self, side: int, is_thorough: bool) -> bool:
        """Go outward as far as is needed, and say whether the test accepts out to infinity."""
        before, closed_at, rejected = np.inf, np.inf, 0
        for place in self._outward(side):
            excess, distance = self._excess(place), abs(place - self._centre) / self._unit
            closed_at = min(closed_at, distance) if excess > 0 else np.inf
            if not is_thorough and (excess > _DECISIVE or distance > _REACH * closed_at):
                return False
            if (rejected := rejected + 1 if excess > 0 else 0) > _MOST_REJECTED:
                return False
            if distance > 500 and abs(excess - before) < 0.01 * abs(excess):
                break  # it has reached its limit
            before = excess
        return side not in self._ended and closed_at == np.inf

    def _is_ruled_out(self, *places: float) -> bool:
        """Whether the moments misfit at all of them, and fit better in a piece that is known."""
        best = min(
            (found.misfit for found in self._seen.values() if found.value <= self._critical**2),
            default=np.inf,
        )
        return min(self._seen[place].misfit for place in places) > max(self._most_misfit, best)

    def _subdivide(self, low: float, high: float, depth: int) -> None:
        """Kleibergen's K may swing from far above zero to far below it between two places."""
        ends = self._seen[low], self._seen[high]
        left, right = (end.sign * np.sqrt(end.value) for end in ends)
        is_clear = left * right > 0 and min(abs(left), abs(right)) > self._critical + 1
        is_ruled_out = self._is_ruled_out(low, high)
        change = np.hypot(left - right, np.sqrt(ends[0].misfit) - np.sqrt(ends[1].misfit))
        has_time = depth > 0 and len(self._seen) < _MOST_PLACES
        if has_time and change > 1 and not (is_clear or is_ruled_out):
            self._excess(middle := (low + high) / 2)
            self._subdivide(low, middle, depth - 1)
            self._subdivide(middle, high, depth - 1)

    def _look_between(self, low: float, middle: float, high: float) -> None:
        """A peak among accepted places may hide a gap, and a dip among rejected ones a piece."""
        from scipy.optimize import minimize_scalar

        sign = 1.0 if self._excess(middle) > 0 else -1.0
        rises = [sign * (self._excess(end) - self._excess(middle)) for end in (low, high)]
        is_ruled_out = sign > 0 and self._is_ruled_out(low, middle, high)
        if min(rises) > 0 and max(rises) > 1e-6 and not is_ruled_out:
            minimize_scalar(
                lambda share: sign * self._excess(low + share * (high - low)),
                bounds=(0, 1),
                method="bounded",
                options={"xatol": 1e-6},
            )

    def _pieces(self, places: list[float]) -> list[tuple[float, float]]:
        from scipy.optimize import brentq

        ends = [-np.inf] * (self._excess(places[0]) <= 0)
        for low, high in itertools.pairwise(places):
            if (self._excess(low) > 0) != (self._excess(high) > 0):
                ends.append(brentq(self._excess, low, high, xtol=1e-11 * (high - low), maxiter=200))
        ends += [np.inf] * (len(ends) % 2)
        return list(zip(ends[::2], ends[1::2]))

    def _without_misfits(self, pieces: list[tuple[float, float]]) -> list[tuple[float, float]]:
        """Kleibergen's K is zero where the moments fit worst, too. The best piece always stays."""
        if len(pieces) < 2 or not self._spare:
            return pieces
        misfits = [
            min(found.misfit for place, found in self._seen.items() if low <= place <= high)
            for low, high in pieces
        ]
        allowed = max(self._most_misfit, min(misfits))
        return [piece for piece, misfit in zip(pieces, misfits) if misfit <= allowed]
