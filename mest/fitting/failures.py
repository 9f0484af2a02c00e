"""Say why no root was found, and claim no more than there is evidence for."""

import itertools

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
from mest.fitting.equations import Equations
from mest.fitting.providers import Provider
from mest.fitting.soundness import Flaw
from mest.solvers.linear import invert
from mest.solvers.newton import is_finite
from mest.solvers.one_sided import one_sided, opposes
from mest.solvers.system import Outcome

ADVICE = "Pass start_params nearer the root, or set param_bounds to keep parameters in their range."
_LADDER = (0.1, 1.0, 8.0, 64.0, 1e3, 1e5, 1e8, 1e12, 1e20, 1e40)


def labelled(equations: Equations, params: Array) -> pd.Series:
    return pd.Series(params, index=equations.names)


def _named(equations: Equations, which: Array) -> str:
    return listing(itertools.compress(equations.names, which), 12)


def nonfinite_error(equations: Equations, params: Array, where: str) -> MestError:
    # If psi raises here, its own exception is the best explanation.
    cells = equations.provider.describe_nonfinite(params, equations.names)
    what = "psi is not finite" if cells else "The sum or the derivative of psi is not finite"
    return DataError(
        f"{what} {where}{f': see {cells}' if cells else ''}. Look for missing values, the "
        "logarithm of a non-positive number or an overflow, or pass other start_params."
        + equations.provider.problem.gap_hint()
    )


def singular_error(
    names: list[str], undetermined: Array | None, advice: str = ""
) -> IdentificationError:
    assert undetermined is not None
    return IdentificationError(
        f"The bread is singular: the equations do not determine "
        f"{listing(itertools.compress(names, undetermined), 12)}. Look for collinear or nearly "
        "collinear columns (centring helps), a parameter that psi does not use, or two equations "
        f"that say the same.{advice}"
    )


def bound_error(equations: Equations, params: Array, which: Array) -> ConvergenceError:
    return ConvergenceError(
        f"No root was found inside param_bounds: {_named(equations, which)} ran up against a "
        "bound, where a sandwich is not valid. Widen the bound, hold the parameter at it inside "
        "psi, or pass other start_params.",
        labelled(equations, params),
    )


def describe(equations: Equations, flaw: Flaw) -> str:
    """What is wrong with a root, as the end of a sentence about it."""
    which = _named(equations, flaw.which)
    if flaw.kind == "saddle":
        return f"is a saddle or a trough in {which} of the objective whose gradient psi is"
    if flaw.kind == "between poles":
        return "is hemmed in by poles of psi, as when some fitted values have left their range"
    if flaw.kind == "beyond a pole":
        return (
            "lies across a pole of psi from the start"
            + f", with another sign for {which}" * bool(which)
        )
    return f"says nothing about the data: every row of psi is zero in the equations of {which}"


def flawed_error(equations: Equations, params: Array, flaw: Flaw) -> ConvergenceError:
    if flaw.kind == "bound":
        return bound_error(equations, params, flaw.which)
    wanted = " If you want that point, pass this error's params to results()."
    return ConvergenceError(
        f"The search failed: the only root that it found {describe(equations, flaw)}. {ADVICE}"
        + wanted * (flaw.kind != "void"),
        labelled(equations, params),
    )


def no_root_error(equations: Equations, start: Array, outcome: Outcome) -> RunawayError | None:
    """The error for equations that vanish only at infinity, if that can be shown."""
    provider, drift, last = equations.provider, outcome.drift, outcome.params
    # Without all the rows, a steady drift has to back up what a share of them shows.
    if equations.bounds is not None or (drift is None and not provider.holds_rows):
        return None
    direction = provider.on_rows(lambda part: _one_way(part, start, last))
    if direction is None:
        return None
    moving = np.abs(direction) > 1e-6 * np.abs(direction).max()
    if drift is not None and (steady := np.abs(drift) > 1e-3 * np.abs(last)).any():
        moving = steady
    return RunawayError(
        f"The estimates of {_named(equations, moving)} run off to infinity: every row pushes them "
        "the same way, so there is no finite root. In a model for a binary or count outcome this "
        "is complete or quasi-complete separation: drop the term or merge its levels.",
        labelled(equations, last),
    )


def _one_way(provider: Provider, start: Array, last: Array) -> Array | None:
    """A combination of the equations that no row opposes, wherever psi is evaluated."""
    problem = provider.problem
    if problem.traits.analytic:
        return _separating(problem.endog, problem.exog, problem.sample.row_weights)
    rows = provider.rows()
    seen = [rows(start), rows((start + last) / 2), rows(last)]
    for _ in range(6):
        if (direction := one_sided(np.concatenate(seen))) is None:
            return None
        # Look far and wide for a row that goes the other way.
        axes = np.eye(len(start) * (len(start) <= 4))
        ways = [last - start, direction / np.abs(direction).max(), *axes]
        lengths = [sign * length for length in _LADDER for sign in (1, -1)]
        far = (start + length * way for length, way in itertools.product(lengths, ways))
        # And close to zero, where a pole can outweigh everything else.
        masks = [np.ones(len(start)), *axes]
        near = (start * 0.1 ** (power * mask) for power in (1, 3, 6, 12, 30) for mask in masks)
        for params in itertools.chain(far, near):
            if opposes(values := rows(params), direction):
                seen.append(values)
                break
        else:
            return direction
    return None


def _separating(endog: Array, exog: Array | None, weights: Array) -> Array | None:
    """Coefficients whose linear predictor sorts a binary outcome, or the zeros of a count."""
    if exog is None or endog.ndim > 1 or endog.min() < 0:
        return None
    used = weights > 0
    can_rise, can_fall = endog > 0, (endog < 1) | (endog.max() > 1)
    return one_sided(np.concatenate([exog[used & can_rise], -exog[used & can_fall]]))


def failure(equations: Equations, outcomes: list[Outcome], is_cut_short: bool = False) -> MestError:
    first = outcomes[0]
    last_iterate = labelled(equations, first.params)
    if (bounds := equations.bounds) is not None:
        for outcome in outcomes:
            if (pinned := bounds.gaps(outcome.params) < 1e-6 * bounds.scales).any():
                return bound_error(equations, outcome.params, pinned)
    point = equations.at(first.params)
    hint = equations.provider.problem.failure_hint
    if equations.differences.noise > 1e-8:
        hint += f" psi is noisy, by {equations.differences.noise:.0e} of its size."
    if (
        first.drift is not None
        and (moving := np.abs(first.drift) > 1e-3 * np.abs(first.params)).any()
    ):
        return ConvergenceError(
            f"The search for a root failed: from the start, {_named(equations, moving)} kept "
            f"drifting while the equations flattened out. {ADVICE}{hint}",
            last_iterate,
        )
    if not is_finite(point):
        return ConvergenceError(
            "The search for a root failed: psi or its derivative is not finite where it stopped. "
            + ADVICE,
            last_iterate,
        )
    inverse = invert(point.jacobian)
    if inverse.singular and all(outcome.status == "singular" for outcome in outcomes):
        flat = f" Or psi is flat where the search went. {ADVICE}"
        return singular_error(equations.names, inverse.undetermined, flat)
    worst = int(np.argmax(np.abs(point.total) / np.where(point.spread > 0, point.spread, np.inf)))
    cause = f"in the {first.iterations} iterations that maxiter allows" * is_cut_short
    return ConvergenceError(
        f"The search for a root failed {cause or 'from every start tried'}. Equation {worst} "
        f"({equations.names[worst]!r}) stayed furthest from zero. {ADVICE}{hint}",
        last_iterate,
    )
