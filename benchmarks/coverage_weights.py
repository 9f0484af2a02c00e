"""Models under estimated weights, beside the same fits with their weights taken as known.

Each yields (interval, results, truth) for its last parameter.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import mest


def both(formula, data, weights, truth, **keywords):
    for label, given in [("estimated weights", weights), ("taken as known", weights.weights)]:
        yield label, mest.GLM.from_formula(formula, data, weights=given, **keywords).fit(), truth


def three_periods(rng, n):
    """Treatment lowers the next period's risk by 0.5, and risk leads to treatment and to dropout.

    Each treatment adds 1 to the outcome, as does each period's risk. So the effect of an earlier
    treatment is 0.5.
    """
    periods, present = [], np.ones(n, dtype=bool)
    before, earlier, y = np.zeros((3, n))
    for t in range(3):
        risk = rng.normal(size=n) - 0.5 * before
        a = 1.0 * (rng.random(n) < special.expit(0.5 * risk + 0.5 * before - 0.3))
        seen = rng.random(n) < special.expit(2 - 0.5 * risk + 0.3 * a)
        y = y + a + risk + rng.normal(size=n)
        columns = {"id": np.arange(n), "t": t, "risk": risk, "a": a, "before": before}
        columns |= {"earlier": earlier, "seen": seen, "y": np.where(seen, y, np.nan)}
        periods.append(pd.DataFrame(columns)[present])
        present, before, earlier = present & seen, a, earlier + a
    return pd.concat(periods, ignore_index=True)


def marginal_structural(n, rng):
    data, over_time = three_periods(rng, n), {"groups": "id", "time": "t"}
    treated = mest.TreatmentWeights.from_formula(
        "a ~ risk + before", data, stabilize="before", **over_time
    )
    seen = mest.ObservationWeights.from_formula("seen ~ risk + a", data, stabilize="a", **over_time)
    weights = treated.fit() * seen.fit()
    yield from both("y ~ a + earlier", data, weights, 0.5, subset=data.t == 2, groups="id")


def entropy_balancing(n, rng):
    """The outcome is linear in the covariates in each arm, so balancing their means is enough."""
    x, w = rng.normal(size=(2, n))
    z = 1.0 * (rng.random(n) < special.expit(0.6 * x - 0.4 * w))
    y = 2 * z + x + w + 0.5 * z * x + rng.normal(size=n)
    data = pd.DataFrame({"x": x, "w": w, "z": z, "y": y})
    weights = mest.TreatmentWeights.from_formula("z ~ x + w", data, method="entropy").fit()
    yield from both("y ~ z", data, weights, 2.0)


WEIGHT_INTERVALS = {
    "Weights, three periods with dropout, 1,000 people": partial(marginal_structural, 1000),
    "Weights, entropy balancing, 500 rows": partial(entropy_balancing, 500),
}
