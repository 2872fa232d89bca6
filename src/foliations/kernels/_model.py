"""A fitted model at one point, without allocation, for other people's compiled code. `_tables.py` has its layout.

This is the one description of a model's arithmetic: `_export/translation.py` turns these functions, and all that they
call, into C. So they keep to the subset of Python that it translates.

`drive` holds the forcing's phases, or the inputs' taps. A `slope` is a Jacobian, with no rows if none is wanted.
Otherwise it starts as zeros, and receives the derivative by the entries of (z, taps) from `column` on.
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

FAR = 1.5  # a mode counts as extrapolated beyond this multiple of its range in the data. Empirical (decays, states).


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
    """Return the status, or FAILED if any entry of `out` is not finite. On failure, all of `out` becomes NaN."""
    for i in range(len(out)):
        if not abs(out[i]) < np.inf:
            status = FAILED
    if status == FAILED:
        fill(out, np.nan)
    return status


@kernel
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


@kernel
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


@kernel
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
    """Compute the reduced coordinates of one state, or of one window of samples.

    A model with measured inputs takes free motion only.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    x : ndarray of float64, shape (history * channels,)
        ``model.summary.history`` successive samples, flattened with the oldest first.
    phase : ndarray of float64, shape (phases,)
        The forcing's phases in radians at the oldest sample. It is not read unless the model is forced.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (reduced,)
        Receives the reduced coordinates at the oldest sample.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test())
    >>> tables = model.compiled()
    >>> x = np.tile(model.torus(), (model.summary.history, 1))  # samples at rest
    >>> out = np.empty(2)
    >>> status = fl.kernels.encode(tables.ints, tables.reals, x.ravel(), np.zeros(0), tables.work(), out)
    >>> print(status, np.allclose(out, model.encode(x)))
    0 True
    """
    return _encode(ints, reals, x, phase, work, out, work[:0].reshape(0, 0))


@kernel
def advance(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """Advance the reduced coordinates by one step of the model's map.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    z : ndarray of float64, shape (reduced,)
        The reduced coordinates.
    phase : ndarray of float64, shape (phases,) or (taps * inputs,)
        The forcing's phases in radians, or the inputs' taps, flattened sample by sample. Empty if there are neither.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (reduced,)
        Receives the reduced coordinates one step later. It may be `z` itself.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test())
    >>> tables = model.compiled()
    >>> z, out = np.array([0.1, 0.0]), np.empty(2)
    >>> status = fl.kernels.advance(tables.ints, tables.reals, z, np.zeros(0), tables.work(), out)
    >>> print(status, np.allclose(out, model.advance(z)))
    0 True
    """
    return _step(ints, reals, MAP, z, phase, work, out, np.int64(0), work[:0].reshape(0, 0))


@kernel
def rate(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """Evaluate the vector field dz/dt, whose flow over one step is `advance`.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    z : ndarray of float64, shape (reduced,)
        The reduced coordinates.
    phase : ndarray of float64, shape (phases,) or (taps * inputs,)
        The forcing's phases in radians, or the inputs' taps, flattened sample by sample. Empty if there are neither.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (reduced,)
        Receives dz/dt, per unit of the data's time.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test())
    >>> tables = model.compiled()
    >>> z, out = np.array([0.1, 0.0]), np.empty(2)
    >>> status = fl.kernels.rate(tables.ints, tables.reals, z, np.zeros(0), tables.work(), out)
    >>> print(status, np.allclose(out, model.rate(z)))
    0 True
    """
    return _step(ints, reals, FIELD, z, phase, work, out, np.int64(0), work[:0].reshape(0, 0))


@kernel
def decode(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """Compute the channels at the point of the invariant manifold with reduced coordinates z.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    z : ndarray of float64, shape (reduced,)
        The reduced coordinates.
    phase : ndarray of float64, shape (phases,) or (taps * inputs,)
        The forcing's phases in radians, or the inputs' taps, flattened sample by sample. Empty if there are neither.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (channels,)
        Receives one sample of the channels.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test())
    >>> tables = model.compiled()
    >>> z, out = np.array([0.1, 0.0]), np.empty(len(model.channels))
    >>> status = fl.kernels.decode(tables.ints, tables.reals, z, np.zeros(0), tables.work(), out)
    >>> print(status, np.allclose(out, model.decode(z)))
    0 True
    """
    return _decode(ints, reals, z, phase, work, out, np.int64(0), work[:0].reshape(0, 0))


@kernel
def encode_jacobian(ints: Array, reals: Array, x: Array, phase: Array, work: Array, out: Array) -> int:
    """Compute the Jacobian of `encode` by the samples.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    x : ndarray of float64, shape (history * channels,)
        ``model.summary.history`` successive samples, flattened with the oldest first.
    phase : ndarray of float64, shape (phases,)
        The forcing's phases in radians at the oldest sample. It is not read unless the model is forced.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (reduced, history * channels), or flat
        Receives in ``out[i, j]`` the derivative of reduced coordinate ``i`` by ``x[j]``.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test())
    >>> tables = model.compiled()
    >>> x = np.tile(model.torus(), (model.summary.history, 1))  # samples at rest
    >>> out = np.empty((2, x.size))
    >>> status = fl.kernels.encode_jacobian(tables.ints, tables.reals, x.ravel(), np.zeros(0), tables.work(), out)
    >>> print(status, np.allclose(out, model.jacobian("encode", x)))
    0 True
    """
    slope = _zeros(out.reshape(-1), ints[REDUCED], ints[STATE])
    status = _encode(ints, reals, x, phase, work[len(slope) :], work, slope)
    return finite_or_failed(status, slope.reshape(-1))


@kernel
def advance_jacobian(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """Compute the Jacobian of `advance` by the reduced coordinates.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    z : ndarray of float64, shape (reduced,)
        The reduced coordinates.
    phase : ndarray of float64, shape (phases,) or (taps * inputs,)
        The forcing's phases in radians, or the inputs' taps, flattened sample by sample. Empty if there are neither.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (reduced, reduced), or flat
        Receives in ``out[i, j]`` the derivative of entry ``i`` of the next state by ``z[j]``.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test())
    >>> tables = model.compiled()
    >>> z, out = np.array([0.1, 0.0]), np.empty((2, 2))
    >>> status = fl.kernels.advance_jacobian(tables.ints, tables.reals, z, np.zeros(0), tables.work(), out)
    >>> print(status, np.allclose(out, model.jacobian("advance", z)))
    0 True
    """
    return _step_jacobian(ints, reals, MAP, z, phase, work, out, np.int64(0))


@kernel
def rate_jacobian(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """Compute the Jacobian of `rate` by the reduced coordinates.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    z : ndarray of float64, shape (reduced,)
        The reduced coordinates.
    phase : ndarray of float64, shape (phases,) or (taps * inputs,)
        The forcing's phases in radians, or the inputs' taps, flattened sample by sample. Empty if there are neither.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (reduced, reduced), or flat
        Receives in ``out[i, j]`` the derivative of entry ``i`` of dz/dt by ``z[j]``.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test())
    >>> tables = model.compiled()
    >>> z, out = np.array([0.1, 0.0]), np.empty((2, 2))
    >>> status = fl.kernels.rate_jacobian(tables.ints, tables.reals, z, np.zeros(0), tables.work(), out)
    >>> print(status, np.allclose(out, model.jacobian("rate", z)))
    0 True
    """
    return _step_jacobian(ints, reals, FIELD, z, phase, work, out, np.int64(0))


@kernel
def decode_jacobian(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> int:
    """Compute the Jacobian of `decode` by the reduced coordinates.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    z : ndarray of float64, shape (reduced,)
        The reduced coordinates.
    phase : ndarray of float64, shape (phases,) or (taps * inputs,)
        The forcing's phases in radians, or the inputs' taps, flattened sample by sample. Empty if there are neither.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (channels, reduced), or flat
        Receives in ``out[i, j]`` the derivative of channel ``i`` by ``z[j]``.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    Examples
    --------
    >>> model = fl.identify(fl.systems.hammer_test())
    >>> tables = model.compiled()
    >>> z, out = np.array([0.1, 0.0]), np.empty((len(model.channels), 2))
    >>> status = fl.kernels.decode_jacobian(tables.ints, tables.reals, z, np.zeros(0), tables.work(), out)
    >>> print(status, np.allclose(out, model.jacobian("decode", z)))
    0 True
    """
    return _decode_jacobian(ints, reals, z, phase, work, out, np.int64(0))


@kernel
def advance_input_jacobian(ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array) -> int:
    """Compute the Jacobian of `advance` by the taps of the measured inputs.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    z : ndarray of float64, shape (reduced,)
        The reduced coordinates.
    taps : ndarray of float64, shape (taps * inputs,)
        The inputs at the samples ``tables.taps``, counted from that of `z`, flattened sample by sample.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (reduced, taps * inputs), or flat
        Receives in ``out[i, j]`` the derivative of entry ``i`` of the next state by ``taps[j]``.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    See Also
    --------
    advance_jacobian : The derivative of a step by the reduced coordinates, with an example of the call.
    """
    return _step_jacobian(ints, reals, MAP, z, taps, work, out, ints[REDUCED])


@kernel
def rate_input_jacobian(ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array) -> int:
    """Compute the Jacobian of `rate` by the taps of the measured inputs.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    z : ndarray of float64, shape (reduced,)
        The reduced coordinates.
    taps : ndarray of float64, shape (taps * inputs,)
        The inputs at the samples ``tables.taps``, counted from that of `z`, flattened sample by sample.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (reduced, taps * inputs), or flat
        Receives in ``out[i, j]`` the derivative of entry ``i`` of dz/dt by ``taps[j]``.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    See Also
    --------
    advance_jacobian : The derivative of a step by the reduced coordinates, with an example of the call.
    """
    return _step_jacobian(ints, reals, FIELD, z, taps, work, out, ints[REDUCED])


@kernel
def decode_input_jacobian(ints: Array, reals: Array, z: Array, taps: Array, work: Array, out: Array) -> int:
    """Compute the Jacobian of `decode` by the taps of the measured inputs.

    Parameters
    ----------
    ints : ndarray of int64, shape (n,)
        ``tables.ints``, where ``tables = model.compiled()``.
    reals : ndarray of float64, shape (m,)
        ``tables.reals``.
    z : ndarray of float64, shape (reduced,)
        The reduced coordinates.
    taps : ndarray of float64, shape (taps * inputs,)
        The inputs at the samples ``tables.taps``, counted from that of `z`, flattened sample by sample.
    work : ndarray of float64, shape (tables.work_size,)
        Scratch space from ``tables.work()``. Each thread needs its own.
    out : ndarray of float64, shape (channels, taps * inputs), or flat
        Receives in ``out[i, j]`` the derivative of channel ``i`` by ``taps[j]``.

    Returns
    -------
    int
        0 on success, 1 if the point is far outside the range of the data, or 2 on failure, when `out` is NaN.

    See Also
    --------
    advance_jacobian : The derivative of a step by the reduced coordinates, with an example of the call.
    """
    return _decode_jacobian(ints, reals, z, taps, work, out, ints[REDUCED])
