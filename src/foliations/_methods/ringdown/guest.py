"""Whether a slight bend of a law may be only a faint second mode, too close and too alike to have been found."""

import numpy as np

from ..._records.frames import REDUNDANCY
from ..._types import Array
from .families import LEAST_DECAY_RATIO
from .oscillation import Oscillation

# Share of the energy. If a constant law leaves more, the bend is real, or the second mode would have been found.
# Empirical (plates).
_MOST_UNEXPLAINED = 0.02
# By which a second mode may fit worse than the bend and still be its cause. Empirical (plates).
_CHI_SQUARED_MARGIN = 12.0
_SEARCH_WIDTH = 12.0  # decay rates on either side of the mode, within which a second one is sought. Empirical (plates).
_TRIAL_FREQUENCIES = 48  # across that band, which puts them 24 / 47, about half a decay rate, apart
_NEWTON_STEPS = 4  # Gauss-Newton steps, from a start that is within half a decay rate. Budget.


def linear_alternative(mode: Oscillation) -> complex | None:
    """The mode's exponent per sample, if it is taken as linear beside a second mode. None if that fits less well."""
    frames = mode.frames
    root = np.sqrt(frames.precision)
    size = np.exp(mode.orbit.real)
    stretches = np.repeat(np.eye(len(frames.runs)), frames.lengths, 0)
    time = np.arange(len(root)) - stretches @ frames.edges[:-1]
    own = np.linalg.lstsq((root * size)[:, None] * np.c_[time, stretches], root * size * mode.orbit)[0][0]
    signal = root * frames.states

    def fitted(*exponents: complex) -> tuple[float, Array]:
        """The loss with each exponential's best amplitude in each stretch, and the exponents' Gauss-Newton step."""
        waves = root[:, None] * np.exp(np.outer(time, exponents))
        residual = np.zeros_like(signal)
        slopes = np.zeros_like(waves)
        for rows in map(slice, frames.edges[:-1], frames.edges[1:]):
            inverse = np.linalg.pinv(waves[rows])
            parts = waves[rows] * (inverse @ signal[rows])
            residual[rows] = signal[rows] - parts.sum(1)
            timed = time[rows, None] * parts
            slopes[rows] = timed - waves[rows] @ (inverse @ timed)
        return float(np.vdot(residual, residual).real), np.linalg.lstsq(slopes, residual)[0]

    if not own.real < 0 or fitted(own)[0] > _MOST_UNEXPLAINED * np.vdot(signal, signal).real:
        return None
    offsets = 1j * own.real * np.linspace(-_SEARCH_WIDTH, _SEARCH_WIDTH, _TRIAL_FREQUENCIES)
    pair = np.array([own, min(own + offsets, key=lambda second: fitted(own, second)[0])])
    for _ in range(_NEWTON_STEPS):
        pair = pair + fitted(*pair)[1]
        pair.real = np.clip(pair.real, LEAST_DECAY_RATIO * own.real, 0.0)  # a faster one is a bend
    bent_loss = float(np.sum(np.abs(signal - root * np.exp(mode.orbit)) ** 2))
    noise = max(bent_loss / len(signal), 1.0) * REDUNDANCY / 2
    extra_unknowns = 2 * len(frames.runs) + 2 - (mode.fit.unknowns - 2)  # those of a second mode, less the bend's
    if not fitted(*pair)[0] + extra_unknowns * noise < bent_loss + _CHI_SQUARED_MARGIN * noise:
        return None
    return complex(pair[0] / mode.hop + 1j * mode.rate)
