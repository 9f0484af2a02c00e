"""Intervals that invert the score test."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import score_forms as forms
import statsmodels.api as sm
from helpers import function_model, simulated
from scipy import stats

import mest

DATA = simulated()


def iv(data, **kwargs):
    instruments = " + ".join(["w", *data.filter(regex=r"^z\d")])
    return mest.IV.from_formula("y ~ x + w", data, instruments=instruments, **kwargs)


def interval(results, name, alpha=0.05):
    """The ends, and the text of any warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ends = results.conf_int(alpha, method="score", names=name).loc[name].to_numpy()
    assert all(each.category is mest.MestWarning and each.filename == __file__ for each in caught)
    return ends, " ".join(str(each.message) for each in caught)


def pieces_in(warning):
    return np.array(re.findall(r"([-+\w.]+) to (-?inf|[-+\d.e]*\d)", warning), dtype=float)


def assert_quadratic_set(results, name, a, b):
    roots, (ends, warning) = forms.quadratic_roots(a, b), interval(results, name)
    if np.iscomplex(roots).any():
        assert list(ends) == [-np.inf, np.inf] and "whole line" in warning
        return "line"
    if forms.length(b) < forms.CRITICAL:
        assert list(ends) == [-np.inf, np.inf] and "unbounded, in two rays" in warning
        np.testing.assert_allclose(pieces_in(warning).ravel()[1:3], roots, rtol=1e-3)
        return "rays"
    np.testing.assert_allclose(ends, roots, rtol=1e-7)
    assert not warning
    return "bounded"


def test_anderson_rubins_set_in_all_its_shapes():
    shapes = set()
    for seed in range(40):
        data = forms.instrumented(seed, 0.08)
        terms = forms.anderson_rubin_terms(data.y, data.x, data.z0, data[["one", "w"]])
        shapes.add(assert_quadratic_set(iv(data).fit(), "x", *terms))
    assert shapes == {"line", "rays", "bounded"}


@pytest.mark.parametrize("written", ["built in", "product", "quotient"])
def test_fiellers_set_in_all_its_shapes(written):
    def psi(params, data):
        top, bottom, ratio = params
        last = top - ratio * bottom if written == "product" else top / bottom - ratio
        return np.column_stack([np.ones(40) * last, data[:, 1] - bottom, data[:, 0] - top])

    shapes = set()
    for seed in range(12):
        data = np.random.default_rng(seed).exponential(size=(40, 2)) - 0.7
        model = mest.FunctionModel(psi, data, ["top", "bottom", "ratio"])
        model = mest.Ratio(*data.T) if written == "built in" else model
        shapes.add(assert_quadratic_set(model.fit([*data.mean(axis=0), 1]), "ratio", *data.T))
    assert shapes == {"line", "rays", "bounded"}


def test_a_gap_that_is_far_narrower_than_the_standard_error():
    top, bottom = np.random.default_rng(0).normal(size=(2, 50))
    top, bottom = top + 1, bottom - bottom.mean() + 1e-3
    results = mest.Ratio(top, bottom).fit()
    assert results.bse["ratio"] > 1e5
    assert assert_quadratic_set(results, "ratio", top, bottom) == "rays"


@pytest.mark.parametrize("alpha", [0.01, 0.2])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_other_levels_units_and_covariances(alpha, scale):
    data = forms.instrumented(0, 0.4)
    data["y"] *= scale
    terms = forms.anderson_rubin_terms(data.y, data.x, data.z0, data[["one", "w"]])
    for results, meat in [
        (iv(data, groups="g").fit(), forms.clustered(data.g)),
        (iv(data).fit(cov_type="HAC", cov_kwds={"maxlags": 8}), forms.bartlett(8)),
    ]:
        expected = forms.quadratic_roots(*terms, meat, stats.chi2.isf(alpha, 1))
        np.testing.assert_allclose(interval(results, "x", alpha)[0], expected, rtol=1e-7)


