"""The plot of survival curves, or of risks, with their bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.exceptions import check_option
from mest.inference import intervals
from mest.inference.inference import Inference
from mest.inference.margins.labels import assignments
from mest.results.margin_plot import grid_of
from mest.results.plots import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

Band = Literal["pointwise", "simultaneous"] | None
_KNOTS_IN_ALL, _MOST_KNOTS, _FEWEST_KNOTS, _CELLS = 200, 100, 12, 10**7
# Enough for a critical value to within the width of a line.
_DRAWS = 40_000
# A curve that is fewer errors than this from 0 or 1 rests on a handful of events or survivors. It
# is too far from normal there for the far tails that a simultaneous band needs.
_CLEAR = 3


class Steps(NamedTuple):
    """A whole curve. Each value holds from its time on, and the last time is where it ends."""

    times: Array
    values: Array


class Curves(NamedTuple):
    """What to draw.

    Attributes:
        inference: Of probabilities, whose grid has a column with the role "time". Its other
            columns tell the curves apart.
        steps: Each whole curve, in the order of the grid. Without them only the grid is drawn.
        marked: The times to put a dot at.
        rises: Whether the probabilities are risks.
    """

    inference: Inference
    steps: Sequence[Steps] | None = None
    marked: Sequence[float] | Array = ()
    what: str = "Survival"
    rises: bool = False


def knots(event_times: Array, n_curves: int, nobs: int) -> Array:
    """The sorted event times at which to work out a curve's errors: all, unless they are many.

    They are evenly spaced in the logit of their rank, and so closest at the ends, where
    the errors change fastest.
    """
    in_all = min(_KNOTS_IN_ALL, _CELLS // nobs)
    count = int(np.clip(in_all // n_curves, _FEWEST_KNOTS, _MOST_KNOTS))
    if len(event_times) <= count:
        return event_times
    shares = 1 / (1 + (2.0 * len(event_times)) ** np.linspace(1, -1, count))
    return event_times[np.arange(count) + np.rint(shares * (len(event_times) - count)).astype(int)]


class SurvivalPlot:
    """For results whose parameters are points on curves."""

    _inference: Inference

    def _curves(self) -> Curves:
        return Curves(self._inference)

    def plot_survival(
        self, alpha: float = 0.05, band: Band = "pointwise", ax: Axes | None = None, seed: Raw = 0
    ) -> FigureBase:
        """The curves, with bands from the results' own kind of covariance.

        The bands are made for the cumulative hazard, and so stay within 0 and 1. Pointwise ones
        are R's "log-log". At the ends of a curve, where events or survivors are few, a
        simultaneous band says only that the curve is monotone.

        Args:
            alpha: 0.05 for 95%.
            band: "pointwise"; "simultaneous", to cover all the curves at once; or None.
            ax: The axes to draw on.
            seed: For the simulated critical value of a simultaneous band.
        """
        intervals.check_alpha(alpha)
        check_option("band", band, ("pointwise", "simultaneous", None))
        return _plot(self._curves(), alpha, band, ax, seed)


def _log_hazard(values: Array, rises: bool) -> Array:
    return np.log(-np.log1p(-values) if rises else -np.log(values))


def _spreads(curves: Curves, alpha: float, band: Band, seed: Raw) -> Array:
    """The errors of `_log_hazard`, and those times the critical value; NaN where there are none."""
    inference = curves.inference
    survival = 1 - inference.params if curves.rises else inference.params
    is_random = (inference.bse > 0) & (survival > 0) & (survival < 1)
    if band == "simultaneous":
        if curves.steps is not None:
            is_random &= _CLEAR * inference.bse <= np.minimum(survival, 1 - survival)
        covariance = inference.cov[np.ix_(is_random, is_random)]
        alpha = intervals.pointwise_alpha(covariance, alpha, seed, _DRAWS)
    errors = np.where(is_random, inference.bse / (-survival * np.log(survival)), np.nan)
    return np.array([errors, errors * intervals.critical_values(alpha, inference.df)])


def _ends(values: Array, spreads: Array, rises: bool, band: Band) -> Array:
    """The lower and the upper."""
    error, half = spreads
    factors = np.exp([-half, half])
    if band == "simultaneous":
        # Far in its tails, a cumulative hazard is like a Poisson count of 1 / error² events. The
        # lower limit is Byar's, and the upper one allows for an event more.
        lower = np.maximum(1 - half / 3 - error**2 / 9, 0.0) ** 3
        factors = np.array([lower, factors[1] * (1 + error**2)])
    hazards = np.exp(_log_hazard(values, rises)) * factors
    return -np.expm1(-hazards) if rises else np.exp(-hazards[::-1])


def _band(values: Array, known: Array, spreads: Array, rises: bool, band: Band) -> Array:
    """The ends for all of a curve's values, from the spreads at some.

    Those go roughly as a power of the cumulative hazard, so they are interpolated in logarithms.
    """
    places, has_error = _log_hazard(values, rises), np.isfinite(spreads[1])
    # Where there is no error, a pointwise band closes.
    ends, inside = np.array([values, values]), np.zeros(len(values), dtype=bool)
    if has_error.any():
        known = _log_hazard(known[has_error], rises)
        inside = (places >= known[0] - 1e-9) & (places <= known[-1] + 1e-9)
        logs = [np.interp(places[inside], known, own) for own in np.log(spreads[:, has_error])]
        ends[:, inside] = _ends(values[inside], np.exp(logs), rises, band)
    if band == "simultaneous":
        order = slice(None, None, -1 if rises else 1)  # from the highest value to the lowest
        low, high = np.where(inside, ends, [[0.0], [1.0]])[:, order]
        bounds = np.maximum.accumulate(low[::-1])[::-1], np.minimum.accumulate(high)
        ends = np.where(inside, ends, np.array(bounds)[:, order])
    return ends


def _plot(curves: Curves, alpha: float, band: Band, ax: Axes | None, seed: Raw) -> FigureBase:
    inference, rises = curves.inference, curves.rises
    table, roles = grid_of(inference)
    time = next(name for name, role in roles.items() if role == "time")
    times = table[time].to_numpy(dtype=float)
    series, labels = pd.factorize(np.array(assignments(table.drop(columns=time)), dtype=object))
    ax, handles = axes(ax), []
    with np.errstate(all="ignore"):
        spreads = _spreads(curves, alpha, band, seed)
        for i in range(len(labels)):
            own = np.flatnonzero(series == i)
            own = own[np.argsort(times[own])]
            values = inference.params[own]
            if curves.steps is None:
                (line,) = ax.plot(times[own], values, "o:", markersize=4)
                if band:
                    low, high = _ends(values, spreads[:, own], rises, band)
                    ax.vlines(times[own], low, high, color=line.get_color())
            else:
                steps = curves.steps[i]
                (line,) = ax.step(*steps, where="post")
                colour, marked = line.get_color(), np.asarray(curves.marked, dtype=float)
                heights = steps.values[np.searchsorted(steps.times, marked, side="right") - 1]
                ax.scatter(marked, heights, 16, color=colour, zorder=3)
                if band:
                    low, high = _band(steps.values, values, spreads[:, own], rises, band)
                    ax.fill_between(
                        steps.times, low, high, step="post", color=colour, alpha=0.2, lw=0
                    )
            handles.append(line)
    if len(labels) > 1:
        place = "upper left" if rises else "best"
        ax.legend(handles, [literal(label) for label in labels], frameon=False, loc=place)
    _label(ax, curves, f"\nwith {100 * (1 - alpha):g}% {band} bands" if band else "")
    return ax.figure


def _label(ax: Axes, curves: Curves, bands: str) -> None:
    # Rare events would leave the curves flat against an edge.
    ax.autoscale(axis="y")
    low, high = ax.get_ylim()
    room = 0.02 * (high - low)
    low, high = (0.0, high) if curves.rises else (0.0 if low < 0.5 else low, 1.0)
    ax.set_ylim(max(low, 0.0) - room, min(high, 1.0) + room)
    ax.set_xlabel(literal(curves.inference.estimate.details.get("outcome", "Time")))
    ax.set_ylabel(literal(curves.what + bands))
