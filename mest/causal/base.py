"""What the causal estimators share: their data, nuisance models, estimands and contrasts."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from mest._typing import Array
from mest.causal import diagnostics
from mest.causal.formulas import causal_sides, causal_tables
from mest.causal.results import CausalResults
from mest.data.formula import FormulaData
from mest.exceptions import DataError, check_option, listing
from mest.fitting.estimate import Estimate
from mest.models.glm import GLM
from mest.stacking.member import Member
from mest.stacking.model import Stack
from mest.stacking.views import Models

_SCALES: dict[str, Callable[[Any], Any]] = {
    "difference": lambda mean: mean,
    "log-ratio": np.log,
    "log-odds-ratio": special.logit,
}


class CausalModel(Stack):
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
    treatment: Array
    treatment_exog: Any
    exog0: Any
    exog1: Any
    offset: Any
    exposure: Any
    rowwise = True
    _results_class = CausalResults
    _is_continuous = _target_leads = True
    _target_names = ["effect", "mean0", "mean1"]
    _models_outcome: ClassVar[bool] = True
    _models_treatment: ClassVar[bool] = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        family: Any = None,
        treatment_family: Any = None,
        estimand: str = "ATE",
        contrast: str = "difference",
        clip: Any = None,
        **kwargs: Any,
    ) -> None:
        check_option("estimand", estimand, ("ATE", "ATT", "ATU"))
        check_option("contrast", contrast, _SCALES)
        super().__init__(endog, exog, **kwargs)
        self.estimand, self.contrast, self.clip = estimand, contrast, self._checked_clip(clip)
        self.treatment = self._numeric_column("treatment")
        if self.treatment is None or self.endog.ndim != 1:
            raise DataError(
                f"{type(self).__name__} needs one column as outcome and one as treatment."
            )
        if (other := (self.treatment != 0) & (self.treatment != 1)).any():
            raise DataError(
                f"treatment must be 0 or 1, but is not in rows {listing(self._rows.index[other])}."
            )
        if not self._models_outcome and (self.offset is not None or self.exposure is not None):
            raise DataError("IPW has no outcome model, so it takes no offset or exposure.")
        self._frame = pd.DataFrame(index=self._rows.index)
        self._members = self._propensity_members(treatment_family) + self._outcome_members(family)
        self._name_parameters()

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        outcome: str,
        treatment: str,
        data: Any,
        subset: Any = None,
        *,
        treated: Any = None,
        missing: str = "drop",
        eval_env: int | Mapping[str, Any] = 0,
        **kwargs: Any,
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
        sides = causal_sides(outcome, treatment, data, cls._models_outcome, cls._models_treatment)
        kwargs["_treated"] = treated
        return cls._from_sides(
            f"{outcome}; {treatment}", sides, data, subset, missing, eval_env, kwargs
        )

    @classmethod
    def _from_built(cls, built: FormulaData, missing: str, kwargs: dict[str, Any]) -> Self:
        kwargs = dict(kwargs)
        arrays, arms = causal_tables(built, kwargs.pop("_treated"))
        model = cls(**arrays, **built.keywords, **kwargs)
        model._rows, model._arms = built.rows, arms
        for member in model._members:
            design = built.designs["treatment_exog" if member.name == "treatment" else "exog"]
            member.terms = {
                term: design.column_names[columns] for term, columns in design.terms.items()
            }
        return model

    _arms = "1 against 0"

    def _checked_clip(self, clip: Any) -> tuple[float, float] | None:
        if clip is None:
            return None
        if not self._models_treatment:
            raise DataError("GFormula has no propensities to clip.")
        bounds = (clip, 1 - clip) if isinstance(clip, int | float) else tuple(clip)
        if len(bounds) != 2 or not 0 <= bounds[0] < bounds[1] <= 1:
            raise DataError(
                f"clip must be a number below 0.5 or a pair (low, high) in [0, 1], not {clip!r}."
            )
        return bounds

    def _nuisance(self, role: str, endog: Array, family: Any, **shifts: Any) -> GLM:
        if getattr(self, role) is None:
            raise DataError(f"{type(self).__name__} needs {role}.")
        exog = self._numeric_table(role)
        # Built on one column and then given the design, which saves copying that.
        model = GLM(pd.Series(endog, self._rows.index), np.ones(self.nobs), family, **shifts)
        model.exog, model._column_names["exog"] = exog, self._column_names[role]
        return model

    def _member(self, name: str, model: GLM, arm: Array | None = None) -> Member:
        weights = (
            arm if self.weights is None else self.weights if arm is None else arm * self.weights
        )
        return Member(
            name, model._reweighted(weights, self.freq_weights), model.param_names, weights=arm
        )

    def _propensity_members(self, family: Any) -> list[Member]:
        if not self._models_treatment:
            return []
        from statsmodels.genmod.families import Binomial

        if family is not None and not isinstance(family, Binomial):
            raise DataError(
                "treatment_family must be a binomial family, such as Binomial(links.Probit())."
            )
        return [
            self._member(
                "treatment", self._nuisance("treatment_exog", self.treatment, family or Binomial())
            )
        ]

    def _outcome_members(self, family: Any) -> list[Member]:
        if not self._models_outcome:
            return []
        model = self._nuisance(
            "exog", self.endog, family, offset=self.offset, exposure=self.exposure
        )
        if (self.exog0 is None) != (self.exog1 is None):
            raise DataError("Give exog0 and exog1 together.")
        if self.exog0 is not None:
            return [self._member("outcome", model)]
        # The population's own arm needs no model: its outcomes are all observed.
        arms = {"outcome0": ("ATU", 1 - self.treatment), "outcome1": ("ATT", self.treatment)}
        return [
            self._member(name, model, arm)
            for name, (own, arm) in arms.items()
            if own != self.estimand
        ]

    def _outcome_means(self, models: Models) -> list[Any]:
        if "outcome" not in models:
            return [
                models[name].predict() if name in models else self.endog
                for name in ("outcome0", "outcome1")
            ]
        view = models["outcome"]
        return [
            view._member.model.predict(view._params, exog, self.offset, self.exposure)
            for exog in (self.exog0, self.exog1)
        ]

    def _population(self, treated: Any) -> Any:
        """Who counts towards the estimand, from the treatment or from its probability."""
        return 1.0 if self.estimand == "ATE" else treated if self.estimand == "ATT" else 1 - treated

    def _arm_weights(self, models: Models) -> list[Any]:
        """The inverse-probability weights for each arm, which are zero outside it."""
        e, z = models["treatment"].predict(), self.treatment
        e = e if self.clip is None else np.clip(e, *self.clip)
        # Each row is divided only by the probability of its own arm, which cannot be zero.
        weights = self._population(e) / ((1 - z) + (2 * z - 1) * e)
        return [(1 - z) * weights, z * weights]

    @abc.abstractmethod
    def _mean_terms(self, models: Models) -> list[tuple[Any, Any]]:
        """For each arm, (a, b) such that its mean solves Σ (a − b · mean) = 0."""

    def _target_psi(self, params: Any, models: Models) -> Any:
        effect, *means = params
        scale = _SCALES[self.contrast]
        contrast = np.zeros(self.nobs) + (scale(means[1]) - scale(means[0]) - effect)
        return np.column_stack(
            [contrast, *(a - b * mean for (a, b), mean in zip(self._mean_terms(models), means))]
        )

    def psi(self, params: Array) -> Array:
        return super().psi(params)

    def _check_has_weight(self) -> None:
        super()._check_has_weight()
        for arm, members in (("untreated", 1 - self.treatment), ("treated", self.treatment)):
            if not self.row_weights @ members > 0:
                raise DataError(f"No row is {arm}, so there is no effect to estimate.")

    def _target_root(self, models: Models, given: Array | None, settings: Any) -> Array:
        weights = self.row_weights
        means = [weights @ a / (weights * b).sum() for a, b in self._mean_terms(models)]
        low, high = _SCALES[self.contrast](np.array(means))
        if not np.isfinite(high - low):
            raise DataError(
                f"contrast={self.contrast!r} is undefined for the estimated means {means[0]:.4g} "
                f"and {means[1]:.4g}. Use 'difference', or check the outcome and the propensities."
            )
        return np.array([high - low, *means])

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        facts = {"Treatment": self._arms, "Estimand": self.estimand, "Contrast": self.contrast}
        estimate.details["facts"] |= facts
        diagnostics.describe(self, estimate, provider)
