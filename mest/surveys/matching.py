"""Find a model's rows in a design by their labels, and check the match by their values."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats, holds_numbers
from mest.data.rows import Rows
from mest.exceptions import DataError, listing

# A model's arrays, a column at a time, each under the name that it came with.
Columns = Iterable[tuple[Hashable, Array]]

_KEEP_LABELS = (
    "Select the model's rows from the Survey's data, and keep their index or use subset=."
)


def locate(rows: Rows, index: pd.Index) -> Array:
    """The positions in the design's `index` of the rows in use."""
    if rows.source.equals(index) or (not rows.is_labelled and len(rows.source) == len(index)):
        return np.arange(len(index)) if rows.positions is None else rows.positions
    if not rows.is_labelled:
        raise DataError(
            f"Arrays of {len(rows.source):,} rows cannot be matched to the {len(index):,} rows of "
            "the survey design. For a domain, pass pandas objects that keep their index."
        )
    labels = rows.index
    if not (index.is_unique and labels.is_unique):
        raise DataError(
            "The rows cannot be matched to the survey design, because the index has duplicate "
            "labels. Call data.reset_index(drop=True) before making the Survey, and repeat no row."
        )
    is_comparable = index.nlevels == labels.nlevels
    positions = index.get_indexer(labels) if is_comparable else np.full(len(labels), -1)
    if (positions < 0).any():
        raise DataError(
            f"The index has labels that the survey design lacks: {listing(labels[positions < 0])}. "
            f"Make the Survey of the whole sample. {_KEEP_LABELS}"
        )
    return positions


def _differ(first: Array, second: Array) -> Array:
    """Beyond single-precision rounding. A gap is no difference, since it may have been imputed."""
    return np.abs(first - second) > 1e-6 * np.minimum(np.abs(first), np.abs(second))


def _compare(ours: pd.Series, theirs: pd.Series) -> tuple[Array, bool]:
    """Where two columns differ, and whether they vary enough for agreement to mean anything."""
    if holds_numbers(ours) and holds_numbers(theirs):
        first, second = as_floats(ours, "data"), as_floats(theirs, "data")
        known = second[np.isfinite(first + second)]
        return _differ(first, second), bool(len(known) and np.ptp(known) > 0)
    present = np.asarray(ours.notna()) & np.asarray(theirs.notna())
    # As text, which compares any objects, and labels with the numbers that they were made from.
    first, second = (column[present].astype(str).to_numpy(object) for column in (ours, theirs))
    differs = np.zeros(len(ours), dtype=bool)
    differs[present] = first != second
    return differs, bool((second != second[:1]).any())


def _mismatch(name: Hashable, labels: pd.Index, advice: str = "") -> DataError:
    return DataError(
        f"The rows do not match the survey design's: {name!r} differs in rows {listing(labels)}. "
        f"Either the index was reset, or the data were edited. {_KEEP_LABELS} After editing a "
        f"column, make the Survey again.{advice}"
    )


def _single(table: pd.DataFrame) -> pd.Index:
    return table.columns.drop_duplicates(keep=False)


def _check_table(rows: Rows, table: pd.DataFrame, positions: Array) -> bool:
    """Compare every column that both have, and say whether any bears the match out."""
    assert rows.frame is not None
    is_aligned, is_proven = rows.source.equals(table.index), False
    for name in _single(rows.frame).intersection(_single(table)):
        ours, theirs = rows.frame[name], table[name]
        if is_aligned and ours.equals(theirs):
            continue
        ours, theirs = ours.iloc[_used(rows)], theirs.iloc[positions]
        if is_proven and ours.array.equals(theirs.array):
            continue
        differs, varies = _compare(ours, theirs)
        if differs.any():
            raise _mismatch(name, rows.index[differs])
        is_proven |= varies
    return is_proven


def _used(rows: Rows) -> Array | slice:
    return slice(None) if rows.positions is None else rows.positions


def _is_function_of(values: Array, other: Array) -> bool:
    """A Series keeps its name through arithmetic. Rows out of order jump about, and it does not."""
    known = np.isfinite(values + other)
    order = np.argsort(other[known], kind="stable")
    rises, is_tied = np.diff(values[known][order]), np.diff(other[known][order]) == 0
    if rises[is_tied].any():
        return False
    turns = np.count_nonzero(np.diff(np.sign(rises[rises != 0])))
    return bool(is_tied.sum() > len(rises) / 2 or turns <= min(3, len(rises) // 10))


def _check_arrays(columns: Columns, rows: Rows, table: pd.DataFrame, positions: Array) -> bool:
    """Compare by name, or else look for the values among the table's columns."""
    numeric = {str(name): name for name in _single(table) if table[name].dtype.kind in "biuf"}

    def theirs(name: str) -> Array:
        return as_floats(table[numeric[name]].iloc[positions], "data")

    is_proven, unnamed = False, []
    for name, values in columns:
        if not (values != values[0]).any():
            continue
        if name not in numeric:
            unnamed.append(values)
            continue
        other = theirs(str(name))
        if (differs := _differ(values, other)).any() and not _is_function_of(values, other):
            advice = " If the model has other values under that name, rename them."
            raise _mismatch(name, rows.index[differs], advice)
        is_proven = True
    if is_proven or not unnamed:
        return is_proven
    totals = {name: np.nansum(theirs(name)) for name in numeric}
    for values in unnamed:
        total, slack = np.nansum(values), 1e-7 * np.nansum(np.abs(values))
        alike = {name: theirs(name) for name in numeric if abs(totals[name] - total) <= slack}
        if any(not _differ(values, other).any() for other in alike.values()):
            is_proven = True
            continue
        for name, other in alike.items():
            if len(np.unique(other)) > 10 and not _differ(np.sort(values), np.sort(other)).any():
                raise DataError(
                    f"The model has the values of {name!r} in another order than the survey design."
                    f" {_KEEP_LABELS}"
                )
    return is_proven


def _looks_reset(labels: pd.Index, n: int) -> bool:
    """Whether they crowd into the start of 0, …, n − 1, as a shorter table's new labels would."""
    if labels.dtype.kind not in "iu" or labels.min() < 0 or (end := labels.max() + 1) >= n:
        return False
    return len(labels) == end or len(labels) / end * (n - end) > 5


def match(rows: Rows, table: pd.DataFrame, columns: Columns = ()) -> Array:
    """The positions in the design's `table` of the rows in use, which `columns` are of."""
    positions = locate(rows, table.index)
    with np.errstate(all="ignore"):  # a column may hold infinities
        if rows.frame is None:
            is_proven = _check_arrays(columns, rows, table, positions)
        else:
            is_proven = _check_table(rows, table, positions)
    is_proven = is_proven or rows.source.equals(table.index)
    if not is_proven and _looks_reset(rows.source, len(table)):
        raise DataError(
            "The rows cannot be matched to the survey design: their labels start again from 0, as "
            "if the index was reset, and none of the model's columns is in the Survey's data to "
            f"check that by. {_KEEP_LABELS} If it was kept, add the outcome to those data."
        )
    return positions
