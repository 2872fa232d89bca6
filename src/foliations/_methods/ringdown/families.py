"""Which exponentials make one mode. A mode whose frequency or decay rate glides shows as several with one shape."""

from dataclasses import dataclass

import numpy as np

from ..._cached import cached_property
from ..._records.frames import OVERLAP
from ..._records.spectra import Noise
from ..._types import Array
from .exponentials import Exponentials
from .motion import LinearMode
from .oscillation import Decays

ALIKE = 0.8  # the modal assurance criterion above which two shapes may be one
LADDER = 6.0  # times its decay rate, at most; a cubic term gives a mode a part that decays three times as fast
RUNG = 1.6  # and at least; drag gives a part that decays twice as fast
_NEAR = 3.0  # times the sum of their decay rates; the exponentials of a glide lie up to 2.3 apart
_TIMES = 96  # at which an orbit is looked at
_FOLLOWED = 4.0  # decay times for which it is
_JUDGED = 6  # the strongest stretches
_LIFE = 10.0  # decay times of its slowest exponential
_WIDTHS = 1.8  # a first filter's length over the inverse of its band's width, which passes a gliding frequency
_SHOWS = 0.01  # of the strongest exponential's energy, from which another one widens the family's band
_SKIRTS = 11.0  # decay rates between the frequencies at which a peak has fallen to 3% of its power


@dataclass(frozen=True, eq=False)
class Family:
    """Exponentials that are nearly Re(shape * z), with z their sum. `noise` is each channel's, at their frequency."""

    parts: Exponentials
    noise: Array

    @cached_property
    def _white(self) -> Array:
        return self.parts.amplitudes / np.sqrt(self.noise)

    @cached_property
    def _overlaps(self) -> Array:
        return np.array([self.parts.overlaps(k) for k in range(len(self.parts.lengths))]) / 2

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        """The energies over the noise along orthogonal shapes, the strongest last, and those shapes."""
        pairs = zip(self._white, self._overlaps, strict=True)
        return np.linalg.eigh(sum(white.T @ overlaps.T @ white.conj() for white, overlaps in pairs))

    @property
    def strength(self) -> float:
        return float(self._principal[0][-1])

    @property
    def energy(self) -> Array:
        """Each channel's sum of squares."""
        return self.strength * np.abs(self.shape) ** 2

    @property
    def strain(self) -> float:
        """A structure feels displacement and velocity, of which a slow mode has more than accelerometers show."""
        return self.strength / self.middle**2

    @property
    def purity(self) -> float:
        """The share of the energy that has the one shape, beside what noise adds to the others."""
        others = self._principal[0][:-1].sum() - 2 * self._white[..., 1:].size
        return self.strength / (self.strength + max(float(others), 0.0) + 1e-300)

    @property
    def direction(self) -> Array:
        """The shape over the noise, of unit length."""
        return self._principal[1][:, -1]

    @property
    def shape(self) -> Array:
        return self.direction * np.sqrt(self.noise)

    @cached_property
    def gains(self) -> Array:
        """(stretches, exponentials): z at each stretch's start."""
        return self._white @ self.direction.conj()

    @cached_property
    def _energies(self) -> Array:
        """(stretches, exponentials), each taken alone."""
        return np.abs(self.gains) ** 2 * self._overlaps.diagonal(0, 1, 2).real

    @property
    def exponent(self) -> complex:
        """That of the strongest."""
        return complex(self.parts.exponents[self._energies.sum(0).argmax()])

    @cached_property
    def rates(self) -> Array:
        """Those of all that show."""
        energies = self._energies.sum(0)
        return self.parts.exponents[energies >= _SHOWS * energies.max()]

    @property
    def middle(self) -> float:
        return float(self.rates.imag.min() + self.rates.imag.max()) / 2

    @property
    def width(self) -> float:
        """Of the band that holds it."""
        decay = -np.median(self.rates.real[self.rates.real >= self.exponent.real])
        return float(np.ptp(self.rates.imag) + max(_SKIRTS * decay, 8 * np.pi / max(self.parts.lengths)))

    def meets(self, rates: Array, shape: Array) -> bool:
        """Whether a mode of this shape comes near it with one of these rates."""
        return bool(self._near(rates).any() and likeness(shape, self.shape, self.noise) > ALIKE)

    def holds(self, rates: Array, shape: Array) -> bool:
        """Whether it does so with all of them."""
        return self.meets(rates, shape) and bool(self._near(rates).all())

    def _near(self, rates: Array) -> Array:
        margin = 2 * np.pi / max(self.parts.lengths) + np.ptp(self.rates.imag) / 2 - 2 * self.rates.real.min()
        return np.abs(rates.imag - self.middle) < np.ptp(self.rates.imag) / 2 + min(margin, self.width / 2)

    @cached_property
    def linear(self) -> LinearMode:
        """Its strongest exponential."""
        starts = self.gains[:, self._energies.sum(0).argmax()]
        top = np.abs(starts).max() + 1e-300
        return LinearMode(self.exponent, self.shape * top, starts / top, self.parts.lengths, self.noise)

    @property
    def life(self) -> int:
        """The samples in which to look for its law."""
        return int(_LIFE / -self.parts.exponents.real.max())

    def hop_in(self, decays: Decays, share: float = 1.0) -> int:
        """Of a first filter, which passes all of its band, or of one that is only a `share` as long."""
        return decays.hop_within(share * _WIDTHS * 2 * np.pi / self.width / OVERLAP, self.middle)

    def signal(self, stretch: int) -> Array:
        return self.parts.signal(stretch)

    def orbits(self) -> list[tuple[int, Array, Array]]:
        """(stretch, times, z) in the strongest stretches, for as long as it is strong."""
        found = []
        for k in np.argsort(self._energies.sum(1))[-_JUDGED:].tolist():
            life = min(_FOLLOWED / -self.rates.real.max(), self.parts.lengths[k])
            time = np.linspace(0, life, max(_TIMES, min(int(life * np.ptp(self.parts.exponents.imag)), 16 * _TIMES)))
            found.append((k, time, np.exp(time[:, None] * self.parts.exponents) @ self.gains[k]))
        return found

    @property
    def slowest(self) -> "Family":
        """The exponential that lasts longest."""
        return Family(self.parts.only(np.argsort(self.parts.exponents.real)[-1:]), self.noise)

    @property
    def peers(self) -> Array:
        """Which other exponentials decay too much like the strongest to be a nonlinear part of it."""
        ratios = self.parts.exponents.real / self.exponent.real
        return np.asarray((self.parts.exponents != self.exponent) & (ratios > 1 / RUNG) & (ratios < RUNG))

    @property
    def has_a_guest(self) -> bool:
        """Whether a peer is weak."""
        energies = self._energies.sum(0)
        return bool((self.peers & (energies < energies.max() / 10)).any())

    def halves(self) -> list["Family"]:
        """Cut at its widest gap. The slower comes first, since the other may be only a part of its mode."""
        gaps = _gaps(self.parts.exponents)
        links = [gaps[:k, k:].min() for k in range(1, len(gaps))]
        parts = np.split(np.arange(len(gaps)), [np.argmax(links) + 1])
        return sorted(
            (Family(self.parts.only(part), self.noise) for part in parts),
            key=lambda half: -half.parts.exponents.real.max(),
        )


