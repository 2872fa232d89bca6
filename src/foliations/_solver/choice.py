"""Choosing a fit's size: the search from small to large, and the test of a gain on the same pieces of data."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from .._types import Array

Fit = TypeVar("Fit")
Size = TypeVar("Size")


def climb(first: Fit, sizes: Iterable[Size], grown: Callable[[Fit, Size], Fit | None]) -> Fit:
    """Each size starts from the fit before it. The search ends at the first that `grown` finds not worth keeping."""
    best = first
    for size in sizes:
        larger = grown(best, size)
        if larger is None:
            break
        best = larger
    return best


def surely_positive(gains: Array, errors: float) -> bool:
    """Whether the mean of independent gains lies more than this many standard errors above zero."""
    return bool(gains.mean() > errors * gains.std() / np.sqrt(len(gains)))
