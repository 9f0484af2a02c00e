"""Scores of statsmodels' likelihood models, in its parametrisations."""

import copy
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import numpy as np
from scipy import special

from mest._typing import Array, Raw
from mest.binding.problem import ModelProblem
from mest.derivatives.traced import combine, value_of
from mest.exceptions import DataError
from mest.families.response import Response
from mest.fitting.contract import Traits
from mest.models.base import EstimatingEquationModel


class DiscreteOutcome(ModelProblem):
    def why_fixed(self, role: str) -> str | None:
        return "its equations have no derivative in the outcome" if role == "endog" else None


class SingleIndex(EstimatingEquationModel):
    """A model whose first parameters multiply `exog`, to which an offset may be added."""

    extra_arrays: ClassVar[tuple[str, ...]] = ("offset", "exposure")
    offset: Array | None = None
    exposure: Array | None = None

    def index(
        self,
        params: Array,
        exog: Array | None = None,
        offset: Array | None = None,
        exposure: Array | None = None,
    ) -> Array:
        if exog is None:
            exog, offset, exposure = self.exog, self.offset, self.exposure
        eta = exog @ params[: exog.shape[1]] if exog.shape[1] else np.zeros(len(exog))
        eta = eta if offset is None else eta + offset
        return eta if exposure is None else eta + np.log(exposure)

    def mean(self, params: Array, eta: Array) -> Array:
        return np.exp(eta)

    def predict(
        self,
        params: Array,
        exog: Array | None = None,
        offset: Array | None = None,
        exposure: Array | None = None,
        which: str = "mean",
    ) -> Array:
        eta = self.index(params, exog, offset, exposure)
        return eta if which == "linear" else self.mean(params, eta)


class Multinomial(EstimatingEquationModel, hooks=DiscreteOutcome):
    """`endog` holds indicators. Each category but the first has a run of parameters."""

    def predict(self, params: Array, exog: Array | None = None, which: str = "mean") -> Array:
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
        others = range(1, self.endog.shape[1])
        return np.column_stack([self.exog * residuals[:, j : j + 1] for j in others])


class Ordered(SingleIndex, hooks=DiscreteOutcome):
    """After the slopes come the first cut point and the logarithms of the steps to the others."""

    distribution: Raw

    def cuts(self, params: Array) -> Array:
        raw = params[self.exog.shape[1] :]
        return np.cumsum(np.concatenate([raw[:1], np.exp(raw[1:])]))

    def cdf(self, z: Array) -> Array:
        return combine(self.distribution.cdf(value_of(z)), (z, self.distribution.pdf(value_of(z))))

    def pdf(self, z: Array) -> Array:
        at, pdf = value_of(z), self.distribution.pdf
        name = getattr(self.distribution, "name", "")
        if name in ("norm", "logistic"):
            slope = -pdf(at) * (at if name == "norm" else np.tanh(at / 2))
        else:
            near, far = (pdf(at + step) - pdf(at - step) for step in (1e-3, 2e-3))
            slope = (8 * near - far) / 12e-3
        return combine(pdf(at), (z, slope))

    def mean(self, params: Array, eta: Array) -> Array:
        below: list[Array | float] = [0.0, *(self.cdf(cut - eta) for cut in self.cuts(params)), 1.0]
        return np.column_stack([high - low for low, high in zip(below, below[1:])])

    def psi(self, params: Array) -> Array:
        eta, cuts, level = self.index(params), self.cuts(params), self.endog.astype(int)
        has_upper, has_lower = level < len(cuts), level > 0
        upper, lower = cuts[level - ~has_upper] - eta, cuts[level - has_lower] - eta
        probability = np.where(has_upper, self.cdf(upper), 1.0) - has_lower * self.cdf(lower)
        by_upper = has_upper * self.pdf(upper) / probability
        by_lower = has_lower * self.pdf(lower) / probability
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

    def mean(self, params: Array, eta: Array) -> Array:
        return self.links[0].mean(eta)

    def psi(self, params: Array) -> Array:
        indices = self.index(params), self.exog_precision @ params[self.exog.shape[1] :]
        mean, precision = (link.mean(index) for link, index in zip(self.links, indices))
        slopes = [link.slope(index) for link, index in zip(self.links, indices)]
        by_a = np.log(self.endog) - special.digamma(mean * precision)
        by_b = np.log1p(-self.endog) - special.digamma((1 - mean) * precision)
        by_precision = mean * by_a + (1 - mean) * by_b + special.digamma(precision)
        by_mean = self.exog * (precision * (by_a - by_b) * slopes[0])[:, None]
        return np.column_stack([by_mean, self.exog_precision * (by_precision * slopes[1])[:, None]])


def differenced_scores(loglikeobs: Callable[[Array], Array], params: Array, steps: Array) -> Array:
    """Central differences of the fourth order."""

    def change(step: Array) -> Array:
        return np.asarray(loglikeobs(params + step)) - np.asarray(loglikeobs(params - step))

    return np.column_stack([8 * change(h) - change(2 * h) for h in np.diag(steps)]) / (12 * steps)


class ScoreObsProblem(ModelProblem):
    def known_traits(self) -> Traits:
        return Traits(continuous=True)

    def why_fixed(self, role: str) -> str | None:
        parts = (part for name, part in vars(self.model.source).items() if name != "data")
        if role == "exposure" or any(hasattr(part, "exog") for part in parts):
            return "its class keeps them where the stack cannot reach. See mest.register_adapter"
        return None

    def with_arrays(self, arrays: Mapping[str, Array], anchor: Array | None = None) -> Self:
        source = copy.copy(self.model.source)
        vars(source).update({role: np.asarray(values) for role, values in arrays.items()})
        return self.with_attributes(**arrays, source=source)


class ScoreObs(EstimatingEquationModel, hooks=ScoreObsProblem):
    """Any model with `score_obs`. It is a black box, so derivatives are numeric.

    Attributes:
        steps: If given, the scores are differences of `loglikeobs` over them.
        folds_exposure: Whether the source's `predict` gets the exposure as part of the offset.
    """

    extra_arrays = ("offset", "exposure")
    source: Raw
    steps: Array | None = None
    folds_exposure = True

    def psi(self, params: Array) -> Array:
        params = np.asarray(params, dtype=float)
        if self.steps is None:
            return self.source.score_obs(params)
        return differenced_scores(self.source.loglikeobs, params, self.steps)

    def predict(
        self,
        params: Array,
        exog: Array | None = None,
        offset: Array | None = None,
        exposure: Array | None = None,
        which: str = "mean",
    ) -> Array:
        options: dict[str, object] = {"offset": offset, "exposure": exposure}
        options["which"] = None if which == "mean" else which
        if self.folds_exposure and (offset is not None or exposure is not None):
            # An exposure that is left out is the fit's own, and not every model takes an array.
            logged = 0 if exposure is None else np.log(exposure)
            options |= {"offset": logged if offset is None else offset + logged, "exposure": 1.0}
        options = {name: value for name, value in options.items() if value is not None}
        params = np.asarray(params, dtype=float)
        design = () if exog is None else (np.asarray(exog),)
        try:
            return np.asarray(self.source.predict(params, *design, **options))
        except (TypeError, NotImplementedError) as error:
            raise DataError(f"its own predict fails with {error!r}.") from error
