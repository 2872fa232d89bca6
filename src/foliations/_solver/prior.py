"""Gaussian priors that are learned from the data: one variance for each group of like unknowns."""

import numpy as np

from .._types import Array

WIDEST = 1e4  # the variance that leaves an unknown to the data alone, which have unit size
_FASTEST = 100.0  # fall of a variance in one update, since the unknowns have not yet followed the last one
_SEEN = 1e-2  # unknowns' worth of information, below which a group is not shrunk further, so that it can come back


def evidence_variances(member: Array, squares: Array, determined: Array, before: Array) -> Array:
    """One round of MacKay's fixed point for the variances that maximise the evidence.

    `member` gives each unknown's group, and `determined` how far the data fix it, as opposed to the penalty.
    """
    counts = np.maximum(np.bincount(member.ravel(), determined.ravel()), 1e-9)
    update = np.clip(np.bincount(member.ravel(), squares.ravel()) / counts, before / _FASTEST, WIDEST)
    return np.where(counts < _SEEN, np.maximum(update, before), update)
