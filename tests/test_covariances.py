import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import (
    Logistic,
    R,
    assert_cov,
    assert_matches_r,
    assert_same,
    dataset,
    function_model,
    simulated,
)
from scipy import linalg, stats

import mest
from mest import GLM, DataError

DATA = simulated(200)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_leverage_for_least_squares(cov_type):
    data = dataset("MASS", "birthwt")
    assert_matches_r(
        GLM.from_formula("bwt ~ age + lwt + smoke", data).fit(cov_type=cov_type),
        f"bwt ols {cov_type}",
    )
    assert_matches_r(
        GLM.from_formula("bwt ~ age + smoke", data, weights="lwt").fit(cov_type=cov_type),
        f"bwt wls {cov_type}",
    )


def test_cr2_and_cr3_against_clubsandwich():
    model = GLM.from_formula(
        "weight ~ Time + C(Diet)", dataset("datasets", "ChickWeight"), groups="Chick"
    )
    results = model.fit(cov_type="kauermann-carroll", cov_kwds={"df": "satterthwaite"})
    in_r_order = results.transform(lambda p: p[[0, 4, 1, 2, 3]])
    assert_matches_r(in_r_order, "chicks CR2")
    np.testing.assert_allclose(in_r_order.df_inference, R["chicks CR2"]["df"])
    assert results.t_test([0, 1, -1, 0, 0]).df_denom == pytest.approx(
        R["chicks CR2"]["contrast_df"]
    )
    np.testing.assert_allclose(
        results.conf_int()[1] - results.params,
        stats.t.isf(0.025, results.df_inference) * results.bse,
    )
    assert "df" in results.summary_frame()
    assert_matches_r(in_r_order.get_robustcov_results("mancl-derouen"), "chicks CR3")
    rows = GLM.from_formula("bwt ~ age + lwt + smoke", dataset("MASS", "birthwt")).fit(
        cov_type="HC2", cov_kwds={"df": "satterthwaite"}
    )
    np.testing.assert_allclose(rows.df_inference, R["bwt ols satterthwaite"]["df"])


def asymmetric(p, d):
    resid = d.y - p[0] - p[1] * d.d
    return [resid, resid * d.iv, resid**2 * d.p - np.exp(p[2])]


