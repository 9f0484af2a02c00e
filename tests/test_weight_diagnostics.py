"""The weight models' balance, effective sizes, plots and summaries, and their bad input."""

import itertools

import numpy as np
import pandas as pd
import pytest
from plain_weights import cohort, panel
from scipy.special import expit

import mest

DATA, PANEL = cohort(), panel()
COLUMNS, TERMS = ["x", "w", "v"], "x + w + v"
BY_TIME = {"groups": "g", "time": "t"}


def treatment(formula, data=DATA, **options):
    return mest.TreatmentWeights.from_formula(formula, data, **options).fit()


def observation(formula, data=DATA, **options):
    return mest.ObservationWeights.from_formula(formula, data, **options).fit()


def difference(x, arms, weighted):
    """Each holds a vector of weights for each arm, with zeros outside it."""
    spread = np.sqrt(np.mean([np.cov(x, aweights=arm, ddof=0) for arm in arms]))
    means = [np.average(x, weights=arm) for arm in weighted]
    gaps = [second - first for first, second in itertools.combinations(means, 2)]
    return (gaps[0] if len(gaps) == 1 else np.abs(gaps).max()) / spread


def assert_balance(table, data, arms, weighted):
    expected = [[difference(data[c], arms, w) for w in (arms, weighted)] for c in table.index]
    assert list(table.columns) == ["unweighted", "weighted"] and len(table)
    np.testing.assert_allclose(table, expected, atol=1e-10)


def kish(weights):
    return weights.sum() ** 2 / (weights**2).sum()


@pytest.mark.parametrize(
    ("name", "labels"), [("a", ["untreated", "treated"]), ("arm", ["high", "low", "none"])]
)
def test_balance_of_arms(name, labels):
    fit = treatment(f"{name} ~ {TERMS}", weights="sw", stabilize="v")
    arms = [(DATA[name] == level) * DATA.sw for level in np.unique(DATA[name])]
    weighted = [arm * fit.weights for arm in arms]
    assert list(fit.balance().index) == COLUMNS
    assert_balance(fit.balance(), DATA, arms, weighted)
    assert fit.effective_sample_sizes.to_dict() == pytest.approx(
        dict(zip(labels, map(kish, weighted)))
    )
    plain = treatment(f"{name} ~ {TERMS}", weights="sw")
    pd.testing.assert_frame_equal(fit.balance(stabilized=False), plain.balance())


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATU"])
def test_balance_is_what_ipw_reports_and_exact_for_the_methods_that_seek_it(estimand):
    ipw = mest.IPW.from_formula("y", f"a ~ {TERMS}", DATA, estimand=estimand).fit()
    fit = treatment(f"a ~ {TERMS}", estimand=estimand)
    pd.testing.assert_frame_equal(fit.balance(), ipw.balance())
    pd.testing.assert_series_equal(fit.effective_sample_sizes, ipw.effective_sample_sizes)
    for method in ("cbps", "entropy"):
        exact = treatment(f"a ~ {TERMS}", estimand=estimand, method=method)
        np.testing.assert_allclose(exact.balance().weighted, 0, atol=1e-7)


def test_balance_of_a_dose():
    fit = treatment(f"dose ~ {TERMS}", continuous=True)
    for column, weights in (("unweighted", None), ("weighted", fit.weights)):
        cov = np.cov(DATA[["dose", *COLUMNS]].T, aweights=weights)
        expected = cov[0, 1:] / np.sqrt(cov[0, 0] * np.diag(cov)[1:])
        np.testing.assert_allclose(fit.balance()[column], expected)
    assert fit.effective_sample_sizes.to_dict() == pytest.approx({"all": kish(fit.weights)})


@pytest.mark.parametrize("target", ["all", "unobserved"])
def test_seen_rows_are_compared_with_their_target(target):
    fit = observation(f"seen ~ {TERMS}", target=target)
    aim = np.ones(len(DATA)) if target == "all" else 1 - DATA.seen
    assert_balance(fit.balance(), DATA, [aim, DATA.seen], [aim, fit.weights])
    assert fit.effective_sample_sizes.to_dict() == pytest.approx({"observed": kish(fit.weights)})


