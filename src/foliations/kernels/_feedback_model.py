"""A model of modes under feedback at one point, without allocation.

`ints` holds (inputs, FEEDBACK, states, columns before the forces, forces, directions, channels, variables, monomials,
delays), then the partners, the variables, the tree, the delays, and each one's place in a window. `reals` holds the
reach of the state, the step, the output, the directions with their reach, the forces, the idle taps and the projection.
"""

import numpy as np

from .._types import Array
from ._compile import Share, inner, kernel
from ._feedback import forces_point, step_point

FEEDBACK = -1
_HEADER = 10
_ROUNDS, _SETTLED = 60, 1e-20  # of the encoder, and the square of the correction at which it ends
_FAIR = 1e-6  # the same, beyond which it has not found the state


@inner
def _starts(ints: Array) -> tuple[int, int, int, int, int, int]:
    """Where the output, the directions, their reach, the forces, the idle taps and the projection begin."""
    columns = ints[3] + ints[4]
    output = 1 + ints[2] * columns
    directions = output + ints[6] * columns
    reach = directions + ints[5] * ints[3]
    idle = reach + ints[5] + ints[4] * ints[8]
    return output, directions, reach, reach + ints[5], idle, idle + ints[3] - 1 - ints[2]


@inner
def _point(ints: Array, reals: Array, z: Array, taps: Array, work: Array) -> Array:
    """With its forces, at the start of `work`."""
    size, known, columns = ints[2], ints[3], ints[3] + ints[4]
    _, directions, reach, forces, idle, _ = _starts(ints)
    point, variables, tree = work[:columns], _HEADER + size, _HEADER + size + 2 * ints[7]
    for i in range(known):
        point[i] = z[i] if i < size else taps[i - size] if i < known - 1 else 1.0
    forces_point(
        reals[directions:reach].reshape(ints[5], known),
        reals[reach:forces],
        ints[variables:tree].reshape(ints[7], 2),
        ints[tree : tree + 2 * ints[8]].reshape(ints[8], 2),
        reals[forces:idle].reshape(ints[4], ints[8]),
        point,
        work[columns + 5 * size :],
    )
    return point


@inner
def _signal(ints: Array, reals: Array, point: Array, channel: int) -> float:
    first, value = 1 + (ints[2] + channel) * len(point), 0.0
    for i in range(len(point)):
        value += reals[first + i] * point[i]
    return value


@inner
def advance_feedback(ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array) -> None:
    point, size = _point(ints, reals, z, taps, work), ints[2]
    step_point(reals[1 : 1 + size * len(point)].reshape(size, len(point)), ints[_HEADER : _HEADER + size], point, out)


@inner
def decode_feedback(ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array) -> None:
    point = _point(ints, reals, z, taps, work)
    for c in range(ints[6]):
        out[c] = _signal(ints, reals, point, c)


@inner
def encode_feedback(ints: Array, reals: Array, x: Array, work: Array, out: Array) -> int:
    """The state whose free motion leaves nothing of x that the projection sees. Returns 1 if there is none."""
    size, channels, count, columns = ints[2], ints[6], ints[9], ints[3] + ints[4]
    delays = ints[_HEADER + size + 2 * ints[7] + 2 * ints[8] :]
    idle, projection = reals[_starts(ints)[4] :], reals[_starts(ints)[5] :]
    z, trial, change, kept = (
        work[columns:],
        work[columns + size :],
        work[columns + 2 * size :],
        work[columns + 3 * size :],
    )
    for i in range(size):
        out[i] = kept[i] = 0.0
    least, share = np.inf, 1.0
    for _ in range(_ROUNDS):
        for i in range(size):
            z[i] = trial[i] = out[i] + share * kept[i]
            change[i] = 0.0
        for d in range(count):
            for _ in range(delays[d] - delays[max(d - 1, 0)]):
                advance_feedback(ints, reals, z, idle, work, z)
            point = _point(ints, reals, z, idle, work)
            for c in range(channels):
                miss = x[delays[count + d] * channels + c] - _signal(ints, reals, point, c)
                for i in range(size):
                    change[i] += projection[(i * count + d) * channels + c] * miss
        left = 0.0
        for i in range(size):
            left += change[i] ** 2
        if np.isnan(left) and least == np.inf:
            for i in range(size):
                out[i] = np.nan
            break
        if not left < least:
            share /= 2
            continue
        least = left
        for i in range(size):
            out[i], kept[i] = trial[i], change[i]
        if least < _SETTLED:
            break
    return 0 if least < _FAIR else 1


@kernel
def encode_windows(share: Share, ints: Array, reals: Array, room: int, x: Array, out: Array) -> None:
    work = np.empty(room)
    for s in range(*share):
        encode_feedback(ints, reals, x[s], work, out[s])
