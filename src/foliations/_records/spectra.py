"""Power spectra of raw signals, and the peaks in them. Power is scaled so that white noise gives its variance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._cached import cached_property
from .._data.batch import spread
from .._types import Array
from .._work import worked

_CLEAR = 10.0  # a peak's least power over the valleys beside it, in a spectrum of the whole record. Empirical (decays).
# Cycles in a window; a faster peak shows in a shorter one, which resolves a gliding frequency too. Empirical (decays).
_MOST_CYCLES = 80
FEWEST_CYCLES = 3.0  # cycles in a window; fewer cannot be told from drift. Empirical (decays).
_FIRST_WINDOW = 256  # samples in the shortest window in which oscillations are sought. Empirical (decays).
_WINDOW_GROWTH = 6  # the ratio of each further window's length to the last. Empirical (decays).
_SEARCHED_RUNS = 16  # runs in which oscillations are sought. Budget.
_STRONG = 0.03  # share of a channel's largest peak; weaker ones hardly shape its envelope. Empirical (decays).
_TAIL_ENERGY = 0.1  # share of a signal's energy that lies outside its effective duration. Empirical (decays).
# A decay's least peak power over the noise: chance reaches 20, and a weaker mode would give no amplitude law.
# Empirical (decays).
_SIGNIFICANT = 500.0
# Its least power over the valleys: the ripples on a gliding frequency's peak reach 2. Empirical (decays).
_PROMINENT = 4.0
_SKIRT = 0.03  # share of a peak's power at which its band ends. Empirical (decays).
_SKIRT_FLOOR = 3  # times the noise, at which the band ends if that comes first. Empirical (decays).
_SHORTEST_WINDOW = 24  # samples in the shortest window in which bands are sought. Empirical (decays).
_NOISE_RUNS = 64  # runs whose noise is measured. Budget.
_NOISE_FREQUENCIES = 48  # frequencies at which the noise's power is tabulated. Budget.
_FLOOR_QUANTILE = 0.3  # the quantile of power, over time or frequency, that is taken as the floor. Empirical (decays).
_CLEARLY_LOWER = 3  # the factor by which a second estimate of the noise must be lower to count. Empirical (decays).
_MOST_LAGS = 32  # samples in a window of the estimate of white noise. Empirical (decays, states).
# Windows for each of those samples: the eigenvalues' lower quartile is then 10% below the variance. Budget.
_WINDOWS_A_LAG = 64
_AT_ONCE = 2**20  # numbers that are transformed together, which bounds the memory. Budget.
_QUICK_LENGTH = 4096  # samples up to which a transform is quick at any length. Budget.
_FIRST_BAND = 8  # bins in the lowest band. The others are half an octave wide. Empirical (decays).
_SLOWEST_TURN = 30  # radians over the longest run, at the lowest frequency of the noise's table. Empirical (decays).
_QUIET_PARTS = 6  # parts of a run, among which the quiet ones are sought. Empirical (decays).
_SHORTEST_PART = 64  # samples in such a part, at least. Empirical (decays).
# Radians a sample, over which the noise's variance is averaged; the slowest would add drift. Empirical (decays).
_VARIANCE_RATES = np.linspace(0.05, np.pi, 64)
_MOST_WINDOWS = 8  # lengths of window that are tried. Budget.
_RISE_PARTS = 30  # a decay's window rises over the first of so many parts. Empirical (decays).


def fast_length(most: int) -> int:
    """Return a length at or just below `most` whose FFT is quick. A large prime factor makes it five times slower."""
    from scipy.fft import prev_fast_len

    return int(prev_fast_len(most, real=True)) if most > _QUICK_LENGTH else most


def block_power(signals: Array, length: int) -> Array:
    """Periodograms (channels, blocks, frequencies) of Hann windows that overlap by half."""
    from scipy.fft import rfft

    blocks = np.lib.stride_tricks.sliding_window_view(signals, length, 1)[:, :: max(length // 2, 1)]
    window = np.hanning(length + 2)[1:-1]
    power = np.empty((*blocks.shape[:2], length // 2 + 1))
    for part in np.array_split(np.arange(len(blocks)), min(blocks.size // _AT_ONCE + 1, len(blocks))):
        own = blocks[part[0] : part[-1] + 1]
        power[part] = np.abs(rfft((own - own.mean(2, keepdims=True)) * window)) ** 2 / (window @ window)
        worked(own.size)
    return power


def octave_medians(power: Array) -> tuple[Array, Array]:
    """Return the middle bin and the median power of bands that are too wide for a peak to move the median."""
    count = power.shape[-1]
    edges = np.unique(
        np.r_[1, np.geomspace(_FIRST_BAND + 1, count, max(int(2 * np.log2(count / _FIRST_BAND)), 2)).astype(int)].clip(
            1, count
        )
    )
    bands = list(zip(edges[:-2], edges[2:], strict=True)) or [(0, count)]
    return np.mean(bands, 1), np.stack([np.median(power[..., a:b], -1) for a, b in bands], -1)


@dataclass(frozen=True, eq=False)
class Noise:
    """Each channel's noise power against frequency."""

    rates: Array
    power: Array  # (channels, rates)
    least: Array  # a bound for each channel, because a signal that stops dead shows no noise

    @classmethod
    def of(cls, runs: Sequence[Array], least: Array) -> "Noise":
        """Estimate the noise from the quietest parts of the runs, or between the peaks of whole runs if lower."""
        longest = fast_length(max(run.shape[1] for run in runs))
        rates = np.geomspace(min(_SLOWEST_TURN / longest, 1.0), np.pi, _NOISE_FREQUENCIES)
        runs = sorted(runs, key=lambda run: -run.shape[1])[:_NOISE_RUNS]
        levels = []
        for length in {max(fast_length(longest // _QUIET_PARTS), min(longest, _SHORTEST_PART)), longest}:
            floors = [octave_medians(block_power(run, length)) for run in runs if run.shape[1] >= length]
            quiet = np.quantile(np.concatenate([level for _, level in floors], 1), _FLOOR_QUANTILE, axis=1) / np.log(2)
            levels.append(
                cls(floors[0][0] * 2 * np.pi / length, quiet + 1e-300, least)(rates) * (1 + (length == longest))
            )
        return cls(rates, np.maximum(np.min(levels, 0), least[:, None]) + 1e-300, least)

    @cached_property
    def variance(self) -> Array:
        return self(_VARIANCE_RATES).mean(1)

    def lowered(self, rest: Sequence[Array]) -> "Noise":
        """Return this noise, lowered where modes had passed for it, given the signals `rest` without the modes."""
        again = Noise.of(rest, self.least)(self.rates)
        return Noise(self.rates, np.where(again < self.power / _CLEARLY_LOWER, again, self.power), self.least)

    def __call__(self, rates: Array | float) -> Array:
        at = np.log(np.maximum(rates, 1e-300))
        return np.exp([np.interp(at, np.log(self.rates), np.log(row)) for row in self.power])


def white_noise(runs: Sequence[Array], channels: int) -> Array:
    """Return each channel's noise variance, or 0, from runs (time, channels) that may be too short for a spectrum.

    Smooth motion fills only a few directions among windows of samples, and white noise fills all alike (Pisarenko).
    """
    length = min(int(np.median([len(run) for run in runs] or 0)) // 3, _MOST_LAGS)
    long = [run for run in runs if len(run) >= length > 3]
    variance = np.zeros(channels)
    if not long:
        return variance
    count = _WINDOWS_A_LAG * length // len(long) + 1
    rows = [spread(len(run) - length + 1, count)[:, None] + np.arange(length) for run in long]
    for channel in range(channels):
        windows = np.vstack([run[own, channel] for run, own in zip(long, rows, strict=True)])
        windows = windows[np.isfinite(windows).all(1)]
        if len(windows) > 2 * length:
            variance[channel] = max(np.linalg.eigvalsh(np.cov(windows.T))[length // 4], 0.0)
    return variance


def ringing(runs: Sequence[Array], clear: float = _CLEAR) -> tuple[Array, float, float]:
    """Return which channels oscillate, and the slowest and the fastest strong frequency, from constant-Q spectra.

    A peak must be `clear` times as high as the valleys beside it.
    """
    from scipy.signal import find_peaks

    longest = fast_length(max(run.shape[1] for run in runs))
    found = []
    lengths = [
        _FIRST_WINDOW * _WINDOW_GROWTH**k for k in range(_MOST_WINDOWS) if _FIRST_WINDOW * _WINDOW_GROWTH**k < longest
    ]
    for channel in range(len(runs[0])):
        signals = [run[channel] - np.median(run[channel]) for run in runs[:_SEARCHED_RUNS]]
        duration = _effective_duration(np.concatenate(signals))
        for length in [*lengths, longest]:
            # Zeros on both sides let the windows see a decay that starts with the record.
            padded = (np.pad(signal, (length // 2, length))[None] for signal in signals)
            most = length if length == [*lengths, longest][0] else _MOST_CYCLES
            row = np.sum([block_power(signal, length)[0].sum(0) for signal in padded], 0)[: 4 * most]
            peaks = find_peaks(np.log(row + 1e-300), prominence=np.log(clear))[0]
            peaks = peaks[(peaks > FEWEST_CYCLES) & (peaks <= most)]
            # Regular hits give a comb of lines, also in a channel that holds only their force.
            peaks = peaks[2 * peaks * duration > length]
            # With few windows, noise alone has deep valleys.
            found += [(channel, 2 * np.pi * k / length, row[k]) for k in peaks if row[k] > clear * _floor_near(row, k)]
    channels, rates, energies = np.reshape(found, (-1, 3)).T
    best = np.zeros(len(runs[0]))
    np.maximum.at(best, channels.astype(int), energies)
    strong = rates[energies >= _STRONG * best[channels.astype(int)]]
    return best > 0, strong.min(initial=np.pi), strong.max(initial=0.0)


def _effective_duration(signal: Array) -> int:
    """Count the fewest samples that hold nine tenths of the energy. For an oscillation they span half a period."""
    sums = np.cumsum(np.sort(signal**2))
    return int((sums > _TAIL_ENERGY * sums[-1]).sum())


def _floor_near(power: Array, peak: int) -> float:
    return float(np.quantile(power[peak // 3 : 3 * peak], _FLOOR_QUANTILE))


@dataclass(frozen=True)
class Band:
    """The frequencies of one decaying oscillation."""

    low: float
    high: float
    peak: float
    strength: float  # the peak's power over the noise, summed over the channels

    @property
    def width(self) -> float:
        return self.high - self.low


def bands(decays: Sequence[Array], noise: Noise) -> list[Band]:
    """The clear peaks of signals that are largest at their start, strongest first.

    Each is taken from the window length in which it stands highest, which is the one that matches its duration.
    """
    found: list[Band] = []
    length = max(decay.shape[1] for decay in decays)
    while length >= _SHORTEST_WINDOW:
        found += _bands_within(decays, length, noise)
        length //= 4
    distinct: list[Band] = []
    for band in sorted(found, key=lambda band: -band.strength):
        if not any(other.low <= band.peak <= other.high or band.low <= other.peak <= band.high for other in distinct):
            distinct.append(band)
    return distinct


def _bands_within(decays: Sequence[Array], length: int, noise: Noise) -> list[Band]:
    from scipy.fft import next_fast_len, rfft
    from scipy.signal import find_peaks

    size = next_fast_len(2 * length, real=True)
    rates = 2 * np.pi * np.arange(size // 2 + 1) / size
    power = np.zeros((len(decays[0]), len(rates)))
    for decay in decays:
        part = decay[:, :length]
        time = (np.arange(part.shape[1]) + 0.5) / part.shape[1]
        window = np.cos(np.pi / 2 * time) ** 2 * np.minimum(_RISE_PARTS * time, 1)
        trend = np.stack([window, window * time, window * time**2])
        part = part * window
        part -= np.linalg.solve(trend @ trend.T, trend @ part.T).T @ trend
        power += np.abs(rfft(part, size)) ** 2 / (window @ window)
    floor = noise(rates)
    count = len(decays) * len(power)
    clear = (power / floor).sum(0) > count + _SIGNIFICANT * np.sqrt(count)
    if not clear.any():
        return []
    # Channels are weighed alike at all frequencies, or the noise's colour would bend the peaks.
    weights = np.exp(-np.log(noise.power).mean(1))
    level = weights @ power
    floor = len(decays) * weights @ floor
    peaks = find_peaks(np.log(level + 1e-300), prominence=np.log(_PROMINENT))[0]
    peaks = peaks[clear[peaks] & (rates[peaks] * length > 2 * np.pi * FEWEST_CYCLES)]
    found = []
    for peak, limits in zip(peaks, zip(np.r_[0, peaks], np.r_[peaks[1:], len(level) - 1], strict=False), strict=False):
        ends = []
        for step, limit in zip((-1, 1), limits, strict=True):
            side = np.arange(peak, limit + step, step)
            below = np.flatnonzero(level[side] < np.maximum(_SKIRT * level[peak], _SKIRT_FLOOR * floor[side]))
            flank = np.argmax(np.r_[level[side] < level[peak] / _PROMINENT, True])  # beyond may lie another's skirt
            ends.append(peak + step * max(min(below[0] if len(below) else level[side].argmin(), 4 * flank), 1))
        found.append(Band(rates[ends[0]], rates[ends[1]], rates[peak], float(level[peak])))
    return found
