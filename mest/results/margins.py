"""What the results of `margins` and `get_margeff` have beyond any others."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from mest._typing import Raw
from mest.inference.inference import Inference
from mest.results.margin_plot import grid_of, plot_margins

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


class MarginMembers:
    _inference: Inference

    # statsmodels' names.
    margeff = property(lambda self: self.params.to_numpy())
    margeff_se = property(lambda self: self.bse.to_numpy())
    margeff_cov = property(lambda self: self.cov_params().to_numpy())

    @property
    def grid(self) -> pd.DataFrame:
        """What each parameter stands for: its effect, and its values of `at` and `by`."""
        return grid_of(self._inference)[0].copy()

    def plot(
        self, x: Raw = None, effects: Raw = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> FigureBase:
        """Lines with bands over a continuous column of `at`, or else points with bars.

        Args:
            x: The column of `grid` to put along the axis. The others make the series.
            effects: The variables to show, for marginal effects.
            alpha: 0.05 for pointwise 95% intervals.
            ax: The axes to draw on.
        """
        return plot_margins(self._inference, x, effects, alpha, ax)
