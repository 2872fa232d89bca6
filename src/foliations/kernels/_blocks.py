"""Hermitian blocks, one a lane: their inverse Cholesky factors, and solving with those.

A complex row is its real and imaginary parts in turn. A root holds the two as planes, in single precision.
"""

from typing import Any

import numpy as np

from ._blas import invert_root
from ._compile import lane_of, unpacked


@lane_of
def factorise(block: int, arguments: Any) -> bool:
    """Of the sum over k of mix[block, k] * parts[k], plus a diagonal penalty. `variance` is the inverse's diagonal."""
    parts, mix, penalty, roots, variance = unpacked(arguments)
    size = penalty.shape[1]
    matrix, jitter, b = np.empty((size, 2 * size)), 1e-13, np.uint64(block)
    for _ in range(9):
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
        jitter *= 100
    for i in range(size):
        for j in range(i + 1):
            real, imaginary = matrix[i, 2 * j], matrix[i, 2 * j + 1]
            roots[b, 0, i, j], roots[b, 1, i, j] = real, imaginary
            variance[b, j] += real * real + imaginary * imaginary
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
