"""The quick ways to a Jacobian and to leverage give the general ways' numbers, or give way."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_cov, assert_matches, assert_same
from scipy import special, stats

import mest
from mest.covariance import rank_one
from mest.fitting.few_calls import FewCalls


@functools.cache
def sample(n=2000, k=8, design="plain"):
    rng = np.random.default_rng(n + k)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    eta = x @ np.resize([0.3, -0.4, 0.2], k)
    if design == "uncentred":
        x[:, 1] = 50 + 10 * x[:, 1]
        x[:, 2] = x[:, 1] ** 2 + 100 * x[:, 2]
    elif design == "dummies first":
        x[:, :3] = np.eye(3)[rng.integers(0, 3, n)]
    elif design == "no intercept":
        x[:, 0] = rng.normal(size=n)
    elif design == "tiny and huge":
        x *= np.resize([1e-6, 1e5, 1.0], k)
    return 1.0 * (eta + rng.normal(size=n) > 0), x


def probit_rows(params, y, x, cdf=stats.norm.cdf):
    eta = x @ params
    p = cdf(eta)
    return x * (np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi) * (y - p) / (p * (1 - p)))[:, None]


class Untraced(mest.EstimatingEquationModel):
    def psi(self, params):
        return probit_rows(params, self.endog, self.exog)


class InBlocks(Untraced):
    rowwise = True


class Exact(mest.EstimatingEquationModel):
    def psi(self, params):
        return probit_rows(params, self.endog, self.exog, special.ndtr)


def counted(psi, y, x, k=None, **options):
    """Results with differences, and the number of calls that they took."""
    calls = []

    class Model(mest.EstimatingEquationModel):
        param_names = tuple(f"b{j}" for j in range(k or x.shape[1]))

        def psi(self, params):
            calls.append(1)
            return psi(params, self.endog, self.exog)

    return Model(y, x).fit(derivative="numeric", **options), len(calls)


def exactly(psi, y, x, k=None, **options):
    names = [f"b{j}" for j in range(k or x.shape[1])]
    return mest.FunctionModel(psi, y, names, args=(x,)).fit(derivative="exact", **options)


@pytest.mark.parametrize(
    "design", ["plain", "uncentred", "dummies first", "no intercept", "tiny and huge"]
)
@pytest.mark.parametrize("k", [8, 30])
def test_one_linear_predictor_takes_few_calls_however_many_parameters(design, k):
    y, x = sample(k=k, design=design)
    results, calls = counted(probit_rows, y, x)
    assert_same(results, Exact(y, x).fit(), 1e-9)
    # Dividing by a covariate near zero can cost a digit, and then the general way takes over.
    assert calls < 80 or design == "no intercept"


def test_an_untraced_probit_is_that_of_statsmodels():
    y, x = sample()
    theirs = sm.Probit(y, x).fit(cov_type="HC0", disp=0, tol=1e-12)
    assert_matches(Untraced(y, x).fit(), theirs.params, theirs.cov_params(), 1e-9)


def instrumented(params, y, x):
    return (x + 0.1 * x**3) * (y - special.expit(x @ params))[:, None]


def with_a_scale(params, y, x):
    residual = y - x @ params[:-1]
    return np.column_stack([x * residual[:, None], residual**2 - params[-1]])


def two_stages(params, y, x):
    k = x.shape[1]
    p = special.expit(x @ params[:k])
    weighted = (x[:, -1] ** 2 - x @ params[k:]) * y / p
    return np.column_stack([x * (y - p)[:, None], x * weighted[:, None]])


@pytest.mark.parametrize(("psi", "k"), [(with_a_scale, 21), (two_stages, 40), (instrumented, 20)])
def test_predictors_are_found_among_other_parameters_and_behind_instruments(psi, k, monkeypatch):
    y, x = sample(k=20)
    results, calls = counted(psi, y, x, k)
    assert_same(results, exactly(psi, y, x, k), 1e-9)
    monkeypatch.setattr(FewCalls, "rough", lambda *_: None)
    monkeypatch.setattr(FewCalls, "accurate", lambda *_: None)
    assert calls < counted(psi, y, x, k)[1] / 2


def penalised(params, y, x, penalty):
    return x * (y - special.expit(x @ params))[:, None] - penalty * params


def with_a_square(params, y, x, size):
    return x * (y - special.expit(x @ params + size * params[3] ** 2 * x[:, 5]))[:, None]


def with_one_odd_row(params, y, x, size):
    odd = np.arange(len(y)) == 1
    return x * (y - special.expit(x @ params) + 1e3 * size * odd * params[4])[:, None]


def centred(params, y, x, size):
    eta = x @ params
    return x * (y - special.expit(eta - size * np.mean(eta * x[:, 2]) * x[:, 1]))[:, None]


@pytest.mark.parametrize("size", [1e-7, 1e-5, 1e-3, 0.3])
@pytest.mark.parametrize("nearly", [penalised, with_a_square, with_one_odd_row, centred])
def test_a_psi_that_only_nearly_has_one_predictor_is_found_out(nearly, size):
    y, x = sample(500)

    def psi(params, y, x):
        return nearly(params, y, x, size)

    for cov_type in ("HC0", "HC3"):
        results = counted(psi, y, x, cov_type=cov_type)[0]
        assert_same(results, exactly(psi, y, x, cov_type=cov_type), 2e-8)


def keywords(n):
    rng = np.random.default_rng(3)
    return {
        "weights": rng.uniform(0, 2, n) * (rng.random(n) > 0.1),
        "freq_weights": rng.integers(0, 3, n),
        "groups": rng.integers(0, 40, n),
    }


@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "HC3", "fay-graubard"])
@pytest.mark.parametrize("given", ["", "weights", "freq_weights", "groups weights freq_weights"])
def test_differences_along_a_predictor_cross_with_units_and_weights(given, cov_type, tmp_path):
    y, x = sample(400, 5)
    options = {name: keywords(400)[name] for name in given.split()}
    expected = Exact(y, x, **options).fit(cov_type=cov_type)
    Untraced(y, x, **options).fit().save(tmp_path / "fit")
    assert_same(mest.load(tmp_path / "fit").get_robustcov_results(cov_type), expected, 1e-8)


def test_differences_along_a_predictor_in_blocks_in_a_stack_and_on_dask():
    y, x = sample(70_000, 8)
    expected = Exact(y, x).fit()
    assert_same(InBlocks(y, x).fit(), expected, 1e-9)
    assert_same(mest.stack({"probit": Untraced(y, x).fit()}).fit(), expected, 1e-9)
    frame = pd.DataFrame(x[:, 1:]).add_prefix("x")
    formula = "y ~ " + " + ".join(frame)
    parts = pytest.importorskip("dask.dataframe").from_pandas(frame.assign(y=y), npartitions=3)
    assert_same(InBlocks.from_formula(formula, parts).fit(), expected, 1e-9)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
@pytest.mark.parametrize("n", [12, 300, 70_000])
def test_leverage_of_least_squares_is_that_of_statsmodels(n, cov_type):
    x = sample(n)[1].copy()
    x[3, 2] = 40 * n**0.5  # a leverage near one
    y = x[:, 1] + np.random.default_rng(0).normal(size=n) * np.exp(x[:, 3])
    theirs = sm.OLS(y, x).fit(cov_type=cov_type)
    assert_cov(mest.GLM(y, x).fit(cov_type=cov_type).cov_params(), theirs.cov_params(), 1e-8)


class Instrumented(mest.EstimatingEquationModel):
    def psi(self, params):
        return instrumented(params, self.endog, self.exog)


@pytest.mark.filterwarnings("ignore:The standard errors of 'x4' are too small")
@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
@pytest.mark.parametrize("given", ["", "weights", "freq_weights", "own dummy"])
@pytest.mark.parametrize("model", [Exact, Untraced, Instrumented, mest.GLM])
def test_leverage_as_a_dot_product_is_that_of_the_matrices(model, given, cov_type, monkeypatch):
    y, x = sample(200, 4)
    options = {name: values for name, values in keywords(200).items() if name == given}
    if given == "own dummy":
        y, x = np.append(0.4, y[1:]), np.column_stack([x, np.arange(200) == 0])
    results, quick = model(y, x, **options).fit(), []
    meat = rank_one.inflated_meat
    monkeypatch.setattr(rank_one, "inflated_meat", lambda *a: quick.append(meat(*a)) or quick[0])
    actual = results.get_robustcov_results(cov_type).cov_params().iloc[:4, :4]
    assert quick[0] is not None
    monkeypatch.setattr(rank_one, "inflated_meat", lambda *_: None)
    assert_cov(actual, results.get_robustcov_results(cov_type).cov_params().iloc[:4, :4], 1e-8)


class Dotted(mest.EstimatingEquationModel):
    extra_arrays = ("extra",)

    def psi(self, params):
        eta = self.exog[:, :-1].dot(params[:-1]) + (2 * self.extra).dot(params[-1:]) / 2
        return self.exog * (self.endog - special.expit(eta))[:, None]


def dotted_function(params, data, x):
    return x * (data["y"] - special.expit(data["x"].dot(params) / 2 + x.dot(params) / 2))[:, None]


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_dot_is_followed_on_the_arrays_that_a_model_hands_out(cov_type):
    y, x = sample(300, 4)
    expected = mest.GLM(y, x, family=sm.families.Binomial()).fit(cov_type=cov_type)
    subclass = Dotted(y, x, extra=x[:, -1:])
    function = mest.FunctionModel(dotted_function, {"y": y, "x": x}, list("abcd"), args=(x,))
    for model in (subclass, function, mest.stack({"logit": subclass.fit()})):
        results = model.fit(cov_type=cov_type)
        assert results.derivative == "exact"
        assert_same(results, expected, 1e-9)
    assert type(subclass.exog) is np.ndarray


def test_the_note_names_what_loses_the_trace_after_a_dot():
    def psi(params, y, x):
        return x * (y - stats.norm.cdf(x.dot(params)))[:, None]

    y, x = sample(300, 4)
    results = mest.FunctionModel(psi, y, list("abcd"), args=(x,)).fit()
    assert any("scipy.special.ndtr" in note for note in results.summary().notes)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
@pytest.mark.parametrize(("n", "seed"), [(1000, 1), (1000, 8), (1000, 17), (20_000, 3)])
def test_kinks_beside_a_rare_dummy_are_not_taken_for_noise(n, seed, cov_type):
    rng = np.random.default_rng(seed)
    x = np.column_stack(
        [np.ones(n), rng.normal(size=n), np.arange(n) < 14, rng.integers(-20, 20, n)]
    )
    y = x[:, 1] + rng.standard_t(4, n)

    def huber(params, y, x):
        return x * np.clip(y - x @ params, -1.3, 1.3)[:, None]

    results = counted(huber, y, x, cov_type=cov_type)[0]
    residuals = y - x @ results.params.to_numpy()
    inner = x * (np.abs(residuals) < 1.3)[:, None]
    pulls = x @ np.linalg.inv(x.T @ inner)
    gaps = 1 - (pulls * inner).sum(axis=1) * (cov_type == "HC3")
    influence = pulls * (np.clip(residuals, -1.3, 1.3) / gaps)[:, None]
    # A row that lies within a step of its kink counts in part.
    assert_cov(results.cov_params(), influence.T @ influence, 2 / n)
