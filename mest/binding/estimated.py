"""Weights that were estimated, as a model is given them. `stacking` supplies the rest."""

import abc
from collections.abc import Mapping
from typing import Protocol

from mest._typing import Array, Raw
from mest.data.columns import is_dask
from mest.data.rows import Rows
from mest.data.sample import Sample
from mest.data.survey import Placement
from mest.exceptions import DataError
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate
from mest.fitting.settings import Settings


class Joining(Protocol):
    """What a sample holds as `estimated`."""

    def join(self, estimate: Estimate, settings: Settings, choice: CovarianceChoice) -> Estimate:
        """From an estimate that took the weights as known, one with the weight models before it."""


class Matched(Protocol):
    """Estimated weights on the rows that a model was asked to use.

    Attributes:
        values: NaN where a row has no weight.
    """

    values: Array

    def refuse_gaps(self) -> None: ...

    def under(self, placement: Placement | None) -> Placement | None:
        """Multiply `values` by the weights of this design or the weight models', and give it."""

    def on(self, sample: Sample, kept: Array | None) -> Sample:
        """The model's sample, which is the rows `kept` of those, with its `Joining` and units."""


class EstimatedWeights(abc.ABC):
    """The results of a weight model, or a product of them and of known weights."""

    @abc.abstractmethod
    def __mest_match__(self, rows: Rows, given: Mapping[str, Raw]) -> Matched:
        """Find and verify the rows. `given` holds the model's arrays and keywords on them."""


def refuse_on_dask(weights: Raw, data: Raw) -> None:
    if isinstance(weights, EstimatedWeights) and is_dask(data):
        raise DataError(
            "Estimated weights are not available on Dask, since their rows must be matched in "
            "memory. Use IPW or DoublyRobust there, or compute() the columns that are needed."
        )


def are_estimated(given: Mapping[str, Raw]) -> bool:
    """Whether the weights among a model's arguments are. Raises for what was meant to be."""
    for name, values in given.items():
        if name != "weights" and isinstance(values, EstimatedWeights):
            raise DataError(
                f"Estimated weights can be given only as weights=, not as {name}. Their plain "
                "values are in .weights, and count as known."
            )
    if isinstance(weights := given.get("weights"), EstimatedWeights):
        return True
    if hasattr(type(weights), "predict"):
        raise DataError(
            f"weights cannot be of type {type(weights).__name__}. To estimate them, build a "
            "TreatmentWeights or ObservationWeights, call fit() and pass its results."
        )
    return False


def match(
    rows: Rows, given: Mapping[str, Raw], missing: str
) -> tuple[dict[str, Raw], Matched | None]:
    """A model's arguments with plain values for any estimated weights, and those weights."""
    if not are_estimated(given):
        return dict(given), None
    others = {name: v for name, v in given.items() if name != "weights" and v is not None}
    matched = given["weights"].__mest_match__(rows, others)
    if missing != "drop":
        matched.refuse_gaps()
    return {**given, "weights": matched.values}, matched
