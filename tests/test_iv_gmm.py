import pickle

import numpy as np
import pytest
from helpers import (
    R,
    assert_cov,
    assert_matches,
    assert_matches_r,
    assert_same,
    dataset,
    function_model,
    simulated,
)
from scipy import optimize
from small_samples import R as SMALL_SAMPLES

import mest

PSID = (
    dataset("AER", "PSID1976")
    .query("participation == 'yes'")
    .assign(lwage=lambda d: np.log(d.wage), one=1.0)
)
MODEL = {
    "formula": "lwage ~ education + experience",
    "data": PSID,
    "instruments": "meducation + feducation + experience",
}
DATA = simulated()


def test_two_stage_least_squares_against_r():
    results, expected = mest.IV.from_formula(**MODEL).fit(), R["psid 2SLS"]
    assert_matches_r(results, "psid 2SLS")
    assert_cov(results.get_robustcov_results("nonrobust").cov_params(), expected["naive"], 1e-9)
    np.testing.assert_allclose(
        results.first_stage.loc["education", ["F", "robust F"]],
        [expected["F"], expected["robust_F"]],
    )
    assert "First stage" in results.summary().as_text()


def moments(params, data):
    resid = data.lwage - params[0] - params[1] * data.education - params[2] * data.experience
    return [resid * data[name] for name in ("one", "meducation", "feducation", "experience")]


@pytest.mark.parametrize(
    ("ours", "weight", "kind", "theirs"),
    [
        ({}, "robust", "robust", {}),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": "age", "use_correction": False}},
            "clustered",
            "clustered",
            {"clusters": PSID.age.to_numpy()},
        ),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, "kernel", "kernel", {"bandwidth": 3}),
    ],
)
def test_gmm_against_linearmodels(ours, weight, kind, theirs):
    iv = pytest.importorskip("linearmodels.iv")
    model = iv.IVGMM(
        PSID.lwage,
        PSID[["one", "experience"]],
        PSID.education,
        PSID[["meducation", "feducation"]],
        weight_type=weight,
        **theirs,
    )
    expected, order = model.fit(cov_type=kind, **theirs), ["one", "education", "experience"]
    instruments = PSID[["one", "meducation", "feducation", "experience"]].to_numpy()
    written = function_model(moments, PSID, 3, overidentified=True)
    for results in (
        mest.IV.from_formula(**MODEL).fit(gmm=True, **ours),
        written.fit(first_step_weight=np.linalg.inv(instruments.T @ instruments), **ours),
    ):
        assert_matches(results, expected.params[order], expected.cov.loc[order, order], 1e-8)
        assert results.jtest() == pytest.approx((expected.j_stat.stat, 1, expected.j_stat.pval))


def test_gmm_weights_follow_the_units():
    clustered = mest.IV.from_formula(**MODEL).fit(
        gmm=True, cov_type="cluster", cov_kwds={"groups": "age", "use_correction": False}
    )
    assert_same(mest.IV.from_formula(**MODEL, groups="age").fit(gmm=True), clustered)


def test_nonlinear_gmm_does_not_depend_on_units():
    def fit(factor):
        def psi(p, d):
            resid = d.p * np.exp(-p[0] - p[1] * d.x) - 1
            return [resid, resid * d.x, resid * d.x**2 * factor]

        return function_model(psi, DATA, 2, overidentified=True).fit()

    assert_same(fit(1e9), fit(1.0), 1e-7)
    assert fit(1.0).params["t1"] == pytest.approx(0.15, abs=0.06)


def test_bad_instruments():
    with pytest.raises(mest.IdentificationError, match="too few instruments: 2"):
        mest.IV.from_formula("y ~ d + x", DATA, instruments="iv")
    with pytest.raises(
        mest.IdentificationError, match="instruments 'iv', 'I.2 . iv.' are collinear"
    ):
        mest.IV.from_formula("y ~ d + x", DATA, instruments="iv + I(2 * iv)")
    assert (
        "weak for 'd'"
        in mest.IV.from_formula("y ~ d", DATA, instruments="w").fit().summary().as_text()
    )
    with pytest.raises(mest.MestError, match="more equations"):
        mest.IV.from_formula("y ~ d", DATA, instruments="iv").fit(gmm=True).jtest()
    with pytest.raises(mest.IdentificationError, match="moments 1, 2 are redundant"):
        function_model(lambda p, d: [d.y - p[0], d.x, 2 * d.x], DATA, 1, overidentified=True).fit()


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("HC1", {}),
        ("HC3", {}),
        ("cluster", {"groups": "g"}),
        ("HAC", {"bandwidth": "andrews"}),
        ("hac-groupsum", {"time": "g", "maxlags": 1}),
        (lambda parts: 3 * parts.sandwich(), {}),
    ],
)
def test_the_first_stage_follows_the_covariance(cov_type, options):
    first = mest.GLM.from_formula("d ~ x + iv + w", DATA, weights="sw").fit()
    expected = first.get_robustcov_results(cov_type, **options).f_test("iv, w").fvalue
    model = mest.IV.from_formula("y ~ d + x", DATA, instruments="x + iv + w", weights="sw")
    plain = model.fit()
    before = plain.first_stage
    for results in (
        plain.get_robustcov_results(cov_type, **options),
        model.fit(cov_type=cov_type, cov_kwds=options, gmm=True),
    ):
        assert results.first_stage.loc["d", "robust F"] == pytest.approx(expected)
        np.testing.assert_allclose(results.get_robustcov_results("HC0").first_stage, before)
    assert plain.first_stage.equals(before)


