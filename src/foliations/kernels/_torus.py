"""Kernels for functions of the forcing phase."""

import math

import numpy as np
from numba import prange

from .._types import Array
from ._compile import Share, exact_inner, exact_kernel, kernel, with_prange
from ._polynomial import BLOCK

_TWO_PI = 2 * math.pi
# Taylor coefficients of the sine from degree 21 down. The first term left out is 1e-18 at pi / 2.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


@exact_inner
def _small_sine(x: float) -> float:
    """sin(x) to rounding for |x| <= pi / 2. Unlike a call to libm, it vectorises."""
    total = 0.0
    for coefficient in _SINE:
        total = total * (x * x) + coefficient
    return x * total


@exact_kernel
def dirichlet_lanes(share: Share, phase: Array, out: Array) -> None:
    for block in range(*share):
        first = block * BLOCK
        stop = min(len(phase), (block + 1) * BLOCK)
        nodes = out.shape[1]
        spacing = _TWO_PI / nodes
        # Twice round the circle, so that the weights of any sample are one contiguous slice.
        sines = np.empty(2 * nodes)
        cosines = np.empty(2 * nodes)
        for j in range(2 * nodes):
            away = j % nodes
            sign = 1.0 - 2.0 * (away % 2)
            sines[j] = sign * math.sin(away * spacing / 2)
            cosines[j] = sign * math.cos(away * spacing / 2)
        count = stop - first
        angles = np.empty(count)
        nearest = np.empty(count)
        tops = np.empty(count)
        sine = np.empty(count)
        for s in range(count):
            angles[s] = phase[first + s]
            if abs(angles[s]) > 2 * _TWO_PI:  # libm reduces by the true 2 pi; a remainder would use the rounded one
                angles[s] = math.atan2(math.sin(angles[s]), math.cos(angles[s]))
        for s in range(count):
            # Measuring from the nearest node leaves no cancellation in any denominator.
            nearest[s] = np.rint(angles[s] / spacing)
            half = (angles[s] - nearest[s] * spacing) / 2
            sine[s] = _small_sine(half)
            tops[s] = _small_sine(nodes * half) / nodes
            nearest[s] -= nodes * np.floor((nearest[s] + 0.5) / nodes)
        for s in range(count):
            node = int(nearest[s])
            top = tops[s]
            across = sine[s]
            along = math.sqrt(1 - sine[s] * sine[s])
            row = np.uint64(first + s)
            offset = np.uint64(nodes - node)
            for j in range(np.uint64(nodes)):
                out[row, j] = top / (across * cosines[offset + j] - along * sines[offset + j])
            if abs(across) < 1e-100:
                out[row, node] = 1.0


