"""Finding the inputs, and refusing an output before any work is spent on it."""

import glob
import os
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import suppress

from .._exceptions import DataError


def expanded(patterns: Sequence[str]) -> list[str]:
    """Windows shells leave wildcards to the program."""
    return [path for p in patterns for path in ([] if os.path.exists(p) else sorted(glob.glob(p))) or [p]]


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
        _require_writable(option, path)
        taken[path] = f"also the --{option}"


def _same(a: str, b: str) -> bool:
    with suppress(OSError):
        return os.path.samefile(a, b)
    return os.path.normcase(os.path.realpath(a)) == os.path.normcase(os.path.realpath(b))


def _require_writable(option: str, path: str) -> None:
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise DataError(f"--{option} {path} is read-only. Name another file.")
    if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe
        return
    try:
        with suppress(FileNotFoundError):
            # A forgotten name, as in `-o *.csv`, makes the first recording the output.
            if os.path.getsize(path) and not (_is_page if option == "report" else _is_model)(path):
                kind = "an HTML page" if option == "report" else "a model"
                raise DataError(f"--{option} {path} exists and is not {kind}. Delete it, or name another file.")
        tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()
    except OSError as error:
        raise DataError(f"--{option} {path} cannot be written ({error.strerror}). Check its folder.") from None


def _is_page(path: str) -> bool:
    with open(path, "rb") as file:
        return b"<html" in file.read(1024).lower()


def _is_model(path: str) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "format_version.npy" in archive.namelist()
    return False
