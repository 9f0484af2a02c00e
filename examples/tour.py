"""Three analyses of NHEFS: does giving up smoking put on weight?

The data are from the US National Center for Health Statistics, as prepared by Hernán and Robins
for *Causal Inference: What If*, through the package causaldata.
"""

import numpy as np
import statsmodels.api as sm
from causaldata import nhefs_complete

import mest

data = nhefs_complete.load_pandas().data


class GeometricMean(mest.EstimatingEquationModel):
    """An estimator of your own needs its equations and nothing else."""

    param_names = ["geometric_mean", "geometric_sd"]

    def psi(self, params):
        resid = np.log(self.endog) - np.log(params[0])
        return np.column_stack([resid, resid**2 - np.log(params[1]) ** 2])

    def start_params(self):
        # 1 / geometric_sd solves the equations too, so start above one.
        return [self.endog.mean(), 2.0]


print(GeometricMean(data["wt71"]).fit().summary(), end="\n\n")

# A Poisson model of a binary outcome gives risk ratios, and needs the sandwich.
deaths = mest.GLM.from_formula("death ~ qsmk + sex + age", data, family=sm.families.Poisson())
print(deaths.fit().summary(), end="\n\n")

confounders = "sex + race + age + I(age**2) + smokeintensity + smokeyrs + wt71"
effect = mest.DoublyRobust.from_formula(f"wt82_71 ~ {confounders}", f"qsmk ~ {confounders}", data)
print(effect.fit().summary())
