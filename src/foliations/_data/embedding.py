"""Choosing delays and lag from the signals' spectrum."""

import numpy as np

from .._algebra.basis import Basis
from .._exceptions import DataError
from .._types import Array
from .batch import Batch

_MOST_DELAYS = 32  # delay coordinates that are allowed at first, and again for every two spectral peaks. Budget.
_MOST_PEAKS = 24  # peaks that earn delays; under random excitation each mode breaks up into dozens. Empirical (plates).
_SHORTEST_RUN = 12  # samples of the typical run, below which no embedding is chosen. Empirical (decays).
_LONE_MODE_WINDOW = 0.6  # the factor on the window if there is one strong peak. Empirical (decays).
_SEVERAL_MODES_WINDOW = 1.5  # the same if there are several. Empirical (decays).
_LONGEST_WINDOW = 12  # periods of the slowest peak that a window spans at most. Empirical (decays).
_USUAL_DELAYS = 12  # delays in a window, unless the fastest peak needs a shorter lag. Empirical (decays).
_LAGS_A_PERIOD = 3  # the fewest lags in a period of the fastest peak. Empirical (decays).
_FORCED_HARMONICS = 3  # harmonics of the forcing that are removed before the spectrum. Empirical (decays, states).
_MOST_RUNS = 512  # stretches whose spectra are summed. Budget.
_TAPER = 0.02  # share of a stretch that is tapered at each end. Empirical (decays).
_NOISE_SCATTER = 20  # times its median by which one stretch's noise spectrum may exceed it. Empirical (decays).
_PEAK_DECADES = 4  # decades of power below the highest peak, within which others count. Empirical (decays).
_STRONG_DECADES = 2.5  # the same for a strong peak; harmonics are weaker. Empirical (decays).
_PROMINENCE = 0.7  # decades of power by which a peak stands above the valleys beside it. Empirical (decays).
_PADDING = 256  # zeros added to each transform, so that the peaks of short runs are resolved. Empirical (decays).
_SHORTEST_TAPER = 8  # samples in a taper, at least. Empirical (decays).
_FEWEST_CYCLES = 8  # cycles that a run without any clear peak is taken to hold. Empirical (decays).


def choose_embedding(batch: Batch, phases: int, lag: int | None) -> tuple[int, int]:
    """Return (delays, lag) of a window that separates the slow peaks, sampled finely enough for the fast ones."""
    lengths = np.sort(batch.lengths)
    typical = int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]) if len(lengths) else 0
    if typical < _SHORTEST_RUN:
        raise DataError(f"Runs of {typical} samples are too short to choose an embedding. Pass delays and lag.")
    peaks, strong = _peaks(batch, phases, typical)
    # Half a beat tells two modes apart. A lone mode gets less than a period, which stays a good view of it
    # even if its frequency changes by half.
    window = max(1 / peaks[0], 0.5 / np.diff(peaks).min(initial=np.inf), 4 * len(peaks) + 3)
    factor = _LONE_MODE_WINDOW if strong == 1 else _SEVERAL_MODES_WINDOW
    window = min(window * factor, typical / 3, _LONGEST_WINDOW / peaks[0])
    if lag is None:
        coarsest = max(int(1 / (_LAGS_A_PERIOD * peaks[-1])), 1)
        lag = min(max(round(window / _USUAL_DELAYS), 1), coarsest)
    most = max(_MOST_DELAYS * (1 + min(len(peaks), _MOST_PEAKS) // 2) // batch.states.shape[1], 4)
    return int(np.clip(round(window / lag), 2, most)), lag


def _peaks(batch: Batch, phases: int, length: int) -> tuple[Array, int]:
    """Frequencies, in cycles a sample, of the free motion's clear spectral peaks, and how many are strong."""
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import find_peaks  # slow to import, and seldom needed

    steady = Basis.build(phases, _FORCED_HARMONICS)(batch.phases)
    free = batch.states - steady @ np.linalg.lstsq(steady, batch.states, rcond=1e-8)[0]
    free /= np.maximum(free.std(0), 1e-10 * np.abs(batch.states).max(0) + 1e-300)
    size = 2 * int(batch.lengths.max()) + _PADDING
    power = np.zeros(size // 2 + 1)
    for first, stop in list(zip(batch.edges[:-1], batch.edges[1:], strict=True))[:_MOST_RUNS]:
        # A decay is strongest at its start, so only the ends are tapered.
        ramp = np.minimum(np.arange(stop - first) + 0.5, np.arange(stop - first)[::-1] + 0.5)
        taper = np.sin(np.pi / 2 * np.minimum(ramp / max(_TAPER * (stop - first), _SHORTEST_TAPER), 1)) ** 2
        run = free[first:stop] - free[first:stop].mean(0)
        power += (np.abs(np.fft.rfft(run * taper[:, None], size, axis=0)) ** 2).sum(1)
    level = np.log10(uniform_filter1d(power, 2 * (size // length) + 1) + 1e-12 * power.max() + 1e-300)
    chance = np.log10(1 + _NOISE_SCATTER / np.sqrt(min(len(batch.runs), _MOST_RUNS)))
    height = max(level.max() - _PEAK_DECADES, np.median(level) + chance)
    found = find_peaks(level, height=height, prominence=_PROMINENCE)[0]
    found = found[found > 2 * size / length]  # slower than two cycles a run is drift
    if not len(found):
        return np.array([max(np.argmax(level) / size, _FEWEST_CYCLES / length)]), 1
    return found / size, max(int((level[found] > level.max() - _STRONG_DECADES).sum()), 1)
