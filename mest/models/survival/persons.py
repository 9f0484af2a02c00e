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


def seem_split(problem: ModelProblem) -> bool:
    """Whether most late entries can be paired with the end of a row, of their group if any."""
    if (intervals := _intervals(problem)) is None:
        return False
    (entry, time), codes = intervals, problem.sample.units.codes
    late = entry > entry.min()
    places, distinct = pd.factorize(np.concatenate([time, entry[late]]))
    if codes is not None:
        groups = np.concatenate([codes, codes[late]]).astype(np.int64)
        places, distinct = pd.factorize(groups * len(distinct) + places)
    ends, starts = (np.bincount(p, minlength=len(distinct)) for p in np.split(places, [len(time)]))
    return bool(2 * np.minimum(starts, ends).sum() > late.sum())


def doubts_on_units(problem: ModelProblem) -> list[str]:
    """What a fit says if it takes the pieces of persons for independent units."""
    if problem.sample.units.codes is not None or not seem_split(problem):
        return []
    return [
        f"{SEEM_SPLIT}, but the standard errors take the rows as independent. Pass the persons as "
        "groups=, which also ends this warning if each has one row."
    ]
