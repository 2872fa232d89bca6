"""The last steps on data larger than the sample. The loss and its gradient see all the data, and the sample gives the
normal matrix."""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._cached import cached_property
from ..._data.batch import Batch
from ..._data.passes import Pass, Stopped
from ..._records.excitation import Scaling
from ..._solver.minimise import Descent, minimise
from ..._solver.monitor import Monitor
from ..._solver.step import Newton
from ..._solver.stopping import Stopping
from ..._solver.windows import split_edges
from ..._types import Array
from .descent import Solved
from .integrators import Integrators
from .sample import LONGEST, Sample
from .simulation import Loss, Simulation

_MOST_STEPS = 4  # each leaves a few per cent of the distance to the optimum
_CLOSE = 3.0  # times the gain that chance alone gives: a step from so near needs no pass to confirm it
_DAMPING = 1e-6  # of the normal matrix's diagonal, since scaling a state up and its output down changes nothing
_WILD = 100.0  # times the sample's mean square miss: a window that is missed by more holds a fault


@dataclass(frozen=True, eq=False)
class _Task:
    """Everything but the samples that defines the loss. It is small, so it can travel to the data."""

    model: Feedback
    scaling: Scaling
    sums: Integrators
    reach: range
    floating: bool
    weight: Array
    free: Array
    usual: float  # the loss of one sample


def _sums(batch: Batch, task: _Task) -> Array:
    """The count of the samples, their loss, and its gradient."""
    model = task.model
    batch, at_rest = task.scaling.of(batch)
    if not batch.pairs:
        return np.zeros(2 + len(task.free) + model.output.size)
    sample = Sample(task.sums.stepped(batch), task.reach, at_rest, np.zeros_like(batch.states))
    points = model.points(np.zeros(model.size), sample.taps)
    points[batch.edges[:-1], : model.size] = _starts(sample, task)
    model.simulate(points, batch.edges)
    if task.floating:
        sample = sample.with_baseline(sample.trends(sample.signals - points @ model.output.T))
    edges = split_edges(batch, LONGEST, 0)
    loss = Loss(sample, edges, sample.known, task.weight, task.free)
    at = Simulation(model, loss, np.nan_to_num(points[edges[:-1], : model.size]))
    limits = _WILD * task.usual * np.diff(edges)
    if (at.losses > limits / 10).any():  # an orbit has gone astray, as it does at a jump or under chaos
        at = at.settled()
    sound = at.losses < limits
    if not sound.all():
        used = loss.used & np.repeat(sound, np.diff(edges))
        at = Simulation(model, replace(loss, used=used), np.where(sound[:, None], at.starts, 0.0))
    return np.r_[loss.used.sum(), np.where(sound, at.least_losses, limits).sum(), at.rough_gradient()]


def _starts(sample: Sample, task: _Task) -> Array:
    """Of each stretch, from its first window."""
    heads = sample.batch.stretches(sample.batch.edges[:-1], np.minimum(sample.batch.lengths, LONGEST))
    own = Sample(heads, task.reach, sample.at_rest, np.zeros_like(heads.states))
    loss = Loss(own, heads.edges, own.known, task.weight, task.free)
    return Simulation(task.model, loss, np.zeros((len(heads.runs), task.model.size))).settled().starts


@dataclass(frozen=True, eq=False)
class _AllData:
    on_sample: Simulation  # of the same model
    task: _Task
    over_all: Pass

    @cached_property
    def sums(self) -> Array:
        return np.asarray(self.over_all(_sums, replace(self.task, model=self.on_sample.model)))

    @property
    def share(self) -> float:
        """Of the data, that the sample holds."""
        return float(self.on_sample.loss.used.sum() / self.sums[0])

    @property
    def value(self) -> float:
        return float(self.sums[1])

    @property
    def unknowns(self) -> Array:
        return self.on_sample.unknowns

    def rough_gradient(self) -> Array:
        return self.sums[2:]

    def rough_product(self, direction: Array) -> Array:
        return self.on_sample.normal @ direction / self.share

    def moved(self, step: Array) -> "_AllData":
        at = self.on_sample
        return replace(self, on_sample=Simulation(at.changed(step).stable(), at.loss, at.starts).settled())


def polish(solved: Solved, scaling: Scaling, sums: Integrators, over_all: Pass, monitor: Monitor) -> Solved:
    """From the minimum on the sample to that on all the data."""
    at, loss = solved.at, solved.at.loss
    usual, floating = at.value / loss.used.sum(), bool(loss.sample.baseline.any())
    task = _Task(
        at.model, scaling, replace(sums, sums=sums.sums[:0]), loss.sample.reach, floating, loss.weight, loss.free, usual
    )
    reached = [_AllData(at, task, over_all)]

    def linearise(now: _AllData, _: Descent) -> Newton[_AllData]:
        reached.append(now)
        # The sample alone needs stronger penalties than all the data do. They still damp the steps that it proposes.
        held = solved.penalty + _DAMPING * now.on_sample.normal.diagonal
        inverse, brake = now.on_sample.normal.inverse(held), held / now.share - solved.penalty
        return Newton(now, solved.penalty, lambda gradient: now.share * inverse(gradient), brake)

    try:
        tolerance = _CLOSE * len(at.unknowns) * at.variance / (reached[0].value + 1e-300)
        stopping = Stopping(_MOST_STEPS, tolerance, trusting=True)
        end = minimise(reached[0], linearise, stopping, notify=lambda _: monitor.stopped)[0]
    except Stopped:
        return replace(solved, at=reached[-1].on_sample, converged=False)
    return replace(solved, at=end.on_sample, share=min(reached[0].share, 1.0))
