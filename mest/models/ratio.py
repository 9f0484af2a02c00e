"""The ratio of two means."""

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.problem import Model, ModelProblem, Sides
from mest.data.formula import Terms
from mest.exceptions import DataError, IdentificationError
from mest.fitting.contract import Traits
from mest.models.base import EstimatingEquationModel


class RatioProblem(ModelProblem):
    def known_traits(self) -> Traits:
        return Traits(analytic=True, continuous=True)

    @classmethod
    def sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Raw]) -> Sides:
        return {"endog": outcome, "denominator": [term for term in design if term]}, {}

    @classmethod
    def from_tables(cls, kind: type, tables: dict[str, pd.DataFrame], kwargs: Raw) -> Model:
        return kind(tables["endog"], tables["denominator"], **kwargs)


class Ratio(EstimatingEquationModel, hooks=RatioProblem):
    """The means of two columns and their ratio. The formula is `"numerator ~ denominator"`.

    ψ = (y − θ₁, x − θ₂, θ₁ − θ₃θ₂).
    """

    param_names = ["numerator", "denominator", "ratio"]
    extra_arrays = ("denominator",)
    rowwise = True
    denominator: Array

    def __init__(self, numerator: Raw, denominator: Raw, **kwargs: Raw) -> None:
        super().__init__(numerator, denominator=denominator, **kwargs)
        self.denominator = RatioProblem(self).numeric_column("denominator")
        if self.endog.ndim != 1 or self.denominator is None:
            raise DataError("Ratio needs one column as numerator and one as denominator.")

    def psi(self, params: Array) -> Array:
        top, bottom, ratio = params
        constant = np.zeros(self.nobs) + (top - ratio * bottom)
        return np.column_stack([self.endog - top, self.denominator - bottom, constant])

    def jacobian(self, params: Array) -> Array:
        _, bottom, ratio = params
        return self.row_weights.sum() * np.array([[-1, 0, 0], [0, -1, 0], [1, -ratio, -bottom]])

    def start_params(self) -> list[float]:
        top, bottom, size = (
            np.average(column, weights=self.row_weights)
            for column in (self.endog, self.denominator, np.abs(self.denominator))
        )
        if abs(bottom) <= 1e-14 * size:
            raise IdentificationError("The denominator has mean zero, so 'ratio' is undefined.")
        return [top, bottom, top / bottom]
