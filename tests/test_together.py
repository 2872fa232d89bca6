"""Several foliations in one model, forecasts from a history, and the fall-back outside the data."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import foliations as fl
from foliations._algebra.basis import Basis
from foliations._algebra.monomials import Monomials
from foliations._algebra.polynomial import Polynomial
from foliations._algebra.region import Bounded, ValidRegion, affine_part, enclosing_gauge, table_of
from foliations._data.batch import Batch
from foliations._model.model import record_of
from foliations._solver.resampling import recoloured
from foliations._threads import launch
from foliations.kernels._region import iterate

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning", "error::RuntimeWarning")


def three_modes(coupling):
    """The slowest and the fastest to decay are in 1:2 resonance, and the one between them is on its own."""

    def field(x, _):
        first = -x[0] - 0.02 * x[3] - 2 * coupling * x[0] * x[2]
        last = -4.02 * x[2] - 0.08 * x[5] - coupling * x[0] ** 2
        return [*x[3:], first, -7.3 * x[1] - 0.05 * x[4] - 0.5 * x[1] ** 3, last]

    return truth.system(field, 6)


@cache
def fitted(coupling):
    return fl.identify(fl.systems.simulate(three_modes(coupling), runs=120, dt=0.4), modes="all", order=3)


def whole_run_error(model, system, **options):
    runs = truth.states(fl.systems.simulate(system, runs=10, seed=5, radius=0.8, **options))
    return np.linalg.norm(model.predict(runs[:, 0], 50) - runs) / np.linalg.norm(runs)


def test_each_mode_moves_alone_and_keeps_its_backbone(free_data):
    model = fl.identify(free_data, modes="all")
    assert whole_run_error(model, fl.systems.shaw_pierre()) < 1e-4
    truth.assert_backbone(model, truth.FREE, 1e-5, 1e-3, mode=0)
    truth.assert_backbone(model, truth.FREE_SECOND, 3e-5, 1e-3, mode=1)
    z = np.array([[0.3, 0.1, 0.2, -0.4], [0.3, 0.1, 0.0, 0.0]])
    assert np.array_equal(*model.advance(z)[:, :2])
    np.testing.assert_allclose(model.encode(model.decode(z)), z, atol=1e-10)
    assert all(np.count_nonzero(term.powers) == 1 for term in model.normal_form.terms)


def test_a_felt_resonance_joins_its_modes_and_no_others():
    model = fitted(0.3)
    assert any("Modes 0, 2 act on each other" in note for note in model.summary.notes)
    assert whole_run_error(model, three_modes(0.3), dt=0.4) < 2e-3
    assert model.backbone([0.0], mode=1).frequency == pytest.approx(np.sqrt(7.3 - 0.025**2), abs=1e-4)
    with pytest.raises(fl.DataError, match="Mode 0 drives mode 2"):
        model.backbone(mode=0)
    assert {term.mode for term in model.normal_form.terms if any(term.angles)} == {0, 2}


def test_a_weak_resonance_takes_no_backbone_away():
    model = fitted(0.003)
    assert not model.summary.notes and whole_run_error(model, three_modes(0.003), dt=0.4) < 2e-3
    assert model.backbone([0.0], mode=0).frequency == pytest.approx(np.sqrt(1 - 1e-4), abs=1e-4)


def test_the_number_of_fits_is_the_number_of_modes():
    for masses in (2, 5):
        stages = set()
        data = fl.systems.simulate(fl.systems.chain(masses), runs=60, steps=20, radius=0.2)
        model = fl.identify(data, modes="all", order=2, callback=lambda step, seen=stages: seen.add(step.stage))
        each = fl.identify(data, modes=0, order=2).summary.unknowns
        assert model.summary.unknowns == masses * each and stages == {"foliation, order 2"}


def test_a_start_beyond_a_fold_of_the_encoders_warns():
    """The encoders (a + 4 b^2, b + 4 a^2) fold along 64 a b = 1."""
    runs = np.random.default_rng(0).uniform(-1, 1, (40, 1, 2)) * np.array([0.9, 0.6]) ** np.arange(20)[:, None]
    record = record_of(fl.identify(fl.Trajectories(runs, 1.0), modes="all", order=1))
    monomials = Monomials.dense(2, 2)
    parts = []
    for k, part in enumerate(record.reduction.parts):
        coefficients = np.zeros((1, 1, 6))
        coefficients[0, 0, [monomials.index[(k,)], monomials.index[(1 - k, 1 - k)]]] = 1.0, 4.0
        parts.append(part._replace(encoder=Polynomial(monomials, Basis.build(), coefficients)))
    model = fl.Model(replace(record, reduction=replace(record.reduction, parts=tuple(parts))))
    near, beyond = record.reduction.chart.inverse(np.array([[0.02, 0.03], [0.25, 0.1]]), np.zeros((2, 0)))
    np.testing.assert_allclose(model.predict(near, 1)[0], near, atol=1e-9)
    with pytest.warns(fl.FoliationWarning, match="shares its reduced state"):
        assert np.abs(model.predict(beyond, 1)[0] - beyond).max() > 0.01


@pytest.mark.parametrize("size", [0.3, 3.0, 300.0])
def test_compiled_and_saved_models_agree_inside_and_outside(size, tmp_path):
    model = fitted(0.3)
    model.save(tmp_path / "m.npz")
    tables = model.compiled()
    again = fl.load(tmp_path / "m.npz")
    for x in size * np.random.default_rng(0).standard_normal((10, 6)) / 2:
        for name in ("encode", "advance", "decode"):
            with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
                out = np.empty(6)
                expected = getattr(model, name)(x)
                saved = getattr(again, name)(x)
            status = getattr(fl.kernels, name)(tables.ints, tables.reals, x, np.zeros(0), tables.work(), out)
            np.testing.assert_allclose(out, expected, atol=1e-7 * size)
            assert np.array_equal(saved, expected) and status <= 1 and (status or size < 100)


@pytest.mark.parametrize("radius", [2.0, 5.0, 1e3])
def test_outside_its_data_a_model_is_no_worse_than_linear_and_warns(free_model, free_data, radius):
    x = np.random.default_rng(1).standard_normal((200, 4))
    x *= radius / np.linalg.norm(x, axis=1)[:, None]
    with warnings.catch_warnings(action="ignore"):
        path, linear = (model.predict(x, 60) for model in (free_model, fl.identify(free_data, order=1)))
    assert np.linalg.norm(path, axis=2).max() < 2 * radius
    if radius > 100:
        np.testing.assert_allclose(
            np.linalg.norm(path[:, 0], axis=1), np.linalg.norm(linear[:, 0], axis=1), atol=0.05 * radius
        )
    else:
        runs = truth.states(fl.systems.simulate(fl.systems.shaw_pierre(), starts=x, steps=1))
        with warnings.catch_warnings(action="ignore"):
            errors = [m.errors(fl.Trajectories(runs, 0.8)).mean for m in (free_model, fl.identify(free_data, order=1))]
        assert errors[0] < 1.1 * errors[1]
    with pytest.warns(fl.FoliationWarning, match="far outside"):
        free_model.encode(x)


@given(st.integers(1, 3), st.integers(2, 5), st.floats(0.1, 4.0), st.integers(0, 99))
def test_a_bounded_function_is_smooth_exact_inside_and_alike_in_the_kernel(variables, order, size, seed):
    rng = np.random.default_rng(seed)
    monomials = Monomials.dense(variables, order)
    basis = Basis.build(1, 1)
    function = Polynomial(monomials, basis, rng.standard_normal((variables, 3, len(monomials))))
    data = rng.uniform(-1, 1, (300, variables))
    values = basis(rng.uniform(0, 7, (300, 1)))
    bounded = Bounded(function, ValidRegion.of(function, enclosing_gauge(data), data, values, 1.05))
    assert np.mean(np.abs(bounded(data, values) - function(data, values)).max(1) < 1e-12) > 0.99
    x = size * data
    step = 1e-6 * rng.standard_normal(variables)
    assert np.abs(bounded(x, values) - affine_part(function)(x, values)).max() <= 1.1001 * bounded.region.largest
    slope = (bounded(x + step, values) - bounded(x - step, values)) / 2
    np.testing.assert_allclose(bounded.jacobian(x, values) @ step, slope, atol=1e-9)
    z = np.stack([x, x], 1)
    launch(iterate, len(z), np.repeat(values, 2, 0), monomials.tree, function.coefficients, table_of(bounded.region), z)
    np.testing.assert_allclose(z[:, 1], bounded(x, values), atol=1e-9)


def test_a_longer_history_averages_the_noise_out(free_model):
    start = free_model.decode([0.6, 0.0])
    run = truth.states(fl.systems.simulate(fl.systems.shaw_pierre(), starts=[start], steps=179))[0]
    noises = 0.01 * np.random.default_rng(0).standard_normal((12, 120, 4))
    short, long = (
        np.sqrt(np.mean([(free_model.forecast((run[:120] + n)[-given:], 60) - run[120:]) ** 2 for n in noises]))
        for given in (1, 120)
    )
    assert long < 4e-4 and long < short / 8
    struck = np.vstack([run[100:] * [1, 1, -1, -1], run[:40]])  # only the samples after the jump lie on the orbit
    np.testing.assert_allclose(free_model.forecast(struck, 20), run[40:60], atol=1e-4)


def test_the_phase_is_found_if_it_is_not_given(forced_model):
    states, phases = fl.systems.simulate(fl.systems.shaw_pierre(0.25), runs=1, steps=200, seed=3, radius=0.7).run(0)
    for phase in (phases[120], None):
        np.testing.assert_allclose(forced_model.forecast(states[120:160], 41, phase), states[160:], atol=2e-3)
    with pytest.raises(fl.DataError, match="phase is needed"):
        forced_model.forecast(states[0], 5)


@pytest.mark.parametrize("options", [{}, {"order": 5}])
def test_one_sensor_forecasts_an_unseen_run_in_its_own_channel(options):
    rng = np.random.default_rng(0)
    unseen = truth.duffing_decay(0.2, 1000, start=0.8)
    model = fl.identify(
        fl.Trajectories(truth.duffing_decay(0.2, 2000) + 1e-3 * rng.standard_normal(2001), 0.2), **options
    )
    path = model.forecast(unseen[:300] + 0.3 + 0.01 * rng.standard_normal(300), 701)
    assert path.shape == (701, 1) and np.abs(path[:, 0] - 0.3 - unseen[300:]).max() < 0.01
    assert np.abs(model.forecast(unseen[:20], 200)[:, 0] - unseen[20:220]).max() < 0.03
    with pytest.warns(fl.FoliationWarning, match="No orbit of the model explains"):
        model.forecast(0.5 * np.cos(0.47 * np.arange(300)), 10)
    for history, message in [
        (unseen[:1], "do not determine"),
        (np.ones((2, 300)), "Time is the first"),
        ([np.nan] * 9, "NaN"),
    ]:
        with pytest.raises(fl.DataError, match=message):
            model.forecast(history, 10)
    with pytest.raises(fl.DataError, match="this model has none"):
        model.forecast(unseen[:50], 10, inputs=np.ones(60))


def two_modes(seed, apart):
    rng = np.random.default_rng(seed)
    time = 0.25 * np.arange(5000)
    rates = np.array([-0.003 + 1j, -rng.uniform(0.003, 0.008) + 1j * (1 + apart)])
    sizes = np.array([1.0, rng.uniform(0.2, 1.0)]) * np.exp(2j * np.pi * rng.random(2))
    signal = (np.exp(np.outer(time, rates)) @ sizes).real + 1e-3 * rng.standard_normal(len(time))
    return fl.Trajectories(signal, 0.25), rates


@pytest.mark.filterwarnings("error::foliations.FoliationWarning")
@pytest.mark.parametrize("seed", range(4))
def test_two_modes_ten_per_cent_apart_are_separated_quietly(seed):
    data, rates = two_modes(seed, 0.1)
    model = fl.identify(data, modes="all")
    curves = sorted((model.backbone(mode=j) for j in model.modes), key=lambda curve: curve.frequency[0])
    for curve, rate in zip(curves, rates, strict=True):
        np.testing.assert_allclose(curve.frequency, rate.imag, rtol=2e-3)
        np.testing.assert_allclose(curve.decay_rate, -rate.real, rtol=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_two_modes_three_per_cent_apart_are_separated_or_warn(seed):
    data, rates = two_modes(seed, 0.03)
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        model = fl.identify(data, modes="all")
    sound = 0
    for j in model.modes:
        with warnings.catch_warnings(record=True, action="always") as heard:
            curve = model.backbone(mode=j)
        if not heard:
            rate = rates[np.abs(rates.imag - curve.frequency[0]).argmin()]
            sound = sound + 1
            np.testing.assert_allclose(curve.frequency, rate.imag, rtol=2e-3)
            np.testing.assert_allclose(curve.decay_rate, -rate.real, rtol=0.1)
    assert sound == 2 or model.summary.warnings


def test_resampled_misses_keep_their_colour():
    rng = np.random.default_rng(0)
    residual = lfilter([1], [1, -1.2, 0.7], rng.standard_normal((4000, 2)), 0)
    drawn = recoloured(residual, Batch(residual, np.arange(0, 4001, 500), np.arange(8)), rng)
    for lag in (0, 1, 3):
        assert np.mean(drawn[:, lag:] * drawn[:, : 4000 - lag]) == pytest.approx(
            np.mean(residual[lag:] * residual[: 4000 - lag]), abs=0.25
        )
    assert abs(np.mean(drawn * residual)) < 0.1


@pytest.mark.parametrize("since", [4, 20, 45, 80])
def test_after_a_hit_the_forecast_is_right_and_quiet_unless_that_was_just_now(since):
    time = 0.2 * np.arange(2000)
    rng = np.random.default_rng(0)
    decay = np.exp(-0.01 * time) * np.sin(time)
    model = fl.identify(fl.Trajectories(decay + 1e-3 * rng.standard_normal(2000), 0.2))
    signal = decay[:1500] + np.r_[np.zeros(900), 0.7 * decay[:600]]
    with warnings.catch_warnings(record=True, action="always") as heard:
        path = model.forecast(signal[: 900 + since] + 1e-3 * rng.standard_normal(900 + since), 100)
    right = np.abs(path[:, 0] - signal[900 + since :][:100]).max() < 0.01
    assert right or heard if since < 10 else right and not heard


def test_a_decay_rate_that_the_other_modes_bias_is_right_or_warned_of():
    stiffness = np.diag([2.7, 2.9, 3.3, 2.9]) - np.diag([1.7, 1.2, 2.1], 1) - np.diag([1.7, 1.2, 2.1], -1)

    def field(x, _):
        return [*x[4:], *(-stiffness @ (x[:4] + 0.02 * x[4:]) - 0.02 * x[4:] - x[:4] ** 3)]

    true = 0.01 * (1 + np.linalg.eigvalsh(stiffness)[0])
    for radius, biased in (0.2, False), (0.7, True):
        data = fl.systems.simulate(truth.system(field, 8), runs=60, steps=30, dt=0.3, radius=radius)
        with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
            model = fl.identify(data)
        assert (abs(-model.spectrum.modes[0].exponent.real / true - 1) > 0.05) == biased
        assert any("close to the steady state, so" in text for text in model.summary.warnings) == biased
