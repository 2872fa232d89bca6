"""Weighted polynomial regression through the normal-equations kernel."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials, side_by_side
from .._algebra.polynomial import Polynomial, gram
from .._types import Array


def lightest_columns(monomials: Monomials, basis: Basis, weights: Array, most: int) -> Array:
    """Rows (basis function, monomial): about `most`, with fewer harmonics for higher degrees."""
    nonlinear = np.where(monomials.degree > 1, monomials.powers @ weights - 1, 0.0)
    cost = nonlinear + 0.4 * (basis.level + basis.parameter_degree)[:, None]
    cost[:, 0] = cost[0, 1 : 1 + monomials.variables] = -1.0  # always the torus and the mean linear part
    ranked = np.sort(cost, axis=None)
    return np.argwhere(cost < max(ranked[most] - 1e-9, 0.0) if most < cost.size else cost < np.inf)


@dataclass(frozen=True, eq=False)
class Regression:
    """The normal equations of y against monomials of x, from which any subset of columns can be solved."""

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

    def solve(self, chosen: Array | None = None) -> tuple[Polynomial, float]:
        """The best fit with the chosen columns, and its weighted sum of squares."""
        count = len(self.columns)
        use = np.arange(count) if chosen is None else np.flatnonzero(chosen)
        matrix, right = self.normal[np.ix_(use, use)], self.normal[use, count:]
        scale = np.sqrt(np.diag(matrix)) + 1e-150
        matrix /= np.outer(scale, scale)
        # Where features coincide, the linear ones take the credit.
        matrix[np.diag_indices(len(use))] += np.where(self.monomials.degree[self.columns[use, 1]] > 1, 1e-9, 1e-12)
        solution = cho_solve(cho_factor(matrix, check_finite=False), right / scale[:, None]) / scale[:, None]
        coefficients = np.zeros((right.shape[1], self.basis.size, len(self.monomials)))
        coefficients[:, *self.columns[use].T] = solution.T
        total = np.trace(self.normal[count:, count:])
        miss = max(total - (solution * right).sum(), 1e-13 * total, 1e-300)
        return Polynomial(self.monomials, self.basis, coefficients), float(miss)


def least_squares(x: Array, y: Array) -> Array:
    """The matrix with x @ matrix closest to y, for tall x that may lack rank."""
    normal = x.T @ x
    scale = np.sqrt(np.diag(normal))[:, None] + 1e-150
    return np.linalg.lstsq(normal / (scale * scale.T), x.T @ y / scale, rcond=1e-13)[0] / scale


def unexplained(x: Array, y: Array) -> float:
    """The share of y's energy that no linear function of x gives."""
    return float(((y - x @ least_squares(x, y)) ** 2).sum() / ((y**2).sum() + 1e-300))


def robust_weight(miss: Array | float, scale: float) -> Array:
    """The weight under which least squares grows only linearly with errors beyond `scale`."""
    return 1 / np.sqrt(1 + (miss / scale) ** 2)


def norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
