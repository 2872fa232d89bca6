"""The backbone of a polynomial model, with the paper's corrections of amplitude and phase."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._algebra.polynomial import Polynomial
from ..._algebra.radial import from_pairs, pairs
from ..._analysis.backbone import ANGLES, Backbone, outside_support
from ..._analysis.parametrisation import resonant_terms
from ..._cached import cached_property
from ..._exceptions import DataError
from ..._types import Array
from .conjugacy import TURNS, Conjugacy
from .leaves import own_encoder
from .normal_form import coordinates_of, forcing_resonance, simplify

if TYPE_CHECKING:
    from .model import PolynomialModel

_CIRCLES = 20  # within the trusted range
_DAMPED = 0.1  # of a mode's frequency: one that decays so much faster does not resonate with it
_FELT = 0.1  # of a mode's size: a resonant term that moves another by less leaves it alone
_BEYOND = 1.1  # times the trusted radius, to which a mode's own encoder is fitted
_MOST_CIRCLES = 3 * _CIRCLES


class PolynomialManifold:
    """One mode's manifold as rings of constant normal-form radius, followed outward as far as is asked."""

    def __init__(self, reduction: "PolynomialModel", bundle: int, modes: tuple[int, ...], extent: Array | None) -> None:
        """`extent` bounds the amplitude of each coordinate, by its data."""
        self._extent = extent
        modes = tuple(modes[j] for places in reduction.places if bundle in places for j in places)
        reduction, bundle = reduction.alone(bundle)
        self._sampling = None if reduction.only.generator is None else reduction.dt
        reduction = reduction.flow
        self._reduction = reduction
        self._bundle = bundle
        self._shared = len(modes) > 1
        _require_backbone(reduction, bundle, modes)
        self._polar = Conjugacy(reduction, bundle)
        self._support = np.minimum(reduction.support[bundle], self._polar.reach)
        self._spacing = self._support[1] / _CIRCLES
        self.warning = forcing_resonance(reduction, self._polar.series, modes)

    def curve(self, amplitudes: Array | None, columns: slice) -> tuple[Backbone, Array, str]:
        """The backbone, its radii, and any warning about it."""
        radii, kappa, alpha = self._follow(0.0 if amplitudes is None else amplitudes.max(initial=0.0), columns)
        fine = np.linspace(0, radii[-1], 40 * len(radii))
        steps = np.zeros_like(fine) if self._reduction.dt is None else np.abs(self._polar.factor(fine)) * fine
        if self._sampling is not None:
            steps = np.exp(self._mean_rate(fine, self._sampling).real * self._sampling) * fine
        usable = fine[: np.argmax(np.r_[steps > radii[-1], True])]
        low, high = (float(r * kappa(r)) for r in np.minimum(self._support, usable[-1]))
        if self._extent is not None:
            low, high = np.minimum((low, high), np.linalg.norm(self._extent[columns])).tolist()
        if amplitudes is None:
            amplitudes = np.linspace(low, high, 41)
        r = np.interp(amplitudes, usable * kappa(usable), usable, right=np.nan)
        r = np.where(amplitudes <= high, np.fmin(r, usable[-1]), r)
        r = r - (r * kappa(r) - amplitudes) / (kappa(r) + r * kappa(r, 1))
        factor = self._polar.factor(r)
        dt = self._reduction.dt
        if self._sampling is not None:
            rate = self._mean_rate(r, self._sampling)
            dt = self._sampling
            after = r * np.exp(rate.real * dt)
            frequency = rate.imag + (alpha(r) - alpha(after)) / dt
            decay = -rate.real - np.log(kappa(after) / kappa(r)) / dt
        elif dt is None:
            frequency = factor.imag - alpha(r, 1) * r * factor.real
            decay = -factor.real * (1 + r * kappa(r, 1) / kappa(r))
        else:
            linear = self._polar.factor(np.zeros(1))[0]
            after = r * np.abs(factor)
            with np.errstate(invalid="ignore"):
                frequency = (np.angle(linear) + np.angle(factor / linear) + alpha(r) - alpha(after)) / dt
            decay = -np.log(np.abs(factor) * kappa(after) / kappa(r)) / dt
        curve = Backbone(amplitudes, frequency, decay / np.abs(frequency), (low, high))
        return curve, r, self._caution(curve, float(np.nan_to_num(r).max(initial=0.0)))

    def harmonic(self, radius: float) -> Array:
        """Each coordinate's first harmonic on one ring, averaged over the forcing's phase."""
        x = self._reduction.decode(self._polar.circle(radius), self._polar.theta)
        return np.fft.fft(x.reshape(ANGLES, -1, x.shape[1]).mean(1), axis=0)[1] * 2 / ANGLES

    @property
    def trusted(self) -> float:
        return float(self._support[1])

    def points(self, radius: float) -> Array:
        """The mode's own two coordinates round one ring. Those of a shared foliation are the normal form's."""
        return pairs(radius * TURNS) if self._shared else self._polar.circle(radius)

    def rate(self, r: Array) -> Array:
        """d(log c)/dt of the normal form's coordinate c. A step's factor gives it at the step's middle."""
        factor = self._polar.factor
        dt = self._reduction.dt
        if dt is None:
            return factor(r)
        linear = factor(np.zeros(1))[0]
        start = r / np.sqrt(np.abs(factor(r)))
        return (np.log(linear) + np.log(factor(r / np.sqrt(np.abs(factor(start)))) / linear)) / dt

    def encode(self, x: Array) -> Array:
        """Of an unforced model, as is `decode`."""
        z = self._reduction.encode(x, np.zeros((len(x), 0)))
        return self._own_encoder(z, np.ones((len(z), 1))) if self._shared else z

    def decode(self, z: Array) -> Array:
        every = self._polar.embedded(from_pairs(z)) if self._shared else z
        return self._reduction.decode(every, np.zeros((len(z), 0)))

    @cached_property
    def _own_encoder(self) -> Polynomial:
        return own_encoder(self._reduction, self._bundle, self._polar, _BEYOND * self.trusted)

    def _mean_rate(self, r: Array, dt: float) -> Array:
        """A flow's complex rate averaged over one step, by Runge-Kutta. Unlike a multiplier, it is never aliased."""
        factor = self._polar.factor
        total = np.zeros(np.shape(r), complex)
        count = 8 + int(min(30 * dt * np.abs(factor(np.linspace(0, self._support[1], 9)).real).max(), 1000))
        with np.errstate(all="ignore"):
            for _ in range(count):
                rates = [np.zeros_like(total)]
                for part in (0.0, 0.5, 0.5, 1.0):
                    rates.append(factor(r * np.exp((total + part * rates[-1]).real * dt / count)))
                total = total + (rates[1] + 2 * rates[2] + 2 * rates[3] + rates[4]) / 6
        return total / count

    def _caution(self, curve: Backbone, radius: float) -> str:
        if outside := outside_support(curve):
            return outside
        if radius and (defect := self._polar.defect(radius)) > 0.02:
            return f"The normal form misses the model by {defect:.0%} at the largest amplitude. Trust smaller ones."
        return ""

    def _follow(self, wanted: float, columns: slice) -> tuple[Array, Any, Any]:
        """The rings' radii, and splines in the radius of amplitude over radius and of the phase correction."""
        from scipy.interpolate import make_interp_spline

        reduction = self._reduction
        torus = reduction.torus(self._polar.theta)[:, columns]
        circles: list[Array] = []
        lifted: list[Array] = []
        sizes = [0.0]
        spare = 4
        while spare and len(circles) < _MOST_CIRCLES:
            z = self._polar.circle((len(circles) + 0.5) * self._spacing)
            lifted.append(
                reduction.lift(z, self._polar.theta, 2 * lifted[-1] - lifted[-2] if len(lifted) > 1 else None)
            )
            circle = reduction.chart.inverse(lifted[-1], self._polar.theta)[:, columns] - torus
            size = float(np.sqrt((circle**2).sum(1).mean()))
            if not size > sizes[-1]:  # the manifold is lost, or folds back
                break
            circles.append(circle.reshape(ANGLES, -1))
            sizes.append(size)
            spare -= len(circles) >= _CIRCLES and size >= wanted
        if len(circles) < 4 or sizes[-1] < 1e-10 * np.abs(torus).max():
            raise DataError(
                "The mode's manifold cannot be followed away from the steady state, so it has no backbone. "
                + (f"Does channel {columns.start} move in this mode?" if torus.shape[1] == 1 else "Try a lower order.")
            )
        radii = (np.arange(len(circles)) + 0.5) * self._spacing
        # A negative radius is half a turn on, which makes everything smooth through the centre.
        both = np.r_[-radii[::-1], radii]
        shape = np.array(circles)
        surface = make_interp_spline(both, np.concatenate([np.roll(shape[::-1], ANGLES // 2, 1), shape]), 5)
        around = np.fft.irfft(1j * np.arange(ANGLES // 2 + 1)[:, None] * np.fft.rfft(shape, axis=1), axis=1)
        twist = -(surface(radii, 1) * around).sum((1, 2)) / (around**2).sum((1, 2))
        ratio = sizes[1:] / radii
        kappa = make_interp_spline(both, np.r_[ratio[::-1], ratio], 5)
        return radii, kappa, make_interp_spline(both, np.r_[-twist[::-1], twist], 5).antiderivative()


def _require_backbone(reduction: "PolynomialModel", bundle: int, modes: tuple[int, ...]) -> None:
    if reduction.bundles[bundle].dimension == 1:
        raise DataError(f"Mode {modes[bundle]} is real: it does not oscillate, so it has no backbone. See normal_form.")
    if len(modes) == 1:
        return
    coordinates = coordinates_of(reduction)
    series = simplify(reduction, [bundle], 3)
    radius = reduction.support[bundle, 1]
    powers = series.space.monomials.powers
    driven = resonant_terms(coordinates, np.flatnonzero(coordinates.owner == bundle), powers, reduction.dt)
    own = coordinates.exponents[coordinates.owner == bundle]
    driven &= np.abs((powers @ own).real - coordinates.exponents.real[:, None]) < _DAMPED * abs(own[0])
    # A ratio of frequencies alone is no resonance.
    driven &= np.abs(series.modal).max(2) * radius ** (powers.sum(1) - 1.0) * (powers.sum(1) > 1) > _FELT
    for row, term in np.argwhere(driven & ((coordinates.owner != bundle) & (coordinates.sign != 0))[:, None]):
        raise DataError(
            f"Mode {modes[bundle]} drives mode {modes[coordinates.owner[row]]} through an internal resonance of order "
            f"{powers[term].sum()}, so it cannot move alone and has no backbone. Use normal_form or predict."
        )
