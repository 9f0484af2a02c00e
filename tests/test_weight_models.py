"""The weight models' equations, weights and standard errors, against plain code and others'."""

import functools
import io
import json
import operator
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_matches, assert_same, dataset
from pipelines import assert_follows, design, least_squares
from plain_weights import arm_weights, chance, cohort, density, own_chance, panel, so_far

import mest
from mest.binding.problem import problem_of

RAKED = json.loads((Path(__file__).parent / "reference" / "weights.json").read_text())
DATA, PANEL = cohort(), panel()
X, ONES = design(DATA, "x", "w", "v"), np.ones(len(DATA))
CODES = {"a": DATA.a.to_numpy(), "arm": pd.factorize(DATA.arm, sort=True)[0]}
TERMS = "x + w + v"
BY_TIME = {"groups": "g", "time": "t"}


def treatment(formula, data=DATA, **options):
    return mest.TreatmentWeights.from_formula(formula, data, **options).fit()


def observation(formula, data=DATA, **options):
    return mest.ObservationWeights.from_formula(formula, data, **options).fit()


def assert_stack_follows(fits, plain, data=DATA, regressor="a", sampling=None):
    """A line of y under the product of the fits' weights, which `plain` gives for row weights."""
    known = np.ones(len(data)) if sampling is None else data[sampling].to_numpy()
    product = functools.reduce(operator.mul, (fit.weights for fit in fits.values()))
    line = mest.GLM.from_formula(
        f"y ~ {regressor}", data, weights=product.reindex(data.index) * known
    )

    def weights(models, _):
        return functools.reduce(operator.mul, (models[name].weights for name in fits))

    models = fits | {"line": mest.depends(line.fit(), weights=weights)}
    results = mest.stack(models, data, groups="g", weights=sampling).fit()
    assert results.derivative == "exact"

    def pipeline(v):
        return least_squares(design(data, regressor), data.y, v * known * plain(v * known))

    names = ["line.Intercept", f"line.{regressor}"]
    assert_follows(results, pipeline, len(data), data.g, names)


# Every method and estimand

KINDS = [
    *(("a", method, e) for method in ("logit", "cbps") for e in ("ATE", "ATT", "ATU", "ATO")),
    *(("a", "entropy", estimand) for estimand in ("ATE", "ATT", "ATU")),
    *(("arm", "logit", estimand) for estimand in ("ATE", "ATT", "ATO")),
    *(("arm", "entropy", estimand) for estimand in ("ATE", "ATT")),
]


@pytest.mark.parametrize("stabilize", [False, True, "v + w"])
@pytest.mark.parametrize(("name", "method", "estimand"), KINDS)
def test_every_method_and_estimand_follows_the_plain_pipeline(name, method, estimand, stabilize):
    treated = {"a": 1, "arm": 2}[name]
    options = {"method": method, "estimand": estimand, "stabilize": stabilize}
    fit = treatment(f"{name} ~ {TERMS}", **options, treated={"a": None, "arm": "none"}[name])

    def plain(v):
        weights = arm_weights(X, CODES[name], v, method, estimand, treated)
        numerator = design(DATA, *["v", "w"] * (stabilize is not True))
        return weights / arm_weights(numerator, CODES[name], v, method) if stabilize else weights

    np.testing.assert_allclose(fit.weights, plain(ONES), rtol=1e-7)
    assert fit.weights.index.equals(DATA.index)
    assert_stack_follows({"t": fit}, plain)


@pytest.mark.parametrize(("name", "method", "estimand"), KINDS)
def test_products_under_sampling_weights_follow_the_plain_pipeline(name, method, estimand):
    options = {"method": method, "estimand": estimand, "treated": {"a": 1, "arm": "low"}[name]}
    fits = {
        "t": treatment(f"{name} ~ {TERMS}", weights="sw", **options),
        "s": observation("seen ~ x + a"),  # which the stack solves again under its weights
    }

    def plain(v):
        seen = DATA.seen / chance(DATA, "seen", ["x", "a"], v)
        return arm_weights(X, CODES[name], v, method, estimand) * seen

    assert_stack_follows(fits, plain, sampling="sw")


@pytest.mark.parametrize("stabilize", [False, True, "v"])
def test_a_dose_is_weighted_by_normal_densities(stabilize):
    fit = treatment(f"dose ~ {TERMS}", continuous=True, stabilize=stabilize)

    def plain(v):
        numerator = design(DATA, *["v"] * (stabilize == "v"))
        return density(numerator, DATA.dose, v) / density(X, DATA.dose, v)

    np.testing.assert_allclose(fit.weights, plain(ONES), rtol=1e-9)
    assert_stack_follows({"t": fit}, plain, regressor="dose")


