"""Points of the manifold, U = z and V = 0: Newton's method with continuation from the torus.

This solves equation (33) of arXiv:2403.14514. The caller evaluates (U, V), so that any encoder will do. The state of a
search is a row (stages, stage, iteration, size of the last step).
"""

import numpy as np

from .._types import Array
from ._compile import exact_inner, kernel
from ._orbits import solve_point

SEARCH = 4  # numbers in the state of a search, as listed above
GOING, FOUND, LOST = range(3)
_ITERATIONS = 10  # Newton steps in one stage of the continuation, at most. Budget.
# Stages of the coarse continuation for each multiple of `reach` in |z|. Empirical (states).
_COARSE = 3
_FINER = 6  # the fine continuation has this many times as many stages. Empirical (states).
# The last stage ends at a Newton step below this share of |xi|, which leaves about its square. Empirical (states).
_TOLERANCE = 1e-9
_STAGE_TOLERANCE = 1e-2  # the same for an earlier stage, which only gives a start. Empirical (states).
_LEAST_SIZE = 1e-3  # added to |xi| in those tests, since the data have unit size. Empirical (states).
_MOST_MULTIPLES = 4.0  # multiples of `reach` beyond which the stages grow no more in number. Budget.
_HOPELESS = 100  # multiples of `reach` from which no continuation is tried. Empirical (states).


@exact_inner
def size(vector: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += vector[i] * vector[i]
    return np.sqrt(total)


@exact_inner
def search_step(z: Array, reach: float, value: Array, slope: Array, xi: Array, search: Array) -> int:
    """Take one Newton step on xi, and return GOING, FOUND or LOST.

    `value` and `slope` are (U, V) at xi and its derivative, and are overwritten. `search` starts as zeros. The search
    tries xi as a guess, which must be NaN if there is none, then a coarse continuation, then a fine one.
    """
    stages = search[0]
    stage = search[1]
    for i in range(len(z)):
        value[i] -= z[i] * (stage + 1) / (stages + 1)
    solve_point(slope, value)
    for i in range(len(xi)):
        xi[i] -= value[i]
    step = size(value, len(xi))
    if step <= (_TOLERANCE if stage == stages else _STAGE_TOLERANCE) * (size(xi, len(xi)) + _LEAST_SIZE):
        search[1] = stage + 1
        search[2] = 0
        return FOUND if stage == stages else GOING
    # A step that grows is heading for another solution branch, or for none.
    if search[2] < _ITERATIONS and step < (search[3] if search[2] else np.inf):
        search[2] = search[2] + 1
        search[3] = step
        return GOING
    distance = size(z, len(z)) / reach
    coarse = np.floor(_COARSE * min(distance, _MOST_MULTIPLES)) + 1
    fine = coarse * _FINER
    if stages >= fine or not distance < _HOPELESS:
        return LOST
    search[0] = coarse if stages < coarse else fine
    search[1] = 0
    search[2] = 0
    for i in range(len(xi)):
        xi[i] = 0.0
    return GOING


@kernel
def search_steps(z: Array, reach: float, value: Array, slope: Array, xi: Array, search: Array, out: Array) -> None:
    """Apply `search_step` to every row, and write each status to `out`."""
    for s in range(len(z)):
        out[s] = search_step(z[s], reach, value[s], slope[s], xi[s], search[s])
