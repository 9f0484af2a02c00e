"""Ways to get near a root that Newton's method missed. Each yields places to start it from."""

import itertools
from collections.abc import Iterator

import numpy as np

from mest._typing import Array
from mest.derivatives.numeric import irregular
from mest.exceptions import MestError
from mest.fitting.equations import Equations, Point
from mest.solvers.blocks import Block
from mest.solvers.bounds import Unbounded
from mest.solvers.climb import climb
from mest.solvers.fallbacks import FALLBACKS, next_sign_change, one_at_a_time
from mest.solvers.gradients import Stage, find_stages, neighbours
from mest.solvers.newton import Yardstick, is_finite, newton
from mest.solvers.starts import candidate_starts
from mest.solvers.system import System


class Routes:
    def __init__(self, equations: Equations, maxiter: int) -> None:
        self._equations, self._maxiter = equations, maxiter

    def stages(self, point: Point) -> list[Stage]:
        """The system's stages if any is the gradient of an objective, and otherwise none."""
        if not is_finite(point):
            return []
        stages = find_stages([p.jacobian for p in (point, *neighbours(self._equations, point))])
        return stages if any(stage.factors for stage in stages) else []

    def uphill(self, start: Array, stages: list[Stage]) -> Iterator[Array]:
        """Where climbs end: from the start itself, then with each equation first solved alone."""
        signs = range(max((len(stage.factors) for stage in stages), default=0))
        for is_swept, sign in itertools.product((False, True), signs):
            if (top := self._climb(start, stages, sign, is_swept)) is not None:
                yield top

    def _climb(self, start: Array, stages: list[Stage], sign: int, is_swept: bool) -> Array | None:
        """None if the objective has no top that way."""
        equations, params = self._equations, start.copy()
        for stage in stages:
            block = Block(equations, params, stage.equations, stage.free)
            if is_swept or not stage.factors:
                params[stage.free] = one_at_a_time(block, params[stage.free], 1, sweeps=1)
            if stage.factors:
                bounds = None if equations.bounds is None else equations.bounds.take(stage.free)
                factors = stage.factors[sign % len(stage.factors)]
                reached = climb(block, params[stage.free], factors, bounds, 2 * self._maxiter)
                if reached.is_unbounded:
                    return None
                params[stage.free] = reached.params
            else:
                point = block.at(params[stage.free])
                params[stage.free] = newton(block, point, self._maxiter, 1e-6, careful=True).params
        return params

    def off_a_saddle(self, saddle: Point) -> Iterator[Array]:
        """Nothing, if the objective is unbounded whichever way one goes."""
        stages, errors = self.stages(saddle), Yardstick(saddle).errors
        nudge = 1e-2 * irregular(len(errors)) * np.where(errors > 0, errors, 1e-3)
        signs = range(max((len(stage.factors) for stage in stages), default=0))
        for sign, side in itertools.product(signs, (1, -1)):
            if (top := self._climb(saddle.params + side * nudge, stages, sign, False)) is not None:
                yield top

    def past_a_root(self, root: Array, which: Array, first_steps: Array) -> Iterator[Array]:
        """Where the equations `which` next change their sign, to either side of a root."""
        for j, side in itertools.product(np.flatnonzero(which)[:3], (1, -1)):
            found = next_sign_change(self._equations, root, j, side * first_steps[j])
            if found is not None and not self._equations.crosses_pole(root, found):
                yield found

    def by_other_solvers(self, start: Array) -> Iterator[Array]:
        """They work on the logarithms or logits of bounded parameters."""
        equations, bounds = self._equations, self._equations.bounds
        system: System = equations if bounds is None else Unbounded(equations, bounds)
        free = start if bounds is None else bounds.to_free(start)
        if bounds is not None:
            outcome = newton(system, system.at(free), self._maxiter, 1e-3, careful=True)
            yield bounds.from_free(outcome.params)
        for fallback in FALLBACKS:
            try:
                moved = fallback(system, free, self._maxiter)
            except MestError:
                raise
            except (ValueError, ArithmeticError):
                continue  # SciPy's solvers refuse non-finite values
            if np.isfinite(moved).all() and not np.array_equal(moved, free):
                yield moved if bounds is None else bounds.from_free(moved)

    def intercepts(self, k: int) -> list[Array]:
        """Guesses that put every row on one side of any pole in a link."""
        values = (1.0, 0.5, -1.0)[: 2 + (k > 1)]
        return [self._equations.inside(value * np.eye(k)[0]) for value in values]

    def guesses(self, start: Array) -> Iterator[Array]:
        """Starts that owe nothing to the user's. Those across a pole from it come last."""
        equations, k, later = self._equations, len(start), []
        plausible = equations.provider.problem.plausible_starts(k)
        for guess in map(
            equations.inside, (*plausible, *itertools.islice(candidate_starts(k), 1, 5))
        ):
            if k > 1 and equations.crosses_pole(start, guess):
                later.append(guess)
            else:
                yield guess
        yield from self.intercepts(k) * (k > 1) + later
