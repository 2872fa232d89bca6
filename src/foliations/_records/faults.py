"""Samples that a logger did not really measure: clipped ones and dropouts."""

import numpy as np

from .._types import Array

_EPISODES = 3  # a rail is met again and again, unlike a true extreme or a state of rest
_PILE_UP = 4  # a sine's top level holds up to 2.4 times the samples of the level below it
_BLURS = (0.0, 0.01, 0.03)  # of the range: an amplifier that saturates leaves noise on its rail
# levels next to a blurred rail, and how seldom an even spread would fill the top one so
_BANDS = 6
_CHANCE = 1e-4
_SHORTEST_DROPOUT = 3  # equal samples; fewer are chance, or spikes
_BESIDE = 8  # samples on each side of a dropout, which show how fast the signal moves there


def resolution(signal: Array) -> float:
    """The smallest step between successive samples, which is the quantum if there is one."""
    steps = np.abs(np.diff(signal))
    return float(steps[steps > 0].min()) if (steps > 0).any() else 0.0


def clipped(signal: Array) -> Array:
    """Which samples are piled up at the signal's largest or smallest value, exactly or within a little noise."""
    from scipy.special import bdtrc

    found = np.zeros(len(signal), bool)
    known = signal[np.isfinite(signal)]
    if not len(known) or known.min() == known.max():
        return found
    span = np.ptp(known)
    quantum = resolution(signal)
    for rail in (known.min(), known.max()):
        distance = np.abs(signal - rail)
        for blur in _BLURS:
            on = distance <= blur * span
            depth = max(blur * span, 0.005 * span, 1.5 * quantum)
            below = np.count_nonzero(distance <= blur * span + depth) - on.sum()
            if on.sum() > _PILE_UP * (below + (blur > 0) * (1 + below / 2)) and on.mean() < 0.4:
                # Unlike equal values, near ones also gather by chance, and every run of every channel is a try.
                nearby = np.count_nonzero(distance <= blur * span + (_BANDS - 1) * depth)
                if blur and bdtrc(on.sum() - 1, nearby, 1 / _BANDS) > _CHANCE:
                    continue
                visits = on[on | (distance > 0.2 * span)]
                # A trigger also rests at its extremes, but passes through nothing on its way there.
                passing = np.count_nonzero(~on & (distance < 0.3 * span))
                if min(np.count_nonzero(visits[1:] & ~visits[:-1]), passing) >= _EPISODES:
                    found |= on
                    break
    return found


def dropouts(signal: Array) -> Array:
    """Which samples repeat one value, such as zero or the last one measured, while the motion goes on."""
    steps = np.abs(np.diff(signal))
    same = steps == 0
    found = np.zeros(len(signal), bool)
    first, last = np.flatnonzero(np.diff(np.r_[False, same, False])).reshape(-1, 2).T
    use = (last - first + 1 >= _SHORTEST_DROPOUT) & (first > _BESIDE) & (last < len(steps) - _BESIDE - 1)
    first = first[use]
    last = last[use]
    reach = np.arange(1, _BESIDE + 1)
    beside = np.nan_to_num(steps[np.hstack([first[:, None] - 1 - reach, last[:, None] + reach])])
    moving = np.count_nonzero(beside.reshape(-1, 2, _BESIDE), 2)
    jump = np.fmax(steps[first - 1], steps[last])
    # Coarse quantisation repeats values too, but as often as chance says, and leaves them by one step.
    unlikely = np.mean(same) ** (last - first) * len(signal) < 1e-2
    abrupt = jump * moving.sum(1) > 4 * beside.sum(1)
    lost = (unlikely | abrupt) & (jump > 2.5 * resolution(signal)) & (2 * moving.min(1) >= _BESIDE)
    for a, b in zip(first[lost], last[lost], strict=True):
        found[a : b + 1] = True
    return found


def bridged(signal: Array, lost: Array) -> Array:
    """The signal with straight lines across the lost samples."""
    if not lost.any() or lost.all():
        return np.nan_to_num(signal)
    return np.interp(np.arange(len(signal)), np.flatnonzero(~lost), signal[~lost])
