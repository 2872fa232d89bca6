"""Kernels for linear modes under nonlinear feedback: the forces, their derivatives, and simulation.

A point holds the state, the inputs' taps, a 1, and the feedback's forces. `_algebra/feedback.py` describes the tables.
Rows edges[w] to edges[w + 1] - 1 of `points` are window w.
"""

import numpy as np

from .._types import Array
from ._blas import gemm
from ._compile import Share, inner, kernel

RAW, BOUNDED, SOFT, KINK = range(4)  # the kinds of function that turn a direction's value into a variable
_CORNER = 0.25  # a bounded variable levels off this fraction of its reach beyond that reach. Empirical (shaker).
# A soft variable's slope at zero, times its reach. The reach is 1.6 times the data's range, so the variable is tanh(2),
# or 96% saturated, where the data end.
_STEEP = 3.2
# The radius of a kink as a fraction of the reach. It gives the model a linear limit. Empirical (shaker).
_ROUNDED = 0.005


@inner
def variable_point(kind: int, value: float, reach: float) -> tuple[float, float]:
    """Return the variable of this kind at a direction's value, and its derivative by that value."""
    if kind == SOFT:
        soft = np.tanh(_STEEP * value / reach)
        return soft, _STEEP / reach * (1 - soft * soft)
    slope = 1.0
    if kind != RAW and abs(value) > reach:
        beyond = np.tanh((abs(value) / reach - 1) / _CORNER)
        value = np.copysign(reach * (1 + _CORNER * beyond), value)
        slope = 1 - beyond * beyond
    if kind == KINK:
        size = np.sqrt(value * value + (_ROUNDED * reach) ** 2)
        return size, slope * value / size
    return value, slope


@inner
def forces_point(
    directions: Array, reach: Array, variables: Array, tree: Array, forces: Array, point: Array, work: Array
) -> None:
    """Fill in the point's forces. `work` is left with the monomials, the variables, and the variables' slopes."""
    known = directions.shape[1]
    terms = len(tree)
    count = len(variables)
    for d in range(len(directions)):
        value = 0.0
        for i in range(known):
            value += directions[d, i] * point[i]
        for j in range(count):
            if variables[j, 0] == d:
                work[terms + j], work[terms + count + j] = variable_point(variables[j, 1], value, reach[d])
    work[0] = 1.0
    for m in range(1, terms):
        work[m] = work[tree[m, 0]] * work[terms + tree[m, 1]]
    for f in range(len(forces)):
        value = 0.0
        for m in range(terms):
            value += forces[f, m] * work[m]
        point[known + f] = value


@inner
def step_point(step: Array, partner: Array, point: Array, out: Array) -> None:
    size = len(step)
    for i in range(size):
        value = step[i, i] * point[i] + (step[i, partner[i]] * point[partner[i]] if partner[i] != i else 0.0)
        for j in range(step.shape[1] - size):  # counting from zero lets the compiler load whole vectors
            value += step[i, size + j] * point[size + j]
        out[i] = value


@inner
def slopes_point(variables: Array, tree: Array, forces: Array, work: Array, out: Array) -> None:
    """Set out[force, direction] to the force's derivative by the direction's value, after `forces_point`.

    This is reverse-mode differentiation along the tree of monomials.
    """
    terms = len(tree)
    count = len(variables)
    adjoint = work[terms + 2 * count :]
    for f in range(len(forces)):
        for d in range(out.shape[1]):
            out[f, d] = 0.0
        for m in range(terms):
            adjoint[m] = forces[f, m]
        for m in range(terms - 1, 0, -1):
            parent = tree[m, 0]
            j = tree[m, 1]
            adjoint[parent] += adjoint[m] * work[terms + j]
            out[f, variables[j, 0]] += adjoint[m] * work[parent] * work[terms + count + j]


@kernel
def simulate_windows(
    share: Share,
    step: Array,
    partner: Array,
    directions: Array,
    reach: Array,
    variables: Array,
    tree: Array,
    forces: Array,
    edges: Array,
    points: Array,
) -> None:
    """Fill in each window's states and forces from its first state."""
    work = np.empty(len(tree) + 2 * len(variables))
    for window in range(*share):
        for s in range(edges[window], edges[window + 1]):
            forces_point(directions, reach, variables, tree, forces, points[s], work)
            if s + 1 < edges[window + 1]:
                step_point(step, partner, points[s], points[s + 1])


@kernel
def simulation_error(
    share: Share,
    step: Array,
    partner: Array,
    directions: Array,
    reach: Array,
    variables: Array,
    tree: Array,
    forces: Array,
    edges: Array,
    starts: Array,
    taps: Array,
    output: Array,
    signals: Array,
    points: Array,
    residual: Array,
) -> None:
    """Fill in each window's points from its start and the `taps`, and its residuals while they are in the cache."""
    size = len(step)
    for window in range(*share):
        own = points[edges[window] : edges[window + 1]]
        inputs = taps[edges[window] : edges[window + 1]]
        for i in range(size):
            own[0, i] = starts[window, i]
        for s in range(len(own)):
            for k in range(inputs.shape[1]):
                own[s, size + k] = inputs[s, k]
            own[s, size + inputs.shape[1]] = 1.0
        simulate_windows((window, window + 1), step, partner, directions, reach, variables, tree, forces, edges, points)
        measured = signals[edges[window] : edges[window + 1]].ravel()
        left = residual[edges[window] : edges[window + 1]]
        gemm(own, False, output, True, 0.0, left)
        flat = left.ravel()
        for k in range(len(flat)):
            flat[k] = measured[k] - flat[k]


@kernel
def feedback_at(
    directions: Array,
    reach: Array,
    variables: Array,
    tree: Array,
    forces: Array,
    points: Array,
    terms: Array,
    slopes: Array,
) -> None:
    """Fill in the points' forces, their monomials, and the forces' derivatives by the directions' values."""
    work = np.empty(2 * len(tree) + 2 * len(variables))
    for s in range(len(points)):
        forces_point(directions, reach, variables, tree, forces, points[s], work)
        slopes_point(variables, tree, forces, work, slopes[s])
        for m in range(len(tree)):
            terms[s, m] = work[m]
