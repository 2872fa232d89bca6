"""Kernels for a map under measured inputs: simulation, and the normal equations of the simulation error.

One polynomial of (state, inputs) gives the next state, and then the signals. Rows edges[w] to edges[w + 1] - 1 of
`points` are window w, and hold the state and then the inputs.
"""

import numpy as np

from .._types import Array
from ._blas import syrk
from ._compile import Share, exact_inner, exact_kernel, kernel
from ._hull import bounded_point
from ._orbits import evaluate_point, jacobian_point, solve_point

_ESCAPE = 6.0  # states are held within this, where the data have about unit size
_ROWS = 256  # of the Jacobian, in one symmetric product


@kernel
def simulate(share: Share, tree: Array, coefficients: Array, hull: Array, points: Array) -> None:
    """Fill in the states of points[run] from its first row."""
    for run in range(*share):
        size, one = points.shape[2], np.ones(1)
        work, none = np.empty(2 * (len(tree) + size)), np.empty((0, size))
        for k in range(points.shape[1] - 1):
            bounded_point(points[run, k], one, tree, coefficients, hull, work, points[run, k + 1], none)


@exact_inner
def _carry(slope: Array, before: Array, after: Array) -> None:
    """after = slope @ before, for derivatives of the state."""
    for i in range(len(after)):
        for p in range(after.shape[1]):
            after[i, p] = 0.0
        for j in range(len(before)):
            factor = slope[i, j]
            for p in range(after.shape[1]):
                after[i, p] += factor * before[j, p]


@exact_kernel
def follow_windows(
    share: Share,
    signals: Array,
    weight: Array,
    tree: Array,
    coefficients: Array,
    edges: Array,
    rounds: int,
    points: Array,
    miss: Array,
    slope: Array,
) -> None:
    """Move the window's first state in all rounds but one, and fill in its states, misses and slopes."""
    for window in range(*share):
        first, stop, size, one = edges[window], edges[window + 1], slope.shape[2], np.ones(1)
        work, value, full = (
            np.empty(2 * len(tree)),
            np.empty(len(coefficients)),
            np.empty((len(coefficients), points.shape[1])),
        )
        spread, moved = np.empty((size, size)), np.empty((len(coefficients), size))
        normal, shift, best = np.empty((size, size)), np.zeros(size), np.inf
        for iteration in range(rounds):
            total, pull = 0.0, np.zeros(size)
            for i in range(size):
                for j in range(size):
                    spread[i, j], normal[i, j] = 1.0 if i == j else 0.0, 0.0
            for s in range(first, stop):
                evaluate_point(points[s], one, tree, coefficients, work, value)
                jacobian_point(points[s], one, tree, coefficients, work, full)
                for o in range(len(value)):
                    held = (
                        o < size and not abs(value[o]) < _ESCAPE
                    )  # an escaping orbit must cost much, but not overflow
                    value[o] = (_ESCAPE if value[o] > 0 else -_ESCAPE) if held else value[o]
                    for j in range(size):
                        slope[s, o, j] = 0.0 if held else full[o, j]
                _carry(slope[s], spread, moved)
                for c in range(len(weight)):
                    miss[s, c] = signals[s, c] - value[size + c]
                    total += weight[c] * miss[s, c] ** 2
                    for i in range(size):
                        pull[i] += weight[c] * miss[s, c] * moved[size + c, i]
                        for j in range(size):
                            normal[i, j] += weight[c] * moved[size + c, i] * moved[size + c, j]
                for i in range(size if s + 1 < stop else 0):
                    points[s + 1, i] = value[i]
                    for j in range(size):
                        spread[i, j] = moved[i, j]
            if iteration == rounds - 1:
                break
            if total < best:
                best, gain = total, 0.0
                for i in range(size):
                    shift[i] = pull[i]
                    normal[i, i] += 1e-9 * normal[i, i] + total / (stop - first) + 1e-300
                solve_point(normal, shift)
                for i in range(size):
                    gain += shift[i] * pull[i]
                if not gain > 1e-4 * total:
                    break
                for i in range(size):
                    points[first, i] += shift[i]
            else:  # the step was too long
                for i in range(size):
                    points[first, i] -= 0.75 * shift[i]
                    shift[i] *= 0.25


@kernel
def simulation_normal(
    share: Share,
    points: Array,
    miss: Array,
    slope: Array,
    weight: Array,
    tree: Array,
    free: Array,
    edges: Array,
    out: Array,
    starts: Array,
) -> None:
    """The lower triangle of out[lane] += J^T J, and starts[w] = the like for window w's first state against all.

    J's columns are the weighted signals' derivatives by the coefficients `free`, rows (output, monomial), then the
    misses. `starts` has the first state's own columns last.
    """
    for lane in range(*share):
        size, count, width = slope.shape[2], len(free), starts.shape[2]
        spread, moved, features = np.empty((size, width)), np.empty((slope.shape[1], width)), np.empty(len(tree))
        rows, filled = np.zeros((count + 1, _ROWS)), 0
        for window in range(lane, len(edges) - 1, len(out)):
            for i in range(size):
                for p in range(width):
                    spread[i, p] = 1.0 if p == count + 1 + i else 0.0
            for s in range(edges[window], edges[window + 1]):
                features[0] = 1.0
                for j in range(1, len(tree)):
                    features[j] = features[tree[j, 0]] * points[s, tree[j, 1]]
                _carry(slope[s], spread, moved)
                for p in range(count):
                    moved[free[p, 0], p] += features[free[p, 1]]
                for c in range(len(weight)):
                    row, root = moved[size + c], np.sqrt(weight[c])
                    row[count] = miss[s, c]
                    for i in range(size):
                        factor = weight[c] * row[count + 1 + i]
                        for p in range(width):
                            starts[window, i, p] += factor * row[p]
                    for p in range(count + 1):
                        rows[p, filled] = root * row[p]
                    filled += 1
                    if filled == _ROWS:
                        syrk(rows, out[lane])
                        filled = 0
                for i in range(size):
                    for p in range(width):
                        spread[i, p] = moved[i, p]
        for p in range(count + 1):
            for k in range(filled, _ROWS):
                rows[p, k] = 0.0
        syrk(rows, out[lane])
