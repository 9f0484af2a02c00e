"""Hand data to a user's function so that what it edits does not last until the next call."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.data.columns import COPIES_ON_WRITE

Result = TypeVar("Result")

# With fewer cells, copying a table is quicker than locking its columns.
_SMALL = 2**17


class Guarded:
    """Arrays, tables or dicts of them, which mest owns. Anything else is passed as it is."""

    def __init__(self, *data: Raw) -> None:
        self._data = data

    def call(self, func: Callable[..., Result]) -> Result:
        """`func(*data)`: on read-only views, and on copies if it turns out to write."""
        try:
            return func(*map(_locked, self._data))
        except Exception as error:
            if not is_about_writing(error):
                raise
        return func(*map(_copied, self._data))


def is_about_writing(error: Exception) -> bool:
    return "readonly" in str(error).replace("-", "")


def _is_table(value: Raw) -> bool:
    return type(value) is dict and any(
        isinstance(v, np.ndarray | pd.Series) for v in value.values()
    )


def _copied(value: Raw) -> Raw:
    if _is_table(value):
        return {name: _copied(column) for name, column in value.items()}
    return value.copy() if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


def _locked(value: Raw) -> Raw:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
        return value
    if _is_table(value):
        return {name: _locked(column) for name, column in value.items()}
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    if COPIES_ON_WRITE or value.ndim == 1 or value.size < _SMALL:
        return value.copy(deep=not COPIES_ON_WRITE)
    frame = value.copy(deep=False)
    for j in range(value.shape[1]):
        if not _lock_column(value, j):
            frame.isetitem(j, value.iloc[:, j].array.copy())
    return frame.copy(deep=False)


def _lock_column(frame: pd.DataFrame, j: int) -> bool:
    """Make the memory under a column read-only, and say whether that took."""
    column = frame.iloc[:, j]
    if not isinstance(column.dtype, np.dtype):
        return False
    values = column.to_numpy()
    if values.flags.writeable and isinstance(values.base, np.ndarray):
        values.base.flags.writeable = False
        values = frame.iloc[:, j].to_numpy()
    return not values.flags.writeable
