"""Check and convert the arguments of a model's constructor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import (
    any_in_row,
    as_floats,
    as_labels,
    factorize,
    holds_numbers,
    number_read_as_text,
    to_pandas,
)
from mest.data.dates import are_days
from mest.data.labels import warn_about_near_duplicates
from mest.data.rows import (
    Rows,
    common_index,
    describe_cells,
    incomplete_rows,
    refuse_missing_labels,
)
from mest.data.sample import Sample
from mest.data.units import Units
from mest.exceptions import DataError, check_option, listing

_NUMERIC = ("endog", "exog", "weights", "freq_weights")

# From a model's arrays and its complete rows, the rows that it keeps whatever gaps they have.
Unread = Callable[[Mapping[str, Raw], Array], Array]


@dataclass
class Inputs:
    """Complete, read-only copies of a model's arrays."""

    arrays: dict[str, Array]
    column_names: dict[str, list[str] | None]
    sample: Sample


def rows_of(given: dict[str, Raw]) -> Rows:
    """Those of a model's arrays, which must agree."""
    arrays = {name: to_pandas(values) for name, values in given.items() if values is not None}
    is_labelled = any(isinstance(values, pd.Series | pd.DataFrame) for values in arrays.values())
    return Rows(common_index(arrays), is_labelled=is_labelled)


def without_weight(weights: Raw, n: int) -> Array:
    """The rows of weight zero. A gap there is no error, and the row does not count as dropped."""
    values = None if weights is None else as_floats(weights, "weights").ravel()
    return values == 0 if values is not None and len(values) == n else np.zeros(n, dtype=bool)


def prepare_inputs(
    given: dict[str, Raw], groups: Raw, missing: str, unread: Unread | None = None
) -> Inputs:
    check_option("missing", missing, ("raise", "drop", "none"))
    given = {name: to_pandas(values) for name, values in given.items() if values is not None}
    groups = to_pandas(groups)
    rows, complete, idle = rows_of({**given, "groups": groups}), None, None
    index = rows.source
    names = {name: _column_names(values) for name, values in given.items()}
    arrays = {name: _convert(values, name) for name, values in given.items()}
    checked = arrays if unread is None else _excused(arrays, {**given, "groups": groups}, unread)
    for name, values in checked.items():
        # "none" lets psi deal with gaps in the data, but nothing can stand in for a weight.
        if missing == "none" and not name.endswith("weights"):
            continue
        cells = incomplete_rows(values, name, names[name], index)
        if cells is None:
            continue
        idle = without_weight(arrays.get("weights"), len(index)) if idle is None else idle
        if missing != "drop" and (needed := (cells.T & ~idle).T).any():
            raise DataError(
                f"There are missing values in {describe_cells(needed, name, names[name], index)}. "
                "Pass missing='drop' to leave such rows out."
            )
        present = ~any_in_row(cells)
        complete = present if complete is None else complete & present
    labels = None if groups is None else as_labels(groups, "groups")
    if complete is not None:
        if not complete.any():
            raise DataError("No rows are left: every row has a missing value.")
        rows = rows.keep(complete, excused=idle)
        arrays = {name: values[complete] for name, values in arrays.items()}
        labels = None if labels is None else labels[complete]
    for name, values in arrays.items():
        values.flags.writeable = False
        if name in ("weights", "freq_weights"):
            check_weights(values, name, rows.index)
    units = make_units(labels, arrays.get("freq_weights"), rows.index)
    groups = None if labels is None else labels.to_numpy(copy=True)
    sample = Sample(rows, units, groups, arrays.get("weights"), arrays.get("freq_weights"))
    return Inputs(arrays, names, sample)


def _excused(arrays: dict[str, Array], given: dict[str, Raw], unread: Unread) -> dict[str, Array]:
    """With zeros in the rows that the model does not read."""
    gaps = np.any([any_in_row(pd.isna(values)) for values in arrays.values()], axis=0)
    if not (rows := unread(given, ~gaps)).any():
        return arrays
    return {
        name: np.where(rows, 0.0, values.T).T
        if values.dtype.kind == "f" and not name.endswith("weights")
        else values
        for name, values in arrays.items()
    }


def _column_names(values: Raw) -> list[str] | None:
    if isinstance(values, pd.DataFrame):
        return [str(label) for label in values.columns]
    name = getattr(values, "name", None)
    return None if name is None else [str(name)]


def default_column_names(exog: Array) -> list[str]:
    """As in statsmodels: "const" for the first constant column, and x1, x2, … for the others."""
    k = exog.shape[1]
    candidates = np.flatnonzero((exog[0] == exog[-1]) & (exog[0] != 0)) if len(exog) > 1 else ()
    first = next((j for j in candidates if (exog[:, j] == exog[0, j]).all()), k)
    return ["const" if j == first else f"x{j + (j < first)}" for j in range(k)]


def _convert(values: Raw, name: str) -> Array:
    if name not in _NUMERIC and not isinstance(values, pd.DataFrame):
        # A model's own arrays may hold labels or dates.
        is_vector = getattr(values, "ndim", 1) == 1 and not np.ndim(next(iter(values)))
        if is_vector and not holds_numbers(column := pd.Series(values)):
            categorical = isinstance(column.dtype, pd.CategoricalDtype)
            text = None if categorical or column.dtype.kind in "mM" else number_read_as_text(column)
            if text is None or are_days([str(text)]):
                return column.to_numpy(copy=True)
    array = as_floats(values, name)
    if name == "exog":
        if array.ndim > 2 or not array.size:
            raise DataError(f"exog must be a table with columns, not of shape {array.shape}.")
        return array[:, None] if array.ndim == 1 else array
    if name in _NUMERIC and array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    return array


def check_weights(weights: Array, name: str, index: pd.Index) -> None:
    if weights.ndim != 1:
        raise DataError(f"{name} must be one column, not of shape {weights.shape}.")
    if (weights < 0).any():
        raise DataError(
            f"{name} must not be negative, but are in rows {listing(index[weights < 0])}."
        )
    if name == "freq_weights" and (fractional := weights != np.round(weights)).any():
        raise DataError(
            f"freq_weights count identical rows, but are not whole numbers in rows "
            f"{listing(index[fractional])}. For sampling weights use weights=."
        )


def make_units(labels: pd.Series | None, counts: Array | None, index: pd.Index) -> Units:
    if labels is None:
        return Units(index, counts=counts)
    refuse_missing_labels(labels, "groups", index)
    codes, distinct = factorize(labels)
    warn_about_near_duplicates(distinct, "groups")
    if counts is not None:
        # A unit whose rows all count zero times is not in the expanded data.
        present = np.bincount(codes, counts) > 0
        if not present.all():
            return Units(distinct, codes, present.astype(float))
    return Units(distinct, codes)
