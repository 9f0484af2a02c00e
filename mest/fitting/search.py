"""Find a root that means something: Newton's method first, then ever wider searches."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from mest._typing import Array
from mest.exceptions import ConvergenceError
from mest.fitting import failures
from mest.fitting.equations import Equations, Point
from mest.fitting.nonsmooth import solve_across_jumps
from mest.fitting.routes import Routes
from mest.fitting.settings import DEFAULT_MAXITER
from mest.fitting.soundness import Flaw, find_flaw, is_clear_of_poles, is_on_plateau, moves_alike
from mest.solvers.blocks import Block
from mest.solvers.climb import rise
from mest.solvers.fallbacks import next_sign_change
from mest.solvers.gradients import Stage, keeps_its_curvature
from mest.solvers.newton import Yardstick, is_finite, newton
from mest.solvers.starts import rescaled_starts
from mest.solvers.system import Outcome

_CHECK = " Check that psi makes sense there, or set param_bounds."


class Misled(Exception):
    """What guided the search was not psi, or not its derivative. That has been put right."""


class Search:
    """The attempts made so far, and the roots that were turned down."""

    def __init__(
        self, equations: Equations, start: Point, maxiter: int, tol: float, is_guess: bool
    ) -> None:
        self._equations, self._start, self._is_guess = equations, start, is_guess
        self._maxiter, self._tol = maxiter, tol
        self._routes = Routes(equations, maxiter)
        self._failed: list[Outcome] = []
        self._flawed: list[tuple[Flaw, Outcome]] = []
        self._tops: Iterator[Array] = iter(())
        self._is_saddle_meant = False

    def run(self) -> Outcome:
        equations, start = self._equations, self._start
        first = newton(equations, start, self._maxiter, self._tol)
        found = first if self._accepts(first, start) else self._search_on(first)
        if (
            equations.is_own
            or self._is_saddle_meant
            or not (found.point and is_finite(found.point))
        ):
            return found
        try:
            if len(start.params) == 1:
                return self._best_of_one_equation(found, first)
            if found is first and self._has_wandered(first):
                return self._best_by_climbing(first)
        except Misled:
            raise
        except Exception:  # psi objects to the places that only this second look goes to
            pass
        return found

    # Judging

    def _accepts(self, outcome: Outcome, origin: Point) -> bool:
        equations = self._equations
        if not outcome.converged:
            self._failed.append(outcome)
            return False
        if equations.is_own and equations.bounds is None:
            return True
        root = outcome.point = outcome.point or equations.at(outcome.params)
        if not np.isfinite(root.total).all():
            self._failed.append(replace(outcome, status="stalled", point=None))
            return False
        if equations.distrusts_rows(root):
            raise Misled
        was_hard = bool(self._failed or self._flawed) or outcome.iterations > 15
        if is_finite(root) and is_on_plateau(root, was_hard):
            outcome.status, outcome.point = "singular", None
            self._failed.append(outcome)
            return False
        flaw = find_flaw(equations, origin, root)
        if flaw is not None and flaw.kind == "saddle" and not self._flawed_roots("saddle"):
            tops = self._routes.off_a_saddle(root)
            if (top := next(tops, None)) is None:
                # The objective has no optimum, so a saddle is meant, as in empirical likelihood.
                self._is_saddle_meant = True
                return True
            self._tops = itertools.chain([top], tops)
        if flaw is not None:
            self._flawed.append((flaw, replace(outcome, point=None)))
        return flaw is None

    def _flawed_roots(self, *kinds: str) -> list[tuple[Flaw, Outcome]]:
        return [(flaw, outcome) for flaw, outcome in self._flawed if flaw.kind in kinds]

    def _newton(self, start: Array) -> Outcome:
        """Without crossing a pole, and mindful of where the first attempt ran away to."""
        equations, drift = self._equations, self._failed[0].drift if self._failed else None
        careful = not equations.provider.problem.traits.analytic
        equations.differences.forget_steps()
        point = equations.at(start)
        return newton(equations, point, self._maxiter, self._tol, drift, careful=careful)

    # A sound root may still not be the best one

    def _has_wandered(self, first: Outcome) -> bool:
        # Far from the data, a bounded psi can fit a few rows exactly and ignore the rest.
        is_exact = (first.point.spread < 1e-6 * self._start.spread).all()
        return is_exact or not keeps_its_curvature(first.jacobians)

    def _best_by_climbing(self, first: Outcome) -> Outcome:
        """Newton's method goes downhill as readily as up, so see where a climb leads."""
        stages = self._routes.stages(self._start)
        moved = next(self._routes.uphill(self._start.params, stages), first.params)
        if Yardstick(first.point).length(moved - first.params) < 0.1:
            return first
        if not self._accepts(other := self._newton(moved), self._start):
            return first
        stage = next(stage for stage in stages if stage.factors)
        block = Block(self._equations, other.params, stage.equations, stage.free)
        gain = rise(block, first.params[stage.free], other.params[stage.free], stage.factors[0])
        return first if gain < 0 else other

    def _best_of_one_equation(self, found: Outcome, first: Outcome) -> Outcome:
        """Any lone equation is a gradient, but nothing shows whether of a gain or of a loss.

        A score falls through its optimum. So a root where the sum rises, or one reached by a
        detour, is compared with those that a score would lead to, by their standard errors.
        """
        equations, start, root = self._equations, self._start, found.point
        rises, error = root.jacobian.item() > 0, Yardstick(root).errors
        is_direct = found is first and keeps_its_curvature(first.jacobians)
        is_linear = np.allclose(start.jacobian, root.jacobian, rtol=1e-4, atol=0)
        if (is_direct and not rises) or (is_linear and found.iterations > 1):
            return found
        if not equations.provider.holds_rows or moves_alike(root, root.params + error).all():
            return found
        places: list[Array | None] = [
            *self._routes.past_a_root(root.params, np.array([rises]), error)
        ]
        if not is_direct:
            places.append(
                next_sign_change(equations, start.params, 0, np.sign(start.total) * error)
            )
        rivals = [self._newton(place) for place in places if place is not None]
        rivals = [r for r in rivals if self._accepts(r, start) and r.point.jacobian.item() < 0]
        if not rivals:
            return found
        rival = min(rivals, key=lambda other: Yardstick(other.point).errors.item())
        ratio = (Yardstick(rival.point).errors / error).item()
        if ratio < 0.7 or ratio > 1 / 0.7 or not rises:
            return rival if ratio < 0.7 else found
        note = (
            f"psi has roots at {rival.params.item():.6g}, where its sum falls, and at "
            f"{found.params.item():.6g}, where it rises. If psi is a score, the first is the best "
            "fit and the second the worst. Set param_bounds to choose."
        )
        return replace(rival if self._is_guess else found, notes=(note,))

    # Searching on

    def _search_on(self, first: Outcome) -> Outcome:
        equations, start = self._equations, self._start
        if not first.converged:
            self._explain_early(first)
        # Far out, a logistic curve looks like a jump.
        may_jump = equations.may_jump and (first.status != "runaway" or equations.saw_steps)
        is_flat = not is_finite(start) or start.inverse.singular
        is_stuck = (is_flat and may_jump) or self._flawed_roots("between poles")
        stages = [] if is_stuck else self._routes.stages(start)
        uphill = self._routes.uphill(start.params, stages)
        for moved in itertools.islice(uphill, 1):
            if self._accepts(outcome := self._newton(moved), start):
                return outcome
        across = None
        if may_jump and not first.converged:
            across = solve_across_jumps(equations, start.params, first.params)
            if across is not None and across.converged:
                return across
        self._check_guidance()
        for origin, moved in self._attempts(stages, uphill):
            if self._accepts(outcome := self._newton(moved), origin):
                is_elsewhere = not self._is_guess and self._flawed_roots("between poles")
                return self._across_a_pole(outcome) if is_elsewhere else outcome
        if self._flawed:
            return self._least_flawed()
        if across is not None:
            raise ConvergenceError(
                "psi jumps, and no point was found at which its sums cross zero. Pass start_params "
                "near the root, set param_bounds, or give the model a smooth_psi.",
                failures.labelled(equations, across.params),
            )
        if not self._is_settled_by(first):
            self._refuse_if_rootless(next((o for o in self._failed if o.drift is not None), first))
        raise failures.failure(equations, self._failed)

    def _attempts(
        self, stages: list[Stage], uphill: Iterator[Array]
    ) -> Iterator[tuple[Point, Array]]:
        """Places to start Newton's method from, each with the start that led there."""
        wider = itertools.chain(
            ((self._start, moved) for moved in self._from_the_start(uphill)),
            self._climbing_from(self._other_starts(bool(stages)), stages),
        )
        while not self._flawed_roots("between poles") and (attempt := next(wider, None)):
            yield attempt
        # More starts like these would only find more such roots.
        for flaw, root in self._flawed_roots("between poles")[:1]:
            mirrored = np.where(flaw.which, -root.params, root.params)
            guesses = self._routes.intercepts(len(mirrored)) if flaw.which[0] else []
            yield from self._climbing_from([*guesses, mirrored], stages)

    def _climbing_from(
        self, guesses: Iterable[Array], stages: list[Stage]
    ) -> Iterator[tuple[Point, Array]]:
        routes = self._routes
        for guess in guesses:
            if is_finite(origin := self._equations.at(guess)):
                yield origin, next(routes.uphill(guess, stages or routes.stages(origin)), guess)

    def _from_the_start(self, uphill: Iterator[Array]) -> Iterator[Array]:
        start, routes = self._start.params, self._routes
        yield from uphill
        yield from self._tops
        if self._flawed or self._equations.crosses_pole(start, self._failed[0].params):
            yield start
        yield from routes.by_other_solvers(start)
        for flaw, root in self._flawed_roots("void", "exact fit", "saddle")[:1]:
            lengths = 1e-3 * np.where(root.params == 0, 1.0, np.abs(root.params))
            steps = np.where(start < root.params, -lengths, lengths)
            yield from routes.past_a_root(root.params, flaw.which, steps)

    def _other_starts(self, is_gradient: bool) -> Iterator[Array]:
        start = self._start.params
        if not self._is_guess and (is_gradient or self._flawed):
            yield from rescaled_starts(start)
        for guess in self._routes.guesses(start) if self._is_guess or not start.any() else ():
            # Going the same way again and again only costs time.
            if not is_gradient and sum(o.status == "runaway" for o in self._failed) >= 6:
                return
            yield guess

    def _across_a_pole(self, outcome: Outcome) -> Outcome:
        note = (
            "The root lies across a pole of psi from start_params, on whose side the only root is "
            "hemmed in by poles."
        )
        return replace(outcome, notes=(note + _CHECK,))

    def _with_warning(self, flaw: Flaw, outcome: Outcome) -> Outcome:
        note = f"The root {failures.describe(self._equations, flaw)}, and no better one was found."
        return replace(outcome, notes=(note + _CHECK,))

    def _least_flawed(self) -> Outcome:
        """A doubtful root with a warning, where there is reason to think that it is the one."""
        equations = self._equations
        for _, outcome in self._flawed_roots("exact fit"):
            return outcome
        for flaw, outcome in self._flawed_roots("beyond a pole"):
            if is_clear_of_poles(equations, outcome.params):
                return self._with_warning(flaw, outcome) if not self._is_guess else outcome
        for flaw, outcome in self._flawed_roots("between poles"):
            return self._with_warning(flaw, outcome)
        flaw, outcome = self._flawed[0]
        raise failures.flawed_error(equations, outcome.params, flaw)

    # Giving up

    def _explain_early(self, first: Outcome) -> None:
        """Raise if more searching would be in vain."""
        equations = self._equations
        if first.status in ("singular", "runaway"):
            equations.provider.problem.explain_singularity()
            if is_finite(self._start) and equations.distrusts_rows(self._start):
                raise Misled
        if self._is_settled_by(first):
            self._refuse_if_rootless(first)
        if first.status == "iterations" and self._maxiter < DEFAULT_MAXITER:
            raise failures.failure(equations, [first], is_cut_short=True)

    def _is_settled_by(self, first: Outcome) -> bool:
        """Whether to look for proof that there is no root before searching on."""
        return first.status == "runaway" or self._equations.provider.problem.traits.concave

    def _refuse_if_rootless(self, outcome: Outcome) -> None:
        if error := failures.no_root_error(self._equations, self._start.params, outcome):
            raise error

    def _check_guidance(self) -> None:
        equations = self._equations
        if is_finite(self._start) and equations.distrusts_derivative(self._start):
            raise Misled
        if equations.method != "numeric" or callable(equations.choice) or not self._failed:
            return
        # Not at the start, where zeros may hide what goes wrong elsewhere.
        first = self._failed[0]
        if is_finite(reached := equations.at(first.params)):
            equations.refuse_unrepeatable(reached)
            is_near = (np.abs(reached.total) < reached.spread).all()
            if is_near and not (equations.differences.is_noisy or reached.inverse.singular):
                reached.differenced()
                if equations.differences.noise > 1e-9:
                    raise Misled
