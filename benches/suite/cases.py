"""Time and peak memory of each kernel, each stage and whole fits."""

import ctypes
import pickle
import shutil
import subprocess
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import foliations as fl
from foliations._methods.foliation.complement import fit_complement
from foliations._methods.foliation.main_foliation import fit_main
from foliations._threads import limited

from . import structures, workloads
from .workloads import KERNELS, SIZES, TINY

THREADS = [1, 2]
_LOOP = """#include "rom.h"
int loop(void) {
    double z[rom_REDUCED] = {0.3}, next[rom_REDUCED], x[rom_CHANNELS], drive[rom_DRIVE + 1] = {0};
    int status = 0;
    for (int k = 0; k < 100000; k++) status |= rom_advance(z, drive, next) | rom_decode(next, drive, x);
    return status;
}
"""


class _Case:
    """Subclasses give `prepare` and `run`. A tiny run comes first, so that compilation is never timed."""

    def setup(self, name: str, size: str, threads: int) -> None:
        self.context = ExitStack()
        self.context.enter_context(limited(threads))
        self.context.enter_context(warnings.catch_warnings(action="ignore", category=fl.FoliationWarning))
        self.prepare(name, TINY)
        self.run()
        self.prepare(name, SIZES[size])

    def teardown(self, *_: object) -> None:
        self.context.close()

    def time_it(self, *_: object) -> None:
        self.run()

    def peakmem_it(self, *_: object) -> None:
        self.run()


class Kernel(_Case):
    params = ([*KERNELS, "step_product", "trajectory_product"], list(SIZES), THREADS)
    param_names = ("kernel", "size", "threads")

    def prepare(self, name: str, size: workloads.Size) -> None:
        if name in KERNELS:
            self.run = getattr(workloads.Kernels(size), name)
        else:
            at = workloads.linearised(size, 50 if name == "trajectory_product" else 0)
            direction = at.gradient()
            self.run = lambda: at.rough_product(direction)


class Stage(_Case):
    params = (["linear", "foliation", "complement", "backbone", "predict"], list(SIZES), THREADS)
    param_names = ("stage", "size", "threads")
    repeat = 3
    number = 1
    rounds = 1
    warmup_time = 0

    def prepare(self, name: str, size: workloads.Size) -> None:
        problem = workloads.problem(size)
        if name == "linear":
            self.run = lambda: workloads.problem(size)
        elif name == "foliation":
            self.run = lambda: fit_main(problem)
        elif name == "complement":
            main = fit_main(problem).fit
            self.run = lambda: fit_complement(problem, main)
        else:
            model = workloads.fit(size)
            phase = np.linspace(0, 6, 500) if size.harmonics else None
            starts = np.broadcast_to(model.torus(phase) + 0.2, (500, size.dimension))
            saved = pickle.dumps(model)
            # A model keeps its normal form, so each backbone starts from a fresh copy.
            actions = {
                "backbone": lambda: pickle.loads(saved).backbone(),
                "predict": lambda: model.predict(starts, 50, phase),
            }
            self.run = actions[name]


class WholeFit(_Case):
    params = (["clean", "noisy"], list(SIZES), THREADS)
    param_names = ("data", "size", "threads")
    repeat = 3
    number = 1
    rounds = 1
    warmup_time = 0

    def prepare(self, name: str, size: workloads.Size) -> None:
        noise = 0.01 if name == "noisy" else 0.0
        workloads.trajectories(size, noise)
        self.run = lambda: workloads.fit(size, noise)


class Method(_Case):
    """One whole fit by each of the other methods."""

    params = (["hammer", "ambient", "shaker", "limit cycle", "equations"], ["paper"], THREADS)
    param_names = ("method", "size", "threads")
    repeat = 3
    number = 1
    rounds = 1
    warmup_time = 0

    def prepare(self, name: str, size: workloads.Size) -> None:
        if name == "equations":
            system = fl.systems.shaw_pierre(0.25)
            options = {"dt": 0.8, "forcing_frequency": 1.2, "order": size.order, "harmonics": size.harmonics}
            self.run = lambda: fl.from_vector_field(system.field, system.guess, **options)
            return
        data = {
            "hammer": fl.systems.hammer_test,
            "ambient": lambda: structures.ambient(10 * size.samples),
            "shaker": lambda: structures.hardening(size.samples // 2),
            "limit cycle": lambda: structures.cycle(size.samples // 100, 0.01),
        }[name]()
        self.run = lambda: fl.identify(data, modes="all")


class ExportedStep(_Case):
    """Advance and decode in C, 100,000 times."""

    params = (["forced"], ["paper"], [1])
    param_names = ("model", "size", "threads")

    def prepare(self, name: str, size: workloads.Size) -> None:
        if not shutil.which("cc"):
            raise NotImplementedError("needs a C compiler")  # which asv skips
        folder = Path(self.context.enter_context(tempfile.TemporaryDirectory()))
        workloads.fit(size).export(folder / "rom.c")
        (folder / "loop.c").write_text(_LOOP)
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", "loop.c", "rom.c", "-o", "loop.so", "-lm"], cwd=folder, check=True
        )
        self.run = ctypes.CDLL(str(folder / "loop.so")).loop


class Traffic(_Case):
    params = (["free", "forced"], ["paper", "samples=300000"], THREADS)
    param_names = ("data", "size", "threads")
    repeat = 1
    number = 1
    rounds = 1
    warmup_time = 0
    timeout = 900

    def prepare(self, name: str, size: workloads.Size) -> None:
        system = fl.systems.traffic(0.2 * (name == "forced"))
        data = fl.systems.simulate(system, runs=size.samples // 50, radius=1.2, settle=100)
        self.run = lambda: fl.identify(data)


class LargeFit(_Case):
    params = (["clean"], ["paper"], THREADS)
    param_names = ("data", "size", "threads")
    repeat = 1
    number = 1
    rounds = 1
    warmup_time = 0
    timeout = 900

    def prepare(self, name: str, size: workloads.Size) -> None:
        large = size if size is TINY else workloads.Size(3_000_000, order=5, harmonics=4)
        workloads.trajectories(large, 0.0)
        self.run = lambda: workloads.fit(large)


def track_serial_share() -> float:
    return workloads.serial_share(workloads.Size())


def timeraw_first_demo() -> tuple[str, str]:
    setup = "import os, tempfile; os.environ['NUMBA_CACHE_DIR'] = tempfile.mkdtemp()"
    return "from foliations._cli import main; main(['demo', '-q'])", setup


def timeraw_import() -> str:
    return "from foliations import identify"
