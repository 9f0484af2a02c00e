"""A model as a system that solvers can evaluate and differentiate."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import cast

import numpy as np

from mest._typing import Array
from mest.derivatives.exact import trace
from mest.derivatives.numeric import COARSE, Differenced, FiniteDifferences, disagreement
from mest.derivatives.smoothed import pole_between
from mest.derivatives.terms import Untraceable
from mest.exceptions import DataError, MestError, check_option, listing
from mest.fitting.contract import Problem
from mest.fitting.evaluation import Evaluation, as_jacobian, psi_table
from mest.fitting.few_calls import FewCalls
from mest.fitting.limits import bounds_of
from mest.fitting.providers import DOMAIN_ERRORS, PartialSums, Provider, Sums, provider_of
from mest.fitting.settings import Derivative
from mest.solvers.linear import Inverse, invert

_OTHER_ROWS = "traced values that a plain call of psi did not confirm"
_OTHER_SLOPES = "a traced derivative that finite differences did not confirm"


class Point:
    """The equations at one value of the parameters; the Jacobian is worked out when asked for."""

    def __init__(self, equations: Equations, params: Array, differentiate: bool) -> None:
        self._equations, self.params = equations, params
        self._method = equations.method if differentiate or equations.traces_for_free else None
        self._evaluated: tuple[Provider, Sums] | None = None
        self.is_confirmed = False
        is_quick = not differentiate and equations.bounds is None
        total = equations.provider.quick_total(params) if is_quick else None
        self.total: Array = self.sums.total if total is None else total

    def _evaluate(self) -> tuple[Provider, Sums]:
        if self._evaluated is None:
            equations, provider = self._equations, self._equations.provider
            try:
                provider = provider.anchored(self.params)
                sums = equations.sums(provider, self.params, self._method)
            except MestError:
                raise
            except DOMAIN_ERRORS:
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

    @property
    def is_traced(self) -> bool:
        return isinstance(self.sums, Evaluation) and self.sums.traced is not None

    def confirm_trace(self) -> bool:
        """Whether a plain call gives the traced rows. If so, its own rows take their place."""
        (provider, traced), params, allowed = self._evaluate(), self.params, self.precision
        if not isinstance(traced, Evaluation):
            return provider.on_some_rows(lambda part: _traces_plainly(part, params, allowed))
        plain = cast(Evaluation, provider.sums(params))
        if not traced.has_rows_of(plain, allowed):
            return False
        plain.poles_passed, plain.squares = traced.poles_passed, traced.squares
        self._evaluated = provider, plain
        return True

    @cached_property
    def spread(self) -> Array:
        return np.sqrt(self.sums.squares)

    @cached_property
    def inverse(self) -> Inverse:
        return invert(self.jacobian)

    def differenced(self) -> Differenced:
        """The Jacobian by error-controlled finite differences."""
        differences, few_calls = self._equations.differences, self._equations.few_calls
        if not differences.is_noisy and (found := few_calls.accurate(self, self.jacobian)):
            return found
        return differences.accurate(self.held_total, self.params, self.total, self.size)

    @property
    def size(self) -> Array:
        return self.provider.size(self.spread)

    @property
    def precision(self) -> Array:
        """By how much two calls of one psi may differ, in each equation's root sum of squares."""
        terms = np.abs(self.jacobian).dot(np.abs(self.params))
        return 1e-7 * self.spread + 1e-14 * np.where(np.isfinite(terms), terms, 0.0)

    def held_total(self, params: Array) -> Array:
        """The summed equations elsewhere, with the model's working quantities held as here."""
        try:
            return self.provider.total(np.asarray(params, dtype=float))
        except MestError:
            raise
        except DOMAIN_ERRORS:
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
        is_noisy = equations.differences.is_noisy
        if not is_noisy and (jacobian := equations.few_calls.rough(self)) is not None:
            return jacobian
        return equations.differences.rough(self.held_total, self.params, self.total, self.size)


