"""statsmodels' families and links as functions of the linear predictor, with derivatives."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mest._typing import Array
from mest.derivatives.rules import normal_density
from mest.derivatives.traced import combine, value_of
from mest.exceptions import DataError, listing

_CANONICAL = {("Gaussian", "Identity"), ("Binomial", "Logit"), ("Poisson", "Log")}
# Where the smaller of μ and 1 − μ underflows.
_LIMITS = {
    "Probit": (-37.0, 37.0),
    "CLogLog": (-700.0, 6.5),
    "LogLog": (-6.5, 700.0),
    "Logit": (-700.0, 700.0),
}


class Curve(NamedTuple):
    """The mean μ, ∂μ/∂η and the variance function, at some linear predictors."""

    mean: Array
    slope: Array
    variance: Array


def _kind(obj: Any, module: Any) -> str:
    """The name of a statsmodels class, or "" for a user's own, whose methods must be called."""
    cls = type(obj)
    if cls.__module__ != module.__name__:
        return ""
    return (cls.__base__ if cls.__name__.islower() else cls).__name__  # type: ignore[union-attr]


class Response:
    """The mean and variance model of a GLM or GEE. Means outside the family's range are NaN."""

    def __init__(self, family: Any) -> None:
        from statsmodels.genmod import families

        family = families.Gaussian() if family is None else family
        if isinstance(family, type) and issubclass(family, families.Family):
            raise DataError(
                f"family must be an instance: write {family.__name__}(), with brackets."
            )
        if not isinstance(family, families.Family):
            raise DataError(
                "family must be one of statsmodels' families, such as sm.families.Binomial(), "
                f"not {family!r}."
            )
        self.family = copy.copy(family)
        if hasattr(family, "n"):  # the trials of whichever data it was last used on
            self.family.n = 1
        self.family.link = copy.copy(family.link)
        self.kind, self.link_kind = (
            _kind(family, families.family),
            _kind(family.link, families.links),
        )
        self.is_binomial = isinstance(family, families.Binomial)
        self.has_unit_scale = isinstance(
            family, families.Binomial | families.Poisson | families.NegativeBinomial
        )
        self.is_canonical = (self.kind, self.link_kind) in _CANONICAL
        self.has_log_link = isinstance(family.link, families.links.Log)
        self.is_positive = self.kind not in ("Gaussian", "") and getattr(family, "var_power", 1) > 0

    @property
    def facts(self) -> dict[str, str]:
        return {"Family": type(self.family).__name__, "Link": type(self.family.link).__name__}

    def check_outcome(self, y: Array, index: Any) -> None:
        strictly = self.kind in ("Gamma", "InverseGaussian")
        bad = (y < 0) | (y > 1) if self.is_binomial else (y <= 0 if strictly else y < 0)
        if (self.is_positive or self.is_binomial) and bad.any():
            allowed = (
                "between 0 and 1" if self.is_binomial else "positive" if strictly else "0 or more"
            )
            counts = " For counts, give two columns: successes and failures." * self.is_binomial
            raise DataError(
                f"A {self.facts['Family']} outcome must be {allowed}, but is {y[bad][0]:g} in rows "
                f"{listing(index[bad])}.{counts}"
            )

    def inverse_link(self, eta: Array) -> Array:
        if self.link_kind == "Logit":
            # NumPy's vectorised exp is several times as fast as SciPy's expit.
            return 1 / (1 + np.exp(-np.maximum(eta, -700.0)))
        return self.family.link.inverse(eta)

    def mean(self, eta: Any) -> Any:
        """The inverse link of a linear predictor that may be traced."""
        value = value_of(eta)
        mean = self.inverse_link(value)
        return mean if eta is value else combine(mean, (eta, self._slope(value, mean)))

    def slope(self, eta: Any) -> Any:
        """∂μ/∂η at a linear predictor that may be traced."""
        curve = self.curve(value_of(eta))
        return combine(curve.slope, (eta, curve.slope * self.bends(value_of(eta), curve)[0]))

    def _slope(self, eta: Array, mean: Array) -> Array:
        if self.link_kind == "Logit":
            return mean * (1 - mean)
        if self.link_kind == "Probit":
            return normal_density(eta)
        if self.link_kind == "Identity":
            return np.ones_like(eta)
        return mean if self.link_kind == "Log" else self.family.link.inverse_deriv(eta)

    def curve(self, eta: Array) -> Curve:
        if self.kind == "Binomial" and self.link_kind in _LIMITS and not self.is_canonical:
            return self._tail_curve(np.clip(eta, *_LIMITS[self.link_kind]))
        mean = self.inverse_link(eta)
        slope = self._slope(eta, mean)
        if self.is_canonical:
            return Curve(mean, slope, slope)
        variance = mean * (1 - mean) if self.kind == "Binomial" else self.family.variance(mean)
        if self.is_positive:
            inside = (mean > 0) & (variance > 0)
            mean, variance = np.where(inside, mean, np.nan), np.where(inside, variance, np.nan)
        return Curve(mean, slope, variance)

    def floored_curve(self, eta: Array) -> Curve:
        """Like `curve`, but safe to divide by where a logistic mean has rounded to one."""
        if not (self.is_canonical and self.is_binomial):
            return self.curve(eta)
        odds = np.exp(-np.clip(eta, -300.0, 300.0))
        mean = 1 / (1 + odds)
        return Curve(mean, *[mean * mean * odds] * 2)

    def _tail_curve(self, eta: Array) -> Curve:
        """For links that reach μ = 1 in floating point long before their slope vanishes."""
        if self.link_kind == "Probit":
            mean = special.ndtr(eta)
            return Curve(mean, normal_density(eta), mean * special.ndtr(-eta))
        hazard = np.exp(eta if self.link_kind == "CLogLog" else -eta)
        survival, risk = np.exp(-hazard), -np.expm1(-hazard)
        return Curve(
            risk if self.link_kind == "CLogLog" else survival, hazard * survival, risk * survival
        )

    def bends(self, eta: Array, curve: Curve) -> tuple[Array, Array]:
        """The derivatives in η of log(∂μ/∂η) and of log(variance)."""
        link = self.family.link
        if self.link_kind == "Probit":
            of_slope = -eta
        elif self.link_kind in ("CLogLog", "LogLog"):
            sign = 1 if self.link_kind == "CLogLog" else -1
            of_slope = -sign * np.expm1(sign * np.clip(eta, *_LIMITS[self.link_kind]))
        elif self.link_kind in ("Logit", "Log", "Identity"):
            of_slope = {"Logit": 1 - 2 * curve.mean, "Log": 1.0, "Identity": 0.0}[self.link_kind]
        else:
            of_slope = link.inverse_deriv2(eta) / curve.slope
        variance_slope = (
            1 - 2 * curve.mean
            if self.kind == "Binomial"
            else self.family.variance.deriv(curve.mean)
        )
        return of_slope, variance_slope * curve.slope / curve.variance

    def score(self, y: Array, eta: Array) -> tuple[Array, Array, Curve]:
        """(y − μ) μ′ / V, its derivative in η, and the curve."""
        curve = self.curve(eta)
        if self.is_canonical:
            return y - curve.mean, -curve.slope, curve
        gain = curve.slope / curve.variance
        residual = y - curve.mean
        if self.kind == "Binomial":
            # 1 − μ from the variance, which keeps its digits where μ rounds to one.
            residual = np.where(curve.mean > 0.5, y - 1 + curve.variance / curve.mean, residual)
        of_slope, of_variance = self.bends(eta, curve)
        return gain * residual, gain * (residual * (of_slope - of_variance) - curve.slope), curve

    def starting_predictor(self, y: Array, weights: Array) -> tuple[Array, float]:
        """Linear predictors near the data, and that of their mean; all inside the range."""
        centre = float(np.average(y, weights=weights))
        if self.is_binomial:
            centre = float(np.clip(centre, 1e-3, 1 - 1e-3))
        elif self.is_positive or self.has_log_link:
            centre = centre if centre > 0 else float(np.abs(y).mean()) or 1.0
            y = np.maximum(y, 0)
        return self.family.link((y + centre) / 2), float(self.family.link(np.array([centre]))[0])
