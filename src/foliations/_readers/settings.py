"""The step that a file states among its settings."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .._data.time_units import time_unit
from .._data.units import bracketed, seconds_in, stem

_STEP = re.compile(
    r"(dt|ts|delta ?[tx]|(x |time )?increment|sampl(e|ing) ?(interval|period|time)|time ?step|t ?interval)"
    r"( in)?( ?(?P<unit>\w+))?"
)
_RATE = re.compile(r"(fs|(time )?sampl(e|ing) ?(rate|frequency|freq))( in)?( ?(?P<unit>k?hz))?")
_SETTING = re.compile(
    r"\W*([^\W\d][^,;:=\t]*?)\"?\s*[,;:=\t][\s,;\"]*([\d.,]*\d(?:[eE][-+]?\d+)?)[\s,;\"]*([^,;\t\"]*)[\s,;\"]*"
)
_CERTAIN = re.compile(r"(\d+|0?[.,]\d+|\d+[.,](\d{1,2}|\d{4,})|\d\.\d{3}(?=[eE]))([eE].*)?")
_HERTZ = {"": 1.0, "hz": 1.0, "s/s": 1.0, "sa/s": 1.0, "khz": 1e3, "ks/s": 1e3, "ksa/s": 1e3}
_ROUNDED = 0.02  # the share by which two settings may differ, as when a step of 0.0025 is written with two digits


class Claim(NamedTuple):
    """One setting's account of the step."""

    name: str
    value: float  # as it is written
    step: float  # in seconds, or without a unit
    unit: str  # "s" if it states one


class Settings(NamedTuple):
    claims: tuple[Claim, ...] = ()
    clock_unit: str = ""  # that the file states for its times

    def of(self, source: str) -> dict[str, Any]:
        """Return the settings as fields of a table. A rate is usually a round number, so it is the more exact."""
        fields: dict[str, Any] = {"clock_unit": self.clock_unit}
        if not self.claims:
            return fields
        first, *others = sorted(self.claims, key=lambda claim: not _RATE.fullmatch(stem(claim.name)))
        for other in others:
            if abs(other.step / first.step - 1) > _ROUNDED:
                stated = " and ".join(f"{claim.name} = {claim.value:.6g}" for claim in (first, other))
                return fields | {"step_fault": f"{source} states {stated}, which give different steps."}
        return fields | {"step": first.step, "step_unit": first.unit}


def claim_of(name: str, value: float, unit: str = "", usual: str = "") -> Claim | None:
    """Read a setting that is a step or a sampling rate. A step without a unit is in the `usual` one."""
    unit = unit or bracketed(name)
    step = _STEP.fullmatch(stem(name))
    rate = _RATE.fullmatch(stem(name))
    if not 0 < value < float("inf"):
        return None
    if rate and (size := _HERTZ.get((unit or rate["unit"] or "").lower())):
        return Claim(name, value, 1 / (value * size), "s" * bool(unit or rate["unit"]))
    if not step or (unit := unit or step["unit"] or usual) and not time_unit(unit):
        return None
    return Claim(name, value, value * seconds_in(time_unit(unit) or ""), "s" * bool(unit))


def settings_in(lines: Sequence[str]) -> Settings:
    """Read lines such as `Sample rate: 2 kHz`. A mark before three digits may part thousands, and is not trusted."""
    named = (re.fullmatch(r"\W*(?:time|x)[ _]?units?\W+(\w+)\W*", line, re.IGNORECASE) for line in lines)
    usual = next((match[1] for match in named if match), "")
    claims = (
        claim_of(name, float(number.replace(",", ".")), unit.strip(), usual)
        for name, number, unit in (match.groups() for match in map(_SETTING.fullmatch, lines) if match)
        if _CERTAIN.fullmatch(number)
    )
    return Settings(_in_seconds(claims), usual)


def settings_under_names(names: list[str], values: list[str], width: int) -> Settings:
    """Read settings that stand to the right of the columns' names, above their values, as from some oscilloscopes."""
    pairs = zip(names[width:], values[width:], strict=False)
    return Settings(_in_seconds(claim_of(n, float(v)) for n, v in pairs if re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", v)))


def _in_seconds(claims: Iterable[Claim | None]) -> tuple[Claim, ...]:
    """An instrument's header means seconds where it names no unit."""
    return tuple(claim._replace(unit="s") for claim in claims if claim)
