"""SciPy's BLAS and LAPACK, callable from cached kernels.

`np.dot` offers no symmetric product and no accumulating one, and a ctypes pointer cannot be cached. A named symbol
can. Matrices are C-contiguous, so Fortran sees their transposes. The Python bodies run when the JIT is off.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic, overload
from scipy.linalg import lapack

from .._types import Array

_N, _T, _U = map(ord, "NTU")  # Fortran reads a flag from the low byte of an int
_POINTER = ir.IntType(8).as_pointer()

for _library, _name in (("blas", "dgemm"), ("blas", "dsyrk"), ("lapack", "zpotrf"), ("lapack", "ztrtri")):
    binding.add_symbol(f"foliations_{_name}", get_cython_function_address(f"scipy.linalg.cython_{_library}", _name))


@intrinsic(prefer_literal=True)
def _fortran(typing_context: Any, name: Any, arguments: Any) -> Any:
    """Call a routine with every argument by reference. An unsigned argument is the address of an array."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for place, kind in enumerate(arguments):
            value = builder.extract_value(values[1], place)
            if kind == types.uintp:
                pointers.append(builder.inttoptr(value, _POINTER))
                continue
            if isinstance(kind, types.Integer):
                value = builder.trunc(value, ir.IntType(32))
            with builder.goto_entry_block():
                slot = builder.alloca(value.type)
            builder.store(value, slot)
            pointers.append(builder.bitcast(slot, _POINTER))
        symbol = f"foliations_{name.literal_value}"
        prototype = ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers))
        builder.call(builder.module.globals.get(symbol) or ir.Function(builder.module, prototype, symbol), pointers)

    return types.void(name, arguments), generate


def gemm(a: Array, flip_a: bool, b: Array, flip_b: bool, keep: float, out: Array) -> None:
    """Set out = keep * out + a @ b, with each factor transposed if its flag says so. `keep` is 0 or 1."""
    product = (a.T if flip_a else a) @ (b.T if flip_b else b)
    out[:] = out + product if keep else product


def syrk(a: Array, out: Array) -> None:
    """out += a @ a.T. Only the lower triangle is valid afterwards."""
    out += a @ a.T


def syrk_of_columns(a: Array, out: Array) -> None:
    """out += a.T @ a. Only the lower triangle is valid afterwards."""
    out += a.T @ a


def invert_factor(matrix: Array) -> bool:
    """Replace the lower triangle of L L^H by that of the inverse of L. Returns False if there is no such L."""
    factor, failed = lapack.zpotrf(matrix, lower=True)
    matrix[:] = lapack.ztrtri(factor, lower=True)[0]
    return not failed


@overload(gemm)
def _gemm(a, flip_a, b, flip_b, keep, out):  # type: ignore[no-untyped-def]
    def call(a, flip_a, b, flip_b, keep, out):  # type: ignore[no-untyped-def]
        rows, columns = out.shape
        inner = a.shape[0] if flip_a else a.shape[1]
        flags = (_T if flip_b else _N, _T if flip_a else _N)
        factors = (b.ctypes.data, b.shape[1], a.ctypes.data, a.shape[1])
        _fortran("dgemm", flags + (columns, rows, inner, 1.0) + factors + (keep, out.ctypes.data, columns))

    return call


@overload(syrk)
def _syrk(a, out):  # type: ignore[no-untyped-def]
    def call(a, out):  # type: ignore[no-untyped-def]
        size, inner = a.shape
        _fortran("dsyrk", (_U, _T, size, inner, 1.0, a.ctypes.data, inner, 1.0, out.ctypes.data, size))

    return call


@overload(syrk_of_columns)
def _syrk_of_columns(a, out):  # type: ignore[no-untyped-def]
    def call(a, out):  # type: ignore[no-untyped-def]
        inner, size = a.shape
        _fortran("dsyrk", (_U, _N, size, inner, 1.0, a.ctypes.data, size, 1.0, out.ctypes.data, size))

    return call


@overload(invert_factor)
def _invert_factor(matrix):  # type: ignore[no-untyped-def]
    def call(matrix):  # type: ignore[no-untyped-def]
        size = len(matrix)
        status = np.empty(1, np.int32)
        _fortran("zpotrf", (_U, size, matrix.ctypes.data, size, status.ctypes.data))
        if status[0] == 0:
            _fortran("ztrtri", (_U, _N, size, matrix.ctypes.data, size, status.ctypes.data))
        return status[0] == 0

    return call
