"""Data of very many channels, as from a camera."""

import warnings

import numpy as np
import pytest
import truth

import foliations as fl


def filmed(x, pixels, noise):
    """(frames, the orthonormal shapes that the columns of x move the picture in, the still picture)."""
    rng = np.random.default_rng(0)
    shapes = np.linalg.qr(rng.standard_normal((pixels, x.shape[-1])))[0].T
    still = rng.random(pixels)
    return still + x @ shapes + noise * rng.standard_normal((*x.shape[:-1], pixels)), shapes, still


@pytest.mark.filterwarnings("error::foliations.FoliationWarning")
def test_a_state_in_many_channels(free_data, tmp_path):
    frames, shapes, still = filmed(truth.states(free_data)[:80], 400, 0.0)
    data = fl.Trajectories(frames, 0.8)
    fl.identify(data, order=5, checkpoint=tmp_path / "m.npz")
    model = fl.load(tmp_path / "m.npz")
    truth.assert_noted(model, "400 channels were reduced to their 4 leading")
    truth.assert_backbone(model, truth.FREE, 1e-4, 2e-3)
    np.testing.assert_allclose(model.torus(), still, atol=1e-5)
    narrow = fl.identify(fl.Trajectories(truth.states(free_data)[:80], 0.8), order=5)
    start = truth.states(free_data)[100, 0]
    found = model.predict(still + start @ shapes, 30)
    np.testing.assert_allclose((found - still) @ shapes.T, narrow.predict(start, 30), atol=2e-3)
    assert model.errors(data).mean < 1e-4


@pytest.mark.filterwarnings("error::foliations.FoliationWarning")
def test_one_mode_in_more_pixels_than_frames():
    rate = -0.01 + 1j
    time = 0.4 * np.arange(700)
    frames, shapes, _ = filmed(np.exp(rate * time).real[:, None], 20_000, 2e-4)
    model = fl.identify(fl.Trajectories(frames, 0.4))
    assert model.spectrum.exponents[0] == pytest.approx(rate, abs=3e-5) and len(model.channels) == 20_000
    pixel = int(np.abs(shapes).argmax())
    assert 0.5 < model.backbone(channel=pixel).supported[1] / np.abs(shapes).max() < 0.72
    assert np.std((model.predict(frames[50:], 200) - frames[50:251]) @ shapes.T) < 5e-3


def test_too_many_delays_are_refused_at_once():
    with pytest.raises(fl.TooLargeError, match="delays=4096 gives 4096 coordinates, and at most 2048"):
        fl.Trajectories(np.sin(np.arange(300_000.0)), 1.0).embed(4096)


@pytest.mark.filterwarnings("ignore:The backbone")
@pytest.mark.parametrize(("clipping", "warns"), [(0, False), (1, False), (200, True)])
def test_clipped_channels_are_named(clipping, warns):
    time = 0.2 * np.arange(1500)
    rng = np.random.default_rng(0)
    signals = np.outer(np.exp(-0.01 * time) * np.cos(time), np.ones(300)) + 0.003 * rng.standard_normal((1500, 300))
    signals[:, :clipping] = signals[:, :clipping].clip(-0.4, 0.4)
    with pytest.warns(fl.FoliationWarning, match="are clipped") if warns else warnings.catch_warnings(action="error"):
        model = fl.identify(fl.Trajectories(signals.round(2), 0.2))
    notes = [note for note in model.summary.notes if "clipped" in note]
    assert [note.split(" of")[0] for note in notes] == [f"About {clipping}"] * bool(clipping)
    assert warns or model.spectrum.exponents[0] == pytest.approx(-0.01 + 1j, abs=1e-4)
