"""Turn a column, however it is stored, into floats or labels."""

import decimal
import numbers
import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mest._typing import Array, Raw
from mest.exceptions import DataError, did_you_mean, listing

_NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)
_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+−<>(]?\s*[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%€$)]?\s*"
)
_MISSING_AS_TEXT = frozenset(
    {"", ".", "..", "-", "--", "?", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "missing"}
)

COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class FreshTable(pd.DataFrame):
    """Floats that mest has just built and nobody can change, which therefore need no copy."""


def any_in_row(flags: ArrayLike) -> Array:
    """Which rows of a vector or table hold a true flag."""
    flags = np.asarray(flags)
    if flags.ndim == 1:
        return flags
    table = flags.reshape(len(flags), -1)
    is_column = table.shape[1] == 1 and table.dtype == bool
    return table[:, 0] if is_column else np.asarray(table.any(axis=1))


def is_dask(data: object) -> bool:
    return hasattr(data, "__dask_graph__")


def to_pandas(values: Raw) -> Raw:
    """Convert polars and Arrow objects; anything else is returned as it is."""
    library = type(values).__module__.partition(".")[0]
    if library == "polars":
        values = values.collect() if hasattr(values, "collect") else values
        try:
            return values.to_pandas()
        except ImportError:  # polars converts through pyarrow, which it does not require
            if hasattr(values, "columns"):
                return pd.DataFrame(values.to_dict(as_series=False))
            return pd.Series(values.to_list(), name=values.name)
    if library == "pyarrow":
        return values.to_pandas()
    if is_dask(values):
        raise DataError(
            "Dask data can be given only to from_formula or FunctionModel. "
            "Use one of them, or call .compute() first."
        )
    return values


def as_frame(data: Raw) -> pd.DataFrame:
    """A DataFrame that later edits of `data` do not reach."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not COPIES_ON_WRITE)
    if isinstance(data, Mapping):
        # DataFrame.to_dict() gives each column as a dict by row label.
        data = {k: pd.Series(dict(c)) if isinstance(c, Mapping) else c for k, c in data.items()}
        lengths = {name: len(column) for name, column in data.items() if np.ndim(column)}
        if len(set(lengths.values())) > 1:
            raise DataError(f"The columns of data have unequal lengths: {lengths}.")
        indexes = [c.index for c in data.values() if isinstance(c, pd.Series)]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise DataError("The indexes of the Series in data disagree. Align them first.")
        return pd.DataFrame(dict(data), index=None if lengths else [0])
    if isinstance(data, pd.Series):
        return data.to_frame().copy()
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data).copy()
    raise DataError(f"data must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def snapshot(value: Raw) -> Raw:
    """A copy of an argument that holds data, so that later edits do not reach it."""
    return value.copy() if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


def refuse_unsplit(name: Hashable, columns: pd.Index) -> None:
    """Raise if a file's whole header, with this name in it, was read as a single column."""
    named = [column for column in columns if not str(column).startswith("Unnamed: ")]
    if len(named) != 1 or not isinstance(header := named[0], str):
        return
    for separator in (";", "\t", "|", ",", " "):
        parts = [part.strip(" \"'\ufeff") for part in header.split(separator)]
        if str(name) in parts and len(parts) > 1:
            option = 'r"\\s+"' if separator == " " else repr(separator)
            raise DataError(
                f"The data have the single column {header[:80]!r}, so the file was not split into "
                f"its fields. Read it with sep={option}"
                + (", and decimal=',' if its numbers have commas." if separator == ";" else ".")
            )


def column_advice(name: Hashable, columns: pd.Index) -> str:
    """What to try when a name is not among the columns."""
    if any(isinstance(c, str) and c != name and c.strip() == name for c in columns):
        return " The header has stray spaces. Remove them with data.columns.str.strip()."
    if advice := did_you_mean(name, columns):
        return advice
    advice = f" The columns are {listing(columns, 6)}."
    if len(columns) == 1 or any(str(c).startswith("Unnamed: ") for c in columns[1:]):
        advice += " If the file has lines above its header, read it with skiprows=."
    return advice


