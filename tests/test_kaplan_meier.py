"""Survival curves against R, closed forms and plain code, alone and with everything else."""

import io
import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, dataset
from numpy.testing import assert_allclose
from pipelines import assert_follows, design, logistic
from plain_curves import STATISTICS, TIMES, cohort, periods, plain_curves
from scipy.special import expit

import mest

R = json.loads((Path(__file__).parent / "reference" / "curves.json").read_text())
DATA = cohort()


def model(formula="time ~ a", data=DATA, **options):
    return mest.KaplanMeier.from_formula(
        formula, data, **{"status": "dead", "times": TIMES, **options}
    )


def lung(formula="time ~ sex", **options):
    data = dataset("survival", "cancer").assign(
        dead=lambda d: d.status - 1,
        w=lambda d: 0.5 + d.age % 7 / 4,
        site=lambda d: d.inst.fillna(0),
        late=lambda d: np.minimum(d.age % 5 * 20, d.time - 1),
    )
    return model(formula, data, times=[100, 310, 600], **options)


def heart():
    data = dataset("survival", "heart").assign(w=lambda d: 1 + d.start / 50 + d.surgery)
    options = {"entry": "start", "groups": "id", "weights": "w", "times": [30, 100, 300]}
    return model("stop ~ transplant", data, status="event", **options)


def mgus(statistic="risk", **options):
    data = dataset("survival", "mgus2").assign(
        time=lambda d: np.where(d.pstat == 1, d.ptime, d.futime),
        end=lambda d: np.where(d.pstat == 1, 1, 2 * d.death),
        w=lambda d: 0.5 + d.age % 7 / 4,
        site=lambda d: d.id % 40,
        late=lambda d: np.minimum(d.age % 4 * 3, d.time - 1),
    )
    options |= {"status": "end", "cause": 1, "statistic": statistic, "times": [24, 120, 240]}
    return model("time ~ sex", data, **options)


AS_IN_R = {
    "greenwood": lung,
    "one curve": lambda: lung("time ~ 1"),
    "two factors": lambda: lung("time ~ sex + I(age > 65)"),
    "weights": lambda: lung(weights="w"),
    "clusters": lambda: lung(weights="w", groups="site"),
    "entry": lambda: lung(entry="late"),
    "counting process": heart,
    "rmst": lambda: lung(statistic="rmst"),
    "weighted rmst": lambda: lung(statistic="rmst", weights="w", groups="site"),
    "incidence": mgus,
    "weighted incidence": lambda: mgus(weights="w"),
    "clustered incidence": lambda: mgus(weights="w", groups="site"),
    "incidence with entry": lambda: mgus(entry="late"),
    "time free of a cause": lambda: mgus("rmst"),
}


@pytest.mark.parametrize("name", AS_IN_R)
def test_matches_survfit(name):
    results = AS_IN_R[name]().fit()
    assert_allclose(results.params, R[name]["params"], rtol=1e-8)
    assert_allclose(results.bse, R[name]["bse"], rtol=1e-8)


def test_without_censoring_they_are_means():
    data = DATA.assign(dead=1, over=DATA.time > 6, cut=np.minimum(DATA.time, 6))
    for statistic, column in (("survival", "over"), ("rmst", "cut")):
        means = mest.Moments.from_formula(f"{column} ~ a", data, statistics="mean", groups="g")
        assert_same(model(data=data, times=6, statistic=statistic, groups="g").fit(), means.fit())


# Against plain code


@pytest.mark.parametrize("cause", [None, 2])
@pytest.mark.parametrize("statistic", STATISTICS)
def test_rows_are_exact_influences(statistic, cause):
    options = {"statistic": statistic, "cause": cause, "status": "end" if cause else "dead"}
    results = model(entry="entry", weights="sw", groups="g", **options).fit()

    def pipeline(v):
        return plain_curves(DATA, v * DATA.sw, statistic, cause, entry=DATA.entry)

    assert_follows(results, pipeline, len(DATA), DATA.g)


def inverse_propensities(data, v):
    x = design(data, "x")
    p = expit(x @ logistic(x, data.a, v))
    return np.where(data.a == 1, 1 / p, 1 / (1 - p))


@pytest.mark.parametrize("cause", [None, 1])
@pytest.mark.parametrize("statistic", STATISTICS)
def test_adjusted_curves(statistic, cause):
    data = DATA.assign(time=DATA.time.where(DATA.index % 19 > 0))
    treated = mest.TreatmentWeights.from_formula("a ~ x", data, groups="g").fit()
    options = {"statistic": statistic, "cause": cause, "status": "end" if cause else "dead"}
    adjusted = model(
        data=data.sample(frac=1, random_state=3), weights=treated, groups="g", **options
    )
    results = adjusted.fit()

    def pipeline(v):
        weights = v * inverse_propensities(data, v) * data.time.notna()
        return plain_curves(data, weights, statistic, cause)

    assert_follows(results, pipeline, len(data), data.g)
    assert results.derivative == "exact"
    assert_same(adjusted.fit(derivative="numeric"), results, 1e-6)


