"""A reduced model whose modes follow amplitude laws: a linear filter encodes, and harmonics decode."""

from dataclasses import dataclass

import numpy as np

from .._algebra.basis import Basis
from .._algebra.radial import RADII, from_pairs, pairs, spline_at
from .._cached import cached_property
from .._exceptions import DataError
from .._types import Array
from ..kernels._polar import iterate_law
from .backbone import Backbone, outside_support
from .checks import tolerance
from .conjugacy import ANGLES
from .normal_form import NormalForm, Term

_POWERS = np.arange(5)  # of the radius in the normal form's dr/dt, from dry friction's constant on
_NEGLIGIBLE = 1e-3  # of a backbone's tolerance: a smaller term of a normal form is rounding
_FAITHFUL = 0.5  # of a backbone's tolerance: a normal form that misses by more says so


@dataclass(frozen=True, eq=False)
class PolarReduction:
    """Mode j has the complex coordinate z[2j] + i z[2j + 1]. Splines are in its radius r, knots first.

    Encoding: u = filters @ (x - the steady state), and z = u exp(corrections(|u|)).
    Decoding: row (j, h, k...) of `waves` adds Re(r shapes(r) exp(i (h arg z_j + k . phase))) to the steady state.
    """

    dt: float
    rates: Array
    basis: Basis
    steady: Array  # coefficients (basis.size, channels)
    filters: Array  # (modes, delays * channels), complex
    offsets: Array  # coefficients (basis.size, modes) of what the filters make of the steady state
    corrections: Array  # (knots, modes)
    laws: Array  # (knots, modes): d(log z)/dt
    waves: Array  # (terms, 2 + phases)
    shapes: Array  # (knots, terms, channels)
    support: Array  # (modes, 2): the least and the greatest radius that can be trusted

    @property
    def rotation(self) -> Array:
        return self.rates * self.dt

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (2,) * len(self.support)

    @cached_property
    def slots(self) -> list[slice]:
        return [slice(2 * j, 2 * j + 2) for j in range(len(self.support))]

    def torus(self, where: Array) -> Array:
        return self.basis(where) @ self.steady

    def encode(self, x: Array, where: Array) -> Array:
        u = x @ self.filters.real.T + 1j * (x @ self.filters.imag.T) - self.basis(where) @ self.offsets
        factors = [
            np.exp(spline_at(spline, np.abs(part))) for spline, part in zip(self.corrections.T, u.T, strict=True)
        ]
        return pairs(u * np.transpose(factors)).reshape(len(x), 2 * len(factors))

    def advance(self, z: Array, where: Array) -> Array:
        return self.orbit(z, np.empty((len(z), 2, 0)))[:, 1]

    def orbit(self, start: Array, where: Array) -> Array:
        """Orbits (points, times, dimension) through phases (points, times, phases)."""
        z = np.empty((*where.shape[:2], start.shape[1]))
        for slot, law in zip(self.slots, self.laws.T, strict=True):
            first, logs = from_pairs(start[:, slot]), np.zeros((*where.shape[:2], 2))
            logs[:, 0] = pairs(np.log(np.where(first == 0, 1.0, first)))
            iterate_law(pairs(law), self.dt, logs)
            with np.errstate(over="ignore", invalid="ignore"):
                z[..., slot] = pairs(np.exp(from_pairs(logs)) * (first != 0)[:, None])
        return z

    def decode(self, z: Array, where: Array) -> Array:
        x = self.torus(where)
        for term, (mode, turns, *wave) in enumerate(self.waves.tolist()):
            own = from_pairs(z[:, self.slots[mode]])
            carrier = np.abs(own) * np.exp(1j * (turns * np.angle(own) + where @ np.array(wave, float)))
            x += (carrier[:, None] * spline_at(self.shapes[:, term], np.abs(own))).real
        return x

    def direction(self, mode: int, where: Array) -> Array:
        """A small motion of one mode, as a complex vector of reduced coordinates at each phase."""
        return np.tile(np.kron(np.arange(len(self.support)) == mode, [1, -1j]), (len(where), 1))

    def size(self, mode: int, radius: Array, columns: slice) -> tuple[Array, Array]:
        """`harmonic_size` of one mode in these channels."""
        rows = self.waves[:, 0] == mode
        return harmonic_size(self.waves[rows, 1:], self.shapes[:, rows, columns], radius)

    def relative_error(self, x: Array, y: Array, where: Array) -> tuple[Array, Array]:
        """(amplitude, error) of each pair, with both measured as the modes' RMS in the user's channels."""
        z = self.encode(x, where)
        miss = self.advance(z, where) - self.encode(y, where + self.rotation)
        units = np.repeat([self.size(j, high, slice(None))[0] for j, high in enumerate(self.support[:, 1])], 2)
        amplitude = np.linalg.norm(z * units, axis=1)
        return amplitude, np.linalg.norm(miss * units, axis=1) / np.maximum(amplitude, 1e-4 * units.max())


