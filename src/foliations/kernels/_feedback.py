"""Kernels for linear modes under nonlinear feedback: simulation, and the normal equations of its error.

A point holds the state, the inputs' taps, a 1, and the feedback's forces. `_algebra/feedback.py` describes the tables.
Rows edges[w] to edges[w + 1] - 1 of `points` are window w.
"""

import numpy as np

from .._types import Array
from ._blas import gemm, syrk_of_columns
from ._compile import Share, inner, kernel

RAW, BOUNDED, SOFT, KINK = range(4)  # the kinds of function that turn a direction's value into a variable
STEP, DIRECTION, FORCE = range(3)  # the table that holds an unknown
_CORNER = 0.25  # a bounded variable levels off this fraction of its reach beyond that reach. Empirical (shaker).
# A soft variable's slope at zero, times its reach. The reach is 1.6 times the data's range, so the variable is tanh(2),
# or 96% saturated, where the data end.
_STEEP = 3.2
# The radius of a kink as a fraction of the reach. It gives the model a linear limit. Empirical (shaker).
_ROUNDED = 0.005
_BLOCK = 2**16  # derivatives gathered for one matrix product, so that they stay in the second-level cache. Budget.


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
        for j in range(size, step.shape[1]):
            value += step[i, j] * point[j]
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


@inner
def _combine(factors: Array, rows: Array, count: int, out: Array) -> None:
    """out += factors[:count] @ rows, four rows at a time, since storing `out` is what takes the time."""
    for i in range(0, count - 3, 4):
        a = factors[i]
        b = factors[i + 1]
        c = factors[i + 2]
        d = factors[i + 3]
        first = rows[i]
        second = rows[i + 1]
        third = rows[i + 2]
        fourth = rows[i + 3]
        for p in range(len(out)):
            out[p] += a * first[p] + b * second[p] + c * third[p] + d * fourth[p]
    for i in range(count - count % 4, count):
        a = factors[i]
        first = rows[i]
        for p in range(len(out)):
            out[p] += a * first[p]


@inner
def _advance_derivatives(step: Array, partner: Array, known: int, now: Array, later: Array) -> None:
    """Carry the state's derivatives one step on. Rows of `now` are those of the state and then of the forces."""
    size = len(step)
    for i in range(size):
        j = partner[i]
        out = later[i]
        a = step[i, i]
        b = step[i, j] if j != i else 0.0
        own = now[i]
        other = now[j]
        forced = len(now) > size
        c = step[i, known] if forced else 0.0
        force = now[size if forced else i]
        for p in range(len(out)):
            out[p] = a * own[p] + b * other[p] + c * force[p]
        for f in range(1, len(now) - size):
            c = step[i, known + f]
            force = now[size + f]
            for p in range(len(out)):
                out[p] += c * force[p]


@inner
def _clear(values: Array) -> None:
    for p in range(len(values)):
        values[p] = 0.0


@kernel
def feedback_normal(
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
    output: Array,
    residual: Array,
    used: Array,
    unknowns: Array,
    gram: Array,
    cross: Array,
    starts: Array,
) -> None:
    """Accumulate the normal equations of the simulation error over the `used` samples.

    The columns of J are the signals' derivatives by the window's start and by the `unknowns`, and last the residuals.
    `unknowns` has rows (table, row, column), sorted by table. `output` gives the signals from the state and the forces.

    The lower triangle of gram[lane] += J^T J, and cross[lane, signal] += points^T J, unless that is empty. The start's
    columns of both are moved to starts[window].
    """
    size = len(step)
    known = directions.shape[1]
    width = gram.shape[1]
    signals = len(output)
    inside = output.shape[1]
    regressors = cross.shape[2]
    length = min(max(_BLOCK // (inside * width), 8), 128)
    of_directions = (unknowns[:, 0] < DIRECTION).sum()
    of_forces = (unknowns[:, 0] < FORCE).sum()
    now = np.empty((inside, width))
    later = np.empty((inside, width))
    along = np.empty((len(directions), width))
    block = np.zeros((inside, length * width))
    rows = np.empty((signals, length * width))
    seen = np.zeros((length, regressors))
    residuals = np.zeros((length, signals))
    work = np.empty(2 * len(tree) + 2 * len(variables))
    slopes = np.empty((len(forces), len(directions)))
    for lane in range(*share):
        for window in range(lane, len(edges) - 1, len(gram)):
            filled = 0
            for i in range(size):
                _clear(now[i])
                now[i, i] = 1.0
            for s in range(edges[window], edges[window + 1]):
                point = points[s]
                forces_point(directions, reach, variables, tree, forces, point, work)
                slopes_point(variables, tree, forces, work, slopes)
                for d in range(len(directions)):
                    _clear(along[d])
                    _combine(directions[d], now, size, along[d])
                for p in range(of_directions, of_forces):
                    along[unknowns[p, 1], size + p] += point[unknowns[p, 2]]
                for f in range(len(forces)):
                    _clear(now[size + f])
                    _combine(slopes[f], along, len(directions), now[size + f])
                for p in range(of_forces, len(unknowns)):
                    now[size + unknowns[p, 1], size + p] += work[unknowns[p, 2]]
                if used[s]:
                    for i in range(inside):
                        kept = block[i, filled * width : (filled + 1) * width]
                        row = now[i]
                        for p in range(width):
                            kept[p] = row[p]
                    for k in range(regressors):
                        seen[filled, k] = point[k]
                    for c in range(signals):
                        residuals[filled, c] = residual[s, c]
                    filled += 1
                if filled == length or filled and s + 1 == edges[window + 1]:
                    gemm(output, False, block, False, 0.0, rows)
                    for c in range(signals):
                        own = rows[c].reshape(length, width)[:filled]
                        for t in range(filled):
                            own[t, width - 1] = residuals[t, c]
                        _clear(rows[c, filled * width :])
                        if regressors:
                            gemm(seen[:filled], True, own, False, 1.0, cross[lane, c])
                    syrk_of_columns(rows.reshape(signals * length, width), gram[lane])
                    filled = 0
                _advance_derivatives(step, partner, known, now, later)
                for p in range(of_directions):
                    later[unknowns[p, 1], size + p] += point[unknowns[p, 2]]
                now, later = later, now
            for p in range(width):
                for i in range(min(size, p + 1)):
                    starts[window, i, p] = gram[lane, p, i]
                    gram[lane, p, i] = 0.0
            for c in range(signals):
                for k in range(regressors):
                    for i in range(size):
                        starts[window, i, width + c * regressors + k] = cross[lane, c, k, i]
                        cross[lane, c, k, i] = 0.0