@pytest.fixture(scope="module")
def small():
    return function_model(asymmetric, DATA.assign(g=DATA.g // 4), 3, groups="g").fit()


@pytest.mark.parametrize(("cov_type", "power"), [("HC2", -0.5), ("HC3", -1)])
def test_leverage_with_an_asymmetric_bread(small, cov_type, power):
    parts = small.components
    inverse = np.linalg.inv(parts.bread)
    psi = np.array(
        [
            linalg.fractional_matrix_power(np.eye(3) - a @ inverse, power).real @ s
            for a, s in zip(parts.unit_breads, parts.unit_psi)
        ]
    )
    assert_cov(
        small.get_robustcov_results(cov_type).cov_params(), inverse @ psi.T @ psi @ inverse.T, 1e-10
    )


@pytest.mark.parametrize("df", ["hat", "tilde"])
def test_fay_graubard_against_the_dense_definition(small, df):
    parts, bound = small.components, 0.15
    breads, inverse = parts.unit_breads, np.linalg.inv(parts.bread)
    h = [np.diag((1 - np.minimum(bound, np.diag(a @ inverse))) ** -0.5) for a in breads]
    meats = [hi @ b @ hi for hi, b in zip(h, parts.unit_meats)]
    results = small.get_robustcov_results("fay-graubard", bound=bound, df=df)
    assert_cov(results.cov_params(), inverse @ sum(meats) @ inverse.T, 1e-10)
    g = np.eye(3 * len(h)) - np.tile(np.vstack(breads @ inverse), len(h))
    for c in (*np.eye(3), np.array([1.0, -2.0, 0.5])):
        m = linalg.block_diag(*(np.outer(hi @ inverse.T @ c, hi @ inverse.T @ c) for hi in h))
        shares = [c @ (np.linalg.inv(parts.bread - a) - inverse) @ c for a in breads]
        product = (
            linalg.block_diag(*(meats if df == "hat" else [w * sum(meats) for w in shares]))
            @ g.T
            @ m
            @ g
        )
        assert results.t_test(c).df_denom == pytest.approx(
            np.trace(product) ** 2 / np.trace(product @ product)
        )


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_a_row_of_leverage_one_is_as_good_as_left_out(cov_type):
    data = DATA.assign(alone=1.0 * (DATA.index == 17))
    options = {"cov_type": cov_type, "cov_kwds": {"df": "satterthwaite"}}
    with pytest.warns(mest.MestWarning, match="'alone' are too small"):
        results = GLM.from_formula("y ~ x + alone", data).fit(**options)
    expected = GLM.from_formula("y ~ x", data.drop(17)).fit(**options)
    np.testing.assert_allclose(results.summary_frame()[:2], expected.summary_frame(), rtol=1e-7)


def test_a_leverage_of_nearly_one_still_counts():
    data = DATA.assign(x=DATA.x.where(DATA.index != 17, 1e5))
    expected = sm.OLS.from_formula("y ~ x", data).fit(cov_type="HC2")
    assert_same(GLM.from_formula("y ~ x", data).fit(cov_type="HC2"), expected, 1e-5)


@pytest.mark.parametrize(
    "options", [{"cov_type": "HC3"}, {"cov_type": "fay-graubard", "cov_kwds": {"df": "tilde"}}]
)
def test_no_array_of_units_by_k_by_k(options):
    n, k = 40_000, 25
    x = np.random.default_rng(0).normal(size=(n, k))
    model = Logistic(x[:, 0] + x[::-1, 1] > 0, x)
    tracemalloc.start()
    model.fit(**options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.35 * 8 * n * k * k


def test_clusters_against_r_and_statsmodels():
    data = dataset("sandwich", "PetersenCL").assign(industry=lambda d: (d.firm + 3 * d.year) % 47)
    fit = GLM.from_formula("y ~ x", data).fit()
    assert_matches_r(fit.get_robustcov_results("cluster", groups="firm"), "petersen firm")
    assert_matches_r(
        GLM.from_formula("y ~ x", data, groups="firm").fit(cov_type="cluster"), "petersen firm"
    )
    two = data[["firm", "year"]]
    for groups in (["firm", "year"], two, two.to_numpy(), [data.firm, data.year]):
        assert_matches_r(fit.get_robustcov_results("cluster", groups=groups), "petersen two-way")
    three = fit.get_robustcov_results(
        "cluster", groups=["firm", "year", "industry"], use_correction=False
    )
    assert_matches_r(three, "petersen three-way")
    theirs = sm.OLS.from_formula("y ~ x", data).fit(
        cov_type="cluster", cov_kwds={"groups": two.to_numpy()}, use_t=True
    )
    np.testing.assert_allclose(
        fit.get_robustcov_results("cluster", True, groups=two).conf_int(), theirs.conf_int()
    )


def test_cluster_labels_lose_the_same_rows():
    data = DATA.assign(x=DATA.x.where(DATA.index % 9 > 0))
    kept = data[data.z == 1].dropna()
    expected = GLM.from_formula("y ~ x", kept).fit(cov_type="cluster", cov_kwds={"groups": kept.g})
    fit = GLM.from_formula("y ~ x", data, subset=data.z == 1).fit()
    for groups in (
        "g",
        data.g,
        data.g.to_numpy(),
        list(data.g),
        data.g[data.z == 1],
        kept.g.to_numpy(),
    ):
        assert_same(fit.get_robustcov_results("cluster", groups=groups), expected)


BELTS = {"formula": "np.log(DriversKilled) ~ np.log(kms) + PetrolPrice + law"}


@pytest.mark.parametrize("name", [key for key in R if key.startswith("belts") and "lag" not in key])
def test_hac_against_r(name):
    _, kernel, bandwidth, prewhite = name.split()
    options = {
        "kernel": kernel,
        "bandwidth": 2.5 if bandwidth == "2.5" else bandwidth,
        "prewhite": prewhite == "TRUE",
    }
    fit = GLM.from_formula(data=dataset("datasets", "Seatbelts"), **BELTS).fit()
    assert_matches_r(fit.get_robustcov_results("HAC", **options), name)


def test_newey_west_with_fixed_lags():
    data = dataset("datasets", "Seatbelts").assign(month=np.arange(192))
    fit = GLM.from_formula(data=data.sample(frac=1, random_state=0), **BELTS).fit()
    assert_matches_r(fit.get_robustcov_results("HAC", maxlags=4, time="month"), "belts lag 4")
    assert_matches_r(
        fit.get_robustcov_results("HAC", maxlags=30, time="month", use_correction=True),
        "belts lag 30 adjusted",
    )


@pytest.mark.parametrize(
    ("cov_type", "name"), [("hac-panel", "panel"), ("hac-groupsum", "driscoll-kraay")]
)
def test_panels(cov_type, name):
    data, formula = dataset("AER", "Grunfeld"), "invest ~ value + capital"
    options = {
        "groups": data.firm.factorize()[0],
        "time": (data.year - 1935).to_numpy(),
        "maxlags": 3,
    }
    theirs = sm.OLS.from_formula(formula, data).fit(cov_type=cov_type, cov_kwds=options)
    assert_same(GLM.from_formula(formula, data).fit(cov_type=cov_type, cov_kwds=options), theirs)
    gaps = GLM.from_formula(formula, data[data.index % 7 != 6].sample(frac=1, random_state=0)).fit()
    assert_matches_r(
        gaps.get_robustcov_results(
            cov_type, groups="firm", time="year", maxlags=3, use_correction="hac"
        ),
        f"grunfeld {name}",
    )


def test_user_written_corrections():
    def newey_west(components, weights):
        return components.sandwich(components.pairwise_meat(weights))

    fit = Logistic.from_formula("b ~ x", DATA).fit()
    expected = fit.get_robustcov_results("HAC", maxlags=1)
    for weights in (
        [1, 0.5],
        lambda i, j: max(0, 1 - abs(i - j) / 2),
        lambda i, j: np.maximum(0, 1 - abs(i - j) / 2),
    ):
        assert_same(fit.get_robustcov_results(newey_west, weights=weights), expected)
    with pytest.warns(mest.MestWarning, match="not repaired"):
        assert fit.get_robustcov_results(lambda c: -c.sandwich()).bse.isna().all()
    with pytest.raises(DataError, match="shape"):
        fit.get_robustcov_results(lambda c: np.eye(3))


def test_an_indefinite_covariance_is_reported_and_repaired():
    fit = GLM.from_formula("y ~ x + w + iv + p + d", DATA).fit()
    with pytest.warns(mest.MestWarning, match="set to zero"):
        repaired = fit.get_robustcov_results("cluster", groups=["f", "t"])
    assert np.linalg.eigvalsh(repaired.cov_params()).min() > -1e-14
    assert "semi-definite" in repaired.summary().as_text()
    with pytest.warns(mest.MestWarning, match="not repaired"):
        fit.get_robustcov_results("cluster", groups=["f", "t"], repair=False)


@pytest.mark.parametrize(
    ("cov_type", "options", "message"),
    [
        ("hac-panel", {"groups": "g", "time": "z", "maxlags": 1}, "repeated within a panel"),
        ("hac-groupsum", {"groups": "g", "time": "z", "maxlags": 1}, "repeated within a panel"),
        ("HAC", {"time": "t", "maxlags": 1}, "repeated"),
        ("HAC", {"time": "f", "maxlags": 1}, "order is unclear"),
        ("HAC", {}, "maxlags or bandwidth"),
        ("HAC", {"maxlags": -1}, "whole number"),
        ("HAC", {"maxlag": 1}, "Did you mean 'maxlags'"),
        ("HAC", {"maxlags": 1, "kernel": "bartlet"}, "Did you mean 'bartlett'"),
        ("cluster", {}, "needs 'groups'"),
        ("cluster", {"groups": np.ones(200)}, "single cluster"),
        ("cluster", {"groups": np.ones(7)}, "7 rows"),
        ("cluster", {"groups": DATA.g.where(DATA.index != 3)}, "missing labels in rows 3"),
        ("fay-graubard", {"bound": 1}, "below 1"),
    ],
)
def test_bad_options(cov_type, options, message):
    with pytest.raises(DataError, match=message):
        GLM.from_formula("y ~ x", DATA).fit(cov_type=cov_type, cov_kwds=options)


def test_clusters_must_hold_whole_units():
    with pytest.raises(DataError, match="varies within the units"):
        GLM.from_formula("y ~ x", DATA, groups="g").fit(
            cov_type="cluster", cov_kwds={"groups": "f"}
        )
