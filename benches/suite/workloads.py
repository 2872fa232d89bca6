"""Seeded problems for asv, pytest-benchmark and the comparison table."""

import cProfile
import pstats
import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import foliations as fl
from foliations._algebra.basis import Basis
from foliations._algebra.monomials import Monomials
from foliations._algebra.polynomial import Polynomial, adjoint, gram
from foliations._data.trajectories import dataset_of
from foliations._identify.free.recording import FreeRecording
from foliations._linear.analysis import analyse
from foliations._linear.selection import Selection
from foliations._methods.foliation.losses import Iterate
from foliations._methods.foliation.pose import pose
from foliations._methods.foliation.problem import Problem
from foliations._methods.request import Options
from foliations._progress import Progress
from foliations._solver.monitor import Monitor
from foliations._types import Array

KERNELS = ("dirichlet", "evaluate", "jacobian", "adjoint", "gram")


@dataclass(frozen=True)
class Size:
    """The default is forced Shaw-Pierre at the paper's size."""

    samples: int = 30_000
    dimension: int = 4
    order: int = 7
    harmonics: int = 7


TINY = Size(2000, 4, 3, 2)
SIZES = {
    "paper": Size(),
    "samples=300000": Size(samples=300_000, order=5, harmonics=4),
    "dimension=8": Size(dimension=8, order=3, harmonics=4),
    "order=5": Size(order=5),
    "harmonics=0": Size(harmonics=0),
}


class Kernels:
    """Random inputs of one size, and each kernel as a method."""

    def __init__(self, size: Size) -> None:
        rng = np.random.default_rng(0)
        basis = Basis.build(1, size.harmonics)
        monomials = Monomials.dense(size.dimension, size.order)
        self.x = rng.uniform(-1, 1, (size.samples, size.dimension))
        self.phase = rng.uniform(0, 7, size.samples)
        self.values = basis(self.phase[:, None])
        self.weight = rng.random(size.samples)
        self.cotangent = rng.standard_normal((size.samples, 2))
        self.polynomial = Polynomial(monomials, basis, rng.standard_normal((2, basis.size, len(monomials))))
        # As in a fit, a block has two features for each monomial.
        self.columns = np.stack(np.divmod(np.arange(2 * len(monomials)), len(monomials)), 1) % (basis.size, 10**9)

    def dirichlet(self) -> Array:
        fl.kernels.dirichlet_weights(self.phase, out := np.empty(self.values.shape))
        return out

    def evaluate(self) -> Array:
        return self.polynomial(self.x, self.values)

    def jacobian(self) -> Array:
        return self.polynomial.jacobian(self.x, self.values)

    def adjoint(self) -> Array:
        return adjoint(self.polynomial.monomials, self.x, self.values, self.cotangent)

    def gram(self) -> Array:
        return gram(self.polynomial.monomials, self.x, self.values, self.columns, self.weight)

    def operations(self, kernel: str) -> float | None:
        """Only what the result needs: one product a monomial, the contraction, and half a Gram matrix."""
        count = len(self.polynomial.monomials)
        width = len(self.columns)
        contraction = count + 2 * self.polynomial.coefficients.size + 4 * self.values.shape[1]
        each = {"evaluate": contraction, "adjoint": contraction, "gram": count + width * (width + 2)}.get(kernel)
        return None if each is None else each * len(self.x)


@cache
def trajectories(size: Size, noise: float = 0.0) -> fl.Trajectories:
    forcing = 0.25 if size.harmonics else 0.0
    if size.dimension == 4:
        system = fl.systems.shaw_pierre(forcing)
    else:
        system = fl.systems.chain(size.dimension // 2, forcing / 10, 0.9)
    return fl.systems.simulate(system, runs=size.samples // 50, noise=noise, settle=100)


def fit(size: Size, noise: float = 0.0, threads: int | None = None) -> fl.Model:
    with warnings.catch_warnings(action="ignore", category=fl.FoliationWarning):
        return fl.identify(trajectories(size, noise), order=size.order, harmonics=size.harmonics, threads=threads)


def serial_share(size: Size) -> float:
    """Of a fit's time on one thread, outside `launch`."""
    fit(size)
    with cProfile.Profile() as profile:
        fit(size, threads=1)
    found = pstats.Stats(profile).get_stats_profile()
    return 1 - found.func_profiles["launch"].cumtime / found.total_tt


def problem(size: Size) -> Problem:
    """The result of the linear stage."""
    monitor = Monitor(Progress(False), None)
    route = FreeRecording(dataset_of(trajectories(size)), size.harmonics, monitor)
    return pose(
        route.prepared, analyse(route.prepared, route.state), Selection(), Options(size.order, size.harmonics), monitor
    )


def linearised(size: Size, window: int = 0) -> Iterate:
    """A loss at the linear model, with room for the full size. Its `product` is the Gauss-Newton product."""
    prepared = problem(size)
    start = prepared.linear_fit((0,))
    layout = prepared.layout(
        (0,), start.foliation.layout.basis, Monomials.dense(size.dimension, size.order), size.order
    )
    grown = replace(start, foliation=start.foliation.grown(layout), loss=replace(start.loss, window=window))
    return prepared.iterate(grown, prepared.batch)
