"""Plots of results. They need matplotlib, from the extra `mest[plot]`."""

from __future__ import annotations

from typing import Any

import numpy as np

from mest.exceptions import MestError


def axes(ax: Any, rows: int = 0) -> Any:
    """`ax`, or new axes that are tall enough for `rows` labels."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install mest with the extra [plot].") from error
    height = 1.4 + 0.3 * rows if rows else 4.0
    return plt.subplots(figsize=(6.4, height), layout="constrained")[1]


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def label_rows(ax: Any, names: Any) -> None:
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


class Plots:
    """The plots of results. Each takes `ax` and returns the figure, as in statsmodels."""

    def plot_coefficients(self: Any, names: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Estimates with their intervals."""
        chosen = self._positions(names)
        params, (low, high) = self._params[chosen], self.conf_int(alpha).to_numpy()[chosen].T
        ax = axes(ax, len(chosen))
        ax.axvline(0, color="0.6", linewidth=0.8)
        ax.errorbar(params, range(len(chosen)), xerr=[params - low, high - params], fmt="o")
        label_rows(ax, [self._names[j] for j in chosen])
        ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% interval")
        return ax.figure

    def plot_influence(self: Any, name: Any = 0, n_labels: int = 3, ax: Any = None) -> Any:
        """Each unit's pull on one estimate, in standard errors, with the largest labelled."""
        (j,) = self._positions([name])
        pulls = self.influence().iloc[:, j] / self._bse[j]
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
        ax.set(xlabel="Unit", ylabel=f"Influence on {literal(self._names[j])} (standard errors)")
        return ax.figure

    def plot_psi(self: Any, name: Any = 0, values: Any = None, ax: Any = None) -> Any:
        """The sum of a parameter's equation as that parameter varies, by default over ±5 errors."""
        if self._gradient is not None or self._estimate.solved is None:
            raise MestError("plot_psi needs the results of a fit, with their data.")
        (j,) = self._positions([name])
        if values is None:
            error = self._bse[j] if self._bse[j] > 0 else 1.0
            values = self._params[j] + 5 * error * np.linspace(-1, 1, 101)
        return plot_sum(self._estimate.solved, self._params, j, self._names[j], values, ax)


def plot_sum(model: Any, params: Any, j: int, name: str, values: Any, ax: Any) -> Any:
    provider = model._provider(len(params))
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
