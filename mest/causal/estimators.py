"""Doubly robust, inverse-probability-weighted and g-formula estimators."""

from mest._typing import Raw
from mest.causal.base import CausalModel
from mest.causal.problem import CausalProblem, MeanTerms
from mest.stacking.world import World


class DoublyRobustProblem(CausalProblem):
    def mean_terms(self, world: World) -> MeanTerms:
        counted = self.counted(world)
        arms = zip(self.arm_weights(world), self.outcome_means(world))
        return [(weight * (self.endog - mean) + counted * mean, counted) for weight, mean in arms]


class DoublyRobust(CausalModel, hooks=DoublyRobustProblem):
    """Augmented inverse-probability weighting: ψₐ = wₐ (y − mₐ) + h (mₐ − meanₐ).

    It is consistent if either model is right. h marks the population of the estimand, wₐ is the
    inverse-probability weight of arm a, and mₐ the outcome model's prediction for it.
    """


class IPWProblem(CausalProblem):
    models_outcome = False
    estimands = ("ATE", "ATT", "ATU", "ATO")

    def mean_terms(self, world: World) -> MeanTerms:
        counted, normalize = self.counted(world), self.model.normalize
        return [(w * self.endog, w if normalize else counted) for w in self.arm_weights(world)]


class IPW(CausalModel, hooks=IPWProblem):
    """Inverse-probability weighting: ψₐ = wₐ (y − meanₐ).

    It also takes `estimand="ATO"`, the overlap population, in which h = 1 / Σₐ (1 / pₐ).

    Args:
        normalize: False gives the Horvitz–Thompson form, ψₐ = wₐ y − h meanₐ.
    """

    def __init__(
        self, endog: Raw, exog: Raw = None, *, normalize: bool = True, **kwargs: Raw
    ) -> None:
        super().__init__(endog, exog, **kwargs)
        self.normalize = normalize


class GFormulaProblem(CausalProblem):
    models_treatment = False

    def mean_terms(self, world: World) -> MeanTerms:
        counted = self.counted(world)
        return [(counted * mean, counted) for mean in self.outcome_means(world)]


class GFormula(CausalModel, hooks=GFormulaProblem):
    """Standardisation of an outcome model: ψₐ = h (mₐ − meanₐ)."""