def test_weights_that_vary_over_counting_process_rows():
    rows = periods()
    by_person = {"groups": "id", "time": "start"}
    stayed = mest.ObservationWeights.from_formula("seen ~ a + x", rows, **by_person).fit()
    options = {"entry": "start", "groups": "id", "times": [1.5, 3], "statistic": "risk"}
    results = model(data=rows, weights=stayed, **options).fit()
    ordered = rows.sort_values(["id", "start"])

    def pipeline(v):
        x = design(ordered, "a", "x")
        factors = ordered.seen / expit(x @ logistic(x, ordered.seen, v))
        weights = v * factors.groupby(ordered.id).cumprod()
        return plain_curves(ordered, weights, "risk", entry=ordered.start, times=[1.5, 3])

    assert_follows(results, pipeline, len(rows), ordered.id)


def test_in_a_stack():
    ps = mest.GLM.from_formula("a ~ x", DATA, family=sm.families.Binomial()).fit()

    def inverse(models, data):
        p = models["ps"].predict()
        return data.a / p + (1 - data.a) / (1 - p)

    def target(params, models, data):
        risks = models["km"].params
        return risks["a=1, time=6"] / risks["a=0, time=6"] - params[0] + 0 * data.x

    curves = model(statistic="risk", weights=inverse_propensities(DATA, np.ones(len(DATA)))).fit()
    members = {"ps": ps, "km": mest.depends(curves, weights=inverse)}
    stacked = mest.stack(members, DATA, target, ["ratio"], groups="g")

    def pipeline(v):
        risks = plain_curves(DATA, v * inverse_propensities(DATA, v), "risk")
        return [risks[0], risks[3] / risks[1]]

    assert_follows(stacked.fit(), pipeline, len(DATA), DATA.g, ["km.a=0, time=3", "ratio"])
    with pytest.raises(mest.DataError, match="'HC3'.*KaplanMeier.*risk sets"):
        stacked.fit(cov_type="HC3")
    with pytest.raises(mest.MestError, match="score test.*KaplanMeier"):
        stacked.fit().score_test("ratio = 1")


def test_a_stacks_weights_reach_the_risk_sets():
    stacked = mest.stack({"km": model().fit()}, DATA, weights="sw").fit()
    assert_same(stacked, model(weights="sw").fit())


def test_a_stack_of_some_rows_and_text_levels():
    data = DATA.assign(a=DATA.a.map({0: "old", 1: "new"}).where(DATA.index % 11 > 0))
    alone = model(data=data).fit()
    assert_same(mest.stack({"km": alone}, data.sample(frac=1, random_state=0)).fit(), alone)


# Inputs


def test_names_and_contrasts():
    results = model(times=[6, 0.5 + 2]).fit()
    names = ["a=0, time=6", "a=0, time=2.5", "a=1, time=6", "a=1, time=2.5"]
    assert list(results.params.index) == names
    assert results.grid.to_dict("list") == {"a": [0, 0, 1, 1], "time": [6, 2.5, 6, 2.5]}
    test = results.t_test("a=1, time=6 = a=0, time=6")
    difference = results.transform(lambda p: p[names[2]] - p[names[0]])
    assert_allclose([test.sd[0], difference.bse.iloc[0]], np.hypot(*results.bse.iloc[[0, 2]]))
    assert list(model("time ~ 1").fit().params.index) == ["time=3", "time=6"]
    later = model()
    later.times = (7.0,)
    assert later.fit().params.equals(model(times=7).fit().params)
    assert results.wald_test_terms().table.df_constraint.sum() == 4


def test_levels_keep_their_order_and_only_those_with_rows():
    data = DATA.assign(
        arm=pd.Categorical(DATA.a.map({0: "z", 1: "b"}), ["z", "none", "b"]),
        old=(DATA.x > 0) & (DATA.a == 1),
    )
    for formula in ("time ~ arm + old", "time ~ arm * old", "time ~ 0 + C(arm, Sum):old"):
        grid = model(formula, data, times=3).fit().grid
        assert grid.to_numpy().tolist() == [["z", False, 3], ["b", False, 3], ["b", True, 3]]
    flipped = model("time ~ C(a, levels=[1, 0])").fit()
    assert_allclose(flipped.params, model().fit().params[flipped.params.index])


