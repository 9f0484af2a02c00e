"""The data and the fits that are compared. Each fit returns (estimates, standard errors)."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import mest


def logistic_data(n, k, cluster_size=None):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, k))
    x[:, 0] = 1
    eta = x @ (np.resize([0.5, -0.5, 0.25], k) * np.sqrt(4 / k))
    groups = np.arange(n) // (cluster_size or 1)
    if cluster_size:
        eta += rng.normal(size=n)[groups]
    return 1.0 * (rng.random(n) < expit(eta)), x, groups


def causal_data(n, k):
    z, x, _ = logistic_data(n, k)
    y = 2 * z + x.sum(axis=1) / 2 + np.random.default_rng(1).normal(size=n)
    return pd.DataFrame(x[:, 1:]).add_prefix("x").assign(z=z, y=y), x


def survival_data(n, k, is_tied=False):
    """Days of up to ten years, of which about half are censored."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, k))
    event = rng.exponential(2000 * np.exp(-x @ (np.resize([0.5, -0.5, 0.25], k) * np.sqrt(4 / k))))
    censored = rng.uniform(0, 3650, n)
    time = np.minimum(event, censored)
    return np.ceil(time) if is_tied else time, 1.0 * (event < censored), x


def answer(results):
    return tuple(getattr(values, "values", values) for values in (results.params, results.bse))


class Logistic(mest.EstimatingEquationModel):
    def psi(self, params):
        return self.exog * (self.endog - expit(self.exog @ params))[:, None]


def user_logistic(y, x):
    return answer(Logistic(y, x).fit())


def scalar_logistic(y, columns):
    def psi(params, outcome):
        resid = outcome - expit(sum(b * x for b, x in zip(params, columns)))
        return np.column_stack([resid * x for x in columns])

    return answer(mest.FunctionModel(psi, y, [f"b{j}" for j in range(len(columns))]).fit())


def mest_glm(y, x, **options):
    return answer(mest.GLM(y, x, sm.families.Binomial()).fit(**options))


def statsmodels_glm(y, x):
    return answer(sm.GLM(y, x, sm.families.Binomial()).fit(cov_type="HC0"))


def statsmodels_logit(y, x):
    return answer(sm.Logit(y, x).fit(cov_type="HC0", disp=0))


def gee(package, y, x, groups, structure=sm.cov_struct.Exchangeable, **options):
    model = package.GEE(y, x, groups, family=sm.families.Binomial(), cov_struct=structure())
    return answer(model.fit(**options))


def doubly_robust(data):
    terms = " + ".join(data.columns[:-2])
    params, bse = answer(mest.DoublyRobust.from_formula(f"y ~ {terms}", f"z ~ {terms}", data).fit())
    return params[:1], bse[:1]


def cox(time, status, x):
    """The fit has robust errors. Its model-based ones are for the comparison with R's."""
    return answer(mest.CoxPH(time, x, status).fit().get_robustcov_results("nonrobust"))


def delicatessen(psi, k):
    from delicatessen import MEstimator

    estimator = MEstimator(psi, init=[0.0] * k)
    estimator.estimate()
    return estimator.theta, np.sqrt(np.diag(estimator.variance))


def delicatessen_logistic(y, x):
    return delicatessen(lambda theta: (y - expit(x @ theta)) * x.T, x.shape[1])


def delicatessen_doubly_robust(data, x):
    k, z, y = x.shape[1], data.z.to_numpy(), data.y.to_numpy()

    def psi(theta):
        e, m0, m1 = expit(x @ theta[1 : k + 1]), x @ theta[k + 1 : -k], x @ theta[-k:]
        effect = m1 - m0 + z * (y - m1) / e - (1 - z) * (y - m0) / (1 - e) - theta[0]
        return np.vstack([effect, (z - e) * x.T, (1 - z) * (y - m0) * x.T, z * (y - m1) * x.T])

    params, bse = delicatessen(psi, 3 * k + 1)
    return params[:1], bse[:1]


