"""Systems and figures whose answers are known without the library."""

import re

import numpy as np
from scipy.special import ellipk

import foliations as fl

# Shaw-Pierre sampled at 0.8, from an order-25 expansion of its equations: (frequency, damping ratio).
AMPLITUDES = [0.0, 0.3, 0.6]
FREE = [0.999877922, 1.001533235, 1.006361074], [0.015626908, 0.015601199, 0.0155282]
FREE_SECOND = [1.731416395, 1.731887447, 1.733311114], [0.02707321, 0.0270695, 0.02705825]
FORCED = [1.025054565, 1.026788339, 1.031829918], [0.015242922, 0.015254265, 0.01529357]
FREE_EXPONENTS = np.array([-1 / 64 + 0.999877922j, -3 / 64 + 1.731416395j])
FORCED_EXPONENTS = np.array([-0.015624826 + 1.025054565j, -0.046875174 + 1.746404961j])


def assert_backbone(model, expected, frequency, damping, **options):
    curve = model.backbone(AMPLITUDES, **options)
    np.testing.assert_allclose(curve.frequency, expected[0], rtol=0, atol=frequency)
    np.testing.assert_allclose(curve.damping_ratio, expected[1], rtol=damping)


def assert_noted(model, pattern):
    """A routine fact is a note, and no warning."""
    assert any(re.search(pattern, note) for note in model.summary.notes), model.summary.notes
    assert not model.summary.warnings


def states(data):
    return np.array([data.run(k)[0] for k in range(len(data))])


def phases(data):
    return np.array([data.run(k)[1] for k in range(len(data))])


def system(field, dimension, forcing_frequency=None):
    return fl.systems.System(lambda x, phase: np.array(field(x, phase)), np.zeros(dimension), forcing_frequency)


def duffing_decay(dt, steps, cubic=0.3, start=1.0):
    """The position in one free decay at rate 0.01."""
    duffing = system(lambda x, _: [x[1], -x[0] - 0.02 * x[1] - cubic * x[0] ** 3], 2)
    return fl.systems.simulate(duffing, starts=[[start, 0.0]], dt=dt, steps=steps).run(0)[0][:, 0]


def duffing_backbone(peaks, cubic=0.3):
    """(RMS position, frequency) of the undamped oscillator, from Jacobi's elliptic solution."""
    from scipy.special import ellipe

    stiffness = 1 + cubic * np.asarray(peaks) ** 2
    m = (stiffness - 1) / (2 * stiffness)
    mean_square = (ellipe(m) / ellipk(m) - 1 + m) / m
    return peaks * np.sqrt(mean_square), np.pi * np.sqrt(stiffness) / (2 * ellipk(m))
