"""The orbit of a polynomial map that follows each window best."""

from typing import NamedTuple

import numpy as np

from .._algebra.polynomial import Polynomial
from .._threads import contiguous, launch
from .._types import Array
from ..kernels._shooting import fit_orbits
from ..kernels._simd import PACK


class Shot(NamedTuple):
    z: Array
    slope: Array  # of the map, at each sample
    spread: Array  # the derivative of z by its window's start


def shoot(step: Polynomial, values: Array, u: Array, edges: Array, metric: Array, scale: float, bound: float) -> Shot:
    """Fit an orbit of `step` to the samples u of each window.

    Residuals count in each sample's `metric`, and only linearly beyond `scale`. Orbits are held within `bound`.
    """
    count, size = u.shape
    z = np.empty_like(u, order="C")
    slope, spread = np.empty((2, count, size * size))
    tables = values, step.monomials.tree, contiguous(step.coefficients), contiguous(metric).reshape(count, size * size)
    packs = -(-(len(edges) - 1) // PACK)
    launch(fit_orbits, packs, contiguous(u), *tables, float(scale), float(bound), edges, z, slope, spread)
    return Shot(z, slope.reshape(count, size, size), spread.reshape(count, size, size))
