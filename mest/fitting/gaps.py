"""Catch missing values that a function silently takes for numbers."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable

import numpy as np

from mest._typing import Array


def compared_gaps(
    columns: dict[Hashable, Array], psi_with: Callable[[dict[Hashable, Array]], Array]
) -> tuple[Hashable, Array] | None:
    """The first column whose gaps `psi` compares, and the rows where it does.

    NaN compares as False, so in an indicator a gap acts just like a very high or a very low
    value. One that is masked acts like both, and one that is handled like neither.
    """
    gappy = {name: c for name, c in columns.items() if 0 < np.isnan(c).sum() < c.size}
    if not gappy:
        return None
    as_is = psi_with({})

    def filled(names: Iterable[Hashable], sign: int) -> Array:
        far = {name: sign * (10 * np.nanmax(np.abs(gappy[name])) + 1) for name in names}
        try:
            return psi_with({n: np.where(np.isnan(gappy[n]), far[n], gappy[n]) for n in names})
        except (ArithmeticError, LookupError, ValueError):  # outside what psi accepts
            return np.full_like(as_is, np.nan)

    if len(gappy) > 1 and all(np.array_equal(as_is, filled(gappy, sign)) for sign in (-1, 1)):
        return None
    for name in gappy:
        low, high = filled([name], -1), filled([name], 1)
        passes = ((as_is == low) != (as_is == high)) & np.isfinite(low + high)
        if passes.any():
            return name, np.asarray(passes.any(axis=1))
    return None