def harmonic_size(waves: Array, shapes: Array, radius: Array) -> tuple[Array, Array]:
    """The RMS of one mode's harmonics over its radius, and the derivative by log r of (its log + i their phase)."""
    turns = waves[:, :1]
    weight = np.where(waves.any(1), 0.5, 1.0)[:, None]  # a shift of the mean does not oscillate
    value, slope = (spline_at(shapes, radius, derivative) for derivative in (False, True))
    power, change = np.abs(value) ** 2, value.conj() * slope
    with np.errstate(invalid="ignore"):
        growth = (weight * change.real).sum((-2, -1)) / (weight * power).sum((-2, -1))
        twist = (turns * change.imag).sum((-2, -1)) / (turns**2 * power).sum((-2, -1))
    return np.sqrt((weight * power).sum((-2, -1))), growth + 1j * twist


class PolarRings:
    """One mode's backbone, with the paper's corrections of amplitude and phase."""

    warning = ""

    def __init__(self, reduction: PolarReduction, mode: int) -> None:
        self._reduction, self._mode = reduction, mode

    def curve(self, amplitudes: Array | None, columns: slice) -> tuple[Backbone, Array, str]:
        """The backbone, its radii, and any warning about it."""
        reduction, mode = self._reduction, self._mode
        fine = np.geomspace(RADII[0], RADII[-1], 8 * len(RADII))
        ratio = reduction.size(mode, fine, columns)[0]
        if not ratio.all():
            raise DataError(
                "The mode does not show in this channel, so it has no backbone there. Choose another channel."
            )
        low, high = reduction.support[mode] * reduction.size(mode, reduction.support[mode], columns)[0]
        amplitudes = np.linspace(low, high, 41) if amplitudes is None else amplitudes
        r = amplitudes / np.interp(amplitudes, np.maximum.accumulate(fine * ratio), ratio)
        law, change = spline_at(reduction.laws[:, mode], r), reduction.size(mode, r, columns)[1]
        frequency, decay = law.imag + change.imag * law.real, -law.real * (1 + change.real)
        curve = Backbone(amplitudes, frequency, decay / frequency, (float(low), float(high)))
        return curve, r, outside_support(curve)

    def harmonic(self, radius: float) -> Array:
        """Each channel's first harmonic."""
        waves = self._reduction.waves
        first = (waves[:, 0] == self._mode) & (waves[:, 1] == 1) & ~waves[:, 2:].any(1)
        return radius * spline_at(self._reduction.shapes[:, first].sum(1), radius)

    @property
    def trusted(self) -> float:
        return float(self._reduction.support[self._mode, 1])

    def points(self, radius: float) -> Array:
        """The mode's own coordinates round one ring."""
        return pairs(radius * np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES))

    def rate(self, r: Array) -> Array:
        return spline_at(self._reduction.laws[:, self._mode], r)

    def encode(self, x: Array) -> Array:
        """Of an unforced model, as is `decode`."""
        return self._reduction.encode(x, np.zeros((len(x), 0)))[:, self._reduction.slots[self._mode]]

    def decode(self, z: Array) -> Array:
        every = np.zeros((len(z), sum(self._reduction.dimensions)))
        every[:, self._reduction.slots[self._mode]] = z
        return self._reduction.decode(every, np.zeros((len(z), 0)))


def polar_normal_form(reduction: PolarReduction, modes: tuple[int, ...]) -> tuple[NormalForm, str]:
    """Each law as the fewest powers of the radius that follow it over the supported range, and any warning."""
    terms, loose = [], []
    for j, (low, high) in enumerate(reduction.support):
        r = np.linspace(max(low, high / 100), high, 60)
        unit, law = reduction.size(j, np.array(low), slice(None))[0], spline_at(reduction.laws[:, j], r)
        choices = ([1], [1, 3], [1, 2], [0, 1], [1, 2, 3], [0, 1, 3], [1, 2, 3, 4], list(_POWERS))
        for powers in map(np.array, choices):
            if low == 0 and powers[0] == 0:
                powers = powers[1:]
            shapes = r[:, None] ** (powers - 1.0)
            coefficients = np.linalg.lstsq(shapes, law)[0]
            if (miss := (np.abs(pairs(shapes @ coefficients - law)) / tolerance(law)).max()) < _FAITHFUL / 5:
                break
        loose += [str(modes[j])] * bool(miss > _FAITHFUL)
        shown = (np.abs(pairs(shapes * coefficients)) > _NEGLIGIBLE * tolerance(law)[:, None]).any(0)
        coefficients = from_pairs(pairs(coefficients) * shown)
        for power, value in zip(powers.tolist(), coefficients * unit ** (1.0 - powers), strict=True):
            terms.append(
                Term(modes[j], complex(value), tuple(power * (k == j) for k in range(len(modes))), (0,) * len(modes))
            )
    caution = f"Powers of the radius only roughly follow the law of mode {', '.join(loose)}. The backbone is exact."
    return NormalForm(modes, (True,) * len(modes), tuple(terms)), caution if loose else ""
