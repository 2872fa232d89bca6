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

_BLOCKS = 16  # blocks of a run, in which a frequency or a level is followed. Empirical (decays, shaker).
# Samples of a run that is tested for a sweep or for randomness. Empirical (shaker, plates).
_SHORTEST_RUN = 16 * _BLOCKS
_TESTED_CHANNELS = 4  # channels in which a sweep, Gaussian motion or an input's effect is sought. Budget.
_REGRESSION_ROWS = 4000  # samples in a regression on the signals. Budget.

# Shares of the envelope's peak above which a sweep is sought: all of it if it stands above the noise, or else its
# resonance. Empirical (shaker).
_SWEEP_LEVELS = 0.01, 0.1
_SHORTEST_SWEEP = 8 * _BLOCKS  # samples that must lie above such a level. Empirical (shaker).
# A sweep's step in frequency between blocks, over the mean step; a logarithmic sweep over a decade has 0.3 at least.
# Empirical (shaker).
_LEAST_STEP = 0.25
# Share of the steps that must be so large; a sharp resonance rings on for a few blocks after the sweep has passed it.
# Empirical (shaker).
_EVEN_STEPS = 0.7
_SWEPT_PHASE = 2 * np.pi  # radians by which a sweep strays from a steady tone: twice the pi by which a resonance turns
# Share of its range by which a sweep's amplitude must go back; a block's RMS is known far better. Empirical (shaker).
_REVERSAL = 0.1
# An amplitude is level if its relative change over the frequency's is below this; a cubic spring alone has 1.
# Empirical (shaker).
_FLAT_AMPLITUDE = 0.1

_STATIONARY_RATIO = 4.0  # random motion's power differs by less between two quarters of a record. Empirical (plates).
# Share of the power half a run earlier that lasting motion keeps; a cycle that does not fill whole quarters varies by
# less. Empirical (simulations).
_SUSTAINED = 0.8
_RANDOM_KURTOSIS = 2.2  # the least kurtosis of random motion: about midway between a tone's 1.5 and a Gaussian's 3
# The largest distance from a kurtosis of 3 in Gaussian motion; a mode's own scatters by that much over 50 decay times.
# Empirical (plates).
_KURTOSIS_TOLERANCE = 0.4
# A residual below this share of the largest motion is that of a clean simulation, and no force.
# Empirical (simulations).
_CLEAN_RESIDUAL = 1e-6
# The autocorrelation a quarter of the record later, which steady tones and regular hits exceed. Empirical (plates).
_PERIODIC_CORRELATION = 0.7

# Share of a run's own motion, and of the gap to another steady state, that is left at its end. Empirical (states).
_SETTLED = 0.1
_CLOSING = 0.95  # a gap that shrinks below this share in a fifth of the run is a slow decay. Empirical (states).
_LEAST_GAP = 0.25  # two steady states closer than this share of the runs' motion count as one. Empirical (states).

_COMPARED_SAMPLES = 2**16  # samples in which copies of a channel are sought. Budget.
# The distance from 1 of a copy's correlation: five digits in a text file leave less, and any sensor's noise more.
# Empirical (files).
_ROUNDING = 1e-9
# A channel belongs with the others if their nearby samples explain this share of its energy. Empirical (states).
_RELATED = 0.3
_LAGS = 8  # samples of the other channels in that regression. Empirical (states).
_SQUARED_CHANNELS = 6  # channels whose products enter it too. Budget.
# Samples in a linear predictor's window. Of an input's, the last quarter come after the predicted sample.
# Empirical (shaker, plates).
_TAPS = 32
_INPUT_ROWS = 8000  # samples in the regression on the inputs. Budget.
# Times the share of a signal that as many unrelated regressors explain, which inputs must exceed; that share scatters
# by a quarter. Empirical (shaker).
_BEYOND_CHANCE = 3.0
_PADDING = 8  # a block's transform is this many times its length, to place its peak. Empirical (decays).
_SHORTEST_BLOCK = 4  # samples in each block of a run that counts as long. Empirical (decays).
TAIL_PARTS = 5  # a run rests in the last of so many parts. Empirical (decays).
_SHORTEST_TAIL = 4  # samples in that part, at least. Empirical (decays).
_ROWS_A_TERM = 4  # the fewest rows for each term of a regression. Empirical (decays).


