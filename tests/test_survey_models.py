"""A design under every kind of model, and under all that is done to results."""

import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import Logistic, assert_cov, assert_matches, assert_same
from scipy import stats
from scipy.special import expit
from surveyed import (
    between,
    by_perturbing,
    by_refitting,
    columns,
    design_of,
    facts_of,
    households,
    linear_by_hand,
    logit_by_hand,
    with_jackknife,
)

import mest

DATA = households()
DESIGN = design_of(DATA)
REPLICATED = with_jackknife(DATA)
BINOMIAL = sm.families.Binomial()


def per_unit(params, unit):
    return [(unit.y - params[0]).sum(), (unit.x * (unit.y - params[1])).sum() + params[1]]


MODELS = {
    "GLM": partial(mest.GLM.from_formula, "c ~ x + f", family=sm.families.Poisson()),
    "GLM, groups": partial(mest.GLM.from_formula, "y ~ x", groups="g"),
    "subclass": partial(Logistic.from_formula, "b ~ x"),
    "GEE": lambda data, **kwargs: mest.GEE.from_formula(
        "y ~ x", "g", data, cov_struct=sm.cov_struct.Exchangeable(), **kwargs
    ),
    "IV": partial(mest.IV.from_formula, "y ~ d + x", instruments="iv + x"),
    "RLM": partial(mest.RLM.from_formula, "y ~ x"),
    "Moments": partial(mest.Moments.from_formula, "y ~ 1"),
    "Quantile": partial(mest.Quantile.from_formula, "y ~ 1", q=[0.3, 0.5]),
    "QuantReg": partial(mest.QuantReg.from_formula, "y ~ x"),
    "random intercept": partial(mest.RandomInterceptLogit.from_formula, "b ~ x", groups="g"),
    "per unit": partial(
        mest.FunctionModel, per_unit, param_names=[*"ab"], per_unit=True, groups="g"
    ),
    "DoublyRobust": partial(mest.DoublyRobust.from_formula, "y ~ x + w", "z ~ x + w"),
    "TreatmentWeights": partial(mest.TreatmentWeights.from_formula, "z ~ x", method="entropy"),
    "ObservationWeights": partial(mest.ObservationWeights.from_formula, "b ~ x"),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_sums_its_influence_by_psu(name):
    domain = DATA[(DATA.cluster % 7 > 0) & (DATA.w > -1.2)]
    weighted = MODELS[name](domain, weights="wt").fit()
    influence = weighted.influence()
    clusters = DATA.cluster if weighted.model.groups is None else DATA.groupby("g").cluster.first()
    expected = between(DATA, influence.groupby(clusters[influence.index]).sum())
    results = MODELS[name](domain, survey=DESIGN).fit()
    assert_matches(results, weighted.params, expected, 1e-8)
    assert results.cov_type == "survey" and (results.df_inference == 25).all()
    assert (results.design_effects() > 0).all()


def doubly_robust(data, weights):
    x, z, y = columns(data, "x", "w"), data.z.to_numpy(), data.y.to_numpy()
    p = logit_by_hand(z, x, weights)[1]
    m0, m1 = (x @ linear_by_hand(y, x, weights * arm) for arm in (1 - z, z))
    effects = m1 - m0 + z * (y - m1) / p - (1 - z) * (y - m0) / (1 - p)
    return np.array([np.average(effects, weights=weights)])


def target(params, models, data):
    p, m0, m1 = (models[name].predict() for name in ("e", "m0", "m1"))
    y, z = data.y.to_numpy(), data.z.to_numpy()
    return m1 - m0 + z * (y - m1) / p - (1 - z) * (y - m0) / (1 - p) - params[0]


def fits_of(data, e=None, m0=None, m1=None):
    return {
        "e": mest.GLM.from_formula("z ~ x + w", data, family=BINOMIAL, **e or {}).fit(),
        "m0": mest.GLM.from_formula("y ~ x + w", data[data.z == 0], **m0 or {}).fit(),
        "m1": mest.GLM.from_formula("y ~ x + w", data[data.z == 1], **m1 or {}).fit(),
    }


def effect(results):
    return results.transform(lambda params: params["effect"])


KINDS = {"linearised": (DATA, DESIGN, by_perturbing), "replicates": (*REPLICATED, by_refitting)}
kinds = pytest.mark.parametrize("data, design, oracle", KINDS.values(), ids=KINDS)


@kinds
def test_stacks_are_weighted_once_however_the_design_reaches_them(data, design, oracle):
    expected, own = oracle(data, partial(doubly_robust, data)), {"survey": design}
    theirs = {**fits_of(data), "e": smf.logit("z ~ x + w", data).fit(disp=0)}
    for fits, options in [
        (fits_of(data, own, own, own), {}),
        (fits_of(data, own, own, own), own),
        (fits_of(data, None, own, {"weights": "wt"}), {}),
        (fits_of(data, own), {"weights": "wt"}),
        (theirs, own),
    ]:
        results = mest.stack(fits, data, target, ["effect"], **options).fit()
        assert_matches(effect(results), *expected, 1e-6)
    ready = mest.DoublyRobust.from_formula("y ~ x + w", "z ~ x + w", data, survey=design).fit()
    assert_matches(effect(ready), *expected, 1e-6)


def test_models_of_a_stack_keep_their_own_domains():
    few = mest.GLM.from_formula("y ~ x", DATA[DATA.stratum < 2], survey=DESIGN).fit()
    every = mest.GLM.from_formula("c ~ x", DATA, survey=DESIGN).fit()
    few = pickle.loads(pickle.dumps(few))
    results = mest.stack({"few": few, "every": every}).fit()
    np.testing.assert_allclose(results.bse, [*few.bse, *every.bse])
    np.testing.assert_allclose(results.design_effects()[:2], few.design_effects())
    assert list(results.df_inference) == [10, 10, 25, 25]


def test_fits_under_different_designs_do_not_stack():
    other = design_of(DATA, fpc=None)
    fits = fits_of(DATA, {"survey": DESIGN}, {"survey": other})
    with pytest.raises(mest.DataError, match="'m0'.*another survey design"):
        mest.stack(fits, DATA)
    with pytest.raises(mest.DataError, match="'e'.*another survey design"):
        mest.stack({"e": fits["e"]}, DATA, survey=other)


def weighted_regression(data, weights, is_weighted=True):
    p = logit_by_hand(
        data.z, columns(data, "x", "w"), weights if is_weighted else weights / data.wt
    )
    own = np.where(data.z == 1, p[1], 1 - p[1])
    return linear_by_hand(data.y, columns(data, "z"), weights * (data.w > -1) / own)


@kinds
def test_estimated_weights_multiply_the_designs(data, design, oracle):
    treated = mest.TreatmentWeights.from_formula("z ~ x + w", data, survey=design).fit()
    model = partial(mest.GLM.from_formula, "y ~ z", data[data.w > -1])
    expected = oracle(data, partial(weighted_regression, data))
    for options in [
        {"weights": treated, "survey": design},
        {"weights": treated},
        {"weights": treated * data.wt, "survey": design},
    ]:
        results = model(**options).fit()
        assert_matches(results, *expected, 1e-6)
        assert results.df_resid == 25
    stacked = mest.stack({"m": results}, data).fit()
    np.testing.assert_allclose(stacked.bse[-2:], results.bse)
    rows = data[data.w > -1]
    arrays = mest.GLM(rows.y, sm.add_constant(rows.z), weights=treated, survey=design).fit()
    assert_matches(arrays, *expected, 1e-6)
    unweighted = mest.TreatmentWeights.from_formula("z ~ x + w", data).fit()
    expected = oracle(data, partial(weighted_regression, data, is_weighted=False))
    assert_matches(model(weights=unweighted, survey=design).fit(), *expected, 1e-6)


def test_estimated_weights_that_do_not_suit_the_design_are_refused():
    treated = mest.TreatmentWeights.from_formula("z ~ x", DATA, survey=DESIGN).fit()
    model = partial(mest.GLM.from_formula, "y ~ z", DATA)
    with pytest.raises(mest.DataError, match="another survey design"):
        model(weights=treated, survey=design_of(DATA, fpc=None))
    with pytest.raises(mest.DataError, match="conflicts with survey"):
        model(weights=treated * DATA.p, survey=DESIGN)
    plain = mest.TreatmentWeights.from_formula("z ~ x", DATA).fit()
    with pytest.raises(mest.DataError, match="Fit it with survey="):
        model(weights=plain, survey=DESIGN.calibrate("~ 1", {"Intercept": 5e4}))
    across = mest.TreatmentWeights.from_formula("z ~ x", DATA, groups="t").fit()
    with pytest.raises(mest.DataError, match="several PSUs"):
        model(weights=across, survey=DESIGN)


def test_a_stack_under_a_design_and_estimated_weights():
    treated = mest.TreatmentWeights.from_formula("z ~ x + w", DATA, survey=DESIGN).fit()
    model = partial(mest.GLM.from_formula, "y ~ z", DATA)
    expected = model(weights=treated).fit()
    for fit in (model().fit(), expected):
        assert_same(mest.stack({"m": fit}, DATA, weights=treated).fit(), expected, 1e-7)
    with pytest.raises(mest.DataError, match="both, or neither"):
        mest.stack({"m": model(survey=DESIGN).fit()}, DATA, weights=treated)


@kinds
def test_margins_average_over_the_population(data, design, oracle):
    def analysis(weights):
        params = logit_by_hand(data.b, columns(data, "z", "x"), weights)[0]
        means = (expit(columns(data.assign(z=z), "z", "x") @ params) for z in (0, 1))
        return np.array([np.average(mean, weights=weights) for mean in means])

    results = mest.GLM.from_formula("b ~ z + x", data, family=BINOMIAL, survey=design).fit()
    margins = results.margins(at={"z": [0, 1]})
    assert_matches(margins, *oracle(data, analysis), 1e-6)
    assert (margins.df_inference == 25).all() and (results.get_margeff().df_inference == 25).all()


def raked(data, weights, names, totals):
    x, multipliers = columns(data, *names), np.zeros(len(totals))
    for _ in range(12):
        new = weights.to_numpy() * np.exp(x @ multipliers)
        multipliers += np.linalg.solve(x.T * new @ x, totals - new @ x)
    return pd.Series(new, weights.index)


def test_calibration_is_allowed_for_in_stacks_and_when_it_is_repeated():
    # Totals that the sample has already, at which the linearisation is the exact derivative.
    first, second = (DATA.wt @ columns(DATA, *names) for names in ("xw", "dx"))
    design = DESIGN.calibrate("x + w", dict(zip(["Intercept", *"xw"], first)), "raking")
    design = design.calibrate("d + x", dict(zip(["Intercept", *"dx"], second)), "raking")

    def analysis(weights):
        return doubly_robust(DATA, raked(DATA, raked(DATA, weights, "xw", first), "dx", second))

    expected = by_perturbing(DATA, analysis)
    for groups in (None, "g"):
        results = MODELS["DoublyRobust"](DATA, survey=design, groups=groups).fit()
        assert_matches(effect(results), *expected, 1e-6)


def test_groups_change_nothing_under_replicates_that_split_them():
    data, design = REPLICATED
    model = partial(mest.GLM.from_formula, "y ~ x", data, survey=design)
    assert_same(model(groups="t").fit(), model().fit())


def moments(params, data):
    z = columns(data, "iv", "x", "w")
    return z * (data.y.to_numpy() - columns(data, "d") @ params)[:, None]


def test_gmm_takes_its_weight_matrix_from_the_design():
    z, x, y = columns(DATA, "iv", "x", "w"), columns(DATA, "d"), DATA.y.to_numpy()
    zx, zy = z.T * DATA.wt.to_numpy() @ x, z.T @ (DATA.wt * y)

    def step(weight):
        params = np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ zy)
        scores = pd.DataFrame(moments(params, DATA), DATA.index).mul(DATA.wt, axis=0)
        return params, between(DATA, scores.groupby(DATA.cluster).sum())

    weight = np.linalg.inv(step(np.eye(4))[1])
    (params, variance), model = step(weight), partial(mest.FunctionModel, moments, DATA, [*"ab"])
    influence = np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight)
    fit = partial(model(overidentified=True, survey=DESIGN).fit, first_step_weight=np.eye(4))
    results = fit()
    assert_matches(results, params, influence @ variance @ influence.T, 1e-6)
    j = (zy - zx @ params) @ weight @ (zy - zx @ params)
    assert results.jtest() == pytest.approx((j, 2, stats.f(2, 24).sf(j * 24 / 50)))
    corrected = fit(cov_type="windmeijer")
    np.testing.assert_allclose(corrected.params, params)
    np.testing.assert_allclose(results.get_robustcov_results("windmeijer").bse, corrected.bse)
    assert corrected.df_resid == 25 and corrected.use_t and (corrected.bse != results.bse).all()


