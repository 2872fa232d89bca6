"""Modes under feedback: the kernels against a naive twin and finite differences, and the balance against simulation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.signal import lfilter

from foliations._algebra.feedback import Feedback
from foliations._algebra.monomials import Monomials
from foliations._data.batch import Batch
from foliations._linear.residues import Residues, Run
from foliations._methods.driven.descent import fitted
from foliations._methods.driven.loss import Loss, free_entries
from foliations._methods.driven.moves import normalised
from foliations._methods.driven.sample import Sample
from foliations._methods.driven.simulation import Simulation
from foliations._solver.arrow import Arrow
from foliations._solver.stopping import Stopping
from foliations._threads import limited
from foliations.kernels._feedback import BOUNDED, KINK, RAW, SOFT

TAPS = 3


def random_model(rng, signals=2, pairs=1, count=2):
    """Pairs with a real mode after the first, and `count` forces in a variable of each kind."""
    size = 2 * pairs + 1
    known = size + TAPS + 1
    monomials = Monomials.dense(4, 2)
    step = 0.1 * rng.standard_normal((size, known + count))
    turns = [0.9 * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in 0.3 * np.arange(1, pairs + 1)]
    step[:, :size] = block_diag(turns[0], 0.7, *turns[1:])
    partner = np.r_[1, 0, 2, 3 + (np.arange(size - 3) ^ 1)]
    variables = np.array([[0, BOUNDED], [1, SOFT], [1, KINK], [0, RAW]])
    directions = rng.standard_normal((2, known)) / 2 / pairs
    forces = 0.05 * rng.standard_normal((count, len(monomials)))
    output = rng.standard_normal((signals, known + count))
    if not count:
        step[0, :2] += 0.05  # a fit changes one row of a pair, which is then no rotation
        return Feedback.linear(step, output, partner)
    return Feedback(step, output, directions, np.array([0.8, 1.1]), variables, monomials, forces, partner)


def naive(model, state, taps):
    signals = []
    for row in taps:
        point = np.r_[state, row, 1.0]
        values = model.directions @ point
        reach = model.reach
        beyond = np.maximum(np.abs(values) - reach, 0)
        bounded = np.sign(values) * (np.abs(values) - beyond + reach / 4 * np.tanh(4 * beyond / reach))
        kinds = {
            RAW: values,
            BOUNDED: bounded,
            SOFT: np.tanh(3.2 * values / reach),
            KINK: np.hypot(bounded, reach / 200),
        }
        variables = np.array([kinds[kind][d] for d, kind in model.variables])
        point = np.r_[point, model.forces @ np.prod(variables**model.monomials.powers, 1)]
        signals.append(model.output @ point)
        state = model.step @ point
    return np.array(signals)


@given(st.integers(0, 99))
def test_simulation_is_that_of_the_naive_twin(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    start = rng.standard_normal(3)
    taps = rng.standard_normal((30, TAPS))
    points = model.simulate(model.points(start, taps), np.array([0, 30]))
    np.testing.assert_allclose(points @ model.output.T, naive(model, start, taps), atol=1e-10)


def simulation(rng, length=300, **sizes):
    model = random_model(rng, **sizes)
    edges = np.array([0, 170, length])
    batch = Batch(np.zeros((length, 2)), np.array([0, length]), np.zeros(1, int), inputs=rng.normal(size=(length, 1)))
    sample = Sample(batch, range(-1, 2), np.zeros(1, bool), batch.states)
    starts = rng.normal(size=(2, model.size))
    loss = Loss(sample, edges, rng.random(length) < 0.9, np.array([1.0, 0.3]), free_entries(model, sample))
    exact = -Simulation(model, loss, starts).residual
    noisy = replace(sample, batch=replace(batch, states=exact + 1e-5 * rng.normal(size=exact.shape)))
    return Simulation(model, replace(loss, sample=noisy), starts)


@pytest.mark.parametrize(("pairs", "forces"), [(1, 2), (1, 0), (4, 0), (9, 1), (4, 3)])  # 19 states take two packs
def test_the_normal_equations_are_those_of_finite_differences(pairs, forces):
    at = simulation(np.random.default_rng(0), pairs=pairs, count=forces)

    def residuals(step, shift):
        moved = Simulation(at.changed(step), at.loss, at.starts + shift.reshape(2, -1))
        return (moved.residual[at.loss.used] * np.sqrt(at.loss.weight)).ravel()

    count = len(at.unknowns)
    nudges = 1e-6 * np.eye(count + at.starts.size)
    slope = np.transpose([residuals(-n[:count], -n[count:]) - residuals(n[:count], n[count:]) for n in nudges]) / 2e-6
    starts = np.linalg.qr(slope[:, count:])[0]
    slope = slope[:, :count] - starts @ (starts.T @ slope[:, :count])
    np.testing.assert_allclose(at.normal.dense(), slope.T @ slope, atol=1e-4)
    np.testing.assert_allclose(at.rough_gradient(), -slope.T @ residuals(np.zeros(count), 0 * at.starts), atol=1e-8)


@given(st.integers(0, 99), st.sampled_from([(1, 2), (1, 0), (4, 0), (9, 1), (4, 3)]))
def test_the_pass_back_through_time_gives_the_slope_of_the_forward_sensitivities(seed, sizes):
    at = simulation(np.random.default_rng(seed), pairs=sizes[0], count=sizes[1])
    for back, forward in zip(at.slope_of(at.residual), at.slope, strict=True):
        np.testing.assert_allclose(back, forward, atol=1e-8 * np.abs(forward).max())


@pytest.mark.parametrize("forces", [0, 2])
def test_the_normal_equations_do_not_depend_on_the_threads(forces):
    found = []
    for threads in (1, 2):
        with limited(threads):
            found.append(simulation(np.random.default_rng(1), 6000, count=forces).normal.dense())
    assert np.array_equal(*found)


def test_a_step_ends_on_the_best_shapes_with_their_own_residuals():
    rng = np.random.default_rng(3)
    at = simulation(rng)
    moved = at.moved(1e-2 * rng.normal(size=len(at.unknowns)))
    used = at.loss.used
    assert np.abs(np.linalg.lstsq(moved.states[used], moved.residual[used])[0]).max() < 1e-6
    anew = Simulation(moved.model, at.loss, moved.starts)
    np.testing.assert_allclose(moved.residual, anew.residual, atol=1e-12)
    assert moved.value == pytest.approx(anew.value)


@given(st.integers(0, 99))
def test_normalising_a_model_scales_its_directions_and_leaves_its_signals(seed):
    at = simulation(np.random.default_rng(seed))
    model, states = normalised(at.model, at.points)
    scaled = Simulation(model, at.loss, states[at.loss.edges[:-1]])
    np.testing.assert_allclose(scaled.residual, at.residual, atol=1e-8)
    np.testing.assert_allclose(np.abs(scaled.points[:, : model.known] @ model.directions.T).max(0), 1.0)


def test_a_force_that_acts_on_nothing_yet_survives_its_first_step():
    exact = simulation(np.random.default_rng(5))
    acting = np.arange(exact.model.step.shape[1]) < exact.model.step.shape[1] - 1
    idle = replace(exact.model, step=exact.model.step * acting, output=exact.model.output * acting)
    start = Simulation(idle, exact.loss, exact.starts)
    end = fitted(start, 1e-4, Stopping(1, 1e-3), lambda _: False, gentle=False).at
    np.testing.assert_allclose(end.model.forces[-1], idle.forces[-1], rtol=2e-3)
    assert end.model.output[:, -1].all()


def test_only_a_window_that_the_orbit_loses_is_cut():
    rng = np.random.default_rng(4)
    at = simulation(rng, 170 + 256)
    sample = at.loss.sample
    edges = np.array([0, 170, 170 + 192, 170 + 256])  # the state jumps inside the second window
    starts = np.vstack([at.starts, rng.normal(size=3)])
    jumping = Simulation(at.model, replace(at.loss, edges=edges), starts)
    signals = sample.signals - jumping.residual + 1e-4 * rng.normal(size=sample.signals.shape)
    sample = replace(sample, batch=replace(sample.batch, states=signals))
    lost = Simulation(at.model, replace(at.loss, sample=sample), at.starts)
    followed = lost.followed(1e-6)
    assert followed.loss.edges.tolist() == [0, 170, 234, 298, 362, 426]
    assert followed.mean_losses.max() < 1e-6 < lost.mean_losses.max()


def test_starts_are_found_again():
    at = simulation(np.random.default_rng(2))
    np.testing.assert_allclose(Simulation(at.model, at.loss, at.starts + 0.1).settled(8).starts, at.starts, atol=1e-3)


@given(st.integers(1, 30), st.integers(0, 99))
def test_an_arrow_solves_as_its_dense_matrix(starts, seed):
    rng = np.random.default_rng(seed)
    blocks = 6
    size = 4
    head = 3
    own = rng.normal(size=(blocks, 60, size))
    shared = rng.normal(size=(blocks, 60, head))
    jacobian = np.c_[np.vstack(shared), block_diag(*own)]
    explained = np.linalg.qr(rng.normal(size=(len(jacobian), starts)))[0].T @ jacobian
    whole = jacobian.T @ jacobian - explained.T @ explained
    across = own.transpose(0, 2, 1)
    arrow = Arrow.of(np.vstack(shared).T @ np.vstack(shared), across @ shared, across @ own, explained)
    vector = rng.normal(size=len(whole))
    added = rng.random(len(whole))
    np.testing.assert_allclose(arrow @ vector, whole @ vector, atol=1e-9)
    np.testing.assert_allclose(arrow.diagonal, np.diag(whole))
    np.testing.assert_allclose((whole + np.diag(added)) @ arrow.inverse(added)(vector), vector, atol=1e-7)
    groups = np.r_[blocks, -1, blocks, np.repeat(np.arange(blocks), size)]
    together = (groups[:, None] == groups) & (groups >= 0)
    np.testing.assert_allclose(arrow.damped(groups, 0.3).dense(), whole * (1 + 0.3 * together), atol=1e-9)
    rescaling = np.r_[vector[0], 0, vector[2], np.zeros(blocks * size)]
    held = arrow.with_scales_held([np.array([0, 2])], vector).dense()
    assert rescaling @ held @ rescaling == pytest.approx(2 * rescaling @ whole @ rescaling)
    assert np.linalg.matrix_rank(held - whole, 1e-8) == 1


@pytest.mark.parametrize("drifts", [False, True])
def test_residues_are_exact_beside_a_start_and_a_trend(drifts):
    rng = np.random.default_rng(0)
    poles = np.array([0.97 * np.exp(0.4j), 0.8])
    inputs = rng.standard_normal((900, 2))
    time = np.linspace(0, 1, 600)[:, None]
    true = [np.outer([1, -2j, 0.5], [0.3, 1j]), np.outer([1.0, 0.2, -1.0], [1.0, 0.5])]
    signals = sum((lfilter([0, 1], [1, -pole], inputs, axis=0) @ r.T).real for pole, r in zip(poles, true, strict=True))
    run = Run(signals[300:] + 5 + 20 * time**2 * drifts, inputs[300:], drifts, False)
    found = Residues.of(np.r_[poles, 0.9 * np.exp(2j)], [run], range(-1, 2)).pruned(0.5)
    np.testing.assert_allclose(found.poles, poles)
    np.testing.assert_allclose([found.residue(0), found.residue(1)], true, atol=1e-6)
