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
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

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


def test_a_second_design_allows_no_overrides():
    data = DATA.assign(c=DATA.c * DATA.z)
    fit = sm.ZeroInflatedPoisson.from_formula("c ~ x", data, exog_infl=ARRAYS).fit(
        disp=0, maxiter=500, gtol=1e-9, **HC0
    )
    # statsmodels' Hessian for this model is not the derivative of its scores.
    expected = sandwich_by_hand(fit.model.score_obs, fit.params)
    assert_matches(mest.stack({"m": fit}, data).fit(), fit.params, expected, 1e-5)
    with pytest.raises(mest.DataError, match="no design"):
        mest.stack({"m": fit}, data, predicting(), ["mean"]).fit()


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
