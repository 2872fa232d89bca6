"""Dates and times of day in the cells of a text file."""

import re
from collections.abc import Sequence
from datetime import date
from functools import cache

import numpy as np

from .._types import Array

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    rf"(?:(?P<day>\d{{1,4}}[-./ ](?:\d\d?|{'|'.join(_MONTHS)})[-./ ]\d{{1,4}})(?:T|,? +|_))?"
    r"(?:(?P<hours>\d{1,3}):(?P<minutes>\d\d):(?P<seconds>\d\d(?:[.,]\d+|:\d{3})?)"
    r"|(?P<only_minutes>\d{1,3}):(?P<rest>\d\d[.,]\d+))"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|(?P<sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_DAY = 86400.0  # seconds
_HOUR = 3600.0  # seconds
# A clock that falls back by a whole dial, less at most this many seconds, has only come round. Empirical (files).
_TURN = 60.0


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell))


def seconds(column: Sequence[str]) -> tuple[Array, int | None]:
    """Stamps as seconds from the first, and the first row that holds none."""
    values = np.full(len(column), np.nan)
    days = np.zeros((len(column), 3))
    for row, cell in enumerate(column):
        stamp = _STAMP.fullmatch(cell)
        if stamp is None or np.isnan(readings := _days(stamp["day"])).all():
            return values, row
        values[row] = _time_of_day(stamp)
        days[row] = readings
    # Day and month may come in either order. A record is unbroken, so the reading with the shortest span is meant.
    spans = np.ptp(days, axis=0)
    if np.isnan(spans).all():
        return values, int(np.isnan(days).argmax(0).max())
    day = days[:, np.nanargmin(spans)]
    values = values - values[0] + _DAY * (day - day[0])
    steps = np.diff(values, prepend=0.0)
    for dial in () if day.any() else (_DAY, _DAY / 2, _HOUR):
        values += dial * np.cumsum((steps + dial > 0) & (steps + dial < _TURN))
    return np.round(values, 9), None


def _time_of_day(stamp: re.Match[str]) -> float:
    hours = int(stamp["hours"] or 0)
    if stamp["half"]:
        hours = hours % 12 + 12 * (stamp["half"].upper() == "PM")
    minutes = int(stamp["minutes"] or stamp["only_minutes"])
    if stamp["sign"]:
        minutes -= int(stamp["sign"] + "1") * (60 * int(stamp["zone_hours"]) + int(stamp["zone_minutes"] or 0))
    return _HOUR * hours + 60 * minutes + float(re.sub("[,:]", ".", stamp["seconds"] or stamp["rest"]))


@cache
def _days(text: str | None) -> tuple[float, ...]:
    """The day's number, read as year-month-day, day-month-year and month-day-year. NaN where that is no date."""
    if text is None:
        return 0.0, 0.0, 0.0
    first, middle, last = re.split("[-./ ]", text.lower())
    a = int(first)
    b = _MONTHS.index(middle) + 1 if middle in _MONTHS else int(middle)
    c = int(last)
    return tuple(_ordinal(*reading) for reading in ((a, b, c), (c, b, a), (c, a, b)))


def _ordinal(year: int, month: int, day: int) -> float:
    try:
        return date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return np.nan
