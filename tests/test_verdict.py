"""The judge and its verdict. Each record that must warn has a neighbour that must be quiet."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import shaker
import truth
from any_record import outcome
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import foliations as fl
from foliations._cli import main
from foliations._data.trajectories import dataset_of
from foliations._records.raw import read_raw
from foliations._solver.minimise import minimise

DT = 1 / 500
TIME = DT * np.arange(6000)


def fit(signals, dt=DT, inputs=None, **options):
    """The model, whose summary must hold exactly the warnings that were raised."""
    data = signals if isinstance(signals, fl.Trajectories) else fl.Trajectories(signals, dt, inputs=inputs)
    with warnings.catch_warnings(record=True, action="always") as heard:
        model = fl.identify(data, **options)
    assert tuple(str(warning.message) for warning in heard) == model.summary.warnings
    return model


def warned(model, words):
    return [text for text in model.summary.warnings if words in text]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def response(force, hertz=23.0, ratio=0.01):
    pole = np.exp(2 * np.pi * hertz * DT * (1j * np.sqrt(1 - ratio**2) - ratio))
    return lfilter([1], [1, -pole], force).imag


def hit(start=200, length=TIME.size):
    return 1.0 * (np.arange(length) == start)


def runs_of(field, starts, dt, steps):
    times = dt * np.arange(steps)
    starts = np.transpose(starts)

    def together(time, flat):
        return np.ravel(field(time, flat.reshape(starts.shape)))

    path = solve_ivp(together, times[[0, -1]], starts.ravel(), "DOP853", times, rtol=1e-10, atol=1e-12).y
    return list(path.reshape(*starts.shape, steps).transpose(1, 2, 0))


@pytest.mark.parametrize("level", [0.003, 0.03])
def test_the_error_of_a_right_model_is_the_noise(level):
    clean = response(hit(0, 1500))
    model = fit(clean + level * noise(1500))
    truly = level / clean.std()
    assert model.summary.forecast_error == pytest.approx(truly, rel=0.3)
    assert not model.summary.warnings and "forecast error" in str(model).splitlines()[1].lower()


def test_the_error_is_that_of_direct_forecasts():
    data = fl.systems.simulate(fl.systems.shaw_pierre(), runs=15, radius=1.6)
    model = fit(data, modes="all", order=1, encoder="dense")
    runs = truth.states(data)
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        paths = model.predict(runs[:, 0], runs.shape[1] - 1)
    direct = np.linalg.norm(paths - runs) / np.linalg.norm(runs)
    assert model.summary.forecast_error == pytest.approx(direct, rel=0.2)
    assert len(warned(model, "forecasts miss whole runs")) == 1
    with pytest.warns(fl.FoliationWarning, match="forecasts miss"):
        model.backbone(mode=0)


def test_a_mode_that_was_left_out_is_not_held_against_the_model(free_model, forced_model):
    assert free_model.summary.forecast_error < 1e-3 and forced_model.summary.forecast_error < 0.01
    both = response(hit()) + response(hit(), 61.0) + 1e-3 * noise(TIME.size)
    model = fit(both)
    assert len(model.modes) == 1 and model.summary.forecast_error < 0.05 and not model.summary.warnings


def test_a_limit_cycle_is_forecast_or_its_miss_is_told():
    def field(_, x):
        growth = 0.05 * (1 - x[0] ** 2 - x[1] ** 2)
        return [growth * x[0] - x[1], growth * x[1] + x[0], 0.4 * (x[0] ** 2 - x[2])]

    runs = np.array(runs_of(field, 0.3 * noise(30, 3), 0.4, 200))
    for options, right in ({}, True), ({"order": 1}, False):
        model = fit(runs, 0.4, **options)
        with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
            late = (model.predict(runs[:, 0], 199) - runs)[:, 50:]
        assert (np.linalg.norm(late) < 0.05 * np.linalg.norm(runs[:, 50:])) == right
        assert bool(model.summary.warnings) != right
        assert any("unstable" in note for note in model.summary.notes) == right


def test_the_misses_of_a_forecast_that_runs_away_do_not_pass_for_noise():
    data = fl.systems.hammer_test()
    model = fit(data.run(0)[0][round(6 / data.dt) :, :2], data.dt)  # a dead force and one sensor look like a state
    assert model.summary.conjugate_map == "amplitude law" and model.summary.forecast_error < 0.1


def test_a_sweep_is_named_unless_its_force_is_given():
    force = np.sin(2 * np.pi * (10 * TIME + 1.2 * TIME**2))
    signal = response(force, ratio=0.03) + 1e-3 * noise(TIME.size)
    assert len(warned(fit(signal), "sweeps from")) == 1
    with pytest.warns(fl.FoliationWarning, match="sweeps from"):
        fl.spectrum(fl.Trajectories(signal, DT))
    model = fit(signal, inputs=force)
    assert not model.summary.warnings and model.spectrum.modes[0].damping_ratio == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize("first, last", [(6, 45), (45, 6)])
def test_a_wide_sweep_through_a_sharp_resonance_is_named(first, last):
    signal = response(np.sin(2 * np.pi * (first + (last - first) * TIME / (2 * TIME[-1])) * TIME))
    try:
        (text,) = fit(signal + 1e-3 * signal.std() * noise(TIME.size), modes="all").summary.warnings
    except fl.DataError as error:  # if nothing in it passes for a mode
        text = str(error)
    assert "sweeps from" in text


@pytest.mark.parametrize("first, last", [(30, 22.3), (22.7, 23.8)])
def test_a_sweep_that_only_just_passes_the_resonance_is_named(first, last):
    signal = response(np.sin(2 * np.pi * (first + (last - first) * TIME / (2 * TIME[-1])) * TIME), ratio=0.02)
    with pytest.warns(fl.FoliationWarning, match="sweeps from"):
        fl.spectrum(fl.Trajectories(signal + 0.01 * signal.std() * noise(TIME.size), DT))


def test_a_decay_whose_frequency_glides_is_no_sweep():
    (run,) = runs_of(lambda _, x: [x[1], -x[0] - 0.01 * x[1] - x[0] ** 3], [[1.2, 0]], 0.3, 3000)
    assert not fit(run[:, 0] + 1e-3 * noise(3000), 0.3).summary.warnings


@pytest.mark.parametrize("channels", [1, 3])
def test_ambient_motion_is_named(channels):
    modes = np.column_stack([response(noise(TIME.size, seed=k), hertz) for k, hertz in enumerate((23, 61))])
    signals = modes @ noise(2, channels) + 0.01 * noise(TIME.size, channels)
    model = fit(signals, modes="all")
    assert not model.summary.warnings and "looks ambient" in model.summary.notes[0]
    with pytest.warns(fl.FoliationWarning, match="looks ambient"):
        np.testing.assert_allclose(sorted(fl.spectrum(fl.Trajectories(signals, DT)).hertz), [23, 61], rtol=0.01)
    assert len(warned(fit(signals, order=2), "looks ambient")) == 1


@pytest.mark.parametrize("wells", [(1, 1), (1, -1)])
def test_several_steady_states_are_named(wells):
    starts = np.c_[np.tile(wells, 6), np.zeros(12)] + 0.1 * noise(12, 2)
    runs = runs_of(lambda _, x: [x[1], x[0] - x[0] ** 3 - 0.1 * x[1]], starts, 0.4, 200)
    model = fit(runs, 0.4)
    assert len(warned(model, "different steady states")) == (wells[1] < 0)
    assert bool(model.summary.warnings) == (wells[1] < 0)


def test_an_unrelated_channel_is_named(free_data):
    runs = truth.states(free_data)
    wander = 0.05 * noise(*runs.shape[:2], 1).cumsum(1)
    assert len(warned(fit(np.concatenate([runs, wander], 2), 0.8), "Channel 'x4' has nothing to do")) == 1
    assert not fit(np.concatenate([runs, runs[..., :1] - runs[..., 1:2]], 2), 0.8).summary.warnings


def test_a_peak_that_no_mode_explains_is_named_by_its_frequency():
    ringing = response(hit()) + 1e-3 * noise(TIME.size)
    rumble = 0.01 * response(noise(TIME.size, seed=1), 97.0, 0.004)
    assert not fit(ringing, modes="all").summary.warnings
    (text,) = warned(fit(ringing + rumble, modes="all"), "unexplained by any mode")
    assert float(text.split()[3]) == pytest.approx(97, rel=0.01)


NOTHING = {
    "noise": (noise(4000, 2), None),
    "a steady sine": (np.sin(0.3 * np.arange(4000)) + 1e-3 * noise(4000), None),
    "a static gain": (3 * noise(4000) + 1e-3 * noise(4000, seed=1), noise(4000)),
    "an unrelated input": (response(noise(4000)), noise(4000, seed=1)),
}


@pytest.mark.parametrize("name", NOTHING)
def test_nothing_to_find_is_refused(name, tmp_path, capsys):
    signals, inputs = NOTHING[name]
    with pytest.raises(fl.DataError, match="no mode"):
        fit(signals, inputs=inputs)
    columns = np.c_[TIME[:4000], signals, signals if inputs is None else inputs][:, :3]
    np.savetxt(tmp_path / "a.csv", columns, delimiter=",", header="time,x,u", comments="")
    assert main(["fit", str(tmp_path / "a.csv"), *(["--inputs", "u"] if inputs is not None else [])]) == 1
    assert "no mode" in capsys.readouterr().err


def test_a_hit_that_was_left_out_is_named():
    force = hit(200) + hit(3000) + hit(5950)
    notes = [fit(response(given) + 1e-3 * noise(TIME.size)).summary.notes for given in (force, force - hit(5950))]
    (note,) = [note for note in notes[0] if "was left out, because it lasts too few cycles" in note]
    assert float(note.split()[5]) == pytest.approx(5950 * DT, abs=1 / 23)
    assert not any("left out" in note for note in notes[1])


def test_padding_with_zeros_changes_nothing():
    signal = response(hit(0, 400)) + 1e-3 * noise(400)
    plain, padded = (fit(x) for x in (signal, np.r_[signal, np.zeros(600)]))
    assert padded.spectrum.exponents == pytest.approx(plain.spectrum.exponents, rel=1e-4)
    assert not padded.summary.warnings


def test_an_option_that_is_ignored_draws_a_note():
    x, force = shaker.shake(shaker.noise(0), 2000, cubic=0.0)
    plain, asked = (fit(x[:, 0], 0.4, force, **options).summary.notes for options in ({}, {"encoder_order": 3}))
    assert [note for note in asked if note not in plain] == [
        "These options do not apply to this kind of model, and were ignored: encoder_order."
    ]


def test_any_finite_record_gives_a_model_or_a_data_error():
    models = [model for seed in (*range(25), 1034) if (model := outcome(seed)) is not None]
    assert 5 < len(models) < 24
    for model in models:
        errors = model.summary.forecast_error, model.summary.training_error, model.summary.held_out_error
        assert np.isfinite([error for error in errors if error is not None]).all()
        assert np.isfinite(model.spectrum.exponents.imag).all()


def test_a_quantised_tail_is_no_padding():
    rng = np.random.default_rng(0)
    runs = [np.round(200 * response(hit(0, 1500)) + 0.4 * rng.normal(size=1500))[:, None] for _ in range(20)]
    assert any(run[-1] == run[-2] for run in runs)
    assert not read_raw(dataset_of(fl.Trajectories(runs, DT))).padded
    runs[3] = np.r_[runs[3], np.zeros((300, 1))]
    assert read_raw(dataset_of(fl.Trajectories(runs, DT))).padded


def test_poor_forecasts_and_their_cause_are_one_warning():
    runs = runs_of(lambda _, x: [x[1], 1.5 * (1 - x[0] ** 2) * x[1] - x[0]], 0.1 * noise(12, 2), 0.2, 300)
    (text,) = fit(runs, 0.2, order=1).summary.warnings
    assert "forecasts miss whole runs" in text and "unstable" in text and "unexplained" not in text


@pytest.mark.parametrize(("order", "doubted"), [(5, False), (1, True)])
def test_a_fit_that_runs_out_of_steps_is_judged_by_its_forecasts(monkeypatch, order, doubted):
    def never_done(*arguments):
        end, descent = minimise(*arguments)
        return end, replace(descent, converged=False)

    monkeypatch.setattr("foliations._methods.foliation.fit.minimise", never_done)
    model = fit(fl.systems.simulate(fl.systems.shaw_pierre(), runs=60, radius=0.5), order=order)
    assert not model.summary.converged
    assert ["did not converge" in text for text in model.summary.warnings] == [True] * doubted
