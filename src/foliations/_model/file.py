"""The model file: writing it, and opening one of any version without trusting it."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from tokenize import TokenError
from typing import Any

import numpy as np

from .._exceptions import ModelFileError
from .._reduced.protocol import Shape
from .._types import Array
from .atomic import replacing
from .migrations import migrated
from .record import Record
from .schema import KINDS, VERSION, Kind, Unknown, pack, unpack

_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, IndexError, TypeError, AttributeError,
    NotImplementedError, RuntimeError, SyntaxError, TokenError,
)  # fmt: skip


def write(path: str | os.PathLike[str], sections: Mapping[str, Any], kinds: Mapping[str, Kind] = KINDS) -> None:
    with replacing(path) as file:
        np.savez_compressed(file, **pack(sections, kinds))  # type: ignore[arg-type]


def record_in(arrays: Mapping[str, Array]) -> Record:
    version = int(arrays["format_version"])
    if version > VERSION:
        raise Unknown(f"format version {version}")
    tree = json.loads(arrays["model"].tobytes())
    return _checked(unpack(migrated(tree, version), arrays))


def read(path: str | os.PathLike[str], section: str = "model", kinds: Mapping[str, Kind] = KINDS) -> Any:
    """Read one section of a file. Return None if a sound model file lacks it."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise ValueError("it is not an .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            if "format_version" not in arrays:
                raise ValueError("it has no format version")
            record = record_in(arrays)
            if section == "model":
                return record
            present = section in arrays and arrays["format_version"] == VERSION
            return unpack(json.loads(arrays[section].tobytes()), arrays, kinds) if present else None
        except Unknown as error:
            raise ModelFileError(f"{name} has {error}, from a newer release. Upgrade foliations.") from None
        except (*_DAMAGE, OSError) as error:
            raise ModelFileError(
                f"{name} is damaged or is not a foliations model ({error}). Restore it from a copy, or fit again."
            ) from error


def _checked(record: Record) -> Record:
    """Return the record if its parts' sizes agree, which they must because the kernels check no bounds."""
    parameters = 0 if record.span is None else len(record.span.low)
    shape = Shape(len(record.channels), record.state_size, len(record.modes), parameters)
    if record.basin is not None and record.basin.projection.shape[1] > record.state_size:
        raise ValueError("its basin has other channels")
    graph = record.auxiliary
    if graph and graph.variables + graph.outputs != sum(record.reduction.dimensions):
        raise ValueError("its auxiliary coordinates do not complete its modes'")
    for part in (record.reduction, *record.bootstrap):
        if any(found != wanted for found, wanted in [*part.sizes(shape), (part.support.shape, (shape.modes, 2))]):
            raise ValueError("its parts do not fit together")
    return record
