"""Line up the arrays given to a model, and drop or refuse incomplete rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_labels, get_column, to_pandas
from mest.exceptions import DataError, listing


@dataclass(frozen=True)
class Rows:
    """Which rows of the user's data a model uses.

    Attributes:
        source: The index of the data as given.
        positions: The rows of `source` in use, or None for all.
        n_dropped: How many were left out as incomplete.
        frame: The data as given, where columns can be named.
        subset: The rows of `source` that were asked for, or None for all.
        is_labelled: False if the data were plain arrays, whose `source` only counts.
    """

    source: pd.Index
    positions: Array | None = None
    n_dropped: int = 0
    frame: pd.DataFrame | None = None
    subset: Array | None = None
    is_labelled: bool = True

    def __len__(self) -> int:
        return len(self.source if self.positions is None else self.positions)

    @property
    def index(self) -> pd.Index:
        return self.source if self.positions is None else self.source[self.positions]

    def keep(self, mask: Array, as_missing: bool = True, excused: Array | None = None) -> Rows:
        """The others count as dropped if they go `as_missing`, but for any that are `excused`."""
        if mask.all():
            return self
        positions = np.flatnonzero(mask) if self.positions is None else self.positions[mask]
        lost = ~mask if excused is None else ~mask & ~excused
        n_dropped = self.n_dropped + as_missing * int(lost.sum())
        return replace(self, positions=positions, n_dropped=n_dropped)

    def select(self, values: Raw, name: str) -> Raw:
        """The rows in use of a named column, or of an array as long as the data or the model."""
        if isinstance(values, str):
            values = self._named(values, name)
        values = to_pandas(values)
        if isinstance(values, pd.Series | pd.DataFrame):
            return self._select_labelled(values, name)
        if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
            raise DataError(f"{name} must be a column name or have one value for each row.")
        if len(values) == len(self):
            return values
        if self.positions is not None:
            if len(values) == len(self.source):
                return take_rows(values, self.positions)
            if self.subset is not None and len(values) == len(self.subset):
                return take_rows(values, self._within_subset())
        if self.frame is not None and all(isinstance(v, str) and v in self.frame for v in values):
            raise DataError(
                f"{name} takes one column name. For their combinations pass data[{list(values)}]; "
                "for clusters that cross, use cov_type='cluster'."
            )
        raise DataError(f"{name} has {len(values):,} rows, but the data have {len(self.source):,}.")

    def _within_subset(self) -> Array:
        assert self.subset is not None and self.positions is not None
        return np.searchsorted(self.subset, self.positions)

    def _named(self, column: str, name: str) -> pd.Series:
        if self.frame is None:
            raise DataError(
                f"{name}={column!r} is a column name, but the model was built from arrays. "
                "Pass the column itself."
            )
        if column not in self.frame.columns and column in self.frame.index.names:
            return pd.Series(self.frame.index.get_level_values(column), index=self.frame.index)
        return get_column(self.frame, column)

    def _select_labelled(self, values: Raw, name: str) -> pd.Series | pd.DataFrame:
        if values.index.equals(self.source):
            return values if self.positions is None else values.iloc[self.positions]
        if values.index.equals(self.index):
            return values
        if self.subset is not None and values.index.equals(self.source[self.subset]):
            return values.iloc[self._within_subset()]
        raise index_mismatch(name, values.index, "the data", self.source)

    def labels(self, values: Raw, name: str) -> pd.Series:
        """Like `select`, for labels, none of which may be missing."""
        labels = as_labels(self.select(values, name), name)
        refuse_missing_labels(labels, name, self.index)
        return labels


def take_rows(values: Raw, rows: Array | slice) -> Raw:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[rows]
    if isinstance(values, Mapping):
        return {key: take_rows(column, rows) for key, column in values.items()}
    if isinstance(values, list | tuple):
        return [values[i] for i in np.arange(len(values))[rows]]
    return values[rows]


def index_mismatch(name: str, index: pd.Index, other_name: str, other: pd.Index) -> DataError:
    if len(index) != len(other):
        return DataError(f"{name} has {len(index):,} rows, but {other_name} has {len(other):,}.")
    return DataError(
        f"The index of {name} disagrees with that of {other_name}, so their rows may not match. "
        "Align them with .loc, or pass .to_numpy() to match rows by position."
    )


def refuse_reordered(result: Raw, index: pd.Index, who: str) -> None:
    """A result is used by position, so one that pandas has put in another order is an error."""
    for part in (
        result if isinstance(result, list | tuple) and len(result) < len(index) else [result]
    ):
        labels = getattr(part, "index", None)
        is_labelled = isinstance(labels, pd.Index) and not isinstance(labels, pd.RangeIndex)
        if (
            is_labelled
            and len(part) == len(index)
            and not part.index.equals(index)
            and part.index.isin(index).all()
        ):
            raise DataError(
                f"{who} returned its rows in another order than those of data. End it with "
                ".reindex(data.index)."
            )


def common_index(arrays: Mapping[str, Raw]) -> pd.Index:
    """The index of arrays that must be of one length and, where labelled, in one order."""
    for name, values in arrays.items():
        if isinstance(values, str):
            raise DataError(
                f"{name}={values!r} is a column name, which works only with from_formula. "
                "Pass the column itself."
            )
        if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
            raise DataError(f"{name} must have one value for each row, not {values!r}.")
    first = next(iter(arrays))
    n = len(arrays[first])
    if n == 0:
        raise DataError(f"{first} has no rows.")
    index, indexed = None, ""
    for name, values in arrays.items():
        if len(values) != n:
            raise DataError(f"{name} has {len(values):,} rows, but {first} has {n:,}.")
        if isinstance(values, pd.Series | pd.DataFrame):
            if index is None:
                index, indexed = values.index, name
            elif not values.index.equals(index):
                raise index_mismatch(name, values.index, indexed, index)
    return pd.RangeIndex(n) if index is None else index


def refuse_missing_labels(labels: pd.Series, name: str, index: pd.Index) -> None:
    missing = labels.isna().to_numpy()
    if missing.any():
        raise DataError(
            f"{name} has missing labels in rows {listing(index[missing])}. Every row must belong "
            "to a known unit: fill in the labels or drop those rows."
        )


def describe_cells(bad: Array, name: str, columns: list[str] | None, index: pd.Index) -> str:
    """Name the array, its first column at fault and the rows of that column."""
    bad = bad.reshape(len(bad), -1)
    column = int(np.argmax(bad.any(axis=0)))
    if columns is not None and len(columns) == bad.shape[1] and columns[column] != name:
        name = f"{name} (column {columns[column]!r})"
    elif bad.shape[1] > 1:
        name = f"{name} (column {column})"
    return f"{name}, in rows {listing(index[bad[:, column]])}"


def incomplete_rows(
    values: Array, name: str, columns: list[str] | None, index: pd.Index
) -> Array | None:
    """A mask of the cells that are missing, if any are. Infinities are refused."""
    if values.dtype.kind != "f":
        missing = np.asarray(pd.isna(values))
        return missing if missing.any() else None
    flat = values.ravel("K")
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(flat.dot(flat)):
            return None
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"There are infinite values in {describe_cells(infinite, name, columns, index)}. "
            "Look for a logarithm of zero or a division by zero, or replace them with NaN."
        )
    missing = np.isnan(values)
    return missing if missing.any() else None
