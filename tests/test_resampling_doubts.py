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
