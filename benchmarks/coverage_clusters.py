"""Studies for coverage_study.py: IV, GMM and the doubly robust estimator on 12 clusters."""

from functools import partial

import numpy as np
from scipy import special

import mest

CLUSTERS = 12
LOPSIDED = [5, 5, 6, 8, 10, 12, 15, 20, 25, 35, 60, 100]


def clusters(rng, is_lopsided):
    sizes = rng.permutation(LOPSIDED) if is_lopsided else rng.integers(5, 41, CLUSTERS)
    return np.repeat(np.arange(CLUSTERS), sizes)


def correlated(rng, groups):
    """Standard normal, with a correlation of 0.2 within clusters."""
    return 0.2**0.5 * rng.normal(size=CLUSTERS)[groups] + 0.8**0.5 * rng.normal(size=len(groups))


def intervals(model, truth, position=None, **options):
    results = model.fit(cov_type="CR1", use_t=True, **options)
    if position is not None:
        results = results.transform(lambda params: params[position])
    yield "CR1, t", results, truth
    yield "HC2, Satterthwaite", results.get_robustcov_results("HC2", df="satterthwaite"), truth


def instrumented(rng, groups, instruments, **options):
    w, error, noise = (correlated(rng, groups) for _ in range(3))
    d = sum(instruments) / len(instruments) ** 0.5 + 0.5 * w + 0.5 * error + 0.75**0.5 * noise
    given = [np.ones(len(w)), w]
    exog, instruments = np.column_stack([*given, d]), np.column_stack(given + instruments)
    return intervals(mest.IV(d + w + error, exog, instruments, groups=groups), 1.0, **options)


def iv(encouraged, is_lopsided, rng):
    """The instrument varies within clusters, or is normal between them, or marks some of them."""
    groups = clusters(rng, is_lopsided)
    if encouraged == "within":
        z = correlated(rng, groups)
    elif encouraged == "between":
        z = rng.normal(size=CLUSTERS)[groups]
    else:
        z = 2.0 * (groups < encouraged)
    return instrumented(rng, groups, [z])


def gmm(rng):
    groups = clusters(rng, False)
    return instrumented(rng, groups, [correlated(rng, groups) for _ in range(2)], gmm=True)


def doubly_robust(treated, is_lopsided, rng):
    groups = clusters(rng, is_lopsided)
    x, w, error = (correlated(rng, groups) for _ in range(3))
    if treated == "within":
        z = 1.0 * (rng.random(len(x)) < special.expit(0.6 * x - 0.4 * w))
    else:
        z = 1.0 * (groups < treated)
    y = (2 + 0.5 * x + 0.3 * rng.normal(size=CLUSTERS)[groups]) * z + x + w + error
    design = np.column_stack([np.ones(len(x)), x, w])
    model = mest.DoublyRobust(y, design, treatment=z, treatment_exog=design, groups=groups)
    return intervals(model, 2.0, position=0)


INTERVALS = {
    "12 clusters, IV, instrument within": partial(iv, "within", False),
    "12 clusters, IV, normal instrument between": partial(iv, "between", False),
    "12 clusters, IV, 6 encouraged": partial(iv, 6, False),
    "12 clusters, IV, 3 encouraged": partial(iv, 3, False),
    "12 clusters, IV, instrument within, lopsided": partial(iv, "within", True),
    "12 clusters, IV, 6 encouraged, lopsided": partial(iv, 6, True),
    "12 clusters, two-step GMM": gmm,
    "12 clusters, doubly robust, treated within": partial(doubly_robust, "within", False),
    "12 clusters, doubly robust, 6 treated": partial(doubly_robust, 6, False),
    "12 clusters, doubly robust, 3 treated": partial(doubly_robust, 3, False),
    "12 clusters, doubly robust, 6 treated, lopsided": partial(doubly_robust, 6, True),
}
