"""Refuse a term that looks across rows, which would mean something else in each partition."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data import locality
from mest.data.factors import Evaluated, Factor
from mest.exceptions import DataError
from mest.partitioned.labels import concatenated


class Witnesses(NamedTuple):
    """A few rows of a partition, and a factor's values on them among all of its rows."""

    rows: pd.DataFrame
    values: Evaluated
    size: Array | None


def _agree(found: Evaluated, expected: Evaluated, size: Array | None) -> bool:
    if expected.missing().all() and found.missing().all():
        return True
    if expected.numbers is None or found.numbers is None or size is None:
        return found.numbers is expected.numbers and found.labels() == expected.labels()
    return locality.same_numbers(found.numbers, expected.numbers, size)


def _refusal(factor: Factor) -> DataError:
    return DataError(
        f"{factor.name!r} depends on other rows than its own, which is not available on Dask. "
        "Put it in a column first, or use center(), standardize() or another stateful transform."
    )


def check_within(factor: Factor, whole: Evaluated, frame: pd.DataFrame) -> Witnesses:
    """Try the factor on parts of one partition, and return rows to try with the others'."""
    columns, is_categorical = factor.variables, whole.numbers is None
    if factor.reads_other_rows(frame):
        raise _refusal(factor)
    size = None if whole.numbers is None else locality.sizes(whole.numbers)
    for rows in () if whole.missing().all() else locality.trials(frame, columns, 12):
        try:
            found = factor.evaluate(frame.iloc[rows], is_categorical)
        except DataError as error:
            raise _refusal(factor) from error
        if not _agree(found, whole.take(np.array(rows)), size):
            raise _refusal(factor)
    rows = locality.telling_rows(frame, columns)
    values = whole.take(np.array(rows))
    if values.codes is not None:  # only the levels of these rows need travel
        used, codes = np.unique(values.codes, return_inverse=True)
        levels = [values.levels[code] if code >= 0 else None for code in used]
        values = Evaluated(None, np.where(values.codes < 0, -1, codes), levels)
    return Witnesses(frame[columns].iloc[rows], values, size)


def check_between(factor: Factor, parts: list[Witnesses], is_categorical: bool) -> None:
    """Try rows of all the partitions together: within each, a variable may be constant."""
    pooled = concatenated([part.rows for part in parts])
    for name in pooled.columns:
        # Text as objects has other gaps than the type that pandas would infer for it.
        types = {part.rows[name].dtype for part in parts}
        if len(types) == 1:
            pooled[name] = pooled[name].astype(*types)
        elif pd.api.types.infer_dtype(pooled[name]) != "string":
            pooled[name] = pooled[name].infer_objects()
    ends = np.cumsum([len(part.rows) for part in parts])
    for frame, start in [(pooled, 0), *locality.crossed(pooled, factor.variables)]:
        try:
            found = factor.evaluate(frame, is_categorical)
        except DataError as error:
            if start:  # those rows were made up, and need not be valid
                continue
            raise _refusal(factor) from error
        for part, end in zip(parts, start + ends):
            if not _agree(found.take(np.arange(end - len(part.rows), end)), part.values, part.size):
                raise _refusal(factor)
