"""The encoder of the invariant foliation, as a series in the complex modal coordinates.

Its conjugate map is the manifold's normal form. Terms with a factor from another mode solve the invariance
equation. The rest make the encoder undo the decoder, which also settles the terms that resonance leaves free.
"""

from collections.abc import Callable
from math import comb

import numpy as np

from ..._algebra.monomials import Monomials
from ..._algebra.series import Powers, SeriesSpace
from ..._analysis.parametrisation import Parametrisation, divisors_of
from ..._exceptions import TooLargeError
from ..._types import Array
from .manifold import MOST_ENTRIES
from .resonance import Divisions
from .steady import Steady
from .tape import Expansion

_DEFAULT_ENTRIES = 2e7  # complex numbers held at once, when the order is chosen here. Budget.
_PURE_SHARE = 0.6  # the share of those that the terms in the chosen modes alone may take. Budget.
_DEFAULT_TERMS = 2500  # monomials in all coordinates, when the order is chosen here. Budget.


def encoder_orders(steady: Steady, found: Parametrisation, order: int | None) -> tuple[int, int]:
    """Returns the encoder's order in all coordinates, and the higher one in the chosen modes' coordinates alone."""
    count = len(steady.equations.guess)
    own = len(found.rows)

    def entries(full: int, pure: int) -> int:
        terms = comb(count + full, full)
        reduced = comb(own + pure, pure)
        rows = len(steady.tape.factors) + 4 * count + comb(own + full, full) + terms * (steady.equations.dt is not None)
        undoing = (terms + reduced - comb(own + full, full)) * reduced
        return steady.grid.size * (undoing + (terms * rows if count > own and full > 1 else 0))

    pure = max(
        (k for k in range(1, found.space.order + 1) if entries(1, k) <= _PURE_SHARE * _DEFAULT_ENTRIES), default=1
    )
    if order is None:
        fitting = (
            k
            for k in range(1, pure + 1)
            if comb(count + k, k) <= _DEFAULT_TERMS and entries(k, pure) <= _DEFAULT_ENTRIES
        )
        order = pure if count == own else max(fitting, default=1)
    elif entries(order, max(order, pure)) + 3 * comb(2 * count + order, order) > MOST_ENTRIES:
        raise TooLargeError(f"encoder_order={order} in {count} coordinates would not fit in memory. Use a lower one.")
    return order, max(order, pure)


def foliate(steady: Steady, found: Parametrisation, order: int, pure_order: int) -> tuple[Monomials, Array, Divisions]:
    """Solves the invariance equation, equation (6) of arXiv:2403.14514 or its counterpart for a flow, degree by degree.

    Returns the encoder's monomials and coefficients (reduced, monomials, nodes), and the divisions that were made.
    """
    equations = steady.equations
    grid = steady.grid
    rows = found.rows
    exponents = steady.coordinates.exponents
    alone = len(rows) == len(exponents)
    space = SeriesSpace(len(exponents), 1 if alone else order)
    reduced = SeriesSpace(len(rows), pure_order)
    pure_factors = [tuple(rows[list(factors)].tolist()) for factors in reduced.monomials.factors]
    monomials = Monomials.of(len(exponents), [*space.monomials.factors, *pure_factors])
    pure = np.array([monomials.index[factors] for factors in pure_factors])
    encoder = np.zeros((len(rows), len(monomials), grid.size), complex)
    encoder[np.arange(len(rows)), 1 + rows] = 1.0
    full = encoder[:, : len(space.monomials)]

    embedding = np.einsum("gin,nkg->ikg", np.linalg.inv(steady.coordinates.frame), found.embedding[:, : len(pure)])
    on_manifold = Powers(reduced, monomials, grid.size)
    mixed = space.monomials.powers[:, rows].sum(1) < space.monomials.degree
    gaps, divisors = divisors_of(
        space.monomials.powers @ exponents, exponents[rows], grid, equations.rates, equations.dt
    )
    modal = np.zeros_like(full)
    defect = _defect(steady, found, space)
    for degree in range(2, pure_order + 1):
        if degree <= space.order:
            part = space.part(degree)
            modal[:, part] = grid.transform(defect(full, degree)) / divisors[:, part] * mixed[part, None]
            full[:, part] = grid.synthesise(modal[:, part])
        part = reduced.part(degree)
        powers = on_manifold.extend(embedding, degree)
        composed = (encoder.transpose(2, 0, 1) @ powers.transpose(2, 0, 1)).transpose(1, 2, 0)
        encoder[:, pure[part]] = -embedding[rows, part] - composed
    return monomials, encoder, Divisions(space, modal, gaps, rows, np.arange(len(exponents)))


def _defect(steady: Steady, found: Parametrisation, space: SeriesSpace) -> Callable[[Array, int], Array]:
    """Returns a function that gives one degree of R(U) - U(F), or of R(U) - DU f, from the lower degrees of U."""
    equations = steady.equations
    grid = steady.grid
    system = _modal_system(steady, space)
    factors = found.space.monomials.factors
    used = [factors[k] for k in np.flatnonzero(found.dynamics.any(0)) if len(factors[k]) <= space.order]
    monomials = Monomials.of(len(found.rows), used)
    dynamics = found.dynamics[:, monomials.positions(found.space.monomials)]
    of_encoder = Powers(space, monomials, grid.size)
    of_system = None if equations.dt is None else Powers(space, space.monomials, grid.size)

    def defect(encoder: Array, degree: int) -> Array:
        part = space.part(degree)
        if of_system is None:
            moved = np.zeros_like(encoder)
            for variable, component in enumerate(system):
                for slope, out in zip(space.derivative(encoder, variable), moved, strict=True):
                    space.add_product(slope, component, degree, out)
            moved = moved[:, part]
        else:
            ahead = grid.shift(encoder, equations.rotation)
            powers = of_system.extend(system, degree)
            moved = (ahead.transpose(2, 0, 1) @ powers.transpose(2, 0, 1)).transpose(1, 2, 0) + system[found.rows, part]
        return np.tensordot(dynamics, of_encoder.extend(encoder, degree), 1) - moved

    return defect


def _modal_system(steady: Steady, space: SeriesSpace) -> Array:
    """Returns the equations in modal coordinates, (n, monomials, nodes). Their linear part is constant and diagonal."""
    dt = steady.equations.dt
    grid = steady.grid
    frame = steady.coordinates.frame.transpose(1, 2, 0)
    exponents = steady.coordinates.exponents
    ahead = np.linalg.inv(grid.shift(frame, steady.equations.rates * (dt or 0.0)).transpose(2, 0, 1))
    system = np.zeros((len(frame), len(space.monomials), grid.size), complex)
    system[:, space.part(1)] = np.diag(exponents if dt is None else np.exp(exponents * dt))[..., None]
    expansion = Expansion(steady.tape, space, steady.values @ steady.torus)
    expansion.terms(frame, 1)
    for degree in range(2, space.order + 1):
        part = space.part(degree)
        terms = expansion.terms(system[:, part], degree)  # still zero, as the state is linear in these coordinates
        system[:, part] = (ahead @ terms.transpose(2, 0, 1)).transpose(1, 2, 0)
    return system
