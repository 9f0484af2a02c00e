"""Fit each of delicatessen's estimating equations with its MEstimator and with mest.

    python benchmarks/agreement.py [seed]

Both start from the same values. Where they differ, a referee that shares no code with either says
which is right. The script fails unless mest agrees with delicatessen or with the referee.
"""

import sys
import warnings
from functools import partial

import numpy as np
from delicatessen import MEstimator
from delicatessen import estimating_equations as ee
from scipy import stats
from scipy.special import expit

import mest

N = 600
# In standard errors, and as a share of them. delicatessen's forward differences allow no less.
CLOSE = 1e-3


def with_data(func, args):
    return lambda theta: func(theta, *args)


def problems(rng):
    """For each name psi, in delicatessen's layout, and the start; then referees, and the rows."""
    one, x, w = np.ones(N), rng.normal(size=N), rng.normal(size=N)

    def draw(p):
        return 1.0 * (rng.random(N) < p)

    z = draw(0.5)
    a = draw(expit(0.5 * x + 1.5 * z - 0.7))
    y, b = 1 + x + a + rng.normal(size=N), draw(expit(0.6 * x + 0.5 * a - 0.4))
    X, W = np.column_stack([one, x, w]), np.column_stack([one, x])
    XA, X1, X0 = (np.column_stack([one, arm, x]) for arm in (a, one, 0 * one))
    positive = rng.gamma(4, np.exp(0.3 * x) / 4)
    time, end = rng.weibull(1.3, N) * np.exp(1 - 0.4 * x), rng.uniform(0.5, 8, N)
    t, event = np.minimum(time, end), 1.0 * (time < end)
    share = rng.beta(8 * expit(0.4 * x), 8 * expit(-0.4 * x))
    levels = np.eye(3)[np.digitize(x + rng.logistic(size=N), [-0.7, 0.7])]
    dose = rng.choice([0.5, 2, 5, 10, 25, 60], N)
    saturating = 2 + 10 * dose / (8 + dose) + rng.normal(size=N)
    falling = 1 + 7 / (1 + (dose / 6) ** 1.5) + 0.5 * rng.normal(size=N)
    main, misread = draw(0.6), np.abs(b - draw(0.12))
    validated, seen = np.where(main == 1, 0, b), draw(expit(1 + 0.5 * x))
    variances = rng.uniform(0.1, 0.5, N)
    effects = 0.5 + 0.2 * x + rng.normal(size=N) * np.sqrt(variances + 0.3)
    spline = [None, {"knots": [-1, 0, 1], "penalty": 5}]
    penalty, period = [0, 5, 5], np.ceil(np.minimum(t, 4))

    def emax_with_ed(theta):
        curve = ee.ee_emax(theta[:3], dose, saturating)
        return np.vstack([curve, ee.ee_emax_ed(theta[3], dose, 0.9, theta[2])])

    def loglogistic_with_ed(theta):
        lower, upper, ed50, steepness = theta[:4]
        dose_for = ee.ee_loglogistic_ed(theta[4], dose, 0.25, lower, upper, ed50, steepness)
        return np.vstack([ee.ee_loglogistic(theta[:4], dose, falling), dose_for])

    def calibrated(theta):
        design = np.column_stack([misread, one])
        naive = ee.ee_regression(theta[3:], design, y, "linear") * main
        corrected = ee.ee_regression_calibration(theta[:3], theta[3], validated, misread, main)
        return np.vstack([corrected, naive])

    calls = {
        "2sls": ([0] * 6, y, a, z[:, None], W),
        "additive_regression": ([0] * 4, W, y, spline, "linear"),
        "aft": ([0] * 4, X, t, event, "weibull"),
        "aipw": ([0] * 8, y, a, W, XA, X1, X0),
        "beta_regression": ([0] * 4, X, share),
        "bridge_regression": ([0.1] * 3, X, y, "linear", penalty, 2.5),
        "cbps": ([0] * 3, X, a),
        "dlasso_regression": ([0.1] * 3, XA, y, "linear", penalty),
        "elasticnet_regression": ([0.1] * 3, XA, y, "linear", penalty, 0.5),
        "emax": ([2, 12, 5], dose, saturating),
        "expectile_regression": ([0] * 3, X, y, "linear", 0.8),
        "gestimation_snmm": ([0] * 3, y, a, W, one[:, None]),
        "gestimation_snmm_iv": ([0] * 3, y, z, a, W, one[:, None]),
        "gformula": ([0] * 6, y, XA, X1, X0),
        "glm": ([0] * 4, X, positive, "gamma", "log"),
        "ipw": ([0] * 5, y, a, W),
        "ipw_cbps": ([0] * 5, y, a, W),
        "ipw_msm": ([0] * 4, b, a, W, XA[:, :2], "binomial", "logit"),
        "iv_causal": ([0, 0.5], y, a, z),
        "lasso_regression": ([0.1] * 3, XA, y, "linear", penalty),
        "loglogistic": ([1, 8, 5, 1], dose, falling),
        "mean": ([0], y),
        "mean_geometric": ([1], positive),
        "mean_robust": ([0], y, 1.5),
        "mean_sensitivity_analysis": ([0] * 3, y * seen, seen, W, 0.1 * y * seen, expit),
        "mean_variance": ([0, 0], y),
        "meta_random": ([0.5, 0], effects, variances),
        "meta_regression": ([0.5, 0, 0], effects, variances, W),
        "mlogit": ([0] * 6, X, levels),
        "percentile": ([0], y, 0.5),
        "plogit": ([0, -2, 0, 0, 0], x[:, None], period, event * (t < 4)),
        "positive_mean_deviation": ([0, 0], y),
        "regression": ([0] * 3, X, b, "logistic"),
        "ridge_regression": ([0] * 3, X, y, "linear", penalty),
        "robust_regression": ([0] * 3, X, y, "linear", 1.345),
        "rogan_gladen": ([0.5, 0.5, 0.75, 0.75], validated, misread, main),
        "rogan_gladen_extended": ([0.5, 1, 1], validated, misread, main, one[:, None]),
        "survival_model": ([1, 1], t, event, "weibull"),
        "tobit": ([1, 0, 0, 0], X, np.maximum(y, 0), 0),
    }
    found = {
        f"ee_{name}": (with_data(getattr(ee, f"ee_{name}"), args), start)
        for name, (start, *args) in calls.items()
    }
    found["ee_emax_ed"] = emax_with_ed, [2, 12, 5, 20]
    found["ee_loglogistic_ed"] = loglogistic_with_ed, [1, 8, 5, 1, 5]
    found["ee_regression_calibration"] = calibrated, [0, 0.75, 0, 0, 0]

    def weibull_by_scipy():
        shape, _, scale = stats.weibull_min.fit(
            stats.CensoredData.right_censored(t, event == 0), floc=0
        )
        return by_hand(found["ee_survival_model"][0], np.array([scale**-shape, shape]))

    def deviation(y):
        return [2 * np.mean(np.maximum(y - np.median(y), 0)), np.median(y)]

    # With the gap allowed: a smoothed standard error and a bootstrap's are both noisy.
    referees = {
        "ee_survival_model": (weibull_by_scipy, CLOSE),
        "ee_percentile": (lambda: by_bootstrap(lambda y: [np.median(y)], y, rng), 0.25),
        "ee_positive_mean_deviation": (lambda: by_bootstrap(deviation, y, rng), 0.25),
    }
    return dict(sorted(found.items())), referees, y


