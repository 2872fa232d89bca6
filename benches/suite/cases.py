"""Time and peak memory of each kernel, each stage and whole fits."""

import pickle
import warnings
from contextlib import ExitStack

import numpy as np

import foliations as fl
from foliations._methods.foliation.complement import fit_complement
from foliations._methods.foliation.main_foliation import fit_main
from foliations._threads import limited

from . import workloads
from .workloads import KERNELS, SIZES, TINY

THREADS = [1, 2]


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
    repeat, number, rounds, warmup_time = 3, 1, 1, 0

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
            starts, saved = np.broadcast_to(model.torus(phase) + 0.2, (500, size.dimension)), pickle.dumps(model)
            # A model keeps its normal form, so each backbone starts from a fresh copy.
            actions = {
                "backbone": lambda: pickle.loads(saved).backbone(),
                "predict": lambda: model.predict(starts, 50, phase),
            }
            self.run = actions[name]


class WholeFit(_Case):
    params = (["clean", "noisy"], list(SIZES), THREADS)
    param_names = ("data", "size", "threads")
    repeat, number, rounds, warmup_time = 3, 1, 1, 0

    def prepare(self, name: str, size: workloads.Size) -> None:
        noise = 0.01 if name == "noisy" else 0.0
        workloads.trajectories(size, noise)
        self.run = lambda: workloads.fit(size, noise)


class RawRecord(_Case):
    params = (["hammer"], ["paper"], THREADS)
    param_names = ("record", "size", "threads")
    repeat, number, rounds, warmup_time = 3, 1, 1, 0

    def prepare(self, name: str, size: workloads.Size) -> None:
        data = fl.systems.hammer_test()
        self.run = lambda: fl.identify(data, modes="all")


class Traffic(_Case):
    params = (["free", "forced"], ["paper", "samples=300000"], THREADS)
    param_names = ("data", "size", "threads")
    repeat, number, rounds, warmup_time, timeout = 1, 1, 1, 0, 900

    def prepare(self, name: str, size: workloads.Size) -> None:
        system = fl.systems.traffic(0.2 * (name == "forced"))
        data = fl.systems.simulate(system, runs=size.samples // 50, radius=1.2, settle=100)
        self.run = lambda: fl.identify(data)


class LargeFit(_Case):
    params = (["clean"], ["paper"], THREADS)
    param_names = ("data", "size", "threads")
    repeat, number, rounds, warmup_time, timeout = 1, 1, 1, 0, 900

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
