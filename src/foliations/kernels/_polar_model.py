"""A model of amplitude laws at one point, without allocation.

A row of the terms holds a mode, its harmonic and the forcing's wave vector. Complex tables hold pairs
(real, imaginary).
"""

import numpy as np

from .._types import Array
from ._compile import inner, kernel
from ._polar import KNOTS, law_step, law_step_slope, spline_point, spline_slope_point
from ._tables import CHANNELS, MAP, REDUCED, STATE, int_part, numbered, real_part
from ._torus import basis_point

_SIZES, _WAVES, _TERMS = numbered(3)  # the part _SIZES holds the shape of the part _WAVES
_STEP, _STEADY, _FILTERS, _OFFSETS, _CORRECTIONS, _LAWS, _SHAPES = numbered(7)


@inner
def _basis(ints: Array, phase: Array, work: Array) -> Array:
    sizes = int_part(ints, _SIZES)
    values = work[: 2 * sizes[0] + 1]
    basis_point(phase, int_part(ints, _WAVES).reshape(sizes[0], sizes[1]), ints[:0].reshape(1, 0), values)
    return values


@inner
def _times(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Return the real and imaginary parts of (a + ib)(c + id)."""
    return a * c - b * d, a * d + b * c


@inner
def _exponential(growth: float, turning: float) -> tuple[float, float]:
    return np.exp(growth) * np.cos(turning), np.exp(growth) * np.sin(turning)


@inner
def _radial_slope(x: float, y: float, a: float, b: float, by_a: float, by_b: float, out: Array) -> None:
    """Write the 2 by 2 Jacobian of (x + iy)(a + ib) by (x, y) to `out`, by rows.

    `by_a` and `by_b` are the derivatives of the second factor by log |x + iy|.
    """
    radius = np.hypot(x, y)
    cosine = x / radius if radius else 0.0
    sine = y / radius if radius else 0.0
    real, imaginary = _times(cosine, sine, by_a, by_b)
    out[0] = a + real * cosine
    out[1] = real * sine - b
    out[2] = b + imaginary * cosine
    out[3] = a + imaginary * sine


@kernel
def encode_laws(ints: Array, reals: Array, x: Array, phase: Array, work: Array, out: Array, slope: Array) -> None:
    reduced = ints[REDUCED]
    values = _basis(ints, phase, work)
    own = work[len(values) :]
    filters = real_part(ints, reals, _FILTERS).reshape(reduced, ints[STATE])
    offsets = real_part(ints, reals, _OFFSETS).reshape(len(values), reduced)
    table = real_part(ints, reals, _CORRECTIONS).reshape(KNOTS, reduced)
    for j in range(reduced):
        total = 0.0
        for i in range(filters.shape[1]):
            total += filters[j, i] * x[i]
        for h in range(len(values)):
            total -= offsets[h, j] * values[h]
        out[j] = total
    for j in range(0, reduced, 2):
        level = np.log(np.hypot(out[j], out[j + 1]))
        a, b = _exponential(spline_point(table, level, j), spline_point(table, level, j + 1))
        if len(slope):
            by_a, by_b = _times(a, b, spline_slope_point(table, level, j), spline_slope_point(table, level, j + 1))
            _radial_slope(out[j], out[j + 1], a, b, by_a, by_b, own)
            for i in range(filters.shape[1]):
                slope[j, i] = own[0] * filters[j, i] + own[1] * filters[j + 1, i]
                slope[j + 1, i] = own[2] * filters[j, i] + own[3] * filters[j + 1, i]
        out[j], out[j + 1] = _times(out[j], out[j + 1], a, b)


@kernel
def step_laws(ints: Array, reals: Array, system: int, z: Array, work: Array, out: Array, slope: Array) -> None:
    step = real_part(ints, reals, _STEP)[0]
    laws = real_part(ints, reals, _LAWS).reshape(ints[REDUCED] // 2, KNOTS, 2)
    real = np.int64(0)
    for j in range(0, ints[REDUCED], 2):
        law = laws[j // 2]
        level = np.log(np.hypot(z[j], z[j + 1]))
        if system == MAP:
            growth, turning = law_step(law, level, step)
            a, b = _exponential(growth, turning)
        else:
            a = spline_point(law, level, real)
            b = spline_point(law, level, real + 1)
        if len(slope):
            if system == MAP:
                growth, turning = law_step_slope(law, level, step)
                by_a, by_b = _times(a, b, growth, turning)
            else:
                by_a = spline_slope_point(law, level, real)
                by_b = spline_slope_point(law, level, real + 1)
            _radial_slope(z[j], z[j + 1], a, b, by_a, by_b, work)
            for i in range(4):
                slope[j + i // 2, j + i % 2] = work[i]
        out[j], out[j + 1] = _times(z[j], z[j + 1], a, b)


@kernel
def decode_laws(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array, slope: Array) -> None:
    channels = ints[CHANNELS]
    phases = int_part(ints, _SIZES)[1]
    values = _basis(ints, phase, work)
    steady = real_part(ints, reals, _STEADY).reshape(len(values), channels)
    terms = int_part(ints, _TERMS).reshape(len(int_part(ints, _TERMS)) // (2 + phases), 2 + phases)
    table = real_part(ints, reals, _SHAPES).reshape(KNOTS, 2 * len(terms) * channels)
    for c in range(channels):
        out[c] = 0.0
        for h in range(len(values)):
            out[c] += steady[h, c] * values[h]
    for term in range(len(terms)):
        j = 2 * terms[term, 0]
        radius = np.hypot(z[j], z[j + 1])
        level = np.log(radius)
        own = np.arctan2(z[j + 1], z[j])
        angle = terms[term, 1] * own
        for p in range(phases):
            angle += terms[term, 2 + p] * phase[p]
        cosine = np.cos(angle)
        sine = np.sin(angle)
        for c in range(channels):
            k = 2 * (term * channels + c)
            real, imaginary = _times(cosine, sine, spline_point(table, level, k), spline_point(table, level, k + 1))
            out[c] += radius * real
            if len(slope):
                change = cosine * spline_slope_point(table, level, k) - sine * spline_slope_point(table, level, k + 1)
                by_x, by_y = _times(np.cos(own), np.sin(own), real + change, -terms[term, 1] * imaginary)
                slope[c, j] += by_x
                slope[c, j + 1] += by_y
