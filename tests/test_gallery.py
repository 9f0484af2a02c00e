"""Every entry of the gallery against an answer that does not come from mest."""

from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_cov, assert_matches, assert_matches_r, sandwich_by_hand
from manual import gallery_entries, run_blocks
from pipelines import assert_follows, design, logistic
from scipy import optimize, stats
from scipy.special import expit

CHECKS = {}


def checks(title):
    return lambda func: CHECKS.setdefault(title, func)


@pytest.mark.parametrize("title", gallery_entries())
def test_entry(title):
    entry = SimpleNamespace(**run_blocks(gallery_entries()[title]))
    assert entry.results.derivative == "exact"
    CHECKS[title](entry)


def times(x, column):
    return x * np.asarray(column)[:, None]


def ends_with(results, psi, k):
    """The estimates are the last of the k that solve `psi`, and the covariance is their part."""
    own = len(results.params)
    root = optimize.fsolve(lambda t: psi(t).sum(0), np.zeros(k), xtol=1e-11)
    assert_matches(results, root[-own:], sandwich_by_hand(psi, root, None)[-own:, -own:], 1e-6)


def solves(results, psi, groups=None):
    """The estimates are SciPy's root of `psi`, and the covariance is its sandwich."""
    root = optimize.fsolve(lambda t: psi(t).sum(0), results.params * 1.01, xtol=1e-11)
    assert_matches(results, root, sandwich_by_hand(psi, root, groups), 1e-6)


def covers(results, **truth):
    for name, value in truth.items():
        assert abs(results.params[name] - value) < 3 * results.bse[name]


@checks("Hodges–Lehmann")
def hodges_lehmann(e):
    assert e.results.params.iloc[0] == pytest.approx(
        np.median(np.add.outer(e.y, e.y) / 2), abs=0.005
    )
    solves(e.results, lambda t: stats.norm.cdf(e.y - t)[:, None] - 0.5)


@checks("Huber")
def huber(e):
    root = optimize.brentq(lambda t: np.clip(e.y - t, -1.5, 1.5).sum(), 0, 99)
    variance = np.sum(np.minimum((e.y - root) ** 2, 1.5**2)) / np.sum(abs(e.y - root) < 1.5) ** 2
    assert_matches(e.results, root, variance, 1e-9)


@checks("Equal success probabilities")
def equal_probabilities(e):
    y, n = e.data["successes"], e.data["trials"]
    assert e.results.params["dispersion"] == pytest.approx(
        stats.chi2_contingency([y, n - y])[0] / 60
    )
    solves(
        e.results,
        lambda t: np.column_stack(
            [(y - n * t[1]) ** 2 / n / t[1] / (1 - t[1]) - t[0], y - n * t[1]]
        ),
    )


@checks("Weibull regression with censoring")
def weibull(e):
    assert_matches_r(e.results, "veteran weibull")


@checks("Tobit")
def tobit(e):
    assert_matches_r(e.results, "affairs tobit")


@checks("Ridge")
def ridge(e):
    x, y, penalty = design(e.data, "age", "lwt", "smoke"), e.data.bwt, np.array([0, 0.5, 0.5, 0.5])
    inverse = np.linalg.inv(x.T @ x + len(x) * np.diag(penalty))
    beta = inverse @ x.T @ y
    influence = (times(x, y - x @ beta) - penalty * beta) @ inverse
    assert_matches(e.results, beta, influence.T @ influence, 1e-9)


@checks("Emax dose–response")
def emax(e):
    def curve(dose, e0, top, ed50):
        return e0 + top * dose / (ed50 + dose)

    def scores(t):
        slopes = [curve(e.dose, *(t + 1e-20j * h)).imag * 1e20 for h in np.eye(3)]
        return times(np.column_stack(slopes), e.y - curve(e.dose, *t))

    np.testing.assert_allclose(
        e.results.params, optimize.curve_fit(curve, e.dose, e.y)[0], rtol=1e-4
    )
    solves(e.results, scores)


