"""Tests with measured inputs on structures of many modes, and the blemishes that such tests have."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import shaker
from scipy.signal import butter, cheby1, lfilter, sosfilt
from structures import DT, exponents, likeness

import foliations as fl
from foliations._data.trajectories import dataset_of
from foliations._identify.judge import judge
from foliations._identify.recording import Recording
from foliations._linear.selection import Selection
from foliations._methods.driven.assemble import about_rest
from foliations._methods.driven.chance import _peakedness
from foliations._methods.driven.rest import pole_errors
from foliations._methods.driven.simulation import Simulation
from foliations._methods.driven.steps import Driven
from foliations._methods.request import Options, Request
from foliations._progress import Progress
from foliations._records.excitation import read_excitation
from foliations._report.pictures import measured_response
from foliations._solver.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning")
HERTZ = [23, 51, 52.2, 96, 150, 204]
RATIOS = [0.01, 0.012, 0.015, 0.08, 0.01, 0.02]


def structure(hertz, ratios, channels, inputs, seed=0):
    rng = np.random.default_rng(seed)
    shapes = rng.normal(size=(len(hertz), channels))
    drives = rng.normal(size=(len(hertz), inputs))
    return np.exp(DT * exponents(hertz, ratios)), shapes, drives


def respond(poles, shapes, drives, u):
    modal = [lfilter([0, 1], [1, -pole], u @ drive).imag for pole, drive in zip(poles, drives, strict=True)]
    return np.transpose(modal) @ shapes


def noisy(y, share=2e-3):
    return y + share * y.std(0) * np.random.default_rng(7).standard_normal(y.shape)


def random_force(seed, length, inputs=1):
    return sosfilt(butter(6, 0.6, output="sos"), np.random.default_rng(seed).standard_normal((length, inputs)), axis=0)


def found_exponents(model):
    return np.array(sorted((model.spectrum.modes[j].exponent for j in model.modes), key=lambda e: e.imag))


def oscillator(u, cubic=0.05):
    y = np.zeros(len(u))
    for k in range(2, len(u)):
        y[k] = 1.6 * y[k - 1] - 0.95 * y[k - 2] - cubic * y[k - 1] ** 3 + 0.1 * u[k - 1, 0]
    return y[:, None]


POLE = np.roots([1, -1.6, 0.95])[0]


@cache
def plate():
    system = structure(HERTZ, RATIOS, 5, 2)
    u = random_force(0, 6000, 2)
    return system, fl.identify(fl.Trajectories(noisy(respond(*system, u)), DT, inputs=u))


def test_a_linear_structure_gets_a_linear_model_with_every_mode():
    (_, shapes, _), model = plate()
    np.testing.assert_allclose(found_exponents(model), exponents(HERTZ, RATIOS), rtol=2e-4)
    assert model.summary.map_order == 1 and model.summary.forecast_error < 3e-3
    for j, shape in zip(np.argsort(model.spectrum.hertz), shapes, strict=True):
        assert likeness(model.shape(0, mode=j), shape) > 0.999
        assert np.ptp(model.backbone(mode=j).damping_ratio) < 1e-9


def test_the_frequency_response_is_the_closed_form():
    ((poles, shapes, drives), model) = plate()
    rates = 2 * np.pi * np.linspace(5, 250, 200)
    turn = np.exp(1j * rates * DT)[:, None]
    true = np.einsum("fm,mc,mi->fci", (1 / (turn - poles) - 1 / (turn - poles.conj())) / 2j, shapes, drives)
    found = model.frequency_response(rates)
    assert found.shape == (200, 5, 2) and np.abs(found - true).max() < 1e-3 * np.abs(true).max()
    mode = int(np.argmin(model.spectrum.hertz))
    curve = model.response([0.03, 0.0], mode=mode, channel=1)
    linear = 0.03 * model.frequency_response(curve.frequency)[:, 1, 0]
    np.testing.assert_allclose(np.sqrt(2) * curve.amplitude * np.exp(1j * curve.phase), linear, rtol=1e-3)
    assert curve.stable.all() and not len(curve.jumps)


def test_the_report_s_measured_response_is_the_model_s_on_a_linear_structure():
    (system, model) = plate()
    u = 30 * random_force(3, 20_000, 2)
    rates, measured = measured_response(dataset_of(fl.Trajectories(respond(*system, u), DT, inputs=u)), 2)
    ratios = measured / model.frequency_response(rates / DT)[:, 2]
    assert np.isnan(measured[rates > 2.8]).all() and np.median(np.abs(ratios[rates < 1.8] - 1)) < 0.05


def test_the_frequency_response_refuses_what_it_cannot_know(free_model):
    with pytest.raises(fl.DataError, match="has no inputs"):
        free_model.frequency_response([1.0])
    with pytest.raises(fl.DataError, match="samples show nothing above"):
        plate()[1].frequency_response([4 / DT])


def test_sixty_four_states():
    hertz = np.linspace(15, 280, 32)
    system = structure(hertz, np.full(32, 0.01), 8, 2)
    u = np.random.default_rng(0).standard_normal((4000, 2))
    model = fl.identify(fl.Trajectories(noisy(respond(*system, u)), DT, inputs=u))
    np.testing.assert_allclose(found_exponents(model), exponents(hertz, np.full(32, 0.01)), rtol=1e-4)


def test_hits_at_the_start_of_each_run_show_how_the_force_enters():
    system = structure([23, 51, 96], [0.003, 0.002, 0.002], 2, 1)
    forces = np.zeros((3, 2000, 1))
    forces[:, 4:7, 0] = np.outer([1.0, 0.6, 1.3], [0.5, 1.0, 0.5])
    model = fl.identify(fl.Trajectories([noisy(respond(*system, u), 0.01) for u in forces], DT, inputs=list(forces)))
    u = 0.05 * random_force(1, 1000)
    true = respond(*system, u)
    assert np.std(model.forecast([], 1000, inputs=u) - true) < 0.01 * true.std()


def test_short_runs_after_early_hits_gain_no_slow_poles():
    system = structure([9, 23, 51, 96], [0.008, 0.003, 0.002, 0.002], 4, 2)
    forces = np.zeros((12, 220, 2))
    for k, force in enumerate(forces):
        force[4:7, k % 2] = (1 + k / 10) * np.array([0.5, 1.0, 0.5])
    runs = np.split(noisy(np.vstack([respond(*system, u) for u in forces])), len(forces))
    model = fl.identify(fl.Trajectories(runs, DT, inputs=list(forces)))
    assert model.summary.notes[0].startswith("The model has 8 states and no nonlinear force")
    u = 0.05 * random_force(1, 1000, 2)
    true = respond(*system, u)
    assert np.std(model.forecast([], 1000, inputs=u) - true) < 0.003 * true.std()


@pytest.mark.parametrize("kind", ["drag", "saturation"])
def test_a_nonlinearity_whose_residuals_ring_is_found(kind):
    def response(u):
        y = np.zeros(len(u))
        push = np.tanh(2 * u[:, 0]) if kind == "saturation" else u[:, 0]
        for k in range(2, len(u)):
            speed = y[k - 1] - y[k - 2]
            y[k] = 1.92 * y[k - 1] - 0.985 * y[k - 2] - (kind == "drag") * 0.3 * abs(speed) * speed + 0.1 * push[k - 1]
        return y[:, None]

    u = random_force(0, 3000)
    model = fl.identify(fl.Trajectories(noisy(response(u), 0.01), 1.0, inputs=u))
    other = 0.8 * random_force(1, 1000)
    assert np.std(model.forecast([], 1000, inputs=other) - response(other)) < 0.02 * response(other).std()


def test_a_load_cell_s_offset_is_where_a_hammer_is_idle():
    hit = np.zeros((3000, 1))
    hit[100:103, 0] = 0.5, 1.0, 0.5
    measured = hit + 0.002 + 0.003 * np.random.default_rng(2).standard_normal(hit.shape)
    y = noisy(respond(*structure([10, 27], [0.02, 0.01], 2, 1), hit))
    idle = read_excitation(dataset_of(fl.Trajectories(y, DT, inputs=measured))).idle
    assert idle == pytest.approx([0.002], abs=2e-4)


@pytest.mark.parametrize("seed", range(4))
def test_noise_on_the_force_makes_no_nonlinear_force(seed):
    u = random_force(seed, 2500)
    y = noisy(respond(*structure([23, 110], [0.02, 0.007], 4, 1), u))
    model = fl.identify(fl.Trajectories(y, DT, inputs=u + 0.05 * np.random.default_rng(9).standard_normal(u.shape)))
    assert model.summary.map_order == 1 and len(model.modes) == 2


@pytest.mark.parametrize(("pole", "copies"), [(0.0, 1), (0.9, 1), (0.0, 3), (0.8, 2)])
def test_the_peakedness_of_residuals_is_the_sum_of_their_squared_correlations(pole, copies):
    residual = lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal((20_000, 1)), axis=0)
    assert _peakedness(np.tile(residual, copies)) == pytest.approx(copies * (1 + pole**2) / (1 - pole**2), rel=0.15)


@pytest.mark.parametrize("first", [0, 100])
def test_the_noise_of_a_hammer_makes_no_nonlinear_force(first):
    system = structure([10, 27], [0.02, 0.01], 2, 1)
    hit = np.zeros((3000, 1))
    hit[first : first + 3, 0] = 0.5, 1.0, 0.5
    measured = hit + 0.003 * np.random.default_rng(2).standard_normal(hit.shape)
    model = fl.identify(fl.Trajectories(noisy(respond(*system, hit), 0.005), DT, inputs=measured))
    true = respond(*system, hit / 2)
    assert model.summary.map_order == 1 and np.std(model.forecast([], 3000, inputs=hit / 2) - true) < 0.02 * true.std()


def test_a_hit_whose_start_was_missed_is_refused():
    system = structure([10, 27], [0.02, 0.01], 2, 1)
    hit = np.zeros((3000, 1))
    hit[:12] = np.hanning(12)[:, None]
    with pytest.raises(fl.DataError, match="pre-trigger"):
        fl.identify(fl.Trajectories(noisy(respond(*system, hit))[9:], DT, inputs=hit[9:]))


@pytest.mark.parametrize("delay", [-15, 40])
def test_long_delays_make_no_modes(delay):
    system = structure([10, 27], [0.02, 0.01], 2, 1)
    u = random_force(0, 4000)
    data = fl.Trajectories(noisy(respond(*system, u))[50:-50], DT, inputs=np.roll(u, -delay, 0)[50:-50])
    np.testing.assert_allclose(found_exponents(fl.identify(data)), exponents([10, 27], [0.02, 0.01]), rtol=1e-3)


def test_a_large_drift_is_only_a_note():
    system = structure([10, 27], [0.02, 0.01], 2, 1)
    u = random_force(0, 4000)
    y = noisy(respond(*system, u))
    model = fl.identify(fl.Trajectories(y + y.std() * np.linspace(0, 5, 4000)[:, None], DT, inputs=u))
    np.testing.assert_allclose(found_exponents(model), exponents([10, 27], [0.02, 0.01]), rtol=1e-3)
    assert "drift" in " ".join(model.summary.notes)


def test_too_low_an_order_is_named():
    u = random_force(0, 3000)
    with pytest.warns(fl.FoliationWarning, match="more than order 1 can follow"):
        fl.identify(fl.Trajectories(noisy(oscillator(u)), 1.0, inputs=u), order=1)


def test_offsets_and_drift_are_no_modes():
    forces = [random_force(k, 3000) for k in range(3)]
    time = np.linspace(0, 1, 3000)[:, None]
    runs = [noisy(oscillator(u)) + k - (k - 1) * time**2 for k, u in enumerate(forces)]
    model = fl.identify(fl.Trajectories(runs, 1.0, inputs=forces))
    assert len(model.modes) == 1 and model.spectrum.multipliers[0] == pytest.approx(POLE, abs=2e-4)
    u = random_force(9, 600)
    y = oscillator(u) + 3.0
    assert np.abs(model.forecast(y[:100], 500, inputs=u) - y[100:])[:-3].max() < 0.01 * y.std()


def test_an_output_that_integrates():
    def stage(u):
        return np.cumsum(0.02 * u, 0) + oscillator(u, 0.0)

    u = random_force(0, 5000)
    other = random_force(1, 2000)
    model = fl.identify(fl.Trajectories(noisy(stage(u)), 1.0, inputs=u))
    y = stage(other)
    assert model.backbone([0.0]).frequency[0] == pytest.approx(np.angle(POLE), rel=1e-3)
    assert np.std(model.forecast(y[:100], 1900, inputs=other) - y[100:]) < 0.02 * y.std()


@pytest.mark.parametrize(
    ("runs", "length", "cubic", "noise"), [(1, 6000, 0.0, 0.1), (3, 3000, 0.05, 0.01), (1, 140_000, 0.0, 0.01)]
)
def test_an_output_that_integrates_under_noise_gains_no_drift(runs, length, cubic, noise):
    """A drift of the sensor would fit the runs as well, and leave the model with a wrong one of its own."""

    def stage(u):
        return np.cumsum(0.02 * u, 0) + oscillator(u, cubic)

    forces = [random_force(seed, length) for seed in range(runs)]
    signals = [noisy(stage(u), noise) + k for k, u in enumerate(forces)]
    model = fl.identify(fl.Trajectories(signals, 1.0, inputs=forces))
    other = random_force(9, 2003)
    miss = model.forecast([], 2000, inputs=other) - stage(other)[:2000]
    assert miss.std() < 0.02 * stage(other).std() and "integrates" in " ".join(model.summary.notes)
    assert np.min(signals) < miss.mean() < np.max(signals)


def test_a_slow_pole_is_not_taken_for_an_integrator():
    u = random_force(0, 6000)
    y = lfilter([0, 0.03], [1, -0.998], u, axis=0) + oscillator(u, 0.0)
    model = fl.identify(fl.Trajectories(noisy(y, 0.02), 1.0, inputs=u))
    assert model.spectrum.multipliers[0] == pytest.approx(0.998, abs=1e-4)


def test_inputs_may_run_on_for_three_samples_whatever_the_delay():
    u = random_force(0, 3000)
    model = fl.identify(fl.Trajectories(noisy(oscillator(np.roll(u, 12, 0), 0.0)), 1.0, inputs=u))
    assert np.array_equal(model.forecast([], 500, inputs=u[:503]), model.forecast([], 500, inputs=u[:500]))


def test_modes_are_those_about_the_operating_point():
    u = 8.0 + 0.5 * random_force(0, 4000)
    y = oscillator(np.vstack([np.full((500, 1), 8.0), u]))[500:]
    model = fl.identify(fl.Trajectories(noisy(y, 1e-3), 1.0, inputs=u))
    rest = max(np.roots([0.05, 0, 0.35, -0.1 * np.median(u)]).real)
    assert model.spectrum.multipliers[0] == pytest.approx(np.roots([1, 0.15 * rest**2 - 1.6, 0.95])[0], abs=1e-3)
    assert model.torus()[0] == pytest.approx(rest, abs=1e-3) and "operating point" in " ".join(model.summary.notes)


def test_two_real_poles_are_two_modes_with_shapes():
    u = random_force(0, 3000)
    y = lfilter([0, 0.01], np.poly([0.9, 0.9]), u, axis=0)
    model = fl.identify(fl.Trajectories(noisy(y), 1.0, inputs=u))
    assert [model.spectrum.modes[j].dimension for j in model.modes] == [1, 1] and model.shape(
        0, mode=1
    ) == pytest.approx(1.0)
    assert np.prod(model.spectrum.multipliers[:2]) == pytest.approx(0.81, abs=2e-3)
    with pytest.raises(fl.DataError, match="does not oscillate"):
        model.backbone()


@pytest.mark.parametrize(("noise", "listed"), [(1e-3, [0.8, 0.9]), (0.4, None)])
def test_poles_without_a_peak_are_listed_only_if_the_data_place_them(noise, listed):
    u = random_force(0, 3000)
    y = lfilter([0, 0.02], np.poly([0.8, 0.9]), u, axis=0)
    model = fl.identify(fl.Trajectories(noisy(y, noise), 1.0, inputs=u))
    assert ("standard error" in " ".join(model.summary.notes)) == (listed is None)
    if listed:
        assert np.sort(model.spectrum.multipliers[list(model.modes)].real) == pytest.approx(listed, abs=1e-3)


def test_a_pole_s_standard_error_is_its_scatter_under_other_noise():
    """The cubic spring is loaded, so the pole also moves with the state of rest."""
    u = 8.0 + 0.5 * random_force(0, 1500)
    y = oscillator(np.vstack([np.full((500, 1), 8.0), u]))[500:]
    request = Request(Selection(), Options(order=3), Monitor(Progress(False), None))
    fit = Driven(dataset_of(fl.Trajectories(noisy(y), 1.0, inputs=u)), request)
    solved = fit._search.finished(fit._search.nonlinear)
    at = solved.at
    rng = np.random.default_rng(0)
    found = []
    for _ in range(40):
        other = at.loss.sample.with_baseline(at.residual - rng.permutation(at.residual))
        again = fit._search.stages.improved(Simulation(at.model, replace(at.loss, sample=other), at.starts), 3, 1e-6)
        found.append(about_rest(again.at.model, at, fit._excitation, fit._sums).values[0])
    assert np.std(found) == pytest.approx(pole_errors(solved, fit._excitation)[1][0], rel=0.3)


def test_a_sensor_s_filter_is_no_mode():
    u = random_force(0, 4000)
    y = lfilter([0.6], [1, -0.4], oscillator(u, 0.0), axis=0)
    model = fl.identify(fl.Trajectories(noisy(y, 1e-4), 1.0, inputs=u))
    assert len(model.modes) == 1 and model.summary.forecast_error < 3e-4


def test_a_forecast_from_a_history_does_not_depend_on_a_channel_s_unit():
    u = random_force(0, 3000)
    y = noisy(respond(*structure([23, 51, 96], [0.01, 0.02, 0.01], 2, 1), u), 0.05)
    paths = []
    for units in ([1.0, 1.0], [1e-6, 1e3]):
        model = fl.identify(fl.Trajectories(y * units, DT, inputs=u))
        paths.append(model.forecast(y[500:540] * units, 200, inputs=u[500:743]) / units)
    np.testing.assert_allclose(*paths, atol=1e-5 * y.std())


@pytest.mark.parametrize("units", [[1.0, 1.0], [1e-6, 1e3], [1e3, 1e-6]])
def test_a_history_with_a_foreign_channel_is_doubted_in_any_unit(units):
    u = random_force(0, 3000)
    y = noisy(respond(*structure([23, 51], [0.01, 0.02], 2, 1), u)) * units
    model = fl.identify(fl.Trajectories(y, DT, inputs=u))
    history = y[500:700].copy()
    history[:, 0] += 3 * y[:, 0].std() * np.sin(0.55 * np.arange(200))
    with pytest.warns(fl.FoliationWarning, match="No orbit of the model explains history"):
        model.forecast(history, 20, inputs=u[500:723])


def test_units_and_rounding_change_nothing():
    u = random_force(0, 3000)
    other = random_force(1, 300)
    y = noisy(oscillator(u))
    paths = []
    for gain, force, kind in ((1.0, 1.0, float), (1e6, 1e-5, float), (1.0, 1.0, np.float32)):
        model = fl.identify(fl.Trajectories((gain * y).astype(kind), 1.0, inputs=(force * u).astype(kind)))
        paths.append(model.forecast([], 300, inputs=force * other) / gain)
    assert np.ptp(paths, axis=0).max() < 1e-4 * y.std()


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_the_filters_around_a_saturation_are_found_whatever_the_rounding(kind):
    before = butter(3, 0.17)
    after = cheby1(2, 0.5, 0.2)
    u = lfilter(*butter(6, 0.4), np.random.default_rng(1).standard_normal((8000, 1)), axis=0)
    clean = lfilter(*after, np.tanh(2.5 * lfilter(*before, u, axis=0)), axis=0)
    model = fl.identify(fl.Trajectories(noisy(clean, 2e-3).astype(kind), 1.0, inputs=u.astype(kind)))
    poles = np.r_[np.roots(before[1]), np.roots(after[1])]
    listed = np.exp([mode.exponent for mode in model.spectrum.modes if not mode.artefact])
    np.testing.assert_allclose(np.sort_complex(listed), np.sort_complex(poles[poles.imag >= 0]), atol=0.01)
    assert np.std(model.forecast([], len(u), inputs=u)[:-3] - clean[:-3]) < 1e-3 * clean.std()


def test_a_sweep_through_a_jump():
    rates = np.linspace(0.45, 0.9, 6000)
    forces = [0.8 * np.sin(np.cumsum(own))[:, None] for own in (rates, rates[::-1])]
    model = fl.identify(fl.Trajectories([noisy(oscillator(u)) for u in forces], 1.0, inputs=forces))
    assert len(model.modes) == 1 and model.spectrum.multipliers[0] == pytest.approx(POLE, abs=1e-3)
    assert model.summary.forecast_error < 0.01 and len(model.response(0.7).jumps) == 2


def test_rounding_does_not_steer_a_fit_that_a_sweep_leaves_underdetermined():
    x, u = shaker.shake(
        lambda time: 0.03 * np.sin(0.6 * time + 0.75 * time**2 / time[-1]), 5000, damping=0.01, cubic=0.1
    )
    y = noisy(x[:, 4:], 0.01)
    models = [fl.identify(fl.Trajectories(y.astype(kind), 0.4, inputs=u)) for kind in (float, np.float32)]
    paths = [model.forecast([], 2000, inputs=0.08 * random_force(0, 2000)) for model in models]
    assert np.std(paths[0] - paths[1]) < 1e-5 * paths[0].std()


@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_finds_a_cubic_spring_that_holds_under_random_force(seed):
    poles, shapes, drives = structure([50, 81, 113, 163], [0.005, 0.01, 0.008, 0.01], 4, 1, seed)
    reach = np.array([1.0, 0.3, -0.4, 0.2])

    def with_spring(u):
        modal = np.zeros((len(u) + 1, len(poles)), complex)
        for k, force in enumerate(u[:, 0]):
            spring = 0.02 * (reach @ modal[k].imag) ** 3
            modal[k + 1] = poles * (modal[k] + force * np.sign(drives[:, 0]) - spring * reach)
        return modal[:-1].imag @ (shapes * np.array([1, 2, 3, 4])[:, None])

    sweep = 0.007 * np.sin(np.cumsum(np.geomspace(0.2, 1.2, 8000)))[:, None]
    model = fl.identify(fl.Trajectories(noisy(with_spring(sweep), 0.01), DT, inputs=sweep))
    u = 0.02 * random_force(1, 2000)
    true = with_spring(u)
    assert np.std(model.forecast([], 2000, inputs=u) - true) < 0.04 * true.std()


def test_the_backbone_is_the_model_s_own_free_decay():
    from scipy.signal import hilbert

    u = random_force(0, 3000)
    model = fl.identify(fl.Trajectories(noisy(oscillator(u)), 1.0, inputs=u), order=3)
    start = model.decode(np.array([0.9, 0.0]))
    assert model.summary.map_order == 3 and start.shape == (1,)
    z = np.array([0.9, 0.0])
    path = []
    for _ in range(400):
        path.append(model.decode(z) - model.torus())
        z = model.advance(z)
    np.testing.assert_allclose(model.encode(np.array(path) + model.torus()), [0.9, 0.0], atol=1e-8)
    logs = np.log(hilbert(np.ravel(path), 4000)[20:70])
    time = np.arange(len(logs))
    size, angle = (np.polynomial.Polynomial.fit(time, part, 3) for part in (logs.real, np.unwrap(logs.imag)))
    curve = model.backbone(np.exp(size(time[15:35])) / np.sqrt(2))
    np.testing.assert_allclose(curve.frequency, angle.deriv()(time[15:35]), rtol=2e-3)
    np.testing.assert_allclose(curve.decay_rate, -size.deriv()(time[15:35]), rtol=0.03)


def test_inputs_that_move_together_are_named():
    u = random_force(0, 2000, 2)
    with pytest.raises(fl.DataError, match="'u0', 'u2' move together"):
        fl.identify(fl.Trajectories(oscillator(u), 1.0, inputs=np.c_[u, -2 * u[:, 0]]))


def test_a_rough_linear_start_gains_no_nonlinear_force():
    u = sosfilt(butter(6, 0.3, output="sos"), np.random.default_rng(0).standard_normal(10_000))
    poles = np.exp(DT * exponents([20, 57, 104], [0.01, 0.008, 0.012]))
    y = sum(lfilter([0, 1], np.poly([pole, pole.conjugate()]).real, u) * pole.imag for pole in poles)
    model = fl.identify(fl.Trajectories(noisy(y, 0.01), DT, inputs=u))
    assert model.summary.map_order == 1 and len(model.modes) == 3


def test_both_candidates_are_judged_on_the_same_samples_that_the_search_has_not_seen():
    u = random_force(3, 3000)
    y = noisy(oscillator(u))
    request = Request(Selection(), Options(), Monitor(Progress(False), None))
    fit = Driven(dataset_of(fl.Trajectories(y, DT, inputs=u)), request)
    linear = fit.linear()
    feedback = fit.nonlinear()
    (run,) = linear.held_out
    shown = np.isfinite(run.signals[:, 0])
    assert feedback.held_out is linear.held_out and 0.15 < shown.mean() < 0.25
    np.testing.assert_allclose(np.c_[run.signals, run.inputs][shown], np.c_[y, u][shown], atol=1e-12)
    errors = [judge(candidate, Recording(fit._data)).held.error for candidate in (linear, feedback)]
    assert errors[1] < 0.01 and errors[0] > 0.05


def test_a_weak_distortion_of_the_input_is_found_under_loud_noise():
    u = np.random.default_rng(0).standard_normal((20_000, 1))
    clean = respond(*structure([20, 57, 104], [0.01, 0.008, 0.012], 1, 1), u + 0.1 * u**2)
    model = fl.identify(fl.Trajectories(noisy(clean, 0.3), DT, inputs=u))
    assert np.std(model.forecast([], len(u), inputs=u)[3000:] - clean[3000:]) < 0.03 * clean.std()  # linear: 0.14


def test_a_fit_that_breaks_down_leaves_the_other_candidate_or_a_clear_error(monkeypatch):
    def broken(_):
        raise np.linalg.LinAlgError

    u = random_force(3, 3000)
    data = fl.Trajectories(noisy(oscillator(u, 0.005)), DT, inputs=u)
    assert fl.identify(data).summary.map_order > 1
    monkeypatch.setattr(Driven, "nonlinear", broken)
    assert fl.identify(data).summary.map_order == 1
    monkeypatch.setattr(Driven, "linear", broken)
    with pytest.raises(fl.DataError, match="the fit broke down"):
        fl.identify(data)
