"""How a model's rows, units and counts are matched with those of its weight models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pipelines import assert_follows, design
from plain_weights import own_chance
from weighted_cases import CASES, Line, censored, line, plain_line, sample, weight_models

import mest

DATA = sample()
GAPPY, N = censored(DATA), len(DATA)
TREATED, SEEN = weight_models(GAPPY)
WEIGHTS = TREATED * SEEN


def glm(data=GAPPY, weights=WEIGHTS, **keywords):
    return mest.GLM.from_formula("y ~ a", data, weights=weights, **keywords).fit()


def assert_same(results, expected):
    assert_allclose(results.summary_frame(), expected.summary_frame(), rtol=1e-7)


def of_arrays(data, convert=lambda values: values):
    x = data[["x", "w", "v"]].assign(const=1.0)
    return mest.TreatmentWeights(convert(data.a), convert(x)).fit()


def test_rows_may_be_fewer_and_in_any_order():
    expected, seen = glm(), GAPPY[GAPPY.seen == 1].sort_values("y")
    for results in (
        glm(GAPPY.sort_index()),
        glm(seen),
        glm(subset=GAPPY.seen == 1),
        glm(seen[["y", "a"]]),
    ):
        assert_same(results, expected)
    assert_same(mest.GLM(seen.y, design(seen, "a"), weights=WEIGHTS).fit(), expected)
    assert_same(glm(seen.assign(y=2 * seen.y)).transform(lambda p: p / 2), expected)


def test_arrays_go_by_position():
    expected = glm(DATA, TREATED)
    for treated in (of_arrays(DATA), of_arrays(DATA, np.asarray)):
        assert_same(glm(DATA, treated), expected)
        assert_same(CASES["GLM of arrays"].build(DATA, weights=treated).fit(), expected)
    with pytest.raises(mest.DataError, match="Arrays of 100 rows"):
        CASES["GLM of arrays"].build(DATA.iloc[:100], weights=TREATED)


def test_duplicate_labels_need_one_table():
    data = GAPPY.set_index(GAPPY.g.to_numpy())
    treated, seen = weight_models(data)
    assert_same(glm(data, treated * seen, subset=data.x > -1), glm(subset=GAPPY.x > -1))
    with pytest.raises(mest.DataError, match="duplicate labels"):
        glm(data[data.x > -1], treated)


@pytest.mark.parametrize("kind", ["GLM", "function", "stack"])
@pytest.mark.parametrize(
    ("data", "column"),
    [
        (DATA.reset_index(drop=True), "'x'"),
        (DATA.sort_index()[lambda d: d.x > -1].reset_index(drop=True), "'x'"),
        (DATA.assign(w=DATA.w.clip(-1, 1)), "'w'"),
        (DATA[["y", "a", "x"]].assign(a=1 - DATA.a), "'a'"),
    ],
)
def test_a_reset_index_and_edited_data_are_refused(kind, data, column):
    with pytest.raises(mest.DataError, match=f"{column} differs in rows.*edited.*reset"):
        CASES[kind].build(data, weights=TREATED)


def test_rows_are_verified_without_names():
    shuffled = DATA.sort_values("dose")
    with pytest.raises(mest.DataError, match="'y' in another order"):
        mest.Moments(shuffled.y.to_numpy(), weights=weight_models(DATA)[0])
    with pytest.warns(mest.MestWarning, match="in another order"):
        CASES["GLM of arrays"].build(shuffled, weights=of_arrays(DATA, np.asarray))
    with pytest.raises(mest.DataError, match="as if reset"):
        mest.Moments(pd.Series(np.arange(100.0)), weights=TREATED)
    with pytest.raises(mest.DataError, match="none of the model's rows"):
        glm(DATA.set_axis(DATA.index + N))


@pytest.mark.parametrize("kind", ["GLM", "function", "GLM of arrays"])
def test_a_row_without_a_weight_is_a_gap(kind):
    data = DATA.assign(w=DATA.w.where(np.arange(N) >= 7))
    treated, build = weight_models(data)[0], CASES[kind].build
    data = data.drop(columns="w")
    results = build(data, weights=treated, missing="drop").fit()
    assert (results.nobs, results.n_dropped) == (N - 7, 7)
    assert_same(results, glm(DATA.iloc[7:], weight_models(DATA.iloc[7:])[0]))
    with pytest.raises(mest.DataError, match=r"no weight, because model 'weights\[a\]'"):
        build(data, weights=treated, missing="raise")


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("kind", ["GLM", "function", "GLM of arrays"])
@pytest.mark.parametrize("weights", [WEIGHTS, WEIGHTS.weights], ids=["estimated", "known"])
def test_rows_of_weight_zero_may_have_gaps(weights, kind, missing):
    build = CASES[kind].build
    results = build(GAPPY, weights=weights, missing=missing).fit()
    assert_same(results, build(DATA, weights=weights).fit())
    assert results.n_dropped == 0
    first = GAPPY.index[GAPPY.seen == 1][0]
    worse = GAPPY.assign(y=GAPPY.y.drop(first))
    assert build(worse, weights=weights, missing="drop").fit().n_dropped == 1
    with pytest.raises(mest.DataError, match=r"rows \d+\b[^,]"):
        build(worse, weights=weights, missing="raise").fit()


def test_zero_times_a_missing_weight_is_zero():
    data = GAPPY.assign(w=GAPPY.w.where(GAPPY.seen == 1))
    treated, seen = weight_models(data)
    results = glm(data, treated * seen, missing="raise", groups="g")

    def pipeline(v):
        chances = own_chance(DATA, "a", ["x", "w", "v"], v * DATA.seen)
        return plain_line(DATA, v * DATA.seen / chances / own_chance(DATA, "seen", ["x", "a"], v))

    assert_follows(results, pipeline, N, DATA.g)
    filled = glm(data.fillna({"y": 0}), treated * seen, groups="g")
    assert_same(filled, results)
    assert (seen * treated).weights.equals((seen.weights * treated.weights).fillna(0)[data.index])


def test_no_table_need_hold_all_the_rows():
    first, second = DATA.iloc[:300], DATA.iloc[40:]
    weights = weight_models(first)[0] * weight_models(second)[1]
    chosen = glm(DATA, weights, subset=DATA.index[40:300], groups="g")
    assert_same(glm(DATA.iloc[40:300], weights, groups="g"), chosen)


@pytest.mark.parametrize("kind", ["GLM", "function"])
def test_rows_that_a_factor_never_had_are_refused(kind):
    part, build = DATA.x > -1, CASES[kind].build
    treated = weight_models(DATA[part])[0]
    for fit in (treated, weight_models(DATA, subset=part)[0]):
        with pytest.raises(mest.DataError, match=r"never had them.*subset=.*at_risk="):
            build(DATA, weights=fit, missing="drop")
    with pytest.raises(mest.DataError, match="a known factor lacks them"):
        build(DATA, weights=TREATED * DATA.sw[part], missing="drop")


def test_such_rows_may_be_incomplete_or_have_weight_zero():
    treated = mest.TreatmentWeights.from_formula("a ~ x", GAPPY[GAPPY.seen == 1]).fit()
    assert_same(glm(GAPPY, treated), glm(GAPPY[GAPPY.seen == 1], treated))
    assert_same(glm(DATA, treated * SEEN), glm(GAPPY, treated * SEEN))
    assert (TREATED * DATA.sw[DATA.x > 0]).weights.isna().equals(DATA.x <= 0)


def test_a_reset_index_shows_in_the_columns_that_no_weight_model_reads():
    data = DATA.assign(high=1 * (DATA.y > DATA.y.median())).sort_values("a", ignore_index=True)
    treated = weight_models(data)[0]
    moved = data.sort_values(["a", "y"], ignore_index=True)
    fewer = data[(data.a == 0) | (data.x > 0)].reset_index(drop=True)
    for other in (moved, fewer):
        with pytest.raises(mest.DataError, match="'y' in other rows"):
            glm(other[["y", "a"]], treated)
    with pytest.raises(mest.DataError, match="'y' in other rows"):
        CASES["GLM of arrays"].build(moved, weights=treated)
    with pytest.raises(mest.DataError, match="all differ"):
        glm((moved[["y", "dose", "z"]] / 2).assign(a=moved.a), treated)
    with pytest.warns(mest.MestWarning, match="'high' in other rows"):
        mest.GLM.from_formula("high ~ a", moved[["high", "a"]], weights=treated)


def test_such_columns_may_be_edited():
    data = GAPPY.assign(high=1 * (DATA.y > DATA.y.median())).reset_index(drop=True)
    treated, few = weight_models(data)[0], data[["y", "a", "dose", "z", "high"]]
    for edited in (
        few.fillna(0),
        few.assign(y=few.y.clip(-1, 1), high=1 - few.high),
        few.assign(y=few.y - few.dose),
        few.assign(y=few.y.round(), dose=-few.dose, z=np.exp(few.z)),
        data.assign(y=data.y.to_numpy()[::-1]),  # the covariates prove the rows
    ):
        assert_allclose(glm(edited, treated).params, glm(edited, treated.weights).params)


def test_a_weight_counts_once():
    for first, second in ((TREATED, TREATED), (WEIGHTS, SEEN), (SEEN, weight_models(GAPPY)[1])):
        with pytest.raises(mest.DataError, match="in the product twice"):
            first * second
    data = GAPPY.assign(stored=2 * TREATED.weights)
    for weights in (TREATED * TREATED.weights, WEIGHTS * WEIGHTS.weights, WEIGHTS * "stored"):
        with pytest.raises(mest.DataError, match="would count twice"):
            glm(data, weights)
    assert_same(glm(weights=WEIGHTS * "seen"), glm())


def test_a_stack_notices_a_product_that_was_taken_as_known():
    models = {"t": TREATED, "s": SEEN, "line": glm(weights=WEIGHTS.weights)}
    with pytest.warns(mest.MestWarning, match="weights as known.*models 't' and 's'"):
        mest.stack(models, GAPPY).fit()


def test_units_come_from_either_side():
    grouped = weight_models(GAPPY, groups="g")
    expected, seen = glm(groups="g"), GAPPY[GAPPY.seen == 1]
    assert expected.n_units == 120
    for results in (
        glm(weights=grouped[0] * grouped[1]),
        glm(seen, grouped[0] * SEEN),
        glm(seen, groups=seen.g),
        glm(weights=TREATED.get_robustcov_results("cluster", groups="g") * SEEN),
        mest.GLM(
            GAPPY.y, design(GAPPY, "a"), groups=GAPPY.g, weights=of_arrays(GAPPY) * SEEN
        ).fit(),
    ):
        assert_same(results, expected)
    inherited = glm(weights=grouped[0] * SEEN).get_robustcov_results("cluster")
    assert_same(inherited, expected.get_robustcov_results("cluster"))


def test_nested_groups_give_the_coarser():
    data = GAPPY.assign(town=GAPPY.g // 3)
    expected, seen = glm(data, groups="town"), data[data.seen == 1]
    by_person, by_town = (weight_models(data, groups=name)[0] for name in ("g", "town"))
    assert_same(glm(data, by_town * SEEN, groups="g"), expected)
    assert_same(glm(seen, by_person * SEEN, groups="town"), expected)


def test_groups_that_conflict_or_are_unknown_are_refused():
    treated, seen = weight_models(GAPPY, groups="g")[0], GAPPY[GAPPY.seen == 1]
    with pytest.raises(mest.DataError, match=r"groups of the weighted model and of .*conflict"):
        glm(weights=treated, groups=GAPPY.index % 50)
    with pytest.raises(mest.DataError, match="groups of the weighted model are not known"):
        glm(seen, groups=seen.g + 1000)
    with pytest.raises(mest.DataError, match="must cover the weight models' rows"):
        glm(seen).get_robustcov_results("cluster", groups=seen.g)
    with pytest.raises(mest.DataError, match="fitted with cov_type='HAC'"):
        glm(weights=SEEN.get_robustcov_results("HAC", maxlags=2))


def test_counts_must_agree():
    data = DATA.assign(count=1 + np.arange(N) % 3)
    counted = weight_models(data, freq_weights="count")[0]
    with pytest.raises(mest.DataError, match="The weighted model has no freq_weights"):
        glm(data, counted)
    with pytest.raises(mest.DataError, match=r"Model 'weights\[a\]' has no freq_weights"):
        glm(data, TREATED, freq_weights="count")
    with pytest.raises(mest.DataError, match=r"freq_weights .* differ"):
        glm(data, counted, freq_weights=data["count"] + 1)


def test_known_factors():
    expected = glm(weights=WEIGHTS * DATA.sw)
    for weights in (DATA.sw * WEIGHTS, WEIGHTS * list(DATA.sw), 3 * WEIGHTS * "sw"):
        assert_same(glm(weights=weights), expected)
    assert_same(glm(GAPPY[GAPPY.seen == 1], WEIGHTS * DATA.sw), expected)
    assert_allclose((WEIGHTS * "sw").weights, TREATED.weights * SEEN.weights * DATA.sw)
    with pytest.raises(mest.DataError, match="may belong to either"):
        glm(GAPPY.sort_index(), WEIGHTS * DATA.sw.to_numpy())
    with pytest.raises(mest.DataError, match="as if reset"):
        glm(weights=WEIGHTS * DATA.sw[DATA.seen == 1].reset_index(drop=True))
    with pytest.raises(mest.DataError, match="negative"):
        glm(weights=WEIGHTS * DATA.x)
    for factor in (0, np.nan, DATA, TREATED.model, expected):
        with pytest.raises(mest.DataError, match="multiplied"):
            TREATED * factor


def test_what_is_no_fitted_weight_model_is_refused():
    with pytest.raises(mest.DataError, match=r"call fit\(\)"):
        glm(weights=TREATED.model)
    with pytest.raises(mest.DataError, match="TreatmentWeights or ObservationWeights"):
        Line(DATA.y, design(DATA, "a"), weights=glm())
    with pytest.raises(mest.DataError, match="only as weights="):
        glm(weights=None, var_weights=TREATED)


def test_a_subclass_must_pass_the_weights_on_as_they_are():
    class Trimmed(Line):
        def __init__(self, endog, exog, weights):
            super().__init__(endog, exog, np.minimum(weights, 3))

    class Rescaled(mest.GLM):
        def __init__(self, endog, exog, weights):
            endog = endog.where(endog > -2)
            super().__init__(endog, exog, weights=weights / weights.mean(), missing="drop")

    with pytest.raises(mest.DataError, match="changed its estimated weights"):
        Trimmed.from_formula("y ~ a", GAPPY, weights=WEIGHTS)
    results = Rescaled.from_formula("y ~ a", GAPPY, GAPPY.x < 1, weights=WEIGHTS).fit()
    assert_same(results, glm(GAPPY[(GAPPY.y > -2) & (GAPPY.x < 1)]))


def test_dask_is_refused():
    data = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    with pytest.raises(mest.DataError, match="Estimated weights are not available on Dask"):
        glm(data)
    with pytest.raises(mest.DataError, match="Estimated weights are not available on Dask"):
        mest.FunctionModel(line, data, ["b0", "b1"], weights=TREATED)
