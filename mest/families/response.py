"""statsmodels' families and links as functions of the linear predictor, with derivatives."""

import copy
from functools import cached_property
from numbers import Real
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mest._typing import Array, Raw
from mest.derivatives.rules import normal_density
from mest.derivatives.traced import combine, value_of
from mest.exceptions import DataError, listing, warn
from mest.families import given_functions as given

_CANONICAL = {("Gaussian", "Identity"), ("Binomial", "Logit"), ("Poisson", "Log")}
# Where the smaller of μ and 1 − μ underflows.
_LIMITS = {
    "Probit": (-37.0, 37.0),
    "CLogLog": (-700.0, 6.5),
    "LogLog": (-6.5, 700.0),
    "Logit": (-700.0, 700.0),
}
_INVERSES: dict[str, given.Function] = {
    "Identity": lambda eta: eta,
    "Log": np.exp,
    "Logit": special.expit,
    "Probit": special.ndtr,
    "CLogLog": lambda eta: -np.expm1(-np.exp(eta)),
    "LogLog": lambda eta: np.exp(-np.exp(-eta)),
}
_VARIANCES = {
    "Gaussian": lambda family, mean: np.ones_like(mean),
    "Binomial": lambda family, mean: mean * (1 - mean),
    "Poisson": lambda family, mean: mean,
    "Gamma": lambda family, mean: mean**2,
    "InverseGaussian": lambda family, mean: mean**3,
    "NegativeBinomial": lambda family, mean: mean + family.alpha * mean**2,
    "Tweedie": lambda family, mean: mean**family.var_power,
}


class Curve(NamedTuple):
    """The mean μ, ∂μ/∂η and the variance function, at some linear predictors."""

    mean: Array
    slope: Array
    variance: Array


def _class_name(obj: object, module: ModuleType) -> str:
    """The name of a statsmodels class, or "" for a user's own, whose methods must be called."""
    cls = type(obj)
    if cls.__module__ != module.__name__:
        return ""
    return (cls.__base__ if cls.__name__.islower() else cls).__name__  # type: ignore[union-attr]


def _family_kind(family: Raw) -> str:
    from statsmodels.genmod import families

    name = _class_name(family, families.family)
    if name not in _VARIANCES or not _class_name(family.variance, families.varfuncs):
        return ""
    points = given.SHARES if name == "Binomial" else given.MEANS
    is_usual = given.agree(family.variance, lambda mean: _VARIANCES[name](family, mean), points)
    return name if is_usual else ""


def _link_kind(link: Raw, family_kind: str) -> str:
    from statsmodels.genmod.families import links

    name = _class_name(link, links)
    # The shortcuts for the tails are those of a binomial variance.
    is_tailed = name in ("Probit", "CLogLog", "LogLog")
    if name not in _INVERSES or "inverse" in vars(link) or is_tailed and family_kind != "Binomial":
        return ""
    return name if given.agree(link.inverse, _INVERSES[name], given.PREDICTORS) else ""


def _refuse_other_definitions(family: Raw) -> None:
    """statsmodels fits through two methods that could contradict the link and the variance."""
    from statsmodels.genmod.families import Family

    for name, points in (("fitted", given.PREDICTORS), ("weights", given.SHARES)):
        own, usual = getattr(family, name), getattr(Family, name)
        if getattr(own, "__func__", None) is not usual and not given.agree(
            own, usual.__get__(family), points, 1e-9
        ):
            raise DataError(
                f"{type(family).__name__}.{name} disagrees with the family's link and variance, "
                "which are what mest fits. Put the change in family.link or family.variance."
            )


