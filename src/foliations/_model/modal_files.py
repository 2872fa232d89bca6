"""The modal table as CSV, and as data set 55 of the Universal File Format."""

import re
import tempfile
import textwrap
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._exceptions import DataError
from .._readers.binary import library
from .._text import csv_line, printable
from .._types import Array
from .._version import __version__
from .modal_table import Row, modal_table, usual_channel
from .record import Record

_COLUMNS = (
    "mode", "hertz", "damping_ratio", "decay_rate", "amplitude_channel", "largest_amplitude", "largest_hertz",
    "largest_damping_ratio", "verdict", "doubts", "warnings",
)  # fmt: skip
_SIGNATURE = "Written by foliations"
_POINT = re.compile(r"\D*(?P<node>[1-9]\d{0,8})[ :]?(?P<sign>[-+]?)(?P<axis>[XYZ])( \(.*\))?", re.IGNORECASE)
_ID_LENGTH = 80  # characters in an ID line, by the specification of data set 55


def _as_csv(record: Record) -> bytes:
    channel = usual_channel(record)
    none = np.full(len(record.channels), np.nan + 1j * np.nan)
    lines = [csv_line([*_COLUMNS, *(f"{name} {part}" for name in record.channels for part in ("real", "imag"))])]
    measure = "all" if channel is None else record.channels[channel]
    warnings = " ".join(_of_the_model(record))
    for row in modal_table(record, channel):
        curve = row.curve
        shape = none if row.shape is None else row.shape
        top = [curve.amplitude[-1], curve.hertz[-1], curve.damping_ratio[-1]] if curve else [np.nan] * 3
        facts = [row.number, row.hertz, row.mode.damping_ratio, row.decay_rate, measure, *top]
        facts += [row.verdict, " ".join(row.doubts), warnings]
        lines.append(csv_line([*facts, *np.c_[shape.real, shape.imag].ravel()]))
    text = "".join(lines)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace")  # Excel needs the mark to see UTF-8


def _of_the_model(record: Record) -> list[str]:
    """Return the warnings that concern the whole model, such as poor forecasts, and so are no one mode's doubt."""
    return [text for text in record.summary.warnings if not any(doubt.reason in text for doubt in record.doubts)]


def _as_uff(record: Record) -> bytes:
    pyuff = library("A path that ends in .uff", "a universal file", "pyuff", "uff")
    rows = [row for row in modal_table(record, usual_channel(record)) if row.shape is not None and row.hertz]
    if not rows:
        raise DataError("path: data set 55 holds modes that oscillate, and this model has none. Export a .csv file.")
    nodes, placing = _places(record)
    warnings = _of_the_model(record)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "modes.uff")
        file = pyuff.UFF(str(path))
        # pyuff has the first name from 2.8 on, which needs Python 3.13.
        write = getattr(file, "write_datasets", None) or file.write_sets
        write([_data_set(row, nodes, placing, warnings) for row in rows], mode="overwrite")
        return path.read_bytes()


def _places(record: Record) -> tuple[Array, Array]:
    """Return the nodes, and the matrix (axes, nodes, channels) that takes a shape to them.

    Names such as 12-Z give them. Unless all moving channels have such names, channel k is node k + 1, along Z.
    """
    moving = np.flatnonzero(record.followed(len(record.channels))).tolist()
    points = [_POINT.fullmatch(record.channels[k]) for k in moving]
    places = [(int(p["node"]), "XYZ".index(p["axis"].upper()), -1 if p["sign"] == "-" else 1) for p in points if p]
    if len({place[:2] for place in places}) < len(moving):
        places = [(k + 1, 2, 1) for k in moving]
    nodes = sorted({node for node, _, _ in places})
    placing = np.zeros((3, len(nodes), len(record.channels)))
    for channel, (node, axis, sign) in zip(moving, places, strict=True):
        placing[axis, nodes.index(node), channel] = sign
    return np.array(nodes), placing


def _data_set(row: Row, nodes: Array, placing: Array, warnings: list[str]) -> dict[str, object]:
    doubts = printable(" ".join([*row.doubts, *warnings])).encode("ascii", "replace").decode()
    reasons = [*textwrap.wrap(doubts, _ID_LENGTH, max_lines=2), "NONE", "NONE"]
    x, y, z = placing @ np.asarray(row.shape, complex)
    return {
        "type": 55,
        "id1": f"Mode {row.number} at small amplitude",
        "id2": f"{_SIGNATURE} {__version__}",
        "id3": row.verdict,
        "id4": reasons[0],
        "id5": reasons[1],
        "model_type": 1,  # structural
        "analysis_type": 2,  # a mode, with its frequency and its damping ratio
        "data_ch": 2,  # three translations
        "spec_data_type": 0,
        "load_case": 1,
        "mode_n": row.number + 1,  # the format counts from 1
        "freq": row.hertz,
        "modal_damp_vis": row.mode.damping_ratio,
        "node_nums": nodes,
        "r1": x,
        "r2": y,
        "r3": z,
    }


def is_modal_table(start: bytes) -> bool:
    """Tell from a file's first bytes whether it is a modal table that this library wrote."""
    return _SIGNATURE.encode() in start or ",".join(_COLUMNS).encode() in start.replace(b'"', b"")


TABLES: dict[str, Callable[[Record], bytes]] = {".csv": _as_csv, ".uff": _as_uff, ".unv": _as_uff}
