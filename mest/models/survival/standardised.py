"""Survival under a Cox model, as the rows that margins average."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.units import indicator
from mest.exceptions import DataError, IdentificationError, listing, warn
from mest.fitting.contract import Problem
from mest.inference.margins.averages import Averages, Spill, Terms
from mest.inference.margins.covariates import Covariates
from mest.inference.margins.settings import Setting
from mest.models.survival.cox_problem import CoxProblem
from mest.models.survival.inputs import refuse_beyond, without_rounding
from mest.models.survival.partial_likelihood import Cohort, PartialLikelihood
from mest.models.survival.persons import SEEM_SPLIT, seem_split, successive_rows
from mest.models.survival.set_strata import stratum_under


class Rows(NamedTuple):
    """The rows under one setting: their centred design, their risk and their stratum."""

    x: Array
    risk: Array
    strata: Array


@dataclass(eq=False)
class Standardised(Averages):
    """The baseline hazard is no parameter, but a function of β and of the weights.

    So each row has a part in every average through it, whatever level of `by` the row is in.
    """

    times: Array = field(default_factory=lambda: np.zeros(0))
    uses_predict = False
    # The problem and its cohort, under the weights of the present evaluation.
    _current = cast(tuple[CoxProblem, Cohort], None)

    @property
    def cox(self) -> CoxProblem:
        return cast(CoxProblem, self.model)

    @cached_property
    def observed(self) -> Covariates:
        plain, model = Covariates.of(self.model), self.model.model
        return replace(plain, extras={"offset": model.offset, "strata": model.strata})

    def outcomes(self, count: int) -> tuple[str, pd.DataFrame]:
        return "time", pd.DataFrame({"time": self.times})

    @cached_property
    def sizes(self) -> Array:
        """A person with several rows counts once, by the first."""
        sizes = np.ones(self.cox.sample.nobs)
        sizes[successive_rows(self.cox)[1]] = 0.0
        return sizes

    def _refuse_changing_covariates(self) -> None:
        """Of a person's rows, as they are under each setting."""
        cox, (first, second) = self.cox, successive_rows(self.cox)
        if not len(first):
            return
        for setting, strata in zip(self.settings, self.strata_under()):
            x, offset = self._design_under(setting)
            changes = ~np.isclose(x[first], x[second], rtol=1e-10, atol=0)
            changing = dict(zip(cox.exog_names or (), changes.T))
            if offset is not None:
                changing["offset"] = offset[first] != offset[second]
            changing["strata"] = strata[first] != strata[second]
            if names := [name for name, rows in changing.items() if rows.any()]:
                units, rows = cox.sample.units, second[np.any(list(changing.values()), axis=0)]
                groups = units.labels[np.unique(cast(Array, units.codes)[rows])]
                raise DataError(
                    "Standardised survival holds each person's covariates fixed, but "
                    f"{listing(names, 4)} changes between the rows of the groups "
                    f"{listing(groups, 4)}. Set it with at=, or fit a model of the covariates at "
                    "entry alone."
                )

    def _design_under(self, setting: Setting) -> tuple[Array, Array | None]:
        """With the offset."""
        variables, extras = setting
        if not (variables or extras):
            return self.cox.exog, self.cox.model.offset
        given = self.observed.set(variables, {n: extras[n] for n in extras if n == "offset"})
        return given.exog, given.extras["offset"]

    def follow_up(self, present: Array) -> Array:
        """Where it ends in each stratum."""
        sets = self.cox.risk_sets
        ends = np.full(sets.slot_strata[-1] + 1, -np.inf)
        np.maximum.at(ends, sets.slot_strata[sets.leaves[present]], self.cox.endog[present])
        return ends

    def check(self, present: Array) -> None:
        self._refuse_changing_covariates()
        ends, where = self.follow_up(present), ""
        used = np.unique([strata[present] for strata in self.strata_under()])
        shortest = used[ends[used].argmin()]
        if self.cox.strata is not None:
            where = f" in the stratum {listing(self.cox.strata[1][[shortest]])}"
        if np.isinf(ends[shortest]):
            raise DataError(f"No row{where} has any weight, so it has no baseline hazard.")
        refuse_beyond(self.times, ends[shortest], where)

    def under(self, model: Problem, weights: Array) -> Standardised:
        self.observed, self.slot_times, self.set_strata  # noqa: B018  (so that every copy shares them)
        other, cox = copy.copy(self), cast(CoxProblem, model)
        other._current = cox, cox.cohort(weights)  # noqa: SLF001  (its own copy)
        return other

    @cached_property
    def slot_times(self) -> Array:
        sets = self.cox.risk_sets
        times = np.zeros(len(sets))
        times[sets.leaves[sets.event]] = self.cox.endog[sets.event]
        return times

    @cached_property
    def set_strata(self) -> list[int | None]:
        return [stratum_under(self.cox, self.observed, setting) for setting in self.settings]

    def strata_under(self) -> Iterator[Array]:
        """The code of each row's stratum, under each setting."""
        sets = self.cox.risk_sets
        for code in self.set_strata:
            yield sets.slot_strata[sets.leaves] if code is None else np.full(len(sets.leaves), code)

    def rows_under(self, fit: PartialLikelihood, params: Array) -> Iterator[Rows]:
        cohort = fit.cohort
        for (variables, extras), strata in zip(self.settings, self.strata_under()):
            if variables or extras:
                x, offset = self._design_under((variables, extras))
                eta = x @ params[: x.shape[1]] + (0.0 if offset is None else offset) - fit.level
                yield Rows(x - cohort.centre, np.exp(np.minimum(eta, 600.0)), strata)
            else:
                yield Rows(cohort.x, fit.risk, strata)

    def likelihood(self, params: Array) -> PartialLikelihood:
        cohort = self._current[1]
        return PartialLikelihood(cohort, params[: cohort.x.shape[1]])

    def passed(self, times: Array) -> Iterator[Array]:
        """For each time, a mask of the slots up to it."""
        slots, times = without_rounding(self.slot_times, times)
        return (slots <= time for time in times)

    def terms(self, params: Array, shares: Array, counts: Array) -> Terms:
        with np.errstate(all="ignore"):
            return self._terms(self.likelihood(params), params, shares)

    def _terms(self, fit: PartialLikelihood, params: Array, shares: Array) -> Terms:
        cohort, slot_strata = fit.cohort, fit.sets.slot_strata
        (n, n_levels), k, n_strata = shares.shape, cohort.x.shape[1], slot_strata[-1] + 1
        own, passed = slot_strata[fit.sets.leaves], list(self.passed(self.times))
        baselines = [np.bincount(slot_strata, fit.jumps * each) for each in passed]
        pulls = [fit.pull_on_jumps(each) for each in passed]
        is_followed = np.bincount(own, cohort.counted, n_strata) > 0
        count, is_averaged = len(self.settings) * len(passed), shares.any(axis=1)
        survival, gradient = (
            np.empty((n, count), order="F"),
            np.zeros((count, n_levels, len(params))),
        )
        spill, slopes = np.empty((count, n_levels, n)), np.empty((count, n_levels, n_strata))
        is_fixed, j = np.empty((count, n_levels), dtype=bool), 0
        for x, risk, strata in self.rows_under(fit, params):
            if not is_followed[strata[is_averaged]].all():
                raise IdentificationError("Under these weights a stratum of at has no rows.")
            by_stratum = indicator(strata, n_strata)
            for baseline, (by_event, by_risk) in zip(baselines, pulls):
                hazard = baseline[strata] * risk
                survival[:, j] = np.exp(-hazard)
                # The derivative of each level's mean in each stratum's baseline.
                slopes[j] = -(by_stratum @ (shares * (survival[:, j] * risk)[:, None])).T
                on_rows = slopes[j][:, own]
                spill[j] = on_rows * (by_event + by_risk)
                gradient[j, :, :k] = (on_rows * (by_risk * cohort.weights)) @ cohort.x
                gradient[j, :, :k] -= (shares.T * (survival[:, j] * hazard)) @ x
                is_fixed[j] = (baseline[strata] != 0) @ np.abs(shares) == 0
                j += 1
        is_plain = self._current[0].sample.weights is None
        variance = _baseline_variance(fit, passed, slopes) if is_plain else None
        found = Spill(spill.reshape(-1, n).T, variance, is_fixed.ravel())
        return Terms(survival, gradient, np.zeros((count, n_levels, 0)), found)


