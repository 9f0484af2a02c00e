"""The replicates of what results report, and the intervals that a bootstrap's give."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.covariance.refits import Refits
from mest.exceptions import DataError, MestError, listing, warn
from mest.fitting.contract import Estimate, Problem, Reported
from mest.inference.intervals import check_alpha
from mest.resampling.covariances import NEGLIGIBLE, sandwiches
from mest.solvers.linear import standard_deviations

_UNDEFINED = (ArithmeticError, ValueError)


class Step(NamedTuple):
    """A function that was applied to the estimates `at`, and what it gave there."""

    value: Callable[[Array], Array]
    gradient: Callable[[Array], Array]
    at: Array
    result: Reported

    @classmethod
    def linear(cls, at: Array, result: Reported) -> Step:
        """What a model picks from its fitted parameters."""
        matrix = result.gradient
        rest = result.values - matrix @ at
        return cls(lambda params: matrix @ params + rest, lambda _: matrix, at, result)

    @property
    def is_unchanged(self) -> bool:
        """A function that was made in a loop reads the loop's latest variable."""
        found = _attempt(self.value, self.at, self.result.values.shape)
        return bool(np.allclose(found, self.result.values, 1e-9, 0))


def _attempt(func: Callable[[Array], Array], params: Array, shape: tuple[int, ...]) -> Array:
    """NaN wherever the function is undefined."""
    if not np.isnan(params).all():
        with contextlib.suppress(*_UNDEFINED), np.errstate(all="ignore"):
            if (found := func(params.copy())).shape == shape:
                return np.where(np.isfinite(found), found, np.nan)
    return np.full(shape, np.nan)


@dataclass(eq=False)
class Replicates:
    """The reported parameters in each replicate.

    Attributes:
        slopes: Their derivatives in the fitted ones: one matrix, or one for each replicate. None
            while `source` can give them, and if nothing can.
        errors: Each replicate's own standard errors, once they have been asked for.
        source: What they were transformed from, and how.
    """

    values: Array
    slopes: Array | None = None
    errors: Array | None = None
    notes: list[str] = field(default_factory=list)
    source: tuple[Replicates, Step] | None = None

    @classmethod
    def of(cls, refits: Refits, at: Array, shown: Reported | None) -> Replicates:
        if shown is None:
            return cls(refits.params, np.eye(len(at)))
        rest = shown.values - shown.gradient @ at
        return cls(refits.params @ shown.gradient.T + rest, shown.gradient)

    def through(self, step: Step, refits: Refits) -> Replicates:
        shape = step.result.values.shape
        values = np.array([_attempt(step.value, row, shape) for row in self.values])
        undefined, notes = np.isnan(values[refits.is_sound]), []
        if count := int(undefined.any(axis=1).sum()):
            which = listing(np.array(step.result.names)[undefined.any(axis=0)], 4)
            notes.append(
                f"The transform is undefined in {count:,} of the {len(values):,} replicates, for "
                f"{which}. Percentile and studentized intervals leave those out."
            )
            if count > NEGLIGIBLE * len(values):
                warn(notes[0])
        return Replicates(values, notes=notes, source=None if refits.seed is None else (self, step))

    def gradients(self) -> Array | None:
        if self.slopes is None and self.source is not None:
            before, step = self.source
            if step.is_unchanged and (inner := before.gradients()) is not None:
                shape = len(step.result.values), len(step.at)
                outer = np.array([_attempt(step.gradient, row, shape) for row in before.values])
                self.slopes = outer @ inner
        return self.slopes

    def __getstate__(self) -> dict[str, object]:
        """A function cannot be saved, but all that is needed of it can."""
        state = {**vars(self), "slopes": self.gradients()}
        return {name: value for name, value in state.items() if name != "source"}

    def without_data(self) -> Replicates:
        return Replicates(self.values, None, self.errors, self.notes)

    def own_errors(self, refits: Refits, estimate: Estimate, problem: Problem) -> Array:
        if self.errors is not None:
            return self.errors
        if refits.seed is None:
            raise DataError(
                "Studentized intervals are not available under a survey design, whose replicates "
                "have too few PSUs in a stratum for errors of their own. Use method='percentile'."
            )
        if estimate.solved is None:
            raise MestError(
                "A studentized interval needs the model and its rows, which these results no "
                "longer hold. Ask for one before remove_data(), and it is kept."
            )
        if (gradients := self.gradients()) is None:
            raise MestError(
                "The function that was passed to transform no longer gives what it did, as one "
                "that reads a loop's variable does not. Transform the results again."
            )
        errors = np.full(self.values.shape, np.nan)
        gradients = np.broadcast_to(gradients, (len(errors), *gradients.shape[-2:]))
        for r, matrix in enumerate(sandwiches(refits, estimate, problem)):
            if matrix is not None:
                errors[r] = standard_deviations(gradients[r] @ matrix @ gradients[r].T)
        self.errors = errors
        return errors


def tails(values: Array, alpha: float) -> Array:
    """The (B + 1) α / 2-th smallest and largest of each column's B values, (columns, 2)."""
    check_alpha(alpha)
    columns = [np.sort(column[~np.isnan(column)]) for column in values.T]
    fewest = min((len(column) for column in columns if len(column)), default=0)
    if fewest and (fewest + 1) * alpha / 2 < 1 - 1e-9:
        warn(
            f"{fewest:,} replicates are too few for alpha={alpha:g}, so the interval is their "
            f"whole range and is too short. Use at least reps={int(np.ceil(2 / alpha)) - 1:,}."
        )
    ends = np.full((len(columns), 2), np.nan)
    for j, column in enumerate(columns):
        if size := len(column):
            place = max(round((size + 1) * alpha / 2, 9) - 1, 0.0)
            outer, share = int(place), place % 1
            for side, run in enumerate((column, column[::-1])):
                is_plain = not share or np.isinf(run[outer])
                step = 0.0 if is_plain else share * (run[outer + 1] - run[outer])
                ends[j, side] = run[outer] + step
    return ends


def studentized(values: Array, errors: Array, params: Array, own: Array, alpha: float) -> Array:
    """The equal-tailed bootstrap-t interval, from the replicates' errors and the fit's `own`."""
    with np.errstate(all="ignore"):
        statistics = np.where(own > 0, (values - params) / errors, 0 * values)
    lacking = (np.isnan(statistics) & ~np.isnan(values)).any(axis=1).sum()
    if lacking > NEGLIGIBLE * len(values):
        warn(
            f"{lacking:,} of the {len(values):,} replicates have no standard error of their own, "
            "and the studentized interval leaves them out. Compare it with method='percentile'."
        )
    return params[:, None] - tails(statistics, alpha)[:, ::-1] * own[:, None]
