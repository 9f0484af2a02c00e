"""The results of a causal estimator."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from mest.binding.problem import problem_of
from mest.causal.problem import CausalProblem
from mest.exceptions import MestError
from mest.results.plots import axes, label_rows
from mest.results.results import EstimatingEquationResults
from mest.results.summary import Table
from mest.stacking.views import predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


class CausalResults(EstimatingEquationResults):
    """The effect and the two means, then the nuisance models' parameters, with diagnostics."""

    @property
    def propensity_scores(self) -> pd.Series:
        """The estimated probability of treatment for each row, before any clipping."""
        problem = cast(CausalProblem, problem_of(self.model))
        if not problem.models_treatment:
            raise MestError("GFormula has no propensity model. Use DoublyRobust or IPW.")
        problem.require_rows("propensity_scores")
        scores = predict(problem.world(self._inference.params)["treatment"])
        return pd.Series(scores, problem.sample.rows.index, name="propensity")

    @property
    def effective_sample_sizes(self) -> pd.Series:
        """Kish's (Σw)² / Σw² in each arm."""
        return pd.Series(
            self._inference.estimate.details["effective_sizes"], ["untreated", "treated"], copy=True
        )

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences of the covariates, "unweighted" and "weighted".

        Both divide by the root of the mean of the arms' variances before weighting.
        """
        names, differences = self._inference.estimate.details["balance"]
        return pd.DataFrame(
            differences, names, ["unweighted", "weighted"][: differences.shape[1]], copy=True
        )

    def plot_overlap(self, bins: int = 30, ax: Axes | None = None) -> FigureBase:
        """Histograms of the propensity scores in the two arms."""
        scores, model = self.propensity_scores.to_numpy(), self.model
        ax, edges = axes(ax), np.linspace(0, 1, bins + 1).tolist()
        for arm, label in enumerate(("Untreated", "Treated")):
            rows = model.treatment == arm
            ax.hist(
                scores[rows],
                edges,
                weights=model.row_weights[rows],
                density=True,
                alpha=0.55,
                label=label,
            )
        ax.set(xlabel="Propensity score", ylabel="Density", xlim=(0, 1))
        ax.legend()
        return ax.figure

    def plot_balance(self, ax: Axes | None = None) -> FigureBase:
        """The table of `balance`, with the customary limits of ±0.1."""
        table = self.balance()
        ax = axes(ax, len(table))
        ax.axvspan(-0.1, 0.1, color="0.92")
        ax.axvline(0, color="0.6", linewidth=0.8)
        for (name, column), marker in zip(table.items(), "os"):
            ax.plot(column.to_numpy(), range(len(table)), marker, label=str(name).capitalize())
        label_rows(ax, table.index)
        ax.set_xlabel("Standardised mean difference (treated less untreated)")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False)
        return ax.figure

    def _summary_tables(self, frame: pd.DataFrame) -> list[Table]:
        return [
            Table.of_coefficients(frame.iloc[:3]),
            Table.of_coefficients(frame.iloc[3:], "Nuisance models"),
        ]
