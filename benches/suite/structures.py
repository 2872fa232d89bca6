"""Seeded data for each method, at any size."""

import numpy as np
from scipy.signal import lfilter

import foliations as fl

DT = 1e-3


def _structure(forces: np.ndarray, modes: int, channels: int, damping: float, noise: float) -> np.ndarray:
    """The response (runs, time, channels) of a linear structure to forces (runs, time, places)."""
    rng = np.random.default_rng(0)
    rates = 2 * np.pi * np.geomspace(15, 400 if modes > 5 else 150, modes) * (1j - damping)
    places = rng.choice([-1, 1], (modes, forces.shape[2])) * rng.uniform(0.4, 1, (modes, forces.shape[2]))
    modal = [lfilter([1], [1, -np.exp(rate * DT)], forces @ own).imag for rate, own in zip(rates, places, strict=True)]
    signals = np.stack(modal, -1) @ rng.standard_normal((modes, channels))
    return signals + noise * signals.std() * rng.standard_normal(signals.shape)


def hits(hits: int = 20, samples: int = 4000, channels: int = 6, modes: int = 3) -> fl.Trajectories:
    forces = np.zeros((hits, samples, 4))
    forces[:, 100] = np.random.default_rng(1).standard_normal((hits, 4))
    return fl.Trajectories(_structure(forces, modes, channels, 40 / samples, 0.01), DT)


def ambient(samples: int = 60_000, channels: int = 6, modes: int = 3) -> fl.Trajectories:
    forces = np.random.default_rng(1).standard_normal((1, samples, 8))
    return fl.Trajectories(_structure(forces, modes, channels, 0.01, 0.05), DT)


def driven(samples: int = 30_000, channels: int = 6, modes: int = 3) -> fl.Trajectories:
    force = np.random.default_rng(1).standard_normal((1, samples, 1))
    return fl.Trajectories(_structure(force, modes, channels, 0.01, 0.01), DT, inputs=force)


def states(runs: int = 600, channels: int = 4) -> fl.Trajectories:
    data = fl.systems.simulate(fl.systems.shaw_pierre(), runs=runs)
    rng = np.random.default_rng(1)
    x = np.array([data.run(k)[0] for k in range(runs)])
    x = np.concatenate([x, x @ rng.standard_normal((4, channels - 4)) / 2], -1)
    return fl.Trajectories(x + 0.003 * rng.standard_normal(x.shape), data.dt)


def hardening(samples: int = 6000) -> fl.Trajectories:
    """An oscillator with a cubic spring, under a measured force."""
    force = np.random.default_rng(0).standard_normal(samples)
    x = np.zeros(samples)
    for k in range(2, samples):
        x[k] = 1.7 * x[k - 1] - 0.94 * x[k - 2] - 0.05 * x[k - 1] ** 3 + 0.06 * force[k - 1]
    return fl.Trajectories(x, 0.01, inputs=force)


def cycle(runs: int = 100, noise: float = 0.0) -> fl.Trajectories:
    """Van der Pol's oscillator."""
    system = fl.systems.System(lambda x, _: np.array([x[1], 0.3 * (1 - x[0] ** 2) * x[1] - x[0]]), np.zeros(2))
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (runs, 2))
    return fl.systems.simulate(system, starts=starts, dt=0.3, steps=100, noise=noise)
