"""What is averaged, row by row, at any parameters and under any weights."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.binding.problem import is_built_in
from mest.derivatives.exact import summed_jacobian, trace
from mest.derivatives.terms import Untraceable
from mest.derivatives.traced import value_of
from mest.exceptions import DataError
from mest.fitting.contract import Problem
from mest.inference.delta import linearise
from mest.inference.margins.centres import Centre
from mest.inference.margins.covariates import Covariates
from mest.inference.margins.effects import Effect, Quantity, effects_of
from mest.inference.margins.settings import Setting

# The numbers in all the designs together, up to which they are kept for the next evaluation.
_KEPT = 2**22


class Spill(NamedTuple):
    """What the m means owe to an estimate that is no parameter, such as a baseline hazard.

    Attributes:
        rows: (nobs, m), their derivative through it in each row's weight.
        variance: (m, m), what it adds to their model-based covariance, if they have one.
        is_fixed: The means that are one whatever the data, as survival is at the start.
    """

    rows: Array
    variance: Array | None
    is_fixed: Array


class Terms(NamedTuple):
    """Of q quantities in L levels.

    Attributes:
        rows: (nobs, q). Their weighted means in each level are the margins.
        gradient: (q, L, k), of those means in the model's parameters.
        changes: (q, L, columns), what each does to the design, if the model has one.
    """

    rows: Array
    gradient: Array
    changes: Array
    spill: Spill | None = None


@dataclass(eq=False)
class Averages:
    """Predictions or effects under each of the `settings`.

    Attributes:
        model: The problem that predicts. Its weights are not read.
        scales: Roughly the standard errors of its parameters.
        method: That of marginal effects, or None for predictions.
        statistic: "mean" or "median", for effects at that centre.
    """

    model: Problem
    scales: Array
    settings: list[Setting]
    method: str | None = None
    dummy: bool = False
    statistic: str | None = None
    uses_predict = True

    def outcomes(self, count: int) -> tuple[str, pd.DataFrame]:
        """The role and the values of the `count` columns that each setting gives."""
        return "outcome", pd.DataFrame({"outcome": range(count)} if count > 1 else {}, range(count))

    def check(self, present: Array) -> None:
        """Raise if the settings cannot be averaged over the rows that are `present`."""

    def under(self, model: Problem, weights: Array) -> Averages:
        """For a variant of the model and all that multiplies its rows, if it reads those."""
        return self

    @cached_property
    def observed(self) -> Covariates:
        return Covariates.of(self.model)

    @cached_property
    def effects(self) -> list[Effect]:
        return list(effects_of(self.observed, self.model.exog_names or [], self.dummy))

    @property
    def is_as_fitted(self) -> bool:
        return self.method is None and self.settings == [({}, {})]

    @cached_property
    def sizes(self) -> Array:
        """How many individuals each row stands for, apart from its weights."""
        if (sizes := self.model.row_sizes()) is not None:
            return sizes
        masks = [stage.rows for stage in self.model.stages(len(self.scales))]
        if any(mask is None for mask in masks):
            return np.ones(self.model.sample.nobs)
        return 1.0 * np.any(masks, axis=0)  # type: ignore[arg-type]

    def _build(self) -> Iterator[Quantity]:
        if self.is_as_fitted:
            yield Quantity(Covariates(None, {}))
        elif self.method is None:
            yield from (Quantity(self.observed.set(*setting)) for setting in self.settings)
        else:
            for effect in self.effects:
                for setting in self.settings:
                    yield effect.at(self.observed.set(*setting), self.method)

    @cached_property
    def _kept(self) -> list[Quantity] | None:
        count = len(self.settings) * (1 if self.method is None else 2 * len(self.effects))
        return list(self._build()) if count * np.size(self.model.exog) <= _KEPT else None

    def _quantities(self) -> Iterable[Quantity]:
        return self._kept or self._build()

    def terms(self, params: Array, shares: Array, counts: Array) -> Terms:
        """Each column of `shares` adds up to one over a level. Rows repeat `counts` times."""
        with np.errstate(all="ignore"):
            if self.statistic is None:
                parts = [self._averaged(each, params, shares) for each in self._quantities()]
            else:
                centres = [Centre(self.observed, own, counts, self.statistic) for own in shares.T]
                parts = [self._centred(effect, params, centres) for effect in self.effects]
        rows, gradients, changes, _ = zip(*parts)
        return Terms(np.vstack([r.T for r in rows]).T, np.vstack(gradients), np.vstack(changes))

    def _averaged(self, quantity: Quantity, params: Array, shares: Array) -> Terms:
        rows, gradient = self._with_gradient(quantity, params, shares)
        if self.is_as_fitted:
            change = np.zeros((shares.shape[1], len(params)))
        else:
            change = quantity.design_change(shares, self.observed.exog)
        return Terms(rows, gradient, np.array([change] * rows.shape[1]))

    def _centred(self, effect: Effect, params: Array, centres: list[Centre]) -> Terms:
        assert self.method is not None
        rows, parts = None, []
        for centre in centres:
            quantity = centre.quantity(effect, self.method)
            own = self._averaged(quantity, params, np.eye(len(quantity.high.exog), 1))
            if rows is None:
                rows = np.zeros((self.model.sample.nobs, own.rows.shape[1]))
            rows[centre.members] = centre.rows(own.rows)
            parts.append(own)
        assert rows is not None
        return Terms(
            rows, np.hstack([p.gradient for p in parts]), np.hstack([p.changes for p in parts])
        )

    def _with_gradient(
        self, quantity: Quantity, params: Array, shares: Array
    ) -> tuple[Array, Array]:
        predict = self.model.predictor()

        def rows_at(at: Array) -> Array:
            rows = quantity.rows(predict, at)
            if len(rows) != len(shares):
                raise DataError(
                    f"Margins need predict to return {len(shares):,} rows, not {len(rows):,}."
                )
            if np.isfinite(value_of(rows)).all():
                return rows
            return np.where(shares.any(axis=1, keepdims=True), rows, 0.0)  # some count for nothing

        if is_built_in(predict):  # so its derivative needs no check
            with suppress(Untraceable):
                traced = trace(rows_at, params.copy())
                return traced.value, np.stack([summed_jacobian(traced, s) for s in shares.T], 1)
        gradient = linearise(lambda at: (shares.T @ rows_at(at)).T, params, self.scales)[1]
        return rows_at(params.copy()), gradient.reshape(-1, shares.shape[1], len(params))
