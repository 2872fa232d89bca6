"""Kernels for polynomials whose coefficients are functions on the torus.

Monomial 0 is the constant, and monomial j is monomial tree[j, 0] times variable tree[j, 1]. Coefficients
have shape (outputs, basis functions, monomials). Samples are taken a tile at a time, sample index innermost,
so that no array of samples by unknowns exists. Sums run over fixed lanes, whatever the thread count.
"""

import numpy as np
from numba import prange

from .._types import Array
from ._blas import gemm, syrk
from ._compile import Share, exact_kernel, inner, kernel, with_prange
from ._simd import PACK, aligned, filled_double, fma, load, store

TILE = 64  # samples whose monomials are formed at once. Budget.
WIDE_TILE = 256  # samples in a symmetric product, which needs a longer inner dimension to reach full speed. Budget.
BLOCK = 8 * TILE  # samples in one lane of a kernel that treats each sample alone. Budget.
BAND = 32  # rows of a Gram matrix that one lane of `gram_total` sums. Budget.
_WIDE = 8  # outputs times basis functions from which `adjoint_lanes` puts those innermost. Budget.


@inner
def _transpose(rows: Array, first: int, count: int, out: Array) -> None:
    for i in range(out.shape[0]):
        for s in range(count):
            out[i, s] = rows[np.uint64(first + s), i]
        for s in range(count, out.shape[1]):
            out[i, s] = 0.0


@inner
def monomials_of_tile(tree: Array, variables: Array, out: Array) -> None:
    """Set out[j, s] to monomial j of variables[:, s]. The columns of `out` must be a multiple of `PACK`."""
    for s in range(0, out.shape[1], PACK):
        store(out, 0, s, filled_double(1.0))
    for j in range(np.uint64(1), np.uint64(len(tree))):  # unsigned indices need no wrap-around test
        parent = tree[j, 0]
        factor = tree[j, 1]
        for s in range(0, out.shape[1], PACK):
            store(out, j, s, fma(load(out, parent, s), load(variables, factor, s), filled_double(-0.0)))


@kernel
def evaluate_lanes(share: Share, x: Array, basis: Array, tree: Array, coefficients: Array, out: Array) -> None:
    outputs, functions, size = coefficients.shape
    flat = coefficients.reshape(outputs * functions, size)
    last = outputs * functions - 1
    zero = filled_double(0.0)
    variables = aligned(x.shape[1], PACK, np.float64)
    weights = aligned(functions, PACK, np.float64)
    features = aligned(size, PACK, np.float64)
    partial = aligned(last + 2, PACK, np.float64)
    for start in range(share[0] * BLOCK, min(share[1] * BLOCK, len(x)), PACK):
        count = min(PACK, len(x) - start)
        _transpose(x, start, count, variables)
        _transpose(basis, start, count, weights)
        store(features, 0, 0, filled_double(1.0))
        for row in range(0, last + 1, 2):  # more sums would not fit the registers of AVX2
            first = np.uint64(row)
            second = np.uint64(min(row + 1, last))
            a = filled_double(flat[first, 0])
            b = filled_double(flat[second, 0])
            for j in range(np.uint64(1), np.uint64(size)):
                if row:
                    f = load(features, j, 0)
                else:  # the first sums take each monomial as it is made
                    f = fma(load(features, tree[j, 0], 0), load(variables, tree[j, 1], 0), filled_double(-0.0))
                    store(features, j, 0, f)
                a = fma(filled_double(flat[first, j]), f, a)
                b = fma(filled_double(flat[second, j]), f, b)
            store(partial, row, 0, a)
            store(partial, row + 1, 0, b)
        for o in range(outputs):
            a = zero
            for h in range(functions):
                a = fma(load(partial, o * functions + h, 0), load(weights, h, 0), a)
            store(partial, 0, 0, a)
            for s in range(count):
                out[np.uint64(start + s), o] = partial[0, s]


