"""The Cox model against R's survival and against its definition."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_cov, assert_matches, assert_same, dataset
from pipelines import assert_follows, design, least_squares, logistic
from plain_cox import PlainCox, cohort, split
from scipy.special import expit

import mest
from mest.models.survival.risk_sets import RiskSets

R = json.loads((Path(__file__).parent / "reference" / "cox.json").read_text())
DATA = cohort()
N, X = len(DATA), DATA[["a", "x"]].to_numpy(float)
EVERYTHING = {"entry": "start", "strata": "s", "offset": "o"}
TIES = pytest.mark.parametrize("ties", ["efron", "breslow"])


def cox(data=DATA, formula="time ~ a + x", **kwargs):
    return mest.CoxPH.from_formula(formula, data, **{"status": "died", **kwargs})


def lung():
    data = dataset("survival", "cancer").rename(columns={"ph.ecog": "ecog"})
    data = data.dropna(subset=["inst", "ecog"])
    years = np.ceil(data.time / 365)
    data = data.assign(months=np.ceil(data.time / 30), died=data.status - 1, w=data.age / 60)
    return data.assign(exit=data.age + years)


def real_model(name, ties):
    if name == "plain":
        data = dataset("survival", "veteran")
        return cox(data, "time ~ trt + karno + celltype", status="status", ties=ties)
    if name == "heart":
        options = {"status": "event", "entry": "start", "groups": "id", "ties": ties}
        return cox(dataset("survival", "heart"), "stop ~ age + surgery + transplant", **options)
    if name == "recurrent":
        data = dataset("survival", "cgd")
        options = {"status": "status", "entry": "tstart", "groups": "id", "strata": "hos.cat"}
        return cox(data, "tstop ~ treat + age", weights=data.weight / 40, ties=ties, **options)
    formula, options = {
        "months": ("months ~ age + sex", {}),
        "weights": ("months ~ age + sex", {"weights": "w"}),
        "clusters": ("months ~ age + ecog", {"weights": "w", "strata": "sex", "groups": "inst"}),
        "offset": ("months ~ sex + ecog", {"offset": "w"}),
        "entry": ("exit ~ sex + ecog", {"entry": "age"}),
    }[name]
    return cox(lung(), formula, ties=ties, **options)


@TIES
@pytest.mark.parametrize(
    "name", ["plain", "months", "weights", "clusters", "offset", "entry", "heart", "recurrent"]
)
def test_against_r(name, ties):
    model, expected = real_model(name, ties), R[f"{name} {ties}"]
    results = model.fit()
    # patsy puts factors first, and R keeps the formula's order.
    names = results.params.index
    order = np.argsort([model.formula.index(n.partition("[")[0]) for n in names], kind="stable")
    ordered = results.transform(lambda params: params[order])
    assert_matches(ordered, expected["params"], expected["cov"], 1e-8)
    assert results.llf == pytest.approx(expected["llf"], rel=1e-10)
    score = results.score_test(np.eye(len(names))).statistic
    assert score == pytest.approx(expected["robust_score"], rel=1e-7)
    if model.groups is None:
        dfbeta = results.influence().to_numpy()[:5, order]
        np.testing.assert_allclose(dfbeta, expected["first_dfbeta"], rtol=1e-7)
    if model.weights is None:
        naive = model.fit(cov_type="nonrobust").cov_params().iloc[order, order]
        assert_cov(naive, expected["naive"], 1e-8)


@TIES
@pytest.mark.parametrize("options", [{}, EVERYTHING], ids=["plain", "everything"])
@pytest.mark.parametrize("derivative", ["auto", "exact", "numeric"])
def test_follows_the_plain_pipeline(ties, options, derivative):
    results = cox(weights="sw", groups="g", ties=ties, **options).fit(derivative=derivative)

    def pipeline(v):
        return PlainCox(DATA, X, v * DATA.sw, ties, **options).params

    assert_follows(results, pipeline, N, DATA.g)


def inverse_probabilities(v):
    columns = design(DATA, "x", "u")
    treated, seen = (expit(columns @ logistic(columns, DATA[y], v)) for y in ("a", "seen"))
    return np.where(DATA.a, 1 / treated, 1 / (1 - treated)) * DATA.seen.to_numpy() / seen


@TIES
def test_estimated_weights(ties):
    treated = mest.TreatmentWeights.from_formula("a ~ x + u", DATA).fit()
    seen = mest.ObservationWeights.from_formula("seen ~ x + u", DATA).fit()
    data = DATA.assign(time=DATA.time.where((DATA.seen == 1) | (DATA.u > 0)))
    results = cox(data, weights=treated * seen, ties=ties, **EVERYTHING).fit()
    assert results.derivative == "exact"

    def pipeline(v):
        return PlainCox(DATA, X, v * inverse_probabilities(v), ties, **EVERYTHING).params

    assert_follows(results, pipeline, N)
    assert results.llf == pytest.approx(
        cox(weights=inverse_probabilities(np.ones(N)), ties=ties, **EVERYTHING).fit().llf
    )


def test_in_a_stack_with_a_generated_regressor():
    first = mest.GLM.from_formula("x ~ u + a", DATA).fit()
    data = DATA.assign(r=first.resid)
    fit = cox(data, "time ~ a + r", strata="s", entry="start").fit()
    second = mest.depends(fit, columns={"r": lambda m, d: d.x - m["first"].predict()})

    def target(params, models, data):
        return models["cox"].predict(a=1) - params[0]

    results = mest.stack({"first": first, "cox": second}, data, target, ["ratio"]).fit()

    def pipeline(v):
        columns = design(DATA, "u", "a")
        r = DATA.x - columns @ least_squares(columns, DATA.x, v)
        params = PlainCox(DATA, np.column_stack([DATA.a, r]), v, entry="start", strata="s").params
        return [*params, np.average(np.exp(params[0] + params[1] * r), weights=v)]

    assert results.derivative == "exact"
    assert_follows(results, pipeline, N, names=["cox.a", "cox.r", "ratio"])


@TIES
@pytest.mark.parametrize("cov_type", ["HC1", "nonrobust"])
@pytest.mark.parametrize("options", [{}, {"groups": "g", "weights": "sw", **EVERYTHING}])
def test_freq_weights_equal_expanded_rows(ties, cov_type, options):
    expanded = DATA.loc[DATA.index.repeat(DATA.fw)].reset_index(drop=True)
    expected = cox(expanded, ties=ties, **options).fit(cov_type=cov_type)
    counted = cox(freq_weights="fw", ties=ties, **options).fit(cov_type=cov_type)
    assert_same(counted, expected)
    assert counted.llf == pytest.approx(expected.llf)


def test_a_stack_gives_its_freq_weights_to_efrons_rule():
    fit = sm.PHReg(DATA.time, DATA[["a", "x"]], DATA.died, ties="efron").fit()
    for member in (fit, cox().fit()):
        stacked = mest.stack({"m": member}, DATA, freq_weights="fw").fit()
        assert_same(stacked, cox(freq_weights="fw").fit())


@TIES
def test_rows_of_weight_zero_count_for_nothing(ties):
    wild = DATA.assign(x=DATA.x.where(DATA.seen == 1, 1e12), o=DATA.o.where(DATA.seen == 1, 1e5))
    weighted = cox(wild, weights="seen", ties=ties, **EVERYTHING).fit()
    kept = cox(DATA[DATA.seen == 1], ties=ties, **EVERYTHING).fit()
    assert_same(weighted, kept)
    assert weighted.llf == pytest.approx(kept.llf)


@TIES
def test_model_based_covariance_under_weights(ties):
    """Each row's events have the model's intensity, and enter the score times the row's weight."""
    plain = PlainCox(DATA, X, DATA.sw, ties, **EVERYTHING)
    risks = plain.at_risk * plain.v * plain.risk()
    shares = risks / risks.sum(axis=1, keepdims=True)
    gaps = X - (shares @ X)[:, None]
    meat = np.einsum("s,si,i,sij,sik->jk", plain.weights, shares, plain.v, gaps, gaps)
    inverse = np.linalg.inv(plain.information)
    results = cox(weights=1e3 * DATA.sw, ties=ties, **EVERYTHING).fit(cov_type="nonrobust")
    assert_cov(results.cov_params(), inverse @ meat @ inverse, 1e-9)


