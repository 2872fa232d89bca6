"""From the bytes of a text file to its lines."""

import io
import json
import re

from .._exceptions import DataError

_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-", "\uff0d": "-", "\uff0e": "."}
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')


def lines_of(source: str, raw: bytes, encoding: str | None) -> tuple[list[str], bool]:
    """The file's lines, and whether its code page had to be guessed."""
    text, guessed = _decode(source, raw, encoding)
    text = text.rstrip("\x00\x1a")  # padding from a logger, and the end mark of DOS
    if re.search(r"[\x00-\x08]", text[: 2**16]):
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
    even, odd = raw[0:4000:2], raw[1:4000:2]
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
    """A spreadsheet's cell can hold a line break. A comment takes its place, so that line numbers hold."""
    for k in range(len(lines) - 1):
        if lines[k].count('"') % 2 and lines[k + 1].count('"') % 2 and _OPEN_QUOTE.search(lines[k]):
            lines[k], lines[k + 1] = f"{lines[k]} {lines[k + 1]}", "#"
