"""The free decays between abrupt events, from the envelope of the motion."""

import numpy as np

from .._types import Array
from .spectra import FEWEST_CYCLES

_BLOCKS = 4  # blocks of the envelope in a period. Empirical (decays).
_LOUD = 2.5  # times the envelope's floor, above which there is motion. Empirical (decays).
_DYNAMIC_RANGE = 1e-4  # share of the envelope's peak that is its lowest floor. Empirical (decays).
_BRIEF_POWER = 1e-4  # share of the run's peak power below which a brief motion is not reported. Empirical (decays).
_EXCITED = 3.0  # a rise by this factor out of a lasting calm is an excitation, not a beat. Empirical (decays).
_RISEN = 0.8  # share of a peak at which the rise to it ends. Empirical (decays).
_AT_PEAK = 0.97  # share of a peak at which the decay from it is taken to start. Empirical (decays).
_STARTS_HIGH = 0.5  # a first burst starts at once if all before its peak exceeds this share of it. Empirical (decays).
_LEAST_FALL = 0.96  # a stretch that ends above this share of its start is steady. Empirical (decays).
_DURATION_LEVEL = 0.3  # a decay's duration is its time above this share of its peak. Empirical (decays).
_SMOOTHING_PARTS = 30  # the envelope is smoothed over that duration divided by this. Empirical (decays).
_MOST_SMOOTHING = 8  # periods over which it is smoothed at most. Empirical (decays).
_LEVEL_STEP = 0.025  # step in the log envelope between the levels whose crossings are timed. Empirical (decays).
_LOWEST_LEVEL = 1.5  # times the floor, down to which those levels go. Empirical (decays).
# How much longer a fall of 10% takes before a knee than any after it; a free decay only slows down. Empirical (decays).
_KNEE = 2.2
_KNEE_LEVELS = 24  # levels on either side of a knee whose falls are compared. Empirical (decays).
_FEWEST_LEVELS = 12  # levels that must follow a knee, and that a part between knees must cross. Empirical (decays).
# Reasons for which motion is left out
BRIEF = "it lasts too few cycles"
UNFREE = "it does not die away freely"
_PLATEAU_RATIO = 4  # a steady level is high if it is within this factor of the largest. Empirical (decays).
_END_PARTS = 20  # a decay must have fallen before the last of so many parts. Empirical (decays).
_FALL_LEVELS = 4  # levels in a fall of 10%, over which the pace of a decay is taken. Empirical (decays).


