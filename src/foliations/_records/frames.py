"""The narrow filter: a signal's complex amplitude along a carrier, in overlapping windows called frames.

Frame m is a Hann window over samples m * hop to (m + OVERLAP) * hop, so its middle is node m + LEAD.
"""

import numpy as np

from .._types import Array

OVERLAP = 4
LEAD = OVERLAP // 2
REDUNDANCY = 8 / 3  # frames that share one frame's worth of independent noise
_LEAST_MEASURED = 0.02  # a frame with less of its information left than this says nothing


def frame_count(samples: int, hop: int) -> int:
    return max(samples // hop - OVERLAP + 1, 0)


def middles(count: int, hop: int) -> Array:
    """The times of the frames, in samples."""
    return (np.arange(count) + LEAD) * hop - 0.5


def frame_variance(noise: Array, hop: int) -> Array:
    """The variance of a frame's complex amplitude, under noise of this variance a sample."""
    return 6 * noise / (OVERLAP * hop)


def demodulate(signals: Array, known: Array | None, carrier: Array, hop: int) -> tuple[Array, Array]:
    """(amplitudes, the share of each one's information that was measured), both (channels, frames).

    In each frame, Re(amplitude * carrier) plus a constant is fitted to the known samples. That is blind to offset,
    nearly so to drift, and unbiased under clipping and dropouts. The carrier has unit size, and may end early.
    """
    count = frame_count(min(len(carrier), signals.shape[1]), hop)
    if not count:
        return np.zeros((len(signals), 0), complex), np.zeros((len(signals), 0))
    length = (count + OVERLAP - 1) * hop
    window = np.sin(np.pi * (np.arange(OVERLAP * hop) + 0.5) / (OVERLAP * hop)) ** 2
    taps = (window / window.sum()).reshape(OVERLAP, hop).T

    def average(values: Array) -> Array:
        parts = values.reshape(len(values), -1, hop) @ taps
        return sum(parts[:, k : k + count, k] for k in range(OVERLAP))  # type: ignore[return-value]

    back, values = carrier[:length].conj(), signals[:, :length]
    mask = np.ones((1, length)) if known is None else known[:, :length].astype(float)
    values = values if known is None else values * mask
    present = average(mask) + 1e-12
    mean = average(mask * back) / present
    direct = present * (1 - np.abs(mean) ** 2)
    mirrored = average(mask * back**2) - present * mean**2
    pull = average(values * back.real) + 1j * average(values * back.imag) - mean * average(values)
    determinant = direct**2 - np.abs(mirrored) ** 2
    share = np.broadcast_to(determinant / (direct + 1e-12), pull.shape)
    usable = share > _LEAST_MEASURED
    amplitudes = 2 * (direct * pull - mirrored * pull.conj()) / np.maximum(determinant, 1e-12)
    return amplitudes * usable, share * usable