_GEEPACK = """
d <- read.csv(commandArgs(TRUE)[1])
x <- as.matrix(d[, -(1:2)])
time <- Inf
for (i in 1:5) time <- min(time, system.time(
  fit <- geepack::geeglm(d$y ~ x - 1, binomial, id = d$id, corstr = "exchangeable"))[["elapsed"]])
cat(sprintf("[%f, [[%s], [%s]]]", time, toString(coef(fit)), toString(sqrt(diag(vcov(fit))))))
"""


_COXPH = """
d <- read.csv(commandArgs(TRUE)[1])
x <- as.matrix(d[, -(1:2)])
time <- Inf
for (i in 1:5) time <- min(time, system.time(
  fit <- survival::coxph(survival::Surv(d$time, d$status) ~ x))[["elapsed"]])
cat(sprintf("[%f, [[%s], [%s]]]", time, toString(coef(fit)), toString(sqrt(diag(vcov(fit))))))
"""


def coxph(time, status, x):
    table = pd.concat([pd.DataFrame({"time": time, "status": status}), pd.DataFrame(x)], axis=1)
    return _in_r(_COXPH, table)


def geepack(y, x, groups):
    table = pd.concat([pd.DataFrame({"y": y, "id": groups}), pd.DataFrame(x)], axis=1)
    return _in_r(_GEEPACK, table)


def _in_r(code, data):
    """(seconds inside R, answer), or None where R or its package is not installed."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "data.csv")
        script.write_text(code)
        data.to_csv(table, index=False)
        run = subprocess.run(["Rscript", script, table], capture_output=True, text=True)
    return json.loads(run.stdout) if run.returncode == 0 else None


def survey_data(n, k):
    """In 100 strata of 20 PSUs, whose rows lie in no order."""
    y, x, _ = logistic_data(n, k)
    rng = np.random.default_rng(1)
    psu, weights = rng.integers(2000, size=n), rng.uniform(50, 200, n)
    return (
        pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y, wt=weights, psu=psu, stratum=psu // 20)
    )


def survey_design(data):
    return mest.Survey(data, weights="wt", psu="psu", strata="stratum")


def survey_logit(data, design=None):
    formula, design = "y ~ " + " + ".join(data.columns[:-4]), design or survey_design(data)
    model = mest.GLM.from_formula(formula, data, family=sm.families.Binomial(), survey=design)
    return answer(model.fit())


_SVYGLM = """
suppressMessages(library(survey))
d <- read.csv(commandArgs(TRUE)[1], colClasses = "numeric")
formula <- reformulate(head(names(d), -4), "y")
made <- system.time(design <- svydesign(~psu, strata = ~stratum, weights = ~wt, data = d))
time <- Inf
for (i in 1:2) time <- min(time, system.time(
  fit <- svyglm(formula, design, family = quasibinomial))[["elapsed"]])
cat(sprintf("[[%f, %f], [[%s], [%s]]]", time, time + made[["elapsed"]],
            toString(coef(fit)), toString(sqrt(diag(vcov(fit))))))
"""


def svyglm(data):
    """As `_in_r` gives it: for the fit alone, and with the making of the design."""
    found = _in_r(_SVYGLM, data)
    return [None, None] if found is None else [(time, found[1]) for time in found[0]]


_CONFOUNDERS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) + "
    "smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)


def nhefs():
    from causaldata import nhefs_complete

    return nhefs_complete.load_pandas().data


def _quitting(data):
    return mest.DoublyRobust.from_formula(
        f"wt82_71 ~ {_CONFOUNDERS}", f"qsmk ~ {_CONFOUNDERS}", data
    )


def bootstrap(data, reps):
    return answer(_quitting(data).fit(cov_type="bootstrap", cov_kwds={"reps": reps, "seed": 0}))


def bootstrap_by_hand(data, reps):
    """On the same draws."""
    rng, n = np.random.default_rng(0), len(data)
    samples = (data.iloc[rng.integers(n, size=n)].reset_index(drop=True) for _ in range(reps))
    replicates = [_quitting(sample).fit().params for sample in samples]
    return _quitting(data).fit().params.to_numpy(), np.std(replicates, axis=0, ddof=1)
