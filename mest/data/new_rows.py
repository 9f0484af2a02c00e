"""Match the rows that a prediction is asked for with the columns that were fitted."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, as_frame, refuse_unsplit, to_pandas
from mest.data.rows import Rows
from mest.exceptions import DataError, did_you_mean, listing

_CONSTANTS = {"const": "Intercept", "Intercept": "const"}


def as_table(given: Raw, variables: Collection[Hashable]) -> pd.DataFrame:
    """New data for a formula. A Series is one row if it is labelled by the variables."""
    if isinstance(given, pd.Series):
        labels = set(given.index)
        if set(variables) <= labels or given.name not in variables and labels & set(variables):
            return given.to_frame().T.infer_objects()
    return as_frame(_from_records(given))


def _from_records(given: Raw) -> Raw:
    is_records = isinstance(given, list) and given and isinstance(given[0], Mapping)
    return pd.DataFrame(given) if is_records else given


def _counts(labels: pd.Index) -> bool:
    """Whether the labels are just positions."""
    return labels.equals(pd.RangeIndex(len(labels)))


def as_design(given: Raw, names: list[str] | None, are_own: bool) -> tuple[Array, Rows]:
    """A design and its rows, by its labels if it has any.

    Args:
        names: The fitted columns.
        are_own: Whether the user named them, so that other labels mean other variables.
    """
    given, frame, index = _from_records(to_pandas(given)), None, None
    if isinstance(given, pd.Series) and names is not None:
        if len(names) > 1 or given.index.inferred_type == "string" and names[0] in given.index:
            given = given.to_frame().T.infer_objects().reset_index(drop=True)
        else:
            index = given.index
    has_fields = isinstance(given, np.ndarray) and given.dtype.names is not None
    if has_fields or isinstance(given, pd.DataFrame | Mapping):
        frame = given if isinstance(given, pd.DataFrame) else as_frame(given)
        given, index = _fitted_columns(frame, names, are_own), frame.index
    matrix = as_floats(given, "exog")
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1) if names and len(names) == 1 else matrix.reshape(1, -1)
    if names is not None and matrix.shape[1] != len(names):
        raise DataError(f"exog has {matrix.shape[1]} columns, but the model has {listing(names)}.")
    source = pd.RangeIndex(len(matrix)) if index is None else index
    return matrix, Rows(source, frame=frame, is_labelled=index is not None)


def _fitted_columns(frame: pd.DataFrame, names: list[str] | None, are_own: bool) -> pd.DataFrame:
    labels = list(map(str, frame.columns))
    if names is None or labels == names:
        return frame
    labels = [
        _CONSTANTS[label]
        if _CONSTANTS.get(label, label) not in labels and label not in names
        else label
        for label in labels
    ]
    lacking = [name for name in names if name not in labels]
    if not lacking:
        if repeated := [name for name in names if labels.count(name) + names.count(name) > 2]:
            raise DataError(f"Several columns are called {repeated[0]!r}. Rename or drop one.")
        return frame.iloc[:, [labels.index(name) for name in names]]
    if not are_own or _counts(frame.columns):
        return frame
    refuse_unsplit(lacking[0], frame.columns)
    others = [label for label in labels if label not in names]
    raise DataError(
        f"exog lacks {listing(lacking)} of the model's columns, and has {listing(labels)}."
        f"{did_you_mean(lacking[0], others)} Name them alike, or pass .to_numpy() to match "
        "columns by position."
    )


def row_values(rows: Rows, values: Raw, name: str) -> Array:
    """An offset or the like for each of the rows; a Series goes by its labels."""
    values = to_pandas(values)
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(rows.source):
        index = rows.index
        # The labels 0, 1, … of a new table do not name the first rows of another.
        may_match = values.index.is_unique and (len(values) == len(index) or not _counts(index))
        if not rows.is_labelled:
            values = values.to_numpy()
        elif may_match and index.isin(values.index).all():
            return as_floats(values.loc[index], name)
    return as_floats(rows.select(values, name), name)


def source_column(rows: Rows, name: str, values: Array) -> bool | None:
    """False if `values` are the named column, True if they are its logarithm, or else None."""
    try:
        column = as_floats(rows.select(name, name), name)
    except DataError:
        return None
    if getattr(values, "dtype", None) != column.dtype or values.shape != column.shape:
        return None
    if np.array_equal(column, values):
        return False
    return True if (column > 0).all() and np.allclose(np.log(column), values, 1e-12, 0) else None
