"""Roots that mean something: optima, the start's side of a pole, bounds, and honest failures."""

import pickle
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from curves import PROBLEMS, least_squares
from helpers import (
    Logistic,
    assert_matches,
    assert_same,
    function_model,
    sandwich_by_hand,
    simulated,
)
from scipy import optimize, stats

import mest

DATA = simulated()
Y, X = DATA.y.to_numpy(), DATA.x.to_numpy()


def reaches_the_minimum_or_raises(name, starts, **kwargs):
    model, excess = least_squares(name, **kwargs)
    for start, by_nls in list(zip(PROBLEMS[name]["starts"], PROBLEMS[name]["reached"]))[starts]:
        try:
            results = model.fit(start)
        except (mest.ConvergenceError, mest.IdentificationError):
            assert not by_nls, start
        else:
            assert excess(results.params) == pytest.approx(1, abs=1e-6), start


@pytest.mark.parametrize("name", PROBLEMS)
def test_least_squares_from_a_grid_of_starts(name):
    reaches_the_minimum_or_raises(name, slice(None))


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "options",
    [{"spell": np.asarray}, {"factors": (-2, -2, -2, -2)}, {"factors": (1, -3, 0.5, -1)}],
    ids=["untraced", "gradient of the loss", "constants dropped"],
)
def test_least_squares_written_in_other_ways(name, options):
    reaches_the_minimum_or_raises(name, slice(2, None, 11), **options)


@pytest.mark.parametrize("name", ["puromycin", "bod", "dnase", "emax"])
def test_least_squares_without_a_start(name):
    results = least_squares(name)[0].fit()
    np.testing.assert_allclose(results.params, PROBLEMS[name]["params"], rtol=1e-4)


@pytest.mark.parametrize("spell", [lambda p: p, np.asarray], ids=["traced", "untraced"])
@pytest.mark.parametrize(("name", "start"), [("puromycin", [100, -0.045]), ("emax", [0, -1, -40])])
def test_a_local_minimum_between_two_poles_is_left(name, start, spell):
    with pytest.warns(mest.MestWarning, match="across a pole"):
        results = least_squares(name, spell)[0].fit(start)
    np.testing.assert_allclose(results.params, PROBLEMS[name]["params"], rtol=1e-4)


def test_a_curve_with_further_equations_below_it():
    curve, _ = least_squares("puromycin")

    def psi(params, y):
        return [*curve.psi(params[:2]), params[0] / params[1] - params[2]]

    results = function_model(psi, np.zeros(12), 3).fit([200, 1, 1])
    np.testing.assert_allclose(results.params[:2], PROBLEMS["puromycin"]["params"], rtol=1e-4)


def censored(seed, shape):
    rng = np.random.default_rng(seed)
    time, end = 170 * rng.weibull(shape, 150), rng.uniform(0, 300, 150)
    return {"t": np.minimum(time, end), "event": 1.0 * (time < end)}


def weibull(params, d):
    rate, shape = params
    hazard = rate * d["t"] ** shape
    return [
        (d["event"] - hazard) / rate,
        d["event"] / shape + (d["event"] - hazard) * np.log(d["t"]),
    ]


def weibull_by_scipy(d):
    data = stats.CensoredData.right_censored(d["t"], d["event"] == 0)
    shape, _, scale = stats.weibull_min.fit(data, 1, floc=0, scale=150)
    return scale**-shape, shape


@pytest.mark.parametrize("start", [None, [1, 1], [0.05, 1], [0.5, 3]])
@pytest.mark.parametrize("derivative", ["auto", "numeric"])
@pytest.mark.parametrize("shape", [0.6, 1, 2])
def test_a_shape_stays_on_its_side_of_the_pole(shape, derivative, start):
    d = censored(1, shape)
    results = function_model(weibull, d, 2).fit(start, derivative=derivative)
    np.testing.assert_allclose(results.params, weibull_by_scipy(d), rtol=1e-3)


