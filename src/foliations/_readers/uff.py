"""The time records of a universal file, as channels and runs. The format has no runs, so repetition must show them."""

from collections import Counter
from dataclasses import replace
from math import gcd

import numpy as np

from .._data.time_units import time_unit
from .._data.units import factor, seconds_in
from .._exceptions import DataError
from .signals import Signal, are_sensors, side_by_side
from .table import Table
from .uff_sets import FORCES, Function, functions_in

DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
_TIME_RECORDS = (0, 1)  # a general function, and a time response
_TIME_AXES = (0, 1, 17)  # unknown, general, and time
_DIGITS = 6  # of a stored time, by the specification's format E13.5
_JITTER = 0.1  # the share of a step by which stored times may leave their line. Empirical (files).
_ROVING = "force"  # the name of a hammer's channel, where it strikes another point in each run
_EXCITATION = 13  # the specification's code for an excitation force


def read_uff(path: str, apart: bool | None) -> list[Table]:
    """`apart` says whether the records are runs or sensors, if the user knows."""
    functions, cut = functions_in(path)
    records = [f for f in functions if f.kind in _TIME_RECORDS and f.axis_kind in _TIME_AXES and len(f.values) > 1]
    if not records:
        fault = "is cut short before any samples" if cut else f"holds {len(functions)} functions, but no time record"
        raise DataError(f"{path} {fault}. Export the time histories.")
    others = len(functions) - len(records)
    notes = []
    if others:
        notes.append(f"{path}: {others} functions are no time records, and were left out.")
    if cut:
        notes.append(f"{path} is cut short, so its last samples are lost.")
    names, doubt = _names(records, apart)
    if doubt:
        notes.append(f"{path}: {doubt}")
    for record, name in zip(records[: -1 if cut else None], names, strict=False):
        if record.surplus or len(record.values) < record.stated:
            held = len(record.values) + record.surplus
            notes.append(f"{path}: {name!r} states {record.stated} points and holds {held}. The fewer were read.")
    runs = _runs(names, cut, apart)
    if sum(map(len, runs)) < len(records):
        notes.append(f"{path} is cut short within its last run, which was left out.")
    tables = []
    for number, run in enumerate(runs):
        own = _distinct([names[k] for k in run])
        signals = [_signal(path, records[k], name) for k, name in zip(run, own, strict=True)]
        tables.append(replace(side_by_side(f"{path}, run {number}", signals), signals_only=True))
    if len(set(own := [names[k] for k in runs[0]])) < len(own) and apart is None:
        notes.append(f"{path}: a point comes again, but not all do, so the records were taken as simultaneous.")
    tables = [
        replace(table, roving=table.names.index(_ROVING)) if _ROVING in table.names else table for table in tables
    ]
    return [tables[0].noting(*notes), *tables[1:]]


def _point(record: Function) -> str:
    way = record.direction
    axis = DIRECTIONS[abs(way)] if abs(way) < len(DIRECTIONS) else abs(way)
    name = f"{record.node}{'-' if way < 0 else '+' * bool(way)}{axis}"
    return name + " force" * (record.quantity == _EXCITATION)


def _names(records: list[Function], apart: bool | None) -> tuple[list[str], str]:
    """Return a name for each record, which is the same for one sensor's, and any doubt about that."""
    names = []
    units = dict[str, str]()
    for record in records:
        name = _point(record)
        other = factor(record.unit, units.setdefault(name, record.unit)) is None
        names.append(f"{name} ({record.unit})" if other else name)  # another quantity there, as at a driving point
    hammer = [k for k, record in enumerate(records) if record.quantity in FORCES or factor(record.unit or "m", "N")]
    hits = set(Counter(name for k, name in enumerate(names) if k not in hammer).values())
    if hits == {len(hammer)} and len({names[k] for k in hammer}) > 1 and apart is not False:
        return [_ROVING if k in hammer else name for k, name in enumerate(names)], ""
    numbered = all(record.node for record in records)
    if len(set(names)) == len(names) or apart or numbered and len(set(names)) > 1:
        return names, ""
    # The points do not tell the records apart, so their descriptions must.
    for described in zip(*((r.entity, r.label, r.title) for r in records), strict=True):
        verdict = are_sensors(described)
        if verdict is False and apart is None:
            return names, ""
        if verdict or not numbered and len(set(described)) > 1:
            return [own or name for own, name in zip(described, names, strict=True)], ""
    if numbered or apart is False or len({record.date for record in records}) > 1:
        return names, ""
    return _distinct(names), "the records name no points, and were taken as sensors. If they are runs, pass `run=True`."


def _runs(names: list[str], cut: bool, apart: bool | None) -> list[list[int]]:
    """The records of each run. They may be stored run by run, or sensor by sensor."""
    if apart is not None:
        return [[k] for k in range(len(names))] if apart else [list(range(len(names)))]
    counts = Counter(names)
    fewest = min(counts.values())
    most = max(counts.values())
    even = gcd(*counts.values()) == fewest and not (cut and most == fewest + 1)
    runs: list[list[int]] = [[] for _ in range(fewest if even else most)]
    seen = Counter[str]()
    for k, name in enumerate(names):
        runs[seen[name] // (counts[name] // fewest if even else 1)].append(k)
        seen[name] += 1
    return runs[:-1] if cut and len(runs[-1]) < len(runs[0]) else runs


def _distinct(names: list[str]) -> list[str]:
    counts = [names[: k + 1].count(name) for k, name in enumerate(names)]
    return [name if count == 1 else f"{name} #{count}" for name, count in zip(names, counts, strict=True)]


def _signal(path: str, record: Function, name: str) -> Signal:
    start, step = (record.start, record.step) if record.times is None else _line(record.times)
    if np.iscomplexobj(record.values) or not step > 0:
        raise DataError(f"{path}: the record of point {name} is complex or unevenly sampled. Export it resampled.")
    known = time_unit(record.axis_unit)
    size = seconds_in(known or "")
    unit = "s" if known or not (record.axis_unit or record.axis) else record.axis_unit
    return Signal(name, record.unit, record.values, size * step, size * start, unit, record.axis)


def _line(times: np.ndarray) -> tuple[float, float]:
    """The start and the step of times that lie on a line but for their rounding. The step is 0 if they do not."""
    rows = np.arange(len(times))
    step, start = np.polyfit(rows, times, 1)
    rounding = 10.0 ** (np.floor(np.log10(np.abs(times) + 1e-300)) + 1 - _DIGITS)
    even = (np.abs(times - start - step * rows) < rounding + _JITTER * step).all()
    return float(times[0]), float(step) if even else 0.0
