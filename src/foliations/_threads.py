"""Running parallel kernels as a guest: one level of parallelism, and the caller's settings restored."""

import os
import threading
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
from .kernels._lanes import entry, spread, table_of
from .kernels._polynomial import BLOCK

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
        self.blas_limit: Any = None
        self.pool_usable = True


_process = _Process()


def _after_fork() -> None:
    global _process
    parent, _process = _process, _Process()
    if parent.guests:
        parent.blas_limit.restore_original_limits()
    with suppress(ValueError):  # raised if the parent never started the pool
        numba.threading_layer()
        _process.pool_usable = False  # GNU OpenMP aborts a forked child that uses it


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def limited(threads: int | None = None) -> Iterator[None]:
    """Hold BLAS to one thread and kernels to `threads`. The last caller to leave restores BLAS."""
    token = _requested.set(_requested.get() if threads is None else whole("threads", threads, 1))
    holding = _held.set(process := _process)
    with process.guard:
        if not process.guests:
            process.blas_limit = _blas().limit(limits=1)
        process.guests += 1
    try:
        yield
    finally:
        with process.guard:
            process.guests -= 1
            if not process.guests:
                process.blas_limit.restore_original_limits()
        _held.reset(holding)
        _requested.reset(token)


def thread_count() -> int:
    """The threads that this call may use."""
    if not _process.pool_usable:
        return 1
    return min(_requested.get() or numba.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def launch(kernel: Any, count: int, *arguments: Any) -> None:
    """Run `count` lanes of a kernel, on the calling thread alone if the pool is busy or unsafe."""
    if not hasattr(kernel, "py_func"):  # the JIT is off
        for lane in range(count):
            kernel(lane, arguments)
        return
    if _held.get() is not (process := _process):
        with limited():
            return launch(kernel, count, *arguments)
    arrays, done = list(map(np.asarray, arguments)), np.zeros(count + 1, np.int64)
    table, kinds = table_of(arrays), tuple([(a.dtype, a.ndim) for a in arrays])
    if (function := _entries.get((kernel, kinds))) is None:
        with announce_compilation():
            function = _entries[kernel, kinds] = entry(kernel, kinds)
    address = table.buffer_info()[0]
    if count < 2 or not process.pool_usable:
        done[:-1] = [function.ctypes(lane, address) for lane in range(count)]
    elif sum([a.size for a in arrays]) < _WORTH_WAKING or not process.pool.acquire(blocking=False):
        spread(function.address, address, 1, done)
    else:
        before, threads = _requested.get() and numba.get_num_threads(), thread_count()
        try:
            if before:
                numba.set_num_threads(threads)
            spread(function.address, address, threads, done)
        finally:
            if before:
                numba.set_num_threads(before)
            process.pool.release()
    if np.count_nonzero(done[:-1]) < count:
        raise MemoryError("a kernel could not get its working memory")


def blocks(samples: int) -> int:
    """The lanes of a kernel that treats each sample alone."""
    return -(-samples // BLOCK)


def contiguous(array: Any, dtype: Any = float) -> Array:
    """The array in the one layout that the kernels are compiled for."""
    array = np.asarray(array, dtype, "C")
    return array if array.flags.carray else array.copy()


def lanes(samples: int, per_lane: int, lane_bytes: int) -> int:
    """How many partial sums to keep: a power of two that depends on the problem, never on the threads."""
    most = min(samples // per_lane, 2**27 // max(lane_bytes, 1), 64)
    return max(2, 1 << max(most, 1).bit_length() - 1)
