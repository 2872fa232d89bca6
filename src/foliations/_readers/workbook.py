"""Excel workbooks, through openpyxl. Each sheet is read as the text that it would be saved as."""

import csv
import io
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import IO, Any

from .._data.units import without_unit
from .._exceptions import DataError
from .binary import library, parsing
from .decoding import lines_of
from .settings import settings_in
from .table import Table, chosen_parts
from .text import read_text

_FEWEST_ROWS = 10  # a sheet with fewer rows of numbers holds settings. Empirical (files).
_DAY_ZERO = datetime(1899, 12, 30)  # of serial days; only their differences are used
_Rows = list[tuple[Any, ...]]
_SETTING_LINES = 200  # lines of another sheet that are searched for settings. Budget.
_SIZE_RATIO = 10  # a sheet that is left out draws a note, unless the table is this many times its size. Convention.


def read_workbook(path: str, wanted: Sequence[str] | None, decimal: str | None) -> list[Table]:
    """The sheet with the most numbers is a run, and so is each other with the same columns or about its size."""
    sheets = _sheets(path)
    counts = {name: [sum(type(cell) in (int, float) for cell in row) for row in rows] for name, rows in sheets.items()}
    lines = {name: _lines(path, rows) for name, rows in sheets.items()}

    def table_of(name: str) -> Table:
        return read_text(f"{path}, sheet {name!r}", lines[name], decimal)

    if wanted:
        tables = {name: table_of(name) for name in chosen_parts(path, "sheet", list(sheets), wanted)}
    else:
        main = max(sheets, key=lambda name: (sum(counts[name]), len(counts[name])))
        tables = {}
        columns = _columns(first := table_of(main))
        for name in sheets:
            if name == main or 2 * sum(counts[name]) > sum(counts[main]):
                tables[name] = first if name == main else table_of(name)
            elif sum(map(bool, counts[name])) >= _FEWEST_ROWS:
                with suppress(DataError):  # then it holds no samples
                    if _columns(table := table_of(name)) == columns:
                        tables[name] = table
    settings = settings_in([line for name in sheets if name not in tables for line in lines[name][:_SETTING_LINES]])
    found = [t if t.step or t.step_fault else replace(t, **settings.of(t.source)) for t in tables.values()]
    if len(tables) > 1 and not wanted:
        found[0] = found[0].noting(f"{path}: each of the sheets {', '.join(tables)} is a run. `variable` picks some.")
    long = [name for name in sheets if name not in tables and _SIZE_RATIO * sum(counts[name]) > found[0].values.size]
    if long and not wanted:
        found[0] = found[0].noting(f"{path}: the sheets {', '.join(long)} have other columns, and were left out.")
    return found


def _columns(table: Table) -> list[str]:
    return sorted(without_unit(table.name(k)) for k in range(table.width) if k not in table.words)


def _sheets(path: str) -> dict[str, _Rows]:
    openpyxl = library(path, "a workbook", "openpyxl", "xlsx")

    def load(file: IO[bytes]) -> dict[str, _Rows]:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
        return {sheet.title: list(sheet.values) for sheet in book.worksheets}

    with parsing(path, "an .xlsx workbook"), open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        sheets = load(file)
        if not any(
            isinstance(cell, datetime | time | timedelta) for rows in sheets.values() for row in rows for cell in row
        ):
            return sheets
        # openpyxl rounds a clock cell to a millisecond. Without its format, the cell is the full serial number.
        serial = load(_without_styles(path))
        return {
            name: [tuple(map(_exact, *pair)) for pair in zip(rows, serial[name], strict=True)]
            for name, rows in sheets.items()
        }


def _without_styles(path: str) -> io.BytesIO:
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(copy, "w") as target:
        for name in set(source.namelist()) - {"xl/styles.xml"}:
            target.writestr(name, source.read(name))
    return copy


def _exact(cell: Any, days: Any) -> Any:
    if not isinstance(cell, datetime | time | timedelta) or not isinstance(days, int | float):
        return cell
    return round(86400 * days, 9) if isinstance(cell, timedelta) else _DAY_ZERO + timedelta(days)


def _lines(path: str, rows: _Rows) -> list[str]:
    text = io.StringIO()
    width = max(map(len, rows), default=0)
    cells = ([*map(_text, row), *[""] * (width - len(row))] for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(cells)
    return lines_of(path, text.getvalue().encode(), "utf-8")[0]


def _text(value: Any) -> str:
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