@with_prange
def evaluate(x: Array, basis: Array, tree: Array, coefficients: Array, out: Array) -> None:
    """Evaluate a polynomial whose coefficients are functions on the torus, at many points.

    This kernel runs on Numba's threads.

    Parameters
    ----------
    x : ndarray of float64, shape (samples, variables)
        The points.
    basis : ndarray of float64, shape (samples, functions)
        The basis functions at each sample, as from `basis_values`. A column of ones gives a plain polynomial.
    tree : ndarray of int64, shape (monomials, 2)
        Monomial 0 is the constant, and monomial ``j`` is the earlier monomial ``tree[j, 0]`` times variable ``tree[j,
        1]``.
    coefficients : ndarray of float64, shape (outputs, functions, monomials)
        The coefficient of each product of a basis function and a monomial.
    out : ndarray of float64, shape (samples, outputs)
        Receives in ``out[s, o]`` the sum over ``h`` and ``j`` of ``coefficients[o, h, j] * basis[s, h]`` times monomial
        ``j`` of ``x[s]``.

    See Also
    --------
    evaluate_point : The same for one point, without allocation.

    Examples
    --------
    >>> tree = np.array([[0, 0], [0, 0], [1, 0]])  # 1, x, x**2
    >>> coefficients = np.array([[[1.0, 2.0, 3.0]]])  # 1 + 2 x + 3 x**2
    >>> x = np.array([[0.0], [1.0], [2.0]])
    >>> out = np.empty((3, 1))
    >>> fl.kernels.evaluate(x, np.ones((3, 1)), tree, coefficients, out)
    >>> out[:, 0].tolist()
    [1.0, 6.0, 17.0]
    """
    for block in prange((len(x) + BLOCK - 1) // BLOCK):
        evaluate_lanes((np.int64(block), np.int64(block) + 1), x, basis, tree, coefficients, out)


@kernel
def jacobian_lanes(share: Share, x: Array, basis: Array, tree: Array, coefficients: Array, out: Array) -> None:
    outputs, functions, size = coefficients.shape
    variables = aligned(x.shape[1], PACK, np.float64)
    slopes = aligned(x.shape[1], PACK, np.float64)
    zero = filled_double(0.0)
    weights = aligned(functions, PACK, np.float64)
    features = aligned(size, PACK, np.float64)
    cotangent = aligned(size, PACK, np.float64)
    for start in range(share[0] * BLOCK, min(share[1] * BLOCK, len(x)), PACK):
        count = min(PACK, len(x) - start)
        _transpose(x, start, count, variables)
        _transpose(basis, start, count, weights)
        monomials_of_tile(tree, variables, features)
        for o in range(outputs):
            for j in range(size):
                a = zero
                for h in range(functions):
                    a = fma(filled_double(coefficients[o, h, j]), load(weights, h, 0), a)
                store(cotangent, j, 0, a)
            for i in range(len(slopes)):
                store(slopes, i, 0, zero)
            # Reverse mode down the tree: the cost does not grow with the number of variables.
            for j in range(size - 1, 0, -1):
                parent = tree[np.uint64(j), 0]
                factor = tree[np.uint64(j), 1]
                a = load(cotangent, j, 0)
                store(slopes, factor, 0, fma(a, load(features, parent, 0), load(slopes, factor, 0)))
                store(cotangent, parent, 0, fma(a, load(variables, factor, 0), load(cotangent, parent, 0)))
            for i in range(len(slopes)):
                for s in range(count):
                    out[np.uint64(start + s), o, i] = slopes[i, s]


@with_prange
def jacobian(x: Array, basis: Array, tree: Array, coefficients: Array, out: Array) -> None:
    """Differentiate the polynomial of `evaluate` by its variables, at many points.

    This kernel runs on Numba's threads.

    Parameters
    ----------
    x : ndarray of float64, shape (samples, variables)
        The points.
    basis : ndarray of float64, shape (samples, functions)
        The basis functions at each sample, as from `basis_values`. A column of ones gives a plain polynomial.
    tree : ndarray of int64, shape (monomials, 2)
        The monomials, as in `evaluate`.
    coefficients : ndarray of float64, shape (outputs, functions, monomials)
        The coefficient of each product of a basis function and a monomial.
    out : ndarray of float64, shape (samples, outputs, variables)
        Receives in ``out[s, o, i]`` the derivative of output ``o`` by ``x[s, i]``.

    See Also
    --------
    jacobian_point : The same for one point, without allocation.

    Examples
    --------
    >>> tree = np.array([[0, 0], [0, 0], [1, 0]])  # 1, x, x**2
    >>> coefficients = np.array([[[1.0, 2.0, 3.0]]])  # 1 + 2 x + 3 x**2
    >>> x = np.array([[0.0], [1.0], [2.0]])
    >>> out = np.empty((3, 1, 1))
    >>> fl.kernels.jacobian(x, np.ones((3, 1)), tree, coefficients, out)
    >>> out[:, 0, 0].tolist()
    [2.0, 8.0, 14.0]
    """
    for block in prange((len(x) + BLOCK - 1) // BLOCK):
        jacobian_lanes((np.int64(block), np.int64(block) + 1), x, basis, tree, coefficients, out)


@kernel
def adjoint_lanes(share: Share, x: Array, basis: Array, tree: Array, cotangent: Array, out: Array) -> None:
    for lane in range(*share):
        lanes, outputs, functions, size = out.shape
        width = outputs * functions
        wide = width >= _WIDE  # BLAS is fastest with the longer of (width, samples) innermost
        variables = aligned(x.shape[1], TILE, np.float64)
        features = aligned(size, TILE, np.float64)
        spread = np.empty((TILE, width) if wide else (width, TILE))
        total = np.empty((size, width))
        first = len(x) * lane // lanes
        stop = len(x) * (lane + 1) // lanes
        for start in range(first, stop, TILE):
            count = min(TILE, stop - start)
            _transpose(x, start, count, variables)
            monomials_of_tile(tree, variables, features)
            for s in range(TILE):
                row = start + min(s, count - 1)
                for o in range(outputs):
                    factor = cotangent[row, o] if s < count else 0.0
                    if wide:
                        for h in range(functions):
                            spread[s, np.uint64(o * functions + h)] = factor * basis[row, h]
                    else:
                        for h in range(functions):
                            spread[o * functions + h, s] = factor * basis[row, h]
            gemm(features, False, spread, not wide, 1.0 if start > first else 0.0, total)
        for o in range(outputs if stop > first else 0):
            for h in range(functions):
                for j in range(size):
                    out[lane, o, h, j] += total[j, o * functions + h]


@with_prange
def adjoint(x: Array, basis: Array, tree: Array, pull: Array, out: Array) -> None:
    """Accumulate the transpose of `evaluate`, as a linear map of the coefficients.

    The result is the derivative by the coefficients of the sum of `pull` times the polynomial's values. The samples are
    split into as many fixed shares, or lanes, as `out` has rows. Sum `out` over its first axis for the total, which
    does not depend on the number of threads. This kernel calls BLAS from Numba's threads, so hold BLAS to one thread
    around it.

    Parameters
    ----------
    x : ndarray of float64, shape (samples, variables)
        The points.
    basis : ndarray of float64, shape (samples, functions)
        The basis functions at each sample, as from `basis_values`. A column of ones gives a plain polynomial.
    tree : ndarray of int64, shape (monomials, 2)
        The monomials, as in `evaluate`.
    pull : ndarray of float64, shape (samples, outputs)
        The cotangent: a factor on each output at each sample, such as a weighted residual.
    out : ndarray of float64, shape (lanes, outputs, functions, monomials)
        Is added to, so start it at zero. ``out[lane, o, h, j]`` gains the sum over the lane's samples ``s`` of
        ``pull[s, o] * basis[s, h]`` times monomial ``j`` of ``x[s]``.

    Examples
    --------
    >>> tree = np.array([[0, 0], [0, 0], [1, 0]])  # 1, x, x**2
    >>> x = np.array([[1.0], [2.0], [3.0]])
    >>> out = np.zeros((2, 1, 1, 3))  # two lanes
    >>> fl.kernels.adjoint(x, np.ones((3, 1)), tree, np.ones((3, 1)), out)
    >>> out.sum(0)[0, 0].tolist()  # the sums of 1, x and x**2
    [3.0, 6.0, 14.0]
    """
    for lane in prange(len(out)):
        adjoint_lanes((np.int64(lane), np.int64(lane) + 1), x, basis, tree, pull, out)


@kernel
def feature_tiles(share: Share, x: Array, basis: Array, tree: Array, columns: Array, weight: Array, out: Array) -> None:
    """Write each lane's tile of weighted features into its wide tile, with zeros beyond the samples and columns."""
    for lane in range(*share):
        variables = aligned(x.shape[1], TILE, np.float64)
        weights = aligned(basis.shape[1], TILE, np.float64)
        features = aligned(len(tree), TILE, np.float64)
        start = lane * TILE
        count = max(min(TILE, len(x) - start), 0)
        wide = out[start // WIDE_TILE]
        place = start % WIDE_TILE
        _transpose(x, start, count, variables)
        _transpose(basis, start, count, weights)
        for s in range(count):
            root = np.sqrt(weight[start + s])
            for h in range(len(weights)):
                weights[h, s] *= root
        monomials_of_tile(tree, variables, features)
        for c in range(len(wide)):
            for s in range(0, TILE, PACK):
                a = filled_double(0.0)
                if c < len(columns):
                    a = fma(load(weights, columns[c, 0], s), load(features, columns[c, 1], s), a)
                store(wide, c, place + s, a)


@kernel
def gram_blocks(share: Share, tiles: Array, pairs: Array, out: Array) -> None:
    """out[group, pair] += one square block of the Gram matrix of a group of the tiles."""
    for lane in range(*share):
        group = lane // len(pairs)
        pair = lane % len(pairs)
        side = out.shape[2]
        row = pairs[pair, 0]
        column = pairs[pair, 1]
        for tile in range(group, len(tiles), len(out)):
            left = tiles[tile, row * side : (row + 1) * side]
            if row == column:
                syrk(left, out[group, pair])
            else:
                gemm(left, False, tiles[tile, column * side : (column + 1) * side], True, 1.0, out[group, pair])


@exact_kernel
def gram_total(share: Share, parts: Array, pairs: Array, out: Array) -> None:
    """Sum `BAND` rows of one block of `gram_blocks` over the groups, into both triangles of the whole matrix."""
    for lane in range(*share):
        pair = np.uint64(lane % len(pairs))
        first = lane // len(pairs) * BAND
        side = parts.shape[2]
        top = pairs[pair, 0] * side
        left = pairs[pair, 1] * side
        for i in range(np.uint64(first), np.uint64(max(min(min(first + BAND, side), len(out) - top), 0))):
            row = np.uint64(top) + i
            for j in range(np.uint64(side) if left < top else i + np.uint64(1)):
                total = 0.0
                column = np.uint64(left) + j
                for group in range(np.uint64(len(parts))):
                    total += parts[group, pair, i, j]
                out[row, column] = out[column, row] = total


@with_prange
def gram(x: Array, basis: Array, tree: Array, columns: Array, weight: Array, out: Array) -> None:
    """Accumulate the weighted Gram matrix of features, for the normal equations of a polynomial fit.

    A feature is a basis function times a monomial. The samples are split into as many fixed shares, or lanes, as `out`
    has rows. Sum `out` over its first axis for the total, which does not depend on the number of threads. This kernel
    calls BLAS from Numba's threads, so hold BLAS to one thread around it.

    Parameters
    ----------
    x : ndarray of float64, shape (samples, variables)
        The points.
    basis : ndarray of float64, shape (samples, functions)
        The basis functions at each sample, as from `basis_values`. A column of ones gives a plain polynomial.
    tree : ndarray of int64, shape (monomials, 2)
        The monomials, as in `evaluate`.
    columns : ndarray of int64, shape (features, 2)
        Feature ``c`` is ``basis[s, columns[c, 0]]`` times monomial ``columns[c, 1]`` of ``x[s]``.
    weight : ndarray of float64, shape (samples,)
        The weight of each sample, which must not be negative.
    out : ndarray of float64, shape (lanes, features, features)
        Is added to, so start it at zero. ``out[lane]`` gains the sum over the lane's samples ``s`` of ``weight[s] *
        outer(f, f)``, with ``f`` the sample's features. Only the lower triangle is valid.

    Examples
    --------
    >>> tree = np.array([[0, 0], [0, 0]])  # 1, x
    >>> columns = np.array([[0, 0], [0, 1]])
    >>> x = np.array([[1.0], [2.0], [3.0]])
    >>> out = np.zeros((2, 2, 2))  # two lanes
    >>> fl.kernels.gram(x, np.ones((3, 1)), tree, columns, np.ones(3), out)
    >>> np.tril(out.sum(0)).tolist()
    [[3.0, 0.0], [6.0, 14.0]]
    """
    for lane in prange(len(out)):
        rows = np.empty((1, len(columns), WIDE_TILE))
        stop = len(x) * (np.int64(lane) + 1) // len(out)
        for start in range(len(x) * np.int64(lane) // len(out), stop, WIDE_TILE):
            part = slice(start, stop)
            feature_tiles((0, WIDE_TILE // TILE), x[part], basis[part], tree, columns, weight[part], rows)
            syrk(rows[0], out[lane])