@pytest.mark.parametrize("stabilize", [False, True, "a"])
@pytest.mark.parametrize("target", ["all", "unobserved"])
def test_observation_weights_follow_the_plain_pipeline(target, stabilize):
    fit = observation("seen ~ x + a", target=target, stabilize=stabilize)

    def inverse(columns, v):
        p = chance(DATA, "seen", columns, v)
        return 1 / p if target == "all" else (1 - p) / p

    def plain(v):
        numerator = inverse(["a"] * (stabilize == "a"), v) if stabilize else 1
        return DATA.seen * inverse(["x", "a"], v) / numerator

    np.testing.assert_allclose(fit.weights, plain(ONES), rtol=1e-8)
    assert_stack_follows({"s": fit}, plain)


def test_logit_is_that_of_statsmodels():
    theirs = smf.logit(f"a ~ {TERMS}", DATA).fit(disp=0, tol=1e-12, cov_type="HC0")
    for ours in (treatment(f"a ~ {TERMS}"), observation(f"a ~ {TERMS}")):
        assert_matches(ours, theirs.params, theirs.cov_params(), 1e-7)
        assert list(ours.params.index) == list(theirs.params.index)
        np.testing.assert_allclose(ours.predict(DATA[:5]), theirs.predict(DATA[:5]), rtol=1e-8)
    theirs = sm.MNLogit(CODES["arm"], X).fit(disp=0, tol=1e-12, cov_type="HC0")
    ours = treatment(f"arm ~ {TERMS}")
    assert_matches(ours, theirs.params.ravel("F"), theirs.cov_params(), 1e-7)
    np.testing.assert_allclose(ours.predict()[["high", "low", "none"]], theirs.predict(), rtol=1e-7)
    joint = ours.wald_test("arm[low].x = 0, arm[none].x = 0")
    assert ours.wald_test_terms().table.loc["x", "statistic"] == pytest.approx(joint.statistic)


@pytest.mark.parametrize("case", [name for name in RAKED if name != "versions"])
def test_entropy_weights_are_those_of_raking_in_r(case):
    data = dataset("MASS", "birthwt")
    name, treated = ("race", 3) if "three" in case else ("smoke", None)
    options = {"estimand": case[:3], "treated": treated, "method": "entropy"}
    weights = 1 + data.ftv if "sampling" in case else None
    fit = treatment(f"{name} ~ age + lwt + ht + ui", data, weights=weights, **options)
    np.testing.assert_allclose(fit.weights, RAKED[case], rtol=1e-7)
    np.testing.assert_allclose(fit.balance().weighted, 0, atol=1e-7)


def test_the_weights_of_hernan_and_robins_chapter_12():
    from causaldata import nhefs

    data = nhefs.load_pandas().data.assign(followed=lambda d: d.wt82_71.notna())
    squared = ("age", "smokeintensity", "smokeyrs", "wt71")
    terms = "sex + race + education + exercise + active + "
    terms += " + ".join(f"{name} + I({name} ** 2)" for name in squared)
    treated = treatment(f"qsmk ~ {terms}", data, stabilize=True)
    seen = observation(f"followed ~ qsmk + {terms}", data, stabilize="qsmk")
    line = mest.GLM.from_formula("wt82_71 ~ qsmk", data, weights=treated.weights * seen.weights)
    line = mest.depends(line.fit(), weights=lambda m, _: m["t"].weights * m["s"].weights)
    results = mest.stack({"t": treated, "s": seen, "line": line}, data).fit()
    assert results.params["line.qsmk"] == pytest.approx(3.4965, abs=5e-5)
    assert results.bse["line.qsmk"] == pytest.approx(0.4855, abs=5e-5)


# Over time