def by_hand(psi, params):
    """A Newton step from `params`, and the sandwich there, by central differences."""

    def rows(theta):
        return np.atleast_2d(psi(theta))

    steps = np.diag(1e-6 * (np.abs(params) + 0.1))
    slopes = [(rows(params + h) - rows(params - h)).sum(axis=1) / (2 * h.sum()) for h in steps]
    influence = np.linalg.solve(-np.column_stack(slopes), rows(params))
    return params + influence.sum(axis=1), np.linalg.norm(influence, axis=1)


def by_bootstrap(statistic, y, rng):
    draws = [statistic(rng.choice(y, len(y))) for _ in range(4000)]
    return np.array(statistic(y)), np.std(draws, axis=0)


def gap(answer, reference):
    (params, errors), (other_params, other_errors) = answer, reference
    gaps = np.r_[np.abs(params - other_params) / other_errors, np.abs(errors / other_errors - 1)]
    return gaps.max() if np.isfinite(gaps).all() else np.inf


def with_delicatessen(psi, start):
    estimator = MEstimator(psi, init=[float(value) for value in start])
    try:
        estimator.estimate()
        return estimator.theta, np.sqrt(np.diag(estimator.variance))
    except (RuntimeError, ValueError):
        return np.full((2, len(start)), np.nan)


def main(seed=0):
    rng = np.random.default_rng(seed)
    cases, referees, y = problems(rng)
    assert set(cases) == {name for name in dir(ee) if name.startswith("ee_")}
    print(
        "| Equations | Gap | mest to referee | delicatessen to referee |\n| --- | --- | --- | --- |"
    )
    wrong = []
    for name, (psi, start) in cases.items():
        results = mest.FunctionModel(lambda theta, _, psi=psi: np.transpose(psi(theta)), y).fit(
            start
        )
        ours, theirs = (
            (results.params.to_numpy(), results.bse.to_numpy()),
            with_delicatessen(psi, start),
        )
        cells = [gap(theirs, ours)]
        if cells[0] > CLOSE:
            referee, allowed = referees.get(name, (partial(by_hand, psi, ours[0]), CLOSE))
            answer = referee()
            cells += [gap(ours, answer), gap(theirs, answer)]
            wrong += [name] * (not cells[1] < allowed)
        print(f"| `{name}` |", " | ".join([*(f"{cell:.1e}" for cell in cells), "", ""][:3]), "|")
    if wrong:
        sys.exit(f"mest is not shown to be right for {wrong}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", mest.MestWarning)
    main(*map(int, sys.argv[1:]))
