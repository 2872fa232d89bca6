"""The losses' gradients and Gauss-Newton products against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from foliations._algebra.basis import Basis
from foliations._algebra.monomials import Monomials
from foliations._data.trajectories import dataset_of
from foliations._identify.free.recording import FreeRecording
from foliations._linear.analysis import analyse
from foliations._linear.selection import Selection
from foliations._methods.foliation.blocks import Blocks, normal_blocks
from foliations._methods.foliation.foliation import Layout
from foliations._methods.foliation.pose import pose
from foliations._methods.foliation.preconditioner import Preconditioner, inverse_roots
from foliations._methods.foliation.tiles import RoughJacobian, Tiles
from foliations._methods.request import Options
from foliations._progress import Progress
from foliations._solver.monitor import Monitor


@pytest.fixture(scope="module")
def problem(forced_data):
    monitor = Monitor(Progress(False), None)
    route = FreeRecording(dataset_of(forced_data), 3, monitor)
    return pose(route.prepared, analyse(route.prepared, route.state), Selection(), Options(3, 3), monitor)


def iterate_at(problem, step=0.0, **loss):
    fit = problem.linear_fit((0,))
    layout = problem.layout((0,), fit.foliation.layout.basis, Monomials.dense(4, 3), 3)
    moved = replace(
        fit,
        foliation=fit.foliation.grown(layout).moved(step + np.zeros(np.prod(layout.shape))),
        loss=replace(fit.loss, **loss),
    )
    return problem.iterate(moved, problem.batch)


@pytest.mark.parametrize(
    ("loss", "tolerance"),
    [
        ({}, 1e-6),
        ({"scale": 1e-3}, 1e-4),
        ({"window": 6}, 0.03),
        ({"window": 6, "scale": 0.01}, 0.03),
    ],
)
def test_gradient(problem, loss, tolerance):
    at = iterate_at(problem, **loss)
    direction = at.gradient() * np.random.default_rng(0).random(at.unknowns.shape)
    direction *= 1e-6 / np.abs(direction).max()
    ahead, behind = (iterate_at(problem, sign * direction, **loss).value for sign in (1, -1))
    assert np.vdot(at.gradient(), direction) == pytest.approx((ahead - behind) / 4, rel=tolerance)


def test_product_is_the_square_of_the_jacobian(problem):
    at = iterate_at(problem)
    a, b = np.random.default_rng(0).normal(size=(2, *at.unknowns.shape))
    of_a, of_b = (
        (iterate_at(problem, 1e-6 * d).residual - iterate_at(problem, -1e-6 * d).residual) / 2e-6 for d in (a, b)
    )
    assert np.vdot(a, at.product(b)) == pytest.approx((at.weight[:, None] * of_a * of_b).sum(), rel=1e-6)


@pytest.mark.parametrize("window", [0, 25])
def test_blocks_resemble_the_normal_matrix(problem, window):
    at = iterate_at(problem, window=window)
    layout = at.foliation.layout
    solver = Preconditioner(layout, normal_blocks(at, problem.rotation), np.full(layout.shape[1:], 1e-9))
    direction = solver(np.random.default_rng(0).normal(size=layout.shape))
    assert np.vdot(direction, at.product(direction.ravel())) == pytest.approx(
        np.vdot(direction, solver.curvature(direction)), rel=0.5
    )


def test_a_wild_sample_cannot_rule_a_capped_loss(problem):
    states = problem.batch.states.copy()
    states[0] = 1e3
    tame, wild = (
        iterate_at(p, 1e-3, cap=1.0, scale=1e-3)
        for p in (problem, replace(problem, batch=replace(problem.batch, states=states)))
    )
    assert wild.value == pytest.approx(tame.value, rel=0.05)
    assert np.linalg.norm(wild.gradient() - tame.gradient()) < 0.05 * np.linalg.norm(tame.gradient())


@pytest.mark.parametrize("window", [0, 25])
def test_rough_products_are_close_and_symmetric(problem, window):
    at = iterate_at(problem, 1e-3, window=window)
    a, b = np.random.default_rng(0).normal(size=(2, at.unknowns.size))
    assert at.samples.phases.tiles is not None
    for rough, exact in ((at.rough_product(1e-30 * a), 1e-30 * at.product(a)), (at.rough_gradient(), at.gradient())):
        assert 0 < np.linalg.norm(rough - exact) < 2e-3 * np.linalg.norm(exact)
    assert a @ at.rough_product(b) == pytest.approx(b @ at.rough_product(a), abs=1e-6 * a @ at.product(a))


@given(
    st.integers(1, 700),
    st.sampled_from([((0, 1),), ((2,),), ((0, 1), (2,)), ((0, 1), (2,), (3, 4))]),
    st.integers(0, 1),
)
def test_the_sorted_kernels_match_their_naive_twin(count, kept, harmonics):
    rng = np.random.default_rng(count)
    slots = ((0, 1), (2,), (3, 4), (5,))
    basis = Basis.build(1, harmonics)
    modes = tuple(map(slots.index, kept))
    encoder = Monomials.weighted(rng.uniform(1, 2, 6), 4)
    outputs = sum(map(len, kept))
    layout = Layout(slots, modes, (0.5,) * len(modes), basis, encoder, Monomials.dense(outputs, 3))
    x = rng.uniform(-1, 1, (count, 6))
    z = rng.uniform(-1, 1, (count, outputs))
    theta = rng.uniform(0, 0.5, (count, 1))
    step = rng.normal(size=layout.shape)
    gradient = rng.normal(size=(2, count, outputs))
    values = basis(theta)
    jacobian = RoughJacobian(Tiles.of(theta, basis, values), layout, x, z)
    naive = [
        np.einsum("ohm,sh,sm->so", part.coefficients, values, np.prod(at[:, None] ** part.monomials.powers, 2))
        for part, at in zip(layout.split(step), (x, z), strict=True)
    ]
    jacobian.apply(step.ravel())
    found = jacobian.changes * np.abs(step).max()
    np.testing.assert_allclose(found, naive, atol=(1e-2 if harmonics else 1e-5) * np.abs(naive).max())
    jacobian.changes[:] = gradient
    assert jacobian.transposed(1.0) @ step.ravel() == pytest.approx(
        (gradient * found).sum(), abs=1e-5 * np.abs(found).sum()
    )


@pytest.mark.parametrize("bend", [0.0, 1.0, 10.0])
def test_blocks_bound_the_normal_matrix_however_the_map_bends(problem, bend):
    """By Cauchy and Schwarz: a factor for the harmonics, and 2 for the slope. Beyond it, conjugate gradients stall."""
    layout = iterate_at(problem).foliation.layout
    rng = np.random.default_rng(0)
    step = np.zeros(layout.shape)
    step[:, 0, -4:] = bend * rng.normal(size=(2, 4))
    at = iterate_at(problem, step.ravel())
    solver = Preconditioner(layout, normal_blocks(at, problem.rotation), np.full(layout.shape[1:], 1e-9))
    direction = rng.normal(size=layout.shape)
    for _ in range(20):
        direction = solver(at.product(direction.ravel() / np.linalg.norm(direction)).reshape(layout.shape))
    assert 1 < np.linalg.norm(direction) < 2 * layout.basis.size


def test_the_preconditioner_inverts_its_blocks(problem):
    at = iterate_at(problem)
    layout = at.foliation.layout
    rng = np.random.default_rng(0)
    blocks = normal_blocks(at, problem.rotation)
    penalty = np.tile(rng.uniform(1, 2, layout.shape[2]), (7, 1))
    solver = Preconditioner(layout, blocks, penalty)
    direction = rng.normal(size=layout.shape)
    np.testing.assert_allclose(solver(solver.curvature(direction) + penalty * direction), direction, atol=1e-3)
    inverses = np.linalg.inv(np.tensordot(blocks.mix[0], blocks.parts, 1) + np.diag(penalty[0]))
    np.testing.assert_allclose(solver.variance, 2 * np.einsum("hii->hi", inverses).real, rtol=1e-6)


def random_blocks(size, rank, count, rng):
    sides = rng.normal(size=(2, size, 2 * rank)).view(complex)
    return sides @ sides.conj().swapaxes(1, 2), rng.random((count, 2)), rng.uniform(0.1, 1, (count, size))


@given(size=st.integers(1, 220), rank=st.integers(1, 300), count=st.integers(1, 3), seed=st.integers(0, 99))
def test_blocks_have_the_roots_of_their_inverses(size, rank, count, seed):
    parts, mix, penalty = random_blocks(size, rank, count, np.random.default_rng(seed))
    roots, variance = inverse_roots(parts, mix, penalty)
    whole = np.tensordot(mix, parts, 1) + penalty[:, None] * np.eye(size)
    expected = np.linalg.inv(np.linalg.cholesky(whole))
    np.testing.assert_allclose(np.tril(roots[:, 0]) + 1j * np.tril(roots[:, 1]), expected, atol=1e-6)
    np.testing.assert_allclose(variance, np.einsum("bii->bi", np.linalg.inv(whole)).real, rtol=1e-7)


def test_only_a_block_that_rounding_made_indefinite_is_shifted():
    parts = np.array([np.eye(150), np.eye(150)], complex)
    parts[:, 0, -1] = parts[:, -1, 0] = 1 - 1e-4, 1 + 1e-8
    shifted = parts + np.array([0, 1e-7])[:, None, None] * np.eye(150)
    variance = inverse_roots(parts, np.eye(2), np.zeros((2, 150)))[1]
    np.testing.assert_allclose(variance, np.einsum("bii->bi", np.linalg.inv(shifted)).real, rtol=1e-6)


@pytest.mark.parametrize("kept", [((0, 1),), ((2,), (0, 1))])
def test_a_solve_in_groups_of_rows_inverts_each_modes_blocks(kept):
    rng = np.random.default_rng(0)
    slots = ((0, 1), (2,), (3,))
    basis = Basis.build(1, 1)
    monomials = Monomials.dense(4, 7), Monomials.dense(sum(map(len, kept)), 2)
    layout = Layout(slots, tuple(map(slots.index, kept)), (0.5,) * len(kept), basis, *monomials)
    parts, _, penalty = random_blocks(layout.shape[2], 20, 1, rng)
    solver = Preconditioner(layout, Blocks(parts[:1].real + 0j, np.ones((len(kept), 3, 1))), np.tile(penalty, (3, 1)))
    gradient = rng.normal(size=layout.shape)
    expected = gradient @ np.linalg.inv(parts[0].real + np.diag(penalty[0]))
    np.testing.assert_allclose(solver(gradient), expected, atol=1e-4)


def test_products_follow_new_weights(problem):
    at = iterate_at(problem)
    direction = np.random.default_rng(0).normal(size=at.unknowns.size)
    before = at.rough_product(direction)
    other = at.rescaled()
    exact = other.product(direction)
    assert np.linalg.norm(other.rough_product(direction) - exact) < 0.02 * np.linalg.norm(before - exact)
    assert np.array_equal(at.rough_product(direction), before)
