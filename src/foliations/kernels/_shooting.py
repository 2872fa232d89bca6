"""Kernels for the trajectory loss: the orbit that follows each window best, and its residuals relative to the noise.

Samples edges[w] to edges[w + 1] - 1 are consecutive states of window w. An orbit cannot be split, but windows are
independent, so a SIMD pack of them is followed side by side. A table then has a column for each window, which holds a
vector or a matrix flattened by rows.
"""

import numpy as np

from .._types import Array
from ._compile import Share, exact_kernel, inner, kernel
from ._orbits import solve_point
from ._polynomial import BLOCK, monomials_of_tile
from ._simd import PACK, aligned, filled_double, fma, load, store

_START_ITERATIONS = 12  # Gauss-Newton steps on a window's start, at most. Budget.
# A change of the start that gains less than this fraction of the window's loss is small enough to be applied to the
# orbit linearly. Empirical (states).
_LINEAR = 1e-2
_STEPS_TO_BOUND = 8  # a step of a start moves it by at most the orbits' bound over this. Empirical (states).


@inner
def _product(left: Array, right: Array, rows: int, inner: int, by_row: int, by_inner: int, out: Array) -> None:
    """out += left @ right. Entry (i, k) of `left` is its row i * by_row + k * by_inner, so it may be transposed."""
    columns = len(out) // rows
    for i in range(rows):
        for j in range(columns):
            total = load(out, i * columns + j, 0)
            for k in range(inner):
                total = fma(load(left, i * by_row + k * by_inner, 0), load(right, k * columns + j, 0), total)
            store(out, i * columns + j, 0, total)


@inner
def _clear(table: Array) -> None:
    for i in range(len(table)):
        store(table, i, 0, filled_double(0.0))


@inner
def _gather(table: Array, rows: Array, out: Array) -> None:
    for i in range(np.uint64(len(out))):
        for lane in range(np.uint64(PACK)):
            out[i, lane] = table[rows[lane], i]


@inner
def _scatter(values: Array, rows: Array, alive: Array, table: Array) -> None:
    for lane in range(np.uint64(PACK)):
        for i in range(np.uint64(len(values) if alive[lane] else 0)):
            table[rows[lane], i] = values[i, lane]


@inner
def _step(x: Array, basis: Array, tree: Array, coefficients: Array, work: Array, after: Array, slope: Array) -> None:
    """Evaluate the map into `after` and its Jacobian into `slope`. `work` has two rows for each monomial."""
    size, functions, count = coefficients.shape
    monomials_of_tile(tree, x, work)
    _clear(slope)
    for o in range(size):
        total = filled_double(0.0)
        for j in range(np.uint64(count)):
            own = filled_double(0.0)
            for h in range(np.uint64(functions)):
                own = fma(filled_double(coefficients[np.uint64(o), h, j]), load(basis, h, 0), own)
            store(work, count + np.int64(j), 0, own)
            total = fma(own, load(work, j, 0), total)
        store(after, o, 0, total)
        for j in range(count - 1, 0, -1):
            parent = tree[np.uint64(j), 0]
            factor = tree[np.uint64(j), 1]
            own = load(work, count + j, 0)
            store(slope, o * size + factor, 0, fma(own, load(work, parent, 0), load(slope, o * size + factor, 0)))
            store(work, count + parent, 0, fma(own, load(x, factor, 0), load(work, count + parent, 0)))


