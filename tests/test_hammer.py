"""Hammer tests of two masses with strong or hidden nonlinearities, against direct integration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import shaker

import foliations as fl
from foliations._data.trajectories import dataset_of
from foliations._linear.spectrum import Mode, Spectrum
from foliations._methods.driven.listing import lost_peak
from foliations._methods.driven.modes import missing_peak
from foliations._methods.driven.search import Search
from foliations._methods.driven.simulation import Simulation
from foliations._methods.driven.start import plain_sample
from foliations._progress import Progress
from foliations._records.excitation import read_excitation
from foliations._solver.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning")
DT = 0.4
FREQUENCIES = [1.0, np.sqrt(3)]
LEVELS = (1.6, 1.1, 0.6, 1.4)


def hit(size):
    return lambda time: size * np.exp(-(((time - 24) / 0.5) ** 2))


def struck(levels, samples, seed=0, draught=0.0, **options):
    """Noisy positions and measured hits. The `draught` is a random force that is not measured."""

    def run(level):
        return shaker.shake(lambda time: hit(level)(time) + draught * shaker.noise(seed, 1.0)(time), samples, **options)

    clean = [run(level)[0][:, :2] for level in levels]
    rng = np.random.default_rng(seed)
    signals = [y + 0.01 * np.vstack(clean).std(0) * rng.standard_normal(y.shape) for y in clean]
    return signals, [hit(level)(DT * np.arange(samples)) for level in levels]


def frequencies(model):
    return sorted(abs(mode.exponent) for mode in model.spectrum.modes if not mode.artefact)


def error_at_another_level(model, samples, **options):
    x, u = shaker.shake(hit(1.12), samples, **options)
    return np.std(model.forecast([], samples - 3, inputs=u) - x[:-3, :2]) / x[:, :2].std()


@pytest.mark.parametrize("element", [{"drag": 0.6}, {"friction": 0.006}], ids=["drag", "friction"])
def test_damping_that_changes_with_amplitude_makes_no_second_mode(element):
    options = {"damping": 0.02, "cubic": 0.0, **element}
    signals, forces = struck(LEVELS, 1500, **options)
    model = fl.identify(fl.Trajectories(signals, DT, inputs=forces))
    assert frequencies(model) == pytest.approx(FREQUENCIES, rel=5e-3)
    assert error_at_another_level(model, 750, **options) < 0.005


@pytest.mark.parametrize("seed", range(2))
def test_one_long_decay_in_a_draught_gets_a_spring_and_no_twin_modes(seed):
    options = {"damping": 0.003, "cubic": 0.05}
    signals, forces = struck(LEVELS[:1], 9000, seed, draught=0.001, **options)
    model = fl.identify(fl.Trajectories(signals, DT, inputs=forces))
    assert frequencies(model) == pytest.approx(FREQUENCIES, rel=2e-3)
    assert model.summary.map_order > 1


def accelerations(force, samples, noise=0.005, **options):
    x, u = shaker.shake(force, samples, cubic=0.0, **options)
    return x[:, 4:] + noise * x[:, 4:].std(0) * np.random.default_rng(samples).standard_normal((samples, 2)), u


@pytest.mark.parametrize("noise", [0.003, 0.01])
def test_errors_in_the_force_of_each_hit_make_no_nonlinear_force(noise):
    runs = [accelerations(hit(level), 2000 + k) for k, level in enumerate((1.6, 1.0, 0.5))]
    rng = np.random.default_rng(0)
    forces = [u + noise * 1.6 * rng.standard_normal(u.shape) for _, u in runs]
    model = fl.identify(fl.Trajectories([y for y, _ in runs], DT, inputs=forces))
    assert model.summary.map_order == 1 and frequencies(model) == pytest.approx(FREQUENCIES, rel=1e-3)
    true, u = accelerations(hit(1.2), 1000, noise=0.0)
    assert np.std(model.forecast([], 997, inputs=u) - true[:-3]) < 3 * noise * true.std()


@pytest.mark.parametrize("units", [[1.0, 1.0], [1e4, 1e-3]])
def test_a_hammer_beside_a_shaker_loses_its_noise_and_the_shaker_nothing(units):
    y, u = accelerations(lambda time: np.c_[hit(1.6)(time), shaker.noise(0, 0.01)(time)], 30_000)
    measured = u + [0.003, 0.0] * np.random.default_rng(0).standard_normal(u.shape)
    model = fl.identify(fl.Trajectories(y, DT, inputs=measured * units))
    assert model.summary.map_order == 1 and model.summary.forecast_error < 0.02


@pytest.mark.parametrize("background", [0.005, 0.05])
def test_a_low_force_between_hits_is_kept_if_it_moves_the_structure(background):
    y, u = accelerations(lambda time: hit(1.6)(time) + shaker.noise(0, background)(time), 6000)
    model = fl.identify(fl.Trajectories(y, DT, inputs=u))
    assert frequencies(model) == pytest.approx(FREQUENCIES, rel=1e-3)
    assert np.std(model.forecast([], 5997, inputs=u)[100:] - y[100:-3]) < 0.006 * y.std()


def test_a_long_quiet_tail_draws_no_warning_from_the_fit_or_its_own_forecast():
    y, u = accelerations(hit(1.6), 16_384, noise=0.03, damping=0.08)
    model = fl.identify(fl.Trajectories(y, DT, inputs=u))
    assert np.std(model.forecast([], 16_000, inputs=u[:16_003]) - y[:16_000]) < 0.035 * y.std()


@pytest.mark.parametrize("levels, noted", [(LEVELS[:1], True), (LEVELS, False)])
def test_a_nonlinear_force_from_one_hit_gets_a_note(levels, noted):
    signals, forces = struck(levels, 1500, damping=0.02)
    notes = fl.identify(fl.Trajectories(signals, DT, inputs=forces)).summary.notes
    assert any(note.startswith("One hit") for note in notes) == noted


@pytest.mark.filterwarnings("ignore::foliations.FoliationWarning")
@pytest.mark.parametrize("order, noted", [(1, True), (None, False)])
def test_linear_modes_that_mimic_a_nonlinear_one_are_named(order, noted):
    signals, forces = struck(LEVELS[:1], 1500, damping=0.02)
    model = fl.identify(fl.Trajectories(signals, DT, inputs=forces), order=order)
    assert (len(frequencies(model)) > 2) == noted
    assert any("close and alike in shape" in note for note in model.summary.notes) == noted


def test_a_resonance_that_is_no_mode_at_rest_is_named():
    data = dataset_of(fl.Trajectories(np.ones((9, 1)), DT, inputs=np.ones(9)))
    modes = [Mode(complex(-0.02, frequency), 2, "") for frequency in FREQUENCIES]
    linear = search().plain.at.model
    assert not lost_peak(linear, Spectrum(tuple(modes), DT), data)
    (note,) = lost_peak(linear, Spectrum(tuple(modes[1:]), DT), data)
    assert "near 0.159 Hz" in note


@cache
def search():
    signals, forces = struck(LEVELS, 1500, damping=0.02)
    excitation = read_excitation(dataset_of(fl.Trajectories(signals, DT, inputs=forces)))
    return Search(plain_sample(excitation.sample, excitation.at_rest), None, Monitor(Progress(False), None))


def test_the_score_of_a_hit_takes_nothing_from_the_fitted_starts():
    best = search().nonlinear
    at = best.at
    moved = Simulation(at.model, at.loss, at.starts + 3.0)
    assert search().stages.tried(replace(best.solved, at=moved), 0).score == pytest.approx(best.score, abs=1e-9)


def test_a_model_runs_away_if_it_leaves_its_fit_and_not_if_its_force_levels_off():
    at = search().nonlinear.at
    levelled = replace(at.model, reach=at.model.reach / 100, forces=0 * at.model.forces)
    assert not search()._runs_away(Simulation(levelled, at.loss, at.starts))
    growing = replace(at.model, step=1.02 * at.model.step)
    assert search()._runs_away(Simulation(growing, at.loss, at.starts, (at.points, at.residual)))


def test_a_missing_peak_comes_back_alone():
    signals, forces = struck(LEVELS, 1500, damping=0.02, cubic=0.0)
    excitation = read_excitation(dataset_of(fl.Trajectories(signals, DT, inputs=forces)))
    linear = Search(plain_sample(excitation.sample, excitation.at_rest), 1, Monitor(Progress(False), None))
    one_mode = linear._started(linear._poles.without(int(np.angle(linear._poles.poles).argmax())))
    angles = np.angle(missing_peak(one_mode.at).model.multipliers)
    assert np.sort(np.abs(angles)) / DT == pytest.approx(np.repeat(FREQUENCIES, 2), rel=5e-3)
