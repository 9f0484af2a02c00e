"""The results of a causal estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from mest.binding.problem import problem_of
from mest.causal.diagnostics import TWO_ARMS
from mest.causal.problem import CausalProblem
from mest.exceptions import MestError
from mest.results.results import EstimatingEquationResults
from mest.results.summary import Table
from mest.weighting import balance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


class CausalResults(EstimatingEquationResults):
    """The effects and the means, then the nuisance models' parameters, with diagnostics."""

    def _arm_labels(self) -> Sequence[object]:
        return self._inference.estimate.details.get("arms", TWO_ARMS)

    @property
    def propensity_scores(self) -> pd.Series | pd.DataFrame:
        """Each row's probability of treatment, or of each of three or more arms, unclipped."""
        problem = cast(CausalProblem, problem_of(self.model))
        if not problem.models_treatment:
            raise MestError("GFormula has no propensity model. Use DoublyRobust or IPW.")
        problem.require_rows("propensity_scores")
        scores = problem.propensities(problem.world(self._inference.params), None)
        index, arms = problem.sample.rows.index, pd.Index(problem.levels, tupleize_cols=False)
        if problem.has_two_arms:
            return pd.Series(scores[1], index, name="propensity")
        return pd.DataFrame(np.column_stack(scores), index, arms)

    @property
    def effective_sample_sizes(self) -> pd.Series:
        """Kish's (Σw)² / Σw² in each arm."""
        arms = pd.Index(list(self._arm_labels()), tupleize_cols=False)
        return pd.Series(self._inference.estimate.details["effective_sizes"], arms, copy=True)

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences of the covariates, "unweighted" and "weighted".

        Both divide by the root of the mean of the arms' variances before weighting. With three or
        more arms they are the largest between any two.
        """
        return balance.table(self._inference.estimate.details["balance"])

    def plot_overlap(self, bins: int = 30, ax: Axes | None = None) -> FigureBase:
        """A histogram for each arm of the propensity score, or of the least of a row's several."""
        scores, model, labels = self.propensity_scores.to_numpy(), self.model, self._arm_labels()
        labels = ("Untreated", "Treated") if len(labels) == 2 else labels
        return balance.plot_overlap(scores, model.treatment, labels, model.row_weights, bins, ax)

    def plot_balance(self, ax: Axes | None = None) -> FigureBase:
        """The table of `balance`, with the customary limits of ±0.1."""
        return balance.plot_balance(self.balance(), balance.measure(self._arm_labels()), ax)

    def _summary_tables(self, frame: pd.DataFrame) -> list[Table]:
        k = 2 * len(self._arm_labels()) - 1
        return [
            Table.of_coefficients(frame.iloc[:k]),
            Table.of_coefficients(frame.iloc[k:], "Nuisance models"),
        ]
