"""Hash labels by their values, because each partition may store them in another type."""

import datetime
import numbers
import re

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, holds_numbers
from mest.data.labels import spelling

_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?")


def _key(label: Raw) -> float | str:
    if isinstance(label, tuple):
        return " ".join(str(_key(part)) for part in label)
    if isinstance(label, datetime.datetime | np.datetime64):
        return float(pd.Timestamp(label).to_datetime64().astype("M8[us]").astype(np.int64))
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(label).to_timedelta64().astype("m8[us]").astype(np.int64))
    if isinstance(label, numbers.Number | np.bool_):
        return float(label) + 0.0  # type: ignore[arg-type]
    # "15" must meet 15, to be reported. Longer numbers would lose digits and collide.
    text = spelling(label)
    return float(text) + 0.0 if _NUMBER.fullmatch(text) else text


def hashed(labels: pd.Series) -> Array:
    """Equal labels get equal hashes, and so do texts that are nearly the same."""
    dtype = labels.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        ticks = labels.to_numpy().astype(f"{dtype.kind}8[us]").astype(np.int64)
        return pd.util.hash_array(ticks.astype(float))
    if holds_numbers(labels):
        return pd.util.hash_array(as_floats(labels, "groups") + 0.0)
    codes, distinct = pd.factorize(labels)
    keys = np.array([*map(_key, distinct), ""], dtype=object)
    is_text = np.array([isinstance(key, str) for key in keys])
    hashes = np.empty(len(keys), dtype=np.uint64)
    hashes[is_text] = pd.util.hash_array(keys[is_text], categorize=False)
    hashes[~is_text] = pd.util.hash_array(keys[~is_text].astype(float))
    return hashes[codes]


def concatenated(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Tables of labels as one, with no value rounded to fit a common type."""
    if any(not table.dtypes.equals(tables[0].dtypes) for table in tables):
        tables = [table.astype(object) for table in tables]
    return pd.concat(tables, ignore_index=True)
