"""Whole fits on clean data, against known answers."""

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from truth import assert_backbone, phases, states, system

import foliations as fl
from foliations._data.batch import spread
from foliations.systems import simulate


def test_unforced_defaults(free_model):
    assert_backbone(free_model, truth.FREE, 1e-5, 2e-4)
    np.testing.assert_allclose(free_model.spectrum.exponents[::2], truth.FREE_EXPONENTS, atol=3e-5)
    np.testing.assert_allclose(free_model.spectrum.quotients, [1, 3], rtol=1e-3)
    assert free_model.errors(simulate(fl.systems.shaw_pierre(), runs=50, seed=9)).mean < 3e-6
    assert free_model.summary.converged and free_model.summary.loss == "step"
    assert 0 < free_model.summary.held_out_error < 1e-5


def test_forced(forced_model):
    assert_backbone(forced_model, truth.FORCED, 1e-4, 2e-3)
    np.testing.assert_allclose(forced_model.spectrum.exponents[::2], truth.FORCED_EXPONENTS, atol=1e-4)
    assert (forced_model.summary.encoder_order, forced_model.summary.harmonics) == (5, 4)


def test_second_mode(free_data):
    assert_backbone(fl.identify(free_data, modes=1, order=5), truth.FREE_SECOND, 1e-4, 1e-3)


def test_torus_and_manifold_follow_the_equations(forced_model):
    field = fl.systems.shaw_pierre(0.25).field
    for z in ([0.0, 0.0], [0.3, -0.2]):
        start = forced_model.decode(z, 1.0)
        times = 0.8 * np.arange(31)
        exact = solve_ivp(lambda t, x: field(x, 1 + 1.2 * t), (0, 24), start, t_eval=times, rtol=1e-10, atol=1e-12).y.T
        np.testing.assert_allclose(forced_model.predict(start, 30, 1.0), exact, atol=2e-3)
        np.testing.assert_allclose(forced_model.encode(start, 1.0), z, atol=1e-9)
    np.testing.assert_allclose(forced_model.torus(2.5), forced_model.decode([0, 0], 2.5), atol=1e-5)


def test_errors_are_the_relative_miss(forced_model, forced_data):
    x = states(forced_data)[0]
    phase = phases(forced_data)[0]
    errors = forced_model.errors(forced_data)
    z = forced_model.encode(x, phase)
    torus = forced_model.torus(phase)
    slope = np.stack(
        [
            forced_model.encode(torus + 1e-6 * e, phase) - forced_model.encode(torus - 1e-6 * e, phase)
            for e in np.eye(4)
        ],
        -1,
    )
    residual = np.linalg.pinv(slope[1:] / 2e-6) @ (forced_model.advance(z, phase)[:-1] - z[1:])[..., None]
    np.testing.assert_allclose(errors.amplitude[:50], np.linalg.norm(x - torus, axis=1)[:-1])
    np.testing.assert_allclose(
        errors.error[:50] * errors.amplitude[:50], np.linalg.norm(residual, axis=(1, 2)), rtol=1e-3
    )


@settings(max_examples=4)
@given(st.lists(st.floats(-8, 8), min_size=4, max_size=4), st.floats(-100, 100))
def test_units_and_offsets_change_no_exponent(free_data, powers, offset):
    moved = fl.Trajectories((states(free_data) + offset) * 10.0 ** np.array(powers), 0.8)
    expected, found = (fl.identify(data, order=3).spectrum.exponents for data in (free_data, moved))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_equal_decay_rates_with_sampling_that_divides_the_period():
    def field(x, phase):
        return [x[2], x[3], x[1] - 2 * x[0] - 0.05 * x[2] + 0.1 * np.cos(phase), x[0] - 2 * x[1] - 0.05 * x[3]]

    data = simulate(system(field, 4, 2 * np.pi / 6.4), runs=100, settle=50)
    expected = -0.025 + 1j * np.sqrt(np.array([1, 3]) - 0.025**2)
    np.testing.assert_allclose(fl.spectrum(data, harmonics=5).exponents[::2], expected, atol=1e-7)


def test_shuffled_pairs(free_data):
    x = states(free_data)
    order = np.random.default_rng(0).permutation(free_data.pairs)
    pairs = fl.Trajectories.from_pairs(x[:, :-1].reshape(-1, 4)[order], x[:, 1:].reshape(-1, 4)[order], 0.8)
    assert_backbone(fl.identify(pairs, order=5), truth.FREE, 5e-5, 1e-3)


def test_traffic_with_no_options():
    model = fl.identify(simulate(fl.systems.traffic(), runs=300, radius=1.2))
    assert model.summary.encoder == "weighted"
    assert_backbone(model, ([0.497146392, 0.49892748, 0.5019015], [0.032800532, 0.03406368, 0.037795706]), 2e-4, 1e-2)
    assert model.errors(simulate(fl.systems.traffic(), runs=100, radius=1.2, seed=1)).median < 1e-4


