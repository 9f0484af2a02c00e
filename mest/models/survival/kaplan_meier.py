"""Survival curves and cumulative incidence, without a model for the hazard."""

import warnings
from collections.abc import Mapping
from typing import Literal, Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.formula import parse
from mest.exceptions import DataError, MestError, MestWarning, check_option
from mest.fitting.estimate import evaluate
from mest.fitting.settings import Settings
from mest.inference.inference import Inference
from mest.models.base import EstimatingEquationModel
from mest.models.survival import curve_levels
from mest.models.survival.curve_problem import CurveProblem
from mest.models.survival.inputs import read_times
from mest.partitioned.entry import from_sides
from mest.results.margin_plot import grid_of
from mest.results.results import EstimatingEquationResults
from mest.results.survival_plot import Curves, Steps, SurvivalPlot, knots


class KaplanMeierResults(SurvivalPlot, EstimatingEquationResults):
    """Points on survival curves, which can also plot those whole."""

    @property
    def grid(self) -> pd.DataFrame:
        """The level and the time of each parameter."""
        return grid_of(self._inference)[0].copy()

    def _curves(self) -> Curves:
        inference = self._inference
        if not isinstance(problem := inference.problem, CurveProblem):
            raise MestError("plot_survival needs the results' own model.")
        rises = problem.model.statistic == "risk"
        statistic = "risk" if rises else "survival"
        if not problem.sample.nobs:
            if problem.model.statistic == "rmst":
                raise MestError("The data were removed, and restricted means give no curve.")
            return Curves(inference, None, (), problem.what(statistic), rises)
        steps, chosen, curves = [], [], problem.points.curves
        for curve, marked in zip(curves, problem.level_times):
            times = curve.spells.times[curve.is_step]
            values = (curve.risk if rises else curve.survival)[curve.is_step]
            ends = np.concatenate([[0.0], times, [curve.last]])
            heights = np.append(float(not rises), values)
            steps.append(Steps(ends, np.append(heights, heights[-1])))
            moves = (np.diff(heights) != 0) & (values > 0) & (values < 1)
            chosen.append(np.union1d(knots(times[moves], len(curves), problem.sample.nobs), marked))
        dense = problem.at_knots(chosen, statistic)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MestWarning)  # of times that the user did not choose
            estimate = evaluate(dense, dense.estimates(), Settings())
            fine = Inference.of(dense, estimate, inference.choice)
        return Curves(fine, steps, problem.level_times[0], problem.what(statistic), rises)


class KaplanMeier(EstimatingEquationModel, hooks=CurveProblem, results=KaplanMeierResults):
    """Survival, risk or restricted mean survival at chosen times, for each level.

    The parameters are named as `arm=1, time=5`, levels outermost. ψ is each row's exact influence,
    so the sandwich is the infinitesimal jackknife of R's `survfit(robust=TRUE)`. Without weights,
    groups or entry times that is Greenwood's variance.

    Args:
        endog: The time of the event or of censoring.
        exog: One or more columns of labels. Each combination of them gets a curve.
        status: 1 for an event and 0 for censoring; with `cause`, 0 or the event's cause.
        times: Where to read the curves. For "rmst", where to stop their integrals.
        statistic: "survival", "risk", which is one less that, or "rmst".
        cause: Makes the risk Aalen and Johansen's cumulative incidence of this cause. Survival is
            still one less the risk, and so counts those who had a competing event.
        entry: A row is at risk in (entry, time]. If a person has several rows, give `groups`.

    Raises:
        DataError: If a time is negative, an entry is not before its time, `status` holds other
            values or no event, or one of `times` lies beyond the follow-up of some level.
    """

    extra_arrays = ("status", "entry")
    status: Array
    entry: Array | None

    def __init__(
        self,
        endog: Raw,
        exog: Raw = None,
        *,
        status: Raw = None,
        times: Raw = None,
        statistic: Literal["survival", "risk", "rmst"] = "survival",
        cause: Raw = None,
        entry: Raw = None,
        **kwargs: Raw,
    ) -> None:
        check_option("statistic", statistic, ("survival", "risk", "rmst"))
        # Its psi has no use for a gap, which "none" would hand to it.
        check_option("missing", kwargs.get("missing", "raise"), ("raise", "drop"))
        codes, levels = curve_levels.coded(exog)
        super().__init__(endog, codes, status=status, entry=entry, **kwargs)
        self.times, self.statistic = tuple(read_times(times).tolist()), statistic
        self.cause = cause.item() if isinstance(cause, np.generic) else cause
        problem, counted = CurveProblem(self), self.row_weights != 0
        if not counted.any():
            raise DataError("Every weight is zero.")
        problem.curve_of, problem.levels = curve_levels.cells(self.exog, levels, counted)
        problem.check_size()
        problem.check_follow_up()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Raw,
        subset: Raw = None,
        *,
        missing: str = "drop",
        eval_env: int | Mapping[str, Raw] = 0,
        **kwargs: Raw,
    ) -> Self:
        """From `"time ~ 1"`, `"time ~ arm"` or `"time ~ arm + sex"`. Numbers are labels too."""
        sides = cls.__mest_problem__.sides(*parse(formula), kwargs)
        return from_sides(
            cls, formula, sides, data, subset, missing, eval_env, kwargs, curve_levels.vet
        )

    def psi(self, params: Array) -> Array:
        return CurveProblem(self).curve_psi(params)

    def jacobian(self, params: Array) -> Array:
        return -np.diag(CurveProblem(self).points.totals)

    def start_params(self) -> Array:
        return CurveProblem(self).estimates()
