"""A fit's `scale` as one more parameter, for the functions that read it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mest._typing import Array
from mest.derivatives.traced import combine, value_of
from mest.exceptions import DataError
from mest.models.gee.model import GEE
from mest.models.regression import FamilyRegression
from mest.models.rlm import RLM
from mest.stacking.fitted import Fitted


class NoScale(DataError):
    """A fit has no scale that the stack can follow."""


@dataclass(frozen=True)
class Dispersion:
    """The equation w r² = w u scale, for Pearson or deviance residuals r and weights w.

    Attributes:
        shares: u, which holds the correction for degrees of freedom.
        is_average: False if the weights are precisions, so that w u is constant.
    """

    shares: Array
    is_average: bool
    is_deviance: bool

    def sides(self, model: Any, params: Any, weights: Any, as_fitted: Any) -> tuple[Any, Any]:
        """(a, b) such that each row's equation is a − b · scale."""
        squares = _squares(model, params, self.is_deviance)
        counted = weights if self.is_average else as_fitted
        return (
            squares if weights is None else weights * squares,
            self.shares if counted is None else counted * self.shares,
        )


@dataclass(frozen=True)
class Scale:
    """Where a member's scale comes from.

    Attributes:
        value: What the fit reports.
        is_parameter: Whether it is estimated, as the member's last parameter.
        is_added: Whether the stack added that parameter to the fit's.
        equation: Its equation, unless the member's model solves for it.
    """

    value: float
    is_parameter: bool = False
    is_added: bool = False
    equation: Dispersion | None = None


def _squares(model: Any, params: Any, is_deviance: bool) -> Any:
    mean, family = model.predict(params), model.family
    if is_deviance:
        squares = family.resid_dev(np.asarray(model.endog), np.asarray(mean)) ** 2
    else:
        at = value_of(mean)
        variance = combine(family.variance(at), (mean, family.variance.deriv(at)))
        squares = (model.endog - mean) ** 2 / variance
    precision = getattr(model, "_precision", model._trials)
    return squares if precision is None else squares * precision


def _dispersion(fitted: Fitted, value: float) -> Dispersion | None:
    """The estimator that gives `value`, but for a whole number of degrees of freedom."""
    model = fitted.model
    total = model.row_weights
    counts = np.ones(model.nobs) if model.freq_weights is None else model.freq_weights
    averages = model.weights is not None and (fitted.is_exact or isinstance(model, GEE))
    for is_deviance in (False, True):
        squares = total @ _squares(model, fitted.params, is_deviance) / value
        for is_average in (averages, not averages):
            counted = total if is_average else counts
            sizes = np.array([counts.sum(), counted.sum()])
            lost = sizes * (1 - squares / counted.sum())
            is_whole = np.abs(lost - lost.round()) < 1e-6 + 1e-9 * sizes
            if (is_whole & (lost > -0.5) & (lost < len(fitted.params) + 20)).any():
                shares = np.divide(counted, total, out=np.zeros(model.nobs), where=total > 0)
                return Dispersion(shares * squares / (total @ shares), is_average, is_deviance)
    return None


def with_estimated_scale(model: RLM) -> RLM:
    """statsmodels' RLM, whose scale is the median absolute residual."""
    joint = model._variant(scale=None, scale_est="mad", _is_continuous=False)
    joint.param_names = [*model.param_names, "the scale"]
    return joint


def find_scale(name: str, fitted: Fitted) -> Scale:
    model = fitted.model
    try:
        value = float(fitted.scale())  # type: ignore[misc]
    except (AttributeError, TypeError) as error:
        raise NoScale(f"Model {name!r} has no scale.") from error
    if isinstance(model, RLM) and fitted.is_exact:
        return Scale(value, is_parameter=model.scale is None)
    if isinstance(model, RLM):
        residuals = np.abs(model.endog - model.predict(fitted.params))
        if np.isclose(np.median(residuals) / 0.67449, value, rtol=1e-3, atol=0):
            return Scale(value, True, True)
    is_fixed = value == 1 or (isinstance(fitted.fixed_scale, float) and fitted.fixed_scale == value)
    # An outcome that was standardised has an estimated scale of one too.
    if isinstance(model, FamilyRegression) and (equation := _dispersion(fitted, value)):
        is_unit = value == 1 and model._response.has_unit_scale
        return Scale(value) if is_unit else Scale(value, True, True, equation)
    if is_fixed:
        return Scale(value)
    raise NoScale(
        f"It is not known how the scale of model {name!r} was estimated, so its uncertainty cannot "
        "be followed. Refit with the default scale, or with mest's model of the same name."
    )