class Equations:
    """Chooses how to differentiate, and changes its mind if exact derivatives fail."""

    def __init__(self, provider: Provider, names: list[str], derivative: Derivative) -> None:
        if not callable(derivative):
            check_option("derivative", derivative, ("auto", "exact", "numeric", "smoothed"))
        self.provider, self.names, self.choice = provider, names, derivative
        self.differences, self.few_calls = FiniteDifferences(), FewCalls()
        self.bounds = bounds_of(provider.problem, len(names)) if names else None
        self.saw_steps = False
        self.why_numeric: str | None = None
        if callable(derivative) or derivative == "numeric":
            self.method = "numeric"
        elif derivative != "exact" and provider.problem.traits.has_jacobian:
            self.method = "analytic"
        else:
            self.method = "exact"
        self.negligible = 2e-13 * math.sqrt(provider.nobs)
        self.secant_rate = provider.secant_rate
        # A trace can put off psi's last product, which on many rows makes it the quicker way.
        self.traces_for_free = provider.is_lazy and provider.nobs > 20_000

    def at(self, params: Array, differentiate: bool = True) -> Point:
        return Point(self, params, differentiate)

    def inside(self, guess: Array) -> Array:
        return guess if self.bounds is None else self.bounds.inside(guess)

    def crosses_pole(self, start: Array, end: Array) -> bool:
        """Whether some row of psi is unbounded or undefined between two points."""
        return self.provider.on_some_rows(lambda part: pole_between(part.rows(), start, end))

    def sums(self, provider: Provider, params: Array, method: str | None) -> Sums:
        if method in ("exact", "analytic"):
            try:
                sums = provider.sums(params, method)
            except Untraceable as reason:
                plain = provider.sums(params)  # raises if the fault is psi's own
                self.give_up_tracing(str(reason))
                return plain
            if math.isfinite(sums.total.sum()) or provider.problem.traits.analytic:
                return sums
            plain = provider.sums(params)
            if not (np.isfinite(plain.total) & ~np.isfinite(sums.total)).any():
                return sums
            self.give_up_tracing(_doubt(provider, params) or _OTHER_ROWS)
            return plain
        return provider.sums(params)

    def give_up_tracing(self, reason: str) -> None:
        if self.choice == "exact":
            raise DataError(
                f"psi cannot be differentiated exactly because of {reason}. "
                "With derivative='auto' or 'numeric', it is differenced as it stands."
            )
        self.method, self.why_numeric = "numeric", reason

    @property
    def is_own(self) -> bool:
        """Whether psi and its derivative are mest's own, so that any root found is sound."""
        return self.provider.problem.traits.analytic and self.method != "numeric"

    @property
    def may_jump(self) -> bool:
        """Whether psi may be discontinuous, as far as anything seen so far can tell."""
        if self.provider.problem.traits.continuous:
            return False
        return self.saw_steps or self.method != "exact"

    def checked_jacobian(self, point: Point) -> Array:
        """The pointwise Jacobian, to full accuracy whichever way it is taken."""
        if self.distrusts_derivative(point):
            point = self.at(point.params)
        if self.method == "numeric" and not callable(self.choice):
            return point.differenced().jacobian
        return point.jacobian

    def distrusts_rows(self, point: Point) -> bool:
        """Call psi plainly. If its traced rows were others, give way to differences."""
        if point.is_confirmed or self.provider.problem.traits.analytic:
            return False
        point.jacobian  # noqa: B018  (the trace may be lost only now)
        if self.method != "exact" and point.is_traced:
            return True
        if self.method == "exact" and point.confirm_trace():
            point.is_confirmed = True
            return False
        self.refuse_unrepeatable(point)
        if self.method == "exact":
            self.give_up_tracing(_doubt(point.provider, point.params) or _OTHER_ROWS)
            return True
        point.is_confirmed = True
        return False

    def refuse_unrepeatable(self, point: Point) -> None:
        params = point.params
        if isinstance(point.sums, Evaluation) and not point.is_traced:
            first, second = point.sums.total, point.provider.total(params)
        else:
            first, second = point.provider.on_some_rows(
                lambda p: (p.total(params), p.total(params))
            )
        if (np.abs(first - second) > 1e-5 * point.spread + 1e-12 * np.abs(first)).any():
            raise DataError(
                "psi gives different values when it is called twice with the same parameters. It "
                "may change an array from outside, which it should copy first, or draw random "
                "numbers, which should be drawn once and passed in."
            )

    def distrusts_derivative(
        self, point: Point, jacobian: Array | None = None, smoothed: Array | None = None
    ) -> bool:
        """Check an exact or analytic Jacobian; a wrong exact one gives way to differences.

        It is the point's own, unless one is given whose rows `smoothed` are exempt.
        """
        jacobian = point.jacobian if jacobian is None else jacobian
        if self.distrusts_rows(point):
            return True
        if self.method == "numeric" or self.provider.problem.traits.analytic:
            return False
        arguments = point.held_total, point.params, point.total, point.size, jacobian
        wrong = disagreement(*arguments)
        exempt = np.zeros(len(wrong), dtype=bool) if smoothed is None else smoothed
        if not (wrong := wrong & ~exempt).any():
            # Steps too small to count as jumps still add up to a slope, where psi rounds.
            if not (self.saw_steps and (disagreement(*arguments, COARSE) & ~exempt).any()):
                return False
            if reason := _doubt(point.provider, point.params, "rounding"):
                self.give_up_tracing(reason)
            return reason is not None
        if self.method == "analytic":
            raise DataError(
                f"jacobian disagrees with finite differences of psi in equations "
                f"{listing(np.flatnonzero(wrong))}. It must be the derivative of the sum of psi "
                "weighted by row_weights: check its sign and that it is not a mean. To use another "
                "matrix as the bread on purpose, pass it through derivative=."
            )
        self.give_up_tracing(_doubt(point.provider, point.params) or _OTHER_SLOPES)
        return True


def automatic_jacobian(problem: Problem, params: Array) -> Array:
    """The derivative of the summed equations, whether or not the model has a `jacobian`."""
    params = np.asarray(params, dtype=float)
    equations = Equations(provider_of(problem, len(params)), [], "auto")
    equations.method = "exact"
    with np.errstate(all="ignore"):
        return equations.checked_jacobian(equations.at(params))


def _traces_plainly(provider: Provider, params: Array, allowed: Array) -> bool:
    traced, plain = (Evaluation(provider.problem, params, method) for method in ("exact", None))
    # A share of the rows may be too few for psi, traced or not.
    return traced.has_rows_of(plain, allowed) or not np.isfinite(plain.total).all()


def _doubt(provider: Provider, params: Array, *kinds: str) -> str | None:
    """Why a trace may have gone through psi and yet come out wrong."""

    def doubt(part: Provider) -> str | None:
        try:
            record = trace(partial(psi_table, part.problem), params.copy(), True).trace
        except Untraceable as reason:
            return str(reason)
        return record.likeliest_doubt(*kinds)

    return provider.on_some_rows(doubt)
