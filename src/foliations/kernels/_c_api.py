"""The model's kernels behind a C signature."""

from functools import cache
from typing import Any

import numba
from numba import carray, types

from ._model import advance, decode, encode

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.intc(types.CPointer(types.int64), _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES)
_ANY = 2**40  # C passes no lengths, and the kernels take them from the tables


def _encode(ints: Any, reals: Any, x: Any, phase: Any, work: Any, out: Any) -> Any:
    return encode(
        carray(ints, _ANY),
        carray(reals, _ANY),
        carray(x, _ANY),
        carray(phase, _ANY),
        carray(work, _ANY),
        carray(out, _ANY),
    )


def _advance(ints: Any, reals: Any, z: Any, phase: Any, work: Any, out: Any) -> Any:
    return advance(
        carray(ints, _ANY),
        carray(reals, _ANY),
        carray(z, _ANY),
        carray(phase, _ANY),
        carray(work, _ANY),
        carray(out, _ANY),
    )


def _decode(ints: Any, reals: Any, z: Any, phase: Any, work: Any, out: Any) -> Any:
    return decode(
        carray(ints, _ANY),
        carray(reals, _ANY),
        carray(z, _ANY),
        carray(phase, _ANY),
        carray(work, _ANY),
        carray(out, _ANY),
    )


@cache
def c_function(name: str) -> Any:
    """The compiled callback, which the cache keeps alive for the whole process."""
    function = {"encode": _encode, "advance": _advance, "decode": _decode}[name]
    try:
        return numba.cfunc(_SIGNATURE, cache=True)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.cfunc(_SIGNATURE)(function)
