"""The parametrisation method: an invariant manifold and its normal form as power series.

It serves both a fitted conjugate map and a user's equations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._algebra.grid import Grid
from .._algebra.series import Powers, SeriesSpace
from .._linear.bundles import Bundle
from .._linear.spectrum import exponent_of
from .._types import Array

_DETUNING = 0.08  # of the slowest frequency involved: closer than this is an internal resonance


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Complex modal coordinates: one for a real mode, a conjugate pair for an oscillating one."""

    owner: Array  # the bundle of each coordinate
    sign: Array  # 1, then -1 for the conjugate; 0 for a real mode
    exponents: Array
    frame: Array  # (nodes, n, n): state = frame @ coordinates

    @classmethod
    def of(cls, bundles: Sequence[Bundle], values: Array, dt: float | None) -> "Coordinates":
        """`values` is the bundles' basis at the nodes."""
        owner, sign, exponents, columns = [], [], [], []
        for j, bundle in enumerate(bundles):
            exponent, vector = exponent_of(bundle.value, dt), values @ bundle.vector / bundle.dimension
            owner += [j] * bundle.dimension
            sign += [1, -1] if bundle.dimension == 2 else [0]
            exponents += [exponent, exponent.conjugate()][: bundle.dimension]
            columns += [vector, vector.conj()][: bundle.dimension]
        return cls(np.array(owner), np.array(sign), np.array(exponents), np.stack(columns, -1))


@dataclass(frozen=True, eq=False)
class Parametrisation:
    """F(embedding(c, phase), phase) = embedding(dynamics(c), phase + rotation), or its like for a flow."""

    space: SeriesSpace
    rows: Array  # the modal coordinates that are the series' variables
    embedding: Array  # (n, monomials, nodes)
    dynamics: Array  # (variables, monomials): autonomous
    modal: Array  # the embedding's terms by modal coordinate and harmonic, (n, monomials, waves)
    gaps: Array  # the exponents' mismatch that each of those terms was divided by


def wrapped(gap: Array, dt: float | None) -> Array:
    """A difference of exponents as the samples see it: angles count modulo 2 pi."""
    return gap if dt is None else gap.real + 1j * ((gap.imag * dt + np.pi) % (2 * np.pi) - np.pi) / dt


def resonant_terms(coordinates: Coordinates, rows: Array, powers: Array, dt: float | None) -> Array:
    """Which monomials (columns) stay in each coordinate's equation (rows): those that turn with it."""
    exponents, owner, sign = coordinates.exponents, coordinates.owner, coordinates.sign
    charges = (owner[:, None] == np.unique(owner)) * sign[:, None]
    surplus = (powers @ charges[rows])[None] - charges[:, None]
    turning = exponents.imag * np.abs(sign)
    detuning = np.abs(wrapped(1j * ((powers @ turning[rows])[None] - turning[:, None]), dt))
    slowest = np.abs(turning[rows][sign[rows] != 0]).min(initial=np.inf)
    # Within one mode a match is an accident of the sampling, which a flow's terms do not feel.
    between_modes = np.count_nonzero(surplus, axis=-1) > 1
    return ~surplus.any(-1) | between_modes & (detuning < _DETUNING * slowest)


def parametrise(
    nonlinear: Callable[[Array, int], Array],
    space: SeriesSpace,
    coordinates: Coordinates,
    bundles: Sequence[int],
    grid: Grid,
    rates: Array,
    dt: float | None,
) -> Parametrisation:
    """Solve degree by degree for the manifold of the given bundles.

    `nonlinear(embedding, degree)` is called for degree 2, 3, ... with the lower degrees filled in, and returns
    the terms of that degree of the map or field applied to the embedding, shape (n, terms, nodes).
    """
    rows = np.flatnonzero(np.isin(coordinates.owner, bundles))
    exponents, powers, frame = coordinates.exponents, space.monomials.powers, coordinates.frame
    rotation = rates * (dt or 0.0)
    kept = resonant_terms(coordinates, rows, powers, dt)[rows]
    gaps = (powers @ exponents[rows])[None, :, None] + 1j * grid.waves @ rates - exponents[:, None, None]
    divisors = gaps if dt is None else np.exp(exponents * dt)[:, None, None] * np.expm1(gaps * dt)
    ahead = np.linalg.inv(grid.shift(frame.transpose(1, 2, 0), rotation).transpose(2, 0, 1))
    embedding = np.zeros((len(exponents), len(powers), grid.size), complex)
    modal, shifted = np.zeros_like(embedding), np.zeros_like(embedding)
    embedding[:, space.part(1)] = frame[:, :, rows].transpose(1, 2, 0)
    dynamics = np.zeros((len(rows), len(powers)), complex)
    dynamics[:, space.part(1)] = np.diag(exponents[rows] if dt is None else np.exp(exponents[rows] * dt))
    composed = Powers(space, space.monomials, 1)
    for degree in range(2, space.order + 1):
        part = space.part(degree)
        if dt is None:
            transport = lie_derivative(space, dynamics)[:, part]
        else:
            transport = composed.extend(dynamics[..., None], degree)[..., 0]
        known = nonlinear(embedding, degree) - np.einsum("nmg,mk->nkg", shifted, transport, optimize=True)
        terms = grid.transform(np.einsum("gin,nkg->ikg", ahead, known))
        dynamics[:, part] = np.where(kept[:, part], terms[rows, :, 0], 0.0)
        terms[rows, :, 0] -= dynamics[:, part]
        floor = 1e-14 * np.abs(divisors).max()
        modal[:, part] = terms / np.where(np.abs(divisors[:, part]) > floor, divisors[:, part], floor)
        embedding[:, part] = np.einsum("gni,ikg->nkg", frame, grid.synthesise(modal[:, part]))
        shifted[:, part] = grid.shift(embedding[:, part], rotation)
    return Parametrisation(space, rows, embedding, dynamics, modal, wrapped(gaps, dt))


def lie_derivative(space: SeriesSpace, field: Array) -> Array:
    """Row m is the rate of change of monomial m along a vector field (variables, monomials), as a series."""
    monomials = space.monomials
    out = np.zeros((len(monomials), len(monomials)), complex)
    for i, k in np.argwhere(field):
        term = monomials.factors[k]
        for m in np.flatnonzero((monomials.powers[:, i] > 0) & (monomials.degree + len(term) <= space.order + 1)):
            factors = list(monomials.factors[m])
            factors.remove(i)
            out[m, monomials.index[tuple(sorted((*factors, *term)))]] += monomials.powers[m, i] * field[i, k]
    return out
