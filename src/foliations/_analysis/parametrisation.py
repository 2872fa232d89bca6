"""The parametrisation method: an invariant manifold and its normal form as power series.

It serves both a fitted conjugate map and a user's equations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algebra.grid import Grid
from .._algebra.series import Powers, SeriesSpace
from .._linear.bundles import Bundle
from .._linear.spectrum import exponent_of
from .._types import Array

EXACT = 1e-9  # a gap below this share of the exponents involved is only rounding. Empirical (states, equations).
# For that test, an exponent counts as at least this share of the largest. Empirical (states, equations).
_EXPONENT_FLOOR = 1e-4
# A gap below this share of the slowest frequency is an internal resonance. Empirical (states, equations).
_DETUNING = 0.08
# The highest order at which a resonance counts if only aliasing makes it. Empirical (states, equations).
_ALIASED_ORDER = 3


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Complex modal coordinates: one for a real mode, a conjugate pair for an oscillating one."""

    owner: Array  # the bundle of each coordinate
    sign: Array  # 1, then -1 for the conjugate; 0 for a real mode
    exponents: Array
    frame: Array  # (nodes, n, n): state = frame @ coordinates

    @classmethod
    def of(cls, bundles: Sequence[Bundle], values: Array, dt: float | None) -> "Coordinates":
        """Build the coordinates of these bundles. `values` is the bundles' basis at the nodes."""
        owner = []
        sign = []
        exponents = []
        columns = []
        for j, bundle in enumerate(bundles):
            exponent = exponent_of(bundle.value, dt)
            vector = values @ bundle.vector / bundle.dimension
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
    """Wrap a difference of exponents as sampling does, so that the angle of a step counts modulo 2 pi."""
    return gap if dt is None else gap.real + 1j * ((gap.imag * dt + np.pi) % (2 * np.pi) - np.pi) / dt


def resonant_terms(coordinates: Coordinates, rows: Array, powers: Array, dt: float | None) -> Array:
    """Mark the monomials (columns) that stay in each coordinate's equation (rows): those that turn with it.

    These are the terms for which equation (39) of arXiv:2403.14514 is used.
    """
    exponents = coordinates.exponents
    owner = coordinates.owner
    sign = coordinates.sign
    windings = (owner[:, None] == np.unique(owner)) * sign[:, None]
    surplus = (powers @ windings[rows])[None] - windings[:, None]
    turning = exponents.imag * np.abs(sign)
    mismatch = (powers @ turning[rows])[None] - turning[:, None]
    detuning = np.abs(wrapped(1j * mismatch, dt))
    slowest = np.abs(turning[rows][sign[rows] != 0]).min(initial=np.inf)
    # Within one mode a match is an accident of the sampling, which a flow's terms do not feel. So is an aliased
    # match of high order.
    between_modes = np.count_nonzero(surplus, axis=-1) > 1
    between_modes &= (powers.sum(1) <= _ALIASED_ORDER) | (np.abs(mismatch) < _DETUNING * slowest)
    return ~surplus.any(-1) | between_modes & (detuning < _DETUNING * slowest)


def divisors_of(sums: Array, targets: Array, grid: Grid, rates: Array, dt: float | None) -> tuple[Array, Array]:
    """Return the gaps (targets, monomials, waves) between exponents, and the homological equation's divisors.

    For a map they are those of equation (38) of arXiv:2403.14514. An exact resonance gets a tiny divisor, so its term
    is huge if present and negligible if not.
    """
    gaps = wrapped(sums[:, None] + 1j * grid.waves @ rates - targets[:, None, None], dt)
    floor = EXACT * np.maximum(np.abs(targets), _EXPONENT_FLOOR * (np.abs(targets).max() or 1.0))[:, None, None]
    safe = np.where(np.abs(gaps) > floor, gaps, floor)
    return gaps, safe if dt is None else np.exp(targets * dt)[:, None, None] * np.expm1(safe * dt)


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

    For a map this solves equation (34) of arXiv:2403.14514 through the homological equation (37), and for a flow it
    solves equation (45).
    """
    rows = np.flatnonzero(np.isin(coordinates.owner, bundles))
    exponents = coordinates.exponents
    powers = space.monomials.powers
    frame = coordinates.frame
    rotation = rates * (dt or 0.0)
    kept = resonant_terms(coordinates, rows, powers, dt)[rows]
    gaps, divisors = divisors_of(powers @ exponents[rows], exponents, grid, rates, dt)
    ahead = np.linalg.inv(grid.shift(frame.transpose(1, 2, 0), rotation).transpose(2, 0, 1))
    embedding = np.zeros((len(exponents), len(powers), grid.size), complex)
    modal = np.zeros_like(embedding)
    shifted = np.zeros_like(embedding)
    embedding[:, space.part(1)] = frame[:, :, rows].transpose(1, 2, 0)
    dynamics = np.zeros((len(rows), len(powers)), complex)
    dynamics[:, space.part(1)] = np.diag(exponents[rows] if dt is None else np.exp(exponents[rows] * dt))
    composed = None if dt is None else Powers(space, space.monomials, 1)
    for degree in range(2, space.order + 1):
        part = space.part(degree)
        if composed is None:
            transport = lie_operator(space, dynamics).tocsc()[:, part].toarray()
        else:
            transport = composed.extend(dynamics[..., None], degree)[..., 0]
        known = nonlinear(embedding, degree) - np.einsum("nmg,mk->nkg", shifted, transport, optimize=True)
        terms = grid.transform(np.einsum("gin,nkg->ikg", ahead, known))
        dynamics[:, part] = np.where(kept[:, part], terms[rows, :, 0], 0.0)
        terms[rows, :, 0] -= dynamics[:, part]
        modal[:, part] = terms / divisors[:, part]
        embedding[:, part] = np.einsum("gni,ikg->nkg", frame, grid.synthesise(modal[:, part]))
        shifted[:, part] = grid.shift(embedding[:, part], rotation)
    return Parametrisation(space, rows, embedding, dynamics, modal, gaps)


def lie_operator(space: SeriesSpace, field: Array) -> Any:
    """Return the sparse matrix whose row m is monomial m's rate of change along a field (variables, monomials)."""
    from scipy.sparse import coo_array

    triples = np.concatenate(space.triples)
    size = len(space.monomials)
    rest, term, product = triples[field[:, triples[:, 1]].any(0) & (triples[:, 0] < len(space.raised))].T
    values = (space.monomials.powers[rest] + 1) * field[:, term].T
    return coo_array((values.ravel(), (space.raised[rest].ravel(), np.repeat(product, len(field)))), (size, size))
