"""Prove that no weights exist, and name the fewest columns that are to blame."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mest._typing import Array
from mest.exceptions import RunawayError, listing
from mest.solvers.one_sided import one_sided

_AT_RISK = (
    " If their arm was certain by design, as after a treatment that is never stopped, mark the "
    "other rows with at_risk=."
)


def _culprits(x: Array, rows_of: Callable[[list[int]], Array], names: Sequence[str]) -> list[str]:
    """Columns under which `rows_of` them all push one way, and of which none can be spared."""
    columns = list(range(x.shape[1]))
    if one_sided(rows_of(columns)) is None:
        return []
    constant = [j for j in columns if x[0, j] and np.allclose(x[:, j], x[0, j], 1e-12, 0)]

    def spared(needed: list[int], tried: list[int]) -> list[int]:
        """By halves, since a design may be wide and only a few of its columns at fault."""
        rest = [j for j in needed if j not in tried]
        if rest and one_sided(rows_of(rest)) is not None:
            return rest
        half = len(tried) // 2
        return spared(spared(needed, tried[half:]), tried[:half]) if half else needed

    needed = spared(columns, [j for j in columns if j not in constant])
    return [names[j] for j in [j for j in needed if j not in constant] or needed]


def refuse_separation(x: Array, arms: Array, names: Sequence[str], advice: str = _AT_RISK) -> None:
    """Raise if some coefficients never rank another arm above a row's own."""
    marks = np.eye(arms.max() + 1)
    pairs = [(arms != j, (marks[arms[arms != j]] - marks[j])[:, 1:]) for j in range(len(marks))]

    def rows_of(columns: list[int]) -> Array:
        parts = [gaps[:, :, None] * x[rows][:, None, columns] for rows, gaps in pairs]
        return np.concatenate(parts).reshape(-1, (len(marks) - 1) * len(columns))

    if culprits := _culprits(x, rows_of, names):
        raise RunawayError(
            f"There is complete or quasi-complete separation by {listing(culprits, 12)}: some rows "
            "had no chance of another arm, so no weights can balance them. Drop the term, merge "
            f"its levels or leave those rows out.{advice}"
        )


def refuse_unreachable(x: Array, means: Array, names: Sequence[str], label: object) -> None:
    """Raise unless positive weights on an arm's rows can give the target's means."""
    rows = np.vstack([-x, means])
    if culprits := _culprits(np.vstack([x, means]), lambda columns: rows[:, columns], names):
        raise RunawayError(
            f"No weights can balance {listing(culprits, 12)}: the mean in the target population "
            f"lies outside the values in the arm {label!r}, or on their edge. Drop the term, merge "
            "its levels, or restrict the population to where the arms overlap."
        )
