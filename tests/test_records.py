"""Raw laboratory records, with nothing cut or tuned, against cycles counted on the noise-free structure."""

import tracemalloc
import warnings
from functools import cache

import numpy as np
import pytest
import truth
from bench_rig import CASES
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.special import ellipj, ellipk

import foliations as fl
from foliations._methods.ringdown.oscillation import Decays
from foliations._methods.ringdown.remainder import Remainder
from foliations._records.faults import clipped, dropouts
from foliations._records.frames import demodulate, middles
from foliations._records.spectra import Noise

EMPTY = ("only_noise", "only_hum_and_drift")
FEW_SWINGS = ("sticking", "friction_state")  # there the period depends on which points of a swing are timed


def quietly(data, **options):
    """Higher modes may rightly draw warnings."""
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        return fl.identify(data, **options)


@cache
def fitted(name):
    record = CASES[name](1)
    return record, quietly(fl.Trajectories(record.signals, record.dt), modes="all")


def frequencies(model):
    return np.array([model.spectrum.modes[j].frequency for j in model.modes])


def ringing(rates, time, noise=1e-3, seed=0):
    """Unit modes with these exponents, in one sensor."""
    clean = sum(np.exp(rate * time + 1j * k).real for k, rate in enumerate(rates))
    return clean + noise * np.random.default_rng(seed).standard_normal(len(time))


@pytest.mark.filterwarnings("error::foliations.FoliationWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in CASES if name not in EMPTY])
def test_the_backbone_is_right_and_draws_no_warning(name):
    record, model = fitted(name)
    curve = model.backbone(record.amplitude, channel=record.channel)
    np.testing.assert_allclose(curve.frequency, record.frequency, rtol=0.015 if name in FEW_SWINGS else 5e-4)
    np.testing.assert_allclose(curve.frequency * curve.damping_ratio, record.decay, rtol=0.05)
    same = np.abs(frequencies(model)[:, None] / record.modes - 1) < 0.03
    assert same.any(1).all() and same.sum(0).max() == 1
    assert name == "band_noise" or same.any(0)[np.isin(record.modes, record.struck)].all()  # there noise buries one
    assert model.forcing_frequency == (record.forcing and pytest.approx(record.forcing, rel=1e-5))
    signals = np.vstack(record.signals)
    assert len(model.channels) == signals.shape[1]
    assert curve.supported[1] < np.ptp(signals[:, record.channel]) / (1 if name == "clipped" else 2)


@pytest.mark.parametrize("name", EMPTY)
def test_no_mode_is_an_error(name):
    record = CASES[name](1)
    with pytest.raises(fl.DataError, match="show no mode"):
        fl.identify(fl.Trajectories(record.signals, record.dt))


@pytest.mark.parametrize("name", ["five_hits", "shaker_resonant", "shaker_random", "joined_runs", "lift_and_release"])
def test_each_free_decay_becomes_a_run(name):
    record, model = fitted(name)
    period = 2 * np.pi / record.frequency[0] / record.dt
    late = (model._record.stretches[:, 1] - np.array(record.free)[:, 0]) / period
    assert ((late > -1) & (late < 0.3 / record.decay[-1] / record.dt / period)).all()


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("strong_hum", "removed as hum"),
        ("clipped", "were clipped"),
        ("dropouts_zero", "dropouts"),
        ("forced", "Steady forcing was found"),
        *((f"{kind}_channel", "'x0' shows no mode") for kind in ("force", "drive", "trigger", "noise")),
    ],
)
def test_what_was_done_is_noted(name, note):
    summary = fitted(name)[1].summary
    assert note in "".join(summary.notes) and note not in "".join(summary.warnings)


def test_a_channel_that_was_set_aside_has_no_backbone():
    with pytest.raises(fl.DataError, match="does not show in this channel"):
        fitted("noise_channel")[1].backbone(channel=0)


