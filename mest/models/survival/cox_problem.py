"""What is known of the Cox model's equations, and how its formula is read."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.parts import cached
from mest.binding.problem import ModelProblem, Sides
from mest.data.columns import as_labels, factorize
from mest.data.formula import FormulaData, Terms
from mest.data.labels import warn_about_near_duplicates
from mest.exceptions import DataError, MestError, warn
from mest.fitting.contract import Estimate, Totals, Traits
from mest.fitting.running import Request
from mest.fitting.settings import DEFAULT_MAXITER, Settings
from mest.models.survival.inputs import read_spells, read_status, without_rounding
from mest.models.survival.maximum import maximise
from mest.models.survival.partial_likelihood import Cohort, PartialLikelihood
from mest.models.survival.persons import doubts_on_units
from mest.models.survival.risk_sets import RiskSets
from mest.solvers.linear import invert

# A fit to so many of the rows gives a start that spares the whole data some steps.
_PILOT_ROWS = 20_000


class CoxProblem(ModelProblem):
    """The risk sets do not depend on the weights, so every reweighted copy shares them."""

    kept_attributes = (*ModelProblem.kept_attributes, "ties")
    inverse_link = staticmethod(np.exp)  # type: ignore[assignment]

    @cached("strata")
    def strata(self) -> tuple[Array, pd.Index] | None:
        """Each row's code, and the labels."""
        if self.model.strata is None:
            return None
        codes, labels = factorize(as_labels(self.model.strata, "strata"))
        warn_about_near_duplicates(labels, "strata")
        return codes, labels

    @cached("endog", "status", "entry", "strata", "ties")
    def risk_sets(self) -> RiskSets:
        (time, entry), event = read_spells(self), read_status(self)
        time, *entries = without_rounding(time, *(() if entry is None else (entry,)))
        codes = None if self.strata is None else self.strata[0]
        return RiskSets.of(
            time, event, next(iter(entries), None), codes, self.model.ties == "efron"
        )

    @property
    def repeats(self) -> Array:
        """How many tied events each row would be: its count, times its copies in a replicate."""
        return self.sample.row_counts * (1.0 if self.copies is None else self.copies)

    def cohort(self, weights: Array | None = None) -> Cohort:
        """Under its own weights, or others that hold its counts too."""
        weights = self.sample.row_weights if weights is None else weights
        return Cohort(self.risk_sets, self.exog, self.model.offset, weights, self.repeats)

    def likelihood(self, params: Array) -> PartialLikelihood:
        return PartialLikelihood(self.cohort(), params[: self.exog.shape[1]])

    # The equations

    def known_traits(self) -> Traits:
        return Traits(analytic=True, continuous=True, concave=True)

    def why_fixed(self, role: str) -> str | None:
        is_fixed = role in ("endog", "status", "entry", "strata")
        what = "the outcome" if role == "endog" else role
        return f"its equations have no derivative in {what}" if is_fixed else None

    def shared_across(self, units: Array | None) -> str | None:
        sets = self.risk_sets
        strata = sets.slot_strata[sets.leaves]
        is_nested = units is not None and pd.Series(units).groupby(strata).nunique().max() == 1
        return None if is_nested else "the risk sets"

    def root(self, given: Array | None, settings: Settings) -> Array | None:
        found = self.direct_root(given)  # which raises if there is none
        return found if settings.maxiter >= DEFAULT_MAXITER else None

    def direct_root(self, start: Array | None) -> Array | None:
        # In the order of time, sums over the risk sets read memory from end to end.
        order = np.argsort(self.risk_sets.leaves)
        if start is None and len(order) >= 8 * _PILOT_ROWS:
            with suppress(MestError):  # a share of the rows may lack a level's events
                start = self._maximum_on(order[:: len(order) // _PILOT_ROWS], None)
        return self._maximum_on(order, start)

    def _maximum_on(self, rows: Array, start: Array | None) -> Array | None:
        exog, offset = self.exog.T.take(rows, axis=1).T, self.model.offset
        offset = None if offset is None else offset[rows]
        weights, repeats = self.sample.row_weights[rows], self.repeats[rows]
        with np.errstate(all="ignore"):
            cohort = Cohort(self.risk_sets.take(rows), exog, offset, weights, repeats)
            return maximise(cohort, start, [str(name) for name in self.model.param_names])

    def naive_covariance(self, params: Array) -> Array:
        """The inverse information; sampling weights make that a sandwich too."""
        likelihood, sample = self.likelihood(params), self.sample
        inverse = invert(likelihood.information()).matrix
        if sample.weights is None:
            return inverse
        return inverse @ likelihood.score_variance(sample.row_weights * sample.weights) @ inverse

    def estimate(self, request: Request) -> Estimate:
        estimate = super().estimate(request)
        for doubt in doubts_on_units(self):
            estimate.notes.append(doubt)
            warn(doubt)
        return estimate

    def facts(self, params: Array) -> dict[str, object]:
        sets, counts = self.risk_sets, self.sample.row_counts * (self.sample.row_weights != 0)
        facts: dict[str, object] = {"No. events": f"{int(counts @ sets.event):,}"}
        if self.strata is not None:
            facts["No. strata"] = f"{len(np.unique(self.strata[0][counts > 0])):,}"
        return facts | {"Ties": "Efron" if sets.efron else "Breslow"}

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        estimate.details["llf"] = self.likelihood(estimate.params).value()

    # From a formula

    @classmethod
    def sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Raw]) -> Sides:
        """The baseline hazard is an intercept, so factors are coded against one."""
        if not (terms := [term for term in design if term]):
            raise DataError(
                "CoxPH needs a covariate, since the baseline hazard takes the intercept's place. "
                "For survival without covariates, use KaplanMeier."
            )
        codes = [code for term in (*outcome, *terms) for code in term]
        for name, keywords in _FROM_R.items():
            if any(code.startswith(f"{name}(") for code in codes):
                raise DataError(f"A formula cannot hold {name}(). {keywords}")
        return {"endog": outcome}, {"exog": [[], *terms]}

    @classmethod
    def from_built(
        cls, kind: type, built: FormulaData, missing: str, kwargs: dict[str, Raw]
    ) -> Self:
        design = built.designs["exog"]
        if len(design.column_names) == 1:
            raise DataError("The formula's terms have no columns, so there is nothing to estimate.")
        terms = {n: slice(c.start - 1, c.stop - 1) for n, c in design.terms.items() if c.start}
        names, products = design.column_names[1:], design.products[1:]
        design = replace(design, products=products, column_names=names, terms=terms)
        tables = built.tables | {"exog": built.tables["exog"].iloc[:, 1:]}
        built = replace(built, tables=tables, designs={"exog": design})
        return super().from_built(kind, built, missing, kwargs)

    @classmethod
    def check_partitionable(cls, kind: Any, kwargs: dict[str, Raw]) -> bool:
        raise DataError(
            f"{kind.__name__} is not available on Dask, since a risk set spans the partitions. "
            "Call compute() on the columns that are needed."
        )


_FROM_R = {
    "Surv": "Write 'time ~ x', and pass status= and any entry=.",
    "strata": "Pass strata='column'.",
    "cluster": "Pass groups='column'.",
    "offset": "Pass offset='column'.",
}
