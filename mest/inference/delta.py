"""The gradient of a function of the parameters, for the delta method."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.derivatives.exact import full_jacobian, trace
from mest.derivatives.numeric import FiniteDifferences, disagreement
from mest.derivatives.terms import Untraceable
from mest.derivatives.traced import Traced, lift
from mest.exceptions import DataError, listing
from mest.fitting.contract import Reported
from mest.inference.inference import Inference
from mest.inference.named import by_name
from mest.inference.replicates import Step


def as_vector(result: Raw) -> Raw:
    """One flat vector from a number, an array, or a list or dict of them."""
    if isinstance(result, Mapping):
        result = list(result.values())
    if isinstance(result, list | tuple):
        return np.concatenate([as_vector(part) for part in result])
    result = lift(result)
    return np.ravel(result if isinstance(result, Traced) else np.asarray(result, dtype=float))


def linearise(func: Callable[..., Raw], params: Array, errors: Array) -> tuple[Array, Array]:
    """The value of `func` as a vector, and its gradient. `errors` are the parameters' scales."""
    errors = np.nan_to_num(errors)

    def vector(at: Raw) -> Raw:
        return as_vector(func(at))

    with np.errstate(all="ignore"):
        value = vector(params.copy())
        defined = np.isfinite(value)
        if not defined.any():
            return value, np.full((len(value), len(params)), np.nan)

        def finite_part(at: Array) -> Array:
            return np.where(defined, vector(at), 0.0)

        finite = np.where(defined, value, 0.0)
        try:
            gradient = np.where(defined[:, None], full_jacobian(trace(vector, params.copy())), 0.0)
            size = np.abs(gradient) @ errors + np.abs(finite)
            is_trusted = not disagreement(finite_part, params, finite, size, gradient).any()
        except Untraceable:
            is_trusted = False
        if not is_trusted:
            moves = [np.abs(finite_part(params + step) - finite) for step in np.diag(0.01 * errors)]
            size = 100 * np.nan_to_num(moves, posinf=0).max(axis=0) + 0.01 * np.abs(finite)
            gradient = FiniteDifferences().accurate(finite_part, params, finite, size).jacobian
    return value, np.where(defined[:, None], gradient, np.nan)


def transformed(inference: Inference, func: Callable[[Raw], Raw], names: Raw) -> Inference:
    """Inference for a user's function of the reported parameters."""
    call = by_name(func, inference.names)
    with np.errstate(all="ignore"):
        example = call(inference.params)
    value, gradient = linearise(call, inference.params, inference.bse)
    if names is None and isinstance(example, Mapping | pd.Series):
        names = list(example.keys())
    elif names is None and getattr(example, "ndim", 0) == 1 and _is_diagonal(gradient):
        names = inference.names
    elif names is None:
        names = [f"f{j}" for j in range(len(value))]
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(names) != len(value) or len(set(names)) < len(names):
        raise DataError(
            f"func returns {len(value)} values, so names must be {len(value)} different names."
        )
    if (bad := ~(np.isfinite(value) & np.isfinite(gradient).all(axis=1))).any():
        which = listing(np.array(names)[bad])
        raise DataError(f"func or its derivative is not finite at the estimates, for {which}.")
    scales = inference.bse
    step = Step(
        lambda params: as_vector(call(params)),
        lambda params: linearise(call, params, scales)[1],
        inference.params,
        Reported(value, names, gradient),
    )
    return inference.reporting(step)


def _is_diagonal(gradient: Array) -> bool:
    rows, columns = np.nonzero(gradient)
    return gradient.shape[0] == gradient.shape[1] and bool((rows == columns).all())


def is_exponentiated(inference: Inference) -> bool:
    """Whether any reported value is the exponential of a fitted parameter."""
    if (gradient := inference.gradient) is None:
        return False
    rows, columns = np.nonzero(gradient * (np.count_nonzero(gradient, axis=1) == 1)[:, None])
    with np.errstate(over="ignore"):
        ratios = np.exp(inference.estimate.params[columns])
    return bool(
        (np.isclose([inference.params[rows], gradient[rows, columns]], ratios).all(0)).any()
    )
