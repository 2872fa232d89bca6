"""What each column of a table is: time, run, parameter or channel."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._data.time_units import names_time, time_unit, unit_in_clock
from .._data.units import folded, names_run, seconds_in, stem
from .._exceptions import DataError
from .._types import Array
from .cells import is_number
from .table import HEAD, Table, UnknownColumn, rises

_SPARSE = 0.2  # beside whole columns, one that fills a smaller share of the rows is no signal. Empirical (files).
_SHORTER = 0.9  # nor is one that ends before this share of them. Empirical (files).
_SAME_PACE = 0.01  # the share by which the steps of two columns may differ and be one clock's. Empirical (files).
_TIME_WORD = re.compile("time|zeit|temps|tiempo")
_COUNTER = re.compile(r"|i|k|n|no|nr|id|idx|index|row|count|samples?( (no|number|index))?|scan|frame|step|unnamed 0")
_LONG_HEAD = 2**16  # rows in which a column's repetitions are sought. Budget.
_CLOCK_ROWS = 2**20  # rows in which a clock's faults are counted. Budget.
_RAMP_ERROR = 0.01  # the share of its range by which a ramp may leave its line. Empirical (files).
_MOST_FALLS = 0.02  # the share of a clock's steps that may fall. Empirical (files).
_SHORTEST_CYCLE = 4  # rows that a packet counter takes to go round, at least. Empirical (files).
_EVEN_STEPS = 0.85  # the share of a faulty clock's steps that lie within half of their median. Empirical (files).
_ROWS_A_VALUE = 20  # rows for each distinct value, from which a column may be a label. Empirical (files).
_UNCHANGED = 0.9  # the share of the rows in which it must also keep its value. Empirical (files).


@dataclass(frozen=True)
class Roles:
    time: int | None
    run: int | None
    parameters: tuple[int, ...]
    channels: tuple[int, ...]
    notes: tuple[str, ...]


def find_column(table: Table, option: str, key: Any) -> int:
    """Find a column by its name, exactly or else loosely, or by its number."""
    if isinstance(key, str):
        for form in (str, folded, stem):
            found = [k for k, name in enumerate(table.names) if form(name) and form(name) == form(key)]
            if len(found) > 1:
                raise DataError(f"`{option}`: {table.source} has {key!r} in columns {found}. Choose by number.")
            if found:
                return found[0]
    number = int(key) if isinstance(key, Integral) or (isinstance(key, str) and key.isdecimal()) else table.width
    if isinstance(key, bool) or not -table.width <= number < table.width:
        names = f", named {', '.join(f'{name!r:.40}' for name in table.names[:12])}" if any(table.names) else ""
        raise UnknownColumn(f"`{option}`: {table.source} has no column {key!r}. It has 0 to {table.width - 1}{names}.")
    return number % table.width


def assign(table: Table, time: Any, run: Any, parameters: Sequence[Any], channels: Any, split: bool) -> Roles:
    """Columns that the caller did not name are recognised by their names and their first values."""
    notes = []
    held = tuple(find_column(table, "parameter", key) for key in parameters)
    chosen = () if channels is None else tuple(find_column(table, "channels", key) for key in channels)
    named = [k for k, name in enumerate(table.names) if names_run(name) and k not in chosen]
    if run is None or isinstance(run, bool):
        label = next(iter(named), None) if run is not False else None
    else:
        label = find_column(table, "run", run)
    head = slice(None) if label is None else _first_run(table, label)
    free = [k for k in range(table.width) if k not in (label, *held)]
    unsure = [] if table.signals_only else [k for k in free if k not in table.faults]
    ramps = [k for k in unsure if _is_ramp(table.values[head, k])]
    if time is None:
        clock = _clock(table, [k for k in free if k not in chosen or names_time(table.name(k))], head, ramps)
        if clock is not None and table.name(clock) and not names_time(table.name(clock)):
            notes.append(f"{table.source}: {table.title(clock)} rises evenly and was taken as `time`.")
    elif time is False:  # the times are ignored for their faults, and are no signal either
        clock = None
        stamps = _clock(table, free, head, ramps)
        if stamps is not None and (stamps in table.faults or _never_falls(table.values[head, stamps])):
            free.remove(stamps)
    else:
        clock = find_column(table, "time", time)
    if channels is None:
        verdicts = {k: _is_signal(table, k, clock, k in ramps) for k in free if k != clock}
        verdicts |= _beside_signals(table, [k for k, (signal, _) in verdicts.items() if signal], split)
        chosen = tuple(k for k, (signal, _) in verdicts.items() if signal)
        notes += [f"{table.source}: {table.title(k)} {remark}." for k, (_, remark) in verdicts.items() if remark]
    if not chosen:
        faults = [fault for k, fault in table.faults.items() if k in free]
        raise DataError(faults[0] if faults else f"{table.source} has no column but time. Add one, or pass `channels`.")
    if clock in chosen or len(set(chosen)) < len(chosen):
        twice = clock if clock in chosen else next(k for k in chosen if chosen.count(k) > 1)
        raise DataError(
            f"`channels`: {table.title(twice)} of {table.source} is {'the time' if twice == clock else 'given twice'}. "
            "Columns are numbered from 0."
        )
    for k in (*chosen, *held):
        table.numbers(k)
    return Roles(clock, label, held, chosen, tuple(notes))


def with_inputs(table: Table, roles: Roles, inputs: Sequence[Any]) -> Roles:
    """Return the roles with the columns `inputs` as the last channels."""
    driving = tuple(find_column(table, "inputs", key) for key in inputs)
    if roles.time in driving or len(set(driving)) < len(driving):
        raise DataError(f"inputs names the time of {table.source}, or a column twice. Columns are numbered from 0.")
    if table.roving in driving:
        raise DataError(
            f"`inputs`: in {table.source} the hammer strikes another point in each run, so its force is not one input. "
            "Leave `inputs` out, and the decays are fitted."
        )
    for k in driving:
        table.numbers(k)
    notes = tuple(note for note in roles.notes if not any(f": {table.title(k)} " in note for k in driving))
    return replace(roles, channels=(*(k for k in roles.channels if k not in driving), *driving), notes=notes)


def run_labels(table: Table, column: int) -> Array:
    words = table.words.get(column)
    labels = table.numbers(column) if words is None else np.array([folded(word) for word in words])
    if (blank := np.isnan(labels) if words is None else labels == "").any():
        raise DataError(f"{table.place(int(blank.argmax()))}: {table.title(column)} names no run. Fill in every row.")
    return labels


def _first_run(table: Table, column: int) -> Array:
    labels = run_labels(table, column)[:_LONG_HEAD]
    return np.flatnonzero(labels == labels[0])


def _is_ramp(values: Array) -> bool:
    """Say whether the steps are equal but for rounding, as in no signal of a vibration."""
    head = np.asarray(values[:HEAD], float)
    if not rises(head):
        return False
    line = np.linspace(head[0], head[-1], len(head))
    return bool(np.abs(head - line).max() < min(0.5 * (line[1] - line[0]), _RAMP_ERROR * (line[-1] - line[0])))


def _never_falls(values: Array) -> bool:
    """Say whether the values never fall, but for the odd restart or stray stamp."""
    return bool(np.mean(np.diff(np.asarray(values[:_CLOCK_ROWS], float)) < 0) < _MOST_FALLS)


def _counts(values: Array) -> bool:
    return bool((np.diff(np.asarray(values[:HEAD], float)) == 1).all())


def _wraps(values: Array) -> bool:
    """Say whether this is a packet counter, which rises in ones and always falls back by the same step."""
    steps = np.diff(np.asarray(values, float))
    falls = steps[steps != 1]
    return bool(0 < len(falls) < len(steps) / _SHORTEST_CYCLE and (falls == -np.ptp(values.astype(float))).all())


def _is_counter(table: Table, column: int) -> bool:
    """Beside a stated step, whatever counts in ones is a counter."""
    return bool(_COUNTER.fullmatch(stem(table.name(column))) or table.step)


def _clock(table: Table, free: list[int], head: Any, ramps: list[int]) -> int | None:
    if table.time is not None or table.signals_only:
        return table.time
    filled = [k for k in free if k in table.faults or not np.isnan(table.values[:HEAD, k]).all()]
    named = [k for k in filled if names_time(table.name(k))]
    rising = [k for k in named if k not in table.faults and rises(table.values[head, k])]
    # A column T that does not rise is a temperature or a torque, unless it comes first.
    if sure := rising or [k for k in named if stem(table.name(k)) != "t" or k == filled[0]]:
        return min(sure, key=lambda k: stem(table.name(k)) == "t")
    counters = [k for k in ramps if _counts(table.values[head, k]) and _is_counter(table, k)]
    others = [k for k in filled if k not in counters and k not in table.faults]
    clocks = [k for k in others if k in ramps or (k == others[0] and _mostly_rises(table.values[head, k]))]
    # "Physical Time (s)" goes before "Iteration", and "flow-time" before "Time Step".
    if timely := [k for k in clocks if _speaks_of_time(table, k)]:
        return min(timely, key=lambda k: _counts(table.values[head, k]))
    return next(iter(clocks), None)


def _speaks_of_time(table: Table, column: int) -> bool:
    return bool(_TIME_WORD.search(folded(table.name(column))) or time_unit(table.unit(column)))


def _is_another_clock(table: Table, column: int, clock: int) -> bool:
    """Say whether a column that rises holds the times of further signals, which are not those of `clock`."""
    if stem(table.name(column)) == stem(table.name(clock)) and table.unit(column) == table.unit(clock):
        return True
    if not (_speaks_of_time(table, column) and clock + 1 < column < table.width - 1):
        return False
    units = [time_unit(unit_in_clock(table.name(k)) or table.unit(k)) or "" for k in (column, clock)]
    if bool(units[0]) != bool(units[1]):
        return False
    own, main = np.median(np.diff(table.values[:HEAD, [column, clock]], axis=0), 0) * [*map(seconds_in, units)]
    return bool(abs(own - main) > _SAME_PACE * abs(main))


def _mostly_rises(values: Array) -> bool:
    """Recognise a clock with faults, which are reported later. A slow signal also rises for a while, but not evenly."""
    steps = np.diff(np.asarray(values[:_CLOCK_ROWS], float))
    typical = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).sum() > 1 else 0.0
    return bool(typical > 0 and np.mean(np.abs(steps - typical) < 0.5 * typical) > _EVEN_STEPS)


def _is_signal(table: Table, column: int, clock: int | None, ramp: bool) -> tuple[bool, str]:
    """Return whether the column is a signal, and what the user should hear about it."""
    name = stem(table.name(column))
    values = table.values[:, column]
    if name != "comment" and np.mean([*map(is_number, table.words.get(column, [""])[:HEAD])]) > _SPARSE:
        return True, ""  # numbers in a form that is not read, whose fault will be named
    if column in table.words or (
        column not in table.faults and np.isnan(values[:HEAD]).all() and np.isnan(values).all()
    ):
        expected = name in ("comment", "x value") or not name and column not in table.words
        return False, "" if expected else "holds no numbers and was left out"
    if column in table.stamps:
        return False, ""
    if not (ramp or column == table.time or (names_time(table.name(column)) and name != "t")):
        head = values[:_LONG_HEAD]
        if not table.signals_only and _wraps(head):
            return False, "counts the rows round and round, and was left out"
        if (
            not table.signals_only
            and _ROWS_A_VALUE * len(np.unique(head)) <= len(head)
            and (np.diff(head) == 0).mean() > _UNCHANGED
        ):
            return True, (
                "hardly changes, but was taken as a channel. If it is none, name it as the `run` or the `parameter`, "
                "or choose `channels`"
            )
        return True, ""
    counter = _is_counter(table, column) and _counts(values[:3])
    if counter or (names_time(name) if clock is None else np.array_equal(values, table.values[:, clock])):
        return False, ""
    if clock is not None and _is_another_clock(table, column, clock):
        raise DataError(
            f"{table.source}: {table.title(clock)} and {table.title(column)} hold different times. Choose `time` and "
            "the `channels` that belong to it."
        )
    return False, "rises like a clock and was left out"


def _beside_signals(table: Table, columns: list[int], split: bool) -> dict[int, tuple[bool, str]]:
    """Verdicts on the columns that a signal's own gaps do not explain, if others are whole."""
    if isinstance(table.values, np.memmap):
        return {}
    present = {k: np.flatnonzero(~np.isnan(table.values[:, k])) for k in columns if k not in table.faults}
    count = len(table.values)
    found = {}
    for k, rows in present.items():
        unbroken = rows[-1] - rows[0] + 1 == len(rows)
        if len(rows) < _SPARSE * count or unbroken and rows[-1] + 1 < _SHORTER * count:
            found[k] = (
                False,
                f"fills only {len(rows)} of {count} rows, as a setting or a spectrum does, and was left out",
            )
        elif unbroken and 0 < rows[0] <= 2 and not split:
            found[k] = False, "lacks its first row, as a derivative does, and was left out. `gaps='split'` keeps it"
    return found if any(len(rows) > _SHORTER * count and k not in found for k, rows in present.items()) else {}
