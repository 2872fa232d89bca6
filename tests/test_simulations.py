"""Simulated states: limit cycles, real exponents, fine grids and several steady states, against their equations."""

import pickle
from functools import cache

import numpy as np
import pytest
import truth
from _simulations import galloping, plain_regression, reaction_diffusion, simulate

import foliations as fl

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning")


def listed(spectrum):
    return np.array([mode.exponent for mode in spectrum.modes if not mode.artefact])


def errors(system, model, first=0):
    paths = model.predict(system.unseen[:, 0], system.unseen.shape[1] - 1)
    paths[:, :first] = system.unseen[:, :first]
    return system.errors(paths)


@cache
def made(make):
    return make()


@cache
def reduced(make, noise):
    system = made(make)
    return system, fl.identify(fl.Trajectories(system.noisy(noise), system.dt), modes="all")


def coarse_rod():
    return reaction_diffusion(20)


def relaxation():
    starts = 0.3 * np.random.default_rng(0).normal(size=(20, 2))
    return simulate(lambda x: np.array([x[1], 1.5 * (1 - x[0] ** 2) * x[1] - x[0]]), starts, [0, 0], 0.15, 300)


@pytest.mark.parametrize("noise", [0.0, 0.003])
@pytest.mark.parametrize("make", [galloping, coarse_rod, relaxation])
def test_forecasts_beat_the_plain_regression(make, noise):
    system, model = reduced(make, noise)
    with np.errstate(all="ignore"):
        plain = plain_regression(system.noisy(noise))(system.unseen[:, 0], system.unseen.shape[1] - 1)
    assert np.median(errors(system, model)) < min(0.7 * np.median(system.errors(plain)), 0.005 if noise else 3e-4)
    found = listed(model.spectrum)
    np.testing.assert_allclose(found[:2], system.exponents[:2], rtol=0.01 if noise else 1e-3)
    np.testing.assert_allclose(found, system.exponents[: len(found)], rtol=0.1)
    np.testing.assert_allclose(model.torus(), system.steady, atol=1e-3)


def test_noise_moves_no_exponent_of_the_first_look():
    system = made(coarse_rod)
    found = listed(fl.spectrum(fl.Trajectories(system.noisy(0.003), system.dt)))
    np.testing.assert_allclose(found[:3], system.exponents[:3], rtol=0.02)
    assert not found.imag.any()


def test_a_finer_grid_changes_nothing():
    system = made(coarse_rod)
    sines = [np.sin(np.pi * np.outer(np.arange(1, 21), np.arange(1, n + 1) / (n + 1))) for n in (20, 400)]
    fine = fl.Trajectories(system.runs @ np.linalg.solve(*sines), system.dt)
    for spectrum in (fl.spectrum(fine), fl.identify(fine, modes="all").spectrum):
        np.testing.assert_allclose(listed(spectrum)[:3], system.exponents[:3], rtol=0.02)
        assert (listed(spectrum).real < 0).all()


def test_units_change_nothing():
    system, model = reduced(galloping, 0.003)
    units = np.array([1e-6, 1.0, 1e4, 30.0])
    other = fl.identify(fl.Trajectories(system.noisy(0.003) * units, system.dt), modes="all")
    start = system.unseen[0, 0]
    np.testing.assert_allclose(other.predict(start * units, 200) / units, model.predict(start, 200), atol=1e-3)


@pytest.mark.parametrize("noise", [0.0, 0.003])
def test_one_mode_decodes_onto_its_limit_cycle(noise):
    system = made(galloping)
    model = fl.identify(fl.Trajectories(system.noisy(noise), system.dt))
    on_cycle = system.unseen[:, -50:]
    assert model.modes == (0,) and np.median(errors(system, model, first=100)) < 0.01
    assert np.linalg.norm(model.decode(model.encode(on_cycle)) - on_cycle) < 0.003 * np.linalg.norm(on_cycle)
    np.testing.assert_allclose(listed(model.spectrum), system.exponents, rtol=0.01)


def growing_wave(noise):
    """Twenty principal components of a saturating field, whose second harmonic outweighs half of the fundamental."""
    rng = np.random.default_rng(0)
    time = 0.3 * np.arange(400)
    place = np.linspace(0, 1, 150)
    start = 0.03 * rng.uniform(0.5, 1, (8, 1)) * np.exp(2j * np.pi * rng.random((8, 1)))
    z = start * np.exp((0.07 + 1j) * time) * (1 + np.abs(start) ** 2 * np.expm1(0.14 * time)) ** (-0.5 + 0.5j)
    field = np.tanh(2 * np.real(z[..., None] * np.exp(2j * place)) * (0.3 + place) + np.cos(4 * place))
    runs = field @ np.linalg.svd(np.vstack(field - field.mean((0, 1))), full_matrices=False)[2][:20].T
    data = fl.Trajectories(runs + noise * runs.std((0, 1)).max() * rng.normal(size=runs.shape), 0.3)
    return runs, data, fl.identify(data, modes="all")


