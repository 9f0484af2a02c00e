"""How each kind of model takes the weights and arrays that earlier models give it.

The new values may be traced. Whatever a model worked out from the old ones is either replaced
here, or is a working quantity, which `settled` brings up to date and the derivative holds fixed.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from mest._typing import Array
from mest.derivatives.traced import Traced, linear_map, value_of
from mest.exceptions import DataError
from mest.fitting.evaluation import psi_table
from mest.models.derived import Derived
from mest.models.function import FunctionModel, _with_columns
from mest.models.gee.model import GEE
from mest.models.glm import GLM
from mest.models.iv import IV
from mest.models.quantile import QuantReg
from mest.models.random_intercept import RandomInterceptLogit
from mest.models.regression import least_squares
from mest.stacking.adapters.counts import Hurdle, ZeroInflated
from mest.stacking.adapters.cox import Cox
from mest.stacking.adapters.likelihoods import Multinomial, Ordered, ScoreObs

# The arrays of a FunctionModel are the columns of its table, named behind this.
IN_TABLE = "data column "
_DISCRETE_OUTCOME = Cox | Multinomial | Ordered | Hurdle | ZeroInflated | RandomInterceptLogit


def why_not(model: Any, role: str) -> str | None:
    """Why one of a model's arrays cannot follow other models, if it cannot."""
    if not (model._follows_exog or isinstance(model, IV | RandomInterceptLogit)):
        return "only the weights of such a fit can"
    is_counted = getattr(model, "_trials", None) is not None
    if role == "endog" and (is_counted or isinstance(model, _DISCRETE_OUTCOME)):
        return "its equations have no derivative in the outcome"
    if isinstance(model, ScoreObs):
        parts = (part for name, part in vars(model.source).items() if name != "data")
        if role == "exposure" or any(hasattr(part, "exog") for part in parts):
            return "its class keeps them where the stack cannot reach. See mest.register_adapter"
    return None


def reweighted(model: Any, weights: Any, counts: Array | None) -> Any:
    """The model under other weights, which its `psi` may read."""
    is_by_unit = isinstance(model, RandomInterceptLogit) or (
        isinstance(model, FunctionModel) and model.per_unit
    )
    if counts is not model.freq_weights and (is_by_unit or isinstance(model, Derived)):
        raise DataError("freq_weights change its equations. Fit it with them.")
    other = model._reweighted(weights, counts)
    if isinstance(model, Derived):
        other._inner = reweighted(model._inner, weights, counts)
    if is_by_unit and weights is not None:
        other._group_weights = _by_unit(model, value_of(weights))
    return other


def _by_unit(model: Any, weights: Array) -> Array:
    codes = model._units.codes
    if codes is None:
        return weights
    collapsed = np.empty(len(model._units))
    collapsed[codes] = weights
    if not np.allclose(collapsed[codes], weights, 1e-9, 0, equal_nan=True):
        model._units.collapse(weights, "weights", " This model weights whole units.")
    return collapsed


def with_arrays(model: Any, arrays: dict[str, Any], anchor: Array | None = None) -> Any:
    """The model with some of its arrays replaced."""
    if isinstance(model, FunctionModel):
        columns = {role.removeprefix(IN_TABLE): np.asarray(v) for role, v in arrays.items()}
        other = model._variant(_table=_with_columns(model._table, columns))
        if model.per_unit:
            other._split_units()
        return other
    other = model._variant(**arrays)._with_inputs(None, None)
    if isinstance(model, ScoreObs):
        other.source = copy.copy(model.source)
        vars(other.source).update({role: np.asarray(v) for role, v in arrays.items()})
    elif isinstance(model, IV) and "instruments" in arrays:
        other._projected = other.instruments @ least_squares(model.instruments, model._projected)
    elif isinstance(model, GEE) and "exog" in arrays and anchor is not None:
        other._held = _moved_instruments(model, arrays["exog"], anchor)
    return other


def _moved_instruments(model: Any, exog: Any, anchor: Array) -> Any:
    """The expected bread holds V⁻¹ and μ′, but the design in V⁻¹D is still an estimate."""
    if model._held is None or model._held[1] is None:
        return model._held
    dep_params, state = model._held[0], model._state_and_gain(anchor)
    return dep_params, linear_map(
        lambda rows: model._variant(exog=rows)._instruments(dep_params, *state), exog
    )


def settled(model: Any) -> Any:
    """The model with what it worked out from its old weights and arrays worked out again."""
    if isinstance(model, Derived):
        return model._variant(_inner=settled(model._inner))
    if not isinstance(model, IV):
        return model
    slopes = least_squares(model.instruments, model.exog, model._multiplier)
    return model._variant(_projected=model.instruments @ slopes)


def smoothing_error(model: Any, smooth: Any, params: Array) -> Array:
    """The rows of `psi` less those of its smooth stand-in; for QuantReg, per unit of the design.

    The stand-in is for the derivative in the model's own parameters. Weights and a design that
    follow other models multiply the true rows, so this is added back.
    """
    error = psi_table(model, params) - psi_table(smooth, params)
    if not isinstance(model, QuantReg):
        return error
    sizes = np.square(model.exog).sum(axis=1, keepdims=True)
    return (error * model.exog).sum(axis=1, keepdims=True) / np.where(sizes > 0, sizes, 1.0)


def rows_of(model: Any, params: Any, error: Array | None = None) -> Any:
    """The model's `psi`, plus any `smoothing_error`."""
    if error is not None:
        return psi_table(model, params) + (
            model.exog * error if isinstance(model, QuantReg) else error
        )
    # A GLM's psi takes no traced outcome, but is linear in it.
    if not (isinstance(model.endog, Traced) and type(model).psi is GLM.psi):
        return psi_table(model, params)
    at = model.endog.value
    step = np.abs(at).mean() or 1.0
    rows, above = (psi_table(model._variant(endog=y), params) for y in (at, at + step))
    return rows + (value_of(above) - value_of(rows)) / step * (model.endog - at)[:, None]
