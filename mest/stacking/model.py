"""Several models' equations, and a target's, as one model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.covariance.registry import DEPENDENT_UNITS
from mest.exceptions import ConvergenceError, DataError, MestError
from mest.fitting import estimate as estimating
from mest.fitting.estimate import Estimate, Settings
from mest.fitting.evaluation import as_table, check_shape
from mest.models.base import EstimatingEquationModel
from mest.models.derived import Derived
from mest.results.named import named
from mest.stacking.member import Member, Models


class Stack(EstimatingEquationModel):
    """The members' parameters come first, in order, unless `_target_leads`."""

    _members: list[Member]
    _target_names: list[str]
    _target: Callable[..., Any] | None = None
    _frame: pd.DataFrame
    _target_leads = False
    _follows_exog = _follows_weights = False
    _notes: tuple[str, ...] = ()
    # Members that were fitted with a covariance that groups cannot express.
    _dependent: tuple[tuple[str, str], ...] = ()

    def _name_parameters(self) -> None:
        names = [f"{member.name}.{name}" for member in self._members for name in member.names]
        self.param_names = (
            self._target_names + names if self._target_leads else names + self._target_names
        )
        self._defines_smooth_psi = any(member.model._has_smooth_psi for member in self._members)

    def _spans(self) -> tuple[list[slice], slice]:
        """Where the parameters of each member, and of the target, lie."""
        first = len(self._target_names) * self._target_leads
        ends = list(
            itertools.accumulate((len(member.names) for member in self._members), initial=first)
        )
        return list(map(slice, ends, ends[1:])), slice(0, first) if self._target_leads else slice(
            ends[-1], None
        )

    def _models(self, params: Any) -> Models:
        models = Models(self._frame, [member.name for member in self._members])
        for member, span in zip(self._members, self._spans()[0]):
            models = models.extended(member, params[span])
        return models

    def _target_psi(self, params: Any, models: Models) -> Any:
        assert self._target is not None
        result = self._target(
            named(params, self._target_names), models, self._frame.copy(deep=False)
        )
        table = as_table(result, self, "The target's psi")
        check_shape(table.shape, self.nobs, len(params), False, "The target's psi")
        return table

    def psi(self, params: Array) -> Array:
        models = self._models(params)
        blocks = [view._psi(self.nobs) for view in models.values()]
        if self._target_names:
            blocks.insert(
                0 if self._target_leads else len(blocks),
                self._target_psi(params[self._spans()[1]], models),
            )
        return np.concatenate(blocks, axis=1)

    def _with_members(
        self, change: Callable[[Any, Array], Any], params: Array, **flags: Any
    ) -> Any:
        """The stack with each member's model changed, given its inputs at `params`."""
        members, is_changed = [], bool(flags)
        for member, view in zip(self._members, self._models(params).values()):
            model = view._model()
            changed = change(model, view._params)
            is_changed |= changed is not model
            members.append(member if changed is model else replace(member, model=changed))
        return self._variant(_members=members, **flags) if is_changed else self

    def _anchored(self, params: Array) -> Any:
        return self._with_members(lambda model, own: model._anchored(own), params)

    def _smoothed(self, params: Array, bandwidth: Any) -> Any:
        smooth = self._with_members(
            lambda model, own: model._smoothed(own, bandwidth) if model._has_smooth_psi else model,
            params,
            _uses_smooth_psi=True,
        )
        notes = (
            f"{m.name}: {m.model._smoothing_note}"
            for m in smooth._members
            if m.model._uses_smooth_psi
        )
        smooth._smoothing_note = " ".join(notes)
        return smooth

    def _take(self, rows: Any) -> Any:
        other = super()._take(rows)
        other._members = [member.take(rows) for member in self._members]
        return other

    def _solved_members(self, given: Array | None, settings: Settings) -> Iterator[Array]:
        """Each member's root in turn, which the later ones then take as known."""
        models = Models(self._frame, [member.name for member in self._members])
        for member, span in zip(self._members, self._spans()[0]):
            params = member.start if given is None else given[span]
            if given is not None or not member.is_exact:
                view = models.extended(member, params)[member.name]
                model = view._model()
                if member.inputs is not None and member.inputs.weights is not None:
                    shared = 1.0 if self.weights is None else member.own_rows(self.weights)
                    model = model._reweighted(shared * view._weights(), model.freq_weights)
                try:
                    params = estimating.find_root(model, params, settings)[1].params
                except MestError as error:
                    error.args = (f"In model {member.name!r}: {error}",)
                    raise
            assert params is not None
            models = models.extended(member, params)
            yield params

    def _solve_in_stages(self, given: Array | None, settings: Settings) -> Array:
        spans, target = self._spans()
        params, settings = (
            np.zeros(len(self.param_names)),
            replace(settings, derivative="auto", bandwidth=None),
        )
        for span, root in zip(spans, self._solved_members(given, settings)):
            params[span] = root
        if self._target_names:
            try:
                params[target] = self._target_root(
                    self._models(params), None if given is None else given[target], settings
                )
            except ConvergenceError as error:
                params[target] = error.params
                error.params = pd.Series(params, self.param_names)
                raise
        return params

    def _target_root(self, models: Models, given: Array | None, settings: Settings) -> Array:
        return estimating.find_root(_Target(self, models), given, settings)[1].params

    def start_params(self) -> Array:
        with np.errstate(all="ignore"):
            return self._solve_in_stages(None, Settings())

    def _on_sample(self, func: Any) -> Any:
        return super()._on_sample(func) if self._partitions is not None else None

    def _direct_root(self, given: Array | None, settings: Settings) -> Array | None:
        return self._solve_in_stages(given, settings) if self._partitions is None else None

    def _infer(self, params: Any, settings: Any, choice: Any, options: Any, solve: bool) -> Any:
        if self._dependent and choice.estimator(self) not in (*DEPENDENT_UNITS, None):
            name, cov_type = self._dependent[0]
            raise DataError(
                f"Model {name!r} was fitted with cov_type={cov_type!r}, so its rows are not "
                "independent. Pass that cov_type, with its cov_kwds, to the stack's fit too."
            )
        return super()._infer(params, settings, choice, options, solve)

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        details = estimate.details
        estimate.notes += self._notes
        for member, span in zip(self._members, self._spans()[0]):
            prefixed = {
                f"{member.name}.{t}": [f"{member.name}.{n}" for n in names]
                for t, names in member.terms.items()
            }
            details["terms"] |= prefixed
            if member.on_boundary:
                details.setdefault("on_boundary", []).extend(
                    span.start + j for j in member.on_boundary
                )
                estimate.notes.append(
                    f"Model {member.name!r} has a parameter on its boundary, which has no "
                    "standard error."
                )
        if type(self) is Stack:
            details["title"] = "Stacked Model Results"
            details["facts"]["Models"] = ", ".join(
                f"{m.name} ({m.model.nobs:,} rows)" for m in self._members
            )


class _Target(Derived):
    """The target's equations alone, with the members held at their roots."""

    def __init__(self, stack: Stack, models: Models) -> None:
        super().__init__(stack)
        self.param_names, self._views = stack._target_names, models
        self._is_continuous = stack._is_continuous

    def psi(self, params: Array) -> Any:
        return self._inner._target_psi(params, self._views)

    def _gap_hint(self) -> str:
        undefined = ~np.isfinite(self.psi(np.ones(len(self.param_names)))).all(axis=1)
        return f" {self._views.describe_gaps(undefined)}".rstrip()
