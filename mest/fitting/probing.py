"""Look at the rows of psi a little off the root, where none is zero merely because it is solved."""

import numpy as np
import pandas as pd

from mest._products import weighted_cross
from mest._typing import Array
from mest.exceptions import MestError
from mest.fitting.contract import Problem
from mest.fitting.evaluation import Evaluation
from mest.fitting.gathering import row_presence

_SAMPLE_ROWS, _PIECE_ROWS = 2000, 2**14


def _rows(problem: Problem, params: Array) -> Array | None:
    """None outside the domain of psi."""
    try:
        with np.errstate(all="ignore"):
            rows = Evaluation(problem, params).rows
    except (ArithmeticError, ValueError, MestError):
        return None
    return rows if np.isfinite(rows).all() else None


def constant_equations(problem: Problem, params: Array) -> Array:
    """A mask of the equations that are one number in every unit, whatever the data."""
    if problem.traits.rowwise and problem.sample.nobs > 2 * _SAMPLE_ROWS:
        problem = problem.take(
            np.arange(0, problem.sample.nobs, problem.sample.nobs // _SAMPLE_ROWS)
        )
    # The equation for the mean of a constant outcome looks the same, until the outcome varies.
    flat = problem.endog.min(axis=0) == problem.endog.max(axis=0)
    if flat.any():
        spread = np.multiply.outer(np.linspace(0, 1e-6, problem.sample.nobs), flat)
        problem = problem.with_arrays({"endog": problem.endog + spread * (0.5 - problem.endog)})
    rows = _rows(problem, params)
    if rows is None:
        return np.zeros(len(params), dtype=bool)
    # A psi that is written for whole units has zeros in all but one row of each.
    filled = rows != 0
    first = rows[filled.argmax(axis=0), np.arange(rows.shape[1])]
    is_one_number = ((rows == first) | ~filled).all(axis=0)
    return is_one_number & (
        filled.sum(axis=0)
        >= min(problem.sample.nobs, len(problem.sample.units) or problem.sample.nobs)
    )


def tag_moments(problem: Problem, params: Array, scales: Array, labels: Array) -> Array:
    """Σ t uuᵀ, (4, k, k), over the directions u of the rows, for t = 1, r, s and r² + s².

    r and s are random numbers that depend only on a row's label. Partitions can add these sums.
    """
    moments = np.zeros((4, len(scales), len(scales)))
    present = row_presence(problem, len(params))
    hashes = pd.util.hash_array(pd.util.hash_array(labels) + np.uint64(1))
    r, s = (hashes >> np.uint64(32)) / 2**32, (hashes & np.uint64(2**32 - 1)) / 2**32
    tags = np.array([np.ones(len(r)), r, s, r * r + s * s])
    whole = None if problem.traits.rowwise else _rows(problem, params)
    for start in range(0, problem.sample.nobs, _PIECE_ROWS):
        cut = slice(start, start + _PIECE_ROWS)
        if problem.traits.rowwise:
            rows = _rows(problem.take(cut), params)
        else:
            rows = None if whole is None else whole[cut]
        if rows is None:
            return np.full_like(moments, np.nan)
        rows = rows * scales
        lengths = np.einsum("ij,ij->i", rows, rows) * (1.0 if present is None else present[cut])
        moments += _outer_sums(rows, tags[:, cut] / np.where(lengths > 1e-250, lengths, np.inf))
    return moments


def _outer_sums(rows: Array, weights: Array) -> list[Array]:
    if np.count_nonzero(rows) > 0.05 * rows.size:
        return [weighted_cross(rows, each, rows) for each in weights]
    from scipy.sparse import csr_matrix, diags

    dummies = csr_matrix(rows)
    return [(dummies.T @ (diags(each) @ dummies)).toarray() for each in weights]
