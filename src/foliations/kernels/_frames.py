"""Demodulation: a least-squares fit of a carrier and a constant in each of many overlapping windows."""

from .._types import Array
from ._compile import Share, kernel

# A frame with less than this fraction of a complete frame's information is ignored. Empirical (decays).
LEAST_MEASURED = 0.02


@kernel
def demodulate_frames(
    share: Share, signals: Array, known: Array, carrier: Array, window: Array, hop: int, out: Array, measured: Array
) -> None:
    """Set out[c, m] to the complex amplitude of signals[c] in the frame that starts at sample m * hop.

    measured[c, m] receives the frame's information as a fraction of a complete frame's. `known` is 1 or 0, in a row for
    each channel or one for all. The carrier's rows are its cosine and its sine, and the window sums to 1.
    """
    size = len(window)
    for frame in range(*share):
        first = frame * hop
        cosine = carrier[0, first : first + size]
        sine = carrier[1, first : first + size]
        direct = determinant = 0.0
        mean = mirrored = 0j
        for channel in range(len(signals)):
            mask = known[min(channel, len(known) - 1), first : first + size]
            if channel < len(known):
                present = 1e-12
                c = 0.0
                s = 0.0
                cc = 0.0
                cs = 0.0
                for t in range(size):
                    weight = window[t] * mask[t]
                    present += weight
                    c += weight * cosine[t]
                    s += weight * sine[t]
                    cc += weight * (cosine[t] ** 2 - sine[t] ** 2)
                    cs += weight * cosine[t] * sine[t]
                mean = complex(c / present, -s / present)
                direct = present - (c * c + s * s) / present
                mirrored = complex(cc, -2 * cs) - present * mean * mean
                determinant = direct**2 - mirrored.real**2 - mirrored.imag**2
            signal = signals[channel, first : first + size]
            level = along = across = 0.0
            for t in range(size):
                value = window[t] * mask[t] * signal[t]
                level += value
                along += value * cosine[t]
                across += value * sine[t]
            product = complex(along, -across) - mean * level
            information = determinant / (direct + 1e-12)
            usable = 1.0 if information > LEAST_MEASURED else 0.0
            factor = 2 * usable / max(determinant, 1e-12)
            out[channel, frame] = factor * (direct * product - mirrored * product.conjugate())
            measured[channel, frame] = usable * information
