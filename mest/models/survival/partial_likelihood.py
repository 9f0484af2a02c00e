"""Cox's partial likelihood under weights, with its derivatives and baseline hazard.

At an event time, let S₀ be the weighted risk of those at risk, q the share of it that belongs to
the d rows with events, and W their weight. Under Efron's rule each of d steps has the weight W / d
and the risk S₀ (1 − f q), for f = 0, 1/d, …, (d − 1)/d. Under Breslow's, f is zero. With d held
fixed, a row's score residual (Lin and Wei 1989) is the derivative of the score in its weight.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from mest._options import options
from mest._products import weighted_cross
from mest._typing import Array, Raw
from mest.derivatives.traced import Traced, combine, linear_map, value_of
from mest.exceptions import DataError
from mest.models.survival.risk_sets import RiskSets

# A risk set this much smaller than a later one would be lost in the rounding of a running sum.
_SWAMPED = 1e7
# Columns are taken so many numbers at a time, since large temporary arrays are slow to get.
_PIECE = 2**17

# By slot, m and δ such that a step's mean of x among those at risk is m + δ f / (1 − f q).
Means = tuple[Array, Raw]


class Cohort:
    """What does not change with the parameters. The design, offset and weights may be traced.

    Attributes:
        weights: All that multiplies each row. One of weight zero counts for nothing.
        deaths: The weight of the events in each slot.
        tied: The slots with several events, under Efron's rule.
        ties: The same risk sets, with only the events in those slots.
    """

    def __init__(
        self, sets: RiskSets, exog: Array, offset: Array | None, weights: Array, counts: Array
    ) -> None:
        self.sets, self.weights, plain = sets, weights, value_of(weights)
        self.counted = plain != 0
        self.centre = np.abs(plain) @ value_of(exog) / (np.abs(plain).sum() or 1.0)
        self.exog, self.offset = exog, offset
        self.deaths = linear_map(sets.of_events, weights)
        ties = np.rint(linear_map(sets.of_events, counts * self.counted)).astype(int)
        self.is_live = linear_map(sets.of_events, 1.0 * self.counted) > 0
        is_tied = (ties > 1) & sets.efron
        self.tied = np.flatnonzero(is_tied)
        self.ties = replace(sets, event=sets.event & is_tied[sets.leaves])
        self._sizes = sizes = ties[self.tied]
        if 40 * sizes.sum() > options.max_design_bytes:
            raise DataError(
                f"Efron's rule takes a step for each of {sizes.sum():,} tied events, which is too "
                "many to hold. Use ties='breslow', or raise mest.options.max_design_bytes."
            )
        self._firsts = np.cumsum(sizes) - sizes
        self.fractions = np.arange(sizes.sum()) - np.repeat(self._firsts, sizes)
        self.fractions = self.fractions / np.repeat(sizes, sizes)

    def centred(self, columns: slice) -> Array:
        x, centre = self.exog[:, columns], self.centre[columns]
        x = x - centre if isinstance(x, Traced) else np.subtract(x, centre, order="F")
        return x if self.counted.all() else x * self.counted[:, None]

    @cached_property
    def x(self) -> Array:
        """The design, centred."""
        return self.centred(slice(None))

    @property
    def pieces(self) -> list[slice]:
        width = max(_PIECE // len(self.counted), 1)
        return [slice(j, j + width) for j in range(0, len(self.centre), width)]

    def over_steps(self, func: Callable[[Array, Array], Array], q: Array, untied: float) -> Array:
        """For each slot, the mean of `func(f, 1 − f q)` over Efron's steps."""
        means, f = np.full(len(self.sets), untied), self.fractions
        if len(f):
            values = func(f, 1 - f * np.repeat(q[self.tied], self._sizes))
            means[self.tied] = np.add.reduceat(values, self._firsts) / self._sizes
        return means


