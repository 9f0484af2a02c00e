"""Tell a root that means something from one that only makes the sums zero."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from mest._typing import Array
from mest.derivatives.numeric import irregular
from mest.derivatives.smoothed import Noise, Rows, window_directions
from mest.fitting.equations import Equations, Point
from mest.solvers.gradients import find_stages, is_indefinite, may_be_saddle, neighbours
from mest.solvers.newton import Yardstick, is_finite

Kind = Literal["bound", "void", "saddle", "beyond a pole", "between poles", "exact fit"]


class Flaw(NamedTuple):
    """What is wrong with a root, and the parameters or equations concerned.

    A root is void if the rows of psi vanish there whatever the data. An exact fit looks much the
    same, and stands if no other root is found. So does a root between poles, which is usually
    one at which some rows have left their range.
    """

    kind: Kind
    which: Array


def is_on_plateau(root: Point, was_hard: bool) -> bool:
    """Whether the sums are small only because a parameter has ceased to matter."""
    if (
        root.inverse.singular
        or (np.abs(root.total) > 0.5 * root.spread + 1e3 * root.precision).all()
    ):
        return True
    if not (was_hard and root.provider.holds_rows):
        return False
    # A bread of rounding errors gives standard errors over which psi is nothing like linear.
    noise = Noise(root.provider.rows(), root.params)
    steps = window_directions(root.jacobian, root.inverse.matrix, root.params, noise, 1e-3)
    step = steps @ irregular(len(root.params))
    if not (np.abs(step) > 1e-6 * np.abs(root.params)).any():
        return False
    expected = root.jacobian @ step
    misses = (root.held_total(root.params + s * step) - root.total - s * expected for s in (1, -1))
    return not any(noise.length(miss) <= 0.5 * noise.length(expected) for miss in misses)


def find_flaw(equations: Equations, origin: Point, root: Point) -> Flaw | None:
    """`origin` is the start from which the search set out."""
    if not is_finite(root):
        return None
    if equations.bounds is not None:
        errors = Yardstick(root).errors + 1e-6 * equations.bounds.gaps(origin.params)
        on_bound = equations.bounds.gaps(root.params) < 1e-6 * errors
        if on_bound.any():
            return Flaw("bound", on_bound)
    if equations.is_own:
        return None
    flaw = _vanishing_rows(equations, origin, root)
    if flaw is not None and flaw.kind == "void":
        return flaw
    if (saddle := _saddle(equations, root)) is not None:
        return saddle
    if _may_cross(equations, origin, root) and equations.crosses_pole(origin.params, root.params):
        return Flaw("beyond a pole", origin.params * root.params < 0)
    # A root on the same side as zero cannot be hemmed in.
    if origin.params.any() and (hemmed := _hemmed_in(equations, root)).any():
        return Flaw("between poles", hemmed)
    return flaw


def is_clear_of_poles(equations: Equations, params: Array) -> bool:
    errors = 2 * Yardstick(equations.at(params)).errors
    return not any(equations.crosses_pole(params - e, params + e) for e in np.diag(errors))


def _hemmed_in(equations: Equations, root: Point) -> Array:
    """The parameters that put some rows on one side of their poles and some on the other."""
    params, hemmed = root.params, np.zeros(len(root.params), dtype=bool)
    if equations.method == "exact" and not root.sums.poles_passed:
        return hemmed

    def is_cut_off_from(*ends: Array) -> bool:
        # Where psi is undefined or objects instead, the user has marked out its domain.
        try:
            return all(
                np.isfinite(root.held_total(end)).all() and equations.crosses_pole(params, end)
                for end in ends
            )
        except Exception:
            return False

    # As K in x / (K + x), when it is minus some value in the range of x.
    if is_cut_off_from(0.02 * params):
        for j, own in enumerate(np.diag(params)):
            hemmed[j] = is_cut_off_from(params - 0.98 * own, params + 9 * own)
    # As an intercept under a link with a pole, which a fit without slopes never straddles.
    axis = np.eye(len(params))[0]
    step = 12 * Yardstick(root).errors * axis
    hemmed[0] |= len(params) > 1 and is_cut_off_from(params + step, params - step, axis / 2, -axis)
    return hemmed


def _may_cross(equations: Equations, origin: Point, root: Point) -> bool:
    """False if a trace shows that no denominator has changed its sign."""
    if equations.method != "exact":
        return True
    before, after = origin.sums.poles_passed, root.sums.poles_passed
    # A squared denominator keeps its sign, but then the parameter's own changes.
    is_watched = after is not None or not equations.provider.holds_rows
    return before != after or (is_watched and bool((origin.params * root.params < 0).any()))


def _saddle(equations: Equations, root: Point) -> Flaw | None:
    if not may_be_saddle(root.jacobian):
        return None
    around = neighbours(equations, root)
    for stage in find_stages([point.jacobian for point in (root, *around)]):
        is_saddle = stage.factors and is_indefinite(stage.hessian(root.jacobian))
        # Equations that match moments to formulas are a gradient only by accident.
        if is_saddle and not moves_alike(root, around[0].params)[stage.equations].all():
            return Flaw("saddle", np.isin(np.arange(len(root.params)), stage.free))
    return None


def moves_alike(point: Point, elsewhere: Array) -> Array:
    """The equations in which every row changes by the same amount."""
    return point.provider.on_some_rows(
        lambda part: _alike(part.rows().func(elsewhere) - part.rows().func(point.params))
    )


def _alike(change: Array) -> Array:
    return np.ptp(change, axis=0) <= 1e-6 * np.abs(change).max(axis=0)


def _vanishing_rows(equations: Equations, origin: Point, root: Point) -> Flaw | None:
    extent = np.abs(root.params) + np.abs(origin.params)
    terms = np.abs(root.jacobian).dot(extent)
    vanishing = root.spread <= 1e-11 * terms
    if not vanishing.any():
        return None
    # A parameter that is zero up to rounding takes its scale from the other terms.
    extent = np.where(np.abs(root.jacobian.diagonal()) * extent < 1e-6 * terms, 0.0, extent)
    steps = 1e-4 * np.where(extent > 0, extent, 1.0) * irregular(len(extent))
    examine = partial(_examine_vanishing, params=root.params, steps=steps, vanishing=vanishing)
    return equations.provider.on_some_rows(lambda part: examine(part.rows()))


def _examine_vanishing(rows: Rows, params: Array, steps: Array, vanishing: Array) -> Flaw | None:
    """Rows vanish rightly where an equation holds no data, or where each residual is zero.

    In the second case all rows pull their parameter back the same way. If instead a factor such
    as θ is zero, each row's slope is its residual, of either sign.
    """
    at_root = rows.func(params)
    jointly = rows.func(params + steps) - at_root
    suspects = vanishing & ~_alike(jointly)
    void, doubtful = np.zeros((2, len(params)), dtype=bool)
    for j in np.flatnonzero(suspects):
        step = np.where(np.arange(len(params)) == j, steps, 0.0)
        near, far = (rows.func(params + t * step)[:, j] - at_root[:, j] for t in (1, 100))
        if np.abs(near).max() < 1e-8 * np.abs(jointly[:, j]).max() and not vanishing.all():
            # An equation such as λ / d that pins another parameter, a multiplier, to zero.
            void[j] = jointly[:, j].min() < 0 < jointly[:, j].max()
            continue
        tiny = 1e-6 * np.abs(near).max()
        is_linear = tiny > 0 and np.abs(far - 100 * near).max() < 10 * tiny and params[j] != 0
        if not (is_linear or (near.max() <= tiny and near.min() < 0)):
            (doubtful if near.min() >= -tiny and near.max() > 0 else void)[j] = True
    if void.any():
        return Flaw("void", void)
    return Flaw("exact fit", doubtful) if doubtful.any() else None
