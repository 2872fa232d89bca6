"""What a larger model gains by chance, and so what it must gain to be kept."""

import numpy as np

from ..._data.batch import spread
from ..._types import Array
from .simulation import Simulation

# New unknowns must remove this many times what as many useless ones remove of noise. Empirical (shaker).
_CHANCE_MARGIN = 2.0
# Removing this share of the mean square residual is enough however few the data are, since the prior then holds.
# Empirical (shaker).
_AMPLE_GAIN = 0.5
_LONGEST_SEGMENT = 512  # samples in a segment of the residuals' spectrum. Budget.
_FEWEST_SEGMENTS = 8  # segments that the spectrum is averaged over. Empirical (shaker).
_MOST_SEGMENTS = 32  # segments that are used. Budget.


def required_gain(larger: Simulation, smaller: Simulation, least: float) -> float:
    """Returns the share of the mean square residual that the larger model must remove."""
    added = max(len(larger.unknowns) - len(smaller.unknowns), 1)
    return min(least + _CHANCE_MARGIN * added / _independent_values(larger), _AMPLE_GAIN)


def _independent_values(at: Simulation) -> float:
    """Returns how many independent values the residuals are worth.

    Noise on an input, or a force that was not measured, leaves residuals that ring in a few modes. So do the terms of
    a feedback, which therefore match them by chance far better than they match white noise.
    """
    signals = len(at.loss.weight)
    known = at.loss.sample.known
    peakedness = _peakedness(np.nan_to_num(at.residual[known], posinf=0.0, neginf=0.0) * np.sqrt(at.loss.weight))
    return float(signals / (1 / at.loss.used.sum() + (peakedness - 1) / known.sum()))


def _peakedness(residual: Array) -> float:
    """Returns the mean square of the cross-spectrum's eigenvalues over their squared mean. White noise gives 1."""
    length = min(_LONGEST_SEGMENT, len(residual) // _FEWEST_SEGMENTS)
    segments = residual[: len(residual) // length * length].reshape(-1, length, residual.shape[1])
    segments = segments[spread(len(segments), _MOST_SEGMENTS)]
    waves = np.fft.rfft(segments / (np.abs(segments).max() + 1e-300), axis=1).transpose(1, 0, 2)
    overlaps = np.abs(waves @ waves.conj().transpose(0, 2, 1))
    apart = ~np.eye(len(segments), dtype=bool)  # a segment's overlap with itself would only add the estimate's scatter
    power = np.einsum("fss->", overlaps) / overlaps[..., 0].size
    return max(float((overlaps[:, apart] ** 2).mean() / (power**2 + 1e-300)) * residual.shape[1], 1.0)
