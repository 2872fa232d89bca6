"""Windows that grow. A short orbit forgives a poor start, and its fit then starts a longer one."""

from collections.abc import Iterator

import numpy as np

from .._data.batch import Batch, ranges
from .._types import Array

# The ratio of successive windows. An error in the phase grows with the window, and must stay well below half a turn.
# Empirical (decays, states).
GROWTH = 4
# A window within this factor of the last is not worth a fit of its own. Empirical (decays, states).
_LEAST_GROWTH = 1.5


def next_window(window: int, first: float, last: float) -> int | None:
    """The window length that follows `window`, or None after the last. A `window` of 0 asks for the first."""
    if last < _LEAST_GROWTH * window:
        return None
    longer = GROWTH * window or first
    return int(np.ceil(last if last < _LEAST_GROWTH * longer else longer))


def growing_windows(first: float, last: float) -> Iterator[int]:
    window = next_window(0, first, last)
    while window:
        yield window
        window = next_window(window, first, last)


def split_edges(batch: Batch, longest: int, splits: int) -> Array:
    """The edges of near-equal windows of at most `longest` samples, each then cut by `GROWTH` that many times."""
    counts = -(-batch.lengths // longest) * GROWTH**splits
    firsts = ranges(0 * counts, counts) * np.repeat(batch.lengths, counts) // np.repeat(counts, counts)
    return np.unique(np.r_[np.repeat(batch.edges[:-1], counts) + firsts, len(batch.states)])
