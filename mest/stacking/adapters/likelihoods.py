"""Scores of statsmodels' likelihood models, in its parametrisations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy import special

from mest._typing import Array
from mest.derivatives.traced import combine, value_of
from mest.exceptions import DataError
from mest.models.base import EstimatingEquationModel
from mest.models.families import Response


class SingleIndex(EstimatingEquationModel):
    """A model whose first parameters multiply `exog`, to which an offset may be added."""

    extra_arrays: ClassVar[tuple[str, ...]] = ("offset", "exposure")
    offset: Any = None
    exposure: Any = None

    def _index(
        self, params: Any, exog: Any = None, offset: Any = None, exposure: Any = None
    ) -> Any:
        if exog is None:
            exog, offset, exposure = self.exog, self.offset, self.exposure
        eta = exog @ params[: exog.shape[1]] if exog.shape[1] else np.zeros(len(exog))
        eta = eta if offset is None else eta + offset
        return eta if exposure is None else eta + np.log(exposure)

    def _mean(self, params: Any, eta: Any) -> Any:
        return np.exp(eta)

    def predict(
        self,
        params: Array,
        exog: Any = None,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Any:
        eta = self._index(params, exog, offset, exposure)
        return eta if which == "linear" else self._mean(params, eta)


class NegativeBinomial(SingleIndex):
    """Variance μ + αμ² (nb2) or μ + αμ (nb1), with α itself as the last parameter."""

    is_nb1 = False

    def psi(self, params: Array) -> Array:
        y, mean, alpha = self.endog, np.exp(self._index(params)), params[-1]
        size = mean / alpha if self.is_nb1 else 1 / alpha
        by_log_mean = size * (y - mean) / (size + mean)
        by_size = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size)
        by_log_size = size * by_size - by_log_mean
        by_index = by_log_mean + by_log_size if self.is_nb1 else by_log_mean
        return np.column_stack([self.exog * by_index[:, None], -by_log_size / alpha])


class Multinomial(EstimatingEquationModel):
    """`endog` holds indicators. Each category but the first has a run of parameters."""

    def predict(self, params: Array, exog: Any = None, which: str = "mean") -> Any:
        exog = self.exog if exog is None else exog
        k = exog.shape[1]
        indices = [exog @ params[start : start + k] for start in range(0, len(params), k)]
        if which == "linear":
            return np.column_stack(indices)
        top = np.max([np.zeros(len(exog)), *map(value_of, indices)], axis=0)
        odds = [np.exp(-top), *(np.exp(index - top) for index in indices)]
        total = sum(odds)
        return np.column_stack([share / total for share in odds])

    def psi(self, params: Array) -> Array:
        residuals = self.endog - self.predict(params)
        return np.column_stack(
            [self.exog * residuals[:, j : j + 1] for j in range(1, self.endog.shape[1])]
        )


class Ordered(SingleIndex):
    """After the slopes come the first cut point and the logarithms of the steps to the others."""

    distribution: Any

    def _cuts(self, params: Any) -> Any:
        raw = params[self.exog.shape[1] :]
        return np.cumsum(np.concatenate([raw[:1], np.exp(raw[1:])]))

    def _cdf(self, z: Any) -> Any:
        return combine(self.distribution.cdf(value_of(z)), (z, self.distribution.pdf(value_of(z))))

    def _pdf(self, z: Any) -> Any:
        at, pdf = value_of(z), self.distribution.pdf
        name = getattr(self.distribution, "name", "")
        if name in ("norm", "logistic"):
            slope = -pdf(at) * (at if name == "norm" else np.tanh(at / 2))
        else:
            slope = (
                8 * (pdf(at + 1e-3) - pdf(at - 1e-3)) - pdf(at + 2e-3) + pdf(at - 2e-3)
            ) / 12e-3
        return combine(pdf(at), (z, slope))

    def _mean(self, params: Any, eta: Any) -> Any:
        below = [0.0, *(self._cdf(cut - eta) for cut in self._cuts(params)), 1.0]
        return np.column_stack([high - low for low, high in zip(below, below[1:])])

    def psi(self, params: Array) -> Array:
        eta, cuts, level = self._index(params), self._cuts(params), self.endog.astype(int)
        has_upper, has_lower = level < len(cuts), level > 0
        upper, lower = cuts[level - ~has_upper] - eta, cuts[level - has_lower] - eta
        probability = np.where(has_upper, self._cdf(upper), 1.0) - has_lower * self._cdf(lower)
        by_upper, by_lower = (
            has_upper * self._pdf(upper) / probability,
            has_lower * self._pdf(lower) / probability,
        )
        steps = [1.0, *np.exp(params[self.exog.shape[1] + 1 :])]
        by_cuts = [
            step * (by_upper * (level >= j) - by_lower * (level > j))
            for j, step in enumerate(steps)
        ]
        return np.column_stack([self.exog * (by_lower - by_upper)[:, None], *by_cuts])


class Beta(SingleIndex):
    """Beta regression, with one design for the mean and one for the precision."""

    extra_arrays = ("exog_precision",)
    exog_precision: Array
    links: tuple[Response, Response]

    def _mean(self, params: Any, eta: Any) -> Any:
        return self.links[0].mean(eta)

    def psi(self, params: Array) -> Array:
        indices = self._index(params), self.exog_precision @ params[self.exog.shape[1] :]
        mean, precision = (link.mean(index) for link, index in zip(self.links, indices))
        slopes = [link.slope(index) for link, index in zip(self.links, indices)]
        by_a = np.log(self.endog) - special.digamma(mean * precision)
        by_b = np.log1p(-self.endog) - special.digamma((1 - mean) * precision)
        by_precision = mean * by_a + (1 - mean) * by_b + special.digamma(precision)
        return np.column_stack(
            [
                self.exog * (precision * (by_a - by_b) * slopes[0])[:, None],
                self.exog_precision * (by_precision * slopes[1])[:, None],
            ]
        )


def differenced_scores(loglikeobs: Callable[[Array], Array], params: Array, steps: Array) -> Array:
    """Central differences of the fourth order."""

    def change(step: Array) -> Array:
        return np.asarray(loglikeobs(params + step)) - np.asarray(loglikeobs(params - step))

    return np.column_stack([8 * change(h) - change(2 * h) for h in np.diag(steps)]) / (12 * steps)


class ScoreObs(EstimatingEquationModel):
    """Any model with `score_obs`. It is a black box, so derivatives are numeric.

    Attributes:
        steps: If given, the scores are differences of `loglikeobs` over them.
        folds_exposure: Whether the source's `predict` gets the exposure as part of the offset.
    """

    extra_arrays = ("offset", "exposure")
    source: Any
    steps: Array | None = None
    folds_exposure = True
    _is_continuous = True

    def psi(self, params: Array) -> Array:
        params = np.asarray(params, dtype=float)
        if self.steps is None:
            return self.source.score_obs(params)
        return differenced_scores(self.source.loglikeobs, params, self.steps)

    def predict(
        self,
        params: Array,
        exog: Any = None,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Any:
        options = {"offset": offset, "exposure": exposure}
        options["which"] = None if which == "mean" else which
        if self.folds_exposure and (offset is not None or exposure is not None):
            # An exposure that is left out is the fit's own, and not every model takes an array.
            total = (0 if offset is None else offset) + (
                0 if exposure is None else np.log(exposure)
            )
            options |= {"offset": total, "exposure": 1.0}
        options = {name: value for name, value in options.items() if value is not None}
        params = np.asarray(params, dtype=float)
        design = () if exog is None else (np.asarray(exog),)
        try:
            return np.asarray(self.source.predict(params, *design, **options))
        except (TypeError, NotImplementedError) as error:
            raise DataError(f"its own predict fails with {error!r}.") from error
