"""Time, peak memory and the longest wait for a callback, at a usual size and at ten times that (Linux).

Each fit has a process of its own, in which a smaller fit first loads the kernels.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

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


def _measured(make: Callable[..., fl.Trajectories], sizes: dict[str, int]) -> tuple[float, float, float, int]:
    warnings.simplefilter("ignore", fl.FoliationWarning)
    options = {} if make is states else {"modes": "all"}
    fl.identify(make(), **options)
    data = make(**sizes)
    calls = [time.perf_counter()]
    model = fl.identify(data, callback=lambda _: calls.append(time.perf_counter()), **options)
    calls.append(time.perf_counter())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return calls[-1] - calls[0], peak, np.diff(calls).max(), len(model.modes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only hits, at the usual size")
    small = parser.parse_args().small
    for make in [hits] if small else [hits, ambient, driven, states]:
        usual = dict(zip(make.__code__.co_varnames, make.__defaults__ or (), strict=False))
        for name in [None] if small else [None, *usual]:
            sizes = {name: 10 * usual[name]} if name else {}
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, peak, silence, modes = process.submit(_measured, make, sizes).result()
            print(
                f"{make.__name__} {sizes or usual}: {seconds:.1f} s, peak memory {peak:.2f} GB, "
                f"longest wait {silence:.1f} s, {modes} modes",
                flush=True,
            )


if __name__ == "__main__":
    main()
