"""Data sets 58, 58b and 164 of the Universal File Format, by their specification."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.units import unit_of_size
from .._exceptions import DataError
from .._types import Array

_TAG = re.compile(rb" {4}-1 *(?:\r?\n|\r|\Z)")
_LINE = re.compile(rb"([^\r\n]*)(?:\r?\n|\r)")
_NUMBER = re.compile(rb"[-+]?(?:\d*\.\d*(?:[EeDd][-+]?\d+|[-+]\d{3}(?![\d.]))?|\d+(?:[Ee][-+]?\d+)?)|[-+]?(?i:nan|inf)")
_HEADER = 12  # lines of data set 58 by its specification, with the one that holds its number
_MOST_PADDING = 6  # values, which fill a last line by the specification
FORCES = (9, 13)  # the specification's codes for a reaction force and an excitation force
# By the kind of ordinate: its SI unit and its powers of length and force, along a translation.
_QUANTITIES = {2: ("Pa", -2, 1), 8: ("m", 1, 0), 11: ("m/s", 1, 0), 12: ("m/s2", 1, 0), 15: ("Pa", -2, 1)}
_QUANTITIES |= dict.fromkeys(FORCES, ("N", 0, 1))
_TAG_REACH = 90  # bytes after the stated ones in which the closing tag is sought: a line of 80, and the tag
_DOUBLE = (4, 6)  # the specification's codes for double precision
_COMPLEX = (5, 6)  # its codes for complex values


@dataclass(frozen=True, eq=False)
class Function:
    """One data set 58."""

    title: str
    date: str
    kind: int  # 0 for a general function, and 1 for a time response
    entity: str
    node: int
    direction: int
    axis_kind: int  # 0 for unknown, and 17 for time
    axis: str
    axis_unit: str
    quantity: int
    label: str
    unit: str
    values: Array  # complex if the file has them so
    times: Array | None  # if they are stored beside the values
    start: float
    step: float
    stated: int  # the count of values in the header
    surplus: int  # values beyond those, and beyond any padding


def functions_in(path: str) -> tuple[list[Function], bool]:
    """The functions, and whether the file ends within a data set."""
    with open(path, "rb") as file:
        sets = list(_sets(file.read()))
    functions = []
    factors = None
    for head, body, closed in sets:
        try:
            if head[0][:6].strip() == "164":
                factors = _numbers(body.split(b"\n", 1)[-1])[:2] if closed else None
            elif len(head) == _HEADER:
                functions.append(_function(head, body, closed, factors))
        except (ValueError, IndexError) as error:
            raise DataError(f"{path}: a data set {head[0][:6].strip()} is damaged ({error}). Save it again.") from None
    return functions, not sets or not sets[-1][2]


def _sets(raw: bytes) -> Iterator[tuple[list[str], bytes, bool]]:
    """Yield each data set's lines of header, what follows them, and whether it has its closing tag."""
    place = 0
    while opening := _TAG.search(raw, place):
        head: list[str] = []
        place = opening.end()
        if _TAG.match(raw, place):  # pyuff 2.5 may write the opening tag twice
            continue
        while (line := _LINE.match(raw, place)) and (not head or head[0][:6].strip() == "58" and len(head) < _HEADER):
            head.append(_text(line[1]))
            place = line.end()
        if not head:
            return
        # Binary values may look like a tag by chance, so the stated bytes are passed over if a tag follows them.
        stated = head[0][31:43].strip()
        size = int(stated) if head[0][6:7].lower() == "b" and stated.isdecimal() else 0
        closing = _TAG.search(raw, place + size, place + size + _TAG_REACH) if size else None
        closing = closing or _TAG.search(raw, place)
        yield head, raw[place : closing.start() if closing else None], bool(closing)
        place = closing.end() if closing else len(raw)


def _text(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _field(text: str) -> str:
    return "" if text.strip().upper() == "NONE" else text.strip()


def _whole(text: str) -> int:
    return int(text.strip() or 0)


def _numbers(body: bytes) -> Array:
    """Cells may touch, and Fortran writes D for E, or drops it before three digits."""
    try:
        return np.array(body.split(), float)
    except ValueError:
        if rest := _NUMBER.sub(b"", body).strip():
            raise ValueError(f"{_text(rest[:20])!r} is no number") from None
        return np.array([re.sub(rb"[Dd]|(?<=\d)(?=[-+])", b"E", cell) for cell in _NUMBER.findall(body)], float)


def _rows(head: list[str], body: bytes, closed: bool, double: bool, even: bool, parts: int, stated: int) -> Array:
    """Return a row for each point: its abscissa unless they are `even`, and the `parts` of its value."""
    width = parts + (not even)
    if head[0][6:7].lower() != "b":
        values = _numbers(body if closed else body[: max(body.rfind(b"\n"), 0)])
        return values[: len(values) // width * width].reshape(-1, width)
    if _whole(head[0][13:19]) not in (0, 2):
        raise ValueError("its numbers are not in the IEEE format")
    order = ">" if _whole(head[0][7:13]) == 2 else "<"
    # pyuff 2.5 writes doubles under a header for singles. Its count of bytes then falls short too.
    double |= closed and len(body) // 8 == width * stated and _whole(head[0][31:43]) <= len(body) // 2
    kinds = [f"{order}f{8 if double else 4}"] * width
    # The abscissa is single by the specification, but some programs write it as they do the values.
    if not even and len(body) < 8 * width * stated:
        kinds[0] = f"{order}f4"
    row = np.dtype([(f"f{k}", kind) for k, kind in enumerate(kinds)])
    found = np.frombuffer(body, row, len(body) // row.itemsize)
    return np.column_stack([found[name] for name in row.names or ()]).astype(float)


def _function(head: list[str], body: bytes, closed: bool, factors: Array | None) -> Function:
    point, form, axis, ordinate = head[6:10]
    precision, stated, even = (_whole(form[k : k + 10]) for k in (0, 10, 20))
    start, step = _numbers(form[30:].encode())[:2]
    rows = _rows(head, body, closed, precision in _DOUBLE, bool(even), 1 + (precision in _COMPLEX), stated)
    surplus = len(rows) - stated if stated and len(rows) > stated + _MOST_PADDING else 0
    rows = rows[: stated or None]
    values = rows[:, -2] + 1j * rows[:, -1] if precision in _COMPLEX else rows[:, -1]
    direction = _whole(point[51:55])
    quantity = _whole(ordinate[:10])
    unit = _field(ordinate[47:])
    if not unit and factors is not None and quantity in _QUANTITIES and abs(direction) <= 3:
        base, length, force = _QUANTITIES[quantity]
        size = 1 / (factors[0] ** length * factors[1] ** force)
        unit = unit_of_size(size, base)
        values, unit = (values, unit) if unit else (values * size, base)
    return Function(
        title=_field(head[1]),
        date=_field(head[3]),
        kind=_whole(point[:5]),
        entity=_field(point[31:41]),
        node=_whole(point[41:51]),
        direction=direction,
        axis_kind=_whole(axis[:10]),
        axis=_field(axis[26:46]),
        axis_unit=_field(axis[47:]),
        quantity=quantity,
        label=_field(ordinate[26:46]),
        unit=unit,
        values=values,
        times=None if even else rows[:, 0],
        start=float(start),
        step=float(step),
        stated=stated,
        surplus=surplus,
    )
