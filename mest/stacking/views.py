"""The models of a stack, as users' functions get them."""

from collections.abc import Callable, Iterator, Mapping
from typing import NoReturn

import numpy as np

from mest._typing import Array, Raw
from mest.data.columns import any_in_row
from mest.derivatives.traced import value_of
from mest.exceptions import DataError, MestError, listing
from mest.inference.named import named
from mest.stacking.prediction import Prediction
from mest.stacking.world import MemberState, World

# What stands for the attributes of a fit whose names hold these.
_INSTEAD = {
    "fitted": ".predict(), or .linear_predictor() for a Logit, Probit or Poisson fit",
    "mse": ".scale",
    "resid": "the outcome less .predict()",
}
Predict = Callable[[MemberState, str, Raw, dict[str, Raw]], Array]


def predict(
    state: MemberState, which: str = "mean", table: Raw = None, keywords: Mapping[str, Raw] = {}
) -> Array:
    is_plain = table is None and not keywords
    if is_plain and which in state.predictions:
        return state.predictions[which].copy()
    try:
        if which == "weights":
            values = _weights(state)
        else:
            values = Prediction(state, which, table, keywords).values()
    except MestError as error:
        verb = "give weights" if which == "weights" else "predict"
        raise DataError(f"Model {state.member.name!r} cannot {verb}: {error}") from error
    if len(values) == len(state.earlier.index):
        gaps = any_in_row(np.isnan(value_of(values)))
        state.gaps = gaps if state.gaps is None else gaps | state.gaps
    if is_plain:
        state.predictions[which] = values.copy()
    return values


def _weights(state: MemberState) -> Array:
    member = state.member
    if changed := [name for name in state.earlier.settings if member.reads(name)]:
        raise DataError(
            f"its weights are those of the rows as they were, so {listing(changed)} cannot be set. "
            "Work the function out from .predict() instead."
        )
    weights = state.with_arrays().estimated_weights(state.params)
    if weights is None:
        raise DataError(
            "it is no TreatmentWeights or ObservationWeights. Work them out from its .predict()."
        )
    return member.on_all_rows(weights, len(state.earlier.index), np.nan)


class ModelView:
    """A stacked model at the current parameters: what `models[name]` is."""

    def __init__(self, state: MemberState, answer: Predict, reads: set[str]) -> None:
        self._state, self._answer, self._reads = state, answer, reads

    def _read(self) -> MemberState:
        self._reads.add(self._state.member.name)
        return self._state

    @property
    def params(self) -> Array:
        """Its parameters, indexed by name or position."""
        state, member = self._read(), self._state.member
        if member.scale is not None and member.scale.is_added and member.find_scale is None:
            return named(state.all_params[:-1], member.names[:-1])
        return named(state.params, member.names)

    @property
    def scale(self) -> float:
        """Its scale, as the fit defines that."""
        state, member = self._read(), self._state.member
        if member.find_scale is not None:
            member.scale = member.scale or member.find_scale()
            return member.scale.value
        if member.scale is None:
            raise DataError(
                f"The scale of model {member.name!r} was not read when the stack was built, so it "
                "is not one of its parameters. Read it on every call, at the top of the function."
            )
        return state.all_params[-1] if member.scale.is_parameter else member.scale.value

    @property
    def weights(self) -> Array:
        """A weight model's weights on every row of the stack, with NaN on those that it lacks."""
        return self._answer(self._read(), "weights", None, {})

    def predict(self, data: Raw = None, /, **overrides: Raw) -> Array:
        """The mean on every row of the stack, with the given columns set to other values.

        Given `data`, it is what the fit's own `predict(data)` gives.
        """
        return self._answer(self._read(), "mean", data, overrides)

    def linear_predictor(self, data: Raw = None, /, **overrides: Raw) -> Array:
        """Like `predict`, before the inverse link."""
        return self._answer(self._read(), "linear", data, overrides)

    def __getattr__(self, name: str) -> NoReturn:
        hint = next((f" Use {use}." for part, use in _INSTEAD.items() if part in name), "")
        raise AttributeError(
            f"A model in a stack has no {name!r}, only what follows its parameters: params, scale, "
            f"weights, predict() and linear_predictor().{hint}"
        )


class Models(Mapping[str, ModelView]):
    """What `models` is. `answer` makes its predictions, and `reads` is told which are used."""

    def __init__(self, world: World, answer: Predict = predict, reads: set[str] | None = None):
        self._world, self._answer, self._reads = world, answer, set() if reads is None else reads

    def __getitem__(self, name: str) -> ModelView:
        return ModelView(self._world[name], self._answer, self._reads)

    def __iter__(self) -> Iterator[str]:
        return iter(self._world)

    def __len__(self) -> int:
        return len(self._world)
