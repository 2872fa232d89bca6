"""When a backbone counts as right, and the reasons why it may not be."""

from dataclasses import dataclass

import numpy as np

from .._algebra.radial import pairs
from .._types import Array

# A backbone counts as right within these shares of its decay rate and of its frequency. Empirical (decays, plates).
TOLERANCE = np.array([0.1, 2e-3])
# A decay rate counts as at least the median over this, as it may pass through 0. Empirical (decays, plates).
_MEDIAN_DIVISOR = 3


@dataclass(frozen=True)
class Doubt:
    """Why a mode's backbone cannot be trusted between two radii of its reduced coordinates."""

    mode: int
    low: float
    high: float
    reason: str


def tolerance(rate: Array) -> Array:
    """Return how far the real and the imaginary part of each rate may be off, as (points, 2)."""
    size = np.abs(pairs(rate))
    size[:, 0] = np.maximum(size[:, 0], np.median(size[:, 0]) / _MEDIAN_DIVISOR if len(size) else 0.0)
    allowed = TOLERANCE * size + 1e-300
    # A mode that is heavily damped throughout has a broad peak, which fixes its frequency no better than its width.
    allowed[:, 1] = np.maximum(allowed[:, 1], allowed[:, 0].min() if len(size) else 0.0)
    return allowed