def test_the_first_stage_is_judged_by_the_design():
    results = MODELS["IV"](DATA, survey=DESIGN).fit()
    first = mest.GLM.from_formula("d ~ iv + x", DATA, survey=DESIGN).fit()
    assert results.first_stage.iloc[0, -1] == pytest.approx(first.tvalues["iv"] ** 2)


def test_score_tests_use_the_design_and_its_f():
    results = mest.GLM.from_formula("b ~ x + w + iv", DATA, family=BINOMIAL, survey=DESIGN).fit()
    x, p = columns(DATA, "x", "w", "iv"), logit_by_hand(DATA.b, columns(DATA, "x"), DATA.wt)[1]
    scores = pd.DataFrame(x, DATA.index).mul(DATA.wt * (DATA.b - p), axis=0)
    rows = np.linalg.inv(x.T * (DATA.wt.to_numpy() * p * (1 - p)) @ x)[2:]
    variance = rows @ between(DATA, scores.groupby(DATA.cluster).sum()) @ rows.T
    statistic = rows @ scores.sum() @ np.linalg.solve(variance, rows @ scores.sum())
    expected = statistic, stats.f(2, 24).sf(statistic * 24 / 50), 2
    assert results.score_test("w = 0, iv = 0") == pytest.approx(expected)
    for end in results.conf_int(method="score", names=["x"]).iloc[0]:
        assert results.score_test({"x": end}).pvalue == pytest.approx(0.05)


