"""Count models of two parts: zero inflation and hurdles, in statsmodels' parametrisations."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mest._typing import Array
from mest.derivatives.traced import value_of
from mest.stacking.adapters.likelihoods import SingleIndex


class Counts(NamedTuple):
    """A distribution of counts: "poisson", or "negbin" or "genpoisson" with a dispersion α."""

    kind: str
    power: float = 0.0

    @property
    def has_alpha(self) -> bool:
        return self.kind != "poisson"

    def scores(self, y: Any, mean: Any, alpha: Any) -> list[Any]:
        """The derivatives of log P(y) in the logarithm of the mean, and in α if there is one."""
        if self.kind == "poisson":
            return [y - mean]
        if self.kind == "negbin":
            size = mean ** (2 - self.power) / alpha
            direct = size * (y - mean) / (size + mean)
            by_size = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size)
            by_log_size = size * by_size - direct
            return [direct + (2 - self.power) * by_log_size, -by_log_size / alpha]
        per_alpha = mean**self.power
        spread, shifted = 1 + alpha * per_alpha, mean + alpha * per_alpha * y
        by_spread = y * (y - 1) / shifted - 2 * y / spread + shifted / spread**2
        direct = 1 + mean * ((y - 1) / shifted - 1 / spread)
        return [direct + self.power * alpha * per_alpha * by_spread, per_alpha * by_spread]

    def log_zero(self, mean: Any, alpha: Any) -> Any:
        """log P(0)."""
        if self.kind == "poisson":
            return -mean
        if self.kind == "negbin":
            size = mean ** (2 - self.power) / alpha
            return -size * np.log1p(mean / size)
        return -mean / (1 + alpha * mean**self.power)


def _columns(exog: Any, scores: list[Any]) -> list[Any]:
    return [exog * scores[0][:, None], *scores[1:]]


class ZeroInflated(SingleIndex):
    """The parameters of the inflation come first, then the counts' slopes and any α."""

    extra_arrays = ("offset", "exposure", "exog_infl")
    exog_infl: Array
    counts: Counts
    is_probit = False

    def _kept(self, eta: Any) -> Any:
        """The probability of not being an extra zero."""
        return special.ndtr(-eta) if self.is_probit else special.expit(-eta)

    def predict(  # type: ignore[override]
        self,
        params: Array,
        exog: Any = None,
        offset: Any = None,
        exposure: Any = None,
        exog_infl: Any = None,
        which: str = "mean",
    ) -> Any:
        k = self.exog_infl.shape[1]
        eta = self._index(params[k:], exog, offset, exposure)
        if which == "linear":
            return eta
        design = self.exog_infl if exog_infl is None else exog_infl
        return self._kept(design @ params[:k]) * np.exp(eta)

    def psi(self, params: Array) -> Array:
        k, is_zero = self.exog_infl.shape[1], value_of(self.endog) == 0
        eta, mean = self.exog_infl @ params[:k], np.exp(self._index(params[k:]))
        kept, extra = self._kept(eta), self._kept(-eta)
        density = np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi) if self.is_probit else kept * extra
        zero = np.exp(self.counts.log_zero(mean, params[-1]))
        any_zero = extra + kept * zero
        by_eta = density * np.where(is_zero, (1 - zero) / any_zero, -1 / kept)
        share = np.where(is_zero, kept * zero / any_zero, 1.0)
        scores = [share * score for score in self.counts.scores(self.endog, mean, params[-1])]
        return np.column_stack([self.exog_infl * by_eta[:, None], *_columns(self.exog, scores)])


class Hurdle(SingleIndex):
    """One distribution says whether a count is zero, and another, cut off there, how large."""

    extra_arrays = ()
    parts: tuple[Counts, Counts]

    def _fitted(self, params: Any, exog: Any) -> list[tuple[Any, Any, Any]]:
        """For each part: its mean, its α, and the probability that it gives no zero."""
        k = exog.shape[1]
        cut = k + self.parts[0].has_alpha
        means = [(np.exp(exog @ own[:k]), own[-1]) for own in (params[:cut], params[cut:])]
        return [(*at, -np.expm1(part.log_zero(*at))) for part, at in zip(self.parts, means)]

    def predict(  # type: ignore[override]
        self, params: Array, exog: Any = None, which: str = "mean"
    ) -> Any:
        (_, _, crosses), (mean, _, positive) = self._fitted(
            params, self.exog if exog is None else exog
        )
        return np.log(mean) if which == "linear" else crosses * mean / positive

    def psi(self, params: Array) -> Array:
        (first, second), is_positive = self.parts, value_of(self.endog) > 0
        (*hurdle, crosses), (*size, positive) = self._fitted(params, self.exog)
        factor = np.where(is_positive, 1 - 1 / crosses, 1.0)
        by_size = [
            is_positive * (own + at_zero * (1 / positive - 1))
            for own, at_zero in zip(second.scores(self.endog, *size), second.scores(0.0, *size))
        ]
        return np.column_stack(
            _columns(self.exog, [factor * score for score in first.scores(0.0, *hurdle)])
            + _columns(self.exog, by_size)
        )