def test_balance_in_each_period():
    data = PANEL[PANEL.reached]
    treated, seen = (
        treatment("a ~ x + before", data, **BY_TIME),
        observation("seen ~ x", data, **BY_TIME),
    )
    # Nobody was treated before the first period.
    assert list(treated.balance().index) == [
        ("x", 0),
        ("x", 1),
        ("x", 2),
        ("before", 1),
        ("before", 2),
    ]
    earlier = seen.weights[data.sort_values("t").index].groupby(data.g).shift(fill_value=1.0)
    for t, rows in data.groupby("t"):
        arms, weights = [1 - rows.a, rows.a], treated.weights[rows.index]
        table = treated.balance().xs(t, level="time")
        assert_balance(table, rows, arms, [arm * weights for arm in arms])
        assert treated.effective_sample_sizes["treated", t] == pytest.approx(kish(rows.a * weights))
        weighted = [earlier[rows.index], seen.weights[rows.index]]
        table = seen.balance().xs(t, level="time")
        assert_balance(table, rows, [np.ones(len(rows)), rows.seen], weighted)


def test_units_with_times_of_their_own_are_reported_by_visit():
    jitter = np.random.default_rng(0).uniform(0, 0.9, len(PANEL))
    fit = treatment("a ~ x", PANEL.assign(t=PANEL.t + jitter), **BY_TIME)
    np.testing.assert_allclose(fit.balance(), treatment("a ~ x", PANEL, **BY_TIME).balance())
    assert list(fit.balance().index.get_level_values("visit")) == [1, 2, 3]


@pytest.mark.parametrize(
    ("fit", "measure", "overlap", "legend"),
    [
        (lambda: treatment("a ~ x + w"), "(treated less untreated)", "Propensity score", 2),
        (lambda: treatment("arm ~ x + w", method="entropy"), "Largest", "Smallest propensity", 3),
        (lambda: treatment("dose ~ x + w", continuous=True), "Correlation", "Dose expected", 0),
        (lambda: observation("seen ~ x + a", PANEL, **BY_TIME), "less all", "Propensity score", 2),
    ],
)
def test_plots(fit, measure, overlap, legend):
    import matplotlib.pyplot as plt

    fit = fit()
    (ax,) = fit.plot_balance().axes
    np.testing.assert_array_equal(ax.lines[-1].get_xdata(), fit.balance().weighted)
    names = [ax.get_yticklabels()[int(y)].get_text() for y in ax.lines[-1].get_ydata()]
    assert names == list(fit.balance().index.get_level_values(0)) and measure in ax.get_xlabel()
    (ax,) = fit.plot_overlap(bins=10).axes
    assert overlap in ax.get_xlabel() and len(ax.get_legend_handles_labels()[1]) == legend
    for bars in ax.containers:
        assert sum(bar.get_height() * bar.get_width() for bar in bars) == pytest.approx(1)
    plt.close("all")


def test_summary():
    fit = treatment(f"arm ~ {TERMS}", estimand="ATT", treated="low", stabilize=True)
    text, weights = str(fit.summary()), fit.weights
    assert f"{weights.min():.3g} to {weights.max():.3g}, mean {weights.mean():.3g}" in text
    assert f"{(DATA.arm == 'low').sum()} low" in text and "ATT for low" in text
    assert (
        text.index("arm[none].v")
        < text.index("Numerator")
        < text.index("numerator.arm[low].Intercept")
    )


# Warnings


def test_extreme_weights_warn_and_are_not_trimmed():
    data = DATA.copy()
    data.loc[7, ["x", "a"]] = -14.0, 1
    with pytest.warns(mest.MestWarning, match="Extreme weights: rows 7 .*Nothing was trimmed"):
        fit = treatment("a ~ x", data)
    assert fit.weights[7] == pytest.approx(1 / fit.predict()[7])
    assert "Extreme weights" in fit.summary().notes[0]


def test_poor_overlap_warns_even_if_no_row_drew_a_large_weight():
    data = DATA.assign(a=1 * (DATA.x + 0.3 * np.sign(DATA.w) > 0))
    with pytest.warns(mest.MestWarning, match="overlap is poor"):
        treatment("a ~ x", data)
    treatment("a ~ x", data, estimand="ATO")


def test_large_weights_of_a_small_trial_are_not_extreme():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    data = pd.DataFrame({"x": x, "trial": rng.random(len(x)) < expit(0.4 * x - 5)})
    assert observation("trial ~ x", data, target="unobserved").weights.max() > 200


def test_an_absent_period_warns():
    data = PANEL[(PANEL.g != 17) | (PANEL.t != 1)]
    with pytest.warns(mest.MestWarning, match="units 17 have no row for a period"):
        treatment("a ~ x", data, **BY_TIME)


