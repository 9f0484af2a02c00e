"""What an error of inference advises must work on the input that raised it."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import Logistic, function_model, simulated

import mest
from mest import GLM

DATA = simulated(60).assign(g=lambda d: d.g // 2, year=np.arange(60) % 10)
PANEL = GLM.from_formula("y ~ x + C(g)", DATA, groups="g")
SQUARE = GLM.from_formula("y ~ x", DATA[:2])
IV = mest.IV.from_formula("y ~ d", DATA, instruments="iv + w")
OUTLIER = GLM.from_formula("y ~ x", DATA.assign(x=DATA.x.where(DATA.index > 0, 1e8)))
# The first row's derivative outweighs the whole, as it can under a redescending psi.
OVERSHOOTING = function_model(
    lambda p, d: d.y - p[0] * np.where(d.order == 0, 90, -1), DATA.assign(order=DATA.index), 1
)


def fit(model, cov_type, **options):
    return lambda **changes: model.fit(**{"cov_type": cov_type, "cov_kwds": options, **changes})


def naming(cov_type, **options):
    return f"'{cov_type}'", {"cov_type": cov_type, "cov_kwds": options}


NO_CORRECTION = "use_correction=False"
CASES = {
    "HC1 on few clusters": (fit(PANEL, "HC1"), [naming("cluster")]),
    "HC1 on few rows": (fit(SQUARE, "HC1"), [naming("HC0")]),
    "cluster factor": (
        fit(SQUARE, "cluster", groups=[0, 1]),
        [(NO_CORRECTION, {"cov_kwds": {"groups": [0, 1], "use_correction": False}})],
    ),
    "HAC factor": (
        fit(PANEL, "HAC", maxlags=1, use_correction=True),
        [(NO_CORRECTION, {"cov_kwds": {"maxlags": 1, "use_correction": False}})],
    ),
    "no df": (lambda use_t=True: SQUARE.fit(use_t=use_t), [("use_t=False", {"use_t": False})]),
    "leverage of one": (fit(OUTLIER, "HC2"), [naming("HC0")]),
    "leverage above one": (fit(OVERSHOOTING, "HC2"), [naming("HC3")]),
    "the other df": (
        fit(PANEL, "HC2", df="tilde"),
        [
            naming("fay-graubard", df="tilde"),
            ("satterthwaite", {"cov_kwds": {"df": "satterthwaite"}}),
        ],
    ),
    "no model": (fit(Logistic.from_formula("b ~ x", DATA), "nonrobust"), [naming("HC0")]),
    "one step": (fit(IV, "windmeijer"), [("gmm=True", {"gmm": True}), naming("HC0")]),
    "repeated times": (
        fit(GLM.from_formula("y ~ x", DATA), "HAC", time="year", maxlags=1),
        [
            naming("hac-panel", groups="g", time="year", maxlags=1),
            naming("hac-groupsum", time="year", maxlags=1),
        ],
    ),
}


@pytest.mark.filterwarnings("ignore::mest.MestWarning")
@pytest.mark.parametrize("name", CASES)
def test_every_named_remedy_works(name):
    call, remedies = CASES[name]
    with pytest.raises(mest.DataError) as raised:
        call()
    message = str(raised.value)
    for words, changes in remedies:
        assert words in message
        assert np.isfinite(call(**changes).params).all()
    named = set(re.findall(r"'(?:HC\d|cluster|fay-graubard|hac-\w+)'", message))
    assert named <= {words for words, _ in remedies}


def test_predictions_and_transforms_without_rows_need_no_remedy():
    model = GLM.from_formula("y ~ x + w", DATA, groups="g")
    results = model.fit(cov_type="HC2", cov_kwds={"df": "satterthwaite"})
    predicted, product = results.get_prediction(DATA[:2]), results.transform(lambda p: p[1] * p[2])
    results.remove_data()
    with pytest.warns(mest.MestWarning, match="stand in"):
        np.testing.assert_allclose(results.get_prediction(DATA[:2]).se, predicted.se)
    with pytest.warns(mest.MestWarning, match="stand in"):
        again = results.transform(lambda p: p[1] * p[2])
    np.testing.assert_allclose(again.bse, product.bse)
    assert again.df_inference.item() == results.df_inference.min()
    assert results.transform(lambda p: 2 * p[1]).df_inference.item() == results.df_inference["x"]


def test_model_based_margins_hold_the_covariates_fixed():
    results = GLM.from_formula("b ~ x + w", DATA, family=sm.families.Binomial())
    margins = results.fit(cov_type="nonrobust").get_margeff()
    expected = sm.Logit.from_formula("b ~ x + w", DATA).fit(disp=0).get_margeff()
    np.testing.assert_allclose(margins.bse, expected.margeff_se, rtol=1e-5)
    assert "covariates as fixed" in margins.summary().notes[0]


@pytest.mark.parametrize("kind", ["built in", "written"])
def test_fay_graubards_warning_names_the_recommendation(kind):
    data = sm.datasets.grunfeld.load_pandas().data
    model = GLM.from_formula("invest ~ I(value + 1e4) + capital", data, groups="firm")
    if kind == "written":
        x, y = model.exog, model.endog
        model = function_model(lambda p, d: x * (y - x @ p)[:, None], data, 3, groups="firm")
    with pytest.warns(mest.MestWarning, match="'HC2', cov_kwds={'df': 'satterthwaite'}"):
        model.fit(cov_type="fay-graubard")
    results = model.fit(cov_type="HC2", cov_kwds={"df": "satterthwaite"})
    assert np.isfinite(results.df_inference).all()


def test_windmeijer_after_a_clustered_weight():
    results = IV.fit(gmm=True, cov_type="cluster", cov_kwds={"groups": "year"})
    with pytest.raises(mest.DataError, match="give the model groups="):
        results.get_robustcov_results("windmeijer")
    model = mest.IV.from_formula("y ~ d", DATA, instruments="iv + w", groups="year")
    np.testing.assert_allclose(model.fit(gmm=True, cov_type="windmeijer").params, results.params)
