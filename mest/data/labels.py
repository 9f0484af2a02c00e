"""Notice labels that are distinct to Python but probably not to whoever typed them."""

import re
import unicodedata
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.exceptions import listing, warn

# Signs that carry meaning, as in "A+", "A-", "A*" and "5%", are not among these.
_TRAILING = " .,;:!?。、،؛؟।"
_LOOKALIKES = str.maketrans("‐‑‒–—−‘’ʼ“”", "------'''\"\"")
_INVISIBLE = re.compile("[\u034f\u115f\u1160\u2800\ufe00-\ufe0f]")
_COLOUR_CODE = re.compile("\x1b\\[[0-9;]*m")
_RAISED_AFTER_DIGIT = re.compile("(?<=[0-9])(?=[¹²³⁰⁴-⁹₀-₉¼-¾])")


def spelling(label: object) -> str:
    """What is left of a label without its case, Unicode form, spacing and final punctuation."""
    if isinstance(label, tuple):
        return "\0".join(map(spelling, label))
    text = str(label)
    if not (text.isascii() and text.isprintable()):
        text = _COLOUR_CODE.sub("", text)
        # Otherwise 10² would become 102.
        text = unicodedata.normalize("NFKC", _RAISED_AFTER_DIGIT.sub("^", text))
        visible = (c for c in text if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf"))
        text = _INVISIBLE.sub("", "".join(visible)).translate(_LOOKALIKES)
    text = " ".join(text.casefold().split())
    return text.rstrip(_TRAILING) or text


def near_duplicates(labels: Collection[Hashable]) -> list[Raw]:
    """The first set of distinct labels that have one spelling, if there is any."""
    if isinstance(labels, pd.Index | pd.Series | np.ndarray):
        if labels.dtype.kind in "biufmM":
            return []
        labels = labels.tolist()
    spellings = list(map(spelling, labels))
    if len(set(spellings)) == len(spellings):
        return []
    variants: dict[str, list[Hashable]] = {}
    for key, label in zip(spellings, labels):
        variants.setdefault(key, []).append(label)
    return next(found for found in variants.values() if len(found) > 1)


def warn_about_near_duplicates(labels: Collection[Hashable], name: str) -> None:
    if variants := near_duplicates(labels):
        # Escaped, because they may look just the same. The shortest has the least to clean.
        clean, *others = sorted(map(ascii, variants), key=len)
        merges = ", ".join(f"{other}: {clean}" for other in others[:8])
        warn(
            f"{name} has labels that differ only by case, spaces, type, Unicode form, invisible "
            f"characters or final punctuation, such as {listing(variants)}. They are kept apart; "
            f"if they mean the same, merge them, as with .replace({{{merges}}})."
        )
