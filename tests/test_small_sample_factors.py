"""Small-sample factors and degrees of freedom count each model's own rows, units and parameters."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import Logistic, assert_same, function_model, simulated

import mest
from mest import GLM

DATA = simulated(200).assign(order=np.arange(200))
CORRECTED = {
    "HC1": {},
    "cluster": {"groups": "g"},
    "two ways": {"groups": ["g", "t"]},
    "HAC": {"maxlags": 2, "time": "order", "use_correction": True},
    "hac-panel": {"groups": "g", "time": "t", "maxlags": 1},
    "hac-groupsum": {"time": "g", "maxlags": 1},
}
OTHERS = {"HC0": {}, "HC3": {}, "fay-graubard": {"df": "tilde"}}
# Whole clusters, a whole period, and single rows.
KEPT = 1.0 * ((DATA.g % 4 > 0) & (DATA.t != 2) & (DATA.index % 7 > 0))


def under(name):
    options = {**CORRECTED, **OTHERS, "HC2": {"df": "satterthwaite"}}.get(name, {})
    return {
        "cov_type": "cluster" if name == "two ways" else name,
        "cov_kwds": options,
        "use_t": True,
    }


def assert_same_inference(results, expected):
    assert_same(results, expected, 1e-6)
    np.testing.assert_allclose(results.df_inference, expected.df_inference, rtol=1e-6)
    for count in ("nobs", "n_units", "df_resid"):
        assert getattr(results, count) == getattr(expected, count)


@pytest.mark.filterwarnings("ignore:The covariance is not positive")
@pytest.mark.parametrize("name", CORRECTED)
def test_a_models_errors_do_not_depend_on_its_neighbours(name):
    options = under(name)
    models = {
        "a": GLM.from_formula("y ~ x", DATA[:120]),
        "b": GLM.from_formula("c ~ x + w + f", DATA, family=sm.families.Poisson()),
    }

    def slope(params, models, data):
        return models["a"].predict(x=1) - models["a"].predict(x=0) - params[0]

    fits = {label: model.fit() for label, model in models.items()}
    for target in ((), (slope, ["slope"])):
        results = mest.stack(fits, DATA, *target).fit(**options)
        for label, model in models.items():
            alone, own = model.fit(**options), results.params.index.str.startswith(f"{label}.")
            np.testing.assert_allclose(results.bse[own], alone.bse, rtol=1e-7)
            np.testing.assert_array_equal(results.df_inference[own], alone.df_inference)
    assert results.bse["slope"] == pytest.approx(results.bse["a.x"])
    assert results.df_resid == results.df_inference["slope"]


def test_each_model_is_prewhitened_alone():
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "prewhite": True}}
    fits = {f: GLM.from_formula(f"{f} ~ x", DATA).fit(**options) for f in "yc"}
    np.testing.assert_allclose(mest.stack(fits, DATA).fit(**options).bse[:2], fits["y"].bse)
    assert fits["y"].get_margeff().bse["x"] == pytest.approx(fits["y"].bse["x"])


@pytest.mark.filterwarnings("ignore:The covariance is not positive")
@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("HAC", {"maxlags": 3}),
        ("HAC", {"maxlags": 30, "kernel": "uniform"}),
        ("HAC", {"bandwidth": "andrews", "kernel": "quadratic-spectral", "prewhite": True}),
        ("HAC", {"bandwidth": "newey-west", "time": "order"}),
        ("hac-panel", {"groups": "g", "time": "t", "maxlags": 1}),
        ("hac-groupsum", {"time": "g", "maxlags": 2}),
    ],
)
def test_each_model_keeps_its_own_lags(cov_type, options):
    options = {"cov_type": cov_type, "cov_kwds": options}
    models = {
        "a": GLM.from_formula("y ~ x", DATA[KEPT > 0]),
        "b": GLM.from_formula("I(100 * order) ~ w", DATA),
    }
    fits = {label: model.fit() for label, model in models.items()}
    alone = np.concatenate([model.fit(**options).bse for model in models.values()])
    beside = mest.stack(fits, DATA, lambda p, m, d: d.x - p[0], ["mean"]).fit(**options)
    np.testing.assert_allclose(beside.bse.drop("mean"), alone, rtol=1e-6)


def test_a_model_that_a_target_uses_has_the_lags_of_the_whole_stack():
    fits = {"a": GLM.from_formula("y ~ x", DATA[KEPT > 0]).fit()}
    results = mest.stack(fits, DATA, lambda p, m, d: d.y - m["a"].predict() - p[0], ["gap"]).fit()
    by_hand = results.components.sandwich(results.components.pairwise_meat([1, 0.5]))
    np.testing.assert_allclose(
        results.get_robustcov_results("HAC", maxlags=1).cov_params(), by_hand
    )


@pytest.mark.filterwarnings("ignore:Fay and Graubard")
@pytest.mark.parametrize("df", ["hat", "tilde"])
def test_fay_graubards_df_follow_a_coefficient(df):
    options = {"cov_type": "fay-graubard", "cov_kwds": {"df": df}}
    data = sm.datasets.grunfeld.load_pandas().data
    fits = {
        "a": GLM.from_formula("invest ~ value + capital", data, groups="firm").fit(**options),
        "b": GLM.from_formula("capital ~ I(year - 1945)", data, groups="firm").fit(),
    }

    def slope(params, models, data):
        return models["a"].predict(value=1) - models["a"].predict(value=0) - params[0]

    stacked, margins = (
        mest.stack(fits, data, slope, ["slope"]).fit(**options),
        fits["a"].get_margeff(),
    )
    found = [margins.df_inference["value"], *stacked.df_inference[["a.value", "slope"]]]
    np.testing.assert_allclose(found, fits["a"].df_inference["value"], rtol=1e-6)
    joint = [margins.f_test("value, capital"), stacked.f_test("a.value, a.capital")]
    expected = fits["a"].f_test("value, capital").df_denom
    np.testing.assert_allclose([test.df_denom for test in joint], expected, rtol=1e-6)


def test_a_target_pays_only_for_the_models_it_uses():
    fits = {"a": GLM.from_formula("y ~ x + w", DATA).fit()}
    more = fits | {"b": GLM.from_formula("p ~ x * f", DATA).fit()}
    for models in (fits, more):
        results = mest.stack(
            models, DATA, lambda p, m, d: m["a"].predict(x=0) - p[0], ["mean"]
        ).fit()
        corrected = pickle.loads(pickle.dumps(results)).get_robustcov_results("HC1")
        assert corrected.bse["mean"] == pytest.approx(results.bse["mean"] * np.sqrt(200 / 197))
        assert corrected.df_resid == 197


@pytest.mark.filterwarnings("ignore:The covariance is not positive")
@pytest.mark.parametrize("name", CORRECTED)
def test_linear_effects_have_their_coefficients_errors(name):
    fit = GLM.from_formula("y ~ z + x + w + d + p + c", DATA).fit(**under(name))
    np.testing.assert_allclose(fit.get_margeff().summary_frame(), fit.summary_frame()[1:], 1e-6)
    causal = mest.GFormula.from_formula("y ~ z + x + w + d + p + c", "z", DATA).fit(**under(name))
    np.testing.assert_allclose(causal.summary_frame().iloc[0], fit.summary_frame().loc["z"], 1e-6)


@pytest.mark.parametrize("name", ["HC1", "cluster"])
def test_nuisance_models_have_their_own_errors(name):
    data = DATA.assign(z=DATA.z * (DATA.g % 3 > 0))
    results = mest.DoublyRobust.from_formula("y ~ x", "z ~ x + w", data).fit(**under(name))
    alone = GLM.from_formula("y ~ x", data[data.z == 1]).fit(**under(name))
    assert results.bse["outcome1.x"] == pytest.approx(alone.bse["x"])
    assert results.df_inference["outcome1.x"] == alone.df_resid
    assert results.df_resid == (193 if name == "HC1" else 39)


@pytest.mark.filterwarnings("ignore:The covariance is not positive")
@pytest.mark.parametrize("name", [*CORRECTED, *OTHERS, "HC2", "nonrobust"])
@pytest.mark.parametrize("kind", ["weights", "freq_weights", "var_weights", "trials"])
def test_rows_of_weight_zero_count_for_nothing(name, kind):
    data = DATA.assign(k=KEPT, yes=KEPT * DATA.c, no=KEPT * 3)

    def fit(data):
        if kind == "trials":
            model = GLM.from_formula("yes + no ~ x", data, family=sm.families.Binomial())
        else:
            model = GLM.from_formula("y ~ x + I(x**2)", data, **{kind: "k"})
        return model.fit(**under(name))

    results, expected = fit(data), fit(data[KEPT > 0])
    assert_same_inference(results, expected)
    if name not in ("HC2", "nonrobust"):
        assert_same_inference(results.get_margeff(), expected.get_margeff())


BUILDERS = {
    "subclass": lambda data, **kw: Logistic.from_formula("b ~ x", data, **kw),
    "iv": lambda data, **kw: mest.IV.from_formula("y ~ d", data, instruments="iv + w", **kw),
    "quantile": lambda data, **kw: mest.Quantile.from_formula("y ~ 1", data, q=0.4, **kw),
    "quantreg": lambda data, **kw: mest.QuantReg.from_formula("y ~ x", data, q=0.4, **kw),
    "jumps": lambda data, **kw: function_model(lambda p, d: 0.4 - (d.y <= p[0]), data, 1, **kw),
    "rlm": lambda data, **kw: mest.RLM.from_formula("y ~ x", data, **kw),
    "ipw": lambda data, **kw: mest.IPW.from_formula("y", "z ~ x", data, **kw),
    "stack": lambda data, **kw: mest.stack(
        {"a": GLM.from_formula("y ~ x", data).fit()}, data, **kw
    ),
}


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("name", BUILDERS)
def test_weights_of_zero_in_other_models(name, groups):
    data = DATA.assign(k=KEPT * DATA.sw)
    for options in [{}, {"gmm": True}] if name == "iv" else [{}]:
        results, expected = (
            BUILDERS[name](part, weights="k", groups=groups).fit(**under("HC1"), **options)
            for part in (data, data[KEPT > 0])
        )
        assert_same_inference(results, expected)
        if name == "iv":
            np.testing.assert_allclose(results.first_stage, expected.first_stage)
    results.remove_data()
    assert_same_inference(results.get_robustcov_results("HC1"), expected)


@pytest.mark.parametrize(("name", "groups"), [("HC1", None), ("HC1", "g"), ("cluster", None)])
def test_the_same_counts_on_dask(name, groups):
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.assign(k=KEPT, z=DATA.z * (DATA.g % 3 > 0))
    results, expected = (
        mest.DoublyRobust.from_formula("y ~ x", "z ~ x", part, weights="k", groups=groups).fit(
            **under(name)
        )
        for part in (dd.from_pandas(data, 3), data[KEPT > 0])
    )
    assert_same_inference(results, expected)


def test_margins_of_counts_are_those_of_the_people():
    cells = DATA.groupby(["f", "t"]).b.agg(yes="sum", n="size").reset_index()
    binomial = {"family": sm.families.Binomial()}
    expected = GLM.from_formula("b ~ f * t", DATA, **binomial).fit().get_margeff().params
    for model in (
        GLM.from_formula("yes + I(n - yes) ~ f * t", cells, **binomial),
        GLM.from_formula("I(yes / n) ~ f * t", cells, var_weights="n", **binomial),
        mest.GEE.from_formula("yes + I(n - yes) ~ f * t", cells.index, cells, **binomial),
    ):
        np.testing.assert_allclose(model.fit().get_margeff().params, expected, rtol=1e-6)
    # Each cell is a unit, as it is for the people when they are clustered by cell.
    clustered = GLM.from_formula("b ~ f * t", DATA, groups=DATA[["f", "t"]], **binomial).fit()
    assert_same(model.fit().get_margeff(), clustered.get_margeff(), 1e-6)


@pytest.mark.parametrize("size", [1, 1e4, 1e9])
def test_margins_of_a_term_that_bends_at_zero(size):
    data = DATA.assign(pay=size * DATA.p * DATA.z)
    fit = GLM.from_formula("y ~ np.log1p(pay)", data).fit()
    expected = fit.params.iloc[1] * np.mean(1 / (1 + data.pay))
    assert fit.get_margeff().params["pay"] == pytest.approx(expected, rel=1e-4)
    for steep in ("np.sqrt(pay)", "pay + I(1.0 * (pay > 0))", "I(1 + np.sqrt(pay))"):
        with pytest.raises(mest.DataError, match="infinitely steep"):
            GLM.from_formula(f"y ~ {steep}", data).fit().get_margeff()
