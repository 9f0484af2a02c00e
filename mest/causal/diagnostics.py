"""Overlap, effective sample sizes and covariate balance, from sums over the rows."""

from collections.abc import Sequence

import numpy as np

from mest._typing import Array
from mest.data.sample import Sample
from mest.exceptions import warn
from mest.fitting.contract import Estimate

Clip = tuple[float, float] | None

EXTREME = 0.01


def tally(sample: Sample, z: Array, e: Array, clip: Clip, estimand: str) -> Array:
    """The rows with extreme propensities, those of them with large weights, and those clipped."""
    used = e if clip is None else np.clip(e, *clip)
    low, high = (used < EXTREME) & (estimand != "ATT"), (used > 1 - EXTREME) & (estimand != "ATU")
    return np.array([low | high, np.where(z == 1, low, high), used != e]) @ sample.row_counts


def sums(
    sample: Sample, z: Array, x: Array, arms: Sequence[Array] = (), tallies: Array | None = None
) -> Array:
    """Rows: the two arms, then the two weighted. Columns: Σw, Σw², the tallies, Σwx and Σwx²."""
    weights = np.array([1 - z, z, *arms]) * (1.0 if sample.weights is None else sample.weights)
    counted = weights * sample.row_counts
    counts = np.tile(np.zeros(3) if tallies is None else tallies, (len(weights), 1))
    sizes = counted.sum(axis=1), (counted * weights).sum(axis=1)
    return np.column_stack([*sizes, counts, counted @ x, counted @ (x * x)])


def describe(
    sums: Array, names: list[str] | None, clip: Clip, estimate: Estimate, nobs: int
) -> None:
    total, squares, extreme, heavy, clipped = sums[:, :5].T
    means, mean_squares = np.split(sums[:, 5:] / total[:, None], 2, axis=1)
    variance = (mean_squares - means**2)[:2].mean(axis=0)
    varies = variance > 1e-12 * mean_squares[:2].mean(axis=0)
    differences = (means[1::2] - means[::2])[:, varies] / np.sqrt(variance[varies])
    names = names or [f"x{j + 1}" for j in range(len(varies))]
    details = estimate.details
    details["balance"] = ([name for name, kept in zip(names, varies) if kept], differences.T)
    details["effective_sizes"] = sizes = (total**2 / squares)[-2:]
    details["facts"]["Effective sizes"] = f"{sizes[0]:,.0f} untreated, {sizes[1]:,.0f} treated"
    if clip is not None:
        estimate.notes.append(
            f"The propensities of {clipped[0]:,.0f} rows were clipped to [{clip[0]:g}, "
            f"{clip[1]:g}]."
        )
    if extreme[0]:
        estimate.notes.append(
            f"Extreme propensities, within {EXTREME:g} of 0 or 1: {extreme[0]:,.0f} of "
            f"{nobs:,} rows."
        )
        # A stray row on the side that it was always going to take does no harm.
        if heavy[0] or extreme[0] > 0.005 * nobs:
            estimate.notes[-1] += (
                " Overlap is poor, and the interval may be too short. Restrict the population, "
                "or see clip=."
            )
            warn(estimate.notes[-1])
