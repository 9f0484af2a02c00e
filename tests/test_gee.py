import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    R,
    assert_cov,
    assert_matches,
    assert_matches_r,
    assert_same,
    dataset,
    sandwich_by_hand,
    simulated,
)
from scipy import linalg, special

import mest

S, F = sm.cov_struct, sm.families


class Mine(S.Exchangeable):
    """A user's class, which must be run through its own methods."""

    def update(self, params):
        super().update(params)
        self.dep_params /= 2


STRUCTURES = {
    "independence": S.Independence,
    "exchangeable": S.Exchangeable,
    "AR": lambda: S.Autoregressive(grid=True),
    "stationary": lambda: S.Stationary(max_lag=2, grid=True),
    "unstructured": S.Unstructured,
    "AR off grid": lambda: S.Autoregressive(grid=False),
    "stationary off grid": lambda: S.Stationary(max_lag=1, grid=False),
    "user's": Mine,
}
EPIL = dataset("MASS", "epil").assign(visit=lambda d: d.period - 1)
DATA = simulated(400)


def theirs(formula, data, cov_type="robust", **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sm.GEE.from_formula(formula, data=data, **kwargs).fit(
            ctol=1e-9, maxiter=200, cov_type=cov_type
        )


@pytest.mark.parametrize("name", STRUCTURES)
def test_structures_against_statsmodels(name):
    # Some subjects drop out, and one comes once; statsmodels' grids need three rows.
    data = EPIL[(EPIL.subject % 4 > 0) | (EPIL.visit < 3)]
    data = data if name == "stationary" else data[(data.subject != 9) | (data.visit == 0)]
    common = {
        "groups": "subject",
        "time": data.visit.to_numpy(),
        "family": F.Poisson(),
        "exposure": data.base.to_numpy(float),
    }
    structure = STRUCTURES[name]()
    before = repr(vars(structure))
    results = mest.GEE.from_formula(
        "y ~ trt + lage + V4", data=data, cov_struct=structure, **common
    ).fit()
    expected = theirs(
        "y ~ trt + lage + V4", data, "bias_reduced", cov_struct=STRUCTURES[name](), **common
    )
    assert repr(vars(structure)) == before
    assert_matches(results, expected.params, expected.cov_robust, 1e-6)
    assert_cov(results.cov_naive, expected.cov_naive, 1e-6)
    assert_cov(
        results.get_robustcov_results("bias_reduced").cov_params(), expected.cov_robust_bc, 1e-6
    )
    if name != "independence":
        np.testing.assert_allclose(
            results.cov_struct.dep_params, expected.cov_struct.dep_params, atol=1e-6
        )
    assert pickle.loads(pickle.dumps(results)).working_correlation.shape == (4, 4)


def test_nested_and_odds_ratio_structures():
    data = DATA.assign(half=DATA.t // 3)
    results = mest.GEE.from_formula(
        "y ~ x", "g", data, cov_struct=S.Nested(), dep_data="0 + half"
    ).fit()
    assert_same(
        results, theirs("y ~ x", data, groups="g", cov_struct=S.Nested(), dep_data="0 + half"), 1e-6
    )


def test_gaussian_scale_and_qic():
    data = dataset("geepack", "dietox")
    results = mest.GEE.from_formula(
        "Weight ~ Time + Cu", "Pig", data, cov_struct=S.Exchangeable()
    ).fit()
    expected = theirs("Weight ~ Time + Cu", data, groups="Pig", cov_struct=S.Exchangeable())
    assert_same(results, expected)
    assert results.scale == pytest.approx(expected.scale)
    np.testing.assert_allclose(results.qic(scale=50.0), expected.qic(scale=50.0), rtol=1e-6)


@pytest.mark.parametrize("name", ["exchangeable", "AR", "stationary", "unstructured", "fixed"])
def test_against_r(name):
    # For "unstructured" R has another moment estimator than statsmodels, so its matrix is given.
    structure = (
        R[f"ohio {name}"]["correlation"]
        if name in ("fixed", "unstructured")
        else STRUCTURES[name]()
    )
    results = mest.GEE.from_formula(
        "resp ~ age + smoke",
        "id",
        dataset("geepack", "ohio"),
        time="age",
        family=F.Binomial(),
        cov_struct=structure,
    ).fit()
    assert_matches_r(results, f"ohio {name}")
    np.testing.assert_allclose(
        results.working_correlation, R[f"ohio {name}"]["correlation"], atol=1e-8
    )


def test_qic_against_geepack():
    results = mest.GEE.from_formula(
        "resp ~ age + smoke", "id", dataset("geepack", "ohio"), family=F.Binomial()
    ).fit()
    np.testing.assert_allclose(results.qic(), R["ohio QIC"]["qic"], rtol=1e-7)


RAGGED = DATA[np.random.default_rng(0).random(400) < 0.7].sample(frac=1, random_state=0)
LAGS = np.abs(np.arange(5)[:, None] - np.arange(5))
FIXED = {
    "exchangeable": (0.3, np.where(LAGS, 0.3, 1)),
    "AR": (-0.4, (-0.4) ** LAGS),
    "stationary": ([0.4, 0.2], linalg.toeplitz([1, 0.4, 0.2, 0, 0])),
    "unstructured": (0.5 ** np.sqrt(LAGS),) * 2,
}


@pytest.mark.parametrize("name", FIXED)
def test_gaps_varying_weights_and_observed_bread_against_dense_algebra(name):
    dep_params, correlation = FIXED[name]
    x, t, g = (
        np.column_stack([np.ones(len(RAGGED)), RAGGED.x]),
        RAGGED.t.to_numpy(),
        RAGGED.g.to_numpy(),
    )

    def psi(params):
        eta = x @ params
        mean, slope = special.ndtr(eta), np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
        std = np.sqrt(mean * (1 - mean))
        variance = correlation[np.ix_(t, t)] * (g[:, None] == g) * np.outer(std, std)
        return x * (slope * np.linalg.solve(variance, RAGGED.p * (RAGGED.b - mean)))[:, None]

    model = mest.GEE.from_formula(
        "b ~ x",
        "g",
        RAGGED,
        time="t",
        weights="p",
        family=F.Binomial(F.links.Probit()),
        cov_struct=STRUCTURES[name](),
        dep_params=dep_params,
    )
    results = model.fit(bread="observed")
    np.testing.assert_allclose(psi(results.params.to_numpy()).sum(0), 0, atol=1e-7)
    assert_cov(results.cov_params(), sandwich_by_hand(psi, results.params, g), 1e-7)


@pytest.mark.parametrize("name", STRUCTURES)
def test_row_order_and_labels_never_matter(name):
    def fit(data):
        return mest.GEE.from_formula(
            "b ~ x",
            "g",
            data,
            time="t",
            weights="sw",
            family=F.Binomial(),
            cov_struct=STRUCTURES[name](),
        ).fit()

    relabelled = RAGGED.assign(
        g=RAGGED.g.astype(str), t=pd.Timestamp("2020") + pd.to_timedelta(RAGGED.t, "D")
    )
    assert_same(fit(relabelled), fit(RAGGED.sort_index()), 1e-6)


def test_satterthwaite_under_independence_is_that_of_least_squares():
    options = {"cov_type": "HC2", "cov_kwds": {"df": "satterthwaite"}}
    gee, glm = (
        cls.from_formula("y ~ x", groups="g", data=RAGGED, weights="sw").fit(**options)
        for cls in (mest.GEE, mest.GLM)
    )
    np.testing.assert_allclose(gee.df_inference, glm.df_inference)


def test_the_papers_example_as_a_per_unit_function():
    data = (
        dataset("datasets", "warpbreaks").assign(high=lambda d: 1.0 * (d.tension == "H")).iloc[3:]
    )
    expected = mest.GEE.from_formula(
        "breaks ~ high", "wool", data, cov_struct=S.Exchangeable()
    ).fit(cov_type="fay-graubard")

    def psi(params, unit, alpha, scale):
        x = np.column_stack([np.ones(len(unit)), unit.high])
        variance = scale * (alpha + (1 - alpha) * np.eye(len(unit)))
        return x.T @ np.linalg.solve(variance, unit.breaks - x @ params)

    model = mest.FunctionModel(
        psi,
        data,
        list(expected.params.index),
        args=(expected.dep_params, expected.scale),
        per_unit=True,
        groups="wool",
    )
    assert_same(model.results(expected.params, cov_type="fay-graubard"), expected)


@pytest.mark.parametrize("name", ["exchangeable", "AR"])
@pytest.mark.filterwarnings("ignore:Fay and Graubard")
def test_one_huge_cluster_needs_linear_memory(name):
    data = simulated(100_200).assign(g=lambda d: np.maximum(d.g, 20_000))
    model = mest.GEE.from_formula("y ~ x", "g", data, cov_struct=STRUCTURES[name](), dep_params=0.3)
    tracemalloc.start()
    results = model.fit(cov_type="fay-graubard")
    assert tracemalloc.get_traced_memory()[1] < 1000 * len(data)
    tracemalloc.stop()
    assert results.params["x"] == pytest.approx(1.1, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_struct": S.Exchangeable(), "dep_params": -0.3}, "not positive definite"),
        ({"cov_struct": S.Autoregressive(grid=True), "dep_params": 1.0}, "not positive definite"),
        ({"cov_struct": S.Stationary(1, True), "dep_params": [0.9]}, "not positive definite"),
        (
            {"cov_struct": S.Stationary(1, False), "dep_params": np.array([0, 0.9])},
            "not positive definite",
        ),
        ({"cov_struct": linalg.toeplitz([1, 0.9, 0, 0, 0])}, "not positive definite"),
        ({"cov_struct": np.eye(3)}, "5 x 5"),
        ({"cov_struct": S.Exchangeable}, "with brackets"),
        ({"cov_struct": S.Autoregressive(grid=True), "time": "z"}, "time is repeated"),
        ({"cov_struct": S.Autoregressive(grid=True), "time": "w"}, "not a common grid"),
        ({"scale": -1}, "positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mest.DataError, match=message):
        mest.GEE.from_formula("y ~ x", "g", DATA, **options).fit()


def test_no_convergence_raises():
    with pytest.raises(mest.ConvergenceError):
        mest.GEE.from_formula(
            "b ~ x", "g", DATA, family=F.Binomial(), cov_struct=S.Exchangeable()
        ).fit(maxiter=1)
