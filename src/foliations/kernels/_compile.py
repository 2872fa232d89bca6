"""How kernels are compiled: lazily, cached where a folder is writable, with named fast-math flags."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from numba import extending

# Reordering and fused multiply-add only, so NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
intrinsic: Any = extending.intrinsic  # its own annotation counts the typing context among the arguments


def cached(compiler: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    try:
        return compiler(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable
        return compiler(**options)(function)


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    return cached(numba.njit, function, **OPTIONS | options)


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


def lane_of(function: Callable[..., Any]) -> Any:
    """Compile `function(lane, arguments)`, one lane of a parallel kernel, into whatever calls it."""
    return _jit(function, inline="always")


def exact_lane_of(function: Callable[..., Any]) -> Any:
    """The same for a lane that `exact` would suit."""
    return _jit(function, inline="always", fastmath=False)


@lane_of
def unpacked(arguments: Any) -> Any:
    """A lane's arguments. `_lanes.entry` puts a reader of its table in this function's place."""
    return arguments


def renamed(function: Any, suffix: str, **names: Any) -> Any:
    """A copy that sees these global names, under a name of its own, by which Numba's cache is keyed."""
    function = getattr(function, "py_func", function)
    twin = FunctionType(function.__code__, function.__globals__ | names, function.__name__)
    twin.__qualname__ = f"{function.__qualname__}_{suffix}"
    return twin


@intrinsic
def compact(typing_context: Any) -> Any:
    """The caller's loops are not unrolled, and seldom vectorised. With packs or BLAS that only saves compiling."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return numba.types.void(), generate


if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    globals().update(compact=lambda: None)
