"""What small-sample factors count: the rows, units and parameters of each model in a fit.

An ordinary fit is one stage. A stack has one for each model and one for its target, and each
stage's equations get their own factor, so that no model's errors depend on its neighbours.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.exceptions import DataError

# Below this many units or clusters, an uncorrected sandwich is noticeably too small.
FEW_UNITS = 40
RECOMMENDED = "cov_type='HC2', cov_kwds={'df': 'satterthwaite'}"


class Stage(NamedTuple):
    """Equations that are solved together, and the data that have any weight in them.

    Attributes:
        spent: The number of parameters that its residuals have paid for.
        present: A mask of its units, or None for all.
        follows: Whether it uses the estimates of earlier stages.
    """

    span: slice
    spent: int
    nobs: int
    n_units: int
    present: Array | None = None
    follows: bool = False


def inflated(meat: Array, stages: Sequence[Stage], factors: Array) -> Array:
    """The meat with each stage's equations multiplied by the root of its factor."""
    if len(stages) == 1:
        return meat * factors[0]
    roots = np.ones(len(meat))
    for stage, factor in zip(stages, factors):
        roots[stage.span] = np.sqrt(factor)
    return meat * np.outer(roots, roots)


def _residual_df(count: int, stage: Stage, what: str, counted: str, remedy: str) -> int:
    if count <= stage.spent:
        raise DataError(
            f"{what} needs more {counted} than parameters, but there are {count:,} and "
            f"{stage.spent}. {remedy}"
        )
    return count - stage.spent


def unit_factors(stages: Sequence[Stage], what: str, remedy: str) -> Array:
    """m / (m − k) for each stage."""
    return np.array([s.n_units / _residual_df(s.n_units, s, what, "units", remedy) for s in stages])


def cluster_factors(stages: Sequence[Stage], n_clusters: Array) -> Array:
    """G / (G − 1) × (n − 1) / (n − k) for each stage."""
    remedy = "Pass use_correction=False."
    left = [_residual_df(s.nobs, s, "use_correction", "rows", remedy) for s in stages]
    return n_clusters / np.maximum(n_clusters - 1, 1) * [s.nobs - 1 for s in stages] / left


def count_clusters(stages: Sequence[Stage], codes: Array, kept: Array | slice) -> Array:
    """How many clusters each stage has weight in, given the codes of the `kept` units."""
    own = (codes if s.present is None else codes[s.present[kept]] for s in stages)
    return np.array([np.count_nonzero(np.bincount(part)) for part in own])


def contrast_df(stages: Sequence[Stage], df: Array, contrasts: Array) -> Array:
    """For each row, the fewest degrees of freedom among the stages whose parameters it holds."""
    if len(stages) == 1:
        return np.full(len(contrasts), df[0])
    used = np.column_stack([(contrasts[:, stage.span] != 0).any(axis=1) for stage in stages])
    return np.where(used, df, df.max()).min(axis=1)
