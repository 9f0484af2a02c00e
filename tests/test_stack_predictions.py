"""What `models[name]` gives: predictions under overrides and on tables, and the scale."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same, simulated
from pipelines import assert_follows, design, least_squares, logistic
from scipy import stats
from scipy.special import expit

import mest
from mest import DataError, MestWarning, depends, stack

F = sm.families
DATA = simulated(300).sample(frac=1, random_state=0).rename(lambda i: 1000 + 3 * i)
N, Z, Y = len(DATA), DATA.z.to_numpy(), DATA.y.to_numpy()
E = smf.logit("z ~ x + w", DATA).fit(disp=0)


def propensity(v):
    x = design(DATA, "x", "w")
    return expit(x @ logistic(x, Z, v))


def mean_of(func, models, data=DATA, **options):
    return stack(models, data, lambda p, m, d: func(m, d) - p[0], ["mean"], **options).fit()


def effect(models, data):
    return models["m"].predict(z=1) - models["m"].predict(z=0)


LEVELS = DATA.t % 3
TYPES = {
    "int": (LEVELS, 0, 2),
    "float": (1.0 * LEVELS, 0, 2),
    "nullable int": (LEVELS.astype("Int64"), 0.0, np.float64(2)),
    "bool": (LEVELS > 0, 0, 1),
    "bool by name": (LEVELS > 0, False, True),
    "bool by float": (LEVELS > 0, np.float64(0), 1.0),
    "nullable bool": ((LEVELS > 0).astype("boolean"), False, True),
    "object bool": ((LEVELS > 0).astype(object), 0, 1),
    "text": (DATA.f, "a", "c"),
    "string": (DATA.f.astype("string"), "a", "c"),
    "object numbers": (LEVELS.astype(object), 0, 2),
    "text categories": (DATA.f.astype(pd.CategoricalDtype(["c", "a", "b"])), "a", "c"),
    "int categories": (LEVELS.astype("category"), 0, 2),
    "int categories by float": (LEVELS.astype("category"), 0.0, np.float64(2)),
    "float categories": ((LEVELS / 2).astype("category"), 0, 1),
    "bool categories": ((LEVELS > 0).astype("category"), 0, 1),
    "ordered": (LEVELS.astype(pd.CategoricalDtype([2, 0, 1], ordered=True)), 0, 2),
    "dates": (
        pd.Timestamp("2020-01-01") + pd.to_timedelta(LEVELS, "D"),
        "2020-01-01",
        "2020-01-03",
    ),
}


@pytest.mark.parametrize("library", [sm.OLS, mest.GLM], ids=["statsmodels", "mest"])
@pytest.mark.parametrize("term", ["v", "C(v)"])
@pytest.mark.parametrize("kind", TYPES)
def test_overrides_of_every_type(kind, term, library):
    column, low, high = TYPES[kind]
    data = DATA.assign(v=column)
    try:
        fit = library.from_formula(f"y ~ {'C(v)' if kind == 'dates' else term} * x", data).fit()
    except TypeError:
        pytest.skip("this formula engine does not take the type")
    low_row, high_row = (
        np.argmax(column.to_numpy(object) == (pd.Timestamp(v) if kind == "dates" else v))
        for v in (low, high)
    )
    tables = [data.assign(v=column.iloc[[row] * N].array) for row in (low_row, high_row)]
    # With a row of every level beside them, the fit's own predict cannot mistake the type.
    expected = np.diff(
        [fit.predict(pd.concat([t, data], ignore_index=True))[:N].mean() for t in tables]
    )
    for func in (
        lambda m, d: m["m"].predict(v=high) - m["m"].predict(v=low),
        lambda m, d: m["m"].predict(v=np.full(N, high)) - m["m"].predict(v=tables[0].v),
        lambda m, d: m["m"].predict(d.assign(v=high)) - m["m"].predict(tables[0]),
    ):
        assert mean_of(func, {"m": fit}, data).params["mean"] == pytest.approx(expected[0])


def test_ordered_categories_can_be_compared():
    grades = pd.CategoricalDtype(["c", "a", "b"], ordered=True)
    data = DATA.assign(f=DATA.f.astype(grades))
    fit = smf.ols("y ~ I(f >= 'a')", data).fit()
    results = mean_of(lambda m, d: m["m"].predict(f="b") - m["m"].predict(f="c"), {"m": fit}, data)
    assert results.params["mean"] == pytest.approx(fit.params.iloc[1])
    with pytest.raises(DataError, match="no category 'd'"):
        mean_of(lambda m, d: m["m"].predict(f="d"), {"m": fit}, data)


def clever(models, data):
    p = models["e"].predict()
    return (data.z - p) / (p * (1 - p))


@pytest.mark.parametrize("spelling", ["overrides", "table"])
def test_overrides_reach_generated_columns_beside_the_treatment(spelling):
    fit = smf.ols("y ~ z + x + h", DATA.assign(h=clever({"e": E}, DATA))).fit()
    models = {"e": E, "m": depends(fit, columns={"h": clever}, on_override="recompute")}

    def on_tables(models, data):
        return models["m"].predict(data.assign(z=1)) - models["m"].predict(data.assign(z=0))

    def pipeline(v):
        p = propensity(v)
        slopes = least_squares(design(DATA, Z, "x", Z / p - (1 - Z) / (1 - p)), Y, v)
        return [slopes[1] + slopes[3] * np.average(1 / p + 1 / (1 - p), weights=v)]

    results = mean_of(effect if spelling == "overrides" else on_tables, models)
    assert_follows(results, pipeline, N, names=["mean"])
    assert results.derivative == "exact"


def test_a_table_with_a_stale_generated_column_warns():
    data = DATA.assign(h=clever({"e": E}, DATA))
    fit = smf.ols("y ~ z + x + h", data).fit()
    models = {"e": E, "m": depends(fit, columns={"h": clever}, on_override="recompute")}
    with pytest.warns(MestWarning, match="'h' does not allow for its other 'z'"):
        results = mean_of(lambda m, d: m["m"].predict(d.assign(z=1)), models, data)
    assert results.params["mean"] == pytest.approx(fit.predict(data.assign(z=1)).mean())


def test_an_estimate_as_an_override_reaches_generated_inputs():
    first = smf.ols("d ~ z", DATA).fit()
    initial = smf.ols("y ~ d", DATA).fit()
    fit = smf.glm("y ~ z", DATA, offset=initial.predict() * DATA.d).fit()
    linked = depends(fit, offset=lambda m, d: m["initial"].predict() * d.d)
    models = {"first": first, "initial": initial, "m": linked}

    def pipeline(v):
        d = design(DATA, 1) @ least_squares(design(DATA, Z), DATA.d, v)
        b = least_squares(design(DATA, "d"), Y, v)
        c = least_squares(design(DATA, Z), Y - design(DATA, "d") @ b * DATA.d, v)
        return [np.average(design(DATA, d) @ b * d + design(DATA, Z) @ c, weights=v)]

    results = mean_of(lambda m, d: m["m"].predict(d=m["first"].predict(z=1)), models)
    assert_follows(results, pipeline, N, names=["mean"])


@pytest.mark.parametrize("kind", ["plain", "generalised", "rank"])
def test_a_control_function_keeps_each_rows_residual(kind):
    name = "z" if kind == "generalised" else "d"
    first = (smf.probit if name == "z" else smf.ols)(f"{name} ~ iv + x", DATA).fit(disp=0)

    def residual(models, data):
        p = models["first"].predict()
        if kind == "generalised":
            return stats.norm.pdf(stats.norm.ppf(p)) * (data.z - p) / (p * (1 - p))
        return 2 * (data.d - p) if kind == "plain" else expit(data.d - p)

    data = DATA.assign(r=residual({"first": first}, DATA))
    fit = smf.logit(f"b ~ {name} + x + r", data).fit(disp=0)
    models = {"first": first, "m": depends(fit, columns={"r": residual})}
    results = mean_of(lambda m, d: m["m"].predict(**{name: 1, "x": 0}), models)
    assert results.params["mean"] == pytest.approx(
        fit.predict(data.assign(**{name: 1}, x=0)).mean()
    )
    assert "keeps its residual 'r'" in str(results.summary())


def test_other_columns_beside_a_control_function():
    first = smf.ols("d ~ iv", DATA).fit()
    data = DATA.assign(r=first.resid, square=first.resid**2, product=first.resid * DATA.d)
    columns = {
        "r": lambda m, d: d.d - m["first"].predict(),
        "square": lambda m, d: (d.d - m["first"].predict()) ** 2,
        "product": lambda m, d: (d.d - m["first"].predict()) * d.d,
    }
    fit = smf.ols("y ~ d + r + square + product", data).fit()
    models = {"first": first, "m": depends(fit, columns=columns)}
    with pytest.warns(MestWarning, match="holds 'product' as it is"):
        mean_of(lambda m, d: m["m"].predict(d=1), models)
    results = mean_of(lambda m, d: m["m"].predict(d=1, product=columns["r"](m, d)), models)
    expected = fit.predict(data.assign(d=1, product=data.r)).mean()
    assert results.params["mean"] == pytest.approx(expected)


def test_an_offset_that_overrides_miss_is_reported():
    initial = smf.ols("y ~ z + x", DATA).fit()
    fit = smf.glm("y ~ z", DATA, offset=initial.predict(), var_weights=DATA.p).fit()

    def estimate(offset):
        linked = fit if offset is None else depends(fit, offset=offset)
        return mean_of(effect, {"initial": initial, "m": linked}).params["mean"]

    expected = initial.params["z"] + fit.params["z"]
    assert estimate(lambda m, d: m["initial"].predict(d)) == pytest.approx(expected)
    with pytest.raises(DataError, match="prediction of model 'initial'"):
        estimate(None)
    with pytest.raises(DataError, match="a table of its own"):
        estimate(lambda m, d: m["initial"].predict(DATA))
    with pytest.warns(MestWarning, match="rows from elsewhere"):
        estimate(lambda m, d: initial.model.exog @ m["initial"].params)


def test_an_override_that_is_never_read_warns():
    data = DATA.assign(zx=Z * DATA.x, p_hat=E.predict())
    for fit in (
        smf.ols("y ~ zx + x", data).fit(),
        smf.ols("y ~ I(f == 'z') + x - 1", data.assign(f=data.f.replace("a", "z"))).fit(),
        depends(smf.ols("y ~ p_hat", data).fit(), columns={"p_hat": lambda m, d: m["e"].predict()}),
    ):
        with pytest.warns(MestWarning, match="'m' never reads 'z'|'zx', which seems") as caught:
            mean_of(
                lambda m, d: m["m"].predict(z=1),
                {"e": E, "m": fit},
                data.assign(f=data.f.replace("a", "z")),
            )
        assert "never reads" in str(caught[0].message)


TABLES = {
    "all": lambda d: d,
    "set": lambda d: d.assign(x=1, f="b"),
    "fewer columns": lambda d: d[["f", "x"]],
    "some rows": lambda d: d[d.z == 1],
    "reversed": lambda d: d[::-1],
    "new rows": lambda d: pd.DataFrame({"x": [0.0, 1.0], "f": ["b", "c"]}),
    "dict": lambda d: {"x": [0.0, 1.0], "f": ["b", "c"]},
}


# The summary takes the table's rows as known, and so does the pipeline.
@pytest.mark.filterwarnings("ignore:The target ties", "ignore:Using dict data")
@pytest.mark.parametrize("library", [sm.GLM, mest.GLM], ids=["statsmodels", "mest"])
@pytest.mark.parametrize("table", TABLES)
def test_a_table_means_what_it_does_to_the_fit(table, library):
    fit = library.from_formula("b ~ x + f", DATA[:200], family=F.Binomial()).fit()

    def summary(models, data):
        p = models["m"].predict(TABLES[table](data))
        return (p * np.arange(len(p))).sum() / len(p) ** 2

    def pipeline(v):
        def columns(rows):
            return design(rows, "x", rows.f == "b", rows.f == "c")

        slopes = logistic(columns(DATA[:200]), DATA.b[:200], v[:200])
        p = expit(columns(pd.DataFrame(TABLES[table](DATA))) @ slopes)
        return [p @ np.arange(len(p)) / len(p) ** 2]

    results = mean_of(lambda m, d: summary(m, d) + 0 * d.x, {"m": fit})
    assert results.params["mean"] == pytest.approx(summary({"m": fit}, DATA))
    assert_follows(results, pipeline, N, names=["mean"])
    assert results.derivative == "exact"


def test_predictions_on_a_table_are_labelled():
    def weights(models, data):
        p = models["e"].predict(data)
        return (1 / p.where(data.z == 1, 1 - p)).groupby(data.g).transform("mean")

    fit = smf.wls("y ~ z", DATA, weights=weights({"e": E}, DATA)).fit()
    results = stack({"e": E, "m": depends(fit, weights=weights)}, DATA, groups="g").fit()

    def pipeline(v):
        own = pd.Series(1 / np.where(Z == 1, propensity(v), 1 - propensity(v)), DATA.index)
        return least_squares(design(DATA, Z), Y, v * own.groupby(DATA.g).transform("mean"))

    assert_follows(results, pipeline, N, DATA.g, ["m.Intercept", "m.z"])


def test_an_array_fit_takes_its_design():
    exog = sm.add_constant(DATA[["x", "w"]])
    fit, expected = (
        sm.Logit(DATA.z, exog).fit(disp=0),
        mean_of(lambda m, d: m["e"].predict(), {"e": E}),
    )
    for table in (exog, exog.to_numpy(), DATA):
        assert_same(mean_of(lambda m, d, t=table: m["e"].predict(t), {"e": fit}), expected)


def test_a_table_takes_an_exposure_as_the_fit_does():
    fit = smf.poisson("c ~ x", DATA, exposure=DATA.p).fit(disp=0)
    own = mest.GLM.from_formula("c ~ x", DATA, family=F.Poisson(), exposure="p").fit()
    expected = mean_of(lambda m, d: m["m"].predict(), {"m": fit})
    assert_same(mean_of(lambda m, d: m["m"].predict(d, exposure=d.p), {"m": fit}), expected)
    assert_same(mean_of(lambda m, d: m["m"].predict(d), {"m": own}), expected)
    with pytest.warns(MestWarning, match="exposure, which predict.data. leaves out"):
        rate = mean_of(lambda m, d: m["m"].predict(d), {"m": fit})
    assert rate.params["mean"] == pytest.approx(fit.predict(DATA).mean())


def dose_weights(models, data):
    def density(model):
        deviation = data.d - model.predict(data)
        return np.exp(-(deviation**2) / (2 * model.scale)) / np.sqrt(model.scale)

    return density(models["top"]) / density(models["bottom"])


@pytest.mark.parametrize("library", [sm.OLS, sm.GLM, mest.GLM], ids=["OLS", "GLM", "mest"])
@pytest.mark.parametrize("survey", [False, True])
def test_densities_carry_the_scales_uncertainty(library, survey):
    data = DATA.assign(d=DATA.d + 0.4 * DATA.x)
    fits = {
        "top": library.from_formula("d ~ 1", data),
        "bottom": library.from_formula("d ~ x", data),
    }
    fits = {name: model.fit() for name, model in fits.items()}
    msm = smf.wls("y ~ d", data, weights=dose_weights(fits, data)).fit()
    models = {**fits, "m": depends(msm, weights=dose_weights)}
    results = stack(models, data, weights="sw" if survey else None).fit()

    def pipeline(v):
        v, estimates, densities = v * (data.sw.to_numpy() if survey else 1), [], []
        for x in (design(data), design(data, "x")):
            slopes = least_squares(x, data.d, v)
            residuals = data.d - x @ slopes
            scale = np.average(residuals**2, weights=v) * N / (N - len(slopes))
            estimates += [*slopes, scale]
            densities.append(stats.norm.pdf(residuals, scale=np.sqrt(scale)))
        return [*estimates, *least_squares(design(data, "d"), Y, v * densities[0] / densities[1])]

    assert_follows(results, pipeline, N)
    assert results.derivative == "exact" and "bottom.scale" in results.params
    if library is mest.GLM:
        assert_same(pickle.loads(pickle.dumps(results)).model.fit(), results)


def pearson(variance, weights=1.0, is_average=False):
    def scale(v, mean):
        squares = v * weights * (DATA.p - mean) ** 2 / variance(mean)
        return squares.sum() / (v * (weights if is_average else 1.0)).sum() * N / (N - 2)

    return weights, scale


GAMMA, GROUPS = F.Gamma(F.links.Log()), DATA.z.to_numpy()
SCALES = {
    "WLS": (lambda: smf.wls("p ~ z", DATA, weights=DATA.sw).fit(), *pearson(np.ones_like, DATA.sw)),
    "Gamma": (lambda: smf.glm("p ~ z", DATA, family=GAMMA).fit(tol=1e-13), *pearson(np.square)),
    "quasi": (lambda: smf.glm("p ~ z", DATA, family=F.Poisson()).fit(scale="X2"), *pearson(np.abs)),
    "deviance": (
        lambda: smf.glm("p ~ z", DATA, family=GAMMA).fit(scale="dev", tol=1e-13),
        1.0,
        lambda v, m: np.average(2 * (DATA.p / m - 1 - np.log(DATA.p / m)), weights=v) * N / (N - 2),
    ),
    "GEE": (
        lambda: smf.gee("p ~ z", np.arange(N), DATA, weights=DATA.sw).fit(),
        *pearson(np.ones_like, DATA.sw, True),
    ),
    "mest weights": (
        lambda: mest.GLM.from_formula("p ~ z", DATA, weights="sw").fit(),
        *pearson(np.ones_like, DATA.sw, True),
    ),
    "mest precisions": (
        lambda: mest.GLM.from_formula("p ~ z", DATA, family=GAMMA, var_weights="sw").fit(),
        *pearson(np.square, DATA.sw),
    ),
}


def scaled(models, data):
    return models["m"].scale * data.sw


@pytest.mark.parametrize("name", SCALES)
def test_each_kind_of_scale(name):
    make, weights, scale = SCALES[name]
    fit = make()
    results = mean_of(scaled, {"m": fit})

    def pipeline(v):
        value = scale(v, design(DATA, Z) @ least_squares(design(DATA, Z), DATA.p, v * weights))
        return [value, value * np.average(DATA.sw, weights=v)]

    assert results.params["m.scale"] == pytest.approx(fit.scale)
    assert_follows(results, pipeline, N, names=["m.scale", "mean"])


def test_fixed_robust_and_absent_scales():
    for fit, value in ((E, 1), (smf.glm("y ~ x", DATA).fit(scale=2.0), 2)):
        results = mean_of(scaled, {"m": fit})
        assert results.bse["mean"] == pytest.approx(value * DATA.sw.sem(ddof=0))
        assert "m.scale" not in results.params
    joint = mean_of(scaled, {"m": mest.RLM.from_formula("y ~ x", DATA, scale_est="mad").fit()})
    assert_same(mean_of(scaled, {"m": smf.rlm("y ~ x", DATA).fit()}), joint, 1e-4)
    with pytest.raises(DataError, match="'m' has no scale"):
        mean_of(scaled, {"m": mest.Moments(DATA.y).fit()})
