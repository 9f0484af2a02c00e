"""Predictions go by labels, and keep the offsets and the refusals of the fit."""

import io
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from grouped_terms import ACROSS_GROUPS, ever
from helpers import simulated

import mest
from mest import GLM, DataError, MestWarning
from mest.binding.problem import problem_of

DATA = simulated().set_axis(np.arange(300) * 2 + 1)
EXOG = sm.add_constant(DATA[["x", "w"]])
POISSON = sm.families.Poisson()


def as_fitted(results):
    return results


def saved(results, remove_data=False):
    file = io.BytesIO()
    results.save(file, remove_data)
    return mest.load(io.BytesIO(file.getvalue()))


def without_rows(results):
    results = saved(results, True)
    results.remove_data()
    return results


STATES = pytest.mark.parametrize("state", [as_fitted, saved, without_rows])


@STATES
def test_columns_go_by_their_labels(state):
    fit = GLM(DATA.y, EXOG).fit()
    expected, results, row = fit.fittedvalues[:3].to_numpy(), state(fit), EXOG.iloc[0]
    mixed = EXOG[:3][["w", "const", "x"]].assign(note="text")
    for new in (
        *(mixed, mixed.to_dict("list"), mixed.to_dict("records"), mixed.to_records()),
        *(mixed.rename(columns={"const": "Intercept"}), EXOG[:3].set_axis(range(3), axis=1)),
    ):
        np.testing.assert_allclose(results.predict(new), expected)
    for new in (mixed.iloc[0], mixed.iloc[0].to_dict(), row.to_numpy(), pd.Series(row.to_numpy())):
        np.testing.assert_allclose(results.get_prediction(new).predicted, expected[:1])
    for new in (EXOG.rename(columns={"w": "z"}), row.rename({"w": "z"}), row[:2].to_dict()):
        with pytest.raises(DataError, match="lacks 'w'"):
            results.predict(new)
    with pytest.raises(DataError, match="Several columns are called 'x'"):
        results.predict(EXOG[["const", "x", "x", "w"]])


@STATES
def test_a_fit_to_arrays_takes_any_labels(state):
    fit = GLM(DATA.y, EXOG.to_numpy()).fit()
    np.testing.assert_allclose(state(fit).predict(EXOG), fit.fittedvalues)


def test_a_series_is_the_column_of_a_model_that_has_one():
    for results in (GLM(DATA.y, DATA.x).fit(), GLM.from_formula("y ~ x", DATA).fit()):
        pd.testing.assert_series_equal(results.predict(DATA.x), results.fittedvalues)


MODELS = {
    "GLM": lambda **options: GLM.from_formula("c ~ x", DATA, family=POISSON, **options),
    "GEE": lambda **options: mest.GEE.from_formula("c ~ x", "g", DATA, family=POISSON, **options),
}


@STATES
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "options",
    [{"exposure": "p"}, {"exposure": DATA.p}, {"offset": DATA.p}, {"offset": np.log(DATA.p)}],
)
def test_a_column_of_the_data_is_found_in_new_rows(state, model, options):
    fit = MODELS[model](**options).fit()
    expected, results, (name,) = fit.fittedvalues[5:9], state(fit), options
    for new in (DATA[5:9], DATA[5:9].set_index("p")):
        np.testing.assert_allclose(results.predict(new, **{name: None}), expected)
    np.testing.assert_allclose(results.get_prediction(DATA.iloc[5]).predicted, expected[:1])
    with pytest.warns(MestWarning, match=f"fitted with an {name}.*add the column 'p'"):
        bare = results.predict(DATA[["x"]])
    np.testing.assert_allclose(results.predict(DATA, **{name: 1 * (name == "exposure")}), bare)


@STATES
@pytest.mark.parametrize("exposure", [DATA.p * 12, DATA.p.to_numpy(), DATA.p.rename("sw")])
def test_any_other_exposure_must_be_passed(state, exposure):
    fits = MODELS["GLM"](exposure=exposure), GLM(DATA.c, EXOG, POISSON, exposure=exposure)
    for fit, new in zip((model.fit() for model in fits), (DATA, EXOG)):
        with pytest.warns(MestWarning, match="pass exposure="):
            state(fit).predict(new)
        np.testing.assert_allclose(state(fit).predict(new, exposure=exposure), fit.fittedvalues)


def test_an_exposure_goes_by_its_labels():
    results = MODELS["GLM"](exposure=DATA.p.to_numpy()).fit()
    shuffled = DATA.p.sample(frac=1, random_state=0)
    for new, exposure in ((None, shuffled), (DATA, shuffled.to_frame()), (DATA[4:9], shuffled)):
        found = results.predict(new, exposure=exposure)
        np.testing.assert_allclose(found, results.fittedvalues[found.index])
    with pytest.raises(DataError, match="has 300 rows"):
        results.predict({"x": [0.0, 1.0]}, exposure=shuffled.reset_index(drop=True))


