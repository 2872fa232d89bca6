"""Kernels for functions of the forcing phase."""

import math

import numpy as np
from numba import prange

from .._types import Array
from ._compile import exact, parallel, serial

_BLOCK = 512
_TWO_PI = 2 * math.pi


@exact
def _dirichlet_block(phase: Array, first: int, stop: int, out: Array) -> None:
    nodes = out.shape[1]
    spacing = _TWO_PI / nodes
    # Twice round the circle, so that the weights of any sample are one contiguous slice.
    sines, cosines = np.empty(2 * nodes), np.empty(2 * nodes)
    for j in range(2 * nodes):
        away = j % nodes
        sign = 1.0 - 2.0 * (away % 2)
        sines[j], cosines[j] = sign * math.sin(away * spacing / 2), sign * math.cos(away * spacing / 2)
    for s in range(first, stop):
        angle = phase[s]
        if abs(angle) > 2 * _TWO_PI:  # libm reduces by the true 2 pi; a remainder would use the rounded one
            angle = math.atan2(math.sin(angle), math.cos(angle))
        # Measuring from the nearest node leaves no cancellation in any denominator.
        nearest = np.rint(angle / spacing)
        half = (angle - nearest * spacing) / 2
        node = int(nearest) % nodes
        sine = math.sin(half)
        cosine = math.sqrt(1 - sine * sine)
        top = math.sin(nodes * half) / nodes
        row, sin_away, cos_away = out[s], sines[nodes - node :], cosines[nodes - node :]
        for j in range(nodes):
            row[j] = top / (sine * cos_away[j] - cosine * sin_away[j])
        if abs(half) < 1e-100:
            row[node] = 1.0


@parallel
def dirichlet_weights(phase: Array, out: Array) -> None:
    """out[s, j] = the weight of node 2 pi j / nodes at phase[s]. The number of nodes must be odd."""
    for block in prange((len(phase) + _BLOCK - 1) // _BLOCK):
        _dirichlet_block(phase, block * _BLOCK, min(len(phase), (block + 1) * _BLOCK), out)


@serial
def basis_point(where: Array, waves: Array, degrees: Array, out: Array) -> None:
    """The basis functions at one point (phases, then parameters scaled to [-1, 1]). Allocates nothing.

    For each row of `degrees`, a Chebyshev product times 1, then sqrt(2) cos and sqrt(2) sin of each wave.
    """
    phases, count = waves.shape[1], 2 * len(waves) + 1
    out[0] = 1.0
    for k in range(len(waves)):
        out[2 * k + 1], out[2 * k + 2] = math.sqrt(2.0), 0.0
    for axis in range(phases):
        turn_re, turn_im = math.cos(where[axis]), math.sin(where[axis])
        re, im, power = 1.0, 0.0, 0
        for k in range(len(waves)):
            while power != waves[k, axis]:
                step = 1 if power < waves[k, axis] else -1
                re, im = re * turn_re - step * im * turn_im, im * turn_re + step * re * turn_im
                power += step
            a, b = out[2 * k + 1], out[2 * k + 2]
            out[2 * k + 1], out[2 * k + 2] = a * re - b * im, a * im + b * re
    for row in range(1, len(degrees)):
        factor = 1.0
        for axis in range(degrees.shape[1]):
            value = where[phases + axis]
            before, now = value, 1.0
            for _ in range(degrees[row, axis]):
                before, now = now, 2 * value * now - before
            factor *= now * (math.sqrt(2.0) if degrees[row, axis] else 1.0)
        for h in range(count):
            out[row * count + h] = factor * out[h]


@parallel
def basis_values(where: Array, waves: Array, degrees: Array, out: Array) -> None:
    """`basis_point` for every row of `where`."""
    for s in prange(len(where)):
        basis_point(where[s], waves, degrees, out[s])
