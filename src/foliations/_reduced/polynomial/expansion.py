"""Polynomials that stand in for an implicit decoder, wherever they agree with it."""

from math import comb
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._algebra.basis import Basis
from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._algebra.region import ball_points
from ..._types import Array

if TYPE_CHECKING:
    from .model import PolynomialModel

_TOLERANCE = 1e-7  # of the state's size: single precision's 2**-23, and far below the error of any fitted manifold
# The orders that are tried; higher monomials are too ill-conditioned for that tolerance. Empirical (states).
_ORDERS = range(3, 20, 2)
_POINTS_A_TERM = 3  # fitted points for each monomial. Budget.
_CHECKS = 1000  # further points, at which the error is measured. Budget.
_MOST_POINTS = 40_000  # at which Newton's method is run, which takes about a second. Budget.
_MOST_TERMS = 330  # in a polynomial, whose fit takes about as long. Budget.
_INNER_SHARES = (0.25, 0.5)  # of the largest region, which get cheaper polynomials of their own. Budget.
_SHRINK_FACTORS = (0.5, 0.9)  # bound the factor on a region in which no polynomial will do. Empirical (states).
_SMALLEST_REGION = 0.1  # of the model's range: a smaller region is not worth having. Empirical (states).
_RCOND = 1e-13  # the fit drops singular values below this share of the largest. Empirical (states).


class Expansion(NamedTuple):
    function: Polynomial  # to frame coordinates
    gauge: Array  # it holds where |gauge * z| <= 1
    error: float  # as a share of the largest state there


def expansions_of(reduction: "PolynomialModel") -> list[Expansion]:
    """Fit polynomials to the implicit decoder on nested regions, and list them from the smallest region up."""
    harmonics = np.abs(reduction.basis.waves).max(0, initial=0)
    basis = Basis.build(len(harmonics), tuple((2 * harmonics).tolist()))  # a product has more than its factors
    reach = np.repeat(reduction.reach, reduction.dimensions)
    most = min(_MOST_POINTS / (_POINTS_A_TERM * basis.grid(1.0).size), _MOST_TERMS)
    orders = [order for order in _ORDERS if comb(len(reach) + order, order) <= most]
    radius = 1.0
    while orders and not reduction.explicit and radius > _SMALLEST_REGION:
        largest = _expansion(reduction, radius * reach, basis, orders, None)
        if largest.error < _TOLERANCE:
            orders = [order for order in orders if order < largest.function.order] or orders[:1]
            inner = [
                _expansion(reduction, share * radius * reach, basis, orders, largest.function)
                for share in _INNER_SHARES
            ]
            return [*(own for own in inner if own.error < _TOLERANCE), largest]
        radius *= np.clip(_SHRINK_FACTORS[1] * (_TOLERANCE / largest.error) ** (1 / orders[-1]), *_SHRINK_FACTORS)
    return []


def _expansion(
    reduction: "PolynomialModel", sizes: Array, widest: Basis, orders: list[int], guess: Polynomial | None
) -> Expansion:
    """Fit the decoder within `sizes`, at the lowest of `orders` that meets the tolerance, or else the highest."""

    def manifold(points: Array, phases: Array) -> Array:
        start = None if guess is None else guess(points * sizes, guess.basis(phases))
        return reduction.lift(points * sizes, phases, start)

    phases = widest.grid(1.0).nodes
    points = ball_points(_POINTS_A_TERM * comb(len(sizes) + orders[-1], orders[-1]), len(sizes))
    xi = manifold(np.tile(points, (len(phases), 1)), np.repeat(phases, len(points), 0))
    checks = ball_points(_CHECKS, len(sizes), seed=1)
    checked = np.random.default_rng(1).uniform(0, 2 * np.pi, (_CHECKS, widest.phases))
    truth = manifold(checks, checked)
    size = np.abs(truth).max()
    waves = np.tensordot(widest(phases).T / len(phases), xi.reshape(len(phases), len(points), -1), 1)
    needed = widest.level[np.abs(waves).max((1, 2)) > _TOLERANCE * size / widest.size].max(initial=0)
    basis = Basis(widest.waves[np.abs(widest.waves).sum(1) <= needed], widest.degrees)
    for order in orders:
        monomials = Monomials.dense(len(sizes), order)
        solution = np.linalg.pinv(monomials(points), _RCOND) @ waves[basis.positions(widest)]
        coefficients = solution.transpose(2, 0, 1) / np.prod(sizes**monomials.powers, 1)
        function = Polynomial(monomials, basis, np.ascontiguousarray(coefficients))
        error = float(np.abs(function(checks * sizes, basis(checked)) - truth).max() / size)
        if not _TOLERANCE <= error < np.inf:
            break
    return Expansion(function, 1 / sizes, error if error < np.inf else np.inf)
