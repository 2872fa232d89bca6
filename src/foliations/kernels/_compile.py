"""How kernels are compiled: lazily, cached where a folder is writable, with named fast-math flags.

A parallel kernel splits its work into lanes, and does those in `range(*share)`. `_threads.launch` deals the shares to
threads. Only the public kernels have a `prange` loop, because Numba takes three times as long to compile one.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from ._cache import cache_folder, discard_if_damaged

Share = tuple[int, int]

# Reordering and fused multiply-add only, so NaN and infinity keep their meaning.
_FAST: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
# For code whose order of operations matters, or whose loops are too short to vectorise.
_EXACT: dict[str, Any] = {"fastmath": False, "error_model": "numpy"}


def cached(compiler: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    try:
        return compiler(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable
        return compiler(**options)(function)


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    compiled = cached(numba.njit, function, nogil=True, **options)
    if folder := cache_folder(compiled):
        discard_if_damaged(folder)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL."""
    return _compiled(function, **_FAST)


def exact_kernel(function: Callable[..., Any]) -> Any:
    return _compiled(function, **_EXACT)


def with_prange(function: Callable[..., Any]) -> Any:
    """Compile a public kernel, whose loop runs on Numba's own threads so that compiled code can call it."""
    return _compiled(function, parallel=True, **_FAST)


def inner(function: Callable[..., Any]) -> Any:
    """Mark a function as a part of a kernel, which is compiled into its callers."""
    return register_jitable(**_FAST)(function)


def exact_inner(function: Callable[..., Any]) -> Any:
    return register_jitable(**_EXACT)(function)
