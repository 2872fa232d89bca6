"""Arrays that hold runs, in memory or on disk, behind one way of slicing."""

import mmap
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._exceptions import DataError
from .._types import Array


def in_memory(array: Any) -> bool:
    return isinstance(array, np.ndarray) and _mapped_root(array) is None


def as_array(name: str, value: Any) -> Any:
    """An array of real numbers. One that lives on disk stays there."""
    if np.ma.isMaskedArray(value) and value.dtype.kind in "fiu":
        value = np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, np.matrix) or not (isinstance(value, np.ndarray) or hasattr(value, "chunks")):
        try:
            value = np.asarray(value)
        except ValueError:
            raise DataError(f"{name} is ragged. Every sample needs the same number of channels.") from None
    if value.dtype.kind not in "fiu":
        remedy = "Pass real and imaginary parts as channels" if value.dtype.kind == "c" else "Convert it first"
        raise DataError(f"{name} must hold real numbers, but its type is {value.dtype}. {remedy}.")
    return value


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
        if isinstance(self.array, _Address):
            return self.array.read(self.index)
        return np.asarray(self.array[self.index])

    def _half(self, array: Any) -> "Slab":
        return array if isinstance(array, Slab) else Slab(array, self.index[:1])

    def __reduce__(self) -> tuple[Any, ...]:
        array = self.array
        if isinstance(array, Pairs):
            return Slab, (Pairs(self._half(array.x), self._half(array.y)), ())
        if isinstance(array, np.ndarray):
            view, root = array[self.index], _mapped_root(array)
            if root is None or root.mode == "c" or not root.filename:
                return Slab, (np.asarray(view), ())
            offset = root.offset + view.ctypes.data - root.ctypes.data
            return Slab, (_Mapped(os.fspath(root.filename), offset, view.shape, view.strides, view.dtype), ())
        if type(array).__module__.startswith("h5py"):
            return Slab, (_Dataset(os.path.abspath(array.file.filename), array.name), self.index)
        return Slab, (array, self.index)


def _mapped_root(array: Any) -> Any:
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


@dataclass(frozen=True)
class _Address:
    path: str

    def read(self, index: tuple[slice, ...]) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class _Mapped(_Address):
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: Any

    def read(self, index: tuple[slice, ...]) -> Array:
        whole = np.memmap(self.path, np.uint8, "r")
        return np.array(np.ndarray(self.shape, self.dtype, whole, self.offset, self.strides)[index])


@dataclass(frozen=True)
class _Dataset(_Address):
    name: str

    def read(self, index: tuple[slice, ...]) -> Array:
        import h5py

        with h5py.File(self.path, "r") as file:
            return np.asarray(file[self.name][index])
