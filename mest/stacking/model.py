"""Several models' equations, and a target's, as one model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.covariance.registry import DEPENDENT_UNITS
from mest.data.columns import as_labels, factorize
from mest.exceptions import ConvergenceError, DataError, MestError, warn
from mest.fitting import estimate as estimating
from mest.fitting.estimate import Estimate, Settings
from mest.fitting.evaluation import as_table, check_shape
from mest.fitting.gathering import StageRows, stage_rows
from mest.fitting.limits import bounds_of
from mest.models.base import EstimatingEquationModel
from mest.models.derived import Derived
from mest.models.gmm import Projected
from mest.models.rlm import RLM
from mest.results.covariances import split_ways
from mest.results.named import named
from mest.stacking import following
from mest.stacking.checks import Review, refuse_compared_gaps
from mest.stacking.member import Member
from mest.stacking.probing import Recording
from mest.stacking.views import Models, ModelView

Bounds = Mapping[str, tuple[float | None, float | None]]


class Stack(EstimatingEquationModel):
    """The members' parameters come first, in order, unless `_target_leads`."""

    _members: list[Member]
    _target_names: list[str]
    _target: Callable[..., Any] | None = None
    _frame: pd.DataFrame
    _target_leads = False
    _target_bounds: Bounds = MappingProxyType({})
    _missing = "raise"
    _follows_exog = False
    _notes: tuple[str, ...] = ()
    # Members that were fitted with a covariance that groups cannot express.
    _dependent: tuple[tuple[str, str], ...] = ()

    def _name_parameters(self) -> None:
        names = [f"{member.name}.{name}" for member in self._members for name in member.names]
        self.param_names = (
            self._target_names + names if self._target_leads else names + self._target_names
        )
        self._defines_smooth_psi = any(member.model._has_smooth_psi for member in self._members)
        bounds = dict(self._target_bounds)
        for member in self._members:
            model = member.model._inner if isinstance(member.model, Projected) else member.model
            if (own := bounds_of(model, len(member.names))) is not None:
                bounds |= {
                    f"{member.name}.{name}": (float(low), float(high))
                    for name, low, high in zip(member.names, *own)
                    if np.isfinite([low, high]).any()
                }
        if bounds:
            self.param_bounds = bounds

    def _inside_bounds(self) -> Array:
        """Values of the target's parameters at which it may be evaluated."""
        ones = np.ones(len(self._target_names))
        bounds = bounds_of(_Target(self, self._no_models()), len(ones))
        return ones if bounds is None else bounds.inside(ones)

    def _spans(self) -> tuple[list[slice], slice]:
        """Where the parameters of each member, and of the target, lie."""
        first = len(self._target_names) * self._target_leads
        ends = list(
            itertools.accumulate((len(member.names) for member in self._members), initial=first)
        )
        return list(map(slice, ends, ends[1:])), slice(0, first) if self._target_leads else slice(
            ends[-1], None
        )

    def _stage_rows(self, k: int) -> list[StageRows]:
        spans, target = self._spans()
        stages = []
        for member, span in zip(self._members, spans):
            has_scale = member.scale is not None and member.scale.equation is not None
            own_stages = stage_rows(member.model, len(member.names) - has_scale)
            if has_scale:
                last = slice(len(member.names) - 1, len(member.names))
                own_stages = [*own_stages, StageRows(last, 1, own_stages[0].rows, True)]
            for own in own_stages:
                rows = own.rows
                if member.positions is not None:
                    rows = np.zeros(self.nobs, dtype=bool)
                    rows[member.positions] = True if own.rows is None else own.rows
                placed = slice(span.start + own.span.start, span.start + own.span.stop)
                follows = own.follows or bool(member.functions)
                stages.append(StageRows(placed, own.n_params, rows, follows))
        if self._target_names:
            stages.append(
                StageRows(slice(*target.indices(k)[:2]), len(self._target_names), None, True)
            )
        return stages

    def _no_models(self) -> Models:
        return Models(self._frame, [member.name for member in self._members], self.weights)

    def _models(self, params: Any) -> Models:
        models = self._no_models()
        for member, span in zip(self._members, self._spans()[0]):
            models = models.extended(member, params[span])
        return models

    def _call_target(self, params: Any, models: Any, data: pd.DataFrame) -> Any:
        assert self._target is not None
        result = self._target(named(params, self._target_names), models, data)
        table = as_table(result, self, "The target's psi")
        check_shape(table.shape, self.nobs, len(params), False, "The target's psi")
        return table.copy()  # the function may write to it again

    def _target_psi(self, params: Any, models: Models) -> Any:
        return models.call(partial(self._call_target, params))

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
            changed = change(model if member.is_exact else following.settled(model), view._params)
            is_changed |= changed is not model
            members.append(
                member if changed is model else replace(member, model=changed, anchor=view._params)
            )
        return self._variant(_members=members, **flags) if is_changed else self

    def _anchored(self, params: Array) -> Any:
        return self._with_members(lambda model, own: model._anchored(own), params)

    def _reweighted(self, weights: Any, counts: Array | None) -> Any:
        other, members = super()._reweighted(weights, counts), []
        for member in self._members:
            shared = None if weights is None else member.own_rows(weights)
            own = member.weights
            total = own if shared is None else shared if own is None else own * shared
            repeats = member.model.freq_weights
            if counts is not self.freq_weights:
                repeats = None if counts is None else member.own_rows(counts)
            model = following.reweighted(member.model, total, repeats)
            members.append(replace(member, model=model, is_exact=False))
        other._members = members
        return other

    def _smoothed(self, params: Array, bandwidth: Any) -> Any:
        smooth = self._with_members(
            lambda model, own: model._smoothed(own, bandwidth) if model._has_smooth_psi else model,
            params,
            _uses_smooth_psi=True,
        )
        for member, view in zip(smooth._members, self._models(params).values()):
            if member.functions and member.model._uses_smooth_psi:
                member.smoothing_error = following.smoothing_error(
                    view._model(), member.model, view._params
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
        models = self._no_models()
        for member, span in zip(self._members, self._spans()[0]):
            params = member.start if given is None else given[span]
            if given is not None or not member.is_exact:
                try:
                    params = _root(models.extended(member, params)[member.name], settings)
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
        results = super()._infer(params, settings, choice, options, solve)
        if all(member.start is not None for member in self._members):  # they are users' fits
            with np.errstate(all="ignore"):
                self._review(results._estimate, choice)
        return results

    def _review(self, estimate: Estimate, choice: Any) -> None:
        codes, is_by_unit = (
            self._units.codes,
            choice.estimator(self) not in (*DEPENDENT_UNITS, None),
        )
        groups = choice.cov_kwds.get("groups")
        if str(choice.cov_type).casefold() == "cluster" and groups is not None:
            ways = split_ways(groups, self._rows)
            codes = factorize(as_labels(self._rows.select(ways[0], "groups"), "groups"))[0]
            is_by_unit = len(ways) == 1
        review = Review(self._models(estimate.params), codes, is_by_unit)
        review.of_inputs()
        if self._target is not None:
            own = estimate.params[self._spans()[1]]
            recording = Recording(partial(self._call_target, own), review.models)
            if self._missing == "raise":
                refuse_compared_gaps(recording, self._target)
            review.of_target(self._target, recording)
        review.of_models(self._target is not None)
        estimate.notes += dict.fromkeys(review.notes + review.warnings)
        for message in dict.fromkeys(review.warnings):
            warn(message)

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


def _root(view: ModelView, settings: Settings) -> Array:
    """A member's parameters under the inputs that the earlier models give."""
    model, start = following.settled(view._model()), view._params
    if isinstance(model, RLM) and not model._is_continuous:
        start = None  # its reweighting finds the root of equations that jump
    params = estimating.find_root(model, start, settings)[1].params
    if view._params is view._all_params:
        return params
    solved = ModelView(view._member, np.append(params, 1.0), view._earlier)
    squares, shares = solved._scale_sides(model)
    shared = view._earlier.weights
    weights = np.ones(model.nobs) if shared is None else view._member.own_rows(shared)
    weights = weights if model.freq_weights is None else weights * model.freq_weights
    return np.append(params, weights @ squares / (weights @ shares))


class _Target(Derived):
    """The target's equations alone, with the members held at their roots."""

    def __init__(self, stack: Stack, models: Models) -> None:
        super().__init__(stack)
        self.param_names, self._views = stack._target_names, models
        self._is_continuous, self.param_bounds = stack._is_continuous, dict(stack._target_bounds)

    def psi(self, params: Array) -> Any:
        return self._inner._target_psi(params, self._views)

    def _gap_hint(self) -> str:
        undefined = ~np.isfinite(self.psi(self._inner._inside_bounds())).all(axis=1)
        return f" {self._views.describe_gaps(undefined)}".rstrip()
