"""A subclass may use any private name, and may give mest what it knows through `Hooks`."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import simulated
from numpy.testing import assert_allclose

import mest

N = 240


def make_data():
    rng = np.random.default_rng(5)
    g = np.repeat(np.arange(N // 4), 4)
    z, z2, x, u = rng.normal(size=(4, N))
    shared = rng.normal(size=N // 4)[g]
    data = pd.DataFrame({"g": g, "t": np.tile(np.arange(4), N // 4), "x": x, "z": z, "z2": z2})
    data["d"] = z + z2 + 0.5 * u + rng.normal(size=N)
    data["y"] = 3 + x + 0.5 * data.d + shared + u
    data["b"] = 1.0 * (x + 1.5 * shared + rng.logistic(size=N) > 0)
    data["a"] = 1.0 * (0.5 * x + rng.logistic(size=N) > 0)
    data["size"] = rng.uniform(1, 2, N)
    data["w"] = rng.uniform(0.5, 2, N // 4)[g]
    return data


DATA = make_data()
X, Y = sm.add_constant(DATA.x).to_numpy(), DATA.y.to_numpy()
OLS = np.linalg.lstsq(X, Y, rcond=None)[0]


def mean_psi(params, data):
    return data["y"] - params[0]


def formula(text, **fixed):
    return lambda cls, **kwargs: cls.from_formula(text, data=DATA, **fixed, **kwargs)


BUILD = {
    "FunctionModel": lambda cls, **kwargs: cls(mean_psi, DATA, ["mean"], **kwargs),
    "Moments": formula("y ~ 1", statistics="cv"),
    "Ratio": formula("y ~ size"),
    "Quantile": formula("y ~ 1", q=[0.3, 0.6]),
    "GLM": formula("b ~ x", family=sm.families.Binomial()),
    "GEE": formula("y ~ x", groups="g", time="t", cov_struct=sm.cov_struct.Exchangeable()),
    "IV": formula("y ~ x + d", instruments="x + z + z2"),
    "RLM": formula("y ~ x"),
    "QuantReg": formula("y ~ x", q=0.4),
    "RandomInterceptLogit": formula("b ~ x", groups="g"),
    "GFormula": formula("y ~ x", treatment="a"),
    "IPW": formula("y", treatment="a ~ x"),
    "DoublyRobust": formula("y ~ x", treatment="a ~ x"),
    "TreatmentWeights": formula("a ~ x"),
    "ObservationWeights": formula("a ~ x"),
    "CoxPH": formula("size ~ x", status="b"),
    "KaplanMeier": formula("size ~ a", status="b", times=[1.5]),
}
REGRESSIONS = ["GLM", "GEE", "IV", "RLM", "QuantReg", "RandomInterceptLogit"]
ATTRIBUTES = ["_design", "_rows", "_terms", "_units", "_state", "_levels", "_table", "_response"]
METHODS = ["_variant", "_take", "_provider", "_anchored", "_describe", "_estimate", "_reweighted"]


def with_private_names(parent, attributes, methods, name):
    def __init__(self, *args, **kwargs):
        parent.__init__(self, *args, **kwargs)
        for attribute in attributes:
            setattr(self, attribute, "mine")

    def method(self):
        return "mine"

    members = {"__init__": __init__, "__module__": __name__} | dict.fromkeys(methods, method)
    # A saved file finds the class by its name.
    globals()[name] = type(name, (parent,), members)
    return globals()[name]


SUBCLASSES = [
    with_private_names(getattr(mest, name), *names, f"{name}{i}")
    for name in BUILD
    for i, names in enumerate([(ATTRIBUTES, METHODS), (METHODS, ATTRIBUTES)])
]


def assert_same(found, expected, rtol=1e-10):
    assert list(found.params.index) == list(expected.params.index)
    assert np.isfinite(expected.bse).all()
    assert_allclose(found.params, expected.params, rtol)
    assert_allclose(found.bse, expected.bse, rtol)


def reloaded(results, remove_data):
    file = io.BytesIO()
    results.save(file, remove_data=remove_data)
    file.seek(0)
    return mest.load(file)


def test_every_built_in_model_is_covered():
    classes = [getattr(mest, name) for name in mest.__all__]
    base = mest.EstimatingEquationModel
    models = {c.__name__ for c in classes if isinstance(c, type) and issubclass(c, base)}
    assert models == {*BUILD, base.__name__}


@pytest.mark.parametrize("name", BUILD)
def test_built_in_models_have_no_private_members(name):
    model = BUILD[name](getattr(mest, name))
    results = model.fit()
    fitted = results.model
    results.remove_data()
    for holder in (type(model), model, fitted, results.model):
        private = {n for n in dir(holder) if n.startswith("_") and not n.endswith("__")}
        assert private == {"_abc_impl"}


@pytest.mark.parametrize("cls", SUBCLASSES)
def test_a_subclass_may_use_any_private_name(cls):
    parent = cls.__base__
    own, usual = (BUILD[parent.__name__](c).fit() for c in (cls, parent))
    assert_same(own, usual)
    assert_same(mest.stack({"m": own}, DATA).fit(), mest.stack({"m": usual}, DATA).fit())
    whole, bare = reloaded(own, False), reloaded(own, True)
    assert_same(whole.model.fit(), usual)
    if parent.__name__ in REGRESSIONS:
        for results in (own, whole):
            assert_same(results.get_margeff(), usual.get_margeff())
    own.remove_data()
    for results in (whole, bare, own):
        assert_same(results, usual)
        assert type(results.model) is cls
        values = [getattr(results.model, name) for name in ATTRIBUTES + METHODS]
        assert {value() if callable(value) else value for value in values} == {"mine"}
        if parent.__name__ in REGRESSIONS:
            assert_allclose(results.predict(DATA.head()), usual.predict(DATA.head()))


@pytest.mark.parametrize("name", BUILD)
def test_models_survive_copying(name):
    model = BUILD[name](getattr(mest, name))
    expected = model.fit()
    for other in (copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_same(other.fit(), expected)


@pytest.mark.parametrize(
    ("name", "attribute", "value"),
    [
        ("QuantReg", "q", 0.7),
        ("Quantile", "q", [0.5]),
        ("Moments", "statistics", ("mean", "skewness")),
        ("RLM", "M", sm.robust.norms.HuberT(0.8)),
        ("RLM", "scale_est", "mad"),
        ("RLM", "scale", 2.0),
        ("GEE", "cov_struct", sm.cov_struct.Unstructured()),
        ("GEE", "dep_params", 0.1),
        ("RandomInterceptLogit", "n_points", 12),
    ],
)
def test_nothing_is_stale_after_a_public_attribute_is_set(name, attribute, value):
    cls = getattr(mest, name)
    model = BUILD[name](cls)
    before, changed = model.fit(), copy.copy(model)
    setattr(changed, attribute, value)

    class Given(cls):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs | {attribute: value})

    assert_same(changed.fit(), BUILD[name](Given).fit())
    assert_same(model.fit(), before)


class OwnExchangeable(sm.cov_struct.Exchangeable):
    """Weighted products over weighted squares, from the arrays of the statsmodels model."""

    def update(self, params):
        model, sums = self.model, np.zeros(2)
        for y, (mean, _), w in zip(model.endog_li, model.cached_means, model.weights_li):
            r = y - mean
            sums += w[0] * np.array([(r.sum() ** 2 - r @ r) / (len(r) - 1), r @ r])
        self.dep_params = sums[0] / sums[1]


@pytest.mark.parametrize("name", ["IV", "RLM", "GEE", "RandomInterceptLogit"])
def test_nothing_is_stale_under_the_weights_of_a_stack(name):
    build, cls = BUILD[name], getattr(mest, name)
    own, weights = {}, DATA.w * (DATA.g > 9)
    if name == "GEE":
        build = formula("y ~ x", groups="g", cov_struct=OwnExchangeable())
        own, weights = {"weights": np.ones(N)}, DATA.w
    stacked = mest.stack({"m": build(cls, **own).fit()}, weights=weights).fit()
    direct = build(cls, weights=weights).fit()
    assert_allclose(stacked.params, direct.params, 1e-6)
    assert_allclose(stacked.bse, direct.bse, 1e-5)


class Linear(mest.EstimatingEquationModel):
    def psi(self, params):
        return self.exog * (self.endog - self.exog @ params)[:, None]


class Overidentified(mest.EstimatingEquationModel):
    extra_arrays = ("z",)
    overidentified = True

    def psi(self, params):
        return self.z * (self.endog - self.exog @ params)[:, None]


def hooked(parent=Linear, **methods):
    class Hooked(parent, hooks=type("Own", (mest.Hooks,), methods)):
        pass

    return Hooked


def solve_directly(self, start):
    exog, weights = self.model.exog, self.model.row_weights
    return np.linalg.solve(exog.T * weights @ exog, exog.T * weights @ self.model.endog)


def test_direct_root_takes_the_place_of_the_solver():
    class Squares(mest.EstimatingEquationModel):
        param_names = ["root"]

        def psi(self, params):
            return self.endog - params[0] ** 2

    starts = []

    def negative_root(self, start):
        starts.append(start)
        return [-np.sqrt(self.model.endog.mean())]

    model = hooked(Squares, direct_root=negative_root)(Y)
    for results in (model.fit(), model.fit([2.0])):
        assert_allclose(results.params, -np.sqrt(Y.mean()))
        assert_allclose(results.bse, Y.std() / np.sqrt(N) / (2 * np.sqrt(Y.mean())))
    assert starts[0] is None and list(starts[1]) == [2.0]


def test_direct_root_sees_the_weights_that_are_being_fitted():
    results = hooked(direct_root=solve_directly)(DATA.y, X).fit()
    stacked = mest.stack({"m": results}, weights=DATA.w).fit()
    expected = sm.WLS(Y, X, DATA.w).fit(cov_type="HC0")
    assert_allclose(stacked.params, expected.params)
    assert_allclose(stacked.bse, expected.bse)


def test_direct_root_is_verified_and_may_decline():
    with pytest.raises(mest.ConvergenceError, match="from a root"):
        hooked(direct_root=lambda self, start: OLS + 1)(Y, X).fit()
    assert_allclose(hooked(direct_root=lambda self, start: None)(Y, X).fit().params, OLS)


def classical(self, params):
    exog = self.model.exog
    residuals = self.model.endog - exog @ params
    return residuals @ residuals / (N - 2) * np.linalg.inv(exog.T @ exog)


def test_naive_covariance():
    results = hooked(naive_covariance=classical)(Y, X).fit(cov_type="nonrobust")
    assert_allclose(results.cov_params(), sm.OLS(Y, X).fit().cov_params())
    with pytest.raises(mest.DataError, match="no model-based covariance"):
        Linear(Y, X).fit(cov_type="nonrobust")


def test_working_factors_give_the_degrees_of_freedom_of_bell_and_mccaffrey():
    model = hooked(working_factors=lambda self, params: (self.model.exog, 7 * self.model.exog))
    results = model(Y, X).fit(cov_type="HC2", cov_kwds={"df": "satterthwaite"})
    pulls = np.linalg.solve(X.T @ X, X.T)
    residual_maker = np.eye(N) - X @ pulls
    for pull, found in zip(pulls, results.df_inference):
        half = residual_maker * pull / np.sqrt(np.diagonal(residual_maker))
        gram = half.T @ half
        assert_allclose(found, np.trace(gram) ** 2 / np.sum(gram**2))


Z = sm.add_constant(DATA[["x", "z", "z2"]]).to_numpy()
XD = sm.add_constant(DATA[["x", "d"]]).to_numpy()


def test_first_step_weight():
    def step(weight):
        projection = XD.T @ Z @ weight @ Z.T
        return np.linalg.solve(projection @ XD, projection @ Y)

    first = np.diag([1.0, 2.0, 1e3, 1e-3])
    moments = Z * (Y - XD @ step(first))[:, None]
    expected = step(np.linalg.inv(moments.T @ moments))
    model = hooked(Overidentified, first_step_weight=lambda self: first)(Y, XD, z=Z)
    assert_allclose(model.fit().params, expected, 1e-8)
    overruled = model.fit(first_step_weight=np.eye(4)).params
    assert_allclose(overruled, Overidentified(Y, XD, z=Z).fit(first_step_weight=np.eye(4)).params)
    assert not np.allclose(overruled, expected, 1e-6)


def test_facts_head_the_summary_as_text():
    def facts(self, params):
        return {"Mean <fit>": f"{(self.model.exog @ params).mean():.4f}"}

    summary = hooked(facts=facts)(Y, X).fit().summary()
    assert "Mean <fit>" in str(summary) and f"{Y.mean():.4f}" in str(summary)
    assert "Mean &lt;fit&gt;" in summary.as_html()


SATTERTHWAITE = {"cov_type": "HC2", "cov_kwds": {"df": "satterthwaite"}}


@pytest.mark.parametrize(
    ("hook", "value", "options"),
    [
        ("direct_root", np.ones(3), {}),
        ("naive_covariance", np.ones(2), {"cov_type": "nonrobust"}),
        ("working_factors", (X, X[1:]), SATTERTHWAITE),
        ("working_factors", (X, X, X), SATTERTHWAITE),
        ("working_factors", X, SATTERTHWAITE),
        ("first_step_weight", np.eye(3), {}),
        ("facts", ["a", "b"], {}),
    ],
)
def test_a_hook_that_returns_the_wrong_shape_is_named(hook, value, options):
    methods = {hook: lambda self, *args: value}
    is_gmm = hook == "first_step_weight"
    model = hooked(Overidentified, **methods)(Y, XD, z=Z) if is_gmm else hooked(**methods)(Y, X)
    with pytest.raises(mest.DataError, match=hook):
        model.fit(**options)


def test_only_hooks_are_taken_as_hooks():
    with pytest.raises(TypeError, match="'direct_roots' is not a hook.*direct_root"):
        hooked(direct_roots=solve_directly)
    with pytest.raises(TypeError, match="subclass of mest.Hooks"):
        type("Wrong", (Linear,), {}, hooks=dict)


def test_a_new_psi_inherits_only_the_hooks_that_do_not_depend_on_psi():
    facts = {"Kind": "linear"}
    parent = hooked(direct_root=solve_directly, naive_covariance=classical, facts=lambda *_: facts)

    class Shifted(parent):
        def psi(self, params):
            return super().psi(params - 1)

    results = Shifted(Y, X).fit()
    assert_allclose(results.params, OLS + 1)
    assert "linear" in str(results.summary())
    with pytest.raises(mest.DataError, match="no model-based covariance"):
        results.get_robustcov_results("nonrobust")


@pytest.mark.parametrize("name", BUILD)
def test_hooks_and_mixins_leave_a_built_in_model_as_it_is(name):
    class Mixin(mest.EstimatingEquationModel):
        pass

    def facts(self, params):
        return {"Reviewed": "yes"}

    cls = getattr(mest, name)
    mixed = type("Mixed", (Mixin, cls), {})
    results = BUILD[name](hooked(mixed, facts=facts)).fit()
    assert_same(results, BUILD[name](cls).fit())
    assert "Reviewed" in str(results.summary())


def test_a_subclass_of_iv_that_keeps_its_equations_keeps_its_score_test():
    class Same(mest.IV):
        def psi(self, params):
            return super().psi(params)

    data = simulated()
    tests = [
        cls.from_formula("y ~ d", data, instruments="iv + t").fit().score_test("d = 0.2")
        for cls in (mest.IV, Same)
    ]
    np.testing.assert_allclose(*tests, rtol=1e-6)


def test_intervals_follow_a_predict_that_is_not_the_inverse_link():
    class Percent(mest.GLM):
        def predict(self, params, exog=None, which="mean"):
            return super().predict(params, exog, which=which) * (100 if which == "mean" else 1)

    class Short(mest.GLM):
        def predict(self, params, exog=None):
            return 100 * super().predict(params, exog)

    data, options = simulated(), {"family": sm.families.Binomial()}
    plain = mest.GLM.from_formula("b ~ x", data, **options).fit().get_prediction(data[:3])
    ends = plain.predicted_mean[:, None] + 1.959964 * plain.se_mean[:, None] * [-1, 1]
    for cls in (Percent, Short):
        found = cls.from_formula("b ~ x", data, **options).fit().get_prediction(data[:3])
        np.testing.assert_allclose(found.conf_int(), 100 * ends, rtol=1e-6)


def test_results_of_ones_own_must_extend_the_parents():
    class Plain(mest.EstimatingEquationResults):
        pass

    with pytest.raises(TypeError, match="subclass of GLMResults"):

        class Losing(mest.GLM, results=Plain):
            pass
