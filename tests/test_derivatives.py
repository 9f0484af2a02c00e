"""Every derivative rule against finite differences, and the ways a trace must stop."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, function_model, simulated
from scipy import special, stats

import mest
from mest.derivatives.exact import full_jacobian, row_jacobians, summed_jacobian, trace
from mest.derivatives.rules import RULES
from mest.derivatives.terms import Untraceable
from mest.derivatives.traced import FUNCTIONS

rng = np.random.default_rng(1)
X, y, M = rng.normal(size=(7, 3)), rng.normal(size=7), rng.normal(size=(3, 4))
PARAMS = np.array([0.3, -0.7, 0.5, 1.1, 0.2, 0.9])
MASK, PICK, CODES = y > 0, np.array([4, 0, 0, 6]), np.array([0, 2, 1, 1, 0, 2, 2])


def differences(func, params):
    steps = np.eye(len(params)) * 1e-6
    return np.stack(
        [(np.asarray(func(params + h)) - func(params - h)) / 2e-6 for h in steps], axis=-1
    )


def check(func, params=PARAMS):
    with np.errstate(all="ignore"):
        traced = trace(func, params)
        np.testing.assert_allclose(traced.value, func(params), rtol=1e-13, atol=1e-15)
        expected = differences(func, params)
        np.testing.assert_allclose(full_jacobian(traced), expected, rtol=1e-6, atol=1e-7)
        if traced.ndim == 2:
            weights = np.arange(1.0, len(traced) + 1)
            summed = np.tensordot(weights, expected, 1)
            np.testing.assert_allclose(
                summed_jacobian(traced, weights), summed, rtol=1e-6, atol=1e-6
            )
            rows = np.array([len(traced) - 1, 0])
            np.testing.assert_allclose(
                row_jacobians(traced, rows), expected[rows], rtol=1e-6, atol=1e-7
            )


@pytest.mark.parametrize(
    ("ufunc", "position"),
    [(ufunc, i) for ufunc, rules in RULES.items() for i, rule in enumerate(rules) if rule],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_elementwise_rule(ufunc, position):
    grids = [np.array([0.21, 0.48, 0.83]), np.array([0.62, 0.35, 0.004]), np.array([0.3, 0.5, 0.7])]
    grids[0] = grids[0] + (ufunc is np.arccosh)

    def func(p):
        return ufunc(*(p[0] * g if i == position else g for i, g in enumerate(grids[: ufunc.nin])))

    check(func, np.array([1.0]))


def test_digamma_below_zero():
    check(lambda p: special.digamma(p[0] * np.array([-0.4, -7.3])), np.array([1.0]))
    far = trace(special.digamma, np.array([0.5 - 1e12]))
    assert full_jacobian(far).item() == pytest.approx(np.pi**2, rel=1e-5)


def eta(p):
    return X @ p[:3]


def wide(p):
    return X * np.sin(eta(p))[:, None] + p[3:]


def stacked(p):
    return np.column_stack([eta(p) ** 2, y * p[4], X * np.exp(eta(p))[:, None], y])


def square(p):
    return np.outer(p[:3], p[3:]) + 3 * np.eye(3)


def assigned(p):
    out = np.zeros_like(wide(p))
    out[:, 0], out[MASK, 1:] = eta(p), p[5]
    out[2] = 1.0
    return out


def accumulated(p):
    total = np.zeros(7)
    for j in range(6):
        total += p[j] * y**j
    return np.column_stack([np.tanh(total) * y**j for j in range(6)])


def unpacked(p):
    a, b, *rest = p
    return a * y + b * rest[-1]


CASES = {
    "operators": lambda p: (2 - p[0]) * y / (1 + p[1] ** 2) - 2 ** p[2] + abs(-p[3]) + 1 / +p[5],
    "unpacking": unpacked,
    "matmul": lambda p: np.stack([X @ p[:3], p[3:] @ X.T, np.dot(X, 2 * p[::2]), X @ p[[5, 0, 1]]]),
    "matmul matrix": lambda p: X @ p.reshape(3, 2) + X @ p.reshape((3, 2), order="F") ** 2,
    "matmul traced left": lambda p: stacked(p)[:, 1:4] @ M,
    "matmul both": lambda p: wide(p) @ p[3:] + (eta(p) @ wide(p))[0] + eta(p) @ eta(p),
    "matmul across rows": lambda p: X.T @ wide(p) + wide(p).T @ X,
    "matmul batched": lambda p: np.stack([square(p), square(p).T]) @ M,
    "slices": lambda p: stacked(p)[1:5, 1:4] * stacked(p)[-4:, 3:][::-1, ::-1],
    "integers": lambda p: stacked(p)[:, 3] + stacked(p)[2, 0] + stacked(p)[..., -2] + p[-1],
    "masks": lambda p: np.concatenate([wide(p)[MASK], stacked(p)[PICK][:, [4, 0, 1]]]),
    "pairs": lambda p: stacked(p)[PICK, [0, 1, 2, 2]] + wide(p)[X > 0].sum() + p[CODES][:4],
    "take": lambda p: np.take(wide(p), PICK, axis=0) + np.take(p, [0, 1, 2]),
    "split": lambda p: X @ np.split(p, 2)[1] * np.split(wide(p), [1], axis=1)[0][:, 0],
    "vstack": lambda p: np.vstack([eta(p), y, stacked(p).T]).T * eta(p)[:, None],
    "hstack": lambda p: np.hstack([wide(p), y[:, None], stacked(p)]) * np.hstack([p, p[:3], 2]),
    "stack": lambda p: np.stack([wide(p), X], axis=-1).transpose(2, 0, 1).swapaxes(0, 2),
    "rows joined": lambda p: np.concatenate([stacked(p)[:3], stacked(p)[3:] ** 2]) * y[:, None],
    "append": lambda p: np.append(p[0], np.append(eta(p), 1.0)),
    "shapes": lambda p: np.squeeze(np.expand_dims(wide(p), 1)).ravel() + np.atleast_1d(p[0]),
    "columns": lambda p: eta(p).reshape(-1, 1) * np.atleast_2d(p[3:]) + np.copy(p[:3]).flatten(),
    "broadcast": lambda p: np.broadcast_to(p[:3], X.shape) * np.broadcast_arrays(p[4], X)[0],
    "repeat": lambda p: (
        np.repeat(p[0], 7) * np.tile(p[1], 7) + np.repeat(wide(p), 2, axis=0)[:7, 0]
    ),
    "like": lambda p: np.ones_like(eta(p)) + np.full_like(eta(p), p[4]) + np.size(p) + np.ndim(p),
    "assignment": assigned,
    "many scalars": accumulated,
    "where": lambda p: (
        np.where(wide(p) > 1, wide(p) ** 2, p[0]) + np.where(MASK, 1, eta(p))[:, None]
    ),
    "clip": lambda p: np.clip(eta(p), -0.3, p[2]) + eta(p).clip(min=0) + np.clip(y, p[1], None),
    "sums": lambda p: wide(p).sum(0) * stacked(p).sum(1, keepdims=True) + np.sum(stacked(p)),
    "means": lambda p: wide(p).mean(axis=1) + np.average(eta(p), weights=y**2) + np.mean(p),
    "spreads": lambda p: wide(p).var(axis=0, ddof=1) + np.std(eta(p)) + np.linalg.norm(p),
    "prod": lambda p: np.prod(wide(p), axis=1) + (eta(p) - eta(PARAMS)[0]).prod(),
    "extremes": lambda p: wide(p).max(axis=1) + np.min(eta(p)) + np.amax(p) + np.amin(p),
    "cumsum": lambda p: np.cumsum(stacked(p), axis=1) + eta(p).cumsum()[:, None],
    "by group": lambda p: (
        np.bincount(CODES, weights=eta(p) ** 2) + np.add.reduceat(eta(p), [0, 2, 5])
    ),
    "solve": lambda p: np.linalg.solve(square(p), p[:3]) + np.linalg.inv(square(p)),
    "diagonals": lambda p: np.diag(p[:3]) + np.diagonal(square(p)) + np.trace(square(p)),
    "triangles": lambda p: np.tril(square(p)) - np.triu(square(p), 1),
    "shifts": lambda p: np.roll(eta(p), 1)[1:] * np.diff(eta(p)) + np.delete(np.flip(eta(p)), 2),
    "einsum": lambda p: np.einsum("ij,j->i", wide(p), p[:3]) + np.tensordot(X, p[3:], 1),
    "products": lambda p: np.kron(p[:2], p[2:4]) + np.inner(p, p) + np.convolve(p[:3], p[4:]),
    "steps": lambda p: (
        np.sign(eta(p)) * np.round(eta(p)) + eta(p)[np.argsort(eta(p))] + np.argmax(p)
    ),
    "more steps": lambda p: (
        p[0] * (np.argmin(p) + np.searchsorted(y, p[0]) + np.digitize(p[0], [0]))
    ),
    "series": lambda p: (
        ((pd.Series(y) - eta(p)) * pd.Series(y)).values + np.add(pd.Series(y), p[0])
    ),
    "frame": lambda p: (pd.DataFrame(X) * p[:3]).to_numpy(),
    "NaN not taken": lambda p: np.where(MASK, np.sqrt(p[0] * y), 0.0)[:, None] * wide(p),
    "NaN in design": lambda p: np.where(MASK, np.where(MASK[:, None], X, np.nan) @ p[:3], 0)[
        :, None
    ],
    "NaN replaced": lambda p: (
        np.nan_to_num(np.log(p[0] * y), nan=2.0)
        + np.nan_to_num(eta(p))
        + np.nan_to_num(p[0] / MASK, posinf=1)
    ),
    "NaN skipped": lambda p: (
        np.nansum(np.sqrt(wide(p)), axis=1) + np.nanmean(np.where(MASK, np.nan, y) * eta(p))
    ),
    "select": lambda p: (
        np.select([eta(p) > 0, MASK], [np.log(eta(p)), y * p[4]], p[5])
        + np.select([MASK], [eta(p)])
    ),
    "choose": lambda p: np.choose(CODES, [eta(p), p[4], y]),
    "piecewise": lambda p: (
        np.piecewise(eta(p), [eta(p) > 0, y > 1], [np.sqrt, p[4], lambda x: x * p[5]])
        + np.piecewise(eta(p), MASK, [np.exp])
    ),
    "polyval": lambda p: np.polyval(p[3:], eta(p)) + np.polyval([1, 0, 2], p[0]) + np.polyval(p, y),
    "interp": lambda p: (
        np.interp(eta(p), [-0.5, 0, 0.6], [1, 3, 2]) + np.interp(y, p[[1, 0, 3]], p[3:])
    ),
    "sort": lambda p: np.sort(wide(p), axis=0) + np.take_along_axis(wide(p), CODES[:, None], 1),
    "cumprod": lambda p: np.cumprod(wide(p), axis=1) + np.cumprod(np.real(p))[3:],
    "cumprod of zeros": lambda p: np.cumprod(wide(p) - wide(PARAMS) * (X > 0), axis=0),
    "moveaxis": lambda p: np.moveaxis(np.stack([wide(p), X]), 0, -1),
    "outer": lambda p: np.subtract.outer(eta(p), p[3:]) ** 2 + np.multiply.outer(y, p[:3]),
    "determinants": lambda p: (
        np.linalg.det(square(p)[::-1])
        + np.linalg.slogdet(np.stack([square(p), square(-p) ** 2]))[1]
    ),
    "zero dose": lambda p: (np.maximum(y, 0) / p[3]) ** p[2],
}


@pytest.mark.parametrize("name", CASES)
def test_array_function(name):
    check(CASES[name])


def test_every_array_function_has_a_case(monkeypatch):
    used = set()
    for key, func in list(FUNCTIONS.items()):
        monkeypatch.setitem(
            FUNCTIONS, key, lambda *a, k=key, f=func, **kw: (used.add(k), f(*a, **kw))[1]
        )
    with np.errstate(all="ignore"):
        for case in CASES.values():
            trace(case, PARAMS)
    assert set(FUNCTIONS) - used <= {np.empty_like, np.shape}


def swallowing(x):
    try:
        return float(x)
    except Exception:
        return 1.0


ESCAPES = {
    "float": lambda t: np.exp(float(t)),
    "math": math.exp,
    "asarray": lambda t: np.exp(np.asarray(t)),
    "array": lambda t: np.exp(np.array([t, 0.0]))[0],
    "dot method": lambda t: np.exp(np.ones(1).dot(t * np.ones(1))),
    "full": lambda t: np.full(1, np.exp(t))[0],
    "scipy.stats": lambda t: 1 / stats.expon.pdf(t + 5) / np.exp(5),
    "unknown ufunc": lambda t: special.exp10(t / np.log(10)),
    "swallowed": lambda t: np.exp(swallowing(t)),
}


@pytest.mark.parametrize("name", ESCAPES)
def test_leaving_numpy_falls_back_on_differences(name):
    with pytest.raises(Untraceable):
        trace(lambda p: ESCAPES[name](p[0]), PARAMS)
    data = simulated()
    model = function_model(lambda p, d: d.p - ESCAPES[name](p[0]), data, 1)
    results = model.fit()
    assert results.derivative == "numeric"
    assert results.bse.iloc[0] == pytest.approx(
        data.p.std(ddof=0) / data.p.mean() / np.sqrt(300), rel=1e-9
    )
    with pytest.raises(mest.DataError, match="cannot be differentiated exactly"):
        model.fit(derivative="exact")


def reusing_a_buffer(p, d):
    buffer = d.x.to_numpy().copy()
    fitted = p[0] + p[1] * buffer
    buffer[:] = d.w
    return [d.y - fitted, (d.y - fitted) * d.x]


def writing_through_an_alias(p, d):
    fitted = np.zeros(len(d)) + 0 * d.x.to_numpy()
    alias = fitted
    alias += p[1] * d.x.to_numpy()
    return [d.y - fitted - p[0], (d.y - fitted - p[0]) * d.x]


@pytest.mark.parametrize("psi", [reusing_a_buffer, writing_through_an_alias])
def test_a_misled_trace_is_caught(psi):
    data = simulated()
    results = function_model(psi, data, 2).fit()
    assert results.derivative == "numeric"
    assert_same(results, mest.GLM.from_formula("y ~ x", data).fit())


@pytest.mark.parametrize("recompute", [False, True])
def test_scalar_parameters_need_no_array_of_rows_by_k_by_k(recompute):
    n, k = 20_000, 30
    columns = list(np.random.default_rng(0).normal(size=(k, n)))

    def psi(p, outcome):
        total = sum(b * x for b, x in zip(p[1:], columns[1:]))
        shared = total + p[0] * columns[0] - outcome
        return np.column_stack(
            [(total + p[0] * columns[0] - outcome if recompute else shared) * x for x in columns]
        )

    tracemalloc.start()
    results = function_model(psi, columns[0] + np.sin(columns[1]), k).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert results.derivative == "exact"
    assert peak < 0.6 * 8 * n * k * k