def test_the_same_where_the_equations_are_no_gradient():
    def psi(params, d):
        rate_score, shape_score = weibull(params, d)
        return [params[0] * rate_score, shape_score]

    d = censored(2, 0.9)
    for start in ([1, 1], [0.05, 1]):
        np.testing.assert_allclose(
            function_model(psi, d, 2).fit(start).params, weibull_by_scipy(d), rtol=1e-3
        )


def test_the_only_root_may_lie_across_a_pole():
    model = function_model(lambda p, y: 1 / p[0] - y, -np.abs(Y), 1)
    assert model.fit().params.iloc[0] == pytest.approx(-1 / np.abs(Y).mean())
    model = function_model(lambda p, y: y - p[0] - 0.01 / p[0], Y - Y.mean() - 2, 1)
    with pytest.warns(mest.MestWarning, match="across a pole"):
        assert model.fit([2.0]).params.iloc[0] == pytest.approx(-1 - np.sqrt(0.99))


def mixing(params, y):
    first = params[0] * stats.norm.pdf(y, 3)
    return first / (first + (1 - params[0]) * stats.norm.pdf(y)) - params[0]


def test_roots_at_which_every_row_vanishes_are_passed_over():
    y = X + 3 * (DATA.t < 2).to_numpy()
    right = optimize.brentq(lambda share: mixing([share], y).sum(), 0.1, 0.9)
    for start in (None, [0.0], [0.001], [0.999]):
        assert function_model(mixing, y, 1).fit(start).params.iloc[0] == pytest.approx(right)


def test_such_a_root_is_refused_if_there_is_no_other():
    model = function_model(lambda p, y: p[0] * (y + p[0] ** 2), np.abs(Y) + X, 1)
    for method in ("newton", "hybr"):
        with pytest.raises(mest.ConvergenceError, match="every row of psi is zero"):
            model.fit([0.1], method=method)


def test_an_exact_fit_keeps_its_estimates():
    def psi(p, y):
        mean = np.exp(p[0] + p[1] * X)
        return [(y - mean) * mean, (y - mean) * mean * X]

    for derivative in ("auto", "numeric"):
        with pytest.warns(mest.MestWarning, match="cannot estimate"):
            results = function_model(psi, np.exp(0.5 * X), 2).fit(derivative=derivative)
        np.testing.assert_allclose(results.params, [0, 0.5], atol=1e-9)


def two_means(params, y):
    near = [np.exp(-((y - mean) ** 2) / 2) for mean in params]
    return [part / sum(near) * (y - mean) for part, mean in zip(near, params)]


def test_a_saddle_is_left_for_an_optimum():
    y = X + np.where(DATA.t < 2, 2.0, -2.0)
    model = function_model(two_means, y, 2)
    right = model.fit([-2, 2]).params
    for start in (None, [y.mean(), y.mean() + 0.01], [0.1, 0.2]):
        np.testing.assert_allclose(np.sort(model.fit(start).params), right, rtol=1e-6)
    with pytest.warns(mest.MestWarning, match="saddle"):
        model.fit([-0.35, -0.45], method="hybr")


@pytest.mark.parametrize(("sign", "start"), [(1, 0.0), (-1, -3.0)])
def test_a_trough_between_two_optima_is_left(sign, start):
    y = 0.5 * X + np.where(DATA.t < 2, 3.0, -3.0)
    model = function_model(lambda p, y: sign * (y - p[0]) / (1 + (y - p[0]) ** 2), y, 1)
    best = optimize.minimize_scalar(lambda t: np.log1p((y - t) ** 2).sum(), bounds=(-5, -1)).x
    assert model.fit([start]).params.iloc[0] == pytest.approx(best, rel=1e-4)


