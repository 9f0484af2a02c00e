"""Ordinary jobs, written as people write them. Each fit returns (estimates, standard errors)."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from workloads import answer, delicatessen, logistic_data

import mest


def probit_data(n, k):
    _, x, _ = logistic_data(n, k)
    eta = x @ (np.resize([0.5, -0.5, 0.25], k) * np.sqrt(2 / k))
    return 1.0 * (eta + np.random.default_rng(1).normal(size=n) > 0), x


class Probit(mest.EstimatingEquationModel):
    def psi(self, params):
        eta = self.exog.dot(params)
        p = stats.norm.cdf(eta)
        return self.exog * (stats.norm.pdf(eta) * (self.endog - p) / (p * (1 - p)))[:, None]


def user_probit(y, x):
    return answer(Probit(y, x).fit())


def statsmodels_probit(y, x):
    return answer(sm.Probit(y, x).fit(cov_type="HC0", disp=0))


def _regression(theta, y, x):
    from delicatessen.estimating_equations import ee_regression

    return ee_regression(theta, X=x, y=y, model="logistic")


def wrapped_delicatessen(y, x):
    names = [f"b{j}" for j in range(x.shape[1])]
    model = mest.FunctionModel(lambda theta, y, x: _regression(theta, y, x).T, y, names, args=(x,))
    return answer(model.fit())


def delicatessen_itself(y, x):
    return delicatessen(lambda theta: _regression(theta, y, x), x.shape[1])


def regression_table(n, k):
    """With `y` continuous and heteroscedastic, and `z` binary."""
    z, x, _ = logistic_data(n, k)
    y = x.sum(axis=1) / 2 + np.exp(x[:, 1] / 4) * np.random.default_rng(1).normal(size=n)
    return pd.DataFrame(x[:, 1:]).add_prefix("x").assign(z=z, y=y)


def _terms(data):
    return " + ".join(data.filter(like="x"))


def least_squares_hc3(data):
    return answer(mest.GLM.from_formula(f"y ~ {_terms(data)}", data).fit(cov_type="HC3"))


def pyfixest_hc3(data):
    import pyfixest

    # Without this it multiplies HC3 by n / (n − k), which takes no time.
    factors = pyfixest.ssc(k_adj=False)
    fit = pyfixest.feols(f"y ~ {_terms(data)}", data, vcov="HC3", ssc=factors)
    return fit.coef().to_numpy(), fit.se().to_numpy()


def fitted_logits(data):
    formula = f"z ~ {_terms(data)}"
    ours = mest.GLM.from_formula(formula, data, family=sm.families.Binomial()).fit()
    return ours, smf.logit(formula, data).fit(cov_type="HC0", disp=0)


def marginal_effects(results):
    return answer(results.get_margeff())


def statsmodels_marginal_effects(results):
    effects = results.get_margeff()
    return effects.margeff, effects.margeff_se


def unequal_clusters(n, k, m):
    """Counts in m clusters of one row or more, whose rows lie in no order."""
    rng = np.random.default_rng(0)
    groups = rng.permutation(
        np.append(np.arange(m), rng.choice(m, n - m, p=rng.dirichlet([2] * m)))
    )
    x = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    eta = x @ (np.resize([0.5, -0.5, 0.25], k) * np.sqrt(1 / k))
    return rng.poisson(np.exp(eta) * rng.gamma(4, 1 / 4, m)[groups]).astype(float), x, groups


def poisson_gee(package, y, x, groups):
    family, structure = sm.families.Poisson(), sm.cov_struct.Exchangeable()
    return answer(package.GEE(y, x, groups, family=family, cov_struct=structure).fit())