class PartialLikelihood:
    """At some parameters, which may be traced. Arrays go by row or by slot.

    Attributes:
        risk: exp(xβ + offset − `level`).
        at_risk: S₀, or one where there is no event.
        rate: W / S₀, the hazard by Breslow's rule.
    """

    def __init__(self, cohort: Cohort, params: Array) -> None:
        self.cohort, self.sets, live = cohort, cohort.sets, cohort.is_live
        eta = cohort.exog @ params
        eta = eta if cohort.offset is None else eta + cohort.offset
        seen = value_of(eta)[cohort.counted]
        self.level = seen.max() - min(np.ptp(seen) / 2, 300.0) if len(seen) else 0.0
        self.eta = (eta - self.level) * cohort.counted
        self.risk = np.exp(self.eta)
        self.weighted_risk = self.risk * cohort.weights
        self._careful = False
        at_risk = self._of_those_at_risk(self.weighted_risk)
        sizes = np.abs(value_of(at_risk))
        if (np.maximum.accumulate(sizes[::-1])[::-1] > _SWAMPED * sizes)[live].any():
            self._careful = True
            at_risk = self._of_those_at_risk(self.weighted_risk)
        self.at_risk = np.where(live, at_risk, 1.0)
        self.rate = cohort.deaths / self.at_risk
        self.has_ties = bool(len(cohort.tied))
        self._q: Raw = None
        if self.has_ties:
            self._q = linear_map(cohort.ties.of_events, self.weighted_risk) / self.at_risk
        self._moments: dict[tuple[int, int], Array] = {}

    def _of_those_at_risk(self, rows: Array) -> Array:
        return linear_map(partial(self.sets.of_those_at_risk, careful=self._careful), rows)

    def _plain_moment(self, j: int, power: int) -> Array:
        q = value_of(self._q) if self.has_ties else self._q
        return self.cohort.over_steps(lambda f, left: f**j / left**power, q, float(j == 0))

    def moment(self, j: int, power: int) -> Array:
        """The mean of fʲ / (1 − f q)ᵖᵒʷᵉʳ over each slot's steps."""
        if (j, power) not in self._moments:
            found = self._plain_moment(j, power)
            if isinstance(self._q, Traced):
                slope = power * self._plain_moment(j + 1, power + 1)
                found = combine(found, (cast(Array, self._q), slope))
            self._moments[j, power] = found
        return self._moments[j, power]

    def exposure(self, by_slot: Callable[[int], Array]) -> Array:
        """Each row's sum of some amount over its steps at risk.

        `by_slot(j)` is the sum of fʲ times that amount. A tied row misses the share f of a step.
        """
        whole = linear_map(partial(self.sets.while_at_risk, careful=self._careful), by_slot(0))
        if not self.has_ties:
            return whole
        return whole - linear_map(self.cohort.ties.at_own_event, by_slot(1))

    @cached_property
    def hazards(self) -> Array:
        """The baseline hazard that each row has been exposed to."""
        return self.exposure(lambda j: self.rate * self.moment(j, 1))

    def _means_of(self, x: Array) -> Means:
        rows, scales = x * self.weighted_risk[:, None], self._per_risk[:, None]
        mean = self._of_those_at_risk(rows) * scales
        if not self.has_ties:
            return mean, None
        return mean, mean * self._q[:, None] - linear_map(self.cohort.ties.of_events, rows) * scales

    @cached_property
    def _per_risk(self) -> Array:
        return self.cohort.is_live / self.at_risk

    def _exposure_to(self, means: Means) -> Array:
        """Each row's sum of the steps' hazards times their means of x."""

        def by_slot(j: int) -> Array:
            found = means[0] * (self.rate * self.moment(j, 1))[:, None]
            if means[1] is None:
                return found
            return found + means[1] * (self.rate * self.moment(j + 1, 2))[:, None]

        return self.exposure(by_slot)

    @cached_property
    def _martingale_residuals(self) -> Array:
        return self.sets.event - self.risk * self.hazards

    def _score_residuals_of(self, x: Array) -> Array:
        mean, tilt = means = self._means_of(x)
        mean = mean if tilt is None else mean + tilt * self.moment(1, 1)[:, None]
        rows = x * self._martingale_residuals[:, None] - linear_map(self.sets.at_own_event, mean)
        return rows + self._exposure_to(means) * self.risk[:, None]

    def score_residuals(self) -> Array:
        cohort = self.cohort
        if isinstance(self.weighted_risk, Traced):
            return self._score_residuals_of(cohort.x)
        rows = np.empty(cohort.exog.shape, order="F")
        for columns in cohort.pieces:
            rows[:, columns] = self._score_residuals_of(cohort.centred(columns))
        return rows

    # The rest is for plain numbers.

    def value(self) -> float:
        cohort, logs = self.cohort, np.log(np.abs(self.at_risk))
        logs += cohort.over_steps(lambda f, left: np.log(np.abs(left)), self._q, 0.0)
        return float((cohort.weights * self.sets.event) @ self.eta - cohort.deaths @ logs)

    def score(self) -> Array:
        return (self.cohort.weights * self._martingale_residuals) @ self.cohort.x

    def _squares_of_means(self, weight_of: Callable[[int], Array]) -> Array:
        """Σ c x̄x̄ᵀ over the steps, given each slot's sums of c (f / (1 − f q))ʲ."""
        cohort, tied, k = self.cohort, self.cohort.tied, len(self.cohort.centre)
        mean, tilt = np.empty((len(self.sets), k), order="F"), np.empty((len(tied), k), order="F")
        for columns in cohort.pieces:
            mean[:, columns], own = self._means_of(cohort.x[:, columns])
            if self.has_ties:
                tilt[:, columns] = own[tied]
        squares = weighted_cross(mean, weight_of(0), mean)
        if not self.has_ties:
            return squares
        mixed = weighted_cross(mean[tied], weight_of(1)[tied], tilt)
        return squares + mixed + mixed.T + weighted_cross(tilt, weight_of(2)[tied], tilt)

    @cached_property
    def squares(self) -> Array:
        """The information, before the risk sets' means are taken out."""
        return weighted_cross(self.cohort.x, self.weighted_risk * self.hazards, self.cohort.x)

    def information(self) -> Array:
        deaths = self.cohort.deaths
        return self.squares - self._squares_of_means(lambda j: deaths * self.moment(j, j))

    def score_variance(self, square_weights: Array) -> Array:
        """If the model holds and the rows are independent. Without weights, the information."""
        x, risks = self.cohort.x, self.risk * square_weights
        whole, tied = self._of_those_at_risk(risks), linear_map(self.sets.of_events, risks)
        mixed = weighted_cross(x, risks, self._exposure_to(self._means_of(x)))
        of_means = self._squares_of_means(
            lambda j: self.rate * (whole * self.moment(j, j + 1) - tied * self.moment(j + 1, j + 1))
        )
        return weighted_cross(x, risks * self.hazards, x) - mixed - mixed.T + of_means

    # The baseline hazard, of a row whose `risk` is one

    @property
    def jumps(self) -> Array:
        """Its step at each slot."""
        return self.rate * self.moment(0, 1)

    @property
    def jump_variances(self) -> Array:
        """If the model holds, at known parameters and without sampling weights."""
        return self.rate * self.moment(0, 2) / self.at_risk

    def pull_on_jumps(self, chosen: Array) -> tuple[Array, Array]:
        """The derivative of the sum of the `chosen` jumps in each row's weight.

        It comes in two parts: through the row's event, and through its risk.
        """
        scales = chosen * self._per_risk
        by_event = linear_map(self.sets.at_own_event, scales * self.moment(0, 1))
        return by_event, -self.risk * self.exposure(
            lambda j: self.rate * self.moment(j, 2) * scales
        )
