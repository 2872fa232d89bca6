"""Noise, single sensors, few runs and blemishes."""

import numpy as np
import pytest
import truth
from bands import coverage
from truth import assert_backbone, duffing_decay, phases, states, system

import foliations as fl
from foliations.systems import simulate


def noisy(x, level, seed=0):
    return x + level * np.random.default_rng(seed).standard_normal(x.shape)


def assert_duffing(model, frequency=1e-3, decay=0.04):
    amplitudes, expected = truth.duffing_backbone(np.array([0.2, 0.5, 0.8]))
    curve = model.backbone(amplitudes, channel=0)
    np.testing.assert_allclose(curve.frequency, expected, rtol=frequency)
    np.testing.assert_allclose((curve.frequency * curve.damping_ratio)[0], 0.01, rtol=decay)


def test_noise_is_recognised_and_its_bias_removed(free_data):
    data = fl.Trajectories(noisy(states(free_data), 0.01), 0.8)
    model = fl.identify(data)
    assert model.summary.loss == "trajectory" and model.summary.noise == pytest.approx(0.01, rel=0.1)
    assert_backbone(model, truth.FREE, 5e-4, 0.02)
    with pytest.warns(fl.FoliationWarning, match="uncertain"):
        biased = fl.identify(data, loss="step", order=3)
    assert abs(biased.backbone([0.0]).damping_ratio[0] / truth.FREE[1][0] - 1) > 0.1


def test_the_linear_stage_alone_gives_the_exponents_at_rest_under_noise(monkeypatch):
    monkeypatch.setattr("foliations._methods.joint.steps.search", lambda *_: pytest.fail("the joint map was fitted"))
    runs = noisy(states(simulate(fl.systems.shaw_pierre(), runs=600)), 0.005)
    found = np.array([mode.exponent for mode in fl.spectrum(fl.Trajectories(runs, 0.8)).modes])
    np.testing.assert_allclose(found.imag, truth.FREE_EXPONENTS.imag, rtol=3e-4)
    np.testing.assert_allclose(found.real, truth.FREE_EXPONENTS.real, rtol=0.015)


def test_noise_with_forcing(forced_data):
    x = noisy(states(forced_data), 0.01)
    phase = phases(forced_data)[:, 0]
    assert_backbone(
        fl.identify(fl.Trajectories(x, 0.8, forcing_frequency=1.2, phase=phase), order=3), truth.FORCED, 5e-4, 0.03
    )


def test_trajectory_loss_on_clean_data(free_data):
    assert_backbone(fl.identify(free_data, loss="trajectory", order=5), truth.FREE, 5e-5, 1e-3)


@pytest.mark.parametrize(
    ("dt", "steps", "noise"), [(0.2, 1500, 0.0), (0.005, 50_000, 0.01), (0.2, 15_000, 0.01), (0.1, 3000, 0.05)]
)
def test_one_sensor_with_an_offset_when_oversampled_or_long_tailed(dt, steps, noise):
    model = fl.identify(fl.Trajectories(noisy(duffing_decay(dt, steps), noise) + 3, dt).embed())
    truth.assert_noted(model, "lie on the invariant manifold")
    assert_duffing(model, 2e-3, 0.04 + noise)
    assert model.torus()[0] == pytest.approx(3, abs=0.01)
    assert [bool(mode.artefact) for mode in model.spectrum.modes[:2]] == [False, True]


def test_spikes_are_repaired():
    x = noisy(duffing_decay(0.2, 1500), 0.005)
    x[[0, 40, 41, 300, 700, 1500]] += [6, -3, 2, 0.5, 9.9e37, 4]
    for data in (fl.Trajectories(x, 0.2), fl.Trajectories(x, 0.2).embed()):
        model = fl.identify(data)
        assert_duffing(model)
        truth.assert_noted(model, "spikes were replaced")


def test_fast_transients_are_not_spikes():
    assert simulate(fl.systems.traffic(), radius=1.2)._data.repaired()[1] == 0


def test_gaps_and_unequal_runs():
    first = noisy(duffing_decay(0.2, 1500), 0.005)
    second = noisy(duffing_decay(0.2, 700, start=-0.9), 0.005, 1)
    first[[200, 201, 900]] = np.nan
    assert_duffing(fl.identify(fl.Trajectories([first, second], 0.2, gaps="split").embed()))


def test_two_modes_in_one_signal():
    time = 0.05 * np.arange(4000)
    x = np.exp(-0.02 * time) * np.cos(time) + 0.5 * np.exp(-0.05 * time) * np.sin(2.6 * time)
    model = fl.identify(fl.Trajectories(noisy(x, 0.002), 0.05).embed(), modes=1)
    truth.assert_noted(model, "One or two runs")
    np.testing.assert_allclose(model.spectrum.exponents[[0, 2]], [-0.02 + 1j, -0.05 + 2.6j], atol=2e-3)


