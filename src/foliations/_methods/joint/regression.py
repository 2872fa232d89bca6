"""The plain method: polynomial regression of one step, and of the weaker components on the leading ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.linalg import lapack

from ..._algebra.basis import Basis
from ..._algebra.monomials import Monomials
from ..._algebra.polynomial import Polynomial, adjoint
from ..._data.batch import spread
from ..._linear.regression import Regression
from ..._solver.prior import determined_shares
from ..._solver.step import dense_inverse
from ..._types import Array
from .prior import Prior

UNFORCED = Basis.build()
# The ridges that are tried, for each row: from rounding to the variance of a sensor's noise. Empirical (simulations).
_RIDGES = (1e-15, 1e-12, 1e-9, 1e-6)
# The factor on the ridge of constant and linear terms, so that those take the credit where features coincide.
# Empirical (simulations).
_LINEAR_RIDGE = 1e-4
# Enough for cubics in 12 variables, quartics in 8 and quintics in 6; a regression costs their square. Budget.
_MOST_MONOMIALS = 520
# The orders that are tried; beyond the last, monomials are alike to rounding. Empirical (simulations).
_ORDERS = (1, 2, 3, 4, 5, 7, 9, 11, 13, 17)
_ROWS = 8000  # evenly spread samples in a regression. Budget.
_ROWS_A_TERM = 4  # least samples for each monomial. Empirical (simulations).
_EARLY = 4  # samples that are added from the start of each run, where the fastest modes live. Empirical (simulations).
_EARLY_RUNS = _ROWS // (4 * _EARLY)  # most runs that add them, so that they come to a quarter of `_ROWS`. Budget.
_ROUNDS = 4  # of learning a prior. Budget.


def orders_for(rank: int, rows: int) -> list[int]:
    """The orders that time and this many rows allow, for a polynomial in `rank` variables."""
    most = min(_MOST_MONOMIALS, rows // _ROWS_A_TERM)
    return [order for order in _ORDERS if order == 1 or comb(rank + order, order) <= most]


def evaluate(polynomial: Polynomial, z: Array) -> Array:
    return polynomial(z, np.ones((len(z), 1)))


def normal_matrix(z: Array, y: Array, order: int) -> Array:
    """The Gram matrix of z's monomials, followed by y."""
    monomials = Monomials.dense(z.shape[1], order)
    ones = np.ones((len(z), 1))
    columns = np.c_[np.zeros(len(monomials), int), : len(monomials)]
    return Regression.build(monomials, UNFORCED, columns, z, ones, y, ones[:, 0]).normal


@dataclass(frozen=True, eq=False)
class Normal:
    """The normal equations of y against all monomials of z up to an order, which hold those of each lower one."""

    sizes: Array  # of z's components
    matrix: Array
    right: Array
    squares: Array  # of y's components

    @classmethod
    def of(cls, z: Array, y: Array, order: int, starts: Array) -> "Normal":
        """The normal equations of a sample of the rows. `starts` are the rows at which runs begin."""
        early = (starts[spread(len(starts), _EARLY_RUNS), None] + np.arange(_EARLY)).ravel()
        rows = np.union1d(spread(len(z), _ROWS), early[early < len(z)])
        return cls.of_sums(z, normal_matrix(z[rows], y[rows], order), y.shape[1])

    @classmethod
    def of_sums(cls, z: Array, normal: Array, outputs: int) -> "Normal":
        """The normal equations in a `normal_matrix` of points like z, which only gives the components' sizes."""
        sizes = np.abs(z).max(0) + 1e-12
        count = len(normal) - outputs
        return cls(sizes, normal[:count, :count], normal[:count, count:], normal.diagonal()[count:])

    def fits(self, order: int) -> Iterator[tuple[float, Polynomial]]:
        """Each ridge with its solution at this order, except for ridges that are too weak to give one."""
        return ((ridge, fit) for ridge in _RIDGES if (fit := self.fit(order, ridge)) is not None)

    def penalised(self, order: int, ridge: float) -> Array:
        """The matrix of this order with its penalty.

        In a smooth field a weak component has as little effect as it has size, and only that holds a polynomial in the
        directions that the data hardly span. A small velocity can matter more, so the rule is taken half way.
        """
        monomials = Monomials.dense(len(self.sizes), order)
        count = len(monomials)
        weights = np.prod(self.sizes**monomials.powers, 1) * np.where(monomials.degree > 1, 1.0, _LINEAR_RIDGE)
        return self.matrix[:count, :count] + np.diag(ridge * self.matrix[0, 0] * weights)

    def fit(self, order: int, ridge: float) -> Polynomial | None:
        """The solution at this order and ridge, or None if rounding needs a stronger ridge."""
        matrix = self.penalised(order, ridge)
        _, solution, failed = lapack.dposv(matrix, self.right[: len(matrix)])
        return None if failed else self._polynomial(order, solution.T)

    def scattered(self, step: Polynomial, ridge: float, z: Array, residuals: Array) -> Array:
        """How other `residuals` (fits, rows, outputs) of the steps from `z` would change a fit's coefficients."""
        solve = dense_inverse(self.penalised(step.order, ridge), np.zeros(len(step.monomials)))
        ones = np.ones((len(z), 1))
        share = self.matrix[0, 0] / len(z)
        return share * np.array(
            [solve(adjoint(step.monomials, z, ones, residual)[:, 0].T).T.ravel() for residual in residuals]
        )

    def likeliest(self, order: int) -> tuple[Polynomial, Prior, float]:
        """The fit of one step under noise, the prior that maximises its evidence, and its residuals' variance."""
        monomials = Monomials.dense(len(self.sizes), order)
        prior = Prior.natural(self.sizes)
        count = len(monomials)
        rows = self.matrix[0, 0]
        matrix = self.matrix[:count, :count]
        right = self.right[:count].T
        solution = right
        variance = np.full(len(right), _RIDGES[-1])
        for _ in range(_ROUNDS):
            penalties = variance[:, None] / prior.variances(monomials)
            solution = np.array([dense_inverse(matrix, own)(b) for own, b in zip(penalties, right, strict=True)])
            left = self.squares - ((2 * right - solution @ matrix) * solution).sum(1)
            variance = np.maximum(left / rows, _RIDGES[0])
            prior = prior.learned(monomials, solution, np.array([determined_shares(matrix, own) for own in penalties]))
        return self._polynomial(order, solution), prior, float(variance.mean())

    def _polynomial(self, order: int, coefficients: Array) -> Polynomial:
        return Polynomial(
            Monomials.dense(len(self.sizes), order), UNFORCED, np.ascontiguousarray(coefficients[:, None])
        )