def _baseline_variance(fit: PartialLikelihood, passed: list[Array], slopes: Array) -> Array:
    """The model-based covariance that the means have from the baseline, at a known β."""
    count, n_levels, _ = slopes.shape
    steps = fit.jump_variances
    variances = np.array([np.bincount(fit.sets.slot_strata, steps * each) for each in passed])
    time_of = np.repeat(np.arange(count) % len(passed), n_levels)
    slopes, covariance = slopes.reshape(len(time_of), -1), np.empty((len(time_of),) * 2)
    for time, own in enumerate(variances):
        shared = slopes * np.minimum(own, variances[time_of])
        covariance[time_of == time] = slopes[time_of == time] @ shared.T
    return covariance


def notes_on_entry(cox: CoxProblem, sizes: Array) -> list[str]:
    """Say who is averaged, and warn if rows look like the pieces of persons who have no groups."""
    if cox.model.entry is None:
        return []
    if not sizes.all():
        return ["Each group is one person, who counts once, with the weight of its first row."]
    if seem_split(cox):
        note = (
            f"{SEEM_SPLIT}, but each row is averaged as a person. If they have, pass the persons "
            "as groups=."
        )
        warn(note)
        return [note]
    entry = cox.numeric_column("entry")
    if np.ptp(without_rounding(entry)[0]) == 0:
        return []
    return [f"Each row counts as a person, and survival is from the first entry, {entry.min():g}."]
