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
from ..protocol import BACKBONE_POINTS
from .conjugacy import TURNS, Conjugacy
from .leaves import own_encoder
from .normal_form import coordinates_of, forcing_resonance, simplify

if TYPE_CHECKING:
    from .model import PolynomialModel

_CIRCLES = 20  # on which the manifold is computed within the trusted range. Budget.
_MOST_CIRCLES = 3 * _CIRCLES  # in all, when a backbone is extrapolated. Budget.
# Circles from the largest amplitude wanted on, which keep it off the splines' ends. Empirical (states, equations).
_SPARE_CIRCLES = 4
_FEWEST_CIRCLES = 4  # with fewer there is no backbone. Empirical (states, equations).
_LEAST_MOTION = 1e-10  # of the steady state's size: a smaller motion is only rounding. Empirical (states, equations).
# A term does not resonate with a mode whose decay rate differs from its own by this share of the driving mode's
# exponent. Empirical (states, equations).
_DECAY_GAP = 0.1
# A resonant term that moves another mode by less than this share of the driving mode's size is ignored.
# Empirical (states, equations).
_LEAST_COUPLING = 0.1
_ENCODER_RANGE = 1.1  # a mode's own encoder is fitted up to this multiple of the trusted radius. Empirical (states).
# A larger `Conjugacy.defect` at the largest amplitude draws a warning. Empirical (states, equations).
_WARNING_DEFECT = 0.02
_LEAST_SUBSTEPS = 8  # of Runge-Kutta in one step of a flow. Budget.
_SUBSTEPS_A_DECAY = 30  # further substeps for each decay time in the step. Budget.
_MOST_EXTRA_SUBSTEPS = 1000  # the cap on those. Budget.
_REFINEMENT = 40  # points of a backbone's table for each circle. Budget.
_DECAY_POINTS = 9  # radii at which the fastest decay is sought. Budget.
_SPLINE_DEGREE = 5  # of the splines across the circles, whose derivative must be accurate too. Empirical (states).


