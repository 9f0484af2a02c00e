"""Estimating functions that jump, and quantiles."""

import numpy as np
import pytest
from helpers import R, dataset, function_model, simulated
from scipy import special, stats

import mest
from mest.solvers import quantile

N = 20_000
NORMAL = np.random.default_rng(0).normal(size=N)
DATA = simulated(1000)


def median(params, y):
    return 0.5 - (y <= params[0])


def share_below_mean(params, y):
    return [y - params[0], (y <= params[0]) - params[1]]


FORMS = [
    median,
    lambda p, y: np.sign(y - p[0]),
    lambda p, y: np.where(y > p[0], 1, -1),
    lambda p, y: 0.5 - (y <= float(p[0])),
]


@pytest.mark.parametrize(("centre", "spread"), [(0, 1), (1e6, 3), (0, 1e-9), (-5e9, 1e9)])
@pytest.mark.parametrize("psi", FORMS)
def test_median(psi, centre, spread):
    results = function_model(psi, centre + spread * NORMAL, 1).fit()
    assert results.derivative == "smoothed" and "smoothed over" in results.summary().as_text()
    assert (results.params.iloc[0] - centre) / spread == pytest.approx(np.median(NORMAL), abs=3e-4)
    assert results.bse.iloc[0] / spread == pytest.approx(np.sqrt(np.pi / 2 / N), rel=0.06)


@pytest.mark.parametrize("convert", [lambda p: p, np.asarray], ids=["traced", "untraced"])
def test_share_below_the_mean(convert):
    model = function_model(lambda p, y: share_below_mean(convert(p), y), NORMAL, 2)
    results = model.fit()
    np.testing.assert_allclose(results.params, [NORMAL.mean(), np.mean(NORMAL.mean() >= NORMAL)])
    np.testing.assert_allclose(
        results.bse, np.sqrt([NORMAL.var() / N, (1 / 4 - 1 / (2 * np.pi)) / N]), rtol=0.02
    )
    with pytest.raises(mest.DataError, match="jumps in the equations of 't1'"):
        model.fit(derivative="numeric")


def test_a_mean_above_an_estimated_quantile():
    results = function_model(
        lambda p, y: [0.9 - (y <= p[0]), (y > p[0]) * (y - p[1])], NORMAL, 2
    ).fit()
    excess = np.maximum(NORMAL - special.ndtri(0.9), 0)
    assert results.bse["t1"] == pytest.approx(excess.std() / 0.1 / np.sqrt(N), rel=0.04)


def test_many_small_steps():
    y = np.exp(3 + 0.6 * NORMAL[:600])
    results = function_model(lambda p, y: [y - p[0], np.floor(10 * y / p[0]) - p[1]], y, 2).fit()
    # All that varies is the mean of the fractions that are dropped, which are about uniform.
    assert results.bse["t1"] == pytest.approx(np.sqrt(1 / 12 / 600), rel=0.1)


def test_kinks_and_distant_jumps_stay_exact():
    def huber(p, y):
        return np.where(np.abs(y - p[0]) < 1.3, y - p[0], 1.3 * np.sign(y - p[0]))

    assert function_model(huber, NORMAL[:300], 1).fit().derivative == "exact"
    assert function_model(share_below_mean, 1.0 * (NORMAL > 0), 2).fit().derivative == "exact"


def test_bandwidth_can_be_set():
    results = function_model(median, NORMAL, 1).fit(derivative="smoothed", bandwidth=0.3)
    assert results.components.bread[0, 0] == pytest.approx(
        np.sum(np.abs(NORMAL - results.params.iloc[0]) <= 0.3) / 0.6
    )
    wide, narrow = (mest.Quantile(NORMAL).fit(bandwidth=h).bse.iloc[0] for h in (2.0, 0.2))
    assert wide > 1.2 * narrow


def test_a_users_own_smoothing():
    model = function_model(
        median, NORMAL, 1, smooth_psi=lambda p, y: 0.5 - special.ndtr((p[0] - y) / 0.2)
    )
    results = model.fit()
    assert (
        results.derivative == "smoothed"
        and abs(median(results.params.to_numpy(), NORMAL).sum()) <= 1
    )
    assert results.components.bread[0, 0] == pytest.approx(
        stats.norm.pdf(NORMAL, results.params.iloc[0], 0.2).sum()
    )
    assert results.components.meat[0, 0] == N / 4


@pytest.mark.parametrize("shift", [0, 500])
def test_user_written_quantile_regression(shift):
    x = np.column_stack([np.ones(1000), DATA.x + shift / 10, DATA.z])
    y = DATA.y.to_numpy() + shift
    results = function_model(lambda p, y: x * (0.7 - (y <= x @ p))[:, None], y, 3).fit(
        cov_type="HC2"
    )
    expected = mest.QuantReg(y, x, q=0.7).fit()
    np.testing.assert_allclose(results.params / expected.bse.values, expected.tvalues, atol=0.3)
    np.testing.assert_allclose(results.bse, expected.bse, rtol=0.2)


def test_a_target_that_jumps():
    fit = mest.GLM(NORMAL, np.ones(N)).fit()
    results = mest.stack(
        {"m": fit}, {"y": NORMAL}, lambda p, m, d: (d.y <= m["m"].predict()) - p[0], ["share"]
    ).fit()
    assert results.bse["share"] == pytest.approx(np.sqrt((1 / 4 - 1 / (2 * np.pi)) / N), rel=0.02)


def test_joint_quantiles_against_their_asymptotic_covariance():
    q = np.array([0.1, 0.5, 0.75])
    results = mest.Quantile(NORMAL, q).fit()
    assert list(results.params.index) == ["q0.1", "q0.5", "q0.75"] and results.params[
        "q0.5"
    ] == np.median(NORMAL)
    density = stats.norm.pdf(special.ndtri(q))
    np.testing.assert_allclose(
        results.cov_params(),
        (np.minimum.outer(q, q) - np.outer(q, q)) / np.outer(density, density) / N,
        rtol=0.12,
    )


