"""Equations that build on those of another problem, on the same sample."""

import copy
from dataclasses import replace
from typing import Self

from mest._typing import Array
from mest.exceptions import DataError
from mest.fitting.contract import Problem, Traits


class Derived(Problem):
    """It has no model, and nothing is known of its psi unless a subclass says so."""

    model = None
    traits = Traits()

    def __init__(self, inner: Problem) -> None:
        self.inner, self.name, self.sample = inner, inner.name, inner.sample
        self.source = replace(inner.source, formula=None, design=None)
        self.endog, self.exog, self.exog_names = inner.endog, inner.exog, inner.exog_names

    def around(self, inner: Problem) -> Self:
        """The same equations on a variant of the inner problem."""
        other = copy.copy(self)
        other.inner, other.sample = inner, inner.sample
        return other

    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        if counts is not self.sample.freq_weights:
            raise DataError("freq_weights change its equations. Fit it with them.")
        return self.around(self.inner.reweighted(weights, counts))

    def replicated(self, copies: Array | None) -> Self:
        return self.around(self.inner.replicated(copies))

    def settled(self) -> Self:
        return self.around(self.inner.settled())
