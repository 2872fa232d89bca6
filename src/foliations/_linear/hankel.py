"""The Gram matrix of all windows of successive samples, which is all that a subspace fit needs of the data."""

from collections.abc import Iterable

import numpy as np

from .._threads import lanes, launch
from .._types import Array
from .._work import worked
from ..kernels._gram import LAGS_AT_ONCE, lagged_products

_CHUNK = 1024  # samples at a time, so that a dozen channels stay in the second-level cache. Budget.


def hankel_gram(runs: Iterable[Array], channels: int, length: int) -> Array:
    """The sum of w w^T over every window w of `length` samples in runs (channels, time). Channels vary fastest in w.

    Only the first block row is a sum over all samples. Each further one differs from it by the ends of the runs.
    """
    size = length * channels
    first_row = np.zeros((channels, channels, length))
    ends = np.zeros((size - channels,) * 2)
    for run in runs:
        count = run.shape[1] - length + 1
        if count > 0:
            first_row += _first_row(run, count, length)
            head = run[:, : length - 1].T.ravel()
            tail = run[:, count:].T.ravel()
            ends += np.c_[tail, head] @ np.c_[tail, -head].T
            worked(run.size + ends.size)
    gram = np.zeros((size, size))
    gram[:channels] = first_row.transpose(0, 2, 1).reshape(channels, size)
    gram[:, :channels] = gram[:channels].T
    for row in range(channels, size, channels):
        above = slice(row - channels, row)
        gram[row : row + channels, channels:] = gram[above, :-channels] + ends[above]
    return gram


def _first_row(run: Array, count: int, length: int) -> Array:
    lags = -(-length // LAGS_AT_ONCE) * LAGS_AT_ONCE
    padded = np.zeros((len(run), count + lags))
    padded[:, : run.shape[1]] = run
    firsts = np.arange(0, count, _CHUNK)
    chunks = np.c_[firsts, np.minimum(firsts + _CHUNK, count)]
    sums = np.zeros((lanes(count, 4 * _CHUNK, 8 * lags * len(run) ** 2), len(run), len(run), lags))
    launch(lagged_products, len(sums), padded, chunks, sums)
    return sums.sum(0)[..., :length]
