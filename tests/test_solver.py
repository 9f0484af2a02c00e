"""Roots from default starts, scale invariance, and failures that name their cause."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import Logistic, MeanVariance, assert_matches, assert_same, function_model, simulated
from scipy import optimize, special, stats

import mest

rng = np.random.default_rng(2)
Y1, Y2 = rng.normal(5, 4, 100), rng.normal(2, 1, 100)
DATA = simulated()


def from_influence(*columns):
    influence = np.column_stack(columns)
    return influence.T @ influence / len(influence) ** 2


def test_paper_examples_match_closed_forms():
    r, v, ratio = Y1 - Y1.mean(), Y1.var(), Y1.mean() / Y2.mean()
    assert_matches(MeanVariance(Y1).fit(), [Y1.mean(), v], from_influence(r, r**2 - v), 1e-12)
    expected = (
        [Y1.mean(), Y2.mean(), ratio],
        from_influence(r, Y2 - Y2.mean(), (Y1 - ratio * Y2) / Y2.mean()),
    )
    written = function_model(lambda p, d: [Y1 - p[0], Y2 - p[1], p[0] - p[2] * p[1]], Y1, 3)
    for model in (written, mest.Ratio(Y1, Y2)):
        assert_matches(model.fit(), *expected, 1e-12)
    s = r**2 - v
    expected = [Y1.mean(), v, v**0.5, np.log(v)], from_influence(r, s, s / (2 * v**0.5), s / v)
    written = function_model(
        lambda p, y: [y - p[0], (y - p[0]) ** 2 - p[1], np.sqrt(p[1]) - p[2], np.log(p[1]) - p[3]],
        Y1,
        4,
    )
    for model in (written, mest.Moments(Y1, ["mean", "variance", "std", "log_variance"])):
        assert_matches(model.fit(), *expected, 1e-12)


def gamma_scores(p, y):
    return [np.log(y) - special.digamma(p[0]) + np.log(p[1]), p[0] / p[1] - y]


def normal_scores(p, y):
    return [(y - p[0]) / p[1] ** 2, (y - p[0]) ** 2 / p[1] ** 3 - 1 / p[1]]


def huber(y):
    return optimize.brentq(lambda t: np.clip(y - t, -1.5, 1.5).sum(), y.min(), y.max())


P = DATA.p.to_numpy()
SHAPE, _, SCALE = stats.gamma.fit(P, floc=0)
HARD = {
    "log": (lambda p, y: np.log(y) - np.log(p[0]), 1e7 * P, [stats.gmean(1e7 * P)]),
    "math.log": (lambda p, y: np.log(y) - math.log(p[0]), P, [stats.gmean(P)]),
    "reciprocal": (lambda p, y: 1 / p[0] - y, 1e4 * P, [1e-4 / P.mean()]),
    "logit": (lambda p, y: y - special.logit(p[0]), Y1, [special.expit(Y1.mean())]),
    "huge counts": (lambda p, y: y - np.exp(p[0]), 1e9 * P, [np.log(1e9 * P.mean())]),
    "tiny rates": (lambda p, y: y - np.exp(p[0]), 1e-12 * P, [np.log(1e-12 * P.mean())]),
    "flat at zero": (lambda p, y: np.clip(y - p[0], -1.5, 1.5), Y1 + 1000, [huber(Y1) + 1000]),
    "stationary at zero": (lambda p, y: y - p[0] ** 3, Y1, [Y1.mean() ** (1 / 3)]),
    "gamma": (gamma_scores, P, [SHAPE, 1 / SCALE]),
    "normal": (normal_scores, Y1, [Y1.mean(), Y1.std()]),
    "far from zero": (
        lambda p, y: [y - p[0], (y - p[0]) ** 2 - p[1]],
        Y1 + 1e9,
        [Y1.mean() + 1e9, Y1.var()],
    ),
    "normal, far off": (normal_scores, 170 + 3 * Y1, [170 + 3 * Y1.mean(), 3 * Y1.std()]),
    "redescending": (
        lambda p, y: (y - p[0]) * np.maximum(1 - ((y - p[0]) / 4) ** 2, 0) ** 2,
        np.r_[50 + Y2 - 2, 52 - Y2],
        [50],
    ),
    "constant": (lambda p, y: y - p[0], np.full(9, 0.1), [0.1]),
}


@pytest.mark.parametrize("derivative", ["auto", "numeric"])
@pytest.mark.parametrize("name", HARD)
def test_needs_no_start(name, derivative):
    psi, y, expected = HARD[name]
    results = function_model(psi, y, len(expected)).fit(derivative=derivative)
    np.testing.assert_allclose(results.params, expected, rtol=1e-6)


class Poisson(mest.EstimatingEquationModel):
    def psi(self, params):
        return self.exog * (self.endog - np.exp(self.exog @ params))[:, None]


BUILDERS = {
    "user logistic": lambda f, d: Logistic.from_formula("b ~ " + f, d),
    "user poisson": lambda f, d: Poisson.from_formula("c ~ " + f, d),
    "glm": lambda f, d: mest.GLM.from_formula(
        "p ~ " + f, d, family=sm.families.Gamma(sm.families.links.Log())
    ),
}


@pytest.mark.parametrize("factor", [1e9, 1e-9])
@pytest.mark.parametrize("derivative", ["auto", "exact", "numeric"])
@pytest.mark.parametrize("name", BUILDERS)
def test_units_of_a_covariate_change_no_z(name, derivative, factor):
    formula = "x + I(x**2) + w"
    expected = BUILDERS[name](formula, DATA).fit().tvalues
    scaled = BUILDERS[name](formula, DATA.assign(x=DATA.x * factor)).fit(derivative=derivative)
    np.testing.assert_allclose(scaled.tvalues, expected, rtol=1e-6)


@pytest.mark.parametrize("derivative", ["exact", "numeric"])
def test_calendar_years_and_their_squares(derivative):
    formula = "b ~ x + I(x**2)"
    expected = Logistic.from_formula(formula, DATA).fit().tvalues.iloc[-1]
    shifted = Logistic.from_formula(formula, DATA.assign(x=2000 + 8 * DATA.x)).fit(
        derivative=derivative
    )
    assert shifted.tvalues.iloc[-1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "method", ["hybr", "lm", "broyden1", "krylov", lambda f, s: optimize.fsolve(f, s)]
)
def test_other_solvers(method):
    model = Logistic.from_formula("b ~ x", DATA)
    assert_same(model.fit(method=method), model.fit())


def test_a_solver_that_lies_is_caught():
    with pytest.raises(mest.ConvergenceError, match="from a root") as caught:
        MeanVariance(Y1).fit(method=lambda equations, start: np.array([4.0, 9.0]))
    assert caught.value.params.to_dict() == {"mean": 4.0, "variance": 9.0}


def test_iteration_limit():
    with pytest.raises(mest.ConvergenceError, match="maxiter"):
        Logistic.from_formula("b ~ x", DATA).fit(maxiter=1)


@pytest.mark.parametrize(
    "psi",
    [
        lambda p, y: y**2 + p[0] ** 2,
        lambda p, y: y**2 + np.exp(p[0]),
        lambda p, y: np.exp(p[0]) * y**2,
    ],
)
@pytest.mark.parametrize("derivative", ["auto", "numeric"])
def test_no_root(psi, derivative):
    with pytest.raises(mest.ConvergenceError):
        function_model(psi, Y1, 1).fit(derivative=derivative)


@pytest.mark.parametrize("derivative", ["auto", "numeric"])
def test_singular_bread_names_the_parameters(derivative):
    model = mest.FunctionModel(
        lambda p, y: [y - p[0], Y2 - p[1] - p[2], (Y2 - p[1] - p[2]) * 3], Y1, ["a", "b", "c"]
    )
    with pytest.raises(mest.IdentificationError, match="determine 'b', 'c'"):
        model.fit(derivative=derivative)


@pytest.mark.parametrize("derivative", ["auto", "numeric"])
@pytest.mark.parametrize("cls", [Logistic, mest.GLM])
def test_collinear_columns_are_named(cls, derivative):
    model = cls.from_formula("b ~ x + iv + w + both", DATA.assign(both=0.3 * DATA.x - 1e4 * DATA.w))
    for call in (model.fit, lambda derivative: model.results(np.zeros(5), derivative=derivative)):
        with pytest.raises(mest.IdentificationError, match="'x', 'w', 'both' are collinear"):
            call(derivative=derivative)


def binomial(link):
    return lambda f, d: mest.GLM.from_formula(
        f, d, family=sm.families.Binomial(getattr(sm.families.links, link)())
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"derivative": "numeric"}, {"method": "hybr"}], ids=str)
@pytest.mark.parametrize(
    "build", [Logistic.from_formula, *map(binomial, ["Logit", "Probit", "CLogLog"])]
)
@pytest.mark.parametrize("kind", ["complete", "all ones", "all zeros", "reference level", "tie"])
def test_separation(kind, build, options, seed):
    data = simulated(150, seed)
    formula = "b ~ x + f"
    if kind == "complete":
        data["b"] = data.x > 0.2
    elif kind == "tie":
        data["x"] = data.x.round()
        data["b"] = np.where(data.x == 0, data.b, data.x > 0)
    else:
        data.loc[data.f == ("a" if kind == "reference level" else "c"), "b"] = float(
            kind != "all zeros"
        )
    with pytest.raises(mest.IdentificationError, match="separation"):
        build(formula, data).fit(**options)


def test_separation_names_the_level():
    data = DATA.assign(c=DATA.c * (DATA.f != "b"))
    with pytest.raises(mest.IdentificationError, match=r"of 'f\[T.b\]' run off"):
        mest.GLM.from_formula("c ~ x + f", data, family=sm.families.Poisson()).fit()


def test_strong_effects_are_not_separation():
    data = DATA.assign(b=1.0 * (40 * DATA.x + np.random.default_rng(0).logistic(size=300) > 0))
    expected = sm.Logit.from_formula("b ~ x", data).fit(cov_type="HC0", disp=0, tol=1e-12)
    assert_same(Logistic.from_formula("b ~ x", data).fit(), expected, 1e-6)


def test_results_at_given_parameters():
    model = MeanVariance(Y1)
    assert_same(model.results(pd.Series({"variance": Y1.var(), "mean": Y1.mean()})), model.fit())
    with pytest.warns(mest.MestWarning, match="from a root"):
        assert not model.results([0.0, 1.0]).converged


def test_user_jacobian_is_used_and_checked():
    class Right(Logistic):
        sign = -1

        def jacobian(self, params):
            p = self.predict(params)
            return self.sign * (self.exog.T * (p * (1 - p) * self.row_weights)) @ self.exog

    class Wrong(Right):
        sign = -1.05

    results = Right.from_formula("b ~ x", DATA, weights="sw").fit()
    assert results.derivative == "analytic"
    assert_same(results, Logistic.from_formula("b ~ x", DATA, weights="sw").fit())
    with pytest.raises(mest.DataError, match="jacobian disagrees"):
        Wrong.from_formula("b ~ x", DATA).fit()


def test_derivative_function():
    model = Logistic.from_formula("b ~ x", DATA)
    results = model.fit(derivative=lambda f, p: sm.tools.numdiff.approx_fprime(p, f, centered=True))
    assert_same(results, model.fit(), 1e-7)


@pytest.mark.parametrize("convert", [lambda p: p, np.asarray], ids=["traced", "untraced"])
def test_the_default_jacobian(convert):
    model = function_model(lambda p, y: y - np.exp(convert(p)[0]), Y1, 1, weights=Y2**2)
    np.testing.assert_allclose(model.jacobian([0.5]), [[-np.exp(0.5) * np.sum(Y2**2)]], rtol=1e-9)