def test_a_dropout_that_is_lost_to_a_gap_warns():
    data = PANEL[PANEL.reached].copy()
    row = data.index[(data.seen == 0) & (data.t == 2)][0]
    data.loc[row, "x"] = np.nan
    with pytest.warns(mest.MestWarning, match=f"units {data.g[row]} end in rows with missing"):
        observation("seen ~ x", data, **BY_TIME)


def test_a_return_after_dropout_warns_and_gets_no_weight():
    row = PANEL.index[~PANEL.reached][0]
    data = PANEL.assign(seen=PANEL.seen.mask(PANEL.index == row, 1))
    with pytest.warns(mest.MestWarning, match=f"units {data.g[row]} are seen again"):
        fit = observation("seen ~ x", data, **BY_TIME)
    pd.testing.assert_series_equal(fit.weights, observation("seen ~ x", PANEL, **BY_TIME).weights)


# Errors


@pytest.mark.parametrize("column", ["x", "a", "t"])
@pytest.mark.parametrize("period", [0, 1])
def test_a_gap_never_shortens_a_product(column, period):
    unit = PANEL.g[(PANEL.t == 2) & (PANEL.seen == 1)].iloc[0]
    gap = (PANEL.g == unit) & (PANEL.t == period)
    data = PANEL.assign(**{column: PANEL[column].mask(gap)})
    message = f"Rows {data.index[gap][0]} have missing values.*units {unit} are products"
    with pytest.raises(mest.DataError, match=message):
        treatment("a ~ x", data, **BY_TIME)
    with pytest.raises(mest.DataError, match=message):
        observation("seen ~ x + a", data, subset=data.g != unit + 1, **BY_TIME)
    with pytest.raises(mest.DataError, match=message):
        mest.TreatmentWeights(data.a, data[["x"]], groups=data.g, time=data.t, missing="drop")


def test_a_gap_in_a_period_that_is_not_at_risk_does_no_harm():
    data = PANEL.assign(before=PANEL.before.mask(PANEL.t == 0))
    fit = treatment("a ~ before", data, at_risk=data.t > 0, **BY_TIME)
    later = treatment("a ~ before", data[data.t > 0], **BY_TIME)
    expected = later.weights.reindex(PANEL.index, fill_value=1.0)
    pd.testing.assert_series_equal(fit.weights, expected)


@pytest.mark.parametrize(
    ("method", "estimand"), [("entropy", "ATE"), ("entropy", "ATT"), ("cbps", "ATT")]
)
@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"far": DATA.y + 60 * DATA.a}, "'far'"),
        ({"rare": DATA.a * (DATA.g < 10)}, "'rare'"),
        ({"p": DATA.y, "q": DATA.y + DATA.a + 0.01 * DATA.dose}, "'p', 'q'"),
    ],
)
def test_balance_that_cannot_be_reached_names_its_columns(method, estimand, columns, named):
    formula = f"a ~ x + {' + '.join(columns)} + w + v"
    with pytest.raises(mest.IdentificationError, match=f"No weights can balance {named}:.*arm 0"):
        treatment(formula, DATA.assign(**columns), method=method, estimand=estimand)


def test_a_target_on_the_edge_of_an_arm_cannot_be_reached():
    data = DATA.assign(rare=(1 - DATA.a) * (DATA.g < 10))
    with pytest.raises(mest.IdentificationError, match="No weights can balance 'rare'"):
        treatment("a ~ x + rare", data, method="entropy", estimand="ATT")


@pytest.mark.parametrize(
    ("fit", "name", "level", "options"),
    [
        (treatment, "a", 1, {}),
        (treatment, "a", 1, {"method": "cbps"}),
        (treatment, "a", 0, {"method": "cbps", "estimand": "ATO"}),
        (treatment, "arm", "low", {}),
        (observation, "seen", 0, {}),
    ],
)
@pytest.mark.parametrize("share", [1.0, 0.1])
def test_separation_names_its_column(fit, name, level, options, share):
    data = DATA.assign(sure=1 * ((DATA[name] == level) & (DATA.g < 120 * share)))
    with pytest.raises(mest.IdentificationError, match="separation by 'sure':"):
        fit(f"{name} ~ x + sure + w", data, **options)


@pytest.mark.parametrize("options", [{}, {"method": "entropy"}, {"continuous": True}])
def test_collinear_columns_are_named(options):
    with pytest.raises(mest.IdentificationError, match=r"columns 'x', 'I\(2 \* x\)' are collinear"):
        treatment("a ~ x + w + I(2 * x)", **options)
    with pytest.raises(mest.IdentificationError, match="numerator's columns 'v', "):
        treatment("a ~ x", stabilize="v + I(2 * v)", **options)


