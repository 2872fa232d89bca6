"""A fitted model at one point, without allocation, for other people's compiled code. `_tables.py` has its layout.

This is the one description of a model's arithmetic: `_export/translation.py` turns these functions, and all that they
call, into C. So they keep to the part of Python that it knows.

`drive` holds the forcing's phases, or the inputs' taps. A `slope` has no rows if no derivative is wanted. Otherwise it
starts as zeros, and receives the derivative by (z, taps) from its entry `column` on.
"""

import numpy as np

from .._types import Array
from ._compile import inner, kernel
from ._feedback_model import decode_feedback, encode_feedback, encoder_slope, step_feedback
from ._polar_model import decode_laws, encode_laws, step_laws
from ._polynomial_model import decode_polynomials, encode_polynomials, step_polynomials
from ._tables import (
    CHANNELS,
    EXTRAPOLATED,
    FAILED,
    FEEDBACK,
    FIELD,
    KIND,
    LAWS,
    MAP,
    OK,
    REDUCED,
    STATE,
    TAPS,
    fill,
)

FAR = 1.5  # times the supported size, beyond which a mode counts as extrapolated


@kernel
def _range_status(ints: Array, reals: Array, z: Array) -> int:
    status = OK
    square = 0.0
    for i in range(ints[REDUCED]):
        square += z[i] ** 2
        if reals[1 + i]:
            status = max(
                status, OK if square <= (FAR * reals[1 + i]) ** 2 else EXTRAPOLATED if square < np.inf else FAILED
            )
            square = 0.0
    return status


@kernel
def finite_or_failed(status: int, out: Array) -> int:
    """A result fails as a whole."""
    for i in range(len(out)):
        if not abs(out[i]) < np.inf:
            status = FAILED
    if status == FAILED:
        fill(out, np.nan)
    return status


@inner
def _encode(ints: Array, reals: Array, x: Array, drive: Array, work: Array, out: Array, slope: Array) -> int:
    status = OK
    if ints[KIND] == FEEDBACK:
        status = encode_feedback(ints, reals, x, work, out)
        if len(slope):
            encoder_slope(ints, reals, out, work, slope)
    elif ints[KIND] == LAWS:
        encode_laws(ints, reals, x, drive, work, out, slope)
    else:
        status = encode_polynomials(ints, reals, x, drive, work, out, slope)
    return finite_or_failed(max(status, _range_status(ints, reals, out)), out[: ints[REDUCED]])


@inner
def _step(
    ints: Array, reals: Array, system: int, z: Array, drive: Array, work: Array, out: Array, column: int, slope: Array
) -> int:
    status = _range_status(ints, reals, z)
    if ints[KIND] == FEEDBACK:
        status = max(status, step_feedback(ints, reals, system, z, drive, work, out, column, slope))
    elif ints[KIND] == LAWS:
        step_laws(ints, reals, system, z, work, out, slope[:0] if column else slope)
    else:
        status = max(status, step_polynomials(ints, reals, system, z, drive, work, out, column, slope))
    if system == MAP:
        status = max(status, _range_status(ints, reals, out))
    return finite_or_failed(status, out[: ints[REDUCED]])


@inner
def _decode(
    ints: Array, reals: Array, z: Array, drive: Array, work: Array, out: Array, column: int, slope: Array
) -> int:
    status = _range_status(ints, reals, z)
    if ints[KIND] == FEEDBACK:
        decode_feedback(ints, reals, z, drive, work, out, column, slope)
    elif ints[KIND] == LAWS:
        decode_laws(ints, reals, z, drive, work, out, slope[:0] if column else slope)
    else:
        status = max(status, decode_polynomials(ints, reals, z, drive, work, out, column, slope))
    return finite_or_failed(status, out[: ints[CHANNELS]])


@kernel
def _zeros(out: Array, rows: int, columns: int) -> Array:
    flat = out[: rows * columns]
    fill(flat, 0.0)
    return flat.reshape(rows, columns)


@inner
def _step_jacobian(
    ints: Array, reals: Array, system: int, z: Array, drive: Array, work: Array, out: Array, column: int
) -> int:
    slope = _zeros(out.reshape(-1), ints[REDUCED], ints[TAPS] if column else ints[REDUCED])
    status = _step(ints, reals, system, z, drive, work[len(slope) :], work, column, slope)
    return finite_or_failed(status, slope.reshape(-1))


@inner
def _decode_jacobian(ints: Array, reals: Array, z: Array, drive: Array, work: Array, out: Array, column: int) -> int:
    slope = _zeros(out.reshape(-1), ints[CHANNELS], ints[TAPS] if column else ints[REDUCED])
    status = _decode(ints, reals, z, drive, work[len(slope) :], work, column, slope)
    return finite_or_failed(status, slope.reshape(-1))


@kernel
def encode(ints: Array, reals: Array, x: Array, phase: Array, work: Array, out: Array) -> int:
    """out = the reduced coordinates of x. Returns 0, or 1 if far outside the supported range, or 2 on failure."""
    return _encode(ints, reals, x, phase, work, out, work[:0].reshape(0, 0))


@kernel
def advance(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out = z one step later; they may be the same array. Returns what `encode` does."""
    return _step(ints, reals, MAP, z, phase, work, out, np.int64(0), work[:0].reshape(0, 0))


@kernel
def rate(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out = dz/dt. Returns what `encode` does."""
    return _step(ints, reals, FIELD, z, phase, work, out, np.int64(0), work[:0].reshape(0, 0))


@kernel
def decode(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out = the point of the manifold at z, or NaN on failure. Returns what `encode` does."""
    return _decode(ints, reals, z, phase, work, out, np.int64(0), work[:0].reshape(0, 0))


@kernel
def encode_jacobian(ints: Array, reals: Array, x: Array, phase: Array, work: Array, out: Array) -> int:
    """out[i, j] = the derivative of `encode`'s entry i by x[j]. Like the others, `out` may also be flat."""
    slope = _zeros(out.reshape(-1), ints[REDUCED], ints[STATE])
    status = _encode(ints, reals, x, phase, work[len(slope) :], work, slope)
    return finite_or_failed(status, slope.reshape(-1))


@kernel
def advance_jacobian(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out[i, j] = the derivative of `advance`'s entry i by z[j]."""
    return _step_jacobian(ints, reals, MAP, z, phase, work, out, np.int64(0))


@kernel
def rate_jacobian(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out[i, j] = the derivative of `rate`'s entry i by z[j]."""
    return _step_jacobian(ints, reals, FIELD, z, phase, work, out, np.int64(0))


@kernel
def decode_jacobian(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """out[i, j] = the derivative of `decode`'s entry i by z[j]."""
    return _decode_jacobian(ints, reals, z, phase, work, out, np.int64(0))


@kernel
def advance_input_jacobian(ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array) -> int:
    """out[i, j] = the derivative of `advance`'s entry i by taps[j]."""
    return _step_jacobian(ints, reals, MAP, z, taps, work, out, ints[REDUCED])


@kernel
def rate_input_jacobian(ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array) -> int:
    """out[i, j] = the derivative of `rate`'s entry i by taps[j]."""
    return _step_jacobian(ints, reals, FIELD, z, taps, work, out, ints[REDUCED])


@kernel
def decode_input_jacobian(ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array) -> int:
    """out[i, j] = the derivative of `decode`'s entry i by taps[j]."""
    return _decode_jacobian(ints, reals, z, taps, work, out, ints[REDUCED])
