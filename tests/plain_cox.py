"""The Cox model from its definition, one event time after another. It shares no code with mest."""

import numpy as np
import pandas as pd
from scipy.special import expit


def cohort(n=150, seed=0):
    """Heavily tied times, a confounded treatment `a`, and a column for each option."""
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(2, n))
    a, s = 1 * (rng.random(n) < expit(0.6 * x)), rng.choice(["north", "south"], n)
    event = rng.exponential(np.exp(0.5 * a - 0.6 * x + 0.3 * (s == "north")))
    censored = rng.uniform(0.5, 4, n)
    time = np.ceil(5 * np.minimum(event, censored))
    columns = {"time": time, "died": 1 * (event < censored), "x": x, "u": u, "a": a, "s": s}
    columns["start"] = np.floor(time * rng.random(n)) * (rng.random(n) < 0.4) * 0.9
    columns["f"], columns["g"] = rng.choice(["p", "q", "r"], n), np.arange(n) // 3
    columns["sw"], columns["fw"] = rng.uniform(0.5, 2, n), rng.integers(0, 4, n)
    columns["o"], columns["seen"] = 0.3 * u, 1 * (rng.random(n) < expit(1.5 + 0.5 * x))
    return pd.DataFrame(columns)


class PlainCox:
    def __init__(self, data, x, v, ties="efron", entry=None, strata=None, offset=None):
        def column(name, default):
            return np.full(len(data), default) if name is None else data[name].to_numpy()

        self.x, self.v, self.offset = np.asarray(x, dtype=float), np.asarray(v), column(offset, 0.0)
        self.strata, time = column(strata, 0), data.time.to_numpy()
        died, entry = (data.died.to_numpy() == 1) & (self.v != 0), column(entry, -1.0)
        self.steps, at_risk, weights = [], [], []
        for stratum, t in sorted(set(zip(self.strata[died], time[died]))):
            own = self.strata == stratum
            tied = own & died & (time == t)
            for gone in np.arange(tied.sum()) / tied.sum() * (ties == "efron"):
                self.steps.append((stratum, t))
                at_risk.append((own & (entry < t) & (time >= t)) - gone * tied)
                weights.append(self.v[tied].mean())
        self.at_risk, self.weights = np.array(at_risk), np.array(weights)
        self.params = np.zeros(self.x.shape[1])
        for _ in range(15):
            shares = self.at_risk * self.v * self.risk()
            shares /= shares.sum(axis=1, keepdims=True)
            means = shares @ self.x
            score = (self.v * died) @ self.x - self.weights @ means
            squares = (self.x.T * (self.weights @ shares)) @ self.x
            self.information = squares - (means.T * self.weights) @ means
            self.params = self.params + np.linalg.solve(self.information, score)

    def risk(self, x=None):
        return np.exp((self.x if x is None else x) @ self.params + self.offset)

    def survival(self, t, x=None, strata=None):
        """Of each row."""
        jumps = self.weights / (self.at_risk @ (self.v * self.risk()))
        of_steps, times = map(np.array, zip(*self.steps))
        strata = self.strata if strata is None else np.full(len(self.x), strata)
        return np.exp(-((strata[:, None] == of_steps) @ (jumps * (times <= t))) * self.risk(x))


def split(data, cuts=(2, 5)):
    """Each person's follow-up as counting-process rows."""
    ends = zip((0, *cuts), (*cuts, np.inf))
    parts = [
        data[data.time > low].assign(
            start=low,
            died=lambda d, high=high: d.died * (d.time <= high),
            time=lambda d, high=high: np.minimum(d.time, high),
        )
        for low, high in ends
    ]
    return pd.concat(parts).rename_axis("person").reset_index()
