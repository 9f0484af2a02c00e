"""A fitted weight model, as the models that are weighted by it hold it."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.derivatives.traced import value_of
from mest.fitting.contract import Problem
from mest.results.results import EstimatingEquationResults, inference_of
from mest.stacking.alignment import proportional
from mest.stacking.fitted import Fitted, described, from_mest


@dataclass(eq=False)
class WeightFit:
    """It holds no results, which their owner may strip of their data.

    Attributes:
        terms, clusters, dependence: As in `Fitted`.
    """

    problem: Problem
    params: Array
    names: list[str]
    terms: dict[str, list[str]]
    clusters: Array | None
    dependence: str | None

    @classmethod
    def of(cls, results: EstimatingEquationResults) -> WeightFit:
        fitted = from_mest(_name(inference_of(results).problem), results)
        parts = fitted.params, fitted.names, fitted.terms, fitted.clusters, fitted.dependence
        return cls(fitted.problem, *parts)

    @property
    def name(self) -> str:
        return _name(self.problem)

    @property
    def title(self) -> str:
        """For the summary."""
        return f"{self.problem.name}({self.name[8:-1]})"

    @property
    def values(self) -> Array:
        return cast(Array, self.problem.estimated_weights(self.params))

    def is_same(self, other: WeightFit | Fitted) -> bool:
        """By its values, since it may have been fitted again, or saved and loaded."""
        if other.names != self.names or not np.array_equal(other.params, self.params):
            return False
        theirs = other.problem.estimated_weights(other.params)
        has_rows = other.problem.sample.rows.index.equals(self.problem.sample.rows.index)
        return has_rows and theirs is not None and np.array_equal(theirs, self.values)

    def is_among(self, others: Iterable[WeightFit]) -> bool:
        return any(map(self.is_same, others))

    def place_in(self, others: Sequence[WeightFit]) -> int:
        return next(j for j, other in enumerate(others) if self.is_same(other))

    def as_fitted(self) -> Fitted:
        fitted = described(self.problem, self.problem, self.params, self.names)
        return replace(fitted, terms=self.terms, clusters=self.clusters, dependence=self.dependence)


def _name(problem: Problem) -> str:
    return f"weights[{', '.join(problem.source.names.get('endog') or ['y'])}]"


def factors_of(problem: Problem) -> Sequence[WeightFit]:
    """The weight models whose product a problem is weighted by."""
    return () if problem.sample.estimated is None else problem.sample.estimated.factors


def with_sources(factors: Iterable[WeightFit]) -> list[WeightFit]:
    """Each once, and after any whose weights it was itself fitted under."""
    found: list[WeightFit] = []
    for factor in factors:
        for fit in (*with_sources(factors_of(factor.problem)), factor):
            found += [] if fit.is_among(found) else [fit]
    return found


def product_among(values: Array, factors: Sequence[Array]) -> tuple[int, ...]:
    """The places of up to four factors of whose product the values are a multiple, if any."""
    for size in range(1, 5):
        for chosen in itertools.combinations(range(len(factors)), size):
            product = np.prod([factors[j] for j in chosen], axis=0)
            # Zeros prove nothing: a column that marks the seen rows has them too.
            rows = np.isfinite(values) & (product > 0)
            varies = rows.sum() >= 5 and np.ptp(product[rows]) > 1e-3 * product[rows].mean()
            if varies and proportional(product[rows], values[rows]):
                return chosen
    return ()


def free_name(name: str, taken: Collection[str]) -> str:
    candidates = (name + f"_{number}" * (number > 1) for number in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)


@dataclass(frozen=True)
class ProductOf:
    """A function for `depends`: the product of the weights of some of the stack's models."""

    names: tuple[str, ...]

    def __call__(self, models: Raw, data: pd.DataFrame) -> Array:
        product = np.ones(len(data))
        for name in self.names:
            weights = models[name].weights
            # A model keeps a row that one factor lacks only if another is zero there.
            gaps = np.isnan(value_of(weights))
            product = product * (np.where(gaps, 0.0, weights) if gaps.any() else weights)
        return product
