"""Declare that a fit's inputs came from earlier models."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from mest._typing import Raw
from mest.exceptions import DataError, check_option, listing

Input = Callable[[Raw, pd.DataFrame], Raw]


@dataclass(frozen=True)
class Dependent:
    """A fit whose inputs came from earlier models. Make one with `depends`."""

    fit: Raw
    weights: Input | None = None
    offset: Input | None = None
    columns: Mapping[str, Input] = field(default_factory=dict)
    has_stack_weights: bool | None = None
    on_override: Mapping[str, str] | None = None


def depends(
    fit: Raw,
    *,
    weights: Input | None = None,
    offset: Input | None = None,
    columns: Mapping[str, Input] | None = None,
    has_stack_weights: bool | None = None,
    on_override: str | Mapping[str, str] | None = None,
) -> Dependent:
    """Declare that a fit's inputs came from earlier models, so that their uncertainty reaches it.

    Each function is `f(models, data)` and returns one value for each row of `data`. At the
    fitted values it must give what the fit was given.

    Args:
        fit: A fit that `stack` accepts.
        weights: Gives the fit's weights, or any multiple of them.
        offset: Gives the fit's offset.
        columns: For each variable that was generated, such as a residual, its function. It is
            followed wherever the fit holds it, the outcome included.
        has_stack_weights: Whether the stack's `weights` are a factor of the fit's already. Needed
            only where `stack` cannot tell, and asks.
        on_override: Whether `predict(a=...)` should "hold" the generated columns and offset, as
            for a control function, or "recompute" them, as for a clever covariate. A dict says it
            for each column, or for "offset". Needed only where the stack warns.
    """
    if columns is not None and not isinstance(columns, Mapping):
        raise DataError(
            "columns must be a dict from a variable's name to a function f(models, data)."
        )
    roles = [(name, f) for name, f in (("weights", weights), ("offset", offset)) if f is not None]
    given = [*roles, *(columns or {}).items()]
    for name, func in given:
        if not callable(func):
            raise DataError(
                f"depends needs a function f(models, data) for {name!r}, not its values."
            )
    if has_stack_weights not in (None, True, False):
        raise DataError(f"has_stack_weights must be True or False, not {has_stack_weights!r}.")
    if has_stack_weights is None and not given:
        raise DataError("depends needs at least one of weights, offset and columns.")
    names = [*(columns or {}), *["offset"] * (offset is not None)]
    choices = _checked_choices(on_override, names)
    return Dependent(fit, weights, offset, dict(columns or {}), has_stack_weights, choices)


def _checked_choices(given: Raw, names: list[str]) -> dict[str, str] | None:
    if given is None:
        return None
    if not names:
        raise DataError("on_override is for generated columns and offsets, but there are none.")
    choices: Raw = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name, choice in choices.items():
        if name not in names:
            raise DataError(f"on_override names {name!r}, but depends has only {listing(names)}.")
        check_option("on_override", choice, ("hold", "recompute"))
    return choices