UNUSED = pd.Categorical(DATA.arm, ["high", "low", "none", "other"])


@pytest.mark.parametrize(
    ("formula", "columns", "options", "message"),
    [
        ("a ~ x", {"a": 1}, {}, "is 1 in every row, so the other arm has no rows"),
        ("arm ~ x", {"arm": UNUSED}, {}, "arm 'other' has no rows.*remove_unused_categories"),
        ("arm ~ x", {"x": DATA.x.mask(DATA.arm == "low")}, {}, "arm 'low' has no rows"),
        ("a ~ x", {}, {"weights": "a"}, "arm 0 has no rows"),
        ("dose ~ x", {}, {}, "360 values. For a dose pass continuous=True"),
        ("a ~ x", {}, {"method": "entropie"}, "Did you mean 'entropy'"),
        ("a ~ x", {}, {"estimand": "ATC"}, "Unknown estimand 'ATC'"),
        ("a ~ x", {}, {"method": "entropy", "estimand": "ATO"}, "no estimand 'ATO'"),
        ("arm ~ x", {}, {"method": "cbps"}, "'cbps' is for two arms"),
        ("arm ~ x", {}, {"estimand": "ATU"}, "'ATU' is for two arms"),
        ("arm ~ x", {}, {"estimand": "ATT"}, "Name it with treated="),
        ("a ~ x", {"a": DATA.a + 1}, {"estimand": "ATU"}, "which of 1, 2 is the treated arm"),
        ("arm ~ x", {}, {"treated": "medium"}, "'medium' is not a value of 'arm'"),
        ("dose ~ x", {}, {"continuous": True, "estimand": "ATT"}, "no estimand='ATT'"),
        ("dose ~ x", {}, {"continuous": True, "method": "cbps"}, "no method='cbps'"),
        ("dose ~ x", {}, {"continuous": True, "treated": 0}, "no treated=0"),
        ("dose ~ x", {"dose": 1 + 2 * DATA.x}, {"continuous": True}, "dose does not vary"),
        ("a ~ x", {}, {"missing": "none"}, "Unknown missing 'none'"),
        ("a + v ~ x", {}, {}, "one variable on the left"),
        ("a ~ x * a", {}, {}, "'a' is on both sides"),
        ("a ~ x", {}, {"stabilize": "v ~ x"}, "right side of a formula"),
        ("a ~ x", {}, {"stabilize": 0.5}, "stabilize must be True, False"),
        ("a ~ x", {}, {"at_risk": "sw"}, "at_risk must be 0 or 1"),
        ("a ~ x", {"no": False}, {"at_risk": "no"}, "at_risk marks no row"),
        ("a ~ x", {}, {"time": "x"}, "time needs groups"),
        ("a ~ x", {}, {"time": "v", "groups": "g"}, "time is repeated within the units 0, 1, 2"),
        ("a ~ x", {}, {"time": "x", "groups": "g", "estimand": "ATT"}, "cannot go with time"),
        ("a ~ x", {"n": 2}, {"time": "x", "groups": "g", "freq_weights": "n"}, "repeat a time"),
    ],
)
def test_bad_input_for_a_treatment(formula, columns, options, message):
    with pytest.raises(mest.DataError, match=message):
        treatment(formula, DATA.assign(**columns), **options)


@pytest.mark.parametrize(
    ("seen", "options", "message"),
    [
        (DATA.seen + 1, {}, "'seen', 1 if a row was seen, must be 0 or 1"),
        (0, {}, "No row was seen"),
        (DATA.seen.where(DATA.seen == 1), {}, "Every row was seen.*the value 0, not a gap"),
        (DATA.seen, {"target": "unseen"}, "Unknown target"),
        (DATA.seen, {"target": "unobserved", "time": "x", "groups": "g"}, "cannot go with time"),
    ],
)
def test_bad_input_for_observation(seen, options, message):
    with pytest.raises(mest.DataError, match=message):
        observation("seen ~ x", DATA.assign(seen=seen), **options)


def test_a_subset_may_leave_out_a_category():
    fit = treatment("arm ~ x", DATA.assign(arm=UNUSED), subset=DATA.arm != "low")
    assert list(fit.effective_sample_sizes.index) == ["high", "none"]


def test_dask_is_refused_by_name():
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(mest.DataError, match="TreatmentWeights is not available on Dask"):
        treatment("a ~ x", dd.from_pandas(DATA, 2))
