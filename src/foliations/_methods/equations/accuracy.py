"""The finished model against the plain function: the error at each amplitude, and the range to trust."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._algebra.polynomial import Polynomial
from ..._analysis.errors import Errors
from ..._cached import cached_property
from ..._linear.regression import norms
from ..._reduced.polynomial.model import PolynomialModel
from ..._types import Array
from .function import Equations

SUBSTEPS = 8


@dataclass(frozen=True, eq=False)
class Judge:
    """Errors are the largest over points spread across directions and phases."""

    equations: Equations
    reduction: PolynomialModel
    speed: float  # the size of the chosen modes' exponents
    substep: Polynomial | None  # for a sampled flow, its map over dt / SUBSTEPS

    @cached_property
    def pace(self) -> float:
        """How far a unit state moves in unit time, or in a step: the yardstick of the invariance error."""
        return self.speed if self.equations.dt is None else min(self.speed * self.equations.dt, 1.0)

    def trusted(self, start: float, tolerance: float) -> tuple[Array, Errors, float, float]:
        """Each mode's trusted radius, the error curve, the trusted amplitude, and the tolerance that was met."""
        slots = self.reduction.slots
        size = sum(self.reduction.dimensions)
        radii = np.zeros(len(slots))
        spans = np.zeros(size)

        def radius(slot: slice) -> float:
            """Of one mode, while those already settled move too: alone, a mode may be exactly linear."""
            directions = np.zeros((12, size))
            scales = start * 2.0 ** np.arange(-60, 11)
            directions[:, slot] = _directions(12, slot.stop - slot.start)
            z = scales[:, None, None] * directions + 0.3 * spans * _directions(12, size)
            return float(scales[_edge(self._on_manifold(z)[2], tolerance)[0]])

        for j in np.argsort([radius(slot) for slot in slots]) if len(slots) > 1 else [0]:
            spans[slots[j]] = radii[j] = radius(slots[j])
        scales = 2.0 ** np.r_[np.arange(-6, -2, 1 / 4), np.arange(-2, 1.25, 1 / 16)]
        amplitude, error, worst = self._on_manifold(scales[:, None, None] * _directions(48 * len(slots), size) * spans)
        edge, met = _edge(worst, tolerance)
        # Further out the series diverges, and its amplitude means nothing.
        shown = np.logical_and.accumulate((error < 0.1 * self.pace) | (scales <= scales[edge]))
        shown &= np.isfinite(amplitude) & np.isfinite(error)
        return radii * scales[edge], Errors(amplitude[shown], error[shown]), float(amplitude[edge]), met

    def encoder_reach(self, start: float, tolerance: float) -> float:
        """The distance from the torus, in any direction, within which the foliation is invariant to `tolerance`."""
        reduction = self.reduction.flow
        equations = self.equations
        scales = start * 2.0 ** np.arange(-12, 2.1, 0.25)
        directions = _directions(32, len(equations.guess))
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

    def _on_manifold(self, manifold: Array) -> tuple[Array, Array, Array]:
        """On each ring of points: the RMS amplitude, the paper's error, and the worst relative error of any part."""
        reduction = self.reduction.flow
        equations = self.equations
        z, theta = self._spread(manifold)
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
            amplitude, error, worst = (a.reshape(len(manifold), -1) for a in (amplitude, error, worst))
            return np.sqrt((amplitude**2).mean(1)), error.max(1), worst.max(1)

    def _spread(self, manifold: Array) -> tuple[Array, Array]:
        return manifold.reshape(-1, manifold.shape[2]), np.tile(
            self.equations.phases(manifold.shape[1]), (len(manifold), 1)
        )

    def _rate(self, path: Callable[[float], Array]) -> Array:
        """The derivative at time 0, to about twelve digits."""
        h = 5e-4 / self.equations.rates.max(initial=self.speed)
        return (8 * (path(h) - path(-h)) - (path(2 * h) - path(-2 * h))) / (12 * h)


def _directions(count: int, size: int) -> Array:
    points = np.random.default_rng(2).standard_normal((count, size))
    return points / norms(points)[:, None]


def _edge(errors: Array, tolerance: float) -> tuple[int, float]:
    """The end of the longest run of small errors, and what counted as small. Tiny amplitudes drown in rounding."""
    errors = np.where(np.isfinite(errors), errors, np.inf)
    met = tolerance if errors.min() <= tolerance else 2 * float(errors.min())
    starts, ends = np.flatnonzero(np.diff(np.r_[0, errors <= met, 0])).reshape(-1, 2).T
    return int(ends[np.argmax(ends - starts)] - 1), met
