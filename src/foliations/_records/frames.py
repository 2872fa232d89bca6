"""Complex demodulation: a signal's complex amplitude along a carrier, in overlapping windows called frames.

Frame m is a Hann window over samples m * hop to (m + OVERLAP) * hop, so its middle is node m + LEAD.
"""

import numpy as np

from .._threads import contiguous, launch
from .._types import Array
from ..kernels._frames import demodulate_frames

OVERLAP = 4  # hops in a frame. Empirical (decays).
LEAD = OVERLAP // 2  # hops from a frame's start to its middle, which is half the frame
# Frames that share one frame's worth of independent noise: OVERLAP over the Hann window's noise bandwidth of 1.5 bins.
REDUNDANCY = 8 / 3
_NOISE_GAIN = 6  # 4 for a complex amplitude, times the Hann window's noise bandwidth of 1.5 bins (Harris 1978)


def frame_count(samples: int, hop: int) -> int:
    return max(samples // hop - OVERLAP + 1, 0)


def middles(count: int, hop: int) -> Array:
    """Return the times of the frames' middles, in samples."""
    return (np.arange(count) + LEAD) * hop - 0.5


def frame_variance(noise: Array, hop: int) -> Array:
    """The variance of a frame's complex amplitude, under noise of this variance a sample."""
    return _NOISE_GAIN * noise / (OVERLAP * hop)


def demodulate(signals: Array, known: Array | None, carrier: Array, hop: int) -> tuple[Array, Array]:
    """Return the complex amplitudes, and the share of each one's information that was measured, as (channels, frames).

    In each frame, Re(amplitude * carrier) plus a constant is fitted to the known samples. That is blind to offset,
    nearly so to drift, and unbiased under clipping and dropouts. The carrier has unit size, and may end early.
    """
    count = frame_count(min(len(carrier), signals.shape[1]), hop)
    amplitudes = np.zeros((len(signals), count), complex)
    measured = np.zeros((len(signals), count))
    length = (count + OVERLAP - 1) * hop
    window = np.sin(np.pi * (np.arange(OVERLAP * hop) + 0.5) / (OVERLAP * hop)) ** 2
    mask = np.ones((1, length)) if known is None else known[:, :length]
    tables = map(contiguous, (signals[:, :length], mask, [carrier.real[:length], carrier.imag[:length]]))
    launch(demodulate_frames, count, *tables, window / window.sum(), int(hop), amplitudes, measured)
    return amplitudes, measured
