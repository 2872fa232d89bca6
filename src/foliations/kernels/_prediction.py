"""A linear predictor of a signal. Window r holds a constant, then signal[r] and the samples that follow it."""

import numpy as np

from .._types import Array
from ._compile import kernel

_TILE = 128  # windows gathered at once, so that their table stays in the first-level cache. Budget.


@kernel
def window_products(signal: Array, rows: Array, weight: Array, sums: Array) -> None:
    """The lower triangle of sums += weight w w^T, over the windows w at these rows."""
    table = np.empty((len(sums), _TILE))
    for first in range(0, len(rows), _TILE):
        count = min(_TILE, len(rows) - first)
        for s in range(count):
            root = np.sqrt(weight[first + s])
            window = signal[rows[first + s] :]
            table[0, s] = root
            for i in range(np.uint64(len(sums) - 1)):
                table[i + np.uint64(1), s] = root * window[i]
        for i in range(len(sums)):
            for j in range(i + 1):
                left = table[i]
                right = table[j]
                total = 0.0
                for s in range(np.uint64(count)):
                    total += left[s] * right[s]
                sums[i, j] += total


@kernel
def prediction_errors(signal: Array, rows: Array, taps: Array, out: Array) -> None:
    """Set `out` to the absolute error with which `taps` predict each window's last sample from its other entries."""
    order = np.uint64(len(taps) - 1)
    for s in range(len(rows)):
        window = signal[rows[s] :]
        error = window[order] - taps[0]
        for i in range(order):
            error -= taps[i + np.uint64(1)] * window[i]
        out[s] = abs(error)
