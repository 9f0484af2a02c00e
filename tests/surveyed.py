"""Survey data with R's answers for them, and a design's variance in plain code."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import simulated

import mest

FOLDER = Path(__file__).parent / "reference"
R = json.loads((FOLDER / "survey.json").read_text())
TOTALS = {"Intercept": 6194, "stype[T.H]": 755, "stype[T.M]": 1018, "api99": 3914069}


def table(name):
    return pd.read_csv(FOLDER / f"{name}.csv.gz")


def facts_of(results):
    return {label.rstrip(":"): value for label, value in results.summary().tables[0].data}


def clustered(data):
    return mest.Survey(data, weights="pw", psu="dnum", fpc="fpc")


def households(n=600, seed=0):
    """Five strata of six PSUs, whose labels repeat. The groups g lie within them."""
    data = simulated(n, seed)
    cluster = data.g % 30
    data = data.assign(stratum=cluster // 6, psu=cluster % 6, cluster=cluster)
    data["wt"] = 20 * data.sw * (1 + data.stratum)
    data["fpc"] = 10.0 + 5 * data.stratum
    return data.sample(frac=1, random_state=seed).set_axis(np.arange(n) * 2 + 7)


def design_of(data, **options):
    columns = {"weights": "wt", "psu": "psu", "strata": "stratum", "fpc": "fpc"}
    return mest.Survey(data, **columns | options)


def between(data, totals):
    """The variance of a sum, from its part in each cluster of `households`."""
    totals, total = pd.DataFrame(totals).reindex(range(30), fill_value=0.0), 0.0
    for stratum, part in totals.groupby(totals.index // 6):
        fraction = 6 / data.fpc[data.stratum == stratum].iloc[0]
        total = total + (1 - fraction) * 6 * np.atleast_2d(np.cov(part, rowvar=False))
    return total


def by_perturbing(data, analysis):
    """Estimates and variance, from the derivative of analysis(weights) in each PSU's weight."""
    slopes = [
        (analysis(data.wt * (1 + step)) - analysis(data.wt * (1 - step))) / 2e-4
        for step in (1e-4 * (data.cluster == c) for c in range(30))
    ]
    return analysis(data.wt), between(data, np.array(slopes))


def logit_by_hand(y, x, weights):
    y, x, weights = map(np.asarray, (y, x, weights))
    params = np.zeros(x.shape[1])
    for _ in range(9):
        p = 1 / (1 + np.exp(-x @ params))
        params += np.linalg.solve(x.T * (weights * p * (1 - p)) @ x, x.T @ (weights * (y - p)))
    return params, 1 / (1 + np.exp(-x @ params))


def linear_by_hand(y, x, weights):
    y, x, weights = map(np.asarray, (y, x, weights))
    return np.linalg.solve(x.T * weights @ x, x.T @ (weights * y))


def columns(data, *names):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])


def with_jackknife(data):
    """The table with a replicate weight for each PSU, and their design."""
    factors = {
        f"r{c}": np.where(data.cluster == c, 0, np.where(data.stratum == c // 6, 1.2, 1)) * data.wt
        for c in range(30)
    }
    data = data.assign(**factors)
    options = {"replicates": list(factors), "method": "jkn", "rscales": 5 / 6}
    return data, mest.Survey(data, weights="wt", **options)


def by_refitting(data, analysis):
    full = analysis(data.wt)
    changes = np.array([analysis(data[f"r{c}"]) - full for c in range(30)])
    return full, 5 / 6 * changes.T @ changes
