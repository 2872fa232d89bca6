"""Which NumPy functions can be expanded, and what the others are told."""

import math

import numpy as np
import pytest
import scipy.special

import foliations as fl
from foliations._algebra.series import SeriesSpace
from foliations._methods.equations.function import Equations
from foliations._methods.equations.tape import Expansion

pytestmark = pytest.mark.filterwarnings("error")

NAMES = "sqrt exp expm1 exp2 log log1p log2 log10 sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh"
FUNCTIONS = {name: getattr(np, name) for name in [*NAMES.split(), "square", "reciprocal"]} | {
    "arccosh": lambda a: np.arccosh(1 + a),
    "powers": lambda a: a**2.5 + a**-3 + a**7 + a**0 + np.power(a, 2.0) + 2**a + a**a,
    "quotient": lambda a: (1 - a) / (2 + a**2) - 3 / a + a / 4,
    "nested": lambda a: np.exp(np.sin(a) * np.cos(a)) / np.sqrt(1 + np.tanh(a)),
    "polyval": lambda a: np.polyval([1.0, -2.0, 0.5], a),
}
TWINS = {"cbrt": (np.cbrt, lambda a: a ** (1 / 3)), "hypot": (lambda a: np.hypot(a, 2), lambda a: np.sqrt(a * a + 4))}


@pytest.mark.parametrize("name", [*FUNCTIONS, *TWINS])
def test_series_match_cauchys_integral(name):
    function, analytic = TWINS.get(name) or (FUNCTIONS[name],) * 2
    equations = Equations(lambda x, phase: function(x), np.array([0.5]), np.zeros(0), None)
    expansion = Expansion(equations.record(np.zeros((1, 0))), SeriesSpace(1, 8), np.array([[0.5]]))
    # The argument is 0.5 + 0.2 t + 0.05 t^2.
    terms = [expansion.terms(np.full((1, 1, 1), a), degree) for degree, a in enumerate([0.2, 0.05] + [0.0] * 6, 1)]
    t = np.exp(2j * np.pi * np.arange(128) / 128)
    exact = np.fft.fft(analytic(0.5 + 0.2 * t + 0.05 * t**2), norm="forward")[:9]
    np.testing.assert_allclose(np.r_[expansion.values.ravel(), np.ravel(terms)], exact, atol=1e-12)


MATRIX = np.array([[0.0, 1.0], [0.0, -0.1]])


def listed(x, phase):
    return [x[1], -0.1 * x[1] - np.sin(x[0]) + 0.1 * np.cos(phase)]


def assigned(x, phase):
    out = np.zeros_like(x)
    out[0] = x[1]
    out[1:] -= 0.1 * x[1:] + np.sin(x[:1])
    out[1] += 0.1 * np.cos(phase)
    return out


def overwriting(x, phase):
    x[:] = listed(x, phase)
    return x


def vectors_only(x, phase):
    force = np.zeros(2)
    force[1] = 0.1 * math.cos(phase)
    return MATRIX @ x + force - np.sin(np.concatenate([[0.0], x[:1]]))


def columns_only(x, phase):
    return MATRIX @ x + np.array([[0.0], [1.0]]) * (0.1 * np.cos(phase) - np.sin(x[0, :]))


STYLES = [
    assigned,
    overwriting,
    vectors_only,
    columns_only,
    lambda x, phase: np.stack(listed(x, phase)),
    lambda x, phase: np.array(listed(np.asarray(x), phase)),
    lambda x, phase: tuple(listed(x, phase % (2 * np.pi))),
    lambda x, phase: np.concatenate([x[1:].sum(0, keepdims=True), listed(x, phase)[1:]]),
    lambda x, phase: np.hstack([np.dot(MATRIX[0], x), np.zeros_like(x[0]) + listed(x, phase)[1]]),
    lambda x, phase: np.linalg.solve(2 * np.eye(2), 0 * x + 2 * np.array(listed(x, phase))),
]


