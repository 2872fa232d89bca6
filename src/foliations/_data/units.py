"""Names of columns and their units, and the factors between units."""

import math
import re
import unicodedata

ASSUMED_SECONDS = "Time has no unit here, and counts as seconds."
_BRACKETS = re.compile(r"\s*[(\[](.*?)[)\]]")
_SAME_SIZE = 1e-5  # the relative difference within which a size is that of a named unit. Empirical (files).
# The factors of these prefixes, and of the other units below, are their definitions.
_PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6}
_BASES = {"V", "A", "N", "Nm", "Pa", "m", "s", "rad", "strain", "ε", "m/s", "m/s2", "rad/s", "T"}
_UPPER_CASE = {"S", "MS", "US", "M", "MM", "UM", "CM", "M/S", "MM/S", "M/S2", "RAD", "MV"}  # as some headers write them
_OTHERS = {  # in small letters, with their size in a base unit
    "sec": (1, "s"), "secs": (1, "s"), "second": (1, "s"), "seconds": (1, "s"), "msec": (1e-3, "s"), "min": (60, "s"),
    "h": (3600, "s"), "d": (86400, "s"), "kgf": (9.80665, "N"),
    "volt": (1, "V"), "volts": (1, "V"), "mv": (1e-3, "V"), "v": (1, "V"), "in": (0.0254, "m"),
    "g": (9.80665, "m/s2"), "mg": (9.80665e-3, "m/s2"), "deg": (0.017453292519943295, "rad"),
    "°": (0.017453292519943295, "rad"), "lbf": (4.4482216152605, "N"), "in/s": (0.0254, "m/s"), "strain": (1, "strain"),
    "in/s2": (0.0254, "m/s2"), "inch": (0.0254, "m"), "mil": (2.54e-5, "m"), "ft": (0.3048, "m"),
    "ft/s": (0.3048, "m/s"), "ft/s2": (0.3048, "m/s2"), "milliseconds": (1e-3, "s"), "microseconds": (1e-6, "s"),
    "minutes": (60, "s"), "deg/s": (0.017453292519943295, "rad/s"), "psi": (6894.757293168, "Pa"), "bar": (1e5, "Pa"),
}  # fmt: skip


def folded(name: str) -> str:
    """Return a name in a form for comparison: letter case, spacing and the way an accent is stored do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def stem(name: str) -> str:
    """A folded name without its unit in brackets or its punctuation."""
    return " ".join(re.sub(r"[\W_]", " ", _BRACKETS.sub("", folded(name))).split())


def names_run(name: str) -> bool:
    return bool(re.fullmatch(r"(run|trial|trajectory)( ?(id|no|nr|number|index))?", stem(name)))


def unit_in(name: str) -> str:
    """Return the known unit in a name such as `x (mm)`, `x [mm]` or `x / mm`, or "". Other brackets may be remarks."""
    name = "".join(unicodedata.normalize("NFKC", c) if c in "（）［］" else c for c in name)
    found = [*_BRACKETS.findall(name), *name.split(" / ")[1:]]
    return next((unit.strip() for unit in found if _size(unit)), "")


def bracketed(name: str) -> str:
    """Return the text in the name's last brackets, which may be a unit that is not known."""
    return "".join(_BRACKETS.findall(name)[-1:]).strip()


def without_unit(name: str) -> str:
    unit = re.escape(unit_in(name))
    return folded(re.sub(rf"[(\[]\s*{unit}\s*[)\]]| / {unit}$", "", name) if unit else name)


def _size(unit: str) -> tuple[float, str] | None:
    text = re.sub(r"[\s^*·]", "", unicodedata.normalize("NFKC", unit))
    text = text.lower() if text in _UPPER_CASE else text
    known = [(size, text[len(p) :]) for p, size in _PREFIXES.items() if text.startswith(p) and text[len(p) :] in _BASES]
    return known[0] if known else _OTHERS.get(text.lower())


def is_unit(text: str) -> bool:
    return _size(text) is not None


def factor(unit: str, wanted: str) -> float | None:
    """Return the factor from `unit` to `wanted`: 1 if either is not given, and None if they do not convert."""
    own = _size(unit)
    other = _size(wanted)
    if own and other:
        return own[0] / other[0] if own[1] == other[1] else None
    return 1.0 if not unit or not wanted or folded(unit) == folded(wanted) else None


def unit_of_size(size: float, base: str) -> str:
    """The name of that many of an SI unit, or "" if it has none."""
    names = [*(prefix + base for prefix in _PREFIXES), *_OTHERS]
    return next((name for name in names if math.isclose(factor(name, base) or 0.0, size, rel_tol=_SAME_SIZE)), "")


def seconds_in(time_unit: str) -> float:
    """Return the seconds in one unit of time. Without a unit, time counts as seconds."""
    return factor(time_unit, "s") or 1.0


def one_hertz(time_unit: str) -> float:
    """Return one hertz in radians per unit of time."""
    return 2 * math.pi * seconds_in(time_unit)


def hertz(frequency: float, time_unit: str) -> str:
    """A frequency in radians per unit time, as the number that a message gives."""
    return f"{frequency / one_hertz(time_unit):.4g}"
