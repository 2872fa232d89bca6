"""Results in engineers' terms: hertz, units and mode shapes."""

import numpy as np
import pytest

import foliations as fl
from foliations._cli import main

RATE = -1.5 + 2j * np.pi * 40
SHAPE = np.array([0.5j, 1.0, -0.3])


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("answers") / "a.csv"
    time = 1e-3 * np.arange(3000)
    x = np.outer(np.exp(RATE * np.maximum(time - 0.2, 0)) * (time > 0.2), SHAPE).real
    x += 1e-3 * np.random.default_rng(0).standard_normal(x.shape)
    np.savetxt(path, np.c_[1e3 * time, x], delimiter=",", header="t [ms],a [mm],b [mm],c [V]", comments="")
    return str(path)


def test_units_reach_the_answers_and_the_file(recording, tmp_path, capsys):
    assert main(["fit", recording, "--near", "41Hz", "--channel", "1", "-o", str(tmp_path / "m.npz")]) == 0
    assert "RMS amplitude (mm)" in (out := capsys.readouterr().out) and "counts as seconds" not in out
    model = fl.load(tmp_path / "m.npz")
    curve = model.backbone([0.1, 0.5], channel=1)
    assert (model.units, curve.unit, model.backbone().unit) == (("mm", "mm", "V"), "mm", "")
    np.testing.assert_allclose([*curve.hertz, model.spectrum.hertz[0]], 40, rtol=1e-4)
    np.testing.assert_allclose(curve.decay_rate, 1.5e-3, rtol=5e-3)
    np.testing.assert_allclose(model.shape(0.5, channel=1), curve.peak[1] * SHAPE, atol=2e-3)
    np.testing.assert_allclose(model.shape(0), SHAPE, atol=2e-3)
    frame = curve.to_frame()
    assert frame["hertz"].tolist() == curve.hertz.tolist()
    for flag, count in (([], 3), (["--hertz"], 6)):
        main(["backbone", str(tmp_path / "m.npz"), *flag])
        assert capsys.readouterr().out.splitlines()[0].split(",") == list(frame)[:count]


def test_the_shape_of_a_polynomial_model(free_model):
    rate = free_model.spectrum.exponents[0]
    found = free_model.shape(0)
    np.testing.assert_allclose(found / found[0], [1, 1, rate, rate], atol=1e-3)
    assert np.linalg.norm(free_model.shape(0.5)) / np.sqrt(2) == pytest.approx(0.5, rel=1e-3)
    assert "counts as seconds" in repr(free_model) and "counts as seconds" in repr(free_model.backbone())
