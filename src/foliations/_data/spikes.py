"""Finding and repairing isolated spikes in recorded signals."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .batch import Batch, spread

_REACH = 4  # neighbours on each side: enough to interpolate four frequencies


@dataclass(frozen=True, eq=False)
class SpikeFilter:
    """For each signal, a filter that the signal does not pass, but a spike does."""

    taps: Array  # (2 * reach + 1, signals), with 1 in the middle
    mean: Array
    threshold: Array

    @classmethod
    def learn(cls, batch: Batch) -> "SpikeFilter | None":
        """None if the runs are too short to tell."""
        rows = batch.followed(2 * _REACH)
        if len(rows) < 100:
            return None
        mean = batch.states.mean(0)
        around = batch.states[rows[spread(len(rows), 4000), None] + np.arange(2 * _REACH + 1)] - mean
        taps, threshold = np.ones(around.shape[1:]), np.empty(len(mean))
        for c in range(len(mean)):
            middle = around[:, _REACH, c]
            sums = around[:, _REACH + 1 :, c] + around[:, _REACH - 1 :: -1, c]
            usual = np.ones(len(middle), bool)
            for _ in range(4):
                weights = np.linalg.lstsq(sums[usual], middle[usual], rcond=1e-6)[0]
                miss = np.abs(middle - sums @ weights)
                usual = miss <= np.quantile(miss, 0.9)
            taps[_REACH + 1 :, c] = taps[_REACH - 1 :: -1, c] = -weights
            threshold[c] = max(10 * np.median(miss), 0.02 * middle[usual].std(), 1e-300)
        return cls(taps, mean, threshold)

    def repair(self, batch: Batch) -> tuple[Array, int]:
        """The signals with each spike replaced from its neighbours, and how many there were."""
        width, values = 2 * _REACH, batch.states
        if len(values) <= width:
            return values, 0
        inside = np.zeros(len(values) + 2 * width, bool)  # padded by the width, as `miss` is
        inside[batch.followed(width) + width + _REACH] = True
        miss = np.zeros((len(inside), values.shape[1]))
        for c in range(values.shape[1]):
            miss[_REACH:-_REACH, c] = np.convolve(values[:, c] - self.mean[c], self.taps[:, c])
        miss *= inside[:, None]
        rows, signals = np.nonzero(np.abs(miss[width:-width]) > self.threshold)
        near = rows[:, None] + np.arange(2 * width + 1)
        seen = miss[near, signals[:, None]]
        shape = np.pad(self.taps, ((_REACH, _REACH), (0, 0)))[:, signals].T * inside[near]
        height = (seen * shape).sum(1) / (shape**2).sum(1)
        # Sharp features of the motion also pass, but only a spike leaves the filter's own shape amid silence.
        spike = ((seen - height[:, None] * shape) ** 2).sum(1) < 0.02 * (seen**2).sum(1)
        spike &= inside[near[:, 2:-2]].all(1)
        repaired = values.copy()
        repaired[rows[spike], signals[spike]] -= height[spike]
        return repaired, int(spike.sum())
