"""Declare that a fit's inputs came from earlier models."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mest.exceptions import DataError

Input = Callable[[Any, pd.DataFrame], Any]


@dataclass(frozen=True)
class Dependent:
    """A fit whose inputs came from earlier models. Make one with `depends`."""

    fit: Any
    weights: Input | None = None
    offset: Input | None = None
    columns: Mapping[str, Input] = field(default_factory=dict)


def depends(
    fit: Any,
    *,
    weights: Input | None = None,
    offset: Input | None = None,
    columns: Mapping[str, Input] | None = None,
) -> Dependent:
    """Declare that a fit's inputs came from earlier models, so that their uncertainty reaches it.

    Each function is `f(models, data)` and returns one value for each row of `data`. At the
    fitted values it must give what the fit was given.

    Args:
        fit: A fit that `stack` accepts.
        weights: Gives the fit's weights.
        offset: Gives the fit's offset.
        columns: For each variable that was generated, such as a residual, its function.
    """
    if columns is not None and not isinstance(columns, Mapping):
        raise DataError(
            "columns must be a dict from a variable's name to a function f(models, data)."
        )
    given = {"weights": weights, "offset": offset, **(columns or {})}
    for name, func in given.items():
        if func is not None and not callable(func):
            raise DataError(
                f"depends needs a function f(models, data) for {name!r}, not its values."
            )
    if all(func is None for func in given.values()):
        raise DataError("depends needs at least one of weights, offset and columns.")
    return Dependent(fit, weights, offset, dict(columns or {}))
