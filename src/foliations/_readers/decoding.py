"""From the bytes of a text file to its lines."""

import csv
import io
import json
import re

from .._exceptions import DataError

_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-", "\uff0d": "-", "\uff0e": "."}
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_MOST_WRAPPED = 300  # lines of one row. Budget.
_COMPARED = 30  # rows, which do not all have the same number of digits by chance. Empirical (files).
_CHECKED_CHARACTERS = 2**16  # characters that are searched for signs of a binary file. Budget.
_CHECKED_BYTES = 4000  # bytes that are searched for the zeros of UTF-16. Budget.


def lines_of(source: str, raw: bytes, encoding: str | None) -> tuple[list[str], bool]:
    """The file's lines, and whether its code page had to be guessed."""
    text, guessed = _decode(source, raw, encoding)
    text = text.rstrip("\x00\x1a")  # padding from a logger, and the end mark of DOS
    if re.search(r"[\x00-\x08]", text[:_CHECKED_CHARACTERS]):
        raise DataError(
            f"{source} is not text, nor in another format that is read. Export it as CSV, or pass `encoding`."
        )
    text = text.translate(str.maketrans(_LOOKALIKES)).replace("\r\r\n", "\n")
    lines = io.StringIO(text, newline=None).read().split("\n")
    if '"' in text:
        _join_wrapped_cells(lines)
    return lines, guessed


def _decode(source: str, raw: bytes, encoding: str | None) -> tuple[str, bool]:
    marked = json.detect_encoding(raw)  # which names these three only for a byte order mark
    known = marked if marked in ("utf-8-sig", "utf-16", "utf-32") else encoding
    even = raw[0:_CHECKED_BYTES:2]
    odd = raw[1:_CHECKED_BYTES:2]
    if known is None and (2 * even.count(0) > len(even)) != (2 * odd.count(0) > len(odd)):
        known = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    try:
        return raw.decode(known or "utf-8"), False
    except LookupError:
        raise DataError(f"`encoding` is {encoding!r}, which is unknown. Use a name such as cp1252.") from None
    except UnicodeDecodeError as error:
        if known is None:  # digits are alike in every code page, so only names depend on the guess
            return raw.decode("cp1252", "replace"), True
        line = raw[: error.start].decode(known, "replace").count("\n") + 1
        raise DataError(
            f"{source}, line {line}: the text is not valid {known}. Check `encoding`, or save the file again as UTF-8."
        ) from None


def _join_wrapped_cells(lines: list[str]) -> None:
    """A spreadsheet's cell can hold a line break. Comments take the place of those, so that line numbers hold."""
    k = 0
    while k < len(lines) - 1:
        stop = k + 1
        if lines[k].count('"') % 2 and _OPEN_QUOTE.search(lines[k]):
            closing = (j for j in range(k + 1, min(k + _MOST_WRAPPED, len(lines))) if lines[j].count('"') % 2)
            stop = next(closing, k) + 1
        if stop > k + 1:
            lines[k:stop] = [*_unwrapped("\n".join(lines[k:stop])), *["#"] * stop][: stop - k]
        k = stop


def _unwrapped(row: str) -> list[str]:
    """One line, or a line of names and one of units, if those stand in brackets under the names."""
    unit = re.compile(r'\n\s*([(\[][^"\n]*[)\]])\s*"')
    outside = re.sub(r'"[^"]*"', "", row)
    separator = next((mark for mark in "\t;,|" if mark in outside), None)
    if separator is None or len(unit.findall(row)) < row.count("\n"):
        return [row.replace("\n", " ")]
    cells = next(csv.reader([row], delimiter=separator, skipinitialspace=True))
    return [unit.sub('"', row), separator.join(cell.partition("\n")[2].strip() for cell in cells)]


def ends_in_a_cut_row(lines: list[str]) -> bool:
    """Whether the last line has no end, and has fewer cells or digits than all of those just before it."""
    if len(lines) <= _COMPARED or not re.match(r"\s*[-+.\d]", lines[-1]):
        return False
    rows = [re.split(r"[\s,;|]+", line.strip(" ,;|\t")) for line in lines[-_COMPARED - 1 :]]
    *usual, last = [(len(row), len(row[-1].lstrip("+-0123456789"))) for row in rows]
    counts = {count for count, _ in usual}
    return len(counts) == 1 and last[0] < min(counts) or len(set(usual)) == 1 and last < usual[0]
