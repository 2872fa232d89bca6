"""Fit 3e7 forced Shaw-Pierre pairs from a float32 file, and watch the process's private memory (Linux)."""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import numba
import numpy as np

import foliations as fl

DT = 0.8
RATE = 1.2
STEPS = 50


@numba.njit(inline="always")
def _slope(x, force):
    link = x[1] - x[0] + (x[3] - x[2]) / 32
    return x[2], x[3], link - x[0] - x[2] / 32 - 0.2 * x[0] ** 3 + force[0], -link - x[1] - x[3] / 32 + force[1]


@numba.njit(inline="always")
def _ahead(x, h, k):
    return x[0] + h * k[0], x[1] + h * k[1], x[2] + h * k[2], x[3] + h * k[3]


@numba.njit(inline="always")
def _force(phase):
    return 0.25 * np.cos(phase + 0.1), 0.25 * np.cos(phase)


@numba.njit(parallel=True)
def _simulate(starts, phases, out):
    """`fl.systems.shaw_pierre(0.25)` by Runge-Kutta, compiled because the general simulator would take long."""
    h = DT / 12
    for run in numba.prange(len(starts)):
        x = (starts[run, 0], starts[run, 1], starts[run, 2], starts[run, 3])
        phase = phases[run]
        for step in range(STEPS + 1):
            out[run, step] = x
            for _ in range(12):
                middle = _force(phase + h * RATE / 2)
                k1 = _slope(x, _force(phase))
                k2 = _slope(_ahead(x, h / 2, k1), middle)
                k3 = _slope(_ahead(x, h / 2, k2), middle)
                phase += h * RATE
                k4 = _slope(_ahead(x, h, k3), _force(phase))
                x = _ahead(_ahead(_ahead(_ahead(x, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)


def _private_bytes() -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("RssAnon"))
    return 1024 * int(line.split()[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="150,000 pairs")
    runs = 3000 if parser.parse_args().small else 600_000
    rng = np.random.default_rng(0)
    system = fl.systems.shaw_pierre(0.25)
    exact = fl.from_vector_field(system.field, system.guess, dt=DT, forcing_frequency=RATE, order=11)
    phases = rng.uniform(0, 2 * np.pi, runs)
    offsets = rng.standard_normal((runs, 4))
    offsets *= (rng.random(runs) ** 0.25 / np.linalg.norm(offsets, axis=1))[:, None]
    peak = [0]
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            peak[0] = max(peak[0], _private_bytes())

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "runs.npy")
        _simulate(
            exact.torus(phases) + offsets,
            phases,
            np.lib.format.open_memmap(path, "w+", np.float32, (runs, STEPS + 1, 4)),
        )
        data = fl.Trajectories(np.load(path, mmap_mode="r"), DT, forcing_frequency=RATE, phase=phases)
        threading.Thread(target=watch, daemon=True).start()
        start = time.perf_counter()
        model = fl.identify(data, order=5, harmonics=4)
        seconds = time.perf_counter() - start
        done.set()
    amplitudes = np.linspace(0, 0.8, 9)
    error = np.abs(model.backbone(amplitudes).frequency - exact.backbone(amplitudes).frequency).max()
    print(
        f"{data.pairs:,} pairs in {seconds:.0f} s, private memory {peak[0] / 1e9:.2f} GB, frequency error {error:.1e}"
    )


if __name__ == "__main__":
    main()
