"""The runs in one system of components, split into those that are fitted and those that judge a trial."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._algebra.polynomial import Polynomial
from ..._data.batch import Batch, by_need, ranges
from ..._records.prepared import Prepared
from ..._types import Array
from .coordinates import Coordinates
from .orbits import Solved, closest_orbits, orbits
from .regression import Normal, evaluate, orders_for

_TRAINING_PAIRS = 2**15  # most pairs of samples on which the size is chosen. Budget.
_LONGEST_STRETCH = 1024  # steps; longer runs are cut into stretches, which bound the windows. Empirical (simulations).
_HELD_STRETCHES = 16  # most stretches that are forecast for a trial. Budget.
_HELD_PAIRS = 3000  # about as many pairs as those stretches hold in all. Budget.
# The count of runs from which a whole one is held out, and of stretches that are kept however long they are.
# Empirical (simulations).
_FEWEST = 4
_DIVERGED_ERROR = 2.0  # the error of a forecast that has diverged, over the motion's RMS. Empirical (simulations).
_MOTION_FLOOR = 0.1  # the share of the stretches' mean squared motion that is added to each. Empirical (simulations).
# A larger graph is kept if its held-out squared residuals are under this share of the last; under noise it gains
# little. Empirical (simulations).
_GRAPH_GAIN = 0.98
# Orders in a row without a gain that end a graph's search, since symmetry can make every other order useless.
# Empirical (simulations).
_ORDER_PATIENCE = 2


class Graph(NamedTuple):
    """The weaker components as a function of the leading ones. Without a polynomial they are zero."""

    polynomial: Polynomial | None = None
    ridge: float = 0.0


@dataclass(frozen=True, eq=False)
class Trial:
    """A map of the leading components, with its errors on the held-out stretches."""

    step: Polynomial
    graph: Graph
    residuals: Array  # each sample's squared residual, in forecasts of whole stretches
    error: float  # the mean of their RMS over the motion's
    one_step: float  # the RMS residual of single steps
    ridge: float = 0.0  # of a regression
    solved: Solved | None = None  # under the trajectory loss

    @property
    def rank(self) -> int:
        return self.step.outputs

    @property
    def unknowns(self) -> int:
        return self.step.coefficients.size


class Runs:
    def __init__(self, prepared: Prepared, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.whole = self.coordinates(prepared.sample.cut(_LONGEST_STRETCH))
        # Only a whole run shows whether orbits stay near data as thin as a curve.
        whole_runs = len(np.unique(self.whole.runs)) >= _FEWEST
        self.training, held = prepared.plan.split(_thinned(self.whole, _TRAINING_PAIRS, _TRAINING_PAIRS), whole_runs)
        self.held = _thinned(held, _HELD_PAIRS, _HELD_STRETCHES) if held.pairs else self.training
        self._also = None if whole_runs else _thinned(self.whole, _HELD_PAIRS, _HELD_STRETCHES)
        self._rest = self.whole.states[self.whole.edges[1:] - 1].mean(0)
        self._graphs: dict[int, Graph] = {}

    @property
    def components(self) -> int:
        return self.whole.states.shape[1]

    @property
    def from_the_start(self) -> Array:
        """Which of the whole's samples lie in the first stretch of their run."""
        runs = self.whole.runs
        return np.repeat(np.r_[True, runs[1:] != runs[:-1]], self.whole.lengths)

    def trial(self, step: Polynomial, free_starts: bool = False) -> Trial:
        """Judge a map on the held-out stretches.

        `free_starts` keeps the noise in each first sample out of the forecasts, which takes longer.
        """
        graph = self.graph(step.outputs)
        rows = self.held.followed()
        residuals, error = self._forecast(step, self.held, free_starts)
        if self._also is not None and not free_starts:
            error = max(error, self._forecast(step, self._also, False)[1])
        later = evaluate(step, self.held.states[rows, : step.outputs])
        one_step = np.sqrt(_squares(self.held.states[rows + 1], later, graph).mean())
        return Trial(step, graph, residuals, error, float(one_step))

    def _forecast(self, step: Polynomial, batch: Batch, free_starts: bool) -> tuple[Array, float]:
        starts = batch.edges[:-1]
        own = leading(batch, step.outputs)
        z = closest_orbits(step, own) if free_starts else orbits(step, own.states[starts], own.edges)
        residuals = _squares(batch.states, z, self.graph(step.outputs))
        motion = np.add.reduceat(((batch.states - self._rest) ** 2).sum(1), starts)
        # A piece late in a decay holds little but noise, and must not count as much as a whole run.
        errors = np.sqrt(np.add.reduceat(residuals, starts) / (motion + _MOTION_FLOOR * motion.mean() + 1e-300))
        return residuals, float(np.fmin(errors, _DIVERGED_ERROR).mean())

    def graph(self, rank: int) -> Graph:
        if rank not in self._graphs:
            self._graphs[rank] = self._best_graph(rank) if rank < self.components else Graph()
        return self._graphs[rank]

    def _best_graph(self, rank: int) -> Graph:
        z, rest = np.split(self.training.states, [rank], 1)
        orders = orders_for(rank, len(z))
        held = self.held.states
        normal = Normal.of(z, rest, orders[-1], self.training.edges[:-1])
        best = Graph()
        idle = 0
        least = _squares(held, held[:, :rank], best).sum()
        for order in orders[1:]:
            idle += 1
            for ridge, fit in normal.fits(order):
                residual = _squares(held, held[:, :rank], Graph(fit)).sum()
                if residual < _GRAPH_GAIN * least:
                    best = Graph(fit, ridge)
                    least = residual
                    idle = 0
            if idle == _ORDER_PATIENCE:
                break
        return best


def leading(batch: Batch, rank: int) -> Batch:
    return replace(batch, states=np.ascontiguousarray(batch.states[:, :rank]))


def step_equations(batch: Batch, rank: int, order: int) -> Normal:
    rows = batch.followed()
    starts = batch.edges[:-1] - np.arange(len(batch.runs))
    return Normal.of(batch.states[rows, :rank], batch.states[rows + 1, :rank], order, starts)


def _squares(states: Array, z: Array, graph: Graph) -> Array:
    residual = states.copy()
    residual[:, : z.shape[1]] -= z
    if graph.polynomial is not None:
        residual[:, z.shape[1] :] -= evaluate(graph.polynomial, z)
    return np.einsum("si,si->s", residual, residual)


def _thinned(batch: Batch, pairs: int, most: int) -> Batch:
    """Stretches with about that many pairs in all. The early ones of a run count more, for its transient."""
    count = len(batch.runs)
    lengths = np.unique(batch.runs, return_counts=True)[1]
    need = 1 / (1.0 + ranges(0 * lengths, lengths))
    chosen = by_need(need, int(np.clip(count * pairs // max(batch.pairs, 1), _FEWEST, most)))[0]
    return batch.select(np.isin(np.arange(count), chosen))