def test_strata_may_be_any_labels():
    codes = pd.factorize(DATA.s + DATA.f)[0]
    treated = mest.TreatmentWeights.from_formula("a ~ x", DATA).fit()
    expected = cox(strata=codes, weights=treated).fit().margins(times=2)
    for strata in (DATA[["s", "f"]], [f"0{code}" for code in codes], DATA.s + DATA.f):
        assert_same(cox(strata=strata, weights=treated).fit().margins(times=2), expected)
    assert cox(strata=DATA[["s", "f"]].where(DATA.u < 1)).fit().n_dropped == (DATA.u >= 1).sum()


def test_splitting_follow_up_changes_nothing():
    assert_same(cox(split(DATA), entry="start", groups="person").fit(), cox().fit())


def test_times_that_differ_by_rounding_are_tied():
    time = np.where(DATA.u > 0, DATA.time * 0.1, DATA.time / 10)
    assert len(set(time)) > DATA.time.nunique()
    assert_same(cox(DATA.assign(time=time)).fit(), cox().fit())


def test_sums_over_risk_sets():
    rng, strata = np.random.default_rng(0), pd.factorize(DATA.s)[0]
    time = DATA.time.to_numpy() + rng.random(N)
    sets = RiskSets.of(time, DATA.died.to_numpy() == 1, DATA.start.to_numpy(), strata, True)
    slots = np.arange(len(sets))[:, None]
    at_risk = (sets.enters < slots) & (slots <= sets.leaves)
    rows, values = rng.normal(size=(N, 2)), rng.normal(size=(len(sets), 2))
    for careful in (False, True):
        np.testing.assert_allclose(sets.of_those_at_risk(rows, careful), at_risk @ rows, atol=1e-12)
        np.testing.assert_allclose(
            sets.while_at_risk(values, careful), at_risk.T @ values, atol=1e-12
        )


