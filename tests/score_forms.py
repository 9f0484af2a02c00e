"""Score statistics and their sets in closed form, sharing no code with mest."""

import numpy as np
import pandas as pd
from scipy import stats

CRITICAL = stats.chi2.ppf(0.95, 1)


def residuals(values, on, weights=None):
    roots = np.ones(len(on)) if weights is None else np.sqrt(np.asarray(weights))
    values, on = np.asarray(values, dtype=float), np.asarray(on, dtype=float)
    return values - on @ np.linalg.lstsq(on * roots[:, None], (values.T * roots).T, rcond=None)[0]


def independent(rows):
    return rows.T @ rows


def clustered(labels):
    return lambda rows: independent(pd.DataFrame(rows).groupby(np.asarray(labels)).sum().to_numpy())


def bartlett(lags):
    def meat(rows):
        apart = np.abs(np.subtract.outer(np.arange(len(rows)), np.arange(len(rows))))
        return rows.T @ np.maximum(1 - apart / (lags + 1), 0) @ rows

    return meat


def length(rows, meat=independent):
    rows = np.asarray(rows).reshape(len(rows), -1)
    return rows.sum(axis=0) @ np.linalg.solve(meat(rows), rows.sum(axis=0))


def anderson_rubin_terms(y, x, z, exogenous, weights=None):
    """a and b, such that the rows of the test of a slope s are a − s b."""
    y, x, z = (residuals(column, exogenous, weights) for column in (y, x, z))
    z = z if weights is None else z * np.asarray(weights)
    return z * y, z * x


def quadratic_roots(a, b, meat=independent, critical=CRITICAL):
    """Where (Σ a − s b)² equals the critical value times its meat."""
    rows = np.column_stack([a, b])
    form = np.outer(rows.sum(axis=0), rows.sum(axis=0)) - critical * meat(rows)
    return np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))


def kleibergen(y, x, z, exogenous, slopes, meat=independent):
    y, x, z = (residuals(column, exogenous) for column in (y, x, z))
    x, q = x.reshape(len(x), -1), z.shape[1]
    moments = z * (y - x @ np.atleast_1d(slopes))[:, None]
    weighted = np.linalg.solve(meat(moments), moments.sum(axis=0))
    derivative = np.column_stack(
        [
            z.T @ column - meat(np.hstack([z * column[:, None], moments]))[:q, q:] @ weighted
            for column in x.T
        ]
    )
    score = derivative.T @ weighted
    return score @ np.linalg.solve(derivative.T @ np.linalg.solve(meat(moments), derivative), score)


def boos(psi, restricted, matrix):
    """The statistic at a given restricted fit, with central differences."""
    steps = np.diag(1e-5 * (np.abs(restricted) + 1e-1))
    bread = np.column_stack(
        [(psi(restricted - h) - psi(restricted + h)).sum(0) / (2 * h.sum()) for h in steps]
    )
    return length(psi(restricted) @ (np.atleast_2d(matrix) @ np.linalg.inv(bread)).T)


def instrumented(seed, strength, n=300, count=1):
    """The slope of x is 1. Its instruments are z0, z1, …, and w is exogenous."""
    rng = np.random.default_rng(seed)
    w, u, v = rng.normal(size=(3, n))
    z = rng.normal(size=(count, n)) + 0.3 * w
    x = strength * z.sum(axis=0) + 0.5 * w + 0.8 * u + 0.6 * v
    columns = {"y": 1 + x + w + u * (1 + 0.3 * np.abs(z[0])), "x": x, "w": w, "one": 1.0}
    columns |= {"g": np.arange(n) // 6, "h": np.arange(n) % 25, "sw": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(columns | {f"z{j}": column for j, column in enumerate(z)})
