"""Cox models and their standardised survival, on confounded data with tied times.

Each yields (interval, results, truth) for its last parameter.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import mest

HORIZON = 24


def hazard(a, x, w):
    """A month's."""
    return 0.03 * np.exp(-0.5 * a + 0.7 * x + 0.4 * w)


def true_difference():
    """Of the risks by the horizon. The covariates' part of the log hazard is normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    x = nodes * np.hypot(0.7, 0.4) / 0.7
    untreated, treated = (np.exp(-HORIZON * hazard(a, x, 0)) for a in (0, 1))
    return np.average(untreated - treated, weights=weights)


def cohort(rng, n):
    """Times are in whole months, and about 45% are censored."""
    x, w = rng.normal(size=(2, n))
    a = 1 * (rng.random(n) < special.expit(0.6 * x - 0.4 * w))
    event, censored = np.ceil([rng.exponential(1 / hazard(a, x, w)), rng.uniform(12, 60, n)])
    columns = {"time": np.minimum(event, censored), "died": event <= censored}
    return pd.DataFrame({**columns, "a": a, "x": x, "w": w})


def risk_difference(n, rng):
    data, truth = cohort(rng, n), true_difference()
    treated = mest.TreatmentWeights.from_formula("a ~ x + w", data).fit()
    cox = partial(mest.CoxPH.from_formula, data=data, status="died")
    for label, model in [
        ("standardised", cox("time ~ a + x + w")),
        ("a baseline for each arm", cox("time ~ x + w", strata="a")),
        ("under estimated weights", cox("time ~ a + x + w", weights=treated)),
    ]:
        survival = model.fit().margins({"a": [0, 1]}, times=HORIZON)
        yield label, survival.transform(lambda s: s[0] - s[1]), truth


SURVIVAL_INTERVALS = {
    f"Survival, adjusted risk difference, {n:,} rows": partial(risk_difference, n)
    for n in (200, 1000)
}
