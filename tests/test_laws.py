"""Amplitude laws: their kernels against direct integration and finite differences, and the models made of them."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

import foliations as fl
from foliations._algebra.radial import RADII, pairs, spline_at, spline_slope, spline_through
from foliations._data.batch import Batch
from foliations._methods.ringdown.law import LawIterate, law_terms
from foliations.kernels._polar import follow_law

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning")
DT = 0.25


def law(radius):
    """Viscous damping, drag and a hardening spring."""
    return -0.004 - 0.01 * radius + 1j * (1 + 0.05 * radius**2)


def orbit(time, start=1.0):
    path = solve_ivp(
        lambda _, w: law(np.exp(w.real)), time[[0, -1]], [np.log(start + 0j)], t_eval=time, rtol=1e-11, atol=1e-12
    )
    return np.exp(path.y[0])


def signals(noise=1e-3, seed=0, start=1.0):
    """Two sensors with offsets. The second also reads the square of the motion."""
    z = orbit(DT * np.arange(4000), start)
    clean = np.c_[z.real + 2, 0.5 * z.real + 0.1 * (z * z).real - 1]
    return clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)


@pytest.fixture(scope="module")
def model():
    return fl.identify(fl.Trajectories(signals(), DT), uncertainty=True)


@given(st.floats(np.log(RADII[1]), np.log(RADII[-2]) - 1e-6))
def test_splines_are_b_splines(level):
    coefficients = np.random.default_rng(0).standard_normal(len(RADII))
    levels = np.log(RADII)
    twin = BSpline(levels[0] + (levels[1] - levels[0]) * (np.arange(len(RADII) + 4) - 2), coefficients, 3)
    for derivative in (0, 1):
        assert (spline_at, spline_slope)[derivative](coefficients, np.exp(level)) == pytest.approx(
            twin(level, derivative), abs=1e-7
        )


@pytest.mark.parametrize("times", [np.arange(201), np.array([0, 3, 70, 200])])
def test_orbits_follow_the_law(times):
    logs = np.empty((1, len(times), 2))
    follow_law(pairs(spline_through(law(RADII))), 2.0, np.zeros((1, 2)), times, logs)
    np.testing.assert_allclose(np.exp(logs[0] @ [1, 1j]), orbit(2.0 * np.arange(201))[times], atol=1e-5)


def test_gradient_and_normal_matrix_match_finite_differences():
    rng = np.random.default_rng(0)
    terms = law_terms(0.05, 60)
    time = 4.0 * np.arange(30)
    u = np.r_[orbit(time) * np.exp(-1j * time), 1j * orbit(time, 0.4) * np.exp(-1j * time)]
    windows = Batch(u, np.array([0, 30, 60]), np.arange(2), precision=rng.uniform(1, 2, 60))
    exact = np.zeros((2, terms.shape[1]))
    exact[0, :2] = (-0.016, -0.04)
    exact[1, 2] = 0.2
    direction = 1e-6 * rng.standard_normal(exact.size)
    at = LawIterate(exact.ravel(), terms, windows, np.log([1.0, 0.4]))
    assert at.value < 1e-9 and at.moved(direction).value == pytest.approx(
        direction @ at.rough_product(direction), rel=0.02, abs=1e-9
    )
    assert at.moved(100 * direction).value == pytest.approx(1e4 * direction @ at.rough_product(direction), rel=0.02)
    off = at.moved(1e-3 * rng.standard_normal(exact.size))
    slope = (off.moved(direction).value - off.moved(-direction).value) / 4
    assert slope == pytest.approx(off.rough_gradient() @ direction, rel=0.01)


def test_backbone_of_each_channel(model):
    radius = np.array([0.0, 0.1, 0.4, 0.8])
    curve = model.backbone(radius / np.sqrt(2), channel=0)
    np.testing.assert_allclose(curve.frequency, law(radius).imag, atol=1e-4)
    np.testing.assert_allclose(curve.frequency * curve.damping_ratio, -law(radius).real, rtol=5e-3)
    # The harmonic adds to the second channel's RMS, and makes it fall faster.
    first = (0.5 * radius[1:]) ** 2
    second = (0.1 * radius[1:] ** 2) ** 2
    curve = model.backbone(np.sqrt((first + second) / 2), channel=1)
    faster = (first + 2 * second) / (first + second)
    np.testing.assert_allclose(curve.frequency * curve.damping_ratio, -law(radius[1:]).real * faster, rtol=5e-3)
    np.testing.assert_allclose(model.torus(), [2, -1], atol=1e-3)


def test_prediction_of_an_unseen_run(model):
    x = signals(0.0, start=0.7j)
    history = model.summary.history
    np.testing.assert_allclose(model.predict(x[:history], 3999), x, atol=5e-3)
    z = model.encode(np.stack([x[:history], x[1 : history + 1]]))
    np.testing.assert_allclose(model.advance(z[0]), z[1], atol=2e-3)
    np.testing.assert_allclose(model.decode(z), x[:2], atol=3e-3)
    np.testing.assert_allclose(model.encode(x), z[0])
    np.testing.assert_array_equal(model.advance([0.0, 0.0]), [0, 0])
    assert model.errors(fl.Trajectories(x, DT)).median < 1e-3
    with pytest.raises(fl.DataError, match=rf"Pass at least {history} successive samples"):
        model.predict(x[0], 10)


def test_normal_form(model):
    unit = np.sqrt((1 + 0.5**2) / 2)  # the RMS over both channels of a small motion of unit radius
    coefficients = model.normal_form.coefficients
    found = sum(value * (0.5 * unit) ** (powers[0] - 1) for (_, powers, _), value in coefficients.items())
    assert found == pytest.approx(law(0.5), abs=2e-4)


def test_saving_and_pickling(model, tmp_path):
    model.save(tmp_path / "m.npz")
    for other in (fl.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        assert repr(other) == repr(model)
        np.testing.assert_array_equal(other.predict(signals(), 50), model.predict(signals(), 50))
        np.testing.assert_array_equal(
            other.backbone(confidence=0.9).damping_band, model.backbone(confidence=0.9).damping_band
        )
    arrays = dict(np.load(tmp_path / "m.npz"))
    law_name = next(name for name in arrays if arrays[name].shape == (len(RADII), 1))
    np.savez(tmp_path / "m.npz", **(arrays | {law_name: arrays[law_name][:5]}))
    with pytest.raises(fl.ModelFileError, match="do not fit together"):
        fl.load(tmp_path / "m.npz")


def forced_record():
    time = DT * np.arange(4000)
    return signals() + np.outer(np.cos(1.6 * time), [0.8, 0.3]) + 0.3 * np.exp((-0.01 + 2.7j) * time).real[:, None]


@pytest.mark.parametrize("options", [{"modes": "all"}, {"order": 3}])
def test_compiled_model_equals_the_python_one(options):
    x = forced_record()
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        model = fl.identify(fl.Trajectories(x, DT), **options)
    assert model.forcing_frequency == pytest.approx(1.6, abs=1e-5) and model.summary.history > 1
    tables = model.compiled()
    window = x[500 : 500 + model.summary.history]
    phase = np.array([1.6 * 500 * DT])
    z = np.empty(2 * len(model.modes))
    out = np.empty(2)
    assert fl.kernels.encode(tables.ints, tables.reals, window.ravel(), phase, tables.work(), z) == 0
    np.testing.assert_allclose(z, model.encode(window, phase[0]), atol=1e-10)
    assert fl.kernels.advance(tables.ints, tables.reals, z, phase, tables.work(), z) == 0
    assert fl.kernels.decode(tables.ints, tables.reals, z, phase + 1.6 * DT, tables.work(), out) == 0
    np.testing.assert_allclose(out, model.predict(window, 1, phase[0])[1], atol=1e-6)
    np.testing.assert_allclose(out, x[501], atol=0.02 if "modes" in options else 0.15)


def test_bands_cover_the_truth():
    radius = np.array([0.15, 0.4, 0.7])
    covered = []
    for seed in range(10):
        model = fl.identify(fl.Trajectories(signals(0.01, seed)[:, 0], DT), uncertainty=True)
        curve = model.backbone(radius / np.sqrt(2), confidence=0.95)
        true = law(radius)
        for band, value in ((curve.frequency_band, true.imag), (curve.damping_band, -true.real / true.imag)):
            covered.append((band[0] < value) & (value < band[1]))
            assert (np.ptp(band, axis=0) < 1e-3).all()
    assert np.mean(covered) > 0.85


def test_callback_and_checkpoint(tmp_path):
    data = fl.Trajectories(signals(), DT)
    path = tmp_path / "c.npz"
    with pytest.warns(fl.FoliationWarning, match="stopped"):
        assert not fl.identify(data, callback=lambda step: True, checkpoint=path).summary.converged
    finished = fl.identify(data, checkpoint=path)
    assert finished.summary.converged and repr(fl.load(path)) == repr(finished)
    with pytest.raises(fl.DataError, match="not from a fit of these data"):
        fl.identify(fl.Trajectories(signals(start=0.5), DT), checkpoint=path)


def test_bands_allow_for_a_change_of_damping_too_slight_to_be_fitted():
    time = 0.2 * np.arange(2500)
    peaks = np.array([0.15, 0.78])
    covered = []
    size = (1.03 * np.exp(0.02 * time) - 0.03) ** -0.5  # a decay rate of 0.01 (1 + 0.03 size^2)
    for seed in range(10):
        signal = size * np.cos(time) + 0.03 * np.random.default_rng(seed).standard_normal(len(time))
        model = fl.identify(fl.Trajectories(np.r_[signal[-200:], signal], 0.2), uncertainty=True)
        low, high = model.backbone(peaks / np.sqrt(2), confidence=0.95).damping_band
        covered.append((low < (true := 0.01 * (1 + 0.03 * peaks**2))) & (true < high))
    assert np.mean(covered) >= 0.85
