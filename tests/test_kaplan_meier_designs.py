"""Survival curves under survey designs and resampling."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_cov, assert_same
from numpy.testing import assert_allclose
from pipelines import design, logistic, slopes
from plain_curves import STATISTICS, TIMES, cohort, plain_curves
from scipy.special import expit

import mest

DATA = cohort().assign(psu=lambda d: d.g % 24, stratum=lambda d: d.g % 4)


def model(data=DATA, **options):
    options = {"status": "dead", "times": TIMES, **options}
    return mest.KaplanMeier.from_formula("time ~ a", data, **options)


def adjusted(v, statistic="survival", rows=1.0):
    x = design(DATA, "x")
    p = expit(x @ logistic(x, DATA.a, v))
    return plain_curves(DATA, rows * v / np.where(DATA.a == 1, p, 1 - p), statistic)


@pytest.mark.parametrize("is_adjusted", [False, True])
@pytest.mark.parametrize("statistic", STATISTICS)
def test_a_domain_of_a_survey(statistic, is_adjusted):
    survey, inside = mest.Survey(DATA, weights="sw", psu="psu", strata="stratum"), DATA.fw > 0
    treated = mest.TreatmentWeights.from_formula("a ~ x", DATA, survey=survey).fit()
    weights = treated if is_adjusted else None
    results = model(DATA[inside], statistic=statistic, survey=survey, weights=weights).fit()

    def pipeline(factors):
        v = DATA.sw * factors[DATA.psu]
        if is_adjusted:
            return adjusted(v, statistic, inside)
        return plain_curves(DATA, v * inside, statistic)

    totals = pd.DataFrame(slopes(pipeline, np.ones(24)))
    centred = totals - totals.groupby(totals.index % 4).transform("mean")
    assert_allclose(results.params, pipeline(np.ones(24)))
    assert_cov(results.cov_params(), 6 / 5 * centred.T @ centred, 1e-6)


def test_replicate_weights():
    names = [f"r{j}" for j in range(12)]
    # A few are negative, as in the American Community Survey.
    factors = np.random.default_rng(0).normal(1, 0.4, (len(DATA), 12))
    data = DATA.join(pd.DataFrame(factors * DATA[["sw"]].to_numpy(), columns=names))
    survey = mest.Survey(data, weights="sw", replicates=names, method="sdr")
    results = model(data, survey=survey).fit()
    moves = np.array([plain_curves(data, data[name]) for name in names]) - results.params.to_numpy()
    assert (factors < 0).any()
    assert_cov(results.cov_params(), 4 / 12 * moves.T @ moves, 1e-8)


def test_the_jackknife_refits_the_weights_too():
    treated = mest.TreatmentWeights.from_formula("a ~ x", DATA, groups="psu").fit()
    results = model(weights=treated, groups="psu").fit(cov_type="jackknife")
    expected = [adjusted(1.0 * (DATA.psu != unit)) for unit in range(24)]
    assert_allclose(results.replicates, expected, rtol=1e-6)


def test_the_bootstrap_equals_refits_on_resampled_rows():
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 40, "seed": 5}}
    # The same seed draws the same units for any model, and these means give them away.
    marks = pd.get_dummies(DATA.psu).astype(float)
    shares = mest.Moments(marks, "mean", groups=DATA.psu).fit(**options).replicates.to_numpy()
    copies = shares / marks.sum().to_numpy()
    copies = np.rint(24 * copies / copies.sum(axis=1, keepdims=True)).astype(int)
    arguments = {"status": "end", "cause": 1, "entry": "entry", "weights": "sw"}
    results = model(groups="psu", **arguments).fit(**options)
    for found, counts in zip(results.replicates.to_numpy()[:10], copies):
        rows = DATA.loc[DATA.index.repeat(counts[DATA.psu])].reset_index(drop=True)
        assert_allclose(found, model(rows, **arguments).fit().params)


def test_a_replicate_whose_follow_up_is_too_short_is_reported():
    data = DATA.assign(time=DATA.time.mask(DATA.index == 0, 50), dead=DATA.dead * (DATA.time < 15))
    curve = mest.KaplanMeier.from_formula("time ~ 1", data, status="dead", times=30, groups="psu")
    with pytest.warns(mest.MestWarning, match="1 of the 24 replicates failed.*Follow-up ends"):
        curve.fit(cov_type="jackknife")


@pytest.mark.parametrize("case", ["survey", "jackknife"])
def test_bands_follow_the_design(case):
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    if case == "survey":
        survey = mest.Survey(DATA, weights="sw", psu="psu", strata="stratum")
        results = model(survey=survey).fit()
        assert_same(mest.stack({"km": model().fit()}, DATA, survey=survey).fit(), results)
    else:
        results = model(groups="psu").fit(cov_type="jackknife")
    results.plot_survival(ax=ax)
    s, half = results.params.iloc[0], (results.conf_int()[1] - results.params).iloc[0]
    corners = ax.collections[1].get_paths()[0].vertices
    lower = corners[corners[:, 0] == TIMES[0], 1].min()
    assert lower == pytest.approx(s ** np.exp(half / (-s * np.log(s))))
