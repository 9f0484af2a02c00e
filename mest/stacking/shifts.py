"""A fit's offset or exposure on every row of the data, and under counterfactual settings."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from mest._typing import Array
from mest.data.columns import as_floats
from mest.stacking.alignment import differs, numeric_columns
from mest.stacking.designs import Settings

# How a column becomes an offset, an exposure or a weight: a function of it, and then a constant
# that is added (True) or is a factor (False).
_FORMS: dict[str, tuple[Callable[[Array], Array], bool]] = {
    "shifted": (lambda column: column, True),
    "logged": (np.log, True),
    "logit": (special.logit, True),
    "scaled": (lambda column: column, False),
    "inverted": (lambda column: 1 / column, False),
    "squared": (lambda column: column * column, False),
}
_OF_ROLE = {
    "offset": ("shifted", "logged", "logit", "scaled"),
    "exposure": ("scaled",),
    "weights": ("scaled", "inverted"),
    "column": tuple(_FORMS),
}


def _apply(form: str, column: Array, constant: float) -> Array:
    func, adds = _FORMS[form]
    return func(column) + constant if adds else func(column) * constant


def _constant(form: str, column: Array, values: Array) -> float | None:
    """The constant with which `form` turns the column into the values, if there is one."""
    func, adds = _FORMS[form]
    row = int(np.argmax(np.abs(values[:1000]))) if not adds else 0
    constant = float(values[row] - func(column[row]) if adds else values[row] / func(column[row]))
    matches = np.isfinite(constant) and not any(
        differs(_apply(form, column[rows], constant), values[rows]).any()
        for rows in (slice(200), slice(None))
    )
    return constant if matches else None


@dataclass
class Shift:
    """The values on every row, NaN where unknown, and the columns that give them, with how."""

    values: Array
    sources: dict[Hashable, tuple[str, float]] = field(default_factory=dict)

    @property
    def is_opaque(self) -> bool:
        """Whether it varies in a way that no column explains."""
        return not self.sources and np.nanmax(self.values) > np.nanmin(self.values)

    def reads(self, name: Hashable) -> bool:
        return name in self.sources

    def under(self, *settings: Settings) -> Array:
        """The values under the first of `settings` that sets one of its columns."""
        for given in settings:
            for name, (form, constant) in self.sources.items():
                if name in given:
                    return _apply(form, given[name], constant)
        return self.values

    def column(self, frame: pd.DataFrame) -> Array:
        return self.under({name: as_floats(frame[name], str(name)) for name in self.sources})


def find_shift(role: str, values: Array, frame: pd.DataFrame, positions: Array | None) -> Shift:
    """The fit holds `values` for its own rows only, so look for a column that gives them."""
    rows = slice(None) if positions is None else positions
    known = np.full(len(frame), np.nan)
    known[rows] = values
    columns = dict(numeric_columns(frame))
    if np.ptp(values) == 0:
        # A constant holds on the other rows too, unless it may be a column that varies there.
        candidates = (
            _apply(form, c[rows], 0.0)
            for c in columns.values()
            if np.ptp(c) > 0
            for form in ("shifted", "logged")
        )
        is_ambiguous = any(not differs(candidate, values).any() for candidate in candidates)
        return Shift(known if is_ambiguous else np.full(len(frame), values[0]))
    sources, extended = {}, []
    for name, column in columns.items():
        for form in _OF_ROLE[role]:
            constant = _constant(form, column[rows], values)
            # Any offset of two values, one of them zero, is a multiple of some indicator.
            is_scaled = (role, form) == ("offset", "scaled")
            if constant is None or (is_scaled and len(pd.unique(values)) < 3):
                continue
            sources[name] = (form, constant)
            extended.append(_apply(form, column, constant))
            break
    agree = extended and not any(differs(other, extended[0]).any() for other in extended)
    return Shift(extended[0] if agree else known, sources)
