"""Cox's proportional hazards model."""

from typing import cast

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.problem import problem_of
from mest.data.columns import as_labels, holds_numbers, to_pandas
from mest.exceptions import DataError, MestError, check_option
from mest.models.base import EstimatingEquationModel
from mest.models.survival.cox_problem import CoxProblem
from mest.models.survival.standardised_results import StandardisedSurvival, standardise
from mest.results.results import EstimatingEquationResults, MarginalEffects


class CoxResults(EstimatingEquationResults):
    """Results of a `CoxPH`. `summary(exp=True)` shows hazard ratios."""

    @property
    def llf(self) -> float:
        """The log partial likelihood, in which weights count as repeats."""
        return self._inference.estimate.details["llf"]

    def margins(self, at: Raw = None, by: Raw = None, *, times: Raw = None) -> StandardisedSurvival:
        """Standardised survival: the mean of exp(−Λ₀(t) exp(xβ)) over the rows.

        The errors allow for β, for the baseline hazard and for the sampling of the covariates.

        Args:
            at: Columns to set on every row, as in `{"a": [0, 1]}`; that of the strata is one.
            by: A column's name, a label for each row, or a list of those, to average within.
            times: The times t. Settings vary slowest, then times, then levels of `by`.

        Raises:
            DataError: If a time is beyond the follow-up of a stratum, if a few persons' intervals
                overlap, or if a covariate that `at` does not set changes between a person's rows.
        """
        return StandardisedSurvival(standardise(self._inference, at, by, times))

    def get_margeff(self, *args: Raw, **kwargs: Raw) -> MarginalEffects:
        """Not available, since a Cox model predicts no mean."""
        raise MestError(
            "CoxPH has no marginal effects, since it predicts only ratios of hazards. For an "
            "effect on survival, take differences of margins(at={'a': [0, 1]}, times=[...])."
        )


def _as_categories(strata: Raw) -> Raw:
    """Labels such as "01" are no mistyped numbers, and a table's rows are their combinations."""
    if (strata := to_pandas(strata)) is None:
        return None
    labels = as_labels(strata, "strata")
    if np.ndim(strata) == 2 and np.shape(strata)[1] > 1:
        labels = labels.map(str, na_action="ignore")
    elif holds_numbers(labels):
        return strata
    labels = labels.astype("category")
    is_labelled = isinstance(strata, pd.Series | pd.DataFrame)
    return labels.set_axis(strata.index) if is_labelled else labels.array


class CoxPH(EstimatingEquationModel, hooks=CoxProblem, results=CoxResults):
    """Cox's model, with the hazard λ₀(t) exp(xᵀβ + offset).

    The rows of ψ are the score residuals, so the sandwich is Lin and Wei's (1989). They depend on
    one another through the risk sets, so leverage corrections are refused unless each stratum lies
    within one group.

    Args:
        endog: The time of the event, or of censoring.
        exog: The design, without an intercept. A formula's is dropped.
        status: 1 for an event and 0 for a censored row.
        entry: When each row starts to be at risk. As in R, it is at risk in (entry, time]. If a
            person has several rows, pass `groups` too.
        strata: Labels, or a table of them. Each stratum has its own baseline hazard.
        offset: Added to the linear predictor.
        ties: "efron" or "breslow". Efron's rule counts the tied rows of any weight but zero, with
            their `freq_weights`.
        **kwargs: `groups`, `weights`, `freq_weights` and `missing`, as in the base class.

    Raises:
        DataError: If a time is negative, an entry is not before its time, a status is not 0 or 1,
            or there are no events.
    """

    extra_arrays = ("status", "entry", "strata", "offset")
    status: Array
    entry: Array | None
    strata: Array | None
    offset: Array | None

    def __init__(
        self,
        endog: Raw,
        exog: Raw,
        status: Raw = None,
        entry: Raw = None,
        strata: Raw = None,
        offset: Raw = None,
        ties: str = "efron",
        **kwargs: Raw,
    ) -> None:
        check_option("ties", ties, ("efron", "breslow"))
        if exog is None:
            raise DataError("CoxPH needs exog. For survival without covariates, use KaplanMeier.")
        if kwargs.get("missing") == "none":
            raise DataError("CoxPH cannot place a row with a gap in its risk sets. Use 'drop'.")
        strata = _as_categories(strata)
        super().__init__(
            endog, exog, status=status, entry=entry, strata=strata, offset=offset, **kwargs
        )
        self.ties, problem = ties, cast(CoxProblem, problem_of(self))
        self.offset = problem.numeric_column("offset")
        self.exog = np.asfortranarray(self.exog)  # the sums take one column at a time
        self.exog.flags.writeable = False
        problem.prepare()

    def psi(self, params: Array) -> Array:
        return cast(CoxProblem, problem_of(self)).likelihood(params).score_residuals()

    def jacobian(self, params: Array) -> Array:
        return -cast(CoxProblem, problem_of(self)).likelihood(np.asarray(params)).information()

    def predict(  # type: ignore[override]
        self, params: Array, exog: Array | None = None, offset: Raw = None, which: str = "mean"
    ) -> Array:
        """The hazard ratio exp(xβ + offset) against x = 0, or with `which="linear"` its log."""
        check_option("which", which, ("mean", "linear"))
        if exog is None:
            exog, offset = self.exog, self.offset if offset is None else offset
        eta = exog @ params[: exog.shape[1]]
        eta = eta if offset is None else eta + offset
        return eta if which == "linear" else np.exp(eta)