def test_systems_that_are_indefinite_by_design_are_left_alone():
    def on_a_circle(p, y):
        return [y - p[0] - p[2] * p[0], X - p[1] - p[2] * p[1], (1 - p[0] ** 2 - p[1] ** 2) / 2]

    means = np.array([Y.mean(), X.mean()])
    found = function_model(on_a_circle, Y, 3).fit([1, 0.1, 0.5]).params[:2]
    np.testing.assert_allclose(found, means / np.linalg.norm(means))
    matched = function_model(lambda p, y: [y - p[0] ** 3 - p[1], X + 1.2 - p[0] - p[1] ** 3], Y, 2)
    assert matched.fit([0.4, 0.6]).converged


def test_a_lone_equation_is_not_left_at_its_worst_fit():
    x = 4 * DATA.sw.to_numpy() - 2
    y = np.sin(2 * x) + 0.2 * X
    model = function_model(lambda p, y: (y - np.sin(p[0] * x)) * x * np.cos(p[0] * x), y, 1)
    best = optimize.least_squares(lambda a: y - np.sin(a * x), [2.0], xtol=1e-14).x
    for start in (1.3, 1.5, 2.5):
        np.testing.assert_allclose(model.fit([start]).params, best, rtol=1e-6)


def test_a_lone_equation_whose_roots_look_alike_asks():
    angles = 2.5 + 0.5 * X
    mean = stats.circmean(angles)
    with pytest.warns(mest.MestWarning, match="Set param_bounds to choose"):
        results = function_model(lambda p, y: np.sin(y - p[0]), angles, 1).fit()
    assert results.params.iloc[0] % (2 * np.pi) == pytest.approx(mean)
    flipped = function_model(lambda p, y: np.sin(p[0] - y), angles, 1, param_bounds={"t0": (1, 4)})
    assert flipped.fit().params.iloc[0] == pytest.approx(mean)


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]])
@pytest.mark.parametrize("start", [[Y.mean(), 0, 0], [1.5, 0.01, 0.01]])
def test_empirical_likelihood_is_meant_to_be_a_saddle(order, start):
    def psi(p, y):
        weight = 1 / (1 + p[1] * (y - p[0]) + p[2] * X)
        return np.column_stack([-p[1] * weight, (y - p[0]) * weight, X * weight])[:, order]

    tilt = optimize.brentq(lambda t: (X / (1 + t * X)).sum(), -0.2, 0.2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data cannot estimate the variance of 't1',")
        results = function_model(psi, Y, 3).fit(start)
    right = [np.average(Y, weights=1 / (1 + tilt * X)), 0, tilt]
    np.testing.assert_allclose(results.params, right, atol=1e-9)


def test_a_start_with_risks_above_one_does_not_give_a_root_among_poles():
    design = np.column_stack([np.ones(300), DATA.z, DATA.sw - 0.5])
    y = 1.0 * (np.random.default_rng(0).random(300) < design @ [0.25, 0.15, 0.25])

    def psi(p, y):
        risk = design @ p
        return design * ((y - risk) / (risk * (1 - risk)))[:, None]

    model = function_model(psi, y, 3)
    with pytest.warns(mest.MestWarning, match="across a pole"):
        assert_same(model.fit([0.5, 0.3, 0.3]), model.fit([0.5, 0, 0]), 1e-6)


@pytest.mark.parametrize("derivative", ["auto", "numeric"])
@pytest.mark.parametrize("bounds", [None, {"t0": (0, None)}])
@pytest.mark.parametrize("scale", [1e6, 1e9])
def test_a_rate_close_to_its_pole(scale, bounds, derivative):
    y = scale * DATA.p.to_numpy()
    model = function_model(lambda p, y: 1 / p[0] - y, y, 1, param_bounds=bounds)
    assert_matches(
        model.fit(derivative=derivative), 1 / y.mean(), y.var() / 300 / y.mean() ** 4, 1e-6
    )


def test_a_psi_that_objects_to_far_places_keeps_a_root_near_its_start():
    def psi(p, y):
        if not 0.3 < float(p[0]) < 1:
            raise RuntimeError("out of the tabulated range")
        return DATA.sw.to_numpy() * (np.exp(p[0]) - y)

    results = function_model(psi, DATA.p.to_numpy(), 1).fit([0.6])
    assert results.params.iloc[0] == pytest.approx(np.log(np.average(DATA.p, weights=DATA.sw)))


def test_a_redescending_fit_does_not_settle_on_a_few_rows():
    design = np.column_stack([np.ones(300), X, DATA.w])
    norm = sm.robust.norms.TukeyBiweight(4.5)

    def psi(params, y):
        return design * norm.psi(y - design.dot(params))[:, None]

    expected = mest.RLM(Y, design, M=norm, scale=1.0).fit()
    assert_same(function_model(psi, Y, 3).fit(), expected, 1e-6)


POSITIVE = {"t0": (0, None), "t1": (0, None)}


def watched(psi, inside):
    def checked(params, data):
        assert inside(np.asarray(getattr(params, "value", params)))
        return psi(params, data)

    return checked


@pytest.mark.parametrize(
    "options", [{}, {"derivative": "numeric"}, {"method": "hybr"}, {"cov_type": "HC3"}], ids=str
)
@pytest.mark.parametrize("start", [None, [0.05, 1]])
def test_bounds_change_no_result_and_are_never_crossed(start, options):
    d = censored(3, 0.8)
    psi = watched(weibull, lambda p: (p > 0).all())
    if start is None and "method" in options:
        start = [0.01, 0.5]
    results = function_model(psi, d, 2, param_bounds=POSITIVE).fit(start, **options)
    free = function_model(weibull, d, 2).fit(results.params, cov_type=results.cov_type)
    assert_same(results, free, 1e-6)
    np.testing.assert_allclose(results.params, weibull_by_scipy(d), rtol=1e-3)


class Root(mest.EstimatingEquationModel):
    param_names = ["root"]
    param_bounds = {"root": (None, 0)}

    def psi(self, params):
        assert params[0] < 0
        return self.endog**2 - params[0] ** 2


def test_a_class_attribute_picks_the_root_and_is_saved():
    results = Root(Y, groups=DATA.g).fit()
    assert results.params["root"] == pytest.approx(-np.sqrt(np.mean(Y**2)))
    assert_same(pickle.loads(pickle.dumps(results)).model.fit(), results)
    stacked = mest.stack(
        {"m": results},
        DATA,
        lambda p, m, d: d.x**2 - p[0] ** 2,
        ["s"],
        groups="g",
        param_bounds={"s": (-5, -0.1)},
    ).fit()
    np.testing.assert_allclose(stacked.params, -np.sqrt([np.mean(Y**2), np.mean(X**2)]))


@pytest.mark.parametrize("derivative", ["auto", "numeric"])
@pytest.mark.parametrize("gap", [1e-2, 1e-5])
def test_a_root_close_to_its_bound(gap, derivative):
    y = X - X.mean() + 1 - gap
    psi = watched(lambda p, y: y - p[0], lambda p: 0 < p[0] < 1)
    model = function_model(psi, y, 1, param_bounds={"t0": (0, 1)})
    assert_matches(model.fit(derivative=derivative), 1 - gap, X.var() / 300, 1e-6)


def test_bounds_with_jumps_and_with_more_moments():
    p = DATA.p.to_numpy()
    inside, bounds = lambda params: params[0] > 0, {"param_bounds": {"t0": (0, None)}}
    median = function_model(
        watched(lambda t, y: 0.5 - (y <= t[0] ** 2), inside), p, 1, **bounds
    ).fit()
    assert median.params.iloc[0] ** 2 == pytest.approx(np.median(p), rel=0.01)

    def moments(t, y):
        return [y - t[0] ** 2, y**2 - 1.25 * t[0] ** 4]

    bounded = function_model(watched(moments, inside), p, 1, overidentified=True, **bounds).fit()
    assert_same(bounded, function_model(moments, p, 1, overidentified=True).fit([1.0]), 1e-6)


@pytest.mark.parametrize("mean", [0.0, -0.3])
@pytest.mark.parametrize(
    "options", [{}, {"derivative": "numeric"}, {"start_params": [3.0]}], ids=str
)
def test_a_root_on_or_beyond_a_bound_raises(mean, options):
    model = function_model(
        lambda p, y: y - p[0], X - X.mean() + mean, 1, param_bounds={"t0": (0, None)}
    )
    with pytest.raises(mest.ConvergenceError, match="param_bounds: 't0' ran up against a bound"):
        model.fit(**options)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"t00": (0, None)}, "Did you mean 't0'"),
        ({"t0": 0}, r"\(low, high\)"),
        ({"t0": ("0", None)}, r"\(low, high\)"),
        ([(0, None)], "must be a dict"),
        ({"t0": (1, 1)}, "must lie below"),
        ({"t0": (np.nan, 1)}, "must lie below"),
        ({"t0": (2, None)}, "start_params gives 't0' the value 1"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(mest.DataError, match=message):
        function_model(lambda p, y: y - p[0], Y, 1, param_bounds=bounds).fit([1.0])


def test_given_parameters_must_lie_inside():
    with pytest.raises(mest.DataError, match="strictly between -inf and 0"):
        Root(Y).results([0.0])


@pytest.mark.parametrize("own", [[(0, 1)], {"lower": 0.0}, lambda self: None])
def test_a_subclass_may_have_a_param_bounds_of_its_own(own):
    model = type("Own", (Logistic,), {"param_bounds": own}).from_formula("b ~ x", DATA)
    results = model.fit()
    assert_same(results, Logistic.from_formula("b ~ x", DATA).fit())
    assert any("ignored" in note for note in results.summary().notes)


def straight_line_as_saturation(params, y):
    share = DATA.p.to_numpy() / (params[1] + DATA.p.to_numpy())
    resid = y - params[0] * share
    return [resid * share, -resid * params[0] * share / (params[1] + DATA.p.to_numpy())]


@pytest.mark.parametrize(
    ("psi", "y", "start"),
    [
        (straight_line_as_saturation, DATA.p.to_numpy() ** 1.2, [10, 1]),
        (lambda p, y: (y - p[0]) * np.exp(-((y - p[0]) ** 2)), Y + 1e6, [0.5]),
        (lambda p, y: y + np.exp(p[0]) - y.mean() + 1, Y, [0.0]),
    ],
)
def test_a_failed_search_claims_nothing(psi, y, start):
    bounds = {"t1": (0, None)} if len(start) > 1 else None
    with pytest.raises(mest.MestError, match="start_params.*param_bounds") as caught:
        function_model(psi, y, len(start), param_bounds=bounds).fit(start)
    assert "separation" not in str(caught.value) and "no finite root" not in str(caught.value)


def test_separation_is_shown_for_any_order_and_sign_of_the_equations():
    def psi(p, d):
        resid = 1.0 * (d.x > 0.2) - 1 / (1 + np.exp(-p[0] - p[1] * d.x))
        return [-resid * d.x, d.y - p[2], resid]

    with pytest.raises(mest.IdentificationError, match="separation"):
        function_model(psi, DATA, 3).fit()


def test_an_accelerated_failure_time_model_needs_no_start():
    d = censored(0, 1.2)
    design = np.column_stack([np.ones(150), np.arange(150) % 2])

    def psi(params, d):
        shape = np.exp(params[2])
        z = (np.log(d["t"]) - design.dot(params[:2])) * shape
        excess = np.exp(z) - d["event"]
        return np.column_stack([design * (shape * excess)[:, None], d["event"] - z * excess])

    results = function_model(psi, d, 3).fit()
    root = optimize.fsolve(lambda p: psi(p, d).sum(0), [5, 0, 0], xtol=1e-12)
    assert_matches(results, root, sandwich_by_hand(lambda p: psi(p, d), root), 1e-6)
