"""One call of `psi` on rows in memory, checked, and the sums that follow from it."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mest._typing import Array
from mest.derivatives.exact import summed_jacobian, trace
from mest.derivatives.traced import Traced
from mest.exceptions import DataError

if TYPE_CHECKING:
    from mest.models.base import EstimatingEquationModel as Model


def as_table(result: Any, nobs: int, who: str = "psi") -> Any:
    """What `psi` returned as floats (nobs, q), or as it is if the shape is something else."""
    if result is None:
        raise DataError(f"{who} returned None. It must return one row for each observation.")
    if isinstance(result, list | tuple) and len(result) != nobs:
        parts = [part if np.ndim(part) or nobs == 1 else np.zeros(nobs) + part for part in result]
        if any(np.ndim(part) for part in result) and all(len(part) == nobs for part in parts):
            result = np.column_stack(parts)
    if not isinstance(result, Traced):
        if np.iscomplexobj(result):
            raise DataError(f"{who} returned complex numbers.")
        if hasattr(result, "to_numpy"):
            result = result.to_numpy(dtype=float, na_value=np.nan)
        result = np.ma.filled(result.astype(float), np.nan) if np.ma.isMA(result) else result
        result = np.asarray(result, dtype=float)
    return result[:, None] if result.shape == (nobs,) else result


def check_shape(shape: tuple[int, ...], nobs: int, k: int, more: bool, who: str = "psi") -> None:
    if len(shape) == 2 and shape[0] == nobs and (shape[1] == k or (more and shape[1] > k)):
        return
    if len(shape) == 2 and shape[0] == nobs:
        advice = "There must be one equation for each parameter: check param_names."
        if shape[1] == nobs:
            advice = "It looks as if a column (n, 1) was broadcast against a vector (n,)."
        elif shape[1] > k and who == "psi":
            advice += " To fit more equations than parameters by GMM, set overidentified=True."
    elif len(shape) == 2 and shape[1] == nobs:
        advice = "It looks transposed: use np.column_stack, or add .T."
    elif shape in ((), (k,), (1, k), (k, 1)):
        advice = "It looks already summed: return one row for each observation."
    else:
        advice = "Name any other row-aligned array in extra_arrays, so that it loses the same rows."
    raise DataError(
        f"{who} returned shape {shape}, but {nobs:,} rows and {k} parameters need ({nobs}, {k}). "
        + advice
    )


def psi_table(model: Model, params: Any) -> Any:
    psi = model.smooth_psi if model._uses_smooth_psi else model.psi
    table = as_table(psi(params), model.nobs)
    check_shape(table.shape, model.nobs, len(params), model.overidentified)
    return table


def column_sums(rows: Array, weights: Array | None) -> Array:
    return (np.ones(len(rows)) if weights is None else weights) @ rows


class Evaluation:
    """`psi` at `params`. With `method` "exact" or "analytic" it can also give the Jacobian."""

    def __init__(self, model: Model, params: Array, method: str | None = None) -> None:
        self._model, self._params, self.traced = model, params, None
        if method == "exact":
            self.traced = trace(lambda stand_in: psi_table(model, stand_in), params.copy())
            self.rows: Array = self.traced.value
        else:
            self.rows = psi_table(model, params.copy())
        self.has_steps = self.traced is not None and self.traced.trace.has_steps
        self.total = column_sums(self.rows, model._multiplier)

    @cached_property
    def squares(self) -> Array:
        weights = self._model._square_multiplier
        if weights is None:
            return np.einsum("ij,ij->j", self.rows, self.rows)
        return weights @ np.square(self.rows)

    @cached_property
    def jacobian(self) -> Array:
        if self.traced is not None:
            return summed_jacobian(self.traced, self._model._multiplier)
        return as_jacobian(
            self._model.jacobian(self._params.copy()), self.total, self._params, "jacobian"
        )

    def weighted_rows(self) -> Array:
        """The rows as they enter their units; a repeated row that is its own unit counts once."""
        weights = self._model._within_unit_multiplier
        return self.rows if weights is None else self.rows * weights[:, None]


def as_jacobian(matrix: Any, total: Array, params: Array, who: str) -> Array:
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    if matrix.shape != (len(total), len(params)):
        raise DataError(
            f"{who} returned shape {matrix.shape}, but the derivative of the summed equations "
            f"has shape {(len(total), len(params))}."
        )
    return matrix
