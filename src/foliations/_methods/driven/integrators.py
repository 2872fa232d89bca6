"""Signals that integrate, as the position of a stage does.

Where their residuals wander, slow modes would fit that. So their steps (first differences) are fitted, and an exact sum
is added afterwards. Where the residuals are a sensor's noise, steps would magnify it, so the signal itself is fitted.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._data.batch import Batch
from ..._types import Array
from .sample import Sample
from .simulation import Simulation
from .start import MOST_STATES, Runs, plain_sample

_SLOW_BINS = 16  # periods in a run, below which a signal's power counts as slow. Empirical (shaker).
_SLOW_SHARE = 0.2  # a signal may wander if more than this share of its power is slow. Empirical (shaker).
_SUM_GAIN = 4.0  # leaving out the sum must raise the squared residuals by this factor. Empirical (shaker).
_SUM_ENERGY_SHARE = 1e-3  # they must then also exceed this share of the detrended signal's energy. Empirical (shaker).
# Residuals wander if their squares exceed those of their steps by this factor. White noise gives 0.5.
# Empirical (shaker).
_WANDER_RATIO = 4.0
_SLOW_DECAYS = 5.0  # a state is slow if the longest run lasts fewer of its decay times. Empirical (shaker).
# Slow states move a signal of unit size if they give this variance, however large the residuals. Empirical (shaker).
_LEAST_SLOW_PART = 0.01
# The share that a sum loses in each step, which keeps it a mode of its own beside another that integrates.
# Empirical (shaker).
_LEAK = 1e-9


@dataclass(frozen=True, eq=False)
class Integrators:
    """The steps of these `signals` are `mean` + `size` times what is fitted."""

    signals: Array
    mean: Array
    size: Array
    sums: Array  # the signals themselves, at the samples

    def stepped(self, batch: Batch) -> Batch:
        """Returns the batch with these signals replaced by their scaled steps."""
        states = batch.states.copy()
        states[:, self.signals] = (_steps(batch)[:, self.signals] - self.mean) / self.size
        return replace(batch, states=states)

    def added(self, model: Feedback, states: Array) -> tuple[Feedback, Array]:
        """Returns the model of the signals themselves, and its states. Its step is no longer in modal form."""
        wider, own = model.with_room(len(self.signals))
        rows = self.size[:, None] * wider.output[self.signals]
        output = wider.output.copy()
        rows[:, wider.known - 1] += self.mean
        rows[:, own] = (1 - _LEAK) * np.eye(len(own))
        output[self.signals] = np.eye(rows.shape[1])[own]
        summed = replace(wider, step=np.vstack([wider.step, rows]), output=output, partner=np.r_[model.partner, own])
        return summed, np.c_[states, self.sums]


def without_integrators(batch: Batch, at_rest: Array) -> tuple[Batch, Integrators]:
    """Finds the signals whose residuals wander, and returns the batch with their steps in their place."""
    sample = plain_sample(batch, at_rest)
    steps = _steps(batch)
    mean = steps.mean(0)
    size = steps.std(0) + 1e-300
    signals = np.flatnonzero(_are_slow(sample))
    if len(signals):
        signals = signals[_wander(sample, signals, ((steps - mean) / size)[:, signals], size[signals])]
    sums = Integrators(signals, mean[signals], size[signals], batch.states[:, signals])
    return sums.stepped(batch), sums


def slow_signals(at: Simulation) -> tuple[int, ...]:
    """Returns the signals that a state moves so slowly that a baseline could mimic its start and its constant."""
    model = at.model
    sample = at.loss.sample
    slow = np.flatnonzero(np.abs(1 - model.multipliers) < _SLOW_DECAYS / sample.batch.lengths.max())
    parts = at.states[:, slow] @ model.output[:, slow].T
    parts -= sample.trends(parts)
    least = np.minimum(_SUM_GAIN * at.spread(sample.known), _LEAST_SLOW_PART)
    return tuple(np.flatnonzero(parts[sample.known].var(0) > least).tolist())


def _steps(batch: Batch) -> Array:
    """Returns each run's first differences, with the last one repeated to keep the length."""
    runs = np.split(batch.states, batch.edges[1:-1])
    return np.vstack([np.diff(run, axis=0)[np.r_[: len(run) - 1, -1]] for run in runs])


def _are_slow(sample: Sample) -> Array:
    runs = [run - run.mean(0) for run in sample.runs(sample.signals)]
    slow = sum(2 * (np.abs(np.fft.rfft(run, axis=0)[:_SLOW_BINS]) ** 2).sum(0) / len(run) for run in runs)
    return np.asarray(slow > _SLOW_SHARE * sum((run**2).sum(0) for run in runs))


def _wander(sample: Sample, signals: Array, steps: Array, size: Array) -> Array:
    """Whether each signal needs a sum, and a linear model of the signal itself leaves residuals that wander.

    It needs one if the poles of its scaled `steps` explain it far better with a pole at 1, or else its steps far
    better. The latter is so under friction, which no linear model follows.
    """
    proposals = Runs.of(sample, steps, sample.batch.inputs).proposals(MOST_STATES)
    if not proposals:
        return np.zeros(len(signals), bool)
    of_steps = proposals[0].residual_squares
    itself = Runs.of(sample, sample.signals[:, signals], sample.batch.inputs)
    summed = itself.residues(np.r_[1.0, proposals[0].poles])
    best_other = np.minimum(summed.residual_squares, of_steps * sample.signals[:, signals].var(0))
    energy = np.diag(summed.gram)[-len(signals) :]
    needed = summed.without(0).residual_squares > np.maximum(_SUM_GAIN * best_other, _SUM_ENERGY_SHARE * energy)
    least = np.min([own.residual_squares for own in (summed, *itself.proposals(MOST_STATES))], 0)
    return np.asarray(needed & (least > _WANDER_RATIO * of_steps * size**2))
