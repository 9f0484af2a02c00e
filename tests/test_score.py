"""The score statistic."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import score_forms as forms
import statsmodels.api as sm
from helpers import Logistic, function_model, simulated
from scipy import optimize, stats
from scipy.special import expit

import mest

DATA = simulated().assign(one=1.0)
WEAK = forms.instrumented(0, 0.15).assign(fw=np.arange(300) % 3)
MANY = forms.instrumented(1, 0.1, count=3)
FAMILIES = sm.families
SLOPE = 0.4


def iv(data=WEAK, **kwargs):
    instruments = " + ".join(["w", *data.filter(regex=r"^z\d")])
    return mest.IV.from_formula("y ~ x + w", data, instruments=instruments, **kwargs)


def anderson_rubin_rows(data=WEAK, weights=None):
    a, b = forms.anderson_rubin_terms(data.y, data.x, data.z0, data[["one", "w"]], weights)
    return a - SLOPE * b


def two_way(rows):
    both = WEAK.g * 100 + WEAK.h
    return sum(s * forms.clustered(by)(rows) for s, by in [(1, WEAK.g), (1, WEAK.h), (-1, both)])


def doubled(components):
    return components.sandwich(2 * components.meat)


COVARIANCES = {
    "HC0": ("HC0", {}, forms.independent),
    "HC1": ("HC1", {}, lambda rows: forms.independent(rows) * 300 / 297),
    "CR1": ("CR1", {}, lambda rows: forms.independent(rows) * 300 / 299),
    "cluster": (
        "cluster",
        {"groups": "g"},
        lambda rows: forms.clustered(WEAK.g)(rows) * 50 / 49 * 299 / 297,
    ),
    "two-way": ("cluster", {"groups": ["g", "h"], "use_correction": False}, two_way),
    "HAC": ("HAC", {"maxlags": 5}, forms.bartlett(5)),
    "function": (doubled, {}, lambda rows: 2 * forms.independent(rows)),
}


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("gmm", [False, True])
def test_anderson_rubin_under_each_covariance(name, gmm):
    cov_type, options, meat = COVARIANCES[name]
    results = iv().fit(cov_type=cov_type, cov_kwds=options, gmm=gmm, use_t=True)
    test, expected = results.score_test(f"x = {SLOPE}"), forms.length(anderson_rubin_rows(), meat)
    assert (test.statistic, test.pvalue) == pytest.approx((expected, stats.chi2.sf(expected, 1)))
    assert test.df == 1


def test_units_weights_counts_gaps_and_order():
    def statistic(*args, **kwargs):
        return iv(*args, **kwargs).fit().score_test(f"x = {SLOPE}").statistic

    rows = anderson_rubin_rows(weights=WEAK.sw)
    assert statistic(weights="sw") == pytest.approx(forms.length(rows))
    shuffled = WEAK.sample(frac=1, random_state=0)
    assert statistic(shuffled, weights="sw", groups="g") == pytest.approx(
        forms.length(rows, forms.clustered(WEAK.g))
    )
    repeated = WEAK.loc[WEAK.index.repeat(WEAK.fw)]
    assert statistic(freq_weights="fw") == pytest.approx(
        forms.length(anderson_rubin_rows(repeated))
    )
    gaps = WEAK.assign(w=WEAK.w.mask(WEAK.index % 7 == 0))
    assert statistic(gaps, missing="drop") == pytest.approx(
        forms.length(anderson_rubin_rows(gaps.dropna()))
    )


@pytest.mark.parametrize(("cov_type", "power"), [("HC2", 0.5), ("HC3", 1.0)])
@pytest.mark.parametrize("groups", [None, "g"])
def test_leverage_is_that_of_the_restricted_fit(cov_type, power, groups):
    data = DATA.iloc[:60]
    free = data[["one", "w"]].to_numpy()
    labels = np.arange(60) if groups is None else data.g.to_numpy()
    hat = free @ np.linalg.pinv(free) * np.equal.outer(labels, labels)
    values, vectors = np.linalg.eigh(np.eye(60) - hat)
    x, errors = forms.residuals(data.x, free), forms.residuals(data.y - 0.7 * data.x, free)
    inflated = x * ((vectors * values**-power) @ vectors.T @ errors)
    expected = (x @ errors) ** 2 / forms.clustered(labels)(inflated).item()
    model = mest.GLM.from_formula("y ~ x + w", data, groups=groups)
    for options in ({}, {"df": "satterthwaite"}):
        results = model.fit(cov_type=cov_type, cov_kwds=options)
        assert results.score_test("x = 0.7").statistic == pytest.approx(expected)


def test_with_nothing_left_to_fit_there_is_no_leverage():
    model = mest.GLM.from_formula("y ~ 1", DATA, groups="g")
    expected = forms.length(DATA.y - 1.3, forms.clustered(DATA.g))
    for cov_type in ("HC0", "HC2", "HC3", "fay-graubard"):
        assert model.fit(cov_type=cov_type).score_test("Intercept = 1.3")[0] == pytest.approx(
            expected
        )


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("y", FAMILIES.Gaussian()),
        ("b", FAMILIES.Binomial()),
        ("b", FAMILIES.Binomial(FAMILIES.links.Probit())),
        ("c", FAMILIES.Poisson()),
        ("p", FAMILIES.Gamma(FAMILIES.links.Log())),
    ],
)
def test_glm_against_statsmodels(outcome, family):
    restricted = sm.GLM(DATA[outcome], DATA[["one", "w"]], family).fit(tol=1e-13)
    expected = restricted.score_test(exog_extra=DATA[["x", "z"]].to_numpy(), cov_type="HC0")
    test = (
        mest.GLM.from_formula(f"{outcome} ~ x + w + z", DATA, family=family)
        .fit()
        .score_test("x, z")
    )
    # statsmodels centres the scores and divides by n − 1, which is a function of Boos' statistic.
    centred = test.statistic * 299 / (300 - test.statistic)
    assert centred == pytest.approx(np.ravel(expected[0])[0], rel=1e-5)
    assert test.df == 2


@pytest.mark.parametrize("structure", [sm.cov_struct.Independence, sm.cov_struct.Exchangeable])
def test_gee_against_statsmodels(structure):
    def gee(library, columns):
        return library.GEE(
            DATA.b, DATA[columns], DATA.g, family=FAMILIES.Binomial(), cov_struct=structure()
        )

    every = ["one", "w", "x", "z"]
    restricted = gee(sm, every[:2]).fit(ddof_scale=4, ctol=1e-12, maxiter=200)
    expected = gee(sm, every).compare_score_test(restricted)
    test = gee(mest, every).fit().score_test("x, z")
    assert (test.statistic, test.df) == pytest.approx((expected["statistic"], expected["df"]))


def rewritten(psi, k, order, **kwargs):
    scales = np.array([-3e3, 0.02, 7.0, -1.0, 1e-4])[: len(order)]
    return function_model(lambda p, data: psi(p)[:, list(order)] * scales, DATA, k, **kwargs)


@pytest.mark.parametrize("derivative", ["auto", "numeric"])
@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[::5])
def test_a_linear_hypothesis_is_tested_at_the_restricted_maximum(order, derivative):
    x, b = DATA[["one", "x", "w", "z"]].to_numpy(), DATA.b.to_numpy()

    def psi(params):
        return x * (b - expit(x @ params))[:, None]

    matrix = np.array([[0, 1.0, -2, 0], [1, 0, 0, 1]])
    restricted = sm.GLM(b, x, FAMILIES.Binomial()).fit_constrained((matrix, [0.5, 0.2])).params
    expected = forms.boos(psi, restricted, matrix)
    for model in (rewritten(psi, 4, order), mest.GLM(b, x, FAMILIES.Binomial())):
        test = model.fit(derivative=derivative).score_test((matrix, [0.5, 0.2]))
        assert test.statistic == pytest.approx(expected, rel=1e-6)


def iv_designs():
    """Regressors and instruments whose signs and zeros say little about which go together."""
    one, age, z = DATA.one, 40 + 5 * DATA.w, 1.0 * (DATA.iv > 0)
    taken, dose = 1.0 * (DATA.x - 0.1 * z > 0), np.exp(DATA.x)
    yield [one], [DATA.x], [DATA.iv]
    yield [one], [taken], [z]
    yield [one], [dose], [2000 + DATA.iv]
    yield [one, age], [dose], [np.exp(DATA.iv)]
    yield [one, age], [taken], [z]
    yield [DATA.w], [DATA.x], [DATA.iv]
    yield [DATA.z, 1 - DATA.z], [taken], [z]
    yield [one, age], [taken, taken * age], [z, z * age]


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("design", list(iv_designs()))
def test_anderson_rubin_whatever_the_order_of_the_instruments(design, groups):
    w, x, z = (np.column_stack(part) for part in design)
    exog, instruments, y = np.hstack([w, x]), np.hstack([w, z]), DATA.y.to_numpy()
    k, slopes = exog.shape[1], np.full(x.shape[1], 0.3)
    rows = forms.residuals(z, w) * forms.residuals(y - x @ slopes, w)[:, None]
    expected = forms.length(rows, forms.independent if groups is None else forms.clustered(DATA.g))
    for order in list(itertools.permutations(range(k)))[:: 1 if k < 4 else 5]:
        model = rewritten(lambda p: instruments * (y - exog @ p)[:, None], k, order, groups=groups)
        test = model.fit().score_test((np.eye(k)[w.shape[1] :], slopes))
        assert test.statistic == pytest.approx(expected, rel=1e-6)


def ratio_psi(params, divides=False):
    top, bottom, ratio = params
    last = top / bottom - ratio if divides else top - ratio * bottom
    return np.column_stack(
        [DATA.c.to_numpy() - top, DATA.p.to_numpy() - bottom, np.ones(300) * last]
    )


@pytest.mark.parametrize("divides", [False, True])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_fieller_with_a_constant_equation(order, divides):
    results = rewritten(lambda p: ratio_psi(p, divides), 3, order).fit([2, 2, 1])
    for ratio in (1.2, 0, -4):
        expected = forms.length(DATA.c - ratio * DATA.p)
        assert results.score_test(f"t2 = {ratio}").statistic == pytest.approx(expected)


def test_a_constant_equation_holds_under_the_hypothesis():
    """So a function of the coefficients is tested at the maximum under a nonlinear constraint."""
    x, b = DATA[["one", "x", "z"]].to_numpy(), DATA.b.to_numpy()
    logit = mest.GLM.from_formula("b ~ x + z", DATA, family=FAMILIES.Binomial()).fit()

    def product(params, models, data):
        return np.ones(len(data)) * (models["m"].params[1] * models["m"].params[2] - params[0])

    def deviance(free):
        eta = x @ [free[0], free[1], 0.6 / free[1]]
        return np.sum(np.logaddexp(0, eta) - b * eta)

    level, slope = optimize.minimize(deviance, [0, 0.7], method="Nelder-Mead", tol=1e-12).x
    expected = forms.boos(
        lambda p: x * (b - expit(x @ p))[:, None],
        np.array([level, slope, 0.6 / slope]),
        [0, 0.6 / slope, slope],
    )
    results = mest.stack({"m": logit}, DATA, product, ["product"]).fit()
    assert results.score_test("product = 0.6").statistic == pytest.approx(expected, rel=1e-5)


def test_mixing_the_equations_keeps_the_level():
    rng, pvalues = np.random.default_rng(0), []
    for seed in range(100):
        data, mixing = forms.instrumented(seed, 0.1, n=200), rng.normal(size=(3, 3))
        z, x = data[["one", "w", "z0"]].to_numpy() @ mixing, data[["one", "w", "x"]].to_numpy()
        model = function_model(
            lambda p, y, z=z, x=x: z * (y - x @ p)[:, None], data.y.to_numpy(), 3
        )
        test = model.fit().score_test("t2 = 1")
        a, b = forms.anderson_rubin_terms(data.y, data.x, data.z0, data[["one", "w"]])
        assert test.statistic == pytest.approx(forms.length(a - b), rel=0.1, abs=1e-6)
        pvalues.append(test.pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05


def test_a_constant_equation_that_is_mixed_with_others():
    mixing = np.random.default_rng(1).normal(size=(3, 3))
    results = function_model(lambda p, data: ratio_psi(p) @ mixing, DATA, 3).fit([2, 2, 1])
    assert results.score_test("t2 = 1.2")[0] == pytest.approx(forms.length(DATA.c - 1.2 * DATA.p))


def test_earlier_stages_stay_at_their_roots():
    x, z, y = DATA[["one", "x", "w"]].to_numpy(), DATA.z.to_numpy(), DATA.y.to_numpy()
    propensity = mest.GLM.from_formula("z ~ x + w", DATA, family=FAMILIES.Binomial()).fit()

    def psi(params):
        e = expit(x @ params[:3])
        return np.column_stack([x * (z - e)[:, None], z / e * (y - params[3])])

    def target(params, models, data):
        return data.z / models["e"].predict() * (data.y - params[0])

    expected = forms.boos(psi, np.append(propensity.params, 1.7), [0, 0, 0, 1])
    stacked = mest.stack({"e": propensity}, DATA, target, ["t3"])
    for model in (stacked, rewritten(psi, 4, (3, 2, 0, 1))):
        assert model.fit().score_test("t3 = 1.7").statistic == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2"])
def test_a_member_is_tested_as_when_alone(cov_type):
    """Even where a later stage has no root under the hypothesis."""

    def logarithm(params, models, data):
        return data.p * np.log(models["m"].params[1]) - params[0]

    for alone in (
        mest.GLM.from_formula("b ~ x + w", DATA, family=FAMILIES.Binomial(), groups="g"),
        mest.GEE.from_formula("y ~ x + w", "g", DATA, cov_struct=sm.cov_struct.Exchangeable()),
    ):
        alone = alone.fit(cov_type=cov_type)
        stacked = mest.stack({"m": alone}, DATA, logarithm, ["log"], groups="g")
        results = stacked.fit(cov_type=cov_type)
        for hypothesis in ("{}x = -0.1", "{0}x = 2 * {0}w"):
            assert results.score_test(hypothesis.format("m."))[0] == pytest.approx(
                alone.score_test(hypothesis.format(""))[0], rel=1e-6
            )


def test_a_causal_effect_differs_from_wald_only_in_the_meat():
    """Its equations are means, so the hypothesis adds its own distance to each row."""
    results = mest.DoublyRobust.from_formula("y ~ x + w", "z ~ x + w", DATA).fit()
    wald = results.wald_test("effect = 0.5").statistic
    assert results.score_test("effect = 0.5").statistic == pytest.approx(wald / (1 + wald / 300))


def test_estimated_weights_are_allowed_for():
    x, z, b = DATA[["one", "x", "w"]].to_numpy(), DATA.z.to_numpy(), DATA.b.to_numpy()
    design = DATA[["one", "z"]].to_numpy()

    def psi(params):
        e = expit(x @ params[:3])
        weighted = (z / e + (1 - z) / (1 - e)) * (b - expit(design @ params[3:]))
        return np.hstack([x * (z - e)[:, None], design * weighted[:, None]])

    treated = mest.TreatmentWeights.from_formula("z ~ x + w", DATA).fit()
    level = optimize.brentq(lambda a: psi(np.r_[treated.params, a, 0.8])[:, 3].sum(), -3, 3)
    expected = forms.boos(psi, np.r_[treated.params, level, 0.8], [0, 0, 0, 0, 1])
    model = mest.GLM.from_formula("b ~ z", DATA, family=FAMILIES.Binomial(), weights=treated)
    assert model.fit().score_test("z = 0.8").statistic == pytest.approx(expected, rel=1e-6)


def test_a_reported_moment_whose_mean_is_hidden():
    squares = (DATA.y - DATA.y.mean()) ** 2
    test = mest.Moments(DATA.y, "std").fit().score_test("std = 1.7")
    assert test.statistic == pytest.approx(forms.length(squares - 1.7**2))


def test_robust_regression_estimates_its_scale_again():
    results = mest.RLM.from_formula("y ~ w + x", DATA).fit()
    psi = results.model.psi

    def full(free):
        return np.insert(free, 2, 1.0)

    root = optimize.root(lambda free: psi(full(free)).sum(0)[[0, 1, 3]], [1.5, 0.5, 1.2], tol=1e-12)
    expected = forms.boos(psi, full(root.x), [0, 0, 1, 0])
    assert results.score_test("x = 1").statistic == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "meat"),
    [
        ({}, forms.independent),
        ({"gmm": True}, forms.independent),
        ({"gmm": True, "cov_type": "windmeijer"}, forms.independent),
        ({"cov_type": "HC1"}, COVARIANCES["HC1"][2]),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, COVARIANCES["cluster"][2]),
        ({"gmm": True, "cov_type": "HAC", "cov_kwds": {"maxlags": 5}}, forms.bartlett(5)),
    ],
)
def test_spare_instruments_give_kleibergens_k(options, meat):
    z, w = MANY[["z0", "z1", "z2"]], MANY[["one", "w"]]
    test = iv(MANY).fit(**options).score_test(f"x = {SLOPE}")
    assert test.statistic == pytest.approx(forms.kleibergen(MANY.y, MANY.x, z, w, SLOPE, meat))
    assert test.df == 1


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (4, 2, 0, 3, 1)])
def test_a_users_spare_moments_with_two_constraints(order):
    data = MANY.assign(v=MANY.z1 + MANY.sw)
    z, x = data[["one", "w", "z0", "z1", "z2"]].to_numpy(), data[["one", "w", "x", "v"]].to_numpy()
    y = data.y.to_numpy()
    model = rewritten(lambda p: z * (y - x @ p)[:, None], 4, order, overidentified=True)
    test = model.fit().score_test("t2 = 0.8, t3 = 0.1")
    assert test.statistic == pytest.approx(
        forms.kleibergen(y, x[:, 2:], z[:, 2:], z[:, :2], [0.8, 0.1])
    )
    assert test.df == 2


@pytest.mark.parametrize(("cov_type", "power"), [("HC2", 0.5), ("HC3", 1.0)])
def test_spare_instruments_with_leverage(cov_type, power):
    free = MANY[["one", "w"]].to_numpy()
    z, x, errors = (forms.residuals(v, free) for v in (MANY[["z0", "z1", "z2"]], MANY.x, MANY.y))
    inflated = z * (errors * (1 - np.diag(free @ np.linalg.pinv(free))) ** -power)[:, None]
    weight = np.linalg.inv(forms.independent(inflated))
    derivative = z.T @ x - (z.T * x) @ inflated @ weight @ z.T @ errors
    expected = (derivative @ weight @ z.T @ errors) ** 2 / (derivative @ weight @ derivative)
    assert iv(MANY).fit(cov_type=cov_type).score_test("x = 0")[0] == pytest.approx(expected)


def test_a_small_k_where_the_moments_fit_worst_is_no_support():
    data = forms.instrumented(2, 0.3, count=3)
    z, w = data[["z0", "z1", "z2"]], data[["one", "w"]]
    grid = np.linspace(1.8, 8, 400)
    worst = min(grid, key=lambda slope: forms.kleibergen(data.y, data.x, z, w, slope))
    with pytest.warns(mest.MestWarning, match="over-identifying restrictions are rejected"):
        assert iv(data).fit().score_test({"x": worst}).pvalue > 0.5


def test_many_rows_in_blocks():
    data = simulated(180_000)
    x = forms.residuals(data.x, data[["w"]].assign(one=1.0))
    errors = forms.residuals(data.y - 1.1 * data.x, data[["w"]].assign(one=1.0))
    test = mest.GLM.from_formula("y ~ x + w", data).fit().score_test("x = 1.1")
    assert test.statistic == pytest.approx(forms.length(x * errors))


def test_saved_results_test_as_before_and_nothing_is_changed():
    for results in (iv(MANY).fit(gmm=True), iv().fit(cov_type="cluster", cov_kwds={"groups": "g"})):
        before, file = results.summary().as_text(), io.BytesIO()
        expected = results.score_test("x = 0")
        assert results.summary().as_text() == before
        results.save(file)
        file.seek(0)
        assert mest.load(file).score_test("x = 0") == pytest.approx(expected)


def test_hypotheses_without_a_restricted_fit():
    def psi(params, y):
        return np.column_stack([y - params[0] - params[1] ** 2, y**2 - 5 * params[0]])

    results = function_model(psi, DATA.p.to_numpy() + 1, 2).fit([1.5, 1])
    with pytest.raises(mest.ConvergenceError, match=r"No fit under the hypothesis.*as far as"):
        mest.Moments(DATA.y, ["mean", "std"]).fit().score_test("std = -1")
    with pytest.raises(mest.ConvergenceError, match="psi or its derivative is not finite"):
        function_model(lambda p, y: y - np.sqrt(p[0]), DATA.p, 1).fit([1]).score_test("t0 = -1")
    assert results.params["t1"] > 0
    with pytest.raises(mest.IdentificationError, match="only 1 are independent"):
        results.score_test("t0 = 1, t0 = 2")
    with pytest.raises(mest.DataError, match="Did you mean 't0'"):
        results.score_test("t00 = 1")
    with pytest.raises(mest.DataError, match="not finite"):
        results.score_test(([1, 0], np.inf))
    with pytest.raises(mest.ConvergenceError, match="already fix"):
        mest.Ratio(DATA.c, DATA.p).fit().score_test("numerator = 2, denominator = 2, ratio = 3")


def test_bounds_are_kept():
    seen = []

    def psi(params, y):
        seen.append(np.asarray(params, dtype=float)[1])
        return np.column_stack([y - params[0] - params[1], (y - y.mean()) ** 2 - 2 * params[1]])

    def fitted(bounds):
        return function_model(psi, DATA.p.to_numpy(), 2, param_bounds=bounds).fit(
            derivative="numeric"
        )

    with pytest.raises(mest.DataError, match="The hypothesis gives 't1' the value 0"):
        fitted({"t1": (0, None)}).score_test("t1 = 0")
    with pytest.raises(mest.ConvergenceError, match="'t1' would have to leave param_bounds"):
        fitted({"t1": (0, None)}).score_test("t0 + t1 = 1, t0 - t1 = 2")
    assert min(seen) > 0


def test_more_constraints_than_clusters():
    results = mest.GLM.from_formula("y ~ x + w + z + iv", DATA, groups=DATA.g % 3).fit()
    with pytest.raises(mest.IdentificationError, match="too few units or clusters"):
        results.score_test("x, w, z, iv")


def without_data():
    results = Logistic(DATA.b, DATA[["one", "x"]]).fit()
    results.remove_data()
    return results


def on_dask():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA[["y", "x"]], npartitions=2)
    return mest.GLM.from_formula("y ~ x", frame).fit()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: iv().fit(cov_type="nonrobust"), "cov_type='nonrobust'"),
        (lambda: iv().fit().transform(lambda p: {"x": p["x"] ** 2}), "transformed results"),
        (lambda: mest.QuantReg.from_formula("y ~ x", DATA).fit(), "psi jumps"),
        (without_data, "hold no data"),
        (lambda: mest.pool([iv().fit(), iv(WEAK.assign(y=WEAK.y + WEAK.sw)).fit()]), "pooled"),
        (on_dask, "Dask"),
    ],
)
def test_refusals(make, message):
    results = make()
    with pytest.raises(mest.MestError, match=message):
        results.score_test("x = 0")
    with pytest.raises(mest.MestError, match=message):
        results.conf_int(method="score")


def test_a_labelled_hypothesis():
    results = iv().fit()
    assert results.score_test(pd.Series({"x": 1.0})) == results.score_test("x")