def test_harmonics_of_a_growing_mode_are_no_modes_under_noise():
    runs, data, model = growing_wave(0.001)
    for spectrum in (model.spectrum, fl.spectrum(data)):
        np.testing.assert_allclose(listed(spectrum), [0.07 + 1j], atol=2e-3)
    assert np.linalg.norm(model.predict(runs[:, 0], 399) - runs) < 0.03 * np.linalg.norm(runs - runs.mean((0, 1)))


def test_auxiliary_coordinates_may_be_left_out():
    system, model = reduced(coarse_rod, 0.003)
    x = system.unseen[:, 20]
    z = model.encode(x)
    own = len(model.modes)
    assert z.shape[1] > own and any("auxiliary" in note for note in model.summary.notes)
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(again.decode(z[:, :own]), x, atol=2e-3)
    np.testing.assert_allclose(again.advance(z[:, :own]), model.encode(system.unseen[:, 21])[:, :own], atol=2e-3)


def test_a_joint_map_runs_compiled():
    system, model = reduced(coarse_rod, 0.003)
    tables = model.compiled()
    x = system.unseen[0, 0]
    none = np.zeros(0)
    z = np.empty_like(model.encode(x))
    out = np.empty_like(x)
    for function, given, result in ((fl.kernels.encode, x, z), (fl.kernels.advance, z, z), (fl.kernels.decode, z, out)):
        assert function(tables.ints, tables.reals, given, none, tables.work(), result) == 0
    np.testing.assert_allclose(out, model.predict(x, 1)[1], atol=1e-10)


def test_a_backbone_ends_where_its_mode_moved_freely():
    system = made(galloping)
    model = fl.identify(fl.Trajectories(system.noisy(0.003), system.dt), modes="all", uncertainty=True)
    assert model.backbone(mode=1).supported[1] < 2 * np.linalg.norm(system.runs[:, 0], axis=1).max()
    band = model.backbone([0.0], mode=1, confidence=0.99).frequency_band[:, 0]
    assert band[0] < system.exponents[1].imag < band[1] < band[0] + 0.1


def test_a_shared_foliation_has_backbones_and_responses(free_model):
    model = fl.identify(fl.systems.simulate(fl.systems.shaw_pierre(), runs=150, noise=1e-3), modes="all")
    truth.assert_noted(model, "share one foliation")
    truth.assert_backbone(model, truth.FREE, 1e-4, 3e-3, mode=0)
    force = [0, 0, 0.03, 0]
    assert model.response(force, channel=0).peak == pytest.approx(free_model.response(force, channel=0).peak, rel=0.005)


def two_masses(stiffness, coupling, runs):
    """Both modes decay at 0.02."""

    def field(state):
        x, y, v, w = state
        first = -x - 0.04 * v - 0.3 * x**3 - 0.2 * x * y**2 - 2 * coupling * x * y
        return np.array([v, w, first, -stiffness * y - 0.04 * w - 0.2 * x**2 * y - coupling * x**2])

    return simulate(field, 0.5 * np.random.default_rng(0).uniform(-1, 1, (runs + 8, 4)), np.zeros(4), 0.3, 400)


@pytest.mark.parametrize("coupling", [0.0, 0.3])
def test_a_ratio_of_frequencies_alone_is_no_resonance(coupling):
    system = two_masses(4.0, coupling, 12)
    model = fl.identify(fl.Trajectories(system.noisy(0.003), system.dt), modes="all")
    if coupling:
        with pytest.raises(fl.DataError, match="internal resonance"):
            model.backbone(mode=0)
    else:
        amplitudes, frequency = truth.duffing_backbone(np.array([0.2, 0.4]))
        np.testing.assert_allclose(model.backbone(amplitudes, channel=0).frequency, frequency, atol=1e-3)


def test_equal_decay_rates_are_told_from_two_runs():
    system = two_masses(3.0, 0.0, 2)
    model = fl.identify(fl.Trajectories(system.noisy(0.003), system.dt), modes="all")
    np.testing.assert_allclose(listed(model.spectrum).real, -0.02, rtol=0.02)


def test_a_rate_that_the_runs_hardly_show_draws_a_warning():
    system = made(relaxation)
    on_the_cycle = fl.Trajectories(system.noisy(0.003)[:, 100:], system.dt)
    with pytest.warns(fl.FoliationWarning, match="decay rate of .* is uncertain by"):
        fl.identify(on_the_cycle, modes="all")


def test_chaos_has_its_exponents_and_a_warning():
    def lorenz(x):
        return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    steady = np.sqrt([72, 72, 729])
    system = simulate(lorenz, steady + 3 * np.random.default_rng(0).normal(size=(20, 3)), steady, 0.03, 1000)
    with pytest.warns(fl.FoliationWarning, match="forecasts miss|chaotic"):
        model = fl.identify(fl.Trajectories(system.noisy(0.003), system.dt), modes="all")
    np.testing.assert_allclose(listed(model.spectrum), system.exponents, rtol=0.01)


