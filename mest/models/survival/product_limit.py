"""One curve of Kaplan and Meier, or of Aalen and Johansen, and its derivative in each weight."""

import numpy as np

from mest._typing import Array

# The share of its range by which rounding alone lets a row seem to move an estimate.
_FLAT = 1e-12


class Spells:
    """Rows on the grid of their event times.

    Slot 0 is the start of time, and slot j the jth event time. A row is at risk in the slots after
    `enters`, up to and including `leaves`.

    Args:
        ends: Whether a row ends in any event.
        own: Whether it ends in an event of the cause that is reported.
    """

    def __init__(self, time: Array, entry: Array | None, ends: Array, own: Array) -> None:
        self.time, self.entry, self.ends, self.own = time, entry, ends, own
        self.times = np.append(0.0, np.unique(time[ends]))
        self.leaves = self.slots(time)
        self.enters = np.zeros_like(self.leaves) if entry is None else self.slots(entry)

    def slots(self, times: Array) -> Array:
        return np.searchsorted(self.times[1:], times, side="right")

    def leaving(self, weights: Array) -> Array:
        return np.bincount(self.leaves, weights, len(self.times))

    def at_risk(self, weights: Array) -> Array:
        changes = self.leaving(weights) - np.bincount(self.enters, weights, len(self.times))
        return np.cumsum(changes[::-1])[::-1]


class Curve:
    """The estimate under some weights. Its arrays have an entry for each slot.

    Attributes:
        free: The probability of no event of any cause so far.
        risk, survival: That of an event of the reported cause, and one less that.
        is_step: Whether any row that counts has an event.
        is_unsound: Whether negative weights leave the risk set without a positive total.
    """

    def __init__(self, spells: Spells, weights: Array) -> None:
        self.spells, self.weights, self.counted = spells, weights, weights != 0
        # Counts are exact where sums of weights are not, so they say when nobody is left.
        events = spells.leaving(self.counted & spells.ends)
        is_last = events == spells.at_risk(self.counted)
        at_risk = spells.at_risk(weights)
        self.is_unsound = (events > 0) & (at_risk <= 0)
        self.is_step = (events > 0) & ~self.is_unsound
        self._share = self.is_step / np.where(self.is_step, at_risk, 1.0)
        self._own_hazard = spells.leaving(weights * spells.own) * self._share
        other_hazard = spells.leaving(weights * (spells.ends & ~spells.own)) * self._share
        self._hazard = np.where(self.is_step & is_last, 1.0, self._own_hazard + other_hazard)
        self.free = np.cumprod(1 - self._hazard)
        self._before = np.append(1.0, self.free[:-1])
        self.survival = self.free + np.cumsum(self._before * other_hazard)
        self.risk = np.where(self.survival == 0, 1.0, np.cumsum(self._before * self._own_hazard))
        self.survival[self.risk == 0] = 1.0

    @property
    def last(self) -> float:
        """Where follow-up ends."""
        return float(self.spells.time[self.counted].max())

    def first_gap(self) -> tuple[float, float] | None:
        """The first span, after the earliest entry, in which nobody is at risk."""
        if self.spells.entry is None:
            return None
        entries, times = (np.sort(t[self.counted]) for t in (self.spells.entry, self.spells.time))
        gaps = np.flatnonzero(entries[1:] > times[:-1])
        return (times[gaps[0]], entries[gaps[0] + 1]) if len(gaps) else None

    def at(self, time: float, statistic: str) -> tuple[float, Array]:
        """The statistic, and its derivative in the weight of each row.

        Each is a constant ± Σⱼ gⱼ Sⱼ₋₁ aⱼ, with S the product of 1 − h, h the hazard of any event
        and a that of the cause. g is 1 up to the time, or for a restricted mean the time left.
        """
        spells, is_mean = self.spells, statistic == "rmst"
        slot = int(spells.slots(np.asarray(time)))
        gains = (np.arange(len(spells.times)) <= slot) * (time - spells.times if is_mean else 1.0)
        by_own = gains * self._before
        terms = by_own * self._own_hazard
        later = np.append(np.cumsum(terms[:0:-1])[::-1], 0.0)
        by_any = -later / np.where(self._hazard == 1, 1.0, 1 - self._hazard)
        by_own, by_any = by_own * self._share, by_any * self._share
        exposure = np.cumsum(by_own * self._own_hazard + by_any * self._hazard)
        slopes = spells.own * by_own[spells.leaves] + spells.ends * by_any[spells.leaves]
        slopes -= exposure[spells.leaves] - exposure[spells.enters]
        if np.abs(slopes * self.weights).max() <= _FLAT * (time if is_mean else 1.0):
            slopes[:] = 0.0
        if statistic == "risk":
            return self.risk[slot], slopes
        return time - terms.sum() if is_mean else self.survival[slot], -slopes
