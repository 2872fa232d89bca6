"""Weighted polynomial regression through the normal-equations kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from .._algebra.basis import Basis
from .._algebra.monomials import Monomials, side_by_side
from .._algebra.polynomial import Polynomial, adjoint, gram
from .._threads import blocks, contiguous, launch
from .._types import Array
from ..kernels._samples import centred, lengths

_MANY_ROWS = 8192  # from which a kernel repays its launch
_REFINEMENTS = 3  # each takes the error to about a quarter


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

    def solve(self, chosen: Array | None = None) -> Polynomial:
        """The best fit with the chosen columns."""
        use = np.arange(len(self.columns)) if chosen is None else np.flatnonzero(chosen)
        return self._polynomial(use, self._solver(use)(self.normal[use, len(self.columns) :]))

    def nested_sums(self, use: Array) -> Array:
        """The weighted sum of squares that is left by the first of these columns, the first two, and so on."""
        count = len(self.columns)
        explained = solve_triangular(self._root(use), self.normal[use, count:], lower=True, check_finite=False)
        total = np.trace(self.normal[count:, count:])
        return np.maximum(total - np.cumsum((explained**2).sum(1)), max(1e-13 * total, 1e-300))

    def on_all(self, chosen: Array, x: Array, values: Array, y: Array, weight: Array) -> Polynomial:
        """The best fit to rows of which these equations saw a part, by conjugate gradients that they precondition."""
        use = np.flatnonzero(chosen)
        solve = self._solver(use)

        def pull(miss: Array) -> Array:
            return adjoint(self.monomials, x, values, weight[:, None] * miss)[:, *self.columns[use].T].T

        solution = solve(self.normal[use, len(self.columns) :])
        miss, direction, size = y - self._polynomial(use, solution)(x, values), np.zeros_like(solution), np.ones(1)
        for _ in range(_REFINEMENTS):
            improved = solve(gradient := pull(miss))
            size, before = (gradient * improved).sum(0), size
            direction = improved + size / (before + 1e-300) * direction
            change = self._polynomial(use, direction)(x, values)
            length = weight @ (change * miss) / (weight @ change**2 + 1e-300)
            solution, miss = solution + length * direction, miss - length * change
        return self._polynomial(use, solution)

    def _solver(self, use: Array) -> Callable[[Array], Array]:
        return partial(cho_solve, (self._root(use), True), check_finite=False)

    def _root(self, use: Array) -> Array:
        matrix = self.normal.take(use, 0).take(use, 1)
        # Where features coincide, the linear ones take the credit.
        ridge = np.where(self.monomials.degree[self.columns[use, 1]] > 1, 1e-9, 1e-12)
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + ridge) + 1e-200)
        return cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)[0]

    def _polynomial(self, use: Array, solution: Array) -> Polynomial:
        coefficients = np.zeros((solution.shape[1], self.basis.size, len(self.monomials)))
        coefficients[:, *self.columns[use].T] = solution.T
        return Polynomial(self.monomials, self.basis, coefficients)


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
    if len(rows) < _MANY_ROWS:
        return np.sqrt(np.einsum("ij,ij->i", rows, rows))
    launch(lengths, blocks(len(rows)), contiguous(rows), out := np.empty(len(rows)))
    return out


def about(x: Array, mean: Array, matrix: Array, centre: Array, values: Array) -> Array:
    """(x - mean) @ matrix.T - values @ centre"""
    out = np.empty((len(x), len(matrix)))
    launch(centred, blocks(len(x)), *map(contiguous, (x, mean, matrix, centre.T, values)), out)
    return out
