"""How often 95% intervals cover the truth, and how often 5% joint tests reject it.

python benchmarks/coverage_study.py [replications] [the start of a study's name ...]
"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import coverage_clusters
import numpy as np
import pandas as pd
import statsmodels.api as sm
from coverage_resampling import RESAMPLING_INTERVALS
from coverage_score import SCORE_INTERVALS
from coverage_surveys import SURVEY_INTERVALS, SURVEY_TESTS
from coverage_survival import SURVIVAL_INTERVALS
from coverage_weights import WEIGHT_INTERVALS
from scipy import signal, special, stats

import mest

# Each study draws one data set, and yields (interval, results, truth) for its last parameter,
# or (test, p-value) for a true hypothesis.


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


def small_arm(rng):
    for label, size, others, spread, q, errors in [
        ("101 of 1,002 rows, 20 times as noisy", 101, 901, 20, 0.5, stats.norm),
        ("20 of 420 rows, 10 times as noisy", 20, 400, 10, 0.5, stats.norm),
        ("40 of 440 rows, 5 times as noisy, skewed", 40, 400, 5, 0.5, stats.expon),
        ("30 of 330 rows, 5 times as noisy, q = 0.9", 30, 300, 5, 0.9, stats.norm),
    ]:
        arm = np.repeat([1.0, 0.0], [size, others])
        y = errors.ppf(rng.random(len(arm))) * np.where(arm, spread, 1)
        yield label, mest.QuantReg(y, sm.add_constant(arm), q=q).fit(), errors.ppf(q) * (spread - 1)


def small_groups(rng):
    for count, size, q in [(30, 7, 0.5), (20, 10, 0.25)]:
        groups = np.repeat(np.arange(count), size)
        x = rng.normal(size=len(groups)) + rng.normal(size=count)[groups]
        y = x + rng.normal(size=count)[groups] + rng.normal(size=len(x))
        design = np.column_stack([np.eye(count)[groups], x])
        label = f"slope beside {count} groups of {size}, q = {q}"
        yield label, mest.QuantReg(y, design, q=q).fit(), 1.0
    design = sm.add_constant(1.0 * (np.arange(205) < 5))
    yield "the dummy of a group of 5", mest.QuantReg(rng.normal(size=205), design).fit(), 0.0


def tails(rng):
    x = rng.lognormal(0, 0.45, 235)
    y = x + x * rng.normal(size=235)
    for q in (0.05, 0.1):
        yield f"q = {q}", mest.QuantReg(y, sm.add_constant(x), q=q).fit(), 1 + special.ndtri(q)


def joint(clusters, count, is_between, rng):
    groups = np.repeat(np.arange(clusters), rng.integers(5, 31, clusters))
    x = rng.normal(size=(clusters, count))[groups]
    x = x if is_between else 0.5 * x + rng.normal(size=x.shape)
    y = 0.5 * rng.normal(size=clusters)[groups] + rng.normal(size=len(groups))
    results = mest.GLM(y, sm.add_constant(x), groups=groups).fit()
    for label, cov_type, options in [
        ("cluster, F", "cluster", {}),
        ("HC2, Satterthwaite", "HC2", {"df": "satterthwaite"}),
        ("Fay–Graubard, hat", "fay-graubard", {"df": "hat"}),
        ("Fay–Graubard, tilde", "fay-graubard", {"df": "tilde"}),
    ]:
        test = results.get_robustcov_results(cov_type, **options).f_test(np.eye(count + 1)[1:])
        yield label, test.pvalue


INTERVALS = {
    "Doubly robust": doubly_robust,
    "Estimated weights": estimated_weights,
    **{f"GEE, {clusters} clusters": partial(gee, clusters) for clusters in (10, 20, 50)},
    "HAC": autocorrelated,
    "Jumps": jumps,
    "QuantReg, small arm": small_arm,
    "QuantReg, small groups": small_groups,
    "QuantReg, tails": tails,
    **coverage_clusters.INTERVALS,
    **WEIGHT_INTERVALS,
    **SURVEY_INTERVALS,
    **SURVIVAL_INTERVALS,
}
TESTS = {
    "Joint, 3 constraints, 10 clusters": partial(joint, 10, 3, False),
    "Joint, 8 constraints, 20 clusters": partial(joint, 20, 8, False),
    "Joint, 4 cluster-level, 50 clusters": partial(joint, 50, 4, True),
    **SURVEY_TESTS,
}


def covers(results, truth):
    low, high = results.conf_int().iloc[-1]
    return low <= truth <= high


def rejects(pvalue):
    return np.nan if np.isnan(pvalue) else pvalue < 0.05


def replicate(study, judge, seed):
    """The verdict on each interval or test, or None if a fit raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mest.MestWarning)
        try:
            found = study(np.random.default_rng([2026, seed]))
            return {label: float(judge(*values)) for label, *values in found}
        except mest.MestError:
            return None


def report(pool, studies, judge, columns, replications):
    print(f"\n| Study | {columns}, % | Monte Carlo error | No answer |")
    print("| --- | --- | --- | --- | --- |")
    for name, study in studies.items():
        draws = pool.map(partial(replicate, study, judge), range(replications), chunksize=50)
        for label, verdicts in pd.DataFrame([draw for draw in draws if draw]).items():
            share, count = verdicts.mean(), verdicts.count()
            error = np.sqrt(share * (1 - share) / count)
            cells = name, label, f"{100 * share:.1f}", f"{100 * error:.1f}", replications - count
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    starts = tuple(sys.argv[2:]) or ""
    with ProcessPoolExecutor() as pool:
        for studies, judge, columns in [
            (INTERVALS, covers, "Interval | Coverage"),
            (SCORE_INTERVALS | RESAMPLING_INTERVALS, bool, "Interval | Coverage"),
            (TESTS, rejects, "Test | Rejected"),
        ]:
            if chosen := {
                name: study for name, study in studies.items() if name.startswith(starts)
            }:
                report(pool, chosen, judge, columns, replications)
