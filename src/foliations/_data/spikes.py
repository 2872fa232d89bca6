"""Finding and repairing isolated spikes in recorded signals."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.ranks import median, medians, quantile
from .._types import Array
from .batch import Batch, spread

_REACH = 4  # neighbours on each side: enough to interpolate four frequencies. Empirical (decays, states).
_VIEW = 4 * _REACH  # samples on each side of a peak that spikes must explain. Empirical (decays, states).

_FEWEST_WINDOWS = 100  # windows from which a filter is learned, at least. Empirical (decays, states).
_FITTED_WINDOWS = 4000  # and at most. Budget.
_TRIMMINGS = 4  # rounds of its trimmed least squares. Budget.
_KEPT_SHARE = 0.9  # share of the windows that each round keeps. Empirical (decays, states).
_OVERLOAD_RANK = 20  # the rank, from the top, of the sample that gives a signal's size. Empirical (decays, states).
_OVERLOAD = 100  # times that size, at which an overload is cut off. Empirical (decays, states).
_ABOVE_NOISE = 10  # times the filter's median output, which a spike exceeds. Empirical (decays, states).
_LEAST_SPIKE = 0.02  # share of the signal's standard deviation that it exceeds too. Empirical (decays, states).

# Runs whose starts show how sharp a true transient is, even if two of them hold a spike. Empirical (states).
_MANY_RUNS = 6
_START_QUANTILE = 0.9  # the highest quantile of the filter's output at those starts that is usual. Empirical (states).
_ABOVE_STARTS = 20  # times that usual output, which a spike near a run's end exceeds. Empirical (states).
_EDGE_FACTOR = 5  # times the ordinary threshold, which it exceeds too. Empirical (states).
# With fewer runs, the overload's bound over the largest true jump at a start. Empirical (decays).
_OVERLOAD_OVER_START = 300
_TOWERING = 3  # times its largest neighbour, which a spike at a run's very end exceeds. Empirical (decays, states).

_FEWEST_FOR_ONE = 12  # visible samples round a peak, from which one spike is fitted. Empirical (decays, states).
_FEWEST_FOR_TWO = 20  # two spikes need more than this many. Empirical (decays, states).
_ONE_EXPLAINS = 0.98  # the least share of the output's energy that one spike explains. Empirical (decays, states).
_TWO_LEAVE = 0.002  # the largest share of it that two spikes leave. Empirical (decays, states).
_TWO_OVER_ONE = 0.1  # the largest ratio of what two leave to what one leaves. Empirical (decays, states).
_PEAKS_AT_ONCE = 1024  # peaks that are fitted together, which bounds the memory. Budget.
_SPIKED_STARTS = 2.5  # starts that the quantile leaves out at least, since they may hold spikes. Empirical (states).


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
        """Fit the filter and its thresholds to a batch, or return None if the runs are too short to tell."""
        rows = batch.followed(2 * _REACH)
        if len(rows) < _FEWEST_WINDOWS:
            return None
        mean = medians(batch.states.T)
        bound = _OVERLOAD * np.partition(np.abs(batch.states - mean), -_OVERLOAD_RANK, axis=0)[-_OVERLOAD_RANK]
        batch = replace(batch, states=np.clip(batch.states, mean - bound, mean + bound))
        around = batch.states.take(rows[spread(len(rows), _FITTED_WINDOWS), None] + np.arange(2 * _REACH + 1), 0) - mean
        starts = batch.states[batch.edges[:-1][batch.lengths > 2 * _REACH, None] + np.arange(2 * _REACH + 1)] - mean
        taps = np.ones(around.shape[1:])
        threshold = np.empty(len(mean))
        for c in range(len(mean)):
            middle = around[:, _REACH, c]
            sums = around[:, _REACH + 1 :, c] + around[:, _REACH - 1 :: -1, c]
            usual = np.ones(len(middle), bool)
            for _ in range(_TRIMMINGS):
                kept = sums.T * usual
                weights = np.linalg.lstsq(kept @ sums, kept @ middle, rcond=1e-12)[0]
                residual = np.abs(middle - sums @ weights)
                usual = residual <= quantile(residual, _KEPT_SHARE)
            taps[_REACH + 1 :, c] = taps[_REACH - 1 :: -1, c] = -weights
            threshold[c] = max(_ABOVE_NOISE * median(residual), _LEAST_SPIKE * middle[usual].std(), 1e-300)
        at_start = np.abs((starts * taps).sum(1))
        usual_start = np.abs(taps[0]) * bound / _OVERLOAD_OVER_START
        if len(starts) >= _MANY_RUNS:
            usual_start = _ABOVE_STARTS * np.quantile(
                at_start, min(_START_QUANTILE, 1 - _SPIKED_STARTS / len(starts)), axis=0
            )
        edge_threshold = np.maximum(threshold * (_EDGE_FACTOR if len(starts) >= _MANY_RUNS else 1), usual_start)
        return cls(taps, mean, bound, threshold, edge_threshold)

    def repair(self, batch: Batch) -> tuple[Array, int]:
        """Return the signals with each spike replaced from its neighbours, and how many there were."""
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
            use = highest & ~doubtful & (visible.sum(1) >= _FEWEST_FOR_ONE)
            near = near[use]
            visible = visible[use]
            which, places, heights = _explain(residual[near] * visible, visible, self.taps[:, c])
            spikes = near[which, places] - pad
            mended = signal[spikes] - heights
            # The filter barely sees a run's very first and last sample, so there a spike must simply tower.
            long = batch.lengths > _VIEW
            for ends, inward in ((batch.edges[:-1][long], 1), (batch.edges[1:][long] - 1, -1)):
                beside = signal[ends[:, None] + inward * np.arange(1, _VIEW)]
                towering = np.abs(signal[ends]) > _TOWERING * np.abs(beside).max(1)
                towering &= ~np.isin(ends, spikes)
                if len(ends) >= _MANY_RUNS:  # they show how sharply a true transient can start
                    towering &= size[ends + inward * _REACH + pad] > self.edge_threshold[c]
                spikes = np.r_[spikes, ends[towering]]
                mended = np.r_[mended, beside[towering, :2] @ (2, -1)]
            if len(spikes):
                if values is batch.states:
                    values = values.copy()
                values[spikes, c] = self.mean[c] + mended
                count += len(spikes)
        return values, count


def _explain(seen: Array, visible: Array, taps: Array) -> tuple[Array, Array, Array]:
    """Return (row, place, height) of the one or two spikes that account for each row of filter output, where any do.

    Sharp features of the motion also pass the filter, but only spikes leave its own shape amid silence.
    """
    size = seen.shape[1]
    found = []
    shapes = sum(tap * np.eye(size, k=k - _REACH) for k, tap in enumerate(taps))
    for first in range(0, len(seen), _PEAKS_AT_ONCE):
        part = seen[first : first + _PEAKS_AT_ONCE]
        mask = visible[first : first + _PEAKS_AT_ONCE]
        right_side = part @ shapes
        gram = (mask[:, None] * shapes) @ shapes
        total = (part**2).sum(1)
        own = np.einsum("sii->si", gram) + 1e-300
        rows = np.arange(len(part))
        best = (right_side**2 / own).argmax(1)
        height = right_side[rows, best] / own[rows, best]
        single = height * right_side[rows, best] > _ONE_EXPLAINS * total
        # heights[s, i, j] is that at place i, if there is also a spike at place j.
        product = own[:, :, None] * own[:, None]
        determinant = np.where(product - gram**2 > 1e-6 * product + 1e-200, product - gram**2, np.inf)
        heights = (right_side[:, :, None] * own[:, None] - gram * right_side[:, None]) / determinant
        gain = heights * right_side[:, :, None]
        gain = (gain + gain.transpose(0, 2, 1)).reshape(len(part), -1)
        i, j = np.divmod(gain.argmax(1), size)
        left = total - gain.max(1)
        left_by_one = total - height * right_side[rows, best]
        double = (left < _TWO_LEAVE * total) & (left < _TWO_OVER_ONE * left_by_one) & (mask.sum(1) > _FEWEST_FOR_TWO)
        for use, place, value in (
            (single & ~double, best, height),
            (double, i, heights[rows, i, j]),
            (double, j, heights[rows, j, i]),
        ):
            found.append(np.stack([first + rows[use], place[use], value[use]]))
    which, places, values = np.concatenate([np.zeros((3, 0)), *found], 1)
    return which.astype(int), places.astype(int), values
