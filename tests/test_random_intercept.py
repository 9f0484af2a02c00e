import numpy as np
import pytest
import statsmodels.api as sm
from helpers import R, assert_cov, assert_same, dataset, sandwich_by_hand, simulated
from scipy import integrate, special, stats

import mest

DATA = simulated()
build = mest.RandomInterceptLogit.from_formula


def test_against_glmer():
    results, expected = (
        build("resp ~ age + smoke", dataset("geepack", "ohio"), groups="id").fit(
            cov_type="nonrobust"
        ),
        R["ohio glmer"],
    )
    # glmer maximises the approximation, nodes and all; mest solves the approximated scores.
    np.testing.assert_allclose(
        results.params / results.bse, expected["params"] / results.bse, atol=1e-3
    )
    assert_cov(results.cov_params().iloc[:3, :3], expected["cov"], 1e-3)
    assert results.llf == pytest.approx(expected["llf"], abs=1e-4)


def test_sandwich_against_brute_force_integration():
    u = np.linspace(-9, 9, 601)
    y, x = DATA.b.to_numpy().reshape(-1, 5, 1), DATA.x.to_numpy().reshape(-1, 5, 1)

    def scores(t):
        resid = y - special.expit(t[0] + t[1] * x + t[2] * u)
        weight = np.prod(1 - np.abs(resid), axis=1) * stats.norm.pdf(u)
        return np.column_stack(
            [(weight * (resid * v).sum(1)).sum(1) / weight.sum(1) for v in (1, x, u)]
        )

    results = build("b ~ x", DATA, groups="g").fit()
    np.testing.assert_allclose(scores(results.params.to_numpy()).sum(0), 0, atol=1e-6)
    assert_cov(results.cov_params(), sandwich_by_hand(scores, results.params), 1e-6)
    intercept, slope, sd = results.params
    marginal = integrate.quad(
        lambda v: special.expit(intercept + slope + sd * v) * stats.norm.pdf(v), -9, 9
    )[0]
    assert results.predict({"x": [1.0]}).iloc[0] == pytest.approx(marginal)


def test_a_variance_of_zero_is_a_boundary_case():
    data = DATA.assign(b=(DATA.t + DATA.g) % 2)
    with pytest.warns(mest.MestWarning, match="boundary"):
        results = build("b ~ x", data, groups="g").fit()
    assert results.on_boundary and results.params["sd"] == 0 and np.isnan(results.bse["sd"])
    pooled = mest.GLM.from_formula("b ~ x", data, family=sm.families.Binomial(), groups="g").fit()
    assert_same(results.transform(lambda p: p[:2]), pooled)
    assert np.isnan(mest.stack({"m": results}, data).fit().bse["m.sd"])


def test_too_few_points_warn():
    with pytest.warns(mest.MestWarning, match="Raise n_points"):
        build("resp ~ age", dataset("geepack", "ohio"), groups="id", n_points=5).fit()


def test_bad_input():
    with pytest.raises(mest.DataError, match="0 or 1"):
        build("c ~ x", DATA, groups="g")
    with pytest.raises(mest.DataError, match="weights varies"):
        build("b ~ x", DATA, groups="g", weights="p")
    with pytest.raises(mest.IdentificationError, match="single row"):
        build("b ~ x", DATA, groups=np.arange(300)).fit()
    with pytest.raises(mest.MestError):
        build("I(g % 2) ~ x", DATA, groups="g").fit()
