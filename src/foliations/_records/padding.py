"""Runs that were filled up with one repeated value, as when runs of unequal length are saved as one array."""

from dataclasses import replace

import numpy as np

from .._data.dataset import Dataset
from .._types import Array

# The probability of so many repeated samples, below which they are padding; every run is a trial. Empirical (states).
_UNLIKELY = 1e-4
_BEFORE = 100  # samples before the repeats, which show how often values repeat by chance. Empirical (states).
_EQUAL_AT_END = 3  # equal samples at a run's end that make it worth searching for padding. Empirical (states).
# Share of the runs: if more end so, it may be friction that stops them, and the survey of a record decides.
# Empirical (states).
_MOST_PADDED = 0.5


def measured_length(signals: Array) -> int:
    """Count the samples before any padding, which repeats one value and would pass for a sensor without noise."""
    same = (signals[1:] == signals[:-1]).all(1)
    last = int(np.flatnonzero(~same).max(initial=0)) + 1
    # Coarse quantisation repeats values too, but no more often at the end than just before it.
    before = same[max(last - _BEFORE, 0) : last]
    chance = ((before.sum() + 1) / (len(before) + 2)) ** (len(signals) - 1 - last)
    return last if chance < _UNLIKELY else len(signals)


def without_padding(data: Dataset) -> tuple[Dataset, int]:
    """Return the data with any padding cut off, and the number of runs that were cut."""
    ends = data.last_samples(_EQUAL_AT_END)
    runs = np.flatnonzero((ends == ends[:, -1:]).all((1, 2)))
    if not 0 < len(runs) < _MOST_PADDED * len(data):
        return data, 0
    lengths = data.lengths.copy()
    lengths[runs] = [measured_length(data.recorded(run)) for run in runs.tolist()]
    return replace(data, lengths=lengths), int(np.count_nonzero(lengths < data.lengths))
