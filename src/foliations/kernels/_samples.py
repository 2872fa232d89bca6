"""Kernels of a fit that treat each sample alone."""

import numpy as np

from .._types import Array
from ._compile import Share, kernel
from ._polynomial import BLOCK


@kernel
def gather(share: Share, rows: Array, order: Array, out: Array) -> None:
    """out[:, s] = rows[order[s]]"""
    for block in range(*share):
        for i in range(np.uint64(len(out))):  # a block's rows stay in the cache meanwhile
            for s in range(np.uint64(block * BLOCK), np.uint64(min((block + 1) * BLOCK, len(order)))):
                out[i, s] = rows[order[s], i]


@kernel
def robust_weights(error: Array, importance: Array, scale: float, robustness: Array) -> float:
    """Set `robustness` to each sample's robust weight, and return a loss that is linear in errors beyond `scale`."""
    total = 0.0
    inverse = 1 / scale
    for s in range(len(error)):
        root = np.sqrt(1 + (error[s] * inverse) ** 2)
        robustness[s] = importance[s] / root
        total += 2 * importance[s] * error[s] ** 2 / (root + 1)
    return total
