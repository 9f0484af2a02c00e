"""Fits that hold the classes and parts which the everyday ones do not."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from saved.make_fixtures import DATA, centred, mean_at_one, residual
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import mest

ROWS = DATA.assign(
    sw=0.5 + DATA.g % 3,
    fw=1 + DATA.t % 2,
    level=np.digitize(DATA.y, [0.5, 2]),
    share=1 / (1 + np.exp(-DATA.y / 3)),
    over=DATA.c * (1 + DATA.t % 3),
    gap=DATA.w.where(DATA.index % 17 > 0),
    r=smf.ols("d ~ iv", DATA).fit().resid,
    m=smf.ols("d ~ iv", DATA).fit().fittedvalues ** 2 + 1,
)
TIGHT = {"disp": 0, "method": "bfgs", "gtol": 1e-9, "maxiter": 1000}


class Shrunk(mest.GLM):
    def __init__(self, endog, exog, strength=1.0, **kwargs):
        super().__init__(endog, exog, **kwargs)
        self.strength, self._pattern = strength, np.arange(self.exog.shape[1])
        self._penalty = self.penalty

    def penalty(self, params):
        return self.strength * self._pattern * params / self.nobs

    def psi(self, params):
        return super().psi(params) - self._penalty(params)


class Holding(mest.RLM):
    def __init__(self, endog, exog, **kwargs):
        super().__init__(endog, exog, **kwargs)
        self.earlier = {"fit": mest.GLM(endog, exog).fit(), "model": mest.Moments(endog)}

    def start_params(self):
        spread = self.earlier["model"].fit().params["variance"] ** 0.5
        return [*self.earlier["fit"].params, spread]


class Normal(GenericLikelihoodModel):
    def loglikeobs(self, params):
        return -((self.endog - self.exog @ params) ** 2) / 2


def unit_sum(params, data, shift):
    return [(data.y - shift - params[0]).sum()]


def two_means(params, data):
    return [data.y - params[0], data.d + 1.5 - params[0]]


def below(params, data):
    return (data.y <= params[0]) - 0.5


def below_smoothly(params, data):
    return 0.5 * np.tanh((params[0] - data.y) / 0.5)


def spread(params, models, data):
    return models["m"].scale + 0 * data.x - params[0]


def squared_fit(models, data):
    return models["first"].predict() ** 2 + 1


def alone(fit, *target):
    return lambda: mest.stack({"m": fit()}, ROWS, *target).fit()


def after_first(fit, *target, **inputs):
    def stacked():
        models = {"first": smf.ols("d ~ iv", ROWS).fit(), "m": mest.depends(fit(), **inputs)}
        return mest.stack(models, ROWS, *target).fit()

    return stacked


def gee(structure, *, fit=(), **kwargs):
    return lambda: mest.GEE.from_formula(
        "y ~ x", "g", ROWS[::-1], cov_struct=structure(), **kwargs
    ).fit(**dict(fit))


def rarer_fits():
    families, structures = sm.families, sm.cov_struct
    design, mean = sm.add_constant(ROWS[["x"]]), (mean_at_one, ["mean"])
    residuals, squares = {"r": residual}, {"m": squared_fit}
    return {
        "own attributes": lambda: Shrunk.from_formula(
            "c ~ x + gap", ROWS, family=families.Poisson(), strength=9.0, exposure="p"
        ).fit(),
        "own results": lambda: Holding.from_formula("y ~ x", ROWS).fit(),
        "operators": lambda: mest.GLM.from_formula(
            "y ~ C(f, Sum) + I((x > 0) & (w > 0)) + I(z + b) + standardize(p)", ROWS
        ).fit(),
        "logged offset": lambda: mest.GLM.from_formula(
            "c ~ x", ROWS, family=families.Poisson(), offset=np.log(ROWS.p)
        ).fit(cov_type="cluster", cov_kwds={"groups": "g"}),
        "per unit": lambda: mest.FunctionModel(
            unit_sum, ROWS, ["m"], args=(1.0,), per_unit=True, groups="g", freq_weights="fw"
        ).fit(),
        "function gmm": lambda: mest.FunctionModel(
            two_means, ROWS, ["m"], overidentified=True
        ).fit(),
        "jumps": lambda: mest.FunctionModel(below, ROWS, ["median"]).fit([1.0]),
        "smooth psi": lambda: mest.FunctionModel(
            below, ROWS, ["median"], smooth_psi=below_smoothly
        ).fit([1.0]),
        "survey": lambda: mest.GLM.from_formula(
            "y ~ x",
            ROWS,
            survey=mest.Survey(ROWS, weights="sw", psu="g").calibrate("1", {"Intercept": 900}),
        ).fit(),
        "jackknife": lambda: mest.GLM.from_formula("y ~ x", ROWS, groups="g").fit(
            cov_type="jackknife"
        ),
        "bootstrap": lambda: (
            mest.GLM.from_formula("y ~ x", ROWS)
            .fit(cov_type="bootstrap", cov_kwds={"reps": 9, "seed": 0})
            .transform(np.exp)
        ),
        "dropped": lambda: mest.FunctionModel(centred, ROWS, ["m"], missing="drop").fit(),
        "cells": lambda: mest.Moments.from_formula("y ~ f", ROWS, statistics="cv").fit(),
        "mad": lambda: mest.RLM.from_formula(
            "y ~ x", ROWS, M=sm.robust.norms.TukeyBiweight(), scale_est="mad"
        ).fit(),
        "weighted intercepts": lambda: mest.RandomInterceptLogit.from_formula(
            "b ~ x", ROWS, groups="g", weights="sw", freq_weights="fw"
        ).fit(),
        "clipped": lambda: mest.DoublyRobust.from_formula(
            "b ~ x", "z ~ x", ROWS, family=families.Binomial(), estimand="ATT", clip=0.3
        ).fit(),
        "three arms": lambda: mest.DoublyRobust.from_formula(
            "y ~ f + x", "f ~ x", ROWS, reference="b", estimand="ATT", treated="c"
        ).fit(),
        "glm margins": lambda: (
            mest.GLM.from_formula("c + fw ~ x", ROWS, family=families.Binomial())
            .fit()
            .get_margeff()
        ),
        "margins by level": lambda: (
            mest.GLM.from_formula("c ~ x + f", ROWS, family=families.Poisson())
            .fit()
            .margins({"x": [0, 1]}, by="f")
        ),
        "curves": lambda: mest.KaplanMeier.from_formula(
            "p ~ f", ROWS, status="level", cause=1, times=[1, 1.5], statistic="risk"
        ).fit(),
        "cox": lambda: mest.CoxPH.from_formula(
            "c ~ x + f", ROWS, status="b", strata="z", offset="w", freq_weights="fw"
        ).fit(),
        "standardised survival": lambda: (
            mest.CoxPH.from_formula("p ~ x + z", ROWS, status="b", entry=ROWS.p / 3 * (ROWS.w > 0))
            .fit()
            .margins({"z": [0, 1]}, by="f", times=[0, 1.5])
        ),
        "gee options": gee(
            structures.Exchangeable, fit={"bread": "observed", "ddof_scale": 0}, freq_weights="fw"
        ),
        "fixed correlation": gee(lambda: 0.7 * np.eye(5) + 0.3, time="t"),
        "equivalence": gee(lambda: structures.Equivalence(labels=ROWS.t.to_numpy()[::-1] // 3)),
        "weightless rows": gee(
            lambda: structures.Stationary(max_lag=1, grid=False),
            time="t",
            weights=(ROWS.index % 7 > 0) * 1.0,
        ),
        "negative binomial": alone(lambda: smf.negativebinomial("over ~ x", ROWS).fit(**TIGHT)),
        "multinomial": alone(lambda: smf.mnlogit("level ~ x", ROWS).fit(disp=0)),
        "ordered": alone(lambda: OrderedModel(ROWS.level, ROWS[["x"]]).fit(**TIGHT)),
        "beta": alone(lambda: BetaModel.from_formula("share ~ x", ROWS).fit(**TIGHT), *mean),
        "zero inflated": alone(lambda: sm.ZeroInflatedPoisson(ROWS.over, design).fit(**TIGHT)),
        "hurdle": alone(lambda: HurdleCountModel(ROWS.c, design).fit(**TIGHT)),
        "likelihood": alone(lambda: Normal(ROWS.y, design).fit(**TIGHT)),
        "some rows": alone(lambda: smf.ols("gap ~ x + C(f)", ROWS).fit(), *mean),
        "columns": alone(lambda: sm.OLS(ROWS.y, design).fit(), *mean),
        "scale": alone(lambda: smf.ols("y ~ x", ROWS).fit(), spread, ["spread"]),
        "stacked quantiles": alone(lambda: mest.QuantReg.from_formula("y ~ x", ROWS).fit(), *mean),
        "stacked gmm": alone(
            lambda: mest.IV.from_formula("y ~ x", ROWS, instruments="x + iv").fit(gmm=True)
        ),
        "stacked causal": alone(lambda: mest.IPW.from_formula("y", "z ~ x", ROWS).fit()),
        "control function": after_first(
            lambda: mest.GLM.from_formula("y ~ x + r", ROWS).fit(), *mean, columns=residuals
        ),
        "generated instruments": after_first(
            lambda: mest.IV.from_formula("y ~ m + d", ROWS, instruments="m + iv:r").fit(),
            columns=squares | residuals,
        ),
        "generated weights": after_first(
            lambda: smf.wls("y ~ x", ROWS, weights=1 / ROWS.m).fit(), columns=squares
        ),
        "generated offset": after_first(
            lambda: smf.poisson("c ~ x", ROWS, offset=ROWS.m).fit(disp=0), offset=squared_fit
        ),
    }