@exact_kernel
def fit_orbits(
    share: Share,
    u: Array,
    basis: Array,
    tree: Array,
    coefficients: Array,
    metric: Array,
    scale: float,
    bound: float,
    edges: Array,
    z: Array,
    slope: Array,
    spread: Array,
) -> None:
    """Find in each window the orbit z of the map that is closest to u under a robust loss of the given scale.

    Also fills the map's `slope` along it, and `spread`, the derivative of z by the window's start. Those and `metric`
    have a row for each sample. A share counts packs of windows.
    """
    size = u.shape[1]
    square = size * size
    vectors = aligned(7 * size, PACK, np.float64).reshape(7, size, PACK)
    matrices = aligned(6 * square, PACK, np.float64).reshape(6, square, PACK)
    start = vectors[0]
    x = vectors[1]
    after = vectors[2]
    residual = vectors[3]
    weighted_residual = vectors[4]
    right = vectors[5]
    local = matrices[0]
    carried = matrices[1]
    later = matrices[2]
    weighted_spread = matrices[3]
    normal = matrices[4]
    values = aligned(basis.shape[1], PACK, np.float64)
    work = aligned(2 * len(tree), PACK, np.float64)
    weight = aligned(1, PACK, np.float64)
    total = np.empty(PACK)
    alive = np.empty(PACK)
    rows = np.empty(PACK, np.uint64)
    shifts = np.empty((PACK, size))
    own = np.empty((size, size))
    for pack in range(*share):
        first = pack * PACK
        windows = min(PACK, len(edges) - 1 - pack * PACK)
        longest = 0
        for lane in range(PACK):
            window = first + min(lane, windows - 1)
            longest = max(longest, edges[window + 1] - edges[window])
            rows[lane] = edges[window]
        _gather(u, rows, start)
        for _ in range(_START_ITERATIONS):
            _clear(carried)
            _clear(normal)
            _clear(right)
            for lane in range(PACK):
                total[lane] = 0.0
                for i in range(size):
                    x[i, lane] = start[i, lane]
                    carried[i * size + i, lane] = 1.0
            for time in range(longest):
                for lane in range(PACK):
                    window = first + min(lane, windows - 1)
                    row = edges[window] + time
                    alive[lane] = lane < windows and row < edges[window + 1]
                    rows[lane] = row if alive[lane] else edges[window]
                _gather(basis, rows, values)
                _step(x, values, tree, coefficients, work, after, local)
                for i in range(size):
                    for lane in range(PACK):
                        if not (abs(after[i, lane]) < bound and alive[lane]):  # an escape costs much, but is finite
                            after[i, lane] = (bound if after[i, lane] > 0 else -bound) * alive[lane]
                            for j in range(size if alive[lane] and abs(after[i, lane]) else 0):
                                local[i * size + j, lane] = 0.0
                _scatter(x, rows, alive, z)
                _scatter(local, rows, alive, slope)
                _scatter(carried, rows, alive, spread)
                # The normal equations of the start.
                _gather(u, rows, residual)
                _gather(metric, rows, later)
                for i in range(size):
                    store(residual, i, 0, fma(filled_double(-1.0), load(x, i, 0), load(residual, i, 0)))
                _clear(weighted_residual)
                _product(later, residual, size, size, size, np.int64(1), weighted_residual)
                _clear(weight)
                _product(residual, weighted_residual, np.int64(1), size, size, np.int64(1), weight)
                for lane in range(PACK):
                    error = weight[0, lane]
                    weight[0, lane] = alive[lane] / np.sqrt(1 + abs(error) / scale**2)
                    total[lane] += weight[0, lane] * error
                _clear(weighted_spread)
                _product(weight, carried, np.int64(1), np.int64(1), size, size, weighted_spread)
                _product(weighted_spread, weighted_residual, size, size, np.int64(1), size, right)
                _clear(matrices[5])
                _product(later, carried, size, size, size, np.int64(1), matrices[5])
                _product(weighted_spread, matrices[5], size, size, np.int64(1), size, normal)
                _clear(later)
                _product(local, carried, size, size, size, np.int64(1), later)
                for i in range(square):
                    for lane in range(PACK):
                        carried[i, lane] = later[i, lane] if alive[lane] else 0.0
                for i in range(size):
                    store(x, i, 0, load(after, i, 0))
            settled = True
            for lane in range(windows):
                shift = shifts[lane]
                gain = 0.0
                for i in range(size):
                    shift[i] = right[i, lane]
                    for j in range(size):
                        own[i, j] = normal[i * size + j, lane] + 1e-300 * (i == j)
                solve_point(own, shift)
                for i in range(size):
                    gain += shift[i] * right[i, lane]
                small = 0 <= gain <= _LINEAR * total[lane]
                for i in range(size if not small else 0):
                    start[i, lane] += (
                        min(max(shift[i], -bound / _STEPS_TO_BOUND), bound / _STEPS_TO_BOUND) if gain > 0 else 0.0
                    )
                    shift[i] = 0.0
                settled = settled and (small or not gain > 0)
            if settled:
                break
        for lane in range(windows):
            for s in range(np.uint64(edges[first + lane]), np.uint64(edges[first + lane + 1])):
                for i in range(np.uint64(size)):
                    for j in range(np.uint64(size)):
                        z[s, i] += spread[s, i * np.uint64(size) + j] * shifts[np.uint64(lane), j]


@kernel
def noise_metric(share: Share, slope: Array, reach: Array, metric: Array) -> None:
    """Set metric[s] to the inverse covariance of the noise that passes through an encoder.

    That covariance is reach[s] @ slope[s].T, where `slope` is the encoder's Jacobian and `reach` is that Jacobian times
    the covariance of the samples' noise.
    """
    size = np.uint64(slope.shape[1])
    width = np.uint64(slope.shape[2])
    for s in range(np.uint64(share[0] * BLOCK), np.uint64(min(share[1] * BLOCK, len(slope)))):
        for i in range(size):
            for j in range(size):
                total = 0.0
                for n in range(width):
                    total += reach[s, i, n] * slope[s, j, n]
                metric[s, i, j] = total
        for k in range(size):  # Gauss-Jordan elimination in place; a covariance needs no pivots
            pivot = 1 / metric[s, k, k]
            metric[s, k, k] = 1.0
            for j in range(size):
                metric[s, k, j] *= pivot
            for i in range(size):
                if i != k:
                    factor = metric[s, i, k]
                    metric[s, i, k] = 0.0
                    for j in range(size):
                        metric[s, i, j] -= factor * metric[s, k, j]


@kernel
def whitened_residuals(
    share: Share, residual: Array, metric: Array, reach: Array, error: Array, emphasis: Array, points: Array
) -> None:
    """Set `error` to each residual's norm in its metric, and `emphasis` to the mean of that metric's diagonal.

    The noise that best explains each residual is subtracted from `points`. `reach` is as in `noise_metric`.
    """
    size = np.uint64(reach.shape[1])
    width = np.uint64(reach.shape[2])
    for s in range(np.uint64(share[0] * BLOCK), np.uint64(min(share[1] * BLOCK, len(residual)))):
        square = trace = 0.0
        for i in range(size):
            weighted = 0.0
            for j in range(size):
                weighted += metric[s, i, j] * residual[s, j]
            square += weighted * residual[s, i]
            trace += metric[s, i, i]
            for n in range(width):
                points[s, n] -= reach[s, i, n] * weighted
        error[s] = np.sqrt(abs(square))
        emphasis[s] = trace / size