def test_arrays_give_the_same():
    expected, labels = model(entry="entry").fit(), DATA.a.map({0: "x", 1: "y"})
    for convert in (lambda v: v, np.asarray, list):
        time, arm, dead, entry = map(convert, (DATA.time, labels, DATA.dead == 1, DATA.entry))
        results = mest.KaplanMeier(time, arm, status=dead, entry=entry, times=TIMES).fit()
        assert_same(results, expected)
    assert results.params.index[0] == "level=x, time=3"
    gaps = labels.where(DATA.index % 9 > 0)
    with pytest.raises(mest.DataError, match="missing"):
        mest.KaplanMeier(DATA.time, gaps, status=DATA.dead, times=TIMES)
    dropped = mest.KaplanMeier(DATA.time, gaps, status=DATA.dead, times=TIMES, missing="drop")
    assert_same(dropped.fit(), model(data=DATA[gaps.notna()]).fit())


def test_causes_may_be_labels():
    data = DATA.assign(why=DATA.end.map({0: 0, 1: "relapse", 2: "death"}))
    expected = model(status="end", cause=2, statistic="risk").fit()
    assert_same(model(data=data, status="why", cause="death", statistic="risk").fit(), expected)
    assert_allclose(model(status="end", cause=2).fit().params, 1 - expected.params)
    assert "Aalen–Johansen" in (text := expected.summary().as_text()) and "Risk of cause 2" in text


def test_splitting_follow_up_changes_nothing():
    # The halves meet only up to rounding.
    first = DATA.assign(time=DATA.time * 0.1 * 5, entry=0.0, dead=0)
    split = pd.concat([first, DATA.assign(entry=(DATA.time / 3) * 1.5)]).reset_index(names="id")
    assert_same(model(data=split, entry="entry", groups="id").fit(), model().fit())


def test_times_that_differ_by_rounding_are_tied():
    tenths = DATA.assign(time=np.where(DATA.dead, DATA.time * 0.1, DATA.time / 10))
    assert (tenths.time != DATA.time / 10).any()
    assert_same(model(data=tenths, times=[0.3, 0.6]).fit(), model().fit())


@pytest.mark.parametrize("groups", [{}, {"groups": "g"}])
def test_freq_weights_and_rows_of_weight_zero(groups):
    expanded = DATA.loc[DATA.index.repeat(DATA.fw)].reset_index(drop=True)
    options = {"weights": "sw", "entry": "entry", **groups}
    assert_same(model(freq_weights="fw", **options).fit(), model(data=expanded, **options).fit())
    idle = DATA.assign(sw=DATA.sw * (DATA.fw > 0), a=DATA.a.mask((DATA.fw == 0) & (DATA.x > 1), 7))
    idle["time"] = idle.time.mask((idle.sw == 0) & (idle.x < -1))
    assert_same(model(data=idle, **options).fit(), model(data=DATA[DATA.fw > 0], **options).fit())


def changed(column, value, rows=(4,)):
    return DATA.assign(**{column: DATA[column].mask(DATA.index.isin(rows), value)})


