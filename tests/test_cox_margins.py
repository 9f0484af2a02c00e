"""Standardised survival against R's curves and against its definition."""

import pickle

import numpy as np
import pytest
from helpers import assert_same
from pipelines import assert_follows
from plain_cox import PlainCox, split
from test_cox import DATA, EVERYTHING, TIES, N, R, X, cox, inverse_probabilities, lung

import mest

ARMS, TIMES = {"a": [0, 1]}, [6, 2.5]


def means(v, levels=(True,), **options):
    fit = PlainCox(DATA, X, v, **options)
    return [
        np.average(fit.survival(t, np.column_stack([np.full(N, a), DATA.x])), weights=v * level)
        for a in (0, 1)
        for t in TIMES
        for level in levels
    ]


@TIES
def test_against_r(ties):
    model, times = cox(lung(), "months ~ age + sex", ties=ties), [3, 12, 20]
    found = model.fit().margins({"sex": [1, 2]}, times=times)
    np.testing.assert_allclose(found.params, R[f"standardised {ties}"], rtol=1e-9)
    assert list(found.params.index[:2]) == ["sex=1, time=3", "sex=1, time=12"]
    profile = model.fit(cov_type="nonrobust").margins({"age": 70, "sex": [1, 2]}, times=times)
    np.testing.assert_allclose(profile.params, R[f"profile {ties}"]["survival"], rtol=1e-9)
    np.testing.assert_allclose(profile.bse, R[f"profile {ties}"]["errors"], rtol=1e-8)


@TIES
@pytest.mark.parametrize("options", [{}, EVERYTHING], ids=["plain", "everything"])
def test_follows_the_plain_pipeline(ties, options):
    found = cox(weights="sw", groups="g", ties=ties, **options).fit().margins(ARMS, times=TIMES)
    assert_follows(found, lambda v: means(v * DATA.sw, ties=ties, **options), N, DATA.g)


@TIES
@pytest.mark.parametrize("by", [None, "f"])
def test_under_estimated_weights(ties, by):
    treated = mest.TreatmentWeights.from_formula("a ~ x + u", DATA).fit()
    seen = mest.ObservationWeights.from_formula("seen ~ x + u", DATA).fit()
    data = DATA.assign(time=DATA.time.where((DATA.seen == 1) | (DATA.u > 0)))
    fit = cox(data, weights=treated * seen, ties=ties, **EVERYTHING).fit()
    levels = [DATA.f == level for level in "pqr"] if by else [True]

    def pipeline(v):
        return means(v * inverse_probabilities(v), levels, ties=ties, **EVERYTHING)

    assert_follows(fit.margins(ARMS, by, times=TIMES), pipeline, N)


def test_rows_in_no_level_still_move_the_baseline():
    by = DATA.f.where(DATA.f != "r")
    found = cox().fit().margins(ARMS, by, times=TIMES)
    assert found.params.index[1] == "a=0, time=6 | f=q"
    assert list(found.grid.columns) == ["a", "time", "f"]
    assert_follows(found, lambda v: means(v, [by == "p", by == "q"]), N)


def test_as_fitted_and_with_the_stratum_or_offset_set():
    fit = cox(strata="s", offset="o").fit()

    def pipeline(v, strata):
        plain = PlainCox(DATA, X, v, strata="s", offset="o")
        return [np.average(plain.survival(4, strata=s), weights=v) for s in strata]

    assert_follows(fit.margins(times=4), lambda v: pipeline(v, [None]), N)
    both = ["south", "north"]
    assert_follows(fit.margins({"s": both}, times=4), lambda v: pipeline(v, both), N)
    flags = cox(DATA.assign(s=DATA.s == "north"), strata="s", offset="o").fit()
    assert_same(flags.margins({"s": [False, True]}, times=4), fit.margins({"s": both}, times=4))
    low, high = fit.margins({"a": 0, "x": 0, "s": "north", "o": [0, 1]}, times=4).params
    assert high == pytest.approx(low**np.e)


