"""pandas objects as records of arrays, because pandas' own pickles change between its versions."""

import contextlib
import datetime
import pkgutil
import sys
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array

Record = tuple[str, dict[str, Any]]
_MASKED = pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray


def describe(obj: Any) -> Record | None:
    """The record of a value that is not left to its own pickle."""
    if isinstance(obj, pd.DataFrame):
        columns = [_column(column) for _, column in obj.items()]
        return "table", {"columns": columns, "index": obj.index, "labels": obj.columns}
    if isinstance(obj, pd.Series):
        return "series", {"values": _column(obj), "index": obj.index, "name": obj.name}
    if isinstance(obj, pd.RangeIndex):
        return "range", {"start": obj.start, "stop": obj.stop, "step": obj.step, "name": obj.name}
    if isinstance(obj, pd.MultiIndex):
        return "levels", {"levels": [*obj.levels], "codes": [*obj.codes], "names": [*obj.names]}
    if isinstance(obj, pd.Index):
        freq = obj.freq if obj.dtype.kind in "mM" and hasattr(obj, "freq") else None
        return "index", {"values": _column(obj), "name": obj.name, "freq": freq}
    if isinstance(obj, pd.api.extensions.ExtensionArray):
        return _describe_column(obj)
    return _describe_scalar(obj)


def _column(values: pd.Series | pd.Index) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _describe_column(array: Any) -> Record:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = {"categories": dtype.categories, "ordered": dtype.ordered}
        return "categorical", {"codes": array.codes, **levels}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned times", {"utc": array.tz_convert(None).to_numpy(), "zone": dtype.tz}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": array.astype("int64"), "freq": dtype.freq}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {"left": array.left, "right": array.right, "closed": array.closed}
    if isinstance(dtype, pd.SparseDtype):
        return "sparse", {"values": array.to_dense(), "fill_value": dtype.fill_value}
    if isinstance(array, _MASKED):
        values = array.to_numpy(dtype.numpy_dtype, na_value=False)
        return "nullable", {"values": values, "missing": array.isna(), "dtype": dtype.name}
    values = array.to_numpy(object, na_value=None)
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        schema = pyarrow.schema([("", dtype.pyarrow_dtype)]).serialize().to_pybytes()
        return "arrow", {"values": values, "schema": schema}
    name = f"string[{dtype.storage}]" if dtype.name == "string" else str(dtype)
    return "column", {"values": values, "dtype": name}


def _describe_scalar(obj: Any) -> Record | None:
    if obj is pd.NA or obj is pd.NaT:
        return "missing", {"is_time": obj is pd.NaT}
    if isinstance(obj, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
        return "element", {"index": pd.Index([obj])}
    if isinstance(obj, pd.offsets.BaseOffset) and type(obj).__module__.startswith("pandas"):
        # A frequency's letters differ between versions, and its class's name does not.
        options = {name: value for name, value in obj.kwds.items() if name != "calendar"}
        options |= {"n": obj.n, "normalize": obj.normalize}
        return "frequency", {"name": type(obj).__name__, "options": options}
    if isinstance(obj, datetime.datetime) and _is_from_pytz(obj.tzinfo):
        return "datetime", {"time": pd.Timestamp(obj).as_unit("us")}
    if _is_from_pytz(obj) and obj.zone in (None, "UTC"):
        return "fixed zone", {"offset": obj.utcoffset(None)}
    if isinstance(obj, datetime.tzinfo):
        name = getattr(obj, "zone", None) or getattr(obj, "key", None)
        return None if name is None else ("zone", {"name": name})
    if type(obj).__module__.startswith("scipy.stats") and _is_named_distribution(obj):
        return "distribution", {"name": obj.name}  # its own pickle holds a random generator
    return None


def _is_from_pytz(obj: object) -> bool:
    return isinstance(obj, datetime.tzinfo) and type(obj).__module__.startswith("pytz")


def _is_named_distribution(obj: Any) -> bool:
    known: Any = getattr(sys.modules["scipy.stats"], str(getattr(obj, "name", "")), None)
    return type(known) is type(obj) and (known.a, known.b) == (obj.a, obj.b)


def _series(values: Any, index: pd.Index | None = None, name: object = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)  # or pandas would infer text and times


def _table(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, labels
    return frame


def _index(values: Any, name: object, freq: object) -> pd.Index:
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    if freq is not None:
        with contextlib.suppress(ValueError):  # a day is 24 hours in some versions only
            index.freq = freq
    return index


def _zoned(utc: Array, zone: datetime.tzinfo) -> Any:
    # By name, which gives the kind of zone that this pandas would, and so an equal dtype.
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(getattr(zone, "key", zone)).array


def _nullable(values: Array, missing: Array, dtype: str) -> Any:
    return pd.api.types.pandas_dtype(dtype).construct_array_type()(values, missing)


def _typed(values: Array, dtype: str) -> Any:
    """As objects, with NaN for gaps, if this pandas lacks the type."""
    for name in (dtype, dtype.replace("string[pyarrow]", "string")):
        with contextlib.suppress(ImportError, TypeError):
            if name != "str" or isinstance(pd.api.types.pandas_dtype(name), pd.StringDtype):
                return pd.array(values, name)
    return np.where(pd.isna(values), np.nan, values)


def _arrow(values: Array, schema: bytes) -> Any:
    try:
        import pyarrow
    except ImportError:
        return pd.array(values.tolist())
    kind = pyarrow.ipc.read_schema(pyarrow.py_buffer(schema)).types[0]
    return pd.array(values.tolist(), pd.ArrowDtype(kind))


BUILDERS: dict[str, Callable[..., Any]] = {
    "table": _table,
    "series": _series,
    "range": pd.RangeIndex,
    "levels": pd.MultiIndex,
    "index": _index,
    "categorical": pd.Categorical.from_codes,
    "zoned times": _zoned,
    "periods": lambda ordinals, freq: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(freq)),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "sparse": lambda values, fill_value: pd.arrays.SparseArray(values, fill_value=fill_value),
    "nullable": _nullable,
    "column": _typed,
    "arrow": _arrow,
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "element": lambda index: index[0],
    "frequency": lambda name, options: getattr(pd.offsets, name)(**options),
    "datetime": lambda time: time.to_pydatetime(),
    "fixed zone": lambda offset: datetime.timezone(offset),
    "zone": lambda name: zoneinfo.ZoneInfo(name),
    "distribution": lambda name: pkgutil.resolve_name(f"scipy.stats:{name}"),
}
