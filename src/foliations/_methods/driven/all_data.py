"""The last steps on data larger than the sample. A pass gives the gradient over all the data, and the sample, tilted
to have that gradient, gives the step."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._algebra.feedback import Feedback
from ..._data.batch import Batch
from ..._data.passes import Pass, Stopped
from ..._records.excitation import Scaling
from ..._solver.damping import TrustRegion
from ..._solver.minimise import minimise
from ..._solver.step import Newton
from ..._solver.stopping import Stopping
from ..._solver.windows import split_edges
from ..._types import Array
from .descent import Solved
from .integrators import Integrators
from .sample import LONGEST, Sample
from .simulation import Loss, Simulation

_MOST_PASSES, _STEPS = 5, 5  # and steps on the sample after each
_CLOSE = 3.0  # times the gain that chance gives: the other data are then like the sample, and need no second pass
_PULL = 1e-7  # of the normal matrix's diagonal, since scaling a state up and its output down changes nothing
_DAMPING = 1e-5  # of the same, for the first step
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
class _Tilted:
    """The sample's loss, tilted so that at `origin` it has the gradient of all the data, and drawn towards there."""

    at: Simulation
    origin: Array
    tilt: Array
    pull: Array

    @property
    def unknowns(self) -> Array:
        return self.at.unknowns

    @property
    def value(self) -> float:
        change = self.unknowns - self.origin
        return self.at.value + float(change @ (2 * self.tilt + self.pull * change))

    def rough_gradient(self) -> Array:
        return self.at.rough_gradient() + self.tilt + self.pull * (self.unknowns - self.origin)

    def rough_product(self, direction: Array) -> Array:
        return self.at.rough_product(direction) + self.pull * direction

    def moved(self, step: Array) -> "_Tilted":
        return replace(self, at=self.at.moved(step))


def _stepped(at: Simulation, gradient: Array, penalty: Array, share: float) -> tuple[Simulation, float]:
    """Where the sample says that the minimum over all the data lies, and the gain on the sample's scale."""
    # The sample alone needs stronger penalties than all the data do. They still hold back the step that it proposes.
    pull = (1 - share) * penalty + _PULL * at.normal.diagonal
    start = _Tilted(at, at.unknowns, share * gradient - at.rough_gradient(), pull)

    def damped(now: _Tilted, factor: float) -> Newton[_Tilted]:
        brake = factor * now.at.normal.diagonal
        inverse = now.at.normal.inverse(share * penalty + pull + brake)
        return Newton(now, share * penalty, inverse, brake, damped=partial(damped, now))

    chance = len(at.unknowns) * at.variance * share
    stopping = Stopping(_STEPS, 0.0, floor=chance / 10)
    end = minimise(start, lambda now, descent: damped(now, descent.damping.factor), stopping, TrustRegion(_DAMPING))[0]
    return end.at, start.value - end.value


def polish(solved: Solved, scaling: Scaling, sums: Integrators, over_all: Pass) -> Solved:
    """From the minimum on the sample to that on all the data."""
    trial, loss = solved.at, solved.at.loss
    count, floating = loss.used.sum(), bool(loss.sample.baseline.any())
    sums = replace(sums, sums=sums.sums[:0])
    task = _Task(trial.model, scaling, sums, loss.sample.reach, floating, loss.weight, loss.free, trial.value / count)
    least = np.inf
    for _ in range(_MOST_PASSES):
        try:
            totals = over_all(_sums, replace(task, model=trial.model))
        except Stopped:
            return replace(solved, converged=False)
        if not totals[1] < least or not np.isfinite(totals).all():
            break
        least, solved = totals[1], replace(solved, at=trial, share=min(count / totals[0], 1.0))
        trial, gain = _stepped(trial, totals[2:], solved.penalty, solved.share)
        if gain < _CLOSE * len(trial.unknowns) * trial.variance:
            return replace(solved, at=trial)
    return solved
