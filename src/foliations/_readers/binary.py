"""The arrays in NumPy and MATLAB files. Nothing in them is ever unpickled or run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._exceptions import DataError
from .._types import Array

_MAPPED_BYTES = 2**22  # a larger .npy file stays on disk
_NUMERIC = {b"double", b"single", *(b"%sint%d" % (sign, bits) for sign in (b"", b"u") for bits in (8, 16, 32, 64))}


def load_npy(path: str) -> Array:
    with _parsing(path, "a NumPy array of numbers"):
        mapped = os.path.getsize(path) > _MAPPED_BYTES
        return np.load(os.path.abspath(path), mmap_mode="r" if mapped else None, allow_pickle=False)


def load_npz(path: str) -> dict[str, Any]:
    with _parsing(path, "a NumPy archive of numbers"), open(path, "rb") as file, np.load(file) as archive:
        if "format_version" in archive:
            raise DataError(f"{path} is a model, not a recording. Pass the files that hold the measurements.")
        if "[Content_Types].xml" in archive or "mimetype" in archive:
            raise DataError(f"{path} is a spreadsheet or another office document. Save the sheet as CSV.")
        return {name: archive[name] for name in archive}


def load_mat(path: str, header: bytes) -> dict[str, Any]:
    """The variables, with the fields of a structure as `name.field`."""
    if not header.startswith(b"MATLAB 7.3"):
        from scipy.io import loadmat

        with _parsing(path, "a MATLAB file"):
            return dict(_flattened(loadmat(path, appendmat=False).items()))
    try:
        import h5py
    except ImportError:
        raise DataError(
            f"{path} is a MATLAB v7.3 file, which needs the `hdf5` extra. Run pip install h5py, or save it with -v7."
        ) from None
    with _parsing(path, "a MATLAB file"), h5py.File(path, "r") as file:
        return dict(_members(file, ""))


@contextmanager
def _parsing(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the parsers raise many types on a damaged file
        raise DataError(f"{path} is damaged or is not {kind} ({error}). Save it again.") from error


def _flattened(items: Any) -> Iterator[tuple[str, Any]]:
    for name, value in items:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            yield from _flattened((f"{name}.{key}", value[key].item()) for key in value.dtype.names)
        elif not name.startswith("__"):
            yield name, value


def _members(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, node in group.items():
        if name.startswith("#"):
            continue
        if not hasattr(node, "items"):
            yield prefix + name, _value(node, True)
        elif node.attrs.get("MATLAB_class") == b"struct":
            yield from _members(node, f"{prefix}{name}.")


def _value(node: Any, outermost: bool) -> Array | None:
    """MATLAB stores its axes in reverse, text and empty arrays as integers, and cells as references."""
    kind = node.attrs.get("MATLAB_class")
    kind = kind.encode() if isinstance(kind, str) else kind
    if hasattr(node, "items") or node.attrs.get("MATLAB_empty"):
        return None
    if kind == b"cell" and outermost:
        references = node[()].T
        cells = np.empty(references.shape, object)
        for index in np.ndindex(cells.shape):
            cells[index] = _value(node.file[references[index]], False)
        return cells
    return node[()].T if kind in _NUMERIC else None
