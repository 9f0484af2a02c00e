"""Checks on a column that is about to become dummies."""

import datetime

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.data.columns import number_read_as_text, refuse_text
from mest.data.dates import are_days, are_months_or_clock_times
from mest.data.times import order_against_alphabet
from mest.exceptions import DataError, warn

_TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Period,
    np.datetime64,
    np.timedelta64,
)
# A categorical with this few levels was surely meant, even if they read "0" and "1".
_MOST_MEANT = 30


def check_unasked_levels(
    name: str, levels: list[Raw], is_categorical: bool, is_outcome: bool
) -> None:
    """Refuse numbers and times that would become levels although nobody wrote `C()`."""
    if not levels:
        return
    advice = f" If its values are categories, write C({name})."
    advice = " An outcome must be numbers." if is_outcome else advice
    texts = [level for level in levels if isinstance(level, str)]
    if not is_categorical:
        for level in levels:
            if isinstance(level, (*_TIMES, complex)):
                raise DataError(
                    f"Column {name!r} holds {type(level).__name__} values. Convert it to numbers, "
                    f"for example dates to elapsed days.{advice}"
                )
    if is_categorical and len(levels) <= _MOST_MEANT:
        return
    dates = _without_notes(texts)
    if dates and not is_categorical and are_days(dates):
        raise DataError(
            f"Column {name!r} holds dates as text, such as {dates[0]!r}. Convert it with "
            f"pandas.to_datetime, and then to elapsed days.{advice}"
        )
    if isinstance(text := number_read_as_text(pd.Series(levels, dtype=object)), str):
        raise refuse_text(f"Column {name!r}", text, advice)
    if dates and not is_categorical and are_months_or_clock_times(dates):
        warn(
            f"Column {name!r} holds times as text, such as {dates[0]!r}, and each becomes a dummy. "
            f"For a trend convert it to numbers.{advice}"
        )


def _without_notes(texts: list[str]) -> list[str]:
    """A few stray notes, such as "unknown", do not make a column of dates categorical."""
    numbered = [text for text in texts if any(map(str.isdigit, text))]
    return numbered if len(numbered) >= 0.8 * len(texts) else []


def in_contrast_order(levels: list[Raw], contrast: object) -> list[Raw]:
    """Times go in time order under a contrast whose meaning depends on the order."""
    kind = contrast if isinstance(contrast, type) else type(contrast)
    is_ordinal = kind.__name__ in ("Poly", "Diff", "Helmert")
    return is_ordinal and order_against_alphabet(levels) or levels


def refuse_same_names(levels: list[Raw], name: str) -> None:
    """Levels such as 1 and "1" would give their columns one name."""
    seen: dict[str, object] = {}
    for level in levels:
        if (first := seen.setdefault(str(level), level)) is not level:
            raise DataError(
                f"{name!r} holds both {first!r} and {level!r}, whose columns would have one name. "
                "Give the column one type, with .astype(str) or pandas.to_numeric."
            )
