"""Solve a model and gather what inference needs at the root."""

import math
from functools import partial

import numpy as np

from mest._typing import Array, Raw
from mest.covariance.components import Sandwich
from mest.exceptions import ConvergenceError, MestError, warn
from mest.fitting.bread import differentiate
from mest.fitting.contract import Estimate, Problem
from mest.fitting.equations import Equations, Point
from mest.fitting.failures import bound_error, labelled, nonfinite_error, singular_error
from mest.fitting.gathering import gather
from mest.fitting.limits import IGNORED, is_foreign, refuse_outside
from mest.fitting.names import as_params, declared_names, parameter_names
from mest.fitting.nonsmooth import is_root_across_jumps
from mest.fitting.providers import on_sample, provider_of
from mest.fitting.settings import Settings
from mest.fitting.solving import solve, usable_start
from mest.fitting.unit_terms import ModelTerms
from mest.solvers.linear import invert, standard_deviations
from mest.solvers.newton import newton
from mest.solvers.system import Outcome

# In standard errors: how far from a root a solver may stop, and given parameters may lie.
_SOLVED, _NEAR = 1e-3, 0.1


def find_root(problem: Problem, start_params: Raw, settings: Settings) -> tuple[Equations, Outcome]:
    names = declared_names(problem)
    given = None if start_params is None else as_params(start_params, names, "start_params")
    direct = problem.root(given, settings) if settings.method == "newton" else None
    if direct is not None:
        direct = as_params(direct, names, "The result of direct_root()", finite=False)
        names = parameter_names(problem, direct)
        equations = Equations(provider_of(problem, len(names)), names, settings.derivative)
        if equations.bounds is not None and (outside := equations.bounds.excludes(direct)).any():
            raise bound_error(equations, direct, outside)
        return equations, Outcome("converged", direct)
    suggested = None if given is not None else _suggested_start(problem, names, settings)
    names = names or parameter_names(problem, suggested if given is None else given)
    equations = Equations(provider_of(problem, len(names)), names, settings.derivative)
    start = usable_start(equations, given, suggested)
    may_restart = given is None and suggested is None
    outcome = solve(equations, start, settings.method, settings.maxiter, settings.tol, may_restart)
    for note in outcome.notes:
        warn(note)
    return equations, outcome


def _suggested_start(problem: Problem, names: list[str] | None, settings: Settings) -> Array | None:
    if names is not None and settings.method == "newton":
        pilot = on_sample(problem, partial(pilot_root, names=names))
        if pilot is not None:
            return pilot
    return model_start(problem, names)


def model_start(problem: Problem, names: list[str] | None) -> Array | None:
    start = problem.start() if problem.partitions is None else on_sample(problem, _sample_start)
    return None if start is None else as_params(start, names, "The result of start_params()")


def _sample_start(sample: Problem) -> object:
    try:
        return sample.start()
    except MestError:  # a level may be missing from the sample
        return None


def pilot_root(sample: Problem, names: list[str]) -> Array | None:
    """A root on some of the rows: within a few standard errors, for a small share of the work."""
    try:
        with np.errstate(all="ignore"):
            equations = Equations(provider_of(sample, len(names)), names, "auto")
            start = usable_start(equations, None, model_start(sample, names))
            outcome = newton(equations, start, 25, 1e-3)
    except MestError:
        return None
    return outcome.params if outcome.converged else None


def fit(problem: Problem, start_params: Raw, settings: Settings) -> Estimate:
    with np.errstate(all="ignore"):
        equations, outcome = find_root(problem, start_params, settings)
        params = outcome.params
        traced = equations.method == "exact"
        estimate, distance = _estimate(equations, params, settings, outcome.point)
        if distance > _SOLVED and traced and equations.method == "numeric":
            # The root was that of a traced psi which turned out to differ from the plain one.
            start = equations.at(params)
            params = solve(equations, start, "newton", settings.maxiter, settings.tol, False).params
            estimate, distance = _estimate(equations, params, settings)
    if distance > max(_SOLVED, 10 * settings.tol):
        raise ConvergenceError(
            f"The solver stopped about {distance:.3g} standard errors from a root. "
            "Try method='newton', other start_params or a larger maxiter.",
            labelled(equations, params),
        )
    estimate.notes += outcome.notes
    return estimate


def evaluate(problem: Problem, params: Raw, settings: Settings) -> Estimate:
    values = as_params(params, declared_names(problem), "params")
    names = parameter_names(problem, values)
    with np.errstate(all="ignore"):
        equations = Equations(provider_of(problem, len(names)), names, settings.derivative)
        refuse_outside(equations.bounds, values, names, "params")
        estimate, distance = _estimate(equations, values, settings)
    if distance > _NEAR:
        estimate.converged = False
        estimate.notes.append(
            f"The given parameters are about {distance:.3g} standard errors from a root of the "
            "equations, so the sandwich is not their variance. Use fit() to solve them."
        )
        warn(estimate.notes[-1])
    return estimate


def distance_from_root(problem: Problem, params: Array) -> float:
    """In standard errors."""
    with np.errstate(all="ignore"):
        equations = Equations(
            provider_of(problem, len(params)), parameter_names(problem, params), "auto"
        )
        return _estimate(equations, params, Settings())[1]


def _distance(components: Sandwich, point: Point) -> float:
    """The length of a Newton step, in standard errors."""
    inverse, step = components.inverse, np.abs(components.inverse.dot(point.total))
    errors = standard_deviations(components.sandwich())
    if not (errors > 1e6 * step).all():
        # Allow for row-level noise and rounding too: the sandwich of a few units is singular.
        noise = point.spread + 1e-6 * (np.abs(components.bread) @ np.abs(point.params))
        errors = np.maximum(errors, 1e-3 * np.sqrt(np.square(inverse * noise).sum(axis=1)))
        errors[errors == 0] = np.inf
    return float((step / errors).max())


def _estimate(
    equations: Equations, params: Array, settings: Settings, point: Point | None = None
) -> tuple[Estimate, float]:
    """The estimate at `params`, and its distance from a root in standard errors."""
    equations.provider.is_at_root = True
    point = point or equations.at(params)
    if not math.isfinite(point.total.sum()):
        raise nonfinite_error(equations, params, "at these parameters")
    how, point = differentiate(equations, point, settings.bandwidth)
    if not math.isfinite(how.jacobian.sum()):
        raise nonfinite_error(equations, params, "at these parameters")
    provider, problem = point.provider, point.provider.problem
    inverse = point.inverse if how.label in ("exact", "analytic") else invert(how.jacobian)
    if inverse.singular:
        problem.explain_singularity()
        raise singular_error(equations.names, inverse.undetermined)
    components = gather(point, -how.jacobian, -inverse.matrix, ModelTerms(problem, params, how))
    distance = _distance(components, point)
    if how.label == "smoothed" and distance > 0 and is_root_across_jumps(provider.rows(), params):
        distance = 0.0
    estimate = Estimate(
        params,
        equations.names,
        components,
        how.label,
        True,
        provider.n_dropped,
        equations.provider.problem,
        notes=how.notes,
    )
    estimate.notes += [IGNORED] * is_foreign(problem, len(params))
    problem.describe(estimate, provider)
    return estimate, distance
