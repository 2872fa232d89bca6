"""The invariant manifold of the equations, at a number of harmonics that resolves it."""

from math import comb

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.series import SeriesSpace
from ..._analysis.parametrisation import Parametrisation, parametrise
from ..._exceptions import DataError, TooLargeError
from ..._linear.spectrum import select_modes
from ..._types import Array
from .function import Equations
from .resonance import natural_radius
from .steady import Steady, find_bundles, find_torus
from .tape import Expansion

MOST_ENTRIES = 2.5e8  # complex numbers held at once, which is 4 GB. Budget.
_DEFAULT_ORDER = 15  # the highest degree of the manifold, when it is chosen here. Budget.
_DEFAULT_TERMS = 800  # the most monomials, when the degree is chosen here. Budget.
_DEFAULT_COEFFICIENTS = 15_000  # the most monomials times functions of the phase, likewise. Budget.
# The numbers of harmonics that are tried in turn, by the number of phases. Budget.
_HARMONICS_TRIED = {0: (0,), 1: (4, 8, 12, 16, 24, 32, 48, 64), 2: (4, 6, 8, 11, 14), 3: (3, 4, 5, 6)}
# The relative error at which the harmonics suffice, by the number of phases, with which the cost of a digit grows
# steeply. Empirical (equations).
_TARGET_RESIDUAL = {0: 1.0, 1: 1e-10, 2: 1e-6, 3: 1e-4}
_MOST_UNKNOWNS = 1600  # unknowns of the eigenvalue problem, beyond which harmonics are not raised. Budget.
_RADIUS_MARGIN = 4  # a series' harmonics are checked at its natural radius divided by this. Empirical (equations).


def resolve(
    equations: Equations, modes: object, order: int | None, harmonics: int | tuple[int, ...] | None
) -> tuple[Steady, tuple[int, ...], Parametrisation, float]:
    """Returns the torus, the chosen modes, their manifold, and the relative error that the harmonics leave."""
    phases = len(equations.rates)
    count = len(equations.guess)
    bases = [Basis.build(phases, level) for level in (_HARMONICS_TRIED[phases] if harmonics is None else [harmonics])]
    bases = bases[:1] + [basis for basis in bases[1:] if basis.size * count <= _MOST_UNKNOWNS]
    if (bases[0].size * count) ** 2 > MOST_ENTRIES / 4:
        raise TooLargeError(f"harmonics gives {bases[0].size * count:,} unknowns on the torus, too many. Use fewer.")
    known = Basis.build(phases, 0)
    torus = equations.guess[None]
    wanted = _TARGET_RESIDUAL[phases]
    for basis in bases:
        last = basis is bases[-1]
        residual = equations.truncation_error(basis) if phases else 0.0
        if residual > wanted and not last:
            continue
        start = np.zeros((basis.size, count))
        tape = equations.record(basis.nodes)
        start[known.positions(basis)] = torus
        torus, matrix = find_torus(equations, basis, tape, start)
        known = basis
        try:
            steady = Steady(equations, basis, tape, torus, find_bundles(equations, basis, matrix))
        except DataError:
            if last:
                raise
            continue
        residual = max(residual, steady.residual())
        if residual > wanted and not last:
            continue
        chosen = select_modes(steady.spectrum, modes)
        found = _expand(steady, chosen, order)
        # High degrees carry more harmonics, but matter only at amplitudes where the series has its own error.
        residual = max(residual, _series_residual(steady, found) * wanted**0.5)
        if residual <= wanted or last:
            break
    return steady, chosen, found, residual


def _expand(steady: Steady, chosen: tuple[int, ...], order: int | None) -> Parametrisation:
    """Solves equation (45) of arXiv:2403.14514, or its counterpart for a map, for the manifold's power series."""
    equations = steady.equations
    nodes = steady.grid.size
    variables = sum(steady.bundles[j].dimension for j in chosen)
    if order is None:
        most = min(_DEFAULT_TERMS, _DEFAULT_COEFFICIENTS / steady.basis.size)
        order = max((k for k in range(3, _DEFAULT_ORDER + 1, 2) if comb(variables + k, k) <= most), default=3)
    terms = comb(variables + order, order)
    entries = terms * (
        nodes * (len(steady.tape.factors) + 8 * len(equations.guess)) + terms * (equations.dt is not None)
    )
    if entries + 3 * comb(2 * variables + order, order) > MOST_ENTRIES:
        raise TooLargeError(
            f"order={order} in {variables} coordinates gives {terms:,} terms at each of {nodes:,} phases, which would "
            "not fit in memory. Use a lower order, fewer modes or fewer harmonics."
        )
    space = SeriesSpace(variables, order)
    expansion = Expansion(steady.tape, space, steady.values @ steady.torus)

    def nonlinear(embedding: Array, degree: int) -> Array:
        expansion.terms(embedding[:, space.part(degree - 1)], degree - 1)  # was incomplete in the last call
        return expansion.terms(embedding[:, space.part(degree)], degree)

    with np.errstate(all="ignore"):
        found = parametrise(nonlinear, space, steady.coordinates, chosen, steady.grid, equations.rates, equations.dt)
    if not np.isfinite(found.embedding).all():
        raise equations.unexpandable(
            "its terms overflow. Remove any root or quotient that is singular at the steady state, or lower the order"
        )
    return found


def _series_residual(steady: Steady, found: Parametrisation) -> float:
    """Returns the share of the manifold that lies outside the basis, well inside the series' radius of convergence."""
    if steady.basis.size == 1:
        return 0.0
    degree = found.space.monomials.degree
    radius = natural_radius(found.space, found.modal) / _RADIUS_MARGIN
    weighted = found.embedding * (radius ** (degree - 1.0))[:, None]
    kept = weighted @ steady.values @ steady.values.T / steady.grid.size
    return float(np.linalg.norm(weighted - kept) / np.linalg.norm(weighted))
