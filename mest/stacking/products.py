"""What `weights=` takes: results of weight models, multiplied by each other or by known ones."""

from __future__ import annotations

import abc
import numbers
from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.binding.estimated import EstimatedWeights
from mest.data.columns import snapshot, to_pandas
from mest.data.rows import Rows
from mest.exceptions import DataError
from mest.results.results import EstimatingEquationResults
from mest.stacking.matching import MatchedWeights
from mest.stacking.weight_fits import WeightFit


class Multipliable(EstimatedWeights):
    # So that a Series or an array on the left leaves the product to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @abc.abstractmethod
    def factors(self) -> tuple[Raw, ...]:
        """The results of weight models, and the known weights, whose product these are."""

    def __mul__(self, other: Raw) -> WeightProduct:
        return WeightProduct((*self.factors(), *_factors(other)))

    def __rmul__(self, other: Raw) -> WeightProduct:
        return WeightProduct((*_factors(other), *self.factors()))

    def __mest_match__(self, rows: Rows, given: Mapping[str, Raw]) -> MatchedWeights:
        return MatchedWeights(*_split(self), rows, given)


class WeightProduct(Multipliable):
    """A product of estimated and known weights, for any model's `weights=`."""

    def __init__(self, factors: tuple[Raw, ...]) -> None:
        self._factors = factors
        fits = _split(self)[0]
        for j, fit in enumerate(fits):
            if fit.is_among(fits[:j]):
                raise DataError(
                    f"The weight model {fit.name!r} is in the product twice, so its weights would "
                    "be squared. Multiply by each weight model once."
                )

    def factors(self) -> tuple[Raw, ...]:
        return self._factors

    @property
    def weights(self) -> pd.Series:
        """The plain values on the rows of the first weight model. They count as known."""
        fits, known = _split(self)
        rows = fits[0].problem.sample.rows
        values = MatchedWeights(fits, known, rows, {}).plain_values()
        return pd.Series(values, rows.index, name="weights")

    def __repr__(self) -> str:
        fitted = sum(isinstance(factor, Multipliable) for factor in self._factors)
        return f"<WeightProduct: {fitted} estimated, {len(self._factors) - fitted} known>"


def _factors(weights: Raw) -> tuple[Raw, ...]:
    if isinstance(weights, Multipliable):
        return weights.factors()
    values = to_pandas(weights)
    is_column = isinstance(values, pd.Series | np.ndarray | list | tuple) and np.ndim(values) == 1
    if isinstance(values, numbers.Real) and not 0 < float(values) < np.inf:
        raise DataError(f"Weights can be multiplied only by a positive number, not {values!r}.")
    if not (is_column or isinstance(values, str | numbers.Real)):
        raise DataError(
            "Estimated weights can be multiplied by the results of TreatmentWeights or "
            "ObservationWeights (call fit() first), one column of known weights, its name or a "
            f"number, but not by the type {type(weights).__name__}."
        )
    return (np.array(values) if isinstance(values, list | tuple) else snapshot(values),)


def _split(weights: Multipliable) -> tuple[list[WeightFit], list[Raw]]:
    factors = weights.factors()
    results = [cast(EstimatingEquationResults, f) for f in factors if isinstance(f, Multipliable)]
    return list(map(WeightFit.of, results)), [f for f in factors if not isinstance(f, Multipliable)]


def weight_fits(weights: Raw) -> list[WeightFit]:
    """The weight models in whatever was given as `weights=`."""
    return _split(weights)[0] if isinstance(weights, Multipliable) else []
