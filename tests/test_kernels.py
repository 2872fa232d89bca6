"""Each kernel against a naive twin."""

from fractions import Fraction
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import foliations as fl
from foliations._algebra.basis import Basis
from foliations._algebra.grid import Grid, interpolation_weights
from foliations._algebra.monomials import Monomials
from foliations._algebra.polynomial import Polynomial, adjoint, gram
from foliations._solver.shooting import shoot
from foliations._threads import blocks, launch, limited
from foliations.kernels import _orbits, _samples, _series, _shooting
from foliations.kernels._sorted import add_up


def dirichlet(phase, nodes):
    fl.kernels.dirichlet_weights(phase, out := np.empty((len(phase), nodes)))
    np.testing.assert_allclose(interpolation_weights(phase, nodes), out, atol=1e-12)
    return out


def naive_weights(phase, nodes):
    away = np.asarray(phase)[:, None] - 2 * np.pi * np.arange(nodes) / nodes
    return sum(np.cos(k * away) for k in range(-(nodes // 2), nodes // 2 + 1)) / nodes


def naive_monomials(monomials, x):
    return np.prod(x[:, None] ** monomials.powers, -1)


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    variables = draw(st.integers(1, 5))
    samples = draw(st.sampled_from([0, 1, 63, 64, 65, 700, 2500]))
    monomials = Monomials.weighted(rng.uniform(1, 2, variables), draw(st.integers(1, 5)))
    basis = Basis.build(1, draw(st.integers(0, 4)))
    polynomial = Polynomial(monomials, basis, rng.normal(size=(draw(st.integers(1, 3)), basis.size, len(monomials))))
    return polynomial, rng.uniform(-1, 1, (samples, variables)), rng.normal(size=(samples, basis.size)), rng


@given(st.lists(st.floats(-40, 40), min_size=1), st.integers(0, 20))
def test_dirichlet_weights(phase, harmonics):
    nodes = 2 * harmonics + 1
    np.testing.assert_allclose(dirichlet(np.array(phase), nodes), naive_weights(phase, nodes), atol=2e-13)


@pytest.mark.parametrize("offset", [0.0, 5e-324, 1e-200, 1e-16, -1e-12, 1e-8])
def test_dirichlet_weights_on_and_next_to_nodes(offset):
    phase = 2 * np.pi * np.arange(-15, 31) / 15 + offset
    np.testing.assert_allclose(dirichlet(phase, 15), naive_weights(phase, 15), atol=2e-14)


@pytest.mark.parametrize("phase", [1e6 + 0.3, -1e10, 1e15])
def test_dirichlet_weights_at_large_phases(phase):
    two_pi = Fraction("6.283185307179586476925286766559005768394338798750")
    expected = naive_weights([float(Fraction(phase) % two_pi)], 15)
    np.testing.assert_allclose(dirichlet(np.array([phase]), 15), expected, atol=1e-14)


def test_shift_and_interpolation_are_exact_for_resolved_waves():
    grid = Grid((7, 5))
    rotation = np.array([0.7, -2.1])

    def wave(phase):
        return np.cos(3 * phase[:, 0] - 2 * phase[:, 1] + 0.4)

    np.testing.assert_allclose(grid.shift(wave(grid.nodes), rotation), wave(grid.nodes + rotation), atol=1e-13)
    points = np.random.default_rng(0).uniform(-9, 9, (20, 2))
    np.testing.assert_allclose(grid.interpolate(wave(grid.nodes), points), wave(points), atol=1e-13)


@given(st.integers(0, 3), st.integers(0, 3), st.lists(st.integers(1, 3), max_size=2))
def test_basis_values(phases, harmonics, degrees):
    basis = Basis.build(phases, harmonics, tuple(degrees))
    theta = (
        np.random.default_rng(0).uniform(-1, 1, (9, phases + len(degrees))) * np.r_[[9] * phases, [1] * len(degrees)]
    )
    angles = theta[:, :phases] @ basis.waves.T
    waves = np.c_[np.ones(9), np.sqrt(2) * np.stack([np.cos(angles), np.sin(angles)], -1).reshape(9, -1)]
    chebyshev = np.cos(np.arccos(theta[:, None, phases:]) * basis.degrees) * np.where(basis.degrees, np.sqrt(2), 1)
    np.testing.assert_allclose(
        basis(theta), (chebyshev.prod(-1)[..., None] * waves[:, None]).reshape(9, -1), atol=1e-12
    )
    np.testing.assert_allclose(basis.project(basis(basis.nodes)), np.eye(basis.size), atol=1e-12)


@given(problems())
def test_evaluate_and_its_derivatives(problem):
    p, x, values, rng = problem

    def naive(x):
        return np.einsum("ohm,sh,sm->so", p.coefficients, values, naive_monomials(p.monomials, x), optimize=True)

    np.testing.assert_allclose(p(x, values), naive(x), atol=1e-11)
    slopes = np.stack([naive(x + 1e-30j * e).imag * 1e30 for e in np.eye(x.shape[1])], -1)
    np.testing.assert_allclose(p.jacobian(x, values), slopes, atol=1e-10)
    cotangent = rng.normal(size=(len(x), p.outputs))
    expected = np.einsum("so,sh,sm->ohm", cotangent, values, naive_monomials(p.monomials, x), optimize=True)
    np.testing.assert_allclose(adjoint(p.monomials, x, values, cotangent), expected, atol=1e-10)


@given(problems())
def test_gram(problem):
    p, x, values, rng = problem
    columns = rng.integers(0, (p.basis.size, len(p.monomials)), (11, 2))
    weight = rng.random(len(x))
    features = values[:, columns[:, 0]] * naive_monomials(p.monomials, x)[:, columns[:, 1]]
    np.testing.assert_allclose(
        gram(p.monomials, x, values, columns, weight), (features.T * weight) @ features, atol=1e-9
    )


@given(st.integers(1, 3), st.lists(st.integers(2, 6), min_size=1, max_size=3))
def test_gauss_newton_products(size, lengths):
    rng = np.random.default_rng(size)
    edges = np.cumsum([0, *lengths])
    count = edges[-1]
    slope = rng.normal(size=(count, size, size))
    weight = rng.random(count) + 0.1
    change = rng.normal(size=(2, count, size))
    metric = slope @ slope.transpose(0, 2, 1) + np.eye(size)
    of_u, of_r = np.eye(2 * count * size).reshape(2, count, size, -1)  # rows that pick each change
    spread = np.empty_like(slope)
    step = 0.0
    orbit = 0.0
    for a, b in zip(edges[:-1], edges[1:], strict=True):
        step += sum(weight[s] * (j := slope[s] @ of_u[s] + of_r[s] - of_u[s + 1]).T @ j for s in range(a, b - 1))
        moved = 0 * of_u[0]
        free = np.eye(size)
        rows = []
        for s in range(a, b):
            spread[s] = free
            rows.append(np.linalg.cholesky(weight[s] * metric[s]).T @ np.c_[free, of_u[s] - moved])
            moved = slope[s] @ moved + of_r[s]
            free = slope[s] @ free
        start, rest = np.split(np.vstack(rows), [size], 1)
        rest = rest - start @ np.linalg.pinv(start) @ rest
        orbit += rest.T @ rest
    for kernel, arguments, normal in (
        (_orbits.step_product, (slope, weight), step),
        *[(_orbits.step_product_pair, (slope, weight), step)] * (size == 2),
        (_orbits.orbit_product, (slope, spread, metric, weight), orbit),
    ):
        result = change.copy()
        launch(kernel, len(edges) - 1, *arguments, edges, result[0], result[1])
        np.testing.assert_allclose(result.ravel(), normal @ change.ravel(), atol=1e-7 * np.abs(normal).max())


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_sums_do_not_depend_on_the_thread_count():
    rng = np.random.default_rng(0)
    monomials = Monomials.dense(3, 4)
    x = rng.normal(size=(20_000, 3))
    values = rng.normal(size=(20_000, 5))
    columns = rng.integers(0, 5, (9, 2))
    results = []
    for threads in (1, 2):
        with limited(threads):
            results.append((adjoint(monomials, x, values, x), gram(monomials, x, values, columns, x[:, 0] ** 2)))
    for one, two in zip(*results, strict=True):
        np.testing.assert_array_equal(one, two)


def test_kernels_can_be_called_from_compiled_code():
    @numba.njit
    def square_at_first_node(x, phase):
        weights = np.empty((len(x), 3))
        out = np.empty((len(x), 1))
        coefficients = np.zeros((1, 3, 3))
        coefficients[0, 0, 2] = 1.0
        fl.kernels.dirichlet_weights(phase, weights)
        fl.kernels.evaluate(x, weights, np.array([[0, 0], [0, 0], [1, 0]]), coefficients, out)
        return out

    x = np.array([[2.0], [3.0]])
    phase = np.array([0.0, 1.0])
    np.testing.assert_allclose(square_at_first_node(x, phase), x**2 * naive_weights(phase, 3)[:, :1])


@pytest.mark.parametrize("samples", [1, 700, 4200])
@pytest.mark.parametrize("size", [37, 130, 487])
def test_a_gram_matrix_shared_by_samples_or_by_blocks(samples, size):
    rng = np.random.default_rng(0)
    monomials = Monomials.dense(4, 5)
    x = rng.uniform(-1, 1, (samples, 4))
    values = rng.standard_normal((samples, 4))
    weight = rng.random(samples)
    columns = np.argwhere(np.ones((4, len(monomials))))[:size]
    features = values[:, columns[:, 0]] * np.prod(x[:, None] ** monomials.powers, 2)[:, columns[:, 1]]
    np.testing.assert_allclose(gram(monomials, x, values, columns, weight), (features.T * weight) @ features, atol=1e-9)


@given(st.integers(1, 5), st.integers(1, 9), st.integers(1, 90))
def test_adding_up_lanes(count, lanes, columns):
    parts = np.random.default_rng(columns).normal(size=(lanes, count, columns + 3)).astype(np.float32)
    add_up(parts, 0.5, out := np.zeros((count, columns)))
    np.testing.assert_allclose(out, parts.sum(0, float)[:, :columns] / 2, atol=1e-12)


def test_the_public_gram_kernel_sums_its_lanes():
    rng = np.random.default_rng(0)
    monomials = Monomials.dense(2, 3)
    x = rng.uniform(-1, 1, (900, 2))
    values = rng.standard_normal((900, 2))
    weight = rng.random(900)
    columns = np.argwhere(np.ones((2, len(monomials)))).copy()
    out = np.zeros((3, 20, 20))
    fl.kernels.gram(x, values, monomials.tree, columns, weight, out)
    features = values[:, columns[:, 0]] * naive_monomials(monomials, x)[:, columns[:, 1]]
    np.testing.assert_allclose(np.tril(out.sum(0)), np.tril((features.T * weight) @ features), atol=1e-9)


@given(st.sampled_from([1, 511, 513, 1500]), st.sampled_from([0.01, 3.0, np.inf]), st.integers(0, 2**31))
def test_robust_weights(count, scale, seed):
    error, importance = np.random.default_rng(seed).random((2, count))
    total = _samples.robust_weights(error, importance, scale, robustness := np.empty(count))

    def loss(e):
        if scale == np.inf:
            return e**2
        return 2 * scale * (np.sqrt(scale**2 + e**2) - scale)

    assert total == pytest.approx(importance @ loss(error))
    np.testing.assert_allclose(2 * error * robustness, importance * loss(error + 1e-20j).imag * 1e20)


@given(st.integers(0, 1100), st.integers(0, 99))
def test_gathering(count, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(count, 3))
    order = rng.permutation(count) - 1
    launch(_samples.gather, blocks(count), values, order, out := np.empty((3, count), np.float32))
    np.testing.assert_array_equal(out, values[order].T.astype(np.float32))


@pytest.mark.parametrize("count", [2, 127, 128, 129, 255, 256, 1001, 20_000])
def test_every_lane_runs_once(count):
    a = np.random.default_rng(count).normal(size=(count, 1, 2))
    out = np.zeros((count, 1, 2))
    launch(_series.series_product, count, a, a, np.repeat(np.arange(count)[:, None], 3, 1), np.zeros((1, 3), int), out)
    np.testing.assert_allclose(out.view(complex), a.view(complex) ** 2)


@pytest.mark.parametrize("failing", [0, 7])
def test_a_kernel_raises_its_own_error_from_any_thread(failing):
    @numba.njit(nogil=True)
    def kernel(share, values):
        for lane in range(*share):
            if values[lane]:
                raise IndexError("its own")

    with pytest.raises(IndexError, match="its own"):
        launch(kernel, 8, np.arange(50_000) == failing)


def test_the_public_kernels_equal_those_of_the_fit():
    rng = np.random.default_rng(0)
    monomials = Monomials.dense(2, 3)
    basis = Basis.build(1, 2)
    x = rng.uniform(-1, 1, (1100, 2))
    phase = rng.uniform(0, 7, (1100, 1))
    p = Polynomial(monomials, basis, rng.normal(size=(2, basis.size, len(monomials))))
    fl.kernels.basis_values(phase, basis.waves, basis.degrees, values := np.empty((1100, basis.size)))
    fl.kernels.jacobian(x, values, monomials.tree, p.coefficients, slopes := np.empty((1100, 2, 2)))
    fl.kernels.adjoint(x, values, monomials.tree, x, sums := np.zeros((3, *p.coefficients.shape)))
    np.testing.assert_allclose(values, basis(phase), atol=1e-12)
    np.testing.assert_allclose(slopes, p.jacobian(x, values), atol=1e-12)
    np.testing.assert_allclose(sums.sum(0), adjoint(monomials, x, values, x), atol=1e-9)


def test_shooting_finds_each_window_s_closest_orbit():
    rng = np.random.default_rng(0)
    monomials = Monomials.dense(2, 2)
    coefficients = np.zeros((2, 2, len(monomials)))
    coefficients[:, 0, 1:3] = [[0.8, -0.5], [0.5, 0.8]]
    coefficients += 0.03 * rng.normal(size=coefficients.shape)
    edges = np.cumsum([0, *rng.integers(2, 12, 19)])  # a pack of windows and a part of one
    values = np.c_[np.ones(edges[-1]), rng.normal(size=edges[-1])]
    roots = np.eye(2) + 0.2 * rng.normal(size=(edges[-1], 2, 2))

    def orbit(start, first, stop):
        path = [start]
        for s in range(first, stop - 1):
            path.append(coefficients @ naive_monomials(monomials, path[-1][None])[0] @ values[s])
        return np.array(path)

    windows = list(zip(edges[:-1], edges[1:], strict=True))
    u = np.vstack([orbit(0.5 * rng.normal(size=2), *window) for window in windows])
    u += 0.01 * rng.normal(size=u.shape)
    step = SimpleNamespace(monomials=monomials, coefficients=coefficients)
    found = shoot(step, values, u, edges, roots.transpose(0, 2, 1) @ roots, np.inf, 10.0)
    for a, b in windows:
        best = least_squares(lambda z: (roots[a:b] @ (u[a:b] - orbit(z, a, b))[..., None]).ravel(), u[a]).x  # noqa: B023
        np.testing.assert_allclose(found.z[a:b], orbit(best, a, b), atol=1e-5)
        change = (orbit(best + [1e-6, 0], a, b) - orbit(best, a, b)) / 1e-6
        np.testing.assert_allclose(found.spread[a:b, :, 0], change, atol=5e-3)


@given(st.integers(1, 4))
def test_misses_beside_the_noise(size):
    rng = np.random.default_rng(size)
    slope = rng.normal(size=(700, size, 6))
    residual = rng.normal(size=(700, size))
    points = rng.normal(size=(700, 6))
    reach = slope * np.arange(1.0, 7)
    metric = np.empty((700, size, size))
    moved = points.copy()
    error, emphasis = np.empty((2, 700))
    launch(_shooting.noise_metric, 2, slope, reach, metric)
    launch(_shooting.whitened_residuals, 2, residual, metric, reach, error, emphasis, moved)
    expected = np.linalg.inv(reach @ slope.transpose(0, 2, 1))
    cotangent = np.einsum("sij,sj->si", expected, residual)
    np.testing.assert_allclose(metric, expected, atol=1e-9)
    np.testing.assert_allclose(
        np.c_[error**2, size * emphasis], np.c_[(cotangent * residual).sum(1), np.einsum("sii->s", expected)]
    )
    np.testing.assert_allclose(moved, points - np.einsum("sin,si->sn", reach, cotangent), atol=1e-9)
