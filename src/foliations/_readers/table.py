"""Columns of samples, whichever kind of file they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._data.units import folded, unit_in
from .._exceptions import DataError
from .._types import Array

HEAD = 1000  # rows by which a column's kind is judged at first. Budget.
_EVEN_SHARE = 0.8  # the share of a clock's steps that lie within half of their median. Empirical (files).
_FEWEST_RISING = 8  # rows from which a rising first column is no chance. Empirical (files).
_FEW_ROWS = 16  # rows that could well be channels. Empirical (files).
_WIDE_FOR_FEW = 4  # columns for each of so few rows, from which time runs along the rows. Empirical (files).
_WIDE_FOR_MANY = 20  # the same for more rows. Empirical (files).


class UnknownColumn(DataError):
    """A column was asked for that the file does not have."""


class StepUnknown(DataError):
    """Neither the file nor the caller gives the time between samples."""


@dataclass(frozen=True, eq=False)
class Table:
    source: str  # for messages
    values: Array  # (rows, columns), with NaN for a blank; it may be a view of a file on disk
    names: tuple[str, ...] = ()  # "" for a column without a name
    units: tuple[str, ...] = ()
    lines: Array | None = None  # of each row, in a text file
    words: dict[int, list[str]] = field(default_factory=dict)  # the cells of the columns that hold text
    faults: dict[int, str] = field(default_factory=dict)  # why a column cannot be used as numbers
    time: int | None = None  # the column that the format itself marks as time
    signals_only: bool = False  # whether the format says that every other column is a signal
    step: float | None = None  # the time between samples, if the file states it
    step_unit: str = ""  # as the file states it
    step_fault: str = ""  # why the settings give no step
    axis: str = ""  # the file's name for what the step is a step of
    clock_unit: str = ""  # that the settings state for a column of times
    stamps: tuple[int, ...] = ()  # the columns of dates or times of day, which hold seconds
    roving: int | None = None  # the column of a force that acts at another point in each run
    start: float = 0.0
    pauses: tuple[int, ...] = ()  # rows that follow a blank line or a repeated header, where a run may begin
    notes: tuple[str, ...] = ()  # what the user should know about how it was read

    def noting(self, *notes: str) -> "Table":
        return replace(self, notes=(*self.notes, *notes))

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def unit(self, column: int) -> str:
        return unit_in(self.name(column)) or (self.units[column].strip("()[] -") if self.units else "")

    def title(self, column: int) -> str:
        return f"column {column}" + (f" ({self.name(column)!r:.40})" if self.name(column) else "")

    def place(self, row: int) -> str:
        return f"{self.source}, " + (f"sample {row}" if self.lines is None else f"line {self.lines[row]}")

    def numbers(self, column: int) -> Array:
        if column in self.faults:
            raise DataError(self.faults[column])
        return self.values[:, column]


def chosen_parts(path: str, kind: str, names: list[str], wanted: Sequence[str] | None) -> list[str]:
    """Those of a file's sheets or groups that `variable` asks for."""
    known = {folded(name): name for name in names}
    if missing := [name for name in wanted or () if folded(name) not in known]:
        raise DataError(f"`variable`: {path} has no {kind} {missing[0]!r}. It has {', '.join(map(repr, names))}.")
    return [known[folded(name)] for name in wanted] if wanted else names


def rises(values: Array) -> bool:
    """Whether the values begin as a clock's do: ever upward, in roughly equal steps."""
    steps = np.diff(np.asarray(values[:HEAD], float))
    return len(steps) > 1 and bool(
        (steps > 0).all() and np.quantile(np.abs(steps / np.median(steps) - 1), _EVEN_SHARE) < 0.5
    )


def lies_sideways(values: Array) -> bool:
    """Whether time runs along the rows of a matrix."""
    rows, columns = values.shape
    if columns <= rows or (rows >= _FEWEST_RISING and rises(values[:, 0])):
        return False
    return rises(values[0]) or columns > (_WIDE_FOR_FEW if rows <= _FEW_ROWS else _WIDE_FOR_MANY) * rows
