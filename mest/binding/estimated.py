"""Weights that were estimated, which `weights=` takes alone or in a product."""

from __future__ import annotations

import abc
import functools
import operator
from dataclasses import dataclass

import pandas as pd

from mest._typing import Raw

# The results of a weight model, or known weights as the user gave them.
Factor = Raw


class EstimatedWeights(abc.ABC):
    # So that a Series or an array on the left leaves the product to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @abc.abstractmethod
    def factors(self) -> tuple[Factor, ...]: ...

    def __mul__(self, other: Raw) -> WeightProduct:
        return WeightProduct((*self.factors(), *_factors(other)))

    def __rmul__(self, other: Raw) -> WeightProduct:
        return WeightProduct((*_factors(other), *self.factors()))


def _factors(weights: Raw) -> tuple[Factor, ...]:
    return weights.factors() if isinstance(weights, EstimatedWeights) else (weights,)


@dataclass(eq=False)
class WeightProduct(EstimatedWeights):
    _factors: tuple[Factor, ...]

    def factors(self) -> tuple[Factor, ...]:
        return self._factors

    @property
    def weights(self) -> pd.Series:
        """The plain values, which count as known."""
        plain = (getattr(factor, "weights", factor) for factor in self._factors)
        return functools.reduce(operator.mul, plain)