def test_a_score_test_under_replicates_varies_the_sums():
    data, design = REPLICATED
    tests = [
        mest.GLM.from_formula("b ~ x + w", data, family=BINOMIAL, survey=d).fit().score_test("w")
        for d in (design, design_of(data, fpc=None))
    ]
    assert tests[0] == pytest.approx(tests[1])


def test_imputations_share_a_design():
    gaps, rng = DATA.assign(x=DATA.x.where(DATA.t > 0)), np.random.default_rng(0)
    design = design_of(gaps)
    filled = (gaps.fillna({"x": DATA.x + rng.normal(size=600)}) for _ in range(4))
    fits = [mest.GLM.from_formula("y ~ x", data, survey=design).fit() for data in filled]
    pooled = mest.pool(fits)
    within = np.mean([fit.cov_params() for fit in fits], axis=0)
    across = 1.25 * np.cov([fit.params for fit in fits], rowvar=False)
    assert_cov(pooled.cov_params(), within + across, 1e-10)
    share = np.diag(across) / np.diag(within + across)
    expected = 1 / (share**2 / 3 + 28 / (26 * 25 * (1 - share)))
    np.testing.assert_allclose(pooled.df_inference, expected)
    assert facts_of(pooled)["PSUs"] == "30"


def test_a_covariance_that_ignores_the_design_warns():
    model = mest.GLM.from_formula("y ~ x", DATA, survey=DESIGN)
    results, plain = model.fit(), mest.GLM.from_formula("y ~ x", DATA, weights="wt").fit()
    with pytest.warns(mest.MestWarning, match="ignores the survey design"):
        other = model.fit(cov_type="HC0")
    assert_same(other, plain)
    assert "ignores the survey design" in " ".join(str(other.summary()).split())
    assert_same(other.get_robustcov_results("survey"), results)
    assert plain.cov_type == "HC0" and model.results(results.params).cov_type == "survey"
    results.remove_data()
    with pytest.warns(mest.MestWarning, match="ignores the survey design"):
        results.get_robustcov_results("HC1")
    with pytest.raises(mest.DataError, match="survey="):
        plain.get_robustcov_results("survey")


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("kind", ["calibrated", "replicates", "lambda"])
def test_saved_results_keep_the_design(kind, remove_data):
    data, design = REPLICATED if kind == "replicates" else (DATA, DESIGN)
    design = design.calibrate("iv", {"Intercept": 5e4, "iv": 0})
    model = mest.GLM.from_formula("y ~ x + w", data, survey=design)
    if kind == "lambda":
        model = mest.FunctionModel(lambda p, d: d[[*"yxw"]] - p, data, [*"yxw"], survey=design)
    results, file = model.fit(), io.BytesIO()
    results.save(file, remove_data=remove_data)
    loaded = mest.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.wald_test("x = w, w = 1").pvalue == results.wald_test("x = w, w = 1").pvalue
    pd.testing.assert_series_equal(loaded.design_effects(), results.design_effects())
    if remove_data:
        assert len(file.getvalue()) < 15_000
    elif kind != "lambda":
        assert_same(loaded.model.fit(), results)


