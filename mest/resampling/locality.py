"""Verify, on the user's own data, that weighting a unit is the same as repeating it."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from mest._typing import Array
from mest.binding.bound import Bound
from mest.derivatives.numeric import irregular
from mest.exceptions import DataError
from mest.fitting.contract import Estimate, Problem
from mest.fitting.evaluation import Evaluation
from mest.resampling import rows
from mest.solvers.linear import standard_deviations

_TIES = "uses other units' rows without their weights, as a mean, a rank, a lag or len() does"
_EQUATION = "Give a summary such as a mean an equation of its own, or fix it as a number."


def by_weights(problem: Problem, factors: Array, are_copies: bool) -> Problem:
    """With its weights multiplied, and all that follows from them worked out anew."""
    weights = factors if problem.sample.weights is None else problem.sample.weights * factors
    other = problem.reweighted(weights, problem.sample.freq_weights)
    return other.replicated(factors if are_copies else None).settled()


class Trials:
    """Evaluates one model on altered samples, a little off the root.

    Args:
        codes: The unit that is resampled, for each of its rows, if that is not the row.
    """

    def __init__(self, model: Bound, params: Array, errors: Array, codes: Array | None) -> None:
        self._model, self._rng = model, np.random.default_rng(0)
        self._codes = np.arange(model.sample.nobs) if codes is None else codes
        for share in (0.1, 1e-3, 0.0):
            self._params = params + share * errors * irregular(len(params))
            if (whole := self._evaluate(lambda: model)) is not None:
                break
        assert whole is not None  # the last try is at the root
        self._whole = whole

    def _evaluate(self, make: Callable[[], Problem]) -> Evaluation | None:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                found = Evaluation(make().settled().anchored(self._params), self._params)
        except Exception:  # psi is not written for such data
            return None
        return found if np.isfinite(found.total).all() else None

    def _agree(self, first: Evaluation, second: Evaluation) -> bool:
        allowed = 1e-6 * np.sqrt(self._whole.squares) + 1e-12 * np.abs(first.total)
        return bool((np.abs(first.total - second.total) <= allowed).all())

    def _has_rows(self, found: Array, which: Array) -> bool:
        expected = self._whole.rows[which]
        return bool((np.abs(found - expected) <= 1e-6 * np.abs(expected).max(axis=0)).all())

    def _ranks(self) -> Array:
        """For each row, the place of its unit in a random order."""
        codes = np.unique(self._codes, return_inverse=True)[1]
        return self._rng.permutation(codes.max() + 1)[codes]

    @cached_property
    def takes_rows(self) -> bool:
        """Whether psi follows its rows to other places, as a lag or an outside array does not."""
        order = np.argsort(self._ranks(), kind="stable")
        # Units that are in reverse order cannot all be in their old places.
        order = order if (np.diff(order) < 0).any() else np.argsort(-self._codes, kind="stable")
        found = self._evaluate(lambda: rows.as_new_units(self._model, order, 0 * order))
        return found is not None and self._has_rows(found.rows, order)

    def _ignores_those_left_out(self, kept: Array, are_copies: bool) -> bool | None:
        model = self._model
        weighted = self._evaluate(lambda: by_weights(model, 1.0 * kept, are_copies))
        if weighted is None:
            return None
        # A psi that holds arrays of its own needs as many rows as there were.
        found = self._evaluate(lambda: rows.on_some(model, kept)) or self._evaluate(
            lambda: by_weights(
                rows.with_others_replaced(model, kept, self._rng), 1.0 * kept, are_copies
            )
        )
        return None if found is None else self._agree(weighted, found)

    def _counts_copies(self) -> bool:
        ranks = self._ranks()
        for copies in (1.0 * ((ranks + 2) % 4), 1.0 + ranks % 3):
            weighted = self._evaluate(partial(by_weights, self._model, copies, True))
            if weighted is None:
                continue
            # One that does not read the weights cannot misread them.
            if self._has_rows(weighted.rows[copies > 0], copies > 0) or not self.takes_rows:
                return True
            found = self._evaluate(partial(rows.on_copies, self._model, copies))
            if found is not None:
                return self._agree(weighted, found)
        return False

    def weights_will_do(self, are_copies: bool) -> bool | None:
        """None if psi could not be evaluated on any part of the data."""
        ranks = self._ranks()
        count = ranks.max() + 1
        if count < 2:
            return True
        few = max(count // 20, 1)
        for low, high in ((count // 2, count // 2), (few, count - few)):
            masks = ranks >= low, ranks < high
            found = [self._ignores_those_left_out(kept, are_copies) for kept in masks]
            if False in found:
                return False
            if True in found:
                return not are_copies or self._counts_copies()
        return None


def _trials(estimate: Estimate, span: slice, model: Problem, codes: Array | None) -> Trials | None:
    if not isinstance(model := model.moments(), Bound):
        return None
    errors = standard_deviations(estimate.components.sandwich())
    return Trials(model, estimate.params[span], errors[span], codes)


def takes_rows(estimate: Estimate, solved: Problem) -> bool:
    """Whether the fit is one model, which can be fitted to resampled rows."""
    parts = solved.constituents(len(estimate.params))
    if len(parts) > 1 or parts[0].problem is not solved:
        return False
    trials = _trials(estimate, parts[0].span, solved, solved.sample.units.codes)
    return trials is not None and trials.takes_rows


def needs_rows(estimate: Estimate, solved: Problem, are_copies: bool) -> bool:
    """Whether weights do not resample the fit, so that its rows must be. Raises if they cannot."""
    sample = solved.sample
    for span, model, positions in solved.constituents(len(estimate.params)):
        if len(model.constituents(span.stop - span.start)) > 1:
            if who := model.function_across_units(estimate.params[span]):
                raise DataError(
                    f"{who} {_TIES}, so the stack cannot be resampled. {_EQUATION} If it works "
                    "within persons, pass groups= that hold each whole."
                )
            continue
        codes = sample.units.codes
        codes = codes if codes is None or positions is None else codes[positions]
        if model.moments().traits.analytic or not (trials := _trials(estimate, span, model, codes)):
            continue
        if verdict := trials.weights_will_do(are_copies):
            continue
        who = f"The psi of {model.name}"
        if verdict is None:
            raise DataError(
                f"{who} fails on every part of the data that was tried, so it cannot be resampled. "
                "Let it take any rows and weights, or use a sandwich such as cov_type='HC0'."
            )
        if not are_copies:
            obstacle = "a survey's replicates are weights"
        elif model is not solved:
            obstacle = "only weights can resample a stack, margins or estimated weights"
        elif sample.freq_weights is not None and not sample.is_grouped:
            obstacle = "a row that freq_weights repeat can be resampled only by its weight"
        elif trials.takes_rows:
            return True
        else:
            obstacle = (
                "its rows cannot be resampled either, because it depends on their order or on an "
                "array from outside the model. Make a lag a column of the data, or pass groups= "
                "that hold each series whole; put other arrays in the data too"
            )
        raise DataError(f"{who} {_TIES}, and {obstacle}. {_EQUATION}")
    return False
