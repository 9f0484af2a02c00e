"""A fit's offset or exposure on every row of the data, and under counterfactual settings."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.stacking.alignment import differs, numeric_columns

# How a column becomes an offset or an exposure, up to a constant.
_FORMS = {
    "shifted": (lambda column, c: column + c, lambda column, values: values - column),
    "logged": (
        lambda column, c: np.log(column) + c,
        lambda column, values: values - np.log(column),
    ),
    "scaled": (lambda column, c: column * c, lambda column, values: values / column),
}


@dataclass
class Shift:
    """The values on every row, NaN where unknown, and the columns that give them, with how."""

    values: Array
    sources: dict[Any, tuple[str, float]] = field(default_factory=dict)

    @property
    def is_opaque(self) -> bool:
        """Whether it varies in a way that no column explains."""
        return not self.sources and np.nanmax(self.values) > np.nanmin(self.values)

    def under(self, overrides: dict[str, Any]) -> Any:
        for column, (form, constant) in self.sources.items():
            if column in overrides:
                return _FORMS[form][0](overrides[column], constant)
        return self.values


def find_shift(role: str, values: Array, frame: pd.DataFrame, positions: Array | None) -> Shift:
    """The fit holds `values` for its own rows only, so look for a column that gives them."""
    rows = slice(None) if positions is None else positions
    known = np.full(len(frame), np.nan)
    known[rows] = values
    columns = dict(numeric_columns(frame))
    if np.ptp(values) == 0:
        # A constant holds on the other rows too, unless it may be a column that varies there.
        candidates = (
            f(c[rows], 0.0)
            for c in columns.values()
            if np.ptp(c) > 0
            for f, _ in list(_FORMS.values())[:2]
        )
        is_ambiguous = any(not differs(candidate, values).any() for candidate in candidates)
        return Shift(known if is_ambiguous else np.full(len(frame), values[0]))
    sources, extended = {}, []
    for name, column in columns.items():
        for form in ("scaled",) if role == "exposure" else ("shifted", "logged"):
            apply, solve = _FORMS[form]
            constant = float(solve(column[rows][0], values[0]))
            if np.isfinite(constant) and not differs(apply(column[rows], constant), values).any():
                sources[name] = (form, constant)
                extended.append(apply(column, constant))
    agree = extended and not any(differs(other, extended[0]).any() for other in extended)
    return Shift(extended[0] if agree else known, sources)
