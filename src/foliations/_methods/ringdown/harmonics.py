"""The decoder of a mode with an amplitude law: its harmonics in each channel, as functions of its radius."""

import numpy as np

from ..._algebra.radial import RADII, spline_through
from ..._types import Array
from .oscillation import Oscillation
from .overtones import sparse_terms
from .separation import Separation
from .sweeps import FittedMode

_SHIFT = 4.5  # an asymmetric spring shifts the mean by three times its second harmonic; more is drift
HEADROOM = 1.25  # times the largest radius measured, beyond which functions of the radius are held constant


def harmonics_of(found: Separation, index: int, forcing: tuple[int, ...]) -> dict[tuple[int, ...], Array]:
    """For each wave (in the mode's angle, then the `forcing` tones' phases), a spline of its amplitude over r."""
    mode = found.modes[index]
    own = len(found.tones) + index
    r = np.minimum(RADII, HEADROOM * mode.reach[1])
    rest = (0,) * len(forcing)
    terms = {(1, *rest): _fundamental(mode, r) if isinstance(mode, Oscillation) else np.tile(mode.shape, (len(r), 1))}
    for tone in found.overtones:
        orders = dict(zip(tone.of.parents, tone.of.orders, strict=True))
        if tone.of.lead == own and set(orders) <= {own, *forcing} and len(tone.powers):
            wave = tuple(orders.get(j, 0) for j in (own, *forcing))
            powers = abs(orders.get(own, 0)) + tone.powers - 1
            radius = np.where(
                powers < 0, np.maximum(r, mode.reach[0])[:, None], np.minimum(r, np.exp(tone.top))[:, None]
            )
            value = radius**powers @ tone.coefficients
            if wave < (0, *rest):
                wave = tuple(-n for n in wave)
                value = value.conj()
            terms[wave] = terms.get(wave, 0) + value
    if (2, *rest) in terms:
        shift = _mean_shift(found, mode)
        second = np.abs(terms[2, *rest][np.searchsorted(RADII, 1.0)])
        terms[0, *rest] = np.outer(r, np.where(np.abs(shift) < _SHIFT * second, shift, 0.0)).astype(complex)
    return {wave: spline_through(value * mode.visible) for wave, value in terms.items()}


def _fundamental(mode: Oscillation, r: Array) -> Array:
    """The shape, and how it changes with the amplitude. Whatever all channels share is in the law already."""
    powers = np.arange(1, 3)
    radius = np.exp(mode.orbit.real)
    value = np.tile(mode.shape, (len(r), 1))
    for channel, precision in enumerate(mode.precisions.T if len(mode.shape) > 1 else []):
        root = np.sqrt(precision)
        u = mode.frames.states
        left = root * (mode.values[:, channel] - mode.shape[channel] * u)
        means = (precision * radius**2) @ radius[:, None] ** powers / (precision @ radius**2 + 1e-300)
        shapes = (root * np.exp(mode.orbit))[:, None] * (radius[:, None] ** powers - means)
        if chosen := sparse_terms(shapes, left[:, None]):
            value[:, channel] += (r[:, None] ** powers - means)[:, chosen] @ np.linalg.lstsq(shapes[:, chosen], left)[0]
    return value


def _mean_shift(found: Separation, mode: FittedMode) -> Array:
    """What is left of each channel, against r squared, beside a straight drift in each stretch."""
    right_side = np.zeros(len(mode.shape))
    stiffness = 1e-300
    for k in mode.stretches:
        step = max(mode.life(k) // 4000, 1)
        time = np.arange(0, mode.life(k), step)
        square = np.exp(2 * mode.logs(k, time).real)
        square -= np.polyval(np.polyfit(time, square, 1), time)
        right_side = right_side + found.rest.signals[k][:, time] @ square
        stiffness = stiffness + square @ square
    return right_side / stiffness
