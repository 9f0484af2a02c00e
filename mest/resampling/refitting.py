"""The one engine of all replicates: every stage of a fit again, under other unit weights."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from functools import cached_property
from typing import cast

import numpy as np

from mest._progress import reporting
from mest._typing import Array
from mest.binding.bound import Bound
from mest.exceptions import ConvergenceError, DataError, MestError, MestWarning
from mest.fitting.bread import differentiate
from mest.fitting.contract import Estimate, Problem
from mest.fitting.derived import Derived
from mest.fitting.equations import Equations
from mest.fitting.estimate import find_root
from mest.fitting.failures import singular_error
from mest.fitting.nonsmooth import is_root_across_jumps
from mest.fitting.providers import provider_of
from mest.fitting.settings import DEFAULT_TOL, Settings
from mest.fitting.solving import solve
from mest.resampling import locality, rows
from mest.solvers.linear import invert, standard_deviations
from mest.solvers.newton import Yardstick, is_finite

# Gives what multiplies the weight of each row in one replicate. It may fail, as calibration can.
Draw = Callable[[], Array]
Task = Callable[[], Array | None]

# What a sample can do to a psi that is sound on the whole data.
_FAILURES = (MestError, MestWarning, ArithmeticError, ValueError, LookupError)
# In standard errors: how far a replicate may lie from a root, and the given estimate.
_SOLVED, _NEAR = 1e-5, 0.2
_HOPELESS = 20


class Refitter:
    """Fits the equations of an estimate again, from that estimate and on its designs.

    Args:
        are_copies: Whether a factor is a number of copies of the row's unit, or only a weight.
        tol: The solver's, in standard errors.

    Attributes:
        centre: The root under factors of one, which is the estimate to more digits.
        failures: How often each cause made a replicate fail, in its own words.
    """

    def __init__(
        self, estimate: Estimate, solved: Problem, are_copies: bool, tol: float = DEFAULT_TOL
    ) -> None:
        self._estimate, self._solved, self._are_copies = estimate, solved, are_copies
        self.jumps = estimate.derivative == "smoothed" and not solved.traits.continuous
        derivative = "numeric" if estimate.derivative == "numeric" else "auto"
        self._settings = Settings(derivative=derivative, tol=tol)
        self._errors = standard_deviations(estimate.components.sandwich())
        self._errors += 1e-9 * np.abs(estimate.params)
        self.failures: Counter[str] = Counter()
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always", MestWarning)
            self.centre = self._centre()
        # A root that draws a warning is not a verified one, unless the fit's own does so too.
        self._is_doubted = any(warning.category is MestWarning for warning in caught)
        self._needs_rows = locality.needs_rows(estimate, solved, are_copies)

    def _centre(self) -> Array:
        """A jackknife multiplies the square of any error in its centre by the number of units."""
        params = self._estimate.params
        whole = self._by_weights(np.ones(self._solved.sample.nobs))
        if self.jumps and self._estimate.converged:
            return params
        root = self._root(whole, params)
        if not (self._estimate.converged and (np.abs(root - params) <= _NEAR * self._errors).all()):
            raise DataError(
                "These parameters are not the root that fitting finds, so refits would not vary "
                "about them. Use fit() in place of results()."
            )
        return root

    # One replicate

    def _by_weights(self, factors: Array) -> Problem:
        return locality.by_weights(self._solved, factors, self._are_copies)

    def _by_rows(self, copies: Array) -> Problem:
        solved = self._solved
        model = rows.on_copies(cast(Bound, solved.moments()), copies)
        other = solved.around(model) if isinstance(solved, Derived) else model
        return other.replicated(np.ones(model.sample.nobs)).settled()

    @cached_property
    def _takes_rows(self) -> bool:
        return self._are_copies and locality.takes_rows(self._estimate, self._solved)

    @cached_property
    def _is_judged_in_stages(self) -> bool:
        """Whether it is solved a model at a time, each by the search that verifies a fit's root."""
        parts = self._solved.constituents(len(self._errors))
        models = [m for span, m, _ in parts if len(m.constituents(span.stop - span.start)) == 1]
        return all(
            model is not self._solved
            and model.traits.analytic
            and (type(model).root, type(model).direct_root) == (Problem.root, Problem.direct_root)
            for model in models
        )

    def _verify(self, equations: Equations, params: Array) -> None:
        point, parts = equations.at(params, not self.jumps), self._estimate.components

        if self.jumps and np.isfinite(point.total).all():
            rounding = 1e-9 * np.abs(parts.bread) @ np.abs(self._estimate.params)
            if (
                is_lost := (point.spread == 0) & (standard_deviations(parts.meat) > rounding)
            ).any():
                raise singular_error(equations.names, is_lost)
            is_near = (np.abs(parts.inverse @ point.total) <= _SOLVED * self._errors).all()
            if is_near or is_root_across_jumps(point.provider.rows(), params):
                return
        elif not self.jumps and is_finite(point):
            if point.inverse.singular:
                point.provider.problem.explain_singularity()
                raise singular_error(equations.names, point.inverse.undetermined)
            yardstick = Yardstick(point)
            if yardstick.length(yardstick.step(point.total)) <= _SOLVED:
                return
        raise ConvergenceError("The solver stopped short of a root.")

    def _root(self, problem: Problem, start: Array | None) -> Array:
        equations, outcome = find_root(problem, start, self._settings)
        is_judged = outcome.iterations or self._is_judged_in_stages
        if is_judged and not self.jumps and np.isfinite(outcome.params).all():
            return outcome.params
        try:
            self._verify(equations, outcome.params)
        except ConvergenceError:
            if self.jumps or start is None:
                raise
            # A model's own way to its root may not read the weights.
            settings = self._settings
            outcome = solve(
                equations, equations.at(start), "newton", settings.maxiter, settings.tol, False
            )
        return outcome.params

    def _refit(self, factors: Array) -> Array:
        problem = self._by_rows(factors) if self._needs_rows else self._by_weights(factors)
        try:
            return self._root(problem, self._estimate.params)
        except _FAILURES:
            # From the model's own start, and without the rows that may be outside its domain.
            is_in_the_way = not self._needs_rows and self._takes_rows
            return self._root(self._by_rows(factors) if is_in_the_way else problem, None)

    def _sandwich(self, problem: Problem, params: Array, copies: Array | None) -> Array:
        provider, names = provider_of(problem, len(params)), self._estimate.names
        equations = Equations(provider, names, self._settings.derivative)
        how, point = differentiate(equations, equations.at(params), None)
        if (inverse := invert(how.jacobian)).singular:
            raise singular_error(names, inverse.undetermined)
        meat = point.provider.meat_of_copies(params, point.sums, copies)
        return inverse.matrix @ meat @ inverse.matrix.T

    def sandwich(self, copies: Array, params: Array) -> Array:
        """HC0 at a replicate's root, in which each copy of a unit is a unit."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MestWarning)  # copies are ties, which these warn of
            # The window of a smoothed derivative goes by the number of rows.
            if not (self._needs_rows or (self.jumps and self._takes_rows)):
                try:
                    return self._sandwich(self._by_weights(copies), params, copies)
                except _FAILURES:
                    if not self._takes_rows:
                        raise
            return self._sandwich(self._by_rows(copies), params, None)

    # All of them

    def each(self, tasks: Iterable[Task], count: int) -> Generator[Array | None, None, None]:
        """The result of each task, or None if it fails, under a progress line."""
        with reporting() as progress:
            for done, task in enumerate(tasks):
                try:
                    with warnings.catch_warnings(), np.errstate(all="ignore"):
                        warnings.simplefilter("ignore")
                        if not self._is_doubted:
                            warnings.simplefilter("error", MestWarning)
                        result = task()
                except _FAILURES as error:
                    self.failures[str(error) or type(error).__name__] += 1
                    result = None
                except KeyboardInterrupt as stop:
                    stop.add_note(f"mest stopped after {done:,} of {count:,} replicates.")
                    raise
                progress.doing = f"replicate {done + 1:,} of {count:,}"
                progress.show((done + 1) / count)
                yield result

    def roots(self, draws: Iterable[Draw], count: int) -> Array:
        """(count, k), with NaN in the rows of the replicates that failed."""
        found = np.full((count, len(self.centre)), np.nan)
        tasks = (lambda draw=draw: self._refit(draw()) for draw in draws)
        with contextlib.closing(self.each(tasks, count)) as results:
            for r, params in enumerate(results):
                found[r] = np.nan if params is None else params
                failed = self.failures.total()
                if failed > min(count / 2, count - 2) or failed == r + 1 == _HOPELESS:
                    raise DataError(
                        f"{failed:,} of the first {r + 1:,} replicates failed, which leaves no "
                        f"covariance. {self.cause} If each unit has a parameter of its own, or a "
                        "level is rare, drop or pool those terms, or use cov_type='HC0'."
                    )
        return found

    @property
    def cause(self) -> str:
        words, count = self.failures.most_common(1)[0]
        return f"{'The cause' if count == self.failures.total() else 'One cause'}: {words}"