@pytest.mark.parametrize("channels", [2, 300])
def test_the_steady_state_of_most_runs_is_fitted(channels, tmp_path):
    rng = np.random.default_rng(0)
    wells = np.where(np.arange(32) % 4 == 1, -0.7, 1.3)
    starts = np.c_[wells, 0 * wells] + rng.uniform(-0.25, 0.25, (32, 2))
    system = simulate(
        lambda x: np.array([x[1], -x[0] * (x[0] - 1.3) * (x[0] + 0.7) - 0.15 * x[1]]), starts, [1.3, 0], 0.25, 250
    )
    mix = np.eye(2) if channels == 2 else rng.normal(size=(2, channels))
    with pytest.warns(fl.FoliationWarning, match="different steady states.* without run 1, 5, 9") as heard:
        fl.identify(fl.Trajectories(system.runs @ mix, system.dt), modes="all").save(tmp_path / "model.npz")
    model = fl.load(tmp_path / "model.npz")
    own = system.unseen[wells[:8] > 0] @ mix
    assert len(heard) == 1
    np.testing.assert_allclose(listed(model.spectrum), system.exponents, rtol=1e-4)
    np.testing.assert_allclose(model.predict(own[:, 0], 249), own, atol=1e-3)
    with pytest.warns(fl.FoliationWarning) as heard:
        model.predict(system.unseen[1, 0] @ mix, 10)
    assert any("another steady state" in str(warning.message) for warning in heard)


@pytest.mark.parametrize("steps", [15, 30])
def test_runs_that_end_early_have_one_steady_state(steps):
    rates = np.array([1.0, 7, 17])
    starts = np.random.default_rng(0).uniform(-1, 1, (20, 1, 3))
    runs = starts * np.exp(-0.025 * np.arange(steps + 15)[:, None] * rates)
    np.testing.assert_allclose(
        listed(fl.identify(fl.Trajectories(runs, 0.025), modes="all").spectrum), -rates, rtol=1e-6
    )


def test_one_loud_channel_spoils_nothing():
    system = two_masses(3.0, 0.1, 15)
    rng = np.random.default_rng(0)
    runs = system.runs + system.runs.std() * np.array([1e-5, 0.003, 0.05, 1e-4]) * rng.normal(size=system.runs.shape)
    assert np.median(errors(system, fl.identify(fl.Trajectories(runs, system.dt), modes="all"))) < 0.005


def test_a_fast_transient_is_no_spike():
    def field(x):
        return np.array([-x[1] - 0.02 * x[0], x[0] - 0.02 * x[1], 0.1 * x[0] ** 2 - 7 * x[2]])

    system = simulate(field, np.random.default_rng(0).normal(size=(18, 3)), np.zeros(3), 0.2, 300)
    model = fl.identify(fl.Trajectories(system.noisy(0.001), system.dt), modes="all")
    assert not any("spike" in note for note in model.summary.notes)
    np.testing.assert_allclose(listed(model.spectrum), system.exponents, rtol=0.01)


def test_channels_that_are_exact_functions_of_the_state_add_no_mode():
    starts = np.random.default_rng(0).uniform(-0.25, 0.25, (32, 2))
    system = simulate(
        lambda x: np.array([x[1], -2.6 * x[0] - 3.3 * x[0] ** 2 - 0.15 * x[1]]), starts, [0, 0], 0.25, 250
    )
    runs = np.concatenate([system.runs, system.runs * system.runs[..., 1:]], 2)
    model = fl.identify(fl.Trajectories(runs, system.dt), modes="all")
    np.testing.assert_allclose(listed(model.spectrum), system.exponents, rtol=1e-5)
    np.testing.assert_allclose(listed(fl.spectrum(fl.Trajectories(runs, system.dt))), system.exponents, rtol=1e-3)


def test_a_shape_that_turns_with_amplitude_is_no_second_growing_mode():
    rng = np.random.default_rng(0)
    time = 0.3 * np.arange(500)
    start = 0.01 * rng.uniform(0.5, 1, (9, 1)) * np.exp(2j * np.pi * rng.random((9, 1)))
    z = start * np.exp((0.07 + 1j) * time) * (1 + np.abs(start) ** 2 * np.expm1(0.14 * time)) ** (-0.5 + 0.5j)
    size = np.abs(z) ** 2
    first = z * np.cos(1.2 * size)
    second = z * np.sin(1.2 * size)
    runs = np.stack([first.real, first.imag, second.real, second.imag, size], 2)
    model = fl.identify(fl.Trajectories(runs, 0.3), modes="all")
    np.testing.assert_allclose(listed(model.spectrum), [0.07 + 1j], atol=2e-3)


def test_two_modes_may_grow_at_once():
    def field(x):
        z = x[:2] + 1j * x[2:]
        rate = z * (np.array([[0.1 + 1j], [0.06 + 1.7j]]) - np.array([[1, 0.3], [0.2, 1]]) @ np.abs(z) ** 2)
        return np.r_[rate.real, rate.imag]

    system = simulate(field, 0.02 * np.random.default_rng(0).normal(size=(16, 4)), np.zeros(4), 0.3, 400)
    model = fl.identify(fl.Trajectories(system.runs, system.dt), modes="all")
    np.testing.assert_allclose(listed(model.spectrum), [0.1 + 1j, 0.06 + 1.7j], rtol=1e-4)