@pytest.mark.parametrize("method", ["logit", "cbps", "entropy", "dose"])
def test_products_over_time_follow_the_plain_pipeline(method):
    data = PANEL[PANEL.reached]
    name, options = (
        ("dose", {"continuous": True}) if method == "dose" else ("a", {"method": method})
    )
    fits = {
        "t": treatment(f"{name} ~ x + before", data, stabilize="before", **BY_TIME, **options),
        "s": observation("seen ~ x + a", data, stabilize="a", **BY_TIME),
    }

    def inverse(columns, v):
        x = design(data, *columns)
        if method == "dose":
            return 1 / density(x, data.dose, v)
        return arm_weights(x, data.a.to_numpy(int), v, method)

    def plain(v):
        seen = data.seen * chance(data, "seen", ["a"], v) / chance(data, "seen", ["x", "a"], v)
        return so_far(data, seen * inverse(["x", "before"], v) / inverse(["before"], v))

    product = fits["t"].weights * fits["s"].weights
    np.testing.assert_allclose(product, plain(np.ones(len(data))), rtol=1e-7)
    assert_stack_follows(fits, plain, data, name)


def test_rows_after_dropout_change_nothing_whether_absent_complete_or_with_gaps():
    absent = observation("seen ~ x + a", PANEL[PANEL.reached], **BY_TIME)
    complete = observation("seen ~ x + a", PANEL, **BY_TIME)
    blank = PANEL.assign(x=PANEL.x.where(PANEL.reached))
    for other in (complete, observation("seen ~ x + a", blank, **BY_TIME)):
        assert_same(other, absent)
        assert other.nobs == absent.nobs
        np.testing.assert_allclose(other.weights[absent.weights.index], absent.weights)
        pd.testing.assert_frame_equal(other.balance(), absent.balance())
    assert (complete.weights[~PANEL.reached] == 0).all()
    assert "after their unit's dropout" in " ".join(complete.summary().notes)
    ended = treatment("a ~ x", PANEL[PANEL.reached], **BY_TIME)
    pd.testing.assert_series_equal(treatment("a ~ x", blank, **BY_TIME).weights, ended.weights)


def test_a_treatment_that_is_never_stopped():
    ordered = PANEL.sort_values("t")
    started = ordered.groupby("g").a.cummax()
    data = PANEL.assign(a=started, free=started.groupby(ordered.g).shift(fill_value=0) == 0)
    fit = treatment("a ~ x", data, stabilize=True, at_risk="free", **BY_TIME)

    def plain(v):
        ratio = own_chance(data, "a", [], v * data.free) / own_chance(
            data, "a", ["x"], v * data.free
        )
        return so_far(data, np.where(data.free, ratio, 1))

    assert fit.nobs == data.free.sum()
    assert_stack_follows({"t": fit}, plain, data)
    with pytest.warns(mest.MestWarning, match="Every unit stays in the arm 1.*at_risk="):
        treatment("a ~ x", data, stabilize=True, **BY_TIME)
    with pytest.raises(mest.IdentificationError, match=r"separation by 'free\[T.True\]'.*at_risk="):
        treatment("a ~ x + free", data, **BY_TIME)


def test_a_first_period_in_which_everyone_is_seen():
    data = PANEL[PANEL.reached]
    first = data[data.t == 0].assign(t=-1, seen=1)
    longer = pd.concat([first, data], ignore_index=True)
    with pytest.warns(mest.MestWarning, match="Every unit starts in the arm 'observed'"):
        observation("seen ~ x", longer, **BY_TIME)
    fit = observation("seen ~ x", longer, at_risk=longer.t >= 0, **BY_TIME)
    later = observation("seen ~ x", data, **BY_TIME)
    assert_same(fit, later)
    np.testing.assert_allclose(fit.weights, [*np.ones(len(first)), *later.weights])


@pytest.mark.parametrize(
    "times",
    [
        pd.to_datetime(["2019-12-31", "2020-02-01", "2021-01-01"]),
        ["week 2", "week 9", "week 10"],
        pd.Categorical(["start", "middle", "end"], ["start", "middle", "end"], ordered=True),
    ],
)
def test_times_of_any_type_are_put_in_order(times):
    data = PANEL.assign(t=pd.Series(times).iloc[PANEL.t].array, g="unit " + PANEL.g.astype(str))
    fit = treatment("a ~ x", data, **BY_TIME)
    pd.testing.assert_series_equal(fit.weights, treatment("a ~ x", PANEL, **BY_TIME).weights)
    assert list(fit.balance().loc["x"].index) == list(times)


# As any other model


