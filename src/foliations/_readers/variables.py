"""Finding the runs among a file's arrays. A MATLAB cell array is an array of objects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._exceptions import DataError
from .._types import Array
from .table import Table, folded, lies_sideways, names_time, rises

_LEAST = 20  # numbers; a smaller array beside a larger one is a setting, not a signal


def tables_among(source: str, variables: Mapping[str, Any], wanted: Sequence[str] | None) -> list[Table]:
    usable = {name: value for name, value in variables.items() if _size(value) > 1}
    listing = ", ".join(f"{name} {value.shape}" for name, value in list(usable.items())[:12])
    if not usable:
        raise DataError(
            f"{source} holds no array of real numbers. Save a matrix, or a cell array with a {{time, signal}} row for "
            "each run. MATLAB tables and timeseries must be converted first."
        )
    if wanted is None:
        chosen = [name for name, value in usable.items() if _size(value) >= _LEAST] or list(usable)
    else:
        known = {folded(name): name for name in usable}
        if missing := [name for name in wanted if name not in usable and folded(name) not in known]:
            raise DataError(f"`variable`: {source} has no array {missing[0]!r} of real numbers. It has {listing}.")
        chosen = [name if name in usable else known[folded(name)] for name in wanted]
    clocks = [name for name, value in usable.items() if names_time(name.rsplit(".")[-1]) and _is_vector(value)]
    signals = [name for name in chosen if name not in clocks]
    numeric = all(_is_real(usable[name]) for name in signals)
    clocks = [name for name in clocks if numeric and all(usable[name].size in usable[s].shape for s in signals)]
    clocks = [name for name in clocks if name in chosen] or clocks
    if not signals or len(clocks) > 1 or (len(signals) > 1 and not (numeric and (clocks or wanted))):
        raise DataError(f"{source} holds {listing}. Choose the signals with `variable`.")
    first = usable[signals[0]]
    if not numeric:
        tables = _cell_tables(f"{source}, {signals[0]}", first)
    elif first.ndim == 3 and len(signals) == 1 and clocks:
        tables = [_joined(f"{source}, run {k}", usable[clocks[0]], {"": run}) for k, run in enumerate(first)]
    elif clocks or len(signals) > 1:
        tables = [_joined(source, usable[clocks[0]] if clocks else None, {name: usable[name] for name in signals})]
    else:
        tables = array_tables(source, first)
    steps = [
        v for name, v in variables.items() if folded(name) == "dt" and _is_real(v) and v.size == 1 and v.item() > 0
    ]
    return [replace(table, step=float(steps[0].item())) for table in tables] if steps else tables


def array_tables(source: str, array: Array) -> list[Table]:
    """A vector, a matrix either way up, a stack (runs, time, n), or records with named fields."""
    if array.dtype.names and array.ndim == 1:
        return [_joined(source, None, {name: array[name] for name in array.dtype.names if _is_real(array[name])})]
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
    ) * (array.shape[1] < max(array.shape[2], 8))
    # In one short run a signal can rise as evenly as a clock, but not at the same pace in all.
    steps = np.diff(np.asarray(array[:64, :1000, 0], float), axis=1)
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


def _joined(source: str, time: Any, signals: dict[str, Any]) -> Table:
    """Arrays side by side, after their time if there is one."""
    if not signals or not all(map(_is_real, signals.values())) or not (time is None or _is_vector(time)):
        raise DataError(f"{source} needs a vector of times and signals of real numbers. Correct or remove it.")
    length = max(next(iter(signals.values())).shape) if time is None else time.size
    columns, names = ([], []) if time is None else ([time.reshape(-1, 1)], ["time"])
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


def _is_vector(value: Any) -> bool:
    return _is_real(value) and value.size > 1 and value.size == max(value.shape)


def _size(value: Any) -> int:
    """How many real numbers an array holds, or the largest one in a cell array."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 2:
        return max((cell.size for cell in value.ravel() if _is_real(cell)), default=0)
    return int(value.size) if _is_real(value) else 0
