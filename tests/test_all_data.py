"""Every method gains from the data beyond its sample, from disk and on a cluster alike."""

import os
import signal
from functools import cache

import numpy as np
import pytest
import structures
from scipy.signal import lfilter

import foliations as fl
from foliations._data import dataset, passes
from foliations._methods.driven import products
from foliations._model.model import record_of
from foliations._records import excitation, prepared, raw
from foliations._solver import monitor

pytestmark = pytest.mark.filterwarnings("ignore::foliations.FoliationWarning")
POLE = 0.97 * np.exp(0.5j)


@pytest.fixture(autouse=True)
def small_memory(monkeypatch):
    """Makes the test data count as large."""
    monkeypatch.setattr(prepared, "SAMPLE_PAIRS", 3000)
    monkeypatch.setattr(excitation, "_SAMPLES", 16_384)
    monkeypatch.setattr(excitation, "_PIECE", 2048)
    monkeypatch.setattr(raw, "_MOST_VALUES", 8000)
    monkeypatch.setattr(dataset, "_CHUNK_VALUES", 2**16)
    monkeypatch.setattr(passes, "_A_WHILE", 1)


def noisy(x, share):
    return x + share * x.std() * np.random.default_rng(1).standard_normal(x.shape)


def distorted(u):
    return lfilter([0, 1], np.poly([POLE, POLE.conjugate()]).real, u + 0.2 * u**2)


@cache
def driven():
    u = np.random.default_rng(0).standard_normal(300_000)

    def error(model):
        return np.std(model.forecast([], 5000, inputs=u[:5000])[500:-9, 0] - distorted(u[:5000])[500:-9])

    return noisy(distorted(u), 0.2), u, {}, error


@cache
def joint():
    system = fl.systems.System(lambda x, _: np.array([x[1], 0.4 * (1 - x[0] ** 2) * x[1] - x[0]]), np.zeros(2))
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (800, 2))
    data = fl.systems.simulate(system, starts=starts, dt=0.2, steps=60)
    x = np.array([data.run(k)[0] for k in range(len(starts))])
    return noisy(x, 0.01), None, {"modes": "all"}, lambda model: np.std(model.predict(x[:50, 0], 60) - x[:50])


@cache
def foliation():
    data = fl.systems.simulate(fl.systems.shaw_pierre(), runs=400)
    x = np.array([data.run(k)[0] for k in range(400)])
    return x, None, {"order": 3}, lambda model: np.std(model.predict(x[:50, 0], 50)[:, -1] - x[:50, -1])


def exponent_error(test):
    def error(model):
        found = sorted((model.spectrum.modes[j].exponent for j in model.modes), key=np.imag)
        return np.linalg.norm(found - test.exponents)

    return error


@cache
def struck():
    test = structures.struck(0, [30, 110], 0.02, channels=2, hits=48, length=1000, noise=0.03)
    return np.array(test.signals), None, {"modes": "all"}, exponent_error(test)


@cache
def ambient():
    test = structures.ambient(0, [45, 130], 0.02, channels=1, length=120_000)
    return test.signals[0], None, {"modes": "all"}, exponent_error(test)


def fitted(case, folder=None, **options):
    x, u, own, _ = case()
    if folder is not None:
        np.save(folder / "x.npy", x)
        x = np.load(folder / "x.npy", mmap_mode="r")
    return fl.identify(fl.Trajectories(x, structures.DT, inputs=u), **own, **options)


@cache
def in_one_process(case):
    return fitted(case)


@pytest.mark.parametrize("case", [driven, joint, struck, ambient])
def test_all_the_data_give_a_better_model_than_a_pass_that_was_stopped(case):
    error = case()[3]
    whole = in_one_process(case)
    stopped = fitted(case, callback=lambda step: step.stage == "all data")
    assert error(whole) < 0.7 * error(stopped)
    assert whole.summary.converged and not stopped.summary.converged


