"""What the weight models share: a denominator, a numerator, and products over time."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.parts import PerRow, cached
from mest.binding.problem import ModelProblem
from mest.data.columns import as_floats, as_labels
from mest.data.inputs import Unread, default_column_names
from mest.data.rows import Rows
from mest.exceptions import DataError, check_option, listing
from mest.fitting.collinearity import refuse_collinear
from mest.fitting.contract import StageRows, Traits
from mest.fitting.equations import Equations
from mest.fitting.providers import provider_of
from mest.fitting.settings import Settings
from mest.fitting.solving import usable_start
from mest.solvers.newton import newton
from mest.weighting import balance
from mest.weighting.arms import asked_rows, kept_among_asked
from mest.weighting.methods import Method
from mest.weighting.periods import Periods, refuse_early_gaps
from mest.weighting.unread import not_at_risk


class Submodel(NamedTuple):
    """The denominator or the numerator, with its design and the place of its parameters."""

    method: Method
    x: Array
    columns: Sequence[str]
    span: slice


class WeightProblem(ModelProblem):
    """A row's factor is its weight under the denominator's model over that under the numerator's.

    Attributes:
        times: The model's `time`, in the type that it came in.
    """

    times = PerRow[pd.Series | None](None)

    @abc.abstractmethod
    def methods(self) -> tuple[Method, Method]:
        """Those of the denominator and the numerator."""

    def known_traits(self) -> Traits:
        return Traits(analytic=True, continuous=True)

    # Rows

    @classmethod
    def unread(cls) -> Unread:
        return lambda given, complete: not_at_risk(given, len(complete))

    @cached()
    def periods(self) -> Periods | None:
        return None if self.times is None else Periods(self.sample, self.times)

    @cached("at_risk")
    def marked(self) -> Array:
        """The rows that the user said are at risk."""
        if self.model.at_risk is None or not self.sample.nobs:
            return np.ones(self.sample.nobs, dtype=bool)
        return self.mask(self.numeric_column("at_risk"), "at_risk")

    def mask(self, values: Array, name: str) -> Array:
        """A gap is left only in a row after a dropout, where the value makes no difference."""
        if (other := (values != 0) & (values != 1) & ~np.isnan(values)).any():
            raise DataError(
                f"{name} must be 0 or 1, or booleans, but is not in rows "
                f"{listing(self.sample.rows.index[other])}."
            )
        return values == 1

    @property
    def reached(self) -> Array:
        """The rows that do not come after their unit's dropout."""
        return np.ones(self.sample.nobs, dtype=bool)

    @property
    def at_risk(self) -> Array:
        """The rows that the models are fitted to. The others have a factor of one."""
        return self.marked & self.reached

    def where_at_risk(self, values: Array, rows: Array | slice = slice(None)) -> Array:
        """With zeros in the other rows, which may have gaps."""
        at_risk, values = self.at_risk[rows], values[rows]
        return values if at_risk.all() else np.where(at_risk, values.T, 0.0).T

    def cut_short(self) -> Array:
        """The last rows of the units whose planned rows after a dropout are absent."""
        return np.zeros(self.sample.nobs, dtype=bool)

    def finish(self, given: Mapping[str, Raw]) -> None:
        """The end of a constructor, which was `given` these keywords."""
        self.prepare()
        self.check_dropped(given)
        self.check_rows()
        self.model.param_names = self.own_names()

    def check_dropped(self, given: Mapping[str, Raw]) -> None:
        """Look at the rows that were dropped for their gaps, by the keywords as they came."""
        rows = self.sample.rows
        if self.periods is None or not rows.n_dropped:
            return
        asked, kept = asked_rows(rows), kept_among_asked(rows)
        units, times = (_on_rows(asked, given[name], name) for name in ("groups", "time"))
        lost, needed = ~kept, kept.copy()
        if given.get("at_risk") is not None:
            lost &= as_floats(asked.select(given["at_risk"], "at_risk"), "at_risk").ravel() != 0
        needed[kept] = self.reached
        self.check_endings(units[refuse_early_gaps(units, times, lost, needed)])

    def check_endings(self, units: pd.Series) -> None:
        """Given the units whose last rows were dropped for their gaps."""

    def check_rows(self) -> None:
        super().check_rows()
        self.refuse_repeats(self.sample.freq_weights)
        if not self.sample.row_weights @ self.at_risk > 0:
            raise DataError("at_risk marks no row that has any weight, so there is nothing to fit.")

    def refuse_repeats(self, counts: Array | None) -> None:
        if self.times is not None and counts is not None and (counts > 1).any():
            raise DataError(
                "freq_weights would repeat a time within its unit, so they cannot go with time. "
                "Give each copy of a unit its own rows and label."
            )

    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        self.refuse_repeats(counts)
        return super().reweighted(weights, counts)

    # The equations

    def submodels(self) -> list[Submodel]:
        """The denominator, and the numerator if there is one."""
        designs = [(self.exog, self.exog_names or [])]
        if self.model.numerator is not None:
            x = self.numeric_table("numerator")
            designs.append((x, self.source.names.get("numerator") or default_column_names(x)))
        elif self.model.stabilize:
            designs.append((np.ones((self.sample.nobs, 1)), ["Intercept"]))
        parts, at_risk, first = [], self.at_risk, 0
        for method, (x, columns) in zip(self.methods(), designs):
            span = slice(first, first := first + len(method.names(columns)))
            x = x if at_risk.all() else np.where(at_risk[:, None], x, 0.0)
            parts.append(Submodel(method, x, columns, span))
        return parts

    def own_names(self) -> list[str]:
        parts = zip(("", "numerator."), self.submodels())
        return [prefix + name for prefix, p in parts for name in p.method.names(p.columns)]

    def weight_psi(self, params: Array) -> Array:
        blocks = [b for p in self.submodels() for b in p.method.psi(params[p.span], p.x)]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)

    def stages(self, k: int) -> list[StageRows]:
        rows = None if self.at_risk.all() else self.at_risk
        return [StageRows(p.span, p.span.stop - p.span.start, rows) for p in self.submodels()]

    def products(self, params: Array, stabilized: bool = True) -> Array:
        """Each row's factor, times those of its unit's earlier periods."""
        logs = [p.method.log_weight(params[p.span], p.x) for p in self.submodels()]
        own = logs[0] - logs[1] if stabilized and len(logs) > 1 else logs[0]
        return np.exp(own if self.periods is None else self.periods.so_far(own))

    def estimated_weights(self, params: Array) -> Array:
        return self.products(params)

    def predictions(self, params: Array, exog: Array | None, which: str) -> Array:
        check_option("which", which, ("mean", "linear"))
        method, x = self.methods()[0], self.exog if exog is None else exog
        return method.predict(
            params[: len(method.names(self.exog_names or []))], x, which == "linear"
        )

    # Finding the root

    def own_start(self) -> Array:
        weights = self.sample.row_weights * self.at_risk
        return np.concatenate([p.method.start(p.x, weights) for p in self.submodels()])

    def root(self, given: Array | None, settings: Settings) -> Array | None:
        """Newton's method, which fails on these equations almost only if they have no root."""
        if not self.traits.analytic:
            return None
        self.check_rows()  # a stack and a replicate solve it again under other weights
        names = list(self.param_names)
        equations = Equations(provider_of(self, len(names)), names, settings.derivative)
        start = usable_start(equations, given, self.start())
        outcome = newton(equations, start, settings.maxiter, settings.tol)
        if outcome.converged:
            return outcome.params
        self.explain_singularity()
        return None

    def explain_singularity(self) -> None:
        weights = self.sample.row_weights * self.at_risk
        for part, what in zip(self.submodels(), ("columns", "numerator's columns")):
            if np.isfinite(part.x).all():
                refuse_collinear(part.x, weights, list(part.columns), what)
                part.method.refuse_rootless(part.x, weights, part.columns)

    def why_fixed(self, role: str) -> str | None:
        return "it says which rows count" if role in ("time", "at_risk") else None

    # Words

    def facts(self, params: Array) -> dict[str, object]:
        facts: dict[str, object] = {"Stabilized": "yes" if self.model.stabilize else "no"}
        if self.periods is not None:
            facts["Cumulative over"] = f"up to {self.periods.visits.max() + 1:,} periods"
        return facts

    def remarks(self) -> list[str]:
        """Notes for the summary."""
        certain = int(np.count_nonzero(self.reached & ~self.marked))
        note = f"{certain:,} rows are not at risk: they were not fitted, and their factor is one."
        return [note] * (certain > 0)

    def doubts(self) -> list[str]:
        """Notes that are also warnings."""
        return []

    @property
    @abc.abstractmethod
    def arm_names(self) -> list[object]:
        """What the sets of rows that `by_arm` gives are called."""

    @abc.abstractmethod
    def by_arm(self, weights: Array) -> list[Array]:
        """The weights in each arm that gets any, with zeros outside it."""

    def compared(self, weights: Array) -> list[Array]:
        """The sets of weighted rows whose covariates should agree."""
        return self.by_arm(weights)

    @property
    def measure(self) -> str:
        """What `imbalance` gives."""
        return balance.measure(self.arm_names)

    def imbalance(self, rows: Array | slice, weightings: list[list[Array]]) -> balance.Balance:
        sums = balance.arm_sums(
            self.sample.take(rows), self.where_at_risk(self.exog, rows), *weightings
        )
        return balance.differences(sums, self.exog_names)


def _on_rows(rows: Rows, values: Raw, name: str) -> pd.Series:
    return as_labels(rows.select(values, name), name).set_axis(rows.index)
