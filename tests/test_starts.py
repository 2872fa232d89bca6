"""Made-up runs, and the surrogate that simulates them."""

import warnings

import numpy as np
import pytest

import foliations as fl
from foliations._data.batch import Batch, edges_of
from foliations._fitting import surrogate
from foliations._fitting.starts import made_up_runs
from foliations._identify import steps

RIDGE, TURN = np.array([0.6, -0.5, 0.3, 0.4, -0.2, 0.3]), 0.7


def step(x, where):
    """Six states, whose one nonlinear force acts along one direction and varies with the phase."""
    return (
        0.8 * np.roll(x, 1, 1)
        + np.outer(np.tanh(2 * x @ RIDGE) ** 3 * (1 + 0.3 * np.cos(where[:, 0])), RIDGE[::-1]) / 4
    )


def runs_from(starts, rng):
    where, x = rng.uniform(0, 7, (len(starts), 1, 1)) + TURN * np.arange(4)[:, None], [starts]
    for k in range(3):
        x.append(step(x[-1], where[:, k]))
    edges = edges_of(np.full(len(starts), 4))
    return Batch(np.stack(x, 1).reshape(-1, 6), where.reshape(-1, 1), edges, np.arange(len(starts)))


def test_a_learned_metric_finds_the_direction_of_a_force(monkeypatch):
    rng = np.random.default_rng(0)
    seen, unseen = (runs_from(rng.uniform(-0.7, 0.7, (150, 6)), rng) for _ in range(2))

    def miss():
        found = surrogate.Surrogate.fitted(seen, 1)(unseen.states, unseen.where)
        return np.abs(found - step(unseen.states, unseen.where)).mean()

    learned = miss()
    monkeypatch.setattr(surrogate, "_ROUNDS", 1)
    assert learned < 1e-3 and learned < miss() / 4


def test_made_up_runs_start_like_the_real_ones_and_follow_the_step():
    rng = np.random.default_rng(1)
    plane = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    starts = 0.2 * plane[2] + rng.uniform(-0.5, 0.5, (80, 2)) @ plane[:2]
    made = made_up_runs(runs_from(starts, rng), step, np.array([TURN]))
    first, rows = made.states[made.edges[:-1]], made.followed()
    np.testing.assert_allclose(first @ plane[2:].T, np.tile([0.2, 0, 0, 0], (len(first), 1)), atol=1e-12)
    assert (first @ plane[:2].T).std(0) == pytest.approx((starts @ plane[:2].T).std(0), rel=0.1)
    np.testing.assert_allclose(made.states[rows + 1], step(made.states[rows], made.where[rows]), atol=1e-12)
    np.testing.assert_allclose(made.where[rows + 1] - made.where[rows], TURN)


def test_they_improve_forecasts_of_unseen_runs(monkeypatch):
    data, unseen = (
        fl.systems.simulate(fl.systems.traffic(cars=4), runs=100, steps=20, radius=0.9, seed=seed) for seed in (2, 3)
    )
    runs = np.array([unseen.run(k)[0] for k in range(len(unseen))])

    def miss(model):
        with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
            return np.median(np.linalg.norm(model.predict(runs[:, 0], 20) - runs, axis=(1, 2)))

    model = fl.identify(data, modes="all")
    monkeypatch.setattr(steps, "with_more_starts", lambda problem, choices: choices)
    assert miss(model) < 0.9 * miss(fl.identify(data, modes="all"))
    assert any("simulated" in note for note in model.summary.notes) and model.summary.pairs == 2000
