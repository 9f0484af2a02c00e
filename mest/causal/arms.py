"""The arms of a treatment: their order, and which are the reference and the treated one."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.data.columns import (
    as_floats,
    as_labels,
    borrowed_floats,
    factorize,
    holds_numbers,
    to_pandas,
)
from mest.data.labels import warn_about_near_duplicates
from mest.data.levels import refuse_same_names
from mest.data.rows import common_index
from mest.exceptions import DataError, did_you_mean, listing

# More values than this are taken for a dose or an identifier, unless they are categories.
_MOST_ARMS, _MOST_CATEGORIES = 12, 200


class Arms(NamedTuple):
    """`reference` and `treated` are positions. Of two arms they are the first and the second."""

    levels: list[Raw]
    reference: int = 0
    treated: int | None = 1

    @property
    def description(self) -> str:
        others = (str(level) for j, level in enumerate(self.levels) if j != self.reference)
        return f"{', '.join(others)} against {self.levels[self.reference]}"


def refuse_dose(name: str, levels: list[Raw], is_categorical: bool) -> None:
    if len(levels) > (_MOST_CATEGORIES if is_categorical else _MOST_ARMS):
        advice = " If they are arms, make the column a pandas Categorical."
        raise DataError(
            f"The treatment {name!r} has {len(levels):,} values, too many to be arms. Cut a dose "
            "into a few with pandas.cut, or weight a regression on it by "
            f"TreatmentWeights(continuous=True).{advice * (len(levels) <= _MOST_CATEGORIES)}"
        )


def choose_arms(name: str, levels: list[Raw], treated: Raw, reference: Raw) -> Arms:
    if len(levels) < 2:
        raise DataError(
            f"The treatment {name!r} must have at least two values, but has {len(levels)}: "
            f"{listing(levels)}."
        )
    refuse_same_names(levels, name)
    own, base = (
        _position(name, levels, *pair) for pair in (("treated", treated), ("reference", reference))
    )
    if len(levels) > 2:
        return Arms(levels, base or 0, own)
    if own is None and base is None and set(levels) != {0, 1}:
        raise DataError(
            f"The treatment {name!r} has the values {listing(levels)}. Name the treated one with "
            "treated=, or the other with reference=."
        )
    if own is not None and own == base:
        raise DataError(
            f"Of two arms the reference is the untreated one, so {treated!r} cannot be both. Pass "
            "only one of treated= and reference=."
        )
    own = own if own is not None else levels.index(1) if base is None else 1 - base
    return Arms([levels[1 - own], levels[own]])


def _position(name: str, levels: list[Raw], keyword: str, level: Raw) -> int | None:
    if level is None:
        return None
    if isinstance(level, list | np.ndarray | pd.Series) or level is pd.NA or level not in levels:
        raise DataError(
            f"{keyword}={level!r} is not a value of {name!r}, which has "
            f"{listing(levels, _MOST_ARMS)}.{did_you_mean(level, levels)}"
        )
    return levels.index(level)


def refuse_absent(expected: Iterable[Raw], found: list[Raw]) -> None:
    if absent := [level for level in expected if level not in found]:
        raise DataError(
            f"The arm {listing(absent)} has no rows that are complete and of any weight, so its "
            "mean cannot be estimated. Leave it out with subset=, or if it is only a category that "
            "does not occur, with .cat.remove_unused_categories()."
        )


def coded(treatment: Raw, treated: Raw, reference: Raw) -> tuple[Raw, Arms | None]:
    """Each row's position among the arms. Zeros and ones that need no recoding have no `Arms`."""
    treatment = to_pandas(treatment)
    if not np.ndim(treatment) or np.shape(treatment)[1:] not in ((), (1,)):
        return treatment, None  # refused with the other arrays
    labels = as_labels(treatment, "treatment")
    is_categorical = isinstance(labels.dtype, pd.CategoricalDtype)
    if not is_categorical and holds_numbers(labels):
        numbers = borrowed_floats(labels, "treatment")
        is_coded = ((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all()
        if (is_coded and treated is None and reference is None) or np.isinf(numbers).any():
            return treatment, None  # infinities are refused with the other arrays too
    codes, found = factorize(labels)
    levels, name = found.tolist(), "treatment" if labels.name is None else str(labels.name)
    refuse_dose(name, levels, is_categorical)
    if not is_categorical:
        warn_about_near_duplicates(levels, repr(name))
    elif not is_binary(levels, treated, reference):
        # An arm without rows is refused by the fit, since a Dask partition may lack one.
        codes, levels = labels.cat.codes.to_numpy(), labels.cat.categories.tolist()
    arms = choose_arms(name, levels, treated, reference)
    positions = np.array([*map(arms.levels.index, levels), np.nan])[codes]
    if isinstance(treatment, pd.Series | pd.DataFrame):
        return pd.Series(positions, treatment.index, name=name), arms
    return positions, arms


def is_binary(levels: list[Raw], treated: Raw, reference: Raw) -> bool:
    """Whether the call asks for treated against untreated, so that no other arm is missed."""
    is_named = treated is not None or set(levels) <= {0, 1}
    return len(levels) <= 2 and reference is None and is_named


def side_by_side(designs: Raw, levels: list[Raw]) -> Raw:
    """`exog_arms` as one table, in the order of the arms."""
    if not isinstance(designs, Mapping) or set(designs) != set(levels):
        raise DataError(
            f"exog_arms must be a dict with a design for each of {listing(levels, _MOST_ARMS)}."
        )
    tables = {f"exog_arms[{level!r}]": to_pandas(designs[level]) for level in levels}
    index = common_index(tables)
    arrays = [as_floats(table, name).reshape(len(index), -1) for name, table in tables.items()]
    if len({array.shape for array in arrays}) > 1:
        raise DataError("The designs in exog_arms must all have the columns of exog.")
    is_labelled = any(isinstance(table, pd.Series | pd.DataFrame) for table in tables.values())
    return pd.DataFrame(np.hstack(arrays), index, copy=False) if is_labelled else np.hstack(arrays)