def test_dry_friction_has_no_linear_limit():
    model = fitted("sticking")[1]
    assert model.backbone().supported[0] > 0 and fitted("release")[1].backbone().supported[0] == 0
    with pytest.warns(fl.FoliationWarning, match="outside the supported range"):
        model.backbone([0.0])


def test_the_supported_range_of_polynomials_stays_within_the_data():
    record = CASES["sticking"](1)
    signal = record.signals[record.free[0][0] :, 0]
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        high = fl.identify(fl.Trajectories(signal, record.dt).embed()).backbone(channel=0).supported[1]
    assert 0 < high <= np.ptp(signal) / 2


def test_polynomials_that_were_asked_for_are_checked_against_the_record(tmp_path):
    record = CASES["friction_state"](1)
    with pytest.warns(fl.FoliationWarning) as caught:
        fl.identify(fl.Trajectories(record.signals, record.dt), order=3).save(tmp_path / "m.npz")
    assert "forecasts miss" in "".join(str(w.message) for w in caught)
    with pytest.warns(fl.FoliationWarning) as caught:
        fl.load(tmp_path / "m.npz").backbone(channel=0)
    assert "forecasts miss" in "".join(str(w.message) for w in caught)


def test_a_state_with_smooth_forces_keeps_its_polynomials():
    assert fitted("forced_state")[1].summary.conjugate_map == "polynomial"
    assert fitted("drag_state")[1].summary.conjugate_map == "amplitude law"


def test_a_faint_mode_two_decay_rates_away_is_found_in_one_sensor():
    time = 0.3 * np.arange(6000)
    signal = ringing([-0.003 + 1j], time) + 0.3 * ringing([-0.003 + 1.007j], time, 0.0)
    model = fl.identify(fl.Trajectories(signal, 0.3), modes="all")
    found = sorted(model.spectrum.exponents[::2], key=np.imag)
    np.testing.assert_allclose(found, [-0.003 + 1j, -0.003 + 1.007j], atol=1e-5)
    assert not model.summary.warnings


def test_modes_too_close_to_separate_draw_a_warning_also_after_loading(tmp_path):
    time = 0.3 * np.arange(6000)
    signal = ringing([-0.003 + 1j], time) + 0.3 * ringing([-0.003 + 1.005j], time, 0.0)
    with pytest.warns(fl.FoliationWarning, match="doubtful"):
        fl.identify(fl.Trajectories(signal, 0.3)).save(tmp_path / "m.npz")
    with pytest.warns(fl.FoliationWarning, match="doubtful at amplitudes"):
        fl.load(tmp_path / "m.npz").backbone()


def struck(time, hits, rates):
    """Linear modes with these exponents, each given the same blow at every hit."""
    return sum(np.exp(rate * np.maximum(time - hit, 0)).imag for hit in hits for rate in rates)


def shaken(time, force, rate):
    return lfilter([rate.imag * time[1]], [1, -np.exp(rate * time[1])], force + 0j).imag


def assert_linear(signals, dt, rates):
    """Every mode is found, and each backbone is flat over the range that it claims, with no warning."""
    signals = signals + 0.003 * np.random.default_rng(0).standard_normal(signals.shape) * (np.ptp(signals, axis=0) > 0)
    with warnings.catch_warnings(action="error"):
        model = fl.identify(fl.Trajectories(signals, dt), modes="all")
        curves = [model.backbone(channel=0, mode=j) for j in model.modes]
    assert model.forcing_frequency is None and len(curves) == len(rates)
    for curve, rate in zip(curves, rates, strict=True):
        np.testing.assert_allclose(curve.frequency, rate.imag, rtol=2e-3)
        np.testing.assert_allclose(curve.frequency * curve.damping_ratio, -rate.real, rtol=0.1)
    return model


RATES = [-0.9 + 145j, -1.9 + 383j, -3.5 + 880j]


def test_regular_hits_are_no_forcing():
    rates = [-1.4 + 2j * np.pi * 23.05, RATES[1]]
    assert_linear(struck(0.001 * np.arange(16_000), np.arange(1, 16), rates), 0.001, rates)


