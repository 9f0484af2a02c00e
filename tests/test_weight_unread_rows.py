"""Rows that a weight model does not fit keep their weights, whatever their covariates hold."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pipelines import assert_follows, design, least_squares
from plain_weights import own_chance, panel, so_far

import mest

BY_TIME = {"groups": "g", "time": "t"}


def with_baseline():
    """Every planned row, shuffled, with a first period in which everyone is seen."""
    data = panel()
    first = data[data.t == 0].assign(t=-1, seen=1, reached=True, y=lambda d: d.x)
    data = pd.concat([first, data], ignore_index=True).sample(frac=1, random_state=0)
    data = data.assign(seen=data.seen * data.reached, post=data.t >= 0)
    return data.assign(fitted=data.post & data.reached, y=data.y.fillna(0))


FULL = with_baseline()
GAPPY = FULL.assign(
    x=FULL.x.where(FULL.fitted),
    seen=FULL.seen.where(FULL.reached),
    post=(1.0 * FULL.post).where(FULL.reached),
)


def staying(data, formula="seen ~ x", **options):
    build = mest.ObservationWeights.from_formula
    return build(formula, data, at_risk="post", **BY_TIME, **options).fit()


def line(data, weights):
    return mest.GLM.from_formula("y ~ a", data, weights=weights).fit()


def gee(data, weights):
    struct = sm.cov_struct.Exchangeable()
    return mest.GEE.from_formula("y ~ a", "g", data, cov_struct=struct, weights=weights).fit()


def assert_same(results, expected):
    assert_allclose(results.summary_frame(), expected.summary_frame(), rtol=1e-6)


@pytest.mark.parametrize("missing", ["drop", "raise"])
def test_gaps_at_baseline_and_after_dropout_keep_their_weights(missing):
    fit, expected = (
        staying(GAPPY, stabilize="x > 0", missing=missing),
        staying(FULL, stabilize="x > 0"),
    )
    assert fit.n_dropped == 0
    pd.testing.assert_series_equal(fit.weights, expected.weights)
    assert (fit.weights[FULL.t < 0] == 1).all() and not fit.weights[~FULL.reached].any()
    pd.testing.assert_frame_equal(fit.balance(), expected.balance())
    assert_same(gee(GAPPY, fit), gee(FULL, expected))
    assert_same(gee(GAPPY.fillna(0), fit), gee(FULL, expected))


def test_arrays_may_have_those_gaps_and_no_others():
    def fit(x):
        keywords = {"groups": GAPPY.g, "time": GAPPY.t, "at_risk": GAPPY.post}
        return mest.ObservationWeights(GAPPY.seen, sm.add_constant(x), **keywords).fit()

    assert_allclose(fit(GAPPY.x).weights, staying(FULL).weights)
    with pytest.raises(mest.DataError, match="missing values in"):
        fit(GAPPY.x.where(GAPPY.t != 1))


@pytest.mark.parametrize(
    "options", [{}, {"method": "cbps"}, {"method": "entropy"}, {"continuous": True}], ids=str
)
def test_a_baseline_treatment_needs_only_baseline_values(options):
    def fit(data):
        build = mest.TreatmentWeights.from_formula
        return build("b ~ x", data, at_risk=data.t == 0, **BY_TIME, **options).fit()

    full = FULL.assign(b=FULL.dose if "continuous" in options else FULL.a)
    gappy = full.assign(x=full.x.where(full.t == 0), b=full.b.where(full.t == 0))
    pd.testing.assert_frame_equal(fit(gappy).balance(), fit(full).balance())
    assert_same(line(gappy, fit(gappy)), line(full, fit(full)))


def test_periods_as_levels_are_those_at_risk():
    fit = staying(GAPPY, "seen ~ x + C(t)", stabilize="C(t)")
    assert list(fit.params.index[:4]) == ["Intercept", "C(t)[T.1]", "C(t)[T.2]", "x"]
    data = FULL.assign(one=1.0 * (FULL.t == 1), two=1.0 * (FULL.t == 2))

    def pipeline(v):
        above, below = (
            own_chance(data, "seen", ["one", "two", *x], v * data.fitted) for x in ([], ["x"])
        )
        weights = data.seen * so_far(data, np.where(data.fitted, above / below, 1))
        return least_squares(design(data, "a"), data.y, v * weights)

    results = line(GAPPY, fit)
    assert_follows(results, pipeline, len(data), data.g)
    assert fit.predict(FULL).isna().equals(FULL.t < 0)
    stacked = mest.stack({"s": fit, "line": results}, GAPPY).fit()
    assert_allclose(stacked.bse[-2:], results.bse)
    file = io.BytesIO()
    fit.save(file)
    loaded = mest.load(io.BytesIO(file.getvalue()))
    assert_same(line(GAPPY, loaded), results)
    pd.testing.assert_series_equal(loaded.predict(FULL), fit.predict(FULL))


def test_gee_warns_if_the_rows_after_dropout_are_absent():
    present = FULL[FULL.reached]
    for weights in (staying(present), staying(FULL)):
        with pytest.warns(mest.MestWarning, match="depends on who was seen"):
            gee(present, weights)
    # Plans of different lengths are no sign of it.
    shorter = FULL[(FULL.t < 2) | (FULL.g % 2 == 0)]
    assert "give" not in str(gee(shorter, staying(shorter)).summary())


def test_unseen_outcomes_may_be_filled_afterwards():
    gappy = GAPPY.assign(y=FULL.y.where(FULL.seen == 1))
    fit = staying(gappy, "y.notna() ~ x")
    assert_same(gee(gappy.fillna({"y": 0}), fit), gee(FULL, staying(FULL)))
    with pytest.raises(mest.DataError, match=r"put y.notna\(\) in a column of its own"):
        gee(gappy.assign(y=2 * gappy.y), fit)


def test_such_gaps_change_nothing_in_a_survey_or_the_jackknife():
    def fit(data, formula):
        data = data.assign(sw=1 + data.g % 3, psu=data.g // 5, late=1.0 * (data.t == 2))
        data = data.assign(middle=1.0 * (data.t == 1))
        survey = mest.Survey(data, weights="sw", psu="psu")
        return line(data, staying(data, formula, survey=survey))

    results, expected = fit(GAPPY, "seen ~ x + C(t)"), fit(FULL, "seen ~ x + middle + late")
    assert_same(results, expected)
    assert_same(*(own.get_robustcov_results("jackknife") for own in (results, expected)))
