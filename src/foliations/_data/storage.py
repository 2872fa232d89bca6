"""Arrays that hold runs, in memory or on disk, behind one way of slicing."""

import mmap
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._exceptions import DataError
from .._types import Array

_BLOCK_VALUES = 2**23  # the most numbers of a Zarr array that are cached. Budget.


def in_memory(array: Any) -> bool:
    return isinstance(array, np.ndarray) and _mapped_root(array) is None


def as_array(name: str, value: Any) -> Any:
    """Return the value as an array of real numbers. One that lives on disk stays there."""
    if np.ma.isMaskedArray(value) and value.dtype.kind in "fiu":
        value = np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, np.matrix) or not (isinstance(value, np.ndarray) or hasattr(value, "chunks")):
        try:
            value = np.asarray(value)
        except ValueError:
            raise DataError(f"{name} is ragged. Every sample needs the same number of channels.") from None
    if value.dtype == object and not any(isinstance(item, str | bytes | complex) for item in value.flat):
        with suppress(TypeError, ValueError):  # as a data frame's values are, if its columns differ in type
            value = value.astype(float)
    if value.dtype.kind not in "fiu":
        remedy = "Pass real and imaginary parts as channels" if value.dtype.kind == "c" else "Convert it first"
        raise DataError(f"{name} must hold real numbers, but its type is {value.dtype}. {remedy}.")
    return _Blocks(_anchored(name, value)) if _zarr_store(value) else value


def _zarr_store(array: Any) -> str:
    return type(array.store).__name__ if type(array).__module__.startswith("zarr") else ""


def _anchored(name: str, array: Any) -> Any:
    """Return a Zarr array reopened by its absolute path, if it was opened by a relative one.

    Zarr looks up a relative path at each read, and reads zeros once the working folder has changed.
    """
    if _zarr_store(array) != "LocalStore" or os.path.isabs(array.store.root):
        return array
    import zarr

    try:
        path = os.path.abspath(array.store.root)
        return zarr.open_array(path, path=array.path, mode="r")
    except (OSError, ValueError):
        raise DataError(
            f"{name} is a Zarr array that was opened by a relative path, and is not at {path}. "
            "Open it by its absolute path."
        ) from None


class _Blocks:
    """A Zarr array that keeps its last block of rows. Zarr unpacks whole chunks for each read, however small."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.chunks = array.chunks
        self.ndim = len(array.shape)
        self._last = (-1, np.zeros(0))

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, index: Any) -> Any:
        rows, *rest = index if isinstance(index, tuple) else (index,)
        size = self.chunks[0]
        first, stop, step = rows.indices(len(self)) if isinstance(rows, slice) else (0, 0, 0)
        if step != 1 or not 0 < stop - first <= size or size * prod(self.shape[1:]) > _BLOCK_VALUES:
            return self.array[index]
        parts = [
            self._block(k)[(slice(max(first - k * size, 0), stop - k * size), *rest)]
            for k in range(first // size, -(-stop // size))
        ]
        return np.concatenate(parts)

    def _block(self, number: int) -> Array:
        last = self._last  # another thread may replace it meanwhile
        if last[0] != number:
            self._last = last = number, np.asarray(self.array[number * self.chunks[0] : (number + 1) * self.chunks[0]])
        return last[1]


@dataclass(frozen=True)
class Pairs:
    """Two arrays (pairs, n) or (pairs,), seen as runs of length two."""

    x: Any
    y: Any

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.x.shape[0], 2, self.x.shape[1] if len(self.x.shape) > 1 else 1


@dataclass(frozen=True)
class Slab:
    """A part of an array that has not been read yet. Pickling one from disk sends only its address."""

    array: Any
    index: tuple[slice, ...]

    def read(self) -> Array:
        if isinstance(self.array, Pairs):
            return np.stack([self._half(self.array.x).read(), self._half(self.array.y).read()], 1)
        return self.array(self.index) if isinstance(self.array, partial) else np.asarray(self.array[self.index])

    def ends(self) -> list["Slab"]:
        """Return slabs of this one's first and last entry along the first axis."""
        rows, *rest = self.index
        return [Slab(self.array, (slice(k, k + 1), *rest)) for k in (rows.start, rows.stop - 1)]

    def _half(self, array: Any) -> "Slab":
        return array if isinstance(array, Slab) else Slab(array, self.index[:1])

    def __reduce__(self) -> tuple[Any, ...]:
        array = self.array.array if isinstance(self.array, _Blocks) else self.array
        if isinstance(array, Pairs):
            return Slab, (Pairs(self._half(array.x), self._half(array.y)), ())
        if isinstance(array, np.ndarray):
            view = array[self.index]
            root = _mapped_root(array)
            if root is None or root.mode == "c" or not root.filename:
                return Slab, (np.asarray(view), ())
            offset = root.offset + view.ctypes.data - root.ctypes.data
            return Slab, (partial(_read_mapped, root.filename, (view.shape, view.dtype, offset, view.strides)), ())
        if type(array).__module__.startswith("h5py"):
            array.file.flush()
            return Slab, (partial(_read_hdf5, os.path.abspath(array.file.filename), array.name), self.index)
        if _zarr_store(array) in ("LocalStore", "ZipStore"):
            path = getattr(array.store, "root", None) or array.store.path
            return Slab, (partial(_read_zarr, os.path.abspath(path), array.path), self.index)
        return Slab, (array, self.index)


def _mapped_root(array: Any) -> Any:
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def _read_mapped(path: str, layout: tuple[Any, ...], index: tuple[slice, ...]) -> Array:
    shape, dtype, offset, strides = layout
    return np.array(np.ndarray(shape, dtype, np.memmap(path, np.uint8, "r"), offset, strides)[index])


def _read_hdf5(path: str, name: str, index: tuple[slice, ...]) -> Array:
    import h5py

    try:
        file = h5py.File(path, "r")
    except BlockingIOError:  # the client has it open for writing, and has flushed it
        file = h5py.File(path, "r", locking=False)
    with file:
        return np.asarray(file[name][index])


def _read_zarr(path: str, name: str, index: tuple[slice, ...]) -> Array:
    import zarr

    store = path if os.path.isdir(path) else zarr.storage.ZipStore(path, mode="r")
    return np.asarray(zarr.open_array(store, path=name, mode="r")[index])


def select(values: Any, columns: tuple[int, ...]) -> Any:
    """Return some columns of an array, without reading one that is on disk."""
    stride = columns[1] - columns[0] if len(columns) > 1 else 1
    if isinstance(values, np.ndarray) and (np.diff(columns) == stride).all():
        return values[..., columns[0] :: stride][..., : len(columns)]
    return values[..., columns] if in_memory(values) else _Columns(values, columns)


class _Columns:
    """Columns on disk that no slice describes. They are read piece by piece."""

    chunks = None  # marks an array that stays on disk

    def __init__(self, values: Any, columns: tuple[int, ...]) -> None:
        self._whole = Slab(values, (slice(None),))  # a slab pickles as an address
        self._columns = list(columns)
        self.shape = (*values.shape[:-1], len(columns))
        self.dtype = values.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return Slab(self._whole.array, index).read()[..., self._columns]
