"""Intervals for a skewed estimate: the variance of 100 exponential values, which is one.

Each study yields (interval, whether it covers).
"""

import mest


def exponential_variance(rng, reps=199):
    fit = mest.Moments(rng.exponential(size=100), "variance").fit()
    bootstrap = fit.get_robustcov_results("bootstrap", reps=reps, seed=rng)
    intervals = {
        "Wald": fit.conf_int(),
        "Wald, jackknife": fit.get_robustcov_results("jackknife").conf_int(),
        "Wald, bootstrap": bootstrap.conf_int(),
        "percentile": bootstrap.conf_int(method="percentile"),
        "studentized": bootstrap.conf_int(method="studentized"),
    }
    for label, bounds in intervals.items():
        low, high = bounds.loc["variance"]
        yield label, low <= 1 <= high


RESAMPLING_INTERVALS = {"Resampling, variance of 100 exponentials": exponential_variance}
