"""A stack of one fit gives that fit's robust covariance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import (
    Logistic,
    R,
    assert_matches,
    assert_matches_r,
    assert_same,
    dataset,
    sandwich_by_hand,
    simulated,
)
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.numdiff import approx_fprime

import mest

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

F = sm.families
DATA = simulated(500).assign(
    level=lambda d: np.digitize(d.y, [0, 1.5, 3]),
    share=lambda d: stats.norm.cdf(d.y / 3 - 0.4),
    n=lambda d: d.c + d.t + 1,
    over=lambda d: d.c * (1 + d.t % 3),
)
DATA["grade"] = pd.Categorical(DATA.level, ordered=True)
HC0 = {"cov_type": "HC0"}
NEWTON = {"disp": 0, "method": "newton", "maxiter": 100, **HC0}
ARRAYS = sm.add_constant(DATA[["x", "w"]])

FITS = {
    "OLS": lambda: smf.ols("y ~ x * f", DATA).fit(**HC0),
    "OLS of frames": lambda: sm.OLS(DATA.y, ARRAYS).fit(**HC0),
    "OLS of arrays": lambda: sm.OLS(DATA.y.to_numpy(), ARRAYS.to_numpy()).fit(**HC0),
    "WLS": lambda: smf.wls("y ~ x", DATA, weights=DATA.p).fit(**HC0),
    "clustered": lambda: smf.ols("y ~ x", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.g, "use_correction": False}
    ),
    "GLM": lambda: smf.glm("p ~ x", DATA, family=F.Gamma(F.links.Log()), var_weights=DATA.sw).fit(
        tol=1e-13, **HC0
    ),
    "GLM shifted": lambda: smf.glm(
        "c ~ x", DATA, family=F.Poisson(), offset=DATA.z, exposure=DATA.p
    ).fit(**HC0),
    "GLM counted": lambda: smf.glm("c ~ x", DATA, family=F.Poisson(), freq_weights=DATA.fw + 1).fit(
        **HC0
    ),
    "GLM of trials": lambda: smf.glm("c + I(n - c) ~ x", DATA, family=F.Binomial()).fit(**HC0),
    "Logit": lambda: smf.logit("b ~ x + f", DATA).fit(**NEWTON),
    "Probit": lambda: smf.probit("b ~ x + f", DATA).fit(**NEWTON),
    "Poisson": lambda: smf.poisson("c ~ x", DATA, exposure=DATA.p).fit(**NEWTON),
    **{
        method: lambda method=method: smf.negativebinomial(
            "over ~ x", DATA, loglike_method=method, exposure=DATA.sw
        ).fit(disp=0, gtol=1e-10, maxiter=500, **HC0)
        for method in ("nb2", "nb1", "geometric")
    },
    "MNLogit": lambda: smf.mnlogit("level ~ x + z", DATA).fit(**NEWTON),
    "BetaModel": lambda: BetaModel.from_formula(
        "share ~ x + f", DATA, exog_precision_formula="z"
    ).fit(disp=0, gtol=1e-10, **HC0),
    "GEE": lambda: smf.gee(
        "b ~ x", "g", DATA, family=F.Binomial(), cov_struct=sm.cov_struct.Exchangeable()
    ).fit(ctol=1e-10),
    "GEE AR": lambda: smf.gee(
        "c ~ x",
        "g",
        DATA,
        family=F.Poisson(),
        cov_struct=sm.cov_struct.Autoregressive(grid=True),
        offset=DATA.z,
    ).fit(ctol=1e-10),
    "GEE unstructured": lambda: smf.gee(
        "y ~ x", "g", DATA, time=DATA.t.to_numpy(), cov_struct=sm.cov_struct.Unstructured()
    ).fit(ctol=1e-10),
    "GEE independence": lambda: smf.gee("y ~ x", "g", DATA).fit(),
}


@pytest.mark.parametrize("data", [DATA, None], ids=["data", "no data"])
@pytest.mark.parametrize("name", FITS)
def test_against_statsmodels(name, data):
    fit = FITS[name]()
    results = mest.stack({"m": fit}, data).fit()
    assert results.derivative == "exact"
    assert_matches(results, np.ravel(fit.params, order="F"), fit.cov_params(), 1e-6)


def predicting(column=None):
    def psi(params, models, data):
        mean = models["m"].predict(x=1.0)
        return (mean if column is None else mean[:, column]) - params[0]

    return psi


@pytest.mark.parametrize(
    "name",
    ["OLS", "GLM", "GLM of trials", "Probit", "MNLogit", "GEE", "Poisson", "nb1", "GLM shifted"],
)
def test_predictions(name):
    fit = FITS[name]()
    shifts = {
        "Poisson": {"exposure": DATA.p},
        "nb1": {"exposure": DATA.sw},
        "GLM shifted": {"exposure": DATA.p, "offset": DATA.z},
    }
    expected = np.asarray(fit.predict(DATA.assign(x=1.0), **shifts.get(name, {})))
    results = mest.stack(
        {"m": fit}, DATA, predicting(2 if expected.ndim > 1 else None), ["mean"]
    ).fit()
    assert results.params["mean"] == pytest.approx(
        (expected[:, 2] if expected.ndim > 1 else expected).mean(), rel=1e-6
    )


@pytest.mark.parametrize(
    "distr", ["logit", "probit", stats.gumbel_r], ids=["logit", "probit", "other"]
)
def test_ordered(distr):
    fit = OrderedModel.from_formula("grade ~ x + f", DATA, distr=distr).fit(
        method="bfgs", gtol=1e-8, disp=0, **HC0
    )
    results = mest.stack({"m": fit}, DATA, predicting(1), ["mean"]).fit()
    assert results.derivative == "exact"
    # statsmodels' own Hessian is numeric here.
    assert_matches(results.transform(lambda p: p[:-1]), fit.params, fit.cov_params(), 1e-4)
    assert results.params["mean"] == pytest.approx(
        np.asarray(fit.predict(DATA.assign(x=1.0)))[:, 1].mean(), rel=1e-6
    )


def test_any_model_with_score_obs():
    fit = sm.GeneralizedPoisson.from_formula("over ~ x", DATA).fit(
        disp=0, gtol=1e-10, maxiter=500, **HC0
    )
    results = mest.stack({"m": fit}, DATA, predicting(), ["mean"]).fit()
    assert results.derivative == "numeric"
    assert_matches(results.transform(lambda p: p[:-1]), fit.params, fit.cov_params(), 1e-6)


def test_rlm_against_r():
    data = dataset("datasets", "stackloss")
    fit = sm.RLM(data["stack.loss"], sm.add_constant(data.iloc[:, :3])).fit(
        tol=1e-13, conv="coefs", maxiter=500
    )
    # R divides the median residual by 0.6745, statsmodels by 0.67449.
    assert_matches(
        mest.stack({"m": fit}).fit(),
        R["stackloss MAD"]["params"][:-1],
        R["stackloss MAD"]["cov"],
        1e-4,
    )


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox_against_r(ties):
    data = dataset("survival", "veteran")

    def fit(formula, **kwargs):
        return {
            "m": smf.phreg(formula, data, status=data.status.to_numpy(), ties=ties, **kwargs).fit()
        }

    results = mest.stack(fit("time ~ trt + karno + age"), data).fit()
    assert results.derivative == "exact" and results.params.index[0] == "m.trt"
    assert_matches_r(results, f"veteran {ties}")
    assert_matches_r(
        mest.stack(fit("time ~ trt + karno", strata=data.celltype.to_numpy(str)), data).fit(),
        f"veteran strata {ties}",
    )
    assert_matches_r(
        mest.stack(fit("time ~ trt + karno"), data, weights="age").fit(), f"veteran weighted {ties}"
    )
    heart = dataset("survival", "heart")
    # R's intervals are open on the left, statsmodels' closed.
    model = sm.PHReg(
        heart.stop, heart[["age", "surgery"]], heart.event, entry=heart.start + 0.01, ties=ties
    )
    assert_matches_r(
        mest.stack({"m": model.fit(groups=heart.id.to_numpy())}, heart).fit(), f"heart {ties}"
    )


def test_quantreg():
    fits = {f"q{100 * q:.0f}": smf.quantreg("y ~ x", DATA).fit(q) for q in (0.25, 0.75)}
    results = mest.stack(fits, DATA).fit()
    assert results.derivative == "smoothed"
    assert_same(
        results.transform(lambda p: p[2:]), mest.QuantReg.from_formula("y ~ x", DATA, q=0.75).fit()
    )
    np.testing.assert_allclose(results.params[:2], fits["q25"].params, atol=1e-3)


MEST_FITS = {
    "subclass": lambda: Logistic.from_formula("b ~ x", DATA, weights="sw").fit(),
    "expected bread": lambda: mest.GLM.from_formula(
        "b ~ x", DATA, family=F.Binomial(F.links.Probit())
    ).fit(bread="expected"),
    "GEE": lambda: mest.GEE.from_formula(
        "c ~ x", "g", DATA, family=F.Poisson(), cov_struct=sm.cov_struct.Exchangeable()
    ).fit(),
    "GMM": lambda: mest.IV.from_formula("y ~ d", DATA, instruments="iv + w").fit(gmm=True),
    "random intercept": lambda: mest.RandomInterceptLogit.from_formula(
        "b ~ x", DATA, groups="g"
    ).fit(),
    "quantile": lambda: mest.Quantile(DATA.y, [0.2, 0.5]).fit(),
    "counted": lambda: mest.Ratio.from_formula("y ~ p", DATA, freq_weights="fw").fit(),
    "on a subset": lambda: mest.RLM.from_formula("y ~ x", DATA, subset=DATA.z == 1).fit(),
    "stack": lambda: mest.stack({"m": FITS["Logit"]()}, DATA, predicting(), ["mean"]).fit(),
    "doubly robust": lambda: mest.DoublyRobust.from_formula("y ~ x", "z ~ x", DATA).fit(),
}


@pytest.mark.parametrize("name", MEST_FITS)
def test_mest_results(name):
    fit = MEST_FITS[name]()
    results = mest.stack({"m": fit}, DATA, freq_weights="fw" if name == "counted" else None).fit()
    assert results.derivative != "numeric"
    assert_same(results, fit, 1e-7)


def test_registering_an_adapter():
    class Centre:
        def __init__(self, values):
            self.values = values

    class CentreResults:
        def __init__(self, values):
            self.model, self.params = Centre(values), [values.mean()]

    class CentreEquations(mest.EstimatingEquationModel):
        param_names = ["centre"]

        def psi(self, params):
            return self.endog - params[0]

    with pytest.raises(mest.DataError, match="Centre, which is not supported"):
        mest.stack({"m": CentreResults(DATA.y)})
    mest.register_adapter(Centre, lambda fit: CentreEquations(fit.model.values))
    assert mest.stack({"m": CentreResults(DATA.y)}, DATA).fit().bse["m.centre"] == pytest.approx(
        DATA.y.sem(ddof=0)
    )


REFUSED = {
    "penalised": lambda: smf.ols("y ~ x", DATA).fit_regularized(alpha=0.1),
    "is penalised,": lambda: smf.logit("b ~ x", DATA).fit_regularized(alpha=3.0, disp=0),
    "constrained": lambda: smf.glm("c ~ x + w", DATA, family=F.Poisson()).fit_constrained("x = w"),
    "did not converge": lambda: smf.logit("b ~ x", DATA).fit(method="nm", maxiter=3, disp=0),
    "MixedLM, which is not supported": lambda: smf.mixedlm("y ~ x", DATA, groups="g").fit(),
    "GLS, which is not supported": lambda: sm.GLS(DATA.y, ARRAYS, sigma=DATA.p).fit(),
    r"\.fit\(\) first": lambda: smf.ols("y ~ x", DATA),
    "transformed": lambda: mest.Moments(DATA.y).fit().transform(lambda p: p[0]),
}


@pytest.mark.filterwarnings("ignore:::statsmodels", "ignore:Maximum")
@pytest.mark.parametrize("reason", REFUSED)
def test_refusals(reason):
    with pytest.raises(mest.DataError, match=reason):
        mest.stack({"m": REFUSED[reason]()}, DATA)


def test_a_boolean_outcome_warns():
    data = DATA.assign(b=DATA.b == 1)
    fit = smf.glm("b ~ x", data, family=F.Binomial()).fit()
    if fit.params["x"] > 0:
        pytest.skip("this formula engine models True")
    with pytest.warns(mest.MestWarning, match="models False"):
        mest.stack({"m": fit}, data)


def test_exposure_counts_once_for_a_score_obs_model():
    fit = sm.NegativeBinomialP.from_formula("over ~ x", DATA, exposure=DATA.p).fit(
        disp=0, maxiter=200
    )
    results = mest.stack({"m": fit}, DATA, predicting(), ["mean"]).fit()
    assert results.params["mean"] == pytest.approx(
        np.exp(fit.params.iloc[:2].sum()) * DATA.p.mean(), rel=1e-4
    )


def test_overrides_reach_a_second_design_or_raise():
    data = DATA.assign(c=DATA.c * DATA.z)
    fit = sm.ZeroInflatedPoisson.from_formula("c ~ x", data, exog_infl=ARRAYS).fit(
        disp=0, maxiter=500, gtol=1e-9, **HC0
    )
    # statsmodels' Hessian for this model is not the derivative of its scores.
    expected = sandwich_by_hand(fit.model.score_obs, fit.params)
    assert_matches(mest.stack({"m": fit}, data).fit(), fit.params, expected, 1e-5)
    assert mest.stack({"m": fit}, data, predicting(), ["mean"]).fit().params[
        "mean"
    ] == pytest.approx(fit.predict(data.assign(x=1.0), exog_infl=ARRAYS.assign(x=1.0)).mean())
    opaque = sm.ZeroInflatedPoisson.from_formula("c ~ x", data, exog_infl=np.tanh(ARRAYS))
    with pytest.raises(mest.DataError, match="exog_infl is not made of columns"):
        mest.stack({"m": opaque.fit(disp=0, maxiter=500)}, data, predicting(), ["mean"]).fit()


@pytest.mark.parametrize(
    "structure",
    [
        sm.cov_struct.Unstructured,
        lambda: sm.cov_struct.Stationary(1, False),
        lambda: sm.cov_struct.Autoregressive(grid=False),
    ],
)
def test_gee_with_shuffled_rows_and_missed_visits(structure):
    data = DATA.sample(frac=0.85, random_state=0)
    fit = smf.gee("b ~ x", "g", data, time="t", family=F.Binomial(), cov_struct=structure()).fit(
        ctol=1e-8
    )
    assert_matches(mest.stack({"m": fit}, data).fit(), fit.params, fit.cov_params(), 1e-6)


def mean_prediction(fit, data=DATA, **overrides):
    def psi(params, models, data):
        return models["m"].predict(**overrides) - params[0]

    return mest.stack({"m": fit}, data, psi, ["mean"]).fit().params["mean"]


class Rate(GenericLikelihoodModel):
    """It keeps its exposure as given, where statsmodels' own models keep the logarithm."""

    def loglikeobs(self, params):
        return stats.poisson.logpmf(self.endog, self.predict(params))

    def predict(self, params, exog=None, exposure=None):
        if exog is None:
            exog, exposure = self.exog, np.asarray(self.exposure)
        return exposure * np.exp(exog @ params)


