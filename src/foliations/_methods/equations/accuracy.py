"""The finished model against the plain function: the error at each amplitude, and the range to trust."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._algebra.norms import norms
from ..._algebra.polynomial import Polynomial
from ..._analysis.errors import Errors
from ..._cached import cached_property
from ..._reduced.polynomial.model import PolynomialModel
from ..._types import Array
from .function import Equations

SUBSTEPS = 8  # shorter steps against which the map of a sampled flow is checked. Empirical (equations).
_SEARCH_POINTS = 12  # points at each radius, in the search for one mode's trusted radius. Budget.
_CURVE_POINTS = 48  # points for each mode at each amplitude of the error curve. Budget.
_ENCODER_POINTS = 32  # points at each distance at which the encoder is checked. Budget.
# The share of their trusted radius at which other modes move in the search for one mode's. Empirical (equations).
_OTHER_MODES_SHARE = 0.3
_MOST_SHOWN_ERROR = 0.1  # beyond the trusted range, the error curve ends at this share of `Judge.pace`. Convention.
# The step of a finite difference in time, in radians of the fastest motion. Empirical (equations).
_DIFFERENCE_STEP = 5e-4
# If no error meets the tolerance, this many times the least one counts as small. Empirical (equations).
_FALLBACK_FACTOR = 2
# Factors on a first guess, among which a mode's trusted radius is sought. Budget.
_SEARCH_SCALES = 2.0 ** np.arange(-60, 11)
# Factors on that radius, at which the error is shown. Convention.
_CURVE_SCALES = 2.0 ** np.r_[np.arange(-6, -2, 1 / 4), np.arange(-2, 1.25, 1 / 16)]
_ENCODER_SCALES = 2.0 ** np.arange(-12, 2.1, 0.25)  # factors on it, among which the encoder's reach is sought. Budget.


@dataclass(frozen=True, eq=False)
class Judge:
    """Checks a model against its equations. Errors are the largest over points spread across directions and phases."""

    equations: Equations
    reduction: PolynomialModel
    speed: float  # the size of the chosen modes' exponents
    substep: Polynomial | None  # for a sampled flow, its map over dt / SUBSTEPS

    @cached_property
    def pace(self) -> float:
        """How far a unit state moves in unit time, or in a step: the yardstick of the invariance error."""
        return self.speed if self.equations.dt is None else min(self.speed * self.equations.dt, 1.0)

    def trusted(self, start: float, tolerance: float) -> tuple[Array, Errors, float, float]:
        """Returns each mode's trusted radius, the error curve, the trusted amplitude, and the tolerance met."""
        slots = self.reduction.slots
        size = sum(self.reduction.dimensions)
        radii = np.zeros(len(slots))
        spans = np.zeros(size)

        def radius(slot: slice) -> float:
            """Returns one mode's trusted radius while those already done move too: alone, it may be exactly linear."""
            directions = np.zeros((_SEARCH_POINTS, size))
            scales = start * _SEARCH_SCALES
            directions[:, slot] = _directions(_SEARCH_POINTS, slot.stop - slot.start)
            z = scales[:, None, None] * directions + _OTHER_MODES_SHARE * spans * _directions(_SEARCH_POINTS, size)
            return float(scales[_edge(self._on_manifold(z)[2], tolerance)[0]])

        for j in np.argsort([radius(slot) for slot in slots]) if len(slots) > 1 else [0]:
            spans[slots[j]] = radii[j] = radius(slots[j])
        scales = _CURVE_SCALES
        circles = scales[:, None, None] * _directions(_CURVE_POINTS * len(slots), size) * spans
        amplitude, error, worst = self._on_manifold(circles)
        edge, met = _edge(worst, tolerance)
        # Further out the series diverges, and its amplitude means nothing.
        shown = np.logical_and.accumulate((error < _MOST_SHOWN_ERROR * self.pace) | (scales <= scales[edge]))
        shown &= np.isfinite(amplitude) & np.isfinite(error)
        return radii * scales[edge], Errors(amplitude[shown], error[shown]), float(amplitude[edge]), met

    def encoder_reach(self, start: float, tolerance: float) -> float:
        """Returns the distance from the torus, in any direction, within which the foliation meets `tolerance`.

        For a map, the error is equation (31) of arXiv:2403.14514, divided by `pace`.
        """
        reduction = self.reduction.flow
        equations = self.equations
        scales = start * _ENCODER_SCALES
        directions = _directions(_ENCODER_POINTS, len(equations.guess))
        xi, theta = self._spread(scales[:, None, None] * directions)
        with np.errstate(all="ignore"):
            x = reduction.chart.inverse(xi, theta)
            image = equations(x, theta)
            expected = reduction.advance(reduction.encode(x, theta), theta)
            if equations.dt is None:
                actual = self._rate(lambda t: reduction.encode(x + t * image, theta + t * equations.rates))
            else:
                actual = reduction.encode(image, theta + equations.rotation)
            error = (norms(actual - expected) / norms(xi)).reshape(len(scales), -1).max(1) / self.pace
        edge, met = _edge(error, tolerance)
        return float(scales[edge]) if met <= tolerance else 0.0

    def _on_manifold(self, circles: Array) -> tuple[Array, Array, Array]:
        """Returns, for each circle of points, the RMS amplitude, the invariance error and the worst relative error.

        The invariance error is equation (46) of arXiv:2403.14514, or its counterpart for a map. The worst error also
        covers the encoder and the sampled map.
        """
        reduction = self.reduction.flow
        equations = self.equations
        z, theta = self._spread(circles)
        with np.errstate(all="ignore"):
            x = reduction.decode(z, theta)
            change = reduction.advance(z, theta)
            if equations.dt is None:
                expected = self._rate(lambda t: reduction.decode(z + t * change, theta + t * equations.rates))
            else:
                expected = reduction.decode(change, theta + equations.rotation)
            amplitude = norms(x - reduction.decode(0 * z, theta))
            error = norms(equations(x, theta) - expected) / amplitude
            worst = np.maximum(error / self.pace, norms(reduction.encode(x, theta) - z) / norms(z))
            if self.substep is not None:
                stepped = z
                values = self.substep.basis(theta)
                for _ in range(SUBSTEPS):
                    stepped = self.substep(stepped, values)
                worst = np.maximum(worst, norms(self.reduction.advance(z, theta) - stepped) / norms(z))
            amplitude, error, worst = (a.reshape(len(circles), -1) for a in (amplitude, error, worst))
            return np.sqrt((amplitude**2).mean(1)), error.max(1), worst.max(1)

    def _spread(self, circles: Array) -> tuple[Array, Array]:
        theta = np.tile(self.equations.phases(circles.shape[1]), (len(circles), 1))
        return circles.reshape(-1, circles.shape[2]), theta

    def _rate(self, path: Callable[[float], Array]) -> Array:
        """Returns the derivative of `path` at time 0, to about twelve digits."""
        h = _DIFFERENCE_STEP / self.equations.rates.max(initial=self.speed)
        return (8 * (path(h) - path(-h)) - (path(2 * h) - path(-2 * h))) / (12 * h)


def _directions(count: int, size: int) -> Array:
    points = np.random.default_rng(2).standard_normal((count, size))
    return points / norms(points)[:, None]


def _edge(errors: Array, tolerance: float) -> tuple[int, float]:
    """Returns the end of the longest run of small errors, and what counted as small.

    The run need not start at the first error, because tiny amplitudes drown in rounding.
    """
    errors = np.where(np.isfinite(errors), errors, np.inf)
    met = tolerance if errors.min() <= tolerance else _FALLBACK_FACTOR * float(errors.min())
    starts, ends = np.flatnonzero(np.diff(np.r_[0, errors <= met, 0])).reshape(-1, 2).T
    return int(ends[np.argmax(ends - starts)] - 1), met
