"""Smooth functions of a mode's radius: cubic splines in its logarithm, on the one grid that the kernels know.

A spline is an array with the coefficients on its first axis. The radius is scaled so that the data end near 1.
"""

from functools import cache

import numpy as np

from .._types import Array
from ..kernels._polar import FIRST, KNOTS, SPACING, spline_values

RADII = np.exp(FIRST + SPACING * np.arange(KNOTS))  # the radii of the knots


@cache
def _interpolation() -> Array:
    matrix = (4 * np.eye(KNOTS) + np.eye(KNOTS, k=1) + np.eye(KNOTS, k=-1)) / 6
    matrix[[0, -1]] = np.eye(KNOTS)[[0, -1]]
    return np.linalg.inv(matrix)


def spline_through(values: Array) -> Array:
    """The spline with these values at `RADII`."""
    return np.tensordot(_interpolation(), values, 1)


def spline_at(spline: Array, radius: Array | float) -> Array:
    """Evaluate a spline at these radii. The radius's axes come first in the result."""
    levels = np.log(np.where(np.isnan(radius), 1.0, np.maximum(radius, 1e-300)))
    table = np.array(spline, complex if np.iscomplexobj(spline) else float, order="C").reshape(KNOTS, -1)
    values = np.empty((levels.size, table.shape[1]), table.dtype)
    spline_values(table.view(float), levels.flatten(), values.view(float))
    return values.reshape(levels.shape + spline.shape[1:])[()]


def spline_slope(spline: Array, radius: Array | float) -> Array:
    """Return a spline's derivatives by the logarithm of the radius, at these radii."""
    free = (np.log(np.nan_to_num(np.maximum(radius, 1e-300), nan=1.0)) - FIRST) / SPACING
    place = np.clip(free, 1, KNOTS - 2 - 1e-9)
    k = place.astype(int)
    t = place - k
    s = 1 + k - place
    weights = np.array([-s * s, t * (3 * t - 4), s * (4 - 3 * s), t * t]) * (free == place) / (2 * SPACING)
    weights = weights.reshape(weights.shape + (1,) * (spline.ndim - 1))
    return sum(weights[i] * spline[k - 1 + i] for i in range(4))  # type: ignore[return-value]


def pairs(values: Array) -> Array:
    """Complex numbers as the kernels take them, with (real, imaginary) on a last axis."""
    return np.stack([values.real, values.imag], -1)


def from_pairs(values: Array) -> Array:
    return np.ascontiguousarray(values, float).view(complex)[..., 0]
