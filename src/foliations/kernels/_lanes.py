"""One parallel driver for all kernels, because Numba takes seconds to compile each parallel loop.

A kernel does one lane of its work: `kernel(lane, arguments)`. The driver calls it through a C pointer, with a table
of the addresses of NumPy's array objects. A kernel returns True, because after an exception C sees 0.
"""

import gc
from contextlib import suppress
from inspect import isfunction
from pathlib import Path
from typing import Any
from zlib import crc32

import numba
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils

from ._compile import OPTIONS, cached, intrinsic, parallel, renamed

Kinds = tuple[tuple[Any, int], ...]
# Words from the start of an array object to its pointers, as PyArray_DATA and PyArray_DIMS have them.
_DATA, _SHAPE = object.__basicsize__ // 8, object.__basicsize__ // 8 + 2
_WORD = ir.IntType(64)
HEADER = 4  # words before the addresses: the lanes claimed, whether one failed, their number, and the C function
_CLAIMS = 128  # more lanes than this are claimed several at a time, because such lanes are short


@intrinsic
def _drain(typing_context: Any, table: Any) -> Any:
    """Run the next lanes that no thread has claimed, until none is left."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.inttoptr(values[0], _WORD.as_pointer())
        claimed, failed, lanes, function, arguments = (cgutils.gep(builder, words, k) for k in range(HEADER + 1))
        kernel = builder.inttoptr(builder.load(function), ir.FunctionType(_WORD, [_WORD, _WORD]).as_pointer())
        count = builder.load(lanes)
        several = builder.add(builder.udiv(count, _WORD(_CLAIMS)), _WORD(1))
        claim, end = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(claim)
        builder.position_at_end(claim)
        first = builder.atomic_rmw("add", claimed, several, "monotonic")
        stop = builder.add(first, several)
        more = builder.icmp_signed("<", stop, count)
        with cgutils.for_range_slice(builder, first, builder.select(more, stop, count), _WORD(1)) as (lane, _):
            done = builder.call(kernel, [lane, builder.ptrtoint(arguments, _WORD)])
            with builder.if_then(builder.icmp_signed("==", done, _WORD(0))):
                builder.store(_WORD(1), failed)
        builder.cbranch(more, claim, end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    return types.void(types.int64), generate


@parallel
def spread(table: int, threads: int) -> None:
    """Threads take lanes as they come free, so none waits for one that is slower or has more to do."""
    if threads == 1:
        _drain(table)
    else:
        for _ in prange(threads):
            _drain(table)


def _reader(kinds: Kinds) -> Any:
    """From a table's address to the arguments, given each one's type and axes. With none it is a number."""
    members = [
        types.Array(numba.from_dtype(kind), axes, "C") if axes else numba.from_dtype(kind) for kind, axes in kinds
    ]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def word(address: Any, index: int) -> Any:
            return builder.load(cgutils.gep(builder, builder.inttoptr(address, _WORD.as_pointer()), index))

        found = []
        for row, ((kind, axes), member) in enumerate(zip(kinds, members, strict=True)):
            source = word(values[0], row)
            address, shape = word(source, _DATA), [word(word(source, _SHAPE), k) for k in range(axes)]
            data = builder.inttoptr(address, context.get_data_type(numba.from_dtype(kind)).as_pointer())
            if not axes:
                found.append(builder.load(data))
                continue
            built, strides = context.make_array(member)(context, builder), [_WORD(kind.itemsize)]
            for size in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], size))
            context.populate_array(built, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
            found.append(built._getvalue())  # noqa: SLF001
        return context.make_tuple(builder, signature.return_type, found)

    return intrinsic(lambda typing_context, table: (types.Tuple(members)(types.int64), generate))


def _name(kinds: Kinds) -> str:
    return f"{crc32(repr(kinds).encode()):x}"


def awaits_cache(kernel: Any, kinds: Kinds) -> bool:
    """Whether there is a cache, and it lacks this `entry`, as far as file names and dates tell."""
    if not hasattr(kernel, "stats") or (folder := kernel.stats.cache_path) is None:
        return False
    with suppress(OSError):
        edited = Path(kernel.py_func.__code__.co_filename).stat().st_mtime
        indices = Path(folder).glob(f"*.{kernel.__name__}_{_name(kinds)}-*.nbi")
        return all(index.stat().st_mtime < edited for index in indices)
    return False


def _may_allocate(function: Any) -> bool:
    """If not, it need count no references to its arrays, which makes it quicker to compile."""
    names = set(function.__code__.co_names) - {"unpacked"}
    found = [function.__globals__.get(name) for name in names]
    return bool(names & {"empty", "zeros"}) or any(isfunction(f) or hasattr(f, "py_func") for f in found)


def entry(kernel: Any, kinds: Kinds) -> Any:
    """The kernel as a C function that unpacks a table."""
    function = renamed(kernel, _name(kinds), unpacked=_reader(kinds))
    options = OPTIONS | {"fastmath": kernel.targetoptions["fastmath"], "_nrt": _may_allocate(kernel.py_func)}
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and searching them for cycles takes a tenth of its time
    try:
        return cached(numba.cfunc, function, sig=types.int64(types.int64, types.int64), **options)
    finally:
        if collecting:
            gc.enable()
