import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_matches_r, assert_same, dataset, function_model, simulated
from scipy import stats

import mest

F, L = sm.families, sm.families.links
DATA = simulated(400).assign(x=lambda d: np.tanh(d.x), mild=lambda d: d.b * d.z)
CASES = [
    *[("p", F.Gaussian, link) for link in (L.Identity(), L.Log(), L.InversePower())],
    *[
        ("b", F.Binomial, link)
        for link in (
            L.Logit(),
            L.Probit(),
            L.Cauchy(),
            L.CLogLog(),
            L.LogLog(),
            L.CDFLink(stats.t(5)),
        )
    ],
    *[("mild", F.Binomial, link) for link in (L.Log(), L.LogC(), L.Identity())],
    *[("c", F.Poisson, link) for link in (L.Log(), L.Identity(), L.Sqrt())],
    *[("p", F.Gamma, link) for link in (L.InversePower(), L.Log(), L.Identity())],
    *[
        ("p", F.InverseGaussian, link)
        for link in (L.InverseSquared(), L.InversePower(), L.Log(), L.Identity())
    ],
    *[
        ("c", lambda link: F.NegativeBinomial(link, 0.7), link)
        for link in (L.Log(), L.Identity(), L.NegativeBinomial(0.7), L.Power(0.3))
    ],
    *[("c", lambda link: F.Tweedie(link, 1.4), link) for link in (L.Log(), L.Power(0.5))],
]


def statsmodels_glm(formula, data, cov_type="HC0", **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sm.GLM.from_formula(formula, data, **kwargs).fit(
            cov_type=cov_type, tol=1e-13, tol_criterion="params", maxiter=300
        )


@pytest.mark.parametrize(("outcome", "family", "link"), CASES)
def test_every_family_and_link(outcome, family, link):
    formula, family = f"{outcome} ~ x + f", family(link)
    model = mest.GLM.from_formula(formula, DATA, family=family)
    results = model.fit()
    assert results.derivative == "analytic"
    assert_same(results, statsmodels_glm(formula, DATA, family=family), 1e-6)
    assert_same(
        model.fit(cov_type="nonrobust"),
        statsmodels_glm(formula, DATA, "nonrobust", family=family),
        1e-6,
    )
    assert_same(model.fit(derivative="numeric"), results, 1e-7)
    assert_same(
        model.fit(derivative="exact", bread="expected"),
        model.fit(derivative="numeric", bread="expected"),
        1e-7,
    )


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize(
    ("name", "link"),
    [("logit", L.Logit), ("probit", L.Probit), ("cloglog", L.CLogLog), ("cauchit", L.Cauchy)],
)
def test_binomial_against_r(name, link, cov_type):
    model = mest.GLM.from_formula(
        "low ~ age + lwt + smoke", dataset("MASS", "birthwt"), family=F.Binomial(link())
    )
    assert_matches_r(
        model.fit(bread="expected", cov_type=cov_type), f"birthwt {name} {cov_type}", 1e-6
    )


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gamma", F.Gamma(L.Log())),
        ("inverse_gaussian", F.InverseGaussian(L.Log())),
        ("gaussian", F.Gaussian(L.Log())),
        ("poisson", F.Poisson(L.Sqrt())),
    ],
)
def test_other_families_against_r(name, family):
    model = mest.GLM.from_formula(
        "bwt ~ age + lwt + smoke", dataset("MASS", "birthwt"), family=family
    )
    assert_matches_r(model.fit(bread="expected"), f"bwt {name}")


def test_offset_exposure_and_precisions():
    results = mest.GLM.from_formula(
        "c ~ x", DATA, family=F.Poisson(), offset="z", exposure="p", var_weights="sw"
    ).fit()
    expected = statsmodels_glm(
        "c ~ x", DATA, family=F.Poisson(), offset=DATA.z, exposure=DATA.p, var_weights=DATA.sw
    )
    assert_same(results, expected)
    new = DATA.head()
    ours = results.get_prediction(new, offset="z", exposure=new.p).summary_frame()
    np.testing.assert_allclose(
        ours, expected.get_prediction(new, offset=new.z, exposure=new.p).summary_frame(), rtol=1e-7
    )
    np.testing.assert_allclose(results.fittedvalues, expected.fittedvalues, rtol=1e-8)
    np.testing.assert_allclose(results.resid, expected.resid_response, rtol=1e-6)


def test_two_column_outcome():
    data = dataset("lme4", "cbpp").assign(healthy=lambda d: d["size"] - d.incidence)
    formula = "incidence + healthy ~ C(period)"
    assert_same(
        mest.GLM.from_formula(formula, data, family=F.Binomial()).fit(),
        statsmodels_glm(formula, data, family=F.Binomial()),
    )


def test_boolean_outcome_models_true():
    expected = mest.GLM.from_formula("b ~ x", DATA, family=F.Binomial()).fit()
    for formula in ("flag ~ x", "I(b == 1) ~ x"):
        assert_same(
            mest.GLM.from_formula(
                formula, DATA.assign(flag=DATA.b == 1), family=F.Binomial()
            ).fit(),
            expected,
        )


