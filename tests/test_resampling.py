"""The jackknife and the bootstrap: definitions, intervals, failures, other rows and saving."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_cov, simulated
from resampled import (
    assert_replicates,
    bootstrap_samples,
    bootstrapped,
    estimates,
    jackknife_samples,
)
from scipy import stats

import mest

DATA = simulated(60)
BINOMIAL = sm.families.Binomial()


def line(data=DATA, formula="y ~ x", **options):
    return mest.GLM.from_formula(formula, data, **options)


def function(psi, data=DATA, **options):
    return mest.FunctionModel(psi, data, ["a"], **options).fit()


# Definitions


def test_jackknife_of_least_squares_is_hc3_times_its_factor():
    expected = smf.ols("y ~ x", DATA).fit(cov_type="HC3").cov_params() * 59 / 60
    results = line().fit(cov_type="jackknife")
    assert_cov(results.cov_params(), expected, 1e-7)
    assert "jackknife (60 replicates)" in str(results.summary())
    assert results.replicates.index.equals(DATA.index)


def test_jackknife_is_centred_on_the_root_itself():
    fit = line().fit(cov_type="jackknife")
    near = line().results(fit.params + 0.05 * fit.bse, cov_type="jackknife")
    assert_cov(near.cov_params(), fit.cov_params(), 1e-7)
    with pytest.warns(mest.MestWarning), pytest.raises(mest.DataError, match="not the root"):
        line().results(fit.params + fit.bse, cov_type="jackknife")


@pytest.mark.parametrize(("groups", "df"), [(None, 58), ("g", 11)])
def test_degrees_of_freedom_are_those_of_the_sandwich(groups, df):
    model = line(groups=groups)
    assert np.isinf(model.fit(cov_type="jackknife").df_inference).all()
    results = model.fit(cov_type="bootstrap", cov_kwds={"reps": 9, "seed": 0}, use_t=True)
    half = stats.t.ppf(0.975, df) * results.replicates.std()
    np.testing.assert_allclose(results.conf_int()[1], results.params + half)


def test_a_seed_fixes_the_draws():
    fit = line().fit()
    first = line().fit(cov_type="Bootstrap", cov_kwds={"reps": 4, "seed": 1}).replicates
    assert first.equals(bootstrapped(fit).replicates)
    assert not first.equals(bootstrapped(fit, seed=2).replicates)
    assert not bootstrapped(fit, seed=None).bse.equals(bootstrapped(fit, seed=None).bse)
    twins = (bootstrapped(fit, seed=np.random.default_rng(5)).bse for _ in range(2))
    assert pd.Series.equals(*twins)
    assert len(mest.Moments(DATA.y, "mean").fit(cov_type="bootstrap").replicates) == 999


def test_order_of_grouped_rows_and_units_without_weight_do_not_matter():
    expected = bootstrapped(line(DATA[DATA.g != 3], groups="g").fit()).replicates.to_numpy()
    shuffled = DATA.sample(frac=1, random_state=0)
    fit = line(shuffled, groups="g", weights=1.0 * (shuffled.g != 3)).fit()
    assert_replicates(bootstrapped(fit), expected)
    assert 3 not in fit.get_robustcov_results("jackknife").replicates.index


def test_huge_counts_are_not_expanded():
    fit = line(DATA.assign(n=10**9), freq_weights="n").fit()
    np.testing.assert_allclose(bootstrapped(fit, 100).bse, fit.bse, rtol=0.25)


# Intervals and transforms


def test_percentile_intervals_are_order_statistics():
    results = bootstrapped(line().fit(), 39)
    ordered = np.sort(results.replicates, axis=0)
    np.testing.assert_allclose(results.conf_int(0.1, "percentile").T, ordered[[1, 37]])
    expected = np.quantile(ordered[:, 1], [0.06, 0.94], method="weibull")
    np.testing.assert_allclose(results.conf_int(0.12, "percentile", "x").loc["x"], expected)
    with pytest.warns(mest.MestWarning, match="at least reps=199"):
        results.conf_int(0.01, "percentile")


def ratio(p):
    return {"ratio": p["x"] / p["Intercept"]}


def test_transform_applies_the_function_to_each_replicate():
    fit = line().fit()
    results = bootstrapped(fit, 19)
    expected = np.exp(results.replicates.x / results.replicates.Intercept)
    first = results.transform(ratio).transform(np.exp)
    later = bootstrapped(fit.transform(ratio).transform(np.exp), 19)
    for each in (first, later):
        np.testing.assert_allclose(each.replicates["ratio"], expected)
        np.testing.assert_allclose(each.conf_int(0.1, "percentile"), [np.sort(expected)[[0, 18]]])
    np.testing.assert_allclose(first.bse, later.bse)


def test_studentized_interval_of_a_transform_of_reported_parameters():
    def analysis(data):
        return mest.Moments(data.p, "std").fit().transform(np.log)

    fit, refits = analysis(DATA), map(analysis, bootstrap_samples(DATA, None, 19, 1))
    t = np.sort([((refit.params - fit.params) / refit.bse).item() for refit in refits])
    expected = [fit.params.item() - t[[18, 0]] * fit.bse.item()]
    first = bootstrapped(mest.Moments(DATA.p, "std").fit(), 19).transform(np.log)
    for results in (first, bootstrapped(fit, 19)):
        np.testing.assert_allclose(results.conf_int(0.1, "studentized"), expected, rtol=1e-6)


def test_an_undefined_transform_is_counted():
    results = bootstrapped(line(formula="y ~ x + iv").fit(), 39)
    edge = results.params["x"] - 0.5 * results.bse["x"]
    count = (results.replicates.x < edge).sum()
    with pytest.warns(mest.MestWarning, match=f"undefined in {count} of the 39"):
        logged = results.transform(lambda p: [np.log(p["x"] - edge), p["x"]])
    assert logged.replicates.isna().sum().tolist() == [count, 0]
    assert "undefined" in str(logged.summary())
    assert np.isfinite(logged.conf_int(0.2, "studentized")).all(axis=None)


def test_a_function_that_has_changed_is_not_applied():
    results, made = bootstrapped(line().fit(), 9), []
    for j in range(2):
        made.append(results.transform(lambda p: 2 * p[j]))  # noqa: B023
    np.testing.assert_allclose(made[0].replicates.f0, 2 * results.replicates.Intercept)
    with pytest.raises(mest.MestError, match="no longer gives"):
        made[0].conf_int(0.2, "studentized")
    with pytest.raises(mest.MestError, match="lost or has changed"):
        bootstrapped(made[0]).replicates  # noqa: B018


# Saving


def reloaded(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return mest.load(io.BytesIO(file.getvalue()))


def test_saved_results_keep_their_draws():
    results = bootstrapped(line().fit(), 19, seed=None)
    shown = results.transform(lambda p: p["x"] ** 2)
    loaded, later = reloaded(shown), reloaded(results).transform(lambda p: p["x"] ** 2)
    expected = shown.conf_int(0.1, "studentized")
    for each in (loaded, later, pickle.loads(pickle.dumps(shown))):
        np.testing.assert_array_equal(each.replicates, shown.replicates)
        np.testing.assert_allclose(each.conf_int(0.1, "studentized"), expected)


def test_replicates_outlive_the_data():
    results = bootstrapped(line().fit(), 19)
    bare = reloaded(results, remove_data=True)
    assert bare.replicates.equals(results.replicates)
    np.testing.assert_allclose(bare.transform(np.exp).replicates, np.exp(results.replicates))
    with pytest.raises(mest.MestError, match="before remove_data"):
        bare.conf_int(0.1, "studentized")
    with pytest.raises(mest.MestError, match="no longer hold"):
        bootstrapped(bare)
    expected = results.conf_int(0.1, "studentized")
    assert reloaded(results, remove_data=True).conf_int(0.1, "studentized").equals(expected)


def test_labels_go_with_the_data():
    results = line(DATA.assign(g="person " + DATA.g.astype(str)), groups="g").fit(
        cov_type="jackknife"
    )
    results.remove_data()
    assert len(results.replicates) == 12
    assert b"person" not in pickle.dumps(results)


def test_loaded_gmm_makes_both_steps_again():
    fit = mest.IV.from_formula("y ~ d", DATA, instruments="~ iv + w").fit(gmm=True)
    assert_replicates(bootstrapped(reloaded(fit)), bootstrapped(fit).replicates.to_numpy())


# Failures


@pytest.mark.parametrize("rare", ["a", "z"])
@pytest.mark.parametrize("kind", ["glm", "quantile", "margins"])
def test_a_lost_level_fails(kind, rare):
    data = DATA.assign(level=np.where(DATA.index < 2, rare, "m"))
    model = (mest.QuantReg if kind == "quantile" else mest.GLM).from_formula("y ~ level + x", data)
    lost = [(sample.level == "m").all() for sample in bootstrap_samples(data, None, 30, 1)]
    fit = model.fit().margins() if kind == "margins" else model.fit()
    with pytest.warns(mest.MestWarning, match=f"{sum(lost)} of the 30 replicates failed"):
        results = bootstrapped(fit, 30)
    assert results.replicates.isna().all(axis=1).tolist() == lost
    assert_cov(results.cov_params(), results.replicates.cov(), 1e-9)
    assert "replicates failed" in str(results.summary())


def test_separation_fails():
    data = pd.DataFrame({"x": np.arange(20.0), "b": 1 * (np.arange(20) > 9)})
    data.loc[4, "b"] = 1
    with pytest.warns(mest.MestWarning, match="1 of the 20 replicates failed.*separat"):
        results = line(data, "b ~ x", family=BINOMIAL).fit(cov_type="jackknife")
    assert results.replicates.dropna().index.tolist() == list(data.index.drop(4))


def test_a_few_failures_are_only_noted():
    data = DATA.assign(rare=1 * (DATA.index < 5))
    failed = sum(not sample.rare.any() for sample in bootstrap_samples(data, None, 200, 1))
    assert 0 < failed <= 2
    results = bootstrapped(line(data, "y ~ rare").fit(), 200)
    assert f"{failed} of the 200 replicates failed" in results.summary().notes[-1]


def test_a_parameter_for_each_cluster_leaves_no_replicate():
    with pytest.raises(mest.DataError, match="20 of the first 20 replicates failed"):
        line(formula="y ~ x + C(g)", groups="g").fit(cov_type="bootstrap")


def test_a_direct_root_that_ignores_weights_is_not_trusted():
    class Unweighted(mest.Hooks):
        def direct_root(self, start):
            return np.array([self.model.endog.mean()])

    class Mean(mest.EstimatingEquationModel, hooks=Unweighted):
        param_names = ("mean",)

        def psi(self, params):
            return self.endog - params[0]

    results = Mean(DATA.y).fit(cov_type="jackknife")
    np.testing.assert_allclose(results.bse, DATA.y.sem())


def test_a_row_that_is_left_out_may_leave_the_domain():
    data = pd.DataFrame({"x": [*np.linspace(0, 1, 12), 4.0]})
    data["y"] = [*(1 / (2 - data.x[:12]) * np.resize([0.9, 1.1], 12)), 5.0]

    def analysis(rows):
        with pytest.warns(Warning, match="domain"):
            family = sm.families.Gamma(sm.families.links.Identity())
            sm.GLM(rows.y, rows.x, family)
        return line(rows.assign(y=1 / rows.y), family=family).fit()

    expected = estimates(analysis, jackknife_samples(data, None))
    assert expected[-1] @ [1, 4] < 0
    assert_replicates(analysis(data).get_robustcov_results("jackknife"), expected)


def test_the_jackknife_of_a_psi_that_jumps_warns():
    with pytest.warns(mest.MestWarning, match="jackknife is then inconsistent"):
        results = mest.Quantile(DATA.y).fit(cov_type="jackknife")
    assert "inconsistent" in str(results.summary())


# A psi that uses other rows

ACROSS_ROWS = {
    "mean": lambda p, d: (d.y - d.y.mean()) ** 2 - p[0],
    "rank": lambda p, d: d.y.rank() * d.x - p[0],
    "length": lambda p, d: d.y * len(d) / (len(d) - 1) - p[0],
    "largest": lambda p, d: d.y / d.y.max() - p[0],
    "unit sums too": lambda p, d: d.groupby("g").y.transform("sum") / d.p.mean() - p[0],
}


@pytest.mark.parametrize(
    ("name", "groups"), [(n, g) for n in ACROSS_ROWS for g in ("g", None) if g or "unit" not in n]
)
def test_a_psi_that_uses_other_rows_has_its_rows_resampled(name, groups):
    def analysis(data):
        return function(ACROSS_ROWS[name], data, groups=groups)

    fit, samples = analysis(DATA), bootstrap_samples(DATA, groups, 4, 1)
    assert_replicates(bootstrapped(fit), estimates(analysis, samples))
    if groups:
        expected = estimates(analysis, jackknife_samples(DATA, groups))
        assert_replicates(fit.get_robustcov_results("jackknife"), expected)


def test_a_psi_that_counts_weighted_rows_has_its_rows_resampled():
    class Corrected(mest.EstimatingEquationModel):
        param_names = ("a",)

        def psi(self, params):
            return self.endog / (1 - 1 / np.count_nonzero(self.row_weights)) - params[0]

    def analysis(data):
        return Corrected(data.y).fit()

    expected = estimates(analysis, bootstrap_samples(DATA[:59], None, 4, 1))
    assert_replicates(bootstrapped(analysis(DATA[:59])), expected)
    uneven = DATA[DATA.t <= DATA.g]
    samples = bootstrap_samples(uneven, "g", 4, 1)
    assert_replicates(
        bootstrapped(Corrected(uneven.y, groups=uneven.g).fit()), estimates(analysis, samples)
    )


def test_other_rows_of_the_same_unit_are_fine():
    def within(p, d):
        return d.y * d.groupby("g").x.shift().fillna(0) - p[0]

    def analysis(data):
        return function(within, data, groups="g")

    def stacked(data):
        fits = {"m": line(data).fit()}
        return mest.stack(fits, data, lambda p, m, d: within(p, d), ["a"], groups="g").fit()

    for each in (analysis, stacked):
        expected = estimates(each, bootstrap_samples(DATA, "g", 4, 1))
        assert_replicates(bootstrapped(each(DATA)), expected)


OUTSIDE = DATA.x.to_numpy()


@pytest.mark.parametrize(
    ("psi", "options", "words"),
    [
        (lambda p, d: d.y * d.y.shift().fillna(0) - p[0], {}, "depends on their order"),
        (lambda p, d: OUTSIDE * (d.y - d.y.mean()) - p[0], {}, "from outside the model"),
        (lambda p, d: DATA.x * (d.y - d.y.mean()) - p[0], {}, "from outside the model"),
        (ACROSS_ROWS["mean"], {"freq_weights": DATA.fw + 1}, "freq_weights"),
    ],
)
def test_rows_that_cannot_be_resampled_are_refused(psi, options, words):
    with pytest.raises(mest.DataError, match=f"uses other units' rows.*{words}"):
        bootstrapped(function(psi, **options))


@pytest.mark.filterwarnings("ignore:.*ties rows together")
@pytest.mark.parametrize("name", ["mean", "rank", "length"])
def test_a_stack_that_uses_other_rows_is_refused(name):
    psi = ACROSS_ROWS[name]
    target = mest.stack({"m": line().fit()}, DATA, lambda p, m, d: [psi(p, d)], ["a"])
    with pytest.raises(mest.DataError, match="The target uses other units' rows"):
        target.fit(cov_type="jackknife")
    with pytest.raises(mest.DataError, match="only weights can resample a stack"):
        mest.stack({"m": function(psi)}, DATA).fit(cov_type="jackknife")


def test_weights_may_be_normalised_but_not_capped_at_a_percentile():
    def analysis(data, finish):
        treated = smf.logit("z ~ x", data).fit(disp=0)

        def weights(e):
            return finish(1 / np.where(data.z == 1, e, 1 - e))

        fit = line(data, "y ~ z", weights=weights(treated.predict())).fit()
        outcome = mest.depends(fit, weights=lambda models, _: weights(models["e"].predict()))
        return mest.stack({"e": treated, "m": outcome}, data).fit()

    def normalised(data):
        return analysis(data, lambda w: w / w.mean())

    expected = estimates(normalised, bootstrap_samples(DATA, None, 4, 1))
    assert_replicates(bootstrapped(normalised(DATA)), expected)
    with pytest.raises(mest.DataError, match="function for weights of model 'm' uses other"):
        bootstrapped(analysis(DATA, lambda w: np.minimum(w, np.quantile(np.asarray(w), 0.95))))


# Bad input, and progress


@pytest.mark.parametrize(
    ("cov_type", "options", "words"),
    [
        ("bootstrap", {"reps": 1}, "reps must be"),
        ("bootstrap", {"reps": 99.5}, "reps must be"),
        ("bootstrap", {"seed": -1}, "seed must be"),
        ("bootstrap", {"seed": "one"}, "seed must be"),
        ("bootstrap", {"rep": 9}, "Did you mean 'reps'"),
        ("bootstrap", {"groups": "g"}, "give the model groups="),
        ("jackknife", {"seed": 1}, "It takes none"),
        ("bootstarp", {}, "Did you mean 'bootstrap'"),
    ],
)
def test_bad_options(cov_type, options, words):
    with pytest.raises(mest.DataError, match=words):
        line().fit(cov_type=cov_type, cov_kwds=options)


def test_only_a_bootstrap_has_its_intervals():
    fit = line().fit()
    assert not hasattr(bootstrapped(fit).get_robustcov_results("HC0"), "replicates")
    for results in (fit, fit.get_robustcov_results("jackknife")):
        with pytest.raises(mest.DataError, match="needs a bootstrap"):
            results.conf_int(method="percentile")
    with pytest.raises(mest.DataError, match="alpha must"):
        bootstrapped(fit).conf_int(95, "studentized")


def test_replicates_are_a_copy_and_their_name_is_free():
    results = bootstrapped(line().fit())
    changed = results.replicates
    changed.iloc[:] = 0.0
    assert results.replicates.to_numpy().all()
    assert "replicates" in dir(results)
    other = copy.copy(results)
    other.replicates = "my own"
    assert other.replicates == "my own"


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
def test_dask_is_refused(cov_type):
    dd = pytest.importorskip("dask.dataframe")
    model = line(dd.from_pandas(DATA, npartitions=2))
    with pytest.raises(mest.DataError, match=f"{cov_type}' is not available on Dask"):
        model.fit(cov_type=cov_type)
    with pytest.raises(mest.DataError, match=f"{cov_type}' is not available .* Dask"):
        model.fit().get_robustcov_results(cov_type)


def test_progress(capsys, monkeypatch):
    line().fit(cov_type="jackknife")
    assert not capsys.readouterr().err
    line().fit(cov_type="jackknife", progress=True)
    assert "replicate 60 of 60, 100%" in capsys.readouterr().err
    monkeypatch.setattr(mest.options, "progress", True)
    bootstrapped(line().fit())
    assert "replicate 4 of 4, 100%" in capsys.readouterr().err


def test_an_interruption_leaves_the_results_as_they_were(capsys, monkeypatch):
    calls, limit = [], [np.inf]

    def psi(p, d):
        calls.append(1)
        if len(calls) > limit[0]:
            raise KeyboardInterrupt
        return d.y - p[0]

    fit = function(psi)
    limit[0] = len(calls) + 100
    monkeypatch.setattr(mest.options, "progress", True)
    with pytest.raises(KeyboardInterrupt) as stop:
        bootstrapped(fit, 999)
    assert "of 999 replicates" in stop.value.__notes__[0]
    assert capsys.readouterr().err.endswith(" s\n")
    limit[0] = np.inf
    assert fit.cov_type == "HC0"
    assert bootstrapped(fit).replicates.notna().all(axis=None)