@pytest.mark.parametrize(
    ("values", "treated"),
    [
        ([False, True], None),
        ([0.0, 1.0], None),
        (["no", "yes"], "yes"),
        (["usual", "new"], "new"),
        ([2, 1], 1),
        ([1, 0], 0),
        ([0.5, 2.5], 2.5),
        (pd.Categorical(["b", "a"]), "a"),
        (pd.array([False, True], "boolean"), None),
    ],
)
def test_a_treatment_may_be_labels_booleans_or_numbers(values, treated):
    data = DATA.assign(a=pd.Series(values).iloc[DATA.a].array)
    expected = treatment(f"a ~ {TERMS}", estimand="ATT")
    options = {"estimand": "ATT", "treated": treated}
    arrays = mest.TreatmentWeights(data.a, pd.DataFrame(X, DATA.index), **options).fit()
    for fit in (treatment(f"a ~ {TERMS}", data, **options), arrays):
        assert_same(fit, expected)
        pd.testing.assert_series_equal(fit.weights, expected.weights)
        assert_same(mest.stack({"t": fit}, data).fit(), expected)
    # The ATE is the same whichever arm is called treated.
    plain = treatment(f"a ~ {TERMS}").weights
    pd.testing.assert_series_equal(treatment(f"a ~ {TERMS}", data).weights, plain)


BUILDS = {
    "cbps": (mest.TreatmentWeights, "a", {"method": "cbps"}),
    "entropy": (mest.TreatmentWeights, "arm", {"method": "entropy"}),
    "multinomial": (mest.TreatmentWeights, "arm", {"estimand": "ATO"}),
    "dose": (mest.TreatmentWeights, "dose", {"continuous": True}),
    "seen": (mest.ObservationWeights, "seen", {}),
}


@pytest.fixture(params=BUILDS)
def kind(request):
    return BUILDS[request.param]


@pytest.fixture
def build(kind):
    cls, name, options = kind
    return functools.partial(cls.from_formula, f"{name} ~ {TERMS}", stabilize="v", **options)


def test_arrays_with_gaps_give_what_the_formula_does(kind, build):
    cls, name, options = kind
    data = DATA.assign(x=DATA.x.where(DATA.g % 9 > 0), **{name: DATA[name].where(DATA.g != 4)})
    x, numerator = design(data, "x", "w", "v"), design(data, "v")
    model = cls(data[name].to_numpy(), x, stabilize=numerator, missing="drop", **options)
    fit, expected = model.fit(), build(data).fit()
    assert_same(fit, expected)
    assert fit.n_dropped == expected.n_dropped == 45
    np.testing.assert_allclose(fit.weights, expected.weights)
    assert_same(build(data, subset=data.g > 20).fit(), build(data[data.g > 20]).fit())


def test_counts_stand_for_repeated_rows(build):
    counts = 1 + DATA.g % 3
    fit, repeated = build(DATA, freq_weights=counts).fit(), DATA.loc[DATA.index.repeat(counts)]
    expected = build(repeated).fit()
    assert_same(fit, expected)
    np.testing.assert_allclose(fit.weights[repeated.index], expected.weights)
    pd.testing.assert_frame_equal(fit.balance(), expected.balance(), atol=1e-7)
    pd.testing.assert_series_equal(fit.effective_sample_sizes, expected.effective_sample_sizes)


