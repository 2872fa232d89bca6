"""Each bad input gets an error that names its cause."""

import numpy as np
import pytest
from truth import states, system

import foliations as fl

RUNS = np.random.default_rng(0).normal(size=(3, 40, 2))


def spoiled(value):
    x = RUNS.copy()
    x[2, 17, 1] = value
    return x


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (spoiled(np.nan), {}, "NaN in run 2, sample 17, channel 1.*gaps='split'"),
        (list(spoiled(np.inf)), {"gaps": "split"}, "infinite value in run 2, sample 17"),
        (np.ma.masked_greater(spoiled(99), 50), {}, "run 2, sample 17"),
        (RUNS[0].T, {}, "transposed"),
        ([RUNS[0].T, RUNS[1, :30].T], {}, "transpose"),
        (RUNS[None], {}, r"shape \(1, 3, 40, 2\)"),
        (RUNS + 1j, {}, "real numbers"),
        ("file.csv", {}, "real numbers"),
        (RUNS[0].tolist(), {}, "runs or samples"),
        ([], {}, "too few samples"),
        (RUNS, {"dt": 0}, "dt must be one positive"),
        (RUNS, {"dt": np.nan}, "dt is NaN"),
        (RUNS, {"phase": 0.3}, "without forcing_frequency"),
        (RUNS, {"forcing_frequency": -1}, "positive"),
        (RUNS, {"forcing_frequency": 1, "phase": np.zeros((3, 40))}, "first phase"),
        (RUNS, {"forcing_frequency": (1.2, 0.8)}, r"rationally related \(3:2\).*single frequency 0.4 "),
        (RUNS, {"parameter": [1, 2]}, "one value a run"),
        (RUNS, {"parameter": [1, 1, 1]}, "same value"),
        (RUNS, {"channels": ["a"]}, "1 names for 2"),
    ],
)
def test_trajectories(x, options, message):
    with pytest.raises(fl.DataError, match=message):
        fl.Trajectories(x, **{"dt": 1.0, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": 2}, "among the 2 modes"),
        ({"modes": (0, 0)}, "distinct"),
        ({"modes": -1}, "modes=-1"),
        ({"order": 0}, "order must be a whole number"),
        ({"order": 2.5}, "order must be a whole number"),
        ({"order": 20}, "too few samples|GB"),
        ({"order": 60}, r"635,376 monomials.*GB.*Lower order"),
        ({"loss": "best"}, "loss must be one of"),
        ({"threads": 0}, "threads"),
        ({"client": "tcp://127.0.0.1:1"}, "must be a dask.distributed.Client"),
    ],
)
def test_identify(free_data, options, message):
    with pytest.raises(fl.DataError, match=message):
        fl.identify(free_data, **options)


def test_unusable_data(free_data):
    x = states(free_data)
    for data, message in [
        (x, "must be Trajectories"),
        (fl.Trajectories(x[0, :10], 0.8), "too few samples"),
        (fl.Trajectories(np.ones_like(x), 0.8), "constant"),
        (fl.Trajectories(np.random.default_rng(0).normal(size=(2000, 3)), 1), "show no mode"),
        (fl.Trajectories(x, 0.8, forcing_frequency=2 * np.pi / 1.6), "too little of the circle"),
    ]:
        with pytest.raises(fl.DataError, match=message):
            fl.identify(data)
    with pytest.raises(fl.DataError, match="Use harmonics=3"):
        fl.identify(fl.Trajectories(x, 0.8, forcing_frequency=2 * np.pi / 6.4), harmonics=5)
    with pytest.raises(fl.DataError, match="longest run has 51"):
        free_data.embed(20, lag=3)


def test_parametric_resonance_is_named():
    mathieu = system(lambda x, phase: [x[1], -0.08 * x[1] - (1 + 0.05 * np.cos(phase)) * x[0]], 2, 2.0)
    with pytest.raises(fl.DataError, match="parametric resonance.*halve"):
        fl.identify(fl.systems.simulate(mathieu, runs=100, steps=20, settle=0))


def test_model_arguments(free_model, forced_model, free_data):
    for call, message in [
        (lambda: forced_model.encode(np.zeros(4)), "phase is needed"),
        (lambda: free_model.encode(np.zeros(4), 0.3), "phase must be None"),
        (lambda: free_model.encode(np.zeros((4, 9))), "4 coordinates on its last axis"),
        (lambda: free_model.decode([np.nan, 0]), "z is NaN"),
        (lambda: forced_model.decode(np.zeros((3, 2)), np.zeros(5)), "do not broadcast"),
        (lambda: free_model.predict(np.zeros(4), -1), "steps"),
        (lambda: free_model.backbone([-0.1]), "negative"),
        (lambda: free_model.backbone(channel=4), "channel=4"),
        (lambda: free_model.backbone(mode=1), "not in this model"),
        (lambda: free_model.backbone(confidence=0.95), "uncertainty=True"),
        (lambda: forced_model.errors(free_data), "forcing_frequency"),
        (lambda: free_model.at(1.0), "no parameter"),
    ]:
        with pytest.raises(fl.DataError, match=message):
            call()


def test_far_states_draw_a_warning(free_model):
    with pytest.warns(fl.FoliationWarning) as caught:
        far = free_model.decode([1e4, 0])
    np.testing.assert_allclose(far, 1e8 * (free_model.decode([1e-4, 0]) - free_model.torus()), rtol=1e-3)
    assert ["far outside" in str(w.message) for w in caught] == [True, False]


def test_errors_name_pairs_far_outside_the_range(free_model, free_data):
    x = states(free_data)
    x[0] *= 100
    with pytest.warns(fl.FoliationWarning, match="50 of 7500 pairs lie far outside"):
        assert free_model.errors(fl.Trajectories(x, 0.8)).median < 1e-5


def test_shapes_broadcast(forced_model):
    assert forced_model.predict(np.zeros((3, 1, 4)), 6, np.zeros(5)).shape == (3, 5, 7, 4)
    assert forced_model.predict(np.zeros((0, 4)), 6, 0.0).shape == (0, 7, 4)
    assert forced_model.torus(0.0).shape == (4,)
