"""Finding and repairing isolated spikes in recorded signals."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.ranks import median, medians, quantile
from .._types import Array
from .batch import Batch, spread

_REACH = 4  # neighbours on each side: enough to interpolate four frequencies
_MANY_RUNS = 6  # whose starts show how sharp a true transient is, even if two of them hold a spike
_VIEW = 4 * _REACH  # samples on each side that must be explained


@dataclass(frozen=True, eq=False)
class SpikeFilter:
    """For each signal, a filter that the signal does not pass, but a spike does."""

    taps: Array  # (2 * reach + 1, signals), with 1 in the middle
    mean: Array
    bound: Array  # distance from the mean at which an overload is cut off, so that it cannot swamp the sums
    threshold: Array
    edge_threshold: Array  # for the ends of a run, where little of the shape shows and a transient can mimic it

    @classmethod
    def learn(cls, batch: Batch) -> "SpikeFilter | None":
        """None if the runs are too short to tell."""
        rows = batch.followed(2 * _REACH)
        if len(rows) < 100:
            return None
        mean = medians(batch.states.T)
        bound = 100 * np.partition(np.abs(batch.states - mean), -20, axis=0)[-20]
        batch = replace(batch, states=np.clip(batch.states, mean - bound, mean + bound))
        around = batch.states.take(rows[spread(len(rows), 4000), None] + np.arange(2 * _REACH + 1), 0) - mean
        starts = batch.states[batch.edges[:-1][batch.lengths > 2 * _REACH, None] + np.arange(2 * _REACH + 1)] - mean
        taps = np.ones(around.shape[1:])
        threshold = np.empty(len(mean))
        for c in range(len(mean)):
            middle = around[:, _REACH, c]
            sums = around[:, _REACH + 1 :, c] + around[:, _REACH - 1 :: -1, c]
            usual = np.ones(len(middle), bool)
            for _ in range(4):
                weights = np.linalg.lstsq((kept := sums.T * usual) @ sums, kept @ middle, rcond=1e-12)[0]
                residual = np.abs(middle - sums @ weights)
                usual = residual <= quantile(residual, 0.9)
            taps[_REACH + 1 :, c] = taps[_REACH - 1 :: -1, c] = -weights
            threshold[c] = max(10 * median(residual), 0.02 * middle[usual].std(), 1e-300)
        at_start = np.abs((starts * taps).sum(1))
        usual_start = np.abs(taps[0]) * bound / 300
        if len(starts) >= _MANY_RUNS:
            usual_start = 20 * np.quantile(at_start, min(0.9, 1 - 2.5 / len(starts)), axis=0)
        return cls(
            taps, mean, bound, threshold, np.maximum(threshold * (5 if len(starts) >= _MANY_RUNS else 1), usual_start)
        )

    def repair(self, batch: Batch) -> tuple[Array, int]:
        """The signals with each spike replaced from its neighbours, and how many there were."""
        values = batch.states
        count = 0
        pad = _VIEW + _REACH
        rows = batch.followed(2 * _REACH) + _REACH
        run = np.pad(np.repeat(np.arange(len(batch.runs)), batch.lengths), pad, constant_values=-1)
        inside = np.zeros(len(run), bool)
        inside[rows + pad] = True
        for c in range(values.shape[1] if len(rows) else 0):
            signal = np.clip(values[:, c] - self.mean[c], -self.bound[c], self.bound[c])
            residual = np.pad(np.convolve(signal, self.taps[:, c]), _VIEW) * inside
            size = np.abs(residual)
            peaks = np.flatnonzero(size > self.threshold[c])
            near = peaks[:, None] + np.arange(-_VIEW, _VIEW + 1)
            visible = inside[near] & (run[near] == run[peaks, None])
            highest = (size[near] * visible).argmax(1) == _VIEW
            doubtful = ~(inside[peaks - _REACH] & inside[peaks + _REACH]) & (size[peaks] < self.edge_threshold[c])
            use = highest & ~doubtful & (visible.sum(1) >= 12)
            near = near[use]
            visible = visible[use]
            which, places, heights = _explain(residual[near] * visible, visible, self.taps[:, c])
            spikes = near[which, places] - pad
            mended = signal[spikes] - heights
            # The filter barely sees a run's very first and last sample, so there a spike must simply tower.
            long = batch.lengths > _VIEW
            for ends, inward in ((batch.edges[:-1][long], 1), (batch.edges[1:][long] - 1, -1)):
                beside = signal[ends[:, None] + inward * np.arange(1, _VIEW)]
                towering = np.abs(signal[ends]) > 3 * np.abs(beside).max(1)
                towering &= ~np.isin(ends, spikes)
                if len(ends) >= _MANY_RUNS:  # they show how sharply a true transient can start
                    towering &= size[ends + inward * _REACH + pad] > self.edge_threshold[c]
                spikes = np.r_[spikes, ends[towering]]
                mended = np.r_[mended, beside[towering, :2] @ (2, -1)]
            if len(spikes):
                values = values.copy() if values is batch.states else values
                values[spikes, c] = self.mean[c] + mended
                count += len(spikes)
        return values, count


def _explain(seen: Array, visible: Array, taps: Array) -> tuple[Array, Array, Array]:
    """(row, place, height) of the one or two spikes that account for each row of filter output, where any do.

    Sharp features of the motion also pass the filter, but only spikes leave its own shape amid silence.
    """
    size = seen.shape[1]
    found = []
    shapes = sum(tap * np.eye(size, k=k - _REACH) for k, tap in enumerate(taps))
    for first in range(0, len(seen), 1024):
        part = seen[first : first + 1024]
        mask = visible[first : first + 1024]
        right_side = part @ shapes
        gram = (mask[:, None] * shapes) @ shapes
        total = (part**2).sum(1)
        own = np.einsum("sii->si", gram) + 1e-300
        rows = np.arange(len(part))
        best = (right_side**2 / own).argmax(1)
        height = right_side[rows, best] / own[rows, best]
        single = height * right_side[rows, best] > 0.98 * total
        # heights[s, i, j] is that at place i, if there is also a spike at place j.
        product = own[:, :, None] * own[:, None]
        determinant = np.where(product - gram**2 > 1e-6 * product + 1e-200, product - gram**2, np.inf)
        heights = (right_side[:, :, None] * own[:, None] - gram * right_side[:, None]) / determinant
        gain = heights * right_side[:, :, None]
        gain = (gain + gain.transpose(0, 2, 1)).reshape(len(part), -1)
        i, j = np.divmod(gain.argmax(1), size)
        left = total - gain.max(1)
        double = (left < 0.002 * total) & (left < 0.1 * (total - height * right_side[rows, best])) & (mask.sum(1) > 20)
        for use, place, value in (
            (single & ~double, best, height),
            (double, i, heights[rows, i, j]),
            (double, j, heights[rows, j, i]),
        ):
            found.append(np.stack([first + rows[use], place[use], value[use]]))
    which, places, values = np.concatenate([np.zeros((3, 0)), *found], 1)
    return which.astype(int), places.astype(int), values
