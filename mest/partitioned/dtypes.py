"""Give partitions the types that their columns would have as one table in memory."""

from collections.abc import Hashable, Iterable

import pandas as pd

from mest.data.columns import is_nullable_text, with_plain_text
from mest.partitioned.running import DaskFrame


def text_types(data: DaskFrame) -> dict[Hashable, object]:
    """The types that text had before Dask converted it, as far as that shows, but for `object`."""
    import dask

    tables = []
    for step in data.expr.walk() if hasattr(data, "expr") else ():
        if type(step).__name__ in ("FromPandas", "FromDelayed"):
            tables += [o for o in step.operands if isinstance(o, pd.DataFrame) or "_data" in dir(o)]
        elif type(step).__name__ == "ArrowStringConversion":
            tables.append(step.operands[0]._meta)  # noqa: SLF001  (Dask's name for the types)
    if dask.config.get("dataframe.convert-string", None) is False:
        tables.append(data)
    dtypes = (table.dtypes.items() for table in tables if hasattr(table, "columns"))
    return {name: dtype for pairs in dtypes for name, dtype in pairs if dtype.type is str}


def with_own_text(types: dict[Hashable, object], frame: pd.DataFrame) -> pd.DataFrame:
    """Text in its `types`, or else as objects: the type decides what a gap compares as."""
    converted = [name for name, dtype in frame.dtypes.items() if is_nullable_text(dtype)]
    own = {name: types[name] for name in converted if name in types}
    return with_plain_text(frame.astype(own) if own else frame, only_gaps=True, but=own)


def partly_floats(dtypes: Iterable[pd.Series], columns: Iterable[Hashable]) -> list[Hashable]:
    """Those of the columns that are integers in some partitions and floats in others."""
    dtypes = list(dtypes)
    kinds = {name: {own[name].kind for own in dtypes} for name in columns}
    return [name for name, found in kinds.items() if "f" in found and found & {"i", "u"}]


def with_floats(frame: pd.DataFrame, columns: list[Hashable]) -> pd.DataFrame:
    return frame.astype(dict.fromkeys(columns, float))


def for_shuffling(frame: pd.DataFrame, categorical: list[Hashable]) -> pd.DataFrame:
    """Just these columns as categoricals: Dask cannot join a categorical with another type."""
    changes: dict[Hashable, object] = {}
    for name, dtype in frame.dtypes.items():
        if name in categorical and not isinstance(dtype, pd.CategoricalDtype):
            changes[name] = "category"
        elif name not in categorical and isinstance(dtype, pd.CategoricalDtype):
            changes[name] = object if frame[name].hasnans else dtype.categories.dtype
    return frame.astype(changes) if changes else frame
