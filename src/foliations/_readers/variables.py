"""Finding the runs among a file's arrays. A MATLAB cell array is an array of objects."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os.path import commonprefix
from typing import Any

import numpy as np

from .._data.time_units import names_time
from .._data.units import folded
from .._exceptions import DataError
from .._types import Array
from .binary import OBJECT
from .settings import Claim, Settings, claim_of
from .signals import are_sensors
from .table import HEAD, Table, lies_sideways, rises

_TIME_UNIT = re.compile(r"(^|\.)(time|t|x) ?_?units?$", re.IGNORECASE)
_LEAST = 20  # numbers; a smaller array beside a larger one is a setting, not a signal. Empirical (files).
_LONE = "signal"  # the channel's name where each array is a run
_FEWEST_SAMPLES = 8  # with fewer samples in a run, the axes may be in another order. Empirical (files).
_CHECKED_RUNS = 64  # runs in which a clock must have the same pace. Budget.


def tables_among(
    source: str, variables: Mapping[str, Any], wanted: Sequence[str] | None, apart: bool | None = None
) -> list[Table]:
    """Return a table for each run. `apart` says whether structures that are alike are runs, if the user knows.

    A list among the variables is a struct array, with a run in each entry.
    """
    variables = _in_seconds(variables)
    usable = {name: value for name, value in variables.items() if _size(value) > 1}
    if not usable:
        raise DataError(
            f"{source} holds no array of real numbers. Save a matrix, or a cell array with a {{time, signal}} row for "
            "each run. MATLAB tables and timeseries must be converted first, and complex numbers split in two."
        )
    chosen = _chosen(source, usable, wanted)
    parts = _alike_parts([name for name in chosen if _is_real(usable[name]) and not _is_clock(name, usable[name])])
    sensors = are_sensors(list(parts)) if apart is None else not apart
    if parts and sensors is False:
        return [
            table
            for part, fields in parts.items()
            for table in tables_among(f"{source}, {part}", _within(variables, part, parts), fields)
        ]
    clock, signals = _clock_and_signals(source, usable, chosen, wanted is not None)
    first = usable[signals[0]]
    clocks = [name for name, value in usable.items() if value is clock]
    if isinstance(first, list):
        fields = [name.split(".", 1)[1] for name in wanted or () if name.startswith(f"{signals[0]}.")] or None
        entries = (tables_among(f"{source}, {signals[0]}({k})", run, fields) for k, run in enumerate(first, 1))
        tables = [table for entry in entries for table in entry]
    elif _has_fields(first):
        tables = [table for name in signals for table in array_tables(f"{source}, {name}", usable[name])]
    elif not _is_real(first):
        tables = _cell_tables(f"{source}, {signals[0]}", first)
    elif first.ndim == 3 and len(signals) == 1 and clock is not None:
        tables = [_joined(f"{source}, run {k}", clock, {"": run}, clocks[0]) for k, run in enumerate(first)]
    elif clock is not None or len(signals) > 1:
        tables = [_joined(source, clock, {name: usable[name] for name in signals}, *clocks[:1])]
    else:
        tables = array_tables(source, first)
    steps = {_settings(variables, name).of(source).get("step") for name in signals}
    if clock is None and len(steps) > 1:
        raise DataError(
            f"{source}: {', '.join(signals)} differ in their steps. Choose some that share one with `variable`."
        )
    settings = _settings(variables, signals[0]).of(source)
    if _is_real(first) and first.ndim == 3:
        settings["clock_unit"] = "".join(_unit(variables, name) for name in clocks[:1]) or settings["clock_unit"]
    elif len(tables) == 1 and (_is_real(first) or _has_fields(first)):
        tables = [_with_units(tables[0], variables, [*clocks[:1], *signals])]
    notes = (
        []
        if wanted
        else _left_out(source, variables, [n for n in chosen if n not in signals and not _is_clock(n, usable[n])])
    )
    own_clocks = any(_is_clock(name, usable[name]) and name.rpartition(".")[0] in parts for name in usable)
    if sensors is None and (own_clocks or any(len(fields) > 1 for fields in parts.values())):
        notes.append(f"{source}: {', '.join(parts)} were taken as simultaneous. If they are runs, pass `run=True`.")
    return [(t if t.step or t.step_fault or t.clock_unit else replace(t, **settings)).noting(*notes) for t in tables]


def _alike_parts(signals: list[str]) -> dict[str, list[str]]:
    """Return the structures that hold these signals, each with its fields, if there are several and all have the same.

    Arrays that stand side by side count as structures of one field.
    """
    parts: dict[str, list[str]] = {}
    for name in signals:
        part, _, field = name.rpartition(".")
        parts.setdefault(part, []).append(field)
    if len(parts) == 1:
        parts = {name: [_LONE] for name in signals}
    alike = len({tuple(sorted(fields)) for fields in parts.values()}) == 1
    return parts if alike and len(parts) > 1 else {}


def _within(variables: Mapping[str, Any], part: str, parts: Mapping[str, Any]) -> dict[str, Any]:
    """Return the variables of one part without its name, and those that belong to no part."""
    inside = f"{_LONE}." if parts[part] == [_LONE] and part in variables else ""
    own = {}
    shared = {}
    for name, value in variables.items():
        if f"{name}.".startswith(f"{part}."):
            own[(inside + name[len(part) + 1 :]).rstrip(".")] = value
        elif not any(f"{name}.".startswith(f"{other}.") for other in parts):
            shared[name] = value
    return own | {name: value for name, value in shared.items() if name not in own}


def _settings(variables: Mapping[str, Any], signal: str) -> Settings:
    """Return the settings that lie nearest the signal in the file's structure."""
    usual = next(
        filter(None, (_text(v) for name, v in _nearest(variables, signal).items() if _TIME_UNIT.search(name))), ""
    )
    claims: dict[int, list[Claim]] = {}
    for name, value in variables.items():
        if _is_real(value) and value.size == 1:
            claim = claim_of(name.rsplit(".")[-1], float(value.item()), _unit(variables, name), usual)
            if claim:
                claims.setdefault(_kinship(name, signal), []).append(claim)
    return Settings(tuple(claims[max(claims)]) if claims else (), usual)


