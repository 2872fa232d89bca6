"""How a text file is laid out: its separator, its header, and where the numbers begin."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

from .._data.time_units import names_time, time_unit
from .._data.units import is_unit, stem
from .._exceptions import DataError
from .cells import is_missing, is_number, is_value
from .settings import Settings, settings_in, settings_under_names

# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!)+')
_REMARK = re.compile(r"(?<=\d)\s+[#%]\s.*")
_UNSPLIT = re.compile(r"[-+\d.,;|eE\s]+")
_SPOILT = re.compile(r"\d[.,]\d\d|^#")  # below a header, this is a damaged sample and no second header
_UNIT = re.compile(
    r"|[(\[].*[)\]]|-|1|%|units?|sec(ond)?s?|sequence|min|volts?|deg|°c?|([munμµkc]?(s|m|v|a|n|g|pa|hz|rad|nm)|in)(/\S+)?",
    re.I,
)
_SAMPLED_LINES = 400  # lines from which the layout is judged, roughly. Budget.
_LINES_BELOW = 30  # lines that show whether a row of counts is a header. Budget.
_FEWEST_STEPS = 8  # steps among them from which the first can stand out. Empirical (files).


@dataclass(frozen=True)
class Layout:
    separator: str
    first: int  # the index of the first line of numbers
    width: int
    numeric: tuple[int, ...]  # the columns that hold numbers or time stamps
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    settings: Settings = Settings()


def split(line: str, separator: str) -> list[str]:
    if "#" in line or "%" in line:
        line = _REMARK.sub("", line)
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell too long to be data
        return [line]
    return [cell.strip() for cell in cells]


def body_sample(lines: list[str]) -> list[str]:
    """Lines from all over the file that may hold numbers."""
    picked = [
        line
        for line in lines[:: len(lines) // _SAMPLED_LINES | 1]
        if re.search(r"\d", line) and not COMMENT.match(line)
    ]
    return picked[len(picked) // 3 :]  # a long preamble must not outvote the numbers


def find_separator(sample: list[str], decimal: str | None) -> str:
    """The first candidate that leaves no numbers stuck together."""
    scores = {}
    for separator in "\t;|, ":
        rows = [split(line, separator) for line in sample]
        cells = [cell for row in rows for cell in row if cell]
        divides = separator == " " or 2 * sum(len(row) > 1 for row in rows) > len(rows)
        if separator == decimal == "," and not any('"' in line for line in sample):
            continue
        if divides and 2 * sum(any(map(is_value, row)) for row in rows) >= len(rows):
            stuck = sum(
                bool(_UNSPLIT.fullmatch(cell)) and not is_value(cell) and not is_missing(cell) for cell in cells
            )
            scores[separator] = round(stuck / len(rows))
    return min(scores, key=scores.__getitem__, default=",")


def find_layout(source: str, lines: list[str], separator: str) -> Layout:
    rows = [row for line in body_sample(lines) if any(map(is_value, row := split(line, separator)))]
    if not rows:
        raise DataError(f"{source} holds no rows of numbers. It needs one row for each sample, without units in it.")
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    columns = zip(*(row for row in rows if len(row) == width), strict=True)
    votes = [sum(1 if is_value(cell) else -1 for cell in column if not is_missing(cell)) for column in columns]
    numeric = tuple(k for k, vote in enumerate(votes) if vote > 0)
    above: list[tuple[int, list[str], bool]] = []
    notes = []
    for index, line in enumerate(lines):
        comment = COMMENT.match(line)
        row = split(line[comment.end() :] if comment else line, separator)
        if not comment and _holds_data(row, numeric, bool(above)):
            if above or not _counts_columns(row, width, lines[index + 1 : index + _LINES_BELOW], separator):
                break
            notes.append(f"{source}, line {index + 1} numbers the columns, so it was taken as a header.")
        elif any(row):
            above.append((index, _regrouped(row, line, width) if separator == " " else row, bool(comment)))
    else:
        raise DataError(f"{source} has no complete row of numbers. Check that its rows have the same columns.")
    settings = settings_in(lines[:index])
    if len(above) > 1 and (beside := settings_under_names(above[-2][1], above[-1][1], numeric[-1] + 1)).claims:
        settings = beside
        above = [(k, row[: numeric[-1] + 1], comment) for k, row, comment in above]
    names, units, skipped = _header(source, above, width, numeric)
    return Layout(separator, index, width, numeric, names, units, (*notes, *skipped), settings)


def _holds_data(row: list[str], numeric: tuple[int, ...], headed: bool) -> bool:
    if not numeric or len(row) <= numeric[-1]:
        return False
    cells = [row[k] for k in numeric]
    if all(is_missing(cell) for cell in cells):  # a gap in the first sample, unless it is a row of units
        return any(cell.lower() in ("nan", "na", "n/a", "#n/a", "null") for cell in cells)
    padded_title = not headed and len(cells) > 2 and not any(cells[1:])
    return not padded_title and all(is_value(cell) or is_missing(cell) for cell in cells)


def _counts_columns(row: list[str], width: int, below: list[str], separator: str) -> bool:
    """As in the header that pandas writes for columns without names. `0,1` is one unless the samples go on from it."""
    if row not in ([str(k) for k in range(width)], ["", *map(str, range(width - 1))]):
        return False
    below = [line if separator == "," else line.replace(",", ".") for line in below if line]
    try:
        values = np.array([row, *(split(line, separator) for line in below)], float)
    except ValueError:
        return width > 2 or not row[0]
    steps = np.diff(values, axis=0)
    restarts = len(steps) > 2 and steps[0, 0] <= 0 < steps[1:, 0].min() and np.ptp(steps[1:, 0]) < steps[1, 0] / 2
    return (
        width > 2
        or restarts
        or len(steps) > _FEWEST_STEPS
        and bool((np.abs(steps[0]) > 2 * np.abs(steps[1:]).max(0)).any())
    )


def _regrouped(row: list[str], line: str, width: int) -> list[str]:
    """Names that hold spaces, in a file that is separated by spaces."""
    spaced = " ".join(row)
    choices = (
        row,
        re.findall(r"\S+(?: [(\[].*?[)\]])?", spaced),
        re.split(r"\s{2,}|\t", line.lstrip("#%/! \t").strip()),
    )
    return next((choice for choice in choices if len(choice) == width), row)


def _header(
    source: str, above: list[tuple[int, list[str], bool]], width: int, numeric: tuple[int, ...]
) -> tuple[tuple[str, ...], tuple[str, ...], list[str]]:
    """(names, units, notes) among the lines above the numbers."""

    def timed(row: list[str]) -> bool:
        return any(map(names_time, row)) and not any(map(is_value, row))

    def fits(row: list[str]) -> bool:
        if len(row) <= numeric[-1] or any(stem(name) not in ("", "comment") for name in row[width:]):
            return False
        if any(is_number(row[k]) and not row[k].isdecimal() for k in numeric):  # a channel may be named 1, not 1.5
            return False
        return not is_value(row[numeric[0]]) and (all(row[k] for k in numeric if k) or timed(row)) and any(row)

    def damaged(row: list[str]) -> bool:
        """A sample with a fault, as opposed to a setting such as `Gain, 2, 2`."""
        if len(row) == width and re.search(r"[\d#]", row[numeric[0]]):
            return True
        return is_number(next(filter(None, row)))

    uncommented = [(index, row) for index, row, comment in above if not comment]
    fitting = [(index, row) for index, row in uncommented if fits(row)]
    spoilt = [k for k, row in fitting[1:] if all(_SPOILT.search(row[column]) for column in numeric)]
    fitting = [(index, row) for index, row in fitting if index not in spoilt]
    if not any(timed(row) for _, row in fitting):  # NumPy writes its header as a comment
        last = above[-1][0] if above and not fitting else None
        fitting += [(k, row) for k, row, comment in above if comment and fits(row) and (timed(row) or k == last)]
    before = [[], *(row for _, row in fitting)]
    named = [entry for entry, above in zip(fitting, before, strict=False) if not _is_units(entry[1], above)] or fitting[
        :1
    ]
    start, names = ([entry for entry in named if timed(entry[1])] or named or [(-1, [])])[-1]
    units: list[str] = []
    notes = []
    for index, row in uncommented:
        filled = [cell for cell in row if cell]
        if index <= start:
            continue
        if len(row) > numeric[-1] and _is_units(row, names) and (any(row) or not units):
            units = row
        elif not names and timed(row) and len(filled) > 1 and index == uncommented[-1][0] and len(filled) != width:
            raise DataError(
                f"{source}, line {index + 1} names {len(filled)} columns, but the rows below have {width}. Name each "
                "column. Decimal commas need semicolons or tabs between the columns."
            )
        elif index in spoilt or (any(map(is_number, filled)) and (names or len(filled) > 1) and damaged(row)):
            raise DataError(
                f"{source}, line {index + 1} is neither a header nor a whole row of numbers: "
                f"{' '.join(row)!r:.60}. Correct it, or put # before it."
            )
        elif (names or len(row) == width) and any(map(is_number, filled)):
            notes.append(f"{source}, line {index + 1} was skipped as part of the header: {' '.join(row)!r:.60}.")
    return _padded(names, width), _padded(units, width), notes


def _is_units(row: list[str], names: list[str]) -> bool:
    """Under a row that names the time, some units may be unfamiliar."""
    known = [bool(_UNIT.fullmatch(cell) or time_unit(cell) or is_unit(cell)) for cell in row]
    clocks = [cell for name, cell in zip(names, row, strict=False) if names_time(name)]
    if all(map(_UNIT.fullmatch, row)) or not clocks:
        return all(map(_UNIT.fullmatch, row))
    if any(map(is_number, row)) and not time_unit(clocks[0]) or names_time(clocks[0]) and not time_unit(clocks[0]):
        return False
    return bool(time_unit(clocks[0])) or any(own and cell for own, cell in zip(known, row, strict=True))


def _padded(row: list[str], width: int) -> tuple[str, ...]:
    return tuple(unicodedata.normalize("NFC", cell) for cell in (row + [""] * width)[:width]) if row else ()
