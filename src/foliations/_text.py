"""A user's text, made safe for a terminal or a spreadsheet."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def csv_line(cells: Sequence[str | float]) -> str:
    """Return a line of CSV in which no spreadsheet takes a text for a formula. NaN becomes an empty cell."""
    # Quotes keep a text in one cell where a spreadsheet splits at semicolons.
    quoting: Any = csv.QUOTE_ALL if any(";" in str(cell) for cell in cells) else csv.QUOTE_MINIMAL
    line = io.StringIO()
    csv.writer(line, lineterminator="\n", quoting=quoting).writerow(map(_cell, cells))
    return line.getvalue()


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return re.sub(r"(^|;)(?=\s*[-=+@])", r"\1'", printable(value))
    return "" if value != value else f"{value:.15g}"
