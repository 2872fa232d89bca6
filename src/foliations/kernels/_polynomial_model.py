"""A model of polynomial foliations at one point, without allocation.

Polynomial k has one part of `ints`, (outputs, variables, basis functions, its tree), and three of `reals`: its
coefficients, its region of validity and its axes. After the named polynomials come the encoders, the complement, the
conjugate maps and their vector fields. One that is absent has no outputs. Under inputs, a polynomial takes the taps
after its state.
"""

import numpy as np

from .._types import Array
from ._compile import inner, kernel
from ._manifold import FOUND, GOING, SEARCH, search_step
from ._orbits import solve_columns, solve_point
from ._region import FAR, bounded_point
from ._tables import (
    CHANNELS,
    EXTRAPOLATED,
    FAILED,
    OK,
    REDUCED,
    STATE,
    add_product,
    fill,
    int_part,
    numbered,
    real_part,
)
from ._torus import basis_point

_SIZES, _WAVES, _ORDER, _FIRST_ENTRY = numbered(4)  # _ORDER: the reduced coordinates, foliation by foliation
_MEAN, _PROJECTION, _LIFT, _EXPANDED, _FIRST_TABLE = numbered(5)  # _EXPANDED: a gauge for each expansion
_ACTIVE, _PHASES, _WAVE_COUNT, _FOLIATIONS, _ROOM, _WIDEST = numbered(6)
_TORUS, _FRAME, _GRAPH, _DECODER, _EXPANSION = numbered(5)
EXPANSIONS = 3  # explicit polynomials for the decoder, on nested regions, at most. Budget.
_ENCODERS = _EXPANSION + EXPANSIONS


@inner
def _prepared(ints: Array, phase: Array, work: Array) -> tuple[Array, Array]:
    """Evaluate the basis into `work`. Returns its values with scratch space for a polynomial, and the rest."""
    sizes = int_part(ints, _SIZES)
    waves = int_part(ints, _WAVES).reshape(sizes[_WAVE_COUNT], sizes[_PHASES])
    basis_point(phase, waves, ints[:0].reshape(1, 0), work)
    stop = 2 * len(waves) + 1 + sizes[_ROOM]
    return work[:stop], work[stop:]


@inner
def _entry(ints: Array, which: int) -> Array:
    return int_part(ints, _FIRST_ENTRY + which)


