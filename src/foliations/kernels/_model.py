"""A fitted model at one point, without allocation, for other people's compiled code.

A model is two tables. `ints` holds (inputs, active, reduced, phases, waves, room for a polynomial, channels,
foliations), then for each polynomial (outputs, variables, monomials, start of its tree, start of its coefficients,
lengths of the hull and of the axes that follow them), then the waves, the foliations' reduced coordinates, and the
trees. `reals` holds the reach, the mean, the projection and the lift, then the coefficients. After the named
polynomials come the encoders, the complement, and the conjugate maps.
With no active coordinates, the tables are those of `_polar_model`, and with `FEEDBACK` those of `_feedback_model`.
"""

import numpy as np

from .._types import Array
from ._compile import inner, kernel
from ._feedback_model import FEEDBACK, advance_feedback, decode_feedback, encode_feedback
from ._hull import FAR, bounded_point
from ._manifold import FOUND, GOING, SEARCH, search_step, size
from ._orbits import solve_point
from ._polar_model import advance_laws, decode_laws, encode_laws
from ._torus import basis_point

OK, EXTRAPOLATED, FAILED = 0, 1, 2
TORUS, FRAME, GRAPH, DECODER, ENCODERS = range(5)
HEADER, ENTRY = 8, 7


@inner
def _basis(ints: Array, phase: Array, work: Array) -> tuple[Array, Array, Array, Array]:
    """The order of the reduced coordinates, then `work` as the basis's values, room for a polynomial, and the rest."""
    phases, waves, count = ints[3], ints[4], 2 * ints[4] + 1
    values, first = work[:count], HEADER + ENTRY * (ENCODERS + 2 * ints[7] + 1)
    basis_point(phase, ints[first : first + waves * phases].reshape(waves, phases), ints[:0].reshape(1, 0), values)
    return ints[first + waves * phases :], values, work[count : count + ints[5]], work[count + ints[5] :]


@inner
def _apply(
    ints: Array, reals: Array, which: int, x: Array, values: Array, room: Array, out: Array, slope: Array
) -> float:
    """One polynomial, with its derivative unless `slope` is empty. Returns the level of x in its hull."""
    entry = ints[HEADER + ENTRY * which :]
    outputs, variables, count, tree, start = entry[0], entry[1], entry[2], entry[3], entry[4]
    stop, rows = start + outputs * len(values) * count, outputs if len(slope) else 0
    links, hull = ints[tree : tree + 2 * count].reshape(count, 2), reals[stop : stop + entry[5]]
    coefficients, wanted = reals[start:stop].reshape(outputs, len(values), count), slope[: rows * variables]
    axes, turned = reals[stop + entry[5] :], variables if entry[6] else 0
    point = room[len(room) - variables :]
    for i in range(variables):
        point[i] = 0.0 if turned else x[i]
        for j in range(turned):
            point[i] += axes[i * turned + j] * x[j]
    level = bounded_point(point, values, links, coefficients, hull, room, out, wanted.reshape(rows, variables))
    for o in range(rows):
        for j in range(turned):
            point[j] = 0.0
            for i in range(turned):
                point[j] += wanted[o * turned + i] * axes[i * turned + j]
        for j in range(turned):
            wanted[o * turned + j] = point[j]
    return level


@inner
def _with_inputs(ints: Array, which: int, x: Array, count: int, phase: Array, rest: Array) -> Array:
    """A driven model's polynomials take its inputs after the state. They come in place of the phases."""
    point = rest[(3 + ints[1]) * ints[1] + SEARCH :]
    for i in range(ints[HEADER + ENTRY * which + 1]):
        point[i] = x[i] if i < count else phase[i - count]
    return point


@inner
def _status(ints: Array, reals: Array, z: Array) -> int:
    distance = size(z, ints[2])
    return OK if distance <= 1.5 * reals[0] else EXTRAPOLATED if distance < np.inf else FAILED


@kernel
def encode(ints: Array, reals: Array, x: Array, phase: Array, work: Array, out: Array) -> int:
    """out = the reduced coordinates of x. Returns 0, or 1 if far outside the supported range, or 2 on failure."""
    channels, active = ints[0], ints[1]
    if active == FEEDBACK:
        return max(EXTRAPOLATED * encode_feedback(ints, reals, x, work, out), _status(ints, reals, out))
    if not active:
        encode_laws(ints, reals, x, phase, work, out)
        return _status(ints, reals, out)
    order, values, room, rest = _basis(ints, phase, work)
    offset, xi, none = rest[:active], rest[active : 2 * active], rest[:0]
    _apply(ints, reals, np.int64(TORUS), x, values, room, offset, none)
    for i in range(active):
        total = -offset[i]
        for j in range(channels):
            total += reals[1 + (1 + i) * channels + j] * (x[j] - reals[1 + j])
        offset[i] = total
    _apply(ints, reals, np.int64(FRAME), offset, values, room, xi, none)
    first, level = 0, 0.0
    for which in range(ENCODERS, ENCODERS + ints[7]):
        level = max(level, _apply(ints, reals, which, xi, values, room, offset[first:], none))
        first += ints[HEADER + ENTRY * which]
    for i in range(ints[2]):
        out[order[i]] = offset[i]
    return max(_status(ints, reals, out), EXTRAPOLATED if level > FAR else OK)


