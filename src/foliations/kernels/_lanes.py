"""One parallel driver for all kernels, because Numba takes seconds to compile each parallel loop.

A kernel does one lane of its work: `kernel(lane, arguments)`. The driver calls it through a C pointer, with a table
that holds each argument's address and shape.
"""

from functools import cache
from typing import Any
from zlib import crc32

import numba
import numpy as np
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils

from .._types import Array
from ._compile import OPTIONS, cached, intrinsic, parallel, renamed

_WIDTH = 5  # of the table: an address, and up to four axes
_WORD = ir.IntType(64)
_kernel: Any = None  # each copy of `_enter` has its own
_arguments: Any = None


@intrinsic
def _call(typing_context: Any, address: Any, lane: Any, table: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], ir.FunctionType(_WORD, [_WORD, _WORD]).as_pointer())
        return builder.call(pointer, values[1:])

    return types.int64(types.int64, types.int64, types.int64), generate


@parallel
def spread(address: int, table: int, done: Array) -> None:
    for lane in prange(len(done)):
        done[lane] = _call(address, lane, table)


def _enter(lane: int, table: int) -> int:
    _kernel(lane, _arguments(table))
    return 1  # after an exception, C sees 0


def _reader(kinds: tuple[tuple[Any, int], ...]) -> Any:
    """From a table's address to the arguments, given each one's type and axes. With none it is a number."""
    members = [
        types.Array(numba.from_dtype(kind), axes, "C") if axes else numba.from_dtype(kind) for kind, axes in kinds
    ]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table, found = builder.inttoptr(values[0], _WORD.as_pointer()), []
        for row, ((kind, axes), member) in enumerate(zip(kinds, members, strict=True)):
            address, *shape = (builder.load(cgutils.gep(builder, table, row * _WIDTH + k)) for k in range(axes + 1))
            data = builder.inttoptr(address, context.get_data_type(numba.from_dtype(kind)).as_pointer())
            if not axes:
                found.append(builder.load(data))
                continue
            array, strides = context.make_array(member)(context, builder), [_WORD(kind.itemsize)]
            for size in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], size))
            context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
            found.append(array._getvalue())  # noqa: SLF001
        return context.make_tuple(builder, signature.return_type, found)

    return intrinsic(lambda typing_context, table: (types.Tuple(members)(types.int64), generate))


@cache
def entry(kernel: Any, kinds: tuple[tuple[Any, int], ...]) -> Any:
    """The kernel as a C function. It is cached with the kernel's file, so that an edit there is seen."""
    name = f"{kernel.__name__}_{crc32(repr(kinds).encode()):x}"
    function = renamed(_enter, name, _kernel=kernel, _arguments=_reader(kinds))
    function.__code__ = function.__code__.replace(co_filename=kernel.py_func.__code__.co_filename)
    options = OPTIONS | {"fastmath": kernel.targetoptions["fastmath"]}
    return cached(numba.cfunc, function, sig=types.int64(types.int64, types.int64), **options)


def table_of(arrays: list[Array]) -> Array:
    if not all(array.flags.c_contiguous and array.flags.aligned for array in arrays):
        raise ValueError("a kernel's arrays must be contiguous")
    return np.array([(a.__array_interface__["data"][0], *a.shape, 0, 0, 0, 0)[:_WIDTH] for a in arrays], np.int64)
