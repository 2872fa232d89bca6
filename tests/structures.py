"""Linear structures with many modes, in closed form. Each case gives the data and the true exponents and shapes."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

import foliations as fl

DT = 1e-3


@dataclass
class Test:
    signals: list
    exponents: np.ndarray  # per second
    shapes: np.ndarray  # (modes, channels)

    __test__ = False

    @property
    def data(self):
        return fl.Trajectories(self.signals, DT)


def exponents(hertz, ratios):
    ratios = np.asarray(ratios, float)
    return 2 * np.pi * np.asarray(hertz) * (1j * np.sqrt(1 - ratios**2) - ratios)


def response(rates, shapes, forces):
    """(time, channels) under modal forces (modes, time)."""
    modal = [lfilter([1], [1, -np.exp(rate * DT)], force + 0j).imag for rate, force in zip(rates, forces, strict=True)]
    return np.transpose(modal) @ shapes


def struck(seed, hertz, ratios, channels=1, hits=1, length=4000, noise=2e-3, joined=False):
    """Hits at different places, after a short lead-in, in separate runs or `joined` into one."""
    rng = np.random.default_rng(seed)
    rates = exponents(hertz, ratios)
    if channels == 1:
        shapes = rng.choice([-1, 1], (len(rates), 1)) * rng.uniform(0.5, 1, (len(rates), 1))
    else:
        shapes = np.sin(np.outer(np.arange(1, len(rates) + 1), np.pi * (np.arange(channels) + 0.7) / (channels + 0.5)))
    blows = rng.choice([-1, 1], (hits, len(rates))) * rng.uniform(0.4, 1, (hits, len(rates)))
    runs = [response(rates, shapes, np.outer(blow, np.arange(length) == 100)) for blow in blows]
    runs = [run + noise * rng.standard_normal(run.shape) for run in runs]
    return Test([np.vstack(runs)] if joined else runs, rates, shapes)


def ambient(seed, hertz, ratios, channels=4, length=60_000, noise=0.05):
    test = struck(seed, hertz, ratios, channels, length=200)
    rng = np.random.default_rng([seed, 1])
    signals = response(test.exponents, test.shapes, rng.standard_normal((len(test.exponents), length)))
    test.signals = [signals + noise * signals.std() * rng.standard_normal(signals.shape)]
    return test


def likeness(first, second):
    """The modal assurance criterion."""
    return abs(np.vdot(first, second)) ** 2 / (np.vdot(first, first) * np.vdot(second, second)).real
