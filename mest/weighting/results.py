"""The results of a weight model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self, cast

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.binding.problem import problem_of
from mest.results.results import EstimatingEquationResults
from mest.results.summary import Table
from mest.stacking.products import Multipliable
from mest.weighting import balance
from mest.weighting.methods import ArmMethod
from mest.weighting.problem import WeightProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


class WeightResults(EstimatingEquationResults, Multipliable):
    """Pass them, or a product of them, as any model's `weights=`."""

    def factors(self) -> tuple[Self]:
        """As a product of weights, it has only itself."""
        return (self,)

    def _problem(self, needed_for: str) -> WeightProblem:
        self._inference.problem.require_rows(needed_for)
        return cast(WeightProblem, problem_of(self.model))

    @property
    def weights(self) -> pd.Series:
        """Each row's weight, without any sampling weight. As a Series they count as known."""
        problem = self._problem("weights")
        weights = problem.estimated_weights(self._inference.params)
        return pd.Series(weights, problem.sample.rows.index, name="weights")

    @property
    def effective_sample_sizes(self) -> pd.Series:
        """Kish's (Σw)² / Σw² in each arm, and with `time` in each period."""
        details = self._inference.estimate.details
        index = pd.Index(details["arms"], tupleize_cols=False)
        if "periods" in details:
            name, labels = details["periods"]
            index = pd.MultiIndex.from_product([index, labels], names=[None, name])
        return pd.Series(details["effective_sizes"].T.flatten(), index)

    def balance(self, stabilized: bool = True) -> pd.DataFrame:
        """Each covariate's imbalance, "unweighted" and "weighted"; with `time`, in each period.

        It is the standardised mean difference between two arms, the largest of those among more,
        or the correlation with a dose. Seen rows are compared with their target.

        Args:
            stabilized: False leaves out the numerator, whose covariates are not meant to balance.
        """
        details, shown = self._inference.estimate.details, [0, 1 if stabilized else 2]
        tables = [balance.table((names, values[:, shown])) for names, values in details["balance"]]
        if "periods" not in details:
            return tables[0]
        name, labels = details["periods"]
        rows = [(column, label) for t, label in zip(tables, labels) for column in t.index]
        columns = [column for column, _ in rows]
        index = pd.MultiIndex.from_arrays([columns, [t for _, t in rows]], names=[None, name])
        order = np.argsort(pd.factorize(np.array(columns, dtype=object))[0], kind="stable")
        return pd.concat(tables).set_axis(index).iloc[order]

    def plot_balance(self, ax: Axes | None = None, *, stabilized: bool = True) -> FigureBase:
        """The table of `balance`, with the customary limits of ±0.1."""
        measure = self._inference.estimate.details["measure"]
        return balance.plot_balance(self.balance(stabilized), measure, ax)

    def plot_overlap(self, bins: int = 30, ax: Axes | None = None) -> FigureBase:
        """Histograms of the propensities in each arm, or doses against the expected ones."""
        problem = self._problem("plot_overlap")
        method, weights = problem.submodels()[0].method, problem.sample.row_weights
        rows = problem.at_risk & (weights > 0)
        predicted = problem.predictions(self._inference.params, None, "mean")[rows]
        if not isinstance(method, ArmMethod):
            return balance.plot_doses(predicted, problem.endog[rows], ax)
        arms, labels = np.argmax(method.marks, axis=0)[rows], list(method.labels)
        labels = problem.arm_names if len(problem.arm_names) == len(labels) else labels
        return balance.plot_overlap(predicted, arms, labels, weights[rows], bins, ax)

    def predict(
        self, exog: Raw = None, transform: bool = True, **kwargs: Raw
    ) -> pd.Series | pd.DataFrame:
        """The chance of being treated or seen, that of each of several arms, or the mean dose."""
        values = super().predict(exog, transform, **kwargs)
        if isinstance(values, pd.DataFrame):
            values.columns = pd.Index(self._inference.estimate.details["arms"], tupleize_cols=False)
        return values

    def _summary_tables(self, frame: pd.DataFrame) -> list[Table]:
        estimate = self._inference.estimate
        stops = (stage.span.stop - estimate.first for stage in estimate.components.stages)
        k = next(stop for stop in stops if stop > 0)
        numerator = [Table.of_coefficients(frame.iloc[k:], "Numerator")] * (k < len(frame))
        return [Table.of_coefficients(frame.iloc[:k]), *numerator]
