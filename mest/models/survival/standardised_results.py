"""From a Cox fit to its standardised survival, and from that to whole curves."""

from dataclasses import replace
from typing import cast

import numpy as np

from mest._typing import Array, Raw
from mest.covariance import basic
from mest.exceptions import DataError
from mest.fitting.contract import Reported
from mest.fitting.estimate import evaluate
from mest.fitting.settings import Settings
from mest.inference.inference import Inference
from mest.inference.margins import reporting
from mest.inference.margins.equations import Margins
from mest.inference.margins.labels import assignments
from mest.models.survival.inputs import read_times
from mest.models.survival.set_strata import notes_on_strata
from mest.models.survival.standardised import Standardised, notes_on_entry
from mest.results.margin_plot import grid_of
from mest.results.results import MarginalEffects
from mest.results.survival_plot import Curves, Steps, SurvivalPlot, knots

_WHAT = "Standardised survival"
# Each step of a curve takes every row's survival, so on many rows only some steps are drawn.
_CELLS, _FEWEST_STEPS = 5 * 10**7, 200


def standardise(fit: Inference, at: Raw, by: Raw, times: Raw) -> Inference:
    if times is None:
        raise DataError(
            "The margins of a Cox model are its survival at some times. Pass them, as in "
            "margins(at={'a': [0, 1]}, times=[1, 5])."
        )
    plain = reporting.averages_of(fit, "margins")
    averages = Standardised(plain.model, plain.scales, plain.settings, times=read_times(times))
    sample = averages.model.sample
    if sample.weights is not None and fit.choice.estimator(sample) is basic.nonrobust:
        raise DataError(
            "Under sampling weights, standardised survival has no model-based covariance. Use "
            "get_robustcov_results('HC0') first."
        )
    notes = notes_on_entry(averages.cox, averages.sizes)
    found = reporting.average_predictions(fit, at, by, averages)
    found.estimate.details |= {"title": _WHAT.title(), "average": _WHAT}
    notes += notes_on_strata(averages.cox, averages.observed, averages.settings[0])
    found.estimate.notes += notes
    return found


def _at_times(margins: Inference, times: Array) -> Inference:
    """The same settings and levels at other times, under the same kind of covariance."""
    old, (table, roles) = cast(Margins, margins.problem), grid_of(margins)
    averages, k = cast(Standardised, old.averages), len(old.centre)
    joint = Margins(old.inner, old.centre, replace(averages, times=times), old.levels, old.n_levels)
    places = np.arange(len(table)).reshape(-1, len(averages.times), old.n_levels)
    table = table.iloc[np.repeat(places[:, :1], len(times), axis=1).ravel()].copy()
    time = next(name for name, role in roles.items() if role == "time")
    table[time] = np.resize(np.repeat(times, old.n_levels), len(table))
    names, start = assignments(table), joint.start()
    joint.param_names = [*margins.estimate.names[:k], *names]
    estimate, known = evaluate(joint, start, Settings()), margins.estimate.details
    estimate.details |= {n: known[n] for n in ("outcome", "units in levels") if n in known}
    estimate.details["grid"] = {"table": table, "roles": roles}
    return Inference.of(
        joint, estimate, margins.choice, Reported(start[k:], names, np.eye(len(start))[k:])
    )


def _whole(margins: Inference) -> Curves:
    """Up to the end of the shortest follow-up among the strata that are averaged."""
    joint = cast(Margins, margins.problem)
    (_, span, positions, _), weighed = joint.placement(), joint.weighed(joint.centre)
    averages, weights = cast(Standardised, weighed[0]), weighed[2] * weighed[1][:, None]
    shares = (weights / weights.sum(axis=0))[slice(None) if positions is None else positions]
    fit = averages.likelihood(joint.centre[span])
    settings, slot_strata = list(averages.rows_under(fit, joint.centre[span])), fit.sets.slot_strata
    used = np.unique([rows.strata[shares.any(axis=1)] for rows in settings])
    end = averages.follow_up(fit.cohort.counted)[used].min()
    events = np.unique(averages.slot_times[fit.cohort.is_live & np.isin(slot_strata, used)])
    events, n_curves = events[events <= end], len(settings) * joint.n_levels
    chosen = knots(events, n_curves, len(shares)) if len(events) else averages.times
    stride = len(events) // max(_CELLS // (len(shares) * len(settings)), _FEWEST_STEPS) + 1
    times = np.unique(np.concatenate([[0.0, end], events[::stride], chosen, averages.times]))
    values, jumps = np.empty((len(settings), joint.n_levels, len(times))), fit.jumps
    for j, passed in enumerate(averages.passed(times)):
        baseline = np.bincount(slot_strata, jumps * passed)
        values[..., j] = [1 + np.expm1(-baseline[r.strata] * r.risk) @ shares for r in settings]
    steps = [Steps(times, curve) for curve in values.reshape(n_curves, -1)]
    return Curves(_at_times(margins, chosen), steps, averages.times.tolist(), _WHAT)


class StandardisedSurvival(SurvivalPlot, MarginalEffects):
    """Survival under each setting and at each time, as ordinary results."""

    def _curves(self) -> Curves:
        """Without the rows, only the times that were asked for are known."""
        if getattr(self._inference.problem, "averages", None) is None:
            return Curves(self._inference, what=_WHAT)
        with np.errstate(all="ignore"):
            return _whole(self._inference)