def test_a_short_lived_mode_is_not_taken_for_noise():
    time = 0.2 * np.arange(1000)
    x = np.exp(-0.02 * time) * np.cos(time) + np.exp(-0.1 * time) * np.cos(2.7 * time)
    found = fl.spectrum(fl.Trajectories(noisy(x, 0.005), 0.2).embed())
    np.testing.assert_allclose(found.exponents[[0, 2]], [-0.02 + 1j, -0.1 + 2.7j], atol=5e-3)


def test_a_tail_of_noise_does_not_damp_the_faster_mode():
    found = fl.spectrum(simulate(fl.systems.shaw_pierre(), runs=8, steps=2000, dt=0.2, noise=0.005, radius=0.5))
    np.testing.assert_allclose(found.exponents[::2].real, truth.FREE_EXPONENTS.real, rtol=0.05)


def test_too_low_an_order_is_reported():
    with pytest.warns(fl.FoliationWarning, match="forecasts miss"):
        model = fl.identify(fl.Trajectories(noisy(duffing_decay(0.2, 1500), 0.005), 0.2).embed(), order=2)
    with pytest.warns(fl.FoliationWarning, match="forecasts miss"):
        model.backbone(channel=0)


@pytest.mark.parametrize("channels", [[0], [0, 1]])
def test_short_runs_of_a_partial_state_are_embedded_unseen(free_data, free_model, channels):
    x = states(free_data)[..., channels]
    model = fl.identify(fl.Trajectories(x, 0.8))
    truth.assert_noted(model, "not a full state")
    assert len(model.channels) == len(channels) and model.summary.conjugate_map == "polynomial"
    found, expected = (m.backbone([0.1, 0.3], channel=0) for m in (model, free_model))
    np.testing.assert_allclose(found.frequency, expected.frequency, atol=2e-3 if len(channels) == 1 else 5e-5)
    np.testing.assert_allclose(found.damping_ratio, expected.damping_ratio, rtol=0.01)
    np.testing.assert_allclose(model.predict(x[:20], 50)[:, -5:], x[:20, -5:], atol=0.08)  # the faster mode is left
    assert model.errors(fl.Trajectories(x, 0.8)).median < 1e-3


def test_too_short_an_embedding_asks_for_more(free_data):
    with pytest.raises(fl.EmbeddingNeeded, match="more delays"):
        fl.identify(fl.Trajectories(states(free_data)[..., :1], 0.8).embed(2, lag=2))


def test_backbone_knows_its_range(free_model, recwarn):
    curve = free_model.backbone()
    assert curve.amplitude[0] == 0 and curve.amplitude[-1] == curve.supported[1] == pytest.approx(0.9, abs=0.1)
    free_model.backbone(curve.supported[1])
    assert not recwarn.list
    with pytest.warns(fl.FoliationWarning, match="outside the supported range.*NaN"):
        assert np.isnan(free_model.backbone([0.5, 50.0]).frequency).tolist() == [False, True]


def test_limit_cycle():
    van_der_pol = system(lambda x, _: [x[1], -x[0] + 0.1 * (1 - x[0] ** 2) * x[1]], 2)
    x = simulate(van_der_pol, starts=[[0.02, 0.0]], dt=0.1, steps=2500, noise=0.01).run(0)[0][:, 0]
    model = fl.identify(fl.Trajectories(x, 0.1).embed())
    curve = model.backbone([0, 1, np.sqrt(2)], channel=0)
    assert "unstable" in "".join(model.summary.notes) and not model.summary.warnings
    np.testing.assert_allclose(curve.damping_ratio, [-0.05, -0.025, 0], atol=1e-3)
    assert curve.frequency[-1] == pytest.approx(1 - 0.1**2 / 16, abs=2e-4)


def wake(x, _):
    """The mean-field model of vortex shedding, whose cycle is far from its steady state in x[2]."""
    growth = 0.1 * (1 - x[2])
    return [growth * x[0] - x[1], x[0] + growth * x[1], -10 * (x[2] - x[0] ** 2 - x[1] ** 2)]


def test_steady_state_far_from_the_cycle():
    found = fl.spectrum(simulate(system(wake, 3), runs=40, radius=0.5, dt=0.1, steps=600))
    np.testing.assert_allclose(found.exponents[::2], [0.1 + 1j, -10], rtol=0.01)


def test_harmonics_in_other_channels_are_not_modes():
    x = simulate(system(wake, 3), starts=[[0.01, 0, 0]], dt=0.1, steps=1500).run(0)[0]
    double = (x[:, 0] + 1j * x[:, 1]) ** 2
    model = fl.identify(fl.Trajectories(noisy(np.c_[x, double.real, double.imag], 1e-3), 0.1))
    assert not model.summary.warnings
    np.testing.assert_allclose(model.backbone([0, 0.5**0.5], channel=0).damping_ratio, [-0.1, 0], atol=1e-3)
    assert all(mode.artefact for mode in model.spectrum.modes[1:])


def test_bands_cover_the_truth():
    assert coverage("one sensor", trials=3).mean() >= 0.8
    assert coverage("hammer", trials=2, confidence=0.1).mean() < 0.5
