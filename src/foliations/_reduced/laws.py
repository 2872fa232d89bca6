"""A reduced model whose modes follow amplitude laws: a linear filter encodes, and harmonics decode."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._algebra.basis import Basis
from .._algebra.radial import RADII, from_pairs, pairs, spline_at, spline_slope
from .._analysis.backbone import ANGLES, Backbone, PolarManifold, outside_support
from .._analysis.balances import BoundedBalance, Forced, Modal, Neighbour, ThroughEncoder
from .._analysis.doubts import tolerance
from .._analysis.normal_form import NormalForm, Term
from .._cached import cached_property
from .._exceptions import DataError
from .._linear.spectrum import Mode
from .._threads import contiguous, launch
from .._types import Array
from ..kernels._polar import add_harmonics, follow_law
from ..kernels._tables import LAWS
from .compiled import Compiled, Sizes, Wanted, packed
from .protocol import BACKBONE_POINTS, Inputs, Shape, from_components

_POWERS = np.arange(5)  # of the radius in a normal form's dr/dt, from dry friction's constant on. Empirical (decays).
_NEGLIGIBLE = 1e-3  # a normal form's term below this share of a backbone's tolerance is dropped. Empirical (decays).
_WARNING_ERROR = 0.5  # a normal form whose error exceeds this share of that tolerance warns. Empirical (decays).
_TARGET_ERROR = _WARNING_ERROR / 5  # below this error it takes no more powers. Empirical (decays).
_FIT_RADII = 60  # at which a normal form is fitted to a law. Budget.
_FIT_RANGE = 100  # the largest ratio between those radii. Empirical (decays).
_AMPLITUDE_FLOOR = 1e-4  # of the largest supported amplitude, in a relative error's denominator. Empirical (decays).
_REFINEMENT = 8  # points of a backbone's table for each of the `RADII`. Budget.


@dataclass(frozen=True, eq=False)
class LawModel:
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

    inputs = Inputs()
    encodes_runs = True
    explicit = True

    @property
    def rotation(self) -> Array:
        return self.rates * self.dt

    @property
    def dimensions(self) -> tuple[int, ...]:
        return (2,) * len(self.support)

    @property
    def reach(self) -> Array:
        return self.support[:, 1]

    @cached_property
    def slots(self) -> list[slice]:
        return [slice(2 * j, 2 * j + 2) for j in range(len(self.support))]

    @cached_property
    def _filter_columns(self) -> Array:
        return pairs(self.filters.T).reshape(self.filters.shape[1], -1)

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        return contiguous(self.waves, np.int64), contiguous(pairs(self.shapes.transpose(1, 0, 2)))

    def torus(self, phases: Array) -> Array:
        return self.basis(phases) @ self.steady

    def encode(self, x: Array, phases: Array, taps: Array | None = None) -> Array:
        u = (x @ self._filter_columns).view(complex) - self.basis(phases) @ self.offsets
        factors = [
            np.exp(spline_at(spline, np.abs(part))) for spline, part in zip(self.corrections.T, u.T, strict=True)
        ]
        return pairs(u * np.transpose(factors)).reshape(len(x), 2 * len(factors))

    def advance(self, z: Array, phases: Array) -> Array:
        return self.orbit(z, np.empty((len(z), 2, 0)))[:, 1]

    def orbit(self, start: Array, phases: Array, taps: Array | None = None) -> Array:
        return self.orbit_at(start, np.arange(phases.shape[1]), phases)

    def orbit_at(self, start: Array, times: Array, phase: Array, taps: Array | None = None) -> Array:
        z = np.empty((len(start), len(times), start.shape[1]))
        for slot, law in zip(self.slots, self.laws.T, strict=True):
            # Starts for finite differences differ in one mode only, so most of this mode's are duplicates.
            first, copies = np.unique(from_pairs(start[:, slot]), return_inverse=True, equal_nan=False)
            logs = np.empty((len(first), len(times), 2))
            follow_law(
                pairs(law), self.dt, pairs(np.log(np.where(first == 0, 1.0, first))), contiguous(times, np.int64), logs
            )
            with np.errstate(over="ignore", invalid="ignore"):
                z[..., slot] = pairs(np.exp(from_pairs(logs)) * (first != 0)[:, None])[copies]
        return z

    def decode(self, z: Array, phases: Array, taps: Array | None = None) -> Array:
        x = self.torus(phases)
        launch(add_harmonics, len(z), contiguous(z), contiguous(phases), *self._terms, x)
        return x

    def direction(self, mode: int, phases: Array) -> Array:
        """Return a small motion of one mode, as a complex vector of reduced coordinates at each phase."""
        return np.tile(np.kron(np.arange(len(self.support)) == mode, [1, -1j]), (len(phases), 1))

    def size(self, mode: int, radius: Array, columns: slice) -> tuple[Array, Array]:
        """Return `harmonic_size` of one mode in these channels."""
        rows = self.waves[:, 0] == mode
        return harmonic_size(self.waves[rows, 1:], self.shapes[:, rows, columns], radius)

    def relative_error(self, x: Array, y: Array, phases: Array) -> tuple[Array, Array]:
        """Return (amplitude, error) of each pair of successive states.

        This is equation (31) of arXiv:2403.14514, with both lengths measured as the modes' RMS in the user's channels.
        """
        z = self.encode(x, phases)
        residual = self.advance(z, phases) - self.encode(y, phases + self.rotation)
        units = np.repeat([self.size(j, high, slice(None))[0] for j, high in enumerate(self.support[:, 1])], 2)
        amplitude = np.linalg.norm(z * units, axis=1)
        return amplitude, np.linalg.norm(residual * units, axis=1) / np.maximum(
            amplitude, _AMPLITUDE_FLOOR * units.max()
        )

    def stand_in(self, z: Array, phases: Array) -> None:
        """Return no fallback, because the decoder is explicit and never fails."""

    def outside(self, x: Array, phases: Array) -> Array:
        """Mark no state as outside the data, because the encoder is a linear filter and holds everywhere."""
        return np.zeros(len(x), bool)

    def folded(self, x: Array, z: Array, phases: Array) -> Array:
        return np.zeros(len(x), bool)

    def distance(self, x: Array, z: Array, phases: Array) -> Array:
        return np.linalg.norm(x[:, : self.steady.shape[1]] - self.decode(z, phases), axis=1)

    def shown(self, channels: int) -> Array:
        return np.array([self.shapes[:, self.waves[:, 0] == j].any((0, 1)) for j in range(len(self.support))])

    def linear_modes(self) -> list[Mode]:
        return [Mode(complex(law), 2) for law in spline_at(self.laws, 0.0)]

    def linear_system(self) -> None:
        """Return None, because the model has no inputs."""

    def manifold(self, slot: int, modes: tuple[int, ...], extent: Array | None) -> "LawManifold":
        return LawManifold(self, slot)

    def normal_form(self, modes: tuple[int, ...]) -> tuple[NormalForm, str]:
        return _normal_form(self, modes)

    def balance(self, forced: Forced) -> BoundedBalance:
        return forced.on_free_motion(self._through_encoder)

    def modal_balance(self, manifold: PolarManifold, channels: int, columns: slice) -> Modal:
        return Modal.of(manifold, channels, columns)

    def _through_encoder(self, forced: Forced) -> ThroughEncoder:
        others = [
            Neighbour(forced.spectrum.modes[j].exponent, LawManifold(self, k).harmonic(size) / size, self.filters[k])
            for k, (j, size) in enumerate(zip(forced.modes, self.support[:, 1] / 3, strict=True))
            if k != forced.slot
        ]
        return ThroughEncoder(forced.manifold, forced.force, others, forced.columns)

    def tables(self, channels: int, spread: Callable[[Array], Array], wanted: Wanted) -> Compiled:
        """Pack the model as `kernels/_polar_model.py` reads it."""
        filters = pairs(spread(self.filters)).transpose(0, 2, 1)
        sizes = Sizes(LAWS, filters.shape[2], 2 * len(filters), self.steady.shape[1], 0)
        ints = [self.basis.waves.shape, self.basis.waves, self.waves]
        reals = [self.dt, self.steady, filters, *map(pairs, (self.offsets, self.corrections, self.laws.T, self.shapes))]
        return packed(sizes, self, ints, reals, self.basis.size + 4)

    def at(self, parameters: Array) -> "LawModel":
        """Return the model itself, because it has no parameters."""
        return self

    def widened(self, mean: Array, shapes: Array) -> "LawModel":
        filters = from_components(self.filters, shapes)
        steady = from_components(self.steady, shapes)
        offsets = self.offsets.copy()
        steady[0] += mean
        offsets[0] += filters @ np.resize(mean, filters.shape[1])
        return replace(
            self, filters=filters, steady=steady, offsets=offsets, shapes=from_components(self.shapes, shapes)
        )

    def sizes(self, shape: Shape) -> list[tuple[Any, Any]]:
        modes = shape.modes
        terms = len(self.waves)
        size = self.basis.size
        channels = shape.channels
        return [
            ((self.steady.shape, self.rates.shape), ((size, channels), (self.basis.phases,))),
            ((self.filters.shape, self.offsets.shape), ((modes, shape.state), (size, modes))),
            ((self.corrections.shape, self.laws.shape), ((len(RADII), modes),) * 2),
            ((self.waves.shape, self.shapes.shape), ((terms, 2 + self.basis.phases), (len(RADII), terms, channels))),
            (set(self.waves[:, 0].tolist()), set(range(modes))),
        ]


def harmonic_size(waves: Array, shapes: Array, radius: Array) -> tuple[Array, Array]:
    """Return one mode's RMS over its radius, and the derivative by log r of (that ratio's log + i the phase).

    These give the corrections of amplitude and phase in equations (41) and (44) of arXiv:2403.14514.
    """
    turns = waves[:, :1]
    weight = np.where(waves.any(1), 0.5, 1.0)[:, None]  # a shift of the mean does not oscillate
    value = spline_at(shapes, radius)
    slope = spline_slope(shapes, radius)
    power = np.abs(value) ** 2
    change = value.conj() * slope
    with np.errstate(invalid="ignore"):
        growth = (weight * change.real).sum((-2, -1)) / (weight * power).sum((-2, -1))
        twist = (turns * change.imag).sum((-2, -1)) / (turns**2 * power).sum((-2, -1))
    return np.sqrt((weight * power).sum((-2, -1))), growth + 1j * twist


class LawManifold:
    """The polar manifold of one mode that follows an amplitude law."""

    warning = ""

    def __init__(self, reduction: LawModel, mode: int) -> None:
        self._reduction = reduction
        self._mode = mode

    def curve(self, amplitudes: Array | None, columns: slice) -> tuple[Backbone, Array, str]:
        """Return the backbone, its radii, and any warning about it.

        Amplitude and phase are corrected as in equation (40) of arXiv:2403.14514.
        """
        reduction = self._reduction
        mode = self._mode
        fine = np.geomspace(RADII[0], RADII[-1], _REFINEMENT * len(RADII))
        ratio = reduction.size(mode, fine, columns)[0]
        if not ratio.all():
            raise DataError(
                "The mode does not show in this channel, so it has no backbone there. Choose another channel."
            )
        low, high = reduction.support[mode] * reduction.size(mode, reduction.support[mode], columns)[0]
        amplitudes = np.linspace(low, high, BACKBONE_POINTS) if amplitudes is None else amplitudes
        r = amplitudes / np.interp(amplitudes, np.maximum.accumulate(fine * ratio), ratio)
        law = spline_at(reduction.laws[:, mode], r)
        change = reduction.size(mode, r, columns)[1]
        frequency = law.imag + change.imag * law.real
        decay = -law.real * (1 + change.real)
        curve = Backbone(amplitudes, frequency, decay / frequency, (float(low), float(high)))
        return curve, r, outside_support(curve)

    def harmonic(self, radius: float) -> Array:
        """Return each channel's first harmonic at this radius."""
        waves = self._reduction.waves
        first = (waves[:, 0] == self._mode) & (waves[:, 1] == 1) & ~waves[:, 2:].any(1)
        return radius * spline_at(self._reduction.shapes[:, first].sum(1), radius)

    @property
    def trusted(self) -> float:
        return float(self._reduction.support[self._mode, 1])

    def points(self, radius: float) -> Array:
        """Return the mode's own coordinates round the circle of this radius."""
        return pairs(radius * np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES))

    def rate(self, r: Array) -> Array:
        return spline_at(self._reduction.laws[:, self._mode], r)

    def encode(self, x: Array) -> Array:
        """Map states to this mode's coordinates. Like `decode`, it is for unforced models only."""
        return self._reduction.encode(x, np.zeros((len(x), 0)))[:, self._reduction.slots[self._mode]]

    def decode(self, z: Array) -> Array:
        every = np.zeros((len(z), sum(self._reduction.dimensions)))
        every[:, self._reduction.slots[self._mode]] = z
        return self._reduction.decode(every, np.zeros((len(z), 0)))


