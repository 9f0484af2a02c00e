"""Cox models under survey designs and resampling."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_cov, assert_matches, assert_same
from test_cox import DATA, EVERYTHING, TIES, R, cox, lung

import mest

ARMS = {"a": [0, 1]}
ROWS = DATA.assign(site=DATA.index % 12, region=DATA.index % 3)


def analyses(data, ties="efron", **options):
    """The fit under estimated weights, and its standardised survival."""
    cov = options.pop("cov", {})
    treated = mest.TreatmentWeights.from_formula("a ~ x + u", data, **options).fit()
    fit = cox(data, weights=treated, ties=ties, **EVERYTHING, **options).fit(**cov)
    return fit, fit.margins(ARMS, "f", times=[0, 3])


def estimates(data, ties):
    return np.concatenate([results.params for results in analyses(data, ties)])


@TIES
def test_surveys_against_r(ties):
    data = lung().assign(layer=lambda d: d.inst % 3)
    survey = mest.Survey(data, weights="w", psu="inst", strata="layer")
    results = cox(data[data.age > 50], "months ~ age + sex", survey=survey, ties=ties).fit()
    expected = R[f"design {ties}"]
    assert_matches(results, expected["params"], expected["cov"], 1e-7)
    if ties == "breslow":  # R's replicates keep the rows that are left out among Efron's ties
        expected = R["replicated breslow"]
        replicated = results.get_robustcov_results("jackknife")
        assert_matches(replicated, expected["params"], expected["cov"], 1e-6)


def test_margins_follow_a_design():
    survey = mest.Survey(ROWS, weights="sw", psu="site", strata="region")
    found = cox(ROWS, survey=survey).fit().margins(ARMS, times=3)
    totals = cox(ROWS, weights="sw", groups="site").fit().margins(ARMS, times=3).influence()
    centred = totals - totals.groupby(totals.index % 3).transform("mean")
    assert_cov(found.cov_params(), 4 / 3 * centred.T @ centred, 1e-9)
    assert (found.df_inference == 9).all() and len(found.plot_survival().axes[0].lines) == 2


def test_replicate_weights_of_zero_leave_efrons_ties():
    columns = {f"r{site}": ROWS.sw * (ROWS.site != site) * 12 / 11 for site in range(12)}
    data = ROWS.assign(**columns)
    survey = mest.Survey(data, weights="sw", replicates=list(columns), method="jk1")
    expected = cox(data, weights="sw", groups="site").fit(cov_type="jackknife")
    assert_same(cox(data, survey=survey).fit(), expected, 1e-7)


@TIES
def test_the_jackknife_refits_without_each_group(ties):
    found = analyses(ROWS, ties, groups="site", cov={"cov_type": "jackknife"})
    expected = [estimates(ROWS[ROWS.site != site], ties) for site in range(12)]
    np.testing.assert_allclose(np.hstack([r.replicates for r in found]), expected, atol=1e-7)


@TIES
def test_the_bootstrap_refits_on_resampled_rows(ties):
    cov = {"cov_type": "bootstrap", "cov_kwds": {"reps": 20, "seed": 1}}
    found = np.hstack([results.replicates for results in analyses(ROWS, ties, cov=cov)])
    rng = np.random.default_rng(1)
    for replicate in found[:3]:
        drawn = ROWS.iloc[rng.integers(len(ROWS), size=len(ROWS))].reset_index(drop=True)
        np.testing.assert_allclose(replicate, estimates(drawn, ties), atol=1e-7)


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
def test_resampled_counts_equal_expanded_rows(cov_type):
    options = {"reps": 20, "seed": 0} if cov_type == "bootstrap" else {}
    data = DATA[:60]
    expanded = data.loc[data.index.repeat(data.fw)].reset_index(drop=True)
    models = cox(data, freq_weights="fw"), cox(expanded)
    assert_same(*(model.fit(cov_type=cov_type, cov_kwds=options) for model in models), 1e-7)


def test_a_stacked_phreg_is_resampled_alike():
    fit = sm.PHReg(DATA.time, DATA[["a", "x"]], DATA.died, ties="efron").fit()
    cov = {"cov_type": "bootstrap", "cov_kwds": {"reps": 20, "seed": 0}}
    assert_same(mest.stack({"m": fit}, DATA).fit(**cov), cox().fit(**cov), 1e-7)
