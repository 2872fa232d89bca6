"""A polynomial that gives way to its linear part outside its region of validity, at one point and without allocation.

The table of a region holds the bound on the nonlinear part, then the rows of the gauge, a matrix with |gauge @ x| <= 1
inside the region. That norm is the level of x. An empty table leaves the polynomial alone. `_algebra/region.py` has the
formulas.
"""

import numpy as np

from .._types import Array
from ._compile import Share, exact_inner, kernel
from ._orbits import evaluate_point, jacobian_point

# A polynomial is evaluated at most this fraction beyond its region, and its nonlinear part may exceed that on the data
# by the same fraction. Empirical (states).
EDGE = 0.1
FADE = 0.5  # half of the nonlinear part is left at this fraction beyond the region. Empirical (states).
# The level from which a point counts as outside; unseen runs like the data stay below it. Empirical (states).
FAR = 1.25


@exact_inner
def level_of(region: Array, x: Array, size: int, out: Array) -> float:
    """Return the level |gauge @ x|, and leave gauge^T gauge x in `out`."""
    total = 0.0
    for i in range(size):
        out[i] = 0.0
    for i in range(size if len(region) else 0):
        row = 0.0
        for j in range(size):
            row += region[1 + i * size + j] * x[j]
        total += row * row
        for j in range(size):
            out[j] += row * region[1 + i * size + j]
    return np.sqrt(total)


@exact_inner
def bounded_point(
    x: Array, basis: Array, tree: Array, coefficients: Array, region: Array, work: Array, out: Array, slope: Array
) -> float:
    """Evaluate the bounded polynomial into `out`, and its Jacobian into `slope` if that has rows.

    Returns the level of x. `work` needs two entries for each monomial and each variable.
    """
    size = slope.shape[1]
    count = len(tree)
    near = work[2 * count : 2 * count + size]
    normal = work[2 * count + size : 2 * (count + size)]
    found = level_of(region, x, size, normal)
    level = max(found, 1.0)
    bend = np.tanh((level - 1) / EDGE)
    fade = 1 / (1 + ((level - 1) / FADE) ** 4)
    shrink = (1 + EDGE * bend) / level
    gain = fade / shrink**2
    of_shrink = (1 - bend**2 - shrink) / level
    of_gain = -gain * (2 * of_shrink / shrink + 4 * fade * (level - 1) ** 3 / FADE**4)
    for j in range(size):
        near[j] = shrink * x[j]
    evaluate_point(near, basis, tree, coefficients, work, out)
    if len(slope):
        jacobian_point(near, basis, tree, coefficients, work, slope)
    for o in range(len(coefficients) if len(region) else 0):
        constant = linear = along = 0.0
        for h in range(len(basis)):
            constant += coefficients[o, h, 0] * basis[h]
        for j in range(size):
            near[j] = 0.0
            for h in range(len(basis)):
                near[j] += coefficients[o, h, 1 + j] * basis[h]
            linear += near[j] * x[j]
        nonlinear = out[o] - constant - shrink * linear
        excess = np.tanh(max(abs(gain * nonlinear) / region[0] - 1, 0.0) / EDGE)
        out[o] = (
            constant
            + linear
            + (np.copysign(region[0] * (1 + EDGE * excess), nonlinear) if excess else gain * nonlinear)
        )
        for j in range(size if len(slope) else 0):
            along += (slope[o, j] - near[j]) * x[j]
        outward = (of_gain * nonlinear + gain * of_shrink * along) / level
        for j in range(size if len(slope) else 0):
            slope[o, j] = near[j] + (1 - excess**2) * (gain * shrink * (slope[o, j] - near[j]) + outward * normal[j])
    return found


@kernel
def iterate(share: Share, basis: Array, tree: Array, coefficients: Array, region: Array, z: Array) -> None:
    """Fill the orbit z[run] from its first row. `basis` has a row for each run and time."""
    for run in range(*share):
        work = np.empty(2 * (len(tree) + z.shape[2]))
        none = np.empty((0, z.shape[2]))
        length = z.shape[1]
        for k in range(length - 1):
            bounded_point(z[run, k], basis[run * length + k], tree, coefficients, region, work, z[run, k + 1], none)
