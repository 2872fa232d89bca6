"""Signs in the signals themselves that no model of free motion about one steady state can follow them.

Runs are (time, channels) here, and may hold NaN.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.fft import next_fast_len

from .._data.batch import spread
from .._types import Array
from .faults import bridged

_BLOCKS = 16  # in which a frequency is followed
_LOUD = 0.01, 0.1  # of the envelope's peak: a whole sweep if it stands above the noise, or else its resonance
_EVEN = 0.25  # of the mean step; a logarithmic sweep over a decade has 0.3 at least
_MOSTLY = 0.7  # of the steps; a sharp resonance rings on for a few blocks after the sweep has passed it
_SWEPT = 2 * np.pi  # radians by which a sweep strays from a steady tone; a resonance turns by half as much
_TURNED = 0.1  # of the amplitude's range, by which it must go back; a block's RMS is known far better
_LEVEL = 0.1  # the amplitude's relative change over the frequency's; a cubic spring alone has 1
_VIEWS = 4  # channels in which a sweep is sought
_STEADY = 4.0  # the ratio of the power in two quarters of a record, which random motion keeps below
_SUSTAINED = 0.8  # of the power half a run earlier: a cycle that does not fill whole quarters varies by less
_GAUSSIAN = 2.2  # a kurtosis between a tone's 1.5 and random motion's 3
_NORMAL = 0.4  # from a kurtosis of 3; a mode's own scatters by that much over 50 decay times
_EXACT = 1e-6  # of the largest motion: a smaller miss is that of a clean simulation, and no force
_REPEATED = 0.7  # the correlation a quarter of the record later, which steady tones and regular hits exceed
_SETTLED = 0.1  # of a run's own motion, and of the gap to another steady state, that is left at its end
_CLOSING = 0.95  # of a gap a fifth of the run earlier: one that shrinks faster is a slow decay
_APART = 0.25  # of the runs' motion: a smaller gap between two steady states is of no account
_RELATED = 0.3  # the share of a channel that the others' recent samples give, beyond which it belongs to them
_COMPARED = 2**16  # samples
_ROUNDING = 1e-9  # of a correlation: five digits in a text file leave less, and any sensor's noise more
# samples of the other channels that may give one, and channels whose products may
_LAGS = 8
_SQUARED = 6
_REACH = 32  # samples of an input around a step, of which the last quarter come after it
_CHANCE = 3.0  # times the share of a signal that as many unrelated regressors explain; it scatters by a quarter


def _filled(run: Array) -> Array:
    return np.transpose([bridged(signal, np.isnan(signal)) for signal in run.T])


def swept(run: Array) -> tuple[float, float] | None:
    """The first and the last frequency, if it moves steadily one way while the amplitude does not.

    In free motion the frequency is a function of the amplitude, so neither can move without the other.
    """
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import hilbert

    if len(run) < 16 * _BLOCKS:
        return None
    for signal in _filled(run[:, np.argsort(-np.nan_to_num(run).std(0))[:_VIEWS]]).T:
        analytic = hilbert(signal - signal.mean(), next_fast_len(len(signal)))[: len(signal)]
        envelope = uniform_filter1d(np.abs(analytic), len(signal) // (4 * _BLOCKS))
        peak = int(envelope.argmax())
        for level in _LOUD:
            quiet = np.flatnonzero(envelope < level * envelope[peak])
            loud = analytic[quiet[quiet < peak].max(initial=-1) + 1 : quiet[quiet > peak].min(initial=len(signal))]
            if len(loud) >= 8 * _BLOCKS and (found := _sweep_in(loud)):
                return found
    return None


def _sweep_in(analytic: Array) -> tuple[float, float] | None:
    rates, sizes = _ridge(analytic)
    steps = np.diff(rates) * np.sign(rates[-1] - rates[0])
    # As one mode dies and another takes over, the frequency moves too, but in a few jumps.
    steady = np.mean(steps > _EVEN * np.abs(steps).mean()) > _MOSTLY and np.ptp(rates) * len(analytic) / 8 > _SWEPT
    # How far the amplitude is from only falling, or only rising. A shaker's own stays level.
    sizes = np.r_[sizes, np.sqrt(np.mean(np.abs(analytic[-len(analytic) // (4 * _BLOCKS) :]) ** 2))]  # it may turn late
    back = min(np.maximum(sign * np.diff(sizes), 0.0).sum() for sign in (1, -1))
    level = np.ptp(sizes) < _LEVEL * sizes.max() * np.ptp(rates) / np.abs(rates).max()
    return (float(rates[0]), float(rates[-1])) if steady and (back > _TURNED * np.ptp(sizes) or level) else None


def _ridge(analytic: Array) -> tuple[Array, Array]:
    """The frequency of each block's highest peak, and the block's RMS."""
    blocks = analytic[: len(analytic) // _BLOCKS * _BLOCKS].reshape(_BLOCKS, -1)
    size = next_fast_len(8 * blocks.shape[1])
    heights = np.abs(np.fft.fft(blocks * np.hanning(blocks.shape[1]), size))
    peaks = heights.argmax(1)
    below, top, above = (heights[np.arange(_BLOCKS), (peaks + step) % size] for step in (-1, 0, 1))
    between = (above - below) / (4 * top - 2 * below - 2 * above + 1e-300)  # a slow sweep moves by less than a bin
    return 2 * np.pi * (peaks + between) / size, np.sqrt(np.mean(np.abs(blocks) ** 2, 1))


def _unforeseen(signal: Array) -> Array:
    """What a linear predictor misses of each sample after the first few."""
    rows = np.lib.stride_tricks.sliding_window_view(signal, _REACH)
    sample = rows[spread(len(rows), 4000)]
    taps = np.linalg.lstsq(sample[:, :-1], sample[:, -1])[0]
    return np.convolve(signal, np.r_[1.0, -taps[::-1]], "valid")


def _levelled(run: Array, most: int) -> Array:
    """The largest channels about their means, over the level of what is unforeseen in them.

    That follows random forces as they rise and fall. In a decay it is the sensor's noise, which stays as it is.
    """
    centred = _filled(run[:, np.argsort(-np.nan_to_num(run).std(0))[:most]])
    centred -= centred.mean(0)
    levels = np.array([np.median(np.abs(part)) for part in np.array_split(_unforeseen(centred[:, 0]), _BLOCKS)])
    if not levels.min() > _EXACT * np.abs(centred[:, 0]).max():
        return centred
    middles = (np.arange(_BLOCKS) + 0.5) * len(run) / _BLOCKS
    return centred / np.exp(np.interp(np.arange(len(run)), middles, np.log(levels / levels.max())))[:, None]


def is_random(run: Array) -> bool:
    """Whether the motion goes on in step with what drives it, with an uneven amplitude, and forgets its phase."""
    if len(run) < 16 * _BLOCKS:
        return False
    centred = _levelled(run, 4 * _VIEWS)
    size = centred.std(0)
    centred = centred[:, size > 0] / size[size > 0]
    if not centred.size:
        return False
    powers = [np.mean(part**2) for part in np.array_split(centred, 4)]
    if max(powers) >= _STEADY * min(powers) or np.mean(np.square(centred**2)) <= _GAUSSIAN:
        return False
    lags = np.arange(len(run) // 4, len(run) // 2)
    echo = np.fft.irfft((np.abs(np.fft.rfft(centred, 2 * len(run), 0)) ** 2).mean(1))[lags] / (len(run) - lags)
    return bool(echo.max() < _REPEATED)


def is_gaussian(run: Array) -> bool:
    """Whether the motion, and what its past leaves unforeseen, are spread as under many small forces.

    A cycle has too few large values, and hits or the joints of runs give too many.
    """
    signals = _levelled(run, _VIEWS).T
    kurtoses = [(_kurtosis(own), _kurtosis(_unforeseen(own))) for own in signals]
    return bool((np.abs(np.mean(kurtoses, 0) - 3) < _NORMAL).all())


def _kurtosis(x: Array) -> float:
    squares = x**2  # a fourth power would take NumPy ten times as long
    return float(np.mean(squares**2) / (np.mean(squares) ** 2 + 1e-300))


def lasts(runs: Sequence[Array]) -> bool:
    """Whether most runs are long, and move as much at their end as in their middle."""
    long = [np.nan_to_num(run) for run in runs if len(run) >= 4 * _BLOCKS]
    powers = np.reshape([[part.var(0).sum() for part in np.array_split(run, 4)] for run in long], (-1, 4))
    level = (powers[:, 3] > _SUSTAINED * powers[:, 1]) & (_STEADY**2 * powers[:, 3] > powers.max(1))
    return bool(2 * level.sum() > len(runs))


def resting_place(run: Array, parts: int = 5) -> Array:
    """The mean of a run's last part."""
    known = run[np.isfinite(run).all(1)]
    tail = known[-max(len(known) // parts, 4) :]
    return tail.sum(0) / max(len(tail), 1)


def steady_states(runs: Sequence[Array]) -> list[list[int]]:
    """The runs that have come to rest, by the place where they have, and the most visited first."""
    ends = {}
    before = {}
    unrest = {}
    sizes = []
    for k, run in enumerate(runs):
        known = run[np.isfinite(run).all(1)]
        if len(known) >= _BLOCKS:
            tail = max(len(known) // 5, 4)
            end = resting_place(known)
            spread_of_tail = np.sqrt(known[-tail:].var(0).sum())
            sizes.append(np.sqrt(((known - end) ** 2).sum(1).mean()))
            if spread_of_tail < 3 * _SETTLED * sizes[-1]:
                ends[k] = end
                before[k] = known[-2 * tail : -tail].mean(0)
                unrest[k] = spread_of_tail
    groups: list[list[int]] = []
    for k in sorted(ends, key=unrest.__getitem__):
        reach = max(_APART * float(np.median(sizes)), unrest[k] / _SETTLED)
        gaps, earlier = (np.array([np.linalg.norm(at[k] - at[group[0]]) for group in groups]) for at in (ends, before))
        if gaps.min(initial=np.inf) < reach:
            groups[int(gaps.argmin())].append(k)
        elif (gaps > _CLOSING * earlier).all():
            groups.append([k])
    return sorted(map(sorted, groups), key=len, reverse=True)


def copies(run: Array) -> list[tuple[int, int]]:
    """Pairs of channels that are one signal but for a gain and an offset, noise and all."""
    steps = np.diff(run[np.isfinite(run).all(1)][:_COMPARED], 2, axis=0)
    steps = steps / (np.linalg.norm(steps, axis=0) + 1e-300)
    same = np.triu(np.abs(steps.T @ steps) > 1 - _ROUNDING, 1)
    return [(int(same[:, k].argmax()), k) for k in np.flatnonzero(same.any(0)).tolist()]


def is_unrelated(runs: Sequence[Array], channel: int) -> bool:
    """Whether the other channels say next to nothing about this one, in what it does or in how it changes."""
    windows = [np.lib.stride_tricks.sliding_window_view(run, _LAGS, 0) for run in runs if len(run) >= _LAGS]
    if not windows or runs[0].shape[1] < 2:
        return False
    rows = np.concatenate([part[spread(len(part), 4000 // len(windows) + 1)] for part in windows])
    rows = rows[np.isfinite(rows).all((1, 2))]
    if len(rows) < 4 * rows.shape[1] * _LAGS:
        return False
    others = np.delete(rows - rows.mean(0), channel, 1)
    # A mean shift or a second harmonic follows only the squares of the motion.
    now = others[:, :_SQUARED, _LAGS // 2]
    squares = np.column_stack([a * b for a, b in combinations_with_replacement(now.T, 2)])
    others = np.c_[others.reshape(len(rows), -1), squares - squares.mean(0)]
    own = rows[:, channel, _LAGS // 2 :]
    return all(unexplained_share(others, y - y.mean()) > 1 - _RELATED for y in (own[:, 0], own[:, 1] - own[:, 0]))


def ignores_its_inputs(signals: Array, inputs: Array) -> bool:
    """Whether the inputs add no more than chance to what each signal's own past says about it."""
    if len(signals) < 4 * _REACH * (1 + inputs.shape[1]) or not np.isfinite(signals).all():
        return False
    times = spread(len(signals) - _REACH, 8000)[:, None] + np.arange(_REACH)
    taps = (inputs - inputs.mean(0))[times].reshape(len(times), -1)
    now = 3 * _REACH // 4
    for signal in (signals - signals.mean(0)).T[:_VIEWS]:
        past = signal[times[:, :now]]
        present = signal[times[:, now]]
        alone, driven = (unexplained_share(x, present) for x in (past, np.c_[past, taps]))
        if driven < alone * (1 - _CHANCE * taps.shape[1] / len(times)):
            return False
    return True


def unexplained_share(x: Array, y: Array) -> float:
    """The share of y's energy that no linear function of x gives."""
    scaled = x / (np.linalg.norm(x, axis=0) + 1e-300)
    return float(((y - scaled @ np.linalg.lstsq(scaled, y, 1e-8)[0]) ** 2).sum() / ((y**2).sum() + 1e-300))
