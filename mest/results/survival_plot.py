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
    marked: Sequence[float] = ()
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

        The bands are symmetric in log(−log survival), and so stay within 0 and 1. At the ends of a
        curve, where events or survivors are few, a simultaneous band says only that it is monotone.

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


def _half_widths(curves: Curves, alpha: float, band: Band, seed: Raw) -> Array:
    """On the scale of `_log_hazard`, and NaN where there is no error."""
    inference = curves.inference
    survival = 1 - inference.params if curves.rises else inference.params
    is_random = (inference.bse > 0) & (survival > 0) & (survival < 1)
    if band == "simultaneous":
        if curves.steps is not None:
            is_random &= _CLEAR * inference.bse <= np.minimum(survival, 1 - survival)
        covariance = inference.cov[np.ix_(is_random, is_random)]
        alpha = intervals.pointwise_alpha(covariance, alpha, seed, _DRAWS)
    half = intervals.critical_values(alpha, inference.df) * inference.bse
    return np.where(is_random, half / (-survival * np.log(survival)), np.nan)


def _band(values: Array, known: Array, half: Array, rises: bool, band: Band) -> Array:
    """Its ends for all of a curve's values, from the half-widths at some.

    Those go roughly as a power of the cumulative hazard, so they are interpolated in logarithms.
    """
    places, has_error = _log_hazard(values, rises), np.isfinite(half)
    # Where there is no error, a pointwise band closes.
    ends, inside = np.array([values, values]), np.zeros(len(values), dtype=bool)
    if has_error.any():
        known = _log_hazard(known[has_error], rises)
        inside = (places >= known[0] - 1e-9) & (places <= known[-1] + 1e-9)
        widths = np.exp(np.interp(places[inside], known, np.log(half[has_error])))
        ends[:, inside] = _ends(values[inside], widths, rises)
    if band == "simultaneous":
        order = slice(None, None, -1 if rises else 1)  # from the highest value to the lowest
        low, high = np.where(inside, ends, [[0.0], [1.0]])[:, order]
        bounds = np.maximum.accumulate(low[::-1])[::-1], np.minimum.accumulate(high)
        ends = np.where(inside, ends, np.array(bounds)[:, order])
    return ends


def _ends(values: Array, half: Array, rises: bool) -> Array:
    hazards = np.exp(_log_hazard(values, rises) + np.array([-half, half]))
    return -np.expm1(-hazards) if rises else np.exp(-hazards[::-1])


def _plot(curves: Curves, alpha: float, band: Band, ax: Axes | None, seed: Raw) -> FigureBase:
    inference, rises = curves.inference, curves.rises
    table, roles = grid_of(inference)
    time = next(name for name, role in roles.items() if role == "time")
    times = table[time].to_numpy(dtype=float)
    series, labels = pd.factorize(np.array(assignments(table.drop(columns=time)), dtype=object))
    ax, handles = axes(ax), []
    with np.errstate(all="ignore"):
        half = _half_widths(curves, alpha, band, seed)
        for i in range(len(labels)):
            own = np.flatnonzero(series == i)
            own = own[np.argsort(times[own])]
            values = inference.params[own]
            if curves.steps is None:
                (line,) = ax.plot(times[own], values, "o:", markersize=4)
                if band:
                    ax.vlines(times[own], *_ends(values, half[own], rises), color=line.get_color())
            else:
                steps = curves.steps[i]
                (line,) = ax.step(*steps, where="post")
                colour, marked = line.get_color(), np.asarray(curves.marked, dtype=float)
                heights = steps.values[np.searchsorted(steps.times, marked, side="right") - 1]
                ax.scatter(marked, heights, 16, color=colour, zorder=3)
                if band:
                    ends = _band(steps.values, values, half[own], rises, band)
                    ax.fill_between(steps.times, *ends, step="post", color=colour, alpha=0.2, lw=0)
            handles.append(line)
    if len(labels) > 1:
        place = "upper left" if rises else "best"
        ax.legend(handles, [literal(label) for label in labels], frameon=False, loc=place)
    _label(ax, curves, f", with {100 * (1 - alpha):g}% {band} bands" if band else "")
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
