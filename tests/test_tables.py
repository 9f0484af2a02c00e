"""From a fit to a published table: ratios, statsmodels' members, and the tools that read them."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import simulated
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import mest

F, LINKS = sm.families, sm.families.links
DATA = simulated().assign(fails=lambda d: d.t + 1, reps=lambda d: d.fw + 1)
STATISTICS = ["llf", "aic", "deviance", "null_deviance", "df_model"]


def logit(**options):
    return mest.GLM.from_formula("b ~ x + z", DATA, family=F.Binomial()).fit(**options)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC2", "cov_kwds": {"df": "satterthwaite"}}])
def test_ratios_are_exponentiated_and_tested_against_one(options):
    results = logit(**options)
    plain, ratios = results.summary_frame(0.1), results.summary_frame(0.1, exp=True)
    ends = ["coef", "[0.05", "0.95]"]
    assert_allclose(ratios[ends], np.exp(plain[ends]))
    assert ratios.drop(columns=[*ends, "std err"]).equals(plain.drop(columns=[*ends, "std err"]))
    assert_allclose(ratios["std err"], results.transform(np.exp).bse)
    text = str(results.summary(exp=True))
    assert "exp(coef)" in text and f"{np.exp(results.params['x']):.4f}" in text
    assert "exp(coef)" not in str(results.summary())


def test_ratios_in_a_summary_of_several_tables():
    model = mest.DoublyRobust.from_formula("b ~ x", "z ~ x", DATA, contrast="log-ratio")
    results = model.fit()
    ratio = results.params["mean1"] / results.params["mean0"]
    assert f"{ratio:.4f}" in str(results.summary(exp=True))


def test_ratios_are_plotted_on_a_log_axis():
    matplotlib = pytest.importorskip("matplotlib")
    matplotlib.use("Agg")
    results = logit()
    (ax,) = results.plot_coefficients(["x", "z"], exp=True).axes
    points, _, (bars,) = ax.containers[0]
    assert ax.get_xscale() == "log" and ax.lines[0].get_xdata()[0] == 1
    assert_allclose(points.get_xdata(orig=False), np.exp(results.params[1:]))
    assert_allclose(np.array(bars.get_segments())[..., 0], np.exp(results.conf_int()[1:]))


def test_an_elementwise_transform_keeps_the_names():
    results = logit()
    for func in (np.exp, lambda p: 100 * p, lambda p: np.exp(p) - 1):
        assert results.transform(func).params.index.equals(results.params.index)
    for func in (lambda p: p[::-1], np.cumsum, lambda p: [p[0], p[1], p[2] ** 2]):
        assert list(results.transform(func).params.index) == ["f0", "f1", "f2"]
    assert list(results.transform(np.exp, list("abc")).params.index) == list("abc")


def test_an_exponentiated_transform_points_to_exp():
    results = logit()
    for func in (np.exp, lambda p: np.exp(p["x"])):
        assert "exp=True" in str(results.transform(func).summary())
    assert "exp=True" not in str(results.transform(np.square).summary())


GLMS = {
    "least squares": ("y ~ x + C(f)", F.Gaussian(), {}),
    "precisions": ("y ~ x", F.Gaussian(), {"var_weights": DATA.sw}),
    "counts": ("y ~ x", F.Gaussian(), {"freq_weights": DATA.reps}),
    "log-normal": ("p ~ x", F.Gaussian(LINKS.Log()), {}),
    "logit": ("b ~ x + z", F.Binomial(), {}),
    "probit": ("b ~ x", F.Binomial(LINKS.Probit()), {"offset": DATA.w / 4}),
    "trials": ("c + fails ~ x", F.Binomial(), {}),
    "rates": ("c ~ x", F.Poisson(), {"exposure": DATA.p, "freq_weights": DATA.reps}),
    "negative binomial": ("c ~ x", F.NegativeBinomial(alpha=0.5), {}),
    "gamma": ("p ~ x", F.Gamma(LINKS.Log()), {"var_weights": DATA.sw}),
    "tweedie": ("c ~ x", F.Tweedie(var_power=1.5), {}),
}


@pytest.mark.parametrize("name", GLMS)
def test_fit_statistics_match_statsmodels(name):
    formula, family, keywords = GLMS[name]
    ours = mest.GLM.from_formula(formula, DATA, family=family, **keywords).fit(disp=0)
    theirs = smf.glm(formula, DATA, family=family, **keywords).fit(tol=1e-12)
    for member in STATISTICS:
        assert_allclose(getattr(ours, member), getattr(theirs, member), 1e-6, err_msg=member)
    assert_allclose(ours.bic, theirs.bic_llf, 1e-6)
    assert_allclose(ours.resid_deviance, theirs.resid_deviance, atol=1e-5)
    assert ours.resid_deviance.index.equals(DATA.index)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x + z", "y ~ 0 + C(f) + x"])
@pytest.mark.parametrize("keyword", [None, "weights", "var_weights"])
def test_r_squared_matches_least_squares(formula, keyword):
    ours = mest.GLM.from_formula(formula, DATA, **({keyword: "sw"} if keyword else {})).fit()
    theirs = smf.wls(formula, DATA, weights=DATA.sw if keyword else 1.0).fit()
    for member in ("rsquared", "rsquared_adj", "df_model"):
        assert_allclose(getattr(ours, member), getattr(theirs, member), 1e-10)


def test_counts_and_zero_weights_equal_the_rows_that_they_stand_for():
    expanded = mest.GLM.from_formula("y ~ x", DATA.loc[DATA.index.repeat(DATA.fw)]).fit()
    counted = mest.GLM(DATA.y, sm.add_constant(DATA.x), freq_weights=DATA.fw).fit()
    kept = mest.GLM.from_formula("y ~ x", DATA[DATA.fw > 0]).fit()
    zeroed = mest.GLM.from_formula("y ~ x", DATA, var_weights=1.0 * (DATA.fw > 0)).fit()
    for member in (*STATISTICS, "bic", "rsquared", "rsquared_adj"):
        assert_allclose(getattr(counted, member), getattr(expanded, member))
        assert_allclose(getattr(zeroed, member), getattr(kept, member))


def test_information_criteria_under_sampling_weights_warn():
    results = mest.GLM.from_formula("b ~ x", DATA, family=F.Binomial(), weights="sw").fit()
    mean = results.predict()
    assert_allclose(results.llf, DATA.sw @ np.log(np.where(DATA.b, mean, 1 - mean)))
    with pytest.warns(mest.MestWarning, match="sampling weights"):
        assert results.aic == pytest.approx(4 - 2 * results.llf)


def test_a_variance_function_of_ones_own_has_a_deviance_but_no_likelihood():
    family = F.Poisson()
    family.variance = lambda mean: 2 * mean
    ours = mest.GLM.from_formula("p ~ x", DATA, family=family).fit()
    usual = mest.GLM.from_formula("p ~ x", DATA, family=F.Poisson()).fit()
    assert_allclose(2 * ours.deviance, usual.deviance, 1e-6)
    assert_allclose(2**0.5 * ours.resid_deviance, usual.resid_deviance, atol=1e-6)
    with pytest.raises(mest.MestError, match="no likelihood"):
        ours.aic  # noqa: B018


def test_fit_statistics_outlive_the_data():
    results, file = mest.GLM.from_formula("y ~ 0 + C(f) + x", DATA).fit(), io.BytesIO()
    results.save(file, remove_data=True)
    loaded = mest.load(io.BytesIO(file.getvalue()))
    for member in (*STATISTICS, "bic", "rsquared", "rsquared_adj"):
        assert getattr(loaded, member) == getattr(results, member)
    assert str(loaded.summary2()) == str(results.summary2())


def every_kind():
    fit = logit()
    return {
        "least squares": mest.GLM.from_formula("y ~ x", DATA).fit(disp=0),
        "logit": fit,
        "gee": mest.GEE.from_formula("y ~ x", "g", DATA).fit(disp=False),
        "iv": mest.IV.from_formula("y ~ d", DATA, instruments="iv").fit(disp=0),
        "rlm": mest.RLM.from_formula("y ~ x", DATA).fit(disp=0),
        "quantile": mest.QuantReg.from_formula("y ~ x", DATA).fit(q=0.4, disp=0),
        "moments": mest.Moments(DATA.y).fit(disp=0),
        "function": mest.FunctionModel(lambda p, y: y - p[0], DATA.y, ["mean"]).fit(disp=0),
        "stack": mest.stack({"a": fit}, DATA).fit(disp=0),
        "causal": mest.IPW.from_formula("y", "z ~ x", DATA).fit(disp=0),
        "margins": fit.get_margeff(),
        "transformed": fit.transform(np.exp),
        "pooled": mest.pool([fit, fit]),
    }


def test_every_member_of_statsmodels_results_is_there_or_says_what_to_use():
    x = sm.add_constant(DATA.x)
    fits = sm.OLS(DATA.y, x), sm.GLM(DATA.y, x), sm.Logit(DATA.b, x), sm.RLM(DATA.y, x)
    members = {name for fit in fits for name in dir(type(fit.fit()._results)) if name[0] != "_"}
    for kind, results in every_kind().items():
        for name in members - set(dir(results)):
            with pytest.raises(
                mest.MestError, match=rf"has no {name.removesuffix('_adj')}(_adj)?\. \w"
            ):
                getattr(results, name)
            assert not hasattr(results, name), kind
    with pytest.raises(mest.MestError, match="psi"):
        logit().model.score_obs  # noqa: B018
    assert not hasattr(logit(), "rsquared")


def test_df_model_counts_the_slopes():
    found = {kind: results.df_model for kind, results in every_kind().items()}
    assert [found[kind] for kind in ("least squares", "gee", "iv", "rlm", "quantile")] == [1] * 5
    assert [found[kind] for kind in ("logit", "stack", "margins", "pooled")] == [2] * 4


def test_an_error_inside_a_subclasses_property_is_not_masked():
    class Faulty(mest.GLM):
        @property
        def score(self):
            return self.misspelt

    with pytest.raises(AttributeError, match="misspelt"):
        Faulty.from_formula("y ~ x", DATA).score  # noqa: B018


def test_summary2_has_statsmodels_table():
    ours = logit().summary2(alpha=0.1).tables[1]
    theirs = smf.logit("b ~ x + z", DATA).fit(disp=0, cov_type="HC0").summary2(alpha=0.1).tables[1]
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, check_index_type=False)
    for results in every_kind().values():
        summary = results.summary2()
        assert results.params.index[-1] in summary.as_text()
        assert_allclose(summary.tables[1]["Std.Err."], results.bse)


def test_names_stay_text_in_summary2():
    exog = pd.DataFrame({"<b>&": DATA.x, r"\input{x}_": 1.0})
    summary = mest.GLM(DATA.y.rename("<i>"), exog).fit().summary2()
    assert "&lt;b&gt;&amp;" in summary.as_html() and "<i>" not in summary._repr_html_()
    assert r"\input" not in summary.as_latex()


def test_summary_col_sets_any_results_side_by_side():
    kinds, ols = every_kind(), smf.ols("y ~ x", DATA).fit(cov_type="HC0")
    table = summary_col([ols, *kinds.values()], model_names=["ols", *kinds], stars=True).tables[0]
    assert table["least squares"].equals(table["ols"])
    assert not table.isin(["nan", "(nan)"]).any(axis=None)
    assert table.loc["R-squared", "logit"] == ""
    assert list(summary_col([kinds["pooled"], kinds["margins"]]).tables[0]) == ["b I", "b II"]


def test_maketables_reads_any_results():
    maketables = pytest.importorskip("maketables")
    kinds, ols = every_kind(), smf.ols("y ~ x", DATA).fit(cov_type="HC0")
    table = maketables.ETable([ols, *kinds.values()], model_stats=["N", "r2", "aic"]).df
    assert list(table.iloc[:, 1]) == list(table.iloc[:, 0])
    assert (table.xs("Observations", level=-1) == "300").all(axis=None)
    assert not table.map(lambda cell: "nan" in str(cell)).any(axis=None)
