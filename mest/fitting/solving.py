"""Find a root: choose a start, run Newton's method, fall back, and explain a failure."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.exceptions import (
    ConvergenceError,
    DataError,
    IdentificationError,
    MestError,
    RunawayError,
    listing,
)
from mest.fitting.equations import Equations, Point
from mest.fitting.nonsmooth import solve_across_jumps
from mest.solvers.fallbacks import FALLBACKS, scipy_root
from mest.solvers.linear import invert
from mest.solvers.newton import Yardstick, is_finite, newton
from mest.solvers.starts import candidate_starts, simplify
from mest.solvers.system import Outcome

Method = str | Callable[[Callable[[Array], Array], Array], Any]

DEFAULT_MAXITER = 100
DEFAULT_TOL = 1e-8


def usable_start(equations: Equations, given: Array | None, suggested: Array | None) -> Point:
    """The caller's start, or else the first of the model's and the plain guesses that is finite."""
    if given is not None:
        point = equations.at(given)
        if np.isfinite(point.total).all():
            return point
        raise nonfinite_error(equations, given, "at start_params")
    if suggested is not None and is_finite(point := equations.at(suggested)):
        return point
    for guess in candidate_starts(len(equations.names)):
        if is_finite(point := equations.at(guess)):
            if not guess.any():
                return point
            return equations.at(simplify(guess, lambda start: is_finite(equations.at(start))))
    tried = np.ones(len(equations.names)) if suggested is None else suggested
    raise nonfinite_error(equations, tried, "at any start that was tried")


def nonfinite_error(equations: Equations, params: Array, where: str) -> MestError:
    # If psi raises here, its own exception is the best explanation.
    cells = equations.provider.describe_nonfinite(params, equations.names)
    what = "psi is not finite" if cells else "The sum or the derivative of psi is not finite"
    return DataError(
        f"{what} {where}{f': see {cells}' if cells else ''}. Look for missing values, the "
        "logarithm of a non-positive number or an overflow, or pass other start_params."
        + equations.provider.model._gap_hint()
    )


def solve(
    equations: Equations, start: Point, method: Method, maxiter: int, tol: float, may_restart: bool
) -> Outcome:
    """A root, to be verified once the standard errors are known."""
    if method != "newton":
        return _solve_with(method, equations, start, maxiter, tol)
    first = newton(equations, start, maxiter, tol)
    if first.converged:
        return first
    if first.status in ("singular", "runaway"):
        equations.provider.model._explain_singularity()
    if first.status == "iterations" and maxiter < DEFAULT_MAXITER:
        raise failure(equations, [first])
    # Far out, a logistic curve looks like a jump.
    may_jump = equations.may_jump and (first.status != "runaway" or equations.saw_steps)
    across = solve_across_jumps(equations, start.params, first.params) if may_jump else None
    if across is not None and across.converged:
        return across
    if is_finite(start) and equations.distrusts_derivative(start):
        return solve(equations, equations.at(start.params), method, maxiter, tol, may_restart)
    outcomes = [first]
    if first.status != "runaway" or not equations.provider.model._is_concave:
        for restart in _restarts(equations, start.params, maxiter, may_restart):
            outcomes.append(newton(equations, equations.at(restart), maxiter, tol, first.drift))
            if outcomes[-1].converged:
                return outcomes[-1]
            # Going the same way twice is enough: more attempts only cost time.
            if sum(outcome.status == "runaway" for outcome in outcomes) >= 3:
                break
    if across is not None and across.status == "stalled":
        raise ConvergenceError(
            "psi jumps, and no point was found at which its sums cross zero. Pass start_params "
            "near the root, or give the model a smooth_psi.",
            labelled(equations, across.params),
        )
    raise failure(equations, outcomes)


def _restarts(
    equations: Equations, start: Array, maxiter: int, may_restart: bool
) -> Iterator[Array]:
    for fallback in FALLBACKS:
        try:
            moved = fallback(equations, start, maxiter)
        except MestError:
            raise
        except (ValueError, ArithmeticError):
            continue  # SciPy's solvers refuse non-finite values
        if np.isfinite(moved).all() and not np.array_equal(moved, start):
            yield moved
    if may_restart:
        yield from equations.provider.model._plausible_starts(len(start))
        yield from itertools.islice(candidate_starts(len(start)), 1, 5)


def _solve_with(
    method: Method, equations: Equations, start: Point, maxiter: int, tol: float
) -> Outcome:
    if callable(method):
        found = method(
            lambda p: equations.at(np.array(p, dtype=float), False).total, start.params.copy()
        )
        params = np.atleast_1d(np.asarray(getattr(found, "x", found), dtype=float))
        if params.shape != start.params.shape:
            raise DataError(
                f"method returned shape {params.shape}, not the {len(start.params)} parameters."
            )
    else:
        try:
            params = scipy_root(equations, start.params, maxiter, method)
        except MestError:
            raise
        except (ValueError, ArithmeticError) as error:
            message = f"method={method!r} failed: {error}. Try method='newton'."
            raise ConvergenceError(message, labelled(equations, start.params)) from error
    point = equations.at(params)
    if is_finite(point):
        yardstick = Yardstick(point)
        is_near = not yardstick.singular and yardstick.length(yardstick.step(point.total)) < 0.01
        if is_near and (polished := newton(equations, point, DEFAULT_MAXITER, tol)).converged:
            return polished
    # Under separation every solver stops somewhere; Newton's path shows whether that is why.
    trial = newton(equations, start, DEFAULT_MAXITER, tol)
    if trial.status == "runaway":
        raise failure(equations, [trial])
    if not is_finite(point):
        raise failure(equations, [Outcome("stalled", params)])
    return Outcome("converged", params)


def labelled(equations: Equations, params: Array) -> pd.Series:
    return pd.Series(params, index=equations.names)


def singular_error(names: list[str], undetermined: Array | None) -> IdentificationError:
    assert undetermined is not None
    return IdentificationError(
        f"The bread is singular: the equations do not determine "
        f"{listing(itertools.compress(names, undetermined), 12)}. Look for collinear or nearly "
        "collinear columns (centring helps), separation, a parameter that psi does not use, or "
        "two equations that say the same."
    )


def failure(equations: Equations, outcomes: list[Outcome]) -> MestError:
    first = outcomes[0]
    point = equations.at(first.params)
    last_iterate = labelled(equations, first.params)
    runaway = next((outcome for outcome in outcomes if outcome.drift is not None), None)
    if (
        runaway is not None
        and runaway.drift is not None
        and first.status in ("runaway", "singular")
    ):
        moving = np.abs(runaway.drift) > 1e-3 * np.abs(runaway.params)
        return RunawayError(
            f"The estimates of {listing(itertools.compress(equations.names, moving), 12)} run off "
            "to infinity, so there is no finite root. In a model for a binary or count outcome "
            "this is complete or quasi-complete separation: drop the term or merge its levels.",
            last_iterate,
        )
    if not is_finite(point):
        return ConvergenceError(
            "No root was found: psi or its derivative is not finite where the solver stopped. "
            "Pass other start_params.",
            last_iterate,
        )
    inverse = invert(point.jacobian)
    if inverse.singular and all(outcome.status == "singular" for outcome in outcomes):
        return singular_error(equations.names, inverse.undetermined)
    worst = int(np.argmax(np.abs(point.total) / np.where(point.spread > 0, point.spread, np.inf)))
    cause = (
        f"in {first.iterations} iterations. Raise maxiter or pass better start_params"
        if first.status == "iterations"
        else "from any start tried. Check that the equations have one, or pass start_params"
    )
    return ConvergenceError(
        f"No root was found {cause}. Equation {worst} ({equations.names[worst]!r}) is furthest "
        "from zero, with a sum of "
        f"{point.total[worst]:.4g}.{equations.provider.model._failure_hint}",
        last_iterate,
    )
