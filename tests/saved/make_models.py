"""Writes every kind of model, with and without its rows, as one release saved it.

Run `python -m saved.make_models NAME` from the tests folder, with that release importable. Like
any fixture, the file is never written again. A name that starts with "rarer" gets the fits of
rarer.py, and one that starts with "models" the others. A fit that the release fails at is left out.

models1 and rarer1 are from commit 3ee1293, and rarer1-last from the last that wrote format 1.
"""

import gzip
import io
import pickle
import sys
from pathlib import Path

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from saved.make_fixtures import DATA, fits
from saved.rarer import rarer_fits

import mest

ROWS = DATA.assign(sw=0.5 + DATA.g % 3, fw=1 + DATA.t % 2, late=DATA.t // 3)
NEW_ROWS = ROWS.iloc[[3, 40, 77]]


def treatment_weights(models, data):
    p = models["e"].predict()
    return data.z / p + (1 - data.z) / (1 - p)


def weighted_stack():
    e = mest.GLM.from_formula("z ~ x", ROWS, family=sm.families.Binomial()).fit()
    msm = smf.wls("y ~ z", ROWS, weights=treatment_weights({"e": e}, ROWS)).fit()
    return mest.stack({"e": e, "msm": mest.depends(msm, weights=treatment_weights)}, ROWS).fit()


def adapters():
    models = {
        "logit": smf.logit("b ~ x", ROWS).fit(disp=0),
        "counts": smf.poisson("c ~ x", ROWS, exposure=ROWS.p).fit(disp=0),
        "cox": smf.phreg("p ~ x", ROWS, status="b").fit(),
        "gee": smf.gee("y ~ x", "g", ROWS, cov_struct=sm.cov_struct.Exchangeable()).fit(),
    }
    return mest.stack(models, ROWS, groups="g").fit()


def gee(structure, **kwargs):
    return lambda: mest.GEE.from_formula("y ~ x", "g", ROWS, cov_struct=structure, **kwargs).fit()


def more_fits():
    families, structures, glm = sm.families, sm.cov_struct, mest.GLM.from_formula
    return {
        "probit": lambda: glm(
            "b ~ x + f", ROWS, family=families.Binomial(families.links.Probit()), weights="sw"
        ).fit(bread="expected"),
        "exposure": lambda: glm(
            "c ~ x", ROWS, family=families.Poisson(), exposure="p", freq_weights="fw"
        ).fit(),
        "trials": lambda: glm("c + fw ~ x", ROWS, family=families.Binomial()).fit(),
        "arrays": lambda: mest.GLM(ROWS.y, ROWS[["x", "w"]], var_weights=ROWS.sw).fit(),
        "2sls": lambda: mest.IV.from_formula("y ~ d", ROWS, instruments="iv", groups="g").fit(),
        "independence": gee(None),
        "exchangeable": gee(structures.Exchangeable(), weights="sw"),
        "stationary": gee(structures.Stationary(max_lag=1, grid=True), time="t"),
        "unstructured": gee(structures.Unstructured(), time="t"),
        "nested": gee(structures.Nested(), dep_data="0 + late"),
        "off the grid": gee(structures.Autoregressive(grid=False), time="t"),
        "weighted stack": weighted_stack,
        "adapters": adapters,
    }


USES = {
    "table": lambda results: results.summary_frame(),
    "prediction": lambda results: results.get_prediction(NEW_ROWS).summary_frame(),
    "leverage": lambda results: results.get_robustcov_results("HC3").bse,
    "margins": lambda results: results.get_margeff().summary_frame(),
    "refit": lambda results: results.model.fit().summary_frame(),
}


def record(results, remove_data):
    """The saved bytes, and what each use gave once they were loaded, where it was not refused."""
    file, answers = io.BytesIO(), {}
    results.save(file, remove_data=remove_data)
    for name, use in USES.items():
        try:
            answers[name] = np.asarray(use(mest.load(io.BytesIO(file.getvalue())))).tolist()
        except mest.MestError:
            continue
    return file.getvalue(), answers


if __name__ == "__main__":
    from saved import make_models  # so that the functions are saved under an importable name

    records, is_rarer = {}, sys.argv[1].startswith("rarer")
    for name, fit in (rarer_fits() if is_rarer else fits() | make_models.more_fits()).items():
        try:
            results = fit()
            records |= {(name, bare): record(results, bare) for bare in (False, True)}
        except Exception as error:
            print(f"Left out {name!r}: {error}")
    with open(Path(__file__).with_name(f"{sys.argv[1]}.pickle.gz"), "xb") as file:
        file.write(gzip.compress(pickle.dumps(records, protocol=4), mtime=0))
