"""The names of the parameters, and values that are given by name."""

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats
from mest.exceptions import DataError, listing
from mest.fitting.contract import Problem


def as_params(values: Raw, names: list[str] | None, what: str, finite: bool = True) -> Array:
    """A vector in the order of `names`; a dict or a Series with those labels is matched by name."""
    if isinstance(values, dict):
        values = pd.Series(values)
        if names is not None and set(values.index) != set(names):
            raise DataError(
                f"{what} must have the keys {listing(names)}, not {listing(values.index)}."
            )
    if isinstance(values, pd.Series) and names is not None and set(values.index) == set(names):
        values = values[names]
    params = np.atleast_1d(as_floats(values, what))
    if params.ndim != 1 or not len(params) or (names is not None and len(params) != len(names)):
        expected = "" if names is None else f" for {listing(names)} (see param_names)"
        raise DataError(
            f"{what} must be one number for each parameter{expected}, not shape {params.shape}."
        )
    if finite and not np.isfinite(params).all():
        raise DataError(f"{what} must be finite, not {params}.")
    return params


def parameter_names(problem: Problem, params: Array | None) -> list[str]:
    declared = problem.param_names
    if declared is None:
        if params is None:
            raise DataError(
                "The number of parameters is unknown. Set param_names, or pass start_params."
            )
        return [f"theta{j}" for j in range(len(params))]
    names = [declared] if isinstance(declared, str) else [str(name) for name in declared]
    if not names:
        raise DataError("param_names is empty.")
    if len(set(names)) < len(names):
        repeated = {name for name in names if names.count(name) > 1}
        raise DataError(
            f"Parameter names must differ, but {listing(sorted(repeated))} is repeated."
        )
    return names


def declared_names(problem: Problem) -> list[str] | None:
    return None if problem.param_names is None else parameter_names(problem, None)
