"""The model's kernels behind a C signature."""

from functools import cache
from types import FunctionType
from typing import Any

import numba
from numba import carray, types

from . import _model
from ._compile import cached

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.intc(types.CPointer(types.int64), _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES)
_ANY = 2**40  # the nominal length of every array: C passes none, and the kernels take them from the tables. Convention.
_kernel: Any = None  # each copy of `_call` has its own


def _call(ints: Any, reals: Any, point: Any, phase: Any, work: Any, out: Any) -> Any:
    tables = carray(ints, _ANY), carray(reals, _ANY)
    return _kernel(*tables, carray(point, _ANY), carray(phase, _ANY), carray(work, _ANY), carray(out, _ANY))


@cache
def c_function(name: str) -> Any:
    """Return the named kernel as a compiled C callback, which the cache keeps alive for the whole process."""
    # A closure could not be cached, so each kernel gets a copy of `_call` under a name of its own.
    function = FunctionType(_call.__code__, globals() | {"_kernel": getattr(_model, name)})
    function.__qualname__ = f"call_{name}"
    return cached(numba.cfunc, function, sig=_SIGNATURE)
