"""Forced response curves, against direct integration and closed forms."""

import pickle
from dataclasses import replace
from functools import cache

import matplotlib
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from shaker import stepped_sine

import foliations as fl
from foliations._analysis.balances import Modal
from foliations._analysis.response import trace
from foliations._cli import main

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning", "error::RuntimeWarning")
matplotlib.use("Agg")
LIGHT = 2.0**-7
FORCE = 0.009


def light(x, _):
    link = x[1] - x[0] + LIGHT * (x[3] - x[2])
    return np.array([x[2], x[3], link - x[0] - LIGHT * x[2] - 0.2 * x[0] ** 3, -link - x[1] - LIGHT * x[3]])


@cache
def built(source):
    if source == "data":
        return fl.identify(fl.systems.simulate(truth.system(light, 4), runs=300))
    return fl.from_vector_field(light, np.zeros(4), dt=0.8 if source == "sampled" else None)


@cache
def sweeps():
    rates = np.linspace(0.99, 1.02, 21)
    up, down = (np.array(stepped_sine(FORCE, order, 4000, damping=LIGHT)) for order in (rates, rates[::-1]))
    return rates, up, down[:, ::-1]


@cache
def sensor():
    decay = truth.duffing_decay(0.2, 2500) + 1e-4 * np.random.default_rng(0).standard_normal(2501)
    return fl.identify(fl.Trajectories(decay, 0.2))


def duffing_curve(force, peaks):
    """(frequency, RMS) on both sides, by the balance of the first harmonic."""
    stiffness = 1 + 0.75 * 0.3 * peaks**2
    spread = np.sqrt(force**2 / peaks**2 - 0.02**2 * stiffness)
    return np.sqrt(np.r_[stiffness - spread, stiffness + spread]), np.tile(peaks, 2) / np.sqrt(2)


def distance(curve, frequency, amplitude, width):
    steps = np.linspace(0, len(curve.frequency) - 1, 20_000)
    x, y = (np.interp(steps, np.arange(len(curve.frequency)), values) for values in (curve.frequency, curve.amplitude))
    return np.hypot((x - frequency[:, None]) / width, (y - amplitude[:, None]) / y.max()).min(1).max()


@pytest.mark.parametrize("source", ["data", "flow", "sampled"])
def test_sweeps_up_and_down_follow_the_stable_parts_and_jump_at_the_folds(source):
    curve = built(source).response([0, 0, FORCE, 0], channel=0)
    (rates, up, down) = sweeps()
    unstable = np.flatnonzero(~curve.stable)
    assert (np.diff(unstable) == 1).all() and (np.diff(curve.frequency[unstable]) < 0).all()
    falls, rises = curve.jumps
    upper = slice(unstable[0])
    lower = slice(unstable[-1] + 1, None)
    for measured, jump in ((up, falls), (down, rises)):
        clear = np.abs(rates - jump) > 8e-4  # motion settles slowly near a fold, and a step can cross it early
        for values, true, tolerance in zip((curve.amplitude, curve.phase), measured, (2e-3, 5e-3), strict=True):
            sides = (np.interp(rates, curve.frequency[part], values[part]) for part in (upper, lower))
            np.testing.assert_allclose(np.where(rates < jump, *sides)[clear], true[clear], atol=tolerance)
    assert np.abs(up[0] - down[0]).max() > 0.2 and not curve.extrapolated.any() and not curve.branch.any()


@given(st.floats(1e-7, 1e-4), st.integers(0, 3), st.integers(0, 3))
def test_a_small_force_gives_the_linear_transfer_function(size, pushed, channel):
    force = size * np.eye(4)[pushed]
    curve = built("flow").response(force, channel=channel)
    matrix = np.array([light(1e-9 * e, 0) for e in np.eye(4)]).T * 1e9
    exact = np.linalg.solve(1j * curve.frequency[:, None, None] * np.eye(4) - matrix, force[:, None])[:, channel, 0]
    np.testing.assert_allclose(curve.amplitude * np.sqrt(2) * np.exp(1j * curve.phase), exact, rtol=2e-3)
    assert curve.stable.all() and (np.diff(curve.frequency) > 0).all() and not len(curve.jumps)


def test_nonlinear_damping_makes_a_detached_branch():
    def field(x, _):
        decay = 0.01 * (1 - 1.9 * (x[0] ** 2 + x[1] ** 2) + (x[0] ** 2 + x[1] ** 2) ** 2)
        return [-decay * x[0] - x[1], x[0] - decay * x[1]]

    starts = np.outer(np.linspace(0.3, 1.4, 12), [1, 0])
    model = fl.identify(fl.systems.simulate(truth.system(field, 2), starts=starts, dt=0.5, steps=100))
    curve = model.response([0.003, 0])
    # Averaging gives decay(r) r = force / 2 at each end of a branch.
    ends = np.sort([r.real for r in np.roots([0.01, 0, -0.019, 0, 0.01, -0.0015]) if not r.imag and r.real > 0])
    main_part, isola = (curve.amplitude[curve.branch == k] for k in (0, 1))
    np.testing.assert_allclose([main_part.max(), isola.min(), isola.max()], ends, rtol=5e-3)
    top, bottom = (curve.stable[curve.branch == 1][k] for k in (isola.argmax(), isola.argmin()))
    assert curve.branch.max() == 1 and top and not bottom and "1 branch" in repr(curve)


