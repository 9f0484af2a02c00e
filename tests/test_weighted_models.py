"""Every kind of model under estimated weights, against plain code and against `stack`."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from causaldata import nhefs
from numpy.testing import assert_allclose
from pipelines import assert_follows, design, least_squares
from plain_weights import arm_weights, own_chance, panel, so_far
from weighted_cases import (
    CASES,
    censored,
    observation_weights,
    plain_line,
    plain_random_intercept,
    sample,
    treatment_weights,
    weight_models,
)

import mest
from mest.fitting.estimate import find_root
from mest.fitting.settings import Settings
from mest.results.results import inference_of

DATA = sample()
GAPPY, N = censored(DATA), len(DATA)
TREATED, SEEN = weight_models(GAPPY)


def both(v):
    return treatment_weights(DATA, v) * observation_weights(DATA, v)


def by_hand(fit, data=GAPPY, **keywords):
    linked = mest.depends(fit, weights=lambda m, data: m["a"].weights * m["s"].weights)
    return mest.stack({"a": TREATED, "s": SEEN, "m": linked}, data, **keywords)


@pytest.mark.parametrize("is_product", [False, True])
@pytest.mark.parametrize("kind", [kind for kind, case in CASES.items() if case.plain])
def test_a_model_follows_the_plain_pipeline(kind, is_product):
    build, plain = CASES[kind]
    data, weights = (GAPPY, TREATED * SEEN * DATA.sw) if is_product else (DATA, TREATED)
    results = build(data, weights=weights, groups="g").fit()

    def pipeline(v):
        estimated = both(v) * DATA.sw.to_numpy() if is_product else treatment_weights(DATA, v)
        return plain(DATA, v * estimated)

    names = list(results.params.index[: len(pipeline(np.ones(N)))])
    assert_follows(results, pipeline, N, DATA.g, names)
    assert (results.nobs, results.n_dropped) == (DATA.seen.sum() if is_product else N, 0)
    assert results.derivative == "exact"


@pytest.mark.parametrize("is_product", [False, True])
def test_random_intercepts_take_weights_of_whole_groups(is_product):
    first = DATA.groupby("g")[["a", "x", "w", "seen"]].transform("first")
    table = DATA.assign(A=first.a, X=first.x, S=first.seen, high=DATA.y + 1.5 * first.w > 0.5)
    treated = mest.TreatmentWeights.from_formula("A ~ X", table).fit()
    seen = mest.ObservationWeights.from_formula("S ~ X", table).fit()
    weights = treated * seen if is_product else treated
    model = mest.RandomInterceptLogit.from_formula("high ~ w", table, groups="g", weights=weights)

    def pipeline(v):
        kept = table.S / own_chance(table, "S", ["X"], v) if is_product else 1
        return plain_random_intercept(
            table, np.asarray(v * kept / own_chance(table, "A", ["X"], v))
        )

    results = model.fit()
    assert_follows(results, pipeline, N, table.g, tol=1e-4)
    assert np.isfinite(results.llf)
    with pytest.raises(mest.DataError, match="varies within the units"):
        mest.RandomInterceptLogit.from_formula("high ~ w", DATA, groups="g", weights=TREATED)


@pytest.mark.parametrize("kind", CASES)
def test_a_model_is_its_own_kind_and_equals_its_stack(kind):
    build = CASES[kind].build
    results = build(GAPPY, weights=TREATED * SEEN, groups="g").fit()
    known = build(GAPPY, weights=(TREATED * SEEN).weights, groups="g").fit()
    assert type(results) is type(known)
    assert results.params.equals(known.params)
    assert not np.allclose(results.bse, known.bse, rtol=1e-3)
    data = GAPPY.fillna({"y": 0}) if kind == "GEE" else GAPPY
    stack = by_hand(known, data, groups="g").fit()
    names = [f"m.{name}" for name in results.params.index]
    assert_allclose(results.cov_params(), stack.cov_params().loc[names, names], 1e-6, 1e-12)


COVARIANCES = [
    ("HC1", {}),
    ("HC2", {"df": "satterthwaite"}),
    ("HC3", {}),
    ("CR1", {}),
    ("fay-graubard", {"df": "tilde"}),
    ("cluster", {"groups": "town"}),
    ("cluster", {"groups": ["town", "arm"]}),
    ("HAC", {"maxlags": 3}),
    ("hac-groupsum", {"time": "town", "maxlags": 1}),
    (lambda components: 2 * components.sandwich(), {}),
]


@pytest.mark.parametrize(("cov_type", "options"), COVARIANCES)
def test_each_covariance_is_that_of_the_stack(cov_type, options):
    data = GAPPY.assign(town=GAPPY.g // 2, arm=GAPPY.index // 2 % 90)
    model = mest.GLM.from_formula("y ~ a", data, weights=TREATED * SEEN)
    known = mest.GLM.from_formula("y ~ a", data, weights=(TREATED * SEEN).weights).fit()
    keywords = {"cov_type": cov_type, "cov_kwds": options, "use_t": True}
    stack = by_hand(known, data).fit(**keywords)
    later = model.fit().get_robustcov_results(cov_type, True, **options)
    for results in (model.fit(**keywords), later):
        assert_allclose(results.conf_int(), stack.conf_int().iloc[-2:], rtol=1e-7)
        assert_allclose(results.df_inference, stack.df_inference.iloc[-2:], rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["nonrobust", "windmeijer"])
def test_covariances_that_cannot_allow_for_the_weights_are_refused(cov_type):
    model = mest.IV.from_formula("y ~ dose", DATA, instruments="z + z2", weights=TREATED)
    with pytest.raises(mest.DataError, match=f"{cov_type}.*estimated weights"):
        model.fit(gmm=True, cov_type=cov_type)


def test_nhefs():
    data = nhefs.load_pandas().data.assign(followed=lambda d: d.wt82_71.notna())
    terms = "sex + race + C(education) + C(exercise) + C(active) + " + " + ".join(
        f"{name} + I({name}**2)" for name in ("age", "smokeintensity", "smokeyrs", "wt71")
    )
    treated = mest.TreatmentWeights.from_formula(f"qsmk ~ {terms}", data, stabilize=True).fit()
    seen = mest.ObservationWeights.from_formula(
        f"followed ~ qsmk + {terms}", data, stabilize="qsmk"
    ).fit()
    results = mest.GLM.from_formula("wt82_71 ~ qsmk", data, weights=treated * seen).fit()
    assert_allclose([results.params["qsmk"], results.bse["qsmk"]], [3.4965, 0.4855], atol=5e-5)
    assert (results.nobs, results.n_dropped, results.n_units) == (1566, 0, 1629)


@pytest.mark.parametrize("method", ["logit", "cbps", "entropy"])
@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_each_method_in_a_product(method, estimand):
    options = {"method": method, "estimand": estimand}
    treated = mest.TreatmentWeights.from_formula("a ~ x + w", GAPPY, **options).fit()
    results = mest.GLM.from_formula("y ~ a", GAPPY, weights=SEEN * treated, groups="g").fit()

    def pipeline(v):
        own = arm_weights(design(DATA, "x", "w"), DATA.a.to_numpy(), v, **options)
        return plain_line(DATA, v * own * observation_weights(DATA, v))

    assert_follows(results, pipeline, N, DATA.g)


@pytest.mark.parametrize("periods", [[2], [0, 1, 2]])
def test_a_marginal_structural_model_on_some_of_the_periods(periods):
    full = panel()
    data = full[full.reached].assign(y=lambda d: d.y.where(d.seen == 1))
    over_time = {"groups": "g", "time": "t"}
    treated = mest.TreatmentWeights.from_formula("a ~ x + before", data, **over_time).fit()
    seen = mest.ObservationWeights.from_formula("seen ~ x + a", data, **over_time).fit()
    used = data[data.t.isin(periods)].sort_values("x")
    results = mest.GLM.from_formula("y ~ a + before", used, weights=treated * seen).fit()

    def pipeline(v):
        chances = own_chance(data, "a", ["x", "before"], v) * own_chance(
            data, "seen", ["x", "a"], v
        )
        weights = v * data.seen * data.t.isin(periods) / so_far(data, chances)
        return least_squares(design(data, "a", "before"), data.y.fillna(0), weights)

    assert_follows(results, pipeline, len(data), data.g)
    assert (results.nobs, results.n_units) == (used.seen.sum(), 200)
    assert results.predict().index.equals(used.index[used.seen == 1])


def test_a_weight_model_may_itself_be_under_estimated_weights():
    treated = mest.TreatmentWeights.from_formula("a ~ x + w + v", GAPPY, weights=SEEN).fit()
    results = mest.GLM.from_formula("y ~ a", GAPPY, weights=treated * SEEN, groups="g").fit()

    def pipeline(v):
        v = v * observation_weights(DATA, v)
        return plain_line(DATA, v * treatment_weights(DATA, v))

    assert_follows(results, pipeline, N, DATA.g)
    assert results.components.bread.shape == (9, 9)
    assert "Numerator" not in str(treated.summary())


def test_sampling_weights_apply_once_and_only_where_they_are_written():
    treated, seen = weight_models(GAPPY, weights="sw")
    sw = DATA.sw.to_numpy()
    for weights in (
        treated * seen * DATA.sw.sort_index(),
        "sw" * treated * seen,
        sw * seen * treated,
    ):
        results = mest.GLM.from_formula("y ~ a", GAPPY, weights=weights).fit()
        assert_follows(results, lambda v: plain_line(DATA, v * sw * both(v * sw)), N)
    with pytest.warns(mest.MestWarning, match="fitted under sampling weights"):
        mest.GLM.from_formula("y ~ a", GAPPY, weights=treated * seen).fit()
    results = mest.GLM.from_formula("y ~ a", GAPPY, weights=treated * seen * 1).fit()
    assert_follows(results, lambda v: plain_line(DATA, v * both(v * sw)), N)


@pytest.mark.parametrize("groups", [None, "g"])
def test_counts_stand_for_repeated_rows(groups):
    data = GAPPY.assign(count=np.arange(N) % 3)

    def fit(table, **keywords):
        treated, seen = weight_models(table, **keywords)
        model = mest.GLM.from_formula(
            "y ~ a", table, weights=treated * seen, groups=groups, missing="raise", **keywords
        )
        return model.fit(cov_type="HC1")

    counted = fit(data, freq_weights="count")
    repeated = fit(data.loc[data.index.repeat(data["count"])].reset_index(drop=True))
    assert_allclose(counted.summary_frame(), repeated.summary_frame(), rtol=1e-7)
    assert (counted.nobs, counted.n_dropped) == (repeated.nobs, 0)


def test_the_stages_can_be_fitted_again_under_other_weights():
    v = np.random.default_rng(0).poisson(1, DATA.g.max() + 1)[DATA.g] * 1.0
    for kind in ("GLM", "IV", "GEE", "DoublyRobust", "stack", "function"):
        build, plain = CASES[kind]
        estimate = inference_of(build(GAPPY, weights=TREATED * SEEN, groups="g").fit()).estimate
        expected = plain(DATA, v * both(v))
        for start in (None, estimate.params):
            root = find_root(estimate.solved.reweighted(v, None), start, Settings())[1].params
            assert_allclose(root[estimate.first :][: len(expected)], expected, rtol=1e-6)


def test_gmm_tests_its_moments_with_the_weights_estimated():
    results = CASES["GMM"].build(DATA, weights=TREATED, groups="g").fit()
    z, x = design(DATA, "z", "z2"), design(DATA, "dose")
    residuals = DATA.y.to_numpy() - x @ results.params.to_numpy()

    def total(v):
        return (v * treatment_weights(DATA, v) * residuals) @ z

    steps = 1e-4 * np.equal.outer(np.unique(DATA.g), DATA.g.to_numpy())
    scores = np.array([(total(1 + step) - total(1 - step)) / 2e-4 for step in steps])
    free = np.linalg.svd((z.T * TREATED.weights.to_numpy()) @ x)[0][:, 2]
    expected = (free @ total(np.ones(N))) ** 2 / np.square(scores @ free).sum()
    assert_allclose(results.jtest()[:2], [expected, 1], rtol=1e-6)
    model = CASES["GMM"].build(DATA, weights=TREATED)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    assert_allclose(clustered.jtest().statistic, expected, rtol=1e-6)


def test_a_bandwidth_is_for_the_models_own_parameters():
    def median(params, data):
        return 0.5 - (data.y <= params[0])

    wide = DATA.assign(x=1000 * DATA.x)
    errors = [
        mest.FunctionModel(median, table, ["m"], weights=weight_models(table)[0]).fit(bandwidth=0.5)
        for table in (DATA, wide)
    ]
    assert_allclose(errors[0].bse, errors[1].bse, rtol=1e-5)


def test_gee_warns_if_its_correlation_depends_on_who_was_seen():
    def fit(struct):
        return mest.GEE.from_formula("y ~ a", "g", GAPPY, cov_struct=struct, weights=SEEN).fit()

    with pytest.warns(mest.MestWarning, match="depends on who was seen"):
        fit(sm.cov_struct.Exchangeable())
    plain = mest.GLM.from_formula("y ~ a", GAPPY, groups="g", weights=SEEN).fit()
    assert_allclose(fit(sm.cov_struct.Independence()).bse, plain.bse)


def test_a_psi_that_cannot_be_traced_is_differenced():
    def mean(params, data):
        return data.y - float(params[0])

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = mest.FunctionModel(mean, GAPPY, ["mean"], weights=TREATED * SEEN).fit()
    assert results.derivative == "numeric"
    assert_follows(results, lambda v: [np.average(DATA.y, weights=v * both(v))], N)


def test_gee_warns_of_treatment_weights_that_change_over_time():
    data, struct = panel(), sm.cov_struct.Exchangeable()

    def fit(**keywords):
        treated = mest.TreatmentWeights.from_formula(
            "a ~ x", data, groups="g", time="t", **keywords
        )
        return mest.GEE.from_formula("y ~ a", "g", data, cov_struct=struct, weights=treated.fit())

    with pytest.warns(mest.MestWarning, match="change over time"):
        fit().fit()
    at_baseline = fit(at_risk=data.t == 0).fit().model
    assert (data.assign(w=at_baseline.weights).groupby("g").w.nunique() == 1).all()


def test_a_subclass_with_its_own_derivative_and_bounds():
    class Spread(mest.EstimatingEquationModel):
        param_names, param_bounds = ["sd"], {"sd": (0, None)}

        def psi(self, params):
            return self.endog**2 - params[0] ** 2

        def jacobian(self, params):
            return -2 * params[0] * self.row_weights.sum()

    results = Spread(GAPPY.y, weights=TREATED * SEEN).fit()
    assert_follows(results, lambda v: [np.average(DATA.y**2, weights=v * both(v)) ** 0.5], N)


def test_estimates_without_a_standard_error_stay_so():
    flat = DATA.assign(high=1.0 * (DATA.groupby("g").cumcount() == 0))
    flat = flat.assign(
        A=flat.groupby("g").a.transform("max"), X=flat.groupby("g").x.transform("max")
    )
    treated = mest.TreatmentWeights.from_formula("A ~ X", flat).fit()
    model = mest.RandomInterceptLogit.from_formula("high ~ w", flat, groups="g", weights=treated)
    with pytest.warns(mest.MestWarning, match="on the boundary"):
        results = model.fit()
    assert list(results.bse.isna()) == [False, False, True]
    with pytest.warns(mest.MestWarning, match="heavily tied"):
        tied = mest.QuantReg.from_formula("seen ~ 1", DATA, weights=TREATED).fit()
    assert tied.get_robustcov_results().bse.isna().all()
