"""When a backbone counts as right, and the reasons why it may not be."""

from dataclasses import dataclass

import numpy as np

from .._algebra.radial import pairs
from .._types import Array

TOLERANCE = np.array([0.1, 2e-3])  # of the decay rate and of the frequency: a backbone within these is right


@dataclass(frozen=True)
class Doubt:
    """Why a mode's backbone cannot be trusted between two radii of its reduced coordinates."""

    mode: int
    low: float
    high: float
    reason: str


def tolerance(rate: Array) -> Array:
    """(points, 2): how far the real and the imaginary part of each rate may be off."""
    size = np.abs(pairs(rate))
    size[:, 0] = np.maximum(size[:, 0], np.median(size[:, 0]) / 3 if len(size) else 0.0)  # a decay may pass through 0
    allowed = TOLERANCE * size + 1e-300
    # A mode that is heavily damped throughout has a broad peak, which fixes its frequency no better than its width.
    allowed[:, 1] = np.maximum(allowed[:, 1], allowed[:, 0].min() if len(size) else 0.0)
    return allowed
