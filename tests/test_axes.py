"""Encoders on axes of their own."""

import warnings
from functools import cache

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import subspace_angles

import foliations as fl
from foliations._algebra.encoder import Turned
from foliations._fitting.axes import principal_axes
from foliations._model.model import record_of

STRETCH = np.eye(5, 4) - np.eye(5, 4, -1)


def jointed(x, _):
    """Four masses between walls. Only the second spring is nonlinear."""
    stretch = STRETCH @ x[:4]
    tension = list(stretch + 0.3 * STRETCH @ x[4:])
    tension[1] = tension[1] + 0.5 * np.tanh(1.5 * stretch[1]) + 0.2 * stretch[1] ** 2
    return [*x[4:], *(-STRETCH.T @ np.array(tension) - 0.1 * x[4:])]


def runs(seed):
    return fl.systems.simulate(truth.system(jointed, 8), runs=150, steps=20, seed=seed)


@cache
def fitted():
    return fl.identify(runs(0))


@given(st.integers(3, 8), st.integers(1, 2), st.integers(0, 2**31))
def test_axes_are_diagonal_and_keep_the_kept_modes_plane(count, kept, seed):
    rng = np.random.default_rng(seed)
    slopes, spread = (a @ a.T for a in rng.standard_normal((2, count, 3 * count)))
    own = np.sort(rng.permutation(count)[:kept])
    axes, steepness = principal_axes(slopes, spread, own)
    np.testing.assert_allclose(axes.T @ np.diag(steepness**2) @ axes, slopes, atol=1e-9)
    np.testing.assert_allclose(np.diag(axes @ spread @ axes.T), 1.0)
    assert not np.delete(axes, own, 0)[:, own].any()


def test_the_steepest_axes_hold_the_stretch_of_a_joint():
    reduction = record_of(fitted()).reduction
    axes = reduction.only.encoder.axes[:4] @ reduction.chart.frame.matrix[0] @ reduction.chart.projection
    assert subspace_angles(axes.T, np.r_[STRETCH[1], np.zeros(4)][:, None])[0] < 0.2  # by chance, about 0.8


def test_they_beat_the_modes_own_axes_on_unseen_runs():
    modal = fl.identify(runs(0), encoder="weighted", order=7)
    ours, theirs = (model.errors(runs(1)).error.mean() for model in (fitted(), modal))
    assert ours < theirs / 3 and not fitted().summary.warnings


def test_a_lightly_damped_uniform_chain_keeps_the_modes_axes():
    data = fl.systems.simulate(fl.systems.chain(4, damping=0.03, cubic=0.3), runs=100, steps=15)
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        assert not isinstance(record_of(fl.identify(data)).reduction.only.encoder, Turned)


@pytest.mark.parametrize("size", [0.2, 2.0])
def test_compiled_and_saved_models_agree(size, tmp_path):
    (model := fitted()).save(tmp_path / "m.npz")
    tables, again = model.compiled(), fl.load(tmp_path / "m.npz")
    for x in size * np.random.default_rng(0).standard_normal((5, 8)):
        for name, given_, out in (("encode", x, np.empty(2)), ("decode", x[:2] / 2, np.empty(8))):
            with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
                expected, saved = getattr(model, name)(given_), getattr(again, name)(given_)
            getattr(fl.kernels, name)(tables.ints, tables.reals, given_, np.zeros(0), tables.work(), out)
            np.testing.assert_allclose(out, expected, atol=1e-8)
            assert np.array_equal(saved, expected)


def test_a_stopped_fit_resumes_to_the_same_model(tmp_path):
    with pytest.warns(fl.FoliationWarning, match="stopped"):
        fl.identify(runs(0), checkpoint=tmp_path / "c.npz", callback=lambda step: step.stage.endswith("order 7"))
    x = truth.states(runs(1))[:, 0]
    np.testing.assert_allclose(fl.identify(runs(0), checkpoint=tmp_path / "c.npz").encode(x), fitted().encode(x))


def test_bands_come_from_a_larger_encoder_and_cover_the_linear_limit():
    model = fl.identify(runs(0), uncertainty=True)
    record, stiffness = record_of(model), STRETCH.T @ np.diag([1, 1.75, 1, 1, 1]) @ STRETCH
    own, other = (len(r.only.encoder.polynomial.monomials) for r in (record.reduction, record.replicas[0]))
    linear = np.block([[np.zeros((4, 4)), np.eye(4)], [-stiffness, -0.3 * STRETCH.T @ STRETCH - 0.1 * np.eye(4)]])
    low, high = model.backbone([0.0], confidence=0.99).frequency_band.ravel()
    assert other > 1.2 * own and low <= abs(max(np.linalg.eigvals(linear), key=np.real).imag) <= high