@pytest.mark.parametrize("field", STYLES)
def test_ways_to_write_one_pendulum(field):
    ours, plain = (fl.from_vector_field(f, [0, 0], forcing_frequency=1.7, order=3) for f in (field, listed))
    np.testing.assert_allclose(ours.decode([0.1, 0.05], 1.0), plain.decode([0.1, 0.05], 1.0), atol=1e-12)


def swallowing(a):
    try:
        return abs(a)
    except TypeError:
        return a


def stored(a):
    out = np.zeros(np.shape(a))
    out[...] = a
    return out


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (abs, "abs"),
        (np.abs, "abs"),
        (swallowing, "abs"),
        (np.sign, "branches"),
        (lambda a: a if a > 0 else 0.0, "branches"),
        (lambda a: 0.0 if a == 0 else a, "branches"),
        (lambda a: np.maximum(a, 0), "branches"),
        (lambda a: np.clip(a, -1, 1), "branches"),
        (lambda a: np.where(a > 0, a, 0), "branches"),
        (np.floor, "rounds"),
        (lambda a: a % 1, "remainder"),
        (float, "float"),
        (math.sin, "float"),
        (stored, "float"),
        (lambda a: np.interp(a, [0, 1], [0, 1]), "float"),
        (lambda a: np.exp(1j * a).imag, "complex"),
        (scipy.special.erf, "erf"),
        (lambda a: np.sqrt(a**2), "singular"),
        (lambda a: (a * a) ** 1.5, "singular|overflow"),
        (lambda a: a**2 if isinstance(a, float | np.ndarray) else a**3, "differently"),
    ],
)
def test_what_has_no_series_is_refused(term, reason):
    with pytest.raises(fl.DataError, match=f"field cannot be expanded in a power series.*({reason})"):
        fl.from_vector_field(lambda x, phase: [x[1], -x[0] - 0.1 * x[1] + 0.2 * term(x[0])], [0.0, 0.0])


def test_a_corner_at_the_steady_state_is_refused_from_any_guess():
    with pytest.raises(fl.DataError):
        fl.from_vector_field(lambda x, phase: [x[1], -x[0] - 0.1 * x[1] + 0.2 * np.sqrt(x[0] ** 2)], [0.1, 0.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": 3}, "field must be a function"),
        ({"field": lambda x: -x}, r"field\(x, phase\) must return 2 real"),
        ({"field": lambda x, phase: x[:1]}, "must return 2 real"),
        ({"field": lambda x, phase: 1j * x}, "complex"),
        ({"field": lambda x, phase: 1 / x}, "NaN or infinite at guess"),
        ({"field": lambda x, phase: np.random.default_rng().random(2) - x}, "different results"),
        ({"field": lambda x, phase: np.cos(1.7 * phase) - x}, "does not repeat"),
        ({"field": lambda x, phase: -x if np.cos(phase) > 0 else x * x - x}, "branches on the phase"),
        ({"field": lambda x, phase: 1 + x**2, "guess": [0.3], "harmonics": 1}, "no steady state"),
        ({"guess": [[0, 0]]}, "guess must be one state"),
        ({"guess": [0, np.nan]}, "guess"),
        ({"dt": 0}, "dt"),
        ({"order": 0}, "order"),
        ({"order": 4000}, "would not fit"),
        ({"encoder_order": 4}, "encoder_order"),
        ({"modes": 1}, "modes=1"),
        ({"harmonics": (3, 3)}, "harmonics"),
        ({"tolerance": -1}, "tolerance"),
        ({"forcing_frequency": (1.0, 1.5)}, "single frequency 0.5"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(fl.DataError, match=message):
        fl.from_vector_field(**{"field": listed, "guess": [0, 0], "forcing_frequency": 1.7, "order": 3} | options)


def test_forgotten_forcing_frequency():
    with pytest.warns(fl.FoliationWarning, match="no forcing_frequency"):
        model = fl.from_vector_field(listed, [0, 0], order=3)
    np.testing.assert_allclose(model.torus(), [np.arcsin(0.1), 0], atol=1e-14)