@kernel
def _apply(ints: Array, reals: Array, which: int, x: Array, basis: Array, out: Array, slope: Array) -> float:
    """Evaluate one polynomial, and its Jacobian by rows unless `slope` is empty.

    Returns the level of x in the polynomial's region of validity.
    """
    entry = _entry(ints, which)
    outputs = entry[0]
    variables = entry[1]
    tree = entry[3:].reshape((len(entry) - 3) // 2, 2)
    coefficients = real_part(ints, reals, _FIRST_TABLE + 3 * which).reshape(outputs, entry[2], len(tree))
    region = real_part(ints, reals, _FIRST_TABLE + 3 * which + 1)
    axes = real_part(ints, reals, _FIRST_TABLE + 3 * which + 2)
    room = basis[2 * int_part(ints, _SIZES)[_WAVE_COUNT] + 1 :]
    rows = outputs if len(slope) else 0
    wanted = slope[: rows * variables].reshape(rows, variables)
    turned = variables if len(axes) else 0
    point = room[len(room) - variables :]
    for i in range(variables):
        point[i] = 0.0 if turned else x[i]
        for j in range(turned):
            point[i] += axes[i * turned + j] * x[j]
    level = bounded_point(point, basis[: entry[2]], tree, coefficients, region, room, out, wanted)
    for o in range(rows):
        for j in range(turned):
            point[j] = 0.0
            for i in range(turned):
                point[j] += wanted[o, i] * axes[i * turned + j]
        for j in range(turned):
            wanted[o, j] = point[j]
    return level


@inner
def _with_taps(ints: Array, which: int, x: Array, taps: Array, point: Array) -> None:
    for i in range(_entry(ints, which)[1]):
        point[i] = x[i] if i < len(x) else taps[i - len(x)]


@kernel
def encode_polynomials(ints: Array, reals: Array, x: Array, phase: Array, work: Array, out: Array, slope: Array) -> int:
    sizes = int_part(ints, _SIZES)
    order = int_part(ints, _ORDER)
    active = sizes[_ACTIVE]
    mean = real_part(ints, reals, _MEAN)
    projection = real_part(ints, reals, _PROJECTION).reshape(active, ints[STATE])
    basis, rest = _prepared(ints, phase, work)
    value = rest[:active]
    xi = rest[active : 2 * active]
    count = active * active if len(slope) else 0
    frame = rest[2 * active : 2 * active + count]
    by_frame = rest[2 * active + count : 2 * active + 2 * count]
    _apply(ints, reals, _TORUS, x, basis, value, rest[:0])
    for i in range(active):
        total = -value[i]
        for j in range(len(mean)):
            total += projection[i, j] * (x[j] - mean[j])
        value[i] = total
    _apply(ints, reals, _FRAME, value, basis, xi, frame)
    first = 0
    level = 0.0
    for which in range(_ENCODERS, _ENCODERS + sizes[_FOLIATIONS]):
        rows = by_frame[first * active :] if count else by_frame
        level = max(level, _apply(ints, reals, which, xi, basis, value[first:], rows))
        first += _entry(ints, which)[0]
    for i in range(len(order)):
        out[order[i]] = value[i]
    for i in range(len(slope)):
        row = xi.reshape(1, active)
        fill(xi, 0.0)
        add_product(by_frame[i * active : (i + 1) * active].reshape(1, active), frame.reshape(active, active), row)
        add_product(row, projection, slope[order[i] : order[i] + 1])
    return EXTRAPOLATED if level > FAR else OK


@kernel
def step_polynomials(
    ints: Array, reals: Array, system: int, z: Array, drive: Array, work: Array, out: Array, column: int, slope: Array
) -> int:
    sizes = int_part(ints, _SIZES)
    order = int_part(ints, _ORDER)
    reduced = len(order)
    basis, rest = _prepared(ints, drive, work)
    ordered = rest[:reduced]
    value = rest[reduced : 2 * reduced]
    point = rest[2 * reduced : 2 * reduced + sizes[_WIDEST]]
    own = rest[2 * reduced + len(point) :] if len(slope) else rest[:0]
    for i in range(reduced):
        ordered[i] = z[order[i]]
    first = 0
    for k in range(sizes[_FOLIATIONS]):
        which = _ENCODERS + (1 + system) * sizes[_FOLIATIONS] + 1 + k
        outputs = _entry(ints, which)[0]
        variables = _entry(ints, which)[1]
        if not outputs:
            return FAILED
        _with_taps(ints, which, ordered[first : first + outputs], drive, point)
        _apply(ints, reals, which, point, basis, value, own)
        for i in range(outputs):
            out[order[first + i]] = value[i]
            for j in range(variables if len(slope) else 0):
                place = (order[first + j] if j < outputs else reduced + j - outputs) - column
                if 0 <= place < slope.shape[1]:
                    slope[order[first + i], place] = own[i * variables + j]
        first += outputs
    return OK


@inner
def _equations(ints: Array, reals: Array, xi: Array, basis: Array, value: Array, slope: Array) -> bool:
    """Evaluate the encoders and the complement, (U, V), with their Jacobian.

    Returns whether they are linear, or turn linear far from the data.
    """
    first = 0
    bounded = False
    linear = True
    for which in range(_ENCODERS, _ENCODERS + int_part(ints, _SIZES)[_FOLIATIONS] + 1):
        _apply(ints, reals, which, xi, basis, value[first:], slope[first * len(xi) :])
        first += _entry(ints, which)[0]
        bounded = bounded or len(real_part(ints, reals, _FIRST_TABLE + 3 * which + 1)) > 0
        linear = linear and len(_entry(ints, which)) <= 5 + 2 * len(xi)
    return bounded or linear


@inner
def _solve_manifold(ints: Array, reals: Array, z: Array, basis: Array, work: Array, xi: Array, slope: Array) -> int:
    """Solve U(xi) = z and V(xi) = 0, equation (33) of arXiv:2403.14514.

    If Newton's method fails, the manifold's tangent stands in.
    """
    order = int_part(ints, _ORDER)
    active = len(xi)
    ordered = work[: len(order)]
    value = work[active : 2 * active]
    flat = work[2 * active : (2 + active) * active]
    matrix = flat.reshape(active, active)
    search = work[(2 + active) * active : (2 + active) * active + SEARCH]
    for i in range(len(order)):
        ordered[i] = z[order[i]]
    fill(xi, np.nan)
    fill(search, 0.0)
    state = GOING
    while state == GOING:
        _equations(ints, reals, xi, basis, value, flat)
        state = search_step(ordered, reals[0], value, matrix, xi, search)
    if state != FOUND:
        fill(xi, 0.0)
    if state == FOUND and not len(slope):
        return OK
    linear_far_out = _equations(ints, reals, xi, basis, value, flat)
    if len(slope):
        fill(slope, 0.0)
        for i in range(len(order)):
            slope[i * len(order) + order[i]] = 1.0
        solve_columns(matrix, slope.reshape(active, len(order)))
    if state == FOUND:
        return OK
    _equations(ints, reals, xi, basis, value, flat)
    for i in range(active):
        xi[i] = (ordered[i] if i < len(order) else 0.0) - value[i]
    solve_point(matrix, xi)
    return EXTRAPOLATED if linear_far_out else FAILED


@inner
def _explicit(ints: Array, reals: Array, z: Array) -> int:
    """Return the number of the cheapest polynomial that gives the manifold at z, or -1 if none does."""
    if _entry(ints, _DECODER)[0]:
        return _DECODER
    gauges = real_part(ints, reals, _EXPANDED)
    reduced = ints[REDUCED]
    for k in range(len(gauges) // reduced):
        level = 0.0
        for i in range(reduced):
            level += (gauges[k * reduced + i] * z[i]) ** 2
        if level <= 1:
            return _EXPANSION + k
    return -1


@kernel
def decode_polynomials(
    ints: Array, reals: Array, z: Array, drive: Array, work: Array, out: Array, column: int, slope: Array
) -> int:
    sizes = int_part(ints, _SIZES)
    active = sizes[_ACTIVE]
    reduced = ints[REDUCED]
    channels = ints[CHANNELS]
    basis, rest = _prepared(ints, drive, work)
    xi = rest[:active]
    count = active * reduced if len(slope) and not column else 0
    by_z = rest[active : active + count]
    rest = rest[active + count :]
    status = OK
    which = _explicit(ints, reals, z)
    if which < 0:
        status = _solve_manifold(ints, reals, z, basis, rest, xi, by_z)
    else:
        _apply(ints, reals, which, z, basis, xi, by_z)
    # The graph gives what the projection dropped.
    point = rest[: sizes[_WIDEST]]
    variables = _entry(ints, _GRAPH)[1]
    rows = _entry(ints, _GRAPH)[0] if len(slope) else 0
    graph = rest[len(point) : len(point) + rows * variables]
    fill(out[:channels], 0.0)
    _with_taps(ints, _GRAPH, xi, drive, point)
    _apply(ints, reals, _GRAPH, point, basis, out, graph)
    if count:
        add_product(graph.reshape(rows, variables), by_z.reshape(active, reduced), slope)
    for c in range(rows if column else 0):
        for j in range(variables - active):
            slope[c, j] = graph[c * variables + active + j]
    # The chart gives the rest.
    frame = rest[len(point) : len(point) + active * active]
    lift = real_part(ints, reals, _LIFT).reshape(channels, active)
    if count:
        _apply(ints, reals, _FRAME, xi, basis, point, frame)
        solve_columns(frame.reshape(active, active), by_z.reshape(active, reduced))
        add_product(lift, by_z.reshape(active, reduced), slope)
    _apply(ints, reals, _FRAME, xi, basis, point, frame)
    solve_point(frame.reshape(active, active), xi)
    _apply(ints, reals, _TORUS, xi, basis, point, rest[:0])
    mean = real_part(ints, reals, _MEAN)
    for c in range(channels):
        out[c] += mean[c]
        for i in range(active):
            out[c] += lift[c, i] * (xi[i] + point[i])
    return status
