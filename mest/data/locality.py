"""Find terms that look across rows, such as `x - x.mean()`, by watching and by trying them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats, get_column, holds_numbers


class LookedAcross(BaseException):
    """Not an `Exception`, so that it passes through a user's own handlers."""


def _look_across(*args: object, **kwargs: object) -> NoReturn:
    raise LookedAcross


class Watched(pd.Series):
    """A column that gives away a look at other rows, even if none of those at hand would matter."""

    groupby = rolling = expanding = ewm = resample = rank = duplicated = _look_across
    cummax = cummin = cumsum = cumprod = shift = diff = pct_change = _look_across
    ffill = bfill = interpolate = _look_across

    @property
    def _constructor(self) -> type[Watched]:
        return Watched


def telling_rows(frame: pd.DataFrame, columns: Sequence[Hashable]) -> list[int]:
    """The rows that a summary of these columns would change most: extremes, rarities and gaps.

    A cap at a quantile leaves all but the largest values alone, and `fillna` all but the gaps.
    """
    rows = []
    for name in columns:
        column = get_column(frame, name)
        gaps = column.isna().to_numpy()
        rows += [int(gaps.argmax())] * bool(gaps.any())
        if gaps.all():
            continue
        if holds_numbers(column):
            values = as_floats(column, str(name))
        else:
            try:
                codes = pd.factorize(column, sort=column.dtype.kind in "mM")[0]
            except TypeError:  # lists or arrays
                continue
            counts = np.bincount(codes + 1)[codes + 1]
            values = np.where(gaps, np.nan, codes if column.dtype.kind in "mM" else counts)
        rows += [int(np.nanargmax(values)), int(np.nanargmin(values))]
    return list(dict.fromkeys([*rows, len(frame) - 1, 0, len(frame) // 2]))


def trials(frame: pd.DataFrame, columns: Sequence[Hashable], most: int) -> Iterator[list[int]]:
    """Sets of rows on which a term must have the values that it has on the whole frame."""
    rows = telling_rows(frame, columns)
    complete = frame.iloc[rows][columns].notna().all(axis=1).to_numpy()
    # A gap needs company, or its column would have no type.
    company = [row for row, is_complete in zip(rows, complete) if is_complete][:1]
    for row, is_complete in zip(rows[:most], complete):
        yield [row] if is_complete else [row, *company]
    yield rows
    # Whatever the telling rows miss: every row of a random half, in another order.
    if len(frame) > len(rows):
        yield np.random.default_rng(0).permutation(len(frame))[: (len(frame) + 1) // 2].tolist()


def crossed(frame: pd.DataFrame, columns: Sequence[Hashable]) -> Iterator[tuple[pd.DataFrame, int]]:
    """The rows amid copies of them that have one telling value in a column, and where they start.

    That shows up a summary or a lag by group even where no two of the rows share a group.
    """
    for name in columns if len(columns) > 1 else ():
        for row in telling_rows(frame, [name])[:3]:
            copy = frame.copy(deep=False)
            copy[name] = frame[name].array.take(np.full(len(frame), row))
            yield pd.concat([copy, frame, copy], ignore_index=True), len(frame)


def same_numbers(found: Array, expected: Array, size: Array) -> bool:
    """Equal but for rounding, in columns whose values are about as large as `size`."""
    return found.shape == expected.shape and bool(
        np.isclose(found, expected, 1e-9, 1e-12 * size, equal_nan=True).all()
    )


def sizes(numbers: Array) -> Array:
    return np.abs(np.where(np.isfinite(numbers), numbers, 0.0)).max(axis=0, initial=0.0)
