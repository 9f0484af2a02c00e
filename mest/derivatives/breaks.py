"""Find where the rows of a function stop being smooth along a line, and say in what way."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from mest._products import cached_runs
from mest._typing import Array

Line = Callable[[float], Array]
Kind = Literal["step", "pole", "steep", "edge"]

_TURNS = 8
_QUARTERS = np.linspace(0, 1, 5)
_HALVINGS = 12
_CLOSER_HALVINGS = 30


class Break(NamedTuple):
    """A bounded step, a pole, a stretch that is only steep, or the edge of the domain.

    Attributes:
        at: Where on the line it is.
        equations: The columns that have it.
        change: For a step, what every row does across it.
    """

    kind: Kind
    at: float
    equations: Array
    change: Array | None = None


def find_break(
    line: Line, low: float, high: float, negligible: Array, notable: float = 1.0
) -> Break | None:
    """Halve a segment towards its largest third difference, and examine what is left.

    That shrinks eightfold with each halving for a smooth function and twofold at a kink.
    Differences below `negligible` do not count, so an infinite one hides a column. Strong
    curvature can lead past a break, so halves with `notable` times as much get a turn later.
    """
    passed = [(np.inf, low, high)]
    for _ in range(_TURNS):
        passed.sort()
        size, low, high = passed.pop()
        if size < notable:
            break
        if (found := _descend(line, np.linspace(low, high, 3), negligible, passed)) is not None:
            return found
    return None


def _descend(
    line: Line, places: Array, negligible: Array, passed: list[tuple[float, float, float]]
) -> Break | None:
    watched = np.isfinite(negligible)
    values, before = [line(t) for t in places], np.inf
    for _ in range(_HALVINGS):
        places, values = _quartered(line, places, values)
        left, right = _largest(_third_differences, values, negligible)
        if not np.isfinite(left + right):
            return _edge(places, values, watched)
        # Equal steps in a row cancel in these differences, but not at two widths running.
        if max(left, right, before) < 1:
            return None
        before, goes_left = max(left, right), left > right
        if abs(left - right) <= 1e-3 * before:
            goes_left = np.greater_equal(*_largest(_first_differences, values, negligible))
        passed.append((right, places[2], places[4]) if goes_left else (left, places[0], places[2]))
        half = slice(0, 3) if goes_left else slice(2, 5)
        places, values = places[half], values[half]
    return _examine(line, places, values, negligible)


def _quartered(line: Line, places: Array, values: list[Array]) -> tuple[Array, list[Array]]:
    places = places[0] + (places[-1] - places[0]) * _QUARTERS
    return places, [values[0], line(places[1]), values[1], line(places[3]), values[2]]


def _third_differences(a: Array, b: Array, c: Array, d: Array, e: Array) -> list[Array]:
    return [a - d + 3 * (c - b), b - e + 3 * (d - c)]


def _first_differences(a: Array, b: Array, c: Array, d: Array, e: Array) -> list[Array]:
    return [c - a, e - c]


def _largest(differences: Callable[..., list[Array]], values: list[Array], unit: Array) -> Array:
    """The size of each difference in units of `unit`, over the columns where that is finite."""
    watched = np.isfinite(unit)
    every = slice(None) if watched.all() else watched
    sizes = []
    for cut in cached_runs(*values[0].shape):
        parts = [part[:, every] for part in differences(*(rows[cut] for rows in values))]
        sizes.append([np.abs(part / unit[every]).max() for part in parts])
    return np.max(sizes, axis=0)


def _edge(places: Array, values: list[Array], watched: Array) -> Break:
    undefined = np.array([~np.isfinite(rows).all(axis=0) & watched for rows in values])
    if not undefined.any():  # the differences overflowed
        return Break("edge", places[np.argmax(np.abs(places))], watched)
    nearest = int(np.argmin(np.where(undefined.any(axis=1), np.abs(places), np.inf)))
    return Break("edge", places[nearest], undefined[nearest])


def _examine(line: Line, places: Array, values: list[Array], negligible: Array) -> Break | None:
    """Follow the worst cell to the limit of precision. A step alone keeps its size all the way."""
    bends = np.nan_to_num(np.abs(values[0] - 2 * values[1] + values[2]) / negligible)
    if bends.max() < 1:
        return None
    cell = np.unravel_index(np.argmax(bends), bends.shape)
    bent = bends.max(axis=0) >= max(1, 1e-3 * bends.max())
    (low, middle, high), (first, between, last) = places, values
    changes = [abs(last[cell] - first[cell])]
    for _ in range(_CLOSER_HALVINGS):
        rise, rest = abs(between[cell] - first[cell]), abs(last[cell] - between[cell])
        if np.isnan(rise):  # x / abs(x) at zero
            break
        if rise + rest > 1.2 * changes[-1]:
            around = np.array([first[cell], between[cell], last[cell]])
            is_pole = _is_unbounded(lambda t: line(t)[cell], np.array([low, middle, high]), around)
            return Break("pole" if is_pole else "steep", middle, bent)
        if rise >= rest:
            high, last = middle, between
        else:
            low, first = middle, between
        changes.append(max(rise, rest))
        if changes[-1] < negligible[cell[1]]:
            return Break("steep", middle, bent)
        middle = (low + high) / 2
        between = line(middle)
    if not changes[-1] > 0.5 * changes[max(len(changes) - 9, 0)]:
        return Break("steep", middle, bent)
    stepping = np.abs(last - first).max(axis=0) >= negligible
    return Break("step", middle, stepping, np.where(stepping, values[2] - values[0], 0.0))


def _is_unbounded(func: Callable[[float], float], places: Array, values: Array) -> bool:
    """Close in on the largest value, and see whether it levels off."""
    base = values[np.argmin(np.abs(values))]
    heights = np.abs(values - base)
    limit = 1e3 * heights.max()
    for _ in range(_CLOSER_HALVINGS):
        places = np.linspace(places[0], places[-1], 5)
        heights = np.insert(heights, [1, 2], [abs(func(places[i]) - base) for i in (1, 3)])
        if not heights.max() < limit:
            return True
        top = int(np.clip(np.argmax(heights), 1, 3))
        places, heights = places[top - 1 : top + 2], heights[top - 1 : top + 2]
        if np.sort(heights)[1] > 0.999 * heights.max() and heights.min() > 0.5 * heights.max():
            break
    return False


def outlasts_magnifying(line: Line, high: float, unit: Array) -> bool:
    """Whether the wobbles between 0 and `high` keep their size, in `unit`, on ever shorter parts.

    Steps and noise do, but those of kinks and curvature shrink with the part.
    """
    places = np.linspace(0, high, 3)
    pending = [(1, places, [line(t) for t in places])]
    while pending:
        depth, places, values = pending.pop()
        places, values = _quartered(line, places, values)
        sizes = _largest(_third_differences, values, unit)
        # A halving shrinks the differences twofold at a kink, and by √2 among dense steps. A kink
        # near an end passes for a step until the part is as short as the gap.
        least = 0.03 * 2 ** (min(_HALVINGS - depth, 0) / 2)
        for side in np.argsort(sizes):
            if not sizes[side] < least:
                if depth == 2 * _HALVINGS:
                    return True
                half = slice(2 * side, 2 * side + 3)
                pending.append((depth + 1, places[half], values[half]))
    return False


def has_pole(line: Line, negligible: Array) -> bool:
    """Whether the rows are unbounded or undefined between 0 and 1. Steps do not count."""
    segments = [(0.0, 1.0)]
    for _ in range(4):
        if not segments:
            break
        low, high = segments.pop(0)
        found = find_break(line, low, high, negligible)
        if found is not None and found.kind in ("pole", "edge"):
            return True
        if found is not None and found.kind == "steep":
            margin = (high - low) / 256
            parts = (low, found.at - margin), (found.at + margin, high)
            segments += [(start, end) for start, end in parts if start < end]
    return False
