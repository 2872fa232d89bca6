"""Hermitian blocks: their inverse Cholesky factors, and solving with those.

A root holds its real and imaginary parts as two planes, in single precision.
"""

from typing import Any

import numpy as np

from ._blas import cholesky, divide, subtract_products, subtract_squares
from ._compile import lane_of, unpacked


@lane_of
def factorise(lane: int, arguments: Any) -> bool:
    """Stage `only` on one strip of the columns of one of the `chosen` blocks, or if `shared` is empty, a whole block.

    A block is the sum over k of mix[block, k] * parts[k], plus diag(penalty). `variance` is the inverse's diagonal.
    work[strip, stage] is a square tile: right of the diagonal of the Cholesky factor U, and up to it of the root, which
    is the inverse of U^H. A strip's last tile is its pivot, U on the diagonal, made a stage early, from -1 on.
    Only the finished root is rounded: found in single precision, it would lose a hundred times more.
    """
    parts, mix, penalty, jitter, chosen, only, shared, status, roots, variance = unpacked(arguments)
    strips, side, size, block = shared.shape[1], shared.shape[3], penalty.shape[1], chosen[lane % len(chosen)]
    if len(shared):
        work, first, count = shared[lane % len(chosen)], (only + 1) * strips + lane // len(chosen), 1
    else:
        work, first, count = np.empty((strips, strips + 1, side, side), np.complex128), 0, (strips + 1) * strips
    for task in range(first, first + count):
        stage, strip = task // strips - 1, (task + task // strips) % strips  # the costliest first
        left, columns = strip * side, min(side, size - strip * side)
        for row in range(max(stage, 0), stage + 1 + (strip == stage + 1)):
            tile, top, rows = work[strip, row if row == stage else strips], row * side, min(side, size - row * side)
            for i in range(side):
                for j in range(side):
                    tile[i, j] = 0.0
                for k in range(len(parts) if strip > stage and i < rows else 0):
                    factor = mix[block, k]
                    for j in range(columns if factor else 0):
                        found = parts[k, top + i, np.uint64(left + j)]
                        tile[i, j] += complex(factor * found.real, factor * found.imag)
                if row == strip > stage and i < rows:
                    tile[i, i] = (abs(tile[i, i].real) + penalty[block, top + i]) * (1 + jitter) + 1e-60
                elif row == strip:
                    tile[i, i] = 1.0
            if row > stage:
                subtract_squares(work[strip, :row], tile)
                cholesky(tile, status[block, strip])
                continue
            start = 0 if strip > stage else strip
            subtract_products(work[row, start:row], work[strip, start:row], tile)
            divide(work[row, strips], tile)
            for i in range(rows if strip <= stage else 0):
                for j in range(columns):
                    real, imaginary, place = tile[i, j].real, tile[i, j].imag, np.uint64(left + j)
                    roots[block, 0, top + i, place], roots[block, 1, top + i, place] = real, imaginary
                    variance[block, place] += real * real + imaginary * imaginary
    return True


@lane_of
def solve(lane: int, arguments: Any) -> bool:
    """out[group, block] = root^H root vector[block], both (2, size), for the root's rows between two `edges`."""
    roots, vector, edges, out = unpacked(arguments)
    b, g = np.uint64(lane // len(out)), np.uint64(lane % len(out))
    for j in range(roots.shape[2]):
        out[g, b, 0, j] = out[g, b, 1, j] = 0.0
    for i in range(edges[g], edges[lane % len(out) + 1]):
        real = imaginary = 0.0
        for j in range(i + 1):
            real += roots[b, 0, i, j] * vector[b, 0, j] - roots[b, 1, i, j] * vector[b, 1, j]
            imaginary += roots[b, 0, i, j] * vector[b, 1, j] + roots[b, 1, i, j] * vector[b, 0, j]
        for j in range(i + 1):
            out[g, b, 0, j] += roots[b, 0, i, j] * real + roots[b, 1, i, j] * imaginary
            out[g, b, 1, j] += roots[b, 0, i, j] * imaginary - roots[b, 1, i, j] * real
    return True