@pytest.mark.parametrize("constant", [0.0, 0.1, 3.3, 9.81])
def test_a_constant_channel_is_set_aside(constant):
    signal = struck(0.001 * np.arange(6000), [0.5], RATES)
    model = assert_linear(np.c_[signal, np.full(6000, constant)], 0.001, RATES)
    assert model.torus()[1] == pytest.approx(constant)


@pytest.mark.parametrize("rail", [0.2, 0.4])
def test_clipping_on_one_side(rail):
    signal = struck(0.001 * np.arange(11_000), [0.5, 5.7], RATES)
    assert_linear(np.minimum(signal, rail), 0.001, RATES)  # the noise comes after the rail, as in an amplifier


def test_a_hidden_stretch_does_not_lower_the_noise():
    signals = list(0.01 * np.random.default_rng(0).standard_normal((2, 1, 4000)))
    rest = Remainder(Decays(signals, [None, None], Noise.of([10 * run for run in signals], np.zeros(1))))
    rest.set_aside([0])
    rest.measure_noise()
    assert np.sqrt(rest.decays.noise.variance[0]) == pytest.approx(0.01, rel=0.2)


def test_modes_five_per_cent_apart():
    rates = [-0.5 + 126j, -0.66 + 132j]
    assert_linear(struck(0.002 * np.arange(6000), [1.0], rates), 0.002, rates)


def test_a_short_record_and_a_slight_fall():
    assert_linear(struck(0.001 * np.arange(600), [0.05], RATES), 0.001, RATES)
    assert_linear(struck(0.002 * np.arange(5000), [0.5], [-0.011 + 107j]), 0.002, [-0.011 + 107j])


def test_a_detuned_shaker_switched_on_and_off():
    time = 0.001 * np.arange(30_000)
    assert_linear(shaken(time, 0.02 * np.sin(141.5 * time) * ((time - 1) % 10 < 5), RATES[0]), 0.001, RATES[:1])


def test_the_driven_top_of_a_fading_shaker_is_not_supported():
    time = 0.001 * np.arange(16_000)
    assert_linear(shaken(time, 0.012 * np.sin(145 * time) * np.clip((9 - time) / 2, 0, 1), RATES[0]), 0.001, RATES[:1])


def test_a_pendulum_from_near_the_top():
    pendulum = truth.system(lambda x, _: [x[1], -np.sin(x[0]) - 0.004 * x[1] - 0.01 * x[1] * abs(x[1])], 2)
    angle = fl.systems.simulate(pendulum, starts=[[2.95, 0]], dt=0.15, steps=6000, noise=2e-3).run(0)[0][:, 0]
    model = quietly(fl.Trajectories(np.r_[np.linspace(0, 2.95, 200), angle], 0.15))
    peaks = np.array([0.5, 1, 1.5])
    modulus = np.sin(peaks / 2) ** 2
    phase = np.linspace(0, 4, 400, endpoint=False)[:, None] * ellipk(modulus)
    rms = (2 * np.arcsin(np.sqrt(modulus) * ellipj(phase, modulus)[0])).std(0)
    np.testing.assert_allclose(model.backbone(rms).frequency, np.pi / 2 / ellipk(modulus), rtol=1e-3)


def test_choosing_modes():
    time = 0.1 * np.arange(12_000)
    rates = [-0.004 + 1j, -0.008 + 2.37j, -0.016 + 4.1j]
    data = fl.Trajectories(ringing(rates, time) + 0.02 * ringing([-0.002 + 0.45j], time, 0.0), 0.1)
    np.testing.assert_allclose(fl.spectrum(data).exponents[::2], [-0.002 + 0.45j, *rates], atol=5e-5)
    assert fl.identify(data).modes == (1,)  # the slowest barely shows
    assert fl.identify(data, modes=0).modes == (0,)
    assert fl.identify(data, modes="all").modes == (0, 1, 2, 3)
    assert fl.identify(data, near=[4.0, 2.2]).modes == (2, 3)
    for options, message in [
        ({"near": 40.0}, "no mode lies near 40 .*nearest is at 4.1"),
        ({"near": -1}, "near must be positive"),
        ({"near": 1, "modes": 0}, "only one of them"),
        ({"modes": "every"}, "Pass 'all'"),
        ({"modes": 4}, "among the 4 modes"),
    ]:
        with pytest.raises(fl.DataError, match=message):
            fl.identify(data, **options)


