"""The linear modes of motion under forces that nobody measured, taken to be random and broad in band.

The covariance of such motion decays as a free motion would. Each pole is found again with one part of the record left
out in turn, which gives its error (the jackknife), and exposes spurious poles.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._linear.poles import Poles, Scale, own_bands, scales
from ..._linear.shapes import likeness
from ..._records.raw import Raw
from ..._records.spectra import FEWEST_CYCLES, block_power
from ..._types import Array
from .exponentials import overlap
from .families import ALIKE
from .modes import Ringdown
from .motion import LinearMode
from .oscillation import Decays
from .search import MOST_MODES
from .separation import Separation
from .sweeps import MOST_DAMPED

_PARTS = 8  # parts of the record that the jackknife leaves out in turn. Budget.
# Standard error over decay rate, above which a pole may be spurious or may not decay at all. Empirical (plates).
_MOST_ERROR = 0.5
_FEWEST_DECAY_TIMES = 4.0  # in the record; with fewer, a pole cannot be told from a steady tone. Empirical (plates).
_AVERAGED_WINDOWS = 16  # the fewest windows averaged in a power spectrum. Empirical (plates).
_LONGEST_WINDOW = 2**14  # samples in one of those windows. Budget.
# Least power of a peak over its valleys; with that many windows, chance reaches 3. Empirical (plates).
_PROMINENCE = 5.0
_PEAK_BINS = 5  # spectral lines over which a peak's power is summed. Empirical (plates).
_NEAR_BINS = 2  # spectral lines on either side of a mode or tone, within which it explains a peak. Empirical (plates).
_NEAR_DECAY_RATES = 3  # decay rates by which a mode widens that band on either side. Empirical (plates).
_MOST_LISTED = 8  # unexplained peaks that are reported. Convention.
_CREST_FACTOR = 2.0  # a mode's largest amplitudes over their RMS. Empirical (plates).
# Share of a channel's variance from which a tone or an unexplained peak is reported. Empirical (plates).
_STRONG = 0.01
_SPLIT_OVERLAP = 1 / 2  # squared correlation above which two poles of one shape are one mode. Empirical (plates).


@dataclass(frozen=True, eq=False)
class Ambient:
    modes: Ringdown
    tones: tuple[float, ...]  # in radians a sample


def ambient_modes(raw: Raw, notify: Callable[[], bool] = lambda: False) -> Ambient | None:
    """The record's linear modes and tones, or None if it has no mode.

    Once `notify` returns True, no slower modes are sought.
    """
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
            decay_times = -exponent.real * duration
            strong = (np.abs(shape) ** 2 > 2 * _STRONG * variance).any()
            if decay_times < _FEWEST_DECAY_TIMES:
                if strong:
                    tones.append(float(exponent.imag))
                continue
            error = max(error, -exponent.real / np.sqrt(decay_times))
            if error < -_MOST_ERROR * exponent.real:
                own = noise(exponent.imag) / decay_times
                modes.append(LinearMode(exponent, _CREST_FACTOR * shape, np.ones(1), (duration,), own, float(error)))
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

    length = min(run.shape[1] // _AVERAGED_WINDOWS, _LONGEST_WINDOW)
    power = np.array([block_power(signal[None], length)[0].mean(0) for signal in run])
    shares = (power / (power.sum(1, keepdims=True) + 1e-300)).max(0)
    peaks = find_peaks(np.log(shares + 1e-300), prominence=np.log(_PROMINENCE))[0]
    peaks = peaks[(peaks > FEWEST_CYCLES) & (np.convolve(shares, np.ones(_PEAK_BINS), "same")[peaks] > _STRONG)]
    known = np.r_[exponents, 1j * np.array(tones)]
    step = 2 * np.pi / length
    near = np.abs(step * peaks[:, None] - known.imag) < _NEAR_BINS * step - _NEAR_DECAY_RATES * known.real
    return tuple(float(step * peak) for peak in sorted(peaks[~near.any(1)], key=lambda k: -shares[k])[:_MOST_LISTED])


class _Level:
    """The subspace fit at one sampling rate, with the Gram matrix of each part of the record."""

    def __init__(self, scale: Scale) -> None:
        self._scale = scale
        pieces = [_cut(run, 2 * scale.horizon) for run in scale.runs]
        self._grams = [scale.gram([own[k] for own in pieces], 2) for k in range(_PARTS)]
        self._gram = np.sum([gram for gram, _ in self._grams], 0)
        self._windows = sum(n for _, n in self._grams)
        self.poles, self._order = scale.ambient_poles(self._gram, self._windows)

    def errors(self, poles: Poles) -> Array:
        """The jackknife standard error of each exponent's real part, and equally of its imaginary part.

        Close poles are matched between the fits by their shapes.
        """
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
    """Cut a run into `_PARTS` overlapping parts, so that each window of this length lies in exactly one."""
    edges = np.linspace(0, max(run.shape[1] - length + 1, 0), _PARTS + 1).astype(int)
    return [run[:, first : stop + length - 1] for first, stop in zip(edges[:-1], edges[1:], strict=True)]


def _distinct(modes: list[LinearMode], noise: Array) -> list[LinearMode]:
    """The modes without duplicates, strongest first.

    A frequency that wanders, with the amplitude or the weather, splits into poles of one shape.
    """
    kept: list[LinearMode] = []
    for mode in sorted(modes, key=lambda mode: -float(np.abs(mode.shape) ** 2 @ (1 / noise))):
        if not any(
            overlap(mode.rates, other.rates)[0, 0] > _SPLIT_OVERLAP
            and likeness(mode.shape, other.shape, noise) > (1 + ALIKE) / 2
            for other in kept
        ):
            kept.append(mode)
    return kept
