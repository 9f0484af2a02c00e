"""What the causal estimators share: their nuisance models, estimands and contrasts."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import ClassVar, Self, cast

import numpy as np
import pandas as pd
from scipy import special

from mest._typing import Array, Raw
from mest.binding.parts import Setting
from mest.binding.problem import ModelProblem, Summand, is_built_in, problem_of
from mest.causal import diagnostics
from mest.causal.arms import refuse_absent
from mest.causal.formulas import causal_tables
from mest.causal.multinomial import MultinomialProblem, MultinomialPropensity
from mest.data.columns import FreshTable
from mest.data.formula import FormulaData
from mest.data.source import Source
from mest.exceptions import DataError, listing
from mest.fitting.contract import Estimate, Totals, Traits
from mest.fitting.estimate import model_start
from mest.fitting.providers import provider_of
from mest.fitting.running import Request
from mest.fitting.settings import Settings
from mest.models.glm import GLM
from mest.stacking.abreast import solve_abreast
from mest.stacking.member import Member
from mest.stacking.model import JointProblem, Target
from mest.stacking.views import predict
from mest.stacking.world import World
from mest.weighting import balance

MeanTerms = list[tuple[Array, Array | float]]

SCALES: dict[str, Callable[[Array], Array]] = {
    "difference": lambda mean: mean,
    "log-ratio": np.log,
    "log-odds-ratio": special.logit,
}


class CausalProblem(JointProblem):
    """The model's `treatment` holds positions among the `levels`. The rest is as in `Arms`."""

    models_outcome: ClassVar[bool] = True
    models_treatment: ClassVar[bool] = True
    estimands: ClassVar[tuple[str, ...]] = ("ATE", "ATT", "ATU")
    arms = Setting("1 against 0")
    levels = Setting[list[Raw]]([0, 1])
    reference = Setting(0)
    treated = Setting[int | None](1)

    def known_traits(self) -> Traits:
        return Traits(continuous=True)

    @classmethod
    def from_built(
        cls, kind: type, built: FormulaData, missing: str, kwargs: dict[str, Raw]
    ) -> Self:
        kwargs = dict(kwargs)
        arrays, arms = causal_tables(built, kwargs.pop("treated"), kwargs.pop("reference"))
        problem = cls(kind(**arrays, **kwargs | built.keywords))
        problem.place(built.rows)
        problem.arms = arms
        for member in problem.members:
            design = built.designs["treatment_exog" if member.name == "treatment" else "exog"]
            member.terms = Source(design=design).terms
            if isinstance(own := member.problem, MultinomialProblem):
                member.terms = {term: own.logit.names(c) for term, c in member.terms.items()}
        return problem

    # The arms

    @property
    def has_two_arms(self) -> bool:
        return len(self.levels) == 2

    @property
    def marks(self) -> list[Array]:
        """For each arm, ones on its rows."""
        z = self.model.treatment
        return (
            [1 - z, z] if self.has_two_arms else [1.0 * (z == j) for j in range(len(self.levels))]
        )

    @property
    def own_arm(self) -> int | None:
        """The arm that is itself the population of the estimand, if any is."""
        return {"ATT": self.treated, "ATU": 0}.get(self.model.estimand)

    def by_arm(self, stem: str) -> list[str]:
        if self.has_two_arms:
            return [f"{stem}0", f"{stem}1"]
        return [f"{stem}[{level}]" for level in self.levels]

    # The nuisance models

    def add_models(self, family: Raw, treatment_family: Raw) -> None:
        members = self._propensity_members(treatment_family) + self._outcome_members(family)
        effects = [name for j, name in enumerate(self.by_arm("effect")) if j != self.reference]
        names = (["effect"] if self.has_two_arms else effects) + self.by_arm("mean")
        self.assemble(
            pd.DataFrame(index=self.sample.rows.index), members, Target(names, leads=True)
        )

    def _nuisance(self, kind: type, role: str, endog: Array, **options: Raw) -> ModelProblem:
        if self.array(role) is None:
            raise DataError(f"{self.name} needs {role}.")
        # Built on the outcome alone and then given the design, which saves checking that again.
        column = FreshTable(endog[:, None], self.sample.rows.index, copy=False)
        model = kind(column, column, **options)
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
        given = "treatment_exog", self.model.treatment
        if not self.has_two_arms:
            problem = self._nuisance(MultinomialPropensity, *given)
            return [self._member("treatment", problem.with_attributes(levels=self.levels))]
        from statsmodels.genmod.families import Binomial

        if family is not None and not isinstance(family, Binomial):
            raise DataError(
                "treatment_family must be a binomial family, such as Binomial(links.Probit())."
            )
        return [self._member("treatment", self._nuisance(GLM, *given, family=family or Binomial()))]

    def _outcome_members(self, family: Raw) -> list[Member]:
        if not self.models_outcome:
            return []
        model = self.model
        shifts = {"offset": model.offset, "exposure": model.exposure}
        outcome = self._nuisance(GLM, "exog", self.endog, family=family, **shifts)
        if (model.exog0 is None) != (model.exog1 is None):
            raise DataError("Give exog0 and exog1 together.")
        if model.exog_arms is not None:
            self._check_arm_designs()
        if model.exog0 is not None or model.exog_arms is not None:
            return [self._member("outcome", outcome)]
        # The population's own arm needs no model: its outcomes are all observed.
        arms = enumerate(zip(self.by_arm("outcome"), self.marks))
        return [self._member(name, outcome, mark) for j, (name, mark) in arms if j != self.own_arm]

    def _arm_designs(self) -> list[Array]:
        if self.model.exog_arms is None:
            return [self.model.exog0, self.model.exog1]
        return np.split(self.model.exog_arms, len(self.levels), axis=1)

    def _check_arm_designs(self) -> None:
        if self.model.exog0 is not None:
            raise DataError("Give exog_arms, or exog0 and exog1, but not both.")
        for level, mark, design in zip(self.levels, self.marks, self._arm_designs()):
            if design.shape != self.exog.shape:
                raise DataError("The designs in exog_arms must all have the columns of exog.")
            own = np.flatnonzero(mark * self.sample.row_weights)
            if (differs := ~np.isclose(design[own], self.exog[own]).all(axis=1)).any():
                raise DataError(
                    f"exog_arms[{level!r}] must equal exog on the rows of that arm, but does not "
                    f"in rows {listing(self.sample.rows.index[own[differs]])}. Check its label and "
                    "the order of its columns."
                )

    # The parts of the equations

    def outcome_means(self, world: World) -> list[Array]:
        if "outcome" not in world:
            return [predict(world[n]) if n in world else self.endog for n in self.by_arm("outcome")]
        state, model = world["outcome"], self.model
        return [
            state.member.problem.predictor()(state.params, exog, model.offset, model.exposure)
            for exog in self._arm_designs()
        ]

    def propensities(self, world: World, clip: tuple[float, float] | None) -> list[Array]:
        """Each arm's probability. Of two arms, `clip` bounds that of the treated one."""
        state = world["treatment"]
        if self.has_two_arms:
            e = predict(state) if clip is None else np.clip(predict(state), *clip)
            return [1 - e, e]
        problem = cast(MultinomialProblem, state.member.problem)
        fitted = problem.logit.probabilities(state.params, problem.exog)
        return fitted if clip is None else [np.clip(p, *clip) for p in fitted]

    def population(self, shares: list[Array]) -> Array | float:
        """How much a row counts towards the estimand, from its marks or from its propensities."""
        if self.model.estimand == "ATO":
            # 1 / Σ (1 / p), in a form that stays finite where propensities round to zero.
            return reduce(lambda p, q: p * q / (p + q + 1e-100), shares)
        return 1.0 if self.own_arm is None else shares[self.own_arm]

    def counted(self, world: World) -> Array | float:
        """The h of the equations. Only the overlap population cannot be told from the arms."""
        is_modelled = self.model.estimand == "ATO"
        return self.population(
            self.propensities(world, self.model.clip) if is_modelled else self.marks
        )

    def arm_weights(self, world: World) -> list[Array]:
        """The inverse-probability weights for each arm, which are zero outside it."""
        shares, marks = self.propensities(world, self.model.clip), self.marks
        # Each row is divided only by the probability of its own arm, which cannot be zero.
        weights = self.population(shares) / reduce(np.add, map(np.multiply, marks, shares))
        return [mark * weights for mark in marks]

    @abc.abstractmethod
    def mean_terms(self, world: World) -> MeanTerms:
        """For each arm, (a, b) such that its mean solves Σ (a − b · mean) = 0."""

    def _effects(self, means: list[Array]) -> list[Array]:
        scaled = list(map(SCALES[self.model.contrast], means))
        reference = scaled.pop(self.reference)
        return [own - reference for own in scaled]

    def target_psi(self, params: Array, world: World) -> Array:
        values, zeros = list(params), np.zeros(self.sample.nobs)
        effects, means = values[: len(self.levels) - 1], values[len(self.levels) - 1 :]
        contrasts = [zeros + (own - effect) for own, effect in zip(self._effects(means), effects)]
        gaps = [a - b * mean for (a, b), mean in zip(self.mean_terms(world), means)]
        # Column by column in memory, as the members' rows are, so that they join as they stand.
        return np.stack([*contrasts, *gaps]).T

    # Fitting

    def _check_arms(self, sizes: Array) -> None:
        found = [level for level, size in zip(self.levels, sizes) if size > 0]
        if self.has_two_arms and len(found) < 2:
            arm = "treated" if self.levels[0] in found else "untreated"
            raise DataError(f"No row is {arm}, so there is no effect to estimate.")
        refuse_absent(self.levels, found)

    def check_rows(self) -> None:
        super().check_rows()
        self._check_arms(_arm_sizes(self))

    def estimate(self, request: Request) -> Estimate:
        # On Dask every level has rows, but only a pass can tell whether they have weight.
        if self.partitions is not None and self.model.weights is not None and not self.has_two_arms:
            self._check_arms(provider_of(self, len(self.param_names)).add_up(_arm_sizes))
        return super().estimate(request)

    def root(self, given: Array | None, settings: Settings) -> Array | None:
        if self.partitions is None or not is_built_in(self.model.psi):
            return super().root(given, settings)
        # Whatever goes wrong here is left to the general search, which can say why.
        names = list(self.param_names)
        start = model_start(self, names) if given is None else given
        if start is None:
            return None
        params = solve_abreast(self, provider_of(self, len(names)), start, settings)
        if params is not None:
            params[self.target_span] = self._target_under(params)
        return params

    def solve_in_stages(self, given: Array | None, settings: Settings) -> Array:
        # A partition or a replicate may lack an arm, and the search would take long to give up.
        self._check_arms(_arm_sizes(self))
        return super().solve_in_stages(given, settings)

    def target_root(self, world: World, given: Array | None, settings: Settings) -> Array:
        members = [state.all_params for state in world.values()]
        return self._target_under(np.concatenate([np.zeros(len(self.target.names)), *members]))

    def _target_under(self, params: Array) -> Array:
        """The effects and the means, with the members as in `params`."""
        tops, bottoms = provider_of(self, len(params)).add_up(partial(_mean_sums, params=params))
        means = list(tops / bottoms)
        with np.errstate(divide="ignore", invalid="ignore"):
            effects = self._effects(means)
        if not np.isfinite(effects).all():
            *others, last = (f"{mean:.4g}" for mean in means)
            raise DataError(
                f"contrast={self.model.contrast!r} is undefined for the estimated means "
                f"{', '.join(others)} and {last}. Use 'difference', or check the outcome and the "
                "propensities."
            )
        return np.array([*effects, *means])

    def facts(self, params: Array) -> dict[str, object]:
        estimand = self.model.estimand
        if self.own_arm is not None and not self.has_two_arms:
            estimand += f" for {self.levels[self.own_arm]}"
        return {"Treatment": self.arms, "Estimand": estimand, "Contrast": self.model.contrast}

    def summand_to_describe(self, params: Array) -> Summand:
        return _DiagnosticSums(tuple(params))

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        tallies, sums = np.split(totals.add_up(self.summand_to_describe(estimate.params)), [3])
        sums = sums.reshape(1 + self.models_treatment, len(self.levels), -1)
        names = self.source.names[_covariate_role(self)]
        diagnostics.describe_balance(estimate, sums, names, self.levels)
        diagnostics.describe_overlap(estimate, tallies, self.model.clip, totals.nobs)