def test_a_cluster_gives_the_same_models_even_if_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        killed = []

        def kill_a_worker(step):
            if step.stage == "all data" and not killed:
                holding = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
                killed.append(client.run(os.getpid, workers=[holding])[holding])
                os.kill(killed[0], signal.SIGKILL)

        for case in (foliation, driven, joint, struck, ambient):
            (folder := tmp_path / case.__name__).mkdir()
            model = fitted(case, folder, client=client, callback=kill_a_worker)
            error = case()[3]
            assert error(model) == pytest.approx(error(in_one_process(case)), rel=1e-6)
            assert not any("ignored" in note for note in model.summary.notes)
        assert killed


def test_padding_is_cut_from_a_few_of_many_runs(free_data):
    x = np.array([free_data.run(k)[0] for k in range(50)])
    padded = x.copy()
    padded[::10, 30:] = 0.0
    model = fl.identify(fl.Trajectories(padded, 0.8), order=3)
    expected = fl.identify(
        fl.Trajectories([run[: 30 if k % 10 == 0 else None] for k, run in enumerate(x)], 0.8), order=3
    )
    np.testing.assert_allclose(model.predict(x[1, 0], 10), expected.predict(x[1, 0], 10), atol=1e-12)
    assert "5 run(s) end in one repeated value, which was cut off." in model.summary.notes


def test_a_survey_that_is_stopped_reads_no_further_hits(monkeypatch):
    monkeypatch.setattr(raw, "_MOST_VALUES", 2**24)
    monkeypatch.setattr(monitor, "_QUIET_NUMBERS", 20_000)
    model = fitted(struck, callback=lambda step: step.stage == "survey")
    assert 0 < len(record_of(model).stretches) <= 10 and not model.summary.converged


def test_the_linear_stage_under_inputs_can_be_stopped(monkeypatch):
    monkeypatch.setattr(monitor, "_QUIET_NUMBERS", 1000)
    stages = []
    model = fitted(driven, callback=lambda step: stages.append(step.stage) or True)
    assert set(stages) == {"linear stage"} and not model.summary.converged


@pytest.mark.parametrize("case", [struck, driven])
def test_long_work_between_steps_is_reported_and_changes_nothing(case, monkeypatch):
    few = []
    many = []
    expected = fitted(case, callback=few.append)
    monkeypatch.setattr(monitor, "_QUIET_NUMBERS", 1000)
    monkeypatch.setattr(products, "_WAVE_NUMBERS", 1)
    model = fitted(case, callback=many.append)
    assert [step.number for step in many] == list(range(1, len(many) + 1)) and len(many) > 2 * len(few)
    assert "forecasts" in {step.stage for step in many}
    assert model.summary.forecast_error == expected.summary.forecast_error


def test_a_callback_that_forecasts_is_not_called_for_its_own_work(monkeypatch):
    earlier = fitted(driven)
    signals, force, *_ = driven()
    monkeypatch.setattr(monitor, "_QUIET_NUMBERS", 0)
    steps = []

    def forecast(step):
        steps.append(step)
        earlier.forecast(signals[:50], 10, inputs=force[:60])
        return len(steps) == 3

    assert not fitted(driven, callback=forecast).summary.converged and len(steps) <= 4


@pytest.mark.parametrize("harmonics", [900, 10**9])
def test_too_many_harmonics_are_refused_at_once(harmonics):
    data = fl.systems.simulate(fl.systems.shaw_pierre(0.25), runs=20)
    with pytest.raises(MemoryError, match="more than the 1000 functions"):
        fl.identify(data, harmonics=harmonics)


def test_too_many_inputs_are_refused_at_once():
    u = np.random.default_rng(0).standard_normal((1000, 65))
    with pytest.raises(MemoryError, match="65 columns, and at most 64"):
        fl.identify(fl.Trajectories(u[:, 0].cumsum(), 1.0, inputs=u))
