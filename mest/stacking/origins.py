"""Tell from their values that numbers were worked out from a model of the stack."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from functools import cached_property

import numpy as np

from mest._typing import Array
from mest.stacking.alignment import differs, is_function_of, numeric_columns, proportional
from mest.stacking.member import Member
from mest.stacking.views import predict
from mest.stacking.weight_fits import product_among
from mest.stacking.world import MemberState, World

_SAMPLE = 1000


def _is_unrounded(values: Array) -> Array:
    """Round numbers can agree by chance."""
    return np.abs(values * 1e3 - np.round(values * 1e3)) > 1e-4


def _agree_in_part(values: Array, other: Array) -> bool:
    """A prediction under an override, say, is the fitted value on the rows that were so treated."""
    same = np.abs(values - other) < 1e-9 * np.abs(other)
    return int((same & _is_unrounded(other)).sum()) >= 5


def _is_multiple(values: Array, other: Array) -> bool:
    known = np.isfinite(values + other)
    values, other = values[known], other[known]
    varies = len(other) >= 5 and np.ptp(other) > 1e-3 * np.abs(other).mean()
    return bool(varies) and proportional(other, values)


class _Origin:
    """One model as it was fitted, on a sample of the rows."""

    def __init__(self, state: MemberState, origins: Origins) -> None:
        self._state, self._member, self._origins = state, state.member, origins
        problem = self._member.problem
        is_vector = np.shape(problem.endog) == (problem.sample.nobs,)
        self._outcome = origins.of_member(self._member, problem.endog if is_vector else None)
        is_binary = np.isin(self._outcome[np.isfinite(self._outcome)], (0, 1)).all()
        self.arms = [self._outcome == 0, self._outcome == 1] if is_binary else []

    @cached_property
    def means(self) -> list[Array]:
        """Its predictions, a column for each category if it has several."""
        member, state = self._member, self._state.as_fitted()
        try:
            is_whole = member.positions is None
            values = member.problem.predictor()(state.params) if is_whole else predict(state)
        except Exception:  # not every model predicts
            return []
        if np.shape(values)[:1] != (len(state.earlier.index),):
            return []
        sample = np.asarray(values, dtype=float)[self._origins.rows]
        return list(sample.reshape(len(sample), -1).T)

    @cached_property
    def given(self) -> list[Array]:
        """What the model was fitted to, which is not made from it however alike they are."""
        member, origins = self._member, self._origins
        exog = () if member.problem.exog is None else member.problem.exog.T
        return [
            *(values for name, values in origins.columns.items() if member.reads(name)),
            *(origins.of_member(member, column) for column in exog),
            self._outcome,
        ]

    @cached_property
    def weights(self) -> Array:
        """Those that a weight model gives, and NaN for any other."""
        member = self._member
        own = member.problem.estimated_weights(self._state.as_fitted().params)
        return self._origins.of_member(member, own)

    def gives(self, values: Array, is_weight: bool) -> bool:
        if _is_multiple(values, self.weights):
            return True
        for mean in self.means:
            if self._is_usual_form(values, mean, is_weight):
                if not any(_agree_in_part(values, given) for given in self.given):
                    return True
            elif self._is_on_curve(values, mean):
                return True
        return False

    def _is_usual_form(self, values: Array, mean: Array, is_weight: bool) -> bool:
        """These show even where the predictions take only a few values."""
        forms, inverses = [mean, np.log(mean), self._outcome - mean], []
        if self.arms:
            odds = mean / (1 - mean)
            inverses = [1 / mean, 1 / (1 - mean), odds, 1 / odds]
            forms += [1 - mean, np.log(odds), *inverses]
        return any(_agree_in_part(values, form) for form in forms) or any(
            _is_multiple(values[arm], form[arm])
            for arm in self.arms * is_weight
            for form in inverses
        )

    def _is_on_curve(self, values: Array, mean: Array) -> bool:
        curves: list[tuple[Array | slice, Array]] = [(r, mean) for r in (slice(None), *self.arms)]
        curves += [] if self.arms else [(slice(None), self._outcome - mean)]
        return any(
            is_function_of(values[rows], along[rows])
            and not any(is_function_of(values[rows], given[rows]) for given in self.given)
            for rows, along in curves
        )


class Origins:
    """Works on a sample of the rows, so its cost does not grow with them."""

    def __init__(self, models: World) -> None:
        self._models, self._n = models, len(models.index)
        self.rows = np.sort(np.random.default_rng(0).choice(self._n, min(self._n, _SAMPLE), False))
        self.table = models.data.take(self.rows)
        self.columns = dict(numeric_columns(self.table))
        self._places = {
            m.name: m.on_all_rows(np.arange(m.sample.nobs), self._n, -1)[self.rows]
            for m in (state.member for state in models.values())
        }
        # What `stale.made_from` found, which each prediction under overrides asks again.
        self.searched: dict[tuple[Hashable, ...], Array] = {}
        self.fits = {name: _Origin(state, self) for name, state in models.items()}

    def of_member(self, member: Member, values: Array | None) -> Array:
        """The sample of values on a member's own rows, with NaN on the others."""
        places = self._places[member.name]
        return np.where(places >= 0, np.nan if values is None else values[places], np.nan)

    def find(self, values: Array, but: Collection[str] = (), is_weight: bool = False) -> str | None:
        """Where a sample of values came from, as a phrase; never from the models `but`."""
        if not (np.nan_to_num(values, posinf=0, neginf=0) % 1).any():
            return None
        names = [name for name in self.fits if name not in but]
        weighting = [name for name in names if np.isfinite(self.fits[name].weights).any()]
        if len(chosen := product_among(values, [self.fits[n].weights for n in weighting])) > 1:
            return f"worked out from models {' and '.join(repr(weighting[j]) for j in chosen)}"
        for name in names:
            if self.fits[name].gives(values, is_weight):
                return f"worked out from model {name!r}"
        found = (f"estimated for model {name!r}" for name in names if self._is_input(values, name))
        return next(found, None)

    def _is_input(self, values: Array, name: str) -> bool:
        """Whether a function gave the model these values, other than by passing data on."""
        state = self._models[name]
        for role, own in state.member.fitted_inputs.items():
            generated = self.of_member(state.member, own)
            known = np.isfinite(values + generated)
            if _is_multiple(values, generated) and (
                role == "weights" or not differs(values[known], generated[known]).any()
            ):
                given = (column for first in state.earlier for column in self.fits[first].given)
                return not any(_is_multiple(values, column) for column in given)
        return False

    @cached_property
    def stored(self) -> dict[Hashable, str]:
        """The columns of the data that hold estimates, and where each came from."""
        found = {name: self.find(values, is_weight=True) for name, values in self.columns.items()}
        return {name: origin for name, origin in found.items() if origin}
