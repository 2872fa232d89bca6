"""One mode's own encoder, within a map of several modes. A force needs it only to first order off the manifold."""

from typing import TYPE_CHECKING

import numpy as np

from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial
from ..._algebra.radial import pairs
from ..._data.batch import evenly_random
from ..._types import Array
from .conjugacy import Conjugacy

if TYPE_CHECKING:
    from .model import PolynomialModel

_ORDER_ALONG = 9  # of the encoder on the manifold, in the mode's own coordinates. Empirical (states).
_ORDER_ACROSS = 6  # of its slope off the manifold, in the same coordinates. Empirical (states).
_POINTS_A_TERM = 6  # fitted points for each monomial. Budget.
_DIFFERENCE_STEP = 1e-5  # of finite differences, as a share of the radius. Empirical (states).
_RCOND = 1e-9  # the fit drops singular values below this share of the largest. Empirical (states).


def own_encoder(reduction: "PolynomialModel", bundle: int, polar: Conjugacy, radius: float) -> Polynomial:
    """Fit the map U from all the reduced coordinates to the mode's normal form coordinate c, for an unforced map F.

    It solves U(W(c)) = c and DU(F(z)) DF(z) = DR(c) DU(z) at z = W(c) by least squares, up to that radius.
    """
    size = sum(reduction.dimensions)
    own = np.arange(sum(reduction.dimensions))[reduction.slots[bundle]]
    along = [tuple(own[list(factors)].tolist()) for factors in Monomials.dense(2, _ORDER_ALONG).factors]
    across = [tuple(sorted((*f, i))) for f in along if len(f) <= _ORDER_ACROSS for i in range(size) if i not in own]
    monomials = Monomials.of(size, [*along, *across])
    basis = reduction.basis
    used = np.array([monomials.index[factors] for factors in (*along, *across)])
    count = _POINTS_A_TERM * len(used)
    rng = np.random.default_rng(0)
    c = radius * np.sqrt((np.arange(count) + 0.5) / count) * np.exp(2j * np.pi * evenly_random(count))
    z = polar.embedded(c)
    h = _DIFFERENCE_STEP * radius
    perturbed = z + h * rng.standard_normal(z.shape)
    terms = Polynomial(monomials, basis, np.eye(len(monomials))[used, None])

    def features(points: Array) -> Array:
        return terms(points, np.ones((count, 1)))

    def step(c: Array) -> Array:
        return pairs(c * polar.factor(np.abs(c)))

    unforced = np.zeros((count, 0))
    values = features(z)
    now = (features(perturbed) - values) / _DIFFERENCE_STEP
    later = (
        features(reduction.advance(perturbed, unforced)) - features(reduction.advance(z, unforced))
    ) / _DIFFERENCE_STEP
    slope = np.stack([step(c + h * unit) - step(c - h * unit) for unit in (1, 1j)], -1) / (2 * h)
    on_manifold = np.eye(2)[:, :, None] * values[:, None, None]
    invariant = np.eye(2)[:, :, None] * later[:, None, None] - slope[..., None] * now[:, None, None]
    matrix = np.concatenate([on_manifold, invariant / polar.pace]).reshape(4 * count, -1)
    scale = np.linalg.norm(matrix, axis=0)
    solution = np.linalg.lstsq(matrix / scale, np.r_[pairs(c).ravel(), np.zeros(2 * count)], _RCOND)[0] / scale
    coefficients = np.zeros((2, 1, len(monomials)))
    coefficients[:, 0, used] = solution.reshape(2, -1)
    return Polynomial(monomials, basis, coefficients)
