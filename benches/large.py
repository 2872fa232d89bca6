"""Fit 3e7 pairs of forced Shaw-Pierre, or of a driven record, from float32 files and watch memory (Linux)."""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import numba
import numpy as np
from numpy.lib.format import open_memmap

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


@numba.njit
def _shake(force, out):
    """A softening oscillator under this force, with sensor noise."""
    np.random.seed(0)  # noqa: NPY002
    before = 0.0
    now = 0.0
    for k in range(len(force)):
        out[k] = now + 0.003 * np.random.standard_normal()  # noqa: NPY002
        before, now = now, 1.6 * now - 0.92 * before + 0.05 * now**3 + 0.04 * force[k]


def _measured_fit(data: fl.Trajectories, **options: int) -> fl.Model:
    """Fit the data, and print the time and the peak of private memory."""
    peak = [0]
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            peak[0] = max(peak[0], _private_bytes())

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    model = fl.identify(data, **options)
    seconds = time.perf_counter() - start
    done.set()
    print(f"{data.pairs:,} pairs in {seconds:.0f} s, private memory {peak[0] / 1e9:.2f} GB")
    return model


def states(folder: str, pairs: int) -> None:
    runs = pairs // STEPS
    rng = np.random.default_rng(0)
    system = fl.systems.shaw_pierre(0.25)
    exact = fl.from_vector_field(system.field, system.guess, dt=DT, forcing_frequency=RATE, order=11)
    phases = rng.uniform(0, 2 * np.pi, runs)
    offsets = rng.standard_normal((runs, 4))
    offsets *= (rng.random(runs) ** 0.25 / np.linalg.norm(offsets, axis=1))[:, None]
    path = Path(folder, "runs.npy")
    _simulate(exact.torus(phases) + offsets, phases, open_memmap(path, "w+", np.float32, (runs, STEPS + 1, 4)))
    data = fl.Trajectories(np.load(path, mmap_mode="r"), DT, forcing_frequency=RATE, phase=phases)
    model = _measured_fit(data, order=5, harmonics=4)
    amplitudes = np.linspace(0, 0.8, 9)
    error = np.abs(model.backbone(amplitudes).frequency - exact.backbone(amplitudes).frequency).max()
    print(f"frequency error {error:.1e}")


def driven(folder: str, pairs: int) -> None:
    paths = [Path(folder, name) for name in ("force.npy", "motion.npy")]
    force, motion = (open_memmap(path, "w+", np.float32, (pairs + 1,)) for path in paths)
    np.random.default_rng(0).standard_normal(dtype=np.float32, out=force)
    _shake(force, motion)
    force, motion = (np.load(path, mmap_mode="r") for path in paths)
    model = _measured_fit(fl.Trajectories(motion, 1.0, inputs=force))
    print(f"error of the linear multiplier {abs(model.spectrum.multipliers[0] - np.roots([1, -1.6, 0.92])[0]):.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="150,000 pairs")
    parser.add_argument("--driven", action="store_true", help="one long record with its force")
    options = parser.parse_args()
    case = driven if options.driven else states
    with tempfile.TemporaryDirectory() as folder:
        case(folder, 150_000 if options.small else 30_000_000)


if __name__ == "__main__":
    main()
