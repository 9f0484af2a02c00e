"""How often 95% intervals cover the truth: python benchmarks/coverage_study.py [replications]"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import signal, special

import mest

# Each study draws one data set, and yields (interval, results, truth) for its last parameter.


def confounded(rng, n=1000):
    x, w = rng.normal(size=(2, n))
    z = 1.0 * (rng.random(n) < special.expit(0.6 * x - 0.4 * w))
    return pd.DataFrame(
        {"x": x, "w": w, "z": z, "y": 2 * z + x + w + 0.5 * z * x + rng.normal(size=n)}
    )


def doubly_robust(rng):
    data = confounded(rng)
    for label, outcome, treatment in [
        ("both models right", "x + w", "x + w"),
        ("outcome model wrong", "w", "x + w"),
        ("treatment model wrong", "x + w", "w"),
    ]:
        results = mest.DoublyRobust.from_formula(f"y ~ {outcome}", f"z ~ {treatment}", data).fit()
        yield label, results.transform(lambda params: params["effect"]), 2.0


def estimated_weights(rng):
    data = confounded(rng)
    propensity = mest.GLM.from_formula("z ~ x + w", data, family=sm.families.Binomial()).fit()

    def inverse(p):
        return data.z / p + (1 - data.z) / (1 - p)

    weighted = mest.GLM.from_formula("y ~ z", data, weights=inverse(propensity.predict())).fit()
    linked = mest.depends(weighted, weights=lambda models, data: inverse(models["e"].predict()))
    yield "`depends`", mest.stack({"e": propensity, "m": linked}, data).fit(), 2.0
    yield "weights taken as known", weighted, 2.0


def gee(clusters, rng):
    groups = np.repeat(np.arange(clusters), rng.integers(5, 31, clusters))
    treated = groups % 2
    # A beta-distributed risk in each cluster gives a correlation of 0.05 and a logistic margin.
    mean = special.expit(-0.5 + 0.5 * (np.arange(clusters) % 2))
    y = rng.random(len(groups)) < rng.beta(19 * mean, 19 * (1 - mean))[groups]
    model = mest.GEE(
        y,
        sm.add_constant(treated),
        groups,
        None,
        sm.families.Binomial(),
        sm.cov_struct.Exchangeable(),
    )
    results = model.fit()
    yield "HC0, normal", results, 0.5
    for label, cov_type, options in [
        ("HC1, t", "HC1", {}),
        ("HC2, t", "HC2", {}),
        ("HC2, Satterthwaite", "HC2", {"df": "satterthwaite"}),
        ("HC3, t", "HC3", {}),
        ("Fay–Graubard, hat", "fay-graubard", {"df": "hat"}),
        ("Fay–Graubard, tilde", "fay-graubard", {"df": "tilde"}),
    ]:
        yield label, results.get_robustcov_results(cov_type, use_t=True, **options), 0.5


def autocorrelated(rng):
    x, error = signal.lfilter([1], [1, -0.6], rng.normal(size=(2, 600)))[:, 100:]
    results = mest.GLM(x + error, sm.add_constant(x)).fit()
    yield "HC0", results, 1.0
    yield "Newey–West bandwidth", results.get_robustcov_results("HAC", bandwidth="newey-west"), 1.0
    options = {"bandwidth": "andrews", "kernel": "quadratic-spectral", "prewhite": True}
    yield "Andrews bandwidth, prewhitened", results.get_robustcov_results("HAC", **options), 1.0


def jumps(rng):
    y, x = rng.exponential(size=1000), rng.uniform(0, 2, 1000)
    median = mest.FunctionModel(lambda p, y: 0.5 - (y <= p[0]), y, ["median"])
    yield "user-written median", median.fit(), np.log(2)
    share = mest.FunctionModel(lambda p, y: [y - p[0], (y <= p[0]) - p[1]], y, ["mean", "share"])
    yield "share below the mean", share.fit(), 1 - np.exp(-1)
    y, design = x + (0.5 + x) * rng.normal(size=1000), sm.add_constant(x)
    slope = 1 + special.ndtri(0.75)
    yield "`QuantReg`, heteroscedastic", mest.QuantReg(y, design, q=0.75).fit(), slope
    written = mest.FunctionModel(
        lambda p, y: design * (0.75 - (y <= design @ p))[:, None], y, ["a", "b"]
    )
    yield "the same, user-written", written.fit(), slope


STUDIES = {
    "Doubly robust": doubly_robust,
    "Estimated weights": estimated_weights,
    **{f"GEE, {clusters} clusters": partial(gee, clusters) for clusters in (10, 20, 50)},
    "HAC": autocorrelated,
    "Jumps": jumps,
}


def replicate(name, seed):
    """Whether each interval covers, or None if a fit raised."""
    hits = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mest.MestWarning)
        try:
            for label, results, truth in STUDIES[name](np.random.default_rng([2026, seed])):
                low, high = results.conf_int().iloc[-1]
                hits[label] = low <= truth <= high
        except mest.MestError:
            return None
    return hits


if __name__ == "__main__":
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    print("| Study | Interval | Coverage, % | Monte Carlo error | Fits that raised |")
    print("| --- | --- | --- | --- | --- |")
    with ProcessPoolExecutor() as pool:
        for name in STUDIES:
            draws = list(pool.map(partial(replicate, name), range(replications), chunksize=50))
            hits = pd.DataFrame([draw for draw in draws if draw is not None])
            for label, share in hits.mean().items():
                error = np.sqrt(share * (1 - share) / len(hits))
                cells = (
                    name,
                    label,
                    f"{100 * share:.1f}",
                    f"{100 * error:.1f}",
                    str(replications - len(hits)),
                )
                print("| " + " | ".join(cells) + " |", flush=True)
