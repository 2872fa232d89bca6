"""The motion of one mode in every stretch: the signals hold Re(shape * z). Time counts in samples."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._algebra.radial import RADII, spline_through
from ..._cached import cached_property
from ..._types import Array
from ..._work import worked

SEEN = 30.0  # chi squared of a mode in a channel, below which the channel does not show it. Empirical (decays, plates).
# Decay times, after which a linear mode is at 1e-6 of its start, and below any noise. Empirical (plates).
_LIFETIME = 14.0
# Share of a linear mode's largest radius, down to which it counts as measured. Empirical (plates).
_LEAST_RADIUS = 0.02
_HOP_DECAY_TIMES = 0.1  # a linear mode's hop, in decay times. Empirical (plates).
# The largest change with amplitude that confidence bands allow for, as a share of the decay rate. Empirical (plates).
_MOST_SLOPE = 0.3
_SLOPE_ERROR = 5  # the standard error of a law's slope in the radius, over that of its mean. Empirical (plates).
_MEAN_RADIUS = 0.6  # share of the largest radius at which that mean lies. Empirical (plates).
_ORBIT_TIMES = 48  # points in time at which an orbit is sampled. Budget.


class Motion(Protocol):
    @property
    def shape(self) -> Array: ...

    def life(self, stretch: int) -> int:
        """The samples for which the mode moves in this stretch."""

    def logs(self, stretch: int, time: Array) -> Array:
        """log z at these samples."""


def first_harmonic(motion: Motion, stretch: int) -> Array:
    """The signals Re(shape * z) as (channels, time), throughout the mode's life."""
    z = np.exp(motion.logs(stretch, np.arange(motion.life(stretch))))
    worked(z.size * len(motion.shape))
    return np.c_[motion.shape.real, -motion.shape.imag] @ z.view(float).reshape(-1, 2).T


@dataclass(frozen=True, eq=False)
class Adjusted:
    """Another motion times gains[stretch] * exp(change * t), in a new shape."""

    base: Motion
    shape: Array
    gains: Array
    change: complex

    def life(self, stretch: int) -> int:
        return self.base.life(stretch)

    def logs(self, stretch: int, time: Array) -> Array:
        return self.base.logs(stretch, time) + np.log(self.gains[stretch] + 1e-300) + self.change * time

    def signal(self, stretch: int) -> Array:
        return first_harmonic(self, stretch)


@dataclass(frozen=True, eq=False)
class LinearMode:
    """A mode whose motion says nothing of an amplitude law, being too brief, too faint or ambient."""

    exponent: complex
    shape: Array
    starts: Array  # z at each stretch's start, at most 1 in size
    lengths: tuple[int, ...]
    noise: Array  # each channel's variance near its frequency
    error: float = 0.0  # the standard error of either part of the exponent

    unfree = ()
    bent = False
    reach = _LEAST_RADIUS, 1.0

    def life(self, stretch: int) -> int:
        if not self.starts[stretch]:
            return 0
        return int(min(self.lengths[stretch], _LIFETIME / max(-self.exponent.real, 1e-300)))

    def logs(self, stretch: int, time: Array) -> Array:
        return np.log(self.starts[stretch] + 1e-300) + self.exponent * time

    def signal(self, stretch: int) -> Array:
        return first_harmonic(self, stretch)

    @property
    def stretches(self) -> list[int]:
        return np.flatnonzero(self.starts).tolist()

    @property
    def rates(self) -> Array:
        return np.array([self.exponent])

    @property
    def middle(self) -> float:
        return self.exponent.imag

    @property
    def hop(self) -> int:
        """A number of samples in which the amplitude changes little."""
        return int(-_HOP_DECAY_TIMES / self.exponent.real) + 1

    @cached_property
    def law(self) -> Array:
        return np.full(len(RADII), self.exponent)

    @cached_property
    def energy(self) -> Array:
        """Each channel's sum of squares."""
        decay = 2 * self.exponent.real - 1e-14
        return (
            np.abs(self.shape) ** 2 * (np.abs(self.starts) ** 2 @ np.expm1(decay * np.array(self.lengths))) / decay / 2
        )

    @property
    def visible(self) -> Array:
        return self.energy > SEEN * self.noise

    @property
    def scatter(self) -> Array:
        return np.tile(self.error * np.array([1, 1j]), (len(RADII), 1))

    @property
    def wide_scatter(self) -> Array:
        """The `scatter` for confidence bands, with a slope in the radius, which is less well known than the mean."""
        steepness = min(_SLOPE_ERROR * self.error, -_MOST_SLOPE * self.exponent.real)
        slope = steepness * (np.minimum(RADII, 1.0) - _MEAN_RADIUS)
        return np.c_[self.scatter, spline_through(slope[:, None] * np.array([1, 1j]))]

    def orbits(self) -> list[tuple[int, Array, Array]]:
        """Sample the orbit as (stretch, times, z), for as long as it is strong."""
        times = {
            k: np.linspace(0, min(np.log(_LEAST_RADIUS) / self.exponent.real, self.life(k)), _ORBIT_TIMES)
            for k in self.stretches
        }
        return [(k, time, np.exp(self.logs(k, time))) for k, time in times.items()]
