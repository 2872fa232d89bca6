"""SciPy's BLAS and LAPACK, callable from cached kernels.

Numba offers no symmetric product and no accumulating one, and a ctypes pointer cannot be cached. A named
symbol can. Matrices are row-major with unit inner stride. The Python bodies run when the JIT is off.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload
from scipy.linalg import blas, lapack

from .._types import Array

for _name in ("dgemm", "dsyrk", "zgemm", "zherk", "ztrsm", "zpotrf"):
    _library = "lapack" if _name == "zpotrf" else "blas"
    binding.add_symbol(f"foliations_{_name}", get_cython_function_address(f"scipy.linalg.cython_{_library}", _name))


@intrinsic(prefer_literal=True)
def _fortran(typing_context: Any, name: Any, arguments: Any) -> Any:
    """Call a routine with every argument by reference. A flag is an int whose low byte is its letter."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                if isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int32)
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        routine = cgutils.get_or_insert_function(builder.module, prototype, f"foliations_{name.literal_value}")
        builder.call(routine, pointers)
        return context.get_dummy_value()

    return types.void(name, arguments), generate


def gemm(a: Array, flip_a: bool, b: Array, flip_b: bool, keep: float, out: Array) -> None:
    """out = keep * out + a @ b, with either factor transposed. `keep` is 0 or 1."""
    product = (a.T if flip_a else a) @ (b.T if flip_b else b)
    out[:] = out + product if keep else product


def syrk(a: Array, out: Array) -> None:
    """out += a @ a.T. Only the lower triangle is valid afterwards."""
    out += a @ a.T


def subtract_products(a: Array, b: Array, out: Array) -> None:
    """out -= the sum over k of a[k]^H b[k], for complex square tiles."""
    out -= np.einsum("kij,kil->jl", a.conj(), b)


def subtract_squares(a: Array, out: Array) -> None:
    """The same where b is a. Only the upper triangle is valid afterwards."""
    subtract_products(a, a, out)


def cholesky(tile: Array, status: Array) -> None:
    """In place, from the upper triangle of U^H U to that of U. `status[0]`, an int32, becomes 0 if there is a U."""
    tile[:], status[0] = lapack.zpotrf(tile)


def divide(upper: Array, out: Array) -> None:
    """In place, solves upper^H x = out, for complex square tiles."""
    out[:] = blas.ztrsm(1.0, upper, out, trans_a=2)


@overload(subtract_products)
def _subtract_products(a, b, out):  # type: ignore[no-untyped-def]
    def call(a, b, out):  # type: ignore[no-untyped-def]
        side = len(out)
        _fortran("zgemm", (78, 67, side, side, len(a) * side, -1 + 0j, b, side, a, side, 1 + 0j, out, side))  # "N", "C"

    return call


@overload(subtract_squares)
def _subtract_squares(a, out):  # type: ignore[no-untyped-def]
    def call(a, out):  # type: ignore[no-untyped-def]
        side = len(out)
        _fortran("zherk", (76, 78, side, len(a) * side, -1.0, a, side, 1.0, out, side))  # "L", "N"

    return call


@overload(cholesky)
def _cholesky(tile, status):  # type: ignore[no-untyped-def]
    def call(tile, status):  # type: ignore[no-untyped-def]
        _fortran("zpotrf", (76, len(tile), tile, len(tile), status))  # "L"

    return call


@overload(divide)
def _divide(upper, out):  # type: ignore[no-untyped-def]
    def call(upper, out):  # type: ignore[no-untyped-def]
        side = len(out)
        _fortran("ztrsm", (82, 76, 67, 78, side, side, 1 + 0j, upper, side, out, side))  # "R", "L", "C", "N"

    return call


@overload(gemm)
def _gemm(a, flip_a, b, flip_b, keep, out):  # type: ignore[no-untyped-def]
    def call(a, flip_a, b, flip_b, keep, out):  # type: ignore[no-untyped-def]
        rows, columns = out.shape
        inner = a.shape[0] if flip_a else a.shape[1]
        flags = (84 if flip_b else 78, 84 if flip_a else 78)  # "T" or "N"
        factors = (b, b.shape[1], a, a.shape[1])
        _fortran("dgemm", flags + (columns, rows, inner, 1.0) + factors + (keep, out, columns))

    return call


@overload(syrk)
def _syrk(a, out):  # type: ignore[no-untyped-def]
    def call(a, out):  # type: ignore[no-untyped-def]
        size, inner = a.shape
        _fortran("dsyrk", (85, 84, size, inner, 1.0, a, inner, 1.0, out, size))  # "U", "T"

    return call
