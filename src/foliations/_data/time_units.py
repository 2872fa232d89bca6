"""Which columns are clocks, and in what unit they count. Every format and every data frame asks here."""

import re
from typing import NamedTuple

import numpy as np

from .._exceptions import DataError
from .._types import Array
from .units import bracketed, folded, seconds_in, stem

_SECOND = "(s|secs?|seconds?|sek|sekunden?|secondes?|segundos?)"
_SPELLINGS = {
    "s": f"{_SECOND}|с|сек|秒",
    "ms": f"(m|mill?i ?){_SECOND}|мс|毫秒",
    "us": f"(u|μ|mi[ck]ro ?){_SECOND}|мкс|微秒",
    "ns": f"(n|nano ?){_SECOND}|нс",
    "ps": f"(p|pico ?){_SECOND}",
    "min": "mins?|minute[sn]?|мин",
    "h": "h|hrs?|hours?|stunden",
    "d": "d|days?",
}
_ANY = "|".join(_SPELLINGS.values())
_STATEMENT = re.compile(rf"(in )?(?P<unit>{_ANY})\.?(,.*| (since|from|after|elapsed|rel|relative|utc)\b.*)?")
_COUNTED = "ticks?|counts?|samples?|frames?|steps?|cycles?|periods?|revs?"
_CLOCK = re.compile(
    r"(t|tout|(elapsed |relative |rel |unix |epoch )?times?|time ?(stamps?|domain|vector|axis|base)|date ?time|elapsed"
    r"|x value|x axis|zeit|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|시간)( t)?"
    rf"( (in )?(?!d$)({_ANY}))?"
    r"|sec(ond)?s?|millis|micros|(m|u|μ|milli|micro|nano)sec(ond)?s?"  # a bare ms or us may be any signal's name
)
_NO_UNIT = re.compile(
    r"|-+|1|none|a\.?u\.?|arb.*|non-?dim.*|dimensionless|utc|gmt|local|abs(olute)?|rel(ative)?|elapsed|epoch|unix"
)
_FREQUENCY = re.compile(r"(f|freq|frequency|frequenz|omega)( [km]?hz)?|[km]?hz")
_FIRST_DATE = 9.4e8  # the earliest stamp that is taken for a date: seconds from 1970 to about the year 2000
_LAST_DATE = 4.1e9  # the latest: seconds from 1970 to about the year 2100
_EXCEL_DAYS = (36526, 73051)  # 1 January of the same years, as serial days of Excel
_MATLAB_DAYS = (730486, 767011)  # and as serial days of MATLAB
_LONGEST_STEP = 1.5  # seconds in a step, of a record whose stamps are taken for dates. Empirical (files).
_SAME_STEP = 0.05  # two clocks whose steps differ by less than this share are one. Empirical (files).
_INSPECTED_STAMPS = 1000  # stamps from which a unit is inferred. Budget.


class Witness(NamedTuple):
    """A clock's step according to a second source, and the name of that source."""

    seconds: float
    name: str


def time_unit(text: str) -> str | None:
    """The symbol of a unit of time, however it is spelt, as in "usec" or "milliseconds since 1970-01-01"."""
    if not (statement := _STATEMENT.fullmatch(folded(text).strip("()[] "))):
        return None
    return next(symbol for symbol, pattern in _SPELLINGS.items() if re.fullmatch(pattern, statement["unit"]))


def _words(name: str) -> str:
    """Return the name's `stem`, with the words of TimeMs and timems apart."""
    name = re.sub(r"(?i)^(\W*time(?:stamp)?)(?=[mun]s|milli|micro|nano|sec)", r"\1 ", name.split(" / ")[0])
    return stem(re.sub(r"(?:(?<=[a-z]{2})|(?<=In))(?=[A-Z])", " ", name))


def names_time(name: str) -> bool:
    # Capital T with a unit of temperature is the usual false friend.
    return bool(_CLOCK.fullmatch(_words(name))) and not re.search(r"[(\[]\s*(°|deg|k\b|c\b|n\W?m?\b)", folded(name))


def unit_in_clock(name: str) -> str:
    """What a clock's name states as its unit, known or not."""
    stated = [*re.findall(r"[(\[]\s*(.*?)\s*[)\]]", folded(name)), *folded(name).split(" / ")[1:]]
    words = _words(name).split()
    last = words[-1] if words and (len(words) > 1 or len(words[0]) > 1 or words == ["s"]) else ""
    known = next((text for text in (*stated, last) if time_unit(text)), "")
    return known or bracketed(name) or (last if len(words) > 1 and re.fullmatch(_COUNTED, last) else "")


def clock_unit(subject: str, name: str, stated: str, times: Array, witness: Witness | None = None) -> tuple[str, str]:
    """The unit of these times, and a note if it had to be inferred. `stated` is what the file says beside the `name`.

    A unit that is stated but not known raises `DataError`, to which the caller adds its remedy.
    """
    said = [text for text in (unit_in_clock(name), stated.strip("()[] ")) if not _NO_UNIT.fullmatch(folded(text))]
    if unit := next(filter(None, map(time_unit, said)), None):
        return unit, ""
    if _FREQUENCY.fullmatch(stem(name)) or any(_FREQUENCY.fullmatch(stem(text)) for text in said):
        raise DataError(f"{subject} is a frequency, so this is a spectrum. Export the time history.")
    if units := [text for text in said if not _is_remark(text)]:
        raise DataError(f"{subject} is in {units[0]!r:.30}, which is no known unit of time.")
    return _inferred(subject, np.asarray(times[:_INSPECTED_STAMPS], float), witness)


def _is_remark(text: str) -> bool:
    """Whether the text is a remark, such as "channel 1", and no unit, such as "10 ms" or "clock ticks"."""
    words = stem(text).split()
    return len(words) > 1 and words[0].isalpha() and not any(re.fullmatch(f"{_ANY}|{_COUNTED}", w) for w in words)


def _inferred(subject: str, times: Array, witness: Witness | None) -> tuple[str, str]:
    """Return the unit that the `witness` or the size of the times implies, if any, and a note on it."""
    step = abs(float(np.median(np.diff(times)))) if len(times) > 1 else 0.0
    if not step > 0:
        return "", ""
    if witness is not None:
        for unit in _SPELLINGS:
            if abs(step * seconds_in(unit) / witness.seconds - 1) < _SAME_STEP:
                return unit, "" if unit == "s" else f"{subject} has no unit, and by {witness.name} is in {unit}."
        return "", (
            f"{subject} steps by {step:.6g}, but by {witness.name} the step is {witness.seconds:.6g} s. The column was "
            "believed. If it is wrong, pass `dt` with `time=False`."
        )
    dates = [
        (unit, "since 1970") for unit in ("ms", "us", "ns") if _FIRST_DATE < times[0] * seconds_in(unit) < _LAST_DATE
    ]
    for unit, origin in dates:
        if step * seconds_in(unit) > _LONGEST_STEP:
            raise DataError(f"{subject} has no unit, and is too large to be in seconds.")
        return unit, f"{subject} has no unit, and by its size was taken as {unit} {origin}."
    if (
        any(low < times[0] < high for low, high in (_EXCEL_DAYS, _MATLAB_DAYS))
        and step * seconds_in("d") < _LONGEST_STEP
    ):
        return "d", f"{subject} has no unit, and by its size was taken as serial days."
    return "", ""
