"""How kernels are compiled: lazily, cached where a folder is writable, with named fast-math flags."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numba

# Reordering and fused multiply-add only, so NaN and infinity keep their meaning.
_FLAGS = {"reassoc", "contract", "nsz"}


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    options = {"nogil": True, "fastmath": _FLAGS, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**options)(function)


def serial(function: Callable[..., Any]) -> Any:
    """Compile a kernel that runs on the calling thread."""
    return _jit(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel. Python cannot call it, which makes it quicker to compile."""
    return _jit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def exact(function: Callable[..., Any]) -> Any:
    """Compile a part of a kernel whose order of operations matters, or whose loops are too short to vectorise."""
    return _jit(function, fastmath=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def parallel(function: Callable[..., Any]) -> Any:
    """Compile a driver whose `prange` loop, and nothing else, is spread over threads."""
    others = ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion")
    return _jit(function, parallel={"prange": True, **dict.fromkeys(others, False)})


@cache
def unthreaded(driver: Any) -> Any:
    """The same driver without the thread pool, for processes and threads that must not touch it."""
    source = getattr(driver, "py_func", driver)
    twin = FunctionType(source.__code__, source.__globals__, source.__name__)
    twin.__qualname__ = source.__qualname__ + "_unthreaded"  # Numba's cache is keyed by name
    return _jit(twin)
