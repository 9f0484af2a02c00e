"""Designs on which Wald intervals cover too seldom, with the score intervals beside them.

Each yields (interval, whether it covers). A score set holds the truth exactly when the test accepts
it, so only that test is made.
"""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import signal

import mest


def both(results, truth):
    """For the last parameter."""
    low, high = results.conf_int().iloc[-1]
    yield "Wald", low <= truth <= high
    yield "score", results.score_test({results.params.index[-1]: truth}).pvalue > 0.05


def weak_instruments(count, rng, n=500):
    """A concentration parameter of 1 for each instrument, and errors that correlate by 0.9."""
    w, error, other = rng.normal(size=(3, n))
    z = rng.normal(size=(n, count))
    x = z.sum(axis=1) / np.sqrt(n) + 0.5 * w + 0.9 * error + np.sqrt(0.19) * other
    exogenous = sm.add_constant(w)
    model = mest.IV(x + w + error, np.column_stack([exogenous, x]), np.hstack([exogenous, z]))
    yield from both(model.fit(), 1.0)


def skewed_ratio(sigma, rng):
    numerator, denominator = rng.lognormal(0, sigma, size=(2, 40))
    yield from both(mest.Ratio(numerator, denominator).fit(), 1.0)


def persistent_slope(rng):
    x, error = signal.lfilter([1], [1, -0.7], rng.normal(size=(2, 300)))[:, 100:]
    model = mest.GLM(x + error, sm.add_constant(x))
    yield from both(model.fit(cov_type="HAC", cov_kwds={"maxlags": 8}), 1.0)


def few_clusters(rng, clusters=12):
    groups = np.repeat(np.arange(clusters), rng.integers(5, 31, clusters))
    shared, own = rng.normal(size=(3, clusters))[:, groups], rng.normal(size=(3, len(groups)))
    z, error, exogenous = shared[0] + own[0], 0.7 * shared[1] + own[1], sm.add_constant(shared[2])
    x = z + 0.5 * error + own[2]
    exog, instruments = np.column_stack([exogenous, x]), np.column_stack([exogenous, z])
    model = mest.IV(x + error, exog, instruments, groups=groups)
    for cov_type in ("HC0", "HC2"):
        yield (
            f"score, {cov_type}",
            model.fit(cov_type=cov_type).score_test(([0, 0, 1], 1)).pvalue > 0.05,
        )


SCORE_INTERVALS = {
    "Score, one weak instrument": partial(weak_instruments, 1),
    "Score, four weak instruments": partial(weak_instruments, 4),
    "Score, ratio of 40 lognormal pairs, σ = 1": partial(skewed_ratio, 1.0),
    "Score, ratio of 40 lognormal pairs, σ = 1.25": partial(skewed_ratio, 1.25),
    "Score, AR(0.7), 200 periods, 8 lags": persistent_slope,
    "Score, IV on 12 clusters": few_clusters,
}
