"""The grouping of exponentials into modes.

A mode whose frequency or decay rate changes as it decays (it glides) shows as several exponentials with one shape.
"""

from dataclasses import dataclass

import numpy as np

from ..._cached import cached_property
from ..._linear.shapes import likeness
from ..._records.frames import OVERLAP
from ..._records.spectra import Noise
from ..._types import Array
from .exponentials import Exponentials
from .motion import LinearMode
from .oscillation import Decays

ALIKE = 0.8  # the modal assurance criterion above which two shapes may be one. Empirical (plates).
# The largest decay rate of a mode's nonlinear part over the mode's own; a cubic term gives 3.
# Empirical (decays, plates).
MOST_DECAY_RATIO = 6.0
LEAST_DECAY_RATIO = 1.6  # the least such ratio; drag gives 2. Empirical (decays, plates).
# Frequency gap over the sum of the decay rates, below which two exponentials join one family; those of a gliding mode
# lie up to 2.3 apart. Empirical (decays, plates).
_MOST_GAP = 3.0
_FEWEST_TIMES = 96  # points in time at which an orbit is sampled. Budget.
_MOST_TIMES = 16 * _FEWEST_TIMES  # the most such points, for a wide family. Budget.
_ORBIT_DECAY_TIMES = 4.0  # decay times over which an orbit is sampled. Empirical (decays).
_JUDGED_STRETCHES = 6  # the strongest stretches, in which it is sampled. Budget.
_LAW_DECAY_TIMES = 10.0  # decay times of the slowest exponential, over which a first law is fitted. Empirical (decays).
# A first filter's length times the band's width in cycles, short enough to pass a gliding frequency.
# Empirical (decays).
_FILTER_LENGTH = 1.8
# Share of the strongest exponential's energy, from which another one widens the family's band. Empirical (decays).
_SIGNIFICANT_SHARE = 0.01
_PEAK_WIDTH = 11.0  # in decay rates, between the points where a peak is at 1 / (1 + 5.5^2), or 3%, of its power
_LEAST_WIDTH = 8 * np.pi  # of a band, in radians over the longest stretch: four spectral lines. Empirical (decays).
_WEAK_PEER_DIVISOR = 10  # a peer is weak below the strongest exponential's energy over this. Empirical (plates).


