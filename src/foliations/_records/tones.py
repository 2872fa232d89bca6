"""Tones that stay on, such as mains hum or a shaker: finding them, and their course in each run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .frames import OVERLAP, REDUNDANCY, demodulate, frame_count, middles
from .spectra import block_power, fast_length, octave_medians

_MOST_TONES = 12
_LINE = 30.0  # over the median of a spectrum's minimum in time; noise alone reaches 15
_FEWEST_FRAMES = 16
_MOST_FRAMES = 400
_FADING = 0.05  # a tone that loses more than this over half a run is a slow decay
_WAVERING = 0.08  # of a tone's size, in its calmest frames: repeated hits give lines too, but not steady ones
_SLIP = 0.4  # radians from one independent frame to the next; a mode that noise keeps going slips by more


@dataclass(frozen=True, eq=False)
class Tone:
    """In run r it is Re(amplitudes[r] * drifts[r](t) * exp(i rate t)), from sample onsets[r] on."""

    rate: float
    amplitudes: Array  # (runs, channels), complex
    drifts: tuple[tuple[Array, Array] | None, ...]  # times, and the factor there, if it wanders
    onsets: Array
    settled: bool  # whether every run shows it steadily, so that its phase there is known

    @property
    def phases(self) -> Array:
        """At each run's first sample, against the first run's."""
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
        hop = hop or max(min(max(int(8 * np.pi / rate), samples // _MOST_FRAMES), samples // (_FEWEST_FRAMES + 4)), 1)
        self.time = middles(frame_count(samples, hop), hop)
        frames, share = demodulate(signals, known, np.exp(1j * rate * np.arange(samples)), hop)
        self.frames = frames / scale[:, None]
        late = self.frames[:, len(self.time) // 2 :]
        self.shape = np.linalg.svd(late, full_matrices=False)[0][:, 0]
        self.series = self.shape.conj() @ self.frames
        self.size = float(np.median(np.abs(self.series[len(self.time) // 2 :])))
        unrest = np.abs(np.abs(self.series) - self.size) ** 2 + np.abs(np.gradient(self.series)) ** 2
        unrest = uniform_filter1d(unrest, 5)
        self.weight = share.min(0) / (np.abs(unrest) + np.quantile(unrest, 0.25) + 1e-20 * self.size**2 + 1e-300)

    def turning(self) -> tuple[float, float]:
        """The normal equation (pull, stiffness) for the error in the frequency."""
        mean = np.average(self.series, weights=self.weight + 1e-300)
        time = self.time - np.average(self.time, weights=self.weight + 1e-300)
        weight = self.weight * abs(mean) ** 2
        return float(weight * time @ np.angle(self.series * mean.conj())), float(weight @ time**2)

    def steady(self) -> bool:
        late = slice(len(self.time) // 2, None)
        size = np.abs(self.series[late])
        time = self.time[late]
        weight = self.weight[late] + 1e-300
        time = (time - np.average(time, weights=weight)) / np.ptp(time)
        slope = weight * time @ size / (weight @ time**2)
        residual = size - np.average(size, weights=weight) - slope * time
        error = np.sqrt(REDUNDANCY * (weight**2 * time**2) @ residual**2) / (weight @ time**2)
        struck = np.abs(self.series[0]) < 0.9 * self.size and slope < 0  # what a hit began is a mode, however slow
        fading = abs(slope) > max(_FADING * self.size / (5 if struck else 1), 4 * error)
        # Noise makes the size waver as fast as the frames allow. Repeated decays make it waver slowly.
        jitter = np.median(np.abs(np.diff(size, 2)))
        wavering = np.median(np.abs(size - self.size)) > np.clip(3 * jitter, _WAVERING * self.size, self.size / 4)
        turns = self.series[late][OVERLAP:] * self.series[late][:-OVERLAP].conj()
        coherent = np.median(np.abs(np.angle(turns))) < _SLIP
        lasting = np.median(size[-max(len(size) // 5, 2) :]) > 0.5 * self.size
        return bool(coherent and lasting and not fading and not wavering)

    def falls_between(self, hits: Array) -> bool:
        """Whether the size is clearly less just before each hit than just after the last."""
        way = np.interp(self.time, hits, np.arange(len(hits))) % 1
        early, late = (np.abs(self.series[np.abs(way - middle) < 0.15]) for middle in (0.3, 0.7))
        return bool(len(early) and len(late) and np.median(late) < (1 - _FADING) * np.median(early))

    def fitted(self, scale: Array) -> tuple[Array, tuple[Array, Array] | None, int]:
        """(amplitudes, drift, onset)."""
        from scipy.ndimage import gaussian_filter1d, median_filter

        weight = self.weight + 1e-300
        width = max(len(self.time) / 24, 3)
        smooth = gaussian_filter1d(weight * self.series, width) / gaussian_filter1d(weight, width)
        course = np.exp(1j * np.angle(smooth))
        fixed, moving = (
            weight @ np.abs(self.series - c * np.average(self.series / c, weights=weight)) ** 2 for c in (1.0, course)
        )
        wanders = fixed > 4 * moving and np.ptp(np.unwrap(np.angle(course))) > 0.1
        amplitudes = np.average(self.frames / (course if wanders else 1.0), 1, weight) * scale
        present = median_filter(np.abs(self.series), 5) > 0.3 * self.size
        onset = 0 if present[0] else int(self.time[present.argmax()])
        return amplitudes, (self.time, course) if wanders else None, onset


def find_tones(
    runs: Sequence[Array], known: Sequence[Array | None], given: Array, least: Array, hits: Array
) -> tuple[list[Tone], list[Array]]:
    """The tones, those at the `given` frequencies first and then by size, and the runs without them.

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
            if any(abs(rate - tone.rate) * runs[longest].shape[1] < 4 * np.pi for tone in tones):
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
    """Regular hits give a comb of lines. Each meets them all in one phase, but is not steady between them."""
    return len(hits) > 3 and abs(np.exp(1j * rate * hits).mean()) > 0.8


def _lines(run: Array) -> list[float]:
    """Frequencies that stand out in every part of a run's later half, strongest first."""
    from scipy.fft import next_fast_len, rfft
    from scipy.signal import find_peaks

    late = run[:, run.shape[1] // 2 :]
    length = fast_length(late.shape[1] // 3)
    if length < 32:
        return []
    least = block_power(late, length).min(1)
    bins, floors = octave_medians(least)
    floor = np.array([np.interp(np.arange(least.shape[1]), bins, row) for row in floors])
    floor += 1e-10 * run.var(1)[:, None] * length + 1e-300  # a clean simulation has no floor of its own
    level = (least / floor).max(0)
    peaks = find_peaks(level, _LINE, distance=3)[0]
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
        gradient, stiffness = np.sum(
            [_Course(r, k, rate, scale).turning() for r, k in zip(runs, known, strict=True)], 0
        )
        rate += gradient / (stiffness + 1e-300)
    return rate
