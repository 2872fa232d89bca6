"""Whether a slight bend of a law may be only a faint second mode, too close and too alike to have been found."""

import numpy as np

from ..._records.frames import REDUNDANCY
from ..._types import Array
from .families import RUNG
from .oscillation import Oscillation

_FAINT = 0.02  # of the energy: a straight law that leaves more is beside a plain bend, or a mode that would be found
_CHANCE = 12.0  # chi squared, by which a second mode may fit worse and still be the cause
# decay rates on either side, and frequencies that are tried within them
_REACH = 12.0
_PLACES = 48
_ROUNDS = 4  # of Gauss-Newton, from a start that is within half a decay rate


def straight_rival(mode: Oscillation) -> complex | None:
    """The mode's exponent a sample, if it is linear beside a second mode. None if that fits the frames less well."""
    frames = mode.frames
    root = np.sqrt(frames.precision)
    size = np.exp(mode.orbit.real)
    stretches = np.repeat(np.eye(len(frames.runs)), frames.lengths, 0)
    time = np.arange(len(root)) - stretches @ frames.edges[:-1]
    own = np.linalg.lstsq((root * size)[:, None] * np.c_[time, stretches], root * size * mode.orbit)[0][0]
    signal = root * frames.states

    def fitted(*exponents: complex) -> tuple[float, Array]:
        """The loss with the best start of each in each stretch, and the step of the exponents."""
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

    if not own.real < 0 or fitted(own)[0] > _FAINT * np.vdot(signal, signal).real:
        return None
    offsets = 1j * own.real * np.linspace(-_REACH, _REACH, _PLACES)
    pair = np.array([own, min(own + offsets, key=lambda guest: fitted(own, guest)[0])])
    for _ in range(_ROUNDS):
        pair = pair + fitted(*pair)[1]
        pair.real = np.clip(pair.real, RUNG * own.real, 0.0)  # a faster one is a bend
    bent = float(np.sum(np.abs(signal - root * np.exp(mode.orbit)) ** 2))
    noise = max(bent / len(signal), 1.0) * REDUNDANCY / 2
    spare = 2 * len(frames.runs) + 2 - (mode.fit.unknowns - 2)  # the unknowns that a second mode has beyond the bend's
    if not fitted(*pair)[0] + spare * noise < bent + _CHANCE * noise:
        return None
    return complex(pair[0] / mode.hop + 1j * mode.rate)
