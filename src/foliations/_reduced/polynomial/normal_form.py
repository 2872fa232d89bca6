"""The normal form of a polynomial conjugate map."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import expm

from ..._algebra.series import Powers, SeriesSpace
from ..._analysis.normal_form import NormalForm, Term
from ..._analysis.parametrisation import Coordinates, Parametrisation, lie_operator, parametrise, wrapped
from ..._types import Array

if TYPE_CHECKING:
    from .model import PolynomialModel

# A gap below this share of the slowest exponent is near resonance. Empirical (states, equations).
_NEAR_RESONANCE = 0.1
_RESONANCE_ORDER = 5  # the highest order at which such a term draws a warning. Empirical (states, equations).
_LARGE_TERM = 0.25  # it does so from this share of a mode's supported size on. Empirical (states, equations).
_ORDER_UP_TO_FOUR = 7  # the highest order of a normal form in three or four coordinates. Budget.
_ORDER_BEYOND_FOUR = 3  # the same, in more coordinates. Budget.
_DIFFERENCE_STEP = 1e-4  # of central differences, as a share of the supported radius. Empirical (states, equations).


def coordinates_of(reduction: "PolynomialModel") -> Coordinates:
    return Coordinates.of(reduction.bundles, reduction.only.conjugate_map.basis(reduction.grid.nodes), reduction.dt)


def simplify(reduction: "PolynomialModel", bundles: list[int], order: int) -> Parametrisation:
    """Solve equation (34) of arXiv:2403.14514 for the map's normal form on the manifold of some bundles."""
    polynomial = reduction.only.conjugate_map
    grid = reduction.grid
    space = SeriesSpace(sum(reduction.bundles[j].dimension for j in bundles), order)
    at_nodes = np.einsum("ohm,gh->gom", polynomial.coefficients, polynomial.basis(grid.nodes))
    powers = Powers(space, polynomial.monomials, grid.size)

    def nonlinear(embedding: Array, degree: int) -> Array:
        return (at_nodes @ powers.extend(embedding, degree).transpose(2, 0, 1)).transpose(1, 2, 0)

    return parametrise(nonlinear, space, coordinates_of(reduction), bundles, grid, reduction.rates, reduction.dt)


def forcing_resonance(reduction: "PolynomialModel", found: Parametrisation, modes: tuple[int, ...]) -> str:
    """Return a warning if a term that had to be removed is near resonance and large inside the trusted range."""
    coordinates = coordinates_of(reduction)
    monomials = found.space.monomials
    reach = reduction.support[coordinates.owner, 1]
    size = np.abs(found.modal) * (np.prod(reach[found.rows] ** monomials.powers, 1)[:, None] / reach[:, None, None])
    slowest = np.abs(coordinates.exponents[found.rows]).min()
    size *= (np.abs(found.gaps) < _NEAR_RESONANCE * slowest) & (monomials.degree <= _RESONANCE_ORDER)[:, None]
    if size.max() < _LARGE_TERM:
        return ""
    row, term, wave = np.unravel_index(size.argmax(), size.shape)
    harmonic = reduction.grid.waves[wave]
    cause = (
        f"harmonic {', '.join(map(str, harmonic))} of the forcing" if harmonic.any() else "the sampling or another mode"
    )
    return (
        f"Mode {modes[coordinates.owner[row]]} is near resonance with {cause} at order {monomials.degree[term]}, so it "
        "has no autonomous normal form at large amplitude. Trust its backbone only at small amplitude."
    )


def normal_form(reduction: "PolynomialModel", modes: tuple[int, ...]) -> tuple[NormalForm, str]:
    """Return the polar equations of all the model's modes, and any warning about them."""
    terms = []
    cautions = []
    for places in reduction.places:
        own, caution = _polar_terms(reduction.alone(places[0])[0].flow, tuple(modes[j] for j in places))
        among = np.eye(len(modes), dtype=int)[:, places]
        terms += [
            replace(t, powers=tuple((among @ t.powers).tolist()), angles=tuple((among @ t.angles).tolist()))
            for t in own
        ]
        if caution:
            cautions.append(caution)
    return NormalForm(modes, tuple(size == 2 for size in reduction.dimensions), tuple(terms)), " ".join(cautions)


def _polar_terms(reduction: "PolynomialModel", modes: tuple[int, ...]) -> tuple[list[Term], str]:
    count = sum(reduction.dimensions)
    order = reduction.only.conjugate_map.order
    if count > 2:
        order = min(order, _ORDER_UP_TO_FOUR if count <= 4 else _ORDER_BEYOND_FOUR)
    found = simplify(reduction, list(range(len(modes))), order)
    coordinates = coordinates_of(reduction)
    powers = found.space.monomials.powers
    field = _generator(found, coordinates.exponents, reduction.dt)
    unit = np.array([_unit_amplitude(reduction, j) for j in range(len(modes))])
    member = coordinates.owner[:, None] == np.arange(len(modes))
    terms = []
    for row, column in np.argwhere((field != 0) & (coordinates.sign >= 0)[:, None]):
        j = coordinates.owner[row]
        radii = powers[column] @ member
        angles = (powers[column] * coordinates.sign) @ member - coordinates.sign[row] * member[row]
        value = complex(field[row, column] * unit[j] / np.prod(unit**radii))
        terms.append(Term(modes[j], value, tuple(radii.tolist()), tuple(angles.tolist())))
    return terms, forcing_resonance(reduction, found, modes)


def _generator(found: Parametrisation, exponents: Array, dt: float | None) -> Array:
    """Return the vector field, with the same terms, whose flow over `dt` is the normal form's map."""
    if dt is None:
        return found.dynamics
    space = found.space
    field = np.zeros_like(found.dynamics)
    field[:, space.part(1)] = np.diag(exponents)
    gaps = wrapped(space.monomials.powers @ exponents - exponents[:, None], dt) + 1e-100
    effect = np.exp(exponents * dt)[:, None] * np.expm1(gaps * dt) / gaps  # of a term of the field on the map
    for degree in range(2, space.order + 1):
        part = space.part(degree)
        if found.dynamics[:, part].any():
            flow = expm(dt * lie_operator(space, field).toarray()[: part.stop, : part.stop])[space.part(1), part]
            field[:, part] = np.where(
                found.dynamics[:, part] != 0, (found.dynamics[:, part] - flow) / effect[:, part], 0
            )
    return field


def _unit_amplitude(reduction: "PolynomialModel", bundle: int) -> float:
    """Return the amplitude per unit radius of a small motion, in the user's units."""
    theta = reduction.grid.nodes
    step = _DIFFERENCE_STEP * reduction.support[bundle, 1]
    vector = reduction.direction(bundle, theta)
    total = 0.0
    for part in (vector.real, vector.imag):
        total += ((reduction.decode(step * part, theta) - reduction.decode(-step * part, theta)) ** 2).sum(1).mean()
    return float(np.sqrt(total / reduction.bundles[bundle].dimension) / (2 * step))
