"""Find a root that means something: Newton's method first, then ever wider searches."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mest._typing import Array
from mest.exceptions import ConvergenceError, DataError, MestError
from mest.fitting import failures
from mest.fitting.equations import Equations, Point
from mest.fitting.limits import refuse_outside
from mest.fitting.nonsmooth import solve_across_jumps
from mest.fitting.soundness import Flaw, find_flaw, is_on_plateau
from mest.solvers.blocks import Block
from mest.solvers.bounds import Unbounded
from mest.solvers.climb import climb, rise
from mest.solvers.fallbacks import FALLBACKS, next_sign_change, one_at_a_time, scipy_root
from mest.solvers.gradients import Stage, find_stages, keeps_its_curvature, neighbours
from mest.solvers.newton import Yardstick, is_finite, newton
from mest.solvers.starts import candidate_starts, rescaled_starts, simplify
from mest.solvers.system import Outcome, System

Method = str | Callable[[Callable[[Array], Array], Array], Any]

DEFAULT_MAXITER = 100
DEFAULT_TOL = 1e-8
_STUCK = ("stalled", "iterations")


def _inside(equations: Equations, guess: Array) -> Array:
    return guess if equations.bounds is None else equations.bounds.inside(guess)


def _simplified(equations: Equations, guess: Array) -> Array:
    return simplify(guess, lambda start: is_finite(equations.at(start)))


def usable_start(equations: Equations, given: Array | None, suggested: Array | None) -> Point:
    """The caller's start, or else the first of the model's and the plain guesses that is finite."""
    if given is not None:
        refuse_outside(equations.bounds, given, equations.names, "start_params")
        point = equations.at(given)
        if np.isfinite(point.total).all():
            return point
        raise failures.nonfinite_error(equations, given, "at start_params")
    if suggested is not None and is_finite(point := equations.at(_inside(equations, suggested))):
        return point
    for guess in candidate_starts(len(equations.names)):
        if is_finite(point := equations.at(_inside(equations, guess))):
            return equations.at(_simplified(equations, point.params)) if guess.any() else point
    tried = _inside(equations, np.ones(len(equations.names)) if suggested is None else suggested)
    raise failures.nonfinite_error(equations, tried, "at any start that was tried")


def solve(
    equations: Equations, start: Point, method: Method, maxiter: int, tol: float, may_restart: bool
) -> Outcome:
    """A sound root, to be verified once the standard errors are known.

    `may_restart` says that `start` is only mest's own guess.
    """
    if method != "newton":
        return _solve_with(method, equations, start, maxiter, tol)
    try:
        return _Search(equations, start, maxiter, tol, may_restart).run()
    except _Misled:
        start = usable_start(equations, None, start.params)
        return solve(equations, start, method, maxiter, tol, may_restart)


class _Misled(Exception):
    """What guided the search was not psi, or not its derivative. That has been put right."""


class _Search:
    """The attempts made so far, and the roots that were turned down."""

    def __init__(
        self, equations: Equations, start: Point, maxiter: int, tol: float, is_guess: bool
    ) -> None:
        self._equations, self._start, self._is_guess = equations, start, is_guess
        self._maxiter, self._tol = maxiter, tol
        self._failed: list[Outcome] = []
        self._flawed: list[tuple[Flaw, Outcome]] = []
        self._saw_concave = False

    def run(self) -> Outcome:
        equations, start = self._equations, self._start
        first = newton(equations, start, self._maxiter, self._tol)
        if self._accepts(first, start):
            return self._or_better(first) if self._has_wandered(first) else first
        if not first.converged:
            self._explain_early(first)
        across = None
        # Far out, a logistic curve looks like a jump.
        may_jump = equations.may_jump and (first.status != "runaway" or equations.saw_steps)
        is_flat = not is_finite(start) or start.inverse.singular
        stages = [] if is_flat and may_jump else self._stages(start)
        uphill = self._uphill(start, stages)
        for moved in itertools.islice(uphill, 1):
            if self._accepts(outcome := self._newton(moved), start):
                return outcome
        if may_jump and not first.converged:
            across = solve_across_jumps(equations, start.params, first.params)
            if across is not None and across.converged:
                return across
        self._check_guidance()
        for origin, outcome in self._attempts(stages, uphill):
            if self._accepts(outcome, origin):
                return outcome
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
            raise _Misled
        was_hard = bool(self._failed or self._flawed) or outcome.iterations > 15
        if is_finite(root) and is_on_plateau(root, was_hard):
            outcome.status, outcome.point = "singular", None
            self._failed.append(outcome)
            return False
        flaw = find_flaw(equations, origin, root)
        if flaw is not None:
            self._flawed.append((flaw, replace(outcome, point=None)))
        return flaw is None

    def _has_wandered(self, first: Outcome) -> bool:
        if self._equations.is_own:
            return False
        # Far from the data, a bounded psi can fit a few rows exactly and ignore the rest.
        is_exact = (first.point.spread < 1e-6 * self._start.spread).all()
        return is_exact or not keeps_its_curvature(first.jacobians)

    def _or_better(self, first: Outcome) -> Outcome:
        """Newton's method goes downhill as readily as up, so see where a climb leads."""
        equations, start = self._equations, self._start
        stages = self._stages(start)
        for moved in itertools.islice(self._uphill(start, stages), 1):
            yardstick = Yardstick(first.point)
            if yardstick.length(moved - first.params) < 0.1:
                break
            if self._accepts(other := self._newton(moved), start):
                stage = next(stage for stage in stages if stage.factors)
                block = Block(equations, other.params, stage.equations, stage.free)
                ends = first.params[stage.free], other.params[stage.free]
                if not rise(block, *ends, stage.factors[0]) < 0:
                    return other
        return first

    def _explain_early(self, first: Outcome) -> None:
        """Raise if more searching would be in vain."""
        equations = self._equations
        if first.status in ("singular", "runaway"):
            equations.provider.model._explain_singularity()
            if is_finite(self._start) and equations.distrusts_rows(self._start):
                raise _Misled
        if self._is_settled_by(first):
            self._refuse_if_rootless(first)
        if first.status == "iterations" and self._maxiter < DEFAULT_MAXITER:
            raise failures.failure(equations, [first])

    def _is_settled_by(self, first: Outcome) -> bool:
        """Whether to look for proof that there is no root before searching on."""
        return first.status == "runaway" or self._equations.provider.model._is_concave

    def _refuse_if_rootless(self, outcome: Outcome) -> None:
        if error := failures.no_root_error(self._equations, self._start.params, outcome):
            raise error

    def _check_guidance(self) -> None:
        equations, start = self._equations, self._start
        if not is_finite(start):
            return
        if equations.distrusts_derivative(start):
            raise _Misled
        if equations.method == "numeric" and not callable(equations.choice):
            # Not at the start, where zeros may hide what goes wrong elsewhere.
            if not self._failed or not is_finite(reached := equations.at(self._failed[0].params)):
                return
            equations.refuse_unrepeatable(reached)
            if not equations.differences.is_noisy and self._failed[0].status in _STUCK:
                reached.differenced()
                if equations.differences.noise > 1e-9:
                    raise _Misled

    def _newton(self, start: Array) -> Outcome:
        """Without crossing a pole, and mindful of where the first attempt ran away to."""
        equations, drift = self._equations, self._failed[0].drift if self._failed else None
        careful = not equations.provider.model._is_analytic
        return newton(
            equations, equations.at(start), self._maxiter, self._tol, drift, careful=careful
        )

    def _attempts(
        self, stages: list[Stage], uphill: Iterator[Array]
    ) -> Iterator[tuple[Point, Outcome]]:
        equations, start = self._equations, self._start
        for moved in itertools.chain(
            uphill, self._fallbacks(start.params), self._past_flawed_root()
        ):
            yield start, self._newton(moved)
        is_gradient = any(stage.factors for stage in stages)
        for guess in self._other_starts(is_gradient):
            if not is_finite(origin := equations.at(guess)):
                continue
            if not is_gradient:
                stages = self._stages(origin)
            # Going the same way three times is enough: more attempts only cost time.
            if not is_gradient and sum(o.status == "runaway" for o in self._failed) >= 6:
                break
            for moved in itertools.islice(self._uphill(origin, stages), 1):
                yield origin, self._newton(moved)
            yield origin, self._newton(guess)

    def _stages(self, point: Point) -> list[Stage]:
        if not is_finite(point):
            return []
        return find_stages([p.jacobian for p in (point, *neighbours(self._equations, point))])

    def _uphill(self, start: Point, stages: list[Stage]) -> Iterator[Array]:
        """Where climbs end, stage by stage, if any stage is the gradient of an objective."""
        if not any(stage.factors for stage in stages):
            return
        signs = range(max(len(stage.factors) for stage in stages))
        for is_swept, sign in itertools.product((False, True), signs):
            yield self._climb(start.params, stages, sign, is_swept)
        for flaw, outcome in self._flawed[:1]:
            if flaw.kind == "saddle":
                errors = Yardstick(self._equations.at(outcome.params)).errors
                for side in (1e-2, -1e-2):
                    yield self._climb(outcome.params + side * errors, stages, 0, False)

    def _climb(self, start: Array, stages: list[Stage], sign: int, is_swept: bool) -> Array:
        equations, params = self._equations, start.copy()
        for stage in stages:
            block = Block(equations, params, stage.equations, stage.free)
            if is_swept or not stage.factors:
                params[stage.free] = one_at_a_time(block, params[stage.free], 1, sweeps=1)
            if stage.factors:
                bounds = None if equations.bounds is None else equations.bounds.take(stage.free)
                factors = stage.factors[sign % len(stage.factors)]
                reached = climb(block, params[stage.free], factors, bounds, 2 * self._maxiter)
                params[stage.free] = reached.params
                self._saw_concave |= reached.saw_concave
            else:
                point = block.at(params[stage.free])
                params[stage.free] = newton(block, point, self._maxiter, 1e-6, careful=True).params
        return params

    def _past_flawed_root(self) -> Iterator[Array]:
        """Where an equation next changes its sign, to either side of a root that was refused."""
        equations = self._equations
        for flaw, outcome in [pair for pair in self._flawed if pair[0].kind != "beyond a pole"][:1]:
            towards_start = np.where(self._start.params < outcome.params, -1, 1)
            for j, side in itertools.product(np.flatnonzero(flaw.which)[:3], (1, -1)):
                found = next_sign_change(equations, outcome.params, j, side * towards_start[j])
                if found is not None and not equations.crosses_pole(outcome.params, found):
                    yield found

    def _fallbacks(self, start: Array) -> Iterator[Array]:
        equations, bounds = self._equations, self._equations.bounds
        if self._flawed or equations.crosses_pole(start, self._failed[0].params):
            yield start
        system: System = equations if bounds is None else Unbounded(equations, bounds)
        free = start if bounds is None else bounds.to_free(start)
        if bounds is not None:
            outcome = newton(system, system.at(free), self._maxiter, 1e-3, careful=True)
            yield bounds.from_free(outcome.params)
        for fallback in FALLBACKS:
            try:
                moved = fallback(system, free, self._maxiter)
            except MestError:
                raise
            except (ValueError, ArithmeticError):
                continue  # SciPy's solvers refuse non-finite values
            if np.isfinite(moved).all() and not np.array_equal(moved, free):
                yield moved if bounds is None else bounds.from_free(moved)

    def _other_starts(self, is_gradient: bool) -> Iterator[Array]:
        equations, k = self._equations, len(self._start.params)
        if not self._is_guess:
            if is_gradient or self._flawed:
                yield from rescaled_starts(self._start.params)
            if self._start.params.any():
                return
        plausible = equations.provider.model._plausible_starts(k)
        intercepts = [value * np.eye(k)[0] for value in (1.0, 0.5, -1.0)[: 2 + (k > 1)]]
        # Slopes can put some rows on the wrong side of a pole, and there are false roots there.
        later = []
        for guess in (*plausible, *itertools.islice(candidate_starts(k), 1, 5), *intercepts):
            guess = _inside(equations, guess)
            if guess[1:].any() and equations.crosses_pole(self._start.params, guess):
                later.append(guess)
            else:
                yield guess
        yield from later

    def _least_flawed(self) -> Outcome:
        """A doubtful root with a warning, where there is reason to think that it is the one."""
        equations = self._equations
        for flaw, outcome in self._flawed:
            if flaw.kind == "exact fit":
                return outcome
        for flaw, outcome in self._flawed:
            note = f"The root {failures.describe(equations, flaw)}, and no other was found."
            if flaw.kind == "saddle" and not self._saw_concave:
                return replace(outcome, notes=(note,))
            if flaw.kind == "beyond a pole" and _is_clear_of_poles(equations, outcome.params):
                check = " Check that psi makes sense there, or set param_bounds."
                return replace(outcome, notes=(note + check,) * (not self._is_guess))
        flaw, outcome = self._flawed[0]
        raise failures.flawed_error(equations, outcome.params, flaw)


