"""Weights that balance the arms of a treatment, or free a dose from its covariates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from mest._typing import Array, Raw
from mest.binding.parts import PerRow, Setting
from mest.binding.problem import Sides
from mest.data.columns import as_labels, to_pandas
from mest.data.formula import FormulaData, Terms
from mest.exceptions import DataError, check_option, listing
from mest.weighting import balance
from mest.weighting.arms import formula_arms, read_arms
from mest.weighting.base import WeightModel, WeightModelProblem
from mest.weighting.methods import ESTIMANDS, METHODS, Logit, Method, Normal


class TreatmentProblem(WeightModelProblem):
    """A dose has no `levels`. The rest is as in `Arms`."""

    levels = Setting[list[Raw]]([])
    treated = Setting[int | None](None)
    codes = PerRow(np.zeros(0, dtype=int))

    @classmethod
    def sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Raw]) -> Sides:
        outcomes, designs = super().sides(outcome, design, kwargs)
        # As a design it may hold labels, and its gaps are dropped with the others.
        return (
            (outcomes, designs) if kwargs.get("continuous") else ({}, designs | {"arms": outcome})
        )

    @classmethod
    def from_built(
        cls, kind: type, built: FormulaData, missing: str, kwargs: dict[str, Raw]
    ) -> Self:
        if "arms" in built.tables:
            tables = {role: table for role, table in built.tables.items() if role != "arms"}
            built = replace(built, tables=tables | {"endog": formula_arms(built).to_frame()})
        return super().from_built(kind, built, missing, kwargs)

    def methods(self) -> tuple[Method, Method]:
        model = self.model
        if model.continuous:
            return (Normal(self.where_at_risk(self.endog), self.at_risk.astype(float)),) * 2
        marks = [mark * self.at_risk for mark in self.by_arm(np.ones(self.sample.nobs))]
        kind, treated = METHODS[model.method], 1 if self.treated is None else self.treated
        # Without covariates every method gives the arms' shares, and Logit does so most simply.
        numerator = Logit if model.numerator is None else kind
        return kind(marks, self.levels, model.estimand, treated), numerator(marks, self.levels)

    @property
    def inverse_link(self) -> Callable[[Array], Array] | None:  # type: ignore[override]
        return special.expit if len(self.levels) == 2 else None

    def why_fixed(self, role: str) -> str | None:
        return "it is made of arms" if role == "endog" and self.levels else super().why_fixed(role)

    def check_rows(self) -> None:
        super().check_rows()
        sizes = np.sum(self.by_arm(self.sample.row_weights * self.at_risk), axis=1)
        if empty := [level for level, size in zip(self.levels, sizes) if not size > 0]:
            raise DataError(
                f"The arm {listing(empty)} has no rows that are complete, at risk and of any "
                "weight. If it is only a category that does not occur, remove it with "
                ".cat.remove_unused_categories()."
            )

    # Words

    @property
    def arm_names(self) -> list[object]:
        is_binary = len(self.levels) == 2 and self.treated is not None
        return ["untreated", "treated"] if is_binary else list(self.levels) or ["all"]

    def by_arm(self, weights: Array) -> list[Array]:
        return [np.where(self.codes == j, weights, 0.0) for j in range(len(self.levels))] or [
            weights
        ]

    @property
    def measure(self) -> str:
        return super().measure if self.levels else balance.CORRELATION

    def imbalance(self, rows: Array | slice, weightings: list[list[Array]]) -> balance.Balance:
        if self.levels:
            return super().imbalance(rows, weightings)
        x, dose = self.where_at_risk(self.exog, rows), self.where_at_risk(self.endog, rows)
        sums = balance.dose_sums(self.sample.take(rows), x, dose, *weightings)
        return balance.correlations(sums, self.exog_names)

    def facts(self, params: Array) -> dict[str, object]:
        model, levels = self.model, self.levels
        if model.continuous:
            return {"Method": "normal densities", **super().facts(params)}
        arms = f"{levels[1]} against {levels[0]}" if len(levels) == 2 else listing(levels)
        focus = f" for {levels[self.treated or 0]}" * (model.estimand == "ATT" and len(levels) > 2)
        own = {"Arms": arms, "Method": model.method, "Estimand": model.estimand + focus}
        return {**own, **super().facts(params)}


class TreatmentWeights(WeightModel, hooks=TreatmentProblem):
    """Weights h / P(own arm), under which the arms resemble one population.

    Args:
        endog: The treatment: labels, booleans or numbers.
        exog: The design of the covariates.
        method: "logit" is maximum likelihood, multinomial for three or more arms. "cbps" is the
            logistic model under which two arms' weighted sums of the design agree. "entropy" gives
            each arm exp(xλ), such that those sums are the population's.
        estimand: "ATE", "ATT", "ATU" or "ATO", for h = 1, p₁, p₀ or 1 / Σₐ (1 / pₐ).
        stabilize: True multiplies by the share of the row's arm. With a design, or in
            `from_formula` the right side of a formula, that share is modelled by the same method.
        continuous: The treatment is a dose. Its weight is its marginal normal density, or that of
            the numerator model, over its density from least squares.
        treated: The label of the treated arm, unless the arms are 0 and 1. The ATT and ATU need it.
        **kwargs: `time`, which with `groups` makes each weight the product over a unit's periods
            so far; `at_risk`, which is False for a row whose treatment was certain, so that it is
            not fitted and its factor is one; and the base class's keywords.

    Raises:
        DataError: If an arm has no rows, the method lacks the estimand, a unit repeats a time, or
            a gap would shorten a product.
        IdentificationError: From `fit`, under separation or if no weights can reach balance.
    """

    def __init__(
        self,
        endog: Raw,
        exog: Raw,
        *,
        method: str = "logit",
        estimand: str = "ATE",
        stabilize: Raw = False,
        continuous: bool = False,
        treated: Raw = None,
        **kwargs: Raw,
    ) -> None:
        check_option("method", method, METHODS)
        check_option("estimand", estimand, ESTIMANDS)
        self.method, self.estimand, self.continuous = method, estimand, bool(continuous)
        if continuous:
            _check_dose_options(method, estimand, treated)
            super().__init__(endog, exog, stabilize=stabilize, **kwargs)
            self.stabilize = True
        else:
            endog = to_pandas(endog)
            labels = as_labels(endog, "endog")
            arms = read_arms(labels, str(labels.name or "endog"), treated)
            _check_arm_options(self, arms.levels, arms.treated, kwargs.get("time") is not None)
            is_labelled = isinstance(endog, pd.Series | pd.DataFrame)
            values = pd.Series(arms.values, endog.index, name=labels.name) if is_labelled else None
            super().__init__(
                arms.values if values is None else values, exog, stabilize=stabilize, **kwargs
            )
            problem = TreatmentProblem(self)
            kept = problem.sample.rows.positions
            problem.levels, problem.treated = arms.levels, arms.treated
            problem.codes = arms.codes if kept is None else arms.codes[kept]
        TreatmentProblem(self).finish(kwargs)


def _check_dose_options(method: str, estimand: str, treated: Raw) -> None:
    options = ("method", method, "logit"), ("estimand", estimand, "ATE"), ("treated", treated, None)
    for name, given, default in options:
        if given != default:
            raise DataError(
                f"A continuous treatment is weighted by normal densities, for the ATE, so it takes "
                f"no {name}={given!r}. Leave that out, or cut the dose into arms."
            )


def _check_arm_options(
    model: TreatmentWeights, levels: list[Raw], treated: int | None, has_time: bool
) -> None:
    method, estimand = model.method, model.estimand
    if method == "cbps" and len(levels) > 2:
        raise DataError(
            f"method='cbps' is for two arms, but there are {len(levels)}: {listing(levels)}. Use "
            "'entropy' or 'logit'."
        )
    if method == "entropy" and estimand == "ATO":
        raise DataError(
            "method='entropy' has no estimand 'ATO', whose population is defined by propensities. "
            "Use method='logit', under which it balances two arms exactly too."
        )
    if estimand == "ATU" and len(levels) > 2:
        raise DataError(
            f"The estimand 'ATU' is for two arms, but there are {len(levels)}. For the population "
            "of one of them, pass estimand='ATT' and name it with treated=."
        )
    if estimand in ("ATT", "ATU") and treated is None:
        raise DataError(
            f"The estimand {estimand!r} needs to know which of {listing(levels)} is the treated "
            "arm. Name it with treated=."
        )
    if estimand != "ATE" and has_time:
        raise DataError(
            f"The estimand {estimand!r} cannot go with time: its population would change with each "
            "period's treatment. Use 'ATE', or fit it to the first period alone."
        )