def test_it_can_be_fitted_again_under_other_weights(build):
    weights = (DATA.g % 4 > 0) * DATA.sw
    again = problem_of(build(DATA)).reweighted(weights.to_numpy(), None).model.fit()
    expected = build(DATA[weights > 0], weights="sw").fit()
    assert_same(again, expected)
    np.testing.assert_allclose(again.weights[weights > 0], expected.weights, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_its_derivative_serves_every_covariance(build, cov_type):
    model = build(DATA, groups="g", weights="sw")
    fit = model.fit(cov_type=cov_type)
    assert fit.derivative == "analytic"
    assert_same(fit, model.fit(cov_type=cov_type, derivative="numeric"), 1e-5)


def test_the_units_of_the_covariates_do_not_matter(build):
    rescaled = build(DATA.assign(x=2000 + 1e3 * DATA.x, w=1e-6 * DATA.w)).fit()
    np.testing.assert_allclose(rescaled.weights, build(DATA).fit().weights, rtol=1e-6)


def reloaded(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return mest.load(io.BytesIO(file.getvalue()))


def test_saving(build):
    fit = build(DATA).fit()
    whole, bare = reloaded(fit), reloaded(fit, remove_data=True)
    pd.testing.assert_series_equal(whole.weights, fit.weights)
    for other in (whole, bare):
        assert type(other) is type(fit) and str(other.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(other.balance(), fit.balance())
        np.testing.assert_array_equal(other.predict(DATA[:4]), fit.predict(DATA[:4]))
    with pytest.raises(mest.MestError, match="data were removed"):
        bare.weights  # noqa: B018


@pytest.mark.parametrize(("fit", "name"), [(treatment, "a"), (observation, "seen")])
def test_saving_over_time(fit, name):
    data = PANEL.assign(t=pd.Timestamp(2020, 1, 1) + pd.to_timedelta(PANEL.t, "D"))
    fit = fit(f"{name} ~ x", data, at_risk=data.g > 5, **BY_TIME)
    pd.testing.assert_series_equal(reloaded(fit).weights, fit.weights)
    bare = reloaded(fit, remove_data=True)
    pd.testing.assert_frame_equal(bare.balance(), fit.balance())
    pd.testing.assert_series_equal(bare.predict(data), fit.predict())


# In a stack


def weighted_mean(params, models, data):
    return np.where(data.x.notna(), models["t"].weights * data.a * (data.y - params[0]), 0)


def test_a_target_reads_the_weights_which_are_missing_where_the_model_has_no_row():
    data = DATA.assign(x=DATA.x.where(DATA.g > 3))
    fit, rows = treatment("a ~ x", data), data.x.notna().to_numpy()
    results = mest.stack({"t": fit}, data, weighted_mean, ["mean"], groups="g").fit()

    def pipeline(v):
        weights = v[rows] * data.a[rows] / chance(data[rows], "a", ["x"], v[rows])
        return [np.average(data.y[rows], weights=weights)]

    assert_follows(results, pipeline, len(data), data.g, ["mean"])
    unmasked = mest.stack({"t": fit}, data, lambda p, m, d: m["t"].weights * (d.y - p[0]), ["mean"])
    with pytest.raises(mest.DataError, match="Model 't' cannot predict for rows"):
        unmasked.fit()


def test_a_weight_model_follows_a_generated_covariate():
    first = mest.GLM.from_formula("w ~ x", DATA).fit()
    data = DATA.assign(r=first.resid)
    fit = treatment("a ~ r + v", data, stabilize="r", method="cbps")
    follows = mest.depends(fit, columns={"r": lambda m, d: d.w - m["first"].predict()})
    results = mest.stack({"first": first, "t": follows}, data, weighted_mean, ["mean"]).fit()

    def pipeline(v):
        r = DATA.w - design(DATA, "x") @ least_squares(design(DATA, "x"), DATA.w, v)
        below, above = (
            arm_weights(design(DATA, r, *more), CODES["a"], v, "cbps") for more in (["v"], [])
        )
        return [np.average(DATA.y, weights=v * DATA.a * below / above)]

    assert_follows(results, pipeline, len(DATA), names=["mean"])


def test_weights_that_bypass_the_stack_are_noticed():
    fit = treatment(f"arm ~ {TERMS}", method="entropy")
    line = mest.GLM.from_formula("y ~ arm", DATA, weights=fit.weights).fit()
    with pytest.warns(mest.MestWarning, match="takes its weights as known.*model 't'"):
        mest.stack({"t": fit, "line": line}, DATA).fit()
    with pytest.warns(mest.MestWarning, match="uses the fit of model 't' itself"):
        mest.stack({"t": fit}, DATA, lambda p, m, d: fit.weights * (d.y - p[0]), ["mean"]).fit()


def test_only_a_weight_model_has_weights_and_only_for_the_rows_as_they_were():
    other = mest.GLM.from_formula("a ~ x", DATA).fit()
    with pytest.raises(mest.DataError, match="'t' cannot give weights: it is no TreatmentWeights"):
        mest.stack({"t": other}, DATA, weighted_mean, ["mean"]).fit()
    fit = treatment("a ~ x")
    data = DATA.assign(h=fit.weights)
    outcome = mest.GLM.from_formula("y ~ a + h", data).fit()
    columns = {"h": lambda m, d: m["t"].weights}
    models = {"t": fit, "y": mest.depends(outcome, columns=columns, on_override="recompute")}
    with pytest.raises(mest.DataError, match="rows as they were, so 'a' cannot be set"):
        mest.stack(models, data, lambda p, m, d: m["y"].predict(a=1) - p[0], ["mean"]).fit()


def test_a_stack_keeps_the_periods_of_a_unit_together():
    fit = treatment("a ~ x", PANEL, **BY_TIME)
    assert mest.stack({"t": fit}, PANEL, weighted_mean, ["mean"]).fit().n_units == 200
    with pytest.raises(mest.DataError, match="split the groups"):
        mest.stack({"t": fit}, PANEL, weighted_mean, ["mean"], groups="t")
