"""Hermitian blocks: their inverse Cholesky factors, and solving with those.

A complex row is its real and imaginary parts in turn. A root holds the two as planes, in single precision.
"""

from typing import Any

import numpy as np

from ._blas import divide, invert_root, subtract_product
from ._compile import lane_of, unpacked

JITTERS = tuple(1e-13 * 100.0**k for k in range(9))  # shares of the diagonal, added until a block is definite


@lane_of
def factorise(block: int, arguments: Any) -> bool:
    """Of the sum over k of mix[block, k] * parts[k], plus a diagonal penalty. `variance` is the inverse's diagonal."""
    parts, mix, penalty, roots, variance = unpacked(arguments)
    size = penalty.shape[1]
    matrix, b = np.empty((size, 2 * size)), np.uint64(block)
    for jitter in JITTERS:
        for i in range(size):
            for j in range(2 * i + 2):
                matrix[i, j] = 0.0
            for k in range(len(parts)):
                factor = mix[b, k]
                for j in range(2 * i + 2 if factor else 0):
                    matrix[i, j] += factor * parts[k, i, j]
            matrix[i, 2 * i] = (abs(matrix[i, 2 * i]) + penalty[b, i]) * (1 + jitter) + 1e-60
            variance[b, i] = 0.0
        if invert_root(matrix, np.empty(1, np.int32)):
            break
    for i in range(size):
        for j in range(i + 1):
            real, imaginary = matrix[i, 2 * j], matrix[i, 2 * j + 1]
            roots[b, 0, i, j], roots[b, 1, i, j] = real, imaginary
            variance[b, j] += real * real + imaginary * imaginary
    return True


@lane_of
def factorise_strip(lane: int, arguments: Any) -> bool:
    """One complex block's rows from `top` on, as many as the `pivot` has, in the columns of one span.

    Right of the diagonal they become the Cholesky factor U, and up to it the root, which is the inverse of U^H.
    `pivot` is U's tile on the diagonal, where `matrix` holds the identity. The tiles below that gather what the rows
    above take from them.
    """
    parts, mix, matrix, pivot, top, spans, root, variance = unpacked(arguments)
    left, right, bottom = spans[lane, 0], spans[lane, 1], top + len(pivot)
    tile, first = matrix[top:bottom, left:right], 0 if left > top else left
    for k in range(len(parts) if left > top else 0):
        for i in range(top, bottom):
            for j in range(left, right):
                matrix[i, j] += mix[k] * parts[k, i, j]
    subtract_product(matrix[first:top, top:bottom], matrix[first:top, left:right], tile)
    divide(pivot, tile)
    if left > top:
        subtract_product(tile, tile, matrix[left:right, left:right])
        return True
    for i in range(top, bottom):
        for j in range(left, right):
            real, imaginary = matrix[i, j].real, matrix[i, j].imag
            root[0, i, j], root[1, i, j] = real, imaginary
            variance[j] += real * real + imaginary * imaginary
    return True


@lane_of
def solve(block: int, arguments: Any) -> bool:
    """out[block] += root^H root vector[block], both (2, size), in one pass over the root."""
    roots, vector, out = unpacked(arguments)
    b = np.uint64(block)
    for i in range(roots.shape[2]):
        real = imaginary = 0.0
        for j in range(i + 1):
            real += roots[b, 0, i, j] * vector[b, 0, j] - roots[b, 1, i, j] * vector[b, 1, j]
            imaginary += roots[b, 0, i, j] * vector[b, 1, j] + roots[b, 1, i, j] * vector[b, 0, j]
        for j in range(i + 1):
            out[b, 0, j] += roots[b, 0, i, j] * real + roots[b, 1, i, j] * imaginary
            out[b, 1, j] += roots[b, 0, i, j] * imaginary - roots[b, 1, i, j] * real
    return True
