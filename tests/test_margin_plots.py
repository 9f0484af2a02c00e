"""What the plots of margins draw."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import simulated
from numpy.testing import assert_allclose

import mest

Figure = pytest.importorskip("matplotlib.figure").Figure

DATA = simulated()
DATA["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.g, "D")
DATA["price"] = np.where(DATA.w > 0, "$1_$", "_low")
FIT = mest.GLM.from_formula("b ~ z * x + f", DATA, family=sm.families.Binomial()).fit()


def drawn(results, **options):
    figure = Figure()
    ax = figure.subplots()
    assert results.plot(ax=ax, **options) is figure
    figure.draw_without_rendering()
    return ax


def words(texts):
    return [text.get_text() for text in texts]


def test_a_continuous_setting_has_a_line_and_a_band_for_each_series():
    margins = FIT.margins({"z": [0, 1], "x": [1, -1, 0]})
    ax = drawn(margins, alpha=0.1)
    assert (ax.get_xlabel(), words(ax.get_legend().get_texts())) == ("x", ["z=0", "z=1"])
    assert_allclose(ax.lines[1].get_xydata().T, [[-1, 0, 1], margins.params.iloc[[4, 5, 3]]])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.unique(margins.conf_int(0.1)[3:]))


def test_other_settings_have_points_with_bars():
    margins = FIT.margins({"z": [0, 1]}, by="price")
    ax = drawn(margins)
    assert words(ax.get_xticklabels()) == ["0", "1"]
    assert words(ax.get_legend().get_texts()) == [r"price=\$1_\$", "price=_low"]
    assert_allclose(ax.containers[1].lines[0].get_ydata().astype(float), margins.params[1::2])
    bars = np.array(ax.containers[1].lines[2][0].get_segments())[:, :, 1]
    assert_allclose(bars, margins.conf_int()[1::2])
    assert words(drawn(margins, x="price").get_legend().get_texts()) == ["z=0", "z=1"]
    assert words(drawn(FIT.margins()).get_xticklabels()) == ["average"]


def test_effects_are_chosen_by_name():
    effects = FIT.get_margeff({"x": np.linspace(-1, 1, 5)})
    assert words(drawn(effects).get_legend().get_texts()) == ["f[T.b]", "f[T.c]", "z", "x"]
    assert_allclose(drawn(effects, effects="z").lines[0].get_ydata(), effects.params[10:15])
    assert len(effects.plot_coefficients(ax=Figure().subplots()).axes[0].get_yticks()) == 20
    with pytest.raises(mest.DataError, match="no effect 'w'"):
        drawn(effects, effects="w")
    with pytest.raises(mest.DataError, match="x must be one of 'effect', 'x'"):
        drawn(effects, x="z")


def test_dates_make_a_line_also_once_the_data_are_gone():
    fit = mest.GLM.from_formula("y ~ I(day.dt.day_of_year)", DATA).fit()
    margins = fit.margins({"day": pd.date_range("2020-01-01", periods=4, freq="10D")})
    margins.remove_data()
    assert_allclose(drawn(margins).lines[0].get_ydata(), margins.params)