def _is_clear_of_poles(equations: Equations, params: Array) -> bool:
    errors = 2 * Yardstick(equations.at(params)).errors
    return not any(equations.crosses_pole(params - e, params + e) for e in np.diag(errors))


def _solve_with(
    method: Method, equations: Equations, start: Point, maxiter: int, tol: float
) -> Outcome:
    params = _run(method, equations, start.params, maxiter)
    point = equations.at(params)
    if is_finite(point):
        yardstick = Yardstick(point)
        is_near = not yardstick.singular and yardstick.length(yardstick.step(point.total)) < 0.01
        if is_near and (polished := newton(equations, point, DEFAULT_MAXITER, tol)).converged:
            return _judged(equations, start, polished)
    # Under separation every solver stops somewhere; Newton's path shows whether that is why.
    trial = newton(equations, start, DEFAULT_MAXITER, tol)
    if trial.status == "runaway":
        raise failures.no_root_error(equations, start.params, trial) or failures.failure(
            equations, [trial]
        )
    if not is_finite(point):
        raise failures.failure(equations, [Outcome("stalled", params)])
    return _judged(equations, start, Outcome("converged", params))


def _judged(equations: Equations, start: Point, outcome: Outcome) -> Outcome:
    """The root of a solver that the user chose is not exchanged for another."""
    flaw = find_flaw(equations, start, outcome.point or equations.at(outcome.params))
    if flaw is None or flaw.kind == "exact fit":
        return outcome
    if flaw.kind in ("bound", "void"):
        raise failures.flawed_error(equations, outcome.params, flaw)
    note = f"The root {failures.describe(equations, flaw)}. method='newton' would look further."
    return replace(outcome, notes=(note,))


def _run(method: Method, equations: Equations, start: Array, maxiter: int) -> Array:
    if callable(method):
        found = method(lambda p: equations.at(np.array(p, dtype=float), False).total, start.copy())
        params = np.atleast_1d(np.asarray(getattr(found, "x", found), dtype=float))
        if params.shape != start.shape:
            raise DataError(
                f"method returned shape {params.shape}, not the {len(start)} parameters."
            )
        return params
    try:
        if (bounds := equations.bounds) is None:
            return scipy_root(equations, start, maxiter, method)
        free = scipy_root(Unbounded(equations, bounds), bounds.to_free(start), maxiter, method)
        return bounds.from_free(free)
    except MestError:
        raise
    except (ValueError, ArithmeticError) as error:
        message = f"method={method!r} failed: {error}. Try method='newton'."
        raise ConvergenceError(message, failures.labelled(equations, start)) from error
