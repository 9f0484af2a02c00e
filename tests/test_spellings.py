"""However a psi is spelled, it gives one answer, and a lost trace names the line."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from helpers import assert_matches, assert_same, function_model, sandwich_by_hand, simulated
from scipy import special, stats

import mest


class Plain:
    """The steps that every estimator below is written with. Each subclass spells some otherwise."""

    def __init__(self):
        self.kept = {}

    def column(self, data, name):
        return data[name].to_numpy()

    def predictor(self, data, params):
        return design(data) @ params[:2]

    def less(self, left, right):
        return left - right

    def normal_cdf(self, x):
        return special.ndtr(x)

    def exp(self, x):
        return np.exp(x)

    def table(self, columns):
        return np.column_stack(columns)


def design(data):
    return np.column_stack([np.ones(len(data)), data.x])


class Dot(Plain):
    def predictor(self, data, params):
        return design(data).dot(params[:2])


class Scalars(Plain):
    def predictor(self, data, params):
        return params[0] + params[1] * data.x.to_numpy()

    def table(self, columns):
        return list(columns)


class ArrayOfColumns(Plain):
    def table(self, columns):
        return np.array(columns).T


class Preallocated(Plain):
    def table(self, columns):
        out = np.empty((len(columns[0]), len(columns)))
        for j, column in enumerate(columns):
            out[:, j] = column
        return out


class Reused(Plain):
    def table(self, columns):
        out = self.kept.setdefault("out", np.empty((len(columns[0]), len(columns))))
        for j, column in enumerate(columns):
            out[:, j] = column
        return out


class Libraries(Plain):
    def normal_cdf(self, x):
        return stats.norm.cdf(x)

    def exp(self, x):
        return (
            math.exp(x) if np.ndim(x) == 0 else stats.expon.sf(1e3 - x, loc=1e3 - 50) * np.exp(50)
        )


class Pandas(Plain):
    def column(self, data, name):
        return data[name]

    def predictor(self, data, params):
        return params[0] + params[1] * data.x


class PandasFrame(Pandas):
    def predictor(self, data, params):
        return data.assign(one=1.0)[["one", "x"]] @ params[:2]

    def table(self, columns):
        return pd.DataFrame(dict(enumerate(columns)))


class Realigned(Pandas):
    """Labels bring the reversed rows back together."""

    def predictor(self, data, params):
        return params[0] + 0 * data.x + params[1] * data.x[::-1]


class InPlace(Plain):
    def less(self, left, right):
        result = np.array(left, dtype=float)
        result -= right
        return result


class Out(Plain):
    def less(self, left, right):
        result = -right + 0 * left
        np.add(result, left, out=result)
        return result


class ThroughAView(Plain):
    def less(self, left, right):
        result = -right + 0 * left
        half = len(result) // 2
        for part in (slice(half), slice(half, None)):
            view = result[part]
            view += left[part]
        return result


class EditsData(Pandas):
    def column(self, data, name):
        data[name] *= 2
        return data[name] / 2

    def less(self, left, right):
        left -= right
        return left


SPELLINGS = [
    *(Dot, Scalars, ArrayOfColumns, Preallocated, Reused, Libraries, Pandas, PandasFrame),
    *(Realigned, InPlace, Out, ThroughAView, EditsData),
]


# Each estimator gives the score of a linear predictor, then any further equations.
def logistic(s, d, eta, p):
    return [s.less(s.column(d, "b"), 1 / (1 + s.exp(-eta)))]


def probit(s, d, eta, p):
    risk = s.normal_cdf(eta)
    return [s.less(s.column(d, "b"), risk) * s.exp(-(eta**2) / 2) / (risk * (1 - risk))]


def log_binomial(s, d, eta, p):
    risk = s.exp(eta)
    return [s.less(s.column(d, "rare"), risk) / (1 - risk)]


def linear_risk(s, d, eta, p):
    return [s.less(s.column(d, "rare"), eta) / (eta * (1 - eta))]


def inverse_gamma(s, d, eta, p):
    return [-s.less(s.column(d, "p"), 1 / eta)]


def steep(s, d, eta, p):
    return [s.less(s.column(d, "sharp"), s.normal_cdf(8 * eta))]


def normal(s, d, eta, p):
    resid = s.less(s.column(d, "y"), eta)
    return [resid / p[2] ** 2, resid**2 / p[2] ** 3 - 1 / p[2]]


def weibull(s, d, eta, p):
    z = s.less(np.log(s.column(d, "p")), eta) * p[2]
    event = s.column(d, "z")
    return [p[2] * (s.exp(z) - event), (event * (1 + z) - z * s.exp(z)) / p[2]]


def huber(s, d, eta, p):
    return [np.clip(s.less(s.column(d, "y"), eta), -1.3, 1.3)]


def expectile(s, d, eta, p):
    resid = s.less(s.column(d, "y"), eta)
    return [np.where(resid > 0, 0.8, 0.2) * resid]


def quantile(s, d, eta, p):
    return [0.6 - (s.less(s.column(d, "y"), eta) <= 0)]


def share_above_the_line(s, d, eta, p):
    resid = s.less(s.column(d, "p"), eta)
    return [resid, (resid > 0) - p[2]]


def pole_beside_a_jump(s, d, eta, p):
    return [*log_binomial(s, d, eta, p), (s.exp(eta) > 0.3) - p[2]]


STARTS = {
    **dict.fromkeys([logistic, probit, steep, huber, expectile, quantile], [0, 0]),
    log_binomial: [-1, 0],
    linear_risk: [0.3, 0],
    inverse_gamma: [1, 0],
    normal: [0, 0, 1],
    weibull: [0, 0, 1],
    share_above_the_line: [0, 0, 0],
    pole_beside_a_jump: [-1, 0, 0],
}
JUMPING = (quantile, share_above_the_line, pole_beside_a_jump)


@functools.cache
def sample(seed):
    data, rng = simulated(200, seed), np.random.default_rng(seed)
    data["x"] = rng.uniform(-2, 2, 200)
    data["rare"] = 1.0 * (rng.random(200) < np.exp(-1.1 + 0.35 * data.x))
    data["sharp"] = 1.0 * (8 * data.x + rng.normal(size=200) > 0)
    return data[["x", "y", "b", "p", "z", "g", "sw", "rare", "sharp"]]


def written(estimator, spelling):
    def psi(params, data):
        score, *others = estimator(spelling, data, spelling.predictor(data, params), params)
        return spelling.table([score, score * data.x.to_numpy(), *others])

    return psi


def fitted(estimator, spelling, seed):
    start = STARTS[estimator]
    options = {"groups": "g", "weights": "sw"} if seed % 2 else {}
    model = function_model(written(estimator, spelling), sample(seed), len(start), **options)
    return model.fit(start, cov_type="HC2" if seed % 2 else "HC0")


@functools.cache
def expected(estimator, seed):
    return fitted(estimator, Plain(), seed)


@pytest.mark.parametrize("estimator", [e for e in STARTS if e not in JUMPING])
def test_the_plain_spelling_is_right(estimator):
    results, psi = expected(estimator, 0), written(estimator, Plain())
    assert results.derivative == "exact"
    cov = sandwich_by_hand(lambda params: psi(params, sample(0)), results.params)
    assert_matches(results, results.params, cov, 1e-6)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("estimator", STARTS)
def test_spellings_agree(estimator, spelling):
    # Every estimator meets every spelling, on one of four samples.
    seed = (list(STARTS).index(estimator) + SPELLINGS.index(spelling)) % 4
    results, plain = fitted(estimator, spelling(), seed), expected(estimator, seed)
    assert (results.derivative == "smoothed") == (estimator in JUMPING)
    # A quantile's equations are solved by a whole region, and the window moves with the root.
    assert_same(results, plain, 0.2 if estimator is quantile else 1e-6)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("options", [{}, {"derivative": "numeric"}], ids=str)
def test_poles_near_the_root_are_not_smoothed(seed, options):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(120), rng.random(120) < 0.5, rng.uniform(-1.5, 1.5, 120)])
    y = 1.0 * (rng.random(120) < np.exp(x @ [-1.3, 0.3, 0.25]))

    def psi(params, y):
        risk = np.exp(x.dot(params))
        return x * ((y - risk) / (1 - risk))[:, None]

    results = function_model(psi, y, 3).fit(**options)
    assert results.derivative == "numeric" and (x @ results.params).max() < 0
    assert_matches(
        results, results.params, sandwich_by_hand(lambda p: psi(p, y), results.params), 1e-6
    )


DATA = simulated()


@pytest.mark.parametrize("outside", [np.nan, 0.0, 1e10])
def test_a_guard_at_the_edge_of_the_domain_is_not_a_jump(outside):
    def psi(params, y):
        return np.full(len(y), outside) if params[0] <= 0 else y - params[0]

    y = DATA.x.to_numpy() - DATA.x.mean() + 0.15
    results = function_model(psi, y, 1).fit([0.2])
    assert_matches(results, 0.15, y.var() / 300, 1e-8)


@pytest.mark.parametrize("start", [None, [3.0, 3.0]])
def test_a_psi_may_raise_outside_its_domain(start):
    def psi(p, y):
        return [math.log(p[0]) - math.log(p[1]) - np.log(y), y - math.sqrt(p[1])]

    y = np.array([0.01, 0.02, 0.05, 0.1, 3.0])
    root = [stats.gmean(y) * y.mean() ** 2, y.mean() ** 2]
    cov = sandwich_by_hand(lambda p: np.column_stack(psi(p, y)), root)
    assert_matches(function_model(psi, y, 2).fit(start), root, cov, 1e-6)


def note_of(psi, **options):
    results = function_model(psi, DATA, 2, **options).fit()
    assert results.derivative == "numeric"
    return next(note for note in results.summary().notes if "finite differences" in note)


@pytest.mark.parametrize(
    ("spelling", "line", "advice"),
    [
        (Dot, "design(data).dot(params[:2])", "X @ params"),
        (ArrayOfColumns, "np.array(columns).T", "np.stack"),
        (Preallocated, "out[:, j] = column", "np.column_stack"),
        (Libraries, "stats.norm.cdf(x)", "scipy.special.ndtr"),
        (PandasFrame, "@ params[:2]", "frame.to_numpy() @ params"),
        (Realigned, "data.x[::-1]", "column.to_numpy()"),
        (Out, "out=result", "x = x - y"),
        (ThroughAView, "view += left[part]", "x = x - y"),
    ],
)
def test_a_lost_trace_names_the_line_and_a_spelling(spelling, line, advice):
    note = note_of(written(probit, spelling()))
    assert "of test_spellings.py" in note and line in note and advice in note.partition("write")[2]


def test_code_without_a_file_is_named_by_its_line_number():
    scope = {}
    exec("def psi(p, d):\n    return [d.y - float(p[0]), d.x - p[1]]", scope)
    assert "float at line 2 of <string>." in note_of(scope["psi"])


def test_pandas_skips_gaps_where_a_trace_would_not():
    def psi(p, d):
        return [d.y - p[0], (d.y.where(d.z == 1) - p[0]).mean() + d.x - p[1]]

    assert "gaps" in note_of(psi)
    right = DATA.y[DATA.z == 1].mean() - DATA.y.mean() + DATA.x.mean()
    assert function_model(psi, DATA, 2).fit().params["t1"] == pytest.approx(right)


ORDERS = {"shuffled": DATA.sample(frac=1, random_state=0), "reversed": DATA[::-1]}


@pytest.mark.parametrize("order", ORDERS)
def test_rows_that_alignment_has_sorted_do_not_meet_the_wrong_groups(order):
    def psi(p, d):
        return np.column_stack([d.y - p[0] - d.x.sort_values()])

    data, right = ORDERS[order], mest.GLM.from_formula("I(y - x) ~ 1", DATA, groups="g").fit()
    with pytest.raises(mest.DataError, match="sorted by their labels"):
        function_model(psi, data, 1, groups="g").fit()
    with pytest.raises(mest.DataError, match="sorted by their labels"):
        function_model(lambda p, d: [psi(p, d)[:, 0], d.w - p[1]], data, 2).fit()
    with pytest.warns(mest.MestWarning, match="sorted by their labels"):
        assert function_model(psi, data, 1).fit().params.iloc[0] == pytest.approx(
            right.params.iloc[0]
        )
    assert_same(function_model(psi, data.sort_index(), 1, groups="g").fit(), right)


@pytest.mark.parametrize("order", ORDERS)
def test_labels_may_be_used_in_other_ways(order):
    data = ORDERS[order]
    right, outside = (
        mest.GLM.from_formula("I(y - x) ~ 1", DATA, groups="g").fit(),
        data.x.to_numpy(),
    )
    for psi in (
        lambda p, d: d.y - data.x - p[0],
        lambda p, d: data.y - data.x - p[0],
        lambda p, d: data.y - d.x - p[0],
        lambda p, d: d.y - outside - p[0],
        lambda p, d: d.y - DATA.x.loc[d.index] - p[0],
        lambda p, d: (d.y - DATA.x - p[0]).reindex(d.index),
        lambda p, d: (d.y - DATA.x - p[0]).reindex(data.index),
    ):
        assert_same(function_model(psi, data, 1, groups="g").fit(), right)


def subtracts_out_of_sight(p, d):
    resid = d["y"].to_numpy() - p[0]
    np.subtract(resid, d["x"].to_numpy() - 0.25, out=resid)
    return resid


def test_a_misled_trace_is_caught_in_blocks_stacks_and_at_given_parameters(monkeypatch):
    # With a shift of mean zero, the traced sums and their derivative are both right.
    data = DATA.assign(x=DATA.x - DATA.x.mean() + 0.25)
    right = DATA.y.mean(), np.var(data.y - data.x) / 300
    model = function_model(subtracts_out_of_sight, data, 1, rowwise=True)
    assert_matches(model.fit(), *right, 1e-8)
    assert_matches(model.results([right[0]]), *right, 1e-8)
    with pytest.raises(mest.DataError, match="update in place"):
        model.fit(derivative="exact")
    stacked = mest.stack(
        {"m": mest.GLM.from_formula("w ~ 1", data).fit()},
        data,
        lambda p, m, d: subtracts_out_of_sight(p, d),
        ["t"],
    )
    assert stacked.fit().bse["t"] == pytest.approx(np.sqrt(right[1]))
    monkeypatch.setattr("mest.fitting.providers._block_rows", lambda k: 40)
    assert model.fit().derivative == "numeric"
    assert_matches(model.fit(), *right, 1e-8)


def halves_a_column(p, d, other):
    d["y"] /= 2
    other *= 3
    return d["y"] + other - p[0]


def halves_by_position(p, d, other):
    d.iloc[:, 0] = d.iloc[:, 0] / 2
    d["label"] = d["label"].cat.rename_categories(str.upper)
    d.loc[d.index[0], "label"] = "B"
    return d["y"] + 3 * other - p[0] + (d["label"].iloc[1] != "A")


@pytest.mark.parametrize("n", [50, 70_000])
@pytest.mark.parametrize(
    ("psi", "form"),
    [(halves_a_column, dict), (halves_a_column, pd.DataFrame), (halves_by_position, pd.DataFrame)],
)
def test_edits_of_data_and_args_last_for_one_call(psi, form, n):
    y, other = np.random.default_rng(0).normal(size=(2, n))
    data = form(
        {"y": y.copy(), "label": pd.Series(["a", "a", "b", "b", "b"] * (n // 5), dtype="category")}
    )
    model, values = function_model(psi, data, 1, args=(other,)), y / 2 + 3 * other
    for _ in range(2):
        assert_matches(model.fit(), values.mean(), values.var() / n, 1e-8)
    np.testing.assert_array_equal(data["y"], y)


@pytest.mark.parametrize("n", [200, 6000])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_reused_array_leaves_earlier_results_alone(n, transposed):
    y = np.random.default_rng(0).exponential(size=n)
    buffer = np.empty((2, n)).T if transposed else np.empty((n, 2))

    def psi(params, y):
        buffer[:, 0], buffer[:, 1] = y - params[0], (y - params[0]) ** 2 - params[1]
        return buffer[:] if transposed else buffer

    results = function_model(psi, y, 2).fit()
    psi(np.zeros(2), y)
    moments = mest.Moments(y, ["mean", "variance"]).fit()
    np.testing.assert_allclose(results.influence(), moments.influence(), atol=1e-9)
    assert_same(results.get_robustcov_results("HC3"), moments.get_robustcov_results("HC3"), 1e-6)


def test_a_psi_that_changes_between_calls_is_refused():
    rng, outside = np.random.default_rng(0), DATA.x.to_numpy().copy()

    def edits_an_outer_array(p, y):
        outside[:] *= 0.99
        return y + outside - p[0]

    for psi in (edits_an_outer_array, lambda p, y: y + rng.normal(size=300) - p[0]):
        with pytest.raises(mest.DataError, match="called twice"):
            function_model(psi, DATA.y.to_numpy(), 1).fit()


def poisson_rows(params, d):
    eta = params[0] + params[1] * d.x.to_numpy()
    return d.c.to_numpy() * eta - np.exp(eta) - special.gammaln(d.c.to_numpy() + 1)


def exact_scores(params, d):
    return design(d) * (d.c.to_numpy() - np.exp(design(d) @ np.asarray(params)))[:, None]


def differenced(step, central):
    def psi(params, d):
        params = np.asarray(params)
        ends = [(params + h, params - central * h) for h in step * np.eye(2)]
        return [(poisson_rows(a, d) - poisson_rows(b, d)) / (a - b).sum() for a, b in ends]

    return psi


NOISY = {
    "forward": (differenced(1.5e-8, False), 1e-5),
    "central": (differenced(1e-6, True), 1e-6),
    "too short": (differenced(1e-11, True), 2e-3),
    "single precision": (lambda p, d: exact_scores(np.float32(p), d).astype(np.float32), 1e-4),
    "five decimals": (lambda p, d: exact_scores(p, d).round(5), 1e-3),
}


@pytest.mark.parametrize("name", NOISY)
@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_noise_in_psi_is_overcome(name, cov_type):
    psi, tolerance = NOISY[name]
    exact = function_model(exact_scores, DATA, 2).fit(cov_type=cov_type)
    assert_same(function_model(psi, DATA, 2).fit(cov_type=cov_type), exact, tolerance)


@pytest.mark.parametrize("seed", range(8))
def test_rounding_inside_a_trace_loses_no_slope(seed):
    def weighted_mean(round_off):
        def psi(p, d):
            e = special.expit(design(d) @ p[:2])
            return [d.z - e, (d.z - e) * d.x, d.z * (d.y - p[2]) / round_off(e)]

        return function_model(psi, simulated(200, seed), 3).fit()

    results = weighted_mean(lambda e: np.round(e, 6))
    assert_same(results, weighted_mean(lambda e: e), 1e-3)
    assert any("np.round(e, 6)" in note for note in results.summary().notes)


def test_rounded_means_are_no_singular_bread():
    def psi(p, d):
        return design(d) * (d.c.to_numpy() - np.round(np.exp(design(d) @ p), 5))[:, None]

    assert_same(
        function_model(psi, DATA, 2).fit(), function_model(exact_scores, DATA, 2).fit(), 1e-3
    )


def test_a_subclass_that_updates_its_arrays_is_told_how_not_to():
    class Updating(mest.EstimatingEquationModel):
        def psi(self, params):
            resid = self.endog
            resid -= self.exog @ params
            return self.exog * resid[:, None]

    with pytest.raises(ValueError, match="write x = x - y"):
        Updating.from_formula("y ~ x", DATA).fit()


def test_noise_that_cannot_be_overcome_is_reported():
    def noisy(size):
        return lambda p, d: (
            exact_scores(p, d) + size * np.sin(1e15 * (design(d) @ np.asarray(p)))[:, None]
        )

    assert any(
        "noisy" in note for note in function_model(noisy(1e-5), DATA, 2).fit().summary().notes
    )
    with pytest.raises((mest.ConvergenceError, mest.MestWarning), match="noisy"):
        function_model(noisy(0.1), DATA, 2).fit()


def test_rows_that_are_summed_or_left_out_say_what_to_do():
    with pytest.raises(mest.DataError, match="groups="):
        function_model(lambda p, d: (d.y - p[0]).to_numpy().reshape(60, 5).sum(1), DATA, 1).fit()
