"""The members of results under estimated weights, and such results in stacks."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pipelines import assert_follows, design, least_squares, logistic
from scipy.special import expit
from weighted_cases import (
    CASES,
    censored,
    observation_weights,
    plain_line,
    sample,
    treatment_weights,
    weight_models,
)

import mest

DATA = sample()
GAPPY, N = censored(DATA), len(DATA)
TREATED, SEEN = weight_models(GAPPY)
WEIGHTS = TREATED * SEEN


def both(v):
    return v * treatment_weights(DATA, v) * observation_weights(DATA, v)


def pair(build, **options):
    """Under the estimated weights, and under the same values taken as known."""
    return [build(GAPPY, weights=w, groups="g").fit(**options) for w in (WEIGHTS, WEIGHTS.weights)]


def glm(formula="y ~ a", data=GAPPY, weights=WEIGHTS, **keywords):
    return mest.GLM.from_formula(formula, data, weights=weights, **keywords).fit()


def test_what_does_not_depend_on_the_errors_is_as_under_known_weights():
    results, known = pair(lambda data, **k: mest.GLM.from_formula("y ~ a + C(arm)", data, **k))
    for name in ("fittedvalues", "resid", "resid_pearson", "scale", "llf", "deviance", "rsquared"):
        assert_allclose(getattr(results, name), getattr(known, name))
    assert_allclose(results.model.weights, known.model.weights)
    assert results.model.data.param_names == list(results.params.index)
    assert results.get_robustcov_results().model is results.model
    assert results.plot_psi("a").axes[0].lines[-1].get_ydata()[50] == pytest.approx(0, abs=1e-8)
    terms = results.wald_test_terms().table
    assert list(terms.index) == ["Intercept", "C(arm)", "a"]
    assert_allclose(terms.statistic["a"], results.tvalues["a"] ** 2)


def test_predictions_and_transforms_carry_the_corrected_errors():
    results = glm()
    new, contrast = pd.DataFrame({"a": [1]}), results.t_test("Intercept + a = 0")
    for other in (results, results.get_robustcov_results("HC0")):
        assert_allclose(other.get_prediction(new).se, contrast.sd)
    total = results.transform(lambda p: {"total": p["Intercept"] + p["a"]})
    assert_follows(total, lambda v: [plain_line(DATA, both(v)).sum()], N)
    with pytest.raises(mest.MestError, match="Transformed"):
        results.transform(np.exp).predict()
    assert_allclose(results.model.results(results.params).bse, results.bse)


def test_the_summary_describes_the_weights():
    results = glm(weights=WEIGHTS * DATA.sw)
    text, weights = " ".join(str(results.summary()).split()), WEIGHTS.weights * DATA.sw
    sizes = [w.sum() ** 2 / (w**2).sum() for _, w in weights.groupby(DATA.a)]
    assert "TreatmentWeights(a) * ObservationWeights(seen) * known weights" in text
    assert f"{weights[weights > 0].min():.3g} to {weights.max():.3g}" in text
    assert f"{sizes[0]:.0f} untreated, {sizes[1]:.0f} treated" in text


def test_an_extreme_product_warns_and_is_not_trimmed():
    heavy = DATA.sw.where(DATA.index != DATA.index[DATA.seen == 1][0], 200)
    with pytest.warns(mest.MestWarning, match="Extreme weights"):
        results = glm(weights=WEIGHTS * heavy)
    assert_allclose(results.model.weights.max(), (WEIGHTS.weights * heavy).max())


def test_gee_has_its_members():
    def build(data, **keywords):
        struct, filled = sm.cov_struct.Exchangeable(), data.fillna({"y": 0})
        return mest.GEE.from_formula("y ~ a", data=filled, cov_struct=struct, **keywords)

    results, known = pair(build)
    assert_allclose(results.working_correlation, known.working_correlation)
    assert (results.dep_params, results.scale) == (known.dep_params, known.scale)
    information = results.model.exog.T * results.model.weights @ results.model.exog / results.scale
    penalty = np.trace(information @ results.cov_robust)
    assert_allclose(np.diff(results.qic()), 2 * (2 - penalty))
    with pytest.raises(mest.DataError, match="estimated weights"):
        results.cov_naive  # noqa: B018


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC3"])
def test_the_first_stage_allows_for_the_weights(cov_type):
    results, known = pair(CASES["2SLS"].build, cov_type=cov_type)
    stage = glm("dose ~ z + z2", GAPPY[GAPPY.seen == 1], groups="g").get_robustcov_results(cov_type)
    expected = stage.wald_test("z = 0, z2 = 0").statistic / 2
    assert_allclose(results.first_stage["robust F"], expected)
    assert_allclose(results.first_stage.iloc[:, :2], known.first_stage.iloc[:, :2])


def test_causal_diagnostics():
    results, known = pair(CASES["DoublyRobust"].build)
    for name in ("propensity_scores", "effective_sample_sizes"):
        assert_allclose(getattr(results, name), getattr(known, name))
    assert_allclose(results.balance(), known.balance())
    assert "Nuisance models" in str(results.summary())


def test_marginal_effects_average_under_the_estimated_weights():
    results = glm("high ~ a + x", family=sm.families.Binomial(), groups="g")

    def pipeline(v):
        beta = logistic(design(DATA, "a", "x"), DATA.high, both(v))
        p = expit(design(DATA, "a", "x") @ beta)
        return np.average(p * (1 - p), weights=both(v)) * beta[1:]

    effects = results.get_margeff()
    assert_follows(effects, pipeline, N, DATA.g)
    assert effects.nobs == results.nobs
    assert "TreatmentWeights(a)" in str(effects.summary())


def test_average_predictions():
    def pipeline(v):
        beta = least_squares(design(DATA, "a", "x"), DATA.y, both(v))
        return [np.average(design(DATA, a, "x") @ beta, weights=both(v)) for a in (0, 1)]

    assert_follows(glm("y ~ a + x", groups="g").margins(at={"a": [0, 1]}), pipeline, N, DATA.g)


@pytest.mark.parametrize("kind", ["GLM", "IV"])
def test_score_tests(kind):
    results, known = pair(CASES[kind].build)
    name, estimate, error = results.params.index[1], results.params.iloc[1], results.bse.iloc[1]
    linked = mest.depends(known, weights=lambda m, data: m["a"].weights * m["s"].weights)
    stack = mest.stack({"a": TREATED, "s": SEEN, "m": linked}, GAPPY, groups="g").fit()
    expected = stack.score_test({f"m.{name}": estimate + error}).statistic
    assert_allclose(results.score_test({name: estimate + error}).statistic, expected, rtol=1e-6)
    low = results.conf_int(method="score", names=[name]).iloc[0, 0]
    assert_allclose(results.score_test({name: low}).pvalue, 0.05, rtol=1e-3)


def test_a_score_test_with_spare_instruments_has_the_weight_models_among_its_moments():
    results, known = (fit.score_test("dose = 0.5").statistic for fit in pair(CASES["2SLS"].build))
    reduced = glm("y ~ z + z2", GAPPY.assign(y=GAPPY.y - 0.5 * GAPPY.dose), groups="g")
    # Kleibergen's statistic is the greater part of Anderson and Rubin's.
    assert 0.8 < results / reduced.score_test("z = 0, z2 = 0").statistic < 1
    assert abs(results / known - 1) > 1e-3


@pytest.mark.parametrize("kind", ["GLM", "GEE", "2SLS", "GMM", "Moments", "QuantReg", "IPW"])
def test_saving(kind):
    results = pair(CASES[kind].build)[0]
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == str(results.summary())
    for other in (loaded.get_robustcov_results("HC3"), loaded.model.fit(cov_type="HC3")):
        assert_allclose(other.bse, results.get_robustcov_results("HC3").bse)
    file = io.BytesIO()
    results.save(file, remove_data=True)
    assert len(file.getvalue()) < 20_000
    file.seek(0)
    bare = mest.load(file)
    assert str(bare.summary()) == str(results.summary())
    assert_allclose(bare.get_robustcov_results("HC1").bse, results.get_robustcov_results().bse)


def test_results_without_their_data_or_their_code():
    results = glm()
    expected = results.get_prediction({"a": [0, 1]}).se
    results.remove_data()
    assert_allclose(results.get_prediction({"a": [0, 1]}).se, expected)
    seen = GAPPY[GAPPY.seen == 1]
    local = mest.FunctionModel(lambda p, d: d.y - p[0], seen, ["mean"], weights=WEIGHTS).fit()
    loaded, options = pickle.loads(pickle.dumps(local)), {"cov_type": "cluster", "groups": "g"}
    assert_allclose(*(r.get_robustcov_results(**options).bse for r in (loaded, local)))


def test_the_weight_models_may_lose_their_data_later():
    treated = weight_models(DATA)[0]
    model = mest.GLM.from_formula("y ~ a", DATA, weights=treated)
    expected = model.fit().bse
    treated.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(model)).fit().bse, expected)
    with pytest.raises(mest.DataError, match=r"weights\[a\].*holds no rows"):
        mest.GLM.from_formula("y ~ a", DATA, weights=treated)


def test_pooling():
    fits = [glm(data=GAPPY.assign(y=GAPPY.y + shift * GAPPY.w)) for shift in (0, 0.1, 0.2)]
    within = np.mean([fit.bse**2 for fit in fits], axis=0)
    between = np.var([fit.params for fit in fits], axis=0, ddof=1)
    assert_allclose(mest.pool(fits).bse ** 2, within + 4 / 3 * between)


# In a stack


def test_a_weight_model_that_is_used_twice_stands_once():
    def mean(params, models, data):
        return models["adjusted"].predict(a=1) - params[0]

    fits = {"crude": glm(), "adjusted": glm("y ~ a + x", weights=SEEN)}
    results = mest.stack(fits, GAPPY, mean, ["mean"], groups="g").fit()

    def pipeline(v):
        beta = least_squares(design(DATA, "a", "x"), DATA.y, v * observation_weights(DATA, v))
        return [plain_line(DATA, both(v))[1], np.average(design(DATA, 1, "x") @ beta, weights=v)]

    assert_follows(results, pipeline, N, DATA.g, ["crude.a", "mean"])
    assert len(results.params) == 4 + 3 + 2 + 3 + 1
    assert_allclose(
        pickle.loads(pickle.dumps(mest.stack(fits).fit())).model.fit().bse["crude.a"],
        glm().bse["a"],
    )


def test_a_weight_model_keeps_the_name_that_the_stack_gives_it():
    results = mest.stack({"e": TREATED, "m": glm()}).fit()
    names = list(dict.fromkeys(name.partition(".")[0] for name in results.params.index))
    assert names == ["e", "weights[seen]", "m"]
    late = mest.stack({"m": glm(), "e": TREATED}).fit()
    assert_allclose(late.t_test("m.a = e.x").sd, results.t_test("m.a = e.x").sd)


@pytest.mark.parametrize(
    "own", [None, WEIGHTS, SEEN * TREATED * 2, WEIGHTS.weights, SEEN * weight_models(DATA)[0]]
)
def test_the_estimated_weights_of_a_stack_apply_once(own):
    results = mest.stack({"m": glm(weights=own)}, GAPPY, weights=WEIGHTS).fit()
    assert_follows(results, lambda v: plain_line(DATA, both(v)), N)


def test_a_fit_may_have_more_factors_than_its_stack():
    results = mest.stack({"m": glm()}, GAPPY, weights=SEEN).fit()

    def pipeline(v):  # the stack's weights reach the weight model of the fit, as any member
        v = v * observation_weights(DATA, v)
        return plain_line(DATA, v * treatment_weights(DATA, v))

    assert_follows(results, pipeline, N, names=["m.Intercept", "m.a"])


@pytest.mark.parametrize("has_them", [False, True])
def test_the_known_weights_of_a_stack_apply_once(has_them):
    treated, seen = weight_models(GAPPY, weights="sw" if has_them else None)
    fit = glm(weights=treated * seen * DATA.sw if has_them else treated * seen)
    results = mest.stack({"m": fit}, GAPPY, weights="sw").fit()
    names, sw = ["m.Intercept", "m.a"], DATA.sw.to_numpy()
    assert_follows(results, lambda v: plain_line(DATA, both(v * sw)), N, names=names)


def test_what_a_stack_refuses():
    with pytest.raises(mest.DataError, match="the plain values of those"):
        mest.stack({"m": glm()}, GAPPY, weights=WEIGHTS.weights)
    with pytest.raises(mest.DataError, match="some of the stack's estimated weights"):
        mest.stack({"m": glm(weights=SEEN)}, GAPPY, weights=WEIGHTS)
    with pytest.raises(mest.DataError, match="gives the stack's weights"):
        mest.stack({"e": TREATED}, GAPPY, weights=WEIGHTS)
    with pytest.raises(mest.DataError, match="follows by itself"):
        mest.stack({"m": mest.depends(glm(), weights=lambda m, data: data.sw)}, GAPPY)
    with pytest.raises(mest.DataError, match="cannot be told"):
        mest.stack({"m": glm(weights=WEIGHTS * DATA["size"])}, GAPPY, weights="sw")