def test_strata_made_from_a_column_follow_it():
    def margins(strata, at=ARMS):
        return cox(formula="time ~ x + x:a", strata=strata).fit().margins(at, times=4)

    expected, labels = margins("a"), DATA.a.map({0: "z", 1: "y"})
    for strata in (DATA.a.to_numpy(), labels, DATA.a.astype(str), 1 - DATA.a):
        assert_same(margins(strata), expected)
    with pytest.raises(mest.DataError, match="No stratum has that"):
        margins(labels, {"a": 0.5})
    with pytest.warns(mest.MestWarning, match="sets the stratum but not 'a'"):
        margins(labels, {"strata": "y"})


def test_strata_finer_or_coarser_than_a_column():
    labels = DATA.s.astype(str) + DATA.a.astype(str)
    fit = cox(formula="time ~ x + x:a + x:s", strata=labels).fit()
    with pytest.raises(mest.DataError, match="sets 'a', which the strata determine, but several"):
        fit.margins(ARMS, times=4)
    both = {"a": 1, "s": "north"}
    named = fit.margins(both | {"strata": "north1"}, times=4)
    np.testing.assert_allclose(fit.margins(both, times=4).params, named.params)
    banded = cox(strata=(DATA.x > 0).to_numpy()).fit()
    with pytest.warns(mest.MestWarning, match="seem to be made from 'x'"):
        banded.margins({"x": 1}, times=4)
    assert banded.margins({"x": 1, "strata": True}, times=4).bse.iloc[0] > 0


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
def test_freq_weights_equal_expanded_rows(cov_type):
    expanded = DATA.loc[DATA.index.repeat(DATA.fw)].reset_index(drop=True)
    models = cox(freq_weights="fw", strata="s"), cox(expanded, strata="s")
    assert_same(*(m.fit(cov_type=cov_type).margins(ARMS, "f", times=TIMES) for m in models))


def test_persons_with_several_rows_count_once():
    rows = split(DATA).sample(frac=1, random_state=0)
    found = cox(rows, entry="start", groups="person").fit().margins(ARMS, times=TIMES)
    assert_same(found, cox().fit().margins(ARMS, times=TIMES))


def test_a_covariate_may_change_within_persons_if_at_sets_it():
    rows = split(DATA).assign(a=lambda d: d.a * (d.start > 0))
    fit = cox(rows, entry="start", groups="person").fit()
    for at in (None, {"x": 0}):
        with pytest.raises(mest.DataError, match="'a' changes between the rows"):
            fit.margins(at, times=TIMES)
    # Survival at x = 0 to the power of each person's hazard ratio.
    at_zero = fit.margins(ARMS | {"x": 0}, times=TIMES).params.to_numpy()
    expected = (at_zero[:, None] ** np.exp(fit.params["x"] * DATA.x.to_numpy())).mean(axis=1)
    np.testing.assert_allclose(fit.margins(ARMS, times=TIMES).params, expected, rtol=1e-10)


def test_a_few_overlapping_persons_are_named():
    rows = split(DATA).reset_index(drop=True).astype({"start": float})
    row = rows.index[rows.start > 0][3]
    early = rows.assign(start=rows.start - 0.25 * (rows.index == row))
    for data in (early, rows.loc[[*rows.index, row]].reset_index(drop=True)):
        fit = cox(data, entry="start", groups="person").fit()
        with pytest.raises(mest.DataError, match=f"groups {rows.person[row]} overlap"):
            fit.margins(times=TIMES)


