"""The arguments that the causal estimators share."""

from collections.abc import Mapping
from typing import Self, cast

from mest._typing import Array, Raw
from mest.binding.problem import problem_of
from mest.causal.formulas import causal_sides
from mest.causal.problem import SCALES, CausalProblem
from mest.causal.results import CausalResults
from mest.exceptions import DataError, check_option, listing
from mest.partitioned.entry import from_sides
from mest.stacking.model import JointModel


class CausalModel(JointModel, hooks=CausalProblem, results=CausalResults):
    """The means of the two potential outcomes, and a contrast of them.

    Args:
        endog: The outcome.
        exog: The design of the outcome model, which is fitted in each arm.
        treatment: Zeros and ones, or booleans.
        treatment_exog: The design of the propensity model.
        exog0: With `exog1`, the design with treatment set to 0 and 1. Given these, the outcome
            model is fitted once.
        family: The outcome's statsmodels family; the default is Gaussian.
        treatment_family: A binomial family; the default has the logit link.
        estimand: The population: "ATE" (all), "ATT" (the treated) or "ATU" (the untreated).
        contrast: "difference", "log-ratio" or "log-odds-ratio".
        clip: Bounds for the propensity: c for (c, 1 − c), or a pair. The summary reports them.
        **kwargs: `offset` and `exposure` for the outcome model, and the base class's keywords.
    """

    extra_arrays = ("treatment", "treatment_exog", "exog0", "exog1", "offset", "exposure")
    rowwise = True
    treatment: Array
    treatment_exog: Array | None
    exog0: Array | None
    exog1: Array | None
    offset: Array | None
    exposure: Array | None

    def __init__(
        self,
        endog: Raw,
        exog: Raw = None,
        *,
        family: Raw = None,
        treatment_family: Raw = None,
        estimand: str = "ATE",
        contrast: str = "difference",
        clip: Raw = None,
        **kwargs: Raw,
    ) -> None:
        check_option("estimand", estimand, ("ATE", "ATT", "ATU"))
        check_option("contrast", contrast, SCALES)
        super().__init__(endog, exog, **kwargs)
        problem = cast(CausalProblem, problem_of(self))
        if clip is not None and not problem.models_treatment:
            raise DataError("GFormula has no propensities to clip.")
        self.estimand, self.contrast = estimand, contrast
        self.clip = None if clip is None else _checked_clip(clip)
        self.treatment = problem.numeric_column("treatment")
        if self.treatment is None or self.endog.ndim != 1:
            raise DataError(f"{problem.name} needs one column as outcome and one as treatment.")
        if (other := (self.treatment != 0) & (self.treatment != 1)).any():
            rows = listing(problem.sample.rows.index[other])
            raise DataError(f"treatment must be 0 or 1, but is not in rows {rows}.")
        if not problem.models_outcome and (self.offset is not None or self.exposure is not None):
            raise DataError("IPW has no outcome model, so it takes no offset or exposure.")
        problem.add_models(family, treatment_family)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        outcome: str,
        treatment: str,
        data: Raw,
        subset: Raw = None,
        *,
        treated: Raw = None,
        missing: str = "drop",
        eval_env: int | Mapping[str, Raw] = 0,
        **kwargs: Raw,
    ) -> Self:
        """Build the estimator from two formulas. Rows that either cannot use are dropped.

        Args:
            outcome: Such as `"y ~ x"`, fitted in each arm, or once if it holds the treatment.
            treatment: Such as `"z ~ x"`. A side that is not modelled may be a column name.
            data: A pandas, polars, Arrow or Dask table.
            subset: A boolean mask or index labels.
            treated: The label of the treated arm, unless it is 1 or True.
            missing: "drop" or "raise".
            eval_env: As in the base class.
            **kwargs: The constructor's; row-aligned ones may be column names.
        """
        kind = cast(type[CausalProblem], cls.__mest_problem__)
        sides = causal_sides(outcome, treatment, data, kind.models_outcome, kind.models_treatment)
        formula, kwargs["treated"] = f"{outcome}; {treatment}", treated
        return from_sides(cls, formula, sides, data, subset, missing, eval_env, kwargs)


def _checked_clip(clip: Raw) -> tuple[float, float]:
    bounds = (clip, 1 - clip) if isinstance(clip, int | float) else tuple(clip)
    if len(bounds) != 2 or not 0 <= bounds[0] < bounds[1] <= 1:
        raise DataError(
            f"clip must be a number below 0.5 or a pair (low, high) in [0, 1], not {clip!r}."
        )
    return bounds
