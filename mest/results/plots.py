"""Plots of results. They need matplotlib, from the extra `mest[plot]`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.exceptions import MestError
from mest.fitting.contract import Problem
from mest.fitting.providers import provider_of
from mest.inference.inference import Inference
from mest.inference.named import positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


def axes(ax: Axes | None, rows: int = 0) -> Axes:
    """`ax`, or new axes that are tall enough for `rows` labels."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install mest with the extra [plot].") from error
    height = 1.4 + 0.3 * rows if rows else 4.0
    return plt.subplots(figsize=(6.4, height), layout="constrained")[1]


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def label_rows(ax: Axes, names: Sequence[object] | pd.Index) -> None:
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


def _logarithmic(ax: Axes, span: float) -> None:
    """Ticks at plain numbers, as many as the ratio of the ends leaves room for."""
    from matplotlib import ticker

    ax.set_xscale("log")
    locator = ticker.LogLocator(subs=(1, 2, 5) if span < 1e3 else (1,))
    ax.xaxis.set_major_locator(locator if span > 8 else ticker.MaxNLocator(6, steps=[1, 2, 5]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


class Plots:
    """The plots of results. Each takes `ax` and returns the figure, as in statsmodels."""

    _inference: Inference
    influence: Callable[..., pd.DataFrame]

    def plot_coefficients(
        self, names: Raw = None, alpha: float = 0.05, ax: Axes | None = None, *, exp: bool = False
    ) -> FigureBase:
        """Estimates with their intervals; with `exp`, as ratios on a logarithmic axis."""
        inference = self._inference
        chosen = positions(inference.names, names)
        params, (low, high) = inference.params[chosen], inference.bounds(alpha)[chosen].T
        ax = axes(ax, len(chosen))
        if exp:
            params, low, high = np.exp([params, low, high])
            _logarithmic(ax, np.nanmax([*high, *params, 1]) / np.nanmin([*low, *params, 1]))
        ax.axvline(float(exp), color="0.6", linewidth=0.8)
        ax.errorbar(params, range(len(chosen)), xerr=[params - low, high - params], fmt="o")
        label_rows(ax, [inference.names[j] for j in chosen])
        ax.set_xlabel(f"{'Ratio' if exp else 'Estimate'} and {100 * (1 - alpha):g}% interval")
        return ax.figure

    def plot_influence(
        self, name: Raw = 0, n_labels: int = 3, ax: Axes | None = None
    ) -> FigureBase:
        """Each unit's pull on one estimate, in standard errors, with the largest labelled."""
        inference = self._inference
        (j,) = positions(inference.names, [name])
        pulls = self.influence().iloc[:, j] / inference.bse[j]
        ax = axes(ax)
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.plot(pulls.to_numpy(), ".", markersize=4 if len(pulls) > 200 else 8)
        for i in np.argsort(-np.abs(pulls.to_numpy()))[:n_labels]:
            ax.annotate(
                literal(pulls.index[i]),
                (i, pulls.iloc[i]),
                xytext=(4, 0),
                textcoords="offset points",
                va="center",
            )
        ax.set(
            xlabel="Unit", ylabel=f"Influence on {literal(inference.names[j])} (standard errors)"
        )
        return ax.figure

    def plot_psi(self, name: Raw = 0, values: Raw = None, ax: Axes | None = None) -> FigureBase:
        """The sum of a parameter's equation as that parameter varies, by default over ±5 errors."""
        inference, solved = self._inference, self._inference.estimate.own_problem
        if not inference.shows_own or solved is None:
            raise MestError("plot_psi needs the results of a fit, with their data.")
        (j,) = positions(inference.names, [name])
        if values is None:
            error = inference.bse[j] if inference.bse[j] > 0 else 1.0
            values = inference.params[j] + 5 * error * np.linspace(-1, 1, 101)
        return plot_sum(solved, inference.params, j, inference.names[j], values, ax)


def plot_sum(
    problem: Problem, params: Array, j: int, name: str, values: Raw, ax: Axes | None
) -> FigureBase:
    provider = provider_of(problem, len(params))
    points = np.tile(params, (len(values), 1))
    points[:, j] = values
    with np.errstate(all="ignore"):
        sums = [provider.anchored(point).total(point)[j] for point in points]
    ax = axes(ax)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.axvline(params[j], color="0.6", linewidth=0.8, linestyle="--")
    ax.plot(values, sums)
    ax.set(xlabel=literal(name), ylabel=f"Sum of equation {j} of psi")
    return ax.figure
