"""Score residuals of the Cox model (Lin and Wei 1989), with Breslow or Efron ties."""

from typing import Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.units import indicator
from mest.derivatives.traced import linear_map, value_of
from mest.exceptions import DataError
from mest.stacking.adapters.likelihoods import DiscreteOutcome, SingleIndex


class RiskSets:
    """As in statsmodels, a row is at risk from its entry time inclusive.

    Each stratum has a slot for the start of time and one for each of its event times. A row is
    at risk in the slots after `enters` up to and including `leaves`.
    """

    def __init__(self, time: Array, status: Raw, entry: Raw, strata: Raw, efron: bool) -> None:
        self.event, self.efron = np.asarray(status) == 1, efron
        strata = np.zeros(len(time), int) if strata is None else pd.factorize(np.asarray(strata))[0]
        times = np.unique(time[self.event])
        origin = strata * (len(times) + 1)
        ends = origin + np.searchsorted(times, time, side="right")
        starts = origin + (0 if entry is None else np.searchsorted(times, np.asarray(entry)))
        slots = np.union1d(origin, ends[self.event])
        self.slot_strata = slots // (len(times) + 1)
        self.enters, self.leaves = np.searchsorted(slots, [starts, ends], side="right") - 1
        self.slot = self.leaves[self.event]
        self.ties = np.bincount(self.slot, minlength=len(slots))
        place = pd.Series(self.slot).groupby(self.slot).cumcount().to_numpy()
        # Under Efron's rule, this share of the tied rows has left the risk set by each tied event.
        self.gone = (place / self.ties[self.slot] * efron)[:, None]

    def _running(self, rows: Array, backwards: bool = False) -> Array:
        order = slice(None, None, -1 if backwards else 1)
        return pd.DataFrame(rows[order]).groupby(self.slot_strata[order]).cumsum().to_numpy()[order]

    def risk_sums(self, rows: Array) -> Array:
        """For each event, the sum over those at risk."""
        count = len(self.ties)
        changes = (indicator(self.leaves, count) - indicator(self.enters, count)) @ rows
        tied = indicator(self.slot, count) @ rows[self.event]
        return self._running(changes, backwards=True)[self.slot] - self.gone * tied[self.slot]

    def while_at_risk(self, events: Array) -> Array:
        """For each row, the sum over the events at which it was at risk."""
        by_slot = indicator(self.slot, len(self.ties))
        running = self._running(by_slot @ events)
        missed = (by_slot @ (self.gone * events))[self.leaves] * self.event[:, None]
        return running[self.leaves] - running[self.enters] - missed

    def at_own_event(self, events: Array) -> Array:
        """For each row with an event, the mean over the events tied with it."""
        means = indicator(self.slot, len(self.ties)) @ events / np.maximum(self.ties, 1)[:, None]
        return means[self.leaves] * self.event[:, None]


class CoxProblem(DiscreteOutcome):
    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        if counts is not None and self.model.risk_sets.efron:
            raise DataError("freq_weights change Efron's ties. Fit it to the expanded rows.")
        return super().reweighted(weights, counts)

    def replicated(self, copies: Array | None) -> Self:
        sets = self.model.risk_sets
        if copies is not None and sets.efron and max(sets.ties.max(), copies.max()) > 1:
            raise DataError(
                "Resampling changes Efron's ties, which weights cannot follow. Fit the Cox model "
                "with ties='breslow'."
            )
        return super().replicated(copies)


class Cox(SingleIndex, hooks=CoxProblem):
    """`endog` is the time."""

    risk_sets: RiskSets

    def psi(self, params: Array) -> Array:
        eta, sets = self.index(params), self.risk_sets
        risk, x = np.exp(eta - value_of(eta).mean()), self.exog - value_of(self.exog).mean(axis=0)
        weighted = risk * self.row_weights
        at_risk = linear_map(sets.risk_sums, weighted)
        at_risk = np.where(value_of(at_risk) > 0, at_risk, 1.0)
        mean_x = linear_map(sets.risk_sums, x * weighted[:, None]) / at_risk[:, None]
        events = np.flatnonzero(sets.event)
        hazard = linear_map(sets.at_own_event, self.row_weights[events])[events] / at_risk
        exposed = x * linear_map(sets.while_at_risk, hazard)[:, None]
        exposed = exposed - linear_map(sets.while_at_risk, mean_x * hazard[:, None])
        observed = x * sets.event[:, None] - linear_map(sets.at_own_event, mean_x)
        return observed - risk[:, None] * exposed
