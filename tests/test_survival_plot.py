"""What `plot_survival` draws."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import dataset
from numpy.testing import assert_allclose
from plain_curves import TIMES, cohort
from scipy import stats

import mest

Figure = pytest.importorskip("matplotlib.figure").Figure

R = json.loads((Path(__file__).parent / "reference" / "curves.json").read_text())["band"]
DATA = cohort()


def fit(formula="time ~ a", data=DATA, cov=None, **options):
    options = {"status": "dead", "times": TIMES, **options}
    return mest.KaplanMeier.from_formula(formula, data, **options).fit(**cov or {})


def drawn(results, **options):
    ax = Figure().subplots()
    assert results.plot_survival(ax=ax, **options) is ax.figure
    ax.figure.draw_without_rendering()
    return ax


def heights(ax, times, curve=0):
    """The curve, and the lower and upper ends of its band, just after each time."""
    x, y = ax.lines[curve].get_data()
    corners = ax.collections[2 * curve + 1].get_paths()[0].vertices
    starts, ends = np.sort([corners[:-1, 0], corners[1:, 0]], axis=0)
    edges = [corners[1:, 1][(starts <= t) & (t < ends)] for t in times]
    values = y[np.searchsorted(x, times, side="right") - 1]
    return np.array([values, [e.min() for e in edges], [e.max() for e in edges]])


def log_log(results, critical):
    s, error = results.params.to_numpy(), results.bse.to_numpy()
    half = critical * error / (-s * np.log(s))
    return np.array([s, s ** np.exp(half), s ** np.exp(-half)])


@pytest.mark.parametrize("statistic", ["survival", "risk", "rmst"])
def test_every_step_and_its_band_are_survfits(statistic):
    data = dataset("survival", "cancer").query("sex == 2").assign(dead=lambda d: d.status - 1)
    ax = drawn(fit("time ~ 1", data, times=300, statistic=statistic))
    expected = np.array([R["surv"], R["lower"], R["upper"]])
    expected = 1 - expected[[0, 2, 1]] if statistic == "risk" else expected
    assert_allclose(heights(ax, R["time"]), expected, rtol=1e-7)
    assert ax.lines[0].get_xdata()[[0, -1]].tolist() == [0, data.time.max()]
    assert ax.get_ylabel().startswith("Risk" if statistic == "risk" else "Survival")
    assert ax.get_legend() is None


@pytest.mark.parametrize("case", ["estimated weights", "clusters", "cause"])
def test_bands_use_the_results_covariance(case):
    options = {
        "estimated weights": {"weights": mest.TreatmentWeights.from_formula("a ~ x", DATA).fit()},
        "clusters": {"cov": {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "use_t": True}},
        "cause": {"status": "end", "cause": 2, "entry": "entry", "freq_weights": "fw"},
    }[case]
    results, others = fit(**options), fit(times=[2, 9], **options)
    before = results.summary().as_text()
    ax = drawn(results, alpha=0.1)
    found = np.hstack([heights(ax, [2, 9], curve) for curve in (0, 1)])
    assert_allclose(found, log_log(others, stats.t.ppf(0.95, others.df_inference)), rtol=1e-7)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a=0", "a=1"]
    assert results.summary().as_text() == before


def test_errors_between_knots_are_close():
    data = cohort(3000).assign(time=lambda d: d.time - d.x % 1)
    times = np.quantile(data.time[data.dead == 1], [0.003, 0.02, 0.1, 0.5, 0.9, 0.99])
    ax = drawn(fit("time ~ 1", data, weights="sw"))
    assert len(ax.lines[0].get_xdata()) == data.dead.sum() + 2
    exact = log_log(fit("time ~ 1", data, weights="sw", times=times), stats.norm.ppf(0.975))
    found = heights(ax, times)
    assert_allclose(found[0], exact[0])
    assert_allclose(found[1:] - found[0], exact[1:] - exact[0], rtol=0.02)


def test_a_simultaneous_band_covers_all_the_steps_of_all_the_curves():
    data = DATA.assign(time=np.minimum(DATA.time, 6), dead=DATA.dead * (DATA.time < 6))
    every = fit(data=data, times=range(1, 6))
    band = every.conf_band(seed=1)
    critical = ((band[1] - every.params) / every.bse).iloc[0]
    ax = drawn(fit(data=data), band="simultaneous")
    found = np.hstack([heights(ax, range(1, 6), curve) for curve in (0, 1)])
    assert critical > 2.5 and "simultaneous" in ax.get_ylabel()
    s = every.params.to_numpy()
    events = (s * np.log(s) / every.bse.to_numpy()) ** 2
    fewest = stats.gamma.ppf(stats.norm.cdf(-critical), events)
    most = (events + 1) * np.exp(critical / np.sqrt(events))
    assert_allclose(found, [s, s ** (most / events), s ** (fewest / events)], atol=1e-3)


@pytest.mark.parametrize("statistic", ["survival", "risk"])
def test_at_thin_ends_a_simultaneous_band_is_only_monotone(statistic):
    data = DATA.assign(time=np.arange(1.0, 301), dead=1)
    ax = drawn(fit("time ~ 1", data, statistic=statistic), band="simultaneous")
    found = heights(ax, np.arange(300))
    values, low, high = found if statistic == "survival" else 1 - found[[0, 2, 1]]
    assert (high[:9] == 1).all() and (high[12:] < 1).all() and np.ptp(low[:10]) == 0
    assert (low[-8:] == 0).all() and (low[:-12] > 0).all() and np.ptp(high[-9:]) == 0
    assert ((low <= values) & (values <= high)).all()


@pytest.mark.parametrize("statistic", ["survival", "risk"])
def test_bands_stay_within_zero_and_one(statistic):
    data = DATA[:30].assign(dead=1, a=lambda d: d.a.map({0: "$x_$", 1: "_y"}))
    ax = drawn(fit(data=data, times=3, statistic=statistic), band="simultaneous", alpha=1e-3)
    for band in ax.collections[1::2]:
        assert (np.abs(band.get_paths()[0].vertices[:, 1] - 0.5) <= 0.5).all()
    assert ax.lines[0].get_ydata()[-1] == (statistic == "risk")


def test_a_level_without_events_is_flat():
    with pytest.warns(mest.MestWarning, match="No row moves"):
        results = fit(data=DATA.assign(dead=DATA.dead * DATA.a))
    assert (heights(drawn(results), [1, 5]) == 1).all()


def test_without_data_the_chosen_times_are_drawn():
    results, means = fit(), fit(statistic="rmst")
    results.remove_data()
    ax = drawn(results)
    bars = np.concatenate([lines.get_segments() for lines in ax.collections])
    assert_allclose(bars[:, :, 1].T, log_log(results, stats.norm.ppf(0.975))[1:])
    means.remove_data()
    with pytest.raises(mest.MestError, match="removed"):
        means.plot_survival()


def test_options():
    assert len(drawn(fit(), band=None).collections) == 2
    with pytest.raises(mest.DataError, match="Did you mean 'simultaneous'"):
        fit().plot_survival(band="simultanous")
    with pytest.raises(mest.DataError, match="alpha"):
        fit().plot_survival(alpha=95)
