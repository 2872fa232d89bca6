"""A model of amplitude laws at one point, without allocation.

`ints` holds (inputs, 0, reduced, phases, waves, terms, channels), the basis's waves, and each term's mode and wave.
`reals` holds the reach, the step and the steady state. Then come, as pairs (real, imaginary), the filters, their
offsets, the corrections, each mode's law, and the terms' shapes.
"""

import numpy as np

from .._types import Array
from ._compile import inner
from ._polar import KNOTS, law_step, spline_point
from ._torus import basis_point

_HEADER = 7


@inner
def _starts(ints: Array) -> tuple[int, int, int, int, int]:
    """Where the filters, the offsets, the corrections, the laws and the shapes begin."""
    size, reduced = 2 * ints[4] + 1, ints[2]
    filters = 2 + size * ints[6]
    offsets = filters + reduced * ints[0]
    corrections = offsets + size * reduced
    return filters, offsets, corrections, corrections + KNOTS * reduced, corrections + 2 * KNOTS * reduced


@inner
def _basis(ints: Array, phase: Array, work: Array) -> Array:
    phases, waves = ints[3], ints[4]
    values = work[: 2 * waves + 1]
    basis_point(phase, ints[_HEADER : _HEADER + waves * phases].reshape(waves, phases), ints[:0].reshape(1, 0), values)
    return values


@inner
def _turn(real: float, imaginary: float, growth: float, turning: float) -> tuple[float, float]:
    cosine, sine = np.exp(growth) * np.cos(turning), np.exp(growth) * np.sin(turning)
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine


@inner
def encode_laws(ints: Array, reals: Array, x: Array, phase: Array, work: Array, out: Array) -> None:
    inputs, reduced, values = ints[0], ints[2], _basis(ints, phase, work)
    filters, offsets, corrections, laws, _ = _starts(ints)
    table = reals[corrections:laws].reshape(KNOTS, reduced)
    for j in range(0, reduced, 2):
        real = imaginary = 0.0
        for i in range(inputs):
            real += reals[filters + j * inputs + 2 * i] * x[i]
            imaginary += reals[filters + j * inputs + 2 * i + 1] * x[i]
        for h in range(len(values)):
            real -= reals[offsets + h * reduced + j] * values[h]
            imaginary -= reals[offsets + h * reduced + j + 1] * values[h]
        level = np.log(np.hypot(real, imaginary))
        out[j], out[j + 1] = _turn(real, imaginary, spline_point(table, level, j), spline_point(table, level, j + 1))


@inner
def advance_laws(ints: Array, reals: Array, z: Array, out: Array) -> None:
    laws = _starts(ints)[3]
    for j in range(0, ints[2], 2):
        law = reals[laws + j * KNOTS : laws + (j + 2) * KNOTS].reshape(KNOTS, 2)
        growth, turning = law_step(law, np.log(np.hypot(z[j], z[j + 1])), reals[1])
        out[j], out[j + 1] = _turn(z[j], z[j + 1], growth, turning)


@inner
def decode_laws(ints: Array, reals: Array, z: Array, phase: Array, work: Array, out: Array) -> None:
    phases, terms, channels, values = ints[3], ints[5], ints[6], _basis(ints, phase, work)
    shapes = _starts(ints)[4]
    table = reals[shapes : shapes + 2 * KNOTS * terms * channels].reshape(KNOTS, 2 * terms * channels)
    for c in range(channels):
        out[c] = 0.0
        for h in range(len(values)):
            out[c] += reals[2 + h * channels + c] * values[h]
    for term in range(terms):
        row = _HEADER + ints[4] * phases + term * (2 + phases)
        real, imaginary = z[2 * ints[row]], z[2 * ints[row] + 1]
        radius, angle = np.hypot(real, imaginary), ints[row + 1] * np.arctan2(imaginary, real)
        for p in range(phases):
            angle += ints[row + 2 + p] * phase[p]
        level, cosine, sine = np.log(radius), radius * np.cos(angle), radius * np.sin(angle)
        for c in range(channels):
            column = 2 * (term * channels + c)
            out[c] += cosine * spline_point(table, level, column) - sine * spline_point(table, level, column + 1)
