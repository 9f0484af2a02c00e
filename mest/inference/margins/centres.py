"""Effects at the mean or median of the covariates, which is itself an estimate."""

from collections.abc import Hashable

import numpy as np

from mest._typing import Array
from mest.covariance.densities import weighted_quantile
from mest.data.columns import factorize
from mest.exceptions import DataError
from mest.inference.margins.covariates import Covariates
from mest.inference.margins.effects import Effect, Quantity, Slope

# Wider than a slope's own step, because these are differences of its differences.
_STEP = 1e-3


def _median(x: Array, shares: Array, size: float) -> tuple[float, Array]:
    """With each row's influence, for which the density comes from Woodruff's (1952) interval.

    That is zero if one value fills the interval, as it should be: such a median does not vary.
    """
    half = min(0.98 / np.sqrt(size), 0.499)
    low, median, high = weighted_quantile(x, 0.5 + np.array([-half, 0, half]), shares)
    above = min(x > median, x >= median, key=lambda mask: abs(shares @ mask - 0.5))
    return median, (above - shares @ above) * (high - low) / (2 * half)


class Centre:
    """The covariates of one typical row, and of rows around it that show how an effect moves.

    Numbers are at their mean or median before any transform. The design is then averaged over the
    cells of the categorical variables, which puts those at their shares.
    """

    def __init__(self, observed: Covariates, shares: Array, counts: Array, statistic: str) -> None:
        self.statistic, self.members = statistic, np.flatnonzero(shares > 0)
        design, shares, counts = observed.design, shares[self.members], counts[self.members]
        variables = range(observed.exog.shape[1]) if design is None else design.variables
        self.numeric: list[Hashable] = [v for v in variables if not observed.categorical_factors(v)]
        self.cells, first = np.zeros(len(shares), dtype=int), np.zeros(1, dtype=int)
        for variable in (v for v in variables if v not in self.numeric):
            codes, levels = factorize(observed.frame[variable].iloc[self.members])
            _, first, self.cells = np.unique(self.cells * (len(levels) + 1) + codes, True, True)
        self.cell_shares = np.bincount(self.cells, shares)
        self.cell_rows = observed.take(self.members[first])

        columns = [observed.numbers(v) for v in self.numeric] + _extra_columns(observed, statistic)
        self.influence = np.empty((len(shares), len(columns)), order="F")
        middle, self.low, self.high = np.empty((3, len(columns)))
        size = 1 / float(shares @ (shares / counts))
        for j, column in enumerate(columns):
            x, least, most = column[self.members], column.min(), column.max()
            if statistic == "median":
                middle[j], self.influence[:, j] = _median(x, shares, size)
            else:
                middle[j] = np.clip(shares @ x, x.min(), x.max())
                self.influence[:, j] = x - middle[j]
            step = _STEP * min(column.std(), middle[j] if least > 0 else np.inf)
            step *= self.influence[:, j].any()
            self.low[j], self.high[j] = max(middle[j] - step, least), min(middle[j] + step, most)
        one = np.eye(len(columns), dtype=bool)
        points = np.vstack(
            [middle, np.where(one, self.high, middle), np.where(one, self.low, middle)]
        )
        self.middle, self.around = self._at(middle[None]), self._at(points)

    def _at(self, points: Array) -> Covariates:
        """Every cell at each of the points."""
        n_cells = len(self.cell_shares)
        rows = self.cell_rows.take(np.tile(np.arange(n_cells), len(points)))
        columns = iter(np.repeat(points, n_cells, axis=0).T)
        variables = {variable: next(columns) for variable in self.numeric}
        extras = {
            name: np.column_stack([next(columns) for _ in range(own[0].size)]).reshape(own.shape)
            for name, own in rows.extras.items()
            if own is not None
        }
        return rows.set(variables, extras)

    def _pooled(self, values: Array) -> Array:
        """The cells' average at each point; then the first moved towards each cell, and away."""
        by_cell = values.reshape(-1, len(self.cell_shares), *values.shape[1:])
        # As differences from one cell, so that what all cells share stays exactly as it is.
        gaps = np.tensordot(self.cell_shares, by_cell - by_cell[:, :1], (0, 1))
        means = by_cell[:, 0] + gaps
        towards = _STEP * (by_cell[0] - means[0])
        return np.concatenate([means, means[0] + towards, means[0] - towards])

    def quantity(self, effect: Effect, method: str) -> Quantity:
        """Its first row is the effect at the centre."""
        if isinstance(effect, Slope):
            j = self.numeric.index(effect.variable)
            effect.check_straight(self.middle, self.low[j], self.high[j], self.statistic)
        high, low, distance, is_logged = effect.at(self.around, method)
        assert low is not None
        if distance is not None:
            n_cells = len(self.cell_shares)
            distance = np.append(distance[::n_cells], np.full(2 * n_cells, distance[0]))
        return Quantity(high.mapped(self._pooled), low.mapped(self._pooled), distance, is_logged)

    def rows(self, values: Array) -> Array:
        """From those of a `quantity`: the effect, plus each row's pull on it."""
        p = len(self.low)
        _, higher, lower, towards, away = np.split(
            values, np.cumsum([1, p, p, len(self.cell_shares)])
        )
        slopes = (higher - lower) / np.where(self.high > self.low, self.high - self.low, np.inf)[
            :, None
        ]
        pulls = (towards - away) / (2 * _STEP)
        return values[0] + self.influence @ slopes + (pulls - self.cell_shares @ pulls)[self.cells]


def _extra_columns(observed: Covariates, statistic: str) -> list[Array]:
    columns: list[Array] = []
    for name, values in observed.extras.items():
        if values is not None:
            if np.asarray(values).dtype.kind not in "biuf":
                raise DataError(
                    f"{name} holds no numbers, so it has no {statistic}. Use at='overall'."
                )
            columns += list(np.asarray(values, dtype=float).reshape(len(values), -1).T)
    return columns
