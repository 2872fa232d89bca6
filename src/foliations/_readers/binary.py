"""The arrays in NumPy and MATLAB files. Nothing in them is ever unpickled or run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from .._exceptions import DataError
from .._types import Array

_MAPPED_BYTES = 2**22  # a larger .npy file stays on disk. Budget.
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")  # attributes that hold references
OBJECT = "a MATLAB table, timeseries or other object"
_NUMERIC = {b"double", b"single", *(b"%sint%d" % (sign, bits) for sign in (b"", b"u") for bits in (8, 16, 32, 64))}


def load_npy(path: str) -> Array:
    with parsing(path, "a NumPy array of numbers"):
        mapped = os.path.getsize(path) > _MAPPED_BYTES
        return np.load(os.path.abspath(path), mmap_mode="r" if mapped else None, allow_pickle=False)


def load_npz(path: str) -> dict[str, Any]:
    with parsing(path, "a NumPy archive of numbers or a workbook"), open(path, "rb") as file, np.load(file) as archive:
        if "format_version" in archive:
            raise DataError(f"{path} is a model, not a recording. Pass the files that hold the measurements.")
        if "[Content_Types].xml" in archive or "mimetype" in archive:
            raise DataError(f"{path} is a spreadsheet or another office document. Save the sheet as .xlsx or CSV.")
        return {name: archive[name] for name in archive}


def load_mat(path: str, header: bytes) -> dict[str, Any]:
    """The variables, with the fields of a structure as `name.field`."""
    if header[124:128] not in (b"\0\2IM", b"\2\0MI") and not header.startswith(b"MATLAB 7.3"):  # its text may say 7.0
        from scipy.io import loadmat

        with parsing(path, "a MATLAB file"):
            return dict(_flattened(loadmat(path, appendmat=False).items()))
    h5py = library(path, "a MATLAB v7.3 file", "h5py", "hdf5")
    with parsing(path, "a MATLAB file"), h5py.File(path, "r") as file:
        return dict(_members(file, ""))


def load_hdf5(path: str) -> dict[str, Any]:
    """The data sets and the attributes, with those of a group as `group.name`."""
    h5py = library(path, "an HDF5 file", "h5py", "hdf5")
    found = dict[str, Any]()

    def take(name: str, node: Any) -> None:
        prefix = name.replace("/", ".")
        facts = {key: np.asarray(node.attrs[key]) for key in node.attrs if key not in _LINKS}
        small = {key: value for key, value in facts.items() if value.size == 1 or key.lower() in ("unit", "units")}
        found.update({f"{prefix}.{key}".lstrip("."): value for key, value in small.items()})
        if isinstance(node, h5py.Dataset):
            found[prefix] = _unpacked(np.asarray(node[()]), facts)

    with parsing(path, "an HDF5 file"), h5py.File(path, "r") as file:
        take("", file)
        file.visititems(take)
    return found


def _unpacked(values: Array, facts: dict[str, Array]) -> Array:
    """Scale the values by the attributes of the CF conventions, which netCDF files follow too."""
    given = {key: facts[key] for key in _PACKING if key in facts and facts[key].dtype.kind in "fiu"}
    if not given or values.dtype.kind not in "fiu":
        return values
    lost = np.isin(values, [*given.get("_FillValue", np.zeros(0)).flat, *given.get("missing_value", np.zeros(0)).flat])
    scale, offset = (
        np.squeeze(given.get(key, neutral)).astype(float) for key, neutral in zip(_PACKING, (1, 0), strict=False)
    )
    return np.where(lost, np.nan, values * scale + offset)


def library(path: str, kind: str, module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise DataError(f"{path} is {kind}, which needs the `{extra}` extra. Run pip install {module}.") from None


@contextmanager
def parsing(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the parsers raise many types on a damaged file
        raise DataError(f"{path} is damaged or is not {kind} ({error}). Save it again.") from error


def _flattened(items: Any) -> Iterator[tuple[str, Any]]:
    """A struct array becomes a list of runs, each with its variables. An object becomes the word for its kind."""
    for name, value in items:
        if type(value).__name__ in ("MatlabOpaque", "MatlabObject"):
            yield name, OBJECT
        elif isinstance(value, np.ndarray) and (fields := value.dtype.names):
            members = [dict(_flattened((key, item[key]) for key in fields)) for item in value.ravel()]
            yield from _structure(name, members)
        elif not name.startswith("__"):
            yield name, value


def _structure(name: str, members: list[dict[str, Any]]) -> Iterator[tuple[str, Any]]:
    if len(members) > 1 and "values" not in members[0]:
        yield name, members
        return
    for k, member in enumerate(members, 1):  # Simulink's signals stand side by side
        yield from ((f"{name}{k if len(members) > 1 else ''}.{key}", value) for key, value in member.items())


def _members(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, node in group.items():
        if name.startswith("#"):
            continue
        if not hasattr(node, "items"):
            yield prefix + name, _value(node, True)
        elif node.attrs.get("MATLAB_class") == b"struct":
            fields = list(node.items())
            if all(getattr(f, "dtype", None) == "O" and "MATLAB_class" not in f.attrs for _, f in fields):
                columns = [[(key, _value(node.file[r], False)) for r in field[()].ravel()] for key, field in fields]
                yield from _structure(prefix + name, [dict(row) for row in zip(*columns, strict=True)])
            else:
                yield from _members(node, f"{prefix}{name}.")


def _value(node: Any, outermost: bool) -> Any:
    """MATLAB stores its axes in reverse, text and empty arrays as integers, and cells as references."""
    kind = node.attrs.get("MATLAB_class")
    kind = kind.encode() if isinstance(kind, str) else kind
    if hasattr(node, "items") or node.attrs.get("MATLAB_empty"):
        return None
    if node.attrs.get("MATLAB_object_decode"):
        return OBJECT
    if node.dtype.names == ("real", "imag"):
        return (node["real"] + 1j * node["imag"]).T
    if kind == b"cell" and outermost:
        references = node[()].T
        cells = np.empty(references.shape, object)
        for index in np.ndindex(cells.shape):
            cells[index] = _value(node.file[references[index]], False)
        return cells
    return node[()].T if kind in _NUMERIC else None
