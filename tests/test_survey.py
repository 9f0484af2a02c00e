"""Survey designs against R's survey package."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_cov, assert_matches, assert_same
from scipy import stats
from surveyed import TOTALS, R, clustered, design_of, facts_of, households, table

import mest

STRAT, CLUS, NHANES = map(table, ("apistrat", "apiclus1", "nhanes"))
BINOMIAL = sm.families.Binomial()


def replicated(data, method, **options):
    names = data.filter(regex=f"^{method}_").columns
    return mest.Survey(data, weights="pw", replicates=names, method=method, **options)


def lonely(rule):
    return mest.Survey(CLUS, weights="pw", psu="dnum", strata="lonely", fpc="fraction", lonely=rule)


def calibrated(design, method):
    return design.calibrate("~ stype + api99", TOTALS, method)


DESIGNS = {
    "stratified": (STRAT, lambda: mest.Survey(STRAT, weights="pw", strata="stype", fpc="fpc")),
    "clustered": (CLUS, lambda: clustered(CLUS)),
    "weights alone": (STRAT, lambda: mest.Survey(STRAT, weights="pw")),
    "fpc alone": (STRAT, lambda: mest.Survey(STRAT, strata="stype", fpc="fpc")),
    "certainty": (CLUS, lambda: lonely("certainty")),
    "adjust": (CLUS, lambda: lonely("adjust")),
    "linear": (CLUS, lambda: calibrated(clustered(CLUS), "linear")),
    "raking": (CLUS, lambda: calibrated(clustered(CLUS), "raking")),
    "brr": (STRAT, lambda: replicated(STRAT, "brr")),
    "fay": (STRAT, lambda: replicated(STRAT, "fay", rho=0.3)),
    "jkn": (STRAT, lambda: replicated(STRAT, "jkn", rscales=[0.5] * 24)),
    "sdr": (STRAT, lambda: replicated(STRAT, "sdr")),
    "jk1": (CLUS, lambda: replicated(CLUS, "jk1")),
    "bootstrap": (STRAT, lambda: replicated(STRAT, "bootstrap")),
    "own scales": (
        CLUS,
        lambda: replicated(CLUS, "jk1", scale=0.9, rscales=np.linspace(0.5, 1.2, 15)),
    ),
    "fay, linear": (STRAT, lambda: calibrated(replicated(STRAT, "fay", rho=0.3), "linear")),
    "jk1, raking": (CLUS, lambda: calibrated(replicated(CLUS, "jk1"), "raking")),
}


def means(data, design):
    def psi(params, data):
        return [data.api00 - params[0], data.enroll - params[1]]

    return mest.FunctionModel(psi, data, ["api00", "enroll"], survey=design).fit()


@pytest.mark.parametrize("rows", ["whole", "domain"])
@pytest.mark.parametrize("name", DESIGNS)
def test_designs_match_r(name, rows):
    data, design = DESIGNS[name][0], DESIGNS[name][1]()
    data, expected = data if rows == "whole" else data[data.meals > 35], R[name][rows]
    logistic = "I(api00 > 650) ~ ell + mobility"
    ratio = mest.Ratio(data["api.stu"], data.enroll, survey=design).fit()
    for kind, results in {
        "mean": means(data, design),
        "ratio": ratio.transform(lambda params: params["ratio"]),
        "linear": mest.GLM.from_formula("api00 ~ ell + meals", data, survey=design).fit(),
        "logistic": mest.GLM.from_formula(logistic, data, family=BINOMIAL, survey=design).fit(),
    }.items():
        assert_matches(results, **expected[kind], tol=1e-6)
        # R counts the rank again after a linear calibration, which adds no information.
        df = R["fay" if name == "fay, linear" else name]["whole"]["df"]
        assert results.use_t and (results.df_inference == df).all()
        assert results.df_resid == design.df == df


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_calibrated_weights_are_rs_and_leave_the_design_as_it_was(method):
    design = clustered(CLUS)
    new = calibrated(design, method)
    np.testing.assert_allclose(new.weights, R[method]["weights"], rtol=1e-9)
    pd.testing.assert_series_equal(design.weights, CLUS.pw, check_names=False)
    mean = mest.Moments(CLUS.api99, "mean", survey=new).fit()
    assert mean.params.iloc[0] == pytest.approx(3914069 / 6194) and mean.bse.iloc[0] == 0


def nhanes_design():
    return mest.Survey(NHANES, weights="WTMEC2YR", psu="SDMVPSU", strata="SDMVSTRA")


def test_nhanes_with_gaps_and_the_adjusted_f():
    formula = "HI_CHOL ~ agecat + RIAGENDR"
    results = mest.GLM.from_formula(formula, NHANES, family=BINOMIAL, survey=nhanes_design()).fit()
    assert_matches(results, **R["nhanes"]["logistic"], tol=1e-6)
    assert results.bse.iloc[1] == pytest.approx(0.3300, abs=5e-5)
    np.testing.assert_allclose(results.pvalues, 2 * stats.t(16).sf(abs(results.tvalues)))
    f = R["nhanes"]["wald"] * (16 - 3 + 1) / (16 * 3)
    test = results.wald_test(np.eye(5)[1:4])
    assert (test.fvalue, test.df_num, test.df_denom) == pytest.approx((f, 3, 14))
    row = results.wald_test_terms().table.loc["agecat"]
    assert list(row) == pytest.approx([f, stats.f(3, 14).sf(f), 3, 14])
    facts = facts_of(results)
    assert (facts["Strata"], facts["PSUs"], facts["Design df"]) == ("15", "31", "16")
    assert facts["Population size"] == f"{NHANES.WTMEC2YR.sum():,.0f}"
    assert facts["Domain size"] == f"{NHANES.WTMEC2YR[NHANES.HI_CHOL.notna()].sum():,.0f}"
    assert facts["Inference"] == "t(16)"


def test_a_domain_that_empties_psus_and_strata():
    design, chosen = nhanes_design(), (NHANES.race == 4) & (NHANES.agecat == "(59,Inf]")
    used = NHANES[chosen].dropna()
    psus = NHANES.groupby("SDMVSTRA").SDMVPSU.nunique()[used.SDMVSTRA.unique()]
    assert len(used.groupby(["SDMVSTRA", "SDMVPSU"])) < psus.sum() and len(psus) < 15
    outcome = NHANES.HI_CHOL.where(chosen)
    for model in [
        mest.GLM.from_formula("HI_CHOL ~ 1", NHANES[chosen], survey=design),
        mest.GLM.from_formula("HI_CHOL ~ 1", NHANES, chosen, survey=design),
        mest.GLM.from_formula("HI_CHOL ~ 1", used[::-1], survey=design),
        mest.Moments(used.HI_CHOL, "mean", survey=design),
        mest.Moments(outcome.to_numpy(), "mean", missing="drop", survey=design),
    ]:
        results = model.fit()
        assert_matches(results, **R["nhanes"]["domain"], tol=1e-6)
        assert results.df_resid == psus.sum() - len(psus)
        assert "in which the model has no rows" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("name", ["stratified", "clustered", "domain"])
def test_design_effects_of_means_match_r(name):
    data, make = DESIGNS.get(name, DESIGNS["clustered"])
    results = means(data[data.meals > 35] if name == "domain" else data, make())
    np.testing.assert_allclose(results.design_effects(), R["deff"][name]["without"], 1e-6)
    np.testing.assert_allclose(results.design_effects(replace=True), R["deff"][name]["with"], 1e-6)
    doubled = results.transform(lambda params: 2 * params["enroll"])
    assert doubled.design_effects().iloc[0] == pytest.approx(R["deff"][name]["without"][1])


def test_design_effects_of_coefficients_are_statas():
    results = mest.GLM.from_formula("api00 ~ ell + meals", CLUS, survey=clustered(CLUS)).fit()
    x, w, n = results.model.exog, CLUS.pw.to_numpy(), len(CLUS)
    influence = x * results.resid.to_numpy()[:, None] @ np.linalg.inv(x.T * w @ x)
    random = (1 - n / w.sum()) * w.sum() / (n - 1) * (w @ influence**2)
    np.testing.assert_allclose(results.design_effects(), results.bse**2 / random)


def test_a_simple_random_sample_has_design_effects_of_one():
    data = households().assign(population=5000)
    design = mest.Survey(data, fpc="population")
    results = mest.GLM.from_formula("b ~ x", data, family=BINOMIAL, survey=design).fit()
    np.testing.assert_allclose(results.design_effects(), 1)


def test_design_effects_need_a_design_and_a_population():
    data = households()
    with pytest.raises(mest.MestError, match="survey="):
        mest.GLM.from_formula("y ~ x", data).fit().design_effects()
    scaled = design_of(data, weights=data.wt / data.wt.mean())
    results = mest.GLM.from_formula("y ~ x", data, survey=scaled).fit()
    with pytest.raises(mest.DataError, match="replace=True"):
        results.design_effects()
    whole = mest.GLM.from_formula("y ~ x", data, survey=design_of(data)).fit()
    np.testing.assert_allclose(results.design_effects(True), whole.design_effects(True))


def test_one_stratum_of_clusters_is_cr1():
    design = mest.Survey(CLUS, weights="pw", psu="dnum")
    plain = mest.GLM.from_formula("api00 ~ ell", CLUS, weights="pw", groups="dnum")
    results = mest.GLM.from_formula("api00 ~ ell", CLUS, survey=design).fit()
    assert_same(results, plain.fit(cov_type="CR1"))


def test_a_stratum_that_was_taken_whole_is_not_lonely():
    data = CLUS.assign(fraction=CLUS.fraction.where(CLUS.lonely < 4, 1.0))
    design = mest.Survey(data, weights="pw", psu="dnum", strata="lonely", fpc="fraction")
    assert_cov(means(data, design).cov_params(), R["certainty"]["whole"]["mean"]["cov"], 1e-6)


def test_what_the_design_fixes_has_no_error_but_one_psu_has_no_estimate_of_it():
    design = DESIGNS["stratified"][1]()
    share = mest.Moments(1.0 * (STRAT.stype == "E"), "mean", survey=design).fit()
    assert share.bse.iloc[0] == 0
    one = CLUS[CLUS.dnum == 716]
    with pytest.warns(mest.MestWarning, match="single PSUs"):
        results = mest.GLM.from_formula("api00 ~ 1", one, survey=clustered(CLUS)).fit()
    assert results.bse.isna().all()


def test_few_psus_in_a_domain_are_remarked_on():
    few = CLUS[CLUS.dnum.isin([716, 135, 255])]
    results = mest.GLM.from_formula("api00 ~ 1", few, survey=clustered(CLUS)).fit()
    assert "in only 3 of the PSUs" in " ".join(str(results.summary()).split())
