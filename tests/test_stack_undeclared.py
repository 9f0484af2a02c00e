"""Estimates that reach a stack by another way than `models`, and analyses that only look so."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same, simulated
from pipelines import assert_follows, design, least_squares, logistic
from scipy.special import expit

from mest import DataError, MestWarning, depends, stack

DATA = simulated(300)
N, Z = len(DATA), DATA.z.to_numpy()
E = smf.logit("z ~ x + w", DATA).fit(disp=0)
FITS, SCORES = {"e": E}, E.predict()


def mean_of(func, models=FITS, data=DATA, **options):
    return stack(models, data, lambda p, m, d: func(m, d) - p[0], ["mean"], **options).fit()


def inverse(models, data):
    p = models["e"].predict(data)
    return data.z / p + (1 - data.z) / (1 - p)


BYPASSES = {
    "fit": lambda m, d: E.predict(d),
    "parameters": lambda m, d: d.x * E.params["x"],
    "dict": lambda m, d: inverse(FITS, d),
    "item": lambda m, d: FITS["e"].predict(d),
    "in part": lambda m, d: m["e"].predict(x=1) - E.predict(d.assign(x=0)),
    "default": lambda m, d, fit=E: fit.predict(d),
    "array": lambda m, d: d.y / SCORES,
    "column": lambda m, d: d.y / d.ps,
    "rescaled column": lambda m, d: d.y * d.odds,
}


@pytest.mark.parametrize("name", BYPASSES)
def test_a_target_that_goes_around_its_models_warns(name):
    data = DATA.assign(ps=SCORES, odds=3 * np.sqrt(SCORES / (1 - SCORES)))
    with pytest.warns(MestWarning, match="The target (uses|reads).*model 'e'"):
        mean_of(BYPASSES[name], data=data)


def test_a_model_that_nothing_reads_gets_only_a_note():
    data = DATA.assign(ps=SCORES)
    beside = mean_of(lambda m, d: d.y * len(d) / E.nobs, data=data)
    assert beside.bse["mean"] == pytest.approx(DATA.y.sem(ddof=0))
    assert "Nothing reads 'e'" in str(beside.summary())
    used = mean_of(lambda m, d: FITS["e"].model.exog @ m["e"].params, data=data)
    joint = stack({"e": E, "m": smf.ols("y ~ x", data).fit()}, data).fit()
    assert "Nothing reads" not in f"{used.summary()}{joint.summary()}"


WEIGHTS = {
    "ATE": lambda p: Z / p + (1 - Z) / (1 - p),
    "ATT": lambda p: Z + (1 - Z) * p / (1 - p),
    "stabilised": lambda p: 0.4 * Z / p + 0.6 * (1 - Z) / (1 - p),
    "overlap": lambda p: np.abs(Z - p),
    "survey": lambda p: DATA.sw * (Z / p + (1 - Z) / (1 - p)),
}


@pytest.mark.parametrize("covariates", ["x + w", "C(f)"])
@pytest.mark.parametrize("name", WEIGHTS)
def test_undeclared_weights_warn(name, covariates):
    first = smf.logit(f"z ~ {covariates}", DATA).fit(disp=0)
    fit = smf.wls("y ~ z", DATA, weights=WEIGHTS[name](first.predict())).fit()
    with pytest.warns(MestWarning, match="'m' takes its weights as known.*model 'e'"):
        stack({"e": first, "m": fit}, DATA).fit()


@pytest.mark.parametrize("name", ["ATE", "ATT"])
def test_weights_made_from_a_declared_column_raise(name):
    fit = smf.wls("y ~ z + q", DATA.assign(q=SCORES), weights=WEIGHTS[name](SCORES)).fit()
    with pytest.raises(DataError, match="depends.weights="):
        stack({"e": E, "m": depends(fit, columns={"q": lambda m, d: m["e"].predict()})}, DATA)


def test_undeclared_columns_warn():
    first = smf.ols("d ~ iv + z", DATA).fit()
    data = DATA.assign(q=first.predict(), r=first.resid, q1=first.predict(DATA.assign(z=1)))
    for what, fit in {
        "'q'": smf.ols("y ~ q", data).fit(),
        "'r'": smf.ols("y ~ d + r", data).fit(),
        "'q1'": smf.ols("q1 ~ x", data).fit(),
        "its offset": smf.glm("y ~ x", data, offset=2 * data.q).fit(),
        "regressor 2": sm.OLS(data.y.to_numpy(), design(data, np.exp(data.q))).fit(),
    }.items():
        with pytest.warns(MestWarning, match=f"'m' takes {what} as known.*model 'first'"):
            stack({"first": first, "m": fit}, data).fit()


def test_models_that_share_their_one_covariate_do_not_warn():
    data = DATA.assign(square=DATA.p**2, zp=Z * DATA.p)
    fits = {
        "e": smf.logit("z ~ p", data).fit(disp=0),
        "mean": smf.ols("y ~ 1", data).fit(),
        "line": smf.ols("y ~ 0 + p", data).fit(),
        "m": smf.wls("np.exp(y) ~ p + square + zp", data, weights=1 / data.p).fit(),
    }
    results = mean_of(lambda m, d: d.square + d.y, fits, data)
    assert results.params["m.zp"] == pytest.approx(fits["m"].params["zp"])


def test_a_column_that_a_model_fills_in_is_not_an_estimate():
    data = DATA.assign(d=DATA.d.where(DATA.index < 200))
    first = smf.ols("d ~ iv", data).fit()

    def filled(models, data):
        return data.d.fillna(models["first"].predict(data))

    fit = smf.ols("y ~ q", data.assign(q=filled({"first": first}, data))).fit()
    results = stack({"first": first, "m": depends(fit, columns={"q": filled})}, data).fit()
    assert results.params["m.q"] == pytest.approx(fit.params["q"])


def test_a_second_fit_with_the_same_generated_weights_warns():
    def weights(models, data):
        return inverse(models, data).groupby(data.g).transform("mean")

    fit, second = (smf.wls(f"{y} ~ z", DATA, weights=weights(FITS, DATA)).fit() for y in "yb")
    with pytest.warns(MestWarning, match="'second' takes its weights as known"):
        stack(
            {"e": E, "m": depends(fit, weights=weights), "second": second}, DATA, groups="g"
        ).fit()


def test_the_remedy_for_an_estimated_exposure_works():
    rates = smf.poisson("c ~ x", DATA[Z == 0], exposure=DATA.p[Z == 0]).fit(disp=0)
    exposed = DATA[Z == 1]
    ratio = smf.poisson("c ~ 1", exposed, exposure=rates.predict(exposed) * exposed.p).fit(disp=0)

    def fit(**inputs):
        return stack({"rates": rates, "m": depends(ratio, **inputs)}, DATA).fit()

    for wrong in (
        {"columns": {"rate": lambda m, d: m["rates"].predict(p=1)}},
        {"offset": lambda m, d: m["rates"].linear_predictor()},
    ):
        with pytest.raises(DataError, match="depends.columns=.*any new name"):
            fit(**wrong)

    def pipeline(v):
        family, x = sm.families.Poisson(), design(DATA, "x")
        first = sm.GLM(DATA.c, x, family, exposure=DATA.p, var_weights=v * (1 - Z) + 1e-14)
        expected = np.exp(x @ first.fit(tol=1e-13).params.to_numpy()) * DATA.p
        return [np.log((v * Z) @ DATA.c / ((v * Z) @ expected))]

    results = fit(columns={"expected": lambda m, d: m["rates"].predict()})
    assert_follows(results, pipeline, N, names=["m.Intercept"])


def renumbered(models, data):
    order = np.argsort(data.x.to_numpy())
    values = inverse(models, data.iloc[order].reset_index(drop=True))
    return pd.Series(values.to_numpy(), data.index[order]).reindex(data.index)


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize(
    "weights", [lambda m, d: inverse(m, d.sort_values("x")).reindex(d.index), renumbered]
)
def test_sorting_inside_a_function_ties_nothing(weights, groups):
    fit = smf.wls("y ~ z", DATA, weights=inverse(FITS, DATA)).fit()
    results = stack({"e": E, "m": depends(fit, weights=weights)}, DATA, groups=groups).fit()

    def pipeline(v):
        x = design(DATA, "x", "w")
        return least_squares(
            design(DATA, Z), DATA.y, v * WEIGHTS["ATE"](expit(x @ logistic(x, Z, v)))
        )

    assert_follows(results, pipeline, N, groups and DATA.g, ["m.Intercept", "m.z"])


def test_a_tie_is_still_found_in_a_sorted_table():
    def weights(models, data):
        table = data.sort_values("x")
        return inverse(models, table).groupby(table.g).cumprod().reindex(data.index)

    fit = smf.wls("y ~ z", DATA, weights=weights(FITS, DATA)).fit()
    models = {"e": E, "m": depends(fit, weights=weights)}
    with pytest.warns(MestWarning, match="ties rows together"):
        by_row = stack(models, DATA).fit()
    np.testing.assert_allclose(stack(models, DATA, groups="g").fit().params, by_row.params)


@pytest.mark.parametrize(("name", "instead"), [("fittedvalues", "predict"), ("mse_resid", "scale")])
def test_a_fits_other_attributes_point_to_what_there_is(name, instead):
    with pytest.raises(AttributeError, match=f"Use .{instead}"):
        mean_of(lambda m, d: getattr(m["e"], name))


def test_an_unweighted_target_of_weighted_fits_is_noted():
    models = {"m": smf.wls("y ~ x", DATA, weights=DATA.sw).fit()}
    plain, weighted = (
        mean_of(lambda m, d: m["m"].predict(), models, weights=w) for w in (None, "sw")
    )
    assert "Every model has weights" in str(plain.summary())
    assert "Every model has weights" not in str(weighted.summary())
    assert_same(weighted, mean_of(lambda m, d: m["m"].predict(d), models, weights="sw"))
