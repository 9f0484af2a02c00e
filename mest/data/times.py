"""Put rows in time order, whatever the type of their labels."""

import datetime

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import factorize
from mest.data.dates import read_times
from mest.exceptions import DataError, listing, warn


def time_order(labels: pd.Series, what: str) -> tuple[Array, pd.Index]:
    """Codes into the distinct times, earliest first. Text is never ordered by the alphabet.

    Raises:
        DataError: If the labels do not tell their order.
    """
    codes, distinct = factorize(labels)
    dtype = labels.dtype
    if dtype.kind in "biufmM":
        return codes, distinct
    if not isinstance(dtype, pd.CategoricalDtype):
        ranks = _ranks(distinct, what)
    elif dtype.ordered:
        if (order := order_against_alphabet(distinct.tolist())) is not None:
            warn(
                f"The categories of {what} are ordered by the alphabet, and are used so, but in "
                f"time they run {listing(order, 4)}. Give that order as categories=."
            )
        return codes, distinct
    else:
        try:
            ranks = _ranks(distinct, what)
        except DataError:
            # pandas sorts the categories unless it is told their order.
            if len(distinct) > 2 and dtype.categories.astype(str).is_monotonic_increasing:
                raise
            return codes, distinct
    # Two spellings of one time are one period.
    _, first, ranks = np.unique(ranks, return_index=True, return_inverse=True)
    return np.append(ranks, -1)[codes], distinct[first]


def order_against_alphabet(labels: list[Raw]) -> list[Raw] | None:
    """The labels in time order, if they are sorted as text and that is another order."""
    if not all(isinstance(label, str) for label in labels) or labels != sorted(labels):
        return None
    try:
        in_time = [labels[i] for i in np.argsort(_ranks(pd.Index(labels), ""), kind="stable")]
    except DataError:
        return None
    return None if in_time == labels else in_time


def _ranks(distinct: pd.Index, what: str) -> Array:
    """Each label's place in time."""
    if distinct.dtype.kind in "biufmM":
        return distinct.argsort().argsort()
    values = distinct.tolist()
    if all(isinstance(value, tuple) for value in values):
        parts = [time_order(pd.Series(part), what)[0] for part in zip(*values)]
        return np.unique(np.column_stack(parts), axis=0, return_inverse=True)[1].ravel()
    texts = [value for value in values if isinstance(value, str | bytes)]
    if not texts:
        try:
            return np.argsort(sorted(range(len(values)), key=values.__getitem__))
        except TypeError:
            raise DataError(
                f"{what} mixes kinds of value, such as {values[0]!r} and {values[-1]!r}, whose "
                "order is unclear. Convert it with pandas.to_datetime or pandas.to_numeric."
            ) from None
    orders = [pd.factorize(times, sort=True)[0] for times in read_times(list(map(str, values)))]
    if orders and all(np.array_equal(order, orders[0]) for order in orders):
        return orders[0]
    advice = (
        "Say whether the day or the month comes first, with pandas.to_datetime(..., format=...)."
        if orders
        else "Convert it to numbers, to dates or to an ordered categorical: "
        "pandas.Categorical(..., categories=[...], ordered=True)."
    )
    raise DataError(f"{what} holds text such as {texts[0]!r}, whose order is unclear. {advice}")


def _are_months_apart(dates: pd.DatetimeIndex) -> bool:
    return len(set(dates.time)) == 1 and bool(dates.day.nunique() == 1 or dates.is_month_end.all())


def elapsed(times: pd.Index, what: str) -> Array:
    """The distinct times of `time_order` as numbers.

    Dates count the longest step that divides their gaps, in months if they are whole months
    apart. Labels with only an order count places.
    """
    values = times.tolist()
    if isinstance(values[0], str):
        readings = read_times(list(map(str, values)))
        if len(readings) > 1 and not readings[0].equals(readings[1]):
            raise DataError(
                f"{what} holds text such as {values[0]!r}, in which the day or the month could "
                "come first. Convert it with pandas.to_datetime(..., format=...)."
            )
        if readings and readings[0].is_monotonic_increasing:
            values = readings[0].tolist()
    if isinstance(values[0], datetime.date) and _are_months_apart(pd.DatetimeIndex(values)):
        months = np.array([12 * value.year + value.month for value in values])
        return (months - months[0]) // max(np.gcd.reduce(months - months[0]), 1)
    if isinstance(values[0], pd.Period):
        return np.array([value.ordinal - values[0].ordinal for value in values])
    if isinstance(values[0], datetime.time):
        values = [datetime.datetime.combine(datetime.date.min, value) for value in values]
    if isinstance(values[0], datetime.date | datetime.timedelta):
        ticks = pd.to_timedelta([value - values[0] for value in values]).to_numpy().astype(np.int64)
        return ticks // max(np.gcd.reduce(ticks), 1)
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        return np.arange(len(values))
    is_in_order = numbers.ndim == 1 and (np.diff(numbers) > 0).all()
    return numbers if is_in_order else np.arange(len(values))
