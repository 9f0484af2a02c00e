"""The arguments that the weight models share."""

from collections.abc import Mapping
from typing import Self, cast

import numpy as np

from mest._typing import Array, Raw
from mest.binding.problem import Sides, problem_of
from mest.data.columns import as_labels, is_dask
from mest.data.formula import Terms, parse
from mest.exceptions import DataError, check_option
from mest.fitting.contract import Estimate, Totals
from mest.models.base import EstimatingEquationModel
from mest.partitioned.entry import from_sides
from mest.weighting import diagnostics
from mest.weighting.problem import WeightProblem
from mest.weighting.results import WeightResults


class WeightModelProblem(WeightProblem):
    """With its formula's sides, and its diagnostics."""

    @classmethod
    def sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Raw]) -> Sides:
        if len(outcome) != 1 or len(outcome[0]) != 1:
            raise DataError("A weight model's formula needs one variable on the left of '~'.")
        designs = {"exog": design}
        if isinstance(text := kwargs.get("stabilize", False), str):
            left, designs["numerator"] = parse(text if "~" in text else f"~ {text}")
            if left not in ([], outcome):
                raise DataError(f"stabilize takes the right side of a formula, not {text!r}.")
            kwargs["stabilize"] = True
        elif np.ndim(text):
            kwargs["numerator"], kwargs["stabilize"] = text, True
        if any(outcome[0][0] in term for terms in designs.values() for term in terms):
            raise DataError(
                f"{outcome[0][0]!r} is on both sides of its own model. For its value in the period "
                "before, make a lagged column."
            )
        return {"endog": outcome}, designs

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        method = self.submodels()[0].method
        # With several arms, a column has a parameter for each.
        shared = method.names([])
        estimate.details["terms"] = {
            term: method.names(own)[: -len(shared) or None]
            for term, own in self.source.terms.items()
        }
        diagnostics.describe(self, estimate)


class WeightModel(EstimatingEquationModel, hooks=WeightModelProblem, results=WeightResults):
    """A model whose results give weights.

    Args:
        stabilize: True, or the design of a numerator model.
        time: Makes the rows person-periods, with `groups` as the persons.
        at_risk: False for a row whose outcome was certain. It is not fitted, and its factor is one.
    """

    extra_arrays = ("time", "at_risk", "numerator")
    rowwise = True
    time: Array | None
    at_risk: Array | None
    numerator: Array | None

    def __init__(self, endog: Raw, exog: Raw, *, stabilize: Raw = False, **kwargs: Raw) -> None:
        name, time = type(self).__name__, kwargs.get("time")
        if exog is None:
            raise DataError(f"{name} needs exog, the design of the covariates.")
        if np.ndim(stabilize):
            kwargs["numerator"] = stabilize
        elif not isinstance(stabilize, bool | np.bool_ | None):
            raise DataError(
                f"stabilize must be True, False or the numerator's design, not {stabilize!r}. "
                "The right side of a formula works only with from_formula."
            )
        # Its psi has no use for a gap, which "none" would hand to it.
        check_option("missing", kwargs.get("missing", "raise"), ("raise", "drop"))
        if time is not None and kwargs.get("groups") is None:
            raise DataError("time needs groups, which say whose periods the rows are.")
        super().__init__(endog, exog, **kwargs)
        if self.endog.ndim != 1:
            raise DataError(f"{name} models one column, not a table of shape {self.endog.shape}.")
        self.stabilize = self.numerator is not None or bool(stabilize)
        if time is not None:
            problem = _problem(self)
            kept = problem.sample.rows.positions
            problem.times = as_labels(time, "time").iloc[slice(None) if kept is None else kept]
            self.rowwise = False  # its psi is, but its weights are not

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Raw,
        subset: Raw = None,
        *,
        missing: str = "drop",
        eval_env: int | Mapping[str, Raw] = 0,
        **kwargs: Raw,
    ) -> Self:
        """As in the base class, and `stabilize` may be the right side of a formula."""
        if is_dask(data):
            raise DataError(
                f"{cls.__name__} is not available on Dask, since it gives a weight for each row. "
                "Use IPW or DoublyRobust there, or compute() the columns that it needs."
            )
        sides = cls.__mest_problem__.sides(*parse(formula), kwargs)
        given = dict(kwargs)
        model = from_sides(cls, formula, sides, data, subset, missing, eval_env, kwargs)
        _problem(model).check_dropped(given)
        return model

    def psi(self, params: Array) -> Array:
        return _problem(self).weight_psi(params)

    def start_params(self) -> Array:
        return _problem(self).own_start()

    def predict(  # type: ignore[override]
        self, params: Array, exog: Array | None = None, which: str = "mean"
    ) -> Array:
        """The denominator's probabilities or mean dose; with `which="linear"`, its log odds."""
        return _problem(self).predictions(params, exog, which)


def _problem(model: WeightModel) -> WeightProblem:
    return cast(WeightProblem, problem_of(model))
