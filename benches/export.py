"""How closely `rate` follows the map, and the time of single steps in C and from Python. Needs `cc`."""

import argparse
import subprocess
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from suite import structures

import foliations as fl

TIMER = """#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include "rom.h"
int main(int count, char **words) {
    double z[rom_REDUCED], next[rom_REDUCED], x[rom_CHANNELS], drive[rom_DRIVE + 1] = {0};
    clock_t start = clock();
    for (int k = 1; k < count; k++) z[k - 1] = atof(words[k]);
    for (int k = 0; k < 20000; k++) {
        rom_advance(z, drive, next);
        rom_decode(next, drive, x);
    }
    printf("%g", (double)(clock() - start) / CLOCKS_PER_SEC / 20000);
}
"""


def cases(small: bool) -> Iterator[tuple[str, fl.Model, np.ndarray, np.ndarray | None]]:
    """With the reduced states of a run that was not fitted, and their phases."""
    model = fl.identify(structures.hardening(1000 if small else 6000))
    z = [np.r_[0.9, np.zeros(2 * len(model.modes) - 1)]]
    for _ in range(30):
        z.append(model.advance(z[-1]))
    yield "A hardening oscillator under a measured force", model, np.array(z), None
    if small:
        return
    system = fl.systems.shaw_pierre(0.25)
    model = fl.identify(fl.systems.simulate(system), order=7, harmonics=7)
    unseen = fl.systems.simulate(system, runs=10, steps=30, seed=1)
    x, phases = map(np.concatenate, zip(*map(unseen.run, range(10)), strict=True))
    z = model.encode(x, phases)
    inside = np.linalg.norm(z, axis=1) < 0.9  # the range that the model supports
    yield "Forced Shaw-Pierre, order 7 with 7 harmonics", model, z[inside], phases[inside]
    model = fl.identify(structures.cycle(100), modes="all")
    x = structures.cycle(101).run(100)[0]
    yield "Van der Pol's limit cycle", model, model.encode(x), None


def flow_error(model: fl.Model, z: np.ndarray, phases: np.ndarray | None) -> float:
    def rate(time: float, flat: np.ndarray) -> np.ndarray:
        later = None if phases is None else phases + model.forcing_frequency * time
        return model.rate(flat.reshape(z.shape), later).ravel()

    end = solve_ivp(rate, (0, model.dt), z.ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    return float(np.linalg.norm(end - model.advance(z, phases).ravel()) / np.linalg.norm(z))


def seconds_in_c(model: fl.Model, points: list[np.ndarray]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        model.export(Path(folder, "rom.c"))
        Path(folder, "timer.c").write_text(TIMER)
        subprocess.run(["cc", "-O2", "timer.c", "rom.c", "-o", "timer", "-lm"], cwd=folder, check=True)
        commands = [[Path(folder, "timer"), *map(repr, z.tolist())] for z in points]
        return [min(float(subprocess.check_output(command)) for _ in range(3)) for command in commands]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    warnings.simplefilter("ignore", fl.FoliationWarning)
    for name, model, z, phases in cases(parser.parse_args().small):
        start = time.perf_counter()
        claimed = model.compiled().rate_error
        prepared = time.perf_counter() - start
        largest = z[np.linalg.norm(z, axis=1).argmax()]
        phase = None if phases is None else 0.0
        steps = " and ".join(f"{1e6 * seconds:.2g}" for seconds in seconds_in_c(model, [0.4 * largest, largest]))
        call = min(timeit.repeat(lambda: model.decode(largest, phase), number=20)) / 20  # noqa: B023
        print(f"{name}: the flow misses by {flow_error(model, z, phases):.0e}, and rate_error is {claimed:.0e}")
        print(f"  tables {prepared:.1f} s; advance and decode in C {steps} us; decode from Python {1e3 * call:.2f} ms")


if __name__ == "__main__":
    main()
