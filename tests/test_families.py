"""A family is its link and its variance function, whatever class it is of."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_cov, assert_same, sandwich_by_hand, simulated
from scipy import special, stats

import mest

F, L, V = sm.families, sm.families.links, sm.families.varfuncs
DATA = simulated(400).assign(x=lambda d: np.tanh(d.x), share=lambda d: special.expit(d.y / 3))
X = np.column_stack([np.ones(400), DATA.x])


def edited(obj, **changes):
    for name, value in changes.items():
        setattr(obj, name, value)
    return obj


class Guessing(L.Logit):
    """Inherits derivatives that are no longer its own."""

    def __call__(self, p):
        return super().__call__((p - 0.1) / 0.9)

    def inverse(self, z):
        return 0.1 + 0.9 * special.expit(z)


class Softplus(L.Link):
    def __call__(self, mean):
        return np.log(np.expm1(mean))

    def inverse(self, z):
        return np.logaddexp(0, z)


class Doubling(L.Log):
    def __call__(self, mean):
        return np.log2(mean)

    def inverse(self, z):
        return 2**z


class Survival(L.Logit):
    """The chance of lasting for each row's own number of days."""

    def inverse(self, z):
        return special.expit(z) ** DATA.sw.to_numpy()


class Squared(V.Binomial):
    def __call__(self, mean):
        return (mean * (1 - mean)) ** 2


class Wider(F.Poisson):
    def __init__(self):
        super().__init__()
        self.variance = V.Power(1.5)


FAMILIES = {
    "Poisson, squared": ("c", edited(F.Poisson(), variance=V.mu_squared)),
    "Gaussian, linear": ("p", edited(F.Gaussian(), variance=V.mu)),
    "Gamma, constant": ("y", edited(F.Gamma(L.Identity()), variance=V.constant)),
    "a plain function": ("c", edited(F.Poisson(), variance=lambda mean: mean + mean**1.5)),
    "Wedderburn": ("share", edited(F.Binomial(), variance=Squared())),
    "probit, squared": ("share", edited(F.Binomial(L.Probit()), variance=Squared())),
    "edited power": ("p", F.Gaussian(edited(L.Identity(), power=0.5))),
    "edited probit": ("b", F.Binomial(L.Probit(stats.t(3)))),
    "edited Cauchy": ("b", F.Binomial(edited(L.Cauchy(), dbn=stats.logistic))),
    "edited inverse": ("b", F.Binomial(edited(L.Logit(), inverse=special.ndtr))),
    "inherited derivatives": ("b", F.Binomial(Guessing())),
    "no derivatives": ("c", F.Poisson(Softplus(), check_link=False)),
    "another base": ("c", F.Poisson(Doubling())),
    "a subclass": ("c", Wider()),
    "a link with rows": ("b", F.Binomial(Survival())),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_given_functions_are_fitted(name):
    outcome, family = FAMILIES[name]
    inverse = family.link.inverse

    def psi(params):
        eta = X @ params
        slope = (inverse(eta + 1e-4) - inverse(eta - 1e-4)) / 2e-4
        residuals = DATA[outcome].to_numpy() - inverse(eta)
        return X * (slope * residuals / family.variance(inverse(eta)))[:, None]

    results = mest.GLM.from_formula(f"{outcome} ~ x", DATA, family=family, groups="g").fit()
    np.testing.assert_allclose(psi(results.params.to_numpy()).sum(0), 0, atol=1e-5)
    assert_cov(results.cov_params(), sandwich_by_hand(psi, results.params, DATA.g), 1e-5)
    gee = mest.GEE.from_formula(f"{outcome} ~ x", "g", DATA, family=family)
    assert_same(gee.fit(bread="observed"), results, 1e-6)
    assert_same(gee.fit(), results.model.fit(bread="expected"), 1e-6)
    if name != "a plain function":
        assert_same(pickle.loads(pickle.dumps(results)).model.fit(), results)


def test_later_edits_do_not_reach_the_model():
    family = F.NegativeBinomial(alpha=0.5)
    model = mest.GLM.from_formula("c ~ x", DATA, family=family)
    before = model.fit()
    family.variance.alpha = 5.0
    assert_same(model.fit(), before)


def test_exposure_asks_what_the_link_does():
    class Natural(L.Link):
        __call__, inverse = staticmethod(np.log), staticmethod(np.exp)

    def fit(link):
        family = F.Poisson(link, check_link=False)
        return mest.GLM.from_formula("c ~ x", DATA, family=family, exposure="p").fit()

    assert_same(fit(Natural()), fit(L.Log()))
    with pytest.raises(mest.DataError, match="needs the log link"):
        fit(Doubling())


def test_a_family_that_contradicts_itself_is_refused():
    class Flat(F.Poisson):
        def weights(self, mu):
            return np.ones_like(mu)

    with pytest.raises(mest.DataError, match="Flat.weights disagrees"):
        mest.GLM.from_formula("c ~ x", DATA, family=Flat())


def test_qic_follows_the_variance_function():
    def qic(family):
        return mest.GEE.from_formula("c ~ x", "g", DATA, family=family).fit().qic(scale=1.0)

    np.testing.assert_allclose(qic(Wider()), qic(F.Tweedie(var_power=1.5)), rtol=1e-7)
    with pytest.raises(mest.DataError, match="quasi-likelihood"):
        qic(FAMILIES["Poisson, squared"][1])


@pytest.mark.parametrize(
    ("kind", "name"), [(F.NegativeBinomial, "alpha"), (F.Tweedie, "var_power")]
)
def test_a_parameter_that_was_set_too_late_is_reported(kind, name):
    family = edited(kind(**{name: 1.2}), **{name: 1.8})
    with pytest.warns(mest.MestWarning, match=f"has {name}=1.8, but .* has 1.2"):
        results = mest.GLM(DATA.c, X, family).fit()
    assert_same(results, mest.GLM(DATA.c, X, kind(**{name: 1.2})).fit())
