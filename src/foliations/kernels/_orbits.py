"""Kernels that follow a map along runs: single points, orbits, and the Gauss-Newton products of the losses.

Samples edges[w] to edges[w + 1] - 1 are consecutive states of window w. slope[s] is the derivative of the
conjugate map at sample s.
"""

import numpy as np

from .._types import Array
from ._compile import Share, exact_inner, exact_kernel, kernel


@kernel
def evaluate_point(x: Array, basis: Array, tree: Array, coefficients: Array, work: Array, out: Array) -> None:
    """Evaluate a polynomial whose coefficients are functions on the torus, at one point.

    This kernel is serial, and allocates nothing.

    Parameters
    ----------
    x : ndarray of float64, shape (variables,)
        The point.
    basis : ndarray of float64, shape (functions,)
        The basis functions at the point, as from `basis_point`. A single 1 gives a plain polynomial.
    tree : ndarray of int64, shape (monomials, 2)
        The monomials, as in `evaluate`.
    coefficients : ndarray of float64, shape (outputs, functions, monomials)
        The coefficient of each product of a basis function and a monomial.
    work : ndarray of float64, shape (monomials,) or longer
        Receives the monomials of `x` in its first entries.
    out : ndarray of float64, shape (outputs,)
        Receives in ``out[o]`` the sum over ``h`` and ``j`` of ``coefficients[o, h, j] * basis[h]`` times monomial ``j``
        of `x`.

    See Also
    --------
    evaluate : The same for many points.

    Examples
    --------
    >>> tree = np.array([[0, 0], [0, 0], [1, 0]])  # 1, x, x**2
    >>> coefficients = np.array([[[1.0, 2.0, 3.0]]])  # 1 + 2 x + 3 x**2
    >>> work, out = np.empty(3), np.empty(1)
    >>> fl.kernels.evaluate_point(np.array([2.0]), np.ones(1), tree, coefficients, work, out)
    >>> out.tolist(), work.tolist()
    ([17.0], [1.0, 2.0, 4.0])
    """
    outputs, functions, size = coefficients.shape
    work[0] = 1.0
    for j in range(1, size):
        work[j] = work[tree[j, 0]] * x[tree[j, 1]]
    for o in range(outputs):
        total = 0.0
        for h in range(functions):
            term = 0.0
            for j in range(size):
                term += coefficients[o, h, j] * work[j]
            total += term * basis[h]
        out[o] = total


@kernel
def jacobian_point(x: Array, basis: Array, tree: Array, coefficients: Array, work: Array, out: Array) -> None:
    """Differentiate the polynomial of `evaluate_point` by its variables, at one point.

    Call `evaluate_point` first, with the same `x` and `work`. This kernel is serial, and allocates nothing.

    Parameters
    ----------
    x : ndarray of float64, shape (variables,)
        The point.
    basis : ndarray of float64, shape (functions,)
        The basis functions at the point, as from `basis_point`. A single 1 gives a plain polynomial.
    tree : ndarray of int64, shape (monomials, 2)
        The monomials, as in `evaluate`.
    coefficients : ndarray of float64, shape (outputs, functions, monomials)
        The coefficient of each product of a basis function and a monomial.
    work : ndarray of float64, shape (2 * monomials,) or longer
        Starts with the monomials of `x`, as `evaluate_point` left them. As many entries after them are overwritten.
    out : ndarray of float64, shape (outputs, variables)
        Receives in ``out[o, i]`` the derivative of output ``o`` by ``x[i]``.

    See Also
    --------
    jacobian : The same for many points.

    Examples
    --------
    >>> tree = np.array([[0, 0], [0, 0], [1, 0]])  # 1, x, x**2
    >>> coefficients = np.array([[[1.0, 2.0, 3.0]]])  # 1 + 2 x + 3 x**2
    >>> x, work, out = np.array([2.0]), np.empty(6), np.empty((1, 1))
    >>> fl.kernels.evaluate_point(x, np.ones(1), tree, coefficients, work, np.empty(1))
    >>> fl.kernels.jacobian_point(x, np.ones(1), tree, coefficients, work, out)
    >>> out.tolist()
    [[14.0]]
    """
    outputs, functions, size = coefficients.shape
    cotangent = work[size:]
    for o in range(outputs):
        for j in range(size):
            cotangent[j] = 0.0
        for h in range(functions):
            for j in range(size):
                cotangent[j] += coefficients[o, h, j] * basis[h]
        for i in range(out.shape[1]):
            out[o, i] = 0.0
        for j in range(size - 1, 0, -1):
            out[o, tree[j, 1]] += cotangent[j] * work[tree[j, 0]]
            cotangent[tree[j, 0]] += cotangent[j] * x[tree[j, 1]]


