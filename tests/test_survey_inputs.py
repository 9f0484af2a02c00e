"""Bad designs, and rows that do not match a design."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same
from surveyed import design_of, households, with_jackknife

import mest

DATA = households().reset_index(drop=True)
DESIGN = design_of(DATA)
DOMAIN = DATA[DATA.x > 0]
RESET = DOMAIN.reset_index(drop=True)
WIDE = with_jackknife(DATA)[0]
NAMES = [f"r{c}" for c in range(30)]
regress = partial(mest.GLM.from_formula, "y ~ x", survey=DESIGN)


def refused(words):
    return pytest.raises(mest.DataError, match=re.escape(words))


def changed(name, value, data=DATA):
    return data.assign(**{name: data[name].where(data.index != 5, value)})


@pytest.mark.parametrize(
    "data, options, words",
    [
        *[
            (changed(name, np.nan), {}, f"{name!r} is missing in rows 5")
            for name in ("wt", "psu", "stratum", "fpc")
        ],
        (changed("wt", -1), {}, "must not be negative, but are in rows 5"),
        (changed("wt", np.inf), {}, "infinite in rows 5"),
        (DATA.assign(wt=0), {}, "Every weight"),
        (DATA, {"weights": "f"}, "holds text"),
        (DATA, {"weights": "wtt"}, "Did you mean 'wt'"),
        (DATA, {"weights": DATA.wt[::-1]}, "index of weights"),
        (DATA, {"psu": ["psu", "g"]}, "Of several stages give the first"),
        (DATA[:0], {}, "no rows"),
        (DATA[(DATA.stratum != 2) | (DATA.psu == 1)], {}, "only one PSU in stratum 2"),
        (DATA, {"psu": "stratum", "lonely": "adjust"}, "no degrees of freedom"),
        (DATA, {"lonely": "average"}, "Unknown lonely"),
        (changed("fpc", 99), {}, f"fpc varies within stratum {DATA.stratum[5]}"),
        (DATA.assign(fpc=5 + DATA.stratum), {}, "below the sample size in stratum 0: 5 PSUs"),
        (DATA.assign(fpc=0.5 + 9 * DATA.stratum), {}, "every stratum its sampling fraction"),
        (DATA.assign(fpc=-0.1), {}, "fpc is negative"),
        (DATA.assign(fpc=0), {"weights": None}, "implies no weights"),
        (DATA, {"rho": 0.5}, "rho is for replicate weights"),
    ],
)
def test_bad_designs_name_the_cause(data, options, words):
    with refused(words):
        design_of(data, **options)


@pytest.mark.parametrize(
    "data, options, words",
    [
        (WIDE, {"method": None}, "needs the method"),
        (WIDE, {"method": "jk2"}, "Unknown method"),
        (WIDE, {"method": "fay"}, "needs rho"),
        (WIDE, {"method": "fay", "rho": 1}, "below 1"),
        (WIDE, {"rho": 0.5}, "no other method"),
        (WIDE, {"method": "jkn"}, "needs rscales"),
        (WIDE, {"rscales": [1, 1]}, "each of the 30 replicates"),
        (WIDE, {"scale": -1}, "positive number"),
        (WIDE, {"fpc": "fpc"}, "fpc does not go with replicates"),
        (WIDE, {"replicates": "r.*"}, "list of column names"),
        (WIDE, {"replicates": ["r0"]}, "two or more"),
        (WIDE, {"replicates": [*NAMES, "r0"]}, "twice"),
        (WIDE, {"replicates": [*NAMES, "r30"]}, "no column 'r30'"),
        (WIDE, {"replicates": ["wt", *NAMES]}, "the full weight 'wt'"),
        (WIDE, {"replicates": WIDE[NAMES].div(WIDE.wt, axis=0)}, "multiply replicate factors"),
        (WIDE, {"weights": None}, "Pass weights="),
        (WIDE, {"replicates": np.outer(WIDE.wt, [1, 1])}, "all alike"),
        (changed("r3", np.nan, WIDE), {}, "'r3' is missing in rows 5"),
        (changed("wt", 0, WIDE), {}, "Rows 5 have a weight of zero"),
    ],
)
def test_bad_replicates_name_the_cause(data, options, words):
    with refused(words):
        mest.Survey(data, **{"weights": "wt", "replicates": NAMES, "method": "jk1"} | options)


def test_fays_weights_are_not_taken_for_half_samples():
    softened = (WIDE[NAMES].to_numpy() + WIDE[["wt"]].to_numpy()) / 2
    with pytest.warns(mest.MestWarning, match="method='fay'"):
        mest.Survey(WIDE, weights="wt", replicates=softened, method="brr")


def test_replicate_weights_may_be_negative():
    weights = WIDE[["wt"]].to_numpy()
    stretched = weights + 1.1 * (WIDE[NAMES].to_numpy() - weights)
    design = mest.Survey(WIDE, weights="wt", replicates=stretched, method="sdr")
    results = mest.GLM.from_formula("y ~ 1", WIDE, survey=design).fit()
    means = WIDE.y @ stretched / stretched.sum(axis=0)
    assert results.bse.iloc[0] ** 2 == pytest.approx(
        4 * np.mean((means - results.params.iloc[0]) ** 2)
    )


@pytest.mark.parametrize(
    "formula, totals, method, words",
    [
        ("z", {"Intercept": 1e4, "z": 2e4}, "raking", "Raking cannot reach"),
        ("z", {"Intercept": 1e4, "z": 0}, "raking", "Raking cannot reach"),
        ("z + p", {"Intercept": 4e4, "z": 2e4, "p": -5}, "raking", "furthest is 'p'"),
        ("z", {"Intercept": 1e4, "z": 2e4}, "linear", "negative weights"),
        ("z", {"z": 10}, "linear", "lacks 'Intercept'"),
        ("f", {"Intercept": 9, "f[b]": 3}, "linear", "Did you mean 'f[T.b]'"),
        ("z", [9, 3], "linear", "columns are 'Intercept', 'z'"),
        ("z", {"Intercept": np.nan, "z": 3}, "linear", "finite number"),
        ("z + I(2 * z)", {"Intercept": 9, "z": 3, "I(2 * z)": 6}, "raking", "collinear"),
        ("gap", {"Intercept": 9, "gap": 3}, "linear", "missing or infinite in rows 5"),
        ("y ~ z", {}, "linear", "no left side"),
        ("z", {}, "rake", "Did you mean 'raking'"),
    ],
)
def test_bad_calibrations_name_the_cause(formula, totals, method, words):
    with refused(words):
        design_of(DATA.assign(gap=changed("x", np.nan).x)).calibrate(formula, totals, method)


def test_raking_goes_far_and_a_replicate_that_cannot_is_named():
    with pytest.warns(mest.MestWarning, match="Calibration multiplies the weights"):
        far = DESIGN.calibrate("z + p", {"Intercept": 3e8, "z": 1e7, "p": 2e8}, "raking")
    np.testing.assert_allclose(far.weights @ DATA[["z", "p"]], [1e7, 2e8])
    with refused("Replicate 'r4' cannot be calibrated"):
        with_jackknife(DATA)[1].calibrate(
            "0 + I(1.0 * (cluster == 4))", {"I(1.0 * (cluster == 4))": 900}
        )


def mean(params, data):
    return data.y - params[0]


MISMATCHED = {
    "formula": lambda data: regress(data),
    "few columns": lambda data: regress(data[["y", "x"]]),
    "text alone": lambda data: mest.GLM.from_formula("I(f == 'a') ~ 1", data[["f"]], survey=DESIGN),
    "series": lambda data: mest.GLM(data.y, sm.add_constant(data.x), survey=DESIGN),
    "transformed": lambda data: mest.Moments(np.log(data.p), survey=DESIGN),
    "unnamed": lambda data: mest.Moments(data.y.rename(None), survey=DESIGN),
    "function": lambda data: mest.FunctionModel(mean, data, ["mean"], survey=DESIGN),
    "causal": lambda data: mest.IPW.from_formula("y", "z ~ x", data, survey=DESIGN),
    "stack": lambda data: mest.stack({"m": regress(data, survey=None).fit()}, data, survey=DESIGN),
}


@pytest.mark.parametrize("name", MISMATCHED)
def test_a_reset_index_is_refused_and_a_kept_one_is_not(name):
    build, shuffled = MISMATCHED[name], DATA.sort_values("w")
    for data in (RESET, RESET[RESET.w > -1], shuffled.reset_index(drop=True)):
        with pytest.raises(mest.DataError, match="survey design.*keep their index"):
            build(data)
    assert_same(build(shuffled).fit(), build(DATA).fit())
    assert_same(build(DOMAIN[::-1]).fit(), build(DOMAIN).fit())
    assert build(DATA[:200]).fit().nobs == 200


def test_with_no_column_in_common_only_labels_that_look_reset_are_refused():
    kept = mest.Moments(DOMAIN.y * DOMAIN.w, survey=DESIGN).fit()
    assert_same(kept, mest.Moments.from_formula("I(y * w) ~ 1", DOMAIN, survey=DESIGN).fit())
    with refused("as if the index was reset"):
        mest.Moments(RESET.y * RESET.w, survey=DESIGN)


@pytest.mark.parametrize(
    "build, words",
    [
        (lambda: regress(changed("y", 0.0)), "'y' differs in rows 5"),
        (lambda: regress(changed("wt", 1.0)), "'wt' differs in rows 5"),
        (lambda: regress(changed("f", "d")), "'f' differs in rows 5"),
        (lambda: regress(DATA, survey=design_of(DOMAIN)), "design lacks"),
        (lambda: regress(DATA.set_index(["g", "t"])), "design lacks"),
        (lambda: regress(pd.concat([DOMAIN, DOMAIN])), "duplicate labels"),
        (lambda: mest.Moments(DOMAIN.y.to_numpy(), survey=DESIGN), "keep their index"),
        (lambda: mest.Moments(np.sort(DATA.y), survey=DESIGN), "'y' in another order"),
        (lambda: regress(DATA, survey="wt"), "must be a mest.Survey, not str"),
        (lambda: regress(DATA, weights="p"), "weights= conflicts with survey="),
        (lambda: regress(DATA, freq_weights="fw"), "freq_weights cannot go with survey="),
        (lambda: regress(DATA, groups="psu"), "lie in several PSUs"),
        (lambda: regress(DATA, groups="g", survey=mest.Survey(DATA)), "without psu= are rows"),
    ],
)
def test_rows_and_arguments_that_conflict_with_the_design(build, words):
    with refused(words):
        build()


def test_what_agrees_with_the_design_is_no_conflict():
    expected = regress(DOMAIN).fit()
    retyped = DOMAIN.astype({"f": "category", "g": "category", "t": "Int64", "w": "float32"})
    assert_same(regress(retyped.assign(new=1), weights=DOMAIN.wt / 7, groups="g").fit(), expected)
    repeated = DATA.set_axis(DATA.index % 300)
    assert_same(regress(repeated, repeated.x > 0, survey=design_of(repeated)).fit(), expected)
    zeroed = DATA.assign(wt=DATA.wt * (DATA.x > 0), y=DATA.y.where(DATA.x > -1))
    assert_same(regress(zeroed, survey=design_of(zeroed), missing="raise").fit(), expected)
    nested = DATA.set_index(["g", "t"])
    assert_same(regress(nested[nested.x > 0], survey=design_of(nested)).fit(), expected)


def test_columns_of_any_kind_are_compared():
    data = DATA.assign(
        day=pd.date_range("2020", periods=600, tz="UTC"),
        endless=np.where(DATA.z == 1, np.inf, -np.inf),
        lists=[np.arange(t) for t in DATA.t],
        text=DATA.f.astype("string").where(DATA.t > 0),
    )
    design, expected = design_of(data), regress(DOMAIN).fit()
    assert_same(regress(data[data.x > 0], survey=design).fit(), expected)
    assert_same(regress(data.copy(), data.x > 0, survey=design).fit(), expected)
    with refused("'day' differs"):
        regress(data.assign(day=data.day + pd.Timedelta(hours=1)), survey=design)


def test_a_design_neither_changes_nor_follows_its_data():
    data = DATA.copy()
    design = design_of(data)
    design.calibrate("~ 1", {"Intercept": 10})
    pd.testing.assert_frame_equal(data, DATA)
    data.loc[:, "wt"], weights = 1.0, design.weights
    weights[:] = 2.0
    assert_same(regress(DATA, survey=design).fit(), regress(DATA).fit())
    assert repr(design) == f"<Survey: 5 strata, 30 PSUs, population {DATA.wt.sum():,.0f}>"


def test_a_domain_of_lonely_strata_has_no_variance():
    data = DATA[(DATA.stratum != 2) | (DATA.psu == 1)]
    with refused("only in strata with one PSU"):
        regress(data[data.stratum == 2], survey=design_of(data, lonely="adjust")).fit()
