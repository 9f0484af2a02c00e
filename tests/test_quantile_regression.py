"""Quantile regression where rows are few: small groups, noisy arms, tails and ties."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same, dataset, simulated
from small_samples import R

import mest
from mest import MestWarning, QuantReg

DATA = simulated()


@pytest.mark.parametrize("q", [0.5, 0.3])
def test_the_solution_is_an_exact_root(q):
    for seed in range(100, 115):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-3, 3, 500)
        # Rounding puts more rows on the fit than it has parameters.
        x, y = (
            (x.round(), (10 * rng.normal(size=500)).round())
            if seed % 3 == 1
            else (x, x**2 + rng.normal(size=500))
        )
        model = QuantReg(y, np.vander(x, 3), q=q)
        assert np.abs(model.psi(model.start_params()).sum(axis=0)).max() < 1e-5
    assert np.abs(model.psi(model.start_params() + 0.3).sum(axis=0)).max() > 10


@pytest.mark.parametrize(("q", "factor"), [(0.05, 1.9), (0.25, 1.1), (0.5, 1.2), (0.95, 1.2)])
def test_errors_against_rs_bootstrap(q, factor):
    results = QuantReg.from_formula("foodexp ~ income", dataset("quantreg", "engel")).fit(q)
    np.testing.assert_allclose(results.params, R[f"engel {q}"]["params"], rtol=1e-9)
    assert 1 / factor < results.bse["income"] / R[f"engel {q}"]["bootstrap"][1] < factor


def test_a_small_noisy_arm_has_its_own_density():
    arm, rng = np.repeat([1.0, 0.0], [41, 300]), np.random.default_rng(0)
    errors = [
        QuantReg(rng.normal(size=341) * (1 + 19 * arm), sm.add_constant(arm)).fit().bse.to_numpy()
        for _ in range(40)
    ]
    expected = np.sqrt(np.pi / 2 * np.array([1 / 300, 1 / 300 + 400 / 41]))
    np.testing.assert_allclose(np.median(errors, axis=0), expected, rtol=0.12)


@pytest.mark.parametrize("size", [3, 4, 5])
def test_dummies_of_small_groups(size):
    data = DATA[:120].assign(g=np.arange(120) // size)
    results = QuantReg.from_formula("y ~ x + C(g)", data).fit()
    least_squares = mest.GLM.from_formula("y ~ x + C(g)", data).fit(cov_type="nonrobust")
    assert 0.9 < results.bse["x"] / least_squares.bse["x"] < 2.5


def test_without_an_intercept():
    results = QuantReg.from_formula("y ~ 0 + z", DATA).fit()
    expected = mest.Quantile(DATA.y[DATA.z == 1]).fit()
    assert results.bse["z"] == pytest.approx(expected.bse["q0.5"], rel=0.25)


def test_a_row_with_its_own_dummy():
    results = QuantReg.from_formula("y ~ x + I(x == x.max())", DATA).fit()
    expected = QuantReg.from_formula("y ~ x", DATA[DATA.x < DATA.x.max()]).fit()
    assert results.bse["x"] == pytest.approx(expected.bse["x"], rel=0.03)
    assert "fitted exactly" in results.summary().as_text()


def test_the_upper_tail_mirrors_the_lower():
    upper, lower = (
        QuantReg(sign * DATA.y, sm.add_constant(DATA.p), q=0.5 + sign * 0.42).fit()
        for sign in (1, -1)
    )
    assert_same(upper, lower.transform(lambda params: -params), 1e-6)


@pytest.mark.parametrize("formula", ["b ~ z", "I(1 + 2 * x) ~ x", "I(0 * x) ~ x"])
def test_ties_leave_the_estimates(formula):
    with pytest.warns(MestWarning, match="heavily tied.*NaN"):
        results = QuantReg.from_formula(formula, DATA, q=0.8).fit()
    np.testing.assert_allclose(
        results.params, [1, 0] if "b" in formula else [1, 2] if "2" in formula else 0, atol=1e-12
    )
    assert results.bse.isna().all() and results.get_robustcov_results("HC3").bse.isna().all()


def test_the_level_in_first_place():
    model = QuantReg.from_formula("y ~ 1", DATA[:201])
    results = model.fit(0.9)
    assert results.params.iloc[0] == pytest.approx(DATA.y[:201].quantile(0.9))
    assert_same(results.model.fit(), model.fit(q=0.9))
    assert model.fit([0.9]).params.iloc[0] == pytest.approx(DATA.y[:201].median())
    with pytest.raises(mest.DataError, match="between 0 and 1"):
        model.fit(90)
    with pytest.raises(mest.DataError, match="twice"):
        model.fit(0.9, q=0.1)
    with pytest.warns(MestWarning, match="build the model with q=0.9"):
        mest.Quantile(DATA.y).fit(0.9)
