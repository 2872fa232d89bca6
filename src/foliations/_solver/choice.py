"""Choosing a fit's size: the search from small to large, and the test of a gain on the same pieces of data."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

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


class Lead(NamedTuple, Generic[Fit]):
    """A move that has passed a quick trial."""

    gain: float  # in that trial, beyond what the move must gain
    pursue: Callable[[], Fit | None]  # finishes the fit, and gives None if it is not worth keeping after all


def explore(
    first: Fit,
    tiers: Sequence[Sequence[Move]],
    screened: Callable[[Fit, Move], Lead[Fit] | None],
    score: Callable[[Fit], float],
) -> Fit:
    """Search like `climb`, where a fit can change in several ways.

    The moves of a tier are rivals, and the most promising goes first, so that no other comes in as its stand-in. A
    later tier waits until the earlier ones are spent. `score` is the logarithm of a mean square error.
    """
    best = first
    failed = {move: np.inf for tier in tiers for move in tier}  # the score at which each last brought nothing
    while True:
        hopeful = ([move for move in tier if score(best) < failed[move] - _RETRY_FALL] for tier in tiers)
        moves = next(filter(None, hopeful), None)
        if moves is None:
            return best
        leads = {move: lead for move in moves if (lead := screened(best, move))}
        failed.update({move: score(best) for move in moves if move not in leads})
        for move, lead in sorted(leads.items(), key=lambda pair: -pair[1].gain):
            if (changed := lead.pursue()) is not None:
                best = changed
                break
            failed[move] = score(best)


def surely_positive(gains: Array, errors: float) -> bool:
    """Whether the mean of independent gains lies more than this many standard errors above zero."""
    return bool(gains.mean() > errors * gains.std() / np.sqrt(len(gains)))
