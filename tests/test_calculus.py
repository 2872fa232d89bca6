"""A model's vector field and Jacobians, against integration, differences and closed forms."""

import ctypes
from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kinds import KINDS, saved, window_from
from saved_answers import SAVED
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import foliations as fl
from foliations._algebra.basis import Basis
from foliations._algebra.flow import LinearFlow
from foliations._algebra.monomials import Monomials
from foliations._algebra.polynomial import Polynomial
from foliations._model.model import record_of
from foliations._reduced.polynomial.field import field_of

pytestmark = pytest.mark.filterwarnings("error::foliations.FoliationWarning")


def point_of(model, level=0.4):
    rng = np.random.default_rng(1)
    sizes = record_of(model).sizes
    z = rng.normal(size=len(sizes))
    options = {"inputs": 0.05 * np.cos(0.4 * np.array(model.taps))} if model.inputs else {}
    return level * sizes * z / np.linalg.norm(z), None if model.forcing_frequency is None else 0.7, options


def differences(function, point, way):
    step = 1e-5 * np.abs(point).max()
    return (function(point + step * way) - function(point - step * way)) / (2 * step)


@pytest.mark.parametrize("kind", KINDS)
def test_the_flow_of_the_rate_is_the_step(kind):
    model = saved(kind)
    z, phase, options = point_of(model)

    def rate(time, z):
        return model.rate(z, phase and phase + model.forcing_frequency * time, **options)

    end = solve_ivp(rate, (0, model.dt), z, "DOP853", rtol=1e-7, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(end, model.advance(z, phase, **options), atol=1e-4 * np.abs(z).max())


@pytest.mark.parametrize("kind", KINDS)
def test_jacobians_are_the_differences(kind):
    model = saved(kind)
    rng = np.random.default_rng(2)
    z, phase, options = point_of(model)
    x = 1.01 * window_from(model, z, phase)
    for name, point, own in (("encode", x, {}), ("advance", z, options), ("rate", z, options), ("decode", z, options)):
        function = getattr(model, name)
        way = rng.normal(size=point.shape)
        change = differences(lambda at: function([at, at], phase, **own)[0], point, way)  # noqa: B023
        found = model.jacobian(name, point, phase, **own) @ way.ravel()
        np.testing.assert_allclose(found, change, atol=1e-5 * np.abs(change).max())
        if own:
            way = rng.normal(size=len(model.taps))
            change = differences(lambda taps: function(z, inputs=taps), own["inputs"], way)  # noqa: B023
            np.testing.assert_allclose(model.jacobian(name, z, by="inputs", **own) @ way, change, atol=1e-7)


def test_steps_with_inputs_are_the_forecast():
    model = saved("format3_feedback")
    u = np.r_[np.zeros(10), 0.3 * np.random.default_rng(0).normal(size=40)]
    z = np.zeros(2)
    path = []
    for k in range(-model.taps.start, 40):
        window = u[k + model.taps.start : k + model.taps.stop, None]
        path.append(model.decode(z, inputs=window))
        z = model.advance(z, inputs=window)
    np.testing.assert_allclose(path, model.forecast([], 50, inputs=u)[-model.taps.start : 40], atol=1e-12)


def test_leading_axes_broadcast():
    model = saved("format3_forced")
    z = 0.2 * np.random.default_rng(0).normal(size=(3, 1, 2))
    phases = np.array([0.1, 2.0])
    assert model.jacobian("decode", z, phases).shape == (3, 2, 4, 2) and model.rate(z[:0], phases).shape == (0, 2, 2)
    np.testing.assert_array_equal(model.rate(z, phases)[2, 1], model.rate(z[2, 0], 2.0))
    np.testing.assert_allclose(model.decode(z, phases)[2, 1], model.decode(z[2, 0], 2.0), atol=1e-11)


@pytest.mark.parametrize(
    "kind, arguments, options, message",
    [
        ("format3_hammer", ("predict", np.zeros(6)), {}, "name must be one of"),
        ("format3_hammer", ("rate", np.zeros(6)), {"by": "inputs"}, "has none"),
        ("format3_hammer", ("rate", np.zeros(6)), {"inputs": np.zeros(7)}, "has none"),
        ("format3_feedback", ("rate", np.zeros(2)), {"inputs": 0.3}, r"u\[k-3 : k\+4\]"),
        ("format3_feedback", ("rate", np.zeros((2, 2))), {"inputs": np.zeros((3, 7))}, "do not broadcast"),
        ("format3_feedback", ("encode", np.zeros(4)), {"by": "inputs"}, "free motion"),
    ],
)
def test_bad_arguments(kind, arguments, options, message):
    with pytest.raises(fl.DataError, match=message):
        saved(kind).jacobian(*arguments, **options)


def test_the_field_of_a_map_in_closed_form():
    """x -> x / (2 + x) takes dx/dt = -log(2) x (1 + x) through unit time."""
    series = np.r_[0.0, -((-0.5) ** np.arange(1, 12))]
    step = Polynomial(Monomials.dense(1, 11), Basis.build(), series[None, None])
    field = field_of(step, None, np.array([0.3]), 0.5, np.zeros(0))
    x = np.linspace(-0.25, 0.25, 9)[:, None]
    np.testing.assert_allclose(0.5 * field.function(x, 1 + 0 * x), -np.log(2) * x * (1 + x), atol=5e-5)
    assert field.error < 1e-4


@given(st.integers(0, 1000))
def test_the_linear_flow_under_held_inputs_is_the_logarithm(seed):
    matrix = np.vstack([0.5 * np.random.default_rng(seed).normal(size=(4, 6)), np.zeros((2, 6))])
    flow = LinearFlow.of(expm(matrix)[:4])
    np.testing.assert_allclose(flow.matrix, matrix[:4], atol=1e-8)
    np.testing.assert_allclose(flow.over(-0.3), expm(-0.3 * matrix), atol=1e-8)


def with_linear_map(matrix):
    record = record_of(fl.load(SAVED / "format2_together.npz"))
    first, second = record.reduction.parts
    step = Polynomial.affine(Basis.build(), np.zeros((1, 2)), np.array([matrix]))
    parts = first._replace(conjugate_map=step, map_region=None), second
    return fl.Model(replace(record, reduction=replace(record.reduction, parts=parts)))


def test_a_pure_delay_has_no_rate_but_still_compiles():
    model = with_linear_map([[0.0, 1.0], [0.0, 0.0]])
    with pytest.raises(fl.DataError, match="No vector field"):
        model.rate(np.zeros(4))
    assert model.compiled().rate_error == np.inf
    np.testing.assert_array_equal(model.jacobian("advance", np.zeros(4))[:2, :2], [[0, 1], [0, 0]])


def test_a_state_that_changes_sign_has_no_flow_and_says_so():
    model = with_linear_map([[0.9, 0.0], [0.0, -0.5]])
    with pytest.warns(fl.FoliationWarning, match="changes sign"):
        assert model.rate([0.1, 0.1, 0, 0])[:2] * model.dt == pytest.approx(0.1 * np.log([0.9, 0.5]), rel=1e-6)


@pytest.mark.parametrize("kind", ["format3_forced", "format2_turned"])
def test_expansions_agree_with_the_manifold_where_they_claim_to(kind):
    reduction = record_of(saved(kind)).reduction
    rng = np.random.default_rng(5)
    assert reduction.expansions
    for function, gauge, _ in reduction.expansions:
        z = rng.normal(size=(300, 2))
        z *= rng.uniform(size=(300, 1)) ** 0.2 / np.linalg.norm(z, axis=1)[:, None] / gauge
        phases = rng.uniform(0, 7, (300, len(reduction.rates)))
        xi = reduction.lift(z, phases)
        np.testing.assert_allclose(function(z, function.basis(phases)), xi, atol=3e-7 * np.abs(xi).max())


@numba.njit
def input_slope(ints, reals, z, taps, work):
    out = np.empty((len(z), len(taps)))
    return fl.kernels.rate_input_jacobian(ints, reals, z, taps, work, out), out


def test_the_kernels_serve_compiled_code_and_pointers():
    model = saved("format3_feedback")
    tables = model.compiled()
    (z, _, options) = point_of(model)
    status, found = input_slope(tables.ints, tables.reals, z, options["inputs"], tables.work())
    np.testing.assert_allclose(found, model.jacobian("rate", z, by="inputs", **options), atol=1e-12)
    pointer = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 6)(tables.address("advance"))
    arrays = tables.ints, tables.reals, z, options["inputs"], tables.work(), np.empty(2)
    assert status == 0 and pointer(*(array.ctypes.data for array in arrays)) == 0
    np.testing.assert_allclose(arrays[-1], model.advance(z, **options), atol=1e-12)
