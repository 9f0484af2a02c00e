"""Targets, dependent fits and row alignment."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_cov, assert_same, nhefs, sandwich_by_hand, simulated
from scipy.special import expit

import mest
from mest import DataError, depends, stack
from mest.stacking.recipes import EngineDesign

DATA = simulated(400).sample(frac=1, random_state=0).rename(lambda i: 1000 + 3 * i)
ONES = np.ones(len(DATA))
X = np.column_stack([ONES, DATA.x, DATA.w])
Z, Y = DATA.z.to_numpy(), DATA.y.to_numpy()


def nuisances(data=DATA):
    return {
        "e": smf.logit("z ~ x + w", data).fit(disp=0),
        "m0": smf.ols("y ~ x + w", data[data.z == 0]).fit(),
        "m1": smf.ols("y ~ x + w", data[data.z == 1]).fit(),
    }


def effect(params, models, data):
    p, y0, y1 = (models[name].predict() for name in ("e", "m0", "m1"))
    return (
        y1
        - y0
        + data.z * (data.y - y1) / p
        - (1 - data.z) * (data.y - y0) / (1 - p)
        - params["ate"]
    )


def check_by_hand(results, psi, groups=None):
    assert results.derivative == "exact"
    np.testing.assert_allclose(psi(results.params.to_numpy()).sum(0), 0, atol=1e-7)
    assert_cov(results.cov_params(), sandwich_by_hand(psi, results.params, groups), 1e-7)


@pytest.mark.parametrize("design", [{}, {"groups": "g", "weights": "sw"}])
def test_doubly_robust_by_hand(design):
    def psi(t):
        p, y0, y1 = expit(X @ t[:3]), X @ t[3:6], X @ t[6:9]
        target = y1 - y0 + Z * (Y - y1) / p - (1 - Z) * (Y - y0) / (1 - p) - t[9]
        rows = np.column_stack(
            [*(X * r[:, None] for r in (Z - p, (1 - Z) * (Y - y0), Z * (Y - y1))), target]
        )
        return rows * DATA.sw.to_numpy()[:, None] if design else rows

    results = stack(nuisances(), DATA, effect, ["ate"], **design).fit()
    check_by_hand(results, psi, DATA.g if design else None)
    assert results.t_test("m1.x = m0.x").effect[0] == pytest.approx(
        results.params["m1.x"] - results.params["m0.x"]
    )
    ready_made = mest.DoublyRobust.from_formula("y ~ x + w", "z ~ x + w", DATA, **design).fit()
    assert_same(ready_made.transform(lambda p: [p[3:], p["effect"]]), results)


def test_a_fit_with_the_stacks_weights_is_not_weighted_twice():
    fit = smf.wls("y ~ x", DATA, weights=2 * DATA.sw).fit(cov_type="HC0")
    assert_same(stack({"m": fit}, DATA, weights="sw").fit(), fit)


def test_terms_are_found_in_every_model():
    results = stack(
        {"a": smf.ols("y ~ x", DATA).fit(), "b": smf.ols("p ~ f + w", DATA).fit()}
    ).fit()
    expected = (
        smf.ols("p ~ f + w", DATA)
        .fit(cov_type="HC0")
        .wald_test_terms(scalar=True)
        .table.statistic["f"]
    )
    assert results.wald_test_terms().table.statistic["b.f"] == pytest.approx(expected)


def inverse_probability(treatment):
    def weights(models, data):
        p = models["e"].predict()
        return data[treatment] / p + (1 - data[treatment]) / (1 - p)

    return weights


def test_estimated_weights_on_nhefs():
    data = nhefs()
    squared = " + ".join(f"{v} + I({v}**2)" for v in ("age", "smokeintensity", "smokeyrs", "wt71"))
    e = smf.logit(
        f"qsmk ~ sex + race + C(education) + C(exercise) + C(active) + {squared}", data
    ).fit(disp=0)
    weights = data.qsmk / e.predict() + (1 - data.qsmk) / (1 - e.predict())
    as_counts = smf.glm("wt82_71 ~ qsmk", data, freq_weights=weights).fit()
    for msm in (smf.wls("wt82_71 ~ qsmk", data, weights=weights).fit(), as_counts):
        joint = stack(
            {"e": e, "msm": depends(msm, weights=inverse_probability("qsmk"))}, data
        ).fit()
        assert (joint.params["msm.qsmk"], joint.bse["msm.qsmk"]) == pytest.approx(
            (3.44054, 0.48707), abs=5e-6
        )
        with pytest.warns(mest.MestWarning, match="takes its weights as known"):
            naive = stack({"e": e, "msm": msm}, data).fit()
        assert naive.bse["msm.qsmk"] == pytest.approx(0.52549, abs=5e-6)


def residual(models, data):
    return data.d - models["first"].predict()


@pytest.mark.parametrize("design", [{}, {"weights": "sw"}])
@pytest.mark.parametrize(
    ("term", "extra"), [("d:resid", lambda r: DATA.d * r), ("I(resid**2)", lambda r: r**2)]
)
def test_control_function_by_hand(term, extra, design):
    first = smf.ols("d ~ iv", DATA).fit()
    second = smf.logit(f"b ~ d + resid + {term}", DATA.assign(resid=first.resid)).fit(disp=0)
    instruments = np.column_stack([ONES, DATA.iv])

    def psi(t):
        r = DATA.d.to_numpy() - instruments @ t[:2]
        x = np.column_stack([ONES, DATA.d, r, extra(r)])
        at_zero = np.column_stack([ONES, 0 * ONES, r, extra(r) * (term[0] == "I")])
        rows = np.column_stack(
            [
                instruments * r[:, None],
                x * (DATA.b.to_numpy() - expit(x @ t[2:6]))[:, None],
                expit(at_zero @ t[2:6]) - t[6],
            ]
        )
        return rows * DATA.sw.to_numpy()[:, None] if design else rows

    models = {"first": first, "second": depends(second, columns={"resid": residual})}
    check_by_hand(
        stack(
            models, DATA, lambda p, m, d: m["second"].predict(d=0) - p[0], ["risk"], **design
        ).fit(),
        psi,
    )


def test_generated_offset_and_weights_on_a_subset():
    e, treated = smf.logit("z ~ x + w", DATA).fit(disp=0), DATA[DATA.z == 1]
    p = e.predict(treated)
    second = smf.glm(
        "c ~ 1", treated, family=sm.families.Poisson(), offset=np.log(p), var_weights=1 / p
    ).fit()

    def psi(t):
        p = expit(X @ t[:3])
        return np.column_stack([X * (Z - p)[:, None], Z * (DATA.c - p * np.exp(t[3])) / p])

    inputs = {
        "offset": lambda m, d: np.log(m["e"].predict()),
        "weights": lambda m, d: 1 / m["e"].predict(),
    }
    check_by_hand(stack({"e": e, "m": depends(second, **inputs)}, DATA).fit(), psi)


def test_inputs_that_are_not_reproduced_raise():
    first = smf.ols("d ~ iv", DATA).fit()
    second = smf.wls("y ~ resid", DATA.assign(resid=first.resid), weights=DATA.sw).fit()
    data = DATA.assign(resid=first.resid)
    for inputs, message in (
        ({"columns": {"resid": lambda m, d: -residual(m, d)}}, "does not reproduce 'resid'"),
        ({"weights": lambda m, d: d.sw**2}, "does not reproduce the weights"),
        ({"offset": residual}, "does not reproduce the offset"),
        ({"columns": {"resdi": residual}}, "Did you mean 'resid'"),
        ({"weights": lambda m, d: m["second"].predict()}, "only earlier models"),
        ({"weights": DATA.sw}, "needs a function"),
    ):
        with pytest.raises(DataError, match=message):
            stack({"first": first, "second": depends(second, **inputs)}, data)


def test_counterfactuals_keep_transforms_and_are_built_once(monkeypatch):
    data = DATA.assign(arm=np.where(DATA.z == 1, "drug", "placebo"))
    fit = smf.glm(
        "c ~ arm * center(x) + bs(w, df=4) + f", data, family=sm.families.Poisson(), exposure=data.p
    ).fit()

    def psi(params, models, data):
        return [
            models["m"].predict(arm="drug") - params[0],
            models["m"].linear_predictor(arm="placebo", p=1) - params[1],
        ]

    calls, build = [], EngineDesign.matrix
    monkeypatch.setattr(
        EngineDesign, "matrix", lambda self, frame: calls.append(len(frame)) or build(self, frame)
    )
    results = stack({"m": fit}, data, psi, ["drug", "placebo"]).fit(derivative="numeric")
    # To verify the fit, then the data as they are, and the two settings.
    assert calls.count(len(data)) == 4
    assert results.params["drug"] == pytest.approx(
        fit.predict(data.assign(arm="drug"), exposure=data.p).mean()
    )
    assert results.params["placebo"] == pytest.approx(
        np.log(fit.predict(data.assign(arm="placebo"))).mean()
    )
    for overrides, message in (
        ({"arm": "none"}, "'m' cannot predict"),
        ({"amr": "drug"}, "Did you mean 'arm'"),
    ):
        with pytest.raises(DataError, match=message):
            stack(
                {"m": fit}, data, lambda p, m, d, o=overrides: m["m"].predict(**o) - p[0], ["a"]
            ).fit()


@pytest.mark.parametrize("offset", [{"exposure": "p"}, {"offset": "log_p"}, {"offset": "unnamed"}])
def test_offsets_reach_rows_outside_the_fit(offset):
    ((role, name),) = offset.items()
    data, rows = DATA.assign(log_p=np.log(DATA.p)) if name == "log_p" else DATA, DATA.z == 1
    fit = smf.poisson(
        "c ~ x", DATA[rows], **{role: (DATA.p if name == "p" else np.log(DATA.p))[rows]}
    ).fit(disp=0)
    results = stack({"m": fit}, data, lambda p, m, d: m["m"].predict() - p[0], ["mean"]).fit()
    assert results.params["mean"] == pytest.approx(fit.predict(DATA, exposure=DATA.p).mean())


def test_different_missing_rows():
    data = DATA.assign(x=DATA.x.where(DATA.t != 0), w=DATA.w.where(DATA.t != 1))
    fits = {name: smf.ols(f"y ~ {name}", data).fit(cov_type="HC0") for name in ("x", "w")}
    for given in (data, data[::-1], None):
        results = stack(fits, given).fit()
        assert_same(results.transform(lambda p: p[2:]), fits["w"])
    first = data.index[data.t == 0][0]
    with pytest.raises(DataError, match=f"Model 'x' cannot predict for rows {first}, "):
        stack(fits, data, lambda p, m, d: m["x"].predict() - p[0], ["mean"]).fit()
    masked = stack(
        fits, data, lambda p, m, d: np.where(d.t != 0, m["x"].predict() - p[0], 0), ["mean"]
    ).fit()
    assert masked.derivative == "exact" and masked.bse["mean"] == pytest.approx(
        data.y[data.t != 0].sem(ddof=0)
    )


PLAIN = DATA.reset_index(drop=True)
TREATED = PLAIN[PLAIN.z == 1].reset_index(drop=True)
DUPLICATED = DATA.set_axis(DATA.g.to_numpy())
MISALIGNED = {
    "reset subset": (lambda: smf.ols("y ~ x", TREATED).fit(), PLAIN, "does not match data"),
    "reset subset of frames": (
        lambda: sm.OLS(TREATED.y, TREATED[["x"]]).fit(),
        PLAIN,
        "does not match data",
    ),
    "reset subset in mest": (
        lambda: mest.GLM.from_formula("y ~ x", TREATED).fit(),
        PLAIN,
        "does not match data",
    ),
    "reset subset, renamed": (
        lambda: sm.OLS(TREATED.y.rename("v") * 2, TREATED.x.rename("u") * 2).fit(),
        PLAIN,
        "cannot be verified",
    ),
    "duplicate labels": (
        lambda: smf.ols("y ~ x", DUPLICATED[DUPLICATED.z == 1]).fit(),
        DUPLICATED,
        "duplicate labels",
    ),
    "edited outcome": (
        lambda: smf.ols("np.log(p) ~ x", PLAIN).fit(),
        PLAIN.assign(p=PLAIN.p.where(PLAIN.index != 5, 1)),
        "outcome differs in rows 5",
    ),
    "edited level": (
        lambda: smf.ols("y ~ f", PLAIN).fit(),
        PLAIN.assign(f=PLAIN.f[::-1].to_numpy()),
        r"f\[T.b\]' differs",
    ),
    "rows removed": (lambda: smf.ols("y ~ x", PLAIN).fit(), PLAIN[1:], "rows that data lacks: 0"),
    "short arrays": (lambda: sm.OLS(Y[Z == 1], X[Z == 1]).fit(), PLAIN, "cannot be matched"),
    "shuffled arrays": (lambda: sm.OLS(Y[::-1], X[::-1]).fit(), PLAIN, "another order"),
}


@pytest.mark.parametrize("name", MISALIGNED)
def test_misalignment_raises(name):
    fit, data, message = MISALIGNED[name]
    with pytest.raises(DataError, match=message):
        stack({"m": fit()}, data)


def test_reset_subsets_raise_without_data_too():
    fits = {
        str(z): smf.ols("y ~ x", PLAIN[PLAIN.z == z].reset_index(drop=True)).fit() for z in (0, 1)
    }
    with pytest.raises(DataError, match="disagree"):
        stack(fits)


def test_duplicate_labels_align_when_the_rows_are_the_same():
    fit = smf.ols("y ~ x", DUPLICATED).fit(cov_type="HC0")
    assert_same(stack({"m": fit}, DUPLICATED).fit(), fit)


def test_grouped_fits_are_never_independent():
    gee, part = smf.gee("y ~ x", "g", DATA).fit(), smf.gee("y ~ x", "g", DATA[DATA.z == 1]).fit()
    assert stack({"a": smf.ols("p ~ x", DATA).fit(), "b": gee}, DATA).fit().n_units == 80
    assert stack({"b": gee}, DATA, groups=DATA.g // 2).fit().n_units == 40
    with pytest.raises(DataError, match="Pass groups="):
        stack({"b": part}, DATA)
    with pytest.raises(DataError, match="split the groups"):
        stack({"b": gee}, DATA, groups="t")
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}
    serial = smf.ols("y ~ x", DATA).fit(**options)
    with pytest.raises(DataError, match="not independent"):
        stack({"m": serial}, DATA).fit()
    assert_same(stack({"m": serial}, DATA).fit(**options), serial)


def test_a_saved_stack_still_works():
    results = stack(nuisances(), DATA, effect, ["ate"]).fit()
    assert_same(
        pickle.loads(pickle.dumps(results)).get_robustcov_results("HC3"),
        results.get_robustcov_results("HC3"),
    )


def mean_of(**overrides):
    return lambda params, models, data: models["m"].predict(**overrides) - params[0]


def test_terms_that_look_across_rows_make_no_counterfactuals():
    fit = smf.ols("y ~ I(z - z.mean()) * x", DATA).fit()
    assert stack({"m": fit}, DATA, mean_of(), ["a"]).fit().params["a"] == pytest.approx(Y.mean())
    with pytest.raises(DataError, match="other rows"):
        stack({"m": fit}, DATA, mean_of(z=1), ["a"]).fit()
    with pytest.raises(DataError, match="other rows"):
        mest.GFormula.from_formula("y ~ I(z - z.mean()) * x", "z", DATA)
    with pytest.raises(DataError, match="cannot predict for rows"):
        stack(
            {"m": smf.ols("y ~ I(x - x.mean())", DATA[Z == 1]).fit()}, DATA, mean_of(), ["a"]
        ).fit()


def test_overrides_reach_the_model_or_raise():
    def poisson(offset):
        return smf.poisson("c ~ x", DATA, offset=offset).fit(disp=0)

    def estimate(fit, data=DATA, **overrides):
        return stack({"m": fit}, data, mean_of(**overrides), ["a"]).fit().params["a"]

    monthly = poisson(np.log(DATA.p / 12))
    assert estimate(monthly, DATA.assign(log_p=np.log(DATA.p)), p=12) == pytest.approx(
        monthly.predict(DATA).mean()
    )
    arrays = sm.OLS(Y, np.column_stack([ONES, Z])).fit()
    assert estimate(arrays, DATA.assign(copy=Z).iloc[:, ::-1], z=1) == pytest.approx(
        Y[Z == 1].mean()
    )
    for fit, overrides, message in (
        (poisson(np.sqrt(DATA.p)), {"p": 1}, "would change nothing"),
        (arrays, {"f": "a"}, "fitted to arrays"),
        (mest.GLM.from_formula("y ~ x + Z", DATA).fit(), {"z": 1}, "outside the data"),
        (monthly, {"x": DATA.x.sort_index()}, "index of x disagrees"),
    ):
        with pytest.raises(DataError, match=message):
            estimate(fit, **overrides)


def test_an_exposure_that_is_constant_only_in_the_fit_is_not_extended():
    data = DATA.assign(years=np.where(Z == 1, 2, DATA.p))
    fit = smf.poisson("c ~ x", data[Z == 1], exposure=data.years[Z == 1]).fit(disp=0)
    with pytest.raises(DataError, match="cannot predict for rows"):
        stack({"m": fit}, data, mean_of(), ["a"]).fit()


def test_a_target_in_another_order_raises():
    with pytest.raises(DataError, match="another order"):
        stack(nuisances(), DATA, lambda p, m, d: d.sort_values("x").y - p[0], ["a"]).fit()


def test_survey_weights_count_once():
    data = DATA.assign(sw=DATA.fw + 1)
    expected = smf.wls("y ~ z", data, weights=data.sw).fit(cov_type="HC0")
    assert_same(
        stack({"m": smf.glm("y ~ z", data, freq_weights=data.sw).fit()}, data, weights="sw").fit(),
        expected,
    )
    e = mest.GLM.from_formula("z ~ x", data, family=sm.families.Binomial(), weights="sw").fit()
    inverse = inverse_probability("z")
    plain, weighted = (
        smf.wls("y ~ z", data, weights=inverse({"e": e}, data) * w).fit() for w in (1, data.sw)
    )
    expected = (
        mest.IPW.from_formula("y", "z ~ x", data, weights="sw").fit().transform(lambda p: p[0])
    )
    for fit, func in (
        (plain, inverse),
        (weighted, inverse),
        (weighted, lambda m, d: inverse(m, d) * d.sw),
    ):
        results = stack({"e": e, "m": depends(fit, weights=func)}, data, weights="sw").fit()
        assert_same(results.transform(lambda p: p[-1]), expected)


def test_a_spline_of_a_generated_regressor():
    first = smf.ols("d ~ iv", DATA).fit()
    second = smf.ols("y ~ d + bs(resid, df=3)", DATA.assign(resid=first.resid)).fit()
    cubic = smf.ols(
        "y ~ d + resid + I(resid**2) + I(resid**3)", DATA.assign(resid=first.resid)
    ).fit()
    ours, expected = (
        stack({"first": first, "m": depends(fit, columns={"resid": residual})}, DATA)
        .fit()
        .transform(lambda p: p["m.d"])
        for fit in (second, cubic)
    )
    assert_same(ours, expected, 1e-6)


def test_a_saved_stack_builds_new_designs():
    first = smf.ols("d ~ iv", DATA).fit()
    data = DATA.assign(resid=first.resid, flag=DATA.b == 1)
    second = smf.ols("y ~ d + f * I(resid**2) + C(t) + flag + bs(w, df=4)", data).fit()
    models = {"first": first, "m": depends(second, columns={"resid": residual})}
    results = stack(models, data).fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert_same(loaded.model.fit(1.01 * results.params), results, 1e-6)
