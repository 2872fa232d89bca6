"""National Instruments' TDMS files, through npTDMS."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.time_units import names_time, time_unit
from .._data.units import seconds_in
from .binary import library, parsing
from .signals import Signal, are_sensors, side_by_side
from .table import Table, chosen_parts

_DATED = np.datetime64("1971")  # LabVIEW writes 1904 for a waveform that has no date
_MAY_BE_IDLE = {"Linear", "Polynomial", "AdvancedAPI"}  # scales that can leave the values as they are


def read_tdms(path: str, wanted: Sequence[str] | None, apart: bool | None) -> list[Table]:
    """Groups are runs, unless they are sensors. `apart` says which, if the user knows."""
    nptdms = library(path, "a TDMS file", "nptdms", "tdms")
    with parsing(path, "a TDMS file"):
        file = nptdms.TdmsFile.read(path)
        found = {g.name: [c for c in g.channels() if len(c) > 1 and c.dtype.kind in "fiuM"] for g in file.groups()}
        names = chosen_parts(path, "group", [name for name in found if found[name]], wanted)
        unscaled = [c for name in names for c in found[name] if _is_unscaled(c, file[name].properties, file.properties)]
        dates = {name: [date for c in found[name] if (date := _date(c)) is not None] for name in names}
        origin = min((date for own in dates.values() for date in own), default=None)
        groups = {name: [_signal(c, origin, c in unscaled) for c in found[name]] for name in names}
    if not groups:
        return []
    notes = [
        f"{path}: {channel.name!r} has a kind of scale that npTDMS cannot apply, so its raw values were read. Save "
        "them scaled if their size matters, or if the scale is not linear."
        for channel in unscaled
    ]
    if file.file_status.incomplete_final_segment:
        notes.append(f"{path} is cut short, so its last samples are lost.")
    sensors = _are_sensors(groups, all(dates.values())) if apart is None else not apart
    if sensors is None:
        notes.append(f"{path}: each group was taken as a run. If they are sensors, pass `run=False`.")
    if sensors:
        tables = [side_by_side(path, _renamed(groups))]
    else:
        tables = [
            side_by_side(f"{path}, group {name!r}", _since(own, dates[name], origin)) for name, own in groups.items()
        ]
    return [tables[0].noting(*notes), *tables[1:]]


def _date(channel: Any) -> np.datetime64 | None:
    date = channel.properties.get("wf_start_time")
    return date if isinstance(date, np.datetime64) and date > _DATED else None


def _signal(channel: Any, origin: np.datetime64 | None, unscaled: bool) -> Signal:
    facts = channel.properties
    values = channel[:]
    unit = "" if unscaled else str(facts.get("unit_string", ""))
    if values.dtype.kind == "M":
        values = (values - values[0]) / np.timedelta64(1, "s")
        unit = "s"
    if not facts.get("wf_increment"):
        return Signal(channel.name, unit, values)
    axis = str(facts.get("wf_xname", ""))
    stated = str(facts.get("wf_xunit_string", ""))
    size = seconds_in(time_unit(stated) or "")
    step, start = (size * float(facts.get(key, 0.0)) for key in ("wf_increment", "wf_start_offset"))
    if origin is not None and (date := _date(channel)) is not None:
        start += (date - origin) / np.timedelta64(1, "s")
    step_unit = "s" if time_unit(stated) else stated or "s" * (not axis or names_time(axis) and "(" not in axis)
    return Signal(channel.name, unit, values, step, start, step_unit, axis)


def _since(signals: list[Signal], dates: list[np.datetime64], origin: np.datetime64 | None) -> list[Signal]:
    """A run's time counts from its own date."""
    late = (min(dates) - origin) / np.timedelta64(1, "s") if dates and origin is not None else 0.0
    return [replace(signal, start=signal.start - late) for signal in signals]


def _is_unscaled(channel: Any, *inherited: Mapping[str, Any]) -> bool:
    """npTDMS gives the raw values, and only logs it, where it does not know the scale."""
    for facts in (channel.properties, *inherited):
        kinds = {kind for key, kind in facts.items() if re.fullmatch(r"NI_Scale\[\d+\]_Scale_Type", key)}
        if kinds and facts.get("NI_Scaling_Status") != "scaled":
            return bool(kinds - _MAY_BE_IDLE) and np.array_equal(channel[:], channel.read_data(scaled=False))
    return False


def _are_sensors(groups: dict[str, list[Signal]], dated: bool) -> bool | None:
    """None if the file does not say."""
    signals = [[signal for signal in own if not names_time(signal.name)] or own for own in groups.values()]
    by_name = are_sensors(list(groups))
    if len(groups) == 1 or by_name is False:
        return False
    if dated:  # what was recorded at one time is one run
        spans = [(own[0].start, own[0].start + (len(own[0].values) - 1) * (own[0].step or 0.0)) for own in signals]
        return max(start for start, _ in spans) < min(stop for _, stop in spans)
    names = [signal.name for own in signals for signal in own]
    if len(set(names)) == len(names):
        return True
    return by_name if len(names) == len(groups) else False


def _renamed(groups: dict[str, list[Signal]]) -> list[Signal]:
    """A channel whose name is not its alone goes by its group's. Of their time channels, one is enough."""
    clocks = [signal for own in groups.values() for signal in own if names_time(signal.name)]
    others = {name: [signal for signal in own if signal not in clocks] for name, own in groups.items()}
    counts = Counter(signal.name for own in others.values() for signal in own)
    renamed = [
        signal if counts[signal.name] == 1 else replace(signal, name=name if len(own) == 1 else f"{name}/{signal.name}")
        for name, own in others.items()
        for signal in own
    ]
    return [
        *clocks[:1],
        *(clock for clock in clocks[1:] if not np.array_equal(clock.values, clocks[0].values)),
        *renamed,
    ]
