"""CSV, TSV and whitespace-separated text."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._data.time_units import names_time
from .._data.units import folded
from .._exceptions import DataError
from .._types import Array
from .cells import decimal_mark, is_missing, is_number, is_value, numbers
from .layout import COMMENT, Layout, body_sample, find_layout, find_separator, split
from .stamps import is_stamp, seconds
from .table import Table, lies_sideways

_PAIR = re.compile(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*")
_PART = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_VECTOR = re.compile(rf'"?[(\[]+\s*{_PART}(?:,?\s+{_PART})+\s*[)\]]+"?')
_ONE_NUMBER = re.compile(r"^\s*-0,|,0\d|[eE]")  # what two whole numbers would not look like
_MARK_LINES = 100  # lines that show the decimal mark. Budget.
_OTHER_LINES = 50  # lines of header or footer that a table on its side may have. Empirical (files).


def read_text(source: str, lines: list[str], decimal: str | None) -> Table:
    lines = ["NaN" if line == '""' else line for line in lines]  # a blank cell in a single column
    lines = [_plain(line) if " -> " in line or line.startswith('("') else line for line in lines]
    sample = body_sample(lines)
    if 2 * sum(bool(_VECTOR.search(line)) for line in sample) > len(sample):
        lines = list(map(_unpacked, lines))
        sample = body_sample(lines)
    if not sample:
        raise DataError(f"{source} holds no numbers. It needs one row for each sample.")
    separator = find_separator(sample, decimal)
    if separator == "," and decimal is None and all(map(_PAIR.fullmatch, sample[len(sample) // 2 :])):
        separator = _one_column_or_two(source, lines, sample)
    if sideways := _sideways(source, lines, separator, decimal):
        return sideways
    layout = find_layout(source, lines, separator)
    return replace(read_body(source, lines, layout, decimal), **layout.settings.of(source))


def _plain(line: str) -> str:
    """Drop the brackets round Fluent's row of names, or the arrow that a serial monitor puts after its stamp."""
    if names := re.fullmatch(r'\((".*")\)\s*', line):
        return names[1]
    stamp, _, rest = line.partition(" -> ")
    separator = next((mark for mark in "\t;," if mark in rest), " ")
    return stamp + separator + rest if is_stamp(stamp) else line


def _unpacked(line: str) -> str:
    """Make cells of the parts of vectors, as in OpenFOAM's `0.1 (1 2 3)`. One number in brackets may be negative."""
    if COMMENT.match(line):
        return re.sub(r"\(([^\s()]+(?: [^\s()]+)+)\)", r"\1", line)
    outside = _VECTOR.sub("", line)
    separator = next((mark for mark in ";," if mark in outside), " ")
    return _VECTOR.sub(lambda vector: separator.join(re.findall(_PART, vector[0])), line).replace("\t", " ")


def read_body(source: str, lines: list[str], layout: Layout, decimal: str | None, offset: int = 0) -> Table:
    """The rows from `layout.first` on. `offset` is the number of lines in the file before `lines`."""
    end = len(lines)
    while not lines[end - 1].strip():
        end -= 1
    body = lines[layout.first : end]
    first = offset + layout.first + 1
    if (values := _tidy(body, layout, decimal)) is not None:
        return Table(source, values, layout.names, layout.units, first + np.arange(len(body)), notes=layout.notes)
    rows, places, pauses, notes = _rows(source, body, first, layout)
    table = _table(source, list(zip(*rows, strict=True)), np.array(places), layout.numeric, layout.names, decimal)
    return replace(table, units=layout.units, pauses=tuple(pauses), notes=(*layout.notes, *notes))


def _tidy(body: list[str], layout: Layout, decimal: str | None) -> Array | None:
    """The values by NumPy's compiled parser, if every line is a whole row of numbers."""
    if len(layout.numeric) < layout.width or decimal == layout.separator:
        return None
    with suppress(ValueError):
        head = list(zip(*(split(line, layout.separator) for line in body[:_MARK_LINES]), strict=True))
        if (decimal or decimal_mark("", head, np.arange(_MARK_LINES))) == ",":
            if layout.separator == "," or any("." in line for line in body):
                return None
            body = [line.replace(",", ".") for line in body]
        values = np.loadtxt(body, delimiter=layout.separator.strip(" ") or None, comments=None, ndmin=2)
        if values.shape == (len(body), layout.width):
            return values
    return None


