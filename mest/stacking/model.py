"""Several models' equations, and a target's, as one model."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.parts import PerRow, Setting
from mest.binding.problem import ModelProblem, problem_of
from mest.data.columns import any_in_row
from mest.exceptions import ConvergenceError, MestError
from mest.fitting.contract import (
    Constituent,
    Estimate,
    ParamBounds,
    Problem,
    StageRows,
    Totals,
    Traits,
)
from mest.fitting.derived import Derived
from mest.fitting.estimate import find_root
from mest.fitting.evaluation import as_table, check_shape
from mest.fitting.gathering import stage_rows
from mest.fitting.limits import bounds_of
from mest.fitting.settings import Settings
from mest.inference.named import named
from mest.models.base import EstimatingEquationModel
from mest.models.rlm import RLM
from mest.stacking.member import Member
from mest.stacking.views import Models
from mest.stacking.world import MemberState, World


class Target(NamedTuple):
    """The equations that build on the members. Their parameters come last, unless it `leads`."""

    names: list[str]
    psi: Callable[..., Raw] | None = None
    bounds: ParamBounds = {}
    leads: bool = False
    missing: str = "raise"


class JointProblem(ModelProblem):
    """It is solved a member at a time, and then for the target."""

    frame = PerRow(cast(pd.DataFrame, None))
    members = Setting[Sequence[Member]](())
    target = Setting(Target([]))

    def assemble(self, frame: pd.DataFrame, members: Sequence[Member], target: Target) -> None:
        self.frame, self.members, self.target = frame, members, target
        names = [name for member in members for name in member.prefixed(member.names)]
        self.model.param_names = target.names + names if target.leads else names + target.names
        bounds = dict(target.bounds)
        for member in members:
            if (own := bounds_of(member.problem, len(member.names))) is not None:
                for name, low, high in zip(member.prefixed(member.names), own.low, own.high):
                    if np.isfinite([low, high]).any():
                        bounds[name] = float(low), float(high)
        if bounds:
            self.model.param_bounds = bounds

    # The equations

    def spans(self) -> list[tuple[Member, slice]]:
        """Where the parameters of each member lie."""
        sizes = (len(member.names) for member in self.members)
        ends = list(itertools.accumulate(sizes, initial=len(self.target.names) * self.target.leads))
        return list(zip(self.members, map(slice, ends, ends[1:])))

    @property
    def target_span(self) -> slice:
        first = 0 if self.target.leads else sum(len(member.names) for member in self.members)
        return slice(first, first + len(self.target.names))

    def empty_world(self) -> World:
        return World(self.frame, [m.name for m in self.members], self.sample.weights, Models)

    def world(self, params: Array) -> World:
        world = self.empty_world()
        for member, span in self.spans():
            world = world.extended(member, params[span])
        return world

    def call_target(self, params: Array, models: Models, data: pd.DataFrame) -> Array:
        assert self.target.psi is not None
        result = self.target.psi(named(params, self.target.names), models, data)
        table = as_table(result, self, "The target's psi")
        check_shape(table.shape, self.sample.nobs, len(params), False, "The target's psi")
        return self.without_idle_rows(table.copy())  # the function may write to it again

    def target_psi(self, params: Array, world: World) -> Array:
        return world.call(partial(self.call_target, params))

    def joint_psi(self, params: Array) -> Array:
        world = self.world(params)
        blocks = [state.psi() for state in world.values()]
        own = [self.target_psi(params[self.target_span], world)] if self.target.names else []
        return np.concatenate(own + blocks if self.target.leads else blocks + own, axis=1)

    def stages(self, k: int) -> list[StageRows]:
        stages = []
        for member, span in self.spans():
            own_stages = stage_rows(member.problem, len(member.names) - member.has_scale_equation)
            if member.has_scale_equation:
                last = slice(len(member.names) - 1, len(member.names))
                own_stages = [*own_stages, StageRows(last, 1, own_stages[0].rows, True)]
            for own in own_stages:
                rows = own.rows
                if member.positions is not None:
                    rows = np.zeros(self.sample.nobs, dtype=bool)
                    rows[member.positions] = True if own.rows is None else own.rows
                placed = slice(span.start + own.span.start, span.start + own.span.stop)
                follows = own.follows or bool(member.functions)
                stages.append(StageRows(placed, own.n_params, rows, follows))
        if self.target.names:
            stages.append(StageRows(self.target_span, len(self.target.names), None, True))
        return stages

    def constituents(self, k: int) -> list[Constituent]:
        found = super().constituents(k)
        for member, span in self.spans():
            own = member.problem.constituents(len(member.names) - member.has_scale_equation)
            for part, problem, rows in own:
                if member.positions is not None:
                    rows = member.positions if rows is None else member.positions[rows]
                placed = slice(span.start + part.start, span.start + part.stop)
                found.append(Constituent(placed, problem, rows))
        return found

    def predictor(self) -> Callable[..., Array]:
        raise MestError(
            f"{self.name} does not predict, since it holds several models, and so has no margins. "
            "Write them in the target of a stack, as in models['m'].predict(a=1) - params[0]."
        )

    def has_smooth_psi(self) -> bool:
        return any(member.problem.traits.has_smooth_psi for member in self.members)

    # Variants

    def anchored(self, params: Array) -> Self:
        members = [_varied(s, lambda p, at: p.anchored(at)) for s in self.world(params).values()]
        is_same = all(new is old for new, old in zip(members, self.members))
        return self if is_same else self.changed(members=members)

    def smoothed(self, params: Array, bandwidth: Raw) -> Self:
        def smooth(problem: Problem, at: Array) -> Problem:
            return problem.smoothed(at, bandwidth) if problem.traits.has_smooth_psi else problem

        members, notes = [], []
        for state in self.world(params).values():
            member = _varied(state, smooth)
            if member.problem.is_smoothed:
                notes.append(f"{member.name}: {member.problem.smoothing_note}")
                if member.functions:
                    member = replace(member, smoothing_error=state.smoothing_error(member.problem))
            members.append(member)
        return self.changed(members=members, is_smoothed=True, smoothing_note=" ".join(notes))

    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        members = []
        for member in self.members:
            repeats = member.sample.freq_weights
            if counts is not self.sample.freq_weights:
                repeats = None if counts is None else member.own_rows(counts)
            problem = member.problem.reweighted(member.times(member.weights, weights), repeats)
            members.append(replace(member, problem=problem, is_exact=False))
        return super().reweighted(weights, counts).changed(members=members)

    def replicated(self, copies: Array | None) -> Self:
        # GMM's first step is made under the inputs that the earlier models give at their roots.
        waits = [bool(m.functions) and isinstance(m.problem, Derived) for m in self.members]
        members, world = [], self.empty_world()
        for i, member in enumerate(self.members):
            start, problem = cast(Array, member.start), member.problem
            problem = MemberState(member, start, world).problem() if waits[i] else problem
            own = None if copies is None else member.own_rows(copies)
            members.append(member := replace(member, problem=problem.replicated(own).settled()))
            if any(waits[i + 1 :]):
                world = world.extended(member, _root(MemberState(member, start, world), Settings()))
        return self.changed(members=members)

    def take(self, rows: Array | slice) -> Self:
        return super().take(rows).changed(members=[member.take(rows) for member in self.members])

    def without_data(self) -> Self:
        return super().without_data().changed(members=(), target=self.target._replace(psi=None))

    def why_fixed(self, role: str) -> str | None:
        return Problem.why_fixed(self, role)

    # Finding the root

    def root(self, given: Array | None, settings: Settings) -> Array | None:
        return self.solve_in_stages(given, settings) if self.partitions is None else None

    def solve_in_stages(self, given: Array | None, settings: Settings) -> Array:
        """Each member's root in turn, which the later ones then take as known."""
        params, world = np.zeros(len(self.param_names)), self.empty_world()
        settings = replace(settings, derivative="auto", bandwidth=None)
        for member, span in self.spans():
            own = cast(Array, member.start if given is None else given[span])
            if given is not None or not member.is_exact:
                try:
                    own = _root(MemberState(member, own, world), settings)
                except MestError as error:
                    error.args = (f"In model {member.name or member.problem.name!r}: {error}",)
                    raise
            params[span], world = own, world.extended(member, own)
        if self.target.names:
            target = self.target_span
            start = None if given is None else given[target]
            try:
                params[target] = self.target_root(world, start, settings)
            except ConvergenceError as error:
                params[target] = error.params
                error.params = pd.Series(params, self.param_names)
                raise
        return params

    def target_root(self, world: World, given: Array | None, settings: Settings) -> Array:
        return find_root(TargetProblem(self, world), given, settings)[1].params

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        details = estimate.details
        for member, span in self.spans():
            columns = map(member.prefixed, member.terms.values())
            details["terms"] |= zip(member.prefixed(member.terms), columns)
            if on_boundary := [span.start + j for j in member.on_boundary]:
                details.setdefault("on_boundary", []).extend(on_boundary)
                estimate.notes.append(
                    f"Model {member.name!r} has a parameter on its boundary, which has no "
                    "standard error."
                )


