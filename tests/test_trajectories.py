"""Embedding, pairs, and cutting data into chunks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from truth import phases, states

import foliations as fl


@given(st.lists(st.integers(1, 60), min_size=1, max_size=4), st.integers(1, 4), st.integers(1, 3), st.integers(1, 20))
def test_pieces_hold_every_embedded_pair_once(lengths, delays, lag, steps):
    runs = [1000.0 * k + np.arange(length) for k, length in enumerate([*lengths, 20])]
    data = fl.Trajectories(runs, 0.5, forcing_frequency=2.0, phase=1000.0 * np.arange(len(runs))).embed(delays, lag=lag)
    batch = data._data.chunk(data._data.pieces(steps)).load().cut(3)
    rows = batch.followed()
    expected = np.concatenate([run[: max(len(run) - (delays - 1) * lag - 1, 0)] for run in runs])
    np.testing.assert_array_equal(batch.states[rows], expected[:, None] + lag * np.arange(delays))
    np.testing.assert_array_equal(batch.states[rows + 1], batch.states[rows] + 1)
    np.testing.assert_array_equal(batch.theta[:, 0], batch.states[:, 0])  # the phase is that of the first delay


@given(st.lists(st.booleans(), min_size=2, max_size=40))
def test_gaps_drop_only_the_pairs_that_touch_them(present):
    x = np.where(present, np.arange(len(present)), np.nan)
    batch = fl.Trajectories(x, 1.0, gaps="split")._data.sample(100, 100)
    np.testing.assert_array_equal(batch.states[batch.followed(), 0], x[:-1][np.isfinite(np.diff(x))])


def test_consecutive_pairs_are_joined_into_runs(forced_data):
    x = states(forced_data)
    phase = phases(forced_data) % (2 * np.pi)
    data = fl.Trajectories.from_pairs(
        x[:, :-1].reshape(-1, 4), x[:, 1:].reshape(-1, 4), dt=0.8, forcing_frequency=1.2, phase=phase[:, :-1].ravel()
    )
    np.testing.assert_array_equal(states(data), x)
    np.testing.assert_allclose(phases(data), phases(forced_data))
