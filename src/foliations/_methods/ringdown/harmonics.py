"""The decoder of a mode with an amplitude law: its harmonics in each channel, as functions of its radius."""

import numpy as np

from ..._algebra.radial import RADII, spline_through
from ..._types import Array
from .oscillation import Oscillation
from .overtones import sparse_terms
from .separation import Separation
from .sweeps import FittedMode

# The largest shift of the mean over the second harmonic. An asymmetric spring gives 3, and much more is drift.
# Empirical (decays).
_MOST_SHIFT = 4.5
_SHIFT_SAMPLES = 4000  # a longer decay is thinned to about this many samples to fit that shift. Budget.
# Times the largest radius measured, beyond which functions of the radius are held constant. Empirical (decays).
HEADROOM = 1.25


def harmonics_of(found: Separation, index: int, forcing: tuple[int, ...]) -> dict[tuple[int, ...], Array]:
    """The decoder's terms: for each harmonic, a spline of its amplitude divided by the radius r.

    A key holds the harmonic's order in the mode's angle, and then in the phases of the `forcing` tones.
    """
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
        terms[0, *rest] = np.outer(r, np.where(np.abs(shift) < _MOST_SHIFT * second, shift, 0.0)).astype(complex)
    return {wave: spline_through(value * mode.visible) for wave, value in terms.items()}


def _fundamental(mode: Oscillation, r: Array) -> Array:
    """The mode shape at each radius `r`. Any change with amplitude that all channels share is in the law already."""
    powers = np.arange(1, 3)
    radius = np.exp(mode.orbit.real)
    value = np.tile(mode.shape, (len(r), 1))
    for channel, precision in enumerate(mode.precisions.T if len(mode.shape) > 1 else []):
        root = np.sqrt(precision)
        u = mode.frames.states
        residual = root * (mode.values[:, channel] - mode.shape[channel] * u)
        means = (precision * radius**2) @ radius[:, None] ** powers / (precision @ radius**2 + 1e-300)
        shapes = (root * np.exp(mode.orbit))[:, None] * (radius[:, None] ** powers - means)
        if chosen := sparse_terms(shapes, residual[:, None]):
            value[:, channel] += (r[:, None] ** powers - means)[:, chosen] @ np.linalg.lstsq(
                shapes[:, chosen], residual
            )[0]
    return value


def _mean_shift(found: Separation, mode: FittedMode) -> Array:
    """The regression slope of each channel's residual on r squared, allowing for a linear drift in each stretch."""
    right_side = np.zeros(len(mode.shape))
    curvature = 1e-300
    for k in mode.stretches:
        step = max(mode.life(k) // _SHIFT_SAMPLES, 1)
        time = np.arange(0, mode.life(k), step)
        square = np.exp(2 * mode.logs(k, time).real)
        square -= np.polyval(np.polyfit(time, square, 1), time)
        right_side = right_side + found.rest.signals[k][:, time] @ square
        curvature = curvature + square @ square
    return right_side / curvature