def test_risks_far_apart_are_not_lost_in_running_sums():
    """An offset that depends only on the period and the stratum is part of the baseline."""
    rows = split(DATA)
    shifted = rows.assign(o=20.0 * rows.start + 60 * (rows.s == "south"))
    options = {"entry": "start", "strata": "s", "groups": "person"}
    assert_same(cox(shifted, offset="o", **options).fit(), cox(rows, **options).fit())


def test_location_and_scale_of_covariates_do_not_matter():
    moved = cox(DATA.assign(x=1e-6 * (DATA.x + 1e6))).fit()
    assert_same(moved.transform(lambda p: p * np.array([1, 1e-6])), cox().fit(), 1e-7)


@pytest.mark.parametrize(
    "options", [{"start_params": [300, -200]}, {"method": "hybr"}, {"maxiter": 20}]
)
def test_other_ways_to_the_root(options):
    assert_same(cox().fit(**options), cox().fit(), 1e-6)


@pytest.mark.parametrize("formula", ["time ~ a + x", "time ~ x + rare"])
def test_a_start_from_some_of_the_rows_changes_nothing(formula, monkeypatch):
    model = cox(DATA.assign(rare=1.0 * (DATA.index < 4)), formula, **EVERYTHING)
    expected = model.fit()
    monkeypatch.setattr("mest.models.survival.cox_problem._PILOT_ROWS", N // 8)
    assert_same(model.fit(), expected)


def test_formulas_have_no_intercept():
    results = cox(formula="time ~ f * x").fit()
    assert list(results.params.index) == ["f[T.q]", "f[T.r]", "x", "f[T.q]:x", "f[T.r]:x"]
    assert list(results.wald_test_terms().table.df_constraint) == [2, 1, 2]
    assert_same(cox(formula="time ~ 0 + f * x").fit(), results)
    assert_same(mest.CoxPH(DATA.time, X, DATA.died == 1).fit(), cox().fit())


def test_predictions_and_summary():
    results = cox(**EVERYTHING).fit()
    linear = X @ results.params.to_numpy() + DATA.o
    np.testing.assert_allclose(results.predict(), np.exp(linear))
    np.testing.assert_allclose(results.predict(DATA[:5], which="linear"), linear[:5])
    band = results.get_prediction({"a": [1], "x": [0.0], "o": [0.0]}).conf_int()[0]
    np.testing.assert_allclose(band, np.exp(results.conf_int().loc["a"]))
    text = results.summary(exp=True).as_text()
    assert f"{np.exp(results.params['a']):.4f}" in text and "Efron" in text and "No. strata" in text
    llf = results.llf
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    np.testing.assert_allclose(loaded.predict(DATA[:5]), np.exp(linear[:5]))
    assert loaded.llf == llf


def test_a_subclass_with_a_psi_of_its_own():
    class Ridge(mest.CoxPH):
        def psi(self, params):
            return super().psi(params) - 10 * params / self.nobs

    results = Ridge(DATA.time, X, DATA.died).fit()
    score = cox().psi(results.params.to_numpy()).sum(axis=0)
    np.testing.assert_allclose(score, 10 * results.params, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3", "CR2", "CR3", "fay-graubard"])
def test_leverage_corrections_are_refused(cov_type):
    fit, treated = cox().fit(), mest.TreatmentWeights.from_formula("a ~ x", DATA).fit()
    for results in (
        fit,
        fit.margins(times=[3]),
        cox(weights=treated, groups="g").fit(),
        mest.stack({"m": fit, "other": treated}, DATA).fit(),
    ):
        with pytest.raises(mest.DataError, match=f"{cov_type}.*CoxPH.*risk sets.*jackknife"):
            results.get_robustcov_results(cov_type)


def test_a_stacked_phreg_warns_of_leverage_corrections():
    model = mest.stack({"m": sm.PHReg(DATA.time, DATA[["a", "x"]], DATA.died).fit()}, DATA)
    with pytest.warns(mest.MestWarning, match="PHReg.*risk sets"):
        assert (model.fit(cov_type="HC3").bse > model.fit().bse).all()


def test_strata_within_groups_have_a_leverage():
    """Their likelihoods are separate, so HC3 is one Newton step from each unit's absence."""
    data = DATA.assign(site=DATA.index % 10)
    results = cox(data, strata="site", groups="site").fit(cov_type="HC3")
    steps, params = [], results.params.to_numpy()
    for site in range(10):
        rest = cox(data[data.site != site], strata="site")
        steps.append(np.linalg.solve(rest.jacobian(params), rest.psi(params).sum(axis=0)))
    assert_cov(results.cov_params(), np.transpose(steps) @ steps, 1e-8)


def test_the_advice_for_few_units_can_be_followed():
    text = cox(groups=DATA.index % 10).fit().summary().as_text()
    assert "jackknife" in text and "HC2" not in text


def test_dask_is_refused():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    with pytest.raises(mest.DataError, match="CoxPH is not available on Dask"):
        cox(frame)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"time": DATA.time - 2}, {}, "negative"),
        ({"start": DATA.time}, {"entry": "start"}, "entry is not before"),
        ({"died": DATA.died + 1}, {}, "status must be 1"),
        ({"died": DATA.s}, {}, "status must be 1"),
        ({"died": 0}, {}, "no events"),
        ({}, {"weights": 1 - DATA.died}, "no events"),
        ({}, {"status": None}, "needs status"),
        ({}, {"ties": "exact"}, "Unknown ties"),
        ({}, {"missing": "none"}, "gap"),
        ({}, {"formula": "time ~ 1"}, "KaplanMeier"),
        ({}, {"formula": "time + died ~ x"}, "one column of times"),
        ({}, {"formula": "Surv(time, died) ~ x"}, "status="),
        ({}, {"formula": "time ~ x + strata(s)"}, "strata="),
        ({"o": 1e4 * DATA.u}, {"offset": "o"}, "overflow"),
        ({"fw": 10**9}, {"freq_weights": "fw"}, "ties='breslow'"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(mest.DataError, match=message):
        cox(DATA.assign(**changes), **options).fit()


@TIES
@pytest.mark.parametrize("start", [None, [0, 0, -25]])
@pytest.mark.parametrize(
    "column",
    [
        1.0 * ((DATA.died == 0) & (DATA.u > 0)),
        1.0 * (DATA.time > 4),
        DATA.time,
        1.0 * (DATA.index == DATA.time.idxmax()),
    ],
    ids=["no events", "events first", "orders the times", "one row"],
)
def test_a_likelihood_without_a_maximum(ties, start, column):
    model = cox(DATA.assign(m=column), "time ~ a + x + m", ties=ties)
    with pytest.raises(mest.IdentificationError, match="no maximum.*estimates of 'm' run"):
        model.fit(start)


def test_a_continuous_column_that_orders_the_times():
    time = np.random.default_rng(0).exponential(size=N)
    with pytest.raises(mest.IdentificationError, match="no maximum.*'m'"):
        cox(DATA.assign(time=time, m=time), "time ~ x + m").fit()


def test_an_outlier_is_not_taken_for_a_runaway():
    data = DATA.assign(x=DATA.x.where(DATA.index != DATA.died.idxmin(), -1e6))
    assert_same(cox(data).fit(), cox(data.drop(DATA.died.idxmin())).fit(), 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("time ~ x + s", {"strata": "s"}, r"column 's\[T.south\]' does not vary"),
        ("time ~ a + x + I(2 * x + 1)", {}, r"columns 'x', 'I\(2 \* x \+ 1\)' are collinear"),
        ("time ~ x + I(0 * x + 0.1)", {}, "does not vary"),
    ],
)
def test_columns_that_the_baseline_absorbs(formula, options, message):
    with pytest.raises(mest.IdentificationError, match=message):
        cox(formula=formula, **options).fit()
