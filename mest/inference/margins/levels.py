"""Read `by=`: the rows of each average."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_labels, factorize
from mest.data.labels import warn_about_near_duplicates
from mest.exceptions import DataError, listing
from mest.fitting.choice import split_ways
from mest.fitting.contract import Problem

_MANY = 100


class Levels(NamedTuple):
    """Each row's position in `table`, or -1 if it is in no level."""

    codes: Array | None
    table: pd.DataFrame
    notes: list[str]


WHOLE = Levels(None, pd.DataFrame(index=[0]), [])


def _column(way: Raw, problem: Problem, default: str) -> tuple[Hashable, pd.Series]:
    rows, names = problem.sample.rows, problem.exog_names or []
    if rows.frame is None and isinstance(way, str) and way in names:
        return way, pd.Series(problem.exog[:, names.index(way)])
    if rows.frame is not None and isinstance(way, int) and way in rows.frame.columns:
        way = rows.frame[way]
    name = way if isinstance(way, str) else getattr(way, "name", None)
    return default if name is None else name, as_labels(rows.select(way, "by"), "by")


def read_levels(by: Raw, problem: Problem, present: Array) -> Levels:
    """Only the rows that are `present` make a level."""
    if by is None or (isinstance(by, list | tuple) and not by):
        return WHOLE
    ways = split_ways(by, problem.sample.rows)
    codes, distinct, notes = [], dict[Hashable, pd.Index](), []
    for i, way in enumerate(ways):
        name, column = _column(way, problem, "by" if len(ways) == 1 else f"by{i + 1}")
        if name in distinct:
            raise DataError(f"by has two columns called {name!r}. Rename or drop one.")
        own, distinct[name] = factorize(column)
        warn_about_near_duplicates(distinct[name], "by")
        codes.append(own)
        is_typed = isinstance(column.dtype, pd.CategoricalDtype)
        declared = column.cat.categories if is_typed else distinct[name]
        used = distinct[name][np.unique(own[present & (own >= 0)])]
        if len(empty := declared[~declared.isin(used)]):
            notes.append(
                f"No row with any weight has {listing(empty)} for {name!r}, "
                "so that level is left out."
            )
    table = np.column_stack(codes)
    complete = present & (table >= 0).all(axis=1)
    if not complete.any():
        raise DataError("by is missing in every row that the model uses.")
    if gaps := int(np.count_nonzero(present & ~complete)):
        notes.append(f"by is missing in {gaps:,} rows, which are in the fit but in no average.")
    combined = np.zeros(complete.sum(), dtype=int)
    for own, labels in zip(table[complete].T, distinct.values()):
        _, first, combined = np.unique(combined * len(labels) + own, True, True)
    if len(first) > max(_MANY, len(combined) / 2):
        raise DataError(
            f"by has {len(first):,} levels in {len(combined):,} rows. Cut a continuous column into "
            "bands with pd.cut, or set it to some values with at=."
        )
    of_rows = np.full(len(table), -1)
    of_rows[complete] = combined
    found = {
        name: labels[own] for (name, labels), own in zip(distinct.items(), table[complete][first].T)
    }
    return Levels(of_rows, pd.DataFrame(found), notes)