def test_pieces_of_persons_without_their_groups_warn():
    rows = split(DATA).reset_index(drop=True)
    rows = rows.drop(rows.index[rows.start == 0][: N // 4])  # so that not every entry matches
    treated = mest.TreatmentWeights.from_formula("a ~ x", rows).fit()
    for weights in (None, treated):
        with pytest.warns(mest.MestWarning, match="take the rows as independent"):
            fit = cox(rows, entry="start", weights=weights).fit()
        assert "Most late entries" in fit.summary().as_text()
        with pytest.warns(mest.MestWarning, match="take the rows as independent"):
            mest.KaplanMeier.from_formula(
                "time ~ a", rows, status=fit.model.status, entry="start", times=3, weights=weights
            ).fit()
    for unaware in (fit, cox(rows, entry="start", groups="g").fit()):
        with pytest.warns(mest.MestWarning, match="each row is averaged as a person"):
            unaware.margins(times=TIMES)
    alone = cox(rows, entry="start", groups=np.arange(len(rows))).fit().margins(times=TIMES)
    assert "Each row counts as a person" in alone.summary().as_text()


@pytest.mark.parametrize("by", [None, "f"])
def test_before_the_first_event_survival_is_certain(by):
    treated = mest.TreatmentWeights.from_formula("a ~ x + u", DATA).fit()
    for fit in (cox().fit(), cox(weights=treated).fit(), cox().fit(cov_type="nonrobust")):
        found = fit.margins(ARMS, by, times=[0, 0.5, 3])
        is_early = found.grid.time < 1
        np.testing.assert_allclose(found.params[is_early], 1, rtol=1e-14)
        assert (found.bse[is_early] == 0).all()
        np.testing.assert_allclose(found.bse[~is_early], fit.margins(ARMS, by, times=3).bse)


def test_contrasts_and_score_tests():
    found = cox(strata="s").fit().margins(ARMS, times=6)
    test = found.t_test("a=1, time=6 - a=0, time=6")
    assert test.effect[0] == pytest.approx(found.params.diff().iloc[1])
    # The arms' survival is the same exactly when the coefficient is zero.
    expected = cox(strata="s").fit().score_test("a = 0").statistic
    assert found.score_test([[-1, 1]]).statistic == pytest.approx(expected, rel=1e-6)


def test_saving():
    found = cox(**EVERYTHING).fit().margins(ARMS, "f", times=TIMES)
    loaded = pickle.loads(pickle.dumps(found))
    assert type(loaded) is type(found) and loaded.summary().as_text() == found.summary().as_text()
    hypothesis = np.eye(12)[:1], [0.3]
    expected = found.score_test(hypothesis).statistic
    assert loaded.score_test(hypothesis).statistic == pytest.approx(expected)
    found.remove_data()
    assert DATA.x.to_numpy()[7].tobytes() not in pickle.dumps(found)
    assert len(found.plot_survival().axes[0].lines) == 6


@pytest.mark.parametrize("band", ["pointwise", "simultaneous"])
def test_the_plot_has_whole_curves(band):
    fit = cox(strata="s").fit()
    ax = fit.margins(ARMS, "f", times=TIMES).plot_survival(band=band).axes[0]
    times = ax.lines[0].get_xdata()
    assert times[0] == 0 and times[-1] == DATA.groupby("s").time.max().min()
    everywhere = fit.margins(ARMS, "f", times=times)
    expected = everywhere.params.to_numpy().reshape(2, -1, 3).transpose(0, 2, 1).reshape(6, -1)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], expected)
    heights = np.concatenate([c.get_paths()[0].vertices[:, 1] for c in ax.collections[1::2]])
    assert heights.min() >= 0 and heights.max() <= 1
    assert everywhere.plot().axes[0].get_ylabel().startswith("Standardised survival")


def test_bad_input():
    fit = cox(strata="s").fit()
    ends = DATA.groupby("s").time.max()
    with pytest.raises(mest.DataError, match=f"stratum '{ends.idxmin()}' ends at {ends.min():g}"):
        fit.margins(times=ends.min() + 0.5)
    assert fit.margins({"s": ends.idxmax()}, times=ends.max()).bse.iloc[0] > 0
    for at, times, message in [
        (ARMS, None, "times="),
        (ARMS, [-1], "not negative"),
        (ARMS, [1, 1], "repeats"),
        ({"time": 1}, 1, "outcome"),
        ({"u": 1}, 1, "do not use that column"),
        ({"s": "east"}, 1, "none of the model's rows"),
    ]:
        with pytest.raises(mest.DataError, match=message):
            fit.margins(at, times=times)
    with pytest.raises(mest.DataError, match="no baseline hazard"):
        cox(formula="time ~ x", strata="a").fit().margins({"a": 2}, times=1)
    with pytest.raises(mest.DataError, match="no model-based covariance"):
        cox(weights="sw").fit(cov_type="nonrobust").margins(times=1)
    with pytest.raises(mest.MestError, match="no marginal effects"):
        fit.get_margeff()
    fit.remove_data()
    with pytest.raises(mest.MestError, match="removed"):
        fit.margins(times=1)