BAD = {
    "'time' is negative in rows 4": {"data": changed("time", -1)},
    "entry is negative in rows 4": {"data": changed("entry", -1), "entry": "entry"},
    "entry is not before the time 'time' in rows 4": {
        "data": changed("entry", DATA.time),
        "entry": "entry",
    },
    "status must be 1 for an event.*give cause=": {"status": "end"},
    "status must be 1.*'yes'": {"status": DATA.dead.map({0: "no", 1: "yes"})},
    "needs status": {"status": None},
    "no events: status is 0": {"data": DATA.assign(dead=0)},
    "no events.*that counts": {"weights": 1 - DATA.dead},
    "no events of cause 3": {"status": "end", "cause": 3},
    "other than 0": {"status": "end", "cause": 0},
    "neither 0 nor a cause in rows 4": {"status": changed("end", -9).end, "cause": 1},
    "Replace the label for censoring": {
        "status": DATA.end.map({0: "censored", 1: "relapse", 2: "death"}),
        "cause": "death",
    },
    "Follow-up for a=1 ends at 5.*times 6": {"data": DATA[(DATA.a == 0) | (DATA.time < 6)]},
    "Follow-up for a=0 ends at 5": {"weights": 1.0 * ((DATA.a == 1) | (DATA.time < 6))},
    "times must be the times": {"times": None},
    r"times must be the times.*\[\]": {"times": []},
    "not negative": {"times": [-1, 2]},
    "finite": {"times": [np.nan]},
    "repeats 3": {"times": [3, 3.0]},
    "Did you mean 'rmst'": {"statistic": "RMST"},
    "one column of times": {"formula": "time + dead ~ a"},
    "Unknown missing": {"missing": "none"},
    "Every weight is zero": {"weights": 0 * DATA.sw},
    "'x' has 1,200 levels": {"formula": "time ~ x", "data": cohort(1200)},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(mest.DataError, match=message):
        model(**BAD[message])


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("weights", [None, "known", "estimated"])
def test_an_estimate_at_its_end_has_no_test(statistic, weights):
    data = DATA.assign(time=np.minimum(DATA.time, 8), dead=DATA.dead | (DATA.time >= 8))
    treated = mest.TreatmentWeights.from_formula("a ~ x", data).fit()
    weights = {None: None, "known": "sw", "estimated": treated}[weights]
    with pytest.warns(mest.MestWarning, match="No row moves 'a=0, time=0.5'"):
        results = model(data=data, times=[0.5, 3, 8], statistic=statistic, weights=weights).fit()
    is_flat = np.tile([True, False, statistic != "rmst"], 2)
    ends = {"survival": [1, 0], "risk": [0, 1], "rmst": [0.5]}[statistic]
    assert results.params[is_flat].tolist() == ends * 2
    assert (results.summary_frame().iloc[:, 1:].isna().all(axis=1) == is_flat).all()
    assert np.isnan(results.t_test("a=0, time=0.5 = a=1, time=3").pvalue)
    others = model(data=data, times=3, statistic=statistic, weights=weights).fit()
    assert_allclose(results.bse[others.bse.index], others.bse)


def test_an_empty_risk_set_is_reported():
    data = DATA.assign(entry=np.where(DATA.time > 4, 4.5, 0.25))
    with pytest.warns(mest.MestWarning, match="Nobody is at risk between 4 and 4.5"):
        results = model("time ~ 1", data, entry="entry").fit()
    assert "first entry, which is at 0.25" in " ".join(results.summary().as_text().split())


def test_what_does_not_apply_is_refused():
    results = model().fit()
    for cov_type in ("HC2", "HC3", "CR2", "fay-graubard"):
        with pytest.raises(mest.DataError, match=f"'{cov_type}'.*KaplanMeier.*risk sets"):
            results.get_robustcov_results(cov_type)
    with pytest.raises(mest.DataError, match="HC2"):
        model().fit(cov_type="HC2", cov_kwds={"df": "satterthwaite"})
    with pytest.raises(mest.MestError, match="score test.*KaplanMeier"):
        results.conf_int(method="score")
    with pytest.raises(mest.MestError, match="KaplanMeier does not predict"):
        results.margins()
    dask = pytest.importorskip("dask.dataframe")
    with pytest.raises(mest.DataError, match="KaplanMeier is not available on Dask"):
        model(data=dask.from_pandas(DATA, npartitions=2))


def test_saving():
    treated = mest.TreatmentWeights.from_formula("a ~ x", DATA).fit()
    results = model(status="end", cause=1, entry="entry", weights=treated).fit()
    for remove_data in (False, True):
        results.save(file := io.BytesIO(), remove_data=remove_data)
        loaded = pickle.loads(file.getvalue())
        assert loaded.summary().as_text() == results.summary().as_text()
        assert loaded.grid.equals(results.grid)
    assert_same(pickle.loads(pickle.dumps(results)).model.fit(), results)


def test_memory_is_linear():
    data = cohort(40_000).assign(time=lambda d: d.time + d.x % 1)
    tracemalloc.start()
    model(data=data, entry="entry").fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * len(data)


def test_a_status_of_one_and_two():
    with pytest.raises(mest.DataError, match="subtract 1.*give cause="):
        model(status=DATA.dead + 1)
    with pytest.warns(mest.MestWarning, match="none is censored.*subtract 1"):
        results = model(status=DATA.dead + 1, cause=2).fit()
    assert "No row has status 0" in results.summary().as_text()


def test_a_restricted_mean_starts_at_zero_under_delayed_entry():
    later = DATA.assign(time=DATA.time + 60, entry=60)
    found = model(data=later, entry="entry", statistic="rmst", times=66).fit()
    assert_allclose(found.params - 60, model(statistic="rmst", times=6).fit().params)


def test_dates_and_durations_are_no_outcome():
    days = pd.to_timedelta(DATA.time, "D")
    dates = pd.Timestamp("2020-01-01") + days
    for time in (days, dates, dates.dt.strftime("%Y-%m-%d")):
        data = DATA.assign(time=time)
        with pytest.raises(mest.DataError, match=r"days\. An outcome must be numbers\.$"):
            model(data=data)
        with pytest.raises(mest.DataError, match=r"days\. An outcome must be numbers\.$"):
            mest.CoxPH.from_formula("time ~ a", data, status="dead")
