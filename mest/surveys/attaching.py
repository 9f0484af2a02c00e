"""Put a sample under a design, whose weights it takes and whose PSUs must hold its units."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats, to_pandas
from mest.data.rows import Rows
from mest.data.sample import Sample
from mest.data.survey import Placement, SurveyDesign
from mest.exceptions import DataError, listing, warn
from mest.surveys.matching import locate, match
from mest.surveys.survey import parts_of

OTHER_WEIGHTS = (
    "weights= conflicts with survey=, which has its own weights. Leave the known weights out, or "
    "make the Survey with the product. The results of weight models multiply the design's."
)
NO_COUNTS = (
    "freq_weights cannot go with survey=. If they are sampling weights, give them to the Survey; "
    "if they count rows, repeat those rows before making it."
)
NEST_GROUPS = (
    "Leave groups= out, since the design allows for clustering, or give groups that each lie "
    "within one PSU."
)


def _columns(given: Mapping[str, Raw]) -> Iterator[tuple[str | None, Array]]:
    """The numbers among a model's arrays, which are checked for themselves later."""
    for values in map(to_pandas, given.values()):
        if isinstance(values, pd.Series | pd.DataFrame):
            named = values.items() if values.ndim == 2 else [(values.name, values)]
        elif isinstance(values, np.ndarray):
            named = [(None, column) for column in values.reshape(len(values), -1).T]
        else:
            continue
        for name, column in named:
            if column.dtype.kind in "biuf":
                yield name if isinstance(name, str) else None, as_floats(column, "data")


def placement_of(survey: Raw, rows: Rows, given: Mapping[str, Raw]) -> Placement:
    """`survey` is the user's, or the design of fits that have been checked against `rows`."""
    if isinstance(survey, SurveyDesign):
        return Placement(survey, locate(rows, survey.index))
    design, table = parts_of(survey)
    if table is None:
        raise DataError(
            "The Survey is of a Dask DataFrame, but the model's data are in memory. Fit the model "
            "on Dask, or make the Survey of the computed data."
        )
    return Placement(design, match(rows, design, table, _columns(given)))


def is_multiple(given: Array, weights: Array) -> bool:
    if given.shape != weights.shape or given.any() != weights.any():
        return False
    return np.array_equal(given, weights) or np.allclose(
        given * weights.sum(), weights * given.sum(), 1e-6, 0
    )


def warn_if_counted_twice(name: str, given: Array | None, placement: Placement | None) -> None:
    """Only a warning: under sampling in proportion to size, precisions can be the weights."""
    if given is None or placement is None or not (given != given[:1]).any():
        return
    if any(is_multiple(given, weights) for weights in placement.weights_at_each_step):
        warn(
            f"{name} are proportional to the weights of survey=, which multiply them, so they "
            f"count twice. Leave {name} out, unless they are the rows' precisions as well."
        )


def check_fit(who: str, own: Placement | None, placement: Placement) -> None:
    """Raise unless a fit that has a design has this one, and these rows of it."""
    if own is None:
        return
    if not own.design.equals(placement.design):
        raise DataError(
            f"{who} was fitted under another survey design. Give every model the same Survey."
        )
    if not np.array_equal(own.positions, placement.positions):
        raise DataError(
            f"{who} has other rows of the survey design than the labels of the data say. Select "
            "every model's rows from the Survey's data, and keep their index."
        )


def under(sample: Sample, placement: Placement) -> Sample:
    design, units = placement.design, sample.units
    if sample.freq_weights is not None:
        raise DataError(NO_COUNTS)
    if units.codes is not None and (design.is_clustered or design.replicates is None):
        psus, psu_of = placement.psus, np.empty(len(units), dtype=int)
        psu_of[units.codes] = psus
        if len(split := np.unique(units.codes[psu_of[units.codes] != psus])):
            which = "" if design.is_clustered else ", which without psu= are rows"
            raise DataError(
                f"groups conflict with survey=: the groups {listing(units.labels[split])} lie in "
                f"several PSUs{which}. {NEST_GROUPS}"
            )
    return replace(sample, survey=placement)
