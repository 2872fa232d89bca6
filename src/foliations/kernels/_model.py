"""A fitted model at one point, without allocation, for other people's compiled code.

A model is two tables. `ints` holds (inputs, active, reduced, phases, waves, largest polynomial, channels), then
for each polynomial (outputs, monomials, start of its tree, start of its coefficients), then the waves and the
trees. `reals` holds the reach, the mean, the projection and the lift, then the coefficients.
With no active coordinates, the tables are those of `_polar_model`.
"""

import numpy as np

from .._types import Array
from ._compile import inner, serial
from ._manifold import FOUND, GOING, SEARCH, search_step, size
from ._orbits import evaluate_point, jacobian_point, solve_point
from ._polar_model import advance_laws, decode_laws, encode_laws
from ._torus import basis_point

OK, EXTRAPOLATED, FAILED = 0, 1, 2
TORUS, FRAME, GRAPH, ENCODER, MAP, COMPLEMENT, DECODER = range(7)
HEADER = 7 + 4 * 7


@inner
def _basis(ints: Array, phase: Array, work: Array) -> tuple[Array, Array, Array]:
    """Split `work` into the basis's values, room for monomials, and the rest."""
    phases, waves, count = ints[3], ints[4], 2 * ints[4] + 1
    values = work[:count]
    basis_point(phase, ints[HEADER : HEADER + waves * phases].reshape(waves, phases), ints[:0].reshape(1, 0), values)
    return values, work[count : count + 2 * ints[5]], work[count + 2 * ints[5] :]


@inner
def _part(ints: Array, reals: Array, which: int) -> tuple[Array, Array]:
    outputs, count, tree, start = ints[7 + 4 * which], ints[8 + 4 * which], ints[9 + 4 * which], ints[10 + 4 * which]
    functions = 2 * ints[4] + 1
    coefficients = reals[start : start + outputs * functions * count].reshape(outputs, functions, count)
    return ints[tree : tree + 2 * count].reshape(count, 2), coefficients


@inner
def _apply(ints: Array, reals: Array, which: int, x: Array, values: Array, room: Array, out: Array) -> None:
    tree, coefficients = _part(ints, reals, which)
    evaluate_point(x, values, tree, coefficients, room, out)


@inner
def _status(ints: Array, reals: Array, z: Array) -> int:
    distance = size(z, ints[2])
    return OK if distance <= 1.5 * reals[0] else EXTRAPOLATED if distance < np.inf else FAILED


@serial
def encode(ints: Array, reals: Array, x: Array, phase: Array, work: Array, out: Array) -> int:
    """out = the reduced coordinates of x. Returns 0, or 1 if far outside the supported range, or 2 on failure."""
    channels, active = ints[0], ints[1]
    if not active:
        encode_laws(ints, reals, x, phase, work, out)
        return _status(ints, reals, out)
    values, room, rest = _basis(ints, phase, work)
    offset, xi = rest[:active], rest[active : 2 * active]
    _apply(ints, reals, np.int64(TORUS), x, values, room, offset)
    for i in range(active):
        total = -offset[i]
        for j in range(channels):
            total += reals[1 + (1 + i) * channels + j] * (x[j] - reals[1 + j])
        offset[i] = total
    _apply(ints, reals, np.int64(FRAME), offset, values, room, xi)
    _apply(ints, reals, np.int64(ENCODER), xi, values, room, out)
    return _status(ints, reals, out)


@serial
def advance(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out = z one step later; they may be the same array. Returns what `encode` does."""
    if ints[1]:
        values, room, _ = _basis(ints, phase, work)
        _apply(ints, reals, np.int64(MAP), z, values, room, out)
    else:
        advance_laws(ints, reals, z, out)
    return _status(ints, reals, out)


@inner
def _lift(ints: Array, reals: Array, z: Array, values: Array, room: Array, rest: Array) -> bool:
    """The manifold's frame coordinates, into the first `active` entries of `rest`."""
    active, reduced = ints[1], ints[2]
    xi, value, slope = rest[:active], rest[active : 2 * active], rest[2 * active : (2 + active) * active]
    search, status = rest[(2 + active) * active : (2 + active) * active + SEARCH], GOING
    for i in range(active):
        xi[i] = np.nan
    for i in range(SEARCH):
        search[i] = 0.0
    while status == GOING:
        for which, first, stop in ((ENCODER, 0, reduced), (COMPLEMENT, reduced, active)):
            tree, coefficients = _part(ints, reals, which)
            rows = slope[first * active : stop * active].reshape(stop - first, active)
            evaluate_point(xi, values, tree, coefficients, room, value[first:stop])
            jacobian_point(xi, values, tree, coefficients, room, rows)
        status = search_step(z[:reduced], reals[0], value, slope.reshape(active, active), xi, search)
    return status == FOUND


@serial
def decode(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out = the point of the manifold at z, or NaN on failure. Returns what `encode` does."""
    inputs, active, channels = ints[0], ints[1], ints[6]
    if not active:
        decode_laws(ints, reals, z, phase, work, out)
        return _status(ints, reals, z)
    values, room, rest = _basis(ints, phase, work)
    xi, state = rest[:active], rest[active : 2 * active]
    slope = rest[2 * active : (2 + active) * active].reshape(active, active)
    status = _status(ints, reals, z)
    if ints[7 + 4 * DECODER]:
        _apply(ints, reals, np.int64(DECODER), z, values, room, xi)
    elif not _lift(ints, reals, z, values, room, rest):
        status = FAILED
    for j in range(channels):
        out[j] = np.nan if status == FAILED else 0.0
    if status == FAILED:
        return status
    _apply(ints, reals, np.int64(GRAPH), xi, values, room, out)
    tree, coefficients = _part(ints, reals, np.int64(FRAME))
    evaluate_point(xi, values, tree, coefficients, room, state)
    jacobian_point(xi, values, tree, coefficients, room, slope)
    solve_point(slope, xi)
    _apply(ints, reals, np.int64(TORUS), xi, values, room, state)
    for j in range(channels):
        out[j] += reals[1 + j]
        for i in range(active):
            out[j] += reals[1 + (1 + active) * inputs + j * active + i] * (xi[i] + state[i])
    return status
