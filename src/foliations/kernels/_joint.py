"""Kernels for the orbits of one map of the whole state, and for their derivatives.

Rows edges[w] to edges[w + 1] - 1 are consecutive states of window w. slope[s] is the map's derivative at row s.
"""

import numpy as np

from .._types import Array
from ._compile import Share, exact_kernel, kernel
from ._orbits import evaluate_point


@kernel
def follow_orbits(share: Share, tree: Array, coefficients: Array, bound: float, edges: Array, z: Array) -> None:
    """Fill each window from its first row. An orbit that passes `bound` has diverged, and is NaN from there on."""
    work = np.empty(len(tree))
    one = np.ones(1)
    for window in range(*share):
        for s in range(edges[window], edges[window + 1] - 1):
            evaluate_point(z[s], one, tree, coefficients, work, z[s + 1])
            for i in range(z.shape[1]):
                if not abs(z[s + 1, i]) < bound:
                    z[s + 1, i] = np.nan


@exact_kernel
def carry_forward(share: Share, slope: Array, edges: Array, change: Array) -> None:
    """Turn a perturbation that is added to each state into the orbit's linearised change there, in place."""
    size = change.shape[1]
    for window in range(*share):
        for s in range(edges[window], edges[window + 1] - 1):
            for i in range(size):
                total = change[s + 1, i]
                for j in range(size):
                    total += slope[s, i, j] * change[s, j]
                change[s + 1, i] = total


@exact_kernel
def carry_back(share: Share, slope: Array, edges: Array, cotangent: Array) -> None:
    """Apply the transpose of `carry_forward`, also in place."""
    size = cotangent.shape[1]
    for window in range(*share):
        for s in range(edges[window + 1] - 2, edges[window] - 1, -1):
            for j in range(size):
                total = cotangent[s, j]
                for i in range(size):
                    total += slope[s, i, j] * cotangent[s + 1, i]
                cotangent[s, j] = total


@exact_kernel
def start_derivatives(share: Share, slope: Array, edges: Array, rows: Array, normal: Array) -> None:
    """rows[s, j] = the derivative of state s by coordinate j of its start, and normal[w] = their normal matrix."""
    size = rows.shape[1]
    for window in range(*share):
        for j in range(size):
            for i in range(size):
                rows[edges[window], j, i] = normal[window, j, i] = 1.0 if i == j else 0.0
        for s in range(edges[window], edges[window + 1] - 1):
            for j in range(size):
                for i in range(size):
                    total = 0.0
                    for n in range(size):
                        total += slope[s, i, n] * rows[s, j, n]
                    rows[s + 1, j, i] = total
                for k in range(j + 1):
                    total = normal[window, j, k]
                    for i in range(size):
                        total += rows[s + 1, j, i] * rows[s + 1, k, i]
                    normal[window, j, k] = normal[window, k, j] = total


@exact_kernel
def remove_starts(share: Share, rows: Array, inverse: Array, edges: Array, residual: Array, shifts: Array) -> None:
    """Set shifts[w] to the change of window w's start that best explains `residual`, and subtract its effect.

    `rows` come from `start_derivatives`, and `inverse` is the inverse of their normal matrix.
    """
    size = residual.shape[1]
    right_side = np.empty(size)
    for window in range(*share):
        for j in range(size):
            right_side[j] = shifts[window, j] = 0.0
        for s in range(edges[window], edges[window + 1]):
            for j in range(size):
                for i in range(size):
                    right_side[j] += rows[s, j, i] * residual[s, i]
        for j in range(size):
            for i in range(size):
                shifts[window, j] += inverse[window, j, i] * right_side[i]
        for s in range(edges[window], edges[window + 1]):
            for j in range(size):
                for i in range(size):
                    residual[s, i] -= rows[s, j, i] * shifts[window, j]


@kernel
def sensitivities(share: Share, z: Array, slope: Array, tree: Array, rows: Array, groups: Array, out: Array) -> None:
    """out[k] = the derivative of z[rows[k]] by the map's coefficients (output, monomial), then by its window's start.

    rows[groups[w] : groups[w + 1]] lie in window w, and begin with its first. Between two of them the orbit is walked
    backwards, which costs a factor of the dimension less than carrying every derivative along.
    """
    size = z.shape[1]
    count = len(tree)
    features = np.ones(count)
    carried = np.empty((size, size))
    before = np.empty((size, size))
    for window in range(*share):
        for k in range(groups[window], groups[window + 1]):
            for i in range(size):
                for p in range(out.shape[2]):
                    out[k, i, p] = 0.0
                for j in range(size):
                    carried[i, j] = 1.0 if i == j else 0.0
            if k == groups[window]:
                for i in range(size):
                    out[k, i, size * count + i] = 1.0
                continue
            for s in range(rows[k] - 1, rows[k - 1] - 1, -1):
                for m in range(1, count):
                    features[m] = features[tree[m, 0]] * z[s, tree[m, 1]]
                for i in range(size):
                    for j in range(size):
                        factor = carried[i, j]
                        target = out[k, i, j * count : (j + 1) * count]
                        before[i, j] = factor
                        for m in range(count):
                            target[m] += factor * features[m]
                    for j in range(size):
                        total = 0.0
                        for n in range(size):
                            total += before[i, n] * slope[s, n, j]
                        carried[i, j] = total
            for i in range(size):
                for j in range(size):
                    factor = carried[i, j]
                    source = out[k - 1, j]
                    target = out[k, i]
                    for p in range(len(target)):
                        target[p] += factor * source[p]