@given(st.floats(0.002, 0.02), st.floats(-0.2, 0.2), st.floats(0.1, 0.9))
def test_folds_are_where_stability_changes(decay, hardening, peak):
    r = np.linspace(1e-3, 2, 200)
    balance = replace(Modal(r, -decay + 1j * (1 + hardening * r**2), r, 1.0), force=decay * peak)
    (branch,) = trace(balance, 1.0, 2.0, 0.3)
    motion = branch.motion
    rising = np.diff(branch.motion.frequency) > 0
    np.testing.assert_allclose(
        np.hypot(decay, motion.frequency - 1 - hardening * branch.radius**2) * branch.radius, decay * peak, rtol=1e-3
    )
    settled = branch.stable[1:] == branch.stable[:-1]
    assert (rising == branch.stable[1:])[settled].all() and motion.amplitude.max() == pytest.approx(peak, rel=1e-3)


@pytest.mark.parametrize("points", [1, 6])
def test_a_sensor_is_calibrated_at_one_level_and_predicts_another(points):
    model = sensor()
    (frequency, amplitude) = duffing_curve(0.004, np.array([0.19, 0.15, 0.1]))
    force = model.calibrate(frequency[:points], amplitude[:points])
    assert model.summary.conjugate_map == "amplitude law"
    assert distance(model.response(force), frequency, amplitude, 0.02) < 0.01
    curve = model.response(2.5 * force)  # a modal force is off by about twice the frequency's shift, here 3%
    assert distance(curve, *duffing_curve(0.01, np.linspace(0.05, 0.48, 20)), 0.02) < 0.06 and len(curve.jumps) == 2


def test_a_calibrated_force_remembers_its_mode_and_channel(free_data):
    model = fl.identify(free_data, modes="all", order=5)
    true = model.response([0, 0, 0.02, 0], channel=1, mode=1)
    force = model.calibrate(*true.peak, channel=1, mode=1)
    for same in (
        force,
        np.float64(2) * force / 2,
        force * np.int64(3) / np.float64(3),
        pickle.loads(pickle.dumps(force)),
    ):
        assert model.response(same).peak == pytest.approx(true.peak, rel=0.01)
    with pytest.raises(fl.DataError, match="calibrated for mode 1"):
        model.response(force, mode=0)
    with pytest.warns(fl.FoliationWarning, match="far from the resonance"):
        model.calibrate(0.85, 0.05)


def test_beyond_the_data_the_curve_is_marked_and_warns():
    with pytest.warns(fl.FoliationWarning, match="extrapolated outside"):
        curve = built("data").response([0, 0, 0.016, 0], channel=0)
    assert (curve.extrapolated == (curve.amplitude > curve.backbone.supported[1])).all() and curve.extrapolated.any()
    with pytest.warns(fl.FoliationWarning, match="peak lies beyond"):
        built("data").response([0, 0, 0.05, 0])
    with pytest.warns(fl.FoliationWarning, match="no one response curve"):
        sensor().calibrate([0.95, 1.0, 1.1, 0.9], [0.3, 0.02, 0.02, 0.2])


def test_refusals(forced_model):
    resonant = fl.from_vector_field(
        lambda x, _: np.array([x[2], x[3], -x[0] - 0.02 * x[2] - x[0] * x[1], -4 * x[1] - 0.05 * x[3] - x[0] ** 2]),
        np.zeros(4), modes=(0, 1), order=3,
    )  # fmt: skip
    for call, message in [
        (lambda: forced_model.response([0, 0, 0.01, 0]), "forced already"),
        (lambda: resonant.response(0.001), "internal resonance"),
        (lambda: sensor().response([0.01]), "model.calibrate"),
        (lambda: built("flow").response([0, 0.01]), "each of the 4 channels"),
        (lambda: built("flow").response(0.01), "channels are a state"),
        (lambda: built("flow").response(0), "force is zero"),
        (lambda: built("flow").response([0, 0, 50, 0]), "so large"),
        (lambda: built("flow").response([0, 0, np.nan, 0]), "NaN"),
        (lambda: sensor().calibrate([1, 1.1], 0.1), "for each measured point"),
        (lambda: sensor().calibrate(0.16, 0.1), "2 pi times hertz"),
    ]:
        with pytest.raises(fl.DataError, match=message):
            call()


def test_picture_and_command(tmp_path, capsys):
    curve = built("flow").response([0, 0, FORCE, 0], channel=0)
    ax = fl.plot.response(curve, label="a")
    (dashed,) = [line for line in ax.lines if line.get_linestyle() == "--" and len(line.get_xdata())]
    assert np.array_equal(dashed.get_ydata()[:-1], curve.amplitude[~curve.stable])
    assert ax.get_legend_handles_labels()[1] == ["backbone", "a", "unstable"]
    matplotlib.pyplot.close("all")
    for model, options, expected in [
        (built("flow"), ["--force", "0,0,0.003,0", "--scale", "3", "--channel", "0"], curve),
        (sensor(), ["--measured", "0.16Hz:0.1"], sensor().response(sensor().calibrate(0.32 * np.pi, 0.1))),
    ]:
        model.save(tmp_path / "m.npz")
        assert main(["response", str(tmp_path / "m.npz"), *options]) == 0
        head, *rows = capsys.readouterr().out.splitlines()
        assert head.split(",") == list(expected.to_frame())
        np.testing.assert_allclose(np.loadtxt(rows, delimiter=","), expected.to_frame().to_numpy(float), rtol=1e-5)
