"""Finding the modes of free decays: the strongest peaks are fitted and taken out, until nothing clear is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._records.frames import OVERLAP, frame_count
from .._records.spectra import Band, bands
from .._types import Array
from .oscillation import FEWEST_FRAMES, Decays, Oscillation, fit_oscillation
from .overtones import Combination, Overtone, Parent, find_combination, fit_overtone

MOST_MODES = 24
_MOST_PEAKS = 48
_MOST_SWEEPS = 4  # over all the modes, at the end; clipping needs several
_SETTLED = 0.8  # the misses after a sweep over those before
_MOST_PARENTS = 8  # the strongest modes, whose combinations are tried
_TOGETHER = 0.01  # peaks down to this share of the strongest are clear of its skirts, and taken in the same round
_DEPTH = 1e-7  # of the strongest peak's power: below that lies what the fits themselves leave
_COHERENT = 0.8  # the share of its frames that a mode's orbit explains; noise in a band gives less
_LEFTOVER = 0.01  # of a mode's peak: a broad band round it that is weaker than this is the end of the impact
_WIDTHS = 1.8  # a first filter's length over the inverse of its band's width, which passes a gliding frequency
_GLIDE = 3.0  # the most by which a frequency changes; a pendulum from 170 degrees gains 2.4
_DAMPED = 0.15  # the damping ratio beyond which a frame of two periods holds the whole decay
_LEAST_FALL = 0.9  # a mode's last radius over its first


@dataclass(frozen=True, eq=False)
class SteadyTone:
    """A tone as a parent of overtones. `phases` holds its phase at the start of each stretch."""

    rate: float
    phases: Array
    energy: Array

    @property
    def rates(self) -> Array:
        return np.array([1j * self.rate])

    def life(self, stretch: int) -> int:
        return 2**62

    def logs(self, stretch: int, time: Array) -> Array:
        return 1j * (self.phases[stretch] + self.rate * time)


@dataclass(frozen=True, eq=False)
class Separation:
    """Overtones number their parents in the tones followed by the modes."""

    tones: tuple[SteadyTone, ...]
    modes: tuple[Oscillation, ...]
    genuine: tuple[int, ...]  # those of them that are the structure's own
    overtones: tuple[Overtone, ...]
    rest: Decays
    exhausted: bool  # whether the search ended at its limit, with peaks left


def separate(decays: Decays, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> Separation:
    """`notify` hears each fit's unexplained share, and returns True to stop."""
    with np.errstate(all="ignore"):  # the orbit fitted to a peak that is no mode may run away, and is then refused
        return _separate(decays, tones, notify)


