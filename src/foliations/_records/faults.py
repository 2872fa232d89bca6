"""Samples that a logger did not really measure: clipped ones and dropouts."""

import numpy as np

from .._types import Array

# A rail is the level at which a signal clips.
_FEWEST_VISITS = 3  # times that a rail is met, unlike a true extreme or a state of rest. Empirical (decays).
_VISIT_GAP = 0.2  # share of the range by which the signal leaves the rail between visits. Empirical (decays).
_APPROACH = 0.3  # share of the range next to the rail, in which samples on the way must lie. Empirical (decays).
# The least ratio of the samples on a rail to those in the level below it; a sine's top level has up to 2.4.
# Empirical (decays).
_PILE_UP = 4
_THINNEST_LEVEL = 0.005  # the least depth of that level, as a share of the range. Empirical (decays).
_MOST_CLIPPED = 0.4  # share of the samples that one rail holds at most. Empirical (decays).
# Shares of the range that are tried, because an amplifier that saturates leaves noise on its rail. Empirical (decays).
_RAIL_WIDTHS = (0.0, 0.01, 0.03)
_LEVELS = 6  # levels next to a noisy rail, itself included, whose counts are compared. Empirical (decays).
_RAIL_CHANCE = 1e-4  # the largest probability that an even spread fills the top one so. Empirical (decays).
_SHORTEST_DROPOUT = 3  # equal samples; fewer are chance, or spikes. Empirical (decays).
_BESIDE = 8  # samples on each side of a dropout, which show how fast the signal moves there. Empirical (decays).
_DROPOUT_CHANCE = 1e-2  # a repeat that chance gives less often than this in a run is a dropout. Empirical (decays).
_ABRUPT_JUMP = 4  # so is one with a jump of this many times the mean step beside it. Empirical (decays).
_LEAST_JUMP = 2.5  # quantisation steps that the jump exceeds in either case. Empirical (decays).
_QUANTA = 1.5  # the band beside a rail is this many steps of the converter deep, so that it holds one level


def resolution(signal: Array) -> float:
    """Return the smallest step between successive samples, which is the quantisation step if there is one."""
    steps = np.abs(np.diff(signal))
    return float(steps[steps > 0].min()) if (steps > 0).any() else 0.0


def clipped(signal: Array) -> Array:
    """Mark the samples that pile up at the signal's largest or smallest value, exactly or within a little noise."""
    from scipy.special import bdtrc

    found = np.zeros(len(signal), bool)
    known = signal[np.isfinite(signal)]
    if not len(known) or known.min() == known.max():
        return found
    span = np.ptp(known)
    quantum = resolution(signal)
    for rail in (known.min(), known.max()):
        distance = np.abs(signal - rail)
        for width in _RAIL_WIDTHS:
            on = distance <= width * span
            depth = max(width * span, _THINNEST_LEVEL * span, _QUANTA * quantum)
            below = np.count_nonzero(distance <= width * span + depth) - on.sum()
            if on.sum() > _PILE_UP * (below + (width > 0) * (1 + below / 2)) and on.mean() < _MOST_CLIPPED:
                # Unlike equal values, near ones also gather by chance, and every run of every channel is a trial.
                nearby = np.count_nonzero(distance <= width * span + (_LEVELS - 1) * depth)
                if width and bdtrc(on.sum() - 1, nearby, 1 / _LEVELS) > _RAIL_CHANCE:
                    continue
                visits = on[on | (distance > _VISIT_GAP * span)]
                # A trigger also rests at its extremes, but passes through nothing on its way there.
                passing = np.count_nonzero(~on & (distance < _APPROACH * span))
                if min(np.count_nonzero(visits[1:] & ~visits[:-1]), passing) >= _FEWEST_VISITS:
                    found |= on
                    break
    return found


def dropouts(signal: Array) -> Array:
    """Mark the samples that repeat one value, such as zero or the last one measured, while the motion goes on."""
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
    unlikely = np.mean(same) ** (last - first) * len(signal) < _DROPOUT_CHANCE
    abrupt = jump * moving.sum(1) > _ABRUPT_JUMP * beside.sum(1)
    lost = (unlikely | abrupt) & (jump > _LEAST_JUMP * resolution(signal)) & (2 * moving.min(1) >= _BESIDE)
    for a, b in zip(first[lost], last[lost], strict=True):
        found[a : b + 1] = True
    return found


def bridged(signal: Array, lost: Array) -> Array:
    """The signal with straight lines across the lost samples."""
    if not lost.any() or lost.all():
        return np.nan_to_num(signal)
    return np.interp(np.arange(len(signal)), np.flatnonzero(~lost), signal[~lost])
