"""What a stack finds out about the functions and weights that it is given."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import Logistic, assert_same, simulated
from pipelines import assert_follows, cumulative_product, design, least_squares, logistic
from scipy.special import expit, logit
from statsmodels.othermod.betareg import BetaModel

import mest
from mest import DataError, MestWarning, depends, stack

F = sm.families
DATA = simulated(400).assign(survey=lambda d: 100 * d.sw * np.exp(0.4 * d.x))
N, Z, Y = len(DATA), DATA.z.to_numpy(), DATA.y.to_numpy()
E = smf.logit("z ~ x + w", DATA).fit(disp=0)
WITH_Q = DATA.assign(q=E.predict())
Q = WITH_Q.q


def predicted(models, data):
    return models["e"].predict()


def inverse(models, data):
    p = models["e"].predict()
    return data.z / p + (1 - data.z) / (1 - p)


def linked(fit, data=DATA, **options):
    return stack({"e": E, "m": depends(fit, columns={"q": predicted})}, data, **options).fit()


def mean_of(func, data=DATA, models=None, **options):
    return stack(models or {"e": E}, data, lambda p, m, d: func(m, d) - p[0], ["mean"], **options)


# Where a generated column is


def test_array_fits_follow_by_value():
    exog = np.column_stack([np.ones(N), Q, DATA.d * Q, np.log(Q), (DATA.f == "a") * Q])
    formula = "I(2 * q) ~ x", "y ~ q + d:q + np.log(q) + I((f == 'a') * q)"
    fits = sm.OLS(2 * Q.to_numpy(), design(DATA, "x")).fit(), sm.OLS(Y, exog).fit()
    for text, fit in zip(formula, fits):
        assert_same(linked(fit), linked(smf.ols(text, WITH_Q).fit()), 1e-7)


def test_offsets_and_weights_that_are_the_column_follow():
    for inputs, functions in (
        ({"offset": logit(Q)}, {"offset": lambda m, d: m["e"].linear_predictor()}),
        ({"var_weights": 3 / Q}, {"weights": lambda m, d: 1 / m["e"].predict()}),
    ):
        fit = smf.glm("y ~ q", WITH_Q, **inputs).fit()
        declared = depends(fit, columns={"q": predicted}, **functions)
        assert_same(linked(fit), stack({"e": E, "m": declared}, DATA).fit())


def test_a_precision_formula_follows():
    data = WITH_Q.assign(share=expit(Y / 3))
    fits = [
        BetaModel.from_formula("share ~ q", data, exog_precision_formula=text).fit(disp=0)
        for text in ("q * C(z)", "center(q) + z + z:q")
    ]
    first, second = (linked(fit, data).transform(lambda p: p[3:5]) for fit in fits)
    assert_same(first, second, 1e-6)


class Cached(Logistic):
    def __init__(self, endog, exog, **kwargs):
        super().__init__(endog, exog, **kwargs)
        self.instruments = self.exog - self.exog.mean(axis=0) + 1

    def psi(self, params):
        return self.instruments * (self.endog - self.predict(params))[:, None]


UNREACHABLE = {
    "offset of model 'm' seems": lambda: smf.glm("y ~ q", WITH_Q, offset=np.sqrt(Q)).fit(),
    "depends.offset=": lambda: smf.glm("y ~ q", WITH_Q, offset=Q * DATA.d).fit(),
    "depends.weights=": lambda: smf.wls("y ~ q", WITH_Q, weights=inverse({"e": E}, DATA)).fit(),
    "column 'cube'": lambda: smf.ols("y ~ q + cube", WITH_Q.assign(cube=Q**3)).fit(),
    "outcome of model 'm' seems": lambda: sm.OLS(Y - Q.to_numpy(), design(DATA, Q)).fit(),
    "exog_precision": lambda: BetaModel.from_formula(
        "share ~ q", WITH_Q.assign(share=expit(Y)), exog_precision_formula="np.sqrt(q)"
    ).fit(disp=0),
    "no derivative in the outcome": lambda: smf.phreg("I(p * q) ~ x", WITH_Q).fit(),
    "not one column": lambda: smf.glm("q + I(2 - q) ~ d", WITH_Q, family=F.Binomial()).fit(),
    "self.instruments": lambda: Cached.from_formula("b ~ q", WITH_Q).fit(),
    "only the weights": lambda: mest.IPW.from_formula("y", "z ~ q", WITH_Q).fit(),
    "no regressor, outcome": lambda: smf.ols("y ~ qq", DATA.assign(qq=DATA.d)).fit(),
}


@pytest.mark.parametrize("message", UNREACHABLE)
def test_places_that_cannot_follow_raise(message):
    with pytest.raises(DataError, match=message):
        linked(UNREACHABLE[message](), DATA.assign(cube=Q**3, qq=DATA.d, share=expit(Y)))


def test_what_a_first_stage_reads_is_not_taken_for_its_prediction():
    first = smf.ols("d ~ p", DATA).fit()
    data = DATA.assign(q=first.predict())
    fit = smf.glm("c ~ q + I(p**2)", data, family=F.Poisson(), offset=np.sqrt(data.p)).fit()
    models = {"first": first, "m": depends(fit, columns={"q": lambda m, d: m["first"].predict()})}
    assert stack(models, data).fit().params["m.q"] == pytest.approx(fit.params["q"])


def test_estimates_that_count_as_known_warn():
    data = WITH_Q.assign(ipw=inverse({"e": E}, DATA))
    msm, other = smf.wls("y ~ z", data, weights=data.ipw).fit(), smf.ols("y ~ q", data).fit()
    for func in (lambda m, d: d.ipw, lambda m, d: inverse({"e": E}, d)):
        with pytest.warns(MestWarning, match="weights of model 'm' reads no model"):
            stack({"e": E, "m": depends(msm, weights=func)}, data)
    models = {"e": E, "m": depends(msm, weights=inverse)}
    with pytest.warns(MestWarning, match="target reads 'ipw' from data"):
        mean_of(lambda m, d: d.ipw * d.z * d.y, data, models).fit()
    with pytest.warns(MestWarning, match="'other' takes 'q' as known"):
        stack({"e": E, "m": depends(other, columns={"q": predicted}), "other": other}, data).fit()


# Weights

SURVEY_E = smf.glm("z ~ x + w", DATA, family=F.Binomial(), var_weights=DATA.survey).fit()
SURVEYED = DATA.assign(chance=1 / DATA.survey, raked=DATA.survey * DATA.p)


def by_arm(weights, z):
    return weights / (z * (weights * z).sum() + (1 - z) * (weights * (1 - z)).sum())


SPELLINGS = {
    "left out": inverse,
    "product": lambda m, d: inverse(m, d) * d.survey,
    "mean one": lambda m, d: inverse(m, d) * d.survey / (inverse(m, d) * d.survey).mean(),
    "sum one by arm": lambda m, d: by_arm(inverse(m, d) * d.survey, d.z),
    "by probability": lambda m, d: inverse(m, d) / d.chance,
    "from outside": lambda m, d: inverse(m, d) * DATA.survey,
    "stabilised": lambda m, d: (
        inverse(m, d) * np.where(d.z, *(np.average(d.z == z, weights=d.survey) for z in (1, 0)))
    ),
}


@pytest.mark.parametrize("factor", ["1", "0.01", "survey"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_survey_weights_count_once_however_they_are_spelled(spelling, factor):
    func = SPELLINGS[spelling]
    if factor == "survey" and spelling not in ("left out", "stabilised"):
        return
    weights = func({"e": SURVEY_E}, SURVEYED) * SURVEYED.eval(factor)
    msm = smf.wls("y ~ z", DATA, weights=weights).fit()
    models = {"e": SURVEY_E, "m": depends(msm, weights=func)}
    results = stack(models, SURVEYED, weights=DATA.survey / 7).fit()
    expected = mest.IPW.from_formula("y", "z ~ x + w", DATA, weights="survey").fit()
    assert_same(results.transform(lambda p: p[-1]), expected.transform(lambda p: p[0]))


def test_known_weights_are_recognised_or_asked_about():
    def estimate(fit, data=DATA):
        return stack({"m": fit}, data, weights="survey").fit().params["m.z"]

    def wls(weights):
        return smf.wls("y ~ z", DATA, weights=weights).fit()

    total = wls(DATA.survey * DATA.p)
    both = mest.GLM.from_formula("y ~ z", DATA, weights="survey", var_weights="p").fit()
    hidden, unrelated = DATA.drop(columns="p"), np.exp(0.2 * DATA.iv)
    for found in (
        estimate(total),
        estimate(wls(DATA.p), SURVEYED),
        estimate(both, hidden),
        estimate(depends(total, has_stack_weights=True), hidden),
        estimate(depends(wls(DATA.p), has_stack_weights=False)),
    ):
        assert found == pytest.approx(total.params["z"])
    assert estimate(wls(unrelated)) == pytest.approx(wls(unrelated * DATA.survey).params["z"])
    with pytest.raises(DataError, match="has_stack_weights=True"):
        estimate(total, hidden)


def test_a_function_whose_weights_hold_the_stacks():
    def weights(models, data):
        return inverse(models, data) * data.raked

    msm = smf.wls("y ~ z", DATA, weights=weights({"e": SURVEY_E}, SURVEYED)).fit()
    models = {"e": SURVEY_E, "m": depends(msm, weights=weights)}
    results = stack(models, SURVEYED, weights="survey").fit()
    assert results.params["m.z"] == pytest.approx(msm.params["z"])
    with pytest.raises(DataError, match="cannot be told"):
        stack(models, SURVEYED.drop(columns="p"), weights="survey")


def test_a_target_that_applies_the_stacks_weights_warns():
    with pytest.warns(MestWarning, match="count twice"):
        stack(
            {"e": E}, DATA, lambda p, m, d: d.survey * (d.y - p[0]), ["a"], weights="survey"
        ).fit()
    mean_of(lambda m, d: d.survey, weights="survey").fit()


# Ties between rows


def cumulative(models, data):
    own = np.asarray(inverse(models, data))
    return cumulative_product(1 + 0.02 * own, data.g)


def reshaped(models, data):
    logs = np.log(1 + 0.02 * inverse(models, data)).values.reshape(-1, 5)
    return np.exp(np.cumsum(logs, axis=1)).ravel()


def last_rows(models, data):
    return np.where(data.t == 4, cumulative(models, data), 0)


def lagged(models, data):
    return inverse(models, data) * data.groupby("g").p.shift(fill_value=1.0)


# Grouped by period, last_rows leaves weight in one cluster, which has a warning of its own.
@pytest.mark.filterwarnings("ignore:The standard errors of 'm.Intercept', 'm.z' are too small")
@pytest.mark.parametrize("func", [cumulative, reshaped, last_rows, lagged])
def test_ties_within_persons_need_groups(func):
    msm = smf.wls("y ~ z", DATA, weights=func({"e": E}, DATA)).fit()
    models = {"e": E, "m": depends(msm, weights=func)}
    for build in (
        lambda **options: stack(models, DATA, **options),
        lambda **options: mean_of(func, **options),
    ):
        for groups in (None, "t"):
            with pytest.warns(MestWarning, match="ties rows together"):
                build(groups=groups).fit()
        build(groups="g").fit()
        build(groups=DATA.g // 4).fit()
        build().fit(cov_type="cluster", cov_kwds={"groups": "g"})


def test_cumulative_weights_with_groups():
    data = DATA.sample(frac=0.8, random_state=0)
    e = smf.logit("z ~ x + w", data).fit(disp=0)

    def weights(models, data):
        own = pd.Series(inverse(models, data) / 2, data.index).loc[data.sort_values("t").index]
        return own.groupby(data.g).cumprod().reindex(data.index)

    def pipeline(v):
        x = design(data, "x", "w")
        p = expit(x @ logistic(x, data.z, v))
        own, order = 0.5 / np.where(data.z, p, 1 - p), np.argsort(data.t.to_numpy())
        product = cumulative_product(own[order], data.g.to_numpy()[order])[np.argsort(order)]
        return least_squares(design(data, "z"), data.y, v * product)

    msm = smf.wls("y ~ z", data, weights=weights({"e": e}, data)).fit()
    results = stack({"e": e, "m": depends(msm, weights=weights)}, data, groups="g").fit()
    assert_follows(results, pipeline, len(data), data.g, ["m.Intercept", "m.z"])


@pytest.mark.parametrize(
    ("func", "matters"),
    [
        (lambda m, d: d.z * d.y * inverse(m, d) / (d.z * inverse(m, d)).mean(), True),
        (lambda m, d: d.z / d.z.mean() * (3 + m["e"].predict()), True),
        (lambda m, d: (d.y - d.y.mean()) ** 2, False),
        (lambda m, d: d.y + np.arange(len(d)) / len(d), False),
    ],
)
def test_a_summary_in_a_target_warns_if_it_matters(func, matters):
    with pytest.warns(MestWarning, match="a mean") if matters else contextlib.nullcontext():
        mean_of(func).fit()


def test_usual_weights_do_not_warn():
    for func in (
        lambda m, d: inverse(m, d) * np.where(d.z, d.z.mean(), 1 - d.z.mean()),
        lambda m, d: inverse(m, d) * np.abs(1 - d.z - d.groupby("t").z.transform("mean")),
        lambda m, d: np.clip(inverse(m, d), *np.quantile(np.asarray(inverse(m, d)), [0.01, 0.99])),
    ):
        msm = smf.wls("y ~ z", DATA, weights=func({"e": E}, DATA)).fit()
        stack({"e": E, "m": depends(msm, weights=func)}, DATA).fit()


# Gaps, edits and bounds

GAPPY = DATA.assign(p=DATA.p.where(DATA.t > 0), x=DATA.x.where(DATA.t < 4))


def test_a_target_that_compares_gaps_raises():
    models = {"e": smf.logit("z ~ x", GAPPY).fit(disp=0)}
    for func, message in (
        (lambda m, d: 1.0 * (d.p > 1), "values of 'p' as if they were numbers, in rows 0, 5"),
        (lambda m, d: np.where(d.p <= 1, d.y, 0), "values of 'p'"),
        (lambda m, d: d.y * (m["e"].predict(x=d.x * 0 + d.d) > 0), "predictions of model 'e'"),
    ):
        with pytest.raises(DataError, match=message):
            mean_of(func, GAPPY, models).fit()
    for model in (
        mean_of(lambda m, d: 1.0 * (d.p > 1), GAPPY, models, missing="none"),
        mean_of(lambda m, d: np.where(d.t > 0, d.p > 1, 0), GAPPY, models),
        mean_of(lambda m, d: np.where(d.p.notna(), d.p > 1, 0), GAPPY, models),
    ):
        assert model.fit().params["mean"] == pytest.approx((GAPPY.p > 1).mean())


def halved(data, how):
    if how == "column":
        data["y"] /= 2
    elif how == "series":
        y = data["y"]
        y /= 2
        return y
    elif how == "loc":
        data.loc[:, "y"] = data.y / 2
    else:
        y = data["y"].values if how == "values" else data["y"].to_numpy()
        y /= 2
        return y
    return data.y


@pytest.mark.parametrize("width", [0, 400])
@pytest.mark.parametrize("how", ["column", "series", "loc", "values", "to_numpy"])
def test_edits_of_data_do_not_pile_up(how, width):
    if how in ("values", "to_numpy") and not DATA.copy().y.to_numpy().flags.writeable:
        pytest.skip("pandas 3 lets nobody write to those arrays")
    data = DATA.join(pd.DataFrame(np.zeros((N, width))).add_prefix("unused"))
    before, msm = data.copy(), smf.wls("p ~ z", data, weights=np.exp(Y / 20) / Q).fit()

    def fit(half):
        def weights(models, data):
            return np.exp(half(data) / 10) / models["e"].predict()

        models = {"e": E, "m": depends(msm, weights=weights)}
        return mean_of(lambda m, d: half(d) * m["m"].predict(), data, models).fit()

    assert_same(fit(lambda d: halved(d, how)), fit(lambda d: d.y / 2))
    pd.testing.assert_frame_equal(data, before)


def test_functions_may_reuse_one_array():
    buffer = np.empty(N)

    def into(func):
        def run(*args):
            buffer[:] = func(*args)
            return buffer

        return run

    def target(params, models, data):
        return models["m"].predict() ** 2 - params[0] ** 3

    data = WITH_Q.assign(r=Q * DATA.d)
    fit = smf.wls("y ~ q + r", data, weights=1 / Q).fit()
    results = []
    for wrap in (into, lambda func: func):
        columns = {"q": wrap(predicted), "r": wrap(lambda m, d: predicted(m, d) * d.d)}
        model = depends(fit, weights=wrap(lambda m, d: 1 / predicted(m, d)), columns=columns)
        results.append(stack({"e": E, "m": model}, DATA, wrap(target), ["a"]).fit())
    assert_same(*results, 1e-6)


def test_bounds():
    seen = []

    def target(params, models, data):
        seen.append(params["root"] < -1.5)
        return data.p * models["e"].predict() * 9 - params["root"] ** 2

    member = mest.FunctionModel(
        lambda p, d: d.p - p[0] ** 2, DATA, ["root"], param_bounds={"root": (None, 0)}
    ).fit()
    bounds = {"root": (None, -1.5)}
    model = stack({"e": E, "f": member}, DATA, target, ["root"], weights="sw", param_bounds=bounds)
    results = model.fit()
    assert all(seen) and set(model.param_bounds) == {"root", "f.root"}
    assert results.params["f.root"] == pytest.approx(-np.sqrt(np.average(DATA.p, weights=DATA.sw)))
    seen.clear()
    with pytest.raises(DataError, match="not finite|missing"):
        stack({"e": E}, DATA.assign(p=GAPPY.p), target, ["root"], param_bounds=bounds).fit()
    assert all(seen)
    for name in ("rot", "e.x"):
        with pytest.raises(DataError, match=f"target, which has no parameter {name!r}"):
            stack({"e": E}, DATA, target, ["root"], param_bounds={name: (0, None)})
