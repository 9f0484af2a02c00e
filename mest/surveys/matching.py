"""Find a model's rows in a design by their labels, and check the match by their values."""

from collections.abc import Hashable, Iterable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats, holds_numbers
from mest.data.rows import Rows
from mest.data.survey import SurveyDesign
from mest.exceptions import DataError, listing, warn

# A model's arrays, a column at a time, each under the name that it came with.
Columns = Iterable[tuple[Hashable, Array]]

_KEEP_LABELS = (
    "Select the model's rows from the Survey's data, and keep their index or use subset=."
)
_UNVERIFIED = (
    "The rows' match to the survey design cannot be verified: their labels are 0, 1, 2, …, as "
    "after sorting and resetting the index, and the columns that they share with the Survey's data "
    "do not tell their weights and PSUs apart. Keep the design's columns in the model's data, or a "
    "column that identifies the rows in both."
)


class _Shared(NamedTuple):
    """The design's columns that the model has too.

    Attributes:
        vary: Whether any varies, so that its agreement means something.
        are_all: Whether the model has no others, so that rows which agree are interchangeable.
    """

    names: list[Hashable]
    vary: bool
    are_all: bool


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


def _check_table(rows: Rows, table: pd.DataFrame, positions: Array) -> _Shared:
    """Compare every column that both have."""
    assert rows.frame is not None
    is_aligned, is_proven = rows.source.equals(table.index), False
    names = list(_single(rows.frame).intersection(_single(table)))
    for name in names:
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
    return _Shared(names, is_proven, len(names) == rows.frame.shape[1])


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


def _check_arrays(columns: Columns, rows: Rows, table: pd.DataFrame, positions: Array) -> _Shared:
    """Compare by name, or else look for the values among the table's columns."""
    numeric = {str(name): name for name in _single(table) if table[name].dtype.kind in "biuf"}

    def theirs(name: str) -> Array:
        return as_floats(table[numeric[name]].iloc[positions], "data")

    names: list[Hashable] = []
    unnamed = []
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
        names.append(numeric[name])
    if names or not unnamed:
        return _Shared(names, bool(names), not unnamed)
    totals = {name: np.nansum(theirs(name)) for name in numeric}
    for values in unnamed:
        total, slack = np.nansum(values), 1e-7 * np.nansum(np.abs(values))
        alike = {name: theirs(name) for name in numeric if abs(totals[name] - total) <= slack}
        if same := [name for name, other in alike.items() if not _differ(values, other).any()]:
            names.append(numeric[same[0]])
            continue
        for name, other in alike.items():
            if len(np.unique(other)) > 10 and not _differ(np.sort(values), np.sort(other)).any():
                raise DataError(
                    f"The model has the values of {name!r} in another order than the survey design."
                    f" {_KEEP_LABELS}"
                )
    return _Shared(names, bool(names), len(names) == len(unnamed))


def _looks_reset(labels: pd.Index, n: int) -> bool:
    """Whether they crowd into the start of 0, …, n − 1, as a shorter table's new labels would."""
    if labels.dtype.kind not in "iu" or labels.min() < 0 or (end := labels.max() + 1) >= n:
        return False
    return len(labels) == end or len(labels) / end * (n - end) > 5


def _is_constant(values: Array, cells: Array) -> bool:
    """Within each cell."""
    one = np.zeros(cells.max() + 1, dtype=int)
    one[cells] = np.arange(len(cells))
    return np.array_equal(values, values[one[cells]])


def _crossed(cells: Array, values: Array | pd.Series) -> Array:
    try:
        codes = pd.factorize(values)[0]
    except (TypeError, NotImplementedError):  # lists and the like
        codes = pd.factorize(values.astype(str))[0]
    return pd.factorize(cells * (codes.max() + 2) + codes + 1)[0]


def _tell_apart(design: SurveyDesign, columns: Iterable[pd.Series]) -> bool:
    """Whether rows that agree in these columns have the same part in the design."""
    weights = design.calibrations[0].before if design.calibrations else design.weights
    strata = design.strata[design.psus]

    def suffice(cells: Array) -> bool:
        if not _is_constant(weights, cells):
            return False
        if design.is_clustered:  # the labels of PSUs nest in strata
            return _is_constant(design.psus, _crossed(cells, strata))
        replicates = () if design.replicates is None else design.replicates.weights.T
        return all(_is_constant(values, cells) for values in (strata, *replicates))

    start = np.zeros(len(weights), dtype=np.int64)
    return any(map(suffice, accumulate(columns, _crossed, initial=start)))


def _may_be_renumbered(rows: Rows, index: pd.Index) -> bool:
    """Resetting an index makes a new object, so a view of the design's own was not reset."""
    labels = rows.source
    return rows.is_labelled and not labels.is_(index) and labels.equals(pd.RangeIndex(len(labels)))


def match(rows: Rows, design: SurveyDesign, table: pd.DataFrame, columns: Columns = ()) -> Array:
    """The positions in the design's `table` of the rows in use, which `columns` are of."""
    positions = locate(rows, table.index)
    with np.errstate(all="ignore"):  # a column may hold infinities
        if rows.frame is None:
            shared = _check_arrays(columns, rows, table, positions)
        else:
            shared = _check_table(rows, table, positions)
    is_proven = shared.vary or rows.source.equals(table.index)
    if not is_proven and _looks_reset(rows.source, len(table)):
        raise DataError(
            "The rows cannot be matched to the survey design: their labels start again from 0, as "
            "if the index was reset, and none of the model's columns is in the Survey's data to "
            f"check that by. {_KEEP_LABELS} If it was kept, add the outcome to those data."
        )
    is_open = not shared.are_all and _may_be_renumbered(rows, table.index)
    if is_open and not _tell_apart(design, (table[name] for name in shared.names)):
        warn(_UNVERIFIED)
    return positions