def _varied(state: MemberState, change: Callable[[Problem, Array], Problem]) -> Member:
    """The member with a variant of its problem, given its inputs and parameters in `state`."""
    member, problem = state.member, state.problem()
    changed = change(problem if member.is_exact else problem.settled(), state.params)
    return member if changed is problem else replace(member, problem=changed, anchor=state.params)


def _root(state: MemberState, settings: Settings) -> Array:
    """A member's parameters under the inputs that the earlier models give."""
    member, problem = state.member, state.problem().settled()
    # Without a start, RLM's reweighting finds the root of equations that jump.
    jumps = isinstance(problem.model, RLM) and not problem.traits.continuous
    params = find_root(problem, None if jumps else state.params, settings)[1].params
    if not state.solves_scale:
        return params
    squares, shares = MemberState(member, np.append(params, 1), state.earlier).scale_sides(problem)
    weights = member.times(problem.sample.row_counts, state.earlier.weights)
    return np.append(params, weights @ squares / (weights @ shares))


class TargetProblem(Derived):
    """The target's equations alone, with the members held at their roots."""

    inner: JointProblem

    def __init__(self, joint: JointProblem, world: World) -> None:
        super().__init__(joint)
        self.world, self.traits = world, Traits(continuous=joint.traits.continuous)
        self.param_names, self.param_bounds = joint.target.names, joint.target.bounds

    def psi(self, params: Array) -> Array:
        return self.inner.target_psi(params, self.world)

    def trial(self) -> Array:
        """`psi` at some point at which it may be evaluated."""
        ones = np.ones(len(self.inner.target.names))
        bounds = bounds_of(self, len(ones))
        return self.psi(ones if bounds is None else bounds.inside(ones))

    def plausible_starts(self, k: int) -> list[Array]:
        return self.inner.plausible_starts(k)

    def gap_hint(self) -> str:
        return self.world.describe_gaps(any_in_row(~np.isfinite(self.trial())))


class JointModel(EstimatingEquationModel, hooks=JointProblem):
    """Several models' equations side by side, with those of a target that uses them."""

    def psi(self, params: Array) -> Array:
        return cast(JointProblem, problem_of(self)).joint_psi(params)

    def start_params(self) -> Array:
        with np.errstate(all="ignore"):
            return cast(JointProblem, problem_of(self)).solve_in_stages(None, Settings())
