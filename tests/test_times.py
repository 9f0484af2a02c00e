"""Rows are put in time order, never in that of the alphabet."""

import datetime

import numpy as np
import pandas as pd
import pytest

from mest import DataError, MestWarning
from mest.data.times import elapsed, time_order

MONTHS = pd.date_range("1999-06-01", periods=30, freq="MS")
DAYS = pd.date_range("1999-12-20", periods=30)
HOURS = pd.date_range("1999-12-31 01:00", periods=30, freq="30min")
IN_ORDER = {
    **{
        style: MONTHS.strftime(style)
        for style in ("%b %Y", "%B %Y", "%Y-%m", "%m/%Y", "%Y-%b", "%Ym%m")
    },
    **{
        style: DAYS.strftime(style)
        for style in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y")
    },
    **{
        style: HOURS.strftime(style)
        for style in ("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%I:%M %p")
    },
    "quarters": [f"Q{q % 4 + 1} {1998 + q // 4}" for q in range(30)],
    "weeks": pd.date_range("2020-10-05", periods=30, freq="7D").strftime("%G-W%V"),
    "seasons": [f"{year}-{(year + 1) % 100:02}" for year in range(1990, 2020)],
    "counted": [f"Week {week}" for week in range(-4, 26)],
    "dates": DAYS.date,
    "month ends": MONTHS - pd.Timedelta(days=1),
    "clock": HOURS.time,
    "periods": MONTHS.to_period("M"),
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "durations": DAYS - DAYS[0],
    "pairs": [(month.year, f"month {month.month}") for month in MONTHS],
}
SHUFFLE = np.random.default_rng(0).permutation(60) % 30


@pytest.mark.parametrize("name", IN_ORDER)
@pytest.mark.parametrize("is_categorical", [False, True])
def test_order_and_spacing(name, is_categorical):
    labels = pd.Series(list(IN_ORDER[name])).iloc[SHUFFLE]
    codes, times = time_order(labels.astype("category") if is_categorical else labels, "time")
    np.testing.assert_array_equal(codes, SHUFFLE)
    assert list(times) == list(IN_ORDER[name])
    np.testing.assert_array_equal(np.diff(elapsed(times, "time")), 1)
    if name != "pairs":
        np.testing.assert_array_equal(np.diff(elapsed(times[[0, 1, 4, 29]], "time")), [1, 3, 25])


def test_categories_that_were_put_in_order_keep_it():
    stages = ["screening", "baseline", "end"]
    for labels in (
        pd.Categorical(stages, stages),
        pd.Categorical(sorted(stages), ordered=True),
        pd.Categorical(["baseline", "follow-up"]),
    ):
        assert list(time_order(pd.Series(labels), "time")[1]) == list(labels)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Categorical(["screening", "baseline", "end"]),
        ["Jan", "Feb", "Mar"],
        ["01/02/2020", "02/01/2020", "03/01/2020"],
        ["Jan-20", "Feb-20"],
        ["T-1", "T-2"],
        ["1 week", "1 month"],
        [0, 1, "end"],
        [1, datetime.date(2020, 1, 1)],
        [(2020, "Jan"), (2020, "Feb")],
    ],
)
def test_an_unclear_order_is_refused(labels):
    with pytest.raises(DataError, match="order is unclear"):
        time_order(pd.Series(labels), "time")


def test_months_declared_in_the_order_of_the_alphabet_warn():
    with pytest.warns(MestWarning, match="in time they run 'Jun 1999', 'Jul 1999'"):
        time_order(pd.Series(pd.Categorical(IN_ORDER["%b %Y"], ordered=True)), "time")