def _filled(run: Array) -> Array:
    return np.transpose([bridged(signal, np.isnan(signal)) for signal in run.T])


def swept(run: Array) -> tuple[float, float] | None:
    """Return a sweep's first and last frequency, if the frequency moves steadily one way while the amplitude does not.

    In free motion the frequency is a function of the amplitude, so neither can move without the other.
    """
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import hilbert

    if len(run) < _SHORTEST_RUN:
        return None
    for signal in _filled(run[:, np.argsort(-np.nan_to_num(run).std(0))[:_TESTED_CHANNELS]]).T:
        analytic = hilbert(signal - signal.mean(), next_fast_len(len(signal)))[: len(signal)]
        envelope = uniform_filter1d(np.abs(analytic), len(signal) // (4 * _BLOCKS))
        peak = int(envelope.argmax())
        for level in _SWEEP_LEVELS:
            quiet = np.flatnonzero(envelope < level * envelope[peak])
            loud = analytic[quiet[quiet < peak].max(initial=-1) + 1 : quiet[quiet > peak].min(initial=len(signal))]
            if len(loud) >= _SHORTEST_SWEEP and (found := _sweep_in(loud)):
                return found
    return None


def _sweep_in(analytic: Array) -> tuple[float, float] | None:
    rates, sizes = _ridge(analytic)
    steps = np.diff(rates) * np.sign(rates[-1] - rates[0])
    # As one mode dies and another takes over, the frequency moves too, but in a few jumps.
    steady = (
        np.mean(steps > _LEAST_STEP * np.abs(steps).mean()) > _EVEN_STEPS
        and np.ptp(rates) * len(analytic) / 8 > _SWEPT_PHASE
    )
    # How far the amplitude is from only falling, or only rising. A shaker's own stays level.
    sizes = np.r_[sizes, np.sqrt(np.mean(np.abs(analytic[-len(analytic) // (4 * _BLOCKS) :]) ** 2))]  # it may turn late
    back = min(np.maximum(sign * np.diff(sizes), 0.0).sum() for sign in (1, -1))
    level = np.ptp(sizes) < _FLAT_AMPLITUDE * sizes.max() * np.ptp(rates) / np.abs(rates).max()
    return (float(rates[0]), float(rates[-1])) if steady and (back > _REVERSAL * np.ptp(sizes) or level) else None


def _ridge(analytic: Array) -> tuple[Array, Array]:
    """The frequency of each block's highest peak, and the block's RMS."""
    blocks = analytic[: len(analytic) // _BLOCKS * _BLOCKS].reshape(_BLOCKS, -1)
    size = next_fast_len(_PADDING * blocks.shape[1])
    heights = np.abs(np.fft.fft(blocks * np.hanning(blocks.shape[1]), size))
    peaks = heights.argmax(1)
    below, top, above = (heights[np.arange(_BLOCKS), (peaks + step) % size] for step in (-1, 0, 1))
    between = (above - below) / (4 * top - 2 * below - 2 * above + 1e-300)  # a slow sweep moves by less than a bin
    return 2 * np.pi * (peaks + between) / size, np.sqrt(np.mean(np.abs(blocks) ** 2, 1))


def _innovations(signal: Array) -> Array:
    """Return the residual of a linear predictor at each sample after the first few."""
    rows = np.lib.stride_tricks.sliding_window_view(signal, _TAPS)
    sample = rows[spread(len(rows), _REGRESSION_ROWS)]
    taps = np.linalg.lstsq(sample[:, :-1], sample[:, -1])[0]
    return np.convolve(signal, np.r_[1.0, -taps[::-1]], "valid")


def _levelled(run: Array, most: int) -> Array:
    """Return the `most` largest channels about their means, divided by the local level of the innovations.

    That level follows random forces as they rise and fall. In a decay it is the sensor's noise, which stays as it is.
    """
    centred = _filled(run[:, np.argsort(-np.nan_to_num(run).std(0))[:most]])
    centred -= centred.mean(0)
    levels = np.array([np.median(np.abs(part)) for part in np.array_split(_innovations(centred[:, 0]), _BLOCKS)])
    if not levels.min() > _CLEAN_RESIDUAL * np.abs(centred[:, 0]).max():
        return centred
    middles = (np.arange(_BLOCKS) + 0.5) * len(run) / _BLOCKS
    return centred / np.exp(np.interp(np.arange(len(run)), middles, np.log(levels / levels.max())))[:, None]


def is_random(run: Array) -> bool:
    """Whether the motion goes on in step with what drives it, with an uneven amplitude, and forgets its phase."""
    if len(run) < _SHORTEST_RUN:
        return False
    centred = _levelled(run, 4 * _TESTED_CHANNELS)
    size = centred.std(0)
    centred = centred[:, size > 0] / size[size > 0]
    if not centred.size:
        return False
    powers = [np.mean(part**2) for part in np.array_split(centred, 4)]
    if max(powers) >= _STATIONARY_RATIO * min(powers) or np.mean(np.square(centred**2)) <= _RANDOM_KURTOSIS:
        return False
    lags = np.arange(len(run) // 4, len(run) // 2)
    correlation = np.fft.irfft((np.abs(np.fft.rfft(centred, 2 * len(run), 0)) ** 2).mean(1))[lags] / (len(run) - lags)
    return bool(correlation.max() < _PERIODIC_CORRELATION)


def is_gaussian(run: Array) -> bool:
    """Whether the motion and its innovations are distributed as under many small forces.

    A cycle has too few large values, and hits or the joints of runs give too many.
    """
    signals = _levelled(run, _TESTED_CHANNELS).T
    kurtoses = [(_kurtosis(own), _kurtosis(_innovations(own))) for own in signals]
    return bool((np.abs(np.mean(kurtoses, 0) - 3) < _KURTOSIS_TOLERANCE).all())


def _kurtosis(x: Array) -> float:
    squares = x**2  # a fourth power would take NumPy ten times as long
    return float(np.mean(squares**2) / (np.mean(squares) ** 2 + 1e-300))


def lasts(runs: Sequence[Array]) -> bool:
    """Whether most runs are long, and move as much at their end as in their middle."""
    long = [np.nan_to_num(run) for run in runs if len(run) >= _SHORTEST_BLOCK * _BLOCKS]
    powers = np.reshape([[part.var(0).sum() for part in np.array_split(run, 4)] for run in long], (-1, 4))
    level = (powers[:, 3] > _SUSTAINED * powers[:, 1]) & (_STATIONARY_RATIO**2 * powers[:, 3] > powers.max(1))
    return bool(2 * level.sum() > len(runs))


def resting_place(run: Array, parts: int = TAIL_PARTS) -> Array:
    """The mean of a run's last part."""
    known = run[np.isfinite(run).all(1)]
    tail = known[-max(len(known) // parts, _SHORTEST_TAIL) :]
    return tail.sum(0) / max(len(tail), 1)


def steady_states(runs: Sequence[Array]) -> list[list[int]]:
    """Group the runs that have come to rest by their steady state, with the largest group first."""
    ends = {}
    before = {}
    scatter = {}
    sizes = []
    for k, run in enumerate(runs):
        known = run[np.isfinite(run).all(1)]
        if len(known) >= _BLOCKS:
            tail = max(len(known) // TAIL_PARTS, _SHORTEST_TAIL)
            end = resting_place(known)
            spread_of_tail = np.sqrt(known[-tail:].var(0).sum())
            sizes.append(np.sqrt(((known - end) ** 2).sum(1).mean()))
            if spread_of_tail < 3 * _SETTLED * sizes[-1]:
                ends[k] = end
                before[k] = known[-2 * tail : -tail].mean(0)
                scatter[k] = spread_of_tail
    groups: list[list[int]] = []
    for k in sorted(ends, key=scatter.__getitem__):
        reach = max(_LEAST_GAP * float(np.median(sizes)), scatter[k] / _SETTLED)
        gaps, earlier = (np.array([np.linalg.norm(at[k] - at[group[0]]) for group in groups]) for at in (ends, before))
        if gaps.min(initial=np.inf) < reach:
            groups[int(gaps.argmin())].append(k)
        elif (gaps > _CLOSING * earlier).all():
            groups.append([k])
    return sorted(map(sorted, groups), key=len, reverse=True)


def copies(run: Array) -> list[tuple[int, int]]:
    """Return the pairs of channels that are one signal but for a gain and an offset, noise and all."""
    steps = np.diff(run[np.isfinite(run).all(1)][:_COMPARED_SAMPLES], 2, axis=0)
    steps = steps / (np.linalg.norm(steps, axis=0) + 1e-300)
    same = np.triu(np.abs(steps.T @ steps) > 1 - _ROUNDING, 1)
    return [(int(same[:, k].argmax()), k) for k in np.flatnonzero(same.any(0)).tolist()]


def is_unrelated(runs: Sequence[Array], channel: int) -> bool:
    """Whether the other channels say next to nothing about this one, in what it does or in how it changes."""
    windows = [np.lib.stride_tricks.sliding_window_view(run, _LAGS, 0) for run in runs if len(run) >= _LAGS]
    if not windows or runs[0].shape[1] < 2:
        return False
    rows = np.concatenate([part[spread(len(part), _REGRESSION_ROWS // len(windows) + 1)] for part in windows])
    rows = rows[np.isfinite(rows).all((1, 2))]
    if len(rows) < _ROWS_A_TERM * rows.shape[1] * _LAGS:
        return False
    others = np.delete(rows - rows.mean(0), channel, 1)
    # A mean shift or a second harmonic follows only the squares of the motion.
    now = others[:, :_SQUARED_CHANNELS, _LAGS // 2]
    squares = np.column_stack([a * b for a, b in combinations_with_replacement(now.T, 2)])
    others = np.c_[others.reshape(len(rows), -1), squares - squares.mean(0)]
    own = rows[:, channel, _LAGS // 2 :]
    return all(unexplained_share(others, y - y.mean()) > 1 - _RELATED for y in (own[:, 0], own[:, 1] - own[:, 0]))


def ignores_its_inputs(signals: Array, inputs: Array) -> bool | None:
    """Whether the inputs add no more than chance to what each signal's own past says about it.

    Samples with NaN are passed over, and None means that too few are left to tell.
    """
    known = np.isfinite(signals).all(1) & np.isfinite(inputs).all(1)
    gaps = np.r_[0, np.cumsum(~known)]
    firsts = np.flatnonzero(gaps[_TAPS:] == gaps[:-_TAPS])
    if len(firsts) < _ROWS_A_TERM * _TAPS * (1 + inputs.shape[1]):
        return None
    times = firsts[spread(len(firsts), _INPUT_ROWS), None] + np.arange(_TAPS)
    taps = (inputs - inputs[known].mean(0))[times].reshape(len(times), -1)
    now = 3 * _TAPS // 4
    for signal in (signals - signals[known].mean(0)).T[:_TESTED_CHANNELS]:
        past = signal[times[:, :now]]
        present = signal[times[:, now]]
        alone, driven = (unexplained_share(x, present) for x in (past, np.c_[past, taps]))
        if driven < alone * (1 - _BEYOND_CHANCE * taps.shape[1] / len(times)):
            return False
    return True


def unexplained_share(x: Array, y: Array) -> float:
    """The share of y's energy that no linear function of x gives."""
    scaled = x / (np.linalg.norm(x, axis=0) + 1e-300)
    return float(((y - scaled @ np.linalg.lstsq(scaled, y, 1e-8)[0]) ** 2).sum() / ((y**2).sum() + 1e-300))
