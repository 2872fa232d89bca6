"""Points of the manifold, U = z and V = 0: Newton's method with continuation from the torus.

The caller evaluates (U, V), so that any encoder will do. A search is a row (stages, stage, iteration, last step).
"""

import numpy as np

from .._types import Array
from ._compile import exact_inner, kernel
from ._orbits import solve_point

SEARCH = 4
GOING, FOUND, LOST = range(3)
_ITERATIONS = 10
_COARSE = 3  # stages for each reach of distance, up to four reaches
_FINER = 6  # times as many in the last attempt


@exact_inner
def size(vector: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += vector[i] * vector[i]
    return np.sqrt(total)


@exact_inner
def search_step(z: Array, reach: float, value: Array, slope: Array, xi: Array, search: Array) -> int:
    """Move xi, given (U, V) there and its derivative, which are overwritten. A search starts as zeros.

    It tries xi as a guess, which must be NaN if there is none, then a coarse continuation, then a fine one.
    """
    stages = search[0]
    stage = search[1]
    for i in range(len(z)):
        value[i] -= z[i] * (stage + 1) / (stages + 1)
    solve_point(slope, value)
    for i in range(len(xi)):
        xi[i] -= value[i]
    step = size(value, len(xi))
    if step <= (1e-9 if stage == stages else 1e-2) * (size(xi, len(xi)) + 1e-3):
        search[1] = stage + 1
        search[2] = 0
        return FOUND if stage == stages else GOING
    # A step that grows is heading for another sheet of the polynomials, or for none.
    if search[2] < _ITERATIONS and step < (search[3] if search[2] else np.inf):
        search[2] = search[2] + 1
        search[3] = step
        return GOING
    distance = size(z, len(z)) / reach
    coarse = np.floor(_COARSE * min(distance, 4.0)) + 1
    fine = coarse * _FINER
    if stages >= fine or not distance < 100:
        return LOST
    search[0] = coarse if stages < coarse else fine
    search[1] = 0
    search[2] = 0
    for i in range(len(xi)):
        xi[i] = 0.0
    return GOING


@kernel
def search_steps(z: Array, reach: float, value: Array, slope: Array, xi: Array, search: Array, out: Array) -> None:
    """`search_step` for every row."""
    for s in range(len(z)):
        out[s] = search_step(z[s], reach, value[s], slope[s], xi[s], search[s])
