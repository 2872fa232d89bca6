"""Telling a file's format from its content."""

import os
from collections.abc import Sequence

from .._exceptions import DataError
from .binary import load_mat, load_npy, load_npz
from .decoding import lines_of
from .lvm import is_lvm, read_lvm
from .table import Table
from .text import read_text
from .variables import array_tables, tables_among


def tables_of(
    path: str, variable: Sequence[str] | None, dt: float | None, decimal: str | None, encoding: str | None
) -> list[Table]:
    if os.path.isdir(path):
        raise DataError(f"{path} is a folder. Name the files in it, as in {os.path.join(path, '*.csv')}.")
    with open(path, "rb") as file:
        header = file.read(128)
        if header.startswith(b"\x93NUMPY"):
            return array_tables(path, load_npy(path))
        if header.startswith(b"PK\x03\x04"):
            return tables_among(path, load_npz(path), variable)
        if header[126:128] in (b"IM", b"MI") and 0 in header[124:126] or path.lower().endswith(".mat") and 0 in header:
            return tables_among(path, load_mat(path, header), variable)
        lines, guessed = lines_of(path, header + file.read(), encoding)
    tables = read_lvm(path, lines, dt) if is_lvm(lines) else [read_text(path, lines, decimal)]
    if guessed and (names := [name for name in tables[0].names if not name.isascii()]):
        tables[0] = tables[0].noting(
            f"{path} is not UTF-8 and was read as Windows-1252. If {names[0]!r} is wrong, pass `encoding`."
        )
    return tables