def get_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    if name not in frame.columns:
        refuse_unsplit(name, frame.columns)
        raise DataError(f"The data have no column {name!r}.{column_advice(name, frame.columns)}")
    column = frame[name]
    if column.ndim > 1:
        raise DataError(f"The data have several columns called {name!r}. Rename or drop one.")
    return column


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype != object:
        kind = getattr(column.dtype, "type", object)
        return column.dtype.kind in "biuf" or kind is decimal.Decimal
    kinds = set(map(type, column.dropna()))
    return all(issubclass(kind, _NUMBER_TYPES) for kind in kinds)


def holds_booleans(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column.dropna()) == "boolean"
    return column.dtype.kind == "b"


def holds_times(values: object) -> bool:
    kinds = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")
    return isinstance(values, pd.Series) and pd.api.types.infer_dtype(values) in kinds


def number_read_as_text(labels: pd.Series) -> Hashable | None:
    """The most telling value if the column is numbers that were read as text, else None."""
    counts = labels.value_counts()
    counts = counts[counts > 0]
    text = [str(value) for value in counts.index]
    numeric = np.array([bool(_NUMBER_AS_TEXT.fullmatch(value)) for value in text], dtype=bool)
    blank = np.array([value.strip().casefold() in _MISSING_AS_TEXT for value in text], dtype=bool)
    # A few stray notes ("refused") do not make a column of numbers categorical.
    others = ~numeric & ~blank
    if not numeric.any() or numeric.sum() < 4 * others.sum():
        return None
    # Among numbers "<5" is a limit of detection, but a few bounds by themselves are bands.
    bounds = sum(value.lstrip()[0] in "<>" for value in np.array(text)[numeric])
    if numeric.sum() < min(2 * bounds, 10):
        return None
    unreadable = pd.to_numeric(pd.Series(text, dtype=object), errors="coerce").isna().to_numpy()
    return counts.index[np.argmax(unreadable)]


def refuse_text(name: str, value: object, advice: str = "") -> DataError:
    return DataError(
        f"{name} holds text such as {value!r} where numbers are needed. Convert it with "
        "pandas.to_numeric, or read the file with the right decimal=, thousands= and "
        f"na_values=.{advice}"
    )


def _column_to_floats(column: pd.Series, name: str) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if holds_numbers(column):
        if column.dtype == object:
            column = column.where(column.notna(), np.nan)
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    present = column.dropna()
    if not len(present):
        return np.full(len(column), np.nan)
    if any(isinstance(value, str) for value in present):
        telling = number_read_as_text(present)
        first = next(value for value in present if isinstance(value, str))
        raise refuse_text(name, first if telling is None else telling)
    raise DataError(
        f"{name} holds values such as {present.iloc[0]!r}, which are not real numbers. "
        "Convert it first, for example dates to elapsed days."
    )


def as_floats(values: Raw, name: str) -> Array:
    """A new float64 array with NaN for whatever is missing."""
    values = to_pandas(values)
    if type(values) is FreshTable:
        return values.to_numpy(dtype=float)
    if isinstance(values, pd.DataFrame):
        floats = np.empty(values.shape, order="F")
        for j, (label, column) in enumerate(values.items()):
            if column.dtype == np.float64:
                floats[:, j] = column.to_numpy()
            else:
                floats[:, j] = _column_to_floats(column, f"Column {label!r} of {name}")
        return floats
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        label = getattr(values, "name", None)
        return _column_to_floats(
            pd.Series(values), name if label is None else f"{name} ({label!r})"
        )
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.data, name))
    if hasattr(values, "toarray"):
        raise DataError(f"{name} is a sparse matrix. Convert it with .toarray().")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"The rows of {name} have unequal lengths.") from error
    if array.dtype.kind in "biuf":
        return array.astype(float)
    flat = np.asarray(values, dtype=object) if array.dtype.kind in "US" else array
    return _column_to_floats(pd.Series(flat.ravel()), name).reshape(array.shape)


