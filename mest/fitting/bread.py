"""The derivative that inference uses: checked, and smoothed where psi jumps."""

from dataclasses import dataclass, field, replace

import numpy as np

from mest._typing import Array, Raw
from mest.derivatives.numeric import Differenced, FiniteDifferences
from mest.derivatives.smoothed import Jumps
from mest.exceptions import DataError, listing, warn
from mest.fitting.contract import Problem
from mest.fitting.equations import Equations, Point
from mest.fitting.nonsmooth import continuous_jacobian, jumps_near, smooth
from mest.solvers.linear import invert

_SWITCHES = (
    "Every row of psi changes abruptly within a few standard errors of the estimates. The "
    "standard errors ignore that, which is right if it only marks the edge of psi's domain."
)


@dataclass
class Differentiation:
    """A Jacobian, with what it takes to work out each row's share of it later.

    Attributes:
        problem: The one whose `psi` was differentiated.
        directions: The steps of the finite differences, if any were taken.
        jumping: The equations that were differenced over the wide steps `windows`, off centre
            by `lean`.
        may_trace: False if a trace of psi was lost or found to be wrong.
    """

    jacobian: Array
    label: str
    problem: Problem
    notes: list[str] = field(default_factory=list)
    directions: Array | None = None
    jumping: Array | None = None
    windows: Array | None = None
    lean: Array | float = 0.0
    may_trace: bool = True


def differentiate(
    equations: Equations, point: Point, bandwidth: Raw
) -> tuple[Differentiation, Point]:
    """The Jacobian at `point`, and the point again in case it had to be evaluated anew."""
    problem = point.provider.problem
    if equations.distrusts_rows(point):
        return differentiate(equations, equations.at(point.params), bandwidth)
    if problem.traits.has_smooth_psi and equations.choice in ("auto", "smoothed"):
        stand_in = problem.smoothed(point.params, bandwidth)
        inner = Equations(point.provider.of(stand_in), equations.names, "auto")
        result = differentiate(inner, inner.at(point.params), None)[0]
        result.label = "smoothed"
        result.notes.insert(0, stand_in.smoothing_note)
        return result, point
    pointwise = point.jacobian
    forced = equations.choice == "smoothed" or bandwidth is not None
    supplied = callable(equations.choice)
    across, notes = None, []
    if forced or (equations.may_jump and not supplied):
        params = point.params
        jumps = point.provider.on_rows(lambda part: jumps_near(part.rows(), params, pointwise))
        notes = [_SWITCHES] * jumps.switches
        if jumps.equations.any():
            across = _across_jumps(equations, point, jumps, bandwidth)
        elif forced:
            every = jumps._replace(equations=~jumps.equations)
            across = _across_jumps(equations, point, every, bandwidth)
    if across is not None and np.all(across.jumping):
        return across, point
    smoothed = () if across is None else (across.jacobian, across.jumping)
    if equations.distrusts_derivative(point, *smoothed):
        return differentiate(equations, equations.at(point.params), bandwidth)
    if equations.why_numeric:
        notes.append(f"Derivatives are finite differences because of {equations.why_numeric}.")
    if across is not None:
        across.notes, across.may_trace = across.notes + notes, equations.why_numeric is None
        return across, point
    if supplied:
        note = "The bread comes from the function passed as derivative, and was not checked."
        return Differentiation(pointwise, "numeric", problem, [note]), point
    if equations.method != "numeric":
        label = (
            "analytic"
            if problem.traits.analytic and equations.choice == "auto"
            else equations.method
        )
        return Differentiation(pointwise, label, problem, notes), point
    found = point.differenced()
    notes += _uncertainty_notes(found, equations.differences)
    return Differentiation(found.jacobian, "numeric", problem, notes, found.directions), point


def _uncertainty_notes(found: Differenced, differences: FiniteDifferences) -> list[str]:
    if not np.isfinite(found.jacobian).all() or invert(found.jacobian).singular:
        return []
    error = np.abs(invert(found.jacobian @ found.directions).matrix) @ found.errors
    worst = float(np.abs(np.linalg.eigvals(np.nan_to_num(error))).max())
    noise = f"psi is noisy, by {differences.noise:.0e} of its size"
    if worst > 5e-3:
        cause = noise if differences.is_noisy else "The parameters may be barely identified"
        warn(
            note := "The finite differences are uncertain, and the standard errors with them, by "
            f"about {worst:.1%}. {cause}."
        )
        return [note]
    if differences.is_noisy and worst > 1e-5:
        return [f"{noise}, so the steps were lengthened. The bread is good to about {worst:.0e}."]
    return []


def _across_jumps(
    equations: Equations, point: Point, jumps: Jumps, bandwidth: Raw
) -> Differentiation:
    params, provider, jumping = point.params, point.provider, jumps.equations
    which = listing(name for name, jumps_here in zip(equations.names, jumping) if jumps_here)
    if not provider.holds_rows:
        raise DataError(
            f"A smoothed derivative, which the equations of {which} need, is not available on Dask."
        )
    if equations.choice in ("exact", "numeric"):
        raise DataError(
            f"psi jumps in the equations of {which}, so derivative={equations.choice!r} would give "
            "wrong standard errors. Use derivative='auto' or 'smoothed'."
        )
    widths = None if bandwidth is None else checked_bandwidth(bandwidth, len(params))
    continuous = continuous_jacobian(equations, point, jumping)
    result = smooth(provider.rows(), params, continuous, jumping, widths, jumps.near_pole)
    window = f"{result.window:.2g} standard errors" if widths is None else "the given bandwidth"
    notes = [f"The derivative of the equations of {which} is smoothed over ±{window}."]
    if jumps.tied:
        notes.append(
            f"Many rows of psi jump at one point in the equations of {which}, as with heavily tied "
            "data. The estimates are then not nearly normal: do not trust the standard errors."
        )
        warn(notes[-1])
    how = Differentiation(result.jacobian, "smoothed", provider.problem, notes)
    return replace(how, jumping=jumping, windows=result.directions, lean=result.lean)


def checked_bandwidth(bandwidth: Raw, k: int) -> Array:
    try:
        widths = np.broadcast_to(np.asarray(bandwidth, dtype=float), (k,))
    except (TypeError, ValueError):
        widths = np.zeros(1)
    if not (np.isfinite(widths) & (widths > 0)).all():
        raise DataError(f"bandwidth must be a positive number, or {k} of them, not {bandwidth!r}.")
    return widths
