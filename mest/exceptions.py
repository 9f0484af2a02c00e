"""Errors and warnings."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from types import FrameType

from mest._typing import Array

# The packages whose frames lie between a user's call and the code that answers it.
_INNER = ("mest", "functools", "contextlib")


class MestError(Exception):
    """Base of every error that mest raises."""


class DataError(MestError, ValueError):
    """The data, an option or the output of `psi` cannot be used."""


class ConvergenceError(MestError):
    """No root was found. `params` holds the last iterate."""

    def __init__(self, message: str, params: Array | None = None) -> None:
        super().__init__(message)
        self.params = params


class IdentificationError(MestError):
    """The data do not determine the parameters: singular bread, collinearity or separation."""


class RunawayError(IdentificationError, ConvergenceError):
    """The equations vanish only at infinity, which is both kinds of failure."""


class MissingMember(MestError, AttributeError):
    """It has no meaning for this object, or no longer. `hasattr` is then False."""


class MestWarning(UserWarning):
    """Base of every warning that mest gives."""


def caller_frame() -> tuple[FrameType, int]:
    """The nearest frame outside mest, and how far it is above the function that asks."""
    frame, depth = inspect.currentframe(), -1
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    warnings.warn(message, MestWarning, stacklevel=caller_frame()[1] + 1)


def did_you_mean(word: object, choices: Iterable[object]) -> str:
    by_folded = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], limit: int = 8) -> str:
    values = list(items)
    shown = ", ".join(repr(v.item() if hasattr(v, "item") else v) for v in values[:limit])
    return shown + (f" and {len(values) - limit:,} more" if len(values) > limit else "")


def check_option(name: str, value: object, choices: Iterable[object]) -> None:
    allowed = list(choices)
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise DataError(
            f"Unknown {name} {value!r}.{did_you_mean(value, allowed)} "
            f"Choose from {listing(allowed, 30)}."
        )


def check_keywords(owner: str, given: Iterable[str], allowed: Iterable[str]) -> None:
    known = list(allowed)
    for keyword in given:
        if keyword not in known:
            raise TypeError(
                f"{owner} got an unexpected keyword {keyword!r}.{did_you_mean(keyword, known)}"
            )
