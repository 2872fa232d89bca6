"""Packs of numbers that stay in registers, which Numba's own loops cannot promise.

LLVM splits a pack into whatever vectors the processor has. The Python bodies run when the JIT is off.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

from .._types import Array
from ._compile import inner

intrinsic: Any = extending.intrinsic  # its own annotation counts the typing context among the arguments

# Numbers in a pack: four sums of two AVX2 vectors each hide the latency. It is the same on every processor, because
# machines share caches of compiled kernels. Budget.
PACK = 16
_LINE = 64  # bytes in a cache line of x86 processors, and in their widest vector
_INDEX = ir.IntType(32)
_FLAGS = ("contract",)


@inner
def aligned(rows: int, columns: int, dtype: Any) -> Array:
    """Return a table of zeros that starts on a cache line. A vector that straddles two lines takes two loads."""
    room = np.zeros(rows * columns + _LINE, dtype)
    skipped = (_LINE - np.int64(room.ctypes.data % _LINE)) // room.itemsize
    return room[skipped : skipped + rows * columns].reshape(rows, columns)


@inner
def in_packs(count: int) -> int:
    """Round a count up to whole packs."""
    return (count + PACK - 1) // PACK * PACK


class _Pack(types.Type):
    def __init__(self, number: Any, vector: Any) -> None:
        self.number = number
        self.vector = vector
        super().__init__(f"Pack({number})")


register_model(_Pack)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
_PACK = _Pack(types.float32, ir.VectorType(ir.FloatType(), PACK))
_OF = {types.float32: _PACK, types.float64: _Pack(types.float64, ir.VectorType(ir.DoubleType(), PACK))}


def _place(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address of a pack in a C-contiguous table."""
    table = signature.args[0]
    array = context.make_array(table)(context, builder, values[0])
    offset = builder.add(builder.mul(values[1], builder.extract_value(array.shape, 1)), values[2])
    return builder.bitcast(builder.gep(array.data, [offset], inbounds=True), _OF[table.dtype].vector.as_pointer())


@intrinsic
def load(typing_context: Any, table: Any, row: Any, column: Any) -> Any:
    """table[row, column : column + PACK]"""
    return _OF[table.dtype](table, types.intp, types.intp), lambda *call: call[1].load(_place(*call), align=4)


@intrinsic
def store(typing_context: Any, table: Any, row: Any, column: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _place(context, builder, signature, values), align=4)

    return types.void(table, types.intp, types.intp, _OF[table.dtype]), generate


def _copies(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = builder.insert_element(signature.return_type.vector(ir.Undefined), values[0], _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, PACK)(None))


@intrinsic
def filled(typing_context: Any, number: Any) -> Any:
    return _PACK(types.float32), _copies


@intrinsic
def filled_double(typing_context: Any, number: Any) -> Any:
    return _OF[types.float64](types.float64), _copies


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(builder.fmul(values[0], values[1], flags=_FLAGS), values[2], flags=_FLAGS)

    return a(a, a, a), generate


@intrinsic
def totals(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the sum of each of four packs. Folding them together takes half the shuffles."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def folded(left: Any, right: Any, run: int, count: int) -> Any:
            """Add the two halves of each of `count` adjacent runs of numbers."""
            places = [k * run + j for k in range(count) for j in range(run // 2)]
            masks = (ir.VectorType(_INDEX, len(places))([p + shift for p in places]) for shift in (0, run // 2))
            return builder.fadd(*(builder.shuffle_vector(left, right, mask) for mask in masks))

        halves = [folded(pack, pack, PACK, 1) for pack in values]
        pairs = [folded(halves[k], halves[k + 1], PACK // 2, 2) for k in (0, 2)]
        vector = folded(pairs[0], pairs[1], PACK // 4, 4)
        run = PACK // 8
        while run > 1:
            vector = folded(vector, vector, run, 4)
            run = run // 2
        parts = [builder.extract_element(vector, _INDEX(k)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 4)(_PACK, _PACK, _PACK, _PACK), generate


if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    globals().update(
        load=lambda table, row, column: table[row, column : column + PACK].copy(),
        store=lambda table, row, column, pack: np.copyto(table[row, column : column + PACK], pack),
        filled=lambda number: np.full(PACK, number, np.float32),
        filled_double=lambda number: np.full(PACK, number, float),
        fma=lambda a, b, c: a * b + c,
        totals=lambda *packs: np.sum(packs, 1),
    )
