"""Modes found, false modes and time on a chain of masses, beside pyOMA-2's automatic stochastic subspace fit."""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr
from io import StringIO

import numpy as np
from pyoma2.algorithms.data.run_params import Clustering
from pyoma2.algorithms.ssi import SSI
from pyoma2.setup.single import SingleSetup
from scipy.linalg import eigh
from scipy.signal import lfilter

import foliations as fl

Table = tuple[np.ndarray, np.ndarray]  # exponents, and shapes (modes, channels)
DT = 1e-3


def chain(rng: np.random.Generator, masses: int) -> Table:
    """Two unequal chains joined by a soft spring, so that some modes are close. One mode has 5 to 12% damping."""
    springs = rng.uniform(0.7, 1.3, masses + 1)
    springs[masses // 2] *= 0.05
    stiffness = np.diag(springs[:-1] + springs[1:]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)
    squares, shapes = eigh(stiffness, np.diag(rng.uniform(0.8, 1.2, masses)))
    ratios = rng.uniform(0.005, 0.02, masses)
    ratios[rng.integers(1, masses)] = rng.uniform(0.05, 0.12)
    rates = 2 * np.pi * 150 * np.sqrt(squares / squares[-1])
    return rates * (1j * np.sqrt(1 - ratios**2) - ratios), shapes.T


def record(rng: np.random.Generator, truth: Table, ambient: bool, samples: int) -> np.ndarray:
    """A sensor on each mass, with 1% noise, under random forces or after a hit on either chain."""
    exponents, shapes = truth
    forces = rng.standard_normal((len(shapes), samples))
    if not ambient:
        forces = np.zeros((len(shapes), 12_000))
        forces[0, 200] = forces[-1, 6200] = 1.0
    modal = [lfilter([1], [1, -np.exp(e * DT)], f + 0j).imag for e, f in zip(exponents, shapes @ forces, strict=True)]
    signals = np.transpose(modal) @ shapes
    return signals + 0.01 * signals.std() * rng.standard_normal(signals.shape)


def ours(signals: np.ndarray) -> Table:
    model = fl.identify(fl.Trajectories(signals, DT), modes="all", progress=False)
    shapes = [model.shape(0.0, mode=j) for j in model.modes]
    return np.array([model.spectrum.modes[j].exponent for j in model.modes]), np.array(shapes)


def pyoma(signals: np.ndarray) -> Table:
    """Covariance-driven, to order 60, with the clustering of Neu and others (2017)."""
    setup = SingleSetup(signals, 1 / DT)
    method = SSI(name="ssi", method="cov", br=30, ordmax=60, step=2)
    setup.add_algorithms(method)
    with redirect_stderr(StringIO()):
        setup.run_by_name("ssi")
        method.add_clustering(Clustering(name="auto", quick="Neu"))
        method.run_all_clustering()
    found = method.result.clustering_results["auto"]
    return 2 * np.pi * found.Fn * (1j * np.sqrt(1 - found.Xi**2) - found.Xi), found.Phi.T


def matched(truth: Table, found: Table) -> int:
    """The true modes that have one of their own, with a MAC over 0.9 and an exponent within half the decay rate."""
    left = list(zip(*found, strict=True))
    for exponent, shape in zip(*truth, strict=True):
        for k, (own, other) in enumerate(left):
            mac = abs(np.vdot(shape, other)) ** 2 / (np.vdot(shape, shape) * np.vdot(other, other)).real
            if mac > 0.9 and abs(own - exponent) < -exponent.real / 2:
                del left[k]
                break
    return len(found[0]) - len(left)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    tests, masses, samples = (1, 4, 20_000) if parser.parse_args().small else (10, 10, 100_000)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    methods: dict[str, Callable[[np.ndarray], Table]] = {"foliations": ours, "pyOMA-2": pyoma}
    for ambient in (False, True):
        rngs = [np.random.default_rng([seed, ambient]) for seed in range(tests)]
        truths = [chain(rng, masses) for rng in rngs]
        records = [record(rng, truth, ambient, samples) for rng, truth in zip(rngs, truths, strict=True)]
        for name, method in methods.items():
            if tests > 1:
                method(records[0])  # compiles
            rows = []
            for truth, signals in zip(truths, records, strict=True):
                start = time.perf_counter()
                found = method(signals)
                rows.append((matched(truth, found), len(found[0]), time.perf_counter() - start))
            right, listed, seconds = np.transpose(rows)
            print(
                f"{'ambient' if ambient else 'two hits':9}{name:11} found {right.sum():.0f} of {tests * masses}, "
                f"false {listed.sum() - right.sum():.0f}, median time {np.median(seconds):.2f} s"
            )


if __name__ == "__main__":
    main()
