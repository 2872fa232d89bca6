"""Tones that stay on, such as mains hum or a shaker: finding them, and their course in each run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .frames import OVERLAP, REDUNDANCY, demodulate, frame_count, middles
from .spectra import block_power, fast_length, octave_medians

_MOST_TONES = 12  # spectral lines that are examined. Budget.
# A line's least power over the median of a spectrum's minimum in time; noise alone reaches 15. Empirical (decays).
_LINE_HEIGHT = 30.0
_SHORTEST_WINDOW = 32  # samples in the shortest window in which lines are sought. Empirical (decays).
_LEAST_FLOOR = 1e-10  # share of a channel's energy in a window that is the lowest spectral floor. Empirical (decays).
_FEWEST_FRAMES = 16  # frames in which a tone is followed through a run, at least. Empirical (decays).
_MOST_FRAMES = 400  # and about so many at most. Budget.
_FADING = 0.05  # a tone that loses more than this share over half a run is a slow decay. Empirical (decays).
_FADING_ERRORS = 4  # standard errors that this loss must also exceed. Empirical (decays).
_STRUCK_START = 0.9  # a line that starts below this share of its size, and falls, was struck. Empirical (decays).
_STRUCK_STRICTNESS = 5  # the factor by which such a line may fade less. Empirical (decays).
_LASTING = 0.5  # share of its size that a tone keeps in the last tenth of a run. Empirical (decays).
# Share by which a tone's size may waver in its calmest frames: repeated hits give lines too, but not steady ones.
# Empirical (decays).
_WAVERING = 0.08
# Radians from one independent frame to the next; a mode that noise keeps going slips by more. Empirical (decays).
_PHASE_SLIP = 0.4
_DRIFT_GAIN = 4  # the factor by which a drifting phase must lower the squared residuals. Empirical (decays).
_LEAST_DRIFT = 0.1  # radians over which the phase must then range. Empirical (decays).
_PRESENT = 0.3  # share of its size from which a tone is on. Empirical (decays).
_FEW_HITS = 3  # so few hits cannot show that a line is in step with them. Empirical (decays).
_IN_STEP = 0.8  # the mean resultant length of a line's phases at the hits, above which it is. Empirical (decays).
# Shares of the time between hits, at which a line's sizes are compared. Empirical (decays).
_EARLY_AND_LATE = (0.3, 0.7)
_HALF_WIDTH = 0.15  # share of that time, on either side, whose frames count. Empirical (decays).
_PERIODS_A_HOP = 4  # periods of a tone between frames. Empirical (decays).
_SMOOTHED_FRAMES = 5  # frames over which a tone's size and its disturbance are smoothed. Empirical (decays).
# The quantile of the disturbance that is added to it, to bound a frame's weight. Empirical (decays).
_CALM_QUANTILE = 0.25
_JITTER_MARGIN = 3  # a tone wavers if it strays by this many times its jitter from frame to frame. Empirical (decays).
_WAVERING_PARTS = 4  # it always does if it strays by its size over this. Empirical (decays).
_END_PARTS = 5  # a tone must last into the last of so many parts of its late half. Empirical (decays).
_COURSE_PARTS = 24  # a tone's phase is smoothed over one of so many parts of the run. Empirical (decays).
_LEAST_COURSE = 3  # frames in that smoothing, at least. Empirical (decays).
_SAME_TONE = 2  # bins of a whole run within which a line is an earlier tone again. Empirical (decays).


@dataclass(frozen=True, eq=False)
class Tone:
    """A steady tone, which in run r is Re(amplitudes[r] * drifts[r](t) * exp(i rate t)) from sample onsets[r] on."""

    rate: float
    amplitudes: Array  # (runs, channels), complex
    drifts: tuple[tuple[Array, Array] | None, ...]  # times, and the factor there, if it wanders
    onsets: Array
    settled: bool  # whether every run shows it steadily, so that its phase there is known

    @property
    def phases(self) -> Array:
        """The tone's phase at each run's first sample, relative to the first run's."""
        return np.angle(self.amplitudes @ self.amplitudes[0].conj())

    def carrier(self, run: int, samples: int) -> Array:
        time = np.arange(samples)
        drift = self.drifts[run]
        return np.exp(1j * self.rate * time) * (1.0 if drift is None else np.interp(time, *drift))

    def signal(self, run: int, samples: int) -> Array:
        return (self.amplitudes[run][:, None] * self.carrier(run, samples)).real


