"""Covariate balance, effective sample sizes and their plots, for arms and for doses.

The tables come from sums over rows, which can be added across partitions.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.sample import Sample
from mest.results.plots import axes, label_rows, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

# The covariates that vary, and their imbalance: a row for each, and a column for each weighting.
Balance = tuple[list[str], Array]

CORRELATION = "Correlation with the dose"


def arm_sums(sample: Sample, x: Array, *weightings: Sequence[Array]) -> Array:
    """Σw, Σw², Σwx and Σwx², with the axes (weighting, arm, sum).

    A weighting has a vector for each arm, which is zero outside it. The first only marks the arms.
    The sample's own weights multiply them all.
    """
    weights = np.array(weightings, dtype=float)
    weights = weights if sample.weights is None else weights * sample.weights
    counted = weights * sample.row_counts
    sizes = np.stack([counted.sum(axis=2), (counted * weights).sum(axis=2)], axis=2)
    return np.concatenate([sizes, counted @ x, counted @ (x * x)], axis=2)


def dose_sums(sample: Sample, x: Array, dose: Array, *weightings: Sequence[Array]) -> Array:
    """`arm_sums` of a single arm, with what `correlations` needs."""
    return arm_sums(sample, np.column_stack([x, x * dose[:, None], dose]), *weightings)


def effective_sizes(sums: Array) -> Array:
    """Kish's (Σw)² / Σw², with the axes (weighting, arm)."""
    total, squares = sums[..., 0], sums[..., 1]
    return total**2 / np.where(squares > 0, squares, 1.0)


def _moments(sums: Array) -> tuple[Array, Array]:
    """The means and the mean squares, which are NaN for an arm without weight."""
    total = sums[..., :1]
    means, squares = np.split(sums[..., 2:] / np.where(total > 0, total, np.nan), 2, axis=2)
    return means, squares


def _of_varying(names: Sequence[str] | None, varies: Array, values: Array) -> Balance:
    names = names or [f"x{j + 1}" for j in range(len(varies))]
    return [name for name, kept in zip(names, varies) if kept], values.T


def differences(sums: Array, names: Sequence[str] | None) -> Balance:
    """Standardised mean differences: the second arm less the first, or the widest of any pair.

    All divide by the root of the mean of the arms' variances before weighting.
    """
    means, squares = _moments(sums)
    variance = (squares[0] - means[0] ** 2).mean(axis=0)
    varies = variance > 1e-12 * squares[0].mean(axis=0)
    gaps = means[:, 1] - means[:, 0] if sums.shape[1] == 2 else np.ptp(means, axis=1)
    return _of_varying(names, varies, gaps[:, varies] / np.sqrt(variance[varies]))


def correlations(sums: Array, names: Sequence[str] | None) -> Balance:
    """Of each covariate with the dose, from `dose_sums`."""
    means, squares = (moment[:, 0] for moment in _moments(sums))
    variances, p = squares - means**2, means.shape[1] // 2
    varying = variances[0] > 1e-12 * squares[0]
    varies = varying[:p] & varying[-1]
    covariances = means[:, p:-1] - means[:, :p] * means[:, -1:]
    scales = np.sqrt((variances[:, :p] * variances[:, -1:])[:, varies])
    return _of_varying(names, varies, covariances[:, varies] / scales)


def table(balance: Balance) -> pd.DataFrame:
    names, values = balance
    return pd.DataFrame(values, names, ["unweighted", "weighted"][: values.shape[1]], copy=True)


def measure(labels: Sequence[object]) -> str:
    """What `differences` gives for arms with these labels."""
    if len(labels) > 2:
        return "Largest standardised mean difference between two arms"
    return f"Standardised mean difference ({labels[1]} less {labels[0]})"


def plot_balance(frame: pd.DataFrame, what: str, ax: Axes | None) -> FigureBase:
    """A line for each covariate, on which a table by period has a mark for each period."""
    lines, names = frame.index.get_level_values(0).factorize()
    if frame.index.nlevels == 1:
        lines, names = np.arange(len(frame)), frame.index
    ax = axes(ax, len(names))
    ax.axvspan(-0.1, 0.1, color="0.92")
    ax.axvline(0, color="0.6", linewidth=0.8)
    for (name, column), marker in zip(frame.items(), "os"):
        ax.plot(column.to_numpy(), lines, marker, label=str(name).capitalize())
    label_rows(ax, names)
    ax.set_xlabel(literal(what))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False)
    return ax.figure


def plot_overlap(
    scores: Array, arms: Array, labels: Sequence[object], weights: Array, bins: int, ax: Axes | None
) -> FigureBase:
    """A histogram for each arm, of one propensity or of the least of a row's several.

    `arms` has each row's position among the `labels`.
    """
    what, top = "Propensity score", 1.0
    if scores.ndim == 2:
        what, top, scores = "Smallest propensity of any arm", 1 / len(labels), scores.min(axis=1)
    ax, edges = axes(ax), np.linspace(0, top, bins + 1).tolist()
    # More than two filled histograms hide one another.
    style: Raw = {"alpha": 0.55} if len(labels) == 2 else {"histtype": "step", "linewidth": 1.5}
    for j, label in enumerate(map(literal, labels)):
        rows = arms == j
        ax.hist(scores[rows], edges, weights=weights[rows], density=True, label=label, **style)
    ax.set(xlabel=what, ylabel="Density", xlim=(0, top))
    ax.legend()
    return ax.figure


def plot_doses(expected: Array, dose: Array, ax: Axes | None) -> FigureBase:
    """Overlap is good where every dose occurs at every expected one."""
    ax = axes(ax)
    ax.plot(expected, dose, ".", markersize=4, alpha=0.55)
    ax.set(xlabel="Dose expected from the covariates", ylabel="Dose")
    return ax.figure
