"""Hermitian blocks: their inverse Cholesky factors, and solving with those.

A root is such an inverse factor. It holds its real and imaginary parts as two planes, in single precision.
"""

import numpy as np

from .._types import Array
from ._blas import invert_factor
from ._compile import Share, exact_kernel, kernel

# Fractions of the diagonal that are added in turn, until a block is positive definite. Empirical (states).
_JITTERS = tuple(1e-13 * 100.0**k for k in range(9))


@exact_kernel
def factorise(share: Share, parts: Array, mix: Array, penalty: Array, roots: Array, variance: Array) -> None:
    """Set roots[block] to the inverse Cholesky factor of mix[block] @ parts + diag(penalty[block]).

    The diagonal of the block's inverse is added to `variance`. Only the finished root is rounded: computed in single
    precision, it would lose a hundred times more.
    """
    size = penalty.shape[1]
    for block in range(*share):
        matrix = np.empty((size, size), np.complex128)
        for jitter in _JITTERS:
            for i in range(size):
                for j in range(i + 1):
                    matrix[i, j] = 0.0
                for k in range(len(parts)):
                    for j in range(i + 1 if mix[block, k] else 0):
                        matrix[i, j] += mix[block, k] * parts[k, i, j]
                matrix[i, i] = (abs(matrix[i, i].real) + penalty[block, i]) * (1 + jitter) + 1e-60
            if invert_factor(matrix):
                break
        for i in range(size):
            for j in range(i + 1):
                real = matrix[i, j].real
                imaginary = matrix[i, j].imag
                roots[block, 0, i, j] = real
                roots[block, 1, i, j] = imaginary
                variance[block, j] += real * real + imaginary * imaginary


@kernel
def solve(share: Share, roots: Array, vector: Array, edges: Array, out: Array) -> None:
    """Set out[group, block] = root^H root vector[block], using only the root's rows between the group's `edges`.

    Both vectors have shape (2, size), for their real and imaginary parts.
    """
    for lane in range(*share):
        b = np.uint64(lane // len(out))
        g = np.uint64(lane % len(out))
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
