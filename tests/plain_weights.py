"""Data for weight models, and their weights in plain code that shares none with mest."""

import numpy as np
import pandas as pd
from pipelines import design, least_squares, logistic, solve
from scipy import optimize, stats
from scipy.special import expit, softmax


def cohort(n=360, seed=0):
    """Rows in clusters g, shuffled: a has two arms, arm three, and y is known only if seen."""
    rng = np.random.default_rng(seed)
    g = np.arange(n) // 3
    x, w = rng.normal(size=(2, n)) + 0.4 * rng.normal(size=g[-1] + 1)[g]
    v = rng.integers(0, 2, n)
    a = 1 * (rng.random(n) < expit(0.5 * x - 0.3 * w + 0.4 * v - 0.4))
    scores = np.column_stack([0 * x, 0.4 * x, 0.3 * (v - w)]) + rng.gumbel(size=(n, 3))
    table = pd.DataFrame({"g": g, "x": x, "w": w, "v": v, "a": a})
    table["arm"] = np.array(["high", "low", "none"])[scores.argmax(axis=1)]
    table["dose"] = 0.25 * x + 0.3 * v + rng.normal(size=n)
    table["seen"] = 1 * (rng.random(n) < expit(1 + 0.5 * x - 0.4 * a))
    table["y"] = x + w + a * (1 + x) + table.dose + rng.normal(size=n)
    table["sw"] = rng.uniform(0.5, 2, n)
    return table.sample(frac=1, random_state=seed)


def panel(n=200, periods=3, seed=1):
    """Person-periods, shuffled, in which nobody's rows end at their dropout."""
    rng = np.random.default_rng(seed)
    before, stayed, frames = np.zeros(n), np.ones(n, dtype=bool), []
    for t in range(periods):
        x = rng.normal(size=n) - 0.4 * before
        a = 1.0 * (rng.random(n) < expit(0.4 * x + 0.5 * before - 0.2))
        reached, stayed = stayed, stayed & (rng.random(n) < expit(1.8 + 0.5 * x - 0.3 * a))
        columns = {"g": np.arange(n), "t": t, "x": x, "a": a, "before": before}
        columns |= {"dose": 0.15 * x + rng.normal(size=n), "y": x + a + rng.normal(size=n)}
        frames.append(pd.DataFrame(columns | {"reached": reached, "seen": 1 * stayed}))
        before = a
    return pd.concat(frames, ignore_index=True).sample(frac=1, random_state=seed)


def _root(equations, k):
    return solve(equations, optimize.root(equations, np.zeros(k), tol=1e-12).x)


def arm_weights(x, arms, v, method="logit", estimand="ATE", treated=1):
    """`arms` are codes from 0."""
    z = np.eye(arms.max() + 1)[arms]

    def chances(beta):
        return softmax(np.column_stack([0 * v, x @ beta.reshape(-1, x.shape[1]).T]), axis=1)

    def inverse(p):
        h = {"ATE": 1, "ATT": p[:, treated], "ATU": p[:, 0], "ATO": 1 / (1 / p).sum(axis=1)}
        return h[estimand] / (z * p).sum(axis=1)

    if method == "logit":
        k = (z.shape[1] - 1) * x.shape[1]
        return inverse(chances(_root(lambda b: (((z - chances(b)).T * v)[1:] @ x).ravel(), k)))
    if method == "cbps":
        beta = _root(lambda b: (v * (2 * arms - 1) * inverse(chances(b))) @ x, x.shape[1])
        return inverse(chances(beta))
    totals = (v * {"ATE": 1, "ATT": z[:, treated], "ATU": z[:, 0]}[estimand]) @ x
    tilts = [_root(lambda b, m=m: (v * m * np.exp(x @ b)) @ x - totals, len(totals)) for m in z.T]
    return (z * np.exp(x @ np.array(tilts).T)).sum(axis=1)


def density(x, dose, v):
    residuals = dose - x @ least_squares(x, dose, v)
    return stats.norm.pdf(residuals, scale=np.sqrt(np.average(residuals**2, weights=v)))


def chance(data, outcome, columns, v):
    x = design(data, *columns)
    return expit(x @ logistic(x, data[outcome], v))


def own_chance(data, outcome, columns, v):
    p = chance(data, outcome, columns, v)
    return np.where(data[outcome] == 1, p, 1 - p)


def so_far(data, factors):
    ordered = data.assign(factor=factors).sort_values("t")
    return ordered.groupby("g").factor.cumprod().reindex(data.index).to_numpy()
