"""Standard errors from an analysis in plain code, which shares none with mest.

A pipeline refits every stage under row weights v and returns the estimates. Its derivative in a
unit's weight, at v = 1, is that unit's influence, and the influences' outer product is HC0.
"""

import numpy as np
import pandas as pd
from scipy.special import expit


def assert_follows(results, pipeline, n, groups=None, names=None, tol=2e-5):
    """Compare the estimates, and the influences along random directions in the units' weights."""
    names = list(results.params.index) if names is None else names
    influence, errors = results.influence()[names], results.bse[names].to_numpy()
    np.testing.assert_allclose(np.linalg.norm(influence, axis=0), errors, rtol=1e-8)
    np.testing.assert_allclose((results.params[names] - pipeline(np.ones(n))) / errors, 0, atol=tol)
    units = np.arange(n) if groups is None else influence.index.get_indexer(groups)
    for direction in np.random.default_rng(0).normal(size=(3, len(influence))):
        up, down = (pipeline(1 + step * direction[units]) for step in (5e-4, -5e-4))
        slope = (np.asarray(up) - np.asarray(down)) / 1e-3
        np.testing.assert_allclose((direction @ influence.to_numpy() - slope) / errors, 0, atol=tol)


def design(data, *columns):
    parts = (data[column] if isinstance(column, str) else column for column in columns)
    return np.column_stack([np.ones(len(data)), *(np.zeros(len(data)) + part for part in parts)])


def least_squares(x, y, v):
    root = np.sqrt(np.asarray(v, dtype=float))
    return np.linalg.lstsq(x * root[:, None], np.asarray(y) * root, rcond=None)[0]


def logistic(x, y, v, offset=0.0):
    beta, y, v = np.zeros(x.shape[1]), np.asarray(y), np.asarray(v)
    for _ in range(25):
        p = expit(x @ beta + offset)
        beta += np.linalg.solve((x.T * (v * p * (1 - p))) @ x, x.T @ (v * (y - p)))
    return beta


def slopes(func, at, step=1e-4):
    """The derivative, one row for each parameter, by central differences of the fourth order."""
    return np.array(
        [
            (8 * (func(at + h) - func(at - h)) - func(at + 2 * h) + func(at - 2 * h)) / (12 * step)
            for h in step * np.eye(len(at))
        ]
    )


def solve(equations, start):
    at = np.array(start, dtype=float)
    base = equations(at)
    jacobian = np.array([(equations(at + h) - base) / 1e-6 for h in 1e-6 * np.eye(len(at))]).T
    for _ in range(30):
        step = np.linalg.solve(jacobian, equations(at))
        at -= step
        if np.abs(step).max() < 1e-10:
            break
    return at


def maximise(objective, start):
    return solve(lambda at: slopes(objective, at), start)


def cumulative_product(values, groups):
    return pd.Series(np.asarray(values)).groupby(np.asarray(groups)).cumprod().to_numpy()
