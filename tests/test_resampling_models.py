"""Every kind of fit, resampled by weights, against refits by hand on resampled rows."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_cov, simulated
from resampled import (
    assert_replicates,
    bootstrap_samples,
    bootstrapped,
    estimates,
    jackknife_cov,
    jackknife_samples,
)
from scipy.special import expit

import mest

BINOMIAL, STRUCTURES = sm.families.Binomial(), sm.cov_struct


def table():
    """Shuffled clusters of unequal sizes."""
    data = simulated(200).sample(frac=0.88, random_state=0)
    return data.assign(
        half=data.t // 3, time=data.p.round(1), seen=1 * (data.p + 0.3 * data.x > 0.9)
    )


def glm(formula, **fixed):
    return lambda d, **k: mest.GLM.from_formula(formula, d, **fixed, **k).fit()


def gee(structure, formula="y ~ x + z", **fixed):
    def fit(d, groups, **k):
        model = mest.GEE.from_formula(formula, groups, d, cov_struct=structure(), **fixed, **k)
        return model.fit()

    return fit


def causal(kind, treatment="z", **fixed):
    formulas = "y ~ x + w", f"{treatment} ~ x + w"
    return lambda d, **k: kind.from_formula(*formulas, d, **fixed, **k).fit()


def iv(d, gmm=False, **k):
    return mest.IV.from_formula("y ~ d + x", d, instruments="~ iv + w + x", **k).fit(gmm=gmm)


def moments(p, d):
    resid = d.y - p[0] - p[1] * d.d
    return [resid, resid * d.iv, resid * d.w]


def user_gmm(d, first=None, **k):
    model = mest.FunctionModel(moments, d, ["a", "b"], overidentified=True, **k)
    return model.fit(first_step_weight=first)


class Logistic(mest.EstimatingEquationModel):
    def psi(self, params):
        return self.exog * (self.endog - expit(self.exog @ params))[:, None]


def from_outside(d, **k):
    x = d.x.to_numpy()
    return mest.FunctionModel(lambda p, t: x * (t.y - p[0] * x), d, ["slope"], **k).fit()


def stacked(d, **k):
    def target(p, models, data):
        weight = data.z / models["e"].predict()
        return [weight * (data.y - p[0]), models["m"].predict(z=1) - p[1]]

    fits = {
        "e": smf.logit("z ~ x + w", d).fit(disp=0),
        "m": smf.ols("y ~ x + z", d[d.w > -1]).fit(),
    }
    return mest.stack(fits, d, target, ["ipw", "standardised"], **k).fit()


def generated(d, **k):
    first = smf.ols("d ~ iv + x", d).fit()
    d = d.assign(fitted=first.fittedvalues)
    second = smf.ols("y ~ fitted + x", d).fit()
    follows = mest.depends(second, columns={"fitted": lambda m, data: m["first"].predict()})
    return mest.stack({"first": first, "second": follows}, d, **k).fit()


def with_scale(d, **k):
    def target(p, models, data):
        return models["m"].scale - p[0] + 0 * data.y

    return mest.stack({"m": smf.ols("y ~ x + w", d).fit()}, d, target, ["variance"], **k).fit()


def beside_a_mean(fit):
    return lambda d, **k: mest.stack({"a": fit(d, **k), "b": glm("y ~ 1")(d, **k)}, d, **k).fit()


def under_weights(fit, formula="z ~ x + w", **options):
    def both(d, **k):
        treated = mest.TreatmentWeights.from_formula(formula, d, **options, **k).fit()
        return fit(d, weights=treated, **k)

    return both


def with_gaps(d, **k):
    d = d.assign(y=d.y.where(d.seen == 1))
    treated = mest.TreatmentWeights.from_formula("z ~ x", d, stabilize=True, **k).fit()
    seen = mest.ObservationWeights.from_formula("seen ~ x + z", d, **k).fit()
    return glm("y ~ z")(d, weights=treated * seen, **k)


def rlm(**fixed):
    return lambda d, **k: mest.RLM.from_formula("y ~ x + z", d, **fixed, **k).fit()


def breslow(d, **k):
    fit = sm.PHReg(d.time, d[["x", "w"]], status=d.b.to_numpy()).fit()
    return mest.stack({"cox": fit}, d, **k).fit()


logit = glm("b ~ x + z", family=BINOMIAL)
ON_ANY_UNITS = {
    "logit": logit,
    "weighted probit": glm(
        "b ~ x", family=sm.families.Binomial(sm.families.links.Probit()), weights="sw"
    ),
    "precisions": glm("p ~ x", family=sm.families.Gamma(sm.families.links.Log()), var_weights="sw"),
    "moments": lambda d, **k: mest.Moments.from_formula(
        "y ~ z", d, statistics=["skewness", "std"], **k
    ).fit(),
    "ratio": lambda d, **k: mest.Ratio(d.y, d.p, **{n: d[c] for n, c in k.items()}).fit(),
    "rlm": rlm(),
    "rlm with mad": rlm(scale_est="mad"),
    "quantiles": lambda d, **k: mest.Quantile.from_formula("y ~ 1", d, q=[0.25, 0.5], **k).fit(),
    "quantile regression": lambda d, **k: mest.QuantReg.from_formula("y ~ x", d, q=0.43, **k).fit(),
    "iv": iv,
    "iv by gmm": lambda d, **k: iv(d, True, weights="sw", **k),
    "gmm": user_gmm,
    "gmm with a first weight": lambda d, **k: user_gmm(d, np.diag([1, 2, 3]), **k),
    "subclass": lambda d, **k: Logistic.from_formula("b ~ x", d, **k).fit(),
    "outside array": from_outside,
    "doubly robust": causal(mest.DoublyRobust),
    "weighted att": causal(mest.IPW, estimand="ATT", weights="sw"),
    "three arms": causal(mest.DoublyRobust, "f"),
    "stack": stacked,
    "generated regressor": generated,
    "stack with a scale": with_scale,
    "stack with rlm": beside_a_mean(rlm()),
    "stack with gmm": beside_a_mean(user_gmm),
    "stack with cox": breslow,
    "margins": lambda d, **k: logit(d, **k).margins(at={"z": [0, 1]}, by="half"),
    "effects at the mean": lambda d, **k: logit(d, **k).get_margeff(at="mean"),
    "margins of gmm": lambda d, **k: iv(d, True, **k).margins(at={"d": [1]}),
    "estimated weights": under_weights(glm("y ~ z")),
    "entropy weights and rlm": under_weights(rlm(), method="entropy"),
    "continuous weights": under_weights(glm("y ~ d"), "d ~ w + x", continuous=True),
    "gmm under weights": under_weights(user_gmm),
    "margins under weights": lambda d, **k: under_weights(logit)(d, **k).margins(at={"z": [0, 1]}),
    "weights for gaps": with_gaps,
}
ON_CLUSTERS = {
    "independence": gee(STRUCTURES.Independence),
    "exchangeable": gee(STRUCTURES.Exchangeable),
    "weighted exchangeable": gee(STRUCTURES.Exchangeable, "b ~ x", family=BINOMIAL, weights="sw"),
    "autoregressive": gee(lambda: STRUCTURES.Autoregressive(grid=True), time="t"),
    "decaying": gee(lambda: STRUCTURES.Autoregressive(grid=False), time="t"),
    "unstructured": gee(STRUCTURES.Unstructured, "b ~ x", family=BINOMIAL, time="t"),
    "stationary": gee(lambda: STRUCTURES.Stationary(1, grid=True), time="t"),
    "nested": gee(STRUCTURES.Nested, dep_data="half"),
    "stack with gee": beside_a_mean(gee(STRUCTURES.Exchangeable)),
    "margins of gee": lambda d, **k: gee(STRUCTURES.Exchangeable)(d, **k).margins(at={"z": [1]}),
    "random intercept": lambda d, **k: mest.RandomInterceptLogit.from_formula(
        "b ~ x", d, **k
    ).fit(),
    "per unit": lambda d, **k: mest.FunctionModel(
        lambda p, t: [t.y.to_numpy().mean() - p[0]], d, ["m"], per_unit=True, **k
    ).fit(),
}
CASES = [(name, None) for name in ON_ANY_UNITS]
CASES += [(name, "g") for name in ON_ANY_UNITS | ON_CLUSTERS]


def analysis_of(name, groups):
    fit = (ON_ANY_UNITS | ON_CLUSTERS)[name]
    return lambda data: fit(data) if groups is None else fit(data, groups=groups)


@pytest.mark.filterwarnings("ignore:The data are heavily tied", "ignore:Many rows of psi jump")
@pytest.mark.parametrize(("name", "groups"), CASES)
def test_bootstrap_equals_refits_by_hand(name, groups):
    analysis, data = analysis_of(name, groups), table()
    results = bootstrapped(analysis(data))
    expected = estimates(analysis, bootstrap_samples(data, groups, 4, 1))
    assert_replicates(results, expected, 1e-5)
    assert_cov(results.cov_params(), np.cov(expected.T), 1e-4)


@pytest.mark.parametrize(
    "name",
    ["rlm", "gmm", "exchangeable", "nested", "stack with a scale", "margins", "weights for gaps"],
)
def test_jackknife_equals_refits_by_hand(name):
    analysis, data = analysis_of(name, "g"), table().query("g < 16")
    results = analysis(data).get_robustcov_results("jackknife")
    expected = estimates(analysis, jackknife_samples(data, "g"))
    assert_replicates(results, expected, 1e-5)
    assert_cov(results.cov_params(), jackknife_cov(expected, results.params), 1e-5)


def test_doubly_robust_jackknife_with_clusters():
    def analysis(data, **options):
        model = mest.DoublyRobust.from_formula("y ~ x + w", "z ~ x + w", data, groups="g")
        return model.fit(**options)

    data = table()
    results = analysis(data, cov_type="jackknife")
    expected = estimates(analysis, jackknife_samples(data, "g"))
    assert_replicates(results, expected, 1e-7)
    assert_cov(results.cov_params(), jackknife_cov(expected, results.params), 1e-7)
    assert list(results.replicates.index) == sorted(data.g.unique())


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize(
    "name", ["weighted probit", "rlm", "gmm", "quantiles", "stack", "margins", "estimated weights"]
)
@pytest.mark.filterwarnings("ignore:The data are heavily tied")
def test_studentized_intervals_equal_those_by_hand(name, groups):
    analysis, data = analysis_of(name, groups), table()
    fit = analysis(data)
    refits = [analysis(sample) for sample in bootstrap_samples(data, groups, 7, 2)]
    t = np.sort([(refit.params - fit.params) / refit.bse for refit in refits], axis=0)
    expected = fit.params.to_numpy() - t[[5, 1]] * fit.bse.to_numpy()
    found = bootstrapped(fit, 7, 2).conf_int(0.5, method="studentized")
    np.testing.assert_allclose(found.T, expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["logit", "rlm", "gmm", "doubly robust", "margins"])
def test_a_repeated_row_is_several_units(name):
    data, fit = table().head(60), ON_ANY_UNITS[name]
    counted, expanded = fit(data, freq_weights="fw"), fit(data.loc[data.index.repeat(data.fw)])
    for cov_type, options in [("jackknife", {}), ("bootstrap", {"reps": 3, "seed": 0})]:
        ours, theirs = (r.get_robustcov_results(cov_type, **options) for r in (counted, expanded))
        assert_replicates(ours, theirs.replicates.to_numpy())
        assert_cov(ours.cov_params(), theirs.cov_params(), 1e-6)
    intervals = (results.conf_int(0.5, method="studentized") for results in (ours, theirs))
    np.testing.assert_allclose(*intervals, rtol=1e-6)


def test_repeated_rows_stay_in_their_clusters():
    data, fit = table(), ON_CLUSTERS["exchangeable"]
    data = data.assign(fw=data.fw + 1)
    expanded = bootstrapped(fit(data.loc[data.index.repeat(data.fw)], groups="g"))
    counted = bootstrapped(fit(data, groups="g", freq_weights="fw"))
    assert_replicates(counted, expanded.replicates.to_numpy())


def test_an_equation_without_data_is_not_lost_where_others_jump():
    def analysis(data):
        return mest.RLM.from_formula("y ~ x", data, scale_est="mad").fit().margins(at={"x": [1]})

    data = simulated(200)
    expected = estimates(analysis, bootstrap_samples(data, None, 4, 1))
    assert_replicates(bootstrapped(analysis(data)), expected)


def test_replicates_evaluate_no_formula():
    calls = []

    def watched(x):
        calls.append(1)
        return x

    data = table()
    fit = mest.GLM.from_formula("y ~ watched(x) * z", data).fit()
    causal = mest.DoublyRobust.from_formula("y ~ watched(x)", "z ~ watched(x)", data).fit()
    stack = mest.stack({"m": fit}, data, lambda p, m, d: m["m"].predict(x=1) - p[0], ["at"]).fit()
    for results in (fit, causal, stack, fit.margins(at={"x": [0]})):
        calls.clear()
        assert bootstrapped(results).replicates.notna().all(axis=None)
        assert not calls


def test_what_weights_cannot_follow_is_refused():
    data = table()
    serial = mest.IV.from_formula("y ~ d", data, instruments="~ iv + w").fit(
        gmm=True, cov_type="HAC", cov_kwds={"maxlags": 2}
    )
    with pytest.raises(mest.DataError, match="dependence over time"):
        bootstrapped(serial)
    with pytest.raises(mest.DataError, match="GMM must have made its own first step"):
        bootstrapped(serial.get_robustcov_results("HC0"))

    class Own(STRUCTURES.Exchangeable):
        def update(self, params):
            super().update(params)

    with pytest.raises(mest.DataError, match="may know clusters by their labels"):
        bootstrapped(gee(Own)(data, "g"), reps=20)
