"""The linear modes of motion under forces that nobody measured, taken to be random and broad in band.

The covariance of such motion decays as a free motion would. Each pole is found again with one part of the record left
out in turn, which gives its error (the jackknife), and shows up those that only fit chance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._linear.poles import Poles, Scale, own_bands, scales
from ..._records.raw import Raw
from ..._records.spectra import FEWEST_CYCLES, block_power
from ..._types import Array
from .exponentials import overlap
from .families import ALIKE, likeness
from .modes import Ringdown
from .motion import LinearMode
from .oscillation import Decays
from .search import MOST_MODES
from .separation import Separation
from .sweeps import MOST_DAMPED

_PARTS = 8
_KNOWN = 0.5  # of its decay rate: with a larger standard error, a pole may be chance, or may not decay at all
_STEADY = 4.0  # decay times in the record, below which a pole cannot be told from a steady tone
# windows in a spectrum, and samples in one
_AVERAGED = 16
_LONGEST_WINDOW = 2**14
_PROMINENT = 5.0  # over the valleys; with that many windows, chance reaches 3
_LISTED = 8
_PEAK = 2.0  # a mode's largest amplitudes over their RMS
_STRONG = 0.01  # of a channel's variance


@dataclass(frozen=True, eq=False)
class Ambient:
    modes: Ringdown
    tones: tuple[float, ...]  # in radians a sample


def ambient_modes(raw: Raw, notify: Callable[[], bool] = lambda: False) -> Ambient | None:
    """None if there are none. Once `notify` returns True, no slower modes are sought."""
    runs = [run - run.mean(1, keepdims=True) for run in raw.survey.runs]
    noise = raw.survey.noise
    duration = sum(run.shape[1] for run in runs)
    levels = []
    for scale in scales(runs, noise.variance, horizons=2):
        levels.append(_Level(scale))
        if notify():
            break
    variance = sum((run**2).sum(1) for run in runs) / duration
    modes = []
    tones = []
    for level, band in zip(levels, own_bands([level.poles.exponents for level in levels]), strict=True):
        exponents = level.poles.exponents
        ringing = (-exponents.real < MOST_DAMPED * exponents.imag) & (exponents.imag - exponents.real < np.pi)
        poles = level.poles.only(band & ringing)
        for exponent, shape, error in zip(poles.exponents, poles.shapes, level.errors(poles), strict=True):
            repeats = -exponent.real * duration
            strong = (np.abs(shape) ** 2 > 2 * _STRONG * variance).any()
            if repeats < _STEADY:
                tones += [float(exponent.imag)] * bool(strong)
            elif (error := max(error, -exponent.real / np.sqrt(repeats))) < -_KNOWN * exponent.real:
                own = noise(exponent.imag) / repeats
                modes.append(LinearMode(exponent, _PEAK * shape, np.ones(1), (duration,), own, float(error)))
    modes = _distinct(modes, noise.variance)
    if not modes:
        return None
    peaks = _unexplained(max(runs, key=lambda run: run.shape[1]), [mode.exponent for mode in modes], tones)
    rest = Decays(raw.survey.runs, raw.survey.known, noise)
    found = Separation((), tuple(modes), tuple(range(len(modes)))[:MOST_MODES], (), rest, peaks)
    return Ambient(Ringdown(raw, found, ()), tuple(tones))


def ambient_separation(raw: Raw) -> Separation | None:
    found = ambient_modes(raw)
    return None if found is None else found.modes.separation


def _unexplained(run: Array, exponents: list[complex], tones: list[float]) -> tuple[float, ...]:
    """The strongest peaks of the spectrum that lie near no mode and no tone."""
    from scipy.signal import find_peaks

    length = min(run.shape[1] // _AVERAGED, _LONGEST_WINDOW)
    power = np.array([block_power(signal[None], length)[0].mean(0) for signal in run])
    shares = (power / (power.sum(1, keepdims=True) + 1e-300)).max(0)
    peaks = find_peaks(np.log(shares + 1e-300), prominence=np.log(_PROMINENT))[0]
    peaks = peaks[(peaks > FEWEST_CYCLES) & (np.convolve(shares, np.ones(5), "same")[peaks] > _STRONG)]
    known = np.r_[exponents, 1j * np.array(tones)]
    step = 2 * np.pi / length
    near = np.abs(step * peaks[:, None] - known.imag) < 2 * step - 3 * known.real
    return tuple(float(step * peak) for peak in sorted(peaks[~near.any(1)], key=lambda k: -shares[k])[:_LISTED])


class _Level:
    """The fit at one scale, with the Gram matrix of each part of the record."""

    def __init__(self, scale: Scale) -> None:
        self._scale = scale
        pieces = [_cut(run, 2 * scale.horizon) for run in scale.runs]
        self._grams = [scale.gram([own[k] for own in pieces], 2) for k in range(_PARTS)]
        self._gram = np.sum([gram for gram, _ in self._grams], 0)
        self._windows = sum(n for _, n in self._grams)
        self.poles, self._order = scale.ambient_poles(self._gram, self._windows)

    def errors(self, poles: Poles) -> Array:
        """The standard error of either part of each exponent. Of two that are close, the shapes say which is which."""
        changes = np.zeros((_PARTS, len(poles.exponents)), complex)
        weights = np.linalg.norm(self._scale.views, axis=0)
        for change, (gram, windows) in zip(changes, self._grams if changes.size else [], strict=False):
            others = self._scale.ambient_poles(self._gram - gram, self._windows - windows, self._order)[0]
            gaps = others.exponents - poles.exponents[:, None]
            alike = likeness(poles.shapes, others.shapes, 1 / (weights**2 + 1e-300))
            nearest = (np.abs(gaps) + (1 - alike) * np.abs(poles.exponents.real)[:, None]).argmin(1)
            change[:] = gaps[np.arange(len(gaps)), nearest]
        return np.sqrt((_PARTS - 1) * np.mean(np.abs(changes) ** 2, 0) / 2)


def _cut(run: Array, length: int) -> list[Array]:
    """Into parts that share its windows of this length between them."""
    edges = np.linspace(0, max(run.shape[1] - length + 1, 0), _PARTS + 1).astype(int)
    return [run[:, first : stop + length - 1] for first, stop in zip(edges[:-1], edges[1:], strict=True)]


def _distinct(modes: list[LinearMode], noise: Array) -> list[LinearMode]:
    """Strongest first. A frequency that wanders, with the amplitude or the weather, splits into poles of one shape."""
    kept: list[LinearMode] = []
    for mode in sorted(modes, key=lambda mode: -float(np.abs(mode.shape) ** 2 @ (1 / noise))):
        if not any(
            overlap(mode.rates, other.rates)[0, 0] > 1 / 2
            and likeness(mode.shape, other.shape, noise) > (1 + ALIKE) / 2
            for other in kept
        ):
            kept.append(mode)
    return kept
