"""The pictures show the model's own numbers."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import foliations as fl
from foliations import plot


def field(x, phase):
    return np.array([x[1], 0.2 * np.cos(phase) - x[0] - 0.1 * x[1] - 0.2 * x[0] ** 3])


@pytest.fixture(scope="module")
def data():
    made = fl.systems.simulate(fl.systems.System(field, np.zeros(2), 1.7), runs=30, steps=30, radius=0.5, settle=0)
    states = [made.run(k)[0] for k in range(len(made))]
    return fl.Trajectories(states, 0.8, forcing_frequency=1.7, phase=made._data.phase, channels=[r"$\oops{$", "_v"])


@pytest.fixture(scope="module")
def model(data):
    return fl.identify(data, order=3, harmonics=3, loss="step", threads=1)


@pytest.fixture
def ax():
    axes = Figure().add_subplot()
    yield axes
    axes.figure.draw_without_rendering()  # fails if a name is taken for mathtext


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(("draw", "name"), [(plot.backbone, "frequency"), (plot.damping, "damping_ratio")])
def test_curves_share_axes_and_have_their_bands(model, ax, draw, name):
    curve = model.backbone()
    band = getattr(curve, name) + np.array([[-0.01], [0.02]])
    banded = replace(curve, **{f"{name.split('_')[0]}_band": band})
    assert draw(model, ax=ax, label="a") is ax and not ax.collections
    draw(banded, ax=ax, label="b", c="red", ls="--")
    scale = 1 / (2 * np.pi) if name == "frequency" else 100
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [scale * getattr(curve, name), curve.amplitude])
    assert legend(ax) == ["a", "b"] and (ax.lines[1].get_color(), ax.lines[1].get_linestyle()) == ("red", "--")
    shaded = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert (shaded.min(), shaded.max()) == pytest.approx((scale * band.min(), scale * band.max()))


def test_extrapolation_is_faint(model, ax):
    curve = model.backbone()
    plot.backbone(replace(curve, supported=(0.0, curve.amplitude[20])), ax=ax)
    solid, faint = (np.flatnonzero(np.isfinite(line.get_xdata())) for line in ax.lines)
    assert (solid[-1], faint[0]) == (20, 20) and ax.lines[1].get_alpha() < 1


def test_spectrum(model, ax):
    exponent = model.spectrum.exponents[0]
    plot.spectrum(model, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[-exponent.real, exponent.imag / (2 * np.pi)]]


def test_torus_and_bundle(model, ax):
    plot.torus(model, ax=ax, channels=[0, "_v"], phase=1.0)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), model.torus(1 + np.linspace(0, 2 * np.pi, 200)), atol=1e-12)
    sizes = np.linalg.norm(model.encode(ax.lines[1].get_xydata(), 1.0), axis=1)
    np.testing.assert_allclose(sizes, sizes[0], rtol=1e-6)  # a ring of the manifold at that phase
    other = plot.bundle(model, ax=ax.figure.add_subplot())
    assert legend(other)[1] == "_v"
    assert sum(np.mean(line.get_ydata()[:-1] ** 2) for line in other.lines) == pytest.approx(1)
    plot.torus(model, ax=ax.figure.add_subplot(projection="3d"), channels=[0, 1, 0])


def test_error_and_density(model, data, ax):
    errors = model.errors(data)
    means = plot.error(model, data, ax=ax).lines[0].get_xdata()
    assert min(means) < errors.mean < max(means) and ax.get_xscale() == "log"
    count, amplitude = plot.density(errors, ax=ax.figure.add_subplot()).lines[0].get_data()
    assert np.trapezoid(count, amplitude) == pytest.approx(data.pairs)


def test_a_model_from_equations_has_its_own_error_curve(ax):
    exact = fl.from_vector_field(field, np.zeros(2), dt=0.8, forcing_frequency=1.7, order=3, harmonics=3)
    errors = exact.errors()
    np.testing.assert_allclose(plot.error(exact, ax=ax).lines[0].get_xydata().T, [errors.error, errors.amplitude])


def test_predictions_share_the_recording(model, data, ax):
    plot.prediction(model, data, run=2, ax=ax, label="a")
    plot.prediction(model, data, run=2, ax=ax, label="b")
    states, phase = data.run(2)
    assert legend(ax) == ["data", "a", "b"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), states[:, 0])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), model.predict(states[0], 30, phase[0])[:, 0])


def test_mistakes(model, data, ax, monkeypatch):
    for call, message in (
        (lambda: plot.error(model, ax=ax), "data is needed"),
        (lambda: plot.backbone(data, ax=ax), "curve must be"),
        (lambda: plot.backbone(model, ax=[ax]), "one matplotlib Axes"),
        (lambda: plot.prediction(model, data, run=30, ax=ax), "not among the 30 runs"),
        (lambda: plot.torus(model, channels=[0], ax=ax), "two coordinates"),
        (lambda: plot.bundle(model, mode=1, ax=ax), "not in this model"),
    ):
        with pytest.raises(fl.DataError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        plot.spectrum(model)
