"""The ratio of two means."""

from __future__ import annotations

from typing import Any

import numpy as np

from mest._typing import Array
from mest.data.formula import Terms
from mest.exceptions import DataError, IdentificationError
from mest.models.base import EstimatingEquationModel


class Ratio(EstimatingEquationModel):
    """The means of two columns and their ratio. The formula is `"numerator ~ denominator"`.

    ψ = (y − θ₁, x − θ₂, θ₁ − θ₃θ₂).
    """

    param_names = ["numerator", "denominator", "ratio"]
    extra_arrays = ("denominator",)
    rowwise = True
    _is_analytic = _is_continuous = True
    denominator: Array

    def __init__(self, numerator: Any, denominator: Any, **kwargs: Any) -> None:
        super().__init__(numerator, denominator=denominator, **kwargs)
        self.denominator = self._numeric_column("denominator")
        if self.endog.ndim != 1 or self.denominator is None:
            raise DataError("Ratio needs one column as numerator and one as denominator.")

    def psi(self, params: Array) -> Any:
        top, bottom, ratio = params
        return np.column_stack(
            [
                self.endog - top,
                self.denominator - bottom,
                np.zeros(self.nobs) + (top - ratio * bottom),
            ]
        )

    def jacobian(self, params: Array) -> Array:
        _, bottom, ratio = params
        return self.row_weights.sum() * np.array([[-1, 0, 0], [0, -1, 0], [1, -ratio, -bottom]])

    def start_params(self) -> list[float]:
        top, bottom, size = (
            np.average(column, weights=self._multiplier)
            for column in (self.endog, self.denominator, np.abs(self.denominator))
        )
        if abs(bottom) <= 1e-14 * size:
            raise IdentificationError("The denominator has mean zero, so 'ratio' is undefined.")
        return [top, bottom, top / bottom]

    @classmethod
    def _formula_sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Any]) -> Any:
        return {"endog": outcome, "denominator": [term for term in design if term]}, {}

    @classmethod
    def _from_tables(cls, tables: Any, kwargs: dict[str, Any]) -> Any:
        return cls(tables["endog"], tables["denominator"], **kwargs)
