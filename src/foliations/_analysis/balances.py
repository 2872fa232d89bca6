"""How a harmonic force acts on a mode whose free motion is known: through the encoder, or as a modal force."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .._exceptions import DataError
from .._linear.spectrum import Spectrum
from .._types import Array
from .backbone import PolarManifold
from .response import Motion

NODES = 16  # in a period, which carry seven harmonics. Budget.
_ITERATIONS = 4  # on the other harmonics; each gains a factor of about the frequency's relative shift. Budget.
_DIFFERENCE_STEP = 1e-4  # of the encoder's finite differences, as a share of the trusted amplitude. Empirical (states).
BEYOND = 1.5  # a response curve is extrapolated to this multiple of the trusted radius. Empirical (states, decays).
_SMALLEST_RADIUS = 1e-3  # tables in the radius start at this share of the trusted one. Empirical (states, decays).
_TABLE_MARGIN = 1.1  # they are extrapolated to this multiple of their last radius. Empirical (states).
# Measured points further off than this share of the curve's width and height count less. Empirical (decays).
_OUTLIER_DISTANCE = 0.05
_REWEIGHTINGS = 20  # of the robust mean that gives a calibrated force. Budget.
TURNS = np.fft.fftfreq(NODES, 1 / NODES)
TIME = 2 * np.pi * np.arange(NODES) / NODES
_EVEN_FROM = 0.1  # the share of the trusted radius up to which radii grow by a factor, and then by a step. Budget.
_SMALL_CIRCLES = 12  # circles up to there. Budget.
_CIRCLE_STEP = 0.04  # the step between the later circles, as a share of the trusted radius. Budget.
_SMALL_PLACES = 60  # points of a tabulated backbone up to `_EVEN_FROM`. Budget.
_LARGE_PLACES = 400  # its points beyond. Budget.
# The outer step of a second difference is this many times the inner one, against rounding. Empirical (states).
_OUTER_STEP = 10
_LEAST_WIDTH = 1e-3  # the share of the measured band that is added to a resonance's width. Empirical (decays).
_NUDGE = 1e-3  # the share of that width, and of the amplitude, for a finite difference. Empirical (decays).


class BoundedBalance(Protocol):
    """A `Balance` with the radius up to which it can be trusted, and that up to which it is followed."""

    @property
    def trusted(self) -> float: ...

    @property
    def top(self) -> float: ...

    def __call__(self, r: Array, lead: Array) -> Motion: ...


class Forced(NamedTuple):
    """One mode under a harmonic force, beside the others."""

    force: Array
    slot: int  # its place among the kept `modes`
    manifold: PolarManifold
    modes: tuple[int, ...]
    spectrum: Spectrum
    columns: slice  # in which amplitude is measured
    channels: int
    copies: int  # of the channels in a state
    calibrated: bool  # whether the force came from `Model.calibrate`

    def on_free_motion(self, through_encoder: Callable[["Forced"], BoundedBalance]) -> BoundedBalance:
        """Choose the balance for a model of free motion.

        A number is a modal force, and a vector is added to the channels' rates.
        """
        if not self.force.ndim:
            if self.copies == 1 and not self.calibrated:
                raise DataError(
                    f"force is one number, but the channels are a state. Pass what is added to the rate of each of the "
                    f"{self.channels}, or a force from model.calibrate."
                )
            return replace(Modal.of(self.manifold, self.channels, self.columns), force=float(self.force))
        if self.copies > 1:
            raise DataError(
                "force is a vector, but the channels are sensors and no state, so the model does not know how a force "
                "enters. Get it from measured points with model.calibrate(frequency, amplitude)."
            )
        if self.force.shape != (self.channels,):
            raise DataError(
                f"force has shape {self.force.shape}. Pass what is added to the rate of each of the {self.channels} "
                "channels, or a force from model.calibrate."
            )
        return through_encoder(self)


class Neighbour(NamedTuple):
    """Another mode, taken as linear: dv/dt = exponent v + weights . force, and x gains Re(shape v)."""

    exponent: complex
    shape: Array
    weights: Array


class ThroughEncoder:
    """dc/dt = rate(|c|) c + Dc(x) force cos(frequency t) for the normal form's c, by harmonic balance.

    x is the manifold's point plus the other modes' response. Functions on the manifold are tables over its circles.
    """

    def __init__(self, manifold: PolarManifold, force: Array, others: list[Neighbour], columns: slice) -> None:
        from scipy.interpolate import CubicSpline

        self._rate = manifold.rate
        self._others = others
        self._force = force
        self.trusted = manifold.trusted
        radii = (
            self.trusted
            * np.r_[
                np.geomspace(_SMALLEST_RADIUS, _EVEN_FROM, _SMALL_CIRCLES)[:-1],
                np.arange(_EVEN_FROM, BEYOND, _CIRCLE_STEP),
            ]
        )
        z, wider = (np.array([manifold.points(r) for r in radii * factor]) for factor in (1, 1 + 1e-6))
        x = manifold.decode(z.reshape(-1, 2)).reshape(*z.shape[:2], -1)
        count = int(np.argmax(np.r_[~np.isfinite(x).all((1, 2)), True]))
        radii = radii[:count]
        z = z[:count]
        wider = wider[:count]
        x = x[:count]
        self.top = float(radii[-1])
        angles = z.shape[1]
        waves = np.fft.fftfreq(angles, 1 / angles)
        rest = manifold.decode(np.zeros((1, 2)))
        around = np.fft.ifft(1j * waves[:, None] * np.fft.fft(z, axis=1), axis=1).real
        to_polar = np.linalg.inv(np.stack([(wider - z) * 1e6, around], -1) / radii[:, None, None, None])
        step = _DIFFERENCE_STEP * float(
            np.linalg.norm(x[np.searchsorted(radii, self.trusted / 2)] - rest, axis=1).max()
        )

        def drive(at: Array) -> Array:
            """Return the force's effect on dc/dt at these points: its radial part, plus i times its tangential part."""
            size = step / np.linalg.norm(force)
            ahead, behind = (manifold.encode((at + s * force).reshape(-1, x.shape[2])) for s in (size, -size))
            return (to_polar @ (ahead - behind).reshape(*z.shape, 1))[..., 0] @ np.array([1, 1j]) / (2 * size)

        shapes = np.array([part for mode in others for part in (mode.shape.real, -mode.shape.imag)]).reshape(
            -1, len(force)
        )
        own = drive(x)
        lengths = _OUTER_STEP * step / (np.linalg.norm(shapes, axis=1) + 1e-300)
        slopes = [(drive(x + h * shape) - own) / h for shape, h in zip(shapes, lengths, strict=True)]
        tables = np.stack([own, *slopes], -1), (x - rest)[..., columns] / radii[:, None, None]
        self._waves = waves[np.abs(waves) < NODES / 2]
        self._shapes = shapes[:, columns]
        self._drives, self._signals = (
            CubicSpline(np.log(radii), np.fft.fft(table, axis=1, norm="forward")[:, np.abs(waves) < NODES / 2])
            for table in tables
        )

    def __call__(self, r: Array, lead: Array) -> Motion:
        linear = self._rate(r)[:, None]
        force = np.cos(TIME + lead[:, None])
        harmonics = r[:, None] * (TURNS == 1) + 0j
        frequency = linear.imag
        for _ in range(_ITERATIONS):
            c = np.fft.ifft(harmonics, norm="forward")
            others = self._responses(frequency, lead)
            table = self._read(self._drives, c)
            drive = (table[..., 0] + (table[..., 1:] * others).sum(-1)) * c / np.abs(c)
            change = np.fft.fft(self._rate(np.abs(c)) * c + drive * force, norm="forward")
            frequency = change[:, 1:2].imag / r[:, None]
            harmonics = np.where(
                TURNS == 1, harmonics, (change - linear * harmonics) / (1j * TURNS * frequency - linear)
            )
        c = np.fft.ifft(harmonics, norm="forward")
        x = self._read(self._signals, c).real * np.abs(c)[..., None] + self._responses(frequency, lead) @ self._shapes
        return Motion(change[:, 1].real, frequency[:, 0], *measure(x, lead))

    def _read(self, spline: Callable[[Array], Array], c: Array) -> Array:
        level = np.log(np.clip(np.nan_to_num(np.abs(c)), _SMALLEST_RADIUS * self.trusted, _TABLE_MARGIN * self.top))
        return np.einsum("pnkj,pnk->pnj", spline(level), np.exp(1j * np.angle(c)[..., None] * self._waves))

    def _responses(self, frequency: Array, lead: Array) -> Array:
        """Return the real and the imaginary part of each other mode's linear response, as (points, nodes, parts)."""
        turn = np.exp(1j * (TIME + lead[:, None]))
        found = [np.zeros((len(lead), NODES, 0))]
        for mode in self._others:
            v = turn / (1j * frequency - mode.exponent) + turn.conj() / (-1j * frequency - mode.exponent)
            v = v * (mode.weights @ self._force) / 2
            found.append(np.stack([v.real, v.imag], -1))
        return np.concatenate(found, -1)


