"""The formats of analysers, loggers and spreadsheets, each through its usual library."""

import csv
import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np

from .._data.units import factor, folded
from .._exceptions import DataError
from .._types import Array
from .binary import library, parsing
from .decoding import lines_of
from .table import Table
from .text import read_text

_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
_TIME_RECORDS = (0, 1)  # of Universal File Format 58: a general function, and a time response
_FEWEST_ROWS = 10  # a sheet with fewer rows of numbers holds settings


def read_wav(path: str) -> list[Table]:
    """Whole numbers become shares of full scale."""
    from scipy.io import wavfile

    with parsing(path, "a WAV file of plain samples"), warnings.catch_warnings(record=True, action="always") as heard:
        rate, samples = wavfile.read(path)
    half = 2.0 ** (8 * samples.itemsize - 1) if samples.dtype.kind in "iu" else 1.0
    values = (samples / half - (samples.dtype.kind == "u")).reshape(len(samples), -1)
    cut = [f"{path} ends before its header says. What it holds was read." for w in heard if "EOF" in str(w.message)]
    return [Table(path, values, signals_only=True, step=1 / rate, step_unit="s", notes=tuple(cut))]


def read_workbook(path: str, sheets: Sequence[str] | None, decimal: str | None) -> list[Table]:
    """Each sheet of numbers, read as the text that it would be saved as."""
    openpyxl = library(path, "a workbook", "openpyxl", "xlsx")
    with parsing(path, "an .xlsx workbook"), open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
        found = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    numeric = {name: sum(any(type(cell) in (int, float) for cell in row) for row in found[name]) for name in found}
    names = _chosen(path, "sheet", list(found), sheets) if sheets else [n for n in found if numeric[n] >= _FEWEST_ROWS]
    tables = []
    for name in names or [max(found, key=lambda n: (numeric[n], len(found[n])))]:
        text, width = io.StringIO(), max(map(len, found[name]), default=0)
        rows = ([*map(_cell, row), *[""] * (width - len(row))] for row in found[name])
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
        tables.append(
            read_text(f"{path}, sheet {name!r}", lines_of(path, text.getvalue().encode(), "utf-8")[0], decimal)
        )
    if len(tables) > 1 and not sheets:
        tables[0] = tables[0].noting(f"{path}: each of the sheets {', '.join(names)} is a run. `variable` picks some.")
    return tables


def _cell(value: Any) -> str:
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())


def read_tdms(path: str, groups: Sequence[str] | None) -> list[Table]:
    """Each group is a run."""
    nptdms = library(path, "a TDMS file", "nptdms", "tdms")
    with parsing(path, "a TDMS file"):
        found = {
            group.name: [(c.name, c.properties, c[:]) for c in group.channels() if len(c) > 1]
            for group in nptdms.TdmsFile.read(path).groups()
        }
    tables = []
    for name in _chosen(path, "group", [name for name in found if found[name]], groups):
        signals = []
        for title, facts, x in found[name]:
            x = (x - x[0]) / np.timedelta64(1, "s") if x.dtype.kind == "M" else x
            clock = facts.get("wf_increment"), facts.get("wf_start_offset", 0.0)
            signals += [(title, str(facts.get("unit_string", "")), x, *clock)] * (x.dtype.kind in "fiu")
        tables += [_side_by_side(f"{path}, group {name!r}", signals)] if signals else []
    return tables


def read_uff(path: str) -> list[Table]:
    """The time records of data sets 58 and 58b. A point that comes again begins a new run."""
    pyuff = library(path, "a universal file", "pyuff", "uff")
    with parsing(path, "a universal file"):
        file = pyuff.UFF(path)
        sets = [file.read_sets(k) for k, kind in enumerate(file.get_set_types()) if kind == 58]
    timed = [s for s in sets if s["func_type"] in _TIME_RECORDS and s["abscissa_spec_data_type"] in (0, 17)]
    runs: list[list[tuple[Any, ...]]] = []
    for one in timed:
        way, time = int(one["rsp_dir"]), np.asarray(one["x"], float)
        name = f"{one['rsp_node']}{'-' if way < 0 else '+' * bool(way)}{_DIRECTIONS[abs(way)]}"
        name += " force" * (one["ordinate_spec_data_type"] == 13)
        unit, step = str(one["ordinate_axis_units_lab"]).strip(), (time[-1] - time[0]) / max(len(time) - 1, 1)
        if np.iscomplexobj(one["data"]) or np.ptp(np.diff(time)) > 0.2 * step:
            raise DataError(f"{path}: the record of point {name} is complex or unevenly sampled. Export it resampled.")
        unit = "" if unit == "NONE" else unit
        if any(s[0] == name and factor(unit, s[1]) is None for run in runs[-1:] for s in run):
            name += f" ({unit})"  # another quantity at the same point, as at a driving point
        if not runs or name in [signal[0] for signal in runs[-1]]:
            runs.append([])
        runs[-1].append((name, unit, one["data"], step, time[0]))
    if not runs:
        raise DataError(f"{path} holds no time records, but {len(sets)} other functions. Export the time histories.")
    notes = [f"{path}: {len(sets) - len(timed)} functions are no time records, and were left out."]
    tables = [replace(_side_by_side(f"{path}, run {k}", run), signals_only=True) for k, run in enumerate(runs)]
    return [tables[0].noting(*notes[: len(sets) - len(timed)]), *tables[1:]]


def _chosen(path: str, kind: str, names: list[str], wanted: Sequence[str] | None) -> list[str]:
    known = {folded(name): name for name in names}
    if missing := [name for name in wanted or () if folded(name) not in known]:
        raise DataError(f"`variable`: {path} has no {kind} {missing[0]!r}. It has {', '.join(map(repr, names))}.")
    return [known[folded(name)] for name in wanted] if wanted else names


def _side_by_side(source: str, signals: list[tuple[Any, ...]]) -> Table:
    """From rows (name, unit, samples, step, start). Those on another clock than the longest are left out."""
    _, _, longest, step, start = max(signals, key=lambda signal: len(signal[2]))

    def alike(x: Array, own: float | None, first: float) -> bool:
        return (
            len(x) == len(longest) and abs((own or 0) - (step or 0)) * len(x) + abs(first - start) <= (step or 0) / 10
        )

    names, units, columns, *_ = zip(*(signal for signal in signals if alike(*signal[2:])), strict=True)
    notes = tuple(
        f"{source}: {s[0]!r} has other times than the rest, and was left out." for s in signals if not alike(*s[2:])
    )
    values = np.column_stack(columns).astype(float)
    return Table(source, values, names, units, step=step, start=float(start), step_unit="s" * bool(step), notes=notes)
