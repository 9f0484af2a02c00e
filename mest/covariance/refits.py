"""Estimates under other weights, and the covariances that they give."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.exceptions import DataError

# The options of each covariance that fits the model again.
RESAMPLING = {"jackknife": (), "bootstrap": ("reps", "seed")}


def check_bootstrap(reps: Raw = 999, seed: Raw = None) -> int:
    """The number of replicates."""
    if isinstance(reps, bool) or not isinstance(reps, numbers.Integral) or int(reps) < 2:
        raise DataError(f"reps must be a whole number of at least 2, such as 999, not {reps!r}.")
    is_number = isinstance(seed, numbers.Integral) and int(seed) >= 0
    if not (seed is None or is_number or isinstance(seed, np.random.Generator)):
        raise DataError(
            f"seed must be a whole number that is not negative, or a NumPy Generator, not {seed!r}."
        )
    return int(reps)


@dataclass(eq=False)
class Refits:
    """The fitted parameters in each replicate.

    Attributes:
        params: (replicates, k), with NaN in the rows of those that failed.
        labels: What each is called, if not by its number.
        counts: How many identical replicates each stands for, if not one.
        is_bootstrap: Whether their quantiles mean anything.
        seed: It gives the draws again, if each has a sandwich of its own.
    """

    params: Array
    labels: pd.Index | None = None
    counts: Array | None = None
    is_bootstrap: bool = False
    seed: int | None = None

    @property
    def is_sound(self) -> Array:
        return ~np.isnan(self.params[:, 0])

    def about_their_mean(self) -> Array:
        return np.atleast_2d(np.cov(self.params[self.is_sound], rowvar=False))

    def about(self, centre: Array, coefficients: Array) -> Array:
        """Σ c (θ − centre)(θ − centre)ᵀ, in which a failed replicate counts as an average one."""
        sound = self.is_sound
        deviations, kept = self.params[sound] - centre, coefficients[sound]
        return (deviations.T * kept) @ deviations * (coefficients.sum() / kept.sum())

    def without_labels(self) -> Refits:
        return replace(self, labels=None)
