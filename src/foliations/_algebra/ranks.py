"""Order statistics of one row of numbers.

They equal NumPy's. Those are several times slower, because selecting several ranks at once is not vectorised.
"""

import numpy as np

from .._types import Array

_SAMPLE = 1024  # values that are sorted to bracket a rank. Budget.
_MARGIN = 48  # places on each side of the rank in that sample: three standard deviations, 3 sqrt(1024 / 4), at most
_LEAST_STRIDE = 8  # for fewer than this many times those values, a bracket saves nothing. Budget.


def quantile(values: Array, share: float) -> float:
    place = share * (len(values) - 1)
    if not 0 <= place < len(values) - 1:
        return float(np.quantile(values, share))
    rank = int(place)
    near, below = _around(values, rank)
    parted = np.partition(near, rank - below)
    low = float(parted[rank - below])
    high = float(parted[rank - below + 1 :].min())  # a NaN sorts last, and so reaches the result
    if (place > rank and high != low) or np.isnan(high):
        return low + (place - rank) * (high - low)
    return low


def _around(values: Array, rank: int) -> tuple[Array, int]:
    """Returns values among which are those of this rank and the next, and how many smaller ones were left out.

    A sample brackets the rank, as in the method of Floyd and Rivest (1975). NaNs are always kept.
    """
    stride = len(values) // _SAMPLE | 1
    if stride < _LEAST_STRIDE:
        return values, 0
    sample = np.sort(values[::stride])
    place = rank // stride
    smaller = values < (sample[place - _MARGIN] if place >= _MARGIN else -np.inf)
    larger = values > (sample[place + _MARGIN] if place + _MARGIN < len(sample) else np.inf)
    near = values.compress(~(smaller | larger))
    below = int(np.count_nonzero(smaller))
    return (near, below) if below <= rank < below + len(near) - 1 else (values, 0)


def median(values: Array) -> float:
    return quantile(values, 0.5)


def medians(rows: Array) -> Array:
    return np.array([median(row) for row in rows])
