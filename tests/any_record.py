"""Records of every kind, sound and senseless, for the property that `identify` gives a model or a `DataError`."""

import warnings

import numpy as np
from scipy.signal import lfilter

import foliations as fl


def _source(rng, length):
    time = np.arange(length)
    rate = rng.uniform(0.05, 2.5)
    pole = np.exp(rate * (1j - 10 ** rng.uniform(-3, -0.5)))
    makers = [
        lambda: (pole**time * np.exp(6j * rng.random())).real,
        lambda: lfilter([1], [1, -pole], rng.random(length) < 3 / length).real,
        lambda: lfilter([1], [1, -pole], rng.normal(size=length)).real,
        lambda: np.exp(-time * 10 ** rng.uniform(-3, 0)),
        lambda: np.sin(rate * time) * np.tanh(np.exp(8 * time / length - 4)),
        lambda: np.sin(rate * time * (1 + time / length) / 3),
        lambda: np.sin(rate * time),
        lambda: np.sign(np.sin(rate * time / 10)),
        lambda: rng.normal(size=length).cumsum(),
        lambda: rng.standard_cauchy(length),
        lambda: 1.0 * (time == length // 3),
        lambda: 1.0 * time,
        lambda: np.ones(length),
    ]
    return makers[rng.integers(3) if rng.random() < 0.5 else rng.integers(len(makers))]()


def _blemished(rng, x):
    cut = rng.integers(len(x))
    faults = [
        lambda: x,
        lambda: x,
        lambda: np.clip(x, *np.quantile(x, (0.1, 0.9))),
        lambda: np.round(x * 8 / (np.abs(x).max() + 1e-300)),
        lambda: x * (np.arange(len(x)) < cut)[:, None],
        lambda: x * (rng.random(x.shape) > 0.02),
        lambda: x + 1e6 * np.abs(x).max(),
    ]
    return faults[rng.integers(len(faults))]()


def any_record(seed):
    """(data, options)."""
    rng = np.random.default_rng(seed)
    law = np.random.SeedSequence(seed + 1)
    length = rng.choice([2, 5, 30, 150, 600, 2000])
    channels = rng.choice([1, 1, 2, 3, 5])
    mix = rng.normal(size=(rng.integers(1, 4), channels))
    noise = rng.choice([0, 1e-6, 1e-2, 1])
    gain = 10.0 ** rng.choice([0, 0, 0, -9, 9, -100, 100])
    runs = []
    for _ in range(rng.choice([1, 1, 2, 12]) if length < 600 else rng.choice([1, 2])):
        same = np.random.default_rng(law)
        x = np.column_stack([rng.normal() * _source(same, length) for _ in mix]) @ mix
        runs.append(gain * _blemished(rng, x + noise * x.std() * rng.normal(size=x.shape)))
    extras = [{}] * 6 + [{"forcing_frequency": 0.7}, {"inputs": [_source(rng, length) for _ in runs]}]
    options = [{}, {"modes": "all"}, {"modes": "all"}, {"order": 3}, {"uncertainty": True}]
    return (runs, extras[rng.integers(len(extras))]), options[rng.integers(len(options))]


def outcome(seed):
    """The model, or None if the record is refused. Any other error or warning is raised."""
    (runs, extras), options = any_record(seed)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", fl.FoliationWarning)
        try:
            return fl.identify(fl.Trajectories(runs, 1.0, **extras), **options)
        except fl.DataError:
            return None
