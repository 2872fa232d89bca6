"""The kernels of raw records against naive twins."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from foliations._algebra.radial import RADII, pairs, spline_at
from foliations._records.frames import OVERLAP, demodulate
from foliations._threads import launch
from foliations.kernels._polar import add_harmonics
from foliations.kernels._prediction import prediction_errors, window_products

SEEDS = st.integers(0, 1000)


@given(SEEDS, st.integers(0, 300), st.integers(1, 12))
def test_windows_of_a_predictor(seed, count, order):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=400)
    taps = rng.normal(size=order + 1)
    rows = rng.integers(400 - order, size=count)
    weight = rng.random(count)
    table = np.c_[np.ones(count), signal[rows[:, None] + np.arange(order + 1)]]
    sums = np.zeros((order + 2, order + 2))
    errors = np.empty(count)
    window_products(signal, rows, weight, sums)
    prediction_errors(signal, rows, taps, errors)
    np.testing.assert_allclose(sums, np.tril(table.T * weight @ table), atol=1e-10)
    np.testing.assert_allclose(errors, np.abs(table[:, -1] - table[:, :-1] @ taps), atol=1e-12)


@given(SEEDS, st.integers(5, 30), st.booleans())
def test_a_frame_is_a_weighted_regression(seed, hop, gaps):
    rng = np.random.default_rng(seed)
    signals = rng.normal(size=(2, 200))
    known = rng.random((2, 200)) > 0.2 * gaps
    carrier = np.exp(1j * np.cumsum(rng.uniform(0.8, 1.2, 200)))
    frames, _ = demodulate(signals, known if gaps else None, carrier, hop)
    window = np.sin(np.pi * (np.arange(OVERLAP * hop) + 0.5) / (OVERLAP * hop))
    for channel, frame in np.ndindex(frames.shape):
        rows = frame * hop + np.arange(OVERLAP * hop)
        root = window * known[channel, rows]
        table = np.c_[carrier[rows].real, -carrier[rows].imag, np.ones(len(rows))]
        real, imaginary, _ = np.linalg.lstsq(root[:, None] * table, root * signals[channel, rows])[0]
        assert abs(frames[channel, frame] - complex(real, imaginary)) < 1e-8


@given(SEEDS, st.integers(0, 2))
def test_the_terms_of_a_decoder(seed, frequencies):
    rng = np.random.default_rng(seed)
    z = np.r_[rng.normal(size=(20, 4)), np.zeros((1, 4))]
    phases = rng.uniform(0, 7, (21, frequencies))
    waves = np.c_[[0, 1, 0, 1], [1, 1, 0, 3], rng.integers(-2, 3, (4, frequencies))]
    shapes = rng.normal(size=(4, len(RADII), 3, 2)) @ [1, 1j]
    found, expected = np.ones((2, 21, 3))
    launch(add_harmonics, len(z), z, phases, waves, pairs(shapes), found)
    for (mode, turns, *wave), shape in zip(waves, shapes, strict=True):
        own = z[:, 2 * mode] + 1j * z[:, 2 * mode + 1]
        carrier = np.abs(own) * np.exp(1j * (turns * np.angle(own) + phases @ wave))
        expected += (carrier[:, None] * spline_at(shape, np.abs(own))).real
    np.testing.assert_allclose(found, expected, atol=1e-12)
