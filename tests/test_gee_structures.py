"""A working correlation is used as it was given, and what it holds follows the rows."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, simulated

import mest

S = sm.cov_struct
DATA = simulated(300).assign(
    g=lambda d: d.g + 7, half=lambda d: d.t // 3, y=lambda d: d.y + np.sin(9 * d.g + d.t // 3)
)
SHUFFLED = DATA.sample(frac=1, random_state=0).reset_index(drop=True)
GAPPY = SHUFFLED.assign(x=SHUFFLED.x.where(SHUFFLED.index % 11 > 0))


def ours(data, struct, formula="y ~ x", **kwargs):
    return mest.GEE.from_formula(formula, "g", data, cov_struct=struct, **kwargs).fit()


def theirs(data, struct, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GEE.from_formula("y ~ x", "g", data, cov_struct=struct, **kwargs)
        return model.fit(ctol=1e-10, maxiter=200)


class Spatial(S.CovStruct):
    """Holds a place for each row, and a range for each group."""

    def __init__(self, data):
        super().__init__()
        self.places, self.ranges = data.w.to_numpy(), dict(zip(data.g, data.sw))

    def update(self, params):
        self.largest = float(np.max(params))

    def covariance_matrix(self, mean, index):
        group = self.model.group_labels[index]
        places = self.places[self.model.group_indices[group]]
        return np.exp(-np.abs(places[:, None] - places) / self.ranges[group] - 0.5) + 0.4 * np.eye(
            len(mean)
        ), True

    def summary(self):
        return self.largest


class Kinship(S.CovStruct):
    """Holds a matrix over all the rows."""

    def __init__(self, data):
        super().__init__()
        self.matrix = 0.5 ** np.abs(data.t.to_numpy()[:, None] - data.t.to_numpy())

    def update(self, params):
        pass

    def covariance_matrix(self, mean, index):
        rows = self.model.group_indices[self.model.group_labels[index]]
        return self.matrix[np.ix_(rows, rows)], True


def by_pairs(data):
    pairs = {}
    for group, rows in data.groupby("g").indices.items():
        first, second = (rows[side] for side in np.tril_indices(len(rows), -1))
        near = data.half.to_numpy()[first] == data.half.to_numpy()[second]
        classes = {"self": (rows, rows), "near": (first[near], second[near])}
        pairs[group] = classes | {"far": (first[~near], second[~near])}
    return S.Equivalence(pairs=pairs, return_cov=True)


BY_ROW = {
    "labels": lambda data: S.Equivalence(labels=data.half, return_cov=True),
    "labels, correlations": lambda data: S.Equivalence(labels=data.half.map("half {}".format)),
    "pairs": by_pairs,
    "spatial": Spatial,
    "kinship": Kinship,
}


@pytest.mark.parametrize("name", BY_ROW)
def test_what_a_structure_holds_follows_the_rows(name):
    make, complete = BY_ROW[name], GAPPY.dropna().reset_index(drop=True)
    if name == "labels, correlations":  # statsmodels' estimate depends on each pair's order
        expected = ours(complete, make(complete))
        assert_same(expected, theirs(complete, make(complete)), 1e-6)
        assert_same(ours(GAPPY, make(GAPPY)), expected)
        return
    expected = theirs(complete, make(complete))
    for struct in (make(GAPPY), make(complete), expected.cov_struct):
        assert_same(ours(GAPPY, struct, time="t"), expected, 1e-6)
    assert_same(ours(GAPPY, make(GAPPY), subset=GAPPY.x.notna()), expected, 1e-6)
    arrays = GAPPY.y, sm.add_constant(GAPPY.x), GAPPY.g
    results = mest.GEE(*arrays, cov_struct=make(GAPPY), missing="drop").fit()
    assert_same(results, expected, 1e-6)
    assert_same(pickle.loads(pickle.dumps(results)).model.fit(), results)
    results.remove_data()
    assert all(np.size(value) < 100 for value in vars(results.cov_struct).values())


def test_a_structure_with_its_own_variances_is_not_scaled_again():
    results = ours(DATA, by_pairs(DATA))
    own, x = results.dep_params, results.model.exog
    same = [column.to_numpy()[:, None] == column.to_numpy() for column in (DATA.g, DATA.half)]
    variance = same[0] * np.where(
        np.eye(300), own["self"], np.where(same[1], own["near"], own["far"])
    )
    np.testing.assert_allclose(results.cov_naive, np.linalg.inv(x.T @ np.linalg.solve(variance, x)))
    assert_same(ours(DATA, results.cov_struct, update_dep=False), results, 1e-7)
    with pytest.raises(mest.DataError, match="only for the Gaussian"):
        ours(DATA, by_pairs(DATA), "c ~ x", family=sm.families.Poisson()).standard_errors("naive")


def test_labels_are_repeated_with_their_rows():
    make, data = BY_ROW["labels"], SHUFFLED.assign(fw=SHUFFLED.fw.clip(0, 1) + (SHUFFLED.g == 9))
    expanded = data.loc[data.index.repeat(data.fw)]
    assert_same(ours(data, make(data), freq_weights="fw"), ours(expanded, make(expanded)))


@pytest.mark.parametrize(
    "relabel", [lambda g: g.astype(str), lambda g: pd.to_datetime(g, unit="D"), lambda g: g / 2]
)
def test_group_labels_of_any_type(relabel):
    data = SHUFFLED.assign(g=relabel(SHUFFLED.g))
    for make in (BY_ROW["labels"], by_pairs):
        assert_same(ours(data, make(data)), ours(DATA, make(DATA)))


def test_a_users_structure_keeps_what_it_learnt():
    results = ours(DATA, Spatial(DATA))
    assert results.cov_struct.summary() == pytest.approx(results.params.max())


def test_an_edited_method_is_called():
    struct = S.Exchangeable()
    struct.dep_params, struct.update = 0.8, lambda params: None
    assert_same(ours(DATA, struct), ours(DATA, S.Exchangeable(), dep_params=0.8))


def test_a_matrix_that_would_be_ignored_is_refused():
    class Banded(S.Exchangeable):
        def covariance_matrix(self, mean, index):
            return np.triu(np.tril(super().covariance_matrix(mean, index)[0], 1), -1), True

    with pytest.raises(mest.DataError, match="ignores it"):
        ours(DATA, Banded())
    Banded.covariance_matrix_solve = S.CovStruct.covariance_matrix_solve
    assert ours(DATA, Banded()).working_correlation.iloc[0, 2] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("struct", [S.Unstructured(), S.Nested()])
def test_update_dep_false_estimates_nothing(struct):
    assert_same(ours(DATA, struct, dep_data="half", update_dep=False), ours(DATA, None))


def test_a_labelled_matrix_goes_by_its_labels():
    data = DATA.assign(t=DATA.t.map("week {}".format))
    free = ours(data, S.Unstructured(), time="t")
    matrix = free.working_correlation.iloc[[3, 0, 4, 1, 2], [1, 2, 0, 4, 3]]
    assert_same(ours(data, matrix, time="t"), free)
    with pytest.raises(mest.DataError, match="lacks 'week 2'"):
        ours(data, matrix.rename(index={"week 2": "week 9"}), time="t")


def test_variance_components():
    expected = theirs(GAPPY.dropna(), S.Nested(), dep_data="0 + half")
    data = GAPPY.assign(half=GAPPY.half.map("room {}".format))
    for dep_data in ("half", "0 + half", "1 + half", ["half"], data.half, data[["half"]]):
        results = ours(data, S.Nested(), dep_data=dep_data)
        assert_same(results, expected, 1e-6)
        pd.testing.assert_frame_equal(results.cov_struct.summary(), expected.cov_struct.summary())
    results.remove_data()
    table = pickle.loads(pickle.dumps(results)).cov_struct.summary()
    pd.testing.assert_frame_equal(table, expected.cov_struct.summary())


def test_fixed_variance_components():
    results = ours(SHUFFLED, S.Nested(), dep_data="half", dep_params=[0.4, 0.0])
    np.testing.assert_allclose(results.cov_struct.summary().Variance, [0.4, 0, results.scale - 0.4])
    assert_same(results, ours(DATA, S.Exchangeable(), dep_params=0.4 / results.scale))


@pytest.mark.parametrize(
    ("struct", "options", "message"),
    [
        (S.Nested(), {}, "needs dep_data"),
        (S.Nested(), {"dep_data": "half", "dep_params": 0.1}, "2 variance components"),
        (S.GlobalOddsRatio("ordinal"), {}, "ordinal and nominal"),
        (S.Equivalence(labels=[0, 1]), {}, "each of the 300 rows"),
        (by_pairs(SHUFFLED), {}, "do not hold just the rows"),
        (S.Autoregressive(grid=False), {"time": "half"}, "time is repeated"),
        (S.Autoregressive(lambda a, b: 0, grid=False), {}, "dist_func"),
    ],
)
def test_bad_input(struct, options, message):
    with pytest.raises(mest.DataError, match=message):
        ours(DATA, struct, **options)


UNEVEN = GAPPY.assign(day=(10 * GAPPY.t + 6 * np.tanh(GAPPY.w) ** 2).round())
OFF_GRID = S.Autoregressive(grid=False)


def test_autoregression_off_the_grid_ignores_the_unit_of_time():
    expected = ours(UNEVEN, OFF_GRID, time="day")
    dates = pd.Timestamp("2020-01-20") + pd.to_timedelta(UNEVEN.day, "D")
    for time in (
        *(UNEVEN.day * factor + 5 for factor in (1e-6, 1 / 365.25, 8.64e13)),
        *(dates, dates.dt.date, dates.dt.to_period("D"), dates.dt.strftime("%d %b %Y")),
        *(dates.dt.tz_localize("UTC"), dates.dt.strftime("%d.%m.%Y")),
    ):
        results = ours(UNEVEN, OFF_GRID, time=time)
        assert_same(results, expected)
        np.testing.assert_allclose(results.working_correlation, expected.working_correlation)
    weekly = ours(UNEVEN, OFF_GRID, time=UNEVEN.day / 7)
    assert weekly.dep_params == pytest.approx(expected.dep_params**7)


@pytest.mark.parametrize("time", [["day"], ["day", "sw", "w"]])
@pytest.mark.parametrize("dist_func", [None, lambda a, b: np.linalg.norm(a - b)])
def test_autoregression_off_the_grid_against_dense_algebra(time, dist_func):
    data = UNEVEN.dropna().sort_values("day").assign(day=lambda d: d.day / 10)
    struct = S.Autoregressive(dist_func, grid=False)
    results = ours(data, struct, time=data[time])
    x, places, g = results.model.exog, data[time].to_numpy(), data.g.to_numpy()
    distances = np.linalg.norm(places[:, None] - places, 1 if dist_func is None else 2, axis=2)
    correlation = results.dep_params**distances * (g[:, None] == g)
    np.testing.assert_allclose(x.T @ np.linalg.solve(correlation, results.resid), 0, atol=1e-7)
    assert_same(ours(data, struct, time=data[time], dep_params=results.dep_params), results)
    # statsmodels' own update stays where it is.
    host = sm.GEE(data.y.to_numpy(), x, g, cov_struct=copy.deepcopy(struct))
    host.time_li = host.cluster_list(places)
    host.cov_struct.dep_params, host.scaletype, host.ddof_scale = results.dep_params, None, 2
    host.update_cached_means(results.params.to_numpy())
    host.cov_struct.update(results.params.to_numpy())
    assert host.cov_struct.dep_params == pytest.approx(results.dep_params, abs=1e-6)


def test_a_subclass_that_depends_on_the_unit_of_time_warns():
    class Logged(S.Autoregressive):
        def update(self, params):
            super().update(params)

    ours(DATA, Logged(grid=False), time="t")
    with pytest.warns(mest.MestWarning, match="depends on the unit"):
        ours(DATA, Logged(grid=False), time=DATA.t * 2)


@pytest.mark.parametrize(("step", "message"), [(30, "all as independent"), (1.5, "fractions")])
def test_stationary_lags_that_miss_the_times_warn(step, message):
    with pytest.warns(mest.MestWarning, match=message):
        ours(DATA, S.Stationary(1, grid=False), time=DATA.t * step)


ESTIMATED = {
    "exchangeable": lambda data: S.Exchangeable(),
    "AR": lambda data: S.Autoregressive(grid=True),
    "AR off grid": lambda data: OFF_GRID,
    "stationary": lambda data: S.Stationary(1, grid=True),
    "stationary off grid": lambda data: S.Stationary(1, grid=False),
    "unstructured": lambda data: S.Unstructured(),
    "nested": lambda data: S.Nested(),
    "labels": BY_ROW["labels"],
    "pairs": by_pairs,
}


@pytest.mark.parametrize("name", ESTIMATED)
def test_rows_of_weight_zero_say_nothing(name):
    def fit(data):
        return ours(data, ESTIMATED[name](data), time="t", weights="sw", dep_data="half")

    data = SHUFFLED.assign(sw=SHUFFLED.sw * (SHUFFLED.g % 4 > 0))
    results, expected = fit(data), fit(data[data.sw > 0])
    assert_same(results, expected, 1e-7)
    assert results.scale == pytest.approx(expected.scale)
    data = SHUFFLED.assign(sw=1.0 * ((SHUFFLED.g % 4 > 0) | (SHUFFLED.t < 3)))
    assert_same(fit(data.assign(y=data.y.where(data.sw > 0, 99.0))), fit(data), 1e-7)


@pytest.mark.parametrize("name", ["exchangeable", "AR", "unstructured"])
def test_rows_without_trials_say_nothing(name):
    def fit(data):
        options = {"time": "t", "family": sm.families.Binomial(), "scale": "X2"}
        return ours(data, ESTIMATED[name](data), "c + fw ~ x", **options)

    data = SHUFFLED.assign(c=SHUFFLED.c * (SHUFFLED.g > 9), fw=SHUFFLED.fw * (SHUFFLED.g > 9))
    results, expected = fit(data), fit(data[data.c + data.fw > 0])
    assert_same(results, expected)
    assert (results.nobs, results.n_units) == (expected.nobs, expected.n_units)
    assert results.scale == pytest.approx(expected.scale)


@pytest.mark.parametrize("levels", ["pair + own", "own + pair", "pair + side"])
def test_nested_levels_in_any_order_and_with_labels_that_restart(levels):
    data = SHUFFLED.assign(pair=lambda d: d.g // 2, side=lambda d: d.g % 2, own=lambda d: d.g)
    data["g"] //= 6
    expected = theirs(data, S.Nested(), dep_data="0 + pair + own")
    results = ours(data, S.Nested(), dep_data=levels)
    found = results.cov_struct.summary().Variance
    assert found.index[1] == "pair"
    np.testing.assert_allclose(found, expected.cov_struct.summary().Variance, 1e-6)
    np.testing.assert_allclose(results.bse, expected.bse, 1e-6)
    assert ("side within pair" in str(results.summary())) == ("side" in levels)


def test_labels_in_another_order_are_matched_or_reported():
    data = DATA.sort_values(["t", "g"])
    expected = ours(data, S.Equivalence(labels=data.half, return_cov=True))
    struct = S.Equivalence(labels=DATA.half, return_cov=True)
    with pytest.warns(mest.MestWarning, match="seem to be in another order"):
        mest.GEE.from_formula("y ~ x", "g", data, cov_struct=struct)
    struct.labels = DATA.half
    assert_same(ours(data, struct), expected)


@pytest.mark.parametrize("struct", [S.Autoregressive(grid=True), S.Stationary(grid=True)])
def test_staggered_times_are_no_grid_but_uneven_ones_are(struct):
    with pytest.raises(mest.DataError, match="not a common grid"):
        ours(DATA.assign(week=2 * DATA.t + 20 * (DATA.g // 2) + 3 * DATA.g), struct, time="week")
    for time in (2**GAPPY.t, GAPPY.t + GAPPY.g % 7):
        assert_same(ours(GAPPY, struct, time=time), ours(GAPPY, struct, time="t"))


def test_a_subclass_counts_gaps_or_warns():
    class Same(S.Autoregressive):
        pass

    class Own(S.Autoregressive):
        def update(self, params):
            super().update(params)

    assert_same(*(ours(GAPPY, kind(grid=True), time="t") for kind in (Same, S.Autoregressive)))
    with pytest.warns(mest.MestWarning, match="closes those gaps"):
        ours(GAPPY, Own(grid=True), time="t")
