"""Weighted polynomial regression through the normal-equations kernel."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack, solve_triangular

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials, side_by_side
from .._algebra.polynomial import Polynomial, adjoint, gram
from .._cached import cached_property
from .._types import Array

_RANK = 1e-13  # eigenvalues of normal equations below this share of the largest count as zero. Empirical (states).
# Cholesky's method is used if the reciprocal condition is this many times that. Empirical (states).
_CHOLESKY_MARGIN = 100
_REFINEMENTS = 3  # steps of conjugate gradients, each of which takes the error to about a quarter. Budget.
# Degrees that a harmonic, or a power of a parameter, counts as in the choice of terms. Empirical (states).
_HARMONIC_COST = 0.4
_LINEAR_RIDGE = 1e-12  # the ridge on constant and linear terms, as a share of the diagonal. Empirical (states).
_NONLINEAR_RIDGE = 1e-9  # the same on nonlinear terms. Empirical (states).


def lightest_columns(monomials: Monomials, basis: Basis, weights: Array, most: int) -> Array:
    """Returns about `most` rows (basis function, monomial), with fewer harmonics for higher degrees."""
    nonlinear = np.where(monomials.degree > 1, monomials.powers @ weights - 1, 0.0)
    cost = nonlinear + _HARMONIC_COST * (basis.level + basis.parameter_degree)[:, None]
    cost[:, 0] = cost[0, 1 : 1 + monomials.variables] = -1.0  # always the torus and the mean linear part
    ranked = np.sort(cost, axis=None)
    return np.argwhere(cost < max(ranked[most] - 1e-9, 0.0) if most < cost.size else cost < np.inf)


@dataclass(frozen=True, eq=False)
class Regression:
    """The normal equations of y against monomials of x."""

    monomials: Monomials
    basis: Basis
    columns: Array
    normal: Array  # of the columns, then of y

    @classmethod
    def build(
        cls, monomials: Monomials, basis: Basis, columns: Array, x: Array, values: Array, y: Array, weight: Array
    ) -> "Regression":
        joint, (of_x, of_y) = side_by_side(monomials, Monomials.dense(y.shape[1], 1))
        features = np.stack([columns[:, 0], of_x[columns[:, 1]]], 1)
        targets = np.stack([0 * of_y[1:], of_y[1:]], 1)
        normal = gram(joint, np.hstack([x, y]), values, np.vstack([features, targets]), weight)
        return cls(monomials, basis, columns, normal)

    def solve(self) -> Polynomial:
        """Returns the least squares polynomial."""
        return self._polynomial(self._solved(self._right))

    def only(self, use: Array) -> "Regression":
        """Returns the normal equations of these columns alone, in this order."""
        rows = np.r_[use, len(self.columns) : len(self.normal)]
        part = replace(self, columns=self.columns[use], normal=self.normal.take(rows, 0).take(rows, 1))
        if "_root" in vars(self) and np.array_equal(use, np.arange(len(use))):  # leading columns share the factor
            vars(part)["_root"] = np.asfortranarray(self._root[: len(use), : len(use)])
        return part

    def nested_sums(self) -> Array:
        """Returns the weighted sum of squares that is left by the first column, the first two, and so on."""
        explained = solve_triangular(self._root, self._right, lower=True, check_finite=False)
        total = self.normal.diagonal()[len(self.columns) :].sum()
        return np.maximum(total - np.cumsum((explained**2).sum(1)), max(1e-13 * total, 1e-300))

    def on_all(self, x: Array, values: Array, y: Array, weight: Array) -> Polynomial:
        """Returns the best fit to rows of which these equations saw a part.

        It is found by conjugate gradients, which these equations precondition.
        """
        solution = self._solved(self._right)
        residual = y - self._polynomial(solution)(x, values)
        direction = np.zeros_like(solution)
        size = np.ones(1)
        for _ in range(_REFINEMENTS):
            gradient = adjoint(self.monomials, x, values, weight[:, None] * residual)[:, *self.columns.T].T
            improved = self._solved(gradient)
            before = size
            size = (gradient * improved).sum(0)
            direction = improved + size / (before + 1e-300) * direction
            change = self._polynomial(direction)(x, values)
            length = weight @ (change * residual) / (weight @ change**2 + 1e-300)
            solution = solution + length * direction
            residual = residual - length * change
        return self._polynomial(solution)

    @property
    def _right(self) -> Array:
        return self.normal[: len(self.columns), len(self.columns) :]

    @cached_property
    def _root(self) -> Array:
        matrix = self.normal[: len(self.columns), : len(self.columns)].copy()
        # Where features coincide, the linear ones take the credit.
        ridge = np.where(self.monomials.degree[self.columns[:, 1]] > 1, _NONLINEAR_RIDGE, _LINEAR_RIDGE)
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + ridge) + 1e-200)
        return cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)[0]

    def _solved(self, right: Array) -> Array:
        return cho_solve((self._root, True), right, check_finite=False)

    def _polynomial(self, solution: Array) -> Polynomial:
        coefficients = np.zeros((solution.shape[1], self.basis.size, len(self.monomials)))
        coefficients[:, *self.columns.T] = solution.T
        return Polynomial(self.monomials, self.basis, coefficients)


def least_squares(x: Array, y: Array) -> Array:
    """Returns the matrix with x @ matrix closest to y, for tall x that may lack rank."""
    normal = x.T @ x
    scale = np.sqrt(np.diag(normal))[:, None] + 1e-150
    normal = normal / (scale * scale.T)
    right = x.T @ y / scale
    root, failed = lapack.dpotrf(normal)
    if normal.size and not failed and lapack.dpocon(root, np.abs(normal).sum(0).max())[0] > _CHOLESKY_MARGIN * _RANK:
        return cho_solve((root, False), right, check_finite=False) / scale  # the same, ten times sooner
    return np.linalg.lstsq(normal, right, rcond=_RANK)[0] / scale


def unexplained(x: Array, y: Array) -> float:
    """Returns the share of y's energy that no linear function of x gives."""
    return float(((y - x @ least_squares(x, y)) ** 2).sum() / ((y**2).sum() + 1e-300))


def robust_weight(residual: Array | float, scale: float) -> Array:
    """Returns the weight under which least squares grows only linearly with residuals beyond `scale`."""
    return 1 / np.sqrt(1 + (residual / scale) ** 2)