def test_choosing_modes_of_a_full_state(free_data):
    assert fl.identify(free_data, modes="all", order=3).modes == (0, 1)
    assert fl.identify(free_data, near=1.7, order=3).modes == (1,)


def test_equal_decay_rates_keep_their_order_under_noise():
    time = 0.2 * np.arange(1500)
    for seed in range(8):
        found = fl.spectrum(fl.Trajectories(ringing([-0.02 + 1j, -0.02 + 2.3j], time, 0.05, seed), 0.2))
        np.testing.assert_allclose(found.exponents[::2].imag, [1, 2.3], rtol=0.01)


@settings(max_examples=6)
@given(st.floats(-9, 9), st.floats(-100, 100), st.floats(-6, 3))
def test_units_and_offsets_change_nothing(gain, offset, step):
    record, model = fitted("release")
    moved = (record.signals + offset * np.ptp(record.signals)) * 10**gain
    other = quietly(fl.Trajectories(moved, record.dt * 10**step))
    found = other.backbone(record.amplitude * 10**gain, channel=0)
    expected = model.backbone(record.amplitude, channel=0)
    np.testing.assert_allclose(found.frequency * 10**step, expected.frequency, rtol=1e-6)
    np.testing.assert_allclose(found.damping_ratio, expected.damping_ratio, rtol=1e-4)


def test_the_phases_of_separate_forced_runs_are_found():
    record, whole = fitted("forced")
    runs = [record.signals[first + 5 : stop] for first, stop in record.free[:3]]
    for options in ({}, {"forcing_frequency": record.forcing}):
        model = quietly(fl.Trajectories(runs, record.dt, **options))
        assert model.forcing_frequency == pytest.approx(record.forcing, rel=1e-4)
        np.testing.assert_allclose(model.backbone(record.amplitude[:2]).frequency, record.frequency[:2], rtol=5e-4)
        phase = np.linspace(0, 2 * np.pi, 50, endpoint=False)
        assert model.torus(phase).std() == pytest.approx(whole.torus(phase).std(), rel=0.02)


def test_runs_that_all_start_at_phase_zero_need_no_phase():
    system = truth.system(lambda x, phase: [x[1], -x[0] - 0.05 * x[1] + 0.3 * np.cos(phase)], 2, 1.7)
    time = 0.3 * np.arange(400)
    steady = 0.3 * np.exp(1.7j * time) / (1 - 1.7**2 + 0.085j)
    rate = -0.025 + 1j * np.sqrt(1 - 0.025**2)
    runs = [
        np.c_[(steady + z).real, (1.7j * steady + rate * z).real] for z in np.outer([1, 1j, -1], np.exp(rate * time))
    ]
    model = fl.identify(fl.Trajectories(runs, 0.3, forcing_frequency=system.forcing_frequency))
    assert model.spectrum.exponents[0] == pytest.approx(rate, abs=1e-7)
    assert model.torus(0.0)[0] == pytest.approx(steady[0].real, abs=1e-6)


def test_short_runs_joined_end_to_end(free_data):
    model = fl.identify(fl.Trajectories(truth.states(free_data).reshape(-1, 4), 0.8))
    truth.assert_backbone(model, truth.FREE, 1e-4, 3e-3)


