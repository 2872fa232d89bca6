"""Refining a driven model on data larger than the sample. Its size and its taps stay as the sample chose them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._data.batch import Batch
from ..._data.passes import Pass
from ..._records.excitation import Scaling
from ..._solver.all_data import OnSample, on_all_data
from ..._solver.damping import TrustRegion
from ..._solver.windows import split_edges
from ..._types import Array
from .descent import Solved
from .integrators import Integrators
from .loss import Loss
from .sample import LONGEST_WINDOW, Sample
from .simulation import Simulation

_FIRST_DAMPING = 1e-5  # damping of the first step, as a share of the normal matrix's diagonal. Empirical (shaker).
# A window holds a fault if its mean square residual is this many times the sample's. Empirical (shaker).
_FAULT_FACTOR = 100.0
# The starts are fitted anew if a window's loss comes within this factor of a fault. Empirical (shaker).
_REFIT_MARGIN = 10


@dataclass(frozen=True, eq=False)
class _Task:
    """Everything but the samples that defines the loss. It is small, so it can travel to the data."""

    model: Feedback
    scaling: Scaling
    sums: Integrators
    reach: range
    window: int
    floating: bool
    integrating: tuple[int, ...]
    weight: Array
    free: Array
    mean_loss: float  # of one sample


def _sums(batch: Batch, task: _Task) -> Array:
    """Returns a batch's count of samples, their loss, and its gradient, in one vector."""
    model = task.model
    batch, at_rest = task.scaling.of(batch)
    if not batch.pairs:
        return np.zeros(2 + len(task.free) + model.output.size)
    sample = Sample(task.sums.stepped(batch), task.reach, at_rest, np.zeros_like(batch.states), task.integrating)
    points = model.points(np.zeros(model.size), sample.taps)
    points[batch.edges[:-1], : model.size] = _starts(sample, task)
    model.simulate(points, batch.edges)
    if task.floating:
        sample = sample.with_baseline(sample.trends(sample.signals - points @ model.output.T))
    edges = split_edges(batch, task.window, 0)
    loss = Loss(sample, edges, sample.known, task.weight, task.free)
    at = Simulation(model, loss, np.nan_to_num(points[edges[:-1], : model.size]))
    limits = _FAULT_FACTOR * task.mean_loss * np.diff(edges)
    if (at.losses > limits / _REFIT_MARGIN).any():  # an orbit has diverged, as it does at a jump or under chaos
        at = at.settled()
    valid = at.losses < limits
    if not valid.all():
        used = loss.used & np.repeat(valid, np.diff(edges))
        at = Simulation(model, replace(loss, used=used), np.where(valid[:, None], at.starts, 0.0))
    return np.r_[loss.used.sum(), np.where(valid, at.least_losses, limits).sum(), at.rough_gradient()]


def _starts(sample: Sample, task: _Task) -> Array:
    """Returns the state at the start of each stretch, fitted to its first window."""
    heads = sample.batch.stretches(sample.batch.edges[:-1], np.minimum(sample.batch.lengths, LONGEST_WINDOW))
    own = Sample(heads, task.reach, sample.at_rest, np.zeros_like(heads.states))
    loss = Loss(own, heads.edges, own.known, task.weight, task.free)
    return Simulation(task.model, loss, np.zeros((len(heads.runs), task.model.size))).settled().starts


def polish(solved: Solved, scaling: Scaling, sums: Integrators, over_all: Pass) -> Solved:
    at = solved.at
    loss = solved.at.loss
    count = loss.used.sum()
    floating = bool(loss.sample.baseline.any())
    sums = replace(sums, sums=sums.sums[:0])
    task = _Task(
        at.model,
        scaling,
        sums,
        loss.sample.reach,
        loss.sample.window,
        floating,
        loss.sample.integrating,
        loss.weight,
        loss.free,
        at.value / count,
    )
    sample: OnSample[Simulation] = OnSample(
        count, at.variance, solved.penalty, lambda at: at.normal.dense(), Simulation.aimed, TrustRegion(_FIRST_DAMPING)
    )
    end = on_all_data(at, sample, lambda at: over_all(_sums, replace(task, model=at.model)))
    at = Simulation(end.at.model, loss, end.at.starts)
    return replace(solved, at=at, share=end.share, converged=solved.converged and not end.stopped)
