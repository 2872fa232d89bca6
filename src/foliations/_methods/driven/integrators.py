"""Signals that integrate, as the position of a stage does.

Their residuals wander, and slow modes would fit that. So their steps (first differences) are fitted, and an exact sum
is added afterwards.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra.feedback import Feedback
from ..._data.batch import Batch
from ..._linear.residues import Residues
from ..._types import Array
from .sample import Sample
from .start import MOST_STATES, SIDE_TAPS, Runs, plain_sample

_SLOW_BINS = 16  # periods in a run, below which a signal's power counts as slow. Empirical (shaker).
_SLOW_SHARE = 0.2  # a signal may integrate if more than this share of its power is slow. Empirical (shaker).
_SUM_GAIN = 4.0  # leaving out the sum must raise the squared residuals by this factor. Empirical (shaker).
_SUM_ENERGY_SHARE = 1e-3  # they must then also exceed this share of the detrended signal's energy. Empirical (shaker).
# Successive steps must be more correlated than this. White noise alone gives -0.5, and would then drown them.
# Empirical (shaker).
_LEAST_STEP_CORRELATION = 0.0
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
    """Finds the signals that integrate, and returns the batch with their steps in their place."""
    sample = plain_sample(batch, at_rest)
    steps = _steps(batch)
    mean = steps.mean(0)
    size = steps.std(0) + 1e-300
    steps = (steps - mean) / size
    signals = np.flatnonzero(_wander(sample) & ((steps[1:] * steps[:-1]).mean(0) > _LEAST_STEP_CORRELATION))
    if len(signals):
        signals = signals[_need_a_sum(sample, signals, steps)]
    sums = Integrators(signals, mean[signals], size[signals], batch.states[:, signals])
    return sums.stepped(batch), sums


def _steps(batch: Batch) -> Array:
    """Returns each run's first differences, with the last one repeated to keep the length."""
    runs = np.split(batch.states, batch.edges[1:-1])
    return np.vstack([np.diff(run, axis=0)[np.r_[: len(run) - 1, -1]] for run in runs])


def _wander(sample: Sample) -> Array:
    runs = [run - run.mean(0) for run in sample.runs(sample.signals)]
    slow = sum(2 * (np.abs(np.fft.rfft(run, axis=0)[:_SLOW_BINS]) ** 2).sum(0) / len(run) for run in runs)
    return np.asarray(slow > _SLOW_SHARE * sum((run**2).sum(0) for run in runs))


def _need_a_sum(sample: Sample, signals: Array, steps: Array) -> Array:
    """Whether the poles of the steps explain each signal far better with a pole at 1, or else its steps far better.

    The latter is so where friction makes it wander in a way that no linear model follows.
    """
    proposals = Runs.of(sample, steps[:, signals], sample.batch.inputs).proposals(MOST_STATES)
    if not proposals:
        return np.zeros(len(signals), bool)
    runs = Runs.of(sample, sample.signals[:, signals], sample.batch.inputs).runs
    summed = Residues.of(np.r_[1.0, proposals[0].poles], runs, range(-SIDE_TAPS, SIDE_TAPS + 1))
    best_other = np.minimum(summed.residual_squares, proposals[0].residual_squares * sample.signals[:, signals].var(0))
    energy = np.diag(summed.gram)[-len(signals) :]
    return np.asarray(
        summed.without(0).residual_squares > np.maximum(_SUM_GAIN * best_other, _SUM_ENERGY_SHARE * energy)
    )
