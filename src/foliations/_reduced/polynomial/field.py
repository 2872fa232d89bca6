"""The vector field of a conjugate map, as a polynomial of the same kind."""

from math import comb
from typing import NamedTuple

import numpy as np

from ..._algebra.flow import LinearFlow
from ..._algebra.generator import CHECKS, POINTS_A_FEATURE, Sample, fit_field
from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._algebra.region import ValidRegion, ball_points, bounded
from ..._types import Array
from ...kernels._region import FAR

_HIGHER = 4  # orders beyond the map's: a cubic map's field needs them to follow it to 1e-5
_MOST_TERMS = 4000  # monomials times the root of the basis's size, at most; the time grows with their square
_MOST_MONOMIALS = 500
_FEWEST_POINTS = 300
# steps that a point is moved at most, and after which it is like the data
_LONGEST = 64
_SETTLED = 3


class VectorField(NamedTuple):
    function: Polynomial  # per unit time
    region: ValidRegion | None
    error: float  # by which its flow misses a step, as a share of the state


def field_of(step: Polynomial, region: ValidRegion | None, sizes: Array, dt: float, rotation: Array) -> VectorField:
    """Within the map's hull, or else within these `sizes` of the coordinates. Any further variables are held."""
    basis = step.basis
    flow = LinearFlow.of(step.matrix[0])
    monomials = _monomials(step)
    count = max(POINTS_A_FEATURE * len(monomials), _FEWEST_POINTS)
    points, lengths = _orbit_points(step, region, sizes, 2 * (count + CHECKS), rotation)
    usual = lengths >= _SETTLED
    sample = Sample(points[:count], usual[:count], points[usual][-CHECKS:])
    found = fit_field(lambda z, phases: step(z, basis(phases)), flow, monomials, sample, basis, rotation)
    coefficients = found.coefficients.copy()
    coefficients[:, 0, 1 : 1 + step.variables] += flow.matrix
    field = Polynomial(monomials, basis, coefficients / dt)
    if region is None:
        return VectorField(field, None, found.error)
    # An orbit leaves the hull between its samples.
    visited = found.visited
    wider = region.gauge / region.level(visited).max(initial=1.0)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(visited), basis.phases))
    return VectorField(field, ValidRegion.of(field, wider, visited, basis(phases), 1.0, 1.0), found.error)


def _orbit_points(
    step: Polynomial, region: ValidRegion | None, sizes: Array, count: int, rotation: Array
) -> tuple[Array, Array]:
    """The steady state and points of the region, each moved by some steps, since data fill a hull only along orbits."""
    rng = np.random.default_rng(0)
    gauge = _region(step, region, sizes)
    points = np.linalg.solve(gauge, ball_points(count, step.variables).T).T
    phases = rng.uniform(0, 2 * np.pi, (len(points), step.basis.phases))
    lengths = np.floor((_LONGEST + 1) ** rng.uniform(size=len(points)) ** 2) - 1
    lengths[0] = 0
    safe = bounded(step, region)
    least = rng.uniform(0, 1, len(points)) * np.linalg.norm(points @ gauge.T, axis=1)  # or most would end at rest
    for k in range(_LONGEST):
        rows = (lengths > k) & (np.linalg.norm(points @ gauge.T, axis=1) > least)
        points[rows, : step.outputs] = safe(points[rows], step.basis(phases[rows] + k * rotation))
    # In the gaps of a hull the map is cut off, which no polynomial follows.
    values = step.basis(phases)
    tame = np.abs(safe(points, values) - step(points, values)).max(1) < 1e-3 * sizes.max()
    tame &= np.linalg.norm(points @ gauge.T, axis=1) < FAR
    tame[0] = True
    lengths[0] = _SETTLED
    return points[tame], lengths[tame]


def _region(step: Polynomial, region: ValidRegion | None, sizes: Array) -> Array:
    """Its gauge. A hull need not bound the held variables, so each also moves the state by at most half its size."""
    effects = 2 * np.abs(step.matrix[0, :, step.outputs :] / sizes[:, None]).max(0)
    held = np.where(effects > 0, effects, 1.0)
    if region is None:
        return np.diag(np.r_[1 / sizes, held])
    return np.asarray(np.linalg.qr(np.vstack([region.gauge, np.diag(np.r_[0 * sizes, held])]), "r"))


def _monomials(step: Polynomial) -> Monomials:
    """The map's own, and all those of the highest order that there is time for."""
    if step.order < 2:
        return step.monomials
    most = min(_MOST_TERMS / np.sqrt(step.basis.size), _MOST_MONOMIALS)
    orders = [order for order in range(2, step.order + _HIGHER + 1) if comb(step.variables + order, order) <= most]
    return step.monomials | Monomials.dense(step.variables, max(orders, default=1))
