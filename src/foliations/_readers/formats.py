"""Telling a file's format from its content."""

import os
import re
import zipfile
from collections.abc import Sequence

from .._exceptions import DataError
from .binary import load_hdf5, load_mat, load_npy, load_npz, parsing
from .decoding import ends_in_a_cut_row, lines_of
from .lvm import is_lvm, read_lvm
from .table import Table
from .tdms import read_tdms
from .text import read_text
from .uff import read_uff
from .variables import array_tables, tables_among
from .wav import read_wav
from .workbook import read_workbook


def tables_of(
    path: str,
    variable: Sequence[str] | None,
    dt: float | None,
    decimal: str | None,
    encoding: str | None,
    apart: bool | None,
) -> list[Table]:
    """Read any file. `apart` says whether the parts of a file that may be either are runs, or else sensors."""
    if os.path.isdir(path):
        raise DataError(f"{path} is a folder. Name the files in it, as in {os.path.join(path, '*.csv')}.")
    with open(path, "rb") as file:
        header = file.read(128)
        if header.startswith(b"\x93NUMPY"):
            return array_tables(path, load_npy(path))
        if header.startswith(b"PK\x03\x04"):
            if _is_workbook(path):
                return read_workbook(path, variable, decimal)
            return tables_among(path, load_npz(path), variable, apart)
        if header[:4] in (b"RIFF", b"RIFX", b"RF64") and header[8:12] == b"WAVE":
            return read_wav(path)
        if header.startswith(b"TDSm"):
            return read_tdms(path, variable, apart) or tables_among(path, {}, None)
        if header.startswith(b"\x89HDF"):
            return tables_among(path, load_hdf5(path), variable, apart)
        if re.match(rb"\s*?( {4}-1 *\r?\n)+ +\d{2,4}(b| |\r|\n)", header):
            return read_uff(path, apart)
        if header[126:128] in (b"IM", b"MI") and 0 in header[124:126] or path.lower().endswith(".mat") and 0 in header:
            return tables_among(path, load_mat(path, header), variable, apart)
        lines, guessed = lines_of(path, header + file.read(), encoding)
    cut = ends_in_a_cut_row(lines)
    lines = lines[:-1] if cut else lines
    tables = read_lvm(path, lines, dt) if is_lvm(lines) else [read_text(path, lines, decimal)]
    if cut:
        tables[0] = tables[0].noting(f"{path} is cut short in line {len(lines) + 1}, which was left out.")
    if guessed and (names := [name for name in tables[0].names if not name.isascii()]):
        tables[0] = tables[0].noting(
            f"{path} is not UTF-8 and was read as Windows-1252. If {names[0]!r} is wrong, pass `encoding`."
        )
    return tables


def _is_workbook(path: str) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with parsing(path, "an archive"), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()