@dataclass(frozen=True, eq=False)
class Family:
    """Exponentials that are nearly Re(shape * z), with z their sum. `noise` is each channel's, at their frequency."""

    parts: Exponentials
    noise: Array

    @cached_property
    def _whitened(self) -> Array:
        return self.parts.amplitudes / np.sqrt(self.noise)

    @cached_property
    def _overlaps(self) -> Array:
        return np.array([self.parts.overlaps(k) for k in range(len(self.parts.lengths))]) / 2

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        """The energies over the noise along orthogonal shapes, the strongest last, and those shapes."""
        pairs = zip(self._whitened, self._overlaps, strict=True)
        return np.linalg.eigh(sum(white.T @ overlaps.T @ white.conj() for white, overlaps in pairs))

    @property
    def strength(self) -> float:
        """The energy over the noise's variance, along the principal shape."""
        return float(self._principal[0][-1])

    @property
    def energy(self) -> Array:
        """Each channel's sum of squares."""
        return self.strength * np.abs(self.shape) ** 2

    @property
    def strain(self) -> float:
        """The strength over the squared frequency, as a measure of how much the mode strains the structure.

        Nonlinear forces depend on displacement and velocity, of which a slow mode has more than accelerometers show.
        """
        return self.strength / self.middle**2

    @property
    def purity(self) -> float:
        """The share of the energy that has the principal shape, not counting what noise adds to the other shapes."""
        others = self._principal[0][:-1].sum() - 2 * self._whitened[..., 1:].size
        return self.strength / (self.strength + max(float(others), 0.0) + 1e-300)

    @property
    def direction(self) -> Array:
        """The shape in units of each channel's noise, scaled to unit length."""
        return self._principal[1][:, -1]

    @property
    def shape(self) -> Array:
        return self.direction * np.sqrt(self.noise)

    @cached_property
    def gains(self) -> Array:
        """Each exponential's part of z at each stretch's start, as (stretches, exponentials)."""
        return self._whitened @ self.direction.conj()

    @cached_property
    def _energies(self) -> Array:
        """The energy of each exponential taken alone, as (stretches, exponentials)."""
        return np.abs(self.gains) ** 2 * self._overlaps.diagonal(0, 1, 2).real

    @property
    def exponent(self) -> complex:
        """The exponent of the strongest exponential."""
        return complex(self.parts.exponents[self._energies.sum(0).argmax()])

    @cached_property
    def rates(self) -> Array:
        """The exponents of all the exponentials with a significant share of the energy."""
        energies = self._energies.sum(0)
        return self.parts.exponents[energies >= _SIGNIFICANT_SHARE * energies.max()]

    @property
    def middle(self) -> float:
        return float(self.rates.imag.min() + self.rates.imag.max()) / 2

    @property
    def width(self) -> float:
        """The width of the frequency band that holds the family, in radians a sample."""
        decay = -np.median(self.rates.real[self.rates.real >= self.exponent.real])
        return float(np.ptp(self.rates.imag) + max(_PEAK_WIDTH * decay, _LEAST_WIDTH / max(self.parts.lengths)))

    def meets(self, rates: Array, shape: Array) -> bool:
        """Whether a mode has the family's shape, and at least one of its `rates` in the family's band."""
        return bool(self._near(rates).any() and likeness(shape, self.shape, self.noise) > ALIKE)

    def holds(self, rates: Array, shape: Array) -> bool:
        """Whether a mode has the family's shape, and all of its `rates` in the family's band."""
        return self.meets(rates, shape) and bool(self._near(rates).all())

    def _near(self, rates: Array) -> Array:
        margin = 2 * np.pi / max(self.parts.lengths) + np.ptp(self.rates.imag) / 2 - 2 * self.rates.real.min()
        return np.abs(rates.imag - self.middle) < np.ptp(self.rates.imag) / 2 + min(margin, self.width / 2)

    @cached_property
    def linear(self) -> LinearMode:
        """The strongest exponential, as a linear mode."""
        starts = self.gains[:, self._energies.sum(0).argmax()]
        top = np.abs(starts).max() + 1e-300
        return LinearMode(self.exponent, self.shape * top, starts / top, self.parts.lengths, self.noise)

    @property
    def life(self) -> int:
        """The number of samples in which to look for the family's law."""
        return int(_LAW_DECAY_TIMES / -self.parts.exponents.real.max())

    def hop_in(self, decays: Decays, share: float = 1.0) -> int:
        """The hop of a first filter that passes the family's whole band, or of one that is a `share` as long."""
        return decays.hop_within(share * _FILTER_LENGTH * 2 * np.pi / self.width / OVERLAP, self.middle)

    def signal(self, stretch: int) -> Array:
        return self.parts.signal(stretch)

    def orbits(self) -> list[tuple[int, Array, Array]]:
        """Sample the orbit as (stretch, times, z) in the strongest stretches, for as long as it is strong."""
        found = []
        for k in np.argsort(self._energies.sum(1))[-_JUDGED_STRETCHES:].tolist():
            life = min(_ORBIT_DECAY_TIMES / -self.rates.real.max(), self.parts.lengths[k])
            time = np.linspace(
                0, life, max(_FEWEST_TIMES, min(int(life * np.ptp(self.parts.exponents.imag)), _MOST_TIMES))
            )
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
        return np.asarray(
            (self.parts.exponents != self.exponent) & (ratios > 1 / LEAST_DECAY_RATIO) & (ratios < LEAST_DECAY_RATIO)
        )

    @property
    def has_weak_peer(self) -> bool:
        """Whether one of the `peers` is weak, as a faint second mode would be."""
        energies = self._energies.sum(0)
        return bool((self.peers & (energies < energies.max() / _WEAK_PEER_DIVISOR)).any())

    def halves(self) -> list["Family"]:
        """Split the family at its widest gap. The slower half comes first, since the other may be a part of it."""
        gaps = _gaps(self.parts.exponents)
        links = [gaps[:k, k:].min() for k in range(1, len(gaps))]
        parts = np.split(np.arange(len(gaps)), [np.argmax(links) + 1])
        return sorted(
            (Family(self.parts.only(part), self.noise) for part in parts),
            key=lambda half: -half.parts.exponents.real.max(),
        )


def _gaps(exponents: Array) -> Array:
    """The distance between each two frequencies, over the sum of their decay rates."""
    return np.abs(exponents.imag[:, None] - exponents.imag) / -(exponents.real[:, None] + exponents.real)


def families_of(sums: Exponentials, noise: Noise) -> list[Family]:
    """Group the exponentials into families, strongest first.

    Each exponential joins the nearest slower one of its shape, so none can link two modes.
    """

    def family(members: Array) -> Family:
        return Family(sums.only(members), noise(float(np.median(sums.exponents.imag[members]))))

    sums = sums.only(np.argsort(sums.exponents.imag))
    decay = -sums.exponents.real
    count = len(sums.exponents)
    shapes = np.reshape([family(np.array([p])).shape for p in range(count)], (count, len(noise.least)))
    alike = likeness(shapes, shapes, noise.variance) > ALIKE
    apart = np.abs(sums.exponents.imag[:, None] - sums.exponents.imag)
    slower = (decay < decay[:, None]) & (decay[:, None] < MOST_DECAY_RATIO * decay + apart)
    gaps = np.where(alike & slower, _gaps(sums.exponents), np.inf)
    roots = np.arange(count)
    for p in np.argsort(decay):
        if gaps[p].min() < _MOST_GAP:
            roots[p] = roots[gaps[p].argmin()]
    return sorted((family(np.flatnonzero(roots == root)) for root in np.unique(roots)), key=lambda f: -f.strength)
