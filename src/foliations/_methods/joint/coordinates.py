"""Components of the runs, in an order in which the leading ones may be a state."""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.batch import Batch, spread
from ..._linear.regression import least_squares
from ..._types import Array

# That are kept for the decoder; later ones are far below any model's error. Empirical (simulations).
_MOST_COMPONENTS = 32
_ROWS = 8000  # most samples from which the components are found. Budget.
# Singular values under this share of the largest are dropped. It is about twice the epsilon of single precision,
# 1.2e-7.
_ROUNDING = 2e-7
# A channel that varies by less than this share of its mean does so by rounding. Empirical (simulations).
_CONSTANT = 1e-13
_MOST_DAMPING = 0.1  # the damping ratio up to which an oscillation can carry harmonics. Empirical (simulations).
_HIGHEST_HARMONIC = 3  # the highest harmonic that may be the strongest oscillation. Empirical (simulations).
_DETUNED = 0.05  # the relative error that a linear fit may make in that harmonic's frequency. Empirical (simulations).
# A slower oscillation under this share of the strongest one's size is not its fundamental. Empirical (simulations).
_WEAKEST_FUNDAMENTAL = 0.1


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Components are (x - mean) @ projection.T. They keep their sizes, of which the largest is about 1."""

    mean: Array
    projection: Array  # (components, channels)
    lift: Array  # (channels, components)

    @classmethod
    def principal(cls, states: Array, scale: Array | float) -> "Coordinates":
        """The principal components of the states, strongest first. `scale` is each channel's unit."""
        mean = states.mean(0)
        moving = np.ptp(states, axis=0) > _CONSTANT * np.abs(mean)
        weight = moving / (scale + 1e-300)
        axes = _principal_axes((states[spread(len(states), _ROWS)] - mean) * weight)[:_MOST_COMPONENTS]
        components = (states - mean) @ (axes * weight).T
        axes *= np.where((components**3).sum(0) < 0, -1.0, 1.0)[:, None]  # LAPACK's signs are arbitrary
        size = np.abs(components).max()
        return cls(mean, axes * weight / size, (axes * moving * scale).T * size)

    def __call__(self, batch: Batch) -> Batch:
        return replace(batch, states=(batch.states - self.mean) @ self.projection.T)

    def fundamental_first(self, batch: Batch) -> "Coordinates | None":
        """These coordinates with the fundamental oscillation of a linear fit in front, or None if there is none.

        A harmonic can outweigh one of the fundamental's two components, and would then come before it.
        """
        rows = batch.followed()
        rows = rows[spread(len(rows), _ROWS)]
        z = self(batch).states
        values, vectors = np.linalg.eig(least_squares(z[rows], z[rows + 1]))
        waves = z[rows] @ vectors
        angles = np.angle(values)
        sizes = np.linalg.norm(waves.conj().T @ z[rows], axis=1) / np.linalg.norm(waves, axis=0)
        sizes *= (values.imag > 0) & (np.abs(values) > np.exp(-_MOST_DAMPING * angles))
        if not sizes.any() or z.shape[1] <= 2:
            return None
        multiple = angles[sizes.argmax()] / np.maximum(angles, 1e-9)
        divides = (multiple < _HIGHEST_HARMONIC + 0.5) & (np.abs(multiple - np.rint(multiple)) < _DETUNED * multiple)
        j = np.argmin(np.where(divides & (sizes > _WEAKEST_FUNDAMENTAL * sizes.max()), angles, np.inf))
        plane = np.c_[vectors[:, j].real, vectors[:, j].imag] / np.abs(waves[:, j]).max()
        shapes = least_squares(z[rows] @ plane, z[rows])
        others = np.eye(z.shape[1]) - plane @ shapes
        axes = _principal_axes(z[rows] @ others)[: z.shape[1] - 2]
        forward = np.c_[plane, others @ axes.T]
        back = np.vstack([shapes, axes])
        return Coordinates(self.mean, forward.T @ self.projection, self.lift @ back.T)


def _principal_axes(rows: Array) -> Array:
    _, values, axes = np.linalg.svd(np.linalg.qr(rows, "r"), full_matrices=False)
    return axes[values > _ROUNDING * values[0]]