def _gaps(exponents: Array) -> Array:
    """Between each two frequencies, over the sum of the decay rates."""
    return np.abs(exponents.imag[:, None] - exponents.imag) / -(exponents.real[:, None] + exponents.real)


def families_of(sums: Exponentials, noise: Noise) -> list[Family]:
    """Strongest first. Each exponential joins the nearest slower one of its shape, so none can link two modes."""

    def family(members: Array) -> Family:
        return Family(sums.only(members), noise(float(np.median(sums.exponents.imag[members]))))

    sums = sums.only(np.argsort(sums.exponents.imag))
    decay = -sums.exponents.real
    count = len(sums.exponents)
    shapes = np.reshape([family(np.array([p])).shape for p in range(count)], (count, len(noise.least)))
    alike = likeness(shapes, shapes, noise.variance) > ALIKE
    apart = np.abs(sums.exponents.imag[:, None] - sums.exponents.imag)
    rung = (decay < decay[:, None]) & (decay[:, None] < LADDER * decay + apart)
    gaps = np.where(alike & rung, _gaps(sums.exponents), np.inf)
    roots = np.arange(count)
    for p in np.argsort(decay):
        if gaps[p].min() < _NEAR:
            roots[p] = roots[gaps[p].argmin()]
    return sorted((family(np.flatnonzero(roots == root)) for root in np.unique(roots)), key=lambda f: -f.strength)


def likeness(shapes: Array, others: Array, noise: Array) -> Array:
    """The modal assurance criterion between rows, with each channel counted over its noise."""
    white = [rows / np.sqrt(noise) for rows in (shapes, others)]
    first, second = (rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300) for rows in white)
    return np.abs(first.conj() @ second.T) ** 2