class _Course:
    """One run's frames at a tone's frequency. Calm frames count most, so transients hardly disturb the result."""

    def __init__(self, signals: Array, known: Array | None, rate: float, scale: Array, hop: int = 0) -> None:
        from scipy.ndimage import uniform_filter1d

        samples = signals.shape[1]
        hop = hop or max(
            min(max(int(2 * _PERIODS_A_HOP * np.pi / rate), samples // _MOST_FRAMES), samples // (_FEWEST_FRAMES + 4)),
            1,
        )
        self.time = middles(frame_count(samples, hop), hop)
        frames, share = demodulate(signals, known, np.exp(1j * rate * np.arange(samples)), hop)
        self.frames = frames / scale[:, None]
        late = self.frames[:, len(self.time) // 2 :]
        self.shape = np.linalg.svd(late, full_matrices=False)[0][:, 0]
        self.series = self.shape.conj() @ self.frames
        self.size = float(np.median(np.abs(self.series[len(self.time) // 2 :])))
        disturbance = np.abs(np.abs(self.series) - self.size) ** 2 + np.abs(np.gradient(self.series)) ** 2
        disturbance = uniform_filter1d(disturbance, _SMOOTHED_FRAMES)
        self.weight = share.min(0) / (
            np.abs(disturbance) + np.quantile(disturbance, _CALM_QUANTILE) + 1e-20 * self.size**2 + 1e-300
        )

    def frequency_equation(self) -> tuple[float, float]:
        """Return (gradient, curvature) of a weighted line through the phases. Their ratio corrects the frequency."""
        mean = np.average(self.series, weights=self.weight + 1e-300)
        time = self.time - np.average(self.time, weights=self.weight + 1e-300)
        weight = self.weight * abs(mean) ** 2
        return float(weight * time @ np.angle(self.series * mean.conj())), float(weight @ time**2)

    def steady(self) -> bool:
        """Whether the line keeps its size and phase through the later half of the run."""
        late = slice(len(self.time) // 2, None)
        size = np.abs(self.series[late])
        time = self.time[late]
        weight = self.weight[late] + 1e-300
        time = (time - np.average(time, weights=weight)) / np.ptp(time)
        slope = weight * time @ size / (weight @ time**2)
        residual = size - np.average(size, weights=weight) - slope * time
        error = np.sqrt(REDUNDANCY * (weight**2 * time**2) @ residual**2) / (weight @ time**2)
        # What a hit began is a mode, however slowly it fades.
        struck = np.abs(self.series[0]) < _STRUCK_START * self.size and slope < 0
        fading = abs(slope) > max(_FADING * self.size / (_STRUCK_STRICTNESS if struck else 1), _FADING_ERRORS * error)
        # Noise makes the size waver as fast as the frames allow. Repeated decays make it waver slowly.
        jitter = np.median(np.abs(np.diff(size, 2)))
        wavering = np.median(np.abs(size - self.size)) > np.clip(
            _JITTER_MARGIN * jitter, _WAVERING * self.size, self.size / _WAVERING_PARTS
        )
        turns = self.series[late][OVERLAP:] * self.series[late][:-OVERLAP].conj()
        coherent = np.median(np.abs(np.angle(turns))) < _PHASE_SLIP
        lasting = np.median(size[-max(len(size) // _END_PARTS, 2) :]) > _LASTING * self.size
        return bool(coherent and lasting and not fading and not wavering)

    def falls_between(self, hits: Array) -> bool:
        """Whether the size is clearly less just before each hit than just after the last."""
        way = np.interp(self.time, hits, np.arange(len(hits))) % 1
        early, late = (np.abs(self.series[np.abs(way - middle) < _HALF_WIDTH]) for middle in _EARLY_AND_LATE)
        return bool(len(early) and len(late) and np.median(late) < (1 - _FADING) * np.median(early))

    def fitted(self, scale: Array) -> tuple[Array, tuple[Array, Array] | None, int]:
        """Return the tone's complex amplitudes, its drift in phase if it has one, and the sample of its onset."""
        from scipy.ndimage import gaussian_filter1d, median_filter

        weight = self.weight + 1e-300
        width = max(len(self.time) / _COURSE_PARTS, _LEAST_COURSE)
        smooth = gaussian_filter1d(weight * self.series, width) / gaussian_filter1d(weight, width)
        course = np.exp(1j * np.angle(smooth))
        fixed, moving = (
            weight @ np.abs(self.series - c * np.average(self.series / c, weights=weight)) ** 2 for c in (1.0, course)
        )
        wanders = fixed > _DRIFT_GAIN * moving and np.ptp(np.unwrap(np.angle(course))) > _LEAST_DRIFT
        amplitudes = np.average(self.frames / (course if wanders else 1.0), 1, weight) * scale
        present = median_filter(np.abs(self.series), _SMOOTHED_FRAMES) > _PRESENT * self.size
        onset = 0 if present[0] else int(self.time[present.argmax()])
        return amplitudes, (self.time, course) if wanders else None, onset


def find_tones(
    runs: Sequence[Array], known: Sequence[Array | None], given: Array, least: Array, hits: Array
) -> tuple[list[Tone], list[Array]]:
    """Return the tones, those at the `given` frequencies first and then by size, and the runs without them.

    A line must exceed `least` in some channel, because rounding a decay makes faint lines of its harmonics.
    `hits` holds the samples of the longest run's events, if they are known.
    """
    runs = list(runs)
    tones: list[Tone] = []
    scale = np.sqrt(np.mean([run.var(1) for run in runs], 0)) + 1e-300
    longest = max(range(len(runs)), key=lambda k: runs[k].shape[1])
    lines = _lines(runs[longest])
    for k, rate in enumerate([*given, *lines]):
        if k >= len(given):
            if any(abs(rate - tone.rate) * runs[longest].shape[1] < 2 * _SAME_TONE * np.pi for tone in tones):
                continue
            course = _Course(runs[longest], known[longest], rate, scale)
            if not course.steady() or (course.size * np.abs(course.shape) * scale < least).all():
                continue
            rate = _refined(runs, known, rate, scale)
            if in_step(rate, hits):
                hop = max(int(np.median(np.diff(hits))) // (4 * OVERLAP), int(np.pi / rate), 1)
                if _Course(runs[longest], known[longest], rate, scale, hop).falls_between(hits):
                    continue
        courses = [_Course(run, mask, rate, scale) for run, mask in zip(runs, known, strict=True)]
        amplitudes, drifts, onsets = zip(*(course.fitted(scale) for course in courses), strict=True)
        settled = all(course.steady() for course in courses)
        tones.append(Tone(float(rate), np.array(amplitudes), drifts, np.array(onsets), settled))
        runs = [run - tones[-1].signal(j, run.shape[1]) for j, run in enumerate(runs)]
    found = sorted(tones[len(given) :], key=lambda tone: -np.linalg.norm(tone.amplitudes / scale))
    return tones[: len(given)] + found, runs


def in_step(rate: float, hits: Array) -> bool:
    """Whether a line at this frequency meets all the hits in one phase.

    Regular hits give a comb of such lines, which are not steady between them.
    """
    return len(hits) > _FEW_HITS and bool(abs(np.exp(1j * rate * hits).mean()) > _IN_STEP)


def _lines(run: Array) -> list[float]:
    """Frequencies that stand out in every part of a run's later half, strongest first."""
    from scipy.fft import next_fast_len, rfft
    from scipy.signal import find_peaks

    late = run[:, run.shape[1] // 2 :]
    length = fast_length(late.shape[1] // 3)
    if length < _SHORTEST_WINDOW:
        return []
    least = block_power(late, length).min(1)
    bins, floors = octave_medians(least)
    floor = np.array([np.interp(np.arange(least.shape[1]), bins, row) for row in floors])
    floor += _LEAST_FLOOR * run.var(1)[:, None] * length + 1e-300  # a clean simulation has no floor of its own
    level = (least / floor).max(0)
    peaks = find_peaks(level, _LINE_HEIGHT, distance=3)[0]
    peaks = peaks[peaks > 3]
    size = next_fast_len(4 * late.shape[1], real=True)
    found = []
    for peak in peaks[np.argsort(-level[peaks])][:_MOST_TONES]:
        signal = late[(least[:, peak] / floor[:, peak]).argmax()]
        first, stop = (int((peak + side) * size / length) for side in (-1, 1))
        fine = np.abs(rfft((signal - signal.mean()) * np.hanning(len(signal)), size)[first:stop])
        found.append(2 * np.pi * (first + fine.argmax()) / size)
    return found


def _refined(runs: Sequence[Array], known: Sequence[Array | None], rate: float, scale: Array) -> float:
    for _ in range(2):
        gradient, curvature = np.sum(
            [_Course(r, k, rate, scale).frequency_equation() for r, k in zip(runs, known, strict=True)], 0
        )
        rate += gradient / (curvature + 1e-300)
    return rate
