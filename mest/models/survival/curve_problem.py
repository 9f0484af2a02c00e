"""Points on survival curves as the roots of estimating equations."""

from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from mest._options import options
from mest._typing import Array, Raw
from mest.binding.parts import PerRow, Setting, cached
from mest.binding.problem import ModelProblem, Sides
from mest.data.formula import FormulaData, Terms
from mest.derivatives.traced import value_of
from mest.exceptions import DataError, listing, warn
from mest.fitting.contract import Estimate, StageRows, Totals, Traits
from mest.fitting.running import Request
from mest.inference.margins.labels import assignments, texts
from mest.models.survival import curve_levels
from mest.models.survival.inputs import (
    read_causes,
    read_spells,
    read_status,
    refuse_beyond,
    without_rounding,
)
from mest.models.survival.persons import doubts_on_units
from mest.models.survival.product_limit import Curve, Spells

_SPELLS = ("endog", "entry", "status", "cause", "times")


class Level(NamedTuple):
    """The rows of one curve, and the times at which it is read."""

    rows: Array
    spells: Spells
    times: Array


class Points(NamedTuple):
    """The estimates, each one's total weight, and the rows of psi at the estimates."""

    curves: list[Curve]
    values: Array
    totals: Array
    rows: Array


class CurveProblem(ModelProblem):
    """In its level, a row's psi is W ∂θ̂/∂wᵢ + θ̂ − θ, with W the level's total weight.

    θ̂ does not change with the scale of the weights, so the weighted sum is W (θ̂ − θ). Traced
    weights multiply these rows, which gives that sum's exact derivative with no trace of a curve.

    Attributes:
        levels: The labels of each curve.
        curve_of: Each row's place among those, or −1 if its level has no weight.
        knots: For a plot: each curve's own times, in place of the model's.
    """

    kept_attributes = ("param_names", "times")
    levels = Setting(cast(pd.DataFrame, None))
    curve_of = PerRow(cast(Array, None))
    knots: Sequence[Array] | None = Setting(None)  # type: ignore[assignment]

    @classmethod
    def sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Raw]) -> Sides:
        return {"endog": outcome}, curve_levels.designs_of(design)

    @classmethod
    def from_built(
        cls, kind: type, built: FormulaData, missing: str, kwargs: dict[str, Raw]
    ) -> Self:
        labels = curve_levels.labels_of(built.tables, built.designs)
        tables = {"endog": built.tables["endog"], "exog": labels}
        return super().from_built(
            kind, FormulaData(tables, built.keywords, {}, built.rows), missing, kwargs
        )

    def known_traits(self) -> Traits:
        return Traits(analytic=True, continuous=True)

    @cached("times")
    def names(self) -> list[str]:
        return self.grid()["table"].index.tolist()

    def default_names(self) -> list[str]:
        return list(self.names)

    def stages(self, k: int) -> list[StageRows]:
        # A plot's many knots must not change the small-sample factors.
        return [StageRows(slice(0, k), len(self.levels) * len(self.model.times))]

    def shared_across(self, units: Array | None) -> str:
        return "the risk sets"

    def why_no_score_test(self) -> str:
        return "its equations are influences at the estimates, with no meat under a hypothesis"

    def why_fixed(self, role: str) -> str | None:
        return "it decides who is at risk on which curve, so only the weights can"

    # The equations

    @cached(*_SPELLS)
    def events(self) -> tuple[Array, Array]:
        """The rows that end in any event, and in one of the cause."""
        if self.model.cause is not None:
            return read_causes(self, self.model.cause)
        return (read_status(self, " For competing risks, give cause=."),) * 2

    @cached(*_SPELLS)
    def by_level(self) -> list[Level]:
        (time, entry), (ends, own) = read_spells(self), self.events
        time, times, *entries = without_rounding(
            time, np.array(self.model.times), *([] if entry is None else [entry])
        )
        order = np.argsort(self.curve_of, kind="stable")
        starts = np.searchsorted(self.curve_of[order], np.arange(len(self.levels)))
        return [
            Level(
                rows,
                Spells(time[rows], entries[0][rows] if entries else None, ends[rows], own[rows]),
                times,
            )
            for rows in np.split(order, starts)[1:]
        ]

    @property
    def level_times(self) -> Sequence[Array]:
        return [level.times for level in self.by_level] if self.knots is None else self.knots

    @cached(*_SPELLS, "statistic", "weights", "freq_weights")
    def points(self) -> Points:
        weights, times = value_of(self.sample.row_weights), self.level_times
        k = sum(map(len, times))
        curves, values, totals = [], np.zeros(k), np.zeros(k)
        rows, j = np.zeros((self.sample.nobs, k), order="F"), 0
        for level, own in zip(self.by_level, times):
            curves.append(curve := Curve(level.spells, weights[level.rows]))
            total = curve.weights.sum()
            for time in own:
                values[j], slopes = curve.at(time, self.model.statistic)
                totals[j], rows[level.rows, j] = total, total * slopes
                j += 1
        return Points(curves, values, totals, rows)

    def curve_psi(self, params: Array) -> Array:
        owners = np.repeat(np.arange(len(self.levels)), [len(own) for own in self.level_times])
        points = self.points
        return points.rows + (self.curve_of[:, None] == owners) * (points.values - params)

    def estimates(self) -> Array:
        """A stack and a replicate come here under other weights, so it checks those too."""
        for curve, times, where in zip(self.points.curves, self.level_times, self.wheres):
            if not curve.weights.sum() > 0:
                raise DataError(f"No row{where} has any weight, so it has no curve.")
            if self.knots is not None:
                continue
            if curve.free[-1] != 0:
                refuse_beyond(times, curve.last, where)
            if (unsound := curve.spells.times[curve.is_unsound] <= times.max()).any():
                raise DataError(
                    f"Negative weights leave the risk set{where} without a positive total at time "
                    f"{curve.spells.times[curve.is_unsound][unsound][0]:g}. Choose earlier times."
                )
        return self.points.values.copy()

    def direct_root(self, start: Array | None) -> Array:
        return self.estimates()

    def check_follow_up(self) -> None:
        counted = self.sample.row_weights != 0
        for level, where in zip(self.by_level, self.wheres):
            refuse_beyond(level.times, level.spells.time[counted[level.rows]].max(), where)

    def check_size(self) -> None:
        k, n = len(self.levels) * len(self.model.times), self.sample.nobs
        if (needed := 8 * k * max(n, k)) > options.max_design_bytes:
            raise DataError(
                f"{len(self.levels):,} curves at {len(self.model.times):,} times, on {n:,} rows, "
                f"would take {needed / 2**30:.3g} GiB. Choose fewer times, since plot_survival "
                "draws every step anyway, or raise mest.options.max_design_bytes."
            )

    def explain_singularity(self) -> None:
        self.estimates()

    def estimate(self, request: Request) -> Estimate:
        estimate = super().estimate(request)
        for doubt in self._doubts(estimate):
            estimate.notes.append(doubt)
            warn(doubt)
        return estimate

    def at_knots(self, knots: Sequence[Array], statistic: str) -> Self:
        """The same curves at other times, which are not checked against follow-up."""
        other = self.changed(knots=knots).with_attributes(statistic=statistic)
        for stale in ("points", "names"):
            other.state.pop(stale, None)
        vars(other.model).pop("param_names", None)
        return other

    # Words

    @property
    def wheres(self) -> list[str]:
        return [words and f" for {words}" for words in assignments(self.levels)]

    def grid(self) -> dict[str, Raw]:
        """What each parameter stands for, as for margins."""
        times = self.knots or [np.array(self.model.times)] * len(self.levels)
        table = self.levels.rename(columns={"time": "time (level)"})
        roles = dict.fromkeys(table, "by") | {"time": "time"}
        table = table.iloc[np.repeat(np.arange(len(table)), [len(own) for own in times])]
        table = table.assign(time=np.concatenate(times))
        return {"table": table.set_axis(assignments(table)), "roles": roles}

    def what(self, statistic: str) -> str:
        if self.model.cause is None:
            words = {"survival": "Survival", "risk": "Risk", "rmst": "Restricted mean survival"}
            return words[statistic]
        words = {"survival": "1 − risk", "risk": "Risk", "rmst": "Restricted mean time free"}
        return f"{words[statistic]} of cause {texts([self.model.cause])[0]}"

    def facts(self, params: Array) -> dict[str, object]:
        (ends, own), sample = self.events, self.sample
        counts = sample.row_counts * (sample.row_weights != 0)
        facts = {"Statistic": self.what(self.model.statistic), "Events": f"{counts @ own:,.0f}"}
        if self.model.cause is not None:
            facts["Competing events"] = f"{counts @ (ends & ~own):,.0f}"
        return dict(facts)

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        details, counted = estimate.details, self.sample.row_weights != 0
        authors = "Kaplan–Meier" if self.model.cause is None else "Aalen–Johansen"
        details["title"], details["grid"] = f"{authors} Estimates", self.grid()
        if len(flat := np.flatnonzero(~self.points.rows[counted].any(axis=0))):
            details["on_boundary"] = flat.tolist()
        if self.model.entry is not None:
            firsts = {
                where: cast(Array, curve.spells.entry)[curve.counted].min()
                for curve, where in zip(self.points.curves, self.wheres)
            }
            if late := [f"{first:g}{where}" for where, first in firsts.items() if first > 0]:
                estimate.notes.append(
                    "The estimates are for those who have had no event by the first entry, which "
                    f"is at {'; '.join(late[:4])}{'; …' * (len(late) > 4)}."
                )

    def _doubts(self, estimate: Estimate) -> list[str]:
        doubts = doubts_on_units(self)
        if self.model.cause is not None and self.events[0].all():
            doubts.append(
                "No row has status 0, so none is censored, and every value but the cause is a "
                "competing event. If 1 stands for censoring, subtract 1 from status and from cause."
            )
        if flat := estimate.details.get("on_boundary"):
            doubts.append(
                f"No row moves {listing([estimate.names[j] for j in flat], 4)}, because no event "
                "has happened by then or nobody is left. That does not make them certain, so "
                "they and their contrasts have no standard errors. Choose other times."
            )
        for curve, times, where in zip(self.points.curves, self.level_times, self.wheres):
            if (gap := curve.first_gap()) is not None and gap[0] < times.max():
                doubts.append(
                    f"Nobody is at risk{where} between {gap[0]:g} and {gap[1]:g}, so later "
                    "estimates miss the events there, or stay at an end that a few early rows "
                    "reached. Start later: raise the entries, and drop rows that end before."
                )
        return doubts