def test_sampling_weights_enter_the_meat_squared():
    assert_same(
        mest.GLM.from_formula("y ~ x", DATA, weights="sw").fit(),
        sm.WLS.from_formula("y ~ x", DATA, weights=DATA.sw).fit(cov_type="HC0"),
    )


@pytest.mark.parametrize("options", [{}, {"groups": "g", "weights": "sw"}, {"freq_weights": "fw"}])
def test_blocks_and_pilot_fit_change_nothing(options):
    class Whole(mest.GLM):
        rowwise = False

    data = simulated(140_000)
    fits = [
        cls.from_formula("b ~ x + w + z", data, family=F.Binomial(L.Probit()), **options).fit(
            bread="expected", cov_type="HC2"
        )
        for cls in (mest.GLM, Whole)
    ]
    assert_same(*fits)


def test_a_subclass_with_its_own_psi_inherits_no_shortcut():
    class Ridge(mest.GLM):
        def psi(self, params):
            return super().psi(params) - 50 * params / self.nobs

    model = Ridge.from_formula("y ~ x", DATA)
    results, gram = model.fit(), model.exog.T @ model.exog + 50 * np.eye(2)
    assert not model.rowwise and results.derivative == "exact"
    np.testing.assert_allclose(results.components.bread, gram)
    with pytest.raises(mest.DataError, match="no model-based"):
        model.fit(cov_type="nonrobust")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("c ~ x", {"family": F.Binomial()}, "between 0 and 1"),
        ("y ~ x", {"family": F.Poisson()}, "0 or more"),
        ("c ~ x", {"family": F.Gamma()}, "positive"),
        ("y ~ x", {"family": F.Poisson}, "with brackets"),
        ("y ~ x", {"family": "poisson"}, "statsmodels' families"),
        ("y ~ x", {"exposure": "p"}, "log link"),
        ("c ~ x", {"family": F.Poisson(), "exposure": "z"}, "exposure must be positive"),
        ("y + c ~ x", {}, "one column"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(mest.DataError, match=message):
        mest.GLM.from_formula(formula, DATA, **options)


def test_marginal_effects_treat_covariates_as_sampled():
    results = mest.GLM.from_formula(
        "b ~ x + I(x**2) + f", DATA, family=F.Binomial(), groups="g", weights="sw"
    ).fit()
    x = DATA.x.to_numpy()

    def by_hand(p, d):
        def risk(b, c):
            return 1 / (1 + np.exp(-(p[0] + p[1] * b + p[2] * c + p[3] * x + p[4] * x**2)))

        own = risk(1.0 * (d.f == "b"), 1.0 * (d.f == "c"))
        slope = own * (1 - own) * (p[3] + 2 * p[4] * x)
        return [
            results.model.exog * (d.b - own).values[:, None],
            risk(1, 0) - risk(0, 0) - p[5],
            risk(0, 1) - risk(0, 0) - p[6],
            slope - p[7],
        ]

    expected = (
        function_model(by_hand, DATA, 8, groups="g", weights="sw").fit().transform(lambda p: p[5:])
    )
    effects = results.get_margeff()
    assert list(effects.params.index) == ["f[T.b]", "f[T.c]", "x"]
    assert_same(effects, expected, 1e-6)


@pytest.mark.parametrize(
    ("method", "dummy"),
    [("dydx", False), ("dydx", True), ("eyex", False), ("dyex", False), ("eydx", False)],
)
def test_marginal_effects_are_statsmodels(method, dummy):
    exog = sm.add_constant(DATA[["x", "z"]])
    expected = sm.Logit(DATA.b, exog).fit(disp=0).get_margeff(method=method, dummy=dummy)
    effects = mest.GLM(DATA.b, exog, F.Binomial()).fit().get_margeff(method=method, dummy=dummy)
    np.testing.assert_allclose(effects.params, expected.margeff, rtol=1e-4)


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(1 * (c >= 2))", "np.where(w > 0, 1, 0)", "np.sqrt(c)", "I(x > 0)"],
)
def test_terms_without_a_marginal_effect_are_refused(term):
    with pytest.raises(mest.DataError, match="marginal effect|Marginal effects"):
        mest.GLM.from_formula(f"y ~ {term}", DATA).fit().get_margeff()


def test_marginal_effect_of_a_linear_spline():
    results = mest.GLM.from_formula("y ~ w + np.maximum(w, 0)", DATA).fit()
    assert results.get_margeff().params["w"] == pytest.approx(
        results.params.iloc[1] + results.params.iloc[2] * (DATA.w > 0).mean()
    )


def test_new_rows_keep_a_named_exposure_but_no_term_across_rows():
    results = mest.GLM.from_formula("c ~ x", DATA, family=F.Poisson(), exposure="p").fit()
    np.testing.assert_allclose(results.predict(DATA[:3]), results.fittedvalues[:3])
    expected = statsmodels_glm("c ~ x", DATA, family=F.Poisson(), exposure=DATA.p)
    assert results.pearson_chi2 == pytest.approx(expected.pearson_chi2)
    with pytest.raises(mest.DataError, match="other rows"):
        mest.GLM.from_formula("y ~ I(x - x.mean())", DATA).fit().predict(DATA[:3])
