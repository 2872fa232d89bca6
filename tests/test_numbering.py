"""Which directions count as modes, and in what order. The truth is in closed form."""

import numpy as np
import pytest
from truth import system

import foliations as fl
from foliations._linear.spectrum import Mode, ranking

DT = 0.3
TIME = DT * np.arange(400)
GROWING = 0.06 + 1j
DECAYING = -0.02 + 1j


def starts(rng, runs):
    return rng.uniform(0.5, 1, (runs, 1)) * np.exp(2j * np.pi * rng.random((runs, 1)))


def stuart_landau(exponent, rng, runs):
    """Exact solutions. The growing ones end on the unit circle."""
    start = starts(rng, runs) * (0.03 if exponent.real > 0 else 1)
    swell = np.abs(start) ** 2 * np.expm1(2 * exponent.real * TIME)
    return start * np.exp(exponent * TIME) * ((1 + swell) ** (-0.5 + 1j) if exponent.real > 0 else np.exp(-2j * swell))


def measured(signals, rng, noise=0.0):
    """Every channel sees every complex signal, and the mean shift of the first."""
    x = np.stack([part for z in signals for part in (z.real, z.imag)] + [np.abs(signals[0]) ** 2], -1)
    x = x @ np.linalg.qr(rng.standard_normal((x.shape[-1],) * 2))[0]
    return fl.Trajectories(x + noise * rng.standard_normal(x.shape), DT)


def exponents(data):
    return [mode.exponent for mode in fl.spectrum(data).modes if not mode.artefact]


@pytest.mark.parametrize(
    ("exponent", "runs", "harmonics", "noise"),
    [(GROWING, 8, 9, 0), (GROWING, 1, 3, 0), (GROWING, 20, 5, 0.003), (DECAYING, 8, 9, 0)],
)
def test_harmonics_are_not_modes(exponent, runs, harmonics, noise):
    rng = np.random.default_rng(0)
    z = stuart_landau(exponent, rng, runs)
    data = measured([z**k for k in range(1, harmonics + 1)] + [z * np.abs(z) ** 2], rng, noise)
    np.testing.assert_allclose(exponents(data), [exponent], atol=0.02 if noise else 0.005)


@pytest.mark.parametrize("exponent", [GROWING, DECAYING])
@pytest.mark.parametrize("ratio", [2, 3])
def test_a_resonant_mode_is_kept_among_harmonics(exponent, ratio):
    rng = np.random.default_rng(1)
    z = stuart_landau(exponent, rng, 12)
    own = ratio * DECAYING
    signals = [z**k for k in range(1, 5)]
    signals[ratio - 1] += 0.1 * starts(rng, 12) * np.exp(own * TIME)  # driven far above its free motion
    np.testing.assert_allclose(exponents(measured(signals, rng)), [exponent, own], rtol=0.02)


def test_harmonics_of_two_modes_are_not_modes():
    rng = np.random.default_rng(2)
    z = stuart_landau(DECAYING, rng, 30)
    w = starts(rng, 30) * np.exp((-0.03 + 1.6j) * TIME)
    data = measured([z, w, z**2, z**3, w**2, z * w], rng)
    np.testing.assert_allclose(exponents(data), [DECAYING, -0.03 + 1.6j], atol=0.002)


def first_frequency(second_rate, **options):
    """Of two masses with modes at frequencies 1 and sqrt(3), which decay at 0.02 and `second_rate`."""

    def field(x, _):
        link = x[1] - x[0] + (second_rate - 0.02) * (x[3] - x[2])
        return [x[2], x[3], link - x[0] - 0.04 * x[2] - 0.2 * x[0] ** 3, -link - x[1] - 0.04 * x[3]]

    return fl.spectrum(fl.systems.simulate(system(field, 4), **options)).modes[0].frequency


@pytest.mark.parametrize(("runs", "noise"), [(8, 0.0), (8, 0.05), (30, 0.05)])
def test_equal_decay_rates_keep_their_order(runs, noise):
    found = [first_frequency(0.02, runs=runs, noise=noise, seed=seed) for seed in range(5)]
    np.testing.assert_allclose(found, 1, atol=0.05)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_clearly_slower_decay_leads(noise):
    assert first_frequency(0.016, runs=30, noise=noise) == pytest.approx(np.sqrt(3), abs=0.02)


def test_ranking_ties_within_the_uncertainty():
    pair = [Mode(-0.10 + 2j, 2), Mode(-0.11 + 1j, 2)]
    assert ranking(pair) == ranking(pair, [0.002, 0.002]) == [0, 1]
    assert ranking(pair, [0.003, 0.003]) == [1, 0]
    assert ranking([Mode(-0.100 + 2j, 2), Mode(-0.101 + 1j, 2)], [0, 0]) == [1, 0]


def test_a_badly_measured_mode_does_not_upset_the_others():
    assert ranking([Mode(-0.1 + 2j, 2), Mode(-5 + 0j, 1)], [0.001, 10]) == [0, 1]
    assert ranking([Mode(-0.10 + 3j, 2), Mode(-0.11 + 2j, 2), Mode(-0.15 + 1j, 2)], [0.05, 0, 0]) == [1, 2, 0]
