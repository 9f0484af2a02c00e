"""The rows of a fit, with their units and weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.rows import Rows
from mest.data.survey import Placement
from mest.data.units import Units


@dataclass(frozen=True, eq=False)
class Sample:
    """Which rows are used, which unit each belongs to, and how much it counts.

    Attributes:
        groups: Each row's label, if the units are groups of rows.
        weights: Sampling weights. Inside a stack they may be traced.
        freq_weights: Counts of identical rows.
        estimated: If `weights` came from weight models, the `Joining` that allows for those.
        survey: The place of the rows in a survey's design.
    """

    rows: Rows
    units: Units
    groups: Array | None = None
    weights: Array | None = None
    freq_weights: Array | None = None
    estimated: Any = None
    survey: Placement | None = None

    @classmethod
    def empty(cls, is_grouped: bool = False) -> Sample:
        nothing = pd.RangeIndex(0)
        return cls(Rows(nothing), Units(nothing, np.zeros(0, dtype=int) if is_grouped else None))

    @cached_property
    def nobs(self) -> int:
        return len(self.rows)

    @property
    def is_grouped(self) -> bool:
        return self.units.codes is not None

    @cached_property
    def multiplier(self) -> Array | None:
        """What multiplies each row of psi in its sum, or None for one."""
        weights, counts = self.weights, self.freq_weights
        return counts if weights is None else weights if counts is None else weights * counts

    @cached_property
    def square_multiplier(self) -> Array | None:
        """What multiplies the square of each row, for rows that are independent."""
        return self.freq_weights if self.weights is None else self.weights * self.row_weights

    @property
    def within_unit_multiplier(self) -> Array | None:
        """What multiplies a row in its unit's sum: a repeated row that is a unit stands once."""
        return self.multiplier if self.is_grouped else self.weights

    @property
    def row_weights(self) -> Array:
        return np.ones(self.nobs) if self.multiplier is None else self.multiplier

    @property
    def row_counts(self) -> Array:
        return np.ones(self.nobs) if self.freq_weights is None else self.freq_weights

    def take(self, chosen: Array | slice) -> Sample:
        """Some of the rows, by position. Groups keep their codes, even if they lose every row."""
        old, units = self.rows, self.units
        positions = np.arange(*chosen.indices(self.nobs)) if isinstance(chosen, slice) else chosen
        rows = Rows(old.source, positions if old.positions is None else old.positions[positions])
        groups, weights, counts = (
            None if values is None else values[chosen]
            for values in (self.groups, self.weights, self.freq_weights)
        )
        if units.codes is None:
            units = Units(units.labels[chosen], None, counts)
        else:
            units = Units(units.labels, units.codes[chosen], units.counts)
        survey = None if self.survey is None else self.survey.take(chosen)
        return Sample(rows, units, groups, weights, counts, survey=survey)

    def without_data(self) -> Sample:
        """It only remembers whether there was a design."""
        return replace(Sample.empty(), survey=self.survey and Placement())

    def reweighted(self, weights: Array | None, freq_weights: Array | None) -> Sample:
        """The same rows, with these weights in place of the present ones."""
        units = self.units if self.is_grouped else Units(self.units.labels, None, freq_weights)
        return replace(self, units=units, weights=weights, freq_weights=freq_weights)
