"""Doubly robust, inverse-probability-weighted and g-formula estimators."""

from __future__ import annotations

from typing import Any

from mest.causal.base import CausalModel
from mest.stacking.views import Models


class DoublyRobust(CausalModel):
    """Augmented inverse-probability weighting: ψₐ = wₐ (y − mₐ) + h (mₐ − meanₐ).

    It is consistent if either model is right. h marks the population of the estimand, wₐ is the
    inverse-probability weight of arm a, and mₐ the outcome model's prediction for it.
    """

    def _mean_terms(self, models: Models) -> list[tuple[Any, Any]]:
        counted = self._population(self.treatment)
        arms = zip(self._arm_weights(models), self._outcome_means(models))
        return [(weight * (self.endog - mean) + counted * mean, counted) for weight, mean in arms]


class IPW(CausalModel):
    """Inverse-probability weighting: ψₐ = wₐ (y − meanₐ).

    Args:
        normalize: False gives the Horvitz–Thompson form, ψₐ = wₐ y − h meanₐ.
    """

    _models_outcome = False

    def __init__(
        self, endog: Any, exog: Any = None, *, normalize: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(endog, exog, **kwargs)
        self.normalize = normalize

    def _mean_terms(self, models: Models) -> list[tuple[Any, Any]]:
        counted = self._population(self.treatment)
        return [
            (w * self.endog, w if self.normalize else counted) for w in self._arm_weights(models)
        ]


class GFormula(CausalModel):
    """Standardisation of an outcome model: ψₐ = h (mₐ − meanₐ)."""

    _models_treatment = False

    def _mean_terms(self, models: Models) -> list[tuple[Any, Any]]:
        counted = self._population(self.treatment)
        return [(counted * mean, counted) for mean in self._outcome_means(models)]