def _normal_form(reduction: LawModel, modes: tuple[int, ...]) -> tuple[NormalForm, str]:
    """Fit each law over its supported range by the fewest powers of the radius. Also return any warning."""
    terms = []
    inexact = []
    for j, (low, high) in enumerate(reduction.support):
        r = np.linspace(max(low, high / _FIT_RANGE), high, _FIT_RADII)
        unit = reduction.size(j, np.array(low), slice(None))[0]
        law = spline_at(reduction.laws[:, j], r)
        choices = ([1], [1, 3], [1, 2], [0, 1], [1, 2, 3], [0, 1, 3], [1, 2, 3, 4], list(_POWERS))
        for powers in map(np.array, choices):
            if low == 0 and powers[0] == 0:
                powers = powers[1:]
            shapes = r[:, None] ** (powers - 1.0)
            coefficients = np.linalg.lstsq(shapes, law)[0]
            error = (np.abs(pairs(shapes @ coefficients - law)) / tolerance(law)).max()
            if error < _TARGET_ERROR:
                break
        if error > _WARNING_ERROR:
            inexact.append(str(modes[j]))
        significant = (np.abs(pairs(shapes * coefficients)) > _NEGLIGIBLE * tolerance(law)[:, None]).any(0)
        coefficients = from_pairs(pairs(coefficients) * significant)
        for power, value in zip(powers.tolist(), coefficients * unit ** (1.0 - powers), strict=True):
            terms.append(
                Term(modes[j], complex(value), tuple(power * (k == j) for k in range(len(modes))), (0,) * len(modes))
            )
    caution = f"Powers of the radius only roughly follow the law of mode {', '.join(inexact)}. The backbone is exact."
    return NormalForm(modes, (True,) * len(modes), tuple(terms)), caution if inexact else ""
