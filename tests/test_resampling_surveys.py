"""The jackknife and the bootstrap under a survey's design."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_cov
from resampled import assert_replicates, bootstrapped
from surveyed import columns, design_of, households, logit_by_hand, with_jackknife

import mest

DATA = households(300)
DESIGN = design_of(DATA)
SHARES = 1 - 6 / (10 + 5 * np.arange(5))
TOTALS = {"Intercept": 20_000, "w": 500}


def logit(data, design):
    return mest.GLM.from_formula("b ~ x", data, family=sm.families.Binomial(), survey=design)


def mean(design):
    return mest.GLM.from_formula("y ~ 1", DATA, survey=design)


def calibrated_by_hand(weights):
    x, weights = columns(DATA, "w"), weights.to_numpy()
    gap = np.array(list(TOTALS.values())) - weights @ x
    return weights * (1 + x @ np.linalg.solve(x.T * weights @ x, gap))


@pytest.mark.parametrize("is_calibrated", [False, True])
def test_jackknife_leaves_out_each_psu_within_its_stratum(is_calibrated):
    wide, domain = with_jackknife(DATA)[0], (DATA.cluster % 7 > 0).to_numpy()

    def analysis(weights):
        weights = calibrated_by_hand(weights) if is_calibrated else weights
        return logit_by_hand(DATA.b, columns(DATA, "x"), weights * domain)[0]

    design = DESIGN.calibrate("w", TOTALS) if is_calibrated else DESIGN
    results = logit(DATA[domain], design).fit(cov_type="jackknife")
    expected = np.array([analysis(wide[f"r{c}"]) for c in range(30)])
    assert_replicates(results, expected)
    deviations = expected - analysis(DATA.wt)
    coefficients = 5 / 6 * np.repeat(SHARES, 6)
    assert_cov(results.cov_params(), deviations.T * coefficients @ deviations, 1e-7)
    assert (results.df_inference == 25).all()
    assert "survey jackknife (30 replicates)" in str(results.summary())


def test_bootstrap_draws_one_psu_fewer_than_each_stratum_has():
    rng, expected, root = np.random.default_rng(1), [], np.sqrt(SHARES)[DATA.stratum]
    for _ in range(4):
        drawn = np.repeat(6 * np.arange(5), 5) + rng.integers(np.full(25, 6))
        counts = np.bincount(drawn, minlength=30)[DATA.cluster]
        weights = calibrated_by_hand(DATA.wt * (1 - root + root * 6 / 5 * counts))
        expected.append(logit_by_hand(DATA.b, columns(DATA, "x"), weights)[0])
    assert_replicates(bootstrapped(logit(DATA, DESIGN.calibrate("w", TOTALS)).fit()), expected)


def test_bootstrap_approaches_the_linearised_variance():
    fit = mean(DESIGN).fit()
    results = bootstrapped(fit, 999)
    np.testing.assert_allclose(results.bse, fit.bse, rtol=0.08)
    np.testing.assert_allclose(results.design_effects(), fit.design_effects(), rtol=0.17)
    low, high = results.conf_int(method="percentile").iloc[0]
    assert low < fit.params.item() < high
    with pytest.raises(mest.DataError, match="not available under a survey design"):
        results.conf_int(method="studentized")


def test_replicate_weights_give_named_replicates():
    wide, design = with_jackknife(DATA)
    replicates = logit(wide, design).fit().transform(np.exp).replicates
    expected = logit_by_hand(DATA.b, columns(DATA, "x"), wide.r7)[0]
    np.testing.assert_allclose(replicates.loc["r7"], np.exp(expected))


def test_gmm_makes_both_steps_again():
    def analysis(data, design):
        model = mest.IV.from_formula("y ~ d", data, instruments="iv + w", survey=design)
        return model.fit(gmm=True)

    wide = with_jackknife(DATA)[0]
    expected = [analysis(wide, design_of(wide, weights=f"r{c}")).params for c in (0, 29)]
    results = analysis(DATA, DESIGN).get_robustcov_results("jackknife")
    np.testing.assert_allclose(results.replicates.iloc[[0, 29]], expected, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
def test_what_cannot_be_resampled_is_refused(cov_type):
    with pytest.raises(mest.DataError, match="replicate weights of its own"):
        logit(*with_jackknife(DATA)).fit(cov_type=cov_type)
    alone = DATA.assign(stratum=np.where(DATA.cluster == 0, 9, DATA.stratum))
    with pytest.raises(mest.DataError, match="a stratum with one PSU"):
        logit(alone, design_of(alone, lonely="adjust")).fit(cov_type=cov_type)
    model = mest.FunctionModel(lambda p, d: d.y.rank() - p[0], DATA, ["a"], survey=DESIGN)
    with pytest.raises(mest.DataError, match="a survey's replicates are weights"):
        model.fit(cov_type=cov_type)


def test_a_certain_psu_is_never_left_out():
    alone = DATA.assign(stratum=np.where(DATA.cluster == 0, 9, DATA.stratum))
    fit = logit(alone, design_of(alone, lonely="certainty")).fit()
    results = fit.get_robustcov_results("jackknife")
    assert len(results.replicates) == 29
    np.testing.assert_allclose(results.bse, fit.bse, rtol=0.1)
