"""A member's design on every row of the data, with some variables set to other values."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats, get_column, holds_numbers
from mest.derivatives.traced import Traced, combine, value_of
from mest.exceptions import DataError

_CACHE_BYTES = 2**31


class Designs:
    """Builds each design once. One that is linear in what varies is never built again."""

    def __init__(self, recipe: Any, frame: pd.DataFrame) -> None:
        self.recipe, self.frame = recipe, frame
        self._built: dict[Hashable, Array] = {}
        self._linear: dict[Hashable, dict[Any, tuple[Array, Array]] | None] = {}

    def changed(self, settings: dict[Any, Any]) -> pd.DataFrame:
        frame = self.frame.copy(deep=False)
        for name, values in settings.items():
            is_flag = frame[name].dtype == np.bool_ and np.isin(values, (0, 1)).all()
            frame[name] = (
                np.asarray(values, dtype=bool)
                if is_flag and np.ndim(values)
                else bool(values)
                if is_flag
                else values
            )
        return frame

    def _build(self, settings: dict[Any, Any], keep: bool = True) -> Array:
        key = _key(settings)
        if key in self._built:
            return self._built[key]
        matrix = self.recipe.matrix(self.changed(settings))
        if keep:
            if len(self._built) * matrix.nbytes > _CACHE_BYTES or len(self._built) > 500:
                self._built.popitem()
            self._built[key] = matrix
        return matrix

    def matrix(self, settings: dict[Any, Any]) -> Any:
        """The design, traced if any of the settings is."""
        fixed, varying = {}, {}
        for name, values in settings.items():
            column = get_column(self.frame, name)
            values = (
                values if isinstance(values, Traced) or np.ndim(values) == 0 else np.asarray(values)
            )
            if np.shape(values) not in ((), (len(column),)):
                raise DataError(f"{name} must be set to one value, or to one for each row of data.")
            is_computed = (
                isinstance(values, Traced | np.floating)
                or getattr(values, "dtype", None) == np.float64
            )
            if is_computed and holds_numbers(column):
                varying[name] = values + np.zeros(len(column))
            else:
                fixed[name] = values
        if not varying:
            return self._build(fixed)
        slopes = self._slopes(fixed, tuple(varying))
        if slopes is not None:
            start = self._build(fixed | {name: base for name, (base, _) in slopes.items()})
            return sum(
                (slope * (varying[name] - base)[:, None] for name, (base, slope) in slopes.items()),
                start,
            )
        at = fixed | {name: value_of(values) for name, values in varying.items()}
        traced = {name: values for name, values in varying.items() if isinstance(values, Traced)}
        return combine(
            self._build(at),
            *((v[:, None], self._difference(at, name)) for name, v in traced.items()),
        )

    def _slopes(
        self, fixed: dict[Any, Any], names: tuple[Any, ...]
    ) -> dict[Any, tuple[Array, Array]] | None:
        """Each variable's base values and the design's slope in it, if the design is linear."""
        key = (_key(fixed), names)
        if key not in self._linear:
            self._linear[key] = None
            bases = {name: np.nan_to_num(as_floats(self.frame[name], str(name))) for name in names}
            steps = {name: np.abs(base).mean() or 1.0 for name, base in bases.items()}
            shifts = {
                name: step * np.random.default_rng(j).normal(0, 3, len(self.frame))
                for j, (name, step) in enumerate(steps.items())
            }
            try:
                start = self._build(fixed | bases)
                moved = {
                    n: self._build(fixed | bases | {n: bases[n] + steps[n]}, False) for n in names
                }
                probe = self._build(fixed | {n: bases[n] + shifts[n] for n in names}, False)
            except DataError:  # the probes are not levels, or lie outside a spline's knots
                return None
            slopes = {name: (bases[name], (moved[name] - start) / steps[name]) for name in names}
            expected = start + sum(slopes[name][1] * shifts[name][:, None] for name in names)
            size = np.nan_to_num(np.abs(probe)).max(axis=0)
            if (np.isnan(probe) == np.isnan(start)).all() and not (
                np.abs(probe - expected) > 1e-10 * size
            ).any():
                self._linear[key] = slopes
        return self._linear[key]

    def _difference(self, at: dict[Any, Any], name: Any) -> Array:
        x = at[name]
        step = 1e-5 * (np.nanstd(x) or np.nanmax(np.abs(x)) or 1.0)
        low, high = x - step, x + step
        if np.nanstd(x) > 0:  # stay inside a spline's knots
            low, high = np.maximum(low, np.nanmin(x)), np.minimum(high, np.nanmax(x))
        return (self._build(at | {name: high}) - self._build(at | {name: low})) / (high - low)[
            :, None
        ]


def _key(settings: dict[Any, Any]) -> Hashable:
    return tuple(
        (
            name,
            pd.util.hash_array(values).dot(np.arange(1, 2 * len(values), 2, dtype=np.uint64))
            if np.ndim(values)
            else np.asarray(values).item(),
        )
        for name, values in sorted(settings.items(), key=lambda item: str(item[0]))
    )
