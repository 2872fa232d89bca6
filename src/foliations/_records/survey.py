"""What a raw record holds: its faults, its steady tones and its stretches of free motion."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .._work import stopped, worked
from .breaks import after_the_hit, find_breaks, repeated_hits
from .decays import UNFREE, Envelope, find_decays
from .faults import bridged, clipped, dropouts, resolution
from .spectra import FEWEST_CYCLES, Noise, ringing
from .tones import Tone, find_tones, in_step

_MOST_VIEWS = 6  # channels, or their principal components, in which events are sought. Budget.
_DYNAMIC_RANGE = 1e-5  # anything below this share of a channel's largest motion counts as noise. Empirical (decays).
_BRIEF_PERIODS = 12  # in a piece of fewer periods, beats hide the decay. Empirical (decays).
_CONSTANT = 1e-13  # a channel that varies by less than this share of its value does so by rounding. Empirical (decays).
_TAP_SAMPLES = 4096  # samples from its peak, within which a tap is over. Empirical (decays).
_FEWEST_TAP_SAMPLES = 4  # loud samples that make a tap. Empirical (decays).
# A tap is loud above so many standard deviations of the noise, and within this factor of its peak. Empirical (decays).
_LOUD = 10.0
# The least prominence of a peak: about the height of one with 20% damping over the spectrum at half its frequency.
# Empirical (decays).
_BROAD_PEAK = 3.0
_SAME_HIT = 2.0  # fastest periods within which two estimates of a hit's end are of one hit. Empirical (decays).
_PULSE_TAIL = 0.02  # share of a channel's range that an anti-alias filter leaves after a hit. Empirical (decays).
# A channel whose motion is less than this many times its noise counts less in the envelope. Empirical (decays).
_FAINT = 30.0
_TAP_PARTS = 4  # a tap is over within one of so many parts of its run. Empirical (decays).
_VARIANCE_POINTS = 200  # frequencies over which the noise's variance is averaged. Budget.


@dataclass(frozen=True, eq=False)
class Survey:
    """What was found in a raw record. `stretches` has a row (run, first sample, stop) for each free decay."""

    runs: list[Array]  # (channels, time), without the tones, and with lost samples bridged
    centre: Array  # of each channel, which was taken from it
    known: list[Array | None]  # which samples were measured, if not all
    clipped: int  # the number of samples that were clipped
    dropped: int  # and of those lost in dropouts or gaps
    tones: list[Tone]
    stretches: Array
    pieces: Array  # like `stretches`: all that lies between abrupt events, decaying or not
    noise: Noise
    period: float  # of the slowest strong oscillation, in samples; 0 if nothing oscillates
    passed: list[tuple[int, int, str]]  # (run, first sample, why) of motion that is no free decay

    @property
    def broken(self) -> bool:
        """Whether an abrupt event interrupts a run."""
        return len(self.pieces) > len(self.runs)

    @property
    def free(self) -> Array:
        """The rows of `stretches`, or of `pieces` if those are too short for their envelopes to be judged."""
        return self.pieces if self.is_brief(self.period) or not len(self.stretches) else self.stretches

    def is_brief(self, period: float) -> bool:
        """Whether most samples lie in short pieces. A lead-in is short too, but holds few."""
        lengths = self.pieces[:, 2] - self.pieces[:, 1]
        return bool(2 * lengths[lengths < _BRIEF_PERIODS * period].sum() > lengths.sum())

    def decays(self) -> tuple[list[Array], list[Array | None]]:
        """The signals of each stretch, and which of their samples were measured."""
        masks = [None if (mask := self.known[run]) is None else mask[:, a:b] for run, a, b in self.stretches]
        return [self.runs[run][:, a:b] for run, a, b in self.stretches], masks


def survey(
    recorded: Sequence[Array],
    repaired: Sequence[Array],
    forcing: Array,
    events: bool = True,
) -> Survey:
    """Find the faults, tones and free decays in runs (channels, time), as `recorded` and with spikes `repaired`.

    `forcing` holds the frequencies that are known to be on. Without `events`, no tones and no decays are sought, and
    each run is one stretch. Once the fit is stopped, no further run is searched for decays.
    """
    runs = []
    known = []
    counts = np.zeros(2, int)
    for raw, despiked in zip(recorded, repaired, strict=True):
        railed = np.array([clipped(signal) for signal in raw])
        lost = (np.array([dropouts(signal) for signal in raw]) | np.isnan(despiked)) & ~railed
        runs.append(np.array([bridged(*pair) for pair in zip(despiked, lost, strict=True)]))
        known.append(~(railed | lost) if railed.any() or lost.any() else None)
        counts += railed.sum(), lost.sum()
        worked(raw.size)
    quantum = np.array([resolution(signal) for signal in max(recorded, key=lambda run: run.shape[1])])
    reach = np.max([np.ptp(run, axis=1) for run in runs], 0)
    centre = np.median(runs[0], 1)  # taken out first, or rounding would make a constant channel move
    runs = [(run - centre[:, None]) * (reach > _CONSTANT * np.abs(centre))[:, None] for run in runs]
    least = np.maximum(quantum**2 / 12, (_DYNAMIC_RANGE * reach) ** 2)
    hits = np.zeros(0, int)
    if not events:
        whole = np.array([(k, 0, run.shape[1]) for k, run in enumerate(runs)])
        return Survey(
            runs, centre, known, int(counts[0]), int(counts[1]), [], whole, whole, Noise.of(runs, least), 0.0, []
        )
    for _ in range(2):
        tones, rest = find_tones(runs, known, forcing, quantum / 2, hits)
        noise = Noise.of(rest, least)
        oscillations = _oscillations(rest, noise)
        stretches, pieces, period, passed = _free_motion(rest, known, noise, tones, oscillations)
        hits = pieces[pieces[:, 0] == np.argmax([run.shape[1] for run in runs]), 2][:-1]  # an event's start is sharp
        if not any(in_step(tone.rate, hits) for tone in tones[len(forcing) :]):
            break
    # A force has next to no noise, so the faint ringing that follows its pulse would pass for modes.
    least = np.maximum(least, (_PULSE_TAIL * reach * ~oscillations[0] * oscillations[0].any()) ** 2)
    noise = Noise(noise.rates, np.maximum(noise.power, least[:, None]), least)
    return Survey(rest, centre, known, int(counts[0]), int(counts[1]), tones, stretches, pieces, noise, period, passed)


def _tap(run: Array, noise: Array) -> Array | None:
    """Return the loud samples round the run's largest, if they rise out of calm and soon return to it, or else None."""
    size = (np.abs(run - np.median(run, 1)[:, None]) / np.sqrt(noise)[:, None]).max(0)
    loud = np.flatnonzero(size > max(_LOUD, size.max() / _LOUD))
    loud = loud[np.abs(loud - size.argmax()) < _TAP_SAMPLES]
    if len(loud) < _FEWEST_TAP_SAMPLES or np.ptp(loud) > run.shape[1] // _TAP_PARTS:
        return None
    return run[:, max(loud[0] - np.ptp(loud), 0) : loud[-1] + 2 * np.ptp(loud)]


