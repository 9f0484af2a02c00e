"""Overlap, effective sample sizes and covariate balance, from sums over the rows."""

from collections.abc import Sequence

import numpy as np

from mest._typing import Array, Raw
from mest.exceptions import warn
from mest.fitting.contract import Estimate
from mest.weighting import balance

EXTREME = 0.01
TWO_ARMS = ("untreated", "treated")


def flags(
    marks: Sequence[Array], fitted: Sequence[Array], used: Sequence[Array], h: Array | float
) -> Array:
    """The rows with extreme propensities, those of them with large weights, and those clipped."""
    # A small propensity does no harm where the population's h is as small.
    low = np.array(used) < EXTREME * np.minimum(1, 2 * h)
    clipped = np.not_equal(fitted, used)
    heavy = low & np.array(marks, dtype=bool)
    return np.array([by_arm.any(axis=0) for by_arm in (low, heavy, clipped)])


def describe_balance(
    estimate: Estimate, sums: Array, names: list[str] | None, levels: list[Raw]
) -> None:
    details = estimate.details
    details["balance"] = balance.differences(sums, names)
    details["effective_sizes"] = sizes = balance.effective_sizes(sums)[-1]
    labels: Sequence[str] = TWO_ARMS
    if len(levels) > 2:
        details["arms"], labels = levels, [f"in {level}" for level in levels]
    details["facts"]["Effective sizes"] = ", ".join(f"{n:,.0f} {s}" for n, s in zip(sizes, labels))


def describe_overlap(
    estimate: Estimate, tallies: Array, clip: tuple[float, float] | None, nobs: int
) -> None:
    extreme, heavy, clipped = tallies
    if clip is not None:
        estimate.notes.append(
            f"The propensities of {clipped:,.0f} rows were clipped to [{clip[0]:g}, {clip[1]:g}]."
        )
    if extreme:
        bounds = "0 for some arm" if "arms" in estimate.details else "0 or 1"
        estimate.notes.append(
            f"Extreme propensities, within {EXTREME:g} of {bounds}: {extreme:,.0f} of "
            f"{nobs:,} rows."
        )
        # A stray row on the side that it was always going to take does no harm.
        if heavy or extreme > 0.005 * nobs:
            estimate.notes[-1] += (
                " Overlap is poor, and the interval may be too short. Restrict the population, "
                "or see clip=."
            )
            warn(estimate.notes[-1])
