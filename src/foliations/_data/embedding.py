"""Choosing delays and lag from the signals' spectrum."""

import numpy as np

from .._algebra.basis import Basis
from .._exceptions import DataError
from .._types import Array
from .batch import Batch

_MOST_DELAYS = 32
_MOST_PEAKS = 24  # that earn delays; under random excitation each mode breaks up into dozens


def choose_embedding(batch: Batch, phases: int, lag: int | None) -> tuple[int, int]:
    """(delays, lag): a window that separates the slow peaks, sampled finely enough for the fast ones."""
    lengths = np.sort(batch.lengths)
    typical = int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]) if len(lengths) else 0
    if typical < 12:
        raise DataError(f"Runs of {typical} samples are too short to choose an embedding. Pass delays and lag.")
    peaks, strong = _peaks(batch, phases, typical)
    # Half a beat tells two modes apart. A lone mode gets less than a period, which stays a good view of it
    # even if its frequency changes by half.
    window = max(1 / peaks[0], 0.5 / np.diff(peaks).min(initial=np.inf), 4 * len(peaks) + 3)
    window = min(window * (0.6 if strong == 1 else 1.5), typical / 3, 12 / peaks[0])
    if lag is None:
        coarsest = max(int(1 / (3 * peaks[-1])), 1)
        lag = min(max(round(window / 12), 1), coarsest)
    most = max(_MOST_DELAYS * (1 + min(len(peaks), _MOST_PEAKS) // 2) // batch.states.shape[1], 4)
    return int(np.clip(round(window / lag), 2, most)), lag


def _peaks(batch: Batch, phases: int, length: int) -> tuple[Array, int]:
    """Frequencies, in cycles a sample, of the free motion's clear spectral peaks, and how many are strong."""
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import find_peaks  # slow to import, and seldom needed

    steady = Basis.build(phases, 3)(batch.phases)
    free = batch.states - steady @ np.linalg.lstsq(steady, batch.states, rcond=1e-8)[0]
    free /= np.maximum(free.std(0), 1e-10 * np.abs(batch.states).max(0) + 1e-300)
    size = 2 * int(batch.lengths.max()) + 256
    power = np.zeros(size // 2 + 1)
    for first, stop in list(zip(batch.edges[:-1], batch.edges[1:], strict=True))[:512]:
        # A decay is strongest at its start, so only the ends are tapered.
        ramp = np.minimum(np.arange(stop - first) + 0.5, np.arange(stop - first)[::-1] + 0.5)
        taper = np.sin(np.pi / 2 * np.minimum(ramp / max(0.02 * (stop - first), 8), 1)) ** 2
        run = free[first:stop] - free[first:stop].mean(0)
        power += (np.abs(np.fft.rfft(run * taper[:, None], size, axis=0)) ** 2).sum(1)
    level = np.log10(uniform_filter1d(power, 2 * (size // length) + 1) + 1e-12 * power.max() + 1e-300)
    chance = np.log10(1 + 20 / np.sqrt(min(len(batch.runs), 512)))  # how far noise can stand above its median
    found = find_peaks(level, height=max(level.max() - 4, np.median(level) + chance), prominence=0.7)[0]
    found = found[found > 2 * size / length]  # slower than two cycles a run is drift
    if not len(found):
        return np.array([max(np.argmax(level) / size, 8 / length)]), 1
    return found / size, max(int((level[found] > level.max() - 2.5).sum()), 1)  # harmonics are weak
