"""The levels that each get a curve of their own, from labels or the right side of a formula."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_labels, factorize, to_pandas
from mest.data.design import Coding, Design
from mest.data.formula import Terms
from mest.data.labels import warn_about_near_duplicates
from mest.data.levels import refuse_same_names
from mest.exceptions import DataError

_MOST_LEVELS = 1000
_CUT = "Cut a continuous variable into bands with pandas.cut, or use CoxPH."


def refuse_many(count: int, what: str) -> None:
    if count > _MOST_LEVELS:
        raise DataError(f"{what} has {count:,} levels, and each would get a curve. {_CUT}")


def vet(codings: dict[str, Coding]) -> None:
    for code, coding in codings.items():
        refuse_many(len(coding.levels or ()), repr(_bare(code)))


def designs_of(terms: Terms) -> dict[str, Terms]:
    """One for each variable, however the formula joins them, and each as a factor."""
    codes = dict.fromkeys(c if c.startswith("C(") else f"C({c})" for term in terms for c in term)
    return {f"~ {code}": [[code]] for code in codes}


def _bare(code: str) -> str:
    """`C(arm)` and `C(arm, levels=[1, 0])` as `arm`."""
    first = code[2:-1].partition(",")[0]
    return first if first.isidentifier() else code[2:-1]


def labels_of(tables: Mapping[str, pd.DataFrame], designs: Mapping[str, Design]) -> Raw:
    """The table of labels that the dummies of `designs_of` stand for, or None."""
    columns = {}
    for name, design in designs.items():
        ((code, contrast),), dummies = design.products[0], tables[name]
        levels, label = design.levels[code], _bare(code)
        codes = dummies.to_numpy() @ np.linalg.solve(np.asarray(contrast), np.arange(len(levels)))
        labels = pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).round().astype(int), levels)
        columns[code if label in columns else label] = pd.Series(labels, dummies.index)
    return pd.DataFrame(columns) if columns else None


def coded(labels: Raw) -> tuple[Raw, dict[str, pd.Index]]:
    """Columns of labels as a table of numbers with the same gaps, and each column's levels."""
    if (labels := to_pandas(labels)) is None:
        return None, {}
    is_indexed = isinstance(labels, pd.Series | pd.DataFrame)
    if not 1 <= np.ndim(labels) <= 2 or not np.size(labels):
        raise DataError("exog must be None, or one or more columns of labels with a row for each.")
    table = pd.DataFrame(labels)
    codes, levels = np.full(table.shape, np.nan), {}
    for j, name in enumerate(table.columns):
        if not isinstance(name, str) or name in levels:
            name = "level" if table.shape[1] == 1 else f"level{j + 1}"
        column = as_labels(table.iloc[:, j], name)
        is_known = column.notna().to_numpy()
        codes[is_known, j], distinct = factorize(column[is_known])
        refuse_many(len(distinct), repr(name))
        if not isinstance(column.dtype, pd.CategoricalDtype):
            warn_about_near_duplicates(distinct, repr(name))
        refuse_same_names(list(distinct), name)
        levels[name] = pd.Index(list(distinct), tupleize_cols=False)
    # They are not the data's values, so they must not go by the names of its columns.
    names = [f"level of {name}" for name in levels]
    return pd.DataFrame(codes, table.index, names) if is_indexed else codes, levels


def cells(
    codes: Array | None, levels: dict[str, pd.Index], counted: Array
) -> tuple[Array, pd.DataFrame]:
    """Each row's curve or −1, and the labels of the combinations that have a row that counts."""
    if codes is None:
        return np.zeros(len(counted), dtype=int), pd.DataFrame(index=range(1))
    whole, joint = codes.astype(int), np.zeros(len(codes), dtype=int)
    for column in whole.T:
        joint = np.unique(joint * _MOST_LEVELS + column, return_inverse=True)[1]
    present, firsts = np.unique(joint[counted], return_index=True)
    refuse_many(len(present), "The crossing of the variables")
    picks = whole[counted][firsts]
    table = pd.DataFrame({name: own[picks[:, j]] for j, (name, own) in enumerate(levels.items())})
    return pd.Index(present).get_indexer(joint), table
