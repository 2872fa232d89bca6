"""Choosing between fits by their errors on the same pieces of data."""

import numpy as np

from .._types import Array


def surely_positive(gains: Array, errors: float) -> bool:
    """Whether the mean of independent gains lies more than this many standard errors above zero."""
    return bool(gains.mean() > errors * gains.std() / np.sqrt(len(gains)))
