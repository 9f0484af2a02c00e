"""Negative binomial, zero-inflated and hurdle models, in statsmodels' parametrisations."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mest._typing import Array
from mest.derivatives.traced import value_of
from mest.stacking.adapters.likelihoods import DiscreteOutcome, SingleIndex


class Counts(NamedTuple):
    """A distribution of counts: "poisson", or "negbin" or "genpoisson" with a dispersion α."""

    kind: str
    power: float = 0.0

    @property
    def has_alpha(self) -> bool:
        return self.kind != "poisson"

    def scores(self, y: Array | float, mean: Array, alpha: Array) -> list[Array]:
        """The derivatives of log P(y) in the logarithm of the mean, and in α if there is one."""
        if self.kind == "poisson":
            return [y - mean]
        if self.kind == "negbin":
            size = (1.0 if self.power == 2 else mean ** (2 - self.power)) / alpha
            direct = size * (y - mean) / (size + mean)
            by_size = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size)
            by_log_size = size * by_size - direct
            return [direct + (2 - self.power) * by_log_size, -by_log_size / alpha]
        per_alpha = mean**self.power
        spread, shifted = 1 + alpha * per_alpha, mean + alpha * per_alpha * y
        by_spread = y * (y - 1) / shifted - 2 * y / spread + shifted / spread**2
        direct = 1 + mean * ((y - 1) / shifted - 1 / spread)
        return [direct + self.power * alpha * per_alpha * by_spread, per_alpha * by_spread]

    def log_zero(self, mean: Array, alpha: Array) -> Array:
        """log P(0)."""
        if self.kind == "poisson":
            return -mean
        if self.kind == "negbin":
            size = mean ** (2 - self.power) / alpha
            return -size * np.log1p(mean / size)
        return -mean / (1 + alpha * mean**self.power)


def _columns(exog: Array, scores: list[Array]) -> list[Array]:
    return [exog * scores[0][:, None], *scores[1:]]


class NegativeBinomial(SingleIndex):
    """Variance μ + αμ² (nb2) or μ + αμ (nb1), with α itself as the last parameter."""

    is_nb1 = False

    def psi(self, params: Array) -> Array:
        counts = Counts("negbin", 1 if self.is_nb1 else 2)
        scores = counts.scores(self.endog, np.exp(self.index(params)), params[-1])
        return np.column_stack(_columns(self.exog, scores))


class ZeroInflated(SingleIndex, hooks=DiscreteOutcome):
    """The parameters of the inflation come first, then the counts' slopes and any α."""

    extra_arrays = ("offset", "exposure", "exog_infl")
    exog_infl: Array
    counts: Counts
    is_probit = False

    def kept(self, eta: Array) -> Array:
        """The probability of not being an extra zero."""
        return special.ndtr(-eta) if self.is_probit else special.expit(-eta)

    def predict(  # type: ignore[override]
        self,
        params: Array,
        exog: Array | None = None,
        offset: Array | None = None,
        exposure: Array | None = None,
        exog_infl: Array | None = None,
        which: str = "mean",
    ) -> Array:
        k = self.exog_infl.shape[1]
        eta = self.index(params[k:], exog, offset, exposure)
        if which == "linear":
            return eta
        design = self.exog_infl if exog_infl is None else exog_infl
        return self.kept(design @ params[:k]) * np.exp(eta)

    def psi(self, params: Array) -> Array:
        k, is_zero = self.exog_infl.shape[1], value_of(self.endog) == 0
        eta, mean = self.exog_infl @ params[:k], np.exp(self.index(params[k:]))
        kept, extra = self.kept(eta), self.kept(-eta)
        density = np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi) if self.is_probit else kept * extra
        zero = np.exp(self.counts.log_zero(mean, params[-1]))
        any_zero = extra + kept * zero
        by_eta = density * np.where(is_zero, (1 - zero) / any_zero, -1 / kept)
        share = np.where(is_zero, kept * zero / any_zero, 1.0)
        scores = [share * score for score in self.counts.scores(self.endog, mean, params[-1])]
        return np.column_stack([self.exog_infl * by_eta[:, None], *_columns(self.exog, scores)])


class Hurdle(SingleIndex, hooks=DiscreteOutcome):
    """One distribution says whether a count is zero, and another, cut off there, how large."""

    extra_arrays = ()
    parts: tuple[Counts, Counts]

    def fitted(self, params: Array, exog: Array) -> list[tuple[Array, Array, Array]]:
        """For each part: its mean, its α, and the probability that it gives no zero."""
        k = exog.shape[1]
        cut = k + self.parts[0].has_alpha
        means = [(np.exp(exog @ own[:k]), own[-1]) for own in (params[:cut], params[cut:])]
        return [(*at, -np.expm1(part.log_zero(*at))) for part, at in zip(self.parts, means)]

    def predict(  # type: ignore[override]
        self, params: Array, exog: Array | None = None, which: str = "mean"
    ) -> Array:
        exog = self.exog if exog is None else exog
        (_, _, crosses), (mean, _, positive) = self.fitted(params, exog)
        return np.log(mean) if which == "linear" else crosses * mean / positive

    def psi(self, params: Array) -> Array:
        (first, second), is_positive = self.parts, value_of(self.endog) > 0
        (*hurdle, crosses), (*size, positive) = self.fitted(params, self.exog)
        factor = np.where(is_positive, 1 - 1 / crosses, 1.0)
        by_size = [
            is_positive * (own + at_zero * (1 / positive - 1))
            for own, at_zero in zip(second.scores(self.endog, *size), second.scores(0.0, *size))
        ]
        by_hurdle = [factor * score for score in first.scores(0.0, *hurdle)]
        return np.column_stack(_columns(self.exog, by_hurdle) + _columns(self.exog, by_size))