class Response:
    """The mean and variance model of a GLM or GEE. Means outside the family's range are NaN.

    The model is `family.link.inverse` and `family.variance`, and all else is checked against them.

    Attributes:
        kind: The name of the statsmodels family, if it has its usual variance function, or "".
        link_kind: The name of the statsmodels link, if there is a shortcut for it, or "".
    """

    def __init__(self, family: Raw) -> None:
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
        self.family.variance = copy.copy(family.variance)
        _refuse_other_definitions(self.family)
        self.kind = _family_kind(family)
        self.link_kind = _link_kind(family.link, self.kind)
        self.is_binomial = isinstance(family, families.Binomial)
        self.has_unit_scale = isinstance(
            family, families.Binomial | families.Poisson | families.NegativeBinomial
        )
        self.is_canonical = (self.kind, self.link_kind) in _CANONICAL
        self.has_log_link = self.link_kind == "Log" or (
            not self.link_kind and given.agree(family.link.inverse, np.exp, given.PREDICTORS)
        )
        self.is_positive = self.kind not in ("Gaussian", "") and getattr(family, "var_power", 1) > 0

    def __getstate__(self) -> dict[str, Raw]:
        return {"family": self.family}

    def __setstate__(self, state: dict[str, Raw]) -> None:
        vars(self).update(vars(Response(state["family"])))

    @cached_property
    def _link_derivatives(self) -> tuple[given.Function, given.Function]:
        return given.link_derivatives(self.family.link)

    @cached_property
    def _variance_derivative(self) -> given.Function:
        return given.variance_derivative(self.family.variance, self.is_binomial)

    @cached_property
    def is_by_element(self) -> bool:
        """Whether rows may be cut or reordered. A link or variance may hold a number for each."""
        from statsmodels.genmod.families import links

        link = self.family.link
        is_usual = self.kind and _class_name(link, links) and "inverse" not in vars(link)
        return bool(is_usual) and all(
            map(given.holds_no_rows, (link.inverse, self.family.variance))
        )

    @property
    def facts(self) -> dict[str, str]:
        facts = {"Family": type(self.family).__name__, "Link": type(self.family.link).__name__}
        if not self.kind and facts["Family"] in _VARIANCES:
            facts["Variance function"] = "as given"
        return facts

    def warn_about_stale_variance(self) -> None:
        """A family hands its parameter to its variance function only when it is made."""
        family = self.family
        for own, handed in (("alpha", "alpha"), ("var_power", "power")):
            stated, used = getattr(family, own, None), getattr(family.variance, handed, None)
            if isinstance(stated, Real) and isinstance(used, Real) and stated != used:
                name = type(family).__name__
                warn(
                    f"The family has {own}={stated}, but its variance function, which is what is "
                    f"fitted, has {used}. Setting one does not change the other: make a new "
                    f"family, as in {name}({own}={stated})."
                )

    def check_outcome(self, y: Array, index: pd.Index) -> None:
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

    def mean(self, eta: Array) -> Array:
        """The inverse link of a linear predictor that may be traced."""
        value = value_of(eta)
        mean = self.inverse_link(value)
        return mean if eta is value else combine(mean, (eta, self._slope(value, mean)))

    def slope(self, eta: Array) -> Array:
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
        return mean if self.link_kind == "Log" else self._link_derivatives[0](eta)

    def curve(self, eta: Array) -> Curve:
        if self.kind == "Binomial" and self.link_kind in _LIMITS and not self.is_canonical:
            return self._tail_curve(np.clip(eta, *_LIMITS[self.link_kind]))
        mean = self.inverse_link(eta)
        slope = self._slope(eta, mean)
        if self.is_canonical:
            return Curve(mean, slope, slope)
        variance = mean * (1 - mean) if self.kind == "Binomial" else self.family.variance(mean)
        if self.kind != "Gaussian":
            inside = (variance > 0) & (mean > 0 if self.is_positive else True)
            if self.is_binomial and not self.kind:
                inside = inside & (mean >= 0) & (mean <= 1)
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
        if self.link_kind == "Probit":
            of_slope = -eta
        elif self.link_kind in ("CLogLog", "LogLog"):
            sign = 1 if self.link_kind == "CLogLog" else -1
            of_slope = -sign * np.expm1(sign * np.clip(eta, *_LIMITS[self.link_kind]))
        elif self.link_kind in ("Logit", "Log", "Identity"):
            of_slope = {"Logit": 1 - 2 * curve.mean, "Log": 1.0, "Identity": 0.0}[self.link_kind]
        else:
            of_slope = self._link_derivatives[1](eta) / curve.slope
        variance_slope = (
            1 - 2 * curve.mean if self.kind == "Binomial" else self._variance_derivative(curve.mean)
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

    def deviance(self, y: Array, mean: Array, weights: Array) -> float:
        """Twice the quasi-likelihood that is lost between the outcomes and these means."""
        if self.kind:
            return float(self.family.deviance(y, mean, var_weights=weights))
        from scipy.integrate import quad

        def rate(share: float) -> float:
            variance = self.family.variance(y + share * (mean - y))
            return 2 * share * weights @ ((y - mean) ** 2 / variance)

        with np.errstate(all="ignore"):
            total, error, *_ = quad(rate, 0, 1, full_output=True)
        if not error < 1e-6 * total:
            raise DataError(
                "The quasi-likelihood of this variance function is infinite at some outcomes, so "
                "there is no deviance or QIC. Compare models with wald_test."
            )
        return total

    def starting_mean(self, y: Array, weights: Array | None) -> float:
        """The mean of the outcomes, moved inside the range."""
        centre = float(np.average(y, weights=weights if np.any(weights) else None))  # type: ignore[arg-type]
        if self.is_binomial:
            return float(np.clip(centre, 1e-3, 1 - 1e-3))
        if (self.is_positive or self.has_log_link) and not centre > 0:
            return float(np.abs(y).mean()) or 1.0
        return centre

    def starting_predictor(self, y: Array, centre: float) -> Array:
        """Linear predictors between the outcomes and their `starting_mean`."""
        if not self.is_binomial and (self.is_positive or self.has_log_link):
            y = np.maximum(y, 0)
        return self.family.link((y + centre) / 2)
