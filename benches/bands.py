"""How often the backbone's confidence bands hold the truth, over repeated noisy experiments."""

import argparse
import warnings
from functools import cache

import numpy as np
from scipy.signal import lfilter

import foliations as fl
from foliations._types import Array

AMPLITUDES = [0.1, 0.25, 0.4]
_DUFFING = fl.systems.System(lambda x, _: np.array([x[1], -x[0] - 0.02 * x[1] - 0.3 * x[0] ** 3]), np.zeros(2))
_LINEAR = fl.systems.System(lambda x, _: np.array([x[1], -x[0] - 0.02 * x[1]]), np.zeros(2))


def one_sensor(seed: int) -> fl.Trajectories:
    data = fl.systems.simulate(_DUFFING, starts=[[1.0, 0.0]], dt=0.2, steps=1500, noise=0.01, seed=seed)
    return fl.Trajectories(data.run(0)[0][:, 0], data.dt).embed()


def shaw_pierre(seed: int) -> fl.Trajectories:
    return fl.systems.simulate(fl.systems.shaw_pierre(), runs=100, noise=0.01, seed=seed)


def hammer(seed: int) -> fl.Trajectories:
    """Two hits after a quiet start, with a second mode, an offset, hum and coloured noise."""
    rng = np.random.default_rng(seed)
    time = 0.2 * np.arange(2501)
    starts = np.c_[np.zeros(2), rng.uniform(0.8, 1.1, 2)]
    hits = fl.systems.simulate(_DUFFING, starts=starts, dt=0.2, steps=len(time) - 1)
    second = 0.2 * np.exp(-0.03 * time) * np.sin(2.63 * time)
    signal = np.concatenate([np.zeros(400), *(hits.run(k)[0][:, 0] + second for k in range(2))])
    noise = lfilter([0.004], [1, -0.8], rng.standard_normal(len(signal))) + 0.003 * rng.standard_normal(len(signal))
    return fl.Trajectories(signal + noise + 0.1 + 0.01 * np.sin(0.83 * np.arange(len(signal)) + seed), 0.2)


def missed_mode(seed: int) -> fl.Trajectories:
    """One decay of a linear mode, and 2 to 6% beside it one of a twenty-fifth of its size, which is often missed."""
    rng = np.random.default_rng(seed)
    time = 0.2 * np.arange(2500)
    signal = fl.systems.simulate(_LINEAR, starts=[[0.0, 0.7]], dt=0.2, steps=len(time) - 1).run(0)[0][:, 0]
    faint = rng.choice([-0.028, 0.028]) * np.exp(-0.012 * time)
    signal = signal + faint * np.sin((1 + rng.choice([-1, 1]) * rng.uniform(0.02, 0.06)) * time)
    return fl.Trajectories(np.r_[np.zeros(100), signal] + 0.01 * rng.standard_normal(100 + len(time)), 0.2)


CASES = {
    "one sensor": (one_sensor, _DUFFING, 0.2),
    "Shaw-Pierre": (shaw_pierre, fl.systems.shaw_pierre(), 0.8),
    "hammer": (hammer, _DUFFING, 0.2),
    "missed mode": (missed_mode, _LINEAR, 0.2),
}


@cache
def _exact(case: str) -> Array:
    _, system, dt = CASES[case]
    curve = fl.from_vector_field(system.field, system.guess, dt=dt).backbone(AMPLITUDES, channel=0)
    return np.array([curve.frequency, curve.damping_ratio])


def residual(case: str, seed: int, confidence: float = 0.95) -> Array:
    """The error over the band's half width, for (frequency, damping) at three amplitudes."""
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        model = fl.identify(CASES[case][0](seed), near=1.0, uncertainty=True)
        curve = model.backbone(AMPLITUDES, channel=0, confidence=confidence)
    bands = np.array([curve.frequency_band, curve.damping_band])
    return (bands.mean(1) - _exact(case)) / (np.ptp(bands, axis=1) / 2)


def coverage(case: str, trials: int, confidence: float = 0.95) -> Array:
    """The share of trials that cover the truth."""
    return np.mean([np.abs(residual(case, seed, confidence)) <= 1 for seed in range(trials)], 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    for name in CASES:
        frequency, damping = coverage(name, parser.parse_args().trials)
        print(f"{name}: 95% bands cover the frequency in {frequency.round(2)}, the damping in {damping.round(2)}")
