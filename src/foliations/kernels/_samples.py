"""What a fit needs of each sample alone. These loops are bound by memory, so they run on one thread."""

import numpy as np

from .._types import Array
from ._compile import kernel


@kernel
def gather(rows: Array, order: Array, out: Array) -> None:
    """out[:, s] = rows[order[s]]"""
    for s in range(len(order)):
        for i in range(len(out)):
            out[i, s] = rows[order[s], i]


@kernel
def robust_weights(error: Array, importance: Array, scale: float, robustness: Array) -> float:
    """Fills in each sample's `robustness`, and returns a loss that is linear in errors beyond `scale`."""
    total, inverse = 0.0, 1 / scale
    for s in range(len(error)):
        root = np.sqrt(1 + (error[s] * inverse) ** 2)
        robustness[s] = importance[s] / root
        total += 2 * importance[s] * error[s] ** 2 / (root + 1)
    return total
