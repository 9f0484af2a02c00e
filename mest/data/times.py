"""Checks on the labels that put rows in time order."""

from __future__ import annotations

import pandas as pd

from mest.exceptions import DataError


def refuse_text_times(labels: pd.Series, what: str) -> None:
    """Text sorts "week 10" before "week 2", and most dates by their day or month."""
    if not isinstance(labels.iloc[0], str):
        return
    if not pd.Series(labels.unique()).astype(str).str.fullmatch(r"\d{4}(Q\d|(-\d\d){1,2})").all():
        raise DataError(
            f"{what} holds text such as {labels.iloc[0]!r}, whose order is unclear. Convert it to "
            "numbers, to dates or to an ordered categorical."
        )
