"""Solve a model and gather what inference needs at the root."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.covariance.components import Components
from mest.data.columns import as_floats
from mest.exceptions import ConvergenceError, DataError, MestError, check_option, listing, warn
from mest.fitting.bread import differentiate
from mest.fitting.equations import Derivative, Equations, Point
from mest.fitting.failures import bound_error, labelled, nonfinite_error, singular_error
from mest.fitting.gathering import gather
from mest.fitting.limits import IGNORED, is_foreign, refuse_outside
from mest.fitting.nonsmooth import is_root_across_jumps
from mest.fitting.search import DEFAULT_MAXITER
from mest.fitting.solving import DEFAULT_TOL, Method, solve, usable_start
from mest.fitting.unit_terms import ModelTerms
from mest.solvers.fallbacks import SCIPY_METHODS
from mest.solvers.linear import invert, standard_deviations
from mest.solvers.newton import newton
from mest.solvers.system import Outcome

if TYPE_CHECKING:
    from mest.models.base import EstimatingEquationModel as Model

# In standard errors: how far from a root a solver may stop, and given parameters may lie.
_SOLVED, _NEAR = 1e-3, 0.1


@dataclass
class Settings:
    """The arguments of `fit` that bear on the estimate."""

    method: Method = "newton"
    derivative: Derivative = "auto"
    maxiter: int = DEFAULT_MAXITER
    tol: float = DEFAULT_TOL
    bandwidth: Any = None

    def __post_init__(self) -> None:
        if not callable(self.method):
            check_option("method", self.method, ("newton", *SCIPY_METHODS))
        if not isinstance(self.maxiter, int | np.integer) or self.maxiter < 1:
            raise DataError(f"maxiter must be a positive whole number, not {self.maxiter!r}.")
        if not isinstance(self.tol, int | float | np.floating) or not 0 < self.tol < np.inf:
            raise DataError(f"tol must be a positive number of standard errors, not {self.tol!r}.")
        if self.bandwidth is not None and self.derivative not in ("auto", "smoothed"):
            raise DataError("bandwidth needs derivative='smoothed' or 'auto'.")


@dataclass
class Estimate:
    """Parameters with their bread and meat, before any choice of covariance.

    Attributes:
        solved: The variant of the model whose k equations the parameters solve.
        details: Plain values that particular kinds of results report.
    """

    params: Array
    names: list[str]
    components: Components
    derivative: str
    converged: bool
    n_dropped: int
    solved: Model | None
    iterations: int = 0
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


def as_params(values: Any, names: list[str] | None, what: str) -> Array:
    """A vector in the order of `names`; a dict or a Series with those labels is matched by name."""
    if isinstance(values, dict):
        values = pd.Series(values)
        if names is not None and set(values.index) != set(names):
            raise DataError(
                f"{what} must have the keys {listing(names)}, not {listing(values.index)}."
            )
    if isinstance(values, pd.Series) and names is not None and set(values.index) == set(names):
        values = values[names]
    params = np.atleast_1d(as_floats(values, what))
    if params.ndim != 1 or not len(params) or (names is not None and len(params) != len(names)):
        expected = "" if names is None else f" for {listing(names)} (see param_names)"
        raise DataError(
            f"{what} must be one number for each parameter{expected}, not shape {params.shape}."
        )
    if not np.isfinite(params).all():
        raise DataError(f"{what} must be finite, not {params}.")
    return params


def parameter_names(model: Model, params: Array | None) -> list[str]:
    declared = model.param_names
    if declared is None:
        if params is None:
            raise DataError(
                "The number of parameters is unknown. Set param_names, or pass start_params."
            )
        return [f"theta{j}" for j in range(len(params))]
    names = [declared] if isinstance(declared, str) else [str(name) for name in declared]
    if not names:
        raise DataError("param_names is empty.")
    if len(set(names)) < len(names):
        repeated = {name for name in names if names.count(name) > 1}
        raise DataError(
            f"Parameter names must differ, but {listing(sorted(repeated))} is repeated."
        )
    return names


def declared_names(model: Model) -> list[str] | None:
    return None if model.param_names is None else parameter_names(model, None)


def find_root(model: Model, start_params: Any, settings: Settings) -> tuple[Equations, Outcome]:
    names = declared_names(model)
    given = None if start_params is None else as_params(start_params, names, "start_params")
    direct = model._direct_root(given, settings) if settings.method == "newton" else None
    if direct is not None:
        names = parameter_names(model, direct)
        equations = Equations(model._provider(len(names)), names, settings.derivative)
        if equations.bounds is not None and (outside := equations.bounds.excludes(direct)).any():
            raise bound_error(equations, direct, outside)
        return equations, Outcome("converged", direct)
    suggested = None if given is not None else _suggested_start(model, names, settings)
    names = names or parameter_names(model, suggested if given is None else given)
    equations = Equations(model._provider(len(names)), names, settings.derivative)
    start = usable_start(equations, given, suggested)
    may_restart = given is None and suggested is None
    outcome = solve(equations, start, settings.method, settings.maxiter, settings.tol, may_restart)
    for note in outcome.notes:
        warn(note)
    return equations, outcome


def _suggested_start(model: Model, names: list[str] | None, settings: Settings) -> Array | None:
    if names is not None and settings.method == "newton":
        pilot = model._on_sample(partial(pilot_root, names=names))
        if pilot is not None:
            return pilot
    return model_start(model, names)


def model_start(model: Model, names: list[str] | None) -> Array | None:
    start = model.start_params() if model._partitions is None else model._on_sample(_sample_start)
    return None if start is None else as_params(start, names, "The result of start_params()")


def _sample_start(sample: Model) -> Any:
    try:
        return sample.start_params()
    except MestError:  # a level may be missing from the sample
        return None


def pilot_root(sample: Model, names: list[str]) -> Array | None:
    """A root on some of the rows: within a few standard errors, for a small share of the work."""
    try:
        with np.errstate(all="ignore"):
            equations = Equations(sample._provider(len(names)), names, "auto")
            start = usable_start(equations, None, model_start(sample, names))
            outcome = newton(equations, start, 25, 1e-3)
    except MestError:
        return None
    return outcome.params if outcome.converged else None


def fit(model: Model, start_params: Any, settings: Settings) -> Estimate:
    with np.errstate(all="ignore"):
        equations, outcome = find_root(model, start_params, settings)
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
    estimate.iterations = outcome.iterations
    estimate.notes += outcome.notes
    return estimate


def evaluate(model: Model, params: Any, settings: Settings) -> Estimate:
    values = as_params(params, declared_names(model), "params")
    names = parameter_names(model, values)
    with np.errstate(all="ignore"):
        equations = Equations(model._provider(len(names)), names, settings.derivative)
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


def distance_from_root(model: Model, params: Array) -> float:
    """In standard errors."""
    with np.errstate(all="ignore"):
        equations = Equations(model._provider(len(params)), parameter_names(model, params), "auto")
        return _estimate(equations, params, Settings())[1]


def _distance(components: Components, point: Point) -> float:
    """The length of a Newton step, in standard errors."""
    inverse, step = components._inverse, np.abs(components._inverse.dot(point.total))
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
    point = point or equations.at(params)
    if not math.isfinite(point.total.sum()):
        raise nonfinite_error(equations, params, "at these parameters")
    how, point = differentiate(equations, point, settings.bandwidth)
    if not math.isfinite(how.jacobian.sum()):
        raise nonfinite_error(equations, params, "at these parameters")
    provider, model = point.provider, point.provider.model
    inverse = point.inverse if how.label in ("exact", "analytic") else invert(how.jacobian)
    if inverse.singular:
        model._explain_singularity()
        raise singular_error(equations.names, inverse.undetermined)
    components = gather(point, -how.jacobian, -inverse.matrix, ModelTerms(model, params, how))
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
        equations.provider.model,
        notes=how.notes,
    )
    estimate.notes += [IGNORED] * is_foreign(model, len(params))
    model._describe(estimate, provider)
    return estimate, distance
