"""Rows that a model keeps without reading their covariates, as a formula meets them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import any_in_row
from mest.data.design import Coding, Design
from mest.data.factors import Evaluated
from mest.data.inputs import Unread

Sides = Mapping[str, list[list[str]]]


def unread_rows(
    find: Unread | None, outcomes: Sides, values: dict[str, Evaluated], keywords: dict[str, Raw]
) -> Array | None:
    if find is None:
        return None
    gaps = [value.missing() for value in values.values()]
    gaps += [any_in_row(pd.isna(array)) for array in keywords.values()]
    given = {name: _numbers(values[terms[0][0]]) for name, terms in outcomes.items()}
    rows = find(given | keywords, ~np.any(gaps, axis=0))
    return rows if rows.any() else None


def _numbers(outcome: Evaluated) -> Array:
    """Labels count as gaps here, and are refused with the outcome."""
    if outcome.numbers is not None:
        return outcome.numbers
    levels = [level if isinstance(level, int | float) else np.nan for level in outcome.levels]
    return np.array([*levels, np.nan], dtype=float)[outcome.codes]


def set_aside_levels(
    designs: Sides, codings: dict[str, Coding], values: dict[str, Evaluated], unread: Array
) -> dict[str, list[Raw]]:
    """Take out of the codings, and return, the levels that only the `unread` rows have."""
    spare = {}
    for name in {name for terms in designs.values() for term in terms for name in term}:
        if (levels := codings[name].levels) is not None:
            used = values[name].take(~unread).used_levels()
            if 0 < len(used) < len(levels):
                codings[name].levels = used
                spare[name] = [level for level in levels if level not in used]
    return spare


def admit_levels(design: Design, spare: dict[str, list[Raw]]) -> None:
    """Let a settled design take those levels, for which its columns are NaN."""
    for name in spare.keys() & design.levels.keys():
        design.levels[name] = [*design.levels[name], *spare[name]]
    for product in design.products:
        for j, (name, contrast) in enumerate(product):
            if name in spare and contrast is not None:
                gaps = np.full((len(spare[name]), contrast.shape[1]), np.nan)
                product[j] = name, np.vstack([contrast, gaps])
