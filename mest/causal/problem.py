"""What the causal estimators share: their nuisance models, estimands and contrasts."""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from mest._typing import Array, Raw
from mest.binding.parts import Setting
from mest.binding.problem import ModelProblem, problem_of
from mest.causal import diagnostics
from mest.causal.formulas import causal_tables
from mest.data.formula import FormulaData
from mest.data.source import Source
from mest.exceptions import DataError
from mest.fitting.contract import Estimate, Totals, Traits
from mest.fitting.settings import Settings
from mest.models.glm import GLM
from mest.stacking.member import Member
from mest.stacking.model import JointProblem, Target
from mest.stacking.views import predict
from mest.stacking.world import World

MeanTerms = list[tuple[Array, Array | float]]

SCALES: dict[str, Callable[[Array], Array]] = {
    "difference": lambda mean: mean,
    "log-ratio": np.log,
    "log-odds-ratio": special.logit,
}


class CausalProblem(JointProblem):
    models_outcome: ClassVar[bool] = True
    models_treatment: ClassVar[bool] = True
    arms = Setting("1 against 0")

    def known_traits(self) -> Traits:
        return Traits(continuous=True)

    @classmethod
    def from_built(
        cls, kind: type, built: FormulaData, missing: str, kwargs: dict[str, Raw]
    ) -> Self:
        kwargs = dict(kwargs)
        arrays, arms = causal_tables(built, kwargs.pop("treated"))
        problem = cls(kind(**arrays, **built.keywords, **kwargs))
        problem.place(built.rows)
        problem.arms = arms
        for member in problem.members:
            design = built.designs["treatment_exog" if member.name == "treatment" else "exog"]
            member.terms = Source(design=design).terms
        return problem

    def add_models(self, family: Raw, treatment_family: Raw) -> None:
        members = self._propensity_members(treatment_family) + self._outcome_members(family)
        target = Target(["effect", "mean0", "mean1"], leads=True)
        self.assemble(pd.DataFrame(index=self.sample.rows.index), members, target)

    def _nuisance(
        self, role: str, endog: Array, family: Raw, **shifts: Array | None
    ) -> ModelProblem:
        if self.array(role) is None:
            raise DataError(f"{self.name} needs {role}.")
        # Built on one column and then given the design, which saves copying that.
        model = GLM(pd.Series(endog, self.sample.rows.index), np.ones(len(endog)), family, **shifts)
        model.exog = self.numeric_table(role)
        return problem_of(model).changed(source=Source({"exog": self.source.names[role]}))

    def _member(self, name: str, problem: ModelProblem, arm: Array | None = None) -> Member:
        names, given = problem.param_names, self.sample.weights
        weights = arm if given is None else given if arm is None else arm * given
        return Member(
            name, problem.reweighted(weights, self.sample.freq_weights), names, weights=arm
        )

    def _propensity_members(self, family: Raw) -> list[Member]:
        if not self.models_treatment:
            return []
        from statsmodels.genmod.families import Binomial

        if family is not None and not isinstance(family, Binomial):
            raise DataError(
                "treatment_family must be a binomial family, such as Binomial(links.Probit())."
            )
        return [
            self._member(
                "treatment",
                self._nuisance("treatment_exog", self.model.treatment, family or Binomial()),
            )
        ]

    def _outcome_members(self, family: Raw) -> list[Member]:
        if not self.models_outcome:
            return []
        outcome = self._nuisance(
            "exog", self.endog, family, offset=self.model.offset, exposure=self.model.exposure
        )
        if (self.model.exog0 is None) != (self.model.exog1 is None):
            raise DataError("Give exog0 and exog1 together.")
        if self.model.exog0 is not None:
            return [self._member("outcome", outcome)]
        # The population's own arm needs no model: its outcomes are all observed.
        arms = {
            "outcome0": ("ATU", 1 - self.model.treatment),
            "outcome1": ("ATT", self.model.treatment),
        }
        return [
            self._member(name, outcome, arm)
            for name, (own, arm) in arms.items()
            if own != self.model.estimand
        ]

    def outcome_means(self, world: World) -> list[Array]:
        if "outcome" not in world:
            return [
                predict(world[name]) if name in world else self.endog
                for name in ("outcome0", "outcome1")
            ]
        state, model = world["outcome"], self.model
        return [
            state.member.problem.predictor()(state.params, exog, model.offset, model.exposure)
            for exog in (model.exog0, model.exog1)
        ]

    def population(self, treated: Array) -> Array | float:
        """Who counts towards the estimand, from the treatment or from its probability."""
        return (
            1.0
            if self.model.estimand == "ATE"
            else treated
            if self.model.estimand == "ATT"
            else 1 - treated
        )

    def arm_weights(self, world: World) -> list[Array]:
        """The inverse-probability weights for each arm, which are zero outside it."""
        e, z = predict(world["treatment"]), self.model.treatment
        e = e if self.model.clip is None else np.clip(e, *self.model.clip)
        # Each row is divided only by the probability of its own arm, which cannot be zero.
        weights = self.population(e) / ((1 - z) + (2 * z - 1) * e)
        return [(1 - z) * weights, z * weights]

    @abc.abstractmethod
    def mean_terms(self, world: World) -> MeanTerms:
        """For each arm, (a, b) such that its mean solves Σ (a − b · mean) = 0."""

    def target_psi(self, params: Array, world: World) -> Array:
        effect, *means = params
        scale = SCALES[self.model.contrast]
        contrast = np.zeros(self.sample.nobs) + (scale(means[1]) - scale(means[0]) - effect)
        return np.column_stack(
            [contrast, *(a - b * mean for (a, b), mean in zip(self.mean_terms(world), means))]
        )

    def check_rows(self) -> None:
        super().check_rows()
        for arm, members in (
            ("untreated", 1 - self.model.treatment),
            ("treated", self.model.treatment),
        ):
            if not self.sample.row_weights @ members > 0:
                raise DataError(f"No row is {arm}, so there is no effect to estimate.")

    def target_root(self, world: World, given: Array | None, settings: Settings) -> Array:
        weights = self.sample.row_weights
        means = [weights @ a / (weights * b).sum() for a, b in self.mean_terms(world)]
        contrast = self.model.contrast
        low, high = SCALES[contrast](np.array(means))
        if not np.isfinite(high - low):
            raise DataError(
                f"contrast={contrast!r} is undefined for the estimated means {means[0]:.4g} "
                f"and {means[1]:.4g}. Use 'difference', or check the outcome and the propensities."
            )
        return np.array([high - low, *means])

    def facts(self, params: Array) -> dict[str, object]:
        model = self.model
        return {"Treatment": self.arms, "Estimand": model.estimand, "Contrast": model.contrast}

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        sums = totals.add_up(partial(_balance_sums, params=estimate.params))
        names = self.source.names[_covariate_role(self)]
        diagnostics.describe(sums, names, self.model.clip, estimate, totals.nobs)


def _covariate_role(problem: CausalProblem) -> str:
    return "treatment_exog" if problem.models_treatment else "exog"


def _balance_sums(problem: CausalProblem, params: Array) -> Array:
    model, x = problem.model, problem.array(_covariate_role(problem))
    if not problem.models_treatment:
        return diagnostics.sums(problem.sample, model.treatment, x)
    world = problem.world(params)
    e = predict(world["treatment"])
    tallies = diagnostics.tally(problem.sample, model.treatment, e, model.clip, model.estimand)
    return diagnostics.sums(problem.sample, model.treatment, x, problem.arm_weights(world), tallies)
