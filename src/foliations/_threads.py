"""Running parallel kernels as a guest: one level of parallelism, and the caller's settings restored."""

import os
import threading
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from ._checks import whole
from ._progress import announce_compilation
from ._types import Array
from .kernels._lanes import HEADER, entry, spread
from .kernels._polynomial import BLOCK

MOST_LANES = 64  # of a sum
_WORTH_WAKING = 40_000  # numbers in a call; on a busy machine, waking a thread can take milliseconds
_requested: ContextVar[int | None] = ContextVar("threads", default=None)
_held: ContextVar[object] = ContextVar("held", default=None)  # the process in which this caller holds BLAS
_entries: dict[tuple[Any, ...], Any] = {}


class _Process:
    """What the Python threads of one process share."""

    def __init__(self) -> None:
        self.pool = threading.Lock()  # Numba's workqueue layer aborts if entered twice
        self.guard = threading.Lock()
        self.guests = 0
        self.blas_threads: list[int] = []  # as the first of the guests found them
        self.pool_usable = True


_process = _Process()


def _after_fork() -> None:
    global _process
    parent, _process = _process, _Process()
    if parent.guests:
        _set_blas(parent.blas_threads)
    with suppress(ValueError):  # raised if the parent never started the pool
        numba.threading_layer()
        _process.pool_usable = False  # GNU OpenMP aborts a forked child that uses it


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _set_blas(counts: list[int]) -> None:
    for library, count in zip(_blas().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
    # From threadpoolctl 3.8, a thread that sets OpenBLAS shuts all others out until it leaves such a block.
    with _blas().limit():
        pass


@contextmanager
def limited(threads: int | None = None) -> Iterator[None]:
    """Hold BLAS to one thread and kernels to `threads`. The last caller to leave restores BLAS."""
    token = _requested.set(_requested.get() if threads is None else whole("threads", threads, 1))
    holding = _held.set(process := _process)
    with process.guard:
        if not process.guests:
            process.blas_threads = [library.num_threads for library in _blas().lib_controllers]
            _set_blas([1] * len(process.blas_threads))
        process.guests += 1
    try:
        yield
    finally:
        with process.guard:
            process.guests -= 1
            if not process.guests:
                _set_blas(process.blas_threads)
        _held.reset(holding)
        _requested.reset(token)


def thread_count() -> int:
    """The threads that this call may use."""
    if not _process.pool_usable:
        return 1
    return min(_requested.get() or numba.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


class Call:
    """`count` lanes of a kernel, ready to `run` again and again on what the same arrays then hold."""

    __slots__ = ("_arguments", "_count", "_function", "_table", "large")

    def __init__(self, kernel: Any, count: int, *arguments: Any) -> None:
        self._count, self._function, self._arguments, self.large = count, kernel, arguments, False
        self._table: array[int] | None = None
        if not hasattr(kernel, "py_func"):  # the JIT is off
            return
        self._arguments, kinds, numbers = tuple(map(np.asarray, arguments)), [], 0
        for argument in self._arguments:
            if not ((flags := argument.flags).c_contiguous and flags.aligned):
                raise ValueError("a kernel's arrays must be contiguous")
            kinds.append((argument.dtype, argument.ndim))
            numbers += argument.size
        if (function := _entries.get(key := (kernel, tuple(kinds)))) is None:
            with announce_compilation():
                function = _entries[key] = entry(*key)
        self._table = array("q", (0, 0, count, function.address, *map(id, self._arguments)))
        self._function, self.large = function, count > 1 and numbers >= _WORTH_WAKING

    def __reduce__(self) -> Any:
        raise TypeError("a call holds addresses, which mean nothing in a copy")

    def on(self, threads: int) -> None:
        if (table := self._table) is None:
            for lane in range(self._count):
                self._function(lane, self._arguments)
            return
        table[0], table[1], address = 0, 0, table.buffer_info()[0]
        if self._count < 2 or not _process.pool_usable:
            table[1] = not all(self._function.ctypes(lane, address + 8 * HEADER) for lane in range(self._count))
        else:
            spread(address, threads if self.large else 1)
        if table[1]:
            raise MemoryError("a kernel could not get its working memory")


def run(*calls: Call) -> None:
    """Each in turn, on the calling thread alone if the pool is busy or unsafe."""
    if _held.get() is not (process := _process):
        with limited():
            return run(*calls)
    wanted = _requested.get()
    pooled = wanted != 1 and process.pool_usable and any([call.large for call in calls]) and process.pool.acquire(False)
    before = threads = 1
    try:
        if pooled:
            before = threads = numba.get_num_threads()
            if wanted and (threads := thread_count()) != before:
                numba.set_num_threads(threads)
        for call in calls:
            call.on(threads)
    finally:
        if threads != before:
            numba.set_num_threads(before)
        if pooled:
            process.pool.release()


def launch(kernel: Any, count: int, *arguments: Any) -> None:
    """Run `count` lanes of a kernel once."""
    run(Call(kernel, count, *arguments))


def blocks(samples: int) -> int:
    """The lanes of a kernel that treats each sample alone."""
    return -(-samples // BLOCK)


def contiguous(array: Any, dtype: Any = float) -> Array:
    """The array in the one layout that the kernels are compiled for."""
    array = np.asarray(array, dtype, "C")
    return array if array.flags.carray else array.copy()


def lanes(samples: int, per_lane: int, lane_bytes: int) -> int:
    """How many partial sums to keep: a power of two that depends on the problem, never on the threads."""
    most = min(samples // per_lane, 2**27 // max(lane_bytes, 1), MOST_LANES)
    return max(2, 1 << max(most, 1).bit_length() - 1)
