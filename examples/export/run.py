"""Fit a model of a shaker test, export it, and simulate it from C, and from Fortran if `gfortran` is there."""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import foliations as fl

HERE = Path(__file__).parent


def shaker_test(samples: int) -> fl.Trajectories:
    """A hardening oscillator stands in for the rig."""
    force = 0.1 * np.random.default_rng(0).standard_normal(samples)
    x = np.zeros(samples)
    for k in range(2, samples):
        x[k] = 1.75 * x[k - 1] - 0.92 * x[k - 2] - 0.05 * x[k - 1] ** 3 + 0.3 * force[k - 1]
    return fl.Trajectories(x, dt=0.01, inputs=force)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a shorter test")
    model = fl.identify(shaker_test(1500 if parser.parse_args().small else 10_000))
    force = 0.02 * np.sin(0.4 * np.maximum(np.arange(210) - 20, 0))
    expected = model.forecast([], len(force), inputs=force)[:200, 0]

    sizes = {"REDUCED": 2 * len(model.modes), "CHANNELS": 1, "TAPS": len(model.taps), "FIRST_TAP": model.taps.start}
    builds = {"C": ["cc", "-O2", "-I.", HERE / "main.c", "rom.o", "-lm"]}
    if shutil.which("gfortran"):
        builds["Fortran"] = ["gfortran", *(f"-D{name}={n}" for name, n in sizes.items()), HERE / "main.F90", "rom.o"]
    with tempfile.TemporaryDirectory() as folder:
        model.export(Path(folder, "rom.c"))
        subprocess.run(["cc", "-O2", "-c", "rom.c"], cwd=folder, check=True)
        for language, build in builds.items():
            subprocess.run([*build, "-o", "main"], cwd=folder, check=True)
            printed = subprocess.run([Path(folder, "main")], capture_output=True, text=True, check=True).stdout
            difference = np.abs(np.array(printed.split(), float) - expected).max()
            print(f"{language} differs from Python by {difference:.1e}")


if __name__ == "__main__":
    main()