def test_an_exposure_that_is_not_logged():
    fit = Rate.from_formula("c ~ x", DATA, exposure=DATA.p).fit(method="bfgs", gtol=1e-8, disp=0)
    poisson = FITS["Poisson"]()
    assert_same(mest.stack({"m": fit}, DATA).fit(), poisson, 1e-7)
    for overrides in ({}, {"x": 1.0}, {"p": 2.0}):
        expected = mean_prediction(poisson, **overrides)
        assert mean_prediction(fit, **overrides) == pytest.approx(expected)


def test_a_subclass_predicts_in_its_own_way():
    class Retransformed(sm.OLS):
        def predict(self, params, exog=None):
            return np.exp(super().predict(params, exog))

    class Capped(sm.OLS):
        def predict(self, params, exog=None):
            return np.minimum(super().predict(params, exog), 10)

    for cls, x in ((Retransformed, 1.0), (Capped, 50.0)):
        fit = cls.from_formula("y ~ x", DATA).fit()
        assert mean_prediction(fit) == pytest.approx(fit.predict().mean())
        assert mean_prediction(fit, x=x) == pytest.approx(fit.predict(DATA.assign(x=x)).mean())


def test_predictions_that_cannot_be_followed_raise():
    class OwnRows(sm.OLS):
        def predict(self, params, exog=None):
            return super().predict(params, exog) * DATA.p.to_numpy()

    fit = OwnRows.from_formula("y ~ x", DATA).fit()
    assert mean_prediction(fit) == pytest.approx(fit.predict().mean())
    with pytest.raises(mest.DataError, match="only its own rows"):
        mean_prediction(fit, x=1.0)
    fit = smf.ols("y ~ x", DATA).fit()
    fit._results.predict = lambda: 2 * fit.fittedvalues
    assert mest.stack({"m": fit}, DATA).fit().converged
    with pytest.raises(mest.DataError, match="cannot reproduce what the fit's predict"):
        mean_prediction(fit)


