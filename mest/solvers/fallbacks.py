"""Ways to get near a root that Newton's method did not reach. Each returns a new start."""

import contextlib
from collections.abc import Callable

import numpy as np

from mest._typing import Array
from mest.solvers.blocks import Block, triangular_blocks
from mest.solvers.newton import is_finite, newton
from mest.solvers.system import System


def _dependence(system: System, start: Array) -> Array:
    """Which equations depend on which parameters, judged at the start and next to it."""
    nudge = 1e-3 * np.random.default_rng(0).uniform(0.5, 1, len(start))
    pattern = system.at(start).jacobian != 0
    for scale in (np.abs(start) + 1e-20, np.abs(start) + 1):
        nearby = system.at(start + nudge * scale)
        if is_finite(nearby):
            pattern |= nearby.jacobian != 0
    return pattern


def block_by_block(system: System, start: Array, maxiter: int) -> Array:
    """Solve a stacked system stage by stage, so that later stages cannot block earlier ones."""
    blocks = triangular_blocks(_dependence(system, start))
    params = start.copy()
    for equations, free in blocks if len(blocks) > 1 else ():
        block = Block(system, params, equations, free)
        outcome = newton(block, block.at(params[free]), maxiter, 1e-6)
        if not outcome.converged:
            nearer = one_at_a_time(block, params[free], maxiter)
            outcome = newton(block, block.at(nearer), maxiter, 1e-6)
        params[free] = outcome.params
    return params


def bracketed_root(func: Callable[[float], float], start: float, step: float) -> float | None:
    """The nearest sign change of a function of one variable, which may be flat or jump."""
    from scipy.optimize import brentq

    sign = np.sign(func(start))
    if sign == 0 or np.isnan(sign):
        return start if sign == 0 else None
    reached = {1: 0.0, -1: 0.0}
    for _ in range(30):
        for side in list(reached):
            value = func(start + side * step)
            if not np.isfinite(value):
                del reached[side]
            elif np.sign(value) != sign:
                ends = start + side * reached[side], start + side * step
                with contextlib.suppress(ValueError):  # SciPy's answer to a NaN on the way
                    root = brentq(func, *ends, xtol=1e-13 * step, maxiter=200, disp=False)
                    if not abs(func(root)) > 10 * max(abs(func(end)) for end in ends):
                        return root
                del reached[side]  # a pole
            else:
                reached[side] = step
        step *= 4
    return None


def next_sign_change(system: System, start: Array, j: int, step: float) -> Array | None:
    """A point near the next root of equation j, as parameter j moves on by growing steps."""
    axis = step * (np.arange(len(start)) == j)
    before, last = 0.0, 0.0
    for distance in 1.4 ** np.arange(36):
        value = system.at(start + distance * axis, differentiate=False).total[j]
        if not np.isfinite(value):
            break
        if value * last < 0:
            return start + (before + (distance - before) * last / (last - value)) * axis
        before, last = distance, value
    return None


def _root_nearer_zero(func: Callable[[float], float], start: float) -> float | None:
    """A rate may lie many powers of ten nearer to its pole at zero than the start does."""
    power = bracketed_root(lambda u: func(start * np.exp(-abs(u))), 0.0, 0.25)
    return None if power is None else start * np.exp(-abs(power))


def one_at_a_time(system: System, start: Array, maxiter: int, sweeps: int = 3) -> Array:
    """Solve equation j for parameter j in turn. This crosses regions where psi is flat."""
    params = start.copy()
    k = len(params)
    for j in list(range(k)) * (1 if k == 1 else sweeps if k <= 40 else 0):

        def equation(value: float, j: int = j) -> float:
            moved = np.concatenate([params[:j], [value], params[j + 1 :]])
            return system.at(moved, differentiate=False).total[j]

        root = bracketed_root(equation, params[j], 1e-3 * (abs(params[j]) or 1e-2))
        if root is None and params[j]:
            root = _root_nearer_zero(equation, params[j])
        if root is not None:
            params[j] = root
    return params


def trust_region(system: System, start: Array, maxiter: int) -> Array:
    """SciPy's trust-region least squares on the standardised equations."""
    from scipy.optimize import least_squares

    spread = system.at(start, differentiate=False).spread
    weights = 1 / np.where(spread > 0, spread, 1.0)
    return least_squares(
        lambda params: weights * system.at(params, differentiate=False).total,
        start,
        lambda params: weights[:, None] * np.nan_to_num(system.at(params).jacobian),
        x_scale="jac",
        max_nfev=2 * maxiter,
    ).x


SCIPY_METHODS = (
    *("hybr", "lm", "broyden1", "broyden2", "anderson", "linearmixing", "diagbroyden"),
    *("excitingmixing", "krylov", "df-sane"),
)


def scipy_root(system: System, start: Array, maxiter: int, method: str = "hybr") -> Array:
    """One of the methods of `scipy.optimize.root`."""
    from scipy.optimize import root

    def total(params: Array) -> Array:
        return system.at(params, differentiate=False).total

    if method in ("hybr", "lm"):
        limit = {"maxfev" if method == "hybr" else "maxiter": 5 * maxiter}
        return root(
            total, start, method=method, jac=lambda p: system.at(p).jacobian, options=limit
        ).x
    limit = {"maxfev" if method == "df-sane" else "maxiter": 50 * maxiter}
    return root(total, start, method=method, options=limit).x


FALLBACKS = (block_by_block, one_at_a_time, trust_region, scipy_root)