def test_a_subclass_keeps_its_offset_or_warns():
    class Passing(GLM):
        def predict(self, params, exog=None, **kwargs):
            return super().predict(params, exog, **kwargs)

    class Narrow(GLM):
        def predict(self, params, exog=None):
            return super().predict(params, exog)

    results = Passing.from_formula("y ~ x", DATA, offset="w").fit()
    np.testing.assert_allclose(results.predict(DATA), results.fittedvalues)
    with pytest.warns(MestWarning, match="Give Narrow.predict an argument called offset"):
        Narrow.from_formula("y ~ x", DATA, offset="w").fit().predict(DATA)


@STATES
@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "np.minimum(x, x.quantile(0.99))",
        "I(gappy.fillna(gappy.mean()))",
        "I(x > x.quantile(0.98))",
        "I(f == f.mode()[0])",
        "outside",
    ],
)
def test_terms_across_rows_stay_refused(state, term):
    outside = DATA.w.to_numpy()  # noqa: F841
    data = DATA.assign(gappy=DATA.x.where(DATA.index != 77))
    results = state(GLM.from_formula(f"y ~ {term}", data).fit())
    with pytest.raises(DataError, match="other rows"):
        results.predict(data[:2])


def test_results_that_lost_their_rows_unchecked():
    for term, is_refused in (("I(x - x.mean())", True), ("bs(x, df=4) + C(t) + f", False)):
        results = GLM.from_formula(f"y ~ {term}", DATA).fit()
        source = problem_of(results.model).source
        results.remove_data()
        problem_of(results.model).source = replace(source, is_unchecked=True)
        with pytest.raises(DataError, match="other rows") if is_refused else nullcontext():
            results.predict(DATA[:1])


@STATES
def test_terms_within_rows_are_not_refused(state):
    data = DATA.assign(v=DATA.x.where(DATA.t > 0), s=DATA.f.astype(object).where(DATA.t > 0))
    formula = "y ~ I(v.fillna(0)) + C(s.fillna('no').str.upper()) + bs(w, df=4) + center(p)"
    fit = GLM.from_formula(formula, data).fit()
    np.testing.assert_allclose(state(fit).predict(data[:2]), fit.fittedvalues[:2])


@STATES
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "options", [{"exposure": "p"}, {"exposure": DATA.p}, {"offset": np.log(DATA.p)}]
)
def test_an_offset_and_an_exposure_stand_for_each_other(state, model, options):
    fit = MODELS[model](**options).fit()
    for passed in ({"exposure": DATA.p}, {"exposure": "p"}, {"offset": np.log(DATA.p)}):
        np.testing.assert_allclose(state(fit).predict(DATA, **passed), fit.fittedvalues)
        np.testing.assert_allclose(fit.predict(**passed), fit.fittedvalues)


def test_the_other_of_offset_and_exposure_is_never_added_in_silence():
    inferred, named = MODELS["GLM"](offset=np.log(DATA.p)).fit(), MODELS["GLM"](exposure="p").fit()
    counts = named.fittedvalues
    np.testing.assert_allclose(inferred.predict(DATA, exposure=1), counts / DATA.p)
    np.testing.assert_allclose(named.predict(DATA, offset=1, exposure="p"), counts * np.e)
    for new in (DATA, None):
        with pytest.warns(MestWarning, match="on top of the exposure"):
            np.testing.assert_allclose(named.predict(new, offset=1), counts * np.e)
    both = MODELS["GLM"](exposure="p", offset=DATA.w).fit()
    np.testing.assert_allclose(both.predict(DATA, offset=DATA.w), both.fittedvalues)
    with pytest.warns(MestWarning, match="offset, which is left out"):
        found = both.predict(DATA, exposure="p")
    np.testing.assert_allclose(found, both.fittedvalues / np.exp(DATA.w))


def test_columns_as_dicts_keep_their_rows():
    results, new = (
        GLM.from_formula("c ~ x + f", DATA, exposure="p", family=POISSON).fit(),
        DATA[::-90],
    )
    pd.testing.assert_series_equal(results.predict(new.to_dict()), results.predict(new))
    results = GLM(DATA.y, EXOG).fit()
    pd.testing.assert_series_equal(results.predict(EXOG[:3].to_dict()), results.predict(EXOG[:3]))


@STATES
@pytest.mark.parametrize("term", ACROSS_GROUPS)
def test_terms_by_group_are_refused_when_groups_lie_apart(state, term):
    data = DATA.assign(v=DATA.x.where((DATA.t == 0) | (DATA.z > 0))).sort_values(["t", "g"])
    results = state(GLM.from_formula(f"y ~ {term}", data, eval_env={"ever": ever}).fit())
    with pytest.raises(DataError, match="other rows"):
        results.predict(data[-2:])
