"""Rubin's rules: the variance and the degrees of freedom of a mean over imputations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mest._typing import Array
from mest.solvers.linear import invert


@dataclass(eq=False)
class Imputations:
    """What the fits to m completed data sets leave to know of any contrast.

    Attributes:
        within: The mean of their covariances.
        between: The covariance of their estimates, times 1 + 1/m.
        complete_df: Each parameter's degrees of freedom in the fits; infinite without `use_t`.
        is_chosen: Whether those are Satterthwaite's or the like, and not a count of the units.
    """

    m: int
    within: Array
    between: Array
    complete_df: Array
    is_chosen: bool

    def _missing_share(self, contrasts: Array) -> Array:
        within, between = ((contrasts @ v * contrasts).sum(1) for v in (self.within, self.between))
        return between / np.where(between > 0, within + between, 1.0)

    def _complete_df(self, contrasts: Array) -> Array:
        return np.where(contrasts != 0, self.complete_df, np.inf).min(axis=1)

    def single(self, contrasts: Array) -> Array:
        """Barnard and Rubin's (1999), which are Rubin's if the fits have infinitely many."""
        share = self._missing_share(contrasts)
        return _combined(share**2 / (self.m - 1), self._complete_df(contrasts), share)

    def missing_information(self, contrasts: Array) -> Array:
        share = self._missing_share(contrasts)
        return share + (1 - share) * 2 / (self.single(contrasts) + 3)

    def _mean_increase(self, contrasts: Array) -> float:
        within, between = (contrasts @ v @ contrasts.T for v in (self.within, self.between))
        return float(np.trace(between @ invert(within).matrix)) / len(contrasts)

    def joint_covariance(self, contrasts: Array) -> Array:
        """A few imputations cannot estimate `between` whole, so it is a multiple of `within`.

        That gives Li, Raghunathan and Rubin's (1991) statistic D₁.
        """
        return (1 + self._mean_increase(contrasts)) * contrasts @ self.within @ contrasts.T

    def f_test(self, contrasts: Array, statistic: float) -> tuple[float, float]:
        """F and its denominator degrees of freedom, for a statistic under `joint_covariance`."""
        q, complete = len(contrasts), float(self._complete_df(contrasts).min())
        if self.is_chosen:  # Hotelling's scaling, as in the fits' own joint tests
            statistic, complete = statistic * (complete - q + 1) / complete, complete - q + 1
        if not complete > 0:
            return np.nan, np.nan
        increase = self._mean_increase(contrasts)
        df = self.single(contrasts).item() if q == 1 else _joint_df(q, self.m, increase, complete)
        return statistic / q, min(df, 1e8)  # SciPy's F loses its digits towards infinity

    def joint(self, contrasts: Array) -> float:
        return self.f_test(contrasts, 0.0)[1]


def _combined(noise: Array | float, complete: Array | float, share: Array | float) -> Array:
    """From the reciprocal of the imputations' degrees of freedom, and the complete data's."""
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = (1 + np.divide(2, complete + 1)) / (complete * (1 - np.asarray(share)))
        return np.divide(1, noise + np.where(np.isinf(complete), 0.0, observed))


def _joint_df(q: int, m: int, increase: float, complete: float) -> float:
    t, share = q * (m - 1), increase / (1 + increase)
    if t <= 4:
        return float(_combined(2 * share**2 / (t * (1 + 1 / q)), complete, share))
    a = increase * t / (t - 2)
    if np.isfinite(complete):
        # Reiter's (2007) expansion, which needs enough complete data to hold.
        adjusted = complete * (complete + 1) / (complete + 3)
        first, second = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
        if second > 1:
            rest = first / (1 + a) ** 2 + (8 * first / second + 4) / (1 + a) + 4 / first
            rest += 16 * first / second**2 + 8 / second
            return 4 + second / (1 + a**2 * rest / (t - 4))
    return float(_combined(a**2 / (4 * a**2 + (t - 4) * (1 + a) ** 2), complete, share))
