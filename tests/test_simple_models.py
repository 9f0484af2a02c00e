"""Moments, Ratio and FunctionModel."""

import numpy as np
import pytest
from helpers import assert_cov, assert_same, function_model, simulated
from scipy import stats

import mest

DATA = simulated()


def statistics(w, y, p):
    """Weighted versions, whose derivatives in the weights are the influence functions."""

    def mean(v):
        return np.average(v, weights=w)

    a, b = y - mean(y), p - mean(p)
    va, vb = mean(a * a), mean(b * b)
    pairs = [
        (mean(a**3) / va**1.5, mean(b**3) / vb**1.5),
        (mean(a**4) / va**2, mean(b**4) / vb**2),
        (va**0.5 / mean(y), vb**0.5 / mean(p)),
    ]
    return np.array([*np.ravel(pairs), mean(a * b), mean(a * b) / np.sqrt(va * vb)])


def test_moments_against_the_infinitesimal_jackknife():
    y, p, ones = DATA.y.to_numpy(), DATA.p.to_numpy(), np.ones(300)
    results = mest.Moments(
        DATA[["y", "p"]], ["skewness", "kurtosis", "cv", "covariance", "correlation"]
    ).fit()
    np.testing.assert_allclose(results.params, statistics(ones, y, p), rtol=1e-10)
    assert results.params["kurtosis(p)"] == pytest.approx(stats.kurtosis(p, fisher=False))
    influence = (
        np.array(
            [statistics(ones + h, y, p) - statistics(ones - h, y, p) for h in 1e-4 * np.eye(300)]
        )
        / 2e-4
    )
    assert_cov(results.cov_params(), influence.T @ influence, 1e-7)


def test_moments_by_level():
    results = mest.Moments.from_formula("y ~ f", DATA).fit()
    assert list(results.params.index[:3]) == ["mean[f=a]", "variance[f=a]", "mean[f=b]"]
    assert_same(
        results.transform(lambda p: p[2:4]),
        mest.Moments.from_formula("y ~ 1", DATA[DATA.f == "b"]).fit(),
    )


def test_undefined_statistics():
    with pytest.raises(mest.IdentificationError, match="'std' is undefined"):
        mest.Moments(np.ones(9), ["std"]).fit()
    with pytest.raises(mest.DataError, match="two columns"):
        mest.Moments(DATA.y, ["correlation"])
    with pytest.raises(mest.DataError, match="Did you mean 'variance'"):
        mest.Moments(DATA.y, ["varience"])
    with pytest.raises(mest.IdentificationError, match="mean zero"):
        mest.Ratio([1, 2, 3], [-1, 0, 1]).fit()


def test_per_unit_equals_vectorised():
    def rows(p, d, power):
        return np.column_stack([d.y - p[0], np.abs(d.y - p[0]) ** power - p[1]])

    data = DATA.sample(frac=1, random_state=0)
    expected = function_model(rows, data, 2, args=(1.5,), groups="g").fit(cov_type="HC3")
    for unit, derivative in (
        (lambda p, d, a: rows(p, d, a).sum(axis=0), "exact"),
        (lambda p, d, a: np.array(list(rows(p, d, a).sum(axis=0))), "numeric"),
    ):
        results = function_model(unit, data, 2, args=(1.5,), groups="g", per_unit=True).fit(
            cov_type="HC3"
        )
        assert results.derivative == derivative
        assert_same(results, expected, 1e-6)
    with pytest.raises(mest.DataError, match="that unit's sum"):
        function_model(rows, data, 2, args=(1.5,), groups="g", per_unit=True).fit()


def test_gaps_matter_only_where_psi_reads_them():
    data = DATA.assign(x=DATA.x.where(DATA.index != 4))
    assert function_model(lambda p, d: d.y - p[0], data, 1).fit().nobs == 300
    with pytest.raises(mest.DataError, match=r"rows 4\..*\['x'\] have missing"):
        function_model(lambda p, d: d.x - p[0], data, 1).fit()


def test_function_model_from_formula():
    def psi(p, d):
        x = d.iloc[:, 1:].to_numpy()
        return x * (d.y.to_numpy() - x @ p)[:, None]

    assert_same(
        mest.FunctionModel.from_formula("y ~ x + f", DATA, psi=psi).fit(),
        mest.GLM.from_formula("y ~ x + f", DATA).fit(),
    )


def test_a_gap_under_an_indicator_is_caught():
    data = DATA.assign(y=DATA.y.where(DATA.index > 40), seen=DATA.index > 40)
    with pytest.raises(mest.DataError, match="compares the missing values of 'y'"):
        function_model(lambda p, d: (d.y > 1) - p[0], data, 1).fit()
    for psi in (
        lambda p, d: d.seen * ((d.y > 1) - p[0]),
        lambda p, d: np.where(d.y.isna(), 0, (d.y > 1) - p[0]),
    ):
        assert function_model(psi, data, 1).fit().params.iloc[0] == pytest.approx(
            (data.y.dropna() > 1).mean()
        )
    dropped = function_model(
        lambda p, d, w: w * (d.y - p[0]), data, 1, args=(DATA.p,), missing="drop"
    ).fit()
    assert dropped.params.iloc[0] == pytest.approx(np.average(DATA.y[41:], weights=DATA.p[41:]))
