"""What a refit would get wrong in silence."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same, simulated
from resampled import bootstrap_samples

import mest

DATA = simulated(80)
GLM = mest.GLM.from_formula


def test_a_correlation_that_is_not_positive_definite_is_a_failed_replicate():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(20), [2, 2, 2, 5] * 5)
    data = simulated()[: len(groups)].assign(g=groups)
    data["y"] = rng.normal(size=20)[groups] + 0.2 * rng.normal(size=len(groups))

    def model(rows):
        return mest.GEE.from_formula("y ~ 1", "g", rows, cov_struct=sm.cov_struct.Exchangeable())

    def by_hand(rows):
        try:
            return model(rows).fit().params.iloc[0]
        except mest.MestError:
            return np.nan

    with pytest.warns(mest.MestWarning, match="replicates failed.*not positive definite"):
        results = model(data).fit(cov_type="bootstrap", cov_kwds={"reps": 12, "seed": 3})
    expected = [by_hand(rows) for rows in bootstrap_samples(data, "g", 12, 3)]
    np.testing.assert_allclose(results.replicates.iloc[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
@pytest.mark.parametrize(
    "groups, cov_type, cov_kwds",
    [
        (None, "cluster", {"groups": "g"}),
        ("g", "cluster", {"groups": DATA.g // 2}),
        (None, "HAC", {"maxlags": 2}),
    ],
)
def test_refits_do_not_drop_the_dependence_in_cov_kwds(method, groups, cov_type, cov_kwds):
    results = GLM("y ~ x", DATA, groups=groups).fit(cov_type=cov_type, cov_kwds=cov_kwds)
    with pytest.raises(mest.DataError, match="as a cluster.*Give the model groups="):
        results.get_robustcov_results(method)


@pytest.mark.parametrize("cov_kwds", [{}, {"groups": "g"}])
def test_clusters_that_are_the_models_groups_are_resampled(cov_kwds):
    model = GLM("y ~ x", DATA, groups="g")
    results = model.fit(cov_type="cluster", cov_kwds=cov_kwds)
    assert_same(results.get_robustcov_results("jackknife"), model.fit(cov_type="jackknife"))


@pytest.mark.parametrize(
    "formula, term",
    [
        ("y.rank() ~ x", "y.rank"),
        ("y ~ x.rank(pct=True)", "x.rank"),
        ("I(y > y.median()) ~ x", "y.median"),
    ],
)
def test_a_term_that_reads_other_rows_is_said_to_be_held_fixed(formula, term):
    results = GLM(formula, DATA, groups="g").fit()
    for fit in (results, mest.stack({"m": results}, DATA).fit()):
        with pytest.warns(mest.MestWarning, match=f"whole sample's values of .*{term}"):
            assert "whole sample's" in str(fit.get_robustcov_results("jackknife").summary())


def test_terms_of_a_rows_own_values_draw_no_remark():
    def doubled(values):
        return 2 * values

    outside = DATA.w.to_numpy()  # noqa: F841  (the formula reads it)
    model = GLM("doubled(y) ~ center(x) + C(f) + outside + p.clip(0, 1)", DATA, groups="g")
    results = model.fit(cov_type="jackknife")
    assert "whole sample's" not in str(results.summary())


def test_so_is_one_of_a_causal_estimator():
    model = mest.IPW.from_formula("y", "z ~ x.rank()", DATA, groups="g")
    with pytest.warns(mest.MestWarning, match="whole sample's values of 'x.rank"):
        model.fit(cov_type="jackknife")
