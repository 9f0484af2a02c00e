"""From a treatment as the user holds it to its arms, in order."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, factorize, holds_numbers
from mest.data.formula import FormulaData, used_frame
from mest.data.rows import Rows
from mest.exceptions import DataError, listing

# Numbers with more values than this are taken for a dose that was not declared.
_MOST_ARMS = 12


def asked_rows(rows: Rows) -> Rows:
    """The rows before the incomplete ones were dropped."""
    return Rows(rows.source, rows.subset, frame=rows.frame, subset=rows.subset)


def kept_among_asked(rows: Rows) -> Array:
    kept = np.zeros(len(rows.source), dtype=bool)
    kept[slice(None) if rows.positions is None else rows.positions] = True
    return kept if rows.subset is None else kept[rows.subset]


def as_arms(labels: pd.Series, name: str) -> pd.Categorical:
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return pd.Categorical(labels)
    codes, levels = factorize(labels)
    if len(levels) > _MOST_ARMS and holds_numbers(labels):
        raise DataError(
            f"The treatment {name!r} has {len(levels):,} values. For a dose pass continuous=True; "
            "for so many arms make it a pandas Categorical."
        )
    return pd.Categorical.from_codes(codes, levels)


def formula_arms(built: FormulaData) -> pd.Series:
    """The treatment of the complete rows. An arm that only the others had stays as a category."""
    ((name, factor),) = built.designs["arms"].factors.items()
    value = factor.evaluate(used_frame(asked_rows(built.rows)))
    if value.numbers is None:
        arms = pd.Categorical.from_codes(value.codes, pd.Index(value.levels, tupleize_cols=False))
        arms = arms if built.rows.subset is None else arms.remove_unused_categories()
    elif value.numbers.shape[1] == 1:
        numbers = pd.Series(value.numbers[:, 0])
        is_whole = (np.abs(numbers) < 2**53).eq(numbers.notna()).all() and not (numbers % 1).any()
        arms = as_arms(numbers.astype("Int64") if is_whole else numbers, name)
    else:
        raise DataError(f"The treatment {name!r} must be one column.")
    return pd.Series(arms[kept_among_asked(built.rows)], built.rows.index, name=name)


class Arms(NamedTuple):
    """Of two arms the treated one is second.

    Attributes:
        codes: Each row's position among the `levels`, or −1.
        values: The treatment itself if it is made of numbers, or else the codes.
        treated: The position of the treated arm, if that is known.
    """

    levels: list[Raw]
    codes: Array
    values: Array
    treated: int | None


def read_arms(labels: pd.Series, name: str, treated: Raw) -> Arms:
    arms = as_arms(labels, name)
    levels, codes = arms.categories.tolist(), arms.codes.astype(int)
    if len(levels) < 2:
        raise DataError(
            f"The treatment {name!r} needs two or more arms, but is {listing(levels) or 'missing'} "
            "in every row, so the other arm has no rows."
        )
    if treated is not None and (np.ndim(treated) or treated not in levels):
        raise DataError(
            f"treated={treated!r} is not a value of {name!r}, which has {listing(levels)}."
        )
    treated = 1 if treated is None and set(levels) == {0, 1} else treated
    if len(levels) == 2 and treated is not None and levels.index(treated) == 0:
        levels, codes = levels[::-1], np.where(codes < 0, -1, 1 - codes)
    is_numeric = holds_numbers(pd.Series(levels))
    numbers = as_floats(levels, name) if is_numeric else np.arange(len(levels))
    position = None if treated is None else levels.index(treated)
    return Arms(levels, codes, np.append(numbers, np.nan)[codes], position)