@kernel
def advance(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out = z one step later; they may be the same array. Returns what `encode` does."""
    if ints[1] == FEEDBACK:
        advance_feedback(ints, reals, z, phase, work, out)
        return _status(ints, reals, out)
    if not ints[1]:
        advance_laws(ints, reals, z, out)
        return _status(ints, reals, out)
    order, values, room, rest = _basis(ints, phase, work)
    first, reduced = 0, ints[2]
    for i in range(reduced):
        rest[i] = z[order[i]]
    for which in range(ENCODERS + ints[7] + 1, ENCODERS + 2 * ints[7] + 1):
        point = _with_inputs(ints, which, rest[first:], reduced, phase, rest)
        _apply(ints, reals, which, point, values, room, rest[reduced + first :], rest[:0])
        first += ints[HEADER + ENTRY * which]
    for i in range(reduced):
        out[order[i]] = rest[reduced + i]
    return _status(ints, reals, out)


@inner
def _lift(ints: Array, reals: Array, z: Array, values: Array, room: Array, rest: Array) -> int:
    """The manifold's frame coordinates, into the first `active` entries of `rest`. Returns a status."""
    active, status, bounded, linear = ints[1], GOING, False, True
    xi, value, slope = rest[:active], rest[active : 2 * active], rest[3 * active : (3 + active) * active]
    search = rest[(3 + active) * active : (3 + active) * active + SEARCH]
    for i in range(active):
        xi[i] = np.nan
    for i in range(SEARCH):
        search[i] = 0.0
    while status != FOUND:
        first = 0
        for which in range(ENCODERS, ENCODERS + ints[7] + 1):
            _apply(ints, reals, which, xi, values, room, value[first:], slope[first * active :])
            first += ints[HEADER + ENTRY * which]
            bounded |= ints[HEADER + ENTRY * which + 5] > 0
            linear &= ints[HEADER + ENTRY * which + 2] <= 1 + active
        if status != GOING:  # lost, so one step from the origin gives the linear model's point
            for i in range(active):
                xi[i] = (z[i] if i < len(z) else 0.0) - value[i]
            solve_point(slope.reshape(active, active), xi)
            return EXTRAPOLATED if bounded or linear else FAILED
        status = search_step(z, reals[0], value, slope.reshape(active, active), xi, search)
        for i in range(0 if status in (GOING, FOUND) else active):
            xi[i] = 0.0
    return OK


@kernel
def decode(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out = the point of the manifold at z, or NaN on failure. Returns what `encode` does."""
    inputs, active, reduced, channels = ints[0], ints[1], ints[2], ints[6]
    status = _status(ints, reals, z)
    if active == FEEDBACK:
        decode_feedback(ints, reals, z, phase, work, out)
        return status
    if not active:
        decode_laws(ints, reals, z, phase, work, out)
        return status
    order, values, room, rest = _basis(ints, phase, work)
    xi, state, ordered = rest[:active], rest[active : 2 * active], rest[2 * active : 2 * active + reduced]
    slope, none = rest[3 * active : (3 + active) * active], rest[:0]
    for i in range(reduced):
        ordered[i] = z[order[i]]
    if ints[HEADER + ENTRY * DECODER]:
        _apply(ints, reals, np.int64(DECODER), z, values, room, xi, none)
    else:
        status = max(status, _lift(ints, reals, ordered, values, room, rest))
    for j in range(channels):
        out[j] = np.nan if status == FAILED else 0.0
    if status == FAILED:
        return status
    point = _with_inputs(ints, np.int64(GRAPH), xi, active, phase, rest)
    _apply(ints, reals, np.int64(GRAPH), point, values, room, out, none)
    _apply(ints, reals, np.int64(FRAME), xi, values, room, state, slope)
    solve_point(slope.reshape(active, active), xi)
    _apply(ints, reals, np.int64(TORUS), xi, values, room, state, none)
    for j in range(channels):
        out[j] += reals[1 + j]
        for i in range(active):
            out[j] += reals[1 + (1 + active) * inputs + j * active + i] * (xi[i] + state[i])
    return status