def test_clustering_shows_a_weak_instrument():
    rng, g = np.random.default_rng(1), np.arange(900) // 45
    z, shock = rng.normal(size=(2, 20))[:, g]
    x = 0.3 * z + shock + rng.normal(size=900)
    results = mest.IV(x + shock, np.vander(x, 2), np.vander(z, 2)).fit()
    clustered = results.get_robustcov_results("cluster", groups=g)
    assert "weak" in clustered.summary().as_text() and "weak" not in results.summary().as_text()


def test_nothing_instrumented():
    text = mest.IV.from_formula("y ~ d", DATA, instruments="d + iv").fit().summary().as_text()
    assert "No regressor is endogenous" in text and "2SLS" not in text


def test_windmeijer_against_plm():
    firms = dataset("plm", "EmplUK").pivot(index="firm", columns="year", values="emp")
    levels = np.log(firms.to_numpy())
    changes = np.diff(levels, prepend=np.nan)
    firm, year = np.nonzero(np.isfinite(changes[:, 3:] + changes[:, 2:-1] + changes[:, 1:-2]))
    year += 3
    z = np.column_stack(
        [np.nan_to_num(levels[firm, s]) * (year == t) for t in range(3, 9) for s in range(t - 1)]
    )
    lags = np.column_stack([changes[firm, year - 1], changes[firm, year - 2]])
    band = 2 * np.eye(len(z)) - ((firm[:, None] == firm) & (np.abs(year[:, None] - year) == 1))
    model = mest.IV(changes[firm, year], lags, z, groups=firm)
    options = {"gmm": True, "first_step_weight": np.linalg.inv(z.T @ band @ z)}
    plain, expected = model.fit(**options), SMALL_SAMPLES["firms"]
    assert "Use cov_type='windmeijer'" in " ".join(plain.summary().notes)
    plain.remove_data()
    for results in (
        model.fit(cov_type="windmeijer", **options),
        pickle.loads(pickle.dumps(plain)).get_robustcov_results("windmeijer"),
    ):
        assert_matches(results, expected["params"], expected["cov"], 1e-7)
        assert "windmeijer" not in " ".join(results.summary().notes)


def test_windmeijer_for_nonlinear_moments():
    def psi(p, d):
        resid = d.p * np.exp(-p[0] - p[1] * d.x) - 1
        return [resid, resid * d.x, resid * d.x**2]

    def rows(params):
        return np.column_stack(psi(params, DATA))

    def slope(func, at):
        return np.column_stack([(func(at + h) - func(at - h)) / 2e-4 for h in 1e-4 * np.eye(2)])

    def root(whiten):
        options = {"method": "lm", "xtol": 1e-15, "ftol": 1e-15}
        return optimize.least_squares(lambda p: whiten @ rows(p).sum(0), [0.5, 0.1], **options).x

    def whitener(params):
        return np.linalg.inv(np.linalg.cholesky(rows(params).T @ rows(params)))

    first = root(np.eye(3))
    influence = np.linalg.pinv(slope(lambda p: rows(p).sum(0), first)) @ rows(first).T
    jacobian = whitener(first) @ slope(lambda p: rows(p).sum(0), root(whitener(first)))
    second = np.linalg.inv(jacobian.T @ jacobian)
    moves = slope(lambda p: root(whitener(p)), first)
    expected = (
        second + moves @ second + second @ moves.T + moves @ influence @ (moves @ influence).T
    )
    results = function_model(psi, DATA, 2, overidentified=True).fit(first_step_weight=np.eye(3))
    assert not any("Windmeijer" in note for note in results.summary().notes)
    # The correction leaves out the moments' second derivatives.
    assert_cov(results.get_robustcov_results("windmeijer").cov_params(), expected, 5e-3)
    exact = mest.IV.from_formula("y ~ d", DATA, instruments="iv")
    assert_same(exact.fit(gmm=True, cov_type="windmeijer"), exact.fit())
