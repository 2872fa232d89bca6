"""A model of modes under feedback at one point, without allocation.

The map and then its vector field each have two parts of `ints` and four of `reals`, which `_algebra/feedback.py`
describes. The encoder takes samples at some delays, which have their own places in a window.
"""

import numpy as np

from .._types import Array
from ._compile import Share, kernel
from ._feedback import forces_point, slopes_point, step_point
from ._orbits import solve_columns
from ._tables import (
    CHANNELS,
    EXTRAPOLATED,
    FAILED,
    MAP,
    OK,
    REDUCED,
    TAPS,
    add_product,
    fill,
    int_part,
    numbered,
    real_part,
)

_PARTNER, _DELAYS, _PLACES, _VARIABLES, _TREE = numbered(5)
_OUTPUT, _IDLE, _PROJECTION, _STEP, _DIRECTIONS, _REACH, _FORCES = numbered(7)
_ROUNDS = 60  # iterations of the encoder, at most. Budget.
_SETTLED = 1e-20  # the encoder stops once the squared norm of its correction is below this. Empirical (shaker).
_FAIR = 1e-6  # if that squared norm stays above this, the encoder has not found the state. Empirical (shaker).


@kernel
def _feedback(ints: Array, reals: Array, system: int) -> tuple[Array, Array, Array, Array, Array]:
    """Return the directions, their reach, the variables, the tree and the forces of the map or the field."""
    reach = real_part(ints, reals, _REACH + 4 * system)
    directions = real_part(ints, reals, _DIRECTIONS + 4 * system).reshape(len(reach), ints[REDUCED] + ints[TAPS] + 1)
    variables = int_part(ints, _VARIABLES + 2 * system)
    tree = int_part(ints, _TREE + 2 * system)
    forces = real_part(ints, reals, _FORCES + 4 * system)
    terms = len(tree) // 2
    return (
        directions,
        reach,
        variables.reshape(len(variables) // 2, 2),
        tree.reshape(terms, 2),
        forces.reshape(len(forces) // terms, terms),
    )


@kernel
def _point(ints: Array, reals: Array, system: int, z: Array, taps: Array, work: Array) -> Array:
    """Assemble the point (z, taps, 1, forces) at the start of `work`, and return it."""
    directions, reach, variables, tree, forces = _feedback(ints, reals, system)
    size = ints[REDUCED]
    known = directions.shape[1]
    point = work[: known + len(forces)]
    for i in range(known):
        point[i] = z[i] if i < size else taps[i - size] if i < known - 1 else 1.0
    forces_point(directions, reach, variables, tree, forces, point, work[len(point) :])
    return point


@kernel
def _slope(ints: Array, reals: Array, system: int, table: Array, work: Array, column: int, slope: Array) -> None:
    """Set `slope` to the derivative of table @ point by the point's entries from `column` on, after `_point`."""
    directions, _, variables, tree, forces = _feedback(ints, reals, system)
    known = directions.shape[1]
    scratch = work[known + len(forces) :]
    first = 2 * (len(tree) + len(variables))
    by_value = scratch[first : first + len(forces) * len(directions)].reshape(len(forces), len(directions))
    slopes_point(variables, tree, forces, scratch, by_value)
    for i in range(len(slope)):
        for j in range(slope.shape[1]):
            slope[i, j] = table[i, column + j]
        for d in range(len(directions)):
            through = 0.0
            for f in range(len(forces)):
                through += table[i, known + f] * by_value[f, d]
            for j in range(slope.shape[1]):
                slope[i, j] += through * directions[d, column + j]


@kernel
def _advanced(ints: Array, reals: Array, system: int, z: Array, taps: Array, work: Array, out: Array) -> Array:
    """Write the next state, or the field's rate, to `out`. Returns the matrix that gives it from the point."""
    point = _point(ints, reals, system, z, taps, work)
    step = real_part(ints, reals, _STEP + 4 * system).reshape(ints[REDUCED], len(point))
    step_point(step, int_part(ints, _PARTNER), point, out)
    return step


@kernel
def _decoded(ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array) -> Array:
    """Write the channels to `out`. Returns the matrix that gives them from the point."""
    point = _point(ints, reals, MAP, z, taps, work)
    output = real_part(ints, reals, _OUTPUT).reshape(ints[CHANNELS], len(point))
    for c in range(len(output)):
        total = 0.0
        for i in range(len(point)):
            total += output[c, i] * point[i]
        out[c] = total
    return output


@kernel
def step_feedback(
    ints: Array, reals: Array, system: int, z: Array, taps: Array, work: Array, out: Array, column: int, slope: Array
) -> int:
    if not len(real_part(ints, reals, _STEP + 4 * system)):
        return FAILED
    step = _advanced(ints, reals, system, z, taps, work, out)
    if len(slope):
        _slope(ints, reals, system, step, work, column, slope)
    return OK


@kernel
def decode_feedback(
    ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array, column: int, slope: Array
) -> None:
    output = _decoded(ints, reals, z, taps, work, out)
    if len(slope):
        _slope(ints, reals, MAP, output, work, column, slope)


@kernel
def encode_feedback(ints: Array, reals: Array, x: Array, work: Array, out: Array) -> int:
    """Find the state whose free motion matches the samples x, in that the projection of the residual vanishes."""
    size = ints[REDUCED]
    channels = ints[CHANNELS]
    delays = int_part(ints, _DELAYS)
    places = int_part(ints, _PLACES)
    idle = real_part(ints, reals, _IDLE)
    projection = real_part(ints, reals, _PROJECTION).reshape(size, len(delays), channels)
    z = work[:size]
    trial = work[size : 2 * size]
    change = work[2 * size : 3 * size]
    kept = work[3 * size : 4 * size]
    signals = work[4 * size : 4 * size + channels]
    rest = work[4 * size + channels :]
    fill(out[:size], 0.0)
    fill(kept, 0.0)
    least = np.inf
    step_length = 1.0
    for _ in range(_ROUNDS):
        for i in range(size):
            trial[i] = out[i] + step_length * kept[i]
            z[i] = trial[i]
            change[i] = 0.0
        for d in range(len(delays)):
            for _ in range(delays[d] - delays[max(d - 1, 0)]):
                _advanced(ints, reals, MAP, z, idle, rest, z)
            _decoded(ints, reals, z, idle, rest, signals)
            for i in range(size):
                for c in range(channels):
                    change[i] += projection[i, d, c] * (x[places[d] * channels + c] - signals[c])
        square = 0.0
        for i in range(size):
            square += change[i] ** 2
        if np.isnan(square) and least == np.inf:
            fill(out[:size], np.nan)
            break
        if not square < least:
            step_length /= 2
            continue
        least = square
        for i in range(size):
            out[i] = trial[i]
            kept[i] = change[i]
        if least < _SETTLED:
            break
    return OK if least < _FAIR else EXTRAPOLATED


@kernel
def encoder_slope(ints: Array, reals: Array, start: Array, work: Array, slope: Array) -> None:
    """Set `slope` to the encoder's derivative at its result `start`.

    With P the projection and Y the free motion of a state, it is (P DY)^-1 P.
    """
    size = ints[REDUCED]
    channels = ints[CHANNELS]
    delays = int_part(ints, _DELAYS)
    places = int_part(ints, _PLACES)
    idle = real_part(ints, reals, _IDLE)
    projection = real_part(ints, reals, _PROJECTION).reshape(size, len(delays), channels)
    square = size * size
    tall = max(size, channels) * size
    seen = work[:square].reshape(size, size)
    spread = work[square : 2 * square]  # the derivative of the state by its start
    local = work[2 * square : 2 * square + tall].reshape(tall // size, size)
    product = work[2 * square + tall : 2 * (square + tall)]
    z = work[2 * (square + tall) :][:size]
    signals = work[2 * (square + tall) + size :][:channels]
    rest = work[2 * (square + tall) + size + channels :]
    fill(work[: 2 * square], 0.0)
    for i in range(size):
        z[i] = start[i]
        spread[i * size + i] = 1.0
    for d in range(len(delays)):
        for _ in range(delays[d] - delays[max(d - 1, 0)]):
            step_feedback(ints, reals, MAP, z, idle, rest, z, np.int64(0), local[:size])
            fill(product, 0.0)
            add_product(local[:size], spread.reshape(size, size), product.reshape(len(local), size))
            for i in range(square):
                spread[i] = product[i]
        decode_feedback(ints, reals, z, idle, rest, signals, np.int64(0), local[:channels])
        fill(product, 0.0)
        add_product(local[:channels], spread.reshape(size, size), product.reshape(len(local), size))
        for i in range(size):
            for c in range(channels):
                slope[i, places[d] * channels + c] = projection[i, d, c]
                for j in range(size):
                    seen[i, j] += projection[i, d, c] * product[c * size + j]
    solve_columns(seen, slope)


@kernel
def encode_windows(share: Share, ints: Array, reals: Array, room: int, x: Array, out: Array) -> None:
    work = np.empty(room)
    for s in range(*share):
        encode_feedback(ints, reals, x[s], work, out[s])
