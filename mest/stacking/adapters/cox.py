"""Score residuals of the Cox model (Lin and Wei 1989), with Breslow or Efron ties."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.units import indicator
from mest.derivatives.traced import linear_map, value_of
from mest.exceptions import DataError
from mest.stacking.adapters.likelihoods import SingleIndex


class Cox(SingleIndex):
    """`endog` is the time. As in statsmodels, a row is at risk from its entry time inclusive.

    Each stratum has a slot for the start of time and one for each of its event times. A row is
    at risk in the slots after `_enters` up to and including `_leaves`.
    """

    def __init__(
        self,
        time: Array,
        exog: Any,
        status: Array,
        entry: Any,
        strata: Any,
        efron: bool,
        offset: Any,
    ) -> None:
        super().__init__(time, exog, offset=offset)
        self._event, self._efron = np.asarray(status) == 1, efron
        strata = np.zeros(self.nobs, int) if strata is None else pd.factorize(np.asarray(strata))[0]
        times = np.unique(self.endog[self._event])
        origin = strata * (len(times) + 1)
        ends = origin + np.searchsorted(times, self.endog, side="right")
        starts = origin + (0 if entry is None else np.searchsorted(times, np.asarray(entry)))
        slots = np.union1d(origin, ends[self._event])
        self._slot_strata = slots // (len(times) + 1)
        self._enters, self._leaves = (
            np.searchsorted(slots, keys, side="right") - 1 for keys in (starts, ends)
        )
        self._slot = self._leaves[self._event]
        self._ties = np.bincount(self._slot, minlength=len(slots))
        place = pd.Series(self._slot).groupby(self._slot).cumcount().to_numpy()
        # Under Efron's rule, this share of the tied rows has left the risk set by each tied event.
        self._gone = (place / self._ties[self._slot] * efron)[:, None]

    def _reweighted(self, weights: Array | None, counts: Array | None) -> Any:
        if counts is not None and self._efron:
            raise DataError("freq_weights change Efron's ties. Fit it to the expanded rows.")
        return super()._reweighted(weights, counts)

    def _running(self, rows: Array, backwards: bool = False) -> Array:
        order = slice(None, None, -1 if backwards else 1)
        return (
            pd.DataFrame(rows[order]).groupby(self._slot_strata[order]).cumsum().to_numpy()[order]
        )

    def _risk_sums(self, rows: Array) -> Array:
        """For each event, the sum over those at risk."""
        count = len(self._ties)
        changes = (indicator(self._leaves, count) - indicator(self._enters, count)) @ rows
        tied = indicator(self._slot, count) @ rows[self._event]
        return self._running(changes, backwards=True)[self._slot] - self._gone * tied[self._slot]

    def _while_at_risk(self, events: Array) -> Array:
        """For each row, the sum over the events at which it was at risk."""
        by_slot = indicator(self._slot, len(self._ties))
        running = self._running(by_slot @ events)
        missed = (by_slot @ (self._gone * events))[self._leaves] * self._event[:, None]
        return running[self._leaves] - running[self._enters] - missed

    def _at_own_event(self, events: Array) -> Array:
        """For each row with an event, the mean over the events tied with it."""
        means = indicator(self._slot, len(self._ties)) @ events / np.maximum(self._ties, 1)[:, None]
        return means[self._leaves] * self._event[:, None]

    def psi(self, params: Array) -> Array:
        eta = self._index(params)
        risk, x = np.exp(eta - value_of(eta).mean()), self.exog - value_of(self.exog).mean(axis=0)
        weighted = risk * self.row_weights
        at_risk = linear_map(self._risk_sums, weighted)
        at_risk = np.where(value_of(at_risk) > 0, at_risk, 1.0)
        mean_x = linear_map(self._risk_sums, x * weighted[:, None]) / at_risk[:, None]
        events = np.flatnonzero(self._event)
        hazard = linear_map(self._at_own_event, self.row_weights[events])[events] / at_risk
        exposed = x * linear_map(self._while_at_risk, hazard)[:, None]
        exposed = exposed - linear_map(self._while_at_risk, mean_x * hazard[:, None])
        return (
            x * self._event[:, None]
            - linear_map(self._at_own_event, mean_x)
            - risk[:, None] * exposed
        )
