"""The equations of margins near one point, which is all that their sandwich needs."""

from collections.abc import Callable
from typing import Self

import numpy as np

from mest._typing import Array, Raw
from mest.derivatives.traced import value_of
from mest.exceptions import MestError
from mest.fitting.contract import Constituent, Problem, StageRows, Traits
from mest.fitting.derived import Derived
from mest.fitting.evaluation import psi_table
from mest.fitting.gathering import row_presence, stage_rows
from mest.inference.lost import LostModel, LostProblem
from mest.inference.margins.averages import Spill


class UnderModel(Derived):
    """A model's equations, then one for each average.

    Attributes:
        centre: Values of the model's parameters.
        levels: Each row's level of `by`, or -1. Every quantity has an equation for each level.
    """

    levels: Array | None = None
    n_levels = 1

    def __init__(self, inner: Problem, centre: Array, levels: Array | None, n_levels: int) -> None:
        super().__init__(inner)
        self.centre, self.levels, self.n_levels = centre, levels, n_levels
        known = inner.traits
        self.traits = Traits(
            has_smooth_psi=known.has_smooth_psi,
            analytic=known.analytic,
            continuous=known.continuous,
        )

    def by_level(self, values: Array) -> Array:
        """(nobs, levels), with each row's value in the column of its level."""
        if self.levels is None:
            return values[:, None]
        return values[:, None] * (self.levels[:, None] == np.arange(self.n_levels))

    def stages(self, k: int) -> list[StageRows]:
        """The averages fit nothing, so they have the model's small-sample factor."""
        own = len(self.centre)
        averages = StageRows(slice(own, k), own, row_presence(self.inner, own), follows=True)
        return [*stage_rows(self.inner, own), averages]

    def constituents(self, k: int) -> list[Constituent]:
        return self.inner.constituents(len(self.centre))

    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        return self.around(self.inner.reweighted(weights, counts))

    def predictor(self) -> Callable[..., Array]:
        raise MestError("Margins and marginal effects do not predict. Use the results of the fit.")

    def without_data(self) -> Self:
        other = self.around(LostProblem(LostModel("the data were removed", "", [])))
        other.endog, other.levels = self.endog[:0].copy(), None
        other.exog = None if self.exog is None else self.exog[:0].copy()
        return other


class WithEffects(UnderModel):
    """Each row has its own value at `centre`, and from there its level's mean `gradient`."""

    effects: Array
    gradient: Array
    sizes: Array | None
    spill: Spill | None = None

    def psi(self, params: Array) -> Array:
        k = len(self.centre)
        shift = self.gradient @ (params[:k] - self.centre) - params[k:]
        if self.levels is None:
            rows = self.effects + shift
            rows = rows if self.sizes is None else rows * self.sizes[:, None]
        else:
            sizes = np.tile(self.by_level(self._sizes), self.effects.shape[1])
            rows = (np.repeat(self.effects, self.n_levels, axis=1) + shift) * sizes
        if self.spill is not None:
            rows = rows + self.spill.rows
            if self.spill.is_fixed.any():  # as equations that hold no data, they have no variance
                rows = np.where(self.spill.is_fixed, 1 - params[k:], rows)
        return np.column_stack([psi_table(self.inner, params[:k]), rows])

    @property
    def _sizes(self) -> Array:
        return np.ones(len(self.effects)) if self.sizes is None else self.sizes

    def start(self) -> Array:
        weights = self.by_level(value_of(self.sample.row_weights) * self._sizes)
        return np.append(self.centre, self.effects.T @ (weights / weights.sum(axis=0)))

    def naive_covariance(self, params: Array) -> Array | None:
        """A model of the outcome says nothing of the covariates, so they are held fixed."""
        k = len(self.centre)
        own = self.inner.naive_covariance(params[:k])
        through = np.vstack([np.eye(k), self.gradient])
        added = np.zeros((len(self.gradient),) * 2) if self.spill is None else self.spill.variance
        if own is None or added is None:
            return None
        return through @ own @ through.T + np.pad(added, (k, 0))

    def anchored(self, params: Array) -> Self:
        inner = self.inner.anchored(params[: len(self.centre)])
        return self if inner is self.inner else self.around(inner)

    def smoothed(self, params: Array, bandwidth: Raw) -> Self:
        other = self.around(self.inner.smoothed(params[: len(self.centre)], bandwidth))
        other.is_smoothed, other.smoothing_note = True, other.inner.smoothing_note
        other.traits = self.traits._replace(has_smooth_psi=False)
        return other

    def without_data(self) -> Self:
        other = super().without_data()
        other.effects, other.sizes, other.spill = self.effects[:0].copy(), None, None
        return other