def test_many_channels_of_few_states(free_data):
    mixed = states(free_data) @ np.random.default_rng(0).normal(size=(4, 200)) + 5
    model = fl.identify(fl.Trajectories(mixed, 0.8), order=5)
    truth.assert_noted(model, "linear combinations")
    np.testing.assert_allclose(model.spectrum.exponents[::2], truth.FREE_EXPONENTS, atol=1e-4)
    np.testing.assert_allclose(model.torus(), 5, atol=1e-4)


@pytest.mark.parametrize(("kind", "message"), [("constant", "constant: channel 'x4'"), ("twin", "duplicates.*'x4'")])
def test_useless_channel_is_set_aside(free_data, kind, message):
    x = states(free_data)
    extra = np.full_like(x[..., :1], 7.0) if kind == "constant" else x[..., :1]
    model = fl.identify(fl.Trajectories(np.concatenate([x, extra], -1), 0.8), order=5)
    truth.assert_noted(model, message)
    np.testing.assert_allclose(model.spectrum.exponents[::2], truth.FREE_EXPONENTS, atol=1e-4)
    point = model.decode([0.3, 0.1])
    assert point[4] == pytest.approx(7.0 if kind == "constant" else point[0])


def test_separate_orders(free_data):
    summary = fl.identify(free_data, encoder_order=3, map_order=5, complement_order=4, complement_map_order=2).summary
    assert (summary.encoder_order, summary.map_order, summary.complement_order, summary.complement_map_order) == (
        3,
        5,
        4,
        2,
    )


def test_two_modes_each_have_a_backbone(free_data):
    model = fl.identify(free_data, modes=(0, 1), order=5)
    assert_backbone(model, truth.FREE, 1e-5, 1e-3)
    assert_backbone(model, truth.FREE_SECOND, 1e-5, 1e-3, mode=1)


@pytest.mark.parametrize("ratio", [2, 3])
def test_internal_resonance_stays_in_the_normal_form(ratio):
    def field(x, _):
        return [x[2], x[3], -x[0] - 0.04 * x[2], -(ratio**2) * x[1] - 0.1 * x[3] - 1.5 * x[0] ** ratio]

    data = simulate(system(field, 4), runs=100, dt=0.4, radius=0.6)
    model = fl.identify(data, modes=(0, 1), order=3)
    # Averaging, with the radii scaled to the RMS of position and velocity together.
    expected = 1.5 / (2**ratio * ratio) * np.sqrt((1 + ratio**2) / 2)
    assert abs(model.normal_form.coefficients[1, (ratio, 0), (ratio, -1)]) == pytest.approx(expected, rel=0.01)
    with pytest.raises(fl.DataError, match="drives mode 1 through an internal resonance"):
        model.backbone()
    with pytest.warns(fl.FoliationWarning, match=rf"resonance with mode 0 at order {ratio}.*modes=\(0, 1\)"):
        fl.identify(data, order=3)


def test_real_mode():
    def field(x, _):
        return [-0.05 * x[0] - 0.1 * x[0] ** 3, x[2], -x[1] - 0.4 * x[2]]

    model = fl.identify(simulate(system(field, 3), runs=100, radius=0.6), order=7)
    coefficients = model.normal_form.coefficients
    assert [coefficients[0, (p,), (0,)] for p in (1, 3)] == pytest.approx([-0.05, -0.1], rel=1e-3)
    with pytest.raises(fl.DataError, match="is real"):
        model.backbone()


def test_backbone_of_a_strongly_nonlinear_decay():
    # The normal form's power series diverges well inside this range.
    data = fl.Trajectories(truth.duffing_decay(0.1, 4000, cubic=1.0, start=1.2), 0.1).embed()
    model = fl.identify(data)
    truth.assert_noted(model, "lie on the invariant manifold")
    amplitudes, frequency = truth.duffing_backbone(np.array([0.2, 0.6, 1.0]), cubic=1.0)
    np.testing.assert_allclose(model.backbone(amplitudes, channel=0).frequency, frequency, rtol=5e-4)


def test_near_resonance_with_the_forcing_is_named():
    def field(x, phase):
        return [x[1], -x[0] - 0.01 * x[1] - 0.1 * x[0] ** 2 * np.cos(phase)]

    model = fl.identify(
        simulate(system(field, 2, 1.01), runs=200, radius=0.3, steps=20, settle=0), order=5, harmonics=5
    )
    with pytest.warns(fl.FoliationWarning, match="no autonomous normal form"):
        assert model.normal_form.modes == (0,)


@pytest.mark.filterwarnings("ignore::foliations.FoliationWarning")
def test_a_held_out_run_far_beyond_the_others_spoils_neither_the_fit_nor_its_region():
    system = fl.systems.shaw_pierre()
    runs = truth.states(fl.systems.simulate(system, runs=200))
    runs[spread(200, 40)[3]] = truth.states(fl.systems.simulate(system, starts=[[18.0, 0, 0, 15.0]]))[0]
    model = fl.identify(fl.Trajectories(runs, 0.8))
    assert model.errors(fl.systems.simulate(system, runs=50, seed=7, radius=0.9)).mean < 1e-5
    assert np.abs(model.predict([5.0, 0, 0, 0], 50)).max() < 10