def _rows(
    source: str, body: list[str], first: int, layout: Layout
) -> tuple[list[list[str]], list[int], list[int], list[str]]:
    """The rows of numbers, their lines, those that follow a pause, and notes."""
    notes = []
    rows: list[list[str]] = []
    places: list[int] = []
    pauses: dict[int, None] = {}
    width = layout.width
    needed = layout.numeric[-1] + 1
    headers = [[folded(cell) for cell in row if cell] for row in (layout.names, layout.units)]
    for place, line in enumerate(body, first):
        if comment := COMMENT.match(line):
            if all(map(is_number, split(line[comment.end() :], layout.separator) or [""])):
                pauses[len(rows)] = None  # a sample that was commented out
            continue
        row = split(line, layout.separator)
        if not any(map(is_value, row)):
            words = [folded(cell) for cell in row if cell]
            if not words or words in headers:
                pauses[len(rows)] = None
                continue
            if not all(map(is_missing, words)) and (len(words) < len(layout.numeric) or " " in line.strip()):
                notes.append(f"{source}, line {place} holds no numbers and was skipped: {line.strip()!r:.60}.")
                pauses[len(rows)] = None
                continue
        if len(row) != width:
            if len(row) < needed or any(map(is_number, row[width:])):
                raise DataError(
                    f"{source}, line {place} has {len(row)} cells where other rows have {width}: "
                    f"{line.strip()!r:.60}. Correct it, or put # before it."
                )
            row = (row + [""] * width)[:width]
        rows.append(row)
        places.append(place)
    return rows, places, [row for row in pauses if 0 < row < len(rows)], notes


def _table(
    source: str,
    columns: list[tuple[str, ...]],
    lines: Array,
    numeric: tuple[int, ...],
    names: tuple[str, ...],
    decimal: str | None,
) -> Table:
    """A faulty column is noted and not refused, because it may not be wanted."""
    dated = tuple(k for k, column in enumerate(columns) if is_stamp(column[0]))
    table = Table(source, np.full((len(lines), len(columns)), np.nan), names, lines=lines, stamps=dated)
    mark = decimal or decimal_mark(source, [columns[k] for k in numeric], lines)
    for k, column in enumerate(columns):
        stamps = k in dated
        table.values[:, k], bad = seconds(column) if stamps else numbers(column, mark)
        if bad is not None:
            if k not in numeric:
                table.words[k] = list(column)
            is_clock = stamps or names_time(table.name(k))
            kind = "a number, a time of day or a date with one" if is_clock else "a number"
            if not is_clock:
                remedy = "choose other `channels`"
            elif k in numeric and not re.search(r"\d", "".join(column[bad:])):  # a footer such as "Max" is no sample
                remedy = "put # before the line"
            else:
                remedy = "pass `dt` with `time=False`"
            fault = f"{table.place(bad)}: {column[bad]!r:.40} in {table.title(k)} is not {kind}."
            table.faults[k] = f"{fault} Correct it, or {remedy}."
    return table


def _sideways(source: str, lines: list[str], separator: str, decimal: str | None) -> Table | None:
    """The table, if each row is a signal and each column a sample."""
    if max(line.count(separator) for line in lines[-_OTHER_LINES:]) < sum(map(bool, lines)) - _OTHER_LINES:
        return None
    rows = {place: split(line, separator) for place, line in enumerate(lines, 1) if not COMMENT.match(line)}
    longest = max(map(len, rows.values()))
    words = (sum(not (is_value(cell) or is_missing(cell)) for cell in row) for row in rows.values())
    if max(words) > max(longest / 2, 2):
        return None  # a header names the columns
    rows = {place: row for place, row in rows.items() if sum(map(is_value, row)) > 2}
    if not rows or longest <= len(rows):
        return None
    labels = min(next(k for k, cell in enumerate(row) if is_value(cell)) for row in rows.values())
    length = max(k for row in rows.values() for k, cell in enumerate(row) if cell) + 1
    names = tuple(row[0] for row in rows.values()) if labels else ()
    columns = [tuple((row + [""] * length)[labels:length]) for row in rows.values()]
    mark = decimal or decimal_mark(source, list(zip(*columns, strict=True)), np.array(list(rows)))
    parsed = [seconds(column) if is_stamp(column[0]) else numbers(column, mark) for column in columns]
    values = np.array([value for value, _ in parsed])
    if not (any(map(names_time, names)) or lies_sideways(values)):
        return None
    faults = {
        k: f"{source}, line {place}, cell {labels + bad + 1}: {columns[k][bad]!r:.40} is not a number. Correct it."
        for k, (place, (_, bad)) in enumerate(zip(rows, parsed, strict=True))
        if bad is not None
    }
    dated = tuple(k for k, column in enumerate(columns) if is_stamp(column[0]))
    return Table(source, values.T, names, faults=faults, stamps=dated)


def _one_column_or_two(source: str, lines: list[str], sample: list[str]) -> str:
    """The separator of a file whose rows look like 1,5."""
    first = next(k for k, line in enumerate(lines) if _PAIR.fullmatch(line))
    if any(_ONE_NUMBER.search(line) for line in sample if _PAIR.fullmatch(line)):
        return ";"
    if first and len(list(filter(None, split(lines[first - 1], ",")))) == 2:
        return ","
    raise DataError(
        f"{source}, line {first + 1}: {lines[first].strip()!r} may be one number with a decimal comma, or two whole "
        "numbers. Pass `decimal` as ',' for one or '.' for two."
    )
