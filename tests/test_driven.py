"""Measured inputs, against direct integration and against the model from the equations."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from shaker import noise, shake, stepped_sine

import foliations as fl
from foliations._algebra.basis import Basis
from foliations._algebra.monomials import Monomials
from foliations._algebra.polynomial import Polynomial, substituted
from foliations._cli import main

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning", "error::RuntimeWarning")
DT = 0.4


def measured(force, columns, samples=4000, sigma=1e-3):
    x, u = shake(force, samples)
    return x[:, columns] + sigma * np.random.default_rng(0).standard_normal((samples, len(columns))), u


@cache
def one_sensor():
    y, u = measured(noise(1), [0])
    return fl.identify(fl.Trajectories(y + 2.0, DT, inputs=u), uncertainty=True)


@cache
def exact():
    system = fl.systems.shaw_pierre()
    return fl.from_vector_field(system.field, system.guess)


def simulation_error(model, force, columns, offset=0.0, delay=0):
    x, u = shake(force, 1500)
    y = x[300:, columns] + offset
    path = model.forecast(y[:60], len(y) - 60, inputs=np.roll(u, -delay, 0)[300:])
    return np.std((path - y[60:])[:-20]) / y.std()


def duffing(samples=1500, seed=0):
    """A small problem: one mode, as a recurrence."""
    u = np.random.default_rng(seed).standard_normal(samples)
    y = np.zeros(samples)
    for k in range(2, samples):
        y[k] = 1.6 * y[k - 1] - 0.92 * y[k - 2] - 0.05 * y[k - 1] ** 3 + 0.08 * u[k - 1]
    return y + 1e-3 * np.random.default_rng(1).standard_normal(samples), u


def test_one_sensor_gives_the_modes_the_backbone_and_a_simulation():
    model = one_sensor()
    amplitudes = [0.05, 0.2, 0.35]
    np.testing.assert_allclose(model.spectrum.exponents[::2], truth.FREE_EXPONENTS, atol=5e-4)
    curve = model.backbone(amplitudes, confidence=0.99)
    true = exact().backbone(amplitudes, channel=0)
    np.testing.assert_allclose(curve.frequency, true.frequency, atol=2e-4)
    np.testing.assert_allclose(curve.damping_ratio, true.damping_ratio, rtol=0.01)
    width = np.ptp(curve.frequency_band, axis=0)
    assert (np.abs(curve.frequency - true.frequency) < width).all() and (width < 1e-4).all()
    assert simulation_error(model, noise(7), [0], 2.0) < 3e-3
    assert model.torus() == pytest.approx(2.0, abs=1e-3) and model.inputs == ("u0",)


def test_without_a_history_it_starts_from_rest():
    x, u = shake(lambda time: noise(3)(time) * np.tanh(time / 20) ** 2, 300)
    np.testing.assert_allclose(one_sensor().forecast([], 300, inputs=u)[:, 0], x[:, 0] + 2.0, atol=0.002)


def test_a_much_larger_input_warns_and_stays_bounded():
    x, u = shake(noise(3, rms=1.0), 3000)
    with pytest.warns(fl.FoliationWarning, match="far outside"):
        path = one_sensor().forecast([], 3000, inputs=u)
    assert np.abs(path - 2.0).max() < 5 * np.abs(x[:, 0]).max()
    with pytest.warns(fl.FoliationWarning, match="far outside"):
        assert one_sensor().forecast([], 6000, inputs=np.r_[u, 0 * u])[-50:] == pytest.approx(2.0, abs=0.01)


def test_the_response_needs_no_calibration():
    curve = one_sensor().response(0.03)
    true = exact().response([0, 0, 0.03, 0], channel=0)
    assert curve.peak == pytest.approx(true.peak, rel=3e-3) and curve.stable.all()
    rates = np.array([0.96, 1.0, 1.05])
    amplitude, phase = stepped_sine(0.03, rates, 900)
    np.testing.assert_allclose(np.interp(rates, curve.frequency, curve.amplitude), amplitude, rtol=0.01)
    np.testing.assert_allclose(np.interp(rates, curve.frequency, curve.phase), phase, atol=0.02)
    with pytest.raises(fl.DataError, match="needs no calibration"):
        one_sensor().calibrate(1.0, 0.1)


def test_two_late_inputs_and_a_whole_state():
    def forces(seed):
        return lambda time: np.c_[noise(seed, 0.06)(time), noise(seed + 1, 0.06)(time)]

    y, u = measured(forces(1), [0, 1, 2, 3], 2000)
    model = fl.identify(fl.Trajectories(y, DT, inputs=np.roll(u, -6, 0)), near=1.7)
    assert (
        model.modes == (1,)
        and model.backbone(mode=0).hertz[0] < model.backbone().hertz[0]
        and model.summary.history == 1
    )
    assert simulation_error(model, forces(5), [0, 1, 2, 3], delay=6) < 5e-3
    free = truth.states(fl.systems.simulate(fl.systems.shaw_pierre(), starts=[[0.3, 0.1, 0, 0.1]], dt=DT))[0]
    np.testing.assert_allclose(model.predict(free[0], 50), free, atol=3e-3)


def test_hammer_hits_with_their_force():
    def hits(time):
        return sum(size * np.exp(-(((time - at) / 0.6) ** 2)) for at, size in ((20, 1.0), (500, 0.6), (1100, 1.2)))

    y, u = measured(hits, [0])
    curve = fl.identify(fl.Trajectories(y, DT, inputs=u)).backbone([0.1, 0.3])
    np.testing.assert_allclose(curve.frequency, exact().backbone([0.1, 0.3], channel=0).frequency, atol=3e-4)


def test_a_long_delay_of_a_white_input_is_found():
    u = np.random.default_rng(0).standard_normal(3000)
    y = lfilter(np.r_[np.zeros(15), 0.1], [1, -1.6, 0.92], u)
    model = fl.identify(fl.Trajectories(y, 1.0, inputs=u))
    assert model.spectrum.multipliers[0] == pytest.approx(np.roots([1, -1.6, 0.92])[0], abs=1e-5)
    np.testing.assert_allclose(model.forecast(y[100:160], 500, inputs=u[100:660])[:, 0], y[160:660], atol=1e-3)


def test_saved_pickled_and_compiled_models_simulate_alike(tmp_path):
    model = one_sensor()
    u = shake(noise(3, rms=0.6), 400)[1]
    model.save(tmp_path / "m.npz")
    with pytest.warns(fl.FoliationWarning, match="far outside"):
        paths = [
            m.forecast([], 400, inputs=u)
            for m in (model, fl.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model)))
        ]
    assert np.array_equal(paths[0], paths[1]) and np.array_equal(paths[0], paths[2])
    tables = model.compiled()
    z = np.zeros(4)
    x = np.empty(1)
    work = tables.work()
    padded = np.pad(np.r_[np.zeros((20, 1)), u], ((0, 20), (0, 0)), "reflect", reflect_type="odd")
    for k in range(-10, 400):
        window = padded[20 + k + np.array(tables.taps)].ravel()
        fl.kernels.decode(tables.ints, tables.reals, z, window, work, x)
        fl.kernels.advance(tables.ints, tables.reals, z, window, work, z)
        assert k < 0 or x == pytest.approx(paths[0][k], abs=1e-8)


def test_files_disk_and_data_frames_give_one_model(tmp_path, capsys):
    y, u = duffing()
    frame = pd.DataFrame({"time": 0.01 * np.arange(len(y)), "force (N)": u, "x": y})
    frame.to_csv(tmp_path / "a.csv", index=False)
    np.save(tmp_path / "y.npy", y), np.save(tmp_path / "u.npy", u)
    on_disk = [np.load(tmp_path / name, mmap_mode="r") for name in ("y.npy", "u.npy")]
    sources = (
        fl.read(tmp_path / "a.csv", inputs="force"),
        fl.Trajectories(frame, inputs=["force (N)"]),
        fl.Trajectories(on_disk[0], 0.01, inputs=on_disk[1]),
    )
    for data in sources:
        assert len(data.channels) == len(data.inputs) == 1
        np.testing.assert_allclose(np.c_[data.run(0)[0], data._data.inputs.run(0)[0]], np.c_[y, u], atol=1e-12)
    model = fl.identify(data)
    assert model.spectrum.multipliers[0] == pytest.approx(np.roots([1, -1.6, 0.92])[0], abs=3e-4)
    assert model.errors(data).median < 0.01
    files = [str(tmp_path / name) for name in ("a.csv", "m.npz", "r.html")]
    assert main(["fit", files[0], "--inputs", "force", "-o", files[1], "--report", files[2]]) == 0
    assert "driven by" in capsys.readouterr().out and "simulation has mean" in (tmp_path / "r.html").read_text("utf-8")
    assert "<h2>Frequency response</h2><figure>" in (tmp_path / "r.html").read_text("utf-8")
    assert main(["predict", files[1], files[0]]) == 0
    table = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")
    assert len(table) == len(y) and np.nanstd(table[:, 2] - table[:, 3]) < 2e-3
    frame.drop(columns="x").to_csv(files[0], index=False)
    assert main(["predict", files[1], files[0]]) == 0
    assert np.std(np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")[200:, 2] - y[200:]) < 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_noise_on_the_input_adds_no_mode(seed):
    y, u = duffing(4000, seed)
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        model = fl.identify(fl.Trajectories(y, 1.0, inputs=u + 0.08 * np.random.default_rng(9).standard_normal(4000)))
    assert len(model.spectrum.modes) == 1


def test_a_gap_in_either_splits_both():
    y, u = duffing()
    y[400] = np.nan
    u[900] = np.nan
    data = fl.Trajectories(y, 1.0, inputs=u, gaps="split")
    assert fl.identify(data).errors(data).median < 0.01


def test_an_input_that_does_not_act_is_refused_and_one_that_misses_the_mode_warns():
    y, u = duffing()
    with pytest.raises(fl.DataError, match="inputs do not explain the signals"):
        fl.identify(fl.Trajectories(y, 1.0, inputs=u[::-1]))
    y, u = measured(noise(1, band=(0.3, 0.6)), [0])
    with pytest.warns(fl.FoliationWarning, match="too narrow in frequency to reach mode"):
        fl.identify(fl.Trajectories(y, DT, inputs=u))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, u: fl.Trajectories(y, 1, inputs=u[1:]), "inputs has 1499 samples in run 0, but states has 1500"),
        (lambda y, u: fl.Trajectories([y, y], 1, inputs=u), "inputs has 1 run"),
        (lambda y, u: fl.Trajectories(y, 1, inputs=u * np.nan), "inputs has NaN"),
        (lambda y, u: fl.Trajectories(y, 1, inputs="force"), "not among the channels"),
        (lambda y, u: fl.Trajectories(y, 1, inputs="x0"), "leaves no response"),
        (lambda y, u: fl.Trajectories(y, 1, inputs=u, forcing_frequency=1.0), "cannot be combined"),
        (lambda y, u: fl.Trajectories(y, 1, inputs=u).embed(), "not embedded"),
        (lambda y, u: fl.identify(fl.Trajectories(y, 1, inputs=0 * u + 3)), "'u0' is constant"),
        (lambda y, u: fl.identify(fl.Trajectories(y, 1, inputs=np.cos(0.3 * np.arange(len(y))))), "too narrow"),
        (lambda y, u: fl.identify(fl.Trajectories(y, 1, inputs=np.c_[u, 2 * u])), "move together"),
        (lambda y, u: fl.identify(fl.Trajectories(y[:90], 1, inputs=u[:90])), "too few samples"),
        (lambda y, u: one_sensor().forecast(y[:50], 100), "inputs is needed"),
        (lambda y, u: one_sensor().forecast(y[:50], 100, inputs=u[:100]), r"shape \(150, 1\)"),
        (lambda y, u: one_sensor().response([1.0, 2.0]), "amplitude of each input"),
        (lambda y, u: one_sensor().errors(fl.Trajectories(y, DT)), "number of inputs"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fl.DataError, match=message):
        call(*duffing())


@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 99))
def test_substitution(variables, order, seed):
    rng = np.random.default_rng(seed)
    monomials = Monomials.dense(variables, order)
    polynomial = Polynomial(monomials, Basis.build(), rng.standard_normal((2, 1, len(monomials))))
    offset, matrix, x = (rng.standard_normal((*shape, variables)) for shape in ((), (variables,), (5,)))
    moved = substituted(polynomial, offset, matrix, monomials)
    one = np.ones((5, 1))
    np.testing.assert_allclose(moved(x, one), polynomial(offset + x @ matrix.T, one), rtol=1e-8, atol=1e-8)
