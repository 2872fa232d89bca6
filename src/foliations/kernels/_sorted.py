"""An encoder's and a map's change along a step, and its exact transpose, in single precision.

Samples come in tiles of close phases, order[tile], padded with -1. Across a tile, basis function h is nearly the sum
over k of shapes[tile * rank + k] * factors[tile, k, h], so a few functions stand for all.

Row j of `program` is a monomial, depth first: the rows of a lane's `work` that hold its parent and its variable, then
its column in the step. It goes into the row after its parent's. The map's monomials start at `split`. `work`
starts with the tile's `points` (variables * tiles, TILE) and a row of ones, and holds sums from row `sums` on.
A step has a row for each output and basis function, and is padded with zeros to whole packs.
"""

import numpy as np

from .._types import Array
from ._compile import Share, kernel
from ._simd import PACK, filled, fma, load, store, totals

TILE = 128  # samples of close phases that share one low-rank approximation of the basis. Empirical (states).
# Added to each monomial, because many processors are slow on subnormal numbers. Its square, 1e-36, is still normal in
# single precision.
_TINY = 1e-18


@kernel
def change(
    share: Share,
    points: Array,
    order: Array,
    shapes: Array,
    factors: Array,
    program: Array,
    split: int,
    sums: int,
    step: Array,
    works: Array,
    locals_: Array,
    out: Array,
) -> None:
    """Set out[0] and out[1] to the changes of the encoder and of the map along `step`, at each sample."""
    for lane in range(*share):
        work = works[lane]
        local = locals_[lane]
        tiles, rank, functions = factors.shape
        width = order.shape[1]  # with the constant TILE, the loops would unroll and compile slowly
        for tile in range(tiles * lane // len(works), tiles * (lane + 1) // len(works)):
            for i in range(len(points) // tiles):
                for s in range(0, width, PACK):
                    store(work, i, s, load(points, i * tiles + tile, s))
            for r in range(out.shape[2] * rank):
                for c in range(0, step.shape[1], PACK):
                    a = filled(0.0)
                    for h in range(functions):
                        a = fma(filled(factors[tile, r % rank, h]), load(step, r // rank * functions + h, c), a)
                    store(local, r, c, a)
            for part in range(2):
                begin = np.uint64(split * part)
                end = np.uint64(len(program) if part else split)
                for r in range(0, len(local), 4):
                    for s in range(0, width, PACK):
                        a = b = d = e = filled(0.0)
                        for j in range(begin, end):
                            parent = program[j, 0]
                            variable = program[j, 1]
                            column = program[j, 2]
                            f = fma(load(work, parent, s), load(work, variable, s), filled(_TINY))
                            store(work, parent + 1, s, f)
                            a = fma(filled(local[r, column]), f, a)
                            b = fma(filled(local[r + 1, column]), f, b)
                            d = fma(filled(local[r + 2, column]), f, d)
                            e = fma(filled(local[r + 3, column]), f, e)
                        store(work, sums + r, s, a)
                        store(work, sums + r + 1, s, b)
                        store(work, sums + r + 2, s, d)
                        store(work, sums + r + 3, s, e)
                for o in range(out.shape[2]):
                    for s in range(0, width, PACK):
                        a = filled(0.0)
                        for k in range(rank):
                            a = fma(load(shapes, tile * rank + k, s), load(work, sums + o * rank + k, s), a)
                        store(work, sums + o * rank, s, a)
                    for s in range(width):
                        if order[tile, s] >= 0:
                            out[part, order[tile, s], o] = work[sums + o * rank, s]


@kernel
def pullback(
    share: Share,
    points: Array,
    order: Array,
    shapes: Array,
    factors: Array,
    program: Array,
    split: int,
    sums: int,
    cotangent: Array,
    works: Array,
    locals_: Array,
    outs: Array,
) -> None:
    """Set outs[lane] to the derivative by the step of the sum of `cotangent` times the result of `change`."""
    for lane in range(*share):
        work = works[lane]
        local = locals_[lane]
        out = outs[lane]
        tiles, rank, functions = factors.shape
        width = order.shape[1]  # with the constant TILE, the loops would unroll and compile slowly
        first = tiles * lane // len(works)
        for tile in range(first, tiles * (lane + 1) // len(works)):
            for i in range(len(points) // tiles):
                for s in range(0, width, PACK):
                    store(work, i, s, load(points, i * tiles + tile, s))
            for part in range(2):
                for o in range(cotangent.shape[2]):
                    for s in range(width):
                        work[-1, s] = cotangent[part, order[tile, s], o]  # where that is -1, the shapes are zero
                    for k in range(rank):
                        for s in range(0, width, PACK):
                            a = fma(load(shapes, tile * rank + k, s), load(work, len(work) - 1, s), filled(0.0))
                            store(work, sums + o * rank + k, s, a)
                for r in range(0, len(local), 4):
                    for j in range(np.uint64(split * part), np.uint64(len(program) if part else split)):
                        parent = program[j, 0]
                        variable = program[j, 1]
                        column = program[j, 2]
                        a = b = d = e = filled(0.0)
                        for s in range(0, width, PACK):
                            f = fma(load(work, parent, s), load(work, variable, s), filled(_TINY))
                            store(work, parent + 1, s, f)
                            a = fma(load(work, sums + r, s), f, a)
                            b = fma(load(work, sums + r + 1, s), f, b)
                            d = fma(load(work, sums + r + 2, s), f, d)
                            e = fma(load(work, sums + r + 3, s), f, e)
                        found = totals(a, b, d, e)
                        local[r, column] = found[0]
                        local[r + 1, column] = found[1]
                        local[r + 2, column] = found[2]
                        local[r + 3, column] = found[3]
            for row in range(len(out)):
                for c in range(0, out.shape[1], PACK):
                    a = load(out, row, c) if tile > first else filled(0.0)
                    for k in range(rank):
                        a = fma(
                            filled(factors[tile, k, row % functions]), load(local, row // functions * rank + k, c), a
                        )
                    store(out, row, c, a)


@kernel
def add_up(parts: Array, factor: float, out: Array) -> None:
    """out += `factor` times the sum over the lanes of `pullback`, without the padding."""
    for lane in range(len(parts)):
        for row in range(len(out)):
            for c in range(out.shape[1]):
                out[row, c] += factor * parts[lane, row, c]
