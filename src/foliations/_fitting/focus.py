"""A sample of large data that is drawn where the information is, and weighted so that it stands for them all."""

from dataclasses import replace

import numpy as np

from .._data.batch import Batch, evenly_random, joined
from .._data.passes import Pass
from .._linear.chart import Chart
from .._types import Array
from .foliation import Foliation
from .losses import WILD, Loss, Samples, residual_of
from .main_foliation import pilot
from .problem import Problem

_STEPS = 3  # in a stretch: misses fall fast along a run, and each stretch costs one more state
_DRAWN = 1.5  # times the even sample's pairs; twice as many gave no better model
_EVEN = 0.3  # of the sample is drawn evenly, so that the well-fitted motion keeps its say


def focused(problem: Problem, over_all: Pass, pairs: int) -> Problem:
    """A rough model misses most at the runs' starts, large amplitudes and rare phases, so its misses guide the draw.

    Under noise, and where the user has fixed the size, an even sample does as well.
    """
    if None not in problem.options.orders or (fit := pilot(problem)) is None:
        return problem
    usual = float(_misses(problem.batch.cut(_STEPS), fit.foliation, fit.loss).mean())
    share = _DRAWN * problem.batch.pairs / pairs
    parts = over_all(_draw, (problem.linear.chart, fit.foliation, fit.loss, usual, share))
    return replace(problem, batch=joined(parts))


def _misses(batch: Batch, foliation: Foliation, loss: Loss) -> Array:
    """Each stretch's mean error, which counts as `WILD` at most."""
    error = residual_of(foliation, Samples(batch, loss, foliation.layout.basis), loss).error
    return np.add.reduceat(np.fmin(error, WILD), batch.edges[:-1]) / (batch.lengths - 1)


def _draw(batch: Batch, argument: tuple[Chart, Foliation, Loss, float, float]) -> list[Batch]:
    chart, foliation, loss, usual, share = argument
    if not batch.pairs:
        return []
    batch = replace(batch, states=chart(batch.states, batch.where)).cut(_STEPS)
    chance = np.minimum(share * (_EVEN + (1 - _EVEN) * _misses(batch, foliation, loss) / (usual + 1e-300)), 1.0)
    return [replace(batch, counts=1 / chance).select(evenly_random(len(chance)) < chance)]
