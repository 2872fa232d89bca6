"""The region that a function's data cover, and the function made safe outside it.

Split f into its affine part and the rest, N. At level ρ = |gauge @ x| > 1 the rest becomes g N(s x), where s x stays
within `EDGE` of the hull. g makes up for s as a quadratic term would, and then fades. Last, no output of the rest may
pass what the data showed by more than `EDGE`, because in many dimensions a hull has gaps where polynomials run wild.
"""

from dataclasses import dataclass

import numpy as np

from .._cached import cached_property
from .._types import Array
from ..kernels._region import EDGE, FADE
from .encoder import Encoder, Turned
from .polynomial import Polynomial
from .ranks import quantile

_BULK = 0.999  # of the samples; a robust fit does not follow the last few, so they vouch for nothing
# points and rounds that shape the ellipsoid; more would tighten it by a few per cent
_OUTER = 1000
_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class ValidRegion:
    gauge: Array  # the data have |gauge @ x| <= 1
    largest: float  # the greatest size of an output's nonlinear part on them

    def __post_init__(self) -> None:
        if self.gauge.ndim != 2 or len(self.gauge) != self.gauge.shape[1] or not self.largest > 0:
            raise ValueError("a hull needs a square gauge and a positive bound")

    @classmethod
    def of(
        cls, function: Encoder, gauge: Array, x: Array, values: Array, margin: float, bulk: float = _BULK
    ) -> "ValidRegion | None":
        """`margin` times as wide as the data `x`. A linear function needs none."""
        if function.order < 2:
            return None
        rest = function(x, values) - affine_part(function)(x, values)
        return cls(gauge / margin, quantile(np.abs(rest.T, order="C").max(0), bulk) * margin**3 + 1e-300)

    def level(self, x: Array) -> Array:
        return np.linalg.norm(x @ self.gauge.T, axis=1)


def table_of(region: ValidRegion | None) -> Array:
    """As the kernels take it."""
    return np.zeros(0) if region is None else np.r_[region.largest, region.gauge.ravel()]


def enclosing_gauge(x: Array) -> Array:
    """Of nearly the smallest ellipsoid about 0 that holds the bulk of the points (Titterington's iteration)."""

    def fitted(points: Array, weight: Array) -> tuple[Array, Array]:
        spread = (points.T * weight) @ points
        gauge = np.linalg.inv(np.linalg.cholesky(spread + (1e-10 * spread.trace() + 1e-300) * np.eye(len(spread))))
        return gauge, np.square(gauge @ points.T).sum(0)

    outer = x[np.argsort(-fitted(x, np.ones(len(x)))[1])[int((1 - _BULK) * len(x)) :][:_OUTER]]
    weight = np.ones(len(outer))
    for _ in range(_ROUNDS):
        gauge, squares = fitted(outer, weight / weight.sum())
        weight = weight * squares / squares.max()
    return gauge / np.sqrt(quantile(np.square(gauge @ x.T).sum(0), _BULK))


def affine_part(function: Encoder) -> Polynomial:
    origin = np.zeros((function.basis.size, function.variables))
    each = np.eye(function.basis.size)
    return Polynomial.affine(function.basis, function(origin, each), function.jacobian(origin, each))


def bounded(function: Encoder, region: ValidRegion | None) -> Encoder:
    return function if region is None else Bounded(function, region)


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
        _, shrink, gain, _, _ = self._profile(x)
        rest = gain * self._rest(shrink * x, values)
        excess = self._excess(rest)
        held = np.sign(rest) * min(self.region.largest, 1e300) * (1 + EDGE * excess)
        return self._affine(x, values) + np.where(excess > 0, held, rest)

    def jacobian(self, x: Array, values: Array) -> Array:
        level, shrink, gain, of_shrink, of_gain = self._profile(x)
        linear = np.tensordot(values, self._affine.matrix, 1)
        rest = self._rest(shrink * x, values)
        slope = self.function.jacobian(shrink * x, values) - linear
        outward = (of_gain * rest + gain * of_shrink * np.einsum("soi,si->so", slope, x)) / level
        normal = x @ self.region.gauge.T @ self.region.gauge
        slope = (gain * shrink)[..., None] * slope + outward[..., None] * normal[:, None]
        return linear + (1 - self._excess(gain * rest) ** 2)[..., None] * slope

    def at(self, parameters: Array) -> "Bounded":
        return Bounded(self.function.at(parameters), self.region)

    def expanded(self) -> Polynomial | Turned:
        """Inside the hull."""
        return self.function.expanded()

    def _rest(self, x: Array, values: Array) -> Array:
        return self.function(x, values) - self._affine(x, values)

    def _excess(self, rest: Array) -> Array:
        return np.tanh(np.maximum(np.abs(rest) / self.region.largest - 1, 0.0) / EDGE)

    def _profile(self, x: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Columns: the level or 1, s, g, and their derivatives by the level."""
        level = np.maximum(self.region.level(x), 1.0)[:, None]
        bend = np.tanh((level - 1) / EDGE)
        fade = 1 / (1 + ((level - 1) / FADE) ** 4)
        shrink = (1 + EDGE * bend) / level
        gain = fade / shrink**2
        of_shrink = (1 - bend**2 - shrink) / level
        return level, shrink, gain, of_shrink, -gain * (2 * of_shrink / shrink + 4 * fade * (level - 1) ** 3 / FADE**4)


def ball_points(count: int, size: int, seed: int = 0) -> Array:
    """The origin, and points of the unit ball that crowd towards its centre and its surface, as Chebyshev's do."""
    rng = np.random.default_rng(seed)
    ways = rng.standard_normal((count, size))
    radii = np.sin(np.pi / 2 * np.r_[0.0, rng.permutation(np.linspace(0.02, 1, count - 1))])
    return np.asarray(ways * (radii / np.linalg.norm(ways, axis=1))[:, None])
