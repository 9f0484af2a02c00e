"""The equations of margins, which can be solved again at other weights or under a hypothesis."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mest._typing import Array, Raw
from mest.derivatives.traced import value_of
from mest.exceptions import IdentificationError
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate, Problem, WeightedModel
from mest.fitting.estimate import find_root
from mest.fitting.settings import Settings
from mest.inference.delta import linearise
from mest.inference.margins import thin_levels
from mest.inference.margins.averages import Averages, Spill, Terms
from mest.inference.margins.linearised import UnderModel, WithEffects


def placed(values: Array, positions: Array | None, nobs: int, fill: float = 0) -> Array:
    """Values of a model's rows, among those of a problem that may have more."""
    if positions is None:
        return values
    whole = np.full((nobs, *values.shape[1:]), fill, dtype=values.dtype)
    whole[positions] = values
    return whole


class _Point(NamedTuple):
    """At some values of the inner parameters.

    Attributes:
        sizes: What multiplies each row besides the sample's weights.
        pull: The derivative of the estimated weights' sums of each level's rows and of one.
        spill: That of the `terms`, with its rows as they stand in psi.
    """

    params: Array
    terms: Terms
    rows: Array
    sizes: Array
    means: Array
    pull: Array | None
    spill: Spill | None


class Margins(UnderModel):
    """ψ = size × (prediction or effect − its average), within each level.

    Anchored, its rows share their level's mean derivative. That has the same sum, and takes no
    design of other values.
    """

    _last: _Point | None = None

    def __init__(
        self, inner: Problem, centre: Array, averages: Averages, levels: Array | None, n_levels: int
    ) -> None:
        super().__init__(inner, centre, levels, n_levels)
        self.averages: Averages | None = averages

    def around(self, inner: Problem) -> Self:
        other = super().around(inner)
        other._last = None  # noqa: SLF001  (its own copy)
        return other

    def placement(self) -> WeightedModel:
        assert self.averages is not None
        whole = slice(0, len(self.centre))
        return self.inner.weighted_model() or WeightedModel(self.averages.model, whole, None, None)

    def weighed(self, params: Array) -> tuple[Averages, Array, Array]:
        """The averages, the estimated weights, and all the other weights in each level."""
        self.require_rows("psi")
        assert self.averages is not None
        (model, _, positions, estimated), nobs = self.placement(), self.sample.nobs
        factors = np.ones(nobs) if estimated is None else estimated(params)
        given, own = (
            value_of(self.sample.row_weights),
            slice(None) if positions is None else positions,
        )
        model = model if self.inner.weighted_model() else self.inner
        known = self.by_level(given * placed(self.averages.sizes, positions, nobs))
        return self.averages.under(model, (given * factors)[own]), factors, known

    def point(self, params: Array) -> _Point:
        if self._last is not None and np.array_equal(self._last.params, params):
            return self._last
        averages, factors, known = self.weighed(params)
        (_, span, positions, estimated), nobs = self.placement(), self.sample.nobs
        own = slice(None) if positions is None else positions
        sizes, weights = placed(averages.sizes, positions, nobs) * factors, known * factors[:, None]
        if not (totals := weights.sum(axis=0)).all():
            raise IdentificationError("Under these weights a level of by has no rows to average.")
        shares = weights / totals
        terms = averages.terms(params[span], shares[own], self.sample.row_counts[own])
        rows, pull, spill = placed(terms.rows, positions, nobs), None, terms.spill
        means = rows.T @ shares
        spilt = None if spill is None else placed(spill.rows, positions, nobs)
        if estimated is not None:
            gaps = ((rows[:, :, None] - means) * (known / totals)[:, None]).reshape(nobs, -1)
            if spilt is not None:
                gaps += spilt * value_of(self.sample.row_weights)[:, None]
            sums = np.column_stack([gaps, known / totals]).T
            pull = linearise(lambda at: sums @ estimated(at), params, self.scales)[1]
        if spill is not None:
            spill = spill._replace(rows=spilt * factors[:, None] * np.resize(totals, means.size))
        self._last = _Point(params.copy(), terms, rows, sizes, means.ravel(), pull, spill)
        return self._last

    @property
    def scales(self) -> Array:
        """Of the inner parameters, for differences of weights that cannot be traced."""
        return 0.1 * np.abs(self.centre) + 1e-3

    def linearised(self, params: Array) -> WithEffects:
        k = len(self.centre)
        point, m = self.point(params[:k]), len(params) - k
        linear = WithEffects(self.inner, params[:k].copy(), self.levels, self.n_levels)
        linear.param_names, linear.effects = self.param_names, point.rows
        linear.sizes = None if (point.sizes == 1).all() else point.sizes
        linear.spill = point.spill
        linear.gradient = np.zeros((m, k))
        linear.gradient[:, self.placement().span] = point.terms.gradient.reshape(m, -1)
        if point.pull is not None:
            of_totals = np.tile(point.pull[m:], (m // self.n_levels, 1))
            linear.gradient += point.pull[:m] + (point.means - params[k:])[:, None] * of_totals
        return linear

    def psi(self, params: Array) -> Array:
        return self.linearised(value_of(params)).psi(params)

    def anchored(self, params: Array) -> WithEffects:  # type: ignore[override]
        return self.linearised(params).anchored(params)

    def smoothed(self, params: Array, bandwidth: Raw) -> WithEffects:  # type: ignore[override]
        return self.linearised(params).smoothed(params, bandwidth)

    def naive_covariance(self, params: Array) -> Array | None:
        return self.linearised(params).naive_covariance(params)

    def start(self) -> Array:
        return np.append(self.centre, self.point(self.centre).means)

    def root(self, given: Array | None, settings: Settings) -> Array:
        start = self.centre if given is None else given[: len(self.centre)]
        settings = replace(settings, derivative="auto", bandwidth=None)
        params = find_root(self.inner, start, settings)[1].params
        return np.append(params, self.point(params).means)

    def diagnosed(self, estimate: Estimate, choice: CovarianceChoice) -> Estimate:
        return thin_levels.under(self, estimate, choice)

    def without_data(self) -> Self:
        other = super().without_data()
        other.averages = None
        return other
