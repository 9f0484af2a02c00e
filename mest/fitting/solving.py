"""Choose a start, and hand it to mest's own search or to the solver that the user named."""

from dataclasses import replace

import numpy as np

from mest._typing import Array
from mest.exceptions import ConvergenceError, DataError, MestError
from mest.fitting import failures
from mest.fitting.equations import Equations, Point
from mest.fitting.limits import refuse_outside
from mest.fitting.search import Misled, Search
from mest.fitting.settings import DEFAULT_MAXITER, Method
from mest.fitting.soundness import find_flaw
from mest.solvers.bounds import Unbounded
from mest.solvers.fallbacks import scipy_root
from mest.solvers.newton import Yardstick, is_finite, newton
from mest.solvers.starts import candidate_starts, simplify
from mest.solvers.system import Outcome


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
    if suggested is not None and is_finite(point := equations.at(equations.inside(suggested))):
        return point
    for guess in candidate_starts(len(equations.names)):
        if is_finite(point := equations.at(equations.inside(guess))):
            return equations.at(_simplified(equations, point.params)) if guess.any() else point
    tried = equations.inside(np.ones(len(equations.names)) if suggested is None else suggested)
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
        return Search(equations, start, maxiter, tol, may_restart).run()
    except Misled:
        start = usable_start(equations, None, start.params)
        return solve(equations, start, method, maxiter, tol, may_restart)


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
