"""The motion of one mode in every stretch: the signals hold Re(shape * z). Time counts in samples."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._algebra.radial import RADII, spline_through
from ..._cached import cached_property
from ..._types import Array

SEEN = 30.0  # chi squared of a mode in a channel, below which the channel does not show it
_GONE = 14.0  # decay times, after which a linear mode is below any noise
_SPARE = 0.3  # of the decay rate: a change with amplitude that bands allow for, as far as the data do
_DEPTH = 0.02  # of a linear mode's largest radius, down to which it counts as measured


class Motion(Protocol):
    @property
    def shape(self) -> Array: ...

    def life(self, stretch: int) -> int:
        """The samples for which the mode moves in this stretch."""

    def logs(self, stretch: int, time: Array) -> Array:
        """log z at these samples."""


def first_harmonic(motion: Motion, stretch: int) -> Array:
    """(channels, time), throughout the mode's life."""
    z = np.exp(motion.logs(stretch, np.arange(motion.life(stretch))))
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
    reach = _DEPTH, 1.0

    def life(self, stretch: int) -> int:
        return int(min(self.lengths[stretch], _GONE / max(-self.exponent.real, 1e-300))) * bool(self.starts[stretch])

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
        """Samples in which it changes little."""
        return int(-0.1 / self.exponent.real) + 1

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
        """A slope in the radius is known about five times less well than the mean, which lies at 0.6."""
        slope = min(5 * self.error, -_SPARE * self.exponent.real) * (np.minimum(RADII, 1.0) - 0.6)
        return np.c_[self.scatter, spline_through(slope[:, None] * np.array([1, 1j]))]

    def orbits(self) -> list[tuple[int, Array, Array]]:
        """(stretch, times, z) while it is strong."""
        times = {k: np.linspace(0, min(np.log(_DEPTH) / self.exponent.real, self.life(k)), 48) for k in self.stretches}
        return [(k, time, np.exp(self.logs(k, time))) for k, time in times.items()]