@with_prange
def dirichlet_weights(phase: Array, out: Array) -> None:
    """Compute the weights that interpolate a periodic function from its values at uniform nodes.

    These are the Dirichlet kernel's weights in equation (27) of arXiv:2403.14514, on the grid of its equation (14).
    This kernel runs on Numba's threads.

    Parameters
    ----------
    phase : ndarray of float64, shape (samples,)
        The phases at which to interpolate, in radians.
    out : ndarray of float64, shape (samples, nodes)
        Receives in ``out[s, j]`` the weight of the node ``2 * pi * j / nodes`` at ``phase[s]``. The number of nodes
        must be odd.

    Examples
    --------
    >>> weights = np.empty((1, 3))
    >>> fl.kernels.dirichlet_weights(np.array([np.pi / 3]), weights)
    >>> weights.round(4).tolist()
    [[0.6667, 0.6667, -0.3333]]
    >>> nodes = 2 * np.pi * np.arange(3) / 3
    >>> (weights @ np.cos(nodes)).round(4).tolist()  # cos(pi / 3)
    [0.5]
    """
    for block in prange((len(phase) + BLOCK - 1) // BLOCK):
        dirichlet_lanes((np.int64(block), np.int64(block) + 1), phase, out)


@kernel
def basis_point(where: Array, waves: Array, degrees: Array, out: Array) -> None:
    """Evaluate the basis of Fourier functions and Chebyshev polynomials at one point.

    The Fourier functions are 1, and then ``sqrt(2) * cos`` and ``sqrt(2) * sin`` of each wave vector times the phases.
    They are repeated for each row of `degrees`, times that row's product of Chebyshev polynomials, in which each
    polynomial of positive degree has a factor ``sqrt(2)``. This kernel is serial, and allocates nothing.

    Parameters
    ----------
    where : ndarray of float64, shape (phases + parameters,)
        The forcing's phases in radians, and then any parameters, scaled to [-1, 1].
    waves : ndarray of int64, shape (waves, phases)
        The wave vectors: each row holds a whole multiple of each phase.
    degrees : ndarray of int64, shape (polynomials, parameters)
        The degree in each parameter of each product of Chebyshev polynomials. The first row must be zero. Without
        parameters, the shape is (1, 0).
    out : ndarray of float64, shape (polynomials * (2 * waves + 1),)
        Receives the value of each basis function.

    See Also
    --------
    basis_values : The same for many points.

    Examples
    --------
    >>> waves, degrees = np.array([[1]]), np.zeros((1, 0), np.int64)
    >>> out = np.empty(3)
    >>> fl.kernels.basis_point(np.array([np.pi / 4]), waves, degrees, out)
    >>> out.round(4).tolist()
    [1.0, 1.0, 1.0]
    """
    phases = waves.shape[1]
    count = 2 * len(waves) + 1
    out[0] = 1.0
    for k in range(len(waves)):
        out[2 * k + 1] = math.sqrt(2.0)
        out[2 * k + 2] = 0.0
    for axis in range(phases):
        turn_re = math.cos(where[axis])
        turn_im = math.sin(where[axis])
        re = 1.0
        im = 0.0
        power = 0
        for k in range(len(waves)):
            while power != waves[k, axis]:
                step = 1 if power < waves[k, axis] else -1
                re, im = re * turn_re - step * im * turn_im, im * turn_re + step * re * turn_im
                power += step
            a = out[2 * k + 1]
            b = out[2 * k + 2]
            out[2 * k + 1] = a * re - b * im
            out[2 * k + 2] = a * im + b * re
    for row in range(1, len(degrees)):
        factor = 1.0
        for axis in range(degrees.shape[1]):
            value = where[phases + axis]
            before = value
            now = 1.0
            for _ in range(degrees[row, axis]):
                before, now = now, 2 * value * now - before
            factor *= now * (math.sqrt(2.0) if degrees[row, axis] else 1.0)
        for h in range(count):
            out[row * count + h] = factor * out[h]


@kernel
def basis_lanes(share: Share, theta: Array, waves: Array, degrees: Array, out: Array) -> None:
    for block in range(*share):
        for s in range(block * BLOCK, min((block + 1) * BLOCK, len(theta))):
            basis_point(theta[s], waves, degrees, out[s])


@with_prange
def basis_values(where: Array, waves: Array, degrees: Array, out: Array) -> None:
    """Evaluate the basis of Fourier functions and Chebyshev polynomials at many points.

    `basis_point` defines the functions and their order. This kernel runs on Numba's threads.

    Parameters
    ----------
    where : ndarray of float64, shape (samples, phases + parameters)
        For each sample, the forcing's phases in radians, and then any parameters, scaled to [-1, 1].
    waves : ndarray of int64, shape (waves, phases)
        The wave vectors: each row holds a whole multiple of each phase.
    degrees : ndarray of int64, shape (polynomials, parameters)
        The degree in each parameter of each product of Chebyshev polynomials. The first row must be zero. Without
        parameters, the shape is (1, 0).
    out : ndarray of float64, shape (samples, polynomials * (2 * waves + 1))
        Receives the value of each basis function at each sample.

    See Also
    --------
    basis_point : The same for one point, without allocation.

    Examples
    --------
    >>> waves, degrees = np.array([[1]]), np.zeros((1, 0), np.int64)
    >>> out = np.empty((2, 3))
    >>> fl.kernels.basis_values(np.array([[np.pi / 4], [3 * np.pi / 4]]), waves, degrees, out)
    >>> out.round(4).tolist()
    [[1.0, 1.0, 1.0], [1.0, -1.0, 1.0]]
    """
    for s in prange(len(where)):
        basis_point(where[s], waves, degrees, out[s])
