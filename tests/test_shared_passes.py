"""Sums that share a pass over blocks or partitions are those that all the rows at once give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same
from scipy.special import expit

import mest
from mest.data.columns import factorize
from mest.fitting import providers
from mest.partitioned.provider import DaskProvider

F = sm.families


def confounded(n):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, n))
    z = 1.0 * (rng.random(n) < expit(0.4 * x - 0.3 * w))
    y = 2 * z + x + w + rng.normal(size=n) * (1 + z)
    return pd.DataFrame(
        {
            "x": np.where(rng.random(n) < 0.02, np.nan, x),
            "w": w,
            "z": z,
            "y": y,
            "b": 1.0 * (y > 1),
            "arm": np.digitize(x + 3 * rng.normal(size=n), [-1, 1]),
            "g": rng.integers(0, 300, n),
            "sw": rng.uniform(0.5, 2, n) * (rng.random(n) > 0.1),
            "fw": rng.integers(0, 4, n),
        }
    )


DATA = confounded(6000)
CASES = {
    "plain": ("y ~ x + w", "z ~ x + w", {}),
    "weights": ("y ~ x", "z ~ x + w", {"weights": "sw", "estimand": "ATT"}),
    "counts": ("y ~ z * x + w", "z ~ x", {"freq_weights": "fw", "weights": "sw", "clip": 0.3}),
    "groups": ("y ~ x + w", "z ~ x + w", {"groups": "g", "weights": "sw"}),
    "three arms": ("y ~ x + w", "arm ~ x + w", {}),
    "links": (
        "b ~ x + w",
        "z ~ x + w",
        {
            "family": F.Binomial(),
            "treatment_family": F.Binomial(F.links.Probit()),
            "contrast": "log-odds-ratio",
        },
    ),
}


def model(case, data, kind=mest.DoublyRobust):
    outcome, treatment, options = CASES[case]
    return kind.from_formula(outcome, treatment, data, **options)


def on_dask(data):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("place", [pd.DataFrame, on_dask])
def test_blocks_give_what_all_the_rows_do(case, place, monkeypatch):
    expected = model(case, DATA).fit(cov_type="HC1")
    monkeypatch.setattr(providers, "_block_rows", lambda k: 400)
    results = model(case, place(DATA)).fit(cov_type="HC1")
    assert_same(results, expected, 1e-9)
    assert (results.nobs, results.n_units) == (expected.nobs, expected.n_units)
    pd.testing.assert_frame_equal(results.balance(), expected.balance(), atol=1e-9)


def test_the_estimate_is_that_of_statsmodels_fits():
    data = DATA.dropna()
    x = sm.add_constant(data[["x", "w"]])
    e = sm.Logit(data.z, x).fit(disp=0).predict()
    m0, m1 = (sm.OLS(data.y[data.z == a], x[data.z == a]).fit().predict(x) for a in (0, 1))
    terms = m1 - m0 + data.z * (data.y - m1) / e - (1 - data.z) * (data.y - m0) / (1 - e)
    effect = model("plain", on_dask(DATA)).fit().params["effect"]
    assert effect == pytest.approx(terms.mean(), rel=1e-10)


def test_a_fit_reads_the_partitions_six_times(monkeypatch):
    passes, original = [], DaskProvider.map
    monkeypatch.setattr(DaskProvider, "map", lambda *a: passes.append(1) or original(*a))
    model("plain", on_dask(DATA)).fit()
    assert len(passes) <= 6


def test_a_given_start_and_given_parameters():
    expected, lazy = model("links", DATA).fit(), model("links", on_dask(DATA))
    assert_same(lazy.fit(np.zeros(len(expected.params))), expected, 1e-9)
    assert_same(lazy.results(expected.params), expected, 1e-9)


def test_a_subclass_with_other_equations_gets_their_root():
    class Shifted(mest.DoublyRobust):
        rowwise = True

        def psi(self, params):
            return super().psi(params) + np.eye(len(params))[0]

    effect = model("plain", on_dask(DATA), Shifted).fit().params["effect"]
    assert effect == pytest.approx(model("plain", DATA).fit().params["effect"] + 1)


def test_a_root_that_was_not_reached_is_refused():
    with pytest.raises(mest.ConvergenceError):
        model("plain", on_dask(DATA)).fit(maxiter=1)


def test_the_meat_of_blocks_at_a_given_point(monkeypatch):
    data = DATA.dropna()
    expected = sm.WLS.from_formula("y ~ x + w", data, weights=data.sw).fit(cov_type="HC0")
    monkeypatch.setattr(providers, "_block_rows", lambda k: 400)
    results = mest.GLM.from_formula("y ~ x + w", data, weights="sw").results(expected.params)
    np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-10)


@pytest.mark.parametrize("values", [[0, 1], [1, 0, np.nan], [0, 1, 2], [1], [0], [1, np.nan]])
def test_zeros_and_ones_are_coded_as_any_labels_are(values):
    labels = pd.Series(np.resize(values, 2000), dtype=float)
    (codes, levels), expected = factorize(labels), pd.factorize(labels, sort=True)
    np.testing.assert_array_equal(codes, expected[0])
    pd.testing.assert_index_equal(levels, expected[1])
