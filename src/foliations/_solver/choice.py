"""Choosing a fit's size: the search from small to large, and the test of a gain on the same pieces of data."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from .._types import Array

Fit = TypeVar("Fit")
Size = TypeVar("Size")
Move = TypeVar("Move")

# A move that failed is tried again once the log of the mean square error has fallen by this much. Empirical (shaker).
_RETRY_FALL = 0.4


def climb(first: Fit, sizes: Iterable[Size], grown: Callable[[Fit, Size], Fit | None]) -> Fit:
    """Each size starts from the fit before it. The search ends at the first that `grown` finds not worth keeping."""
    best = first
    for size in sizes:
        larger = grown(best, size)
        if larger is None:
            break
        best = larger
    return best


def explore(
    first: Fit, tiers: Sequence[Sequence[Move]], moved: Callable[[Fit, Move], Fit | None], score: Callable[[Fit], float]
) -> Fit:
    """Search like `climb`, where a fit can grow in several ways.

    A later tier of moves waits until the earlier ones are spent. `score` is the logarithm of a mean square error.
    """
    best = first
    failed = {move: np.inf for tier in tiers for move in tier}  # the score at which each last brought nothing
    while True:
        hopeful = ([move for move in tier if score(best) < failed[move] - _RETRY_FALL] for tier in tiers)
        moves = next(filter(None, hopeful), None)
        if moves is None:
            return best
        for move in moves:
            larger = moved(best, move)
            if larger is None:
                failed[move] = score(best)
            else:
                best = larger


def surely_positive(gains: Array, errors: float) -> bool:
    """Whether the mean of independent gains lies more than this many standard errors above zero."""
    return bool(gains.mean() > errors * gains.std() / np.sqrt(len(gains)))