@pytest.mark.parametrize("q", [0.1, 0.5, 0.85])
def test_quantile_regression_against_r(q):
    data = dataset("quantreg", "engel")
    results = mest.QuantReg.from_formula("foodexp ~ income", data, q=q).fit()
    np.testing.assert_allclose(results.params, R[f"engel {q}"]["params"], rtol=1e-9)
    scaled = mest.QuantReg.from_formula("I(foodexp * 1e-9) ~ I(income * 1e9)", data).fit(q=q)
    np.testing.assert_allclose(scaled.tvalues, results.tvalues, rtol=1e-7)


def test_the_shortcut_for_many_rows_is_exact():
    data = simulated(6000)
    x, ones = np.column_stack([np.ones(6000), data.x, data.z]), np.ones(6000)
    expected = quantile._linear_programme(x, data.y.to_numpy(), ones, 0.7 * x.sum(0))
    np.testing.assert_allclose(mest.QuantReg(data.y, x, q=0.3).fit().params, expected, rtol=1e-9)


def test_bad_levels_and_ties():
    for q in (0, 1, 50, [0.5, np.nan], []):
        with pytest.raises(mest.DataError, match="between 0 and 1"):
            mest.Quantile(NORMAL, q)
    with pytest.raises(mest.DataError, match="heavily tied"):
        mest.Quantile(NORMAL.round()).fit()
    with pytest.warns(mest.MestWarning, match="heavily tied"):
        mest.Quantile((15 * NORMAL).round()).fit()
    with pytest.warns(mest.MestWarning, match="heavily tied"):
        function_model(median, NORMAL.round(), 1).fit()


def draw_median(rng):
    return function_model(median, rng.exponential(size=1000), 1), np.log(2)


def draw_share(rng):
    return function_model(share_below_mean, rng.exponential(size=1000), 2), 1 - np.exp(-1)


def draw_regression(rng):
    x = rng.uniform(0, 2, 1000)
    y = x + (0.5 + x) * rng.normal(size=1000)
    return mest.QuantReg(y, np.column_stack([np.ones(1000), x]), q=0.75), 1 + special.ndtri(0.75)


@pytest.mark.parametrize("draw", [draw_median, draw_share, draw_regression])
def test_coverage(draw):
    rng, hits = np.random.default_rng(2026), []
    for _ in range(1500):
        model, truth = draw(rng)
        results = model.fit()
        hits.append(abs(results.params.iloc[-1] - truth) < 1.96 * results.bse.iloc[-1])
    assert 0.935 <= np.mean(hits) <= 0.965


def test_a_median_far_from_zero():
    near, far = (function_model(median, NORMAL[:1000] + shift, 1).fit() for shift in (0, 1.7e9))
    assert far.bse.iloc[0] == pytest.approx(near.bse.iloc[0], rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_a_per_unit_median(seed):
    data = {"y": np.random.default_rng(seed).normal(size=200), "g": np.arange(200) // 10}
    summed = function_model(
        lambda p, d: median(p, d["y"]).sum(), data, 1, groups="g", per_unit=True
    ).fit()
    rows = function_model(lambda p, d: median(p, d["y"]), data, 1, groups="g").fit()
    assert summed.bse.iloc[0] == pytest.approx(rows.bse.iloc[0], rel=0.15)


def test_a_step_written_as_a_quotient():
    results = function_model(
        lambda p, y: [y - p[0], (y - p[0]) / abs(y - p[0]) - p[1]], NORMAL, 2
    ).fit()
    assert results.bse["t1"] == pytest.approx(np.sqrt((1 - 2 / np.pi) / N), rel=0.03)


def test_gmm_with_moments_that_jump():
    samples = NORMAL.reshape(50, -1)
    fits = [
        function_model(lambda p, y: [y - p[0], median(p, y)], y, 1, overidentified=True).fit()
        for y in samples
    ]
    # For normal data the median adds nothing, so efficient GMM is nearly the mean.
    assert np.std([fit.params.iloc[0] for fit in fits] - samples.mean(axis=1)) < 0.4 * 400**-0.5
    assert np.mean([fit.bse.iloc[0] for fit in fits]) == pytest.approx(400**-0.5, rel=0.05)
    assert stats.kstest([fit.jtest().pvalue for fit in fits], "uniform").pvalue > 0.01

    def instrumented(p, d):
        return [
            median([p[0] + p[1] * d.d.to_numpy()], d.y.to_numpy()) * z for z in (1, d.iv, d.iv**3)
        ]

    results = function_model(
        instrumented, DATA.assign(y=DATA.y + 2 * DATA.d), 2, overidentified=True
    ).fit()
    assert (
        abs(results.params["t1"] - 2) < 3 * results.bse["t1"] < 0.4
        and results.jtest().pvalue > 0.01
    )


def test_tails_and_outliers_are_not_ties():
    with pytest.warns(mest.MestWarning, match="Too few rows"):
        assert mest.Quantile(NORMAL[:100], 0.995).fit().bse.iloc[0] > 0
    with pytest.warns(mest.MestWarning, match="Too few rows"):
        assert (mest.QuantReg.from_formula("y ~ x + w", DATA[:40], q=0.95).fit().bse > 0).all()
    mild, gross = (
        mest.QuantReg.from_formula("y ~ x", DATA.assign(y=DATA.y.where(DATA.index > 0, top))).fit()
        for top in (99, 1e12)
    )
    np.testing.assert_allclose(gross.summary_frame(), mild.summary_frame(), rtol=1e-6)
