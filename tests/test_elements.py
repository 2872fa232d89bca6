"""Nonlinear elements that several modes strain: found from one record, and tried under another force."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import butter, cheby1, cheby2, lfilter, resample, sosfilt

import foliations as fl
from foliations._algebra.feedback import Feedback
from foliations._data.batch import Batch
from foliations._identify import driven
from foliations._methods.driven import shedding, truncation
from foliations._methods.driven.loss import Loss, free_entries
from foliations._methods.driven.moves import normalised
from foliations._methods.driven.simulation import Simulation
from foliations._methods.driven.start import plain_sample
from foliations._methods.driven.terms import with_directions, with_force
from foliations.kernels._feedback import BOUNDED, KINK

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning")
DT = 0.35
SUBSTEPS = 6
STIFFNESS = np.array([[2.2, -1.0, 0.0], [-1.0, 1.8, -0.8], [0.0, -0.8, 1.9]])


@numba.njit
def slope(state, force, link, drag, stop):
    """Three unit masses. The last two have a cubic `link`, and the first has `drag` and a `stop` at 0.4."""
    x = state[:3]
    v = state[3:]
    push = -STIFFNESS @ (x + 0.012 * v) - 0.015 * v
    push[0] += force - drag * v[0] * abs(v[0]) - stop * max(x[0] - 0.4, 0.0)
    push[1:] += link * (x[2] - x[1]) ** 3 * np.array([1.0, -1.0])
    return np.concatenate((v, push))


@numba.njit
def integrate(force, elements):
    state = np.zeros(6)
    h = DT / SUBSTEPS
    out = np.empty((len(force) // 2, 3))
    for k in range(len(out) - 1):
        out[k] = state[:3]
        a = slope(state, force[2 * k], *elements)
        b = slope(state + h / 2 * a, force[2 * k + 1], *elements)
        c = slope(state + h / 2 * b, force[2 * k + 1], *elements)
        state = state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c, force[2 * k + 2], *elements))
    return out[::SUBSTEPS]


def respond(u, link=0.0, drag=0.0, stop=0.0):
    return integrate(resample(u, 2 * SUBSTEPS * len(u)), (link, drag, stop))


def faded(u):
    return u * np.minimum(np.minimum(np.arange(len(u)), np.arange(len(u))[::-1]) / 50, 1.0)


def random_force(seed, length, level):
    return level * faded(sosfilt(butter(8, 0.3, output="sos"), np.random.default_rng(seed).standard_normal(length)))


def check(u, limit, **elements):
    y = respond(u, **elements)
    noise = 0.01 * y.std(0) * np.random.default_rng(0).standard_normal(y.shape)
    model = fl.identify(fl.Trajectories(y + noise, DT, inputs=u))
    found = sorted(abs(mode.exponent) for mode in model.spectrum.modes if not mode.artefact)
    assert found == pytest.approx(np.sqrt(np.linalg.eigvalsh(STIFFNESS)), rel=0.01)
    other = random_force(1, 3000, 0.12)
    true = respond(other, **elements)[:-3]
    assert np.std(model.forecast([], len(true), inputs=other) - true) < limit * true.std()


# Downwards the search ends at two forces, which fit the sweep almost as well as the true one and forecast worse.
@pytest.mark.parametrize(("way", "limit"), [(1, 0.02), (-1, 0.15)])
def test_one_sweep_finds_a_spring_between_two_masses(way, limit):
    check(0.07 * faded(np.sin(DT * np.cumsum(np.linspace(0.3, 2.4, 9000)[::way]))), limit, link=0.4)


def test_a_random_force_finds_two_elements():
    check(random_force(0, 9000, 0.2), 0.01, link=0.3, drag=0.05)


def test_a_random_force_finds_a_stop_away_from_rest():
    check(random_force(0, 9000, 0.2), 0.01, stop=0.5)


def oscillator_with(rows, kinds):
    """Returns a linear oscillator with cubic terms or kinks along these rows of its state, and its samples."""
    rng = np.random.default_rng(0)
    batch = Batch(np.zeros((400, 1)), np.array([0, 400]), np.zeros(1, int), inputs=rng.standard_normal((400, 1)))
    sample = plain_sample(batch, np.ones(1, bool))
    step = np.c_[[[0.8, -0.4], [0.4, 0.8]], np.zeros((2, 3)), [0.3, 0.0], np.zeros((2, 4))]
    model = Feedback.linear(step, np.eye(1, 10), np.array([1, 0]))
    points = model.simulate(model.points(np.zeros(2), sample.taps), batch.edges)
    for row, kind in zip(rows, kinds, strict=True):
        model = with_directions(model, np.r_[row, np.zeros(8)][None], points, (kind,), 3)
    return model, sample


def pushed(model, forces, pushes):
    for force in forces:
        model = with_force(model, force)
    return replace(model, step=np.c_[model.step[:, : model.known], pushes])


def simulated(model, sample):
    loss = Loss(sample, sample.batch.edges, sample.known, np.ones(1), free_entries(model, sample))
    return Simulation(model, loss, np.zeros((1, 2)))


def assert_same_signals(smaller, model, sample):
    np.testing.assert_allclose(simulated(smaller, sample).residual, simulated(model, sample).residual, atol=2e-3)


def test_two_forces_that_push_alike_become_one():
    model, sample = oscillator_with([[1.0, 0.0]], [BOUNDED])
    model = pushed(model, np.eye(4)[2:], [[0.1, -0.2], [0.05, -0.1]])
    smaller = shedding.fewer_forces(simulated(model, sample)).model
    assert len(smaller.forces) == 1
    assert_same_signals(smaller, model, sample)


def test_two_directions_become_one_if_the_force_depends_on_their_sum():
    model, sample = oscillator_with(np.eye(2), [BOUNDED, BOUNDED])
    powers = model.monomials.powers
    cube = np.where(powers.sum(1) == 3, np.where(powers.min(1), 3.0, 1.0), 0.0)
    model = pushed(model, [cube], [[-0.05], [0.0]])
    smaller = shedding.fewer_directions(simulated(model, sample)).model
    assert len(smaller.directions) == 1
    assert_same_signals(smaller, model, sample)


def test_a_kink_that_no_force_uses_is_shed():
    model, sample = oscillator_with(np.eye(2), [BOUNDED, KINK])
    model = pushed(model, [1.0 * (model.monomials.powers[:, 0] == 3)], [[-0.2], [0.0]])
    smaller = shedding.fewer_kinks(simulated(model, sample)).model
    assert smaller.variables.tolist() == [[0, BOUNDED]]
    assert_same_signals(smaller, model, sample)


def test_a_mode_that_only_the_linear_model_has_is_refused():
    u = random_force(0, 5000, 0.5)
    x = np.zeros(len(u))
    for k in range(2, len(u)):
        x[k] = 1.95 * x[k - 1] - 0.97 * x[k - 2] - 0.1 * x[k - 1] ** 3 + 0.1 * u[k - 1]
    data = fl.Trajectories(x + 0.002 * np.random.default_rng(0).standard_normal(len(x)), 1.0, inputs=u)
    with pytest.warns(fl.FoliationWarning):
        shifted = fl.identify(data, order=1).spectrum.modes[0].frequency
    true = np.angle(np.roots([1, -1.95, 0.97])).max()
    assert shifted > 1.4 * true
    with pytest.raises(fl.DataError, match=f"The nearest is at {true:.2f}"):
        fl.identify(data, near=shifted)


def test_a_model_that_follows_the_windows_of_a_sweep_and_loses_the_run_warns_and_is_not_refused(monkeypatch):
    monkeypatch.setattr(driven, "_is_dynamic", lambda _: False)  # as when its error is that of a static gain
    u = 0.1 * faded(np.sin(np.cumsum(np.linspace(0.1, 0.9, 12_000))))
    y = respond(u, link=1.0)
    y += 0.01 * y.std() * np.random.default_rng(0).standard_normal(y.shape)
    with pytest.warns(fl.FoliationWarning, match="forecasts miss"):
        fl.identify(fl.Trajectories(y, DT, inputs=u), order=1)


def linear_simulation(poles, residues):
    """Real poles under one input, from rest."""
    u = np.random.default_rng(0).standard_normal((3000, 1))
    y = sum(lfilter([0, r], [1, -p], u, axis=0) for p, r in zip(poles, residues, strict=True))
    noise = 1e-4 * np.random.default_rng(1).standard_normal(y.shape)
    sample = plain_sample(Batch(y + noise, np.array([0, len(u)]), np.zeros(1, int), inputs=u), np.ones(1, bool))
    drive = np.outer(np.ones(len(poles)), np.r_[sample.distance == 0, 0.0])
    model = Feedback.linear(np.c_[np.diag(poles), drive], np.r_[residues, np.zeros(8)][None], np.arange(len(poles)))
    loss = Loss(sample, sample.batch.edges, sample.known, np.ones(1), free_entries(model, sample))
    return Simulation(model, loss, np.zeros((1, len(poles))))


def test_three_poles_that_act_as_one_become_one():
    # The residues are Lagrange's weights, so the three give nearly the response of a pole at 0.8.
    at = linear_simulation([0.3, 0.7995, 0.8005, 0.801], [1.0, 1 / 3, 1.0, -1 / 3])
    smaller = truncation.fewer_filters(at)
    np.testing.assert_allclose(np.sort(smaller.model.multipliers), [0.3, 0.8], atol=1e-5)
    assert Simulation(smaller.model, at.loss, smaller.states[:1]).value < 1.01 * at.value


def test_poles_that_all_show_stay():
    assert truncation.fewer_filters(linear_simulation([0.3, 0.8, 0.95], [1.0, 1.0, 1.0])) is None


def test_two_halves_of_one_mode_are_merged_with_their_forces():
    """The input drives one half and the force the other, so that neither can stand in for both."""
    at = linear_simulation([0.8], [1.0])
    block = 0.99 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    step = np.c_[block_diag(block, block), np.outer([1, 0, 0, 0], at.model.step[0, 1:])]
    halves = Feedback.linear(step, np.r_[1.0, 0, 1, 0, np.zeros(8)][None], np.array([1, 0, 3, 2]))
    points = halves.simulate(halves.points(np.zeros(4), at.loss.sample.taps), at.loss.edges)
    halves = with_directions(halves, halves.output, points, (BOUNDED,), 3)
    halves = with_force(halves, np.array([0, 0, 0, -1.0]))
    halves.step[2, -1] = 1.0
    loss = replace(at.loss, free=free_entries(halves, at.loss.sample))
    y = Simulation(halves, loss, np.zeros((1, 4))).points @ halves.output.T
    noise = 1e-3 * np.random.default_rng(2).standard_normal(y.shape)
    loss = replace(loss, sample=plain_sample(replace(loss.sample.batch, states=y + noise), np.ones(1, bool)))
    at = Simulation(halves, loss, np.zeros((1, 4)))
    merged = truncation.merged_neighbours(at)
    np.testing.assert_allclose(merged.model.multipliers, 0.99 * np.exp(0.3j), atol=1e-6)
    assert Simulation(merged.model, loss, merged.states[:1]).value < 1.05 * at.value


def test_a_slow_state_far_from_zero_is_centred_and_gives_the_same_signals():
    at = linear_simulation([0.8, 0.99999], [1.0, 1e-3])
    at = Simulation(at.model, at.loss, np.array([[0.0, 1e4]]))
    model, states = normalised(at.model, at.points)
    again = Simulation(model, at.loss, states[:1])
    np.testing.assert_allclose(again.states.std(0), 1.0, rtol=1e-6)
    np.testing.assert_allclose(again.residual, at.residual, atol=1e-9)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_filters_on_both_sides_of_a_limiter_are_found(precision):
    before = cheby2(3, 40.0, 0.35)
    after = cheby1(3, 0.5, 0.1)
    rng = np.random.default_rng(1)

    def limited(u):
        x = lfilter(*before, u, axis=0)
        return lfilter(*after, x / np.sqrt(1 + x**2) + 0.1 * x**2, axis=0)

    u = 2.7 * lfilter(*butter(6, 0.4), rng.standard_normal((8000, 1)), axis=0)
    y = limited(u) + 1e-3 * rng.standard_normal(u.shape)
    model = fl.identify(fl.Trajectories([y.astype(precision)], 1.0, inputs=[u.astype(precision)]))
    unseen = random_force(2, 2000, 2.2)[:, None]
    assert np.sqrt(np.mean((model.forecast([], len(unseen), inputs=unseen) - limited(unseen)) ** 2)) < 1e-3