def test_a_subclass_with_another_likelihood():
    class Cauchit(sm.Probit):
        cdf, pdf = staticmethod(stats.cauchy.cdf), staticmethod(stats.cauchy.pdf)

    fit = Cauchit.from_formula("b ~ x", DATA).fit(
        method="bfgs", gtol=1e-9, disp=0, skip_hessian=True
    )
    expected = mest.GLM.from_formula("b ~ x", DATA, family=F.Binomial(F.links.Cauchy())).fit()
    assert_same(mest.stack({"m": fit}, DATA).fit(), expected, 1e-6)


def test_scores_that_are_themselves_differences():
    class Forward(GenericLikelihoodModel):
        def loglikeobs(self, params):
            return stats.poisson.logpmf(self.endog, np.exp(self.exog @ params))

        def score_obs(self, params):
            return approx_fprime(params, self.loglikeobs)

    data = DATA.assign(x=50 + 10 * DATA.x)
    expected = smf.poisson("c ~ x", data).fit(**NEWTON)
    fit = Forward.from_formula("c ~ x", data).fit(expected.params, method="newton", disp=0)
    assert_same(mest.stack({"m": fit}, data).fit(), expected, 1e-6)


def test_a_fit_is_not_changed_by_later_fits_of_its_model():
    cox = smf.phreg("p ~ x", DATA, status=DATA.b.to_numpy())
    plain, clustered = cox.fit(), cox.fit(groups=DATA.g.to_numpy())
    assert mest.stack({"m": plain}, DATA).fit().n_units == len(DATA)
    cox.fit()
    if hasattr(clustered, "groups"):
        assert mest.stack({"m": clustered}, DATA).fit().n_units == DATA.g.nunique()
    else:  # older fits do not keep them
        with pytest.raises(mest.DataError, match="Pass groups="):
            mest.stack({"m": clustered}, DATA)
    structure = sm.cov_struct.Exchangeable()
    gee = smf.gee("y ~ x", "g", DATA, cov_struct=structure).fit(ctol=1e-10)
    smf.gee("p ~ x", "g", DATA, cov_struct=structure).fit()
    assert_same(mest.stack({"m": gee}, DATA).fit(), gee, 1e-6)
    quantiles = smf.quantreg("y ~ x", DATA)
    lower, _ = quantiles.fit(0.25), quantiles.fit(0.75)
    np.testing.assert_allclose(mest.stack({"m": lower}, DATA).fit().params, lower.params, atol=1e-3)


def test_an_ordered_model_without_regressors():
    fit = OrderedModel(DATA.level, None).fit(method="bfgs", gtol=1e-8, disp=0)
    lowest = DATA.level == 0
    expected = lowest.sem(ddof=0) / stats.norm.pdf(stats.norm.ppf(lowest.mean()))
    assert mest.stack({"m": fit}, DATA).fit().bse.iloc[0] == pytest.approx(expected)