def _texts(value: Any) -> list[str]:
    items = np.ravel(value).tolist() if isinstance(value, np.ndarray) and value.dtype.kind in "SUO" else []
    return [item.decode("utf-8", "replace") if isinstance(item, bytes) else str(item) for item in items]


def _text(value: Any) -> str:
    return "".join(texts) if len(texts := _texts(value)) == 1 else ""


def _units(variables: Mapping[str, Any], name: str) -> list[str]:
    """From an attribute, a field or a variable beside it: one for the array, or one for each column."""
    keys = [f"{name}{mark}{word}".lower() for mark in "._" for word in ("unit", "units")]
    return next((_texts(value) for key, value in variables.items() if key.lower() in keys), [])


def _unit(variables: Mapping[str, Any], name: str) -> str:
    return "".join(_units(variables, name)[:1])


def _with_units(table: Table, variables: Mapping[str, Any], names: list[str]) -> Table:
    units = []
    for name in names:
        value = variables[name]
        own = _units(variables, name)
        count = len(value.dtype.names) if value.dtype.names else value.size // len(table.values)
        units += own if len(own) == count else own[:1] * count if len(own) == 1 else [""] * count
    return replace(table, units=tuple(units)) if len(units) == table.width else table


def _in_seconds(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the variables with NumPy's dates and durations as seconds."""
    found = dict(variables)
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.kind in "mM" and value.size:
            found[name] = (value - value.flat[0] if value.dtype.kind == "M" else value) / np.timedelta64(1, "s")
            found[f"{name}.units"] = np.array("s")
    return found


def _listing(usable: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {getattr(value, 'shape', (len(value),))}" for name, value in list(usable.items())[:12])


def _chosen(source: str, usable: Mapping[str, Any], wanted: Sequence[str] | None) -> list[str]:
    """The name of a structure stands for its fields."""
    if wanted is None:
        return [name for name, value in usable.items() if _size(value) >= _LEAST] or list(usable)
    chosen = []
    for key in wanted:
        own = folded(key.replace("/", ".").lstrip("."))
        found = [key] if key in usable else [name for name in usable if f"{folded(name)}.".startswith(f"{own}.")]
        found = found or [name for name in usable if isinstance(usable[name], list) and key.startswith(f"{name}.")]
        if not found:
            raise DataError(f"`variable`: {source} has no array {key!r} of real numbers. It has {_listing(usable)}.")
        chosen += found
    return list(dict.fromkeys(chosen))


def _is_clock(name: str, value: Any) -> bool:
    return names_time(name.rsplit(".")[-1]) and _is_vector(value)


def _nearest(variables: Mapping[str, Any], signal: str) -> dict[str, Any]:
    """Order the variables so that those in the signal's own structure come first."""
    return dict(sorted(variables.items(), key=lambda item: -_kinship(item[0], signal)))


def _kinship(name: str, signal: str) -> int:
    return len(commonprefix([name.split("."), f"{signal}.".split(".")]))


def _clock_and_signals(source: str, usable: Mapping[str, Any], chosen: list[str], asked: bool) -> tuple[Any, list[str]]:
    """The times, if there are any, and the arrays that go with them."""
    clocks = {name: value for name, value in usable.items() if _is_clock(name, value)}
    signals = [name for name in chosen if name not in clocks]
    named = {name: clocks[name] for name in chosen if asked and name in clocks} or clocks
    own = {
        signal: next((t for t in _nearest(named, signal).values() if t.size in usable[signal].shape), None)
        for signal in signals
        if _is_real(usable[signal])
    }
    timed = {signal: time for signal, time in own.items() if time is not None}
    clock = next(iter(timed.values()), None)
    if clock is not None and all(np.array_equal(clock.ravel(), time.ravel()) for time in timed.values()):
        return clock, signals if asked else list(timed)
    if asked and signals and all(_has_fields(usable[name]) for name in signals):
        return None, signals
    if clock is None and (len(signals) == 1 or signals and asked and len(own) == len(signals)):
        return None, signals
    raise DataError(f"{source} holds {_listing(usable)}. Choose the signals with `variable`.")


def _left_out(source: str, variables: Mapping[str, Any], unmatched: list[str]) -> list[str]:
    kinds = {
        "of another length than the time": unmatched,
        "complex": [
            n for n, v in variables.items() if isinstance(v, np.ndarray) and v.dtype.kind == "c" and v.size > 1
        ],
        OBJECT: [name for name, value in variables.items() if value is OBJECT],
    }
    return [f"{source}: left out as {why}: {', '.join(names)}." for why, names in kinds.items() if names]


def array_tables(source: str, array: Array) -> list[Table]:
    """Read a vector, a matrix either way up, a stack (runs, time, n), or records with named fields."""
    if _has_fields(array):
        fields = _in_seconds({name: array.ravel()[name] for name in array.dtype.names or ()})
        signals = {name: field for name, field in fields.items() if _is_real(field)}
        return [_with_units(_joined(source, None, signals), fields, list(signals))]
    if not _is_real(array) or not 1 <= array.ndim <= 3 or not array.size:
        raise DataError(
            f"{source} holds {array.dtype} of shape {array.shape}. Save real numbers of shape (time,), (time, n) or "
            "(runs, time, n)."
        )
    if array.ndim < 3:
        matrix = array.reshape(len(array), -1) if array.ndim == 1 else array
        return [Table(source, matrix.T if len(matrix) == 1 or lies_sideways(matrix) else matrix)]
    doubt = (
        f"{source} has shape {array.shape} and was read as (runs, time, channels). If time is another axis, reorder "
        "the array.",
    ) * (array.shape[1] < max(array.shape[2], _FEWEST_SAMPLES))
    # In one short run a signal can rise as evenly as a clock, but not at the same pace in all.
    steps = np.diff(np.asarray(array[:_CHECKED_RUNS, :HEAD, 0], float), axis=1)
    timed = array.shape[2] > 1 and rises(array[0, :, 0]) and np.ptp(steps) < 0.5 * steps.min()
    return [
        Table(f"{source}, run {k}", run, time=0 if timed else None, signals_only=True, notes=doubt)
        for k, run in enumerate(array)
    ]


def _cell_tables(source: str, cells: Array) -> list[Table]:
    if cells.shape[1] > 1 and all(_is_vector(cell) and rises(cell.ravel()) for cell in cells[:1, 0]):
        return [_joined(f"{source} row {k + 1}", row[0], {"": row[1]}) for k, row in enumerate(cells)]
    if 1 not in cells.shape or not all(map(_is_real, cells.ravel())):
        raise DataError(
            f"{source} is a cell array of shape {cells.shape} that does not begin with a rising time. It needs a "
            "{time, signal} row for each run, or one matrix for each run."
        )
    return [t for k, cell in enumerate(cells.ravel()) for t in array_tables(f"{source} cell {k + 1}", cell)]


def _joined(source: str, time: Any, signals: dict[str, Any], clock: str = "time") -> Table:
    """Put arrays side by side, after their time if there is one."""
    if not signals or not all(map(_is_real, signals.values())) or not (time is None or _is_vector(time)):
        raise DataError(f"{source} needs a vector of times and signals of real numbers. Correct or remove it.")
    length = max(next(iter(signals.values())).shape) if time is None else time.size
    columns, names = ([], []) if time is None else ([time.reshape(-1, 1)], [clock.rsplit(".")[-1]])
    for name, signal in signals.items():
        if signal.ndim > 2 or length not in signal.shape:
            raise DataError(
                f"{source}: {name or 'the signal'} has shape {signal.shape}, which does not match {length} samples. "
                "Save signals of one length, or choose with `variable`."
            )
        columns.append(signal.reshape(length, -1) if len(signal) == length else signal.T)
        count = columns[-1].shape[1]
        names += [name if count == 1 or not name else f"{name}{k}" for k in range(count)]
    return Table(
        source, np.hstack(columns), tuple(names), time=None if time is None else 0, signals_only=time is not None
    )


def _is_real(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiu"


def _has_fields(value: Any) -> bool:
    """Say whether this is a structured array or a compound data set, with one record for each sample."""
    return isinstance(value, np.ndarray) and bool(value.dtype.names) and value.size == max(value.shape, default=0)


def _is_vector(value: Any) -> bool:
    return _is_real(value) and value.size > 1 and value.size == max(value.shape)


def _size(value: Any) -> int:
    """How many real numbers an array holds, or the largest one in a cell array."""
    if isinstance(value, list):
        return max((_size(field) for run in value for field in run.values()), default=0)
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 2:
        return max((cell.size for cell in value.ravel() if _is_real(cell)), default=0)
    if _has_fields(value):
        return sum(_size(value[name]) for name in value.dtype.names)
    return int(value.size) if _is_real(value) else 0
