"""SciPy's BLAS and LAPACK, callable from cached kernels.

Numba offers no symmetric product and no accumulating one, and a ctypes pointer cannot be cached. A named
symbol can. Matrices are row-major with unit inner stride. The Python bodies run when the JIT is off.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload
from scipy.linalg import lapack, solve_triangular

from .._types import Array

for _name in ("dgemm", "dsyrk", "zgemm", "ztrsm", "zpotrf", "ztrtri"):
    _library = "lapack" if _name in ("zpotrf", "ztrtri") else "blas"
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


def invert_root(matrix: Array, status: Array) -> bool:
    """In place, from a Hermitian matrix's lower triangle to the inverse of its Cholesky factor, if it has one.

    Each row holds real and imaginary parts in turn. `status` is room for one int32.
    """
    factor, status[0] = lapack.zpotrf(matrix.view(complex), lower=1)
    matrix.view(complex)[:] = lapack.ztrtri(factor, lower=1)[0]
    return bool(status[0] == 0)


def subtract_product(a: Array, b: Array, out: Array) -> None:
    """out -= a^H b, for parts of one complex matrix."""
    out -= a.conj().T @ b


def divide(upper: Array, out: Array) -> None:
    """In place, solves upper^H x = out, for a complex triangle and a part of a larger matrix."""
    out[:] = solve_triangular(upper, out, trans="C")


@overload(subtract_product)
def _subtract_product(a, b, out):  # type: ignore[no-untyped-def]
    def call(a, b, out):  # type: ignore[no-untyped-def]
        (rows, columns), stride = out.shape, out.strides[0] // 16
        _fortran("zgemm", (78, 67, columns, rows, len(a), -1 + 0j, b, stride, a, stride, 1 + 0j, out, stride))  # N, C

    return call


@overload(divide)
def _divide(upper, out):  # type: ignore[no-untyped-def]
    def call(upper, out):  # type: ignore[no-untyped-def]
        (rows, columns), stride = out.shape, out.strides[0] // 16
        _fortran("ztrsm", (82, 76, 67, 78, columns, rows, 1 + 0j, upper, rows, out, stride))  # "R", "L", "C", "N"

    return call


@overload(invert_root)
def _invert_root(matrix, status):  # type: ignore[no-untyped-def]
    def call(matrix, status):  # type: ignore[no-untyped-def]
        _fortran("zpotrf", (85, len(matrix), matrix, len(matrix), status))  # "U"
        if status[0] == 0:
            _fortran("ztrtri", (85, 78, len(matrix), matrix, len(matrix), status))
        return status[0] == 0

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