def borrowed_floats(column: pd.Series, name: str) -> Array:
    """Like `as_floats`, but a read-only view where pandas keeps others from writing to it."""
    if COPIES_ON_WRITE and column.dtype == np.float64:
        return column.to_numpy()
    return as_floats(column, name)


def may_index(whole_numbers: Array) -> bool:
    """Whether they could be positions or codes. Larger ones are amounts, whose powers overflow."""
    return bool(np.abs(whole_numbers).max(initial=0) <= max(len(whole_numbers), 10_000))


def plain_column(column: pd.Series) -> pd.Series:
    """Numbers as float64, or small whole ones as int64, so that `x**3` cannot overflow."""
    if column.dtype in (np.float64, np.bool_) or not holds_numbers(column):
        return column
    if holds_booleans(column):
        return column.astype("boolean" if column.isna().any() else bool)
    floats = as_floats(column, "the column")
    if column.dtype.kind in "iu" and may_index(floats):
        return column.astype(np.int64)
    return pd.Series(floats, index=column.index, name=column.name)


def is_nullable_text(dtype: np.dtype | pd.api.extensions.ExtensionDtype) -> bool:
    return getattr(dtype, "na_value", None) is pd.NA and dtype.type is str


def with_plain_text(
    frame: pd.DataFrame, only_gaps: bool = False, but: Collection[Hashable] = ()
) -> pd.DataFrame:
    """The frame with nullable and Arrow text as objects, whose comparisons are plain booleans.

    `only_gaps` saves time by leaving the columns that hold no `pd.NA`.
    """
    plain = frame.copy(deep=False)
    for j, dtype in enumerate(frame.dtypes):
        is_chosen = is_nullable_text(dtype) and frame.columns[j] not in but
        if is_chosen and (not only_gaps or frame.iloc[:, j].hasnans):
            values = frame.iloc[:, j].to_numpy(object, na_value=np.nan)
            plain.isetitem(j, pd.Series(values, frame.index, dtype=object))
    return plain


def as_labels(values: Raw, name: str) -> pd.Series:
    """One label for each row, by position. The rows of a table become tuples."""
    values = to_pandas(values)
    if isinstance(values, np.ndarray) and values.ndim == 2:
        values = pd.DataFrame(values)
    if isinstance(values, pd.DataFrame):
        if values.shape[1] == 1:
            return values.iloc[:, 0].reset_index(drop=True)
        tuples = pd.Series(list(values.itertuples(index=False, name=None)), dtype=object)
        return tuples.where(values.notna().all(axis=1).to_numpy(), None)
    if isinstance(values, pd.MultiIndex):
        return as_labels(values.to_frame(), name)
    if isinstance(values, str) or not hasattr(values, "__len__"):
        raise DataError(
            f"{name} must have one label for each row, not {values!r}. "
            "A column name works only with from_formula."
        )
    return pd.Series(values).reset_index(drop=True)


def sorted_labels(labels: Collection[Raw]) -> list[Raw]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, str(label)))


def factorize(labels: pd.Series) -> tuple[Array, pd.Index]:
    """Codes into the distinct labels in their natural order, with -1 for a missing label."""
    if labels.dtype == np.int64 and labels.is_monotonic_increasing:  # as clustered data often come
        is_new = np.diff(labels.to_numpy(), prepend=labels.iloc[0]) != 0
        codes = np.cumsum(is_new)
        is_new[0] = True
        return codes, pd.Index(labels.to_numpy()[is_new])
    if labels.dtype == np.float64 and len(labels) > 1000:  # as a treatment often is
        values = labels.to_numpy()
        ones = values == 1
        if 0 < np.count_nonzero(ones) == len(values) - np.count_nonzero(values == 0) < len(values):
            return ones.astype(np.intp), pd.Index([0.0, 1.0])
    try:
        codes, distinct = pd.factorize(labels, sort=True)
    except TypeError:
        distinct = pd.Index(sorted_labels(set(labels.dropna())), dtype=object, tupleize_cols=False)
        codes = distinct.get_indexer(labels)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    return codes, distinct
