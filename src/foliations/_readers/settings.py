"""The step that a file states among its settings."""

import re
from collections.abc import Sequence

from .._data.units import bracketed, factor, stem

_STEP = re.compile(r"dt|ts|delta ?[tx]|(x |time )?increment|(sampl(e|ing) (interval|period|time)|time ?step)")
_RATE = re.compile(r"fs|(time )?sampl(e|ing) ?(rate|frequency|freq)|sample rate hz")
_SETTING = re.compile(
    r"\W*([^\W\d][^,;:=\t]*?)\"?\s*[,;:=\t][\s,;\"]*([\d.,]*\d(?:[eE][-+]?\d+)?)[\s,;\"]*([^,;\t\"]*)[\s,;\"]*"
)
_HERTZ = {"": 1.0, "hz": 1.0, "s/s": 1.0, "sa/s": 1.0, "khz": 1e3, "ks/s": 1e3, "ksa/s": 1e3}


def stated_step(name: str, value: float, unit: str = "") -> float | None:
    """In seconds, if the name is that of a step or a sampling rate."""
    unit = unit or bracketed(name)
    if not 0 < value < float("inf"):
        return None
    if _STEP.fullmatch(stem(name)) and (size := factor(unit, "s")):
        return value * size
    return 1 / value / _HERTZ[unit.lower()] if _RATE.fullmatch(stem(name)) and unit.lower() in _HERTZ else None


def step_in_lines(lines: Sequence[str]) -> float | None:
    """From a line such as `Sample rate: 2 kHz`. A mark before three digits may part thousands, and is not trusted."""
    named = (re.fullmatch(r"\W*(?:time|x)[ _]?units?\W+(\w+)\W*", line, re.IGNORECASE) for line in lines)
    usual = next((match[1] for match in named if match), "")
    for match in filter(None, map(_SETTING.fullmatch, lines)):
        name, number, unit = match.groups()
        unit = unit.strip() or usual * bool(_STEP.fullmatch(stem(name)) and not bracketed(name))
        certain = re.fullmatch(r"(\d+|0?[.,]\d+|\d+[.,](\d{1,2}|\d{4,})|\d\.\d{3}(?=[eE]))([eE].*)?", number)
        if certain and (step := stated_step(name, float(number.replace(",", ".")), unit)):
            return step
    return None


def step_under_name(names: list[str], values: list[str], width: int) -> float | None:
    """As some oscilloscopes write it: to the right of the columns' names, with the value below."""
    pairs = zip(names[width:], values[width:], strict=False)
    return next(
        filter(None, (stated_step(n, float(v)) for n, v in pairs if re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", v))), None
    )
