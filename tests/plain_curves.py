"""Data with times to events, and their curves by a loop that shares no code with mest."""

import numpy as np
import pandas as pd
from scipy.special import expit

STATISTICS = ("survival", "risk", "rmst")
TIMES = [3, 6]


def cohort(n=300, seed=0):
    """Shuffled rows in groups, with tied times, two causes and a confounded treatment."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(n) // 3
    x = rng.normal(size=n)
    a = 1 * (rng.random(n) < expit(0.7 * x))
    event = rng.exponential(8 * np.exp(0.4 * a - 0.6 * x + 0.3 * rng.normal(size=n)[g]))
    censoring = rng.uniform(0, 20, n)
    time, dead = np.ceil(np.minimum(event, censoring)), 1 * (event < censoring)
    columns = {"x": x, "a": a, "g": g, "time": time, "dead": dead}
    columns["end"] = dead * rng.integers(1, 3, n)
    columns["entry"] = np.floor(time * rng.random(n) * (rng.random(n) < 0.4))
    return pd.DataFrame(columns | {"sw": rng.uniform(0.5, 2, n), "fw": rng.integers(0, 4, n)})


def periods(n=200, seed=1):
    """Shuffled person-periods. One who drops out has a last row that is not seen, with gaps."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(n):
        for start in range(4):
            a, x = person % 2, rng.normal()
            if rng.random() > expit(2 - x):
                rows.append((person, start, a, x, 0, np.nan, np.nan))
                break
            wait = np.ceil(4 * rng.exponential(4 * np.exp(a - x))) / 4
            rows.append((person, start, a, x, 1, start + min(wait, 1), 1 * (wait <= 1)))
            if wait <= 1:
                break
    columns = ["id", "start", "a", "x", "seen", "time", "dead"]
    return pd.DataFrame(rows, columns=columns).sample(frac=1, random_state=seed)


def plain_curves(data, weights, statistic="survival", cause=None, entry=-1.0, times=TIMES):
    """For each level of `a` and each time."""
    time, ends = data.time.to_numpy(), data.dead.to_numpy() == 1
    own = ends if cause is None else data.end.to_numpy() == cause
    found = []
    for level in (0, 1):
        w = np.asarray(weights * (data.a == level))
        for horizon in times:
            free, risk, mean = 1.0, 0.0, float(horizon)
            for t in np.unique(time[ends & (w != 0) & (time <= horizon)]):
                at_risk = w[(np.asarray(entry) < t) & (time >= t)].sum()
                step = free * w[own & (time == t)].sum() / at_risk
                risk, mean = risk + step, mean - step * (horizon - t)
                free *= 1 - w[ends & (time == t)].sum() / at_risk
            found.append({"survival": 1 - risk, "risk": risk, "rmst": mean}[statistic])
    return np.array(found)
