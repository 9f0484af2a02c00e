"""Whole tables that are handed to a user's function."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, as_frame, holds_numbers, may_index, plain_column, to_pandas
from mest.data.rows import Rows, common_index
from mest.exceptions import DataError


def _for_arithmetic(column: pd.Series) -> pd.Series:
    column = plain_column(column)
    if column.dtype == "boolean":
        return pd.Series(as_floats(column, "the column"), index=column.index, name=column.name)
    return column


def clean_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with every numeric column in a type that NumPy computes with safely."""
    cleaned = frame.copy(deep=False)
    for j, dtype in enumerate(frame.dtypes):
        if dtype not in (np.float64, np.bool_) and holds_numbers(frame.iloc[:, j]):
            cleaned.isetitem(j, _for_arithmetic(frame.iloc[:, j]).to_numpy())
    return cleaned


def _clean_array(values: Raw, name: str) -> Array | pd.Series | pd.DataFrame:
    if isinstance(values, pd.Series):
        return _for_arithmetic(values).copy()
    if isinstance(values, pd.DataFrame):
        return clean_frame(as_frame(values))
    array = np.array(values)
    if array.dtype.kind in "iu":
        array = array.astype(np.int64 if may_index(array) else float)
    elif array.dtype.kind == "f" or (
        array.dtype == object and holds_numbers(pd.Series(array.ravel()))
    ):
        array = as_floats(values, name)
    array.flags.writeable = False
    return array


def clean_table(data: Raw) -> tuple[Raw, Rows]:
    """A private copy of a table, a dict of columns or an array, and its rows."""
    data = to_pandas(data)
    if isinstance(data, Mapping):
        if not data:
            raise DataError("data has no columns.")
        columns = {name: to_pandas(values) for name, values in data.items()}
        index = common_index({f"data[{name!r}]": values for name, values in columns.items()})
        table = {name: _clean_array(values, f"data[{name!r}]") for name, values in columns.items()}
        vectors = {name: np.asarray(values) for name, values in table.items() if values.ndim == 1}
        return table, Rows(index, frame=pd.DataFrame(vectors, index=index, copy=False))
    index = common_index({"data": data})
    if isinstance(data, pd.DataFrame):
        frame = as_frame(data)
        return clean_frame(frame), Rows(index, frame=frame)
    return _clean_array(data, "data"), Rows(index, is_labelled=isinstance(data, pd.Series))
