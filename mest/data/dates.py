"""Recognise dates and other times that were read as text."""

import calendar
import re
from collections.abc import Iterable

import pandas as pd

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_YEAR = re.compile(r"(?<!\d)(1[89]|2[01])\d\d(?!\d)")
_CLOCK = re.compile(
    r"(?:^|[ t,]+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|([-+]\d\d):?(\d\d))?$"
)
# What the numbers of a date may mean, by its shape: Y is a year, n another number, b a month's
# name, and q and m are those letters.
_SHAPES = {
    "Ynn": ["ymd"],
    "nnY": ["dmy", "mdy"],
    "nbY": ["dmy"],
    "bnY": ["mdy"],
    "Ybn": ["ymd"],
    "Yn": ["ym"],
    "nY": ["my"],
    "Yb": ["ym"],
    "bY": ["my"],
    "Ymn": ["ym"],
    "Yqn": ["yq"],
    "qnY": ["qy"],
}
_SHORT_DATE = re.compile(
    rf"(0?[1-9]|[12]\d|3[01])(/(0?[1-9]|[12]\d|3[01])/|[- ]?({'|'.join(_MONTHS)})[- ]?)\d\d"
)
_COUNTED = re.compile(
    r"(?:(year|yr|y|quarter|q|month|mo|m|week|wk|w|day|d|hour|hr|h|minute|min|visit|v|wave|round"
    r"|period|session|time|t)s?[ _.]*)?((?<![a-z])-?\d+(?:\.\d+)?|\d+)"
    r" ?(?:(year|yr|y|month|mo|m|week|wk|w|day|d|hour|hr|h|minute|min)s?)?"
)


def _without_clock(text: str) -> tuple[str, float | None]:
    """The text before a time of day, and that time in seconds."""
    text = text.strip().casefold()
    if (found := _CLOCK.search(text)) is None:
        return text, None
    hour, minute, second, half, zone, zone_minute = found.groups()
    if int(hour) > 24 or int(minute) > 59:
        return text, None
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    ahead = 0 if zone is None else 60 * int(zone) + int(zone[0] + zone_minute)
    return text[: found.start()], 60 * (60 * hours + int(minute) - ahead) + float(second or 0)


def _readings(text: str) -> dict[str, float]:
    """The seconds since 1970 under each order of day, month and year that makes this a date."""
    text, clock = _without_clock(text)
    if not re.fullmatch(r"[a-z0-9 ,./_-]+", text) or re.fullmatch(r"\d+[.,]\d+", text):
        return {}
    shape, numbers = "", []
    for token in re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)):
        if token.isdigit():
            shape += "Y" if _YEAR.fullmatch(token) else "n" if len(token) <= 2 else "?"
            numbers.append(int(token))
        elif token in _MONTHS:
            shape += "b"
            numbers.append(_MONTHS[token])
        else:
            shape += token if token in ("q", "m") else "?"
    readings = {}
    for order in _SHAPES.get(shape, ()):
        parts = dict(zip(order, numbers))
        year, month, day = parts["y"], parts.get("m", 3 * parts.get("q", 0) - 2), parts.get("d", 1)
        if 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]:
            readings[order] = calendar.timegm((year, month, day, 0, 0, 0)) + (clock or 0.0)
    return readings


def _common_readings(texts: Iterable[str]) -> dict[str, list[float]]:
    common: dict[str, list[float]] | None = None
    for text in texts:
        found = _readings(text)
        common = {order: [] for order in found} if common is None else common
        common = {order: seconds for order, seconds in common.items() if order in found}
        if not common:
            break
        for order, seconds in common.items():
            seconds.append(found[order])
    return common or {}


def read_times(texts: list[str]) -> list[pd.Index]:
    """Every reading of these labels as times: none, one, or two if day and month could swap."""
    readings = []
    for order, seconds in _common_readings(texts).items():
        dates = pd.to_datetime([round(1e6 * value) for value in seconds], unit="us")
        readings.append(dates if "d" in order else dates.to_period("Q" if "q" in order else "M"))
    if readings:
        return readings
    rests, clocks = zip(*map(_without_clock, texts))
    if not any(rests) and None not in clocks:
        return [pd.to_timedelta(list(clocks), unit="s")]
    weeks = [re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", rest) for rest in rests]
    if all(week and 1 <= int(week[2]) <= 53 for week in weeks):
        # The fourth of January is always in the first week.
        firsts = [(pd.Period(f"{week[1]}-01-04", "W"), int(week[2])) for week in weeks if week]
        return [pd.PeriodIndex([first + (number - 1) for first, number in firsts])]
    if all(re.fullmatch(r"\d{4}[-/]\d\d(\d\d)?", rest) for rest in rests):  # as in 2019-20
        years = pd.Index([int(rest[:4]) for rest in rests])
        return [years] if years.is_unique else []
    counted = [found for text in texts if (found := _COUNTED.fullmatch(text.strip().casefold()))]
    if len(counted) == len(texts) and len({(found[1], found[3]) for found in counted}) == 1:
        return [pd.Index([float(found[2]) for found in counted])]
    return []


def are_days(texts: list[str]) -> bool:
    """Whether every label names a day, with or without a time."""
    return any("d" in order for order in _common_readings(texts)) or all(
        _SHORT_DATE.fullmatch(_without_clock(text)[0]) for text in texts
    )


def are_months_or_clock_times(texts: list[str]) -> bool:
    """Whether every label names a month or a quarter of some year, or a time of day."""
    # Without its leading zero, "1:10" is as likely a dilution.
    return bool(_common_readings(texts)) or all(
        re.match(r"\d\d:|.*(:.*:|m$)", text.strip().casefold()) and not _without_clock(text)[0]
        for text in texts
    )
