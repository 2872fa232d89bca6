"""Structures with many modes, against their exponents and shapes in closed form."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from structures import DT, ambient, exponents, likeness, response, struck

import foliations as fl
from foliations._algebra.radial import pairs
from foliations._linear.hankel import hankel_gram
from foliations._methods.ringdown import sweeps
from foliations._methods.ringdown.exponentials import _Iterate, exponentials_of
from foliations._methods.ringdown.motion import LinearMode
from foliations._methods.ringdown.remainder import Remainder
from foliations._methods.ringdown.sweeps import Modes
from foliations._methods.ringdown.together import JointIterate, _Stretch
from foliations._records.spectra import Noise
from foliations._threads import limited

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning")


def assert_found(test, within=0.05, first=0):
    """Each mode once, within this share of its decay rate, with its shape and a straight backbone. No warning."""
    model = fl.identify(test.data, modes="all")
    assert len(model.modes) == len(test.exponents)
    shapes = {j: model.shape(0.0, mode=j)[first:] for j in model.modes}
    for exponent, shape in zip(test.exponents, test.shapes, strict=True):
        near = [j for j in model.modes if abs(model.spectrum.modes[j].exponent - exponent) < -within * exponent.real]
        assert max(likeness(shape, shapes[j]) for j in near) > 0.99
    for j in model.modes:
        curve = model.backbone(mode=j)
        assert np.ptp(curve.damping_ratio) < 0.02 * curve.damping_ratio[0]
    return model


LINEAR = {
    "ten modes in one sensor": dict(hertz=12 * 1.45 ** np.arange(10), ratios=0.01),
    "ten that overlap": dict(hertz=40 * 1.25 ** np.arange(10), ratios=0.03),
    "a string, whose modes lie at whole multiples": dict(hertz=30 * np.arange(1, 11), ratios=0.005),
    "15% damping": dict(hertz=[20, 55, 140], ratios=0.15, channels=3, hits=2),
    "15% between light ones in one sensor": dict(hertz=[20, 55, 140], ratios=[0.01, 0.15, 0.01]),
    "half a decay rate apart": dict(hertz=[20, 50, 50.25, 120], ratios=0.01, channels=4),
    "three decay rates apart in one sensor": dict(hertz=[50, 51.5], ratios=0.01),
    "one frequency twice": dict(hertz=[20, 50, 50, 120], ratios=[0.01, 0.01, 0.011, 0.01], channels=6, hits=3),
    "no noise": dict(hertz=[20, 47, 47.5, 110], ratios=[0.01, 0.01, 0.012, 0.1], channels=4, noise=0),
    "a tap of 30 ms in a minute": dict(hertz=[200], ratios=0.12, length=60_000),
    "taps in one record": dict(hertz=[200], ratios=0.1, hits=8, length=3000, joined=True),
}


@pytest.mark.parametrize("name", LINEAR)
def test_every_mode_is_found(name):
    assert_found(struck(1, **LINEAR[name]))


@pytest.mark.parametrize("seed", [2, 9, 11, 13])
def test_a_beat_in_one_sensor_is_not_one_mode_with_a_wild_law(seed):
    assert_found(struck(seed, hertz=[50, 51.5], ratios=0.01))


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_any_spaced_modes_are_found(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 7)
    hertz = 25 * np.cumprod(rng.uniform(1.2, 1.5, count))
    assert_found(struck(seed, hertz, rng.uniform(0.005, 0.05, count), channels=count + 1, hits=2, length=2000))


def test_repeated_modes_get_distinct_shapes_that_span_the_true_ones():
    test = struck(1, [20, 50, 50], 0.01, channels=5, hits=3)
    model = fl.identify(test.data, modes="all")
    first, second = (model.shape(0.0, mode=j) for j in model.modes if model.spectrum.hertz[j] > 30)
    plane = np.linalg.qr(test.shapes[1:].T)[0]
    assert likeness(first, second) < 0.3
    assert all(np.linalg.norm(plane.T @ shape) > 0.999 * np.linalg.norm(shape) for shape in (first, second))


def test_every_hit_counts_beside_its_force():
    test = struck(0, [20, 47, 48, 110], [0.01, 0.012, 0.01, 0.08], channels=4, hits=6, length=2500, joined=True)
    force = 50.0 * (np.arange(15_000) % 2500 == 100) + 0.01 * np.random.default_rng(1).standard_normal(15_000)
    test.signals = [np.c_[force, test.signals[0]]]
    model = assert_found(test, first=1)
    late = model._record.stretches[:, 1] - (100 + 2500 * np.arange(6))
    assert (late > 0).all() and late.max() < 50 and np.median(late) < 10


@pytest.mark.parametrize("columns", [0, 1], ids=["without the force", "with it"])
def test_a_decay_starts_after_the_ringing_of_an_anti_alias_filter(columns):
    rates = exponents([40, 90, 150], [0.01, 0.08, 0.01])
    time = np.arange(3000) - 200
    pulse = np.sinc(0.4 * time) * np.exp(-((time / 12) ** 2))
    test = struck(0, [40, 90, 150], [0.01, 0.08, 0.01], channels=3)
    direct = np.outer(pulse, [1.0, -0.5, 0.7])  # as an accelerometer shows
    noise = 2e-3 * np.random.default_rng(0).standard_normal((3000, 3))
    test.signals = [response(rates, test.shapes, [pulse] * 3) + direct + noise]
    test.signals = [np.c_[(pulse + 1e-3 * noise[::-1, 0])[:, None][:, :columns], test.signals[0]]]
    assert 210 < assert_found(test, first=columns)._record.stretches[0, 1] < 235


def test_a_mode_that_glides_is_one_mode_beside_a_close_pair():
    """A Duffing oscillator, whose frequency is 1 + 3/8 k a^2 - 21/256 k^2 a^4, among linear modes."""
    test = struck(0, [90, 90.9], 0.01, channels=4, length=5000)
    rate = 2 * np.pi * 20
    time = rate * DT * np.arange(4900)
    field = lambda _, y: [y[1], -y[0] - 0.01 * y[1] - 0.2 * y[0] ** 3]  # noqa: E731
    slow = solve_ivp(field, time[[0, -1]], [0, 1.0], t_eval=time, rtol=1e-9, atol=1e-11).y[0]
    test.signals[0][100:] += np.outer(slow, [1.0, 0.2, -0.7, 0.9])
    model = fl.identify(test.data, modes="all")
    np.testing.assert_allclose(sorted(model.spectrum.hertz), [20, 90, 90.9], rtol=3e-4)
    peaks = np.array([0.2, 0.5])
    expected = rate * (1 + 3 / 8 * 0.2 * peaks**2 - 21 / 256 * 0.04 * peaks**4)
    np.testing.assert_allclose(model.backbone(peaks / np.sqrt(2), channel=0, mode=0).frequency, expected, rtol=3e-4)


@pytest.mark.parametrize(("power", "modes"), [(2, 1), (1, 2)])
def test_hits_of_different_strength_tell_a_harmonic_from_a_mode(power, modes):
    z = np.exp(exponents(30, 0.01) * DT * np.arange(2500))
    rng = np.random.default_rng(0)
    runs = [size * z.real + 0.3 * size**power * (z * z).real + 1e-3 * rng.normal(size=2500) for size in (1, 0.6, 0.3)]
    assert len(fl.spectrum(fl.Trajectories([run[:, None] for run in runs], DT)).modes) == modes


def test_ambient_motion_gives_linear_modes_and_says_so(tmp_path):
    test = ambient(0, [12, 31, 31.9, 80, 170], [0.02, 0.02, 0.024, 0.08, 0.02], channels=6)
    model = fl.identify(test.data, modes="all", uncertainty=True)
    order = sorted(model.modes, key=lambda j: model.spectrum.modes[j].frequency)
    for j, exponent, shape in zip(order, test.exponents, test.shapes, strict=True):
        error = np.sqrt(-exponent.real / 60)  # the least that a minute allows; a faint mode has more
        assert abs(model.spectrum.modes[j].exponent - exponent) < max(4 * error, -0.2 * exponent.real)
        with pytest.warns(fl.FoliationWarning, match="nothing of amplitude"):
            assert likeness(model.shape(0.0, mode=j), shape) > 0.98
    assert "nothing of amplitude" in model.summary.notes[0]
    model.save(tmp_path / "m.npz")
    with pytest.warns(fl.FoliationWarning, match="nothing of amplitude"):
        curve = fl.load(tmp_path / "m.npz").backbone(mode=order[0], confidence=0.999)
    assert (
        np.ptp(curve.frequency) < 1e-9 and (curve.damping_band[0] < 0.02).all() and (curve.damping_band[1] > 0.02).all()
    )


def test_hum_in_ambient_motion_is_no_mode():
    test = ambient(0, [12, 80], 0.02, channels=2)
    test.signals[0] += np.outer(np.sin(2 * np.pi * 50 * DT * np.arange(60_000)), 0.5 * test.signals[0].std(0))
    model = fl.identify(test.data, modes="all")
    np.testing.assert_allclose(sorted(model.spectrum.hertz), [12, 80], rtol=0.01)
    assert "peaks at 50 Hz do not decay" in "".join(model.summary.notes)


def test_identical_channels_are_named_and_make_no_mode():
    test = struck(0, [20, 47, 110], 0.01)
    test.signals = [np.c_[test.signals[0], 3 - 2 * test.signals[0]]]
    with pytest.warns(fl.FoliationWarning, match="'x1' repeats 'x0'"):
        model = fl.identify(test.data, modes="all")
    np.testing.assert_allclose(sorted(model.spectrum.hertz), [20, 47, 110], rtol=2e-4)


@pytest.mark.parametrize("seed", [0, 1])
def test_too_few_samples_for_the_modes_are_refused(seed):
    with pytest.raises(fl.DataError, match="too few samples"):
        fl.identify(struck(seed, 40 * 1.25 ** np.arange(10), 0.005, length=160).data, modes="all")


def beside_a_faint_mode(seed):
    test = struck(seed, [50], 0.01, noise=0.01, length=2000)
    rng = np.random.default_rng(seed)
    faint = exponents([50 + rng.choice([-1, 1]) * rng.uniform(1, 3)], 0.012)
    test.signals[0] += response(faint, np.array([[0.04]]), [np.arange(2000) == 100])
    return test


@pytest.mark.parametrize(
    "make", [lambda seed: struck(seed, [50, 50.4], 0.01, 3, noise=0.03, length=2000), beside_a_faint_mode]
)
def test_bands_cover_the_truth_beside_another_mode_and_stay_above_zero(make):
    covered = []
    widths = []
    for seed in range(12):
        test = make(seed)
        with warnings.catch_warnings(action="ignore"):
            model = fl.identify(test.data, near=test.exponents[0].imag, uncertainty=True)
            curve = model.backbone(confidence=0.95)
        for (low, high), true in ((curve.frequency_band, test.exponents[0].imag), (curve.damping_band, 0.01)):
            covered.append(low[20] < true < high[20])
        assert (curve.damping_band > 0).all()
        widths.append(np.ptp(curve.damping_band[:, 20]))
    assert np.mean(covered) >= 0.9 and np.median(widths) < 0.002


@pytest.mark.parametrize(("seed", "hidden"), [(22, False), (31, True), (56, True)])
def test_bands_allow_that_a_slight_bend_is_a_mode_that_was_missed(seed, hidden):
    test = beside_a_faint_mode(seed)
    with warnings.catch_warnings(action="ignore"):
        curve = fl.identify(test.data, modes="all", uncertainty=True).backbone(confidence=0.95)
    assert (np.ptp(curve.damping_ratio) > 0.002) == hidden
    assert (curve.damping_band[0] < 0.01).all() and (curve.damping_band[1] > 0.01).all()


def test_a_long_record_of_many_channels_takes_bounded_memory():
    test = struck(0, [20, 47, 48, 110], 2e-4, channels=12, length=200_000)
    tracemalloc.start()
    try:
        model = fl.identify(test.data, modes="all")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(model.modes) == 4 and peak < 9 * test.signals[0].nbytes


@given(st.integers(1, 4), st.integers(2, 9), st.lists(st.integers(1, 9000), min_size=1, max_size=3))
def test_the_gram_matrix_is_that_of_all_the_windows(channels, length, lengths):
    runs = [np.random.default_rng(size).standard_normal((channels, size)) for size in lengths]
    expected = np.zeros((channels * length,) * 2)
    for run in (run for run in runs if run.shape[1] >= length):
        windows = np.lib.stride_tricks.sliding_window_view(run.T, (length, channels)).reshape(-1, channels * length)
        expected += windows.T @ windows
    np.testing.assert_allclose(hankel_gram(runs, channels, length), expected, atol=1e-8)


def test_the_gram_matrix_does_not_depend_on_the_threads():
    runs = [np.random.default_rng(0).standard_normal((3, 50_000))]
    grams = []
    for threads in (1, 2):
        with limited(threads):
            grams.append(hankel_gram(runs, 3, 10))
    np.testing.assert_array_equal(*grams)


def test_exponentials_are_found_across_three_decades():
    rates = np.array([-2e-4 + 3e-3j, -1e-3 + 0.05j, -0.05 + 2.5j])
    time = np.arange(40_000)
    amplitudes = np.array([[1, 2j], [0.01j, 0.02], [30, -10]])
    signals = (np.exp(time[:, None] * rates) @ amplitudes).real.T + 1e-5 * np.random.default_rng(0).normal(
        size=(2, 40_000)
    )
    found = exponentials_of([signals], np.zeros(0, complex), Noise.of([signals], np.zeros(2)), 0.3)[0]
    nearest = np.abs(found.exponents - rates[:, None]).argmin(1)
    np.testing.assert_allclose(found.exponents[nearest].real, rates.real, rtol=2e-3)
    np.testing.assert_allclose(found.amplitudes[0, nearest], amplitudes, rtol=5e-3)


def test_gradients_match_finite_differences():
    rng = np.random.default_rng(0)
    rates = np.array([-0.01 + 0.5j, -0.02 + 0.52j])
    shapes = rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3))
    signals = (np.exp(np.arange(600)[:, None] * rates) @ shapes).real.T + 0.3
    modes = [LinearMode(rate, shape, np.ones(1), (600,), np.ones(3)) for rate, shape in zip(rates, shapes, strict=True)]
    unknowns = pairs(np.r_[1e-3, -2e-3j, 1.1 * shapes.ravel() + 0.1]).ravel()
    joint = JointIterate(unknowns, [_Stretch(0, signals, rng.uniform(0.5, 1, 600), modes)])
    free = _Iterate(rates + [1e-3, -2e-3j], np.zeros(0, complex), [signals], np.array([1.0, 2.0, 0.5]))
    for at in (joint, free):
        steps = 1e-7 * np.eye(len(at.unknowns))
        slopes = np.array([at.moved(step).value - at.moved(-step).value for step in steps]) / 4e-7
        assert np.linalg.norm(slopes - at.rough_gradient()) < 0.02 * np.linalg.norm(slopes)


def drummed(periods, seed=0):
    """Twenty nearly regular taps, that many periods of the slowest mode apart."""
    rng = np.random.default_rng(seed)
    gap = 50 * periods
    forces = np.zeros((3, 100 + 20 * gap))
    forces[:, 100 + gap * np.arange(20) + rng.integers(0, gap // 4, 20)] = rng.uniform(0.5, 1, 20)
    signals = response(exponents([20, 55, 110], [0.08, 0.04, 0.03]), THREE_SHAPES, forces)
    return fl.Trajectories(signals + 0.002 * rng.standard_normal(signals.shape), DT)


THREE_SHAPES = np.array([[1, 0.5, 0.2], [0.6, -0.4, -0.9], [0.5, -1, 0.7]])


@pytest.mark.parametrize("periods", [4, 6])
def test_the_rhythm_of_hits_is_no_slow_mode(periods):
    model = fl.identify(drummed(periods), modes="all")
    true = exponents([20, 55, 110], [0.08, 0.04, 0.03])
    found = np.array(sorted((mode.exponent for mode in model.spectrum.modes), key=abs))
    np.testing.assert_allclose(found, true, rtol=5e-3)
    assert not model.summary.warnings and not any("ambient" in note for note in model.summary.notes)


def test_hits_too_fast_for_decays_are_named():
    with pytest.warns(fl.FoliationWarning, match="hits follow each other too fast"):
        fl.identify(drummed(2), modes="all")


def test_ambient_forces_that_fade_are_no_decay():
    rng = np.random.default_rng(0)
    rates = exponents([20, 55, 110], [0.02, 0.02, 0.01])
    forces = rng.standard_normal((3, 30_000)) * np.exp(-np.linspace(0, 3, 30_000))
    signals = response(rates, THREE_SHAPES, forces) + 0.002 * rng.standard_normal((30_000, 3))
    model = fl.identify(fl.Trajectories(signals, DT), modes="all")
    np.testing.assert_allclose(np.sort(model.spectrum.hertz), [20, 55, 110], rtol=0.02)
    assert any("ambient" in note for note in model.summary.notes)


def test_a_short_record_does_not_take_a_mode_for_a_tone_silently():
    time = np.arange(400) * DT
    rng = np.random.default_rng(0)
    rates = exponents([61, 143, 251], [0.02, 0.01, 1e-4])
    signal = np.exp(np.outer(time, rates)).real.sum(1) + 0.003 * rng.standard_normal(400)
    with pytest.warns(fl.FoliationWarning, match="too few samples to tell a steady tone at 251"):
        fl.identify(fl.Trajectories(signal, DT), modes="all")


def test_a_joint_fit_that_overflows_costs_no_mode(monkeypatch):
    fit_together = sweeps.fit_together
    spoilt = []

    def overflowing_once(*arguments):
        moved, inflations = fit_together(*arguments)
        if not spoilt:
            spoilt.append(moved[0])
            moved[0].gains[:] = np.nan
        return moved, inflations

    monkeypatch.setattr(sweeps, "fit_together", overflowing_once)
    time = np.arange(4000) / 1000
    signal = sum(np.exp(-rate * time) * np.sin(2 * np.pi * hertz * time) for rate, hertz in ((1.5, 40), (1.6, 40.8)))
    data = fl.Trajectories(signal + 1e-3 * np.random.default_rng(0).standard_normal(4000), 0.001)
    np.testing.assert_allclose(np.sort(fl.spectrum(data).hertz), [40, 40.8], rtol=1e-3)
    assert spoilt


def test_a_mode_survives_a_failed_refit_if_the_signals_still_hold_it(monkeypatch):
    """On real structures, a hidden neighbour can spoil the last refit and swell the residuals in the mode's band."""
    refit = Modes._with_a_law
    errors_of = Remainder.errors_of
    spoilt = []

    def failing_at_last(self, number, taken, inflation, simple):
        if simple:
            return refit(self, number, taken, inflation, simple)
        spoilt.append(number)
        return None

    monkeypatch.setattr(Modes, "_with_a_law", failing_at_last)
    monkeypatch.setattr(Remainder, "errors_of", lambda self, mode: (1.0, 0.0) if spoilt else errors_of(self, mode))
    time = np.arange(4000) / 1000
    signal = sum(np.exp(-rate * time) * np.sin(2 * np.pi * hertz * time) for rate, hertz in ((1.5, 40), (1.6, 93)))
    data = fl.Trajectories(signal + 1e-3 * np.random.default_rng(0).standard_normal(4000), 0.001)
    np.testing.assert_allclose(np.sort(fl.spectrum(data).hertz), [40, 93], rtol=1e-3)
    assert spoilt