@exact_kernel
def solve_columns(matrix: Array, right: Array) -> None:
    """Solve a small system in place for each column, by elimination with pivoting. Allocates nothing."""
    size, count = right.shape
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        for j in range(k, size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        for j in range(count):
            right[k, j], right[pivot, j] = right[pivot, j], right[k, j]
        for i in range(k + 1, size):
            factor = matrix[i, k] / matrix[k, k]
            for j in range(k + 1, size):
                matrix[i, j] -= factor * matrix[k, j]
            for j in range(count):
                right[i, j] -= factor * right[k, j]
    for j in range(count):
        for k in range(size - 1, -1, -1):
            for i in range(k + 1, size):
                right[k, j] -= matrix[k, i] * right[i, j]
            right[k, j] /= matrix[k, k]


@exact_kernel
def solve_point(matrix: Array, vector: Array) -> None:
    """Solve a small system in place for one vector, as `solve_columns` does."""
    solve_columns(matrix, vector.reshape(len(vector), 1))


@exact_kernel
def step_product_pair(share: Share, slope: Array, weight: Array, edges: Array, du: Array, dr: Array) -> None:
    """Do `step_product` for two outputs, the usual case, which is four times faster without the short loops."""
    for window in range(*share):
        first = edges[window]
        stop = edges[window + 1]
        a = b = 0.0
        for k in range(first, stop):
            r = np.uint64(k)
            after = np.uint64(k + 1)
            c = 0.0
            d = 0.0
            if k + 1 < stop:
                c = weight[r] * (dr[r, 0] - du[after, 0] + slope[r, 0, 0] * du[r, 0] + slope[r, 0, 1] * du[r, 1])
                d = weight[r] * (dr[r, 1] - du[after, 1] + slope[r, 1, 0] * du[r, 0] + slope[r, 1, 1] * du[r, 1])
            du[r, 0] = slope[r, 0, 0] * c + slope[r, 1, 0] * d - a
            du[r, 1] = slope[r, 0, 1] * c + slope[r, 1, 1] * d - b
            dr[r, 0] = c
            dr[r, 1] = d
            a = c
            b = d


@exact_kernel
def step_product(share: Share, slope: Array, weight: Array, edges: Array, du: Array, dr: Array) -> None:
    """Apply the inner factor of J^T W J for the one-step loss, equation (32) of arXiv:2403.14514, in place.

    `du` and `dr` come in as changes of the encoder's and the map's values, and are left as half the loss's derivatives
    by them.
    """
    for window in range(*share):
        first = edges[window]
        stop = edges[window + 1]
        size = du.shape[1]
        for s in range(first, stop - 1):
            for i in range(size):
                total = dr[s, i] - du[s + 1, i]
                for j in range(size):
                    total += slope[s, i, j] * du[s, j]
                dr[s, i] = weight[s] * total
        for i in range(size):
            dr[stop - 1, i] = 0.0
        for s in range(first, stop):
            for j in range(size):
                total = -dr[s - 1, j] if s > first else 0.0
                for i in range(size):
                    total += slope[s, i, j] * dr[s, i]
                du[s, j] = total


@exact_inner
def _eliminate_start(
    spread: Array, metric: Array, weight: Array, first: int, stop: int, residual: Array, shift: Array
) -> None:
    """Set `shift` to the change of the window's start that best explains `residual`."""
    size = len(shift)
    normal = np.zeros((size, size))
    for a in range(size):
        shift[a] = 0.0
        normal[a, a] = 1e-300
    for s in range(first, stop):
        for a in range(size):
            for j in range(size):
                left = 0.0
                for i in range(size):
                    left += spread[s, i, a] * metric[s, i, j]
                left *= weight[s]
                shift[a] += left * residual[s, j]
                for b in range(size):
                    normal[a, b] += left * spread[s, j, b]
    solve_point(normal, shift)


@exact_kernel
def orbit_product(
    share: Share, slope: Array, spread: Array, metric: Array, weight: Array, edges: Array, du: Array, dr: Array
) -> None:
    """Do `step_product` for the trajectory loss, with each window's start eliminated.

    spread[s] is the derivative of state s by that start. The cost is linear in the window's length.
    """
    for window in range(*share):
        first = edges[window]
        stop = edges[window + 1]
        size = du.shape[1]
        now = np.zeros(size)
        after = np.zeros(size)
        for s in range(first, stop):
            for i in range(size):
                du[s, i] -= now[i]
                after[i] = dr[s, i]
                for j in range(size):
                    after[i] += slope[s, i, j] * now[j]
            now, after = after, now
        shift = np.empty(size)
        residual = np.empty(size)
        _eliminate_start(spread, metric, weight, first, stop, du, shift)
        for i in range(size):
            now[i] = 0.0
        for s in range(stop - 1, first - 1, -1):
            for i in range(size):
                residual[i] = du[s, i]
                for j in range(size):
                    residual[i] -= spread[s, i, j] * shift[j]
            for i in range(size):
                du[s, i] = 0.0
                dr[s, i] = now[i]
                after[i] = 0.0
                for j in range(size):
                    du[s, i] += weight[s] * metric[s, i, j] * residual[j]
                    after[i] += slope[s, j, i] * now[j]
                after[i] -= du[s, i]
            now, after = after, now