def _oscillations(runs: list[Array], noise: Noise) -> tuple[Array, float, float]:
    """Return what `ringing` does, but look again between repeated hits, or at taps if nothing was found.

    A tap is lost in the spectrum of a long record, and the rhythm of hits passes for a slow mode.
    """
    found = ringing(runs)
    longest = max(runs, key=lambda run: run.shape[1])
    hits = repeated_hits(longest[(longest.var(1) / noise.variance * found[0]).argmax()])
    if len(hits) and found[1] * np.median(np.diff(hits)) < 2 * np.pi * FEWEST_CYCLES:
        between = ringing(np.split(longest, hits, 1)[1:], _BROAD_PEAK)
        found = (found[0], *between[1:]) if between[0].any() else found
    if not found[0].any():
        taps = [tap for run in runs if (tap := _tap(run, noise.variance)) is not None]
        if taps:
            return ringing(taps, _BROAD_PEAK)
    return found


def _free_motion(
    runs: list[Array],
    known: list[Array | None],
    noise: Noise,
    tones: list[Tone],
    oscillations: tuple[Array, float, float],
) -> tuple[Array, Array, float, list[tuple[int, int, str]]]:
    """Return the `stretches`, `pieces`, `period` and `passed` of a `Survey`."""
    oscillates, slowest, fastest = oscillations
    if not oscillates.any():
        return np.zeros((0, 3), int), np.array([(k, 0, run.shape[1]) for k, run in enumerate(runs)]), 0.0, []
    # Noise above the slowest oscillation is what the envelope sees.
    variance = noise(np.linspace(slowest, np.pi, _VARIANCE_POINTS)).mean(1)[oscillates]
    size = np.max([run[oscillates].std(1) for run in runs], 0)
    mix = np.diag(1 / np.maximum(size, _FAINT * np.sqrt(variance)))
    if len(mix) > _MOST_VIEWS:
        covariance = sum(np.cov(mix @ run[oscillates]) for run in runs)
        mix = np.linalg.eigh(covariance)[1][:, -_MOST_VIEWS:].T @ mix
    floor = float(np.sqrt((mix**2 @ variance).sum()))
    stretches: list[tuple[int, int, int]] = []
    driven = []
    pieces = []
    passed = []
    for k, (run, mask) in enumerate(zip(runs, known, strict=True)):
        if stretches and stopped():
            break
        views = mix @ run[oscillates]
        seen = None if mask is None else (mix != 0) @ ~mask[oscillates] == 0
        events = find_breaks(views, seen, slowest, fastest)
        envelope = Envelope(views, slowest)
        # Before a strong tone begins, subtracting it has put one in.
        begin = max(
            (int(t.onsets[k]) for t in tones if np.linalg.norm(mix @ t.amplitudes[k, oscillates]) > floor), default=0
        )
        edges = np.maximum(np.r_[0, np.ravel(events), run.shape[1]].astype(int), begin).reshape(-1, 2)
        for before, (first, stop) in zip(np.r_[begin, edges[:-1, 1]], edges, strict=True):
            if stop > first:
                pieces.append((k, first, stop))
                decays, others = find_decays(envelope, first, stop, floor)
                passed += [(k, int(start), why) for start, why in others]
                for a, b in decays:
                    start = after_the_hit(views, a, slowest, fastest)
                    # Where both have found the hit's end, the break detector knows it better.
                    start = first if 0 < first - start < _SAME_HIT * 2 * np.pi / fastest else start
                    stretches.append((k, int(np.clip(start, before, (a + b) // 2)), b))
                    driven.append(envelope.levels_off(a, b))
    # Light damping levels off too, but then in every stretch.
    if any(driven) and not all(driven):
        passed += [(k, int(a), UNFREE) for (k, a, _), steady in zip(stretches, driven, strict=True) if steady]
        stretches = [row for row, steady in zip(stretches, driven, strict=True) if not steady]
    return (
        np.reshape(stretches, (-1, 3)).astype(int),
        np.reshape(pieces, (-1, 3)).astype(int),
        2 * np.pi / slowest,
        passed,
    )
