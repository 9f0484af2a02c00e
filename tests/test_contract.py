"""What every model promises, run over every model class."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import Logistic, assert_cov, assert_same, simulated
from statsmodels.iolib.summary2 import summary_col

import mest

DATA = simulated()
BINOMIAL = sm.families.Binomial()


def regression(params, data):
    resid = data.y - params[0] - params[1] * data.x
    return [resid, resid * data.x]


def per_unit(params, data):
    return [column.sum() for column in regression(params, data)]


def moments(params, data):
    return [*regression(params, data), (data.y - params[0] - params[1] * data.x) * data.iv]


def target(params, models, data):
    return models["m"].predict(x=1.0) - params[0]


def stacked(data, **kwargs):
    return mest.stack(
        {"m": mest.GLM.from_formula("b ~ x + w", data, family=BINOMIAL).fit()},
        data,
        target,
        ["risk"],
        **kwargs,
    )


def formula(cls, *args, **fixed):
    return lambda data, **kwargs: cls.from_formula(*args, data=data, **{**fixed, **kwargs})


def function(psi, **fixed):
    return lambda data, **kwargs: mest.FunctionModel(psi, data, ["a", "b"], **{**fixed, **kwargs})


MODELS = {
    "subclass": formula(Logistic, "b ~ x + f"),
    "function": function(regression),
    "per unit": function(per_unit, per_unit=True, groups="g"),
    "gmm": function(moments, overidentified=True),
    "moments": formula(mest.Moments, "y + x ~ z", statistics=["mean", "kurtosis", "correlation"]),
    "ratio": formula(mest.Ratio, "y ~ p"),
    "glm": formula(mest.GLM, "p ~ x + f", family=sm.families.Gamma(sm.families.links.Log())),
    "gee": formula(
        mest.GEE,
        "c ~ x + z",
        groups="g",
        family=sm.families.Poisson(),
        cov_struct=sm.cov_struct.Exchangeable(),
    ),
    "iv": formula(mest.IV, "y ~ d + x", instruments="iv + w + x"),
    "rlm": formula(mest.RLM, "y ~ x"),
    "quantile": formula(mest.Quantile, "y ~ 1", q=[0.3, 0.5]),
    "quantreg": formula(mest.QuantReg, "y ~ x", q=0.4),
    "random intercept": formula(mest.RandomInterceptLogit, "b ~ x", groups="g"),
    "cox": formula(mest.CoxPH, "c ~ x + f", status="b", strata="z"),
    "stack": stacked,
    "treatment weights": formula(mest.TreatmentWeights, "f ~ x + w", method="entropy"),
    "observation weights": formula(mest.ObservationWeights, "b ~ x + z", stabilize="z"),
    "doubly robust": formula(mest.DoublyRobust, "y ~ x + w", "z ~ x + w"),
    "ipw": formula(mest.IPW, "y", "z ~ x + w", estimand="ATT"),
    "g-formula": formula(mest.GFormula, "b ~ z * x", "z", family=BINOMIAL, contrast="log-ratio"),
    "curves": formula(mest.KaplanMeier, "p ~ f", status="b", times=[1, 2]),
}
SMOOTHED = ("quantile", "quantreg")
# Their units share risk sets, so they refuse leverage corrections.
TIED = (
    "cox",
    "curves",
)


def allowed(name, cov_type):
    return "CR1" if name in TIED and cov_type not in ("HC0", "HC1") else cov_type


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


@pytest.fixture
def build(name):
    return MODELS[name]


def test_every_public_model_is_covered():
    public = (getattr(mest, name) for name in mest.__all__)
    classes = {
        cls
        for cls in public
        if isinstance(cls, type) and issubclass(cls, mest.EstimatingEquationModel)
    }
    assert classes - {type(build(DATA)) for build in MODELS.values()} == {
        mest.EstimatingEquationModel
    }


def test_members_are_labelled_and_agree(build):
    results = build(DATA).fit()
    names = list(results.params.index)
    for member in (
        results.bse,
        results.tvalues,
        results.pvalues,
        results.conf_int(),
        results.summary_frame(),
    ):
        assert list(member.index) == names
        assert np.isfinite(member.to_numpy()).all()
    assert results.converged and results.nobs == 300
    np.testing.assert_allclose(np.sqrt(np.diag(results.cov_params())), results.bse)
    influence = results.influence()
    assert influence.shape == (results.n_units, len(names))
    assert_cov(influence.T @ influence, results.cov_params(), 1e-9)
    assert results.t_test(f"{names[-1]} = 0").tvalue[0] == pytest.approx(results.tvalues.iloc[-1])
    assert results.wald_test(f"{names[-1]} = 0").pvalue == pytest.approx(results.pvalues.iloc[-1])
    assert results.wald_test_terms().table.df_constraint.sum() == len(names)
    assert names[-1] in results.summary().as_text()
    assert names[-1] in summary_col([results, results.transform(lambda p: p[0], "first")]).as_text()


def test_every_public_attribute_works(build):
    results = build(DATA).fit()
    for owner in (results, results.model, results.components):
        for attribute in dir(owner):
            if not attribute.startswith("_") and (attribute, type(results.model)) != (
                "propensity_scores",
                mest.GFormula,
            ):
                getattr(owner, attribute)
    assert repr(results)


def test_components_add_up(build):
    parts = build(DATA, groups="g").fit().components
    np.testing.assert_allclose(
        parts.unit_breads.sum(0), parts.bread, rtol=1e-7, atol=1e-8 * np.abs(parts.bread).max()
    )
    np.testing.assert_allclose(
        parts.unit_meats.sum(0), parts.meat, rtol=1e-9, atol=1e-12 * np.abs(parts.meat).max()
    )


def test_row_order_and_label_type_do_not_matter(build):
    shuffled = DATA.sample(frac=1, random_state=1).assign(g=lambda d: "unit " + d.g.astype(str))
    assert_same(build(shuffled, groups="g").fit(), build(DATA, groups="g").fit(), 1e-7)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC3", "fay-graubard"])
@pytest.mark.parametrize("groups", [{}, {"groups": "g"}], ids=["rows", "groups"])
def test_freq_weights_equal_expanded_rows(name, build, groups, cov_type):
    cov_type = allowed(name, cov_type)
    expanded = build(
        DATA.loc[DATA.index.repeat(DATA.fw)].reset_index(drop=True), weights="sw", **groups
    ).fit(cov_type=cov_type)
    counted = build(DATA, freq_weights="fw", weights="sw", **groups).fit(cov_type=cov_type)
    assert_same(counted, expanded, 1e-7)
    assert (counted.nobs, counted.n_units) == (expanded.nobs, expanded.n_units)
    assert counted.influence().shape == expanded.influence().shape


def test_scale_of_weights_does_not_matter(build):
    assert_same(
        build(DATA.assign(sw=DATA.sw * 1e6), weights="sw").fit(),
        build(DATA, weights="sw").fit(),
        1e-7,
    )


def test_numeric_derivatives_agree(name, build):
    model = build(DATA)
    if name in SMOOTHED:
        with pytest.raises(mest.DataError, match="jumps"):
            model.fit(derivative="numeric")
        return
    numeric = model.fit(derivative="numeric", cov_type=allowed(name, "HC2"))
    assert numeric.derivative == "numeric"
    assert_same(numeric, model.fit(cov_type=allowed(name, "HC2")), 1e-6)


def test_results_at_the_estimates_repeat_the_fit(name, build):
    model = build(DATA)
    results = model.fit()
    # GMM's weight matrix then comes from the final estimates, not from the first step's.
    assert_same(model.results(results.params), results, 1e-2 if name == "gmm" else 1e-7)


def test_fitting_changes_nothing(name, build):
    data = DATA.copy()
    model = build(data)
    before = dict(vars(model))
    first = model.fit()
    numbers = first.summary_frame()
    corrected = first.get_robustcov_results(allowed(name, "HC3")).bse
    model.fit(cov_type="HC1", use_t=True)
    pd.testing.assert_frame_equal(data, DATA)
    assert all(value is before[key] for key, value in vars(model).items())
    data.loc[:, ["x", "y", "b", "c", "p"]] = 0.5
    pd.testing.assert_frame_equal(first.summary_frame(), numbers)
    pd.testing.assert_series_equal(first.get_robustcov_results(allowed(name, "HC3")).bse, corrected)


def test_saving_keeps_everything(name, build):
    correction = {} if name in TIED else {"cov_type": "fay-graubard", "cov_kwds": {"df": "hat"}}
    results = build(DATA).fit(**correction)
    file = io.BytesIO()
    results.save(file)
    contrast = np.ones(len(results.params))
    for loaded in (
        mest.load(io.BytesIO(file.getvalue())),
        pickle.loads(pickle.dumps(results)),
        copy.deepcopy(results),
    ):
        assert type(loaded) is type(results)
        assert loaded.summary().as_text() == results.summary().as_text()
        assert loaded.t_test(contrast).pvalue == pytest.approx(results.t_test(contrast).pvalue)
        assert_same(
            loaded.get_robustcov_results(allowed(name, "HC3")),
            results.get_robustcov_results(allowed(name, "HC3")),
            1e-12,
        )


def test_remove_data_leaves_no_rows(build):
    sizes = []
    for n in (300, 900):
        data = simulated(n)
        results = build(data).fit(cov_type="cluster", cov_kwds={"groups": data.g})
        table, model = results.summary().as_text(), results.model
        results.remove_data()
        assert results.summary().as_text() == table and model.nobs == n
        saved = pickle.dumps(results)
        assert not any(data[column].to_numpy()[7].tobytes() in saved for column in ("x", "y", "p"))
        sizes.append(len(saved))
        with pytest.raises(mest.MestError, match="removed"):
            pickle.loads(saved).influence()
    assert abs(sizes[1] - sizes[0]) < 100


def test_unknown_options(build):
    with pytest.raises(TypeError, match="weight"):
        build(DATA, weight="sw")
    with pytest.raises(TypeError, match="Did you mean 'cov_type'"):
        build(DATA).fit(covtype="HC1")
    with pytest.raises(mest.DataError, match="Did you mean 'fay-graubard'"):
        build(DATA).fit(cov_type="fay_graubard")


def test_a_single_unit_is_refused(build):
    with pytest.raises(mest.DataError, match="single"):
        build(DATA.assign(g=1), groups="g").fit()
