"""The propensity model of three or more arms."""

from typing import cast

import numpy as np

from mest._typing import Array, Raw
from mest.binding.parts import cached
from mest.binding.problem import ModelProblem, problem_of
from mest.fitting.contract import Traits
from mest.models.base import EstimatingEquationModel
from mest.weighting.feasibility import refuse_separation
from mest.weighting.methods import Logit


class MultinomialProblem(ModelProblem):
    @cached("endog")
    def logit(self) -> Logit:
        levels = self.model.levels
        return Logit([1.0 * (self.endog == j) for j in range(len(levels))], levels)

    def default_names(self) -> list[str]:
        return Logit([], self.model.levels).names(self.exog_names or [])

    def known_traits(self) -> Traits:
        return Traits(analytic=True, continuous=True, concave=True)

    def explain_singularity(self) -> None:
        super().explain_singularity()
        used = self.sample.row_weights > 0
        found, codes = np.unique(self.endog[used], return_inverse=True)
        if len(found) > 1:
            refuse_separation(self.exog[used], codes, self.exog_names or [], advice="")


class MultinomialPropensity(EstimatingEquationModel, hooks=MultinomialProblem):
    """`endog` holds positions among the `levels`. Unlike a weight model, a part may lack an arm."""

    rowwise = True
    levels: list[Raw]

    def psi(self, params: Array) -> Array:
        logit = cast(MultinomialProblem, problem_of(self)).logit
        return np.concatenate(logit.psi(params, self.exog), axis=1)
