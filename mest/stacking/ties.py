"""Find out whether a function's value for one unit depends on other units.

The sandwich takes each unit's rows as that unit's whole influence. So some units are replaced by
copies of others, and the rest are watched. A tie between a few rows, as in a cumulative product by
person, always counts. One through a summary of many rows, such as a mean, counts only if it moves
the equations enough to matter: normalising or stabilising weights does not.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import any_in_row
from mest.stacking.probing import Recording

# A unit is not tied to more rows than this, unless through a summary.
_NEIGHBOURS = 60
_DRAWS = 6


def _any_sources(replaced: Array, rng: np.random.Generator) -> Array:
    n = len(replaced)
    return np.where(replaced, rng.integers(n, size=n), np.arange(n))


class _Units:
    """Replaces units by others of the same size, so that the rows keep their layout."""

    def __init__(self, codes: Array | None, n: int) -> None:
        self.is_grouped = codes is not None
        self.codes = np.arange(n) if codes is None else codes
        self.sizes = np.bincount(self.codes)

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array]:
        """The rows by unit, where each unit starts among them, and each row's place in its own."""
        order, starts = np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes) - self.sizes
        places = np.empty(len(order), dtype=int)
        places[order] = np.arange(len(order)) - starts[self.codes[order]]
        return order, starts, places

    def sources(self, replaced: Array, rng: np.random.Generator) -> Array:
        """For each row, the one whose values it takes."""
        units = np.arange(len(self.sizes))
        if not self.is_grouped:
            return _any_sources(replaced, rng)
        by_size = np.argsort(self.sizes, kind="stable")
        low, high = (np.searchsorted(self.sizes[by_size], self.sizes, s) for s in ("left", "right"))
        donors = np.where(replaced, by_size[rng.integers(low, high)], units)
        order, starts, places = self._layout
        return order[starts[donors[self.codes]] + places]

    def labelling(self, data: pd.DataFrame) -> list[int]:
        """The columns whose values each belong to one unit, which copies must not share."""
        found = []
        for j in range(data.shape[1] * self.is_grouped):
            column = data.iloc[:, j]
            if column.dtype.kind == "f" and (column.iloc[:100] % 1 > 0).any():
                continue
            try:
                labels, distinct = pd.factorize(column)
            except TypeError:  # lists, say
                continue
            owners = np.empty(len(distinct) + 1, dtype=int)
            owners[labels] = self.codes
            if (owners[labels] == self.codes)[labels >= 0].all():
                found.append(j)
        return found


class _Trial:
    def __init__(self, recording: Recording, codes: Array | None, is_weight: bool) -> None:
        self._recording, self._is_weight = recording, is_weight
        self.before = recording.result.reshape(len(recording.data), -1)
        self.units, self.rng = _Units(codes, len(self.before)), np.random.default_rng(0)
        self._labelling = self.units.labelling(recording.data)
        self.replaces = recording.is_aligned

    def with_half_replaced(self) -> Array:
        count = len(self.units.sizes)
        replaced = self.rng.permutation(count) < count // 2
        rows, sources = replaced[self.units.codes], self.units.sources(replaced, self.rng)
        # Units of unlike sizes have none to take their place.
        self.replaces &= bool((sources != np.arange(len(rows))).sum() >= rows.sum() / 3)
        return self._change(rows, sources)

    def with_rows_replaced(self, positions: Array) -> Array:
        rows = np.zeros(len(self.before), dtype=bool)
        rows[positions] = True
        return self._change(rows, _any_sources(rows, self.rng))

    def _replay(self, rows: Array, sources: Array) -> Array | None:
        recording = self._recording
        if self.replaces:
            data = recording.data.take(sources)
            data.index = recording.data.index
            for j in self._labelling:
                data.isetitem(j, recording.data.iloc[:, j].array)
            result = recording.replay(data, lambda _, values: values[sources], by_row=True)
            if result is not None:
                return result
            self.replaces = False
        # A function that needs the data as they are still shows ties between its predictions.
        nudge = 1 - 1e-3 * self.rng.uniform(0.5, 1, len(rows)) * rows
        return recording.replay(None, lambda _, values: (values.T * nudge).T, by_row=True)

    def _change(self, rows: Array, sources: Array) -> Array:
        """How the result moves on the other units' rows. A weight's change is relative."""
        result, codes = self._replay(rows, sources), self.units.codes
        others = (np.bincount(codes, rows) == 0)[codes, None]
        if result is None:
            return np.zeros_like(self.before)
        with np.errstate(all="ignore"):
            after, before = result.reshape(self.before.shape), self.before
            known = others & np.isfinite(after - before)
            if self._is_weight:
                known &= (before != 0) & (after != 0)
                # A factor that all the rows share changes nothing.
                factor = np.median((after / before)[known]) if known.any() else 1.0
                change, size = after / before / factor - 1, np.ones(1)
            else:
                change, size = after - before, np.abs(np.where(known, before, 0)).max(axis=0)
            return np.where(known & (np.abs(change) > 1e-9 * size), change, 0.0)


