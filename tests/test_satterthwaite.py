"""HC2 with Satterthwaite's degrees of freedom for every model, and clubSandwich's names."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import Logistic, assert_cov, assert_same, dataset, function_model, simulated

import mest
from mest import GLM

R = json.loads((Path(__file__).parent / "reference" / "clusters.json").read_text())
FEW = {"cov_type": "HC2", "cov_kwds": {"df": "satterthwaite"}}
SIZES = [5, 5, 10, 10, 15, 15, 20, 25, 25, 30, 35, 45]
DATA = simulated(240).assign(g=np.repeat(np.arange(12), SIZES), even=np.arange(240) % 12)
DATA["row_weight"] = np.exp(0.5 * DATA.iv)
BINOMIAL = sm.families.Binomial()


def assert_same_rows(results, names, expected, others=None, tol=1e-6):
    others = names if others is None else others
    np.testing.assert_allclose(results.tvalues[names], expected.tvalues[others], tol)
    np.testing.assert_allclose(results.df_inference[names], expected.df_inference[others], tol)


def joint_df(results, names):
    return results.f_test(np.eye(len(results.params))[results.params.index.isin(names)]).df_denom


class LeastSquares(mest.EstimatingEquationModel):
    def psi(self, params):
        return self.exog * (self.endog - self.exog @ params)[:, None]


# clubSandwich's names


@pytest.mark.parametrize("name", ["CR0", "CR1", "CR2", "CR3"])
def test_names_against_clubsandwich(name):
    data = dataset("datasets", "ChickWeight")
    model = GLM.from_formula("weight ~ Time + C(Diet)", data, groups="Chick")
    order = [0, 4, 1, 2, 3]
    results, expected = model.fit(cov_type=name), R[f"chicks {name}"]
    loaded = pickle.loads(pickle.dumps(results))
    stacked = mest.stack({"m": model.fit()}, data).fit(cov_type=name.lower())
    for found in (results, loaded, stacked, model.fit().get_robustcov_results(name)):
        assert_cov(found.cov_params().iloc[order, order], expected, 1e-8)
    assert loaded.cov_type == name
    assert results.get_margeff().bse["Time"] == pytest.approx(results.bse["Time"])


def test_cr1_counts_each_models_own_clusters():
    fits = {
        "a": GLM.from_formula("y ~ x", DATA[DATA.g < 5], groups="g").fit(),
        "b": GLM.from_formula("c ~ x", DATA, groups="g").fit(),
    }
    results = mest.stack(fits, DATA, groups="g").fit()
    results.remove_data()
    ratios = results.get_robustcov_results("CR1").bse / results.bse
    np.testing.assert_allclose(ratios**2, [5 / 4, 5 / 4, 12 / 11, 12 / 11])


def test_names_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    there, here = (
        GLM.from_formula("y ~ x", data, groups="g") for data in (dd.from_pandas(DATA, 3), DATA)
    )
    for name in ("CR0", "CR1"):
        assert_same(there.fit(cov_type=name), here.fit(cov_type=name))
    with pytest.raises(mest.DataError, match=r"'CR2' is not available on Dask.*compute\(\)"):
        there.fit(cov_type="CR2")


def test_clusters_in_the_options_point_to_the_model():
    with pytest.raises(mest.DataError, match="give the model groups="):
        GLM.from_formula("y ~ x", DATA).fit(cov_type="CR2", cov_kwds={"groups": "g"})


# Known answers


@pytest.mark.parametrize("groups", [None, "even"])
def test_means_of_equal_clusters(groups):
    expected = 239 if groups is None else 11
    for model, name in [
        (mest.Moments.from_formula("p ~ 1", DATA, groups=groups), "mean"),
        (mest.Ratio.from_formula("y ~ p", DATA, groups=groups), "ratio"),
        (function_model(lambda p, d: d.y - p[0], DATA, 1, groups=groups), "t0"),
    ]:
        assert model.fit(**FEW).df_inference[name] == pytest.approx(expected)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
@pytest.mark.parametrize("options", [{}, {"weights": "row_weight"}, {"freq_weights": "fw"}])
@pytest.mark.parametrize("groups", [None, "g"])
def test_pooled_variances_are_the_working_ones_if_all_residuals_have_one_size(
    cov_type, options, groups
):
    data = DATA.assign(treated=1.0 * (DATA.g % 4 == 1))
    twins = data.assign(y=data.x + 1), data.assign(y=data.x - 1, g=data.g + 12)
    data = pd.concat(twins, ignore_index=True)
    written, expected = (
        kind.from_formula("y ~ x + w + treated", data, groups=groups, **options).fit(
            **FEW | {"cov_type": cov_type}
        )
        for kind in (LeastSquares, GLM)
    )
    np.testing.assert_allclose(written.df_inference, expected.df_inference, 1e-8)
    assert joint_df(written, ["x", "w"]) == pytest.approx(joint_df(expected, ["x", "w"]))


@pytest.mark.parametrize("formula", ["y ~ x + w + I(g < 3)", "y ~ x + w + C(g)"])
def test_least_squares_by_hand_is_near_clubsandwich(formula):
    written, expected = (
        kind.from_formula(formula, DATA, groups="g").fit(**FEW) for kind in (LeastSquares, GLM)
    )
    names = [name for name in written.params.index if name in ("x", "w") or "g < 3" in name]
    np.testing.assert_allclose(written.bse[names], expected.bse[names])
    # Pooling also sees how the residuals' spread differs, which the working covariance does not.
    np.testing.assert_allclose(written.df_inference[names], expected.df_inference[names], 0.2)


def test_iv_is_near_clubsandwich():
    data = dataset("AER", "CigarettesSW").eval("w = log(income / population / cpi)")
    data = data.assign(y=np.log(data.packs), p=np.log(data.price / data.cpi), z=data.tax / data.cpi)
    results = mest.IV.from_formula("y ~ w + p", data, instruments="w + z", groups="state").fit(
        **FEW
    )
    np.testing.assert_allclose(results.bse, R["cigarettes"]["se"], 0.02)
    np.testing.assert_allclose(results.df_inference, R["cigarettes"]["df"], 0.2)
    assert joint_df(results, ["w", "p"]) == pytest.approx(R["cigarettes"]["joint_df"], rel=0.15)


def test_two_groups_have_welchs_degrees_of_freedom():
    data = DATA[:30].assign(arm=np.arange(30) < 6)
    data["y"] = data.y * np.where(data.arm, 3, 1)
    results = mest.Moments.from_formula("y ~ arm", data, statistics="mean").fit(**FEW)
    arms = data.groupby("arm").y
    parts = arms.var(ddof=0) / arms.size()
    welch = parts.sum() ** 2 / (parts**2 / (arms.size() - 1)).sum()
    assert results.t_test([1, -1]).df_denom == pytest.approx(welch)


@pytest.mark.parametrize("name", ["DoublyRobust", "IPW", "GFormula", "IV", "QuantReg", "RLM"])
def test_a_handful_of_treated_clusters_have_few_degrees_of_freedom(name):
    data = simulated(1200).assign(g=lambda d: d.index % 40, z=lambda d: 1.0 * (d.g < 3))
    data["d"] = 3 * data.z + data.iv
    formulas, options, effect = {
        "DoublyRobust": (("y ~ x", "z ~ x"), {}, "effect"),
        "IPW": (("y", "z ~ x"), {}, "effect"),
        "GFormula": (("y ~ x + z", "z"), {}, "effect"),
        "IV": (("y ~ d",), {"instruments": "z"}, "d"),
    }.get(name, (("y ~ z",), {}, "z"))
    results = getattr(mest, name).from_formula(*formulas, data, groups="g", **options).fit(**FEW)
    assert 1.5 < results.df_inference[effect] < 3.5


@pytest.mark.parametrize(("first", "second"), [(range(9), range(12)), (range(10), range(2, 12))])
def test_models_of_one_outcome_differ_by_the_clusters_that_only_one_has(first, second):
    data = DATA.assign(y=np.where(DATA.index // 12 % 2, 1.0, -1.0) + 1e-3 * DATA.x)
    fits = {
        name: GLM.from_formula("y ~ 1", data[data.even.isin(own)]).fit()
        for name, own in [("a", first), ("b", second)]
    }
    results = mest.stack(fits, data, groups="even").fit(**FEW)
    # The exact moments of the estimated variance, for 12 independent means of one variance.
    members = np.array([np.isin(range(12), own) for own in (first, second)])
    parts = [
        (np.diag(1.0 * own) - np.outer(own, own) / own.sum()) / (own.sum() ** 2 - own.sum()) ** 0.5
        for own in members
    ]
    moments = (parts[0] - parts[1]) @ (parts[0] - parts[1]).T
    exact = moments.trace() ** 2 / np.square(moments).sum()
    assert results.t_test([1, -1]).df_denom == pytest.approx(exact, rel=1e-2) and exact < 6


def test_a_parameter_that_a_constant_equation_fixes_has_an_interval():
    model = function_model(lambda p, d: [d.y - p[0] - p[1], 2 - p[1]], DATA, 2, groups="even")
    results = model.fit(**FEW)
    assert results.df_inference["t0"] == pytest.approx(11)
    np.testing.assert_allclose(results.conf_int().loc["t1"], 2)


# Invariance


def adjusted(params, models, data):
    return models["m"].predict(z=1) - models["m"].predict(z=0) - params[0]


def weighted(data, **options):
    def inverse(p):
        return data.z / p + (1 - data.z) / (1 - p)

    e = GLM.from_formula("z ~ x + w", data, family=BINOMIAL).fit()
    m = GLM.from_formula("y ~ z + x", data, weights=inverse(e.predict())).fit()
    linked = mest.depends(m, weights=lambda models, data: inverse(models["e"].predict()))
    return mest.stack({"e": e, "m": linked}, data, **options)


def standardised(data, **options):
    fit = GLM.from_formula("b ~ z + x + w", data, family=BINOMIAL).fit()
    return mest.stack({"m": fit}, data, adjusted, ["effect"], **options)


def formula(kind, *formulas, **fixed):
    return lambda data, **options: kind.from_formula(*formulas, data, **fixed, **options)


SLOPES = ["x", "w"]
# How to build it, the parameters whose tests no change of x and w affects, and options of fit.
MODELS = {
    "GLM": (formula(GLM, "b ~ x + w", family=BINOMIAL), SLOPES, {}),
    "GEE": (
        lambda data, groups, **options: mest.GEE.from_formula(
            "y ~ x + w", groups, data, cov_struct=sm.cov_struct.Exchangeable(), **options
        ),
        SLOPES,
        {},
    ),
    "own psi": (formula(Logistic, "b ~ x + w"), SLOPES, {}),
    "own psi, numeric": (formula(Logistic, "b ~ x + w"), SLOPES, {"derivative": "numeric"}),
    "Moments": (
        formula(mest.Moments, "x + w ~ 1", statistics=["correlation", "skewness"]),
        ["correlation(x, w)", "skewness(x)"],
        {},
    ),
    "IV": (formula(mest.IV, "y ~ d + x", instruments="x + iv + w"), ["d", "x"], {}),
    "GMM": (formula(mest.IV, "y ~ d + x", instruments="x + iv + w"), ["d", "x"], {"gmm": True}),
    "RLM": (formula(mest.RLM, "y ~ x + w"), SLOPES, {}),
    "QuantReg": (formula(mest.QuantReg, "y ~ x + w", q=0.4), SLOPES, {}),
    "RandomInterceptLogit": (formula(mest.RandomInterceptLogit, "b ~ x + w"), SLOPES, {}),
    "DoublyRobust": (formula(mest.DoublyRobust, "y ~ x + w", "z ~ x + w"), ["effect", "mean0"], {}),
    "IPW": (formula(mest.IPW, "y", "z ~ x + w"), ["effect", "mean0"], {}),
    "GFormula": (formula(mest.GFormula, "y ~ z * x + w", "z"), ["effect", "mean0"], {}),
    "depends": (weighted, ["m.z", "m.x"], {}),
    "target": (standardised, ["effect", "m.x"], {}),
}
MOVED = DATA.assign(x=1000 * DATA.x + 20_000, w=DATA.w / 500 - 0.05).sample(frac=1, random_state=0)


@pytest.mark.parametrize("name", MODELS)
def test_centring_units_and_the_order_of_rows_change_nothing(name):
    build, names, options = MODELS[name]
    results, expected = (build(data, groups="g").fit(**FEW, **options) for data in (MOVED, DATA))
    assert_same_rows(results, names, expected, tol=1e-5)
    assert joint_df(results, names) == pytest.approx(joint_df(expected, names), rel=1e-5)
    assert ((results.df_inference >= 1) & (results.df_inference <= 11)).all()
    # A joint test of one row is its t test.
    assert joint_df(results, names[:1]) == pytest.approx(results.df_inference[names[0]])


def test_the_units_of_a_ratio_a_quantile_and_a_marginal_effect_change_nothing():
    for fit, names in [
        (lambda d: mest.Ratio.from_formula("y ~ p", d, groups="g").fit(**FEW), ["ratio"]),
        (lambda d: mest.Quantile.from_formula("y ~ 1", d, groups="g").fit(**FEW), ["q0.5"]),
        (lambda d: MODELS["GLM"][0](d, groups="g").fit(**FEW).get_margeff(), SLOPES),
        (lambda d: MODELS["own psi"][0](d, groups="g").fit(**FEW).get_margeff(), SLOPES),
    ]:
        assert_same_rows(fit(MOVED.assign(y=1e4 * MOVED.y, p=MOVED.p / 100)), names, fit(DATA))


def instrumented(params, data):
    """A bread that is not symmetric, an equation on some clusters, and a constant one."""
    residuals = data.y - params[0] - params[1] * data.d
    some = (data.g % 2) * (data.p - params[2])
    constant = 0 * data.y + params[1] / params[2] - params[3]
    return np.column_stack([residuals, data.iv * residuals, some, constant])


@pytest.mark.parametrize("weights", [None, "row_weight"])
@pytest.mark.parametrize(
    "mixing",
    [np.eye(4)[[3, 0, 2, 1]], np.random.default_rng(1).normal(size=(4, 4)) * [1e-4, 1, -1, 1e5]],
)
def test_the_order_and_mixing_of_equations_change_nothing(mixing, weights):
    results, expected = (
        function_model(psi, DATA, 4, groups="g", weights=weights).fit(np.ones(4), **FEW)
        for psi in (lambda p, d: instrumented(p, d) @ mixing, instrumented)
    )
    assert_same_rows(results, list(expected.params.index), expected)
    assert joint_df(results, ["t0", "t3"]) == pytest.approx(joint_df(expected, ["t0", "t3"]))


# Crossed with weights, stacks, margins and saving


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("name", ["own psi", "IV", "RLM", "DoublyRobust", "GFormula"])
def test_repeated_rows_and_rows_without_weight(name, groups):
    build, names, _ = MODELS[name]
    data = DATA.assign(fw=DATA.fw * (DATA.g != 4), kept=DATA.row_weight * (DATA.index % 7 > 0))
    expanded = data.loc[data.index.repeat(data.fw)].query("kept > 0").reset_index(drop=True)
    results = build(data, groups=groups, weights="kept", freq_weights="fw").fit(**FEW)
    assert_same_rows(results, names, build(expanded, groups=groups, weights="kept").fit(**FEW))


@pytest.mark.parametrize("weights", [None, "row_weight"])
@pytest.mark.parametrize("name", ["GLM", "GEE", "own psi", "GMM", "QuantReg", "DoublyRobust"])
def test_a_model_keeps_its_own_in_a_stack(name, weights):
    build, names, options = MODELS[name]
    own = DATA[(DATA.g != 3) & (DATA.index % 9 > 0)].sample(frac=1, random_state=0)
    alone = build(own, groups="g", weights=weights).fit(**FEW, **options)
    other = smf.ols("I(1e6 * p) ~ x + d", DATA).fit()
    prefixed = [f"m.{name}" for name in names]
    for fits in ({"m": alone}, {"other": other, "m": alone}):
        results = mest.stack(fits, DATA, groups="g").fit(**FEW)
        assert_same_rows(results, prefixed, alone, names)
        assert joint_df(results, prefixed) == pytest.approx(joint_df(alone, names))


def test_a_gee_whose_weights_vary_within_clusters_is_pooled():
    results, expected = (
        kind.from_formula("y ~ x + w", data=DATA, groups="g", weights="row_weight").fit(**FEW)
        for kind in (mest.GEE, LeastSquares)
    )
    assert_same_rows(results, SLOPES, expected)


def test_a_member_without_groups_has_those_of_the_stack():
    fit = GLM.from_formula("y ~ x + w", DATA, freq_weights="fw").fit()
    expected = GLM.from_formula("y ~ x + w", DATA, freq_weights="fw", groups="g").fit(**FEW)
    results = mest.stack({"m": fit}, DATA, groups="g", freq_weights="fw").fit(**FEW)
    assert_same_rows(results, ["m.x", "m.w"], expected, SLOPES)


@pytest.mark.parametrize("weights", [None, "row_weight"])
def test_linear_effects_have_their_coefficients(weights):
    options = {"groups": "g", "weights": weights}
    fit = GLM.from_formula("y ~ z + x + w", DATA, **options).fit(**FEW)
    margins = fit.get_margeff()
    assert_same_rows(margins, ["z", "x", "w"], fit)
    assert joint_df(margins, SLOPES) == pytest.approx(joint_df(fit, SLOPES))
    causal = mest.GFormula.from_formula("y ~ z + x + w", "z", DATA, **options)
    for model in (causal, mest.stack({"m": fit}, DATA, adjusted, ["effect"], **options)):
        assert_same_rows(model.fit(**FEW), ["effect"], fit, ["z"])


@pytest.mark.parametrize("name", ["own psi", "IV", "DoublyRobust", "target"])
def test_new_contrasts_after_saving(name):
    results = MODELS[name][0](DATA, groups="g").fit(**FEW)
    loaded, contrast = pickle.loads(pickle.dumps(results)), np.ones(len(results.params))
    assert loaded.t_test(contrast).df_denom == pytest.approx(results.t_test(contrast).df_denom)


# Corrections that a stack drops

CLUSTERED = GLM.from_formula("y ~ x", DATA, groups="g")
OLS = smf.ols("y ~ x", DATA[:30])
HC3 = {"cov_type": "HC3"}
TILDE = {"cov_type": "fay-graubard", "cov_kwds": {"df": "tilde"}}
CORRECTED = {
    "statsmodels HC1": (lambda: OLS.fit(cov_type="HC1"), {"cov_type": "HC1"}),
    "statsmodels HC3": (lambda: OLS.fit(**HC3, use_t=True), HC3 | {"use_t": True}),
    "bias_reduced": (lambda: smf.gee("y ~ x", "g", DATA).fit(cov_type="bias_reduced"), HC3),
    "CR1": (lambda: CLUSTERED.fit(cov_type="CR1"), {"cov_type": "CR1"}),
    "t": (lambda: CLUSTERED.fit(use_t=True), {"use_t": True}),
    "Fay-Graubard": (lambda: CLUSTERED.fit(**TILDE), TILDE),
    "Satterthwaite": (lambda: CLUSTERED.fit(**FEW | {"cov_type": "CR2"}), FEW),
}


def says_dropped(results):
    return any("drops the small-sample" in note for note in results.summary().notes)


@pytest.mark.parametrize("name", CORRECTED)
def test_a_stack_says_what_it_drops_and_how_to_keep_it(name):
    make, remedy = CORRECTED[name]
    fit = make()
    model = mest.stack({"m": fit})
    with pytest.warns(
        mest.MestWarning, match="drops the small-sample correction of model 'm'"
    ) as w:
        results = model.fit()
    assert "Pass " + ", ".join(f"{k}={v!r}" for k, v in remedy.items()) in str(w[0].message)
    loaded = pickle.loads(pickle.dumps(results))
    assert says_dropped(loaded) and says_dropped(results.transform(lambda p: p[1] ** 2))
    kept = model.fit(**remedy)
    np.testing.assert_allclose(kept.conf_int(), fit.conf_int(), 1e-6)
    assert not says_dropped(kept)
    assert not says_dropped(loaded.get_robustcov_results("HC2", df="satterthwaite"))


def test_a_stack_that_keeps_the_errors_can_still_drop_the_degrees_of_freedom():
    model = mest.stack({"m": CLUSTERED.fit(**FEW), "n": CLUSTERED.fit(**HC3)})
    with pytest.warns(mest.MestWarning, match="of model 'm' "):
        model.fit(**HC3, use_t=True)
    with pytest.warns(mest.MestWarning, match="models 'm'.* 'n'.*Pass cov_type='HC2'"):
        model.fit(cov_type="CR1")


def test_the_remedy_suits_clusters_that_were_given_to_fit():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "t"]}}
    model = GLM.from_formula("y ~ x", DATA)
    for fit, remedy in [
        (model.fit(**options, use_t=True), "Pass use_t=True to the stack's fit."),
        (model.fit(**HC3), "For one way of clustering, give stack groups="),
    ]:
        notes = mest.stack({"m": fit}, DATA).fit(**options).summary().notes
        assert any(remedy in note for note in notes)


def test_what_hardly_matters_is_a_note_and_defaults_are_nothing():
    large = smf.ols("y ~ x", DATA)
    assert says_dropped(mest.stack({"m": large.fit(**HC3)}).fit())
    clustered = mest.stack({"m": large.fit(cov_type="cluster", cov_kwds={"groups": DATA.g})})
    assert says_dropped(clustered.fit()) and not says_dropped(clustered.fit(cov_type="cluster"))
    for fit in (OLS.fit(), OLS.fit(cov_type="HC0"), CLUSTERED.fit()):
        assert not says_dropped(mest.stack({"m": fit}).fit())


def test_a_stack_says_that_it_has_no_windmeijer_correction():
    fit = MODELS["GMM"][0](DATA, groups="g").fit(gmm=True, cov_type="windmeijer")
    with pytest.warns(mest.MestWarning, match="'windmeijer'.*its own fit"):
        mest.stack({"m": fit}).fit(**FEW)
