"""Running parallel kernels as a guest: one level of parallelism, and the caller's settings restored."""

import os
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from ._checks import whole
from ._progress import announce_compilation
from ._types import Array
from .kernels._cache import is_cached
from .kernels._polynomial import BLOCK

MOST_LANES = 64  # partial sums into which a sum is split, at most. Budget.
_MOST_LANE_BYTES = 2**27  # bytes that the partial sums may take together, though two are always kept. Budget.
# Numbers in a call's arguments below which it stays on one thread, because on a busy machine waking a thread can take
# milliseconds. Budget.
_LEAST_PARALLEL_SIZE = 40_000
_LEAST_LIGHT_SIZE = 500_000  # the same for a kernel that does only a few operations on each number. Budget.
_MOST_SHARES = 8  # calls of a kernel for each thread, at most; each costs microseconds in Python. Budget.
_requested: ContextVar[int | None] = ContextVar("threads", default=None)
_held: ContextVar[object] = ContextVar("held", default=None)  # the process in which this caller holds BLAS


class _Process:
    """What the Python threads of one process share."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "foliations")  # type: ignore[attr-defined]
        self.guard = threading.Lock()
        self.guests = 0  # callers that are inside `limited`
        self.blas_threads: list[int] = []  # BLAS's thread counts before the first of those callers


_process = _Process()


def _after_fork() -> None:
    """Give a forked child a new pool and restore its BLAS threads, since it has none of its parent's threads."""
    global _process
    parent = _process
    _process = _Process()
    if parent.guests:
        _set_blas(parent.blas_threads)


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
    process = _process
    holding = _held.set(process)
    with process.guard:
        if not process.guests:
            process.blas_threads = [library.num_threads for library in _blas().lib_controllers]
            _set_blas([1] * len(process.blas_threads))
        process.guests += 1
    try:
        # Trial steps and far orbits overflow as a matter of course. Results are checked, so NumPy need not warn.
        with np.errstate(all="ignore"):
            yield
    finally:
        with process.guard:
            process.guests -= 1
            if not process.guests:
                _set_blas(process.blas_threads)
        _held.reset(holding)
        _requested.reset(token)


def thread_count() -> int:
    """Return the number of threads that this call may use."""
    return min(_requested.get() or numba.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def announce_if_new(kernel: Any) -> None:
    """Tell a person at a terminal if this kernel has yet to be compiled."""
    if not getattr(kernel, "overloads", True) and not is_cached(kernel):
        announce_compilation()


def launch(kernel: Any, count: int, *arguments: Any, light: bool = False) -> None:
    """Run `count` lanes of a kernel, on this thread and on helpers. A `light` one passes over its numbers just once."""
    if _held.get() is not _process:
        with limited():
            return launch(kernel, count, *arguments, light=light)
    announce_if_new(kernel)
    if not getattr(kernel, "overloads", True):  # compiling on this thread, where Ctrl-C can stop it
        kernel((0, 0), *arguments)
    least = _LEAST_LIGHT_SIZE if light else _LEAST_PARALLEL_SIZE
    large = count > 1 and sum([getattr(argument, "size", 0) for argument in arguments]) >= least
    threads = min(thread_count(), count) if large else 1
    if threads == 1:
        return kernel((0, count), *arguments)
    waiting = deque([*_shares(count, threads), *[None] * threads])  # a None ends each thread's work
    held = list(arguments)

    def take_shares() -> None:
        for share in iter(waiting.popleft, None):
            kernel(share, *held)

    helpers = []
    with suppress(RuntimeError):  # no thread can be started, as while Python exits
        for _ in range(threads - 1):
            helpers.append(_process.pool.submit(take_shares))
    take_shares()
    for helper in helpers:
        if not helper.cancel():  # rather than wait for a thread that has not woken
            helper.result()
    held.clear()  # a cancelled task stays in the queue, and must not keep the arrays alive


@lru_cache
def _shares(count: int, threads: int) -> list[tuple[int, int]]:
    """Return ranges of lanes that shrink, so that threads of unequal speed end together (guided self-scheduling)."""
    edges = [0]
    while (left := count - edges[-1]) > 0:
        edges.append(edges[-1] + min(left, max(-(-left // (threads + 1)), count // (_MOST_SHARES * threads))))
    return list(pairwise(edges))


def blocks(samples: int) -> int:
    """Return the number of lanes for a kernel that treats each sample alone."""
    return -(-samples // BLOCK)


def contiguous(array: Any, dtype: Any = float) -> Array:
    """Return the array in the one layout that the kernels are compiled for: C-contiguous, aligned and writable."""
    array = np.asarray(array, dtype, "C")
    return array if array.flags.carray else array.copy()


def lanes(samples: int, per_lane: int, lane_bytes: int) -> int:
    """How many partial sums to keep: a power of two that depends on the problem, never on the threads."""
    most = min(samples // per_lane, _MOST_LANE_BYTES // max(lane_bytes, 1), MOST_LANES)
    return max(2, 1 << max(most, 1).bit_length() - 1)
