"""Smooth functions of a mode's radius: cubic splines in its logarithm, on the one grid that the kernels know.

A spline is an array with the coefficients on its first axis. The radius is scaled so that the data end near 1.
"""

from functools import cache

import numpy as np

from .._types import Array
from ..kernels._polar import FIRST, KNOTS, SPACING

RADII = np.exp(FIRST + SPACING * np.arange(KNOTS))


@cache
def _interpolation() -> Array:
    matrix = (4 * np.eye(KNOTS) + np.eye(KNOTS, k=1) + np.eye(KNOTS, k=-1)) / 6
    matrix[[0, -1]] = np.eye(KNOTS)[[0, -1]]
    return np.linalg.inv(matrix)


def spline_through(values: Array) -> Array:
    """The spline with these values at `RADII`."""
    return np.tensordot(_interpolation(), values, 1)


def spline_at(spline: Array, radius: Array | float, derivative: bool = False) -> Array:
    """Values, or derivatives by the logarithm of the radius, with the radius's axes first."""
    free = (np.log(np.nan_to_num(np.maximum(radius, 1e-300), nan=1.0)) - FIRST) / SPACING
    place = np.clip(free, 1, KNOTS - 2 - 1e-9)
    k = place.astype(int)
    t, s = place - k, 1 + k - place
    if derivative:
        weights = np.array([-s * s, t * (3 * t - 4), s * (4 - 3 * s), t * t]) * (free == place) / (2 * SPACING)
    else:
        weights = np.array([s**3, 4 - 6 * t * t + 3 * t**3, 4 - 6 * s * s + 3 * s**3, t**3]) / 6
    weights = weights.reshape(weights.shape + (1,) * (spline.ndim - 1))
    return sum(weights[i] * spline[k - 1 + i] for i in range(4))  # type: ignore[return-value]


def pairs(values: Array) -> Array:
    """Complex numbers as the kernels take them, with (real, imaginary) on a last axis."""
    return np.stack([values.real, values.imag], -1)


def from_pairs(values: Array) -> Array:
    return np.ascontiguousarray(values, float).view(complex)[..., 0]
