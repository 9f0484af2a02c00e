"""The names of margins, which can be written in a hypothesis."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mest._typing import Raw


def _text(value: Raw, digits: int) -> str:
    if isinstance(value, float | np.floating):
        value = float(value)
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        whole = len(f"{abs(value):.0f}") if abs(value) < 1e15 else 0
        return f"{value:.{max(digits, whole)}g}"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)


def texts(values: Sequence[Raw]) -> list[str]:
    """For distinct values: as short as tells them apart."""
    for digits in range(6, 18):
        if len(set(found := [_text(value, digits) for value in values])) == len(values):
            return found
    return [repr(value) for value in values]


def assignments(table: pd.DataFrame) -> list[str]:
    """Words such as `a=1, age=50` for each row."""
    parts: list[list[str]] = [[] for _ in range(len(table))]
    for name, column in table.items():
        codes, distinct = pd.factorize(column)
        words = texts(list(distinct))
        for own, code in zip(parts, codes):
            own.append(f"{name}={words[code]}")
    return [", ".join(own) for own in parts]


def name_of(effect: str, setting: str, level: str) -> str:
    """Such as "a=1 | sex=F" or "x at a=1". The bar lets one column be both set and grouped by."""
    subject = " at ".join(filter(None, (effect, setting)))
    return " | ".join(filter(None, (subject, level))) or "average"
