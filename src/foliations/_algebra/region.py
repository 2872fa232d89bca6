"""The region of validity that a function's data cover, and the function made safe outside it.

Split f into its affine part and its nonlinear part N. At level ρ = |gauge @ x| > 1, N(x) becomes g N(s x), where s x
stays within `EDGE` of the region. g makes up for s as a quadratic term would, and then fades. Last, no output of the
nonlinear part may exceed what the data showed by more than `EDGE`, because in many dimensions the region has gaps
without data, where polynomials grow very large.
"""

from dataclasses import dataclass

import numpy as np

from .._cached import cached_property
from .._types import Array
from ..kernels._region import EDGE, FADE
from .encoder import Encoder, Turned
from .norms import norms
from .polynomial import Polynomial
from .ranks import quantile

# The fraction of the samples that a region holds. A robust fit does not follow the last few, so they say nothing about
# where it is valid. Empirical (states).
_BULK = 0.999
_OUTER_POINTS = 1000  # outermost points that shape the ellipsoid. Budget.
_ELLIPSOID_ROUNDS = 25  # iterations that shape it; more would tighten it by a few per cent. Budget.
_INNERMOST = 0.02  # the least nonzero radius of `ball_points` is the sine of this times pi / 2. Empirical (states).


@dataclass(frozen=True, eq=False)
class ValidRegion:
    gauge: Array  # the data have |gauge @ x| <= 1
    largest: float  # the greatest size of an output's nonlinear part on the data

    def __post_init__(self) -> None:
        if self.gauge.ndim != 2 or len(self.gauge) != self.gauge.shape[1] or not self.largest > 0:
            raise ValueError("a region of validity needs a square gauge and a positive bound")

    @classmethod
    def of(
        cls, function: Encoder, gauge: Array, x: Array, values: Array, margin: float, bulk: float = _BULK
    ) -> "ValidRegion | None":
        """Return the region that is `margin` times as wide as the data `x`, or None for a linear function."""
        if function.order < 2:
            return None
        nonlinear = function(x, values) - affine_part(function)(x, values)
        return cls(gauge / margin, quantile(np.abs(nonlinear.T, order="C").max(0), bulk) * margin**3 + 1e-300)

    def level(self, x: Array) -> Array:
        return norms(x @ self.gauge.T)


def table_of(region: ValidRegion | None) -> Array:
    """Flatten a region into the table that the kernels take, which is empty if there is no region."""
    return np.zeros(0) if region is None else np.r_[region.largest, region.gauge.ravel()]


def enclosing_gauge(x: Array) -> Array:
    """Return the gauge of nearly the smallest ellipsoid about 0 that holds the bulk of the points.

    It is found by Titterington's iteration.
    """

    def fitted(points: Array, weight: Array) -> tuple[Array, Array]:
        spread = (points.T * weight) @ points
        gauge = np.linalg.inv(np.linalg.cholesky(spread + (1e-10 * spread.trace() + 1e-300) * np.eye(len(spread))))
        return gauge, np.square(gauge @ points.T).sum(0)

    squares = fitted(x, np.ones(len(x)))[1]
    stray = int((1 - _BULK) * len(x))
    far = np.flatnonzero(squares >= quantile(squares, max(1 - (stray + _OUTER_POINTS) / len(x), 0.0)))
    outer = x[far[np.argsort(-squares[far])][stray:][:_OUTER_POINTS]]
    weight = np.ones(len(outer))
    for _ in range(_ELLIPSOID_ROUNDS):
        gauge, squares = fitted(outer, weight / weight.sum())
        weight = weight * squares / squares.max()
    return gauge / np.sqrt(quantile(np.square(gauge @ x.T).sum(0), _BULK))


def affine_part(function: Encoder) -> Polynomial:
    origin = np.zeros((function.basis.size, function.variables))
    each = np.eye(function.basis.size)
    return Polynomial.affine(function.basis, function(origin, each), function.jacobian(origin, each))


def bounded(function: Encoder, region: ValidRegion | None) -> Encoder:
    return function if region is None else Bounded(function, region)


def linearised(function: Encoder, x: Array, values: Array) -> tuple[Array, Array]:
    """Return a function's values and its derivative. Those of a bounded one share most of their work."""
    if isinstance(function, Bounded):
        return function.linearised(x, values)
    return function(x, values), function.jacobian(x, values)


