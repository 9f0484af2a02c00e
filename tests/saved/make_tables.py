"""Writes fits to tables of every dtype: python -m saved.make_tables, from the tests folder.

It is run once under each major version of pandas, so that either can test the other's files.
"""

import datetime
import decimal
import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import mest

N = 6
GAP = np.arange(N) != 2
# These hours hold the end of summer time, when one reading of the clock comes twice.
NIGHT = pd.date_range("2020-10-24 23:00", periods=N, freq="60min", tz="UTC").as_unit("ns")
PARIS = NIGHT.tz_convert("Europe/Paris")
TEXT = np.array(["a", "b", None, "a", "é", ""], dtype=object)


def columns():
    whole, days = np.arange(N), pd.date_range("2020-01-01", periods=N).as_unit("s")
    mixed = [PARIS[3], pd.NA, pd.NaT, days[0], pd.Timedelta(1), decimal.Decimal("0.1")]
    return {
        "float32": whole.astype("float32"),
        "Int64": pd.Series(whole + 2**60, dtype="Int64").where(GAP),
        "UInt8": pd.Series(whole, dtype="UInt8").where(GAP),
        "Float64": pd.Series(whole, dtype="Float64").where(GAP),
        "boolean": pd.Series(whole > 3, dtype="boolean").where(GAP),
        "string": pd.array(TEXT, "string[python]"),
        "text as objects": pd.Series(TEXT, dtype=object),
        "mixed": pd.Series(mixed, dtype=object),
        "times as objects": pd.Series(list(PARIS), dtype=object),
        "datetimes": pd.Series(list(PARIS.to_pydatetime()), dtype=object),
        "categorical": pd.Categorical(whole % 3, [2, 1, 0, 7], ordered=True),
        "bins": pd.cut(whole, 2),
        "zoned categories": pd.Categorical(PARIS),
        "seconds": days.where(GAP),
        "zoned": PARIS.as_unit("ms").where(GAP),
        "utc": NIGHT,
        "offset": NIGHT.tz_convert(datetime.timezone(datetime.timedelta(hours=5.5))),
        "durations": days - days[1],
        "years": pd.period_range("2001", periods=N, freq=pd.offsets.YearEnd(month=6)).where(GAP),
        "minutes": pd.period_range("2001", periods=N, freq="5min"),
        "spells": pd.IntervalIndex.from_arrays(PARIS, PARIS + pd.Timedelta("1h"), "left"),
        "sparse": pd.arrays.SparseArray(whole % 2, fill_value=1),
    }


def indexes():
    month_end, business = pd.offsets.MonthEnd(), pd.offsets.CDay(holidays=["2020-01-02"])
    return {
        "range": pd.RangeIndex(20, 8, -2, name="row"),
        "zoned": PARIS.rename("when"),
        "months": pd.date_range("2020", periods=N, freq=month_end, unit="us"),
        "working days": pd.date_range("2020", periods=N, freq=business, unit="ns"),
        "durations": pd.timedelta_range(0, periods=N, freq="90s", unit="s"),
        "quarters": pd.period_range("2020", periods=N, freq="Q"),
        "levels": pd.MultiIndex.from_arrays([[1, 1, 2, 2, 3, 3], PARIS], names=["id", None]),
        "tuples": pd.Index([(j, "a") for j in range(N)], tupleize_cols=False),
        "nullable": pd.Index(range(N), dtype="Int32"),
        "categorical": pd.CategoricalIndex([3, 1, 2, 5, 4, 0]),
    }


def tables():
    y = {"y": [1.0, 4.0, 2.0, 8.0, 5.0, 7.0]}
    found = {name: pd.DataFrame(y, index) for name, index in indexes().items()}
    found["columns"] = pd.DataFrame(y | columns())
    found["default text"] = pd.DataFrame(y | {"text": list(TEXT)})
    return found


def saved(table):
    return pickle.dumps(mest.GLM.from_formula("y ~ 1", table).fit())


if __name__ == "__main__":
    records = {name: saved(table) for name, table in tables().items()}
    name = f"tables-pandas{pd.__version__.split('.')[0]}.pickle.gz"
    with open(Path(__file__).with_name(name), "xb") as file:
        file.write(gzip.compress(pickle.dumps(records, protocol=4), mtime=0))
