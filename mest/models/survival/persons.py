"""Which rows with entry times are the pieces of one person's follow-up."""

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.binding.problem import ModelProblem
from mest.exceptions import DataError, listing
from mest.models.survival.inputs import without_rounding

SEEM_SPLIT = "Most late entries are at a time when another row ends, as if persons had several rows"


def _intervals(problem: ModelProblem) -> tuple[Array, Array] | None:
    if getattr(problem.model, "entry", None) is None:
        return None
    time, entry = without_rounding(problem.endog, problem.numeric_column("entry"))
    return entry, time


def successive_rows(problem: ModelProblem) -> tuple[Array, Array]:
    """Each row that a person's next row follows, and that next row.

    Groups are persons if their intervals are disjoint, and clusters of persons if they overlap.
    """
    units, none = problem.sample.units, np.zeros(0, dtype=int)
    if units.codes is None or (intervals := _intervals(problem)) is None:
        return none, none
    (entry, time), codes = intervals, units.codes
    order = np.lexsort((entry, codes))
    follows = np.diff(codes[order]) == 0
    first, second = order[:-1][follows], order[1:][follows]
    overlapping = np.unique(codes[second[entry[second] < time[first]]])
    if not len(overlapping):
        return first, second
    if 2 * len(overlapping) >= len(np.unique(codes[second])):
        return none, none
    raise DataError(
        f"The intervals of the groups {listing(units.labels[overlapping])} overlap, while in most "
        "groups they follow one another, as a person's do. So it is unclear who is to be averaged. "
        "Drop any duplicated rows, and let no row's entry precede the end of the one before."
    )


def _paired_share(problem: ModelProblem, is_shifted: bool = False) -> float:
    """The share of late entries that can be paired with the end of a row, of their group if any.

    With the entries shifted by the finest step between times, it is what chance alone gives.
    """
    if (intervals := _intervals(problem)) is None:
        return 0.0
    (entry, time), codes = intervals, problem.sample.units.codes
    late = entry > entry.min()
    values = np.concatenate([time, entry[late]])
    if is_shifted:
        step = np.diff(np.unique(values)).min(initial=np.ptp(values) or 1.0)
        values = np.round(values / step) + (np.arange(len(values)) >= len(time))
    places, distinct = pd.factorize(values)
    if codes is not None:
        groups = np.concatenate([codes, codes[late]]).astype(np.int64)
        places, distinct = pd.factorize(groups * len(distinct) + places)
    ends, starts = (np.bincount(p, minlength=len(distinct)) for p in np.split(places, [len(time)]))
    return np.minimum(starts, ends).sum() / max(late.sum(), 1)


def seem_split(problem: ModelProblem) -> bool:
    return _paired_share(problem) > 0.5


def doubts_on_units(problem: ModelProblem) -> list[str]:
    """What a fit says if it takes the pieces of persons for independent units."""
    if problem.sample.units.codes is not None or (share := _paired_share(problem)) <= 0.5:
        return []
    if share - _paired_share(problem, is_shifted=True) < 0.25:  # the times are merely coarse
        return []
    return [
        f"{SEEM_SPLIT}, but the standard errors take the rows as independent. Pass the persons as "
        "groups=, which also ends this warning if each has one row."
    ]