class PolynomialManifold:
    """One mode's manifold as circles of constant normal-form radius, followed outward as far as is asked."""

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
        """Return the backbone, its radii, and any warning about it.

        Amplitude and phase are corrected as in equation (40) of arXiv:2403.14514.
        """
        radii, kappa, alpha = self._follow(0.0 if amplitudes is None else amplitudes.max(initial=0.0), columns)
        fine = np.linspace(0, radii[-1], _REFINEMENT * len(radii))
        steps = np.zeros_like(fine) if self._reduction.dt is None else np.abs(self._polar.factor(fine)) * fine
        if self._sampling is not None:
            steps = np.exp(self._mean_rate(fine, self._sampling).real * self._sampling) * fine
        usable = fine[: np.argmax(np.r_[steps > radii[-1], True])]
        low, high = (float(r * kappa(r)) for r in np.minimum(self._support, usable[-1]))
        if self._extent is not None:
            low, high = np.minimum((low, high), np.linalg.norm(self._extent[columns])).tolist()
        if amplitudes is None:
            amplitudes = np.linspace(low, high, BACKBONE_POINTS)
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
        """Return each coordinate's first harmonic on one circle, averaged over the forcing's phase."""
        x = self._reduction.decode(self._polar.circle(radius), self._polar.theta)
        return np.fft.fft(x.reshape(ANGLES, -1, x.shape[1]).mean(1), axis=0)[1] * 2 / ANGLES

    @property
    def trusted(self) -> float:
        return float(self._support[1])

    def points(self, radius: float) -> Array:
        """Return the mode's own two coordinates round one circle. In a shared foliation they are the normal form's."""
        return pairs(radius * TURNS) if self._shared else self._polar.circle(radius)

    def rate(self, r: Array) -> Array:
        """Return d(log c)/dt of the normal form's coordinate c. A step's factor gives it at the step's middle."""
        factor = self._polar.factor
        dt = self._reduction.dt
        if dt is None:
            return factor(r)
        linear = factor(np.zeros(1))[0]
        start = r / np.sqrt(np.abs(factor(r)))
        return (np.log(linear) + np.log(factor(r / np.sqrt(np.abs(factor(start)))) / linear)) / dt

    def encode(self, x: Array) -> Array:
        """Map states to this mode's coordinates. Like `decode`, it is for unforced models only."""
        z = self._reduction.encode(x, np.zeros((len(x), 0)))
        return self._own_encoder(z, np.ones((len(z), 1))) if self._shared else z

    def decode(self, z: Array) -> Array:
        every = self._polar.embedded(from_pairs(z)) if self._shared else z
        return self._reduction.decode(every, np.zeros((len(z), 0)))

    @cached_property
    def _own_encoder(self) -> Polynomial:
        return own_encoder(self._reduction, self._bundle, self._polar, _ENCODER_RANGE * self.trusted)

    def _mean_rate(self, r: Array, dt: float) -> Array:
        """Average a flow's complex rate over one step, by Runge-Kutta. Unlike a multiplier, it is never aliased."""
        factor = self._polar.factor
        total = np.zeros(np.shape(r), complex)
        fastest_decay = np.abs(factor(np.linspace(0, self._support[1], _DECAY_POINTS)).real).max()
        count = _LEAST_SUBSTEPS + int(min(_SUBSTEPS_A_DECAY * dt * fastest_decay, _MOST_EXTRA_SUBSTEPS))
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
        defect = self._polar.defect(radius) if radius else 0.0
        if defect > _WARNING_DEFECT:
            return f"The normal form misses the model by {defect:.0%} at the largest amplitude. Trust smaller ones."
        return ""

    def _follow(self, wanted: float, columns: slice) -> tuple[Array, Any, Any]:
        """Follow the manifold outward, circle by circle, until it passes the amplitude `wanted`.

        Return the circles' radii and two splines in the radius: amplitude over radius, from equation (41) of
        arXiv:2403.14514, and the phase correction, from its equation (44).
        """
        from scipy.interpolate import make_interp_spline

        reduction = self._reduction
        torus = reduction.torus(self._polar.theta)[:, columns]
        circles: list[Array] = []
        lifted: list[Array] = []
        sizes = [0.0]
        spare = _SPARE_CIRCLES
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
            if len(circles) >= _CIRCLES and size >= wanted:
                spare -= 1
        if len(circles) < _FEWEST_CIRCLES or sizes[-1] < _LEAST_MOTION * np.abs(torus).max():
            raise DataError(
                "The mode's manifold cannot be followed away from the steady state, so it has no backbone. "
                + (f"Does channel {columns.start} move in this mode?" if torus.shape[1] == 1 else "Try a lower order.")
            )
        radii = (np.arange(len(circles)) + 0.5) * self._spacing
        # A negative radius is half a turn on, which makes everything smooth through the centre.
        both = np.r_[-radii[::-1], radii]
        shape = np.array(circles)
        surface = make_interp_spline(
            both, np.concatenate([np.roll(shape[::-1], ANGLES // 2, 1), shape]), _SPLINE_DEGREE
        )
        around = np.fft.irfft(1j * np.arange(ANGLES // 2 + 1)[:, None] * np.fft.rfft(shape, axis=1), axis=1)
        twist = -(surface(radii, 1) * around).sum((1, 2)) / (around**2).sum((1, 2))
        ratio = sizes[1:] / radii
        kappa = make_interp_spline(both, np.r_[ratio[::-1], ratio], _SPLINE_DEGREE)
        return radii, kappa, make_interp_spline(both, np.r_[-twist[::-1], twist], _SPLINE_DEGREE).antiderivative()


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
    driven &= np.abs((powers @ own).real - coordinates.exponents.real[:, None]) < _DECAY_GAP * abs(own[0])
    # A ratio of frequencies alone is no resonance.
    driven &= np.abs(series.modal).max(2) * radius ** (powers.sum(1) - 1.0) * (powers.sum(1) > 1) > _LEAST_COUPLING
    for row, term in np.argwhere(driven & ((coordinates.owner != bundle) & (coordinates.sign != 0))[:, None]):
        raise DataError(
            f"Mode {modes[bundle]} drives mode {modes[coordinates.owner[row]]} through an internal resonance of order "
            f"{powers[term].sum()}, so it cannot move alone and has no backbone. Use normal_form or predict."
        )
