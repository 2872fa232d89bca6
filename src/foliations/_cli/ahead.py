"""Compiling a first fit's kernels on the other cores. Only the command does: the library starts no process.

Helpers leave each kernel in the cache, where the fit then finds it. Nothing waits for them.
"""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import get_context, parent_process
from typing import Any

import numpy as np

from .._threads import thread_count
from ..kernels import _blocks, _manifold, _orbits, _polynomial, _samples, _series, _sorted
from ..kernels._lanes import awaits_cache, entry

_MOST_HELPERS = 4  # each is a whole process, and there are only a dozen kernels
# With each argument's NumPy type and number of axes. First the slow ones that a fit needs late, then quick ones
# against the order of need, so that little is compiled twice where the two meet. Its first few are left to it.
_SIGNATURES = (
    (_manifold.search_steps, "f8:2 f8:0 f8:2 f8:3 f8:2 f8:2 i8:1"),
    (_sorted.change, "f4:2 i8:2 f4:2 f4:3 u4:2 i8:0 i8:0 f4:2 f4:3 f4:3 f8:3"),
    (_sorted.pull_back, "f4:2 i8:2 f4:2 f4:3 u4:2 i8:0 i8:0 f8:3 f4:3 f4:3 f4:3"),
    (_blocks.factorise, "c16:3 f8:2 f8:2 f8:0 i8:1 i8:0 c16:5 i4:3 f4:4 f8:2"),
    (_polynomial.jacobian_lane, "f8:2 f8:2 i8:2 f8:3 f8:3"),
    (_series.series_product, "f8:3 f8:3 i8:2 i8:2 f8:3"),
    (_orbits.step_product_pair, "f8:3 f8:1 i8:1 f8:2 f8:2"),
    (_sorted.add_up, "f4:3 f8:2"),
    (_samples.gather, "f8:2 i8:1 f4:2"),
    (_blocks.solve, "f4:4 f8:3 i8:1 f8:4"),
    (_samples.robust_weights, "f8:1 f8:1 f8:1 f8:1 f8:0 f8:1 f8:1 f8:1"),
    (_samples.centred, "f8:2 f8:1 f8:2 f8:2 f8:2 f8:2"),
    (_polynomial.adjoint_lane, "f8:2 f8:2 i8:2 f8:2 f8:4"),
    (_polynomial.evaluate_lane, "f8:2 f8:2 i8:2 f8:3 f8:2"),
)
KERNELS = [
    (kernel, tuple((np.dtype(word[:-2]), int(word[-1])) for word in text.split())) for kernel, text in _SIGNATURES
]


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Helpers run for as long as this does, if there are kernels to compile and cores to spare."""
    missing = [k for k, kernel in enumerate(KERNELS) if awaits_cache(*kernel)]
    count = min(thread_count() - 1, _MOST_HELPERS, len(missing) // 2)
    # A fork need not import anything. If it inherits a held lock and hangs, it is only killed with the rest.
    context: Any = get_context("fork" if sys.platform == "linux" else "spawn")
    with ExitStack() as stack:
        if count and gc.isenabled():  # searching the compiler's objects for cycles would free little
            gc.disable()
            stack.callback(gc.enable)
        for k in range(count):
            helper = context.Process(target=_assist, args=(missing[k::count],))
            with suppress(OSError):
                helper.start()
                stack.callback(helper.join)
                stack.callback(helper.kill)  # Numba renames each file into place, so none is left half written
        yield


def _assist(numbers: list[int]) -> None:
    with suppress(Exception, KeyboardInterrupt):  # the command meets the same, and reports it
        if hasattr(os, "nice"):
            os.nice(10)  # the fit's own threads come first
        for number in numbers:
            if (command := parent_process()) and command.is_alive():  # one that was killed could not end its helpers
                entry(*KERNELS[number])
