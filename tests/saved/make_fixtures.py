"""Writes the fixture of the current format: python -m saved.make_fixtures, from the tests folder.

A fixture is written once, when its format is introduced, and never again.
"""

import gzip
import pickle
from contextlib import suppress
from pathlib import Path

import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import Logistic, simulated

import mest

DATA = simulated(100)[["y", "x", "z", "b", "c", "d", "iv", "w", "f", "g", "t", "p"]]
NEW_ROWS = {"x": [0.1, 0.5], "f": ["b", "c"], "d": [0.0, 1.0], "p": [1.0, 2.0]}


def mean_at_one(params, models, data):
    return models["m"].predict(x=1) - params[0]


def centred(params, data):
    return data.y - params[0]


def residual(models, data):
    return data.d - models["first"].predict()


def two_stages():
    first = smf.ols("d ~ iv", DATA).fit()
    second = smf.ols("y ~ x + r", DATA.assign(r=first.resid)).fit()
    models = {"first": first, "m": mest.depends(second, columns={"r": residual})}
    return mest.stack(models, DATA, mean_at_one, ["mean"]).fit()


def without_rows(results):
    results.remove_data()
    return results


def fits():
    poisson, grid = sm.families.Poisson(), sm.cov_struct.Autoregressive(grid=True)
    satterthwaite = {"cov_type": "HC2", "cov_kwds": {"df": "satterthwaite"}}
    return {
        "subclass": lambda: Logistic.from_formula("b ~ x", DATA).fit(),
        "function": lambda: mest.FunctionModel(centred, DATA, ["mean"], groups="g").fit(),
        "lambda": lambda: mest.FunctionModel(lambda p, d: d.y - p[0], DATA, ["mean"]).fit(),
        "moments": lambda: mest.Moments(DATA.y, ["skewness"]).fit(),
        "ratio": lambda: mest.Ratio(DATA.y, DATA.p).fit().transform(lambda p: 1 / p[2]),
        "glm": lambda: mest.GLM.from_formula(
            "c ~ bs(x, df=4) + f + np.log(p)", DATA, family=poisson, groups="g"
        ).fit(**satterthwaite),
        "no rows": lambda: without_rows(mest.GLM.from_formula("y ~ center(x)", DATA).fit()),
        "margins": lambda: Logistic.from_formula("b ~ x", DATA).fit().get_margeff(),
        "gee": lambda: mest.GEE.from_formula(
            "c ~ x", "g", DATA, time="t", family=poisson, cov_struct=grid
        ).fit(),
        "iv": lambda: mest.IV.from_formula("y ~ d", DATA, instruments="iv + w").fit(gmm=True),
        "rlm": lambda: mest.RLM.from_formula("y ~ x", DATA).fit(),
        "quantile": lambda: mest.Quantile(DATA.y, [0.3, 0.6]).fit(),
        "quantreg": lambda: mest.QuantReg.from_formula("y ~ x", DATA).fit(),
        "random intercept": lambda: mest.RandomInterceptLogit.from_formula(
            "b ~ x", DATA, groups="g"
        ).fit(),
        "stack": two_stages,
        "doubly robust": lambda: mest.DoublyRobust.from_formula("y ~ x", "z ~ x", DATA).fit(),
        "ipw": lambda: mest.IPW.from_formula("y", "z ~ x", DATA).fit(),
        "g-formula": lambda: mest.GFormula.from_formula("y ~ z * x", "z", DATA).fit(),
    }


def record(name, results):
    """The saved bytes, and as plain lists what the results gave when they were saved."""
    corrected = predictions = None
    if name not in ("lambda", "no rows"):
        corrected = results.get_robustcov_results("HC3").bse.tolist()
    with suppress(mest.MestError):
        predictions = results.predict(NEW_ROWS).tolist()
    return (
        pickle.dumps(results),
        results.summary_frame().to_numpy().tolist(),
        corrected,
        predictions,
    )


if __name__ == "__main__":
    from saved import make_fixtures  # so that the functions are saved under an importable name

    from mest.saving.saved import FORMAT

    records = {name: record(name, fit()) for name, fit in make_fixtures.fits().items()}
    with open(Path(__file__).with_name(f"format{FORMAT}.pickle.gz"), "xb") as file:
        file.write(gzip.compress(pickle.dumps(records, protocol=4), mtime=0))
