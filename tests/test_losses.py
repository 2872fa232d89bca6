"""The losses' gradients and Gauss-Newton products against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from foliations._algebra.monomials import Monomials
from foliations._data.trajectories import dataset_of
from foliations._fitting.blocks import Preconditioner, normal_blocks
from foliations._fitting.monitor import Monitor
from foliations._fitting.options import Options
from foliations._fitting.pose import pose
from foliations._identify.route import Route
from foliations._linear.selection import Selection
from foliations._progress import Progress


@pytest.fixture(scope="module")
def problem(forced_data):
    route = Route(dataset_of(forced_data), 3, lambda _: False)
    return pose(*route.prepared(), Selection(), Options(3, 3), Monitor(Progress(False), None))


def residual_at(problem, step=0.0, **loss):
    fit = problem.linear_fit((0,))
    layout = problem.layout((0,), fit.foliation.layout.basis, Monomials.dense(4, 3), 3)
    moved = replace(
        fit,
        foliation=fit.foliation.grown(layout).moved(step + np.zeros(np.prod(layout.shape))),
        loss=replace(fit.loss, **loss),
    )
    return problem.residual(moved, problem.batch)


@pytest.mark.parametrize(
    ("loss", "tolerance"),
    [
        ({}, 1e-6),
        ({"scale": 1e-3, "doubt": (0.01, 2.0)}, 1e-4),
        ({"window": 6}, 0.03),
        ({"window": 6, "scale": 0.01}, 0.03),
    ],
)
def test_gradient(problem, loss, tolerance):
    at = residual_at(problem, **loss)
    direction = at.gradient() * np.random.default_rng(0).random(at.unknowns.shape)
    direction *= 1e-6 / np.abs(direction).max()
    ahead, behind = (residual_at(problem, sign * direction, **loss).value for sign in (1, -1))
    assert np.vdot(at.gradient(), direction) == pytest.approx((ahead - behind) / 4, rel=tolerance)


def test_product_is_the_square_of_the_jacobian(problem):
    at = residual_at(problem)
    a, b = np.random.default_rng(0).normal(size=(2, *at.unknowns.shape))
    of_a, of_b = ((residual_at(problem, 1e-6 * d).miss - residual_at(problem, -1e-6 * d).miss) / 2e-6 for d in (a, b))
    assert np.vdot(a, at.product(b)) == pytest.approx((at.weight[:, None] * of_a * of_b).sum(), rel=1e-6)


@pytest.mark.parametrize("window", [0, 25])
def test_blocks_resemble_the_normal_matrix(problem, window):
    at = residual_at(problem, window=window)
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
        residual_at(p, 1e-3, cap=1.0, scale=1e-3)
        for p in (problem, replace(problem, batch=replace(problem.batch, states=states)))
    )
    assert wild.value == pytest.approx(tame.value, rel=0.05)
    assert np.linalg.norm(wild.gradient() - tame.gradient()) < 0.05 * np.linalg.norm(tame.gradient())
