"""One model of each kind to put under weights, with its estimates in plain code."""

from typing import NamedTuple

import numpy as np
import statsmodels.api as sm
from pipelines import design, least_squares, logistic, maximise, solve
from plain_weights import cohort, own_chance
from scipy import optimize, special

import mest


def sample():
    data = cohort()
    rng = np.random.default_rng(5)
    level = rng.normal(size=data.g.max() + 1)[data.g]
    data = data.assign(z=data.dose + rng.normal(size=len(data)), y=data.y + level)
    data = data.assign(z2=data.dose + rng.normal(size=len(data)), high=1.0 * (data.y > 0.5))
    return data.assign(size=np.exp(0.2 * data.w))


def weight_models(data, **keywords):
    treated = mest.TreatmentWeights.from_formula("a ~ x + w + v", data, **keywords).fit()
    return treated, mest.ObservationWeights.from_formula("seen ~ x + a", data, **keywords).fit()


def treatment_weights(data, v):
    return 1 / own_chance(data, "a", ["x", "w", "v"], v)


def observation_weights(data, v):
    return data.seen.to_numpy() / own_chance(data, "seen", ["x", "a"], v)


def censored(data):
    return data.assign(y=data.y.where(data.seen == 1), high=data.high.where(data.seen == 1))


class Line(mest.EstimatingEquationModel):
    """A user's class that names its keywords and passes them on."""

    def __init__(self, endog, exog, weights=None, groups=None):
        super().__init__(endog, exog, weights=weights, groups=groups)

    def psi(self, params):
        return self.exog * (self.endog - self.exog @ params)[:, None]


def line(params, data):
    residuals = data.y - params[0] - params[1] * data.a
    return np.column_stack([residuals, residuals * data.a])


def moments(params, data):
    return design(data, "z", "z2") * np.asarray(data.y - params[0] - params[1] * data.dose)[:, None]


def stacked(data, **keywords):
    def mean(params, models, data):
        return models["m"].predict(a=1) + 0 * data.y - params[0]

    fit = mest.GLM.from_formula("y ~ a + x", data).fit()
    return mest.stack({"m": fit}, data, mean, ["mean"], **keywords)


def plain_line(d, v):
    return least_squares(design(d, "a"), d.y, v)


def plain_stack(d, v):
    beta = least_squares(design(d, "a", "x"), d.y, v)
    return [*beta, np.average(design(d, 1, "x") @ beta, weights=v)]


def plain_moments(d, v):
    mean = np.average(d.y, weights=v)
    return [np.sqrt(np.average((d.y - mean) ** 2, weights=v)) / mean]


def plain_ratio(d, v):
    top, bottom = (np.average(d[name], weights=v) for name in ("y", "size"))
    return [top, bottom, top / bottom]


def plain_iv(d, v):
    x, z = design(d, "dose"), design(d, "z")
    return np.linalg.solve((z.T * v) @ x, (z.T * v) @ d.y)


def plain_rlm(d, v):
    x = design(d, "a")
    return solve(lambda b: (v * np.tanh((d.y - x @ b) / 2)) @ x, plain_line(d, v))


def plain_gee(d, v):
    x, same = design(d, "a"), np.equal.outer(*[d.g.to_numpy()] * 2)
    solved = np.linalg.solve(0.3 * same + 0.7 * np.eye(len(d)), x)
    return np.linalg.solve((solved.T * v) @ x, (solved.T * v) @ d.y)


def plain_ipw(d, v):
    inverse = v / own_chance(d, "v", ["x"], v)
    low, high = (np.average(d.y, weights=inverse * (d.v == arm)) for arm in (0, 1))
    return [high - low, low, high]


def plain_gformula(d, v):
    x = design(d, "x")
    low, high = (np.average(x @ least_squares(x, d.y, v * (d.v == a)), weights=v) for a in (0, 1))
    return [high - low, low, high]


def plain_robust(d, v):
    x, inverse, means = design(d, "x"), 1 / own_chance(d, "v", ["x"], v), []
    for arm in (d.v == 0, d.v == 1):
        fitted = x @ least_squares(x, d.y, v * arm)
        means.append(np.average(fitted + arm * inverse * (d.y - fitted), weights=v))
    return [means[1] - means[0], *means]


