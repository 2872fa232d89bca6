"""Order statistics of one row of numbers.

They equal NumPy's. Those are several times slower, because selecting several ranks at once is not vectorised.
"""

import numpy as np

from .._types import Array


def quantile(values: Array, share: float) -> float:
    place = share * (len(values) - 1)
    if not 0 <= place < len(values) - 1:
        return float(np.quantile(values, share))
    rank = int(place)
    parted = np.partition(values, rank)
    low = float(parted[rank])
    high = float(parted[rank + 1 :].min())  # a NaN sorts last, and so reaches the result
    if (place > rank and high != low) or np.isnan(high):
        return low + (place - rank) * (high - low)
    return low


def median(values: Array) -> float:
    return quantile(values, 0.5)


def medians(rows: Array) -> Array:
    return np.array([median(row) for row in rows])
