"""A survey's design as plain arrays, and the place of a model's rows in it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array, Raw


class Calibration(NamedTuple):
    """One adjustment, which multiplied the weights `before` by `ratios` to meet `totals`."""

    exog: Array
    names: list[str]
    totals: Array
    method: str
    before: Array
    ratios: Array


class ReplicateWeights(NamedTuple):
    """Columns of full weights. A variance sums their squared deviations times `coefficients`."""

    weights: Array
    names: list[str]
    coefficients: Array
    method: str
    df: int


class Directory(NamedTuple):
    """For a design on Dask, whose rows are placed by their own columns.

    Attributes:
        columns: The column of each of "weights", "strata" and "psu" that was given.
        cells: The PSUs, or without them the strata: "strata" and "psu" hold their labels, "rows"
            and "weight" their totals.
    """

    columns: Mapping[str, str]
    cells: pd.DataFrame


def _nothing(dtype: type) -> Raw:
    return field(default_factory=lambda: np.zeros(0, dtype=dtype))


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """The whole sample. On Dask it has nothing for single rows.

    Attributes:
        psus: Each row's PSU. Unless `is_clustered`, each row is one.
        strata: Each PSU's stratum.
        sizes, fractions: Each stratum's number of sampled PSUs, and their share of all.
    """

    index: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    weights: Array = _nothing(float)
    psus: Array = _nothing(int)
    strata: Array = _nothing(int)
    sizes: Array = _nothing(int)
    fractions: Array = _nothing(float)
    is_clustered: bool = False
    lonely: str = "raise"
    calibrations: tuple[Calibration, ...] = ()
    replicates: ReplicateWeights | None = None
    directory: Directory | None = None

    @property
    def has_psus(self) -> bool:
        """False if the replicate weights are all that is known of the sampling."""
        return self.replicates is None or self.is_clustered or len(self.sizes) > 1

    @property
    def population(self) -> float:
        weights = self.weights if self.directory is None else self.directory.cells["weight"]
        return float(weights.sum())

    @property
    def is_inflated(self) -> bool:
        """Whether the weights stand for more than the sample, unlike those of mean one."""
        n = len(self.weights) if self.directory is None else self.directory.cells["rows"].sum()
        return bool(self.population > 1.001 * n)

    def df(self, strata: Array | slice = slice(None)) -> int:
        """PSUs less strata, over some of the strata."""
        if self.replicates is not None and not self.has_psus:
            return self.replicates.df
        df = int((self.sizes[strata] - 1).sum())
        return df if self.replicates is None else min(df, len(self.replicates.names))

    def equals(self, other: SurveyDesign) -> bool:
        """By value, since a fit that was saved and loaded holds a copy."""

        def parts(design: SurveyDesign) -> list[Raw]:
            given = design.replicates
            return [
                *(design.weights, design.psus, design.strata, design.fractions, design.lonely),
                *(calibration.exog for calibration in design.calibrations),
                *(() if given is None else (given.weights, given.coefficients)),
            ]

        if self is other:
            return True
        ours, theirs = parts(self), parts(other)
        is_alike = len(ours) == len(theirs) and self.index.equals(other.index)
        return is_alike and all(map(np.array_equal, ours, theirs))


@dataclass(frozen=True, eq=False)
class Placement:
    """The `positions` of a sample's rows in a design. With no arguments: one that was removed."""

    design: SurveyDesign = field(default_factory=SurveyDesign)
    positions: Array = _nothing(int)

    @cached_property
    def weights(self) -> Array:
        return self.design.weights[self.positions]

    @property
    def weights_at_each_step(self) -> list[Array]:
        """As they were given, and after each calibration."""
        return [*(step.before[self.positions] for step in self.design.calibrations), self.weights]

    @property
    def psus(self) -> Array:
        return self.design.psus[self.positions]

    def take(self, chosen: Array | slice) -> Placement:
        return Placement(self.design, self.positions[chosen])
