"""Variances that the data cannot estimate are NaN, with the reason; all others are left alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import Logistic, function_model, simulated

import mest
from mest import GLM, MestWarning

DATA = simulated(120).assign(g=lambda d: d.g // 2, t=np.arange(120) % 10)
BINOMIAL = sm.families.Binomial()
CELLS = pd.DataFrame(
    {"a": [0, 1, 0, 1], "b": [0, 0, 1, 1], "yes": [130, 250, 25, 9], "no": [870, 750, 25, 41]}
)


def withheld(match="cannot estimate the variance"):
    return pytest.warns(MestWarning, match=match)


def by_hand(data, **options):
    design = np.eye(12)[data.g]
    mixing = np.random.default_rng(0).normal(size=(12, 12))

    def psi(params, data):
        return (design * (data.p.to_numpy() - np.exp(design @ params))[:, None]) @ mixing

    return function_model(psi, data, 12, groups="g").fit(np.full(12, 0.5), **options)


def dummies(data=DATA, formula="y ~ C(g)", **options):
    return GLM.from_formula(formula, data, groups="g").fit(**options)


def rows(formula, cov_type, **options):
    return GLM.from_formula(formula, DATA).fit(cov_type=cov_type, cov_kwds=options)


def table(**options):
    return GLM.from_formula("yes + no ~ a * b", CELLS, family=BINOMIAL).fit(**options)


NOISE = {
    "table": table,
    "table, HC3": lambda: table(cov_type="HC3"),
    "table, loose root": lambda: table(start_params=np.zeros(4), tol=0.5),
    "dummies": dummies,
    "tiny units": lambda: dummies(DATA.assign(y=DATA.y * 1e-30)),
    "huge units": lambda: dummies(DATA.assign(y=DATA.y * 1e30)),
    "far from zero": lambda: dummies(DATA.assign(y=DATA.y + 1e9)),
    "HC2": lambda: dummies(cov_type="HC2", cov_kwds={"df": "satterthwaite"}),
    "fay-graubard": lambda: dummies(cov_type="fay-graubard"),
    "own function": lambda: dummies(cov_type=lambda parts: 2 * parts.sandwich()),
    "cluster": lambda: rows("y ~ C(g)", "cluster", groups="g"),
    "two ways": lambda: rows("y ~ C(g)", "cluster", groups=["g", "t"], repair=False),
    "driscoll-kraay": lambda: rows("y ~ C(t)", "hac-groupsum", time="t", maxlags=2),
    "whole panels": lambda: rows("y ~ C(g)", "hac-panel", groups="g", maxlags=9, kernel="uniform"),
    "any psi": lambda: by_hand(DATA),
    "differences": lambda: by_hand(DATA, derivative="numeric"),
    "quantiles": lambda: mest.QuantReg.from_formula("y ~ C(g)", DATA, q=0.45, groups="g").fit(),
    "gee": lambda: mest.GEE.from_formula("y ~ C(g)", "g", DATA).fit(),
    "exact line": lambda: GLM.from_formula("I(0.1 + 0.3 * x) ~ x", DATA).fit(),
    "exact, model-based": lambda: rows("I(0.1 + 0.3 * x) ~ x", "nonrobust"),
    "exact, HAC": lambda: rows("I(0.1 + 0.3 * x) ~ x", "HAC", maxlags=2),
    "constant outcome": lambda: GLM(np.full(50, 0.1), np.ones(50)).fit(),
}


@pytest.mark.parametrize("name", NOISE)
def test_noise_is_withheld(name):
    with pytest.warns(MestWarning) as caught:
        results = NOISE[name]()
    assert any("cannot estimate the variance" in str(warning.message) for warning in caught)
    assert results.params.notna().all() and results.cov_params().isna().all(axis=None)
    assert results.summary_frame().iloc[:, 1].isna().all() and results.pvalues.isna().all()
    assert results.conf_band(seed=0).isna().all(axis=None)
    assert "cannot estimate" in " ".join(results.summary().notes)


def test_the_model_based_remedy_is_named_only_where_it_works():
    with withheld("single rows.*nonrobust"):
        results = table()
    counts = CELLS[["yes", "no"]].to_numpy()
    assert results.get_robustcov_results("nonrobust").bse["a:b"] == pytest.approx(
        np.sqrt((1 / counts).sum())
    )
    for fit in (GLM.from_formula("yes ~ a * b", CELLS).fit, NOISE["any psi"], NOISE["exact line"]):
        with withheld() as caught:
            fit()
        assert "nonrobust" not in str(caught[0].message)


def reloaded(results):
    return pickle.loads(pickle.dumps(results))


def without_rows(results):
    results.remove_data()
    return reloaded(results)


@pytest.mark.parametrize("kept", [lambda results: results, reloaded, without_rows])
def test_contrasts_of_one_clusters_level(kept):
    results = kept(dummies(formula="y ~ x + C(g)"))
    (note,) = (note for note in results.summary().notes if "are too small:" in note)
    assert "'Intercept', 'C(g)[T.1]'" in note and "and 8 more" in note
    centre = DATA.x[DATA.g == 0].mean()
    level, slope = np.eye(13)[0] + centre * np.eye(13)[-1], np.eye(13)[-1]
    expected = [np.nan, results.bse["x"]]
    with withheld("single clusters"):
        np.testing.assert_allclose(results.t_test([level, slope]).sd, expected)
    with withheld():
        np.testing.assert_allclose(np.diag(results.cov_params([level, slope])) ** 0.5, expected)
    with withheld():
        both = results.transform(lambda p: [level @ p, p["x"]])
    np.testing.assert_allclose(both.bse, expected)
    np.testing.assert_allclose(both.conf_band(seed=0).iloc[1], results.conf_int().loc["x"])
    with withheld(), withheld("1 of the 2 contrasts or predictions are too small"):
        predicted = results.get_prediction(pd.DataFrame({"g": 0, "x": [centre, centre + 1]}))
    np.testing.assert_allclose(predicted.se, expected)
    with withheld():
        assert np.isnan(results.wald_test([level, slope]).pvalue)
    with pytest.raises(mest.IdentificationError, match="rank 1"):
        results.wald_test("Intercept, x")
    assert results.get_robustcov_results("HC0").summary().notes == results.summary().notes


def test_only_the_parameters_concerned():
    data = DATA.assign(f=DATA.f.where(DATA.index > 0, "alone"))
    with withheld(r"'f\[alone\]', so"):
        results = GLM.from_formula("y ~ 0 + f", data).fit()
    expected = GLM.from_formula("y ~ 0 + f", DATA[1:]).fit().bse
    pd.testing.assert_series_equal(results.bse.dropna(), expected)
    with withheld("'Intercept', so.*exactly"):
        results = GLM.from_formula("I(z * b) ~ z", DATA).fit()
    assert results.bse["z"] > 0.01


def test_the_note_tells_dummies_from_a_shortage_of_clusters():
    few = DATA.assign(g=DATA.g // 2)
    assert "and 2 more are too small" in dummies(few, "y ~ x + C(t) + C(g)").summary().notes[0]
    assert "fitted exactly" not in dummies(few, "y ~ x + C(t)").summary().as_text()


def test_margins_of_a_saturated_table():
    with withheld():
        results = table()
    with withheld("'a', 'b', so"):
        assert results.get_margeff().bse.isna().all()
    with withheld("nonrobust"):
        results.get_margeff()
    trials = CELLS.yes + CELLS.no
    variances = CELLS.yes * CELLS.no / trials**3
    shares = trials.groupby(CELLS.b).transform("sum") / trials.sum()
    margins = results.get_robustcov_results("nonrobust").get_margeff(dummy=True)
    assert margins.bse["a"] == pytest.approx(np.sqrt(shares**2 @ variances))
    assert "too small:" not in dummies(formula="y ~ x").get_margeff().summary().as_text()


def test_a_stack_withholds_one_models_errors():
    with withheld():
        fits = {"a": dummies(), "b": dummies(formula="y ~ x")}
    with withheld("'a.Intercept'"):
        results = mest.stack(
            fits, DATA, lambda p, m, d: m["a"].params[1] - p[0] + 0 * d.x, ["again"]
        ).fit()
    np.testing.assert_allclose(results.bse.dropna(), fits["b"].bse)


@pytest.mark.parametrize("clustered_by", ["groups", "cov_kwds", "rows"])
def test_on_dask(clustered_by):
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.assign(x=DATA.x * (DATA.g > 0), f=DATA.f.where(DATA.index > 0, "alone"))
    formula = "y ~ 0 + f" if clustered_by == "rows" else "y ~ x + C(g)"
    groups = {"groups": "g"} if clustered_by == "groups" else {}
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": "g"}} if clustered_by == "cov_kwds" else {}
    )
    found = []
    for frame in (data, dd.from_pandas(data.sample(frac=1, random_state=0), 3, sort=False)):
        with withheld():
            found.append(GLM.from_formula(formula, frame, **groups).fit(**options))
    np.testing.assert_allclose(found[1].bse, found[0].bse)
    for ours, theirs in zip(*(results.summary().notes for results in found), strict=True):
        assert ours.startswith(theirs)  # in memory there is one more remedy


@pytest.mark.parametrize("kept", [lambda results: results, reloaded, without_rows])
def test_constant_equations_are_not_caught(kept):
    def psi(p, d):
        return [d.y - p[0], 0.1 - p[1], p[0] * p[1] - p[2]]

    results = kept(function_model(psi, DATA, 3, groups="g").fit()).get_robustcov_results("HC1")
    assert results.bse["t1"] == 0 and results.bse["t2"] == pytest.approx(results.bse["t0"] / 10)
    ratio = kept(mest.Ratio(DATA.y, DATA.p).fit())
    assert ratio.transform(lambda p: [p[0] / p[1] - p[2], 0 * p[0]]).bse.tolist() == [0, 0]


@pytest.mark.parametrize(
    "fit",
    [
        lambda: GLM.from_formula("I(1e12 + y) ~ x", DATA).fit(),
        lambda: GLM.from_formula("I(x + 1e-11 * w) ~ x", DATA, groups="g").fit(),
        lambda: GLM.from_formula(
            "y ~ I(x + 2000) + I((x + 2000) ** 2)", DATA.assign(x=DATA.x * 5)
        ).fit(),
        lambda: GLM.from_formula("I(y * (1 + 1e9 * z)) ~ 0 + C(z)", DATA).fit(),
        lambda: mest.Moments(DATA.b * DATA.z, ["mean", "variance", "std"]).fit(),
        lambda: Logistic.from_formula("b ~ x + C(t)", DATA.assign(g=DATA.g // 3), groups="g").fit(),
    ],
)
def test_precise_estimates_are_not_caught(fit):
    results = fit()
    assert (results.bse > 0).all() and "fitted exactly" not in results.summary().as_text()
