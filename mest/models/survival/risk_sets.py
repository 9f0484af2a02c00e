"""Who is at risk at each event time of a Cox model, and sums over them in linear time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mest._typing import Array


@dataclass(eq=False)
class RiskSets:
    """Each stratum has a slot for the start of time, and then one for each of its event times.

    A row is at risk in the slots after `enters`, up to and including `leaves`. Each sum is a linear
    map of the rows of a matrix. A `careful` one never subtracts, and takes log n times as long.
    """

    event: Array
    efron: bool
    enters: Array
    leaves: Array
    slot_strata: Array

    @classmethod
    def of(
        cls, time: Array, event: Array, entry: Array | None, strata: Array | None, efron: bool
    ) -> RiskSets:
        """For the intervals (entry, time], given a code for each row's stratum."""
        times = np.unique(time[event])
        origin = np.zeros(len(time), int) if strata is None else strata * (len(times) + 1)
        ends = origin + _count_up_to(times, time)
        starts = origin if entry is None else origin + _count_up_to(times, entry)
        slots = np.arange(len(times) + 1)
        if strata is not None:
            slots = np.union1d(origin, ends[event])
            starts, ends = _count_up_to(slots, starts) - 1, _count_up_to(slots, ends) - 1
        return cls(event, efron, starts, ends, slots // (len(times) + 1))

    def __len__(self) -> int:
        return len(self.slot_strata)

    def take(self, rows: Array) -> RiskSets:
        """Without the slots whose events are all gone."""
        event, leaves = self.event[rows], self.leaves[rows]
        kept = np.diff(self.slot_strata, prepend=-1) > 0
        kept[leaves[event]] = True
        places = np.cumsum(kept) - 1
        enters, leaves = places[self.enters[rows]], places[leaves]
        return RiskSets(event, self.efron, enters, leaves, self.slot_strata[kept])

    @cached_property
    def _all_start_together(self) -> bool:
        return not self.enters.any()

    @cached_property
    def _events(self) -> tuple[Array, Array]:
        """Their rows and their slots."""
        rows = np.flatnonzero(self.event)
        return rows, self.leaves[rows]

    def of_events(self, rows: Array) -> Array:
        """For each slot, the sum over the rows whose event is there."""
        sums, (which, where) = np.empty((len(self), rows.shape[1]), order="F"), self._events
        for j, column in enumerate(rows.T):
            sums[:, j] = np.bincount(where, column[which], len(self))
        return sums

    def at_own_event(self, slots: Array) -> Array:
        """For each row, the value at its event, or zero if it has none."""
        values, (which, where) = (
            np.zeros((len(self.event), slots.shape[1]), order="F"),
            self._events,
        )
        for column, own in zip(slots.T, values.T):
            own[which] = column[where]
        return values

    def of_those_at_risk(self, rows: Array, careful: bool = False) -> Array:
        """For each slot, the sum over the rows that are at risk there."""
        count = len(self)
        sums = np.zeros((count, rows.shape[1]), order="F")
        if careful:
            for size, backwards, members, ends in self._halves():
                for j, column in enumerate(rows.T):
                    added = np.bincount(ends, column[members], count)
                    sums[:, j] += _running_in_blocks(added, size, backwards)
            return sums
        for j, column in enumerate(rows.T):
            changes = np.bincount(self.leaves, column, count)
            if not self._all_start_together:
                changes -= np.bincount(self.enters, column, count)
            np.cumsum(changes[::-1], out=sums[::-1, j])
        return sums

    def while_at_risk(self, slots: Array, careful: bool = False) -> Array:
        """For each row, the sum over the slots in which it is at risk."""
        sums = np.zeros((len(self.event), slots.shape[1]), order="F")
        if careful:
            for size, backwards, members, ends in self._halves():
                for j, column in enumerate(slots.T):
                    sums[members, j] += _running_in_blocks(column, size, not backwards)[ends]
            return sums
        for j, column in enumerate(slots.T):
            running = np.cumsum(column)
            before = running[0] if self._all_start_together else running[self.enters]
            np.subtract(running[self.leaves], before, out=sums[:, j])
        return sums

    def _halves(self) -> Iterator[tuple[int, bool, Array, Array]]:
        """Each row's slots are the end of one block and the start of the next, of some size 2ʲ.

        For each size and half: whether it runs backwards from its slots, the rows and those slots.
        """
        first, last = self.enters + 1, self.leaves
        levels = np.where(first <= last, np.frexp(first ^ last)[1], -1)
        for level in np.unique(levels[levels >= 0]):
            members, size = np.flatnonzero(levels == level), 2 ** max(int(level) - 1, 0)
            yield size, False, members, first[members]
            if level:
                yield size, True, members, last[members]


def _running_in_blocks(values: Array, size: int, backwards: bool) -> Array:
    order = slice(None, None, -1 if backwards else 1)
    blocks = np.pad(values, (0, -len(values) % size)).reshape(-1, size)
    return np.cumsum(blocks[:, order], axis=1)[:, order].ravel()[: len(values)]


def _count_up_to(ordered: Array, values: Array) -> Array:
    # Searching in order keeps to the cache, which on many rows more than pays for the sort.
    order, counts = np.argsort(values), np.empty(len(values), dtype=int)
    counts[order] = np.searchsorted(ordered, values[order], side="right")
    return counts