def _arm_sizes(problem: CausalProblem) -> Array:
    return np.array([problem.sample.row_weights @ mark for mark in problem.marks])


def _mean_sums(problem: CausalProblem, params: Array) -> Array:
    """Σa and Σb of `mean_terms`, with a column for each arm."""
    weights, terms = problem.sample.row_weights, problem.mean_terms(problem.world(params))
    return np.array([(weights @ a, (weights * b).sum()) for a, b in terms]).T


def _covariate_role(problem: CausalProblem) -> str:
    return "treatment_exog" if problem.models_treatment else "exog"


@dataclass(frozen=True)
class _DiagnosticSums:
    params: tuple[float, ...]

    def __call__(self, problem: CausalProblem) -> Array:
        return _sums(problem, np.array(self.params))


def _sums(problem: CausalProblem, params: Array) -> Array:
    """The three tallies of overlap and then the sums for balance, so that one pass gives both."""
    sample, marks, x = (
        problem.sample,
        problem.marks,
        problem.numeric_table(_covariate_role(problem)),
    )
    if not problem.models_treatment:
        return np.append(np.zeros(3), balance.arm_sums(sample, x, marks))
    world = problem.world(params)
    fitted, used = (problem.propensities(world, clip) for clip in (None, problem.model.clip))
    tallies = diagnostics.flags(marks, fitted, used, problem.population(used)) @ sample.row_counts
    return np.append(tallies, balance.arm_sums(sample, x, marks, problem.arm_weights(world)))
