"""Finding the inputs, and refusing an output before any work is spent on it."""

import glob
import os
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress

from .._exceptions import DataError
from .._export.c_source import SIGNATURE
from .._model.modal_files import TABLES, is_modal_table

_PAGE_BYTES = 1024  # at a file's start, in which an HTML page is recognised. Convention.
_EXPORT_BYTES = 600  # at a file's start, in which an export's signature is looked for. Convention.


def expanded(patterns: Sequence[str]) -> list[str]:
    """Expand wildcards, which Windows shells leave to the program."""
    paths: list[str] = []
    for pattern in patterns:
        matches = [] if os.path.exists(pattern) else sorted(glob.glob(pattern))
        paths += matches or [pattern]
    return paths


def require_outputs(inputs: Sequence[str], **outputs: str | None) -> None:
    taken = {path: "one of the inputs" for path in inputs}
    for option, path in outputs.items():
        if path is None:
            continue
        for other, role in taken.items():
            if _same(path, other):
                raise DataError(f"--{option} {path} is {role}, which would be lost. Name another file.")
        if not os.path.basename(path) or os.path.isdir(path):
            raise DataError(f"--{option} {path!r} is a folder, or empty. Name a file.")
        kind = ("an HTML page", _is_page) if option == "report" else ("a model", _is_model)
        _require_writable(f"--{option} {path}", path, *kind)
        taken[path] = f"also the --{option}"


def _same(a: str, b: str) -> bool:
    with suppress(OSError):
        return os.path.samefile(a, b)
    return os.path.normcase(os.path.realpath(a)) == os.path.normcase(os.path.realpath(b))


def require_export(path: str) -> None:
    """Refuse an export that cannot be written. A header is written beside C source, so that must be free too."""
    stem, suffix = os.path.splitext(path)
    names: list[str] = []
    if suffix == ".c":
        names = [path, stem + ".h"]
    elif suffix.lower() in (".fmu", *TABLES):
        names = [path]
    for name in names:
        _require_writable(name, name, "an exported model", _is_export)


def _require_writable(label: str, path: str, kind: str, is_of_kind: Callable[[str], bool]) -> None:
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise DataError(f"{label} is read-only. Name another file.")
    if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe
        return
    try:
        with suppress(FileNotFoundError):
            # A forgotten name, as in `-o *.csv`, makes the first recording the output.
            if os.path.getsize(path) and not is_of_kind(path):
                raise DataError(f"{label} exists and is not {kind}. Delete it, or name another file.")
        tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()
    except OSError as error:
        raise DataError(f"{label} cannot be written ({error.strerror}). Check its folder.") from None


def _is_page(path: str) -> bool:
    with open(path, "rb") as file:
        return b"<html" in file.read(_PAGE_BYTES).lower()


def _is_export(path: str) -> bool:
    with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(path) as archive:
        return b'generationTool="foliations' in archive.read("modelDescription.xml")
    with open(path, "rb") as file:
        start = file.read(_EXPORT_BYTES)
    return SIGNATURE.encode() in start or is_modal_table(start)


def _is_model(path: str) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "format_version.npy" in archive.namelist()
    return False
