"""The model's kernels behind a C signature."""

from functools import cache
from typing import Any

import numba
from numba import carray, types

from . import _model
from ._compile import cached, renamed

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.intc(types.CPointer(types.int64), _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES)
_ANY = 2**40  # C passes no lengths, and the kernels take them from the tables
_kernel: Any = None  # each copy of `_call` has its own


def _call(ints: Any, reals: Any, point: Any, phase: Any, work: Any, out: Any) -> Any:
    tables = carray(ints, _ANY), carray(reals, _ANY)
    return _kernel(*tables, carray(point, _ANY), carray(phase, _ANY), carray(work, _ANY), carray(out, _ANY))


@cache
def c_function(name: str) -> Any:
    """The compiled callback, which the cache keeps alive for the whole process."""
    function = renamed(_call, name, _kernel=getattr(_model, name))  # a closure could not be cached
    return cached(numba.cfunc, function, sig=_SIGNATURE)
