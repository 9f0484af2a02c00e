"""One call of `psi` on rows in memory, checked, and the sums that follow from it."""

from __future__ import annotations

import sys
from functools import cached_property

import numpy as np
import pandas as pd

from mest._products import pieces
from mest._typing import Array, Raw
from mest.data.rows import refuse_reordered
from mest.derivatives.exact import summed_jacobian, trace
from mest.derivatives.numeric import irregular
from mest.derivatives.terms import Untraceable
from mest.derivatives.traced import RowScaled, Traced, value_of
from mest.exceptions import DataError
from mest.fitting.contract import Problem
from mest.fitting.guarded import is_about_writing
from mest.fitting.limits import bounds_of


def as_table(result: Raw, problem: Problem, who: str = "psi") -> Array:
    """What `psi` returned as floats (nobs, q), or as it is if the shape is something else."""
    if type(result) in (np.ndarray, Traced) and result.ndim == 2 and result.dtype == float:
        return result
    nobs = problem.sample.nobs
    if isinstance(result, list | tuple | pd.Series | pd.DataFrame):
        refuse_reordered(result, problem.sample.rows.index, who)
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
        advice = (
            "It looks already summed: return one row for each observation. To repeat an equation "
            "that holds no data down the rows, add a column of zeros to it."
        )
    elif shape and shape[0] < nobs:
        advice = (
            "If it sums the rows of each cluster, return the rows themselves and pass groups=. If "
            "it leaves rows out, give them zeros."
        )
    else:
        advice = (
            "An array from outside the model keeps its incomplete rows. Put it in data or args, or "
            "name it in a subclass's extra_arrays, so that it loses the same rows."
        )
    raise DataError(
        f"{who} returned shape {shape}, but {nobs:,} rows and {k} parameters need ({nobs}, {k}). "
        + advice
    )


def _call(problem: Problem, params: Array) -> Raw:
    try:
        return problem.psi(params)
    except ValueError as error:
        if is_about_writing(error):
            error.add_note("psi may not change the model's arrays: write x = x - y, not x -= y.")
        raise


def psi_table(problem: Problem, params: Array) -> Array:
    """The rows of psi, which no later call can change. They are NaN outside `param_bounds`."""
    bounds = bounds_of(problem, len(params))
    if bounds is not None and bounds.excludes(value_of(params)).any():
        if not problem.traits.overidentified:
            return np.full((problem.sample.nobs, len(params)), np.nan)
        return np.nan * psi_table(problem, bounds.inside(value_of(params)))
    table = as_table(_call(problem, params), problem)
    check_shape(table.shape, problem.sample.nobs, len(params), problem.traits.overidentified)
    if isinstance(table, Traced):
        return table
    # A psi may fill one array again and again. Large arrays are copied only if someone else holds
    # them, which shows in more references than a new array has.
    if table.size > 4096 and (table.base is None or type(table.base) is np.ndarray):
        new = np.empty(1) if table.base is None else np.empty(1)[:]
        owns_memory = table.base is None or table.base.flags.owndata
        if owns_memory and _references(table) == _references(new):
            return table
    return table.copy(order="K")


def _references(array: Array) -> tuple[int, int]:
    return sys.getrefcount(array), 0 if array.base is None else sys.getrefcount(array.base)


_FEW_ONES = np.ones(2**14)


def _ones(n: int) -> Array:
    return _FEW_ONES[:n] if n <= len(_FEW_ONES) else np.ones(n)


class Evaluation:
    """`psi` at `params`. With `method` "exact" or "analytic" it can also give the Jacobian."""

    def __init__(self, problem: Problem, params: Array, method: str | None = None) -> None:
        self._problem, self._params = problem, params
        self.traced: Traced | None = None
        self._table: Array | Traced
        if method == "exact":
            self._table = self.traced = trace(lambda at: psi_table(problem, at), params.copy())
        else:
            self._table = psi_table(problem, params.copy())
        self.has_steps = self.traced is not None and self.traced.trace.has_steps
        self.poles_passed = None if self.traced is None else self.traced.trace.poles_passed
        weights = problem.sample.multiplier
        if isinstance(self._table, RowScaled):
            scales = self._table.scales
            self.total = (scales if weights is None else scales * weights) @ self._table.matrix
        else:
            self.total = (_ones(problem.sample.nobs) if weights is None else weights).dot(self.rows)

    @property
    def rows(self) -> Array:
        return value_of(self._table)

    @cached_property
    def squares(self) -> Array:
        weights = self._problem.sample.square_multiplier
        if isinstance(self._table, RowScaled):
            rows, scales = self._table.matrix, np.square(self._table.scales)
            weights = scales if weights is None else scales * weights
        else:
            rows, weights = (
                self.rows,
                _ones(self._problem.sample.nobs) if weights is None else weights,
            )
        if len(rows) <= len(_FEW_ONES):
            return weights.dot(np.square(rows))
        return sum(
            weights[part] @ np.square(rows[part]) for part in pieces(len(rows), rows.shape[1], 16)
        )  # type: ignore[return-value]

    @cached_property
    def jacobian(self) -> Array:
        if self.traced is not None:
            return summed_jacobian(self.traced, self._problem.sample.multiplier)
        return as_jacobian(
            self._problem.jacobian(self._params.copy()), self.total, self._params, "jacobian"
        )

    def has_rows_of(self, other: Evaluation, allowed: Array) -> bool:
        """Whether the rows differ by less than `allowed` in each equation's root sum of squares."""
        mix = irregular(len(allowed)) / np.where(allowed > 0, allowed, 1e-100)
        if isinstance(self._table, RowScaled):
            gap = self._table.matrix.dot(mix) * self._table.scales - other.rows.dot(mix)
        else:
            gap = (self.rows - other.rows).dot(mix)
        weights = self._problem.sample.square_multiplier
        return bool(gap.dot(gap if weights is None else gap * weights) <= len(mix))

    def weighted_rows(self) -> Array:
        """The rows as they enter their units; a repeated row that is its own unit counts once."""
        weights = self._problem.sample.within_unit_multiplier
        return self.rows if weights is None else self.rows * weights[:, None]


def traced_rows(problem: Problem, params: Array, confirm: bool = False) -> Traced:
    """psi under trace after a fit, which may have used the model's own jacobian instead."""
    with np.errstate(all="ignore"):
        evaluation = Evaluation(problem, params, "exact")
        if confirm and problem.traits.has_jacobian:
            plain = Evaluation(problem, params)
            if not evaluation.has_rows_of(plain, 1e-7 * np.sqrt(plain.squares)):
                raise Untraceable("traced rows that are not the plain ones")
    assert evaluation.traced is not None
    return evaluation.traced


def as_jacobian(matrix: Raw, total: Array, params: Array, who: str) -> Array:
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    if matrix.shape != (len(total), len(params)):
        raise DataError(
            f"{who} returned shape {matrix.shape}, but the derivative of the summed equations "
            f"has shape {(len(total), len(params))}."
        )
    return matrix
