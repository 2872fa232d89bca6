"""The encoder of a mode with an amplitude law: a linear filter on a window of samples, and a radial correction."""

from collections.abc import Sequence

import numpy as np

from ..._algebra.radial import RADII, from_pairs, pairs, spline_at, spline_through
from ..._types import Array
from ...kernels._polar import follow_law
from .harmonics import HEADROOM
from .sweeps import FittedMode

# The fewest in a window, to tell a mode from its conjugate, its harmonics and an offset. Empirical (decays).
_PERIODS = 2.0
_BEATS = 2.0  # beats with the nearest other mode that a window should hold. Empirical (decays, plates).
_HOPS = 2  # hops of the mode's own frames that a window should hold. Empirical (decays).
_LIFE_DIVISOR = 4  # beats and hops lengthen a window to at most the mode's life over this. Empirical (decays).
_MOST_TAPS = 2048  # delays in a filter; a longer window is sampled with a lag. Budget.
# The least noise that the filter is designed for, as a share of a channel's largest motion. Empirical (decays).
_LEAST_NOISE = 0.01
# Shares of a mode's largest radius at which the filter is designed. It has unit gain at the first. Empirical (decays).
_DESIGN_RADII = np.array([0.5, 0.1, 0.9])
_MOST_OFFSETS = 16  # the strongest channels, whose constant offsets the filter rejects. Budget.
_CORRECTION_RADII = 80  # orbits passed through the filter for the radial correction. Budget.


def window_of(mode: FittedMode, others: Sequence[FittedMode]) -> int:
    """The number of samples needed to tell the mode from the others, limited to a part of its life."""
    rate = mode.rates.imag.mean()
    gap = min((abs(other.rates.imag.mean() - rate) for other in others), default=np.inf)
    life = max(mode.life(k) for k in mode.stretches)
    separating = min(max(_BEATS * 2 * np.pi / gap, _HOPS * mode.hop), life / _LIFE_DIVISOR)
    return int(np.ceil(max(_PERIODS * 2 * np.pi / rate, separating)))


def delays_for(window: int) -> Array:
    return np.arange(0, window, -(-window // _MOST_TAPS))


def linear_filter(
    mode: FittedMode, others: Sequence[FittedMode], hum: Sequence[tuple[float, Array]], delays: Array, noise: Array
) -> Array:
    """The weights (delays, channels) that give z at the first sample, and pass the least noise and other motion.

    `hum` holds the rate and the amplitudes of each tone that the model leaves out, and `noise` is a variance.
    """
    window = min(window_of(mode, others), delays[-1] + 1)
    time = delays[delays < window]
    size = np.sqrt(sum(np.abs(m.shape) ** 2 for m in (mode, *others)))
    spread = np.sqrt(np.maximum(noise, (_LEAST_NOISE * size) ** 2)) + 1e-300
    taper = np.sin(np.pi * (time + 0.5) / window)
    scale = (size > 0) / spread

    def at(m: FittedMode) -> list[tuple[complex, Array]]:
        rates = spline_at(m.law, m.reach[1] * _DESIGN_RADII)
        return [(complex(min(rate.real, 0.0), rate.imag), m.shape) for rate in rates]

    unwanted = [motion for m in others for motion in at(m)]
    if len(time) > 1:  # a single sample has too few numbers to reject these too
        unwanted += [(1j * rate, amplitudes) for rate, amplitudes in hum]
        unwanted += [(0j, size * (np.arange(len(size)) == c)) for c in np.argsort(-size / spread)[:_MOST_OFFSETS]]
    mirrored = [(rate.conjugate(), shape.conj()) for rate, shape in (*unwanted, *at(mode))]
    # Each motion is a time history times a shape, and the wanted one comes first.
    rates, shapes = (np.array(part) for part in zip(at(mode)[0], *unwanted, *mirrored, strict=True))
    histories = np.exp(rates[:, None] * time) * taper
    shapes = shapes * scale / 2
    gram = (histories.conj() @ histories.T) * (shapes.conj() @ shapes.T)
    mix = np.r_[1.0, -np.linalg.solve(gram[1:, 1:] + np.eye(len(gram) - 1), gram[1:, 0])]
    clear = (histories.T * mix) @ shapes
    weights = np.zeros((len(delays), len(size)), complex)
    weights[: len(time)] = clear.conj() / (mix.conj() @ gram[:, 0]) * np.outer(taper, scale)
    return weights


def radial_correction(weights: Array, delays: Array, law: Array, shape: Array, reach: tuple[float, float]) -> Array:
    """The correction log(z / u) as a spline in |u|, from the law's orbits passed through the filter.

    u is the filter's output, and `law` is per sample.
    """
    count = int(np.flatnonzero(weights.any(1)).max(initial=0)) + 1
    radii = np.geomspace(reach[0], HEADROOM * reach[1], _CORRECTION_RADII)
    logs = np.empty((len(radii), count, 2))
    follow_law(
        pairs(law), float(delays[1]) if count > 1 else 1.0, np.c_[np.log(radii), 0 * radii], np.arange(count), logs
    )
    z = np.exp(from_pairs(logs))
    u = (z * (spline_at(shape, np.abs(z)) * weights[:count]).sum(2)).sum(1) / 2
    ratio = np.log(radii / np.abs(u)) - 1j * np.unwrap(np.angle(u))
    return spline_through(np.interp(np.log(RADII), np.maximum.accumulate(np.log(np.abs(u))), ratio))
