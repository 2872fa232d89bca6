"""From the cells of a text file to numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._exceptions import DataError
from .._types import Array
from .stamps import is_stamp

_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_SPACED = _GROUPED % "[ ']"
_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?"
    rf"|{_GROUPED % ','}(?:\.\d*)?|{_GROUPED % '[.]'}(?:,\d*)?|{_SPACED}(?:[.,]\d+)?)",
    re.IGNORECASE,
)
_THOUSANDS = {mark: re.compile(rf"[-+]?{_GROUPED % f'[{mark}]'}(?:[{other}]\d*)?") for mark, other in (".,", ",.")}
_MISSING = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"])


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def decimal_mark(source: str, columns: Sequence[Sequence[str]], lines: Array) -> str:
    """The file's decimal mark, from the numbers that can be read in only one way."""
    if not any("," in "".join(column) for column in columns):
        return "."
    proofs = [{mark: _proof(column, mark) for mark in ".,"} for column in columns]
    seen = {
        mark: (lines[row], column[row])
        for column, proof in zip(columns, proofs, strict=True)
        for mark, row in proof.items()
        if row is not None
    }
    if len(seen) == 2:
        raise DataError(
            f"{source}, line {seen[','][0]}: {seen[','][1]!r} has a decimal comma, but {seen['.'][1]!r} in line "
            f"{seen['.'][0]} has a decimal point. Save the file with one of them."
        )
    mark = next(iter(seen), ".")
    other = "," if mark == "." else "."
    for column, proof in zip(columns, proofs, strict=True):
        unsure = (row for row, cell in enumerate(column) if other in cell and is_number(cell))
        if proof[mark] is None and (row := next(unsure, None)) is not None:
            raise DataError(
                f"{source}, line {lines[row]}: in {column[row]!r}, {other!r} may mark decimals or thousands. "
                "Pass `decimal` as ',' or '.'."
            )
    return mark


def _proof(column: Sequence[str], mark: str) -> int | None:
    """The first row in which the mark cannot be a separator of thousands."""
    grouped = _THOUSANDS[mark].fullmatch
    return next(
        (row for row, cell in enumerate(column) if mark in cell and is_number(cell) and not grouped(cell)), None
    )


def numbers(column: Sequence[str], mark: str) -> tuple[Array, int | None]:
    """The cells' values, with NaN for a missing one, and the first row that is no number."""
    other = "," if mark == "." else "."
    joined = "".join(column)
    if other not in joined and "_" not in joined:
        with suppress(ValueError):
            return np.array(column if mark == "." else [cell.replace(",", ".") for cell in column], float), None
    values = np.full(len(column), np.nan)
    for row, cell in enumerate(column):
        if is_missing(cell):
            continue
        if not is_number(cell) or (other in cell and not _THOUSANDS[other].fullmatch(cell)):
            return values, row
        values[row] = float(re.sub(f"[ '{other}]", "", cell).replace(",", ".").lower().replace("d", "e"))
    return values, None