@dataclass(frozen=True, eq=False)
class Bounded:
    function: Encoder
    region: ValidRegion

    basis = property(lambda self: self.function.basis)
    variables = property(lambda self: self.function.variables)
    outputs = property(lambda self: self.function.outputs)
    order = property(lambda self: self.function.order)

    @cached_property
    def _affine(self) -> Polynomial:
        return affine_part(self.function)

    def __call__(self, x: Array, values: Array) -> Array:
        value = self.function(x, values)
        rows = self._beyond(x, value - self._affine(x, values))
        if len(rows):
            value[rows] = self._value_outside(x[rows], values[rows])
        return value

    def jacobian(self, x: Array, values: Array) -> Array:
        return self.linearised(x, values)[1]

    def linearised(self, x: Array, values: Array) -> tuple[Array, Array]:
        value = self.function(x, values)
        slope = self.function.jacobian(x, values)
        rows = self._beyond(x, value - self._affine(x, values))
        if len(rows):
            value[rows] = self._value_outside(x[rows], values[rows])
            slope[rows] = self._slope_outside(x[rows], values[rows])
        return value, slope

    def at(self, parameters: Array) -> "Bounded":
        return Bounded(self.function.at(parameters), self.region)

    def expanded(self) -> Polynomial | Turned:
        """Return the polynomial that equals this function inside its region of validity."""
        return self.function.expanded()

    def _beyond(self, x: Array, nonlinear: Array) -> Array:
        """Return the rows at which the function is not just itself, which are usually few."""
        large = ~(np.abs(nonlinear) <= self.region.largest)
        return np.flatnonzero((self.region.level(x) > 1) | large.any(1))

    def _value_outside(self, x: Array, values: Array) -> Array:
        _, shrink, gain, _, _ = self._profile(x)
        nonlinear = gain * self._nonlinear(shrink * x, values)
        excess = self._excess(nonlinear)
        held = np.sign(nonlinear) * min(self.region.largest, 1e300) * (1 + EDGE * excess)
        return self._affine(x, values) + np.where(excess > 0, held, nonlinear)

    def _slope_outside(self, x: Array, values: Array) -> Array:
        level, shrink, gain, of_shrink, of_gain = self._profile(x)
        linear = np.tensordot(values, self._affine.matrix, 1)
        nonlinear = self._nonlinear(shrink * x, values)
        slope = self.function.jacobian(shrink * x, values) - linear
        outward = (of_gain * nonlinear + gain * of_shrink * np.einsum("soi,si->so", slope, x)) / level
        normal = x @ self.region.gauge.T @ self.region.gauge
        slope = (gain * shrink)[..., None] * slope + outward[..., None] * normal[:, None]
        return linear + (1 - self._excess(gain * nonlinear) ** 2)[..., None] * slope

    def _nonlinear(self, x: Array, values: Array) -> Array:
        return self.function(x, values) - self._affine(x, values)

    def _excess(self, nonlinear: Array) -> Array:
        return np.tanh(np.maximum(np.abs(nonlinear) / self.region.largest - 1, 0.0) / EDGE)

    def _profile(self, x: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return as columns the level (at least 1), s, g, and the derivatives of s and g by the level."""
        level = np.maximum(self.region.level(x), 1.0)[:, None]
        bend = np.tanh((level - 1) / EDGE)
        fade = 1 / (1 + ((level - 1) / FADE) ** 4)
        shrink = (1 + EDGE * bend) / level
        gain = fade / shrink**2
        of_shrink = (1 - bend**2 - shrink) / level
        return level, shrink, gain, of_shrink, -gain * (2 * of_shrink / shrink + 4 * fade * (level - 1) ** 3 / FADE**4)


def ball_points(count: int, size: int, seed: int = 0) -> Array:
    """Return the origin and random points of the unit ball, which crowd towards its centre and its surface.

    Their radii are spaced as Chebyshev's nodes are.
    """
    rng = np.random.default_rng(seed)
    directions = rng.standard_normal((count, size))
    radii = np.sin(np.pi / 2 * np.r_[0.0, rng.permutation(np.linspace(_INNERMOST, 1, count - 1))])
    return np.asarray(directions * (radii / np.linalg.norm(directions, axis=1))[:, None])