def plain_random_intercept(d, v):
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    member, x = np.equal.outer(np.unique(d.g), d.g.to_numpy()), design(d, "w")
    sign = (2 * d.high.to_numpy() - 1)[:, None]

    def likelihood(params):
        rows = special.log_expit(sign * ((x @ params[:2])[:, None] + params[2] * nodes))
        return (member @ v / member.sum(axis=1)) @ np.log(np.exp(member @ rows) @ masses)

    start = optimize.minimize(lambda params: -likelihood(params), [0.0, 1.0, 1.0]).x
    return maximise(likelihood, [*start[:2], abs(start[2])])


class Tanh(sm.robust.norms.RobustNorm):
    def psi(self, z):
        return np.tanh(z)

    def psi_deriv(self, z):
        return 1 - np.tanh(z) ** 2

    def weights(self, z):
        return np.tanh(z) / z


class Case(NamedTuple):
    """`plain(rows, weights)` gives the first parameters, if they are smooth in the weights."""

    build: object
    plain: object = None


def formula(kind, *arguments, **fixed):
    return lambda data, **keywords: kind.from_formula(*arguments, data=data, **fixed, **keywords)


def exchangeable(data, groups="g", **keywords):
    # Every row stays in its cluster, whatever its weight.
    filled, struct = data.fillna({"y": 0}), sm.cov_struct.Exchangeable()
    return mest.GEE.from_formula(
        "y ~ a", groups, filled, cov_struct=struct, dep_params=0.3, **keywords
    )


def arrays(kind):
    def build(data, groups=None, **keywords):
        groups = None if groups is None else data[groups].to_numpy()
        return kind(data.y.to_numpy(), design(data, "a"), groups=groups, **keywords)

    return build


CASES = {
    "GLM": Case(formula(mest.GLM, "y ~ a"), plain_line),
    "GLM of arrays": Case(arrays(mest.GLM), plain_line),
    "logistic": Case(
        formula(mest.GLM, "high ~ a", family=sm.families.Binomial()),
        lambda d, v: logistic(design(d, "a"), d.high, v),
    ),
    "subclass": Case(formula(Line, "y ~ a"), plain_line),
    "subclass of arrays": Case(arrays(Line), plain_line),
    "function": Case(
        lambda data, **k: mest.FunctionModel(line, data, ["b0", "b1"], **k), plain_line
    ),
    "function of a formula": Case(formula(mest.FunctionModel, "y ~ a", psi=line), plain_line),
    "GEE": Case(exchangeable, plain_gee),
    "IV": Case(formula(mest.IV, "y ~ dose", instruments="z"), plain_iv),
    "Moments": Case(formula(mest.Moments, "y ~ 1", statistics="cv"), plain_moments),
    "Ratio": Case(formula(mest.Ratio, "y ~ size"), plain_ratio),
    "RLM": Case(formula(mest.RLM, "y ~ a", M=Tanh(), scale=2), plain_rlm),
    "IPW": Case(formula(mest.IPW, "y", "v ~ x"), plain_ipw),
    "GFormula": Case(formula(mest.GFormula, "y ~ x", "v"), plain_gformula),
    "DoublyRobust": Case(formula(mest.DoublyRobust, "y ~ x", "v ~ x"), plain_robust),
    "stack": Case(stacked, plain_stack),
    "2SLS": Case(formula(mest.IV, "y ~ dose", instruments="z + z2")),
    "GMM": Case(
        lambda data, **k: mest.FunctionModel(moments, data, ["b0", "b1"], overidentified=True, **k)
    ),
    "RLM with a scale": Case(formula(mest.RLM, "y ~ a")),
    "RLM that jumps": Case(formula(mest.RLM, "y ~ a", scale_est="mad")),
    "Quantile": Case(formula(mest.Quantile, "y ~ 1", q=[0.3, 0.6])),
    "QuantReg": Case(formula(mest.QuantReg, "y ~ a")),
}