MODELS = {
    "logit": lambda: mest.GLM.from_formula("b ~ x + z", DATA, family=sm.families.Binomial()),
    "gamma": lambda: mest.GLM.from_formula(
        "p ~ x", DATA, family=sm.families.Gamma(sm.families.links.Log())
    ),
    "GEE": lambda: mest.GEE.from_formula(
        "c ~ x", "g", DATA, family=sm.families.Poisson(), cov_struct=sm.cov_struct.Exchangeable()
    ),
    "RLM": lambda: mest.RLM.from_formula("y ~ x", DATA),
    "moments": lambda: mest.Moments(DATA[["y", "p"]], ["correlation", "cv"]),
    "IPW": lambda: mest.IPW.from_formula("p", "z ~ x", DATA, contrast="log-ratio"),
    "spare instruments": lambda: iv(forms.instrumented(2, 0.3, count=3)),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_test_rejects_from_the_ends_on(name):
    results = MODELS[name]().fit()
    table, wald = results.conf_int(0.1, "score"), results.conf_int(0.1)
    assert table.index.equals(wald.index) and table.columns.equals(wald.columns)
    assert ((table - wald).abs().max(axis=1) < results.bse).all()
    for row, ends in zip(np.eye(len(table)), table.to_numpy()):
        assert [results.score_test((row, end)).pvalue for end in ends] == pytest.approx([0.1, 0.1])


def test_kleibergens_set_against_a_fine_grid():
    grid, shapes = np.tan(np.linspace(-1.57, 1.57, 500)) + 1, set()
    for seed, strength in itertools.product(range(5), (0.07, 0.14)):
        data = forms.instrumented(seed, strength, n=200, count=2)
        arrays = [data[columns].to_numpy() for columns in ("y", "x", ["z0", "z1"], ["one", "w"])]
        accepted = np.array([forms.kleibergen(*arrays, b) < forms.CRITICAL for b in grid])
        ends, warning = interval(iv(data).fit(), "x")
        pieces = pieces_in(warning) if "outermost" in warning else ends[None]
        inside = ((grid[:, None] >= pieces[:, 0]) & (grid[:, None] <= pieces[:, 1])).any(axis=1)
        is_rounded = np.isclose(grid[:, None], pieces.ravel(), rtol=1e-3).any(axis=1)
        assert (inside == accepted)[~is_rounded].all()
        np.testing.assert_allclose(ends, [pieces[0, 0], pieces[-1, 1]], rtol=1e-3)
        shapes.add((len(pieces) > 1, bool(np.isinf(ends).any())))
    assert {(True, False), (True, True)} <= shapes


def test_an_end_that_the_fit_cannot_reach_is_not_made_up():
    y = np.random.default_rng(0).normal(size=30)
    y += 0.2 - y.mean()
    high = forms.quadratic_roots(y, np.ones(30))[1] ** 2
    for bounds, low, cause in (
        (None, -np.inf, "not finite"),
        ({"t0": (0, None)}, 0, "param_bounds"),
    ):
        model = function_model(lambda p, y: y - np.sqrt(p[0]), y, 1, param_bounds=bounds)
        ends, warning = interval(model.fit([0.1]), "t0")
        assert ends == pytest.approx([low, high])
        assert "cannot be made beyond it" in warning and cause in warning


def test_one_infinite_end():
    y = np.random.default_rng(0).normal(size=30)
    y += 0.2 - y.mean()
    ends, warning = interval(function_model(lambda p, y: y - np.exp(p[0]), y, 1).fit(), "t0")
    assert ends == pytest.approx([-np.inf, np.log(forms.quadratic_roots(y, np.ones(30))[1])])
    assert "unbounded" in warning


def test_three_units_can_reject_nothing():
    ends, warning = interval(
        mest.GLM.from_formula("y ~ 1", DATA, groups=DATA.g % 3).fit(), "Intercept"
    )
    assert list(ends) == [-np.inf, np.inf] and "whole line" in warning


def test_a_parameter_that_a_constant_equation_fixes():
    results = function_model(lambda p, y: [y - p[0] * p[1], p[1] - 2], DATA.y, 2).fit([1, 1])
    table = results.conf_int(method="score")
    assert list(table.loc["t1"]) == [2, 2]
    np.testing.assert_allclose(table.loc["t0"], forms.quadratic_roots(DATA.y, np.full(300, 2)))


def test_what_has_no_standard_error_has_no_score_interval():
    """With no event at all, the meat under any hypothesis is only its own distance."""
    with pytest.warns(mest.MestWarning):
        results = mest.Moments(np.zeros(50), "mean").fit()
    assert results.conf_int(method="score").isna().all(axis=None)
    with pytest.warns(mest.MestWarning):
        assert np.isnan(results.score_test("mean = 0.001").pvalue)


def test_spare_moments_that_overflow_far_away():
    x, z = (DATA[columns].assign(one=1.0).to_numpy() for columns in (["x"], ["x", "w", "iv"]))

    def psi(params, y):
        return z * (y * np.exp(-x @ params) - 1)[:, None]

    results = function_model(psi, DATA.p.to_numpy(), 2, overidentified=True).fit()
    ends, warning = interval(results, "t0")
    own = min(pieces_in(warning), key=lambda piece: abs(piece - 0.15).sum()) if warning else ends
    assert [results.score_test({"t0": end}).pvalue for end in own] == pytest.approx(
        [0.05, 0.05], abs=1e-3
    )


def test_names_choose_rows_by_either_method():
    results = mest.GLM.from_formula("y ~ x + w", DATA).fit()
    for method in ("wald", "score"):
        whole = results.conf_int(0.1, method)
        for names, rows in ((["w", "x"], ["w", "x"]), ("x", ["x"]), ([2], ["w"])):
            pd.testing.assert_frame_equal(results.conf_int(0.1, method, names), whole.loc[rows])
        with pytest.raises(mest.DataError, match="no parameter 'v'"):
            results.conf_int(method=method, names="v")
        with pytest.raises(mest.DataError, match="alpha must lie"):
            results.conf_int(95, method)
    with pytest.raises(mest.DataError, match="Did you mean 'score'"):
        results.conf_int(method="scores")


def test_a_weak_first_stage_points_to_score_intervals():
    advice = "conf_int(method='score')"
    assert advice in iv(forms.instrumented(0, 0.05)).fit().summary().as_text()
    assert advice not in iv(forms.instrumented(0, 0.5)).fit().summary().as_text()
