"""The move that gives a feedback states for a filter before or after its nonlinearity.

A linear fit of the residuals hardly shows such poles, because the other poles and the taps match the linear response.
So they start as a fixed bank about the signals' band, and balanced truncation later removes what is not needed.
"""

import numpy as np

from .modes import with_poles
from .moves import Grown, normalised
from .simulation import Simulation
from .start import MOST_STATES

# The frequencies of the new poles, over the signals' mean frequency. The inputs drive the first set and the forces the
# second. No two are alike, so that their states can be told apart. Empirical (shaker).
_BEFORE = (1.0, 2.5)
_AFTER = (0.8, 2.0)
_DAMPING = 0.6  # the new poles' damping ratio, between those of the usual low-pass filters. Empirical (shaker).
_HIGHEST_MEAN = 1.0  # radians per sample at which the mean frequency is capped, to keep the poles below Nyquist's
_FILTER_GAIN = 0.5  # the share of the mean square residual that they must remove. Empirical (shaker).


def more_filters(at: Simulation) -> Grown | None:
    """Adds the bank. Nothing depends on its states until the first step.

    Hits get none. Its response to them would be a set of transients that could stand in for any missing term.
    """
    model = at.model
    frequencies = np.r_[_BEFORE, _AFTER]
    if model.size + 2 * len(frequencies) > MOST_STATES or at.loss.sample.struck:
        return None
    motion = at.states @ model.output[:, : model.size].T
    mean = min(np.sqrt(np.diff(motion, axis=0).var(0).sum() / (motion.var(0).sum() + 1e-300)), _HIGHEST_MEAN)
    poles = np.exp(mean * frequencies * complex(-_DAMPING, np.sqrt(1 - _DAMPING**2)))
    drive = np.zeros((2 * len(poles), at.points.shape[1]))
    drive[: 2 * len(_BEFORE) : 2, model.size + np.flatnonzero(at.loss.sample.distance == 0)] = 1.0
    drive[2 * len(_BEFORE) :: 2, model.known :] = 1.0
    return Grown(*normalised(*with_poles(at, poles, drive)), _FILTER_GAIN)
