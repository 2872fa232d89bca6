"""Joining the partial results of a kernel's lanes."""

import numpy as np

from .._threads import Call
from .._types import Array
from ..kernels._sums import SPAN, combine


def combination(matrix: Array, rows: Array, out: Array) -> Call:
    """out = matrix @ rows. Those two may have more axes, but must be contiguous."""
    rows, out = rows.reshape(matrix.shape[1], -1), out.reshape(len(matrix), -1)
    return Call(combine, len(out) * -(-out.shape[1] // SPAN), matrix, rows, out)


def symmetric_sum(parts: Array) -> Array:
    """The symmetric matrix whose lower triangle is the sum of the parts'."""
    total = parts.sum(0)
    for first in range(0, len(total), 128):  # in strips, which stay in the cache
        strip, square = slice(first, first + 128), total[first : first + 128, first : first + 128]
        square[:] = np.where(np.tri(len(square), dtype=bool), square, square.T)
        total[:first, strip] = total[strip, :first].T
    return total
