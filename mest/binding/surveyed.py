"""A model's `weights=` and `survey=`, as the plain weights that its constructor works with."""

from collections.abc import Mapping
from typing import NamedTuple

from mest._typing import Array, Raw
from mest.binding import estimated
from mest.data.columns import as_floats
from mest.data.rows import Rows
from mest.data.sample import Sample
from mest.data.survey import Placement
from mest.exceptions import DataError
from mest.surveys import attaching


class Origin(NamedTuple):
    """Where the weights came from, on the rows that a model was asked to use."""

    matched: estimated.Matched | None
    placement: Placement | None

    def on(self, sample: Sample, kept: Array | None) -> Sample:
        """The model's sample, which is the rows `kept` of those, knowing that."""
        if self.matched is not None:
            sample = self.matched.on(sample, kept)
        if self.placement is None:
            return sample
        own = self.placement
        if kept is not None and len(kept) < len(own.positions):
            own = own.take(kept)
        if self.matched is None and not attaching.is_multiple(sample.row_weights, own.weights):
            raise DataError(
                "The model changed its weights or the order of its rows, so they no longer match "
                "the survey design. Its __init__ must pass weights on as they are."
            )
        return attaching.under(sample, own)


def match(
    rows: Rows, given: Mapping[str, Raw], missing: str, survey: Raw
) -> tuple[dict[str, Raw], Origin | None]:
    """A model's arguments with plain weights, and the weight models or design behind those."""
    placement = None
    if survey is not None:
        others = {name: values for name, values in given.items() if name != "weights"}
        placement = attaching.placement_of(survey, rows, others)
    plain, matched = estimated.match(rows, given, missing)
    if matched is not None:
        placement = matched.under(placement)
        plain["weights"] = matched.values
    elif placement is None:
        return plain, None
    else:
        if plain.get("weights") is not None:
            known = as_floats(rows.select(plain["weights"], "weights"), "weights").ravel()
            if not attaching.is_multiple(known, placement.weights):
                raise DataError(attaching.OTHER_WEIGHTS)
        plain["weights"] = placement.weights
    if placement is not None and plain.get("freq_weights") is not None:
        raise DataError(attaching.NO_COUNTS)
    return plain, Origin(matched, placement)
