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

_EXTRA_ORDERS = 4  # beyond the map's: a cubic map's field needs them to follow it to 1e-5. Empirical (states).
_MOST_TERMS = 4000  # monomials times the root of the basis's size; the time grows with the square of this. Budget.
_MOST_MONOMIALS = 500  # whatever the basis. Budget.
_FEWEST_POINTS = 300  # that the field is fitted at. Budget.
_MOST_STEPS = 64  # of the map, by which a point is moved along its orbit. Budget.
_TRANSIENT_STEPS = 3  # after this many, a point counts as typical of the data. Empirical (states).
# A point is dropped if bounding the map changes its step by this share of the largest coordinate's size.
# Empirical (states).
_MOST_CLIPPING = 1e-3


class VectorField(NamedTuple):
    function: Polynomial  # per unit time
    region: ValidRegion | None
    error: float  # of its flow over one step, as a share of the state


def field_of(step: Polynomial, region: ValidRegion | None, sizes: Array, dt: float, rotation: Array) -> VectorField:
    """Fit a vector field whose flow over `dt` is the map `step`.

    It is fitted within the map's region of validity, or else within these `sizes` of the coordinates. Any further
    variables are held constant.
    """
    basis = step.basis
    flow = LinearFlow.of(step.matrix[0])
    monomials = _monomials(step)
    count = max(POINTS_A_FEATURE * len(monomials), _FEWEST_POINTS)
    points, lengths = _orbit_points(step, region, sizes, 2 * (count + CHECKS), rotation)
    usual = lengths >= _TRANSIENT_STEPS
    sample = Sample(points[:count], usual[:count], points[usual][-CHECKS:])
    found = fit_field(lambda z, phases: step(z, basis(phases)), flow, monomials, sample, basis, rotation)
    coefficients = found.coefficients.copy()
    coefficients[:, 0, 1 : 1 + step.variables] += flow.matrix
    field = Polynomial(monomials, basis, coefficients / dt)
    if region is None:
        return VectorField(field, None, found.error)
    # An orbit leaves the region of validity between its samples.
    visited = found.visited
    wider = region.gauge / region.level(visited).max(initial=1.0)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(visited), basis.phases))
    return VectorField(field, ValidRegion.of(field, wider, visited, basis(phases), 1.0, 1.0), found.error)


def _orbit_points(
    step: Polynomial, region: ValidRegion | None, sizes: Array, count: int, rotation: Array
) -> tuple[Array, Array]:
    """Return the steady state and points of the region, each moved by some steps, and those numbers of steps.

    They are moved because data fill a region of validity only along orbits.
    """
    rng = np.random.default_rng(0)
    gauge = _sampling_gauge(step, region, sizes)
    points = np.linalg.solve(gauge, ball_points(count, step.variables).T).T
    phases = rng.uniform(0, 2 * np.pi, (len(points), step.basis.phases))
    lengths = np.floor((_MOST_STEPS + 1) ** rng.uniform(size=len(points)) ** 2) - 1
    lengths[0] = 0
    safe = bounded(step, region)
    least = rng.uniform(0, 1, len(points)) * np.linalg.norm(points @ gauge.T, axis=1)  # or most would end at rest
    for k in range(_MOST_STEPS):
        rows = (lengths > k) & (np.linalg.norm(points @ gauge.T, axis=1) > least)
        points[rows, : step.outputs] = safe(points[rows], step.basis(phases[rows] + k * rotation))
    # In the gaps of a region of validity the map is cut off, which no polynomial follows.
    values = step.basis(phases)
    keep = np.abs(safe(points, values) - step(points, values)).max(1) < _MOST_CLIPPING * sizes.max()
    keep &= np.linalg.norm(points @ gauge.T, axis=1) < FAR
    keep[0] = True
    lengths[0] = _TRANSIENT_STEPS
    return points[keep], lengths[keep]


def _sampling_gauge(step: Polynomial, region: ValidRegion | None, sizes: Array) -> Array:
    """Return the matrix G of the ellipsoid |G x| <= 1 from which points are drawn.

    A region of validity need not bound the held variables, so each may also move the state by at most half its size.
    """
    effects = 2 * np.abs(step.matrix[0, :, step.outputs :] / sizes[:, None]).max(0)
    held = np.where(effects > 0, effects, 1.0)
    if region is None:
        return np.diag(np.r_[1 / sizes, held])
    return np.asarray(np.linalg.qr(np.vstack([region.gauge, np.diag(np.r_[0 * sizes, held])]), "r"))


def _monomials(step: Polynomial) -> Monomials:
    """Return the map's own monomials, and all those up to the highest order that the budget allows."""
    if step.order < 2:
        return step.monomials
    most = min(_MOST_TERMS / np.sqrt(step.basis.size), _MOST_MONOMIALS)
    orders = [
        order for order in range(2, step.order + _EXTRA_ORDERS + 1) if comb(step.variables + order, order) <= most
    ]
    return step.monomials | Monomials.dense(step.variables, max(orders, default=1))
