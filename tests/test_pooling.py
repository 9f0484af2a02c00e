"""Multiple imputation: Rubin's rules over any results."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import simulated
from numpy.testing import assert_allclose

import mest

MICE = json.loads((Path(__file__).parent / "reference" / "pooling.json").read_text())
AGES = "C(age)[T.2] = 0, C(age)[T.3] = 0"


def nhanes(use_t):
    models = (
        mest.GLM.from_formula("chl ~ C(age) + bmi", pd.DataFrame(data))
        for data in MICE["data"].values()
    )
    return mest.pool(model.fit(cov_type="nonrobust", use_t=use_t) for model in models)


def completed(m=4):
    data, rng = simulated(), np.random.default_rng(1)
    gaps = rng.random(len(data)) < 0.3
    return [data.assign(w=data.w.mask(gaps, rng.normal(size=len(data)))) for _ in range(m)]


def glm(data, formula="y ~ x + w", **options):
    return mest.GLM.from_formula(formula, data, groups="g").fit(**options)


@pytest.mark.parametrize("kind", ["t", "normal"])
def test_matches_mice(kind):
    pooled, expected = nhanes(kind == "t"), MICE[kind]
    found = pooled.params, pooled.bse, pooled.df_inference, pooled.fmi
    for values, name in zip(found, ("params", "bse", "df", "fmi")):
        assert_allclose(values, expected[name], rtol=1e-9)
    joint = pooled.wald_test(AGES)
    found = joint.statistic, joint.df_denom, joint.pvalue
    assert_allclose(found, list(expected["joint"].values()), rtol=1e-9)
    assert_allclose(pooled.wald_test_terms().table.loc["C(age)", "pvalue"], joint.pvalue)


ANALYSES = {
    "gee": lambda d: mest.GEE.from_formula(
        "c ~ x + w", "g", d, family=sm.families.Poisson(), cov_struct=sm.cov_struct.Exchangeable()
    ).fit(),
    "weighted": lambda d: mest.GLM.from_formula("y ~ w", d, weights="sw").fit(cov_type="HC3"),
    "causal": lambda d: mest.DoublyRobust.from_formula("y ~ x + w", "z ~ x + w", d).fit(),
    "stack": lambda d: mest.stack({"ols": smf.ols("y ~ w", d).fit()}, d).fit(),
    "margins": lambda d: glm(d).get_margeff(),
    "transformed": lambda d: glm(d).transform(lambda p: {"ratio": p["w"] / p["x"]}),
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_rubins_rules_for_any_results(analysis):
    fits = [ANALYSES[analysis](data) for data in completed()]
    pooled, estimates = mest.pool(fits), pd.DataFrame([fit.params for fit in fits])
    within, between = sum(fit.cov_params() for fit in fits) / 4, 1.25 * estimates.cov()
    assert_allclose(pooled.params, estimates.mean())
    assert_allclose(pooled.cov_params(), within + between, atol=1e-14)
    assert_allclose(pooled.df_inference, 3 * (1 + np.diag(within) / np.diag(between)) ** 2, 1e-6)
    assert "Imputations" in str(pooled.summary())


def test_a_contrast_is_pooled_as_if_it_were_a_parameter():
    fits = [glm(data, use_t=True) for data in completed()]
    alone = mest.pool([fit.transform(lambda p: p["x"] - p["w"]) for fit in fits])
    test = mest.pool(fits).t_test("x - w = 0")
    assert_allclose([test.sd.item(), test.df_denom], [alone.bse.item(), alone.df_inference.item()])
    after = mest.pool(fits).transform(lambda p: p["x"] - p["w"])
    assert_allclose(after.conf_int(), alone.conf_int())


def test_the_order_of_fits_and_of_parameters_does_not_matter():
    first, *others = completed()
    expected = mest.pool([glm(data) for data in (first, *others)]).summary_frame()
    found = mest.pool([*map(glm, others), glm(first, "y ~ w + x")]).summary_frame()
    assert_allclose(found, expected)


def test_pooled_margins_keep_their_grid():
    margins = [glm(data).margins({"w": [0, 1]}, by="f") for data in completed()]
    assert mest.pool(margins).grid.equals(margins[0].grid)


def test_equal_fits_give_the_fit():
    fit = glm(simulated())
    pooled = mest.pool([fit] * 3)
    assert_allclose(pooled.conf_int(), fit.conf_int())
    assert_allclose(
        pooled.wald_test("x = 1, w = 0.5").pvalue, fit.wald_test("x = 1, w = 0.5").pvalue
    )
    assert (pooled.fmi == 0).all()
    assert "same estimates" in str(pooled.summary())


def test_few_clusters_bound_the_degrees_of_freedom():
    options = {"cov_type": "HC2", "cov_kwds": {"df": "satterthwaite"}}
    fits = [glm(data.assign(g=data.g // 6), **options) for data in completed()]
    pooled = mest.pool(fits)
    assert (pooled.df_inference < np.mean([fit.df_inference for fit in fits], axis=0)).all()
    assert pooled.wald_test("x = 1, w = 0.5").df_denom < fits[0].wald_test("x, w").df_denom


def test_an_error_that_one_fit_withholds_is_withheld():
    with pytest.warns(mest.MestWarning):
        fits = [
            mest.Moments(d[["w", "x"]].assign(x=d.x * (i > 0))).fit()
            for i, d in enumerate(completed())
        ]
    lost = fits[0].bse.isna()
    with pytest.warns(mest.MestWarning, match="neither has the pool"):
        pooled = mest.pool(fits)
    assert lost.any()
    assert pooled.bse.isna().equals(lost)
    assert "In 1 of 4 fits" in str(pooled.summary())


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving_keeps_everything(remove_data):
    pooled, file = nhanes(True), io.BytesIO()
    pooled.save(file, remove_data)
    loaded = mest.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(pooled.summary())
    assert loaded.fmi.equals(pooled.fmi)
    assert loaded.wald_test(AGES).pvalue == pooled.wald_test(AGES).pvalue
    assert loaded.t_test("bmi = Intercept").pvalue == pooled.t_test("bmi = Intercept").pvalue


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.get_robustcov_results("HC1"),
        lambda r: r.transform(np.exp).get_robustcov_results("HC1"),
        lambda r: r.predict(),
        lambda r: r.get_margeff(),
        lambda r: r.influence(),
        lambda r: r.components,
    ],
)
def test_what_needs_one_fit_is_refused(call):
    with pytest.raises(mest.MestError, match="(?i)pooled"):
        call(nhanes(True))


def test_bad_input():
    first, second = completed(2)
    fit, quantiles = glm(first), mest.QuantReg.from_formula("y ~ x", first)
    poisson = mest.GLM.from_formula("c ~ x", second, family=sm.families.Poisson()).fit()
    for results, message in [
        ([fit], "two or more"),
        (fit, "two or more"),
        ([fit, glm(second, "y ~ x + iv")], "different parameters: only one has 'iv', 'w'"),
        ([fit, glm(second, cov_type="HC1")], "different covariances"),
        ([fit, glm(second, use_t=True)], "different use_t"),
        ([fit, mest.RLM.from_formula("y ~ x + w", second, scale=1.0).fit()], "kinds of model"),
        ([glm(first, "c ~ x"), poisson], "different settings of Family"),
        ([quantiles.fit(q=0.4), quantiles.fit(q=0.6)], "different settings of Quantile"),
        ([fit, mest.GLM.from_formula("y ~ x + w", second, weights="sw").fit()], "weighting"),
        ([fit, fit.model], "position 1 holds a GLM"),
        ([mest.pool([fit, glm(second)])] * 2, "already pooled"),
    ]:
        with pytest.raises(mest.DataError, match=message):
            mest.pool(results)
