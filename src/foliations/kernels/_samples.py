"""What a fit needs of each sample alone. A lane is a block of `BLOCK` samples."""

from typing import Any

import numpy as np

from ._compile import exact_lane_of, lane_of, unpacked
from ._polynomial import BLOCK


@exact_lane_of
def lengths(block: int, arguments: Any) -> bool:
    rows, out = unpacked(arguments)
    for s in range(np.uint64(block * BLOCK), np.uint64(min((block + 1) * BLOCK, len(out)))):
        total = 0.0
        for i in range(np.uint64(rows.shape[1])):
            total += rows[s, i] * rows[s, i]
        out[s] = np.sqrt(total)
    return True


@lane_of
def centred(block: int, arguments: Any) -> bool:
    """out[s] = matrix @ (x[s] - mean) - centre @ values[s]"""
    x, mean, matrix, centre, values, out = unpacked(arguments)
    for s in range(np.uint64(block * BLOCK), np.uint64(min((block + 1) * BLOCK, len(out)))):
        for o in range(np.uint64(len(matrix))):
            total = 0.0
            for i in range(np.uint64(len(mean))):
                total += matrix[o, i] * (x[s, i] - mean[i])
            for h in range(np.uint64(centre.shape[1])):
                total -= centre[o, h] * values[s, h]
            out[s, o] = total
    return True


@exact_lane_of
def gather(block: int, arguments: Any) -> bool:
    """out[:, s] = rows[order[s]]"""
    rows, order, out = unpacked(arguments)
    for i in range(np.uint64(len(out))):
        for s in range(np.uint64(block * BLOCK), np.uint64(min((block + 1) * BLOCK, len(order)))):
            out[i, s] = rows[order[s], i]
    return True


@exact_lane_of
def robust_weights(block: int, arguments: Any) -> bool:
    """Each sample's `robustness` and `weight`, and the block's part of a loss that is linear beyond `scale`."""
    error, expected, importance, emphasis, scale, robustness, weight, costs = unpacked(arguments)
    total, inverse = 0.0, 1 / scale
    for s in range(np.uint64(block * BLOCK), np.uint64(min((block + 1) * BLOCK, len(error)))):
        least = 1 + (expected[s] * inverse) ** 2
        root = np.sqrt(least + (error[s] * inverse) ** 2)
        robustness[s] = importance[s] / root
        weight[s] = robustness[s] * emphasis[s]
        total += 2 * importance[s] * error[s] ** 2 / (root + np.sqrt(least))
    costs[block] = total
    return True