def _separate(decays: Decays, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> Separation:
    search = _Search(
        Decays([signal.copy() for signal in decays.signals], list(decays.known), decays.noise), tones, notify
    )
    tried: list[Band] = []
    while not search.full and len(tried) < _MOST_PEAKS:
        found = [band for band in bands(search.signals(), decays.noise) if search.is_new(band)]
        found = [band for band in found if band.strength > _DEPTH * (tried or found)[0].strength]
        if not found:
            break
        count = len(search.modes)
        for band in found:
            if band.strength > _TOGETHER * found[0].strength and not search.full and search.is_new(band):
                tried.append(band)
                search.consider(band)
        if len(search.modes) > count:
            search.refit(range(count if count > 3 else 0, len(search.modes)))
    for _ in range(_MOST_SWEEPS):
        before = search.unexplained()
        search.refit(range(len(search.modes)))
        if search.unexplained() > _SETTLED * before:
            break
    return Separation(
        tuple(tones), tuple(search.modes), search.genuine(), tuple(search.overtones), search.rest, search.full
    )  # fmt: skip


class _Search:
    """Keeps `rest` equal to the decays less the modes and overtones so far."""

    def __init__(self, rest: Decays, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> None:
        self.rest, self._tones, self._notify = rest, list(tones), notify
        self._known = list(rest.known)
        self.modes: list[Oscillation] = []
        self.overtones: list[Overtone] = []
        self._strengths: list[float] = []
        self._passed: list[Band] = []  # those that held no mode
        self._lapsed: set[int] = set()  # modes that did not survive a refit: what others had left behind
        self._stopped = False

    @property
    def full(self) -> bool:
        return self._stopped or len(self.modes) >= MOST_MODES

    @property
    def _family(self) -> list[Parent]:
        return [*self._tones, *self.modes]

    def signals(self) -> list[Array]:
        """What is left. A clipped sample is a fair guess at first, and none once the modes are taken from it."""
        return self.rest.measured() if self.modes else self.rest.signals

    def is_new(self, band: Band) -> bool:
        """A fit leaves a little of its own mode, and that is no further mode."""
        leftover = any(
            band.low < mode.rates.imag.mean() < band.high and band.strength < _LEFTOVER * strength
            for mode, strength in zip(self.modes, self._strengths, strict=True)
        )
        passed = any(abs(band.peak - other.peak) < min(band.width, other.width) / 2 for other in self._passed)
        return not (leftover or passed or self._is_taken(band.peak))

    def _is_taken(self, rate: float) -> bool:
        for mode in self.modes:
            width = 3 * np.abs(mode.rates.real[len(mode.rates) // 2 :]).min() + 2 * np.pi / self.rest.longest
            if mode.rates.imag.min() - width < rate < mode.rates.imag.max() + width:
                return True
        return False

    def consider(self, band: Band) -> None:
        """Take the band out as a mode or as an overtone, if it is one."""
        hop = self.rest.hop_within(_WIDTHS * 2 * np.pi / band.width / OVERLAP, band.middle)
        mode = fit_oscillation(self.rest, band.middle, hop)
        if not self.modes and not _is_decay(mode):  # its frequency may glide further than its peak shows
            mode = fit_oscillation(self.rest, band.middle, self.rest.hop_within(hop / 3, band.middle))
        if mode is not None and self._is_taken(float(np.median(mode.rates.imag))):
            mode = None
        combination = None if mode is None else self.combination_for(mode, range(len(self.modes)))
        if combination is not None:
            self.overtones.append(fit_overtone(self.rest, self._family, combination, hop, band.middle))
            self._add_overtone(self.overtones[-1], -1.0)
        if combination is None and mode is not None and _is_decay(mode):
            self.modes.append(mode)
            self._strengths.append(band.strength)
            self._add_mode(mode, -1.0)
            self._drop_unfitted_stretches()
        else:
            self._passed.append(band)

    def combination_for(self, mode: Oscillation, others: Sequence[int]) -> Combination | None:
        count, strongest = len(self._tones), sorted(others, key=lambda j: -self._strengths[j])[:_MOST_PARENTS]
        among = [*range(min(count, 3)), *(count + j for j in sorted(strongest))]
        return find_combination(mode, self._family, among, count, self.rest.noise(mode.rate))

    def genuine(self) -> tuple[int, ...]:
        """Now that all are known and fitted, an early one may turn out to follow the others."""
        kept = [j for j in range(len(self.modes)) if j not in self._lapsed]
        for j in kept[::-1]:
            if self.combination_for(self.modes[j], [k for k in kept if k != j]) is not None:
                kept.remove(j)
        return tuple(kept)

    def unexplained(self) -> float:
        """The modes' misses over their noise, as a geometric mean."""
        misses = [
            mode.frames.where @ np.abs(mode.frames.states - np.exp(mode.orbit)) ** 2 / len(mode.orbit)
            for mode in self.modes
        ]
        return float(np.exp(np.log(np.maximum([1.0, *misses], 1.0)).sum() / max(len(misses), 1)))

    def refit(self, chosen: Sequence[int]) -> None:
        """Each of these modes again, now that the others are out of its way, and then their overtones."""
        for j in chosen:
            old = self.modes[j]
            decays = self.rest if j else replace(self.rest, known=self._known)
            trials = (fit_oscillation(decays, old.middle, old.suited_hop(decays), old, s) for s in (False, True))
            if not self._stopped and (new := next(filter(_is_decay, trials), None)) is not None:
                self._add_mode(old, 1.0)
                self._add_mode(new, -1.0)
                self.modes[j] = new
                self._stopped = self._notify(1 - new.explained)
                self._drop_unfitted_stretches()
                self._lapsed.discard(j)
            elif j and not self._stopped:
                self._lapsed.add(j)
        for k, tone in enumerate(self.overtones):
            if {j - len(self._tones) for j in (*tone.of.parents, tone.of.lead)} & set(chosen):
                self._add_overtone(tone, 1.0)
                self.overtones[k] = fit_overtone(self.rest, self._family, tone.of, tone.hop, tone.rate)
                self._add_overtone(self.overtones[k], -1.0)

    def _drop_unfitted_stretches(self) -> None:
        """Where the strongest mode cannot be fitted it stays in the signals, and would pass for another."""
        for k, signals in enumerate(self.rest.signals):
            unfitted = k in self.modes[0].unfree or frame_count(signals.shape[1], self.modes[0].hop) < FEWEST_FRAMES
            self.rest.known[k] = np.zeros(signals.shape, bool) if unfitted else self._known[k]

    def _add_mode(self, mode: Oscillation, sign: float) -> None:
        for k, signals in enumerate(self.rest.signals):
            z = mode.wave(k)
            signals[:, : len(z)] += sign * np.c_[mode.shape.real, -mode.shape.imag] @ z.view(float).reshape(-1, 2).T

    def _add_overtone(self, overtone: Overtone, sign: float) -> None:
        for k, signals in enumerate(self.rest.signals):
            signal = overtone.signal(k)
            signals[:, : signal.shape[1]] += sign * signal


def _is_decay(mode: Oscillation | None) -> bool:
    if mode is None:
        return False
    first, last = (np.exp(mode.orbit.real[rows]).sum() for rows in (mode.frames.edges[:-1], mode.frames.edges[1:] - 1))
    turning, typical = mode.rates.imag, np.median(mode.rates)
    oscillates = 0 < turning.max() < min(np.pi, _GLIDE * turning.min()) and -typical.real < _DAMPED * typical.imag
    return bool(oscillates and last < _LEAST_FALL * first and mode.explained > _COHERENT)