@checks("Heckman's two steps")
def heckman(e):
    d = e.data
    w, sign = design(d, "age", "education", "experience", "youngkids"), 2 * d.works.to_numpy() - 1

    def psi(t):
        ratio = stats.norm.pdf(w @ t[:5]) / stats.norm.cdf(sign * (w @ t[:5]))
        x = np.column_stack([design(d, "education", "experience"), ratio])
        return np.column_stack(
            [times(w, sign * ratio), times(x, d.works * (np.log(d.wage + 1 - d.works) - x @ t[5:]))]
        )

    solves(e.results, psi)


@checks("Marginal structural model")
def marginal_structural_model(e):
    d = e.data
    x0, x1, x = design(d, "l0"), design(d, "l1", "a0"), design(d, "a0", "a1")

    def psi(t):
        r0, r1 = d.a0 - expit(x0 @ t[:2]), d.a1 - expit(x1 @ t[2:5])
        return np.column_stack(
            [
                times(x0, r0),
                times(x1, r1),
                times(x, (d.y - x @ t[5:]) / (1 - abs(r0)) / (1 - abs(r1))),
            ]
        )

    ends_with(e.results, psi, 8)
    covers(e.results, a0=1.5, a1=1)


@checks("G-estimation")
def g_estimation(e):
    d, x, v = e.data, design(e.data, "l", "v"), design(e.data, "v")

    def psi(t):
        resid = d.a - expit(x @ t[:3])
        return np.column_stack([times(x, resid), times(v, resid * (d.y - d.a * (v @ t[3:])))])

    solves(e.results, psi)
    covers(e.results, effect=2, modification=1)


@checks("Targeted maximum likelihood")
def tmle(e):
    d = e.data

    def pipeline(v):
        gamma, beta = logistic(design(d, "x"), d.a, v), logistic(design(d, "a", "x"), d.y, v)
        p = expit(design(d, "x") @ gamma)

        def at(a):
            return design(d, a, "x") @ beta, a / p - (1 - a) / (1 - p)

        offset, h = at(d.a.to_numpy())
        tilt = logistic(h[:, None], d.y, v, offset)
        low, high = (expit(offset + tilt * h) for offset, h in (at(0), at(1)))
        return [*gamma, *beta, *tilt, np.average(high - low, weights=v)]

    assert_follows(e.results, pipeline, len(d))
    truth = stats.norm.expect(lambda x: expit(1 + x - x * x / 2) - expit(x - x * x / 2))
    assert truth == pytest.approx(0.202, abs=5e-4)
    covers(e.results, effect=truth)


@checks("Iterated conditional expectations")
def iterated_expectations(e):
    d = e.data

    def pipeline(v):
        late = logistic(design(d, "l0", "a0", "l1", "a1"), d.y, v)
        q = expit(design(d, "l0", "a0", "l1", 1) @ late)
        early = logistic(design(d, "l0", "a0", d.l0 * d.a0), q, v)
        return [*late, *early, np.average(expit(design(d, "l0", 1, "l0") @ early), weights=v)]

    assert_follows(e.results, pipeline, len(d))
    confounded = expit([-1, 0]).mean()
    truth = confounded * expit(0) + (1 - confounded) * expit(1)
    assert truth == pytest.approx(0.642, abs=5e-4)
    covers(e.results, risk=truth)


@checks("Survival curves by pooled logistic regression")
def pooled_logistic(e):
    d, first = e.data, e.data.t.to_numpy() == 1

    def columns(a, t):
        return design(d, t == 2, t == 3, t == 4, a, "x")

    def pipeline(v):
        beta = logistic(columns(d.a, d.t), d.event, v)
        hazards = np.array([[expit(columns(a, t) @ beta) for t in range(1, 5)] for a in (0, 1)])
        curves = np.average(np.cumprod(1 - hazards, axis=1), axis=2, weights=v * first)
        return [*beta, *curves.ravel()]

    def truth(a):
        periods = np.arange(1, 5)
        return stats.norm.expect(lambda x: expit(1.9 - 0.2 * periods + 0.6 * a - x / 2).prod())

    assert_follows(e.results, pipeline, len(d), d.id)
    assert (truth(0), truth(1)) == pytest.approx((0.409, 0.583), abs=5e-4)
    covers(e.results, **{"S0(4)": truth(0), "S1(4)": truth(1)})


