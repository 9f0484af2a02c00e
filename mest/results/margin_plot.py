"""The plot of margins against what they are set to or grouped by."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.exceptions import DataError, did_you_mean, listing
from mest.inference.inference import Inference
from mest.inference.margins.labels import assignments, texts
from mest.results.plots import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


def grid_of(inference: Inference) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """What each parameter stands for, and the role of each column."""
    if (grid := inference.estimate.details.get("grid")) is None:
        return pd.DataFrame({"effect": inference.names}, inference.names), {"effect": "effect"}
    return grid["table"], grid["roles"]


def _chosen(table: pd.DataFrame, roles: dict[Hashable, str], effects: Raw) -> Array:
    if effects is None:
        return np.arange(len(table))
    if roles.get("effect") != "effect":
        raise DataError("effects is for the results of get_margeff. These are predictions.")
    wanted, known = (
        [effects] if isinstance(effects, str) else list(effects),
        [*table["effect"].unique()],
    )
    if unknown := [name for name in wanted or [""] if name not in known]:
        raise DataError(
            f"There is no effect {unknown[0]!r}.{did_you_mean(unknown[0], known)} They are "
            f"{listing(known)}."
        )
    return np.flatnonzero(table["effect"].isin(wanted))


def _axis(table: pd.DataFrame, roles: dict[Hashable, str], x: Raw) -> Hashable | None:
    if x is not None:
        if x not in roles:
            raise DataError(
                f"x must be one of {listing(roles)}, not {x!r}.{did_you_mean(x, roles)}"
            )
        return x
    varying = [name for name in roles if table[name].nunique() > 1]
    if continuous := [name for name in varying if roles[name] in ("continuous", "time")]:
        return max(continuous, key=lambda name: table[name].nunique())
    return next(iter(varying or roles), None)


def plot_margins(
    inference: Inference, x: Raw, effects: Raw, alpha: float, ax: Axes | None
) -> FigureBase:
    table, roles = grid_of(inference)
    chosen = _chosen(table, roles, effects)
    table, values, bounds = (
        table.iloc[chosen],
        inference.params[chosen],
        inference.bounds(alpha)[chosen],
    )
    x = _axis(table, roles, x)
    others = [name for name in roles if name != x and table[name].nunique() > 1]
    series, labels = pd.factorize(np.array(assignments(table[others]), dtype=object))
    column = pd.Series(table.index) if x is None else table[x]
    codes, ticks = pd.factorize(column)
    is_line = roles.get(x) in ("continuous", "time") and len(ticks) > 1
    ax, handles = axes(ax), []
    for i in range(len(labels)):
        own = np.flatnonzero(series == i)
        if is_line:
            places = _places(column)
            own = own[np.argsort(places[own])]
            (handle,) = ax.plot(places[own], values[own], marker="o" if len(own) < 10 else None)
            ax.fill_between(places[own], *bounds[own].T, color=handle.get_color(), alpha=0.2, lw=0)
        else:
            shift = (i - (len(labels) - 1) / 2) * min(0.15, 0.7 / len(labels))
            bars = np.abs(bounds[own].T - values[own])
            handle = ax.errorbar(codes[own] + shift, values[own], bars, fmt="o", capsize=3)  # type: ignore[assignment]
        handles.append(handle)
    if not is_line:
        words = [literal(text) for text in texts(list(ticks))]
        ax.set_xticks(range(len(words)), words)
        if len(words) * max(map(len, words)) > 60:
            ax.set_xticklabels(words, rotation=40, ha="right")
        ax.set_xlim(-0.5, len(words) - 0.5)
    elif column.dtype.kind not in "iufm":
        ax.tick_params("x", labelrotation=30)
    if others:
        ax.legend(
            handles, [literal(label.removeprefix("effect=")) for label in labels], frameon=False
        )
    details, what = inference.estimate.details, "Average prediction"
    if roles.get("effect") == "effect":
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        names, method = table["effect"].unique(), details.get("method", "dydx")
        what = f"Effect of {names[0]}" if len(names) == 1 else "Marginal effect"
        what += f" ({method})" * (method != "dydx")
    elif "average" in details:
        what = details["average"]
    elif details.get("outcome"):
        what = f"Average predicted {details['outcome']}"
    unit = " (days)" * (is_line and column.dtype.kind == "m")
    ax.set_xlabel("" if x is None or roles[x] == "effect" else literal(x) + unit)
    ax.set_ylabel(literal(f"{what}, with {100 * (1 - alpha):g}% intervals"))
    return ax.figure


def _places(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp().to_numpy()
    return (column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column).to_numpy()
