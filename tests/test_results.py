import math
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import Logistic, MeanVariance, assert_cov, assert_matches, assert_same, simulated
from scipy import stats

import mest

DATA = simulated()
FIT = mest.GLM.from_formula("y ~ x * f", DATA).fit()


@pytest.mark.parametrize(
    ("cov_type", "use_t"), [("HC0", False), ("HC1", True), ("nonrobust", True)]
)
def test_inference_is_statsmodels(cov_type, use_t):
    ours = FIT.get_robustcov_results(cov_type, use_t=use_t)
    theirs = sm.OLS.from_formula("y ~ x * f", DATA).fit(cov_type=cov_type, use_t=use_t)
    assert_same(ours, theirs)
    np.testing.assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-7)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    for hypothesis in ("x = 1, f[T.b] = f[T.c]", np.eye(6)[1:3], (np.eye(6)[:2], [1, 0])):
        np.testing.assert_allclose(
            ours.t_test(hypothesis).summary_frame(),
            theirs.t_test(hypothesis).summary_frame(),
            rtol=1e-7,
        )
        assert ours.wald_test(hypothesis).pvalue == pytest.approx(
            theirs.wald_test(hypothesis, scalar=True).pvalue
        )
        assert ours.f_test(hypothesis).pvalue == pytest.approx(theirs.f_test(hypothesis).pvalue)
    expected = theirs.wald_test_terms(combine_terms=["f"], scalar=True).table
    np.testing.assert_allclose(
        ours.wald_test_terms(combine_terms=["f"]).table, expected.astype(float), rtol=1e-7
    )
    np.testing.assert_allclose(
        ours.get_prediction(DATA.head()).conf_int(), theirs.get_prediction(DATA.head()).conf_int()
    )


def test_a_joint_test_beyond_the_rank_is_refused():
    with pytest.raises(mest.IdentificationError, match="4 constraints.*rank 2"):
        mest.GLM.from_formula("y ~ x + w + z", DATA, groups="f").fit().wald_test(np.eye(4))
    with pytest.raises(mest.IdentificationError, match="rank 2"):
        mest.Ratio(DATA.y, DATA.p).fit().wald_test(np.eye(3))
    with pytest.raises(mest.DataError, match="Did you mean 'Intercept'"):
        FIT.t_test("intercep = 0")


@pytest.mark.parametrize("log", [np.log, math.log])
def test_transform(log):
    results = MeanVariance(DATA.y).fit()
    (mean, variance), cov = results.params, results.cov_params().to_numpy()
    gradient = np.array([[0, 1 / variance], [variance, mean]])
    new = results.transform(lambda p: {"log": log(p["variance"]), "product": p[0] * p[1]})
    assert list(new.params.index) == ["log", "product"]
    assert_matches(new, [np.log(variance), mean * variance], gradient @ cov @ gradient.T, 1e-9)
    assert_same(
        new.transform(lambda p: np.exp(p["log"])), results.transform(lambda p: p[["variance"]])
    )
    assert_cov(new.get_robustcov_results("HC1").cov_params(), new.cov_params() * 300 / 298, 1e-12)
    with pytest.raises(KeyError, match="Did you mean 'mean'"):
        results.transform(lambda p: p["maen"])
    with pytest.raises(mest.DataError, match="not finite"):
        results.transform(lambda p: np.log(-p[1]))


def test_influence_approximates_deletion():
    results = MeanVariance(DATA.y.set_axis(DATA.index + 100)).fit()
    change = results.params - MeanVariance(DATA.y.drop(3)).fit().params
    np.testing.assert_allclose(results.influence().loc[103], change, rtol=0.02)


def test_band_for_independent_estimates_is_sidaks():
    results = mest.Moments.from_formula("y ~ t", DATA, statistics="mean").fit()
    band = results.conf_band(seed=0)
    np.testing.assert_allclose(
        (band[1] - results.params) / results.bse, stats.norm.isf((1 - 0.95**0.2) / 2), rtol=3e-3
    )
    pd.testing.assert_frame_equal(band, results.conf_band(seed=0))
    pd.testing.assert_frame_equal(results.conf_band(["mean[t=1]"]), results.conf_int().iloc[[1]])


def test_prediction_of_a_subclass():
    ours = Logistic.from_formula("b ~ x", DATA).fit().get_prediction(DATA.head())
    theirs = (
        sm.GLM.from_formula("b ~ x", DATA, family=sm.families.Binomial())
        .fit(cov_type="HC0")
        .get_prediction(DATA.head())
    )
    np.testing.assert_allclose(ours.se_mean, theirs.se_mean, rtol=1e-6)
    with pytest.raises(mest.MestError, match="define predict"):
        MeanVariance(DATA.y).fit().predict()
    with pytest.raises(mest.DataError, match="no model-based"):
        MeanVariance(DATA.y).fit(cov_type="nonrobust")


def test_summary_states_the_facts():
    data = DATA.assign(x=DATA.x.where(DATA.index > 2))
    text = mest.GLM.from_formula("y ~ x", data, groups="t").fit().summary().as_text()
    for fact in (
        r"Rows used: +297",
        r"Rows dropped: +3\b",
        r"Units: +5\b",
        "Covariance: +HC0",
        "Derivative: +analytic",
        "satterthwaite",
    ):
        assert re.search(fact, text)


def test_summary_at_any_size_and_magnitude():
    columns = np.random.default_rng(0).normal(3, 1, (50, 60)) * np.logspace(-30, 30, 60)
    columns[:, 30] += 1e9
    results = mest.Moments(columns, "mean").fit()
    lines = [line for line in results.summary().as_text().splitlines() if line.startswith("mean(")]
    assert len(lines) == 60 and len({len(line) for line in lines}) == 1
    printed = np.array([line.split()[1:3] for line in lines], dtype=float)
    assert (np.abs(printed[:, 0] - results.params) < 0.1 * results.bse).all()
    np.testing.assert_allclose(printed[:, 1], results.bse, rtol=1e-3)
    assert results.summary().as_latex().count(r"\begin{tabular}") == 3
    assert len(results.summary().tables[1].data) == 61


def test_names_stay_text():
    name = "=<script>&_%$\\input{x}\n"
    summary = mest.GLM(DATA.y.rename(name), DATA.x.rename(name)).fit().summary()
    assert "<script>" not in summary.as_html() and "&lt;script&gt;&amp;" in summary.as_html()
    assert (
        r"\textless{}script\textgreater{}\&\_\%\$\textbackslash{}input\{x\}" in summary.as_latex()
    )
    assert "\"'=<script>" in summary.as_csv()
    assert "{x}\\n" in summary.as_text()
    assert FIT._repr_html_() == FIT.summary().as_html()
