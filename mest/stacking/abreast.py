"""Solve members that do not depend on one another in the same passes over the rows."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from mest._typing import Array
from mest.fitting.contract import Totals
from mest.fitting.providers import DOMAIN_ERRORS, PartialSums
from mest.fitting.settings import Settings
from mest.solvers.linear import Inverse, invert
from mest.solvers.newton import newton
from mest.stacking.model import JointProblem


@dataclass
class _Point:
    params: Array
    total: Array
    spread: Array
    jacobian: Array

    @property
    def inverse(self) -> Inverse:
        return invert(self.jacobian)


class _Members:
    """The members' equations as one system, without the target's."""

    # Reading the rows costs more than a Jacobian, so every pass should give one.
    secant_rate = negligible = 0.0

    def __init__(self, totals: Totals) -> None:
        self._totals = totals

    def at(self, params: Array, differentiate: bool = True) -> _Point:
        sums = self._totals.add_up(partial(_sums, params=params))
        return _Point(params, sums[:, 0], np.sqrt(sums[:, 1]), sums[:, 2:])

    def crosses_pole(self, start: Array, end: Array) -> bool:
        return False


def _sums(joint: JointProblem, params: Array) -> Array:
    """A row for each equation: its sum, its sum of squares and its derivative."""
    table, first = np.zeros((len(params), 2 + len(params))), 0
    for member in joint.members:
        span = slice(first, first := first + len(member.names))
        own = PartialSums.of(member.problem, params[span], "exact")
        table[span, 0], table[span, 1], table[:, 2:][span, span] = (
            own.total,
            own.squares,
            own.jacobian,
        )
    return table


def solve_abreast(
    joint: JointProblem, totals: Totals, start: Array, settings: Settings
) -> Array | None:
    """`start` with each member at its root, or None if Newton's method alone does not get there.

    The members must be mest's own, so that any root is sound, and have no inputs from `depends`.
    """
    assert all(m.problem.traits.analytic and not m.functions for m in joint.members)
    free = np.delete(np.arange(len(start)), joint.target_span)
    system, params = _Members(totals), start.copy()
    # The last step is taken too, and an exact Jacobian leaves about its square to go.
    tol = max(settings.tol, min(math.sqrt(settings.tol), 1e-4))
    try:
        outcome = newton(system, system.at(start[free]), settings.maxiter, tol)
    except DOMAIN_ERRORS:
        return None
    params[free] = outcome.params
    return params if outcome.converged else None