@pytest.mark.filterwarnings("error::foliations.FoliationWarning")
@pytest.mark.parametrize(("force", "runs", "noise"), [(0, 1, 1e-3), (0, 3, 0), (0.25, 3, 0), (0.25, 3, 1e-3)])
def test_long_clean_runs_of_a_state_are_taken_whole(force, runs, noise):
    data = fl.systems.simulate(fl.systems.shaw_pierre(force), runs=runs, steps=1000, dt=0.3, noise=noise)
    model = fl.identify(data)
    assert model.summary.conjugate_map == "polynomial" and model.summary.pairs == data.pairs
    expected = truth.FORCED if force else truth.FREE
    np.testing.assert_allclose(model.backbone(truth.AMPLITUDES[:2]).frequency, expected[0][:2], atol=2e-4)


@pytest.mark.parametrize("start", [0.02, 4.0])
def test_a_limit_cycle_is_no_steady_tone(start):
    van_der_pol = truth.system(lambda x, _: [x[1], -x[0] + 0.1 * (1 - x[0] ** 2) * x[1]], 2)
    x = fl.systems.simulate(van_der_pol, starts=[[start, 0.0]], dt=0.1, steps=4000, noise=0.003).run(0)[0]
    model = quietly(fl.Trajectories(x[:, :1] if start < 1 else x, 0.1))
    assert model.forcing_frequency is None and "hum" not in "".join(model.summary.notes)
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        assert model.backbone([np.sqrt(2)], channel=0).damping_ratio[0] == pytest.approx(0, abs=2e-3)


def test_gaps_are_bridged():
    time = 0.2 * np.arange(4000)
    signal = ringing([-0.005 + 1j], time)
    signal[np.random.default_rng(0).integers(0, 4000, 200)] = np.nan
    model = fl.identify(fl.Trajectories(signal, 0.2, gaps="split"))
    assert model.spectrum.exponents[0] == pytest.approx(-0.005 + 1j, abs=1e-5)


def test_a_million_samples_of_sound():
    time = np.arange(10**6) / 44_100
    rates = np.array([-0.3 + 2j * np.pi * 220, -0.8 + 2j * np.pi * 1371])
    signal = ringing(rates, np.maximum(time - 1, 0), 0.0) * (time > 1) + ringing([], time, 0.01)
    tracemalloc.start()
    try:
        model = fl.identify(fl.Trajectories(signal, 1 / 44_100), modes="all")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(model.spectrum.exponents[::2], rates, atol=2e-3)
    assert peak < 3e8


@given(st.floats(0.3, 2.5), st.floats(-3, 3), st.floats(0.5, 2))
def test_frames_see_through_offset_and_clipping(rate, angle, rail):
    carrier = np.exp(1j * rate * np.arange(800))
    hop = 20
    signal = (np.exp(1j * angle) * carrier).real[None]
    frames, share = demodulate(np.clip(signal, -rail, rail) + 5, np.abs(signal) < rail, carrier, hop)
    assert frames.shape == (1, len(middles(37, hop))) and share.max() <= 1 + 1e-9
    np.testing.assert_allclose(frames[share > 0], np.exp(1j * angle), atol=1e-6)


def test_a_few_high_peaks_are_no_rail_but_a_noisy_rail_is_found():
    rng = np.random.default_rng(0)
    steps = np.arange(3000)
    assert not any(clipped(run).any() for run in rng.standard_normal((1500, 300)))
    signal = np.exp(-0.002 * steps) * np.cos(0.4 * steps)
    assert clipped(np.clip(signal, -0.4, 0.4) + 0.003 * rng.standard_normal(3000))[np.abs(signal) > 0.4].mean() > 0.9


@pytest.mark.parametrize("quantum", [0.0, 0.02])
def test_faults_are_found_where_they_are_and_nowhere_else(quantum):
    signal = ringing([-0.002 + 0.13j], np.arange(3000), 0.003)
    signal = np.round(signal / quantum) * quantum if quantum else signal
    assert not clipped(signal).any() and not dropouts(signal).any()
    np.testing.assert_array_equal(clipped(np.clip(signal, -0.5, 0.5)), np.abs(signal) >= 0.5)
    signal[410:420] = signal[410]
    signal[200:215] = 0.0
    assert np.flatnonzero(dropouts(signal)).tolist() == [*range(200, 215), *range(410, 420)]
