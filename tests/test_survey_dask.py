"""A design on Dask gives what it gives in memory."""

import pickle
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same
from surveyed import design_of, facts_of, households

import mest

dd = pytest.importorskip("dask.dataframe")

DATA = households().reset_index(drop=True)
DATA["psu"] = "p" + DATA.psu.astype(str)
PARTS = dd.from_pandas(DATA, npartitions=3)
regress = partial(mest.GLM.from_formula, "y ~ x")

MODELS = {
    "GLM": partial(mest.GLM.from_formula, "b ~ x + f", family=sm.families.Binomial()),
    "function": partial(mest.FunctionModel, lambda p, d: d.y - p[0], param_names=["mean"]),
    "causal": partial(mest.DoublyRobust.from_formula, "y ~ x", "z ~ x"),
    "GEE": lambda data, **kwargs: mest.GEE.from_formula(
        "y ~ x", "g", data, cov_struct=sm.cov_struct.Exchangeable(), **kwargs
    ),
}


@pytest.mark.parametrize(
    "name, options",
    [
        *((name, {}) for name in MODELS),
        ("GLM", {"psu": None, "fpc": None}),
        ("GLM", {"strata": None, "weights": None, "fpc": None, "psu": "cluster"}),
        ("GLM", {"psu": "half", "fpc": None, "lonely": "adjust"}),
    ],
)
def test_a_domain_has_the_errors_that_it_has_in_memory(name, options):
    def fit(data):
        data = data.assign(half=(data.cluster % 2) * (data.stratum > 1))
        domain = data[(data.cluster % 7 > 0) & (data.stratum < 4)]
        return MODELS[name](domain, survey=design_of(data, **options)).fit()

    results, expected = fit(PARTS), fit(DATA)
    assert_same(results, expected, 1e-6)
    for label in ("Strata", "PSUs", "Population size", "Domain size", "Design df", "Inference"):
        assert facts_of(results)[label] == facts_of(expected)[label]
    if name == "GEE":
        with pytest.raises(mest.MestError, match="groups on Dask"):
            results.design_effects()
    else:
        np.testing.assert_allclose(
            results.design_effects(True), expected.design_effects(True), 1e-6
        )
    assert_same(pickle.loads(pickle.dumps(results)), expected, 1e-6)


def test_one_psu_gives_no_error():
    with pytest.warns(mest.MestWarning, match="single PSUs"):
        results = regress(PARTS[PARTS.cluster == 7], survey=design_of(PARTS)).fit()
    assert results.bse.isna().all()


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: design_of(PARTS, weights=DATA.wt), "names of its columns"),
        (lambda: design_of(PARTS, weights="wtt"), "Did you mean 'wt'"),
        (lambda: design_of(PARTS, weights=None), "Pass weights="),
        (lambda: design_of(PARTS, fpc="c"), "fpc varies"),
        (lambda: design_of(PARTS, psu="stratum"), "only one PSU"),
        (lambda: design_of(PARTS.assign(psu=PARTS.t.where(PARTS.t > 0))), "'psu' is missing"),
        (lambda: design_of(PARTS, replicates=["x", "w"]), "not available on Dask"),
        (lambda: design_of(PARTS).calibrate("x", {}), "Dask DataFrame"),
        (lambda: regress(PARTS, survey=design_of(DATA)), "Survey's are in memory"),
        (lambda: regress(DATA, survey=design_of(PARTS)), "model's data are in memory"),
        (lambda: regress(PARTS, survey=design_of(PARTS), weights="p"), "conflicts"),
        (lambda: regress(PARTS, survey=design_of(PARTS), groups="psu"), "several PSUs"),
        (lambda: regress(PARTS, survey=design_of(PARTS[PARTS.cluster > 0])).fit(), "design lacks"),
        (lambda: regress(PARTS, survey=design_of(PARTS[PARTS.x > 0])).fit(), "more rows"),
    ],
)
def test_what_dask_cannot_do_is_refused_by_name(call, words):
    with pytest.raises(mest.DataError, match=words):
        call()