def _is_local(trial: _Trial, moved: Array) -> bool:
    """Whether replacing a few rows reaches only a few others."""
    count = int(moved.sum())
    size = min(8, 1 + count // 24, 1 + len(trial.units.sizes) // 10)
    for pool in [np.flatnonzero(moved), np.arange(len(moved))] * 4 * (count >= 12):
        few = trial.rng.choice(pool, size, replace=False)
        if reached := int(trial.with_rows_replaced(few).any(axis=1).sum()):
            return reached <= min(_NEIGHBOURS * size, 0.5 * count)
    return False


def _matters(trial: _Trial, scores: Array | None) -> bool:
    """Whether the equations move by much, or by little but all one way."""
    codes, own = trial.units.codes, trial.before if scores is None else scores

    def by_unit(rows: Array) -> Array:
        return np.column_stack([np.bincount(codes, column) for column in np.nan_to_num(rows).T])

    changes = (trial.with_half_replaced() for _ in range(_DRAWS))
    draws = [by_unit(change if scores is None else change * scores) for change in changes]
    total = np.sqrt(np.mean([draw.sum(axis=0) ** 2 for draw in draws], axis=0))
    scatter = np.sqrt(np.mean([(draw**2).sum(axis=0) for draw in draws], axis=0))
    spread = np.linalg.norm(by_unit(own), axis=0)
    # Half the rows feel half the variance, so the part that the sandwich misses is √8 · total.
    # Weights that are capped at a percentile move a little that way, and are let through.
    share = 0.1 if scores is None else 0.5
    is_one_way = (total > 3 * scatter) & (np.sqrt(8) * total > share * spread)
    return bool((is_one_way | (scatter > 0.35 * spread)).any())


def ties_units(
    recording: Recording,
    codes: Array | None,
    scores: Callable[[], Array] | None = None,
    counts_summaries: bool = True,
) -> bool:
    """Whether the function ties rows together across the units that `codes` give.

    Args:
        scores: If the function gives weights, the equations that they weight.
        counts_summaries: False to look only for ties between a few rows.
    """
    trial = _Trial(recording, codes, scores is not None)
    # Among few units, one draw may replace only those that no other depends on.
    for _ in range(1 if len(trial.units.sizes) > 20 else _DRAWS):
        if (moved := any_in_row(trial.with_half_replaced())).any():
            break
    else:
        return False
    if _is_local(trial, moved):
        return True
    return counts_summaries and trial.replaces and _matters(trial, scores() if scores else None)


def reads_other_units(recording: Recording, codes: Array | None, is_weight: bool) -> bool:
    """Whether it does so at all, as matters for resampling. Weights may share a factor."""
    trial = _Trial(recording, codes, is_weight)
    return any(trial.with_half_replaced().any() for _ in range(_DRAWS))


def counts_rows(recording: Recording, codes: Array | None) -> bool:
    """Whether a unit's values change when others are left out, as they do through `len(data)`."""
    codes = np.arange(len(recording.data)) if codes is None else codes
    if not recording.is_aligned or (kept := codes % 2 == 0).all():
        return False
    part = copy.copy(recording)
    part.data, part.result = recording.data[kept], recording.result[kept]
    part.calls = [call._replace(values=call.values[kept]) for call in recording.calls]
    if (found := part.replay()) is None:
        return False
    sizes = np.abs(np.nan_to_num(part.result)).max(axis=0)
    return bool((np.abs(found - part.result) > 1e-9 * sizes).any())