def measure(x: Array, lead: Array) -> tuple[Array, Array]:
    """Return the RMS of periods (points, nodes, channels) about the steady state, and the largest channel's phase."""
    first = np.fft.fft(x, axis=1)[:, 1]
    largest = int(np.nan_to_num(np.abs(first)).sum(0).argmax())
    return np.sqrt((x**2).sum(2).mean(1)), np.angle(first[:, largest] * np.exp(-1j * lead))


@dataclass(frozen=True, eq=False)
class Modal:
    """da/dt = -decay(a) a + force sin(lead), and likewise the phase, for the RMS a over all channels.

    That is all that a decay alone can say, because it does not show how a force enters.
    """

    amplitude: Array
    rate: Array  # -decay + i frequency
    shown: Array  # the RMS in the chosen channels
    trusted: float
    force: float = 0.0

    @classmethod
    def of(cls, manifold: PolarManifold, channels: int, columns: slice) -> "Modal":
        everything = slice(0, channels)
        places = np.r_[
            np.geomspace(_SMALLEST_RADIUS, _EVEN_FROM, _SMALL_PLACES)[:-1],
            np.linspace(_EVEN_FROM, 2 * BEYOND, _LARGE_PLACES),
        ]
        trusted, high = (manifold.curve(None, part)[0].supported[1] for part in (everything, columns))
        curve, radii, _ = manifold.curve(trusted * places, everything)
        own = manifold.curve(high * places, columns)[1]
        rate = curve.frequency * (1j - curve.damping_ratio)
        known = np.isfinite(own)
        use = np.logical_and.accumulate(np.isfinite(rate) & (radii <= own[known].max()))
        shown = radii * np.interp(radii, own[known], high * places[known] / own[known])
        return cls(curve.amplitude[use], rate[use], shown[use], trusted)

    @property
    def top(self) -> float:
        return float(self.amplitude[-1])

    def __call__(self, r: Array, lead: Array) -> Motion:
        from scipy.interpolate import CubicSpline

        rate = CubicSpline(self.amplitude, self.rate)(np.maximum(r, self.amplitude[0]))
        shown = r * np.interp(r, self.amplitude, self.shown / self.amplitude)
        growth = rate.real * r + self.force * np.sin(lead)
        frequency = rate.imag - self.force * np.cos(lead) / r
        return Motion(growth, frequency, shown, np.angle(np.exp(-1j * lead)))

    def fitted(self, frequency: Array, shown: Array) -> tuple[float, Array]:
        """Return the force whose curve passes closest to measured points, and their distances from it.

        The distances are in units of the curve's width and height.
        """
        r = shown * np.interp(shown, self.shown, self.amplitude / self.shown)

        def needed(frequency: Array, r: Array) -> Array:
            free = self(r, 0 * r)
            return np.hypot(free.growth, r * (frequency - free.frequency))

        forces = needed(frequency, r)
        width = 2 * abs(float(np.interp(r.max(), self.amplitude, self.rate.real))) + _LEAST_WIDTH * np.ptp(frequency)
        across = needed(frequency + _NUDGE * width, r) - forces
        up = needed(frequency, r + _NUDGE * r.max()) - forces
        sensitivity = (1 / _NUDGE) * np.hypot(across, up) + 1e-9 * forces
        force = float(np.median(forces))
        for _ in range(_REWEIGHTINGS):
            weights = 1 / (sensitivity**2 * np.hypot(1, (forces - force) / sensitivity / _OUTLIER_DISTANCE))
            force = float(np.average(forces, weights=weights))
        return force, np.abs(forces - force) / sensitivity
