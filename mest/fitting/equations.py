"""A model as a system that solvers can evaluate and differentiate."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mest._typing import Array
from mest.derivatives.numeric import Differenced, FiniteDifferences, disagreement
from mest.derivatives.smoothed import pole_between
from mest.derivatives.terms import Untraceable
from mest.exceptions import DataError, MestError, check_option, listing
from mest.fitting.evaluation import as_jacobian
from mest.fitting.providers import PartialSums, Provider, Sums
from mest.solvers.linear import Inverse, invert

Derivative = str | Callable[[Callable[[Array], Array], Array], Any]

# What plain Python raises outside a function's domain, where NumPy would return NaN.
_DOMAIN_ERRORS = (ArithmeticError, ValueError)


class Point:
    """The equations at one value of the parameters; the Jacobian is worked out when asked for."""

    def __init__(self, equations: Equations, params: Array, differentiate: bool) -> None:
        self._equations, self.params = equations, params
        self._method = equations.method if differentiate or equations.traces_for_free else None
        self._evaluated: tuple[Provider, Sums] | None = None
        total = None if differentiate else equations.provider.quick_total(params)
        self.total: Array = self.sums.total if total is None else total

    def _evaluate(self) -> tuple[Provider, Sums]:
        if self._evaluated is None:
            equations, provider = self._equations, self._equations.provider
            try:
                provider = provider.anchored(self.params)
                sums = equations.sums(provider, self.params, self._method)
            except MestError:
                raise
            except _DOMAIN_ERRORS:
                nothing = np.full(len(self.params), np.nan)
                sums, self._method = PartialSums(nothing, nothing, None, False), None
            self._evaluated = provider, sums
        return self._evaluated

    @property
    def provider(self) -> Provider:
        """For the model with its working quantities held as here."""
        return self._evaluate()[0]

    @property
    def sums(self) -> Sums:
        return self._evaluate()[1]

    @cached_property
    def spread(self) -> Array:
        return np.sqrt(self.sums.squares)

    @cached_property
    def inverse(self) -> Inverse:
        return invert(self.jacobian)

    def differenced(self) -> Differenced:
        """The Jacobian by error-controlled finite differences."""
        differences = self._equations.differences
        return differences.accurate(self.held_total, self.params, self.total, self.size)

    @property
    def size(self) -> Array:
        return self.provider.size(self.spread)

    def held_total(self, params: Array) -> Array:
        """The summed equations elsewhere, with the model's working quantities held as here."""
        try:
            return self.provider.total(np.asarray(params, dtype=float))
        except MestError:
            raise
        except _DOMAIN_ERRORS:
            return np.full(len(self.total), np.nan)

    @cached_property
    def jacobian(self) -> Array:
        equations = self._equations
        if not math.isfinite(self.total[0]) and not np.isfinite(self.total).any():
            return np.full((len(self.total), len(self.params)), np.nan)
        if equations.method in ("exact", "analytic"):
            try:
                provider = self.provider
                if self._method != equations.method:
                    self._evaluated = provider, provider.sums(self.params, equations.method)
                equations.saw_steps |= self.sums.has_steps
                return self.sums.jacobian
            except Untraceable as reason:
                equations.give_up_tracing(str(reason))
        if callable(equations.choice):
            matrix = equations.choice(self.held_total, self.params.copy())
            return as_jacobian(matrix, self.total, self.params, "derivative")
        return equations.differences.rough(self.held_total, self.params, self.total, self.size)


class Equations:
    """Chooses how to differentiate, and changes its mind if exact derivatives fail."""

    def __init__(self, provider: Provider, names: list[str], derivative: Derivative) -> None:
        if not callable(derivative):
            check_option("derivative", derivative, ("auto", "exact", "numeric", "smoothed"))
        self.provider, self.names, self.choice = provider, names, derivative
        self.differences = FiniteDifferences()
        self.saw_steps = False
        self.why_numeric: str | None = None
        if callable(derivative) or derivative == "numeric":
            self.method = "numeric"
        elif derivative != "exact" and provider.model._has_jacobian:
            self.method = "analytic"
        else:
            self.method = "exact"
        self.negligible = 2e-13 * math.sqrt(provider.nobs)
        self.secant_rate = provider.secant_rate
        # A trace can put off psi's last product, which on many rows makes it the quicker way.
        self.traces_for_free = provider.is_lazy and provider.nobs > 20_000

    def at(self, params: Array, differentiate: bool = True) -> Point:
        return Point(self, params, differentiate)

    def crosses_pole(self, start: Array, end: Array) -> bool:
        """Whether some row of psi is unbounded or undefined between two points."""
        return self.provider.on_rows(lambda part: pole_between(part.rows(), start, end))

    def sums(self, provider: Provider, params: Array, method: str | None) -> Sums:
        if method in ("exact", "analytic"):
            try:
                return provider.sums(params, method)
            except Untraceable as reason:
                plain = provider.sums(params)  # raises if the fault is psi's own
                self.give_up_tracing(str(reason))
                return plain
        return provider.sums(params)

    def give_up_tracing(self, reason: str) -> None:
        if self.choice == "exact":
            raise DataError(
                f"psi cannot be differentiated exactly because of {reason}. "
                "Use derivative='auto' or 'numeric', or write it with NumPy and scipy.special."
            )
        self.method, self.why_numeric = "numeric", reason

    @property
    def may_jump(self) -> bool:
        """Whether psi may be discontinuous, as far as anything seen so far can tell."""
        if self.provider.model._is_continuous:
            return False
        return self.saw_steps or self.method != "exact"

    def checked_jacobian(self, point: Point) -> Array:
        """The pointwise Jacobian, to full accuracy whichever way it is taken."""
        if self.distrusts_derivative(point):
            point = self.at(point.params)
        if self.method == "numeric" and not callable(self.choice):
            return point.differenced().jacobian
        return point.jacobian

    def distrusts_derivative(self, point: Point) -> bool:
        """Check an exact or analytic Jacobian; a wrong exact one gives way to differences."""
        jacobian = point.jacobian
        if self.method == "numeric" or self.provider.model._is_analytic:
            return False
        wrong = disagreement(point.held_total, point.params, point.total, point.size, jacobian)
        if not wrong.any():
            return False
        if self.method == "analytic":
            raise DataError(
                f"jacobian disagrees with finite differences of psi in equations "
                f"{listing(np.flatnonzero(wrong))}. It must be the derivative of the sum of psi "
                "weighted by row_weights: check its sign and that it is not a mean. To use another "
                "matrix as the bread on purpose, pass it through derivative=."
            )
        self.give_up_tracing("a traced derivative that finite differences did not confirm")
        return True