@checks("Mediation")
def mediation(e):
    d = e.data.assign(am=e.data.a * e.data.m)
    xm, xy = design(d, "a", "c"), design(d, "a", "m", "am", "c")

    def psi(t):
        # The closed forms of the natural effects under two linear models.
        direct, indirect = t[4] + t[6] * (t[0] + t[2] * d.c), (t[5] + t[6]) * t[1] + 0 * d.c
        return np.column_stack(
            [
                times(xm, d.m - xm @ t[:3]),
                times(xy, d.y - xy @ t[3:8]),
                direct - t[8],
                indirect - t[9],
            ]
        )

    solves(e.results, psi)
    covers(e.results, direct=1, indirect=1.2)


@checks("Transporting an effect")
def transport(e):
    d, x = e.data.fillna(0), design(e.data, "x")

    def psi(t):
        residuals = d.s * np.exp(-x @ t[:2]) * (d.y - t[2] - t[3] * d.a)
        return np.column_stack([times(x, d.s - expit(x @ t[:2])), residuals, residuals * d.a])

    ends_with(e.results, psi, 4)
    covers(e.results, a=1)


@checks("Weighting under interference")
def interference(e):
    a, x, y = (e.data[name].to_numpy().reshape(-1, 3) for name in "axy")

    def psi(t):
        p = expit(t[0] + t[1] * x)
        weights = [
            (stats.bernoulli.pmf(a, alpha) / stats.bernoulli.pmf(a, p)).prod(1)
            for alpha in (0.4, 0.6)
        ]
        return np.column_stack(
            [(a - p).sum(1), ((a - p) * x).sum(1), np.transpose(weights * y.mean(1)) - t[2:]]
        )

    solves(e.results, psi)
    covers(e.results.transform(lambda p: p[3] - p[2], "effect"), effect=0.6)


@checks("A ratio metric in an A/B test")
def ab_test(e):
    d = e.data

    def psi(t):
        x = d.before - t[3]
        resid = d.clicks - t[d.arm] * d.views - t[2] * x
        return np.column_stack([times(np.column_stack([1 - d.arm, d.arm, x]), resid), x])

    solves(e.results, psi, d.user)
    covers(e.lift, lift=0.05)


@checks("Regression calibration")
def regression_calibration(e):
    # The slope is the ratio of two regression slopes, whose influence functions are known.
    def slope(y, w):
        fit = sm.OLS(y, sm.add_constant(w)).fit()
        return fit.params["w"], ((w - w.mean()) * fit.resid / w.var(ddof=0) / len(w)).reindex(
            e.data.index, fill_value=0
        )

    (top, of_top), (bottom, of_bottom) = (
        slope(e.data.y, e.data.w),
        slope(e.data.x[:500], e.data.w[:500]),
    )
    variance = np.sum((of_top / bottom - top * of_bottom / bottom**2) ** 2)
    assert_matches(e.results.transform(lambda p: p["y.fitted"]), top / bottom, variance, 1e-9)


@checks("Rogan–Gladen")
def rogan_gladen(e):
    shares, sizes = np.array([310 / 2000, 138 / 150, 291 / 300]), np.array([2000, 150, 300])
    youden = shares[1] + shares[2] - 1
    prevalence = (shares[0] + shares[2] - 1) / youden
    variance = (
        np.array([1, prevalence, 1 - prevalence]) ** 2 @ (shares * (1 - shares) / sizes) / youden**2
    )
    assert e.results.params["prevalence"] == pytest.approx(prevalence)
    assert_cov(e.results.bse["prevalence"] ** 2, variance, 1e-10)
