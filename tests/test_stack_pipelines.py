"""Every kind of fit, under every kind of `depends` that it takes, against a plain pipeline."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import Logistic, assert_same, simulated
from pipelines import assert_follows, design, least_squares, logistic, maximise, solve
from scipy.special import expit, gammaln, log_expit, log_ndtr, logsumexp, ndtr
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import mest

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

F = sm.families
RNG = np.random.default_rng(3)
DATA = simulated(400).assign(
    u=lambda d: RNG.normal(size=80)[d.g],
    s=lambda d: 1.0 * (RNG.random(400) < expit(d.u + d.sw - 1)),
    level=lambda d: np.digitize(d.y, [0.5, 2.5]),
    grade=lambda d: pd.Categorical(d.level, ordered=True),
    share=lambda d: expit(d.y / 3 - 0.4),
    over=lambda d: 1.0 * RNG.poisson(RNG.gamma(3, np.exp(0.5 + 0.3 * d.x))),
    zeros=lambda d: d.over * (RNG.random(400) < 0.7),
)
DATA = DATA.sample(frac=1, random_state=0).rename(lambda i: 1000 + 3 * i)
N, X, G = len(DATA), DATA.x.to_numpy(), DATA.g.to_numpy()
# The first stage's covariates are those of whole groups, so that any model can take its weights.
FIRST = smf.logit("s ~ u + sw", DATA).fit(disp=0)
DATA_WITH_Q = DATA.assign(q=FIRST.predict())
TIGHT = {"disp": 0, "method": "bfgs", "gtol": 1e-7, "maxiter": 500}

# What a plain fit is given: the outcome, the design, the offset, a second design and the weights.
Arrays = namedtuple("Arrays", "y x offset second v")
# `fit(formula, **inputs)`, and `plain(arrays, start)`, which gives the same estimates.
Kind = namedtuple("Kind", "outcome takes fit plain")


def likelihood(rows):
    return lambda a, start: maximise(lambda t: a.v @ rows(t, a), start)


def index(t, a):
    return a.x @ t[: a.x.shape[1]] + a.offset


def on_index(rows):
    return likelihood(lambda t, a: rows(a.y, index(t, a), t[-1]))


def poisson(y, eta, _=None):
    return y * eta - np.exp(eta) - gammaln(y + 1)


def negbin(power):
    def rows(y, eta, alpha):
        size = np.exp((2 - power) * eta) / alpha
        total = np.log(size + np.exp(eta))
        coefficient = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return coefficient + size * (np.log(size) - total) + y * (eta - total)

    return rows


def genpoisson(power):
    def rows(y, eta, alpha):
        extra = alpha * np.exp((power - 1) * eta)
        shifted = np.exp(eta) + extra * y
        last = y * np.log1p(extra) + gammaln(y + 1) + shifted / (1 + extra)
        return eta + (y - 1) * np.log(shifted) - last

    return rows


def binary(log_cdf):
    return on_index(lambda y, eta, _: y * log_cdf(eta) + (1 - y) * log_cdf(-eta))


def multinomial(t, a):
    eta = np.column_stack([np.zeros(N), a.x @ t.reshape(2, -1).T])
    return eta[np.arange(N), a.y.astype(int)] - logsumexp(eta, axis=1)


def ordered(t, a):
    cuts, level = np.array([-np.inf, t[-2], t[-2] + np.exp(t[-1]), np.inf]), a.y.astype(int)
    eta = a.x[:, 1:] @ t[:-2] + a.offset
    return np.log(ndtr(cuts[level + 1] - eta) - ndtr(cuts[level] - eta))


def beta(t, a):
    mean, precision = expit(index(t, a)), np.exp(a.second @ t[a.x.shape[1] :])
    first, second = mean * precision, (1 - mean) * precision
    constant = gammaln(precision) - gammaln(first) - gammaln(second)
    return constant + first * np.log(a.y) + second * np.log1p(-a.y)


def inflated(counts, cdf):
    def rows(t, a):
        extra, own = cdf(a.second @ t[: a.second.shape[1]]), t[a.second.shape[1] :]
        return np.log(extra * (a.y == 0) + (1 - extra) * np.exp(counts(a.y, index(own, a), t[-1])))

    return likelihood(rows)


def hurdle(counts):
    def rows(t, a):
        zero, eta = -np.exp(index(t, a)), index(t[a.x.shape[1] :], a)
        size = counts(a.y, eta, t[-1]) - np.log(-np.expm1(counts(0, eta, t[-1])))
        return np.where(a.y == 0, zero, np.log(-np.expm1(zero)) + size)

    return likelihood(rows)


def cox(t, a):
    eta, order = a.x[:, 1:] @ t + a.offset, np.argsort(-a.y)
    at_risk = np.cumsum((a.v * np.exp(eta))[order])[np.argsort(order)]
    return DATA.b.to_numpy() * (eta - np.log(at_risk))


def random_intercept(a, start):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    members = 1.0 * (np.arange(80)[:, None] == G)

    def total(t):
        rows = log_expit((2 * a.y - 1)[:, None] * (index(t, a)[:, None] + t[-1] * nodes))
        return (members @ a.v / 5) @ np.log(np.exp(members @ rows) @ weights)

    return maximise(total, start)


def exchangeable(a, _):
    inverse = np.linalg.inv(0.3 * (G[:, None] == G) + 0.7 * np.eye(N))
    left = a.x.T @ inverse * a.v
    return np.linalg.solve(left @ a.x, left @ (a.y - a.offset))


def held_correlation():
    structure = sm.cov_struct.Exchangeable()
    structure.dep_params = 0.3
    return {"cov_struct": structure, "update_dep": False}


def linear(a, _):
    return least_squares(a.x, a.y - a.offset, a.v)


def huber(a, start, scale):
    return solve(lambda t: (a.v * np.clip((a.y - a.x @ t) / scale, -1.345, 1.345)) @ a.x, start)


def instrumented(a, _):
    """Just identified, with x instrumented by d."""
    instruments = np.column_stack([a.x[:, 0], DATA.d + 2 * X, a.x[:, 2:]])
    return np.linalg.solve((instruments.T * a.v) @ a.x, (instruments.T * a.v) @ a.y)


def iv(formula, **inputs):
    instruments = formula.partition("~")[2].replace("x", "I(d + 2 * x)", 1)
    return mest.IV.from_formula(formula, DATA_WITH_Q, instruments=instruments, **inputs)


class Tobit(GenericLikelihoodModel):
    def loglikeobs(self, params):
        return tobit(self.endog, self.exog @ params[:-1], params[-1])


def tobit(y, eta, log_sd):
    z = (y - eta) / np.exp(log_sd)
    return np.where(y > 0, -z * z / 2 - log_sd, log_ndtr(-eta / np.exp(log_sd)))


def fit_tobit(formula):
    model = Tobit.from_formula(formula, DATA_WITH_Q)
    return model.fit(np.zeros(model.exog.shape[1] + 1), **TIGHT)


class Registered(sm.GLS):
    pass


mest.register_adapter(
    Registered, lambda fit: mest.GLM(fit.model.endog, fit.model.exog, weights=1 / fit.model.sigma)
)


def registered(formula, weights=None):
    sigma = np.ones(N) if weights is None else 1 / weights.to_numpy()
    return Registered.from_formula(formula, DATA_WITH_Q, sigma=sigma).fit()


def plain_fit(cls, *arguments, fit=(), **fixed):
    def run(formula, second=None, weights=None, **inputs):
        if weights is not None:
            inputs["var_weights" if cls is sm.GLM else "weights"] = weights
        if second is not None:
            inputs["exog_precision" if cls is BetaModel else "exog_infl"] = second
        return cls.from_formula(formula, *arguments, DATA_WITH_Q, **fixed, **inputs).fit(
            **dict(fit)
        )

    return run


def discrete(cls, **fixed):
    return plain_fit(cls, fit=TIGHT, **fixed)


ALL = "weights offset regressor outcome"
COUNTS = "offset exposure regressor"
GAMMA = F.Gamma(F.links.Log())
KINDS = {
    "OLS": Kind("y", "regressor outcome", plain_fit(sm.OLS), linear),
    "WLS": Kind("y", "weights regressor outcome", plain_fit(sm.WLS), linear),
    "GLM": Kind(
        "p",
        f"{ALL} exposure",
        plain_fit(sm.GLM, family=GAMMA, fit={"tol": 1e-13}),
        on_index(lambda y, eta, _: -y * np.exp(-eta) - eta),
    ),
    "Logit": Kind(
        "b", "offset regressor outcome", plain_fit(sm.Logit, fit={"disp": 0}), binary(log_expit)
    ),
    "Probit": Kind("b", "offset regressor", discrete(sm.Probit), binary(log_ndtr)),
    "Poisson": Kind("c", f"{COUNTS} outcome", discrete(sm.Poisson), on_index(poisson)),
    **{
        method: Kind(
            "over",
            f"{COUNTS} outcome",
            discrete(sm.NegativeBinomial, loglike_method=method),
            on_index(rows),
        )
        for method, rows in {
            "nb2": negbin(2),
            "nb1": negbin(1),
            "geometric": lambda y, eta, _: negbin(2)(y, eta, 1.0),
        }.items()
    },
    "MNLogit": Kind("level", "regressor", discrete(sm.MNLogit), likelihood(multinomial)),
    "Ordered": Kind("grade", "offset regressor", discrete(OrderedModel), likelihood(ordered)),
    "Beta": Kind("share", "regressor outcome second", discrete(BetaModel), likelihood(beta)),
    "inflated Poisson": Kind(
        "zeros", f"{COUNTS} second", discrete(sm.ZeroInflatedPoisson), inflated(poisson, expit)
    ),
    "inflated NB": Kind(
        "zeros",
        f"{COUNTS} second",
        discrete(sm.ZeroInflatedNegativeBinomialP, p=1, inflation="probit"),
        inflated(negbin(1), ndtr),
    ),
    "inflated GP": Kind(
        "zeros",
        f"{COUNTS} second",
        discrete(sm.ZeroInflatedGeneralizedPoisson, inflation="probit"),
        inflated(genpoisson(2), ndtr),
    ),
    "hurdle": Kind("zeros", "regressor", discrete(HurdleCountModel), hurdle(poisson)),
    "hurdle NB": Kind(
        "zeros", "regressor", discrete(HurdleCountModel, dist="negbin"), hurdle(negbin(2))
    ),
    "GEE": Kind(
        "c",
        f"{ALL} exposure",
        plain_fit(sm.GEE, "g", family=F.Poisson(), fit={"ctol": 1e-10}),
        on_index(poisson),
    ),
    "GEE exchangeable": Kind(
        "y",
        ALL,
        lambda *a, **k: plain_fit(sm.GEE, "g", **held_correlation())(*a, **k),
        exchangeable,
    ),
    "RLM": Kind("y", "regressor outcome", plain_fit(sm.RLM), huber),
    "PHReg": Kind(
        "p", "offset regressor", plain_fit(sm.PHReg, status=DATA.b.to_numpy()), likelihood(cox)
    ),
    "score_obs": Kind(
        "over", "offset regressor outcome", discrete(sm.NegativeBinomialP), on_index(negbin(2))
    ),
    "loglikeobs": Kind("y", "regressor outcome", fit_tobit, on_index(tobit)),
    "registered": Kind("y", "weights regressor outcome", registered, linear),
    "mest GLM": Kind(
        "b",
        ALL,
        plain_fit(mest.GLM, family=F.Binomial(F.links.Probit())),
        binary(log_ndtr),
    ),
    "mest GEE": Kind("y", ALL, plain_fit(mest.GEE, "g", **held_correlation()), exchangeable),
    "mest RLM": Kind("y", "weights regressor outcome", plain_fit(mest.RLM, scale=1.0), huber),
    "mest IV": Kind(
        "y", "weights regressor outcome", lambda f, **k: iv(f, **k).fit(), instrumented
    ),
    "mest GMM": Kind("y", "weights", lambda f, **k: iv(f, **k).fit(gmm=True), instrumented),
    "mest random intercept": Kind(
        "b",
        "weights offset regressor",
        plain_fit(mest.RandomInterceptLogit, groups="g"),
        random_intercept,
    ),
    "mest subclass": Kind("b", "weights regressor outcome", plain_fit(Logistic), binary(log_expit)),
}


def generated(models, data):
    return models["first"].predict()


def first_stage(v):
    gamma = logistic(design(DATA, "u", "sw"), DATA.s, v)
    return gamma, expit(design(DATA, "u", "sw") @ gamma)


@pytest.mark.parametrize(
    ("name", "place"), [(name, place) for name in KINDS for place in KINDS[name].takes.split()]
)
def test_regressions(name, place):
    kind, q = KINDS[name], DATA_WITH_Q.q
    left = f"I({kind.outcome} * q)" if place == "outcome" else kind.outcome
    formula = f"{left} ~ x" + " + q + I(w * q**2)" * (place == "regressor")
    inputs, functions = {
        "weights": ({"weights": 1 / q}, {"weights": lambda m, d: 1 / generated(m, d)}),
        "offset": ({"offset": np.sqrt(q)}, {"offset": lambda m, d: np.sqrt(generated(m, d))}),
        "exposure": ({"exposure": q}, None),
        "second": ({"second": design(DATA, q)}, None),
    }.get(place, ({}, None))
    fit = kind.fit(formula, **inputs)
    linked = mest.depends(fit, **(functions or {"columns": {"q": generated}}))
    results = mest.stack({"first": FIRST, "m": linked}, DATA, groups="g").fit()
    start = np.ravel(fit.params, order="F")

    def pipeline(v):
        gamma, q = first_stage(v)
        y = DATA["level" if kind.outcome == "grade" else kind.outcome].to_numpy(float)
        arrays = Arrays(
            y * q if place == "outcome" else y,
            design(DATA, X, q, DATA.w * q**2) if place == "regressor" else design(DATA, X),
            {"offset": np.sqrt(q), "exposure": np.log(q)}.get(place, 0.0),
            design(DATA, q) if place == "second" else design(DATA),
            v / q if place == "weights" else v,
        )
        held = [fit.scale] if kind.plain is huber else []
        return np.append(gamma, kind.plain(arrays, start, *held))

    assert_follows(results, pipeline, N, G)
    is_black_box = name in ("score_obs", "loglikeobs") or ("random" in name and place != "weights")
    assert results.derivative == "exact" or is_black_box


def doubly_robust(v):
    x, z, y = design(DATA, "x"), DATA.z.to_numpy(), DATA.y.to_numpy()
    e = expit(x @ logistic(x, z, v))
    arms = [(1 - z) / (1 - e), z / e]
    fits = [x @ least_squares(x, y, v * (z == arm)) for arm in (0, 1)]
    return {
        "IPW": [np.average(y, weights=v * w) for w in arms],
        "GFormula": [np.average(m, weights=v) for m in fits],
        "DoublyRobust": [np.average(m + w * (y - m), weights=v) for m, w in zip(fits, arms)],
    }


def causal(cls):
    def plain(v):
        low, high = doubly_robust(v)[cls.__name__]
        return [high - low, low, high]

    return lambda **k: cls.from_formula("y ~ x", "z ~ x", DATA, **k).fit(), plain


def treatment_weights(models, data):
    e = models["e"].predict()
    return data.z / e + (1 - data.z) / (1 - e)


def nested(weights):
    e = smf.glm("z ~ x", DATA, family=F.Binomial(), var_weights=weights).fit()
    msm = smf.wls("y ~ z", DATA, weights=weights * treatment_weights({"e": e}, DATA)).fit()
    models = {"e": e, "msm": mest.depends(msm, weights=treatment_weights)}

    def target(params, models, data):
        return models["msm"].predict(z=1) - params[0]

    return mest.stack(models, DATA, target, ["mean1"], weights=weights).fit()


def nested_plain(v):
    (low, high), gamma = doubly_robust(v)["IPW"], logistic(design(DATA, "x"), DATA.z, v)
    return [*gamma, low, high - low, high]


def mean(v, values=DATA.y):
    return np.average(values, weights=v)


class ReadsItsWeights(mest.EstimatingEquationModel):
    """The influence function of a variance, centred at the weighted mean."""

    param_names = ["variance"]

    def psi(self, params):
        centre = (self.row_weights * self.endog).sum() / self.row_weights.sum()
        return (self.endog - centre) ** 2 - params[0]


OTHERS = {
    "Moments": (
        lambda **k: mest.Moments(DATA.y, ["mean", "variance"], **k).fit(),
        lambda v: [mean(v), mean(v, (DATA.y - mean(v)) ** 2)],
    ),
    "Ratio": (
        lambda **k: mest.Ratio(DATA.y, DATA.p, **k).fit(),
        lambda v: [mean(v), mean(v, DATA.p), mean(v) / mean(v, DATA.p)],
    ),
    "function": (
        lambda **k: mest.FunctionModel(lambda p, d: d.y - p[0], DATA, ["mean"], **k).fit(),
        lambda v: [mean(v)],
    ),
    "per unit": (
        lambda **k: mest.FunctionModel(
            lambda p, d: (d.y - p[0]).sum(), DATA[["y", "g"]], ["a"], per_unit=True, groups="g", **k
        ).fit(),
        lambda v: [mean(v)],
    ),
    "reads its weights": (
        lambda **k: ReadsItsWeights(DATA.y, **k).fit(),
        lambda v: [mean(v, (DATA.y - mean(v)) ** 2)],
    ),
    **{cls.__name__: causal(cls) for cls in (mest.IPW, mest.GFormula, mest.DoublyRobust)},
    "stack": (nested, nested_plain),
}


@pytest.mark.parametrize("survey", ["none", "in the fit", "added"])
@pytest.mark.parametrize("name", OTHERS)
def test_weights_of_other_mest_results(name, survey):
    fit, plain = OTHERS[name]
    sw = 1.0 if survey == "none" else DATA.sw.to_numpy()
    weights = (sw if survey == "in the fit" else 1.0) / DATA_WITH_Q.q
    linked = mest.depends(
        fit(weights=weights / weights.mean()), weights=lambda m, d: 1 / generated(m, d)
    )
    options = {"groups": "g", "weights": None if survey == "none" else "sw"}
    if (name, survey) == ("stack", "added"):
        with pytest.raises(mest.DataError, match="stack of weighted fits"):
            mest.stack({"first": FIRST, "m": linked}, DATA, **options)
        return
    results = mest.stack({"first": FIRST, "m": linked}, DATA, **options).fit()

    def pipeline(v):
        gamma, q = first_stage(v * sw)
        return np.append(gamma, plain(v * sw / q))

    assert_follows(results, pipeline, N, G, list(results.params.index[: len(pipeline(np.ones(N)))]))
    assert results.derivative == "exact"


@pytest.mark.parametrize(
    ("fit", "plain"),
    [
        (
            lambda: mest.Moments.from_formula("np.log(q) ~ 1", DATA_WITH_Q, statistics=["mean"]),
            lambda v, q: [mean(v, np.log(q))],
        ),
        (
            lambda: mest.Ratio.from_formula("y ~ I(q + p)", DATA_WITH_Q),
            lambda v, q: [mean(v), mean(v, q + DATA.p), mean(v) / mean(v, q + DATA.p)],
        ),
        (
            lambda: mest.FunctionModel(lambda p, d: d.y * d.q - p[0], DATA_WITH_Q, ["mean"]),
            lambda v, q: [mean(v, DATA.y * q)],
        ),
    ],
    ids=["Moments", "Ratio", "function"],
)
def test_columns_of_other_mest_results(fit, plain):
    linked = mest.depends(fit().fit(), columns={"q": generated})
    results = mest.stack({"first": FIRST, "m": linked}, DATA).fit()
    assert_follows(results, lambda v: np.append(first_stage(v)[0], plain(v, first_stage(v)[1])), N)


@pytest.mark.parametrize("cls", [sm.QuantReg, mest.QuantReg])
@pytest.mark.parametrize("place", ["regressor", "outcome"])
def test_quantile_regression(cls, place):
    """A step function of the weights has no derivative, so compare with an equivalent fit."""
    first = smf.ols("I(d + x) ~ x", DATA).fit()
    data = DATA.assign(q=first.predict())
    formula = "y ~ q" if place == "regressor" else "I(y - q) ~ x"
    linked = mest.depends(cls.from_formula(formula, data).fit(), columns={"q": generated})
    results = mest.stack({"first": first, "m": linked}, DATA).fit()
    direct = mest.stack({"first": first, "m": cls.from_formula("y ~ x", DATA).fit()}, DATA).fit()
    if place == "regressor":
        expected = direct.transform(lambda t: [t[2] - t[0] * t[3] / t[1], t[3] / t[1]])
    else:
        expected = direct.transform(lambda t: t[2:] - t[:2])
    # The scores sum to zero only to within a row's, and a design that moves multiplies the rest.
    assert_same(results.transform(lambda t: t[2:]), expected, 1e-6 if place == "outcome" else 5 / N)


@pytest.mark.parametrize("cls", [mest.Quantile, mest.QuantReg])
def test_weighted_quantiles(cls):
    """The fit's own influence, plus the first stage's times the slope of the equation in that."""
    q, x = DATA_WITH_Q.q.to_numpy(), design(DATA, "u", "sw")
    fit = cls.from_formula("y ~ 1", DATA, weights=1 / q).fit()
    linked = mest.depends(fit, weights=lambda m, d: 1 / generated(m, d))
    results = mest.stack({"first": FIRST, "m": linked}, DATA).fit()
    own = fit.influence().to_numpy()[:, 0]
    of_first = (x.T * (DATA.s.to_numpy() - q)).T @ FIRST.cov_params().to_numpy()
    expected = np.linalg.norm(own - of_first @ ((own * (1 - q)) @ x))
    assert results.bse.iloc[-1] == pytest.approx(expected, rel=1e-6)
