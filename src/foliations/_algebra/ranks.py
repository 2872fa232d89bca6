"""Order statistics of one row of numbers.

They equal NumPy's, which select several ranks at once and so miss its vectorised selection: several times slower.
"""

import numpy as np

from .._types import Array


def quantile(values: Array, share: float) -> float:
    place = share * (len(values) - 1)
    if not 0 <= place < len(values) - 1:
        return float(np.quantile(values, share))
    rank = int(place)
    parted = np.partition(values, rank)
    # a NaN sorts last, and spreads
    low = float(parted[rank])
    high = float(parted[rank + 1 :].min())
    return low + (place - rank) * (high - low) if place > rank and high != low or np.isnan(high) else low


def median(values: Array) -> float:
    return quantile(values, 0.5)


def medians(rows: Array) -> Array:
    return np.array([median(row) for row in rows])
