"""The values of options. Commas separate the items of a list, and colons the parts of one item."""

import csv
import re
from argparse import ArgumentTypeError
from math import isfinite
from typing import Any

import numpy as np

from .._data.units import seconds_in
from .._linear.spectrum import hertz_in


def number(text: str) -> float:
    try:
        if isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number, such as 0.25")


def numbers(text: str) -> list[Any]:
    items = [[number(part) for part in item.split(":")] for item in text.split(",")]
    if len(set(map(len, items))) > 1:
        raise ArgumentTypeError(f"the items of {text!r} differ in length")
    return items if len(items[0]) > 1 else [item[0] for item in items]


def counts(text: str) -> int | tuple[int, ...]:
    try:
        values = tuple(map(int, text.split(",")))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a whole number or a list of them, such as 0,1") from None
    return values if len(values) > 1 else values[0]


def mode(text: str) -> int | str:
    if hertz_in(text) is None and not text.strip().isdecimal():
        raise ArgumentTypeError(f"{text!r} is neither a mode's number nor its frequency, such as 0 or 42Hz")
    return int(text) if hertz_in(text) is None else text


def mode_or_all(text: str) -> int | str:
    return "all" if text.lower() == "all" else mode(text)


def modes(text: str) -> int | str | tuple[int | str, ...]:
    return tuple(map(mode, text.split(","))) if "," in text else mode_or_all(text)


def frequencies(text: str) -> list[tuple[float, bool]]:
    """Parse frequencies into radians, each with whether it is per second (it had a unit) or per the files' time."""
    found = [re.fullmatch(r"(.*?)\s*(k?hz|rad/s)?", item.strip().lower()) for item in text.split(",")]
    try:
        return [(number(m[1]) * {"hz": 2 * np.pi, "khz": 2e3 * np.pi}.get(m[2], 1.0), bool(m[2])) for m in found if m]
    except ArgumentTypeError:
        raise ArgumentTypeError(f"{text!r} is not a frequency or a list of them, such as 80Hz,1.2kHz") from None


def points(text: str) -> tuple[list[tuple[float, bool]], list[float]]:
    """Parse FREQUENCY:RMS pairs into `frequencies` and an amplitude at each."""
    items = [item.split(":") for item in text.split(",")]
    if any(len(item) != 2 for item in items):
        raise ArgumentTypeError(f"{text!r} is not a list of FREQUENCY:RMS, such as 31.5Hz:2.1,32Hz:4")
    return frequencies(",".join(item[0] for item in items)), [number(item[1]) for item in items]


def per_unit_time(given: list[tuple[float, bool]] | None, time_unit: str) -> list[float] | None:
    """Convert the result of `frequencies` to radians per this unit of time."""
    return None if given is None else [value * (seconds_in(time_unit) if named else 1) for value, named in given]


def names(text: str) -> list[str]:
    """Parse a list of names. One that holds a comma goes in double quotes."""
    found = [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]
    if not found or not all(found):
        raise ArgumentTypeError(f"{text!r} is not a list of names or numbers, such as x,v")
    return found


def parameters(text: str) -> list[Any]:
    try:
        return numbers(text)
    except ArgumentTypeError:
        return names(text)


def time_column(text: str) -> str | bool:
    return False if text.lower() == "none" else text


def run_column(text: str) -> str | bool:
    return {"each": True, "none": False}.get(text.lower(), text)


def window(text: str) -> tuple[float | None, ...]:
    if text.count(":") != 1:
        raise ArgumentTypeError(f"{text!r} is not START:STOP, such as 2:30 or 2:")
    return tuple(number(end) if end else None for end in text.split(":"))


def amplitudes(text: str) -> list[float]:
    if ":" not in text:
        return numbers(text)
    parts = text.split(":")
    if len(parts) != 3 or not parts[2].isdecimal() or not int(parts[2]):
        raise ArgumentTypeError(f"{text!r} is not START:STOP:COUNT, such as 0:1:21")
    return list(np.linspace(number(parts[0]), number(parts[1]), int(parts[2])))


def confidence(text: str) -> float:
    if not 0 < (value := number(text)) < 1:
        raise ArgumentTypeError(f"{text!r} does not lie between 0 and 1, as 0.95 does")
    return value