class Envelope:
    """The power of a run's oscillation, summed over the channels, in blocks of a fraction of a period."""

    def __init__(self, signals: Array, slowest: float) -> None:
        from scipy.ndimage import uniform_filter1d

        period = max(round(2 * np.pi / slowest), 2)
        self.block = max(period // _BLOCKS, 1)
        self.period = period / self.block
        slow = uniform_filter1d(uniform_filter1d(signals, period, mode="reflect"), period, mode="reflect")
        count = signals.shape[1] // self.block
        self.power = ((signals - slow) ** 2).sum(0)[: count * self.block].reshape(count, self.block).mean(1)

    def size(self, first: int, stop: int, periods: float) -> Array:
        """Return the RMS over about that many periods, from blocks `first` to `stop` alone."""
        from scipy.ndimage import uniform_filter1d

        width = max(round(periods * self.period), 1)
        return np.sqrt(np.abs(uniform_filter1d(uniform_filter1d(self.power[first:stop], width), width)))

    def levels_off(self, first: int, stop: int) -> bool:
        """Whether these samples end at a high, steady level, as after a shaker is switched on."""
        size = self.size(first // self.block, stop // self.block, 2)
        late = np.array_split(size[-max(len(size) // 3, 2) :], 2)
        return bool(late[1].mean() > max(_LEAST_FALL * late[0].mean(), size.max() / _PLATEAU_RATIO))


def find_decays(
    envelope: Envelope, first: int, stop: int, floor: float
) -> tuple[list[tuple[int, int]], list[tuple[int, str]]]:
    """Return the free decays within samples `first` to `stop`, each with its tail, and (start, reason) of other motion.

    `floor` is the RMS of the noise.
    """
    offset = -(-first // envelope.block)
    end = min(stop // envelope.block, len(envelope.power))
    if end - offset < FEWEST_CYCLES * envelope.period:
        loud = envelope.power[offset:end].max(initial=0.0) > max(
            (_LOUD * floor) ** 2, _BRIEF_POWER * envelope.power.max(initial=0.0)
        )
        if loud and end - offset > envelope.period:
            return [], [(first, BRIEF)]
        return [], []
    size = envelope.size(offset, end, 1)
    floor = max(floor, _DYNAMIC_RANGE * size.max())
    found = []
    others = []
    for a, b in _bursts(size, floor, envelope.period):
        free = _free_part(envelope, offset + a, offset + b, floor)
        if free is not None:
            begin = first if free[0] == offset else free[0] * envelope.block
            found.append((begin, stop if free[1] == end else free[1] * envelope.block))
        elif size[a : max(b, a + 1)].max() > _EXCITED * _LOUD * floor:
            cycles = np.count_nonzero(size[a:b] > _LOUD * floor) / envelope.period
            others.append(((offset + a) * envelope.block, BRIEF if cycles < 2 * FEWEST_CYCLES else UNFREE))
    return found, others


def _bursts(size: Array, floor: float, period: float) -> list[tuple[int, int]]:
    """Return the blocks (first, stop) of each burst, from an excitation's peak to the calm before the next."""
    from scipy.signal import find_peaks

    level = np.log(np.r_[floor, np.maximum(size, floor), floor])
    peaks = find_peaks(level, np.log(_LOUD * floor), prominence=np.log(_LOUD))[0] - 1
    found: list[list[int]] = []
    for peak in peaks:
        since = found[-1][0] if found else 0
        calm = np.flatnonzero(size[since:peak] < size[peak] / _EXCITED) + since
        if not len(calm):
            if not found:
                found.append(
                    [0 if size[:peak].min(initial=np.inf) > _STARTS_HIGH * size[peak] else int(peak), len(size)]
                )
            continue
        # A beat passes through its null as fast as it rises from it.
        top = calm[-1] + int((size[calm[-1] : peak + 1] >= _RISEN * size[peak]).argmax())
        before = size[max(calm[-1] - 3 * (top - calm[-1]), since) : calm[-1] + 1]
        if not found or before.max() < size[peak] / 2 or size[peak] > size[since : calm[-1] + 1].max():
            if found:
                found[-1][1] = int(max(calm[-1] - (top - calm[-1]) - period, since))
            rest = size[top : peak + 1]
            found.append([top + int((rest >= _AT_PEAK * size[peak]).argmax()), len(size)])
    return [(a, b) for a, b in found]


def _free_part(envelope: Envelope, first: int, stop: int, floor: float) -> tuple[int, int] | None:
    """Return the blocks (first, stop) in which a burst decays freely, or None.

    That leaves out the steady part before a shaker is switched off, and what follows a hand's grip.
    """
    if stop - first < FEWEST_CYCLES * envelope.period:
        return None
    size = envelope.size(first, stop, 1)
    duration = np.count_nonzero(size > _DURATION_LEVEL * size.max()) / envelope.period
    periods = float(np.clip(duration / _SMOOTHING_PARTS, 1, _MOST_SMOOTHING))  # more smoothing evens out beats
    size = envelope.size(first, stop, periods)
    blur = int(periods * envelope.period)
    upper = np.maximum.accumulate(size[::-1])[::-1]
    if upper[0] < _LOUD * floor or upper[-max(len(upper) // _END_PARTS, 1)] > _LEAST_FALL * upper[0]:
        return None
    levels = upper[0] * np.exp(-np.arange(0, np.log(upper[0] / max(upper[-1], _LOWEST_LEVEL * floor)), _LEVEL_STEP))
    passed = np.r_[0, np.searchsorted(-upper, -levels[1:])]
    falls = passed[_FALL_LEVELS:] - passed[:-_FALL_LEVELS]  # the time that each fall of 10% takes
    # A beat makes one slow fall among fast ones. Before a shaker stops or a hand grips, they are slow on the whole.
    slow = [min(falls[k], falls[max(k - _KNEE_LEVELS, 0) : k + 1].mean()) for k in range(len(falls) - _FEWEST_LEVELS)]
    knees = [
        k
        for k, time in enumerate(slow)
        if time > _KNEE * falls[k + _FALL_LEVELS : k + _FALL_LEVELS + _KNEE_LEVELS].max() + blur
        and levels[k + _FALL_LEVELS] > 2 * _LOUD * floor
    ]
    edges = [0]
    for group in np.split(knees, np.flatnonzero(np.diff(knees) > _FALL_LEVELS) + 1) if knees else []:
        edges += [int(passed[group[-1]]), int(passed[group[-1] + (_FALL_LEVELS - 1)])]  # the knee lies between these
    parts = list(zip(edges[::2], [*edges[1::2], len(size)], strict=True))

    def merit(part: tuple[int, int]) -> float:
        """Return how long the part falls steadily. A plateau does not fall, and a grip is soon over."""
        inside = (passed >= part[0]) & (passed < part[1])
        steps = np.diff(passed[inside])
        if len(steps) >= _FEWEST_LEVELS or len(parts) == 1 and len(steps):
            return float(np.median(steps + 0.5) * len(steps))
        return 0.0

    a, b = max(parts, key=merit)
    if b < len(size):
        b -= blur
    return (first + a, first + b) if b - a >= FEWEST_CYCLES * envelope.period else None
