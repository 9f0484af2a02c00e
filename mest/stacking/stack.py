"""The model that `stack` gives: users' fits and functions, which are reviewed once it is solved."""

from functools import partial

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.binding.parts import Setting
from mest.covariance.registry import DEPENDENT_UNITS
from mest.data.columns import factorize
from mest.exceptions import DataError, warn
from mest.fitting.choice import CovarianceChoice, split_ways
from mest.fitting.contract import Estimate, Totals
from mest.fitting.running import Request
from mest.inference.named import named
from mest.stacking.checks import Review, refuse_compared_gaps
from mest.stacking.model import JointModel, JointProblem
from mest.stacking.probing import Recording, record_input
from mest.stacking.ties import counts_rows, reads_other_units
from mest.stacking.views import Models


class StackProblem(JointProblem):
    notes = Setting[tuple[str, ...]](())
    # Members that were fitted with a covariance that groups cannot express, and its name.
    dependent = Setting[tuple[tuple[str, str], ...]](())
    # Members that were fitted with a small-sample correction, and the fields of its `Correction`.
    corrections = Setting[tuple[tuple[str, str, str | None, bool], ...]](())

    def estimate(self, request: Request) -> Estimate:
        is_by_unit = request.choice.estimator(self.sample) not in (*DEPENDENT_UNITS, None)
        if self.dependent and is_by_unit:
            name, cov_type = self.dependent[0]
            raise DataError(
                f"Model {name!r} was fitted with cov_type={cov_type!r}, so its rows are not "
                "independent. Pass that cov_type, with its cov_kwds, to the stack's fit too."
            )
        estimate = super().estimate(request)
        with np.errstate(all="ignore"):
            self._review(estimate, request.choice, is_by_unit)
        return estimate

    def _review(self, estimate: Estimate, choice: CovarianceChoice, is_by_unit: bool) -> None:
        codes, rows, target = self.sample.units.codes, self.sample.rows, self.target
        groups = choice.cov_kwds.get("groups")
        if str(choice.cov_type).casefold() == "cluster" and groups is not None:
            ways = split_ways(groups, rows)
            codes = factorize(rows.labels(ways[0], "groups in cov_kwds"))[0]
            is_by_unit = len(ways) == 1
        review = Review(self.world(estimate.params), codes, is_by_unit)
        review.of_inputs()
        if target.psi is not None:
            own = estimate.params[self.target_span]
            recording = Recording(partial(self.call_target, own), review.world)
            if target.missing == "raise":
                refuse_compared_gaps(recording, target.psi)
            review.of_target(target.psi, recording, self.sample.survey)
        review.of_models(target.psi is not None)
        estimate.notes += dict.fromkeys(review.notes + review.warnings)
        for message in dict.fromkeys(review.warnings):
            warn(message)

    def function_across_units(self, params: Array) -> str | None:
        world, codes, target = self.world(params), self.sample.units.codes, self.target
        for state in world.values():
            for role in state.member.functions:
                if reads_other_units(record_input(state, role), codes, role == "weights"):
                    return state.member.who(role)
        if (psi := target.psi) is None:
            return None
        own = params[self.target_span]

        def on_any_rows(models: Models, data: pd.DataFrame) -> Array:
            result = psi(named(own, target.names), models, data)
            is_columns = isinstance(result, list | tuple) and len(result) != len(data)
            return np.column_stack(np.broadcast_arrays(*result)) if is_columns else result

        is_tied = reads_other_units(Recording(partial(self.call_target, own), world), codes, False)
        return (
            "The target" if is_tied or counts_rows(Recording(on_any_rows, world), codes) else None
        )

    def facts(self, params: Array) -> dict[str, object]:
        return {"Models": ", ".join(f"{m.name} ({m.sample.nobs:,} rows)" for m in self.members)}

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        estimate.notes += self.notes
        super().describe(estimate, totals)
        estimate.details["title"] = "Stacked Model Results"
        spans, stages = {m.name: span for m, span in self.spans()}, estimate.components.stages
        for name, *correction in self.corrections:
            span = spans[name]
            n_units = min(s.n_units for s in stages if span.start <= s.span.start < span.stop)
            entry = name, n_units, span.stop - span.start, *correction
            estimate.details.setdefault("corrections", []).append(entry)


class Stack(JointModel, hooks=StackProblem):
    """Its parameters are `name.param` for each model in order, then the target's."""