def test_many_rows_are_evaluated_in_blocks():
    data = households(150_000)
    design = design_of(data)
    results = mest.GLM.from_formula("y ~ x + w + z", data, survey=design).fit()
    x = columns(data, "x", "w", "z")
    scores = pd.DataFrame(x, data.index).mul(data.wt * results.resid, axis=0)
    inverse = np.linalg.inv(x.T * data.wt.to_numpy() @ x)
    meat = between(data, scores.groupby(data.cluster).sum())
    assert_cov(results.cov_params(), inverse @ meat @ inverse, 1e-8)


def test_a_subclass_may_keep_the_name_for_its_own_array():
    class Wave(mest.EstimatingEquationModel):
        extra_arrays, param_names = ("survey",), ["mean"]

        def psi(self, params):
            return self.survey * (self.endog - params[0])

    expected = np.average(DATA.y, weights=DATA.t)
    for model in (Wave(DATA.y, survey=DATA.t), Wave.from_formula("y ~ 1", DATA, survey="t")):
        assert model.fit().params["mean"] == pytest.approx(expected)


def test_weights_by_hand_in_a_stack_under_a_design():
    def inverse(models, data):
        p = models["e"].predict()
        return data.z / p + (1 - data.z) / (1 - p)

    e = fits_of(DATA, {"survey": DESIGN})["e"]
    weights = DATA.wt / e.predict().where(DATA.z == 1, 1 - e.predict())
    fit = smf.wls("y ~ z", DATA[DATA.w > -1], weights=weights[DATA.w > -1]).fit()
    results = mest.stack({"e": e, "m": mest.depends(fit, weights=inverse)}, DATA).fit()
    expected = by_perturbing(DATA, partial(weighted_regression, DATA))
    for found in (results, pickle.loads(pickle.dumps(results))):
        assert_matches(found.transform(lambda params: params[3:]), *expected, 1e-6)


def test_margins_by_level_are_domains_and_one_psu_has_no_error():
    data = DATA.assign(area=np.where(DATA.cluster == 3, "one", DATA.f))
    results = mest.GLM.from_formula("y ~ x", data, survey=DESIGN).fit()
    with pytest.warns(mest.MestWarning, match="single unit or cluster"):
        margins = results.margins(by="area")

    def analysis(weights):
        fitted = columns(data, "x") @ linear_by_hand(data.y, columns(data, "x"), weights)
        return np.array([np.average(fitted, weights=weights * (data.area == a)) for a in "abc"])

    errors = np.sqrt(np.diag(by_perturbing(data, analysis)[1]))
    np.testing.assert_allclose(margins.bse, [*errors, np.nan], 1e-6)


def test_a_linear_effect_has_the_score_test_of_its_coefficient():
    results = mest.GLM.from_formula("y ~ x + iv", DATA, survey=DESIGN).fit()
    assert results.get_margeff().score_test("iv") == pytest.approx(results.score_test("iv"))
