"""The arguments that the causal estimators share."""

from collections.abc import Mapping
from functools import partial
from typing import Self, cast

import numpy as np

from mest._typing import Array, Raw
from mest.binding.problem import problem_of
from mest.causal.arms import Arms, coded, side_by_side
from mest.causal.formulas import causal_sides, vet_levels
from mest.causal.problem import SCALES, CausalProblem
from mest.causal.results import CausalResults
from mest.exceptions import DataError, check_option, listing
from mest.partitioned.entry import from_sides
from mest.stacking.model import JointModel


class CausalModel(JointModel, hooks=CausalProblem, results=CausalResults):
    """The mean potential outcome of each arm, and its contrast with that of the reference.

    With two arms the parameters start with `effect`, `mean0` and `mean1`. With more they start with
    `effect[level]` for each arm but the reference, and `mean[level]` for all.

    Args:
        endog: The outcome.
        exog: The design of the outcome model, which is fitted in each arm.
        treatment: Zeros and ones, booleans, or the labels of the arms.
        treatment_exog: The design of the propensity model.
        exog0: With `exog1`, the design with treatment set to 0 and 1. Given these, the outcome
            model is fitted once.
        exog_arms: The same for any number of arms: a dict from each label to its design.
        reference: The arm that the others are compared with; of three or more, by default the
            first. Of two it is the untreated one.
        treated: Of two arms the treated one, unless it is 1 or True. Of more, the one whose
            population the ATT is for.
        family: The outcome's statsmodels family; the default is Gaussian.
        treatment_family: A binomial family; the default has the logit link. Three or more arms
            have a multinomial logit.
        estimand: The population: "ATE" (all), "ATT" (the treated) or, with two arms, "ATU"
            (the untreated).
        contrast: "difference", "log-ratio" or "log-odds-ratio".
        clip: Bounds for the propensity: c for (c, 1 − c), or a pair. With three or more arms they
            bound each arm's. The summary reports them.
        **kwargs: `offset` and `exposure` for the outcome model, and the base class's keywords.

    Raises:
        DataError: If an arm has no rows, `reference` or `treated` is no arm, the treatment looks
            like a dose, or the estimator does not have the estimand.
    """

    extra_arrays = (
        *("treatment", "treatment_exog", "exog0", "exog1", "exog_arms"),
        *("offset", "exposure"),
    )
    rowwise = True
    treatment: Array
    treatment_exog: Array | None
    exog0: Array | None
    exog1: Array | None
    exog_arms: Array | None = None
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
        reference: Raw = None,
        treated: Raw = None,
        **kwargs: Raw,
    ) -> None:
        estimands = cast(type[CausalProblem], self.__mest_problem__).estimands
        if estimand == "ATO" and estimand not in estimands:
            raise DataError(
                f"{type(self).__name__} has no estimand 'ATO': that population is defined by the "
                "propensities, so no outcome model can stand in for them. Use IPW."
            )
        check_option("estimand", estimand, estimands)
        check_option("contrast", contrast, SCALES)
        kwargs["treatment"], arms = coded(kwargs.get("treatment"), treated, reference)
        if arms is not None and len(arms.levels) > 2:
            _check_several_arms(arms, estimand, treatment_family, kwargs)
        if kwargs.get("exog_arms") is not None:
            kwargs["exog_arms"] = side_by_side(kwargs["exog_arms"], arms.levels if arms else [0, 1])
        super().__init__(endog, exog, **kwargs)
        problem = cast(CausalProblem, problem_of(self))
        if clip is not None and not problem.models_treatment:
            raise DataError("GFormula has no propensities to clip.")
        self.estimand, self.contrast = estimand, contrast
        self.clip = None if clip is None else _checked_clip(clip)
        self.treatment = problem.numeric_column("treatment")
        if self.treatment is None or self.endog.ndim != 1:
            raise DataError(f"{problem.name} needs one column as outcome and one as treatment.")
        if (gaps := np.isnan(self.treatment)).any():
            rows = listing(problem.sample.rows.index[gaps])
            raise DataError(f"treatment is missing in rows {rows}. Pass missing='drop'.")
        if arms is not None:
            problem.levels, problem.reference, problem.treated = arms
            problem.arms = arms.description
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
        reference: Raw = None,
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
            reference: The label of the arm that the others are compared with.
            treated: The label of the treated arm, unless it is 1 or True.
            missing: "drop" or "raise".
            eval_env: As in the base class.
            **kwargs: The constructor's; row-aligned ones may be column names.
        """
        kind = cast(type[CausalProblem], cls.__mest_problem__)
        sides = causal_sides(outcome, treatment, data, kind.models_outcome, kind.models_treatment)
        formula = f"{outcome}; {treatment}"
        kwargs |= {"reference": reference, "treated": treated}
        vet = partial(vet_levels, sides[1]["arms"][0][0])
        return from_sides(cls, formula, sides, data, subset, missing, eval_env, kwargs, vet)


def _check_several_arms(arms: Arms, estimand: str, family: Raw, arrays: Mapping[str, Raw]) -> None:
    found = f"the treatment has {len(arms.levels)}: {listing(arms.levels)}"
    if estimand == "ATU":
        raise DataError(
            f"The estimand 'ATU' is for two arms, but {found}. For the population of one of them, "
            "pass estimand='ATT' and name it with treated=."
        )
    if estimand == "ATT" and arms.treated is None:
        raise DataError(
            f"The estimand 'ATT' is for the population of one arm, and {found}. Name it with "
            "treated=."
        )
    if estimand != "ATT" and arms.treated is not None:
        raise DataError(
            f"treated= is for two arms or for estimand='ATT', but {found}. Name the one to compare "
            "with by reference=, or keep two with subset=."
        )
    if family is not None:
        raise DataError(
            f"treatment_family is for two arms, but {found}. Leave it out for a multinomial logit."
        )
    if arrays.get("exog0") is not None or arrays.get("exog1") is not None:
        raise DataError(f"exog0 and exog1 are for two arms, but {found}. Pass exog_arms.")


def _checked_clip(clip: Raw) -> tuple[float, float]:
    bounds = (clip, 1 - clip) if isinstance(clip, int | float) else tuple(clip)
    if len(bounds) != 2 or not 0 <= bounds[0] < bounds[1] <= 1:
        raise DataError(
            f"clip must be a number below 0.5 or a pair (low, high) in [0, 1], not {clip!r}."
        )
    return bounds
