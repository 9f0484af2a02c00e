"""Which inputs an override holds, which it works out again, and which it is known to miss."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, simulated
from pipelines import assert_follows, design, logistic
from scipy.special import expit

from mest import DataError, MestWarning, depends, stack

DATA = simulated(300).assign(arm=lambda d: d.z.map({0: "no", 1: "yes"}))
N, Z = len(DATA), DATA.z.to_numpy()
E = smf.logit("z ~ x + w", DATA).fit(disp=0)


def mean_of(func, models, data=DATA):
    return stack(models, data, lambda p, m, d: func(m, d) - p[0], ["mean"]).fit()


def effect(models, data):
    return models["m"].predict(z=1) - models["m"].predict(z=0)


def adjusted(shape, is_held):
    def pipeline(v):
        first = design(DATA, "x", "w")
        p = expit(first @ logistic(first, Z, v))
        slopes = logistic(design(DATA, Z, "x", shape(Z, p)), DATA.b, v)
        means = [
            expit(design(DATA, z, "x", shape(Z if is_held else z, p)) @ slopes) for z in (0, 1)
        ]
        return [np.average(means[1] - means[0], weights=v)]

    return pipeline


SHAPES = {
    "Pearson": lambda z, p: (z - p) / np.sqrt(p * (1 - p)),
    "deviance": lambda z, p: (2 * z - 1) * np.sqrt(-2 * np.log(z * p + (1 - z) * (1 - p))),
    "one arm": lambda z, p: z * np.log(p),
    "clever": lambda z, p: z / p - (1 - z) / (1 - p),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_column_beside_the_treatment_is_held_aloud_or_as_told(name):
    def column(models, data):
        return SHAPES[name](data.z, models["e"].predict())

    fit = smf.logit("b ~ z + x + r", DATA.assign(r=column({"e": E}, DATA))).fit(disp=0)

    def estimate(choice, func=effect):
        return mean_of(func, {"e": E, "m": depends(fit, columns={"r": column}, on_override=choice)})

    with pytest.warns(MestWarning, match="holds 'r' as it is while setting 'z'"):
        unsaid = estimate(None)
    assert_follows(unsaid, adjusted(SHAPES[name], True), N, names=["mean"])
    with pytest.warns(MestWarning, match="holds 'r'"):
        estimate(None, lambda m, d: m["m"].predict(d.assign(z=1)))
    assert_same(estimate("hold"), unsaid)
    moved = estimate({"r": "recompute"})
    assert_follows(moved, adjusted(SHAPES[name], False), N, names=["mean"])


def residual(models, data):
    return (data.arm == "yes") - models["e"].predict()


def labelled_effect(models, data):
    return models["m"].predict(arm="yes") - models["m"].predict(arm="no")


def minus(params, models, data):
    return labelled_effect(models, data) - params[0]


def test_a_residual_is_held_whatever_the_treatment_is_called():
    fit = smf.logit("b ~ arm + x + r", DATA.assign(r=Z - E.predict())).fit(disp=0)
    results = stack({"e": E, "m": depends(fit, columns={"r": residual})}, DATA, minus, ["d"]).fit()
    assert_follows(results, adjusted(np.subtract, True), N, names=["d"])
    assert_same(pickle.loads(pickle.dumps(results)).model.fit(), results)


def test_a_residual_that_is_only_in_a_product_is_held_aloud():
    fit = smf.ols("y ~ arm + x + x:r", DATA.assign(r=Z - E.predict())).fit()
    with pytest.warns(MestWarning, match="holds 'r'"):
        mean_of(labelled_effect, {"e": E, "m": depends(fit, columns={"r": residual})})


def test_a_residual_written_in_the_formula_warns():
    data, columns = DATA.assign(q=E.predict()), {"q": lambda m, d: m["e"].predict()}
    fit = smf.logit("b ~ z + x + I(z - q)", data).fit(disp=0)
    with pytest.warns(MestWarning, match="has the residual I.z - q. as a term"):
        mean_of(effect, {"e": E, "m": depends(fit, columns=columns)})
    said = mean_of(effect, {"e": E, "m": depends(fit, columns=columns, on_override="recompute")})
    assert_follows(said, adjusted(np.subtract, False), N, names=["mean"])
    for formula in ("b ~ z * q", "b ~ z + I(z / q - (1 - z) / (1 - q))"):
        fit = smf.logit(formula, data).fit(disp=0)
        results = mean_of(effect, {"e": E, "m": depends(fit, columns=columns)})
        assert results.params["mean"] == pytest.approx(
            np.mean(fit.predict(data.assign(z=1)) - fit.predict(data.assign(z=0)))
        )


def test_a_calibrated_confounder_is_held_also_inside_another_function():
    first = smf.ols("d ~ z + w", DATA).fit()
    fit = smf.ols("y ~ z + q", DATA.assign(q=first.predict())).fit()
    models = {"first": first, "m": depends(fit, columns={"q": lambda m, d: m["first"].predict()})}
    with pytest.warns(MestWarning, match="holds 'q'"):
        assert mean_of(effect, models).params["mean"] == pytest.approx(fit.params["z"])
    last = smf.glm("y ~ x", DATA, offset=fit.predict()).fit()
    models["last"] = depends(last, offset=lambda m, d: m["m"].predict())
    with pytest.warns(MestWarning, match="'m' holds 'q'"):
        mean_of(lambda m, d: m["last"].predict(z=1), models)


def test_an_offset_can_be_held():
    first = smf.ols("y ~ z + x", DATA).fit()
    fit = smf.glm("y ~ z", DATA, offset=first.predict(), var_weights=DATA.p).fit()
    linked = depends(fit, offset=lambda m, d: m["first"].predict(), on_override={"offset": "hold"})
    results = mean_of(effect, {"first": first, "m": linked})
    assert results.params["mean"] == pytest.approx(fit.params["z"])


def test_bad_choices():
    for choice, message in (("keep", "hold"), ({"s": "hold"}, "only 'r'")):
        with pytest.raises(ValueError, match=message):
            depends(E, columns={"r": residual}, on_override=choice)
    with pytest.raises(DataError, match="there are none"):
        depends(E, weights=residual, on_override="hold")


STORED = {
    "product": ("z", lambda d: d.z * d.x),
    "centred product": ("z", lambda d: (1 - d.z) * (d.x - 2)),
    "product with another column": ("z", lambda d: d.z * d.iv),
    "product of numbers": ("p", lambda d: d.p * d.x),
    "square": ("p", lambda d: d.p**2),
    "root": ("p", lambda d: np.sqrt(d.p)),
    "band": ("p", lambda d: 1 * (d.p > DATA.p.median())),
}


@pytest.mark.parametrize("name", STORED)
def test_a_stored_term_that_an_override_misses_warns(name):
    cause, make = STORED[name]
    data = DATA.assign(s=make)
    fit, table = smf.ols("y ~ z + p + x + s", data).fit(), data.assign(**{cause: 1})
    for func in (lambda m, d: m["m"].predict(**{cause: 1}), lambda m, d: m["m"].predict(table)):
        with pytest.warns(MestWarning, match=f"'s', which seems to be worked out from '{cause}'"):
            mean_of(func, {"m": fit}, data)
    both = mean_of(lambda m, d: m["m"].predict(**{cause: 1}, s=make(table)), {"m": fit}, data)
    assert both.params["mean"] == pytest.approx(fit.predict(table.assign(s=make)).mean())


def test_columns_that_only_go_together_do_not_warn():
    city = np.arange(N) % 6
    dose, heat = np.random.default_rng(0).normal(size=(2, 6))[:, city]
    data = DATA.assign(dose=dose, heat=heat, total=Z + DATA.x, zx=Z * DATA.x)
    data = data.assign(one=1 * (city == 1), two=1 * (city == 2), rest=1 * ~np.isin(city, (1, 2)))
    fit = smf.ols("y ~ z + x + dose + heat + one + two", data).fit()
    for name in ("z", "dose", "one"):
        results = mean_of(lambda m, d, n=name: m["m"].predict(**{n: 1}), {"m": fit}, data)
        assert results.params["mean"] == pytest.approx(fit.predict(data.assign(**{name: 1})).mean())


def test_a_value_that_the_column_cannot_have():
    models = {"m": smf.ols("y ~ I(arm == 'yes') * x + t", DATA).fit()}
    for value in ("Yes", 1):
        with pytest.warns(MestWarning, match="which no row has"):
            mean_of(lambda m, d, v=value: m["m"].predict(arm=v), models)
    with pytest.raises(DataError, match="'t' holds numbers"):
        mean_of(lambda m, d: m["m"].predict(t="1"), models)
