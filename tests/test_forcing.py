"""Several forcing frequencies, and constant parameters."""

import numpy as np
import pytest
from truth import phases, states, system

import foliations as fl
from foliations._algebra.basis import Basis
from foliations.systems import simulate


@pytest.mark.parametrize("rates", [(1.7, 0.3 * np.sqrt(2)), (1.7, 0.3 * np.sqrt(2), np.e)])
def test_quasi_periodic_forcing(rates, tmp_path):
    def field(x, phase):
        return [x[1], -x[0] - 0.1 * x[1] - 0.2 * x[0] ** 3 + 0.1 * sum(np.cos(p) for p in phase)]

    forced = system(field, 2, rates)
    fl.identify(simulate(forced, runs=300, steps=30, radius=0.7, settle=100)).save(tmp_path / "m.npz")
    model = fl.load(tmp_path / "m.npz")
    exact = fl.from_vector_field(forced.field, [0, 0], dt=0.8, forcing_frequency=rates, order=7)
    np.testing.assert_allclose(model.backbone([0, 0.4]).frequency, exact.backbone([0, 0.4]).frequency, atol=1e-4)
    unseen = simulate(forced, runs=5, steps=20, radius=0.5, settle=100, seed=1)
    np.testing.assert_allclose(model.predict(states(unseen)[:, 0], 20, phases(unseen)[:, 0]), states(unseen), atol=1e-3)


def test_harmonics_are_truncated_sparsely():
    assert (Basis.build(3, 3).size, Basis.build(2, (4, 1)).size) == (63, 11)  # the full grids have 343 and 27


def sweep(make, values, **options):
    parts = [simulate(make(value), seed=k, **options) for k, value in enumerate(values)]
    forcing = {}
    if parts[0].forcing_frequency:
        forcing = {
            "forcing_frequency": parts[0].forcing_frequency,
            "phase": np.concatenate([phases(p)[:, 0] for p in parts]),
        }
    runs = np.concatenate([states(part) for part in parts])
    return fl.Trajectories(runs, parts[0].dt, parameter=np.repeat(values, len(parts[0]), 0), **forcing)


def test_forcing_amplitude_as_a_parameter():
    data = sweep(fl.systems.shaw_pierre, np.linspace(0.05, 0.25, 5), runs=80, settle=150)
    model = fl.identify(data, order=3, harmonics=3)
    exact = fl.from_vector_field(
        fl.systems.shaw_pierre(0.18).field, np.zeros(4), dt=0.8, forcing_frequency=1.2, order=9
    )
    found = model.at(0.18).backbone([0, 0.4])
    expected = exact.backbone([0, 0.4])
    np.testing.assert_allclose(found.frequency, expected.frequency, atol=3e-4)
    np.testing.assert_allclose(found.damping_ratio, expected.damping_ratio, rtol=0.01)
    np.testing.assert_allclose(model.at(0.18).torus([0, 2]), exact.torus([0, 2]), atol=1e-3)
    assert model.errors(data).mean < 1e-3
    with pytest.warns(fl.FoliationWarning, match="outside the sampled range"):
        model.at(0.3)
    with pytest.raises(fl.DataError, match=r"model\.at\(value\)"):
        model.backbone()


def test_too_few_parameter_values_are_reported():
    data = sweep(lambda k: system(lambda x, _: [x[1], -k * x[0] - 0.04 * x[1]], 2), [1.0, 2.0, 3.0], runs=10)
    with pytest.warns(fl.FoliationWarning, match="Sample more values"):
        fl.identify(data, order=1)


def test_two_parameters_and_modes_whose_decay_rates_cross():
    def make(p):
        return system(lambda x, _: [x[2], x[3], p[1] - p[0] * x[0] - 0.1 * p[0] * x[2], -5 * x[1] - 0.12 * x[3]], 4)

    values = [(k, load) for k in np.linspace(0.5, 1.5, 5) for load in np.linspace(0, 0.2, 5)]
    model = fl.identify(sweep(make, values, runs=12, steps=30, dt=0.4), order=1)
    for k in (0.6, 1.4):
        at = model.at((k, 0.07))
        expected = [-0.05 * k + 1j * np.sqrt(k - (0.05 * k) ** 2), -0.06 + 1j * np.sqrt(5 - 0.06**2)]
        np.testing.assert_allclose(at.spectrum.exponents[::2], expected, atol=1e-3)
        np.testing.assert_allclose(at.torus(), [0.07 / k, 0, 0, 0], atol=3e-3)
