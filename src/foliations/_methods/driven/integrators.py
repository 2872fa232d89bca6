"""Signals that integrate, as the position of a stage does.

Where their residuals wander, slow modes would fit that. So their steps (first differences) are fitted, and an exact sum
is added afterwards. Where the residuals are a sensor's noise, steps would magnify it, so the signal itself is fitted.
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
_SLOW_SHARE = 0.02  # a signal may integrate if more than this share of its power is slow. Empirical (shaker).
# With a larger share, it may do so in a way that no linear model follows. A lesser wander of that kind is a sensor's
# drift. Empirical (shaker).
_WANDERING_SHARE = 0.2
_SUM_GAIN = 4.0  # leaving out the sum must raise the squared residuals by this factor. Empirical (shaker).
_SUM_ENERGY_SHARE = 1e-3  # they must then also exceed this share of the detrended signal's energy. Empirical (shaker).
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
    integrating: tuple[int, ...]  # those signals, and any whose integration is left to a state of the model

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
    """Finds the signals that integrate, and returns the batch with steps in place of those whose residuals wander."""
    sample = plain_sample(batch, at_rest)
    steps = _steps(batch)
    mean = steps.mean(0)
    size = steps.std(0) + 1e-300
    signals = np.flatnonzero(_slow_shares(sample) > _SLOW_SHARE)
    integrate, stepped = _kinds(sample, signals, ((steps - mean) / size)[:, signals], size[signals])
    integrating = tuple(signals[integrate].tolist())
    signals = signals[integrate & stepped]
    sums = Integrators(signals, mean[signals], size[signals], batch.states[:, signals], integrating)
    return sums.stepped(batch), sums


def _steps(batch: Batch) -> Array:
    """Returns each run's first differences, with the last one repeated to keep the length."""
    runs = np.split(batch.states, batch.edges[1:-1])
    return np.vstack([np.diff(run, axis=0)[np.r_[: len(run) - 1, -1]] for run in runs])


def _slow_shares(sample: Sample) -> Array:
    runs = [run - run.mean(0) for run in sample.runs(sample.signals)]
    slow = sum(2 * (np.abs(np.fft.rfft(run, axis=0)[:_SLOW_BINS]) ** 2).sum(0) / len(run) for run in runs)
    return np.asarray(slow / (sum((run**2).sum(0) for run in runs) + 1e-300))


def _kinds(sample: Sample, signals: Array, steps: Array, size: Array) -> tuple[Array, Array]:
    """Returns whether each signal integrates, and whether its scaled `steps` leave less of it unexplained than it does.

    It integrates if the poles of the steps explain it far better with a pole at 1, or else its steps far better. The
    latter is so where friction makes it wander in a way that no linear model follows.
    """
    proposals = Runs.of(sample, steps, sample.batch.inputs).proposals(MOST_STATES) if len(signals) else []
    if not proposals:
        return np.zeros(len(signals), bool), np.zeros(len(signals), bool)
    of_steps = proposals[0].residual_squares
    runs = Runs.of(sample, sample.signals[:, signals], sample.batch.inputs).runs
    summed = Residues.of(np.r_[1.0, proposals[0].poles], runs, range(-SIDE_TAPS, SIDE_TAPS + 1))
    wanders = _slow_shares(sample)[signals] > _WANDERING_SHARE
    as_steps = np.where(wanders, of_steps * sample.signals[:, signals].var(0), np.inf)
    best_other = np.minimum(summed.residual_squares, as_steps)
    energy = np.diag(summed.gram)[-len(signals) :]
    integrate = summed.without(0).residual_squares > np.maximum(_SUM_GAIN * best_other, _SUM_ENERGY_SHARE * energy)
    return integrate, of_steps * size**2 < summed.residual_squares
