"""Finding the modes of free decays: the strongest peaks are fitted and taken out, until nothing clear is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._records.frames import OVERLAP
from ..._records.spectra import Band, bands
from ..._types import Array
from .oscillation import Decays, Oscillation, fit_oscillation
from .overtones import Combination, Overtone, Parent, find_combination, fit_overtone, sidebands
from .remainder import Remainder

MOST_MODES = 24
_MOST_PEAKS = 48
_MOST_SWEEPS = 4  # over all the modes
_APART = 10.0  # radians by which two modes drift apart in a frame, from which the filter tells them apart
_SETTLED = 0.8  # the misses after a sweep over those before
_ONE_BY_ONE = 6  # modes, up to which entangled ones are worth the extra sweeps
_FOLLOWED = 0.85  # the share of its frames that a first orbit must follow
_STILL_FOLLOWED = 0.7  # of that share, below which a refit has slipped by whole turns
_MOST_PARENTS = 8  # the strongest modes, whose combinations are tried
_TOGETHER = 0.01  # peaks down to this share of the strongest are clear of its skirts, and taken in the same round
_DEPTH = 1e-7  # of the strongest peak's power: below that lies what the fits themselves leave
_COHERENT = 0.8  # the share of its frames that a mode's orbit explains; noise in a band gives less
_LEFTOVER = 0.01  # of a mode's peak: a broad band round it that is weaker than this is the end of the impact
_WIDTHS = 1.8  # a first filter's length over the inverse of its band's width, which passes a gliding frequency
_GLIDE = 3.0  # the most by which a frequency changes; a pendulum from 170 degrees gains 2.4
_DAMPED = 0.15  # the damping ratio beyond which a frame of two periods holds the whole decay
_HELD = 1.5  # the signals must hold two thirds of an orbit; a filter can ring at what lies outside its band
_LOCKED = 0.3  # the share of its frames that a sideband explains, with its neighbours still in them
_LEAST_FALL = 0.96  # a mode's last radius over its first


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
    unclear: tuple[float, ...]  # the frequencies of strong peaks that are neither
    exhausted: bool  # whether the search ended at its limit, with peaks left

    @property
    def strongest(self) -> Oscillation:
        return self.modes[self.genuine[0]]


def separate(decays: Decays, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> Separation:
    """`notify` hears each fit's unexplained share, and returns True to stop."""
    with np.errstate(all="ignore"):  # the orbit fitted to a peak that is no mode may run away, and is then refused
        return _separate(decays, tones, notify)


def _separate(decays: Decays, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> Separation:
    search = _Search(Remainder(decays), tones, notify)
    rest, tried = search.rest, list[Band]()
    while not search.full and len(tried) < _MOST_PEAKS:
        # A clipped sample is a fair guess at first, and none once a mode is taken from it.
        found = bands(rest.decays.measured() if search.fits else rest.decays.signals, rest.decays.noise)
        found = [
            band for band in found if search.is_new(band) and band.strength > _DEPTH * (tried or found)[0].strength
        ]
        if not found:
            break
        count = len(search.fits)
        # Clipping makes harmonics and sidebands, which go only when the modes that cause them are out.
        for band in found[:1] if rest.masked and count < _ONE_BY_ONE else found:
            if band.strength > _TOGETHER * found[0].strength and not search.full and search.is_new(band):
                tried.append(band)
                search.consider(band)
        if len(search.fits) > count:
            if search.entangled:
                search.settle(simple=True)
            search.refit([j for j in search.live if j >= count or count < _ONE_BY_ONE // 2], simple=False)
            search.demote()
            rest.measure_noise()
    search.add_sidebands()
    search.settle(simple=False)
    if search.demote():
        search.settle(simple=False)
    unclear = tuple(band.peak for band in search.refused if band.strength > _TOGETHER * tried[0].strength)
    fits, overtones = tuple(search.fits), tuple(search.overtones)
    return Separation(tuple(tones), fits, tuple(search.live), overtones, rest.decays, unclear, search.full)


class _Search:
    """`live` numbers the `fits` that still count as modes. Only those are out of `rest`, beside the overtones."""

    def __init__(self, rest: Remainder, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> None:
        self.rest, self._tones, self._notify = rest, list(tones), notify
        self.fits: list[Oscillation] = []
        self.live: list[int] = []
        self.overtones: list[Overtone] = []
        self.refused: list[Band] = []  # those that held neither a mode nor an overtone
        self._bands: list[Band] = []  # of each fit
        self._passed: list[Band] = []  # those that held no mode
        self._lapsed: set[int] = set()  # fits whose last refit failed: what others had left behind
        self._stopped = False

    @property
    def full(self) -> bool:
        return self._stopped or len(self.live) >= MOST_MODES

    @property
    def entangled(self) -> bool:
        """Whether modes show in each other's frames, so that free laws would take up each other's errors."""
        modes = [self.fits[j] for j in self.live]
        turns = np.array([mode.middle for mode in modes])
        gaps = (np.abs(turns[:, None] - turns) + np.diag(np.full(len(turns), np.inf))).min(1)
        close = (gaps * [OVERLAP * mode.suited_hop(self.rest.decays) for mode in modes] < _APART).any()
        return 1 < len(modes) <= _ONE_BY_ONE and bool(close or self.rest.masked)

    def is_new(self, band: Band) -> bool:
        """A fit leaves a little of its own mode, and that is no further mode."""
        leftover = any(
            band.low < self.fits[j].middle < band.high and band.strength < _LEFTOVER * self._bands[j].strength
            for j in self.live
        )
        passed = any(abs(band.peak - other.peak) < min(band.width, other.width) / 2 for other in self._passed)
        return not (leftover or passed or self._is_taken(band.peak))

    def consider(self, band: Band) -> None:
        """Take the band out as a mode or as an overtone, if it is one."""
        mode = self._first_fit(band)
        if mode is None or self._is_taken(float(np.median(mode.rates.imag))) or self._is_of_a_tone(mode):
            self._passed.append(band)
        elif (combination := self._combination_for(mode, self.live)) is not None:
            self._add_overtone(combination, mode, band)
        elif _is_decay(mode) and self.rest.relief(mode, _HELD) > 0:
            self.live.append(len(self.fits))
            self.fits.append(mode)
            self._bands.append(band)
            self.rest.take(mode)
            self.rest.keep_to(self.fits[self.live[0]])
        else:
            self._passed.append(band)
            self.refused.append(band)

    def add_sidebands(self) -> None:
        """A tone's sidebands on a short-lived mode lie within that mode's skirts, and make no peaks of their own."""
        decays = self.rest.decays
        for j, (k, tone) in product(self.live[:1], enumerate(self._tones[:2])):
            mode, noise = self.fits[j], decays.noise(tone.rate)
            if (tone.energy / noise).sum() < _TOGETHER * (mode.energy / noise).sum():
                continue
            for of in sidebands(k, len(self._tones) + j):
                rate = abs(np.angle(np.exp(1j * np.dot(of.orders, (tone.rate, mode.middle)[: len(of.orders)]))))
                known = any(t.of.parents == of.parents and abs(t.rate - rate) * mode.hop < 0.3 for t in self.overtones)
                if not (known or self._is_taken(rate)) and rate * decays.longest > 8 * np.pi:
                    overtone = fit_overtone(decays, self._family, of, decays.hop_within(2 * mode.hop, rate), rate)
                    if overtone.explained > _LOCKED:
                        self.overtones.append(overtone)
                        self.rest.take(overtone)

    def demote(self) -> bool:
        """Once refitted, a mode may turn out to follow the others, or to be nothing. Returns whether any did."""
        count = len(self.live)
        for j in self.live[::-1]:
            combination = self._combination_for(self.fits[j], [k for k in self.live if k != j])
            if combination is not None or j in self._lapsed:
                self.live.remove(j)
                self.rest.take(self.fits[j], -1.0)
                self._passed.append(self._bands[j])
            if combination is not None:
                self._add_overtone(combination, self.fits[j], self._bands[j])
        return len(self.live) < count

    def settle(self, simple: bool) -> None:
        """Sweep over all the modes until their misses stop falling."""
        for _ in range(_MOST_SWEEPS * (3 if simple else 1)):
            before = self._misses()
            self.refit(self.live, simple)
            if self._misses() > _SETTLED * before:
                break

    def refit(self, chosen: Sequence[int], simple: bool) -> None:
        """Each of these modes again, now that the others are out of its way, and then their overtones."""
        for j in chosen:
            if self._stopped:
                return
            old, first = self.fits[j], j == self.live[0]
            if (new := _refitted(self.rest.whole if first else self.rest.decays, old, simple)) is None:
                self._lapsed |= set() if first else {j}
                continue
            self.rest.take(old, -1.0)
            self.rest.take(new)
            self.fits[j] = new
            self._lapsed.discard(j)
            self.rest.keep_to(self.fits[self.live[0]])
            self._stopped = self._notify(1 - new.explained)
        for k, tone in enumerate(self.overtones):
            if {j - len(self._tones) for j in (*tone.of.parents, tone.of.lead)} & set(chosen):
                self.rest.take(tone, -1.0)
                self.overtones[k] = fit_overtone(self.rest.decays, self._family, tone.of, tone.hop, tone.rate)
                self.rest.take(self.overtones[k])

    @property
    def _family(self) -> list[Parent]:
        return [*self._tones, *self.fits]

    def _hop_for(self, band: Band, share: float = 1.0) -> int:
        return self.rest.decays.hop_within(share * _WIDTHS * 2 * np.pi / band.width / OVERLAP, band.middle)

    def _first_fit(self, band: Band) -> Oscillation | None:
        decays = self.rest.decays
        mode = fit_oscillation(decays, band.middle, self._hop_for(band))
        if self.fits or mode is not None and _is_decay(mode) and mode.followed > _FOLLOWED:
            return mode
        # The strongest mode's frequency may glide further than its peak shows, or in no simple way.
        trials = [fit_oscillation(decays, band.middle, self._hop_for(band, share), simple=False) for share in (1, 0.3)]
        sound = [trial for trial in (mode, *trials) if trial is not None and _is_decay(trial)]
        return max(sound, key=self.rest.relief, default=mode)

    def _is_taken(self, rate: float) -> bool:
        for rates in (self.fits[j].rates for j in self.live):
            width = 3 * np.abs(rates.real[len(rates) // 2 :]).min() + 2 * np.pi / self.rest.decays.longest
            if rates.imag.min() - width < rate < rates.imag.max() + width:
                return True
        return False

    def _is_of_a_tone(self, mode: Oscillation) -> bool:
        """A tone's harmonic swells a little after each hit, which is no decay."""
        gaps = [np.angle(np.exp(1j * (n * tone.rate - mode.middle))) for tone in self._tones for n in range(-9, 10)]
        return mode.reach[1] < 3 * mode.reach[0] and any(abs(gap) * self.rest.decays.longest < np.pi for gap in gaps)

    def _combination_for(self, mode: Oscillation, others: Sequence[int]) -> Combination | None:
        count, strongest = len(self._tones), sorted(others, key=lambda j: -self._bands[j].strength)[:_MOST_PARENTS]
        among = [*range(min(count, 3)), *(count + j for j in sorted(strongest))]
        return find_combination(mode, self._family, among, count, self.rest.decays.noise(mode.rate))

    def _add_overtone(self, combination: Combination, mode: Oscillation, band: Band) -> None:
        self._passed.append(band)
        self.overtones.append(
            fit_overtone(self.rest.decays, self._family, combination, self._hop_for(band), mode.middle)
        )
        self.rest.take(self.overtones[-1])

    def _misses(self) -> float:
        """The modes' misses over their noise, as a geometric mean."""
        modes = [self.fits[j] for j in self.live]
        misses = [m.frames.precision @ np.abs(m.frames.states - np.exp(m.orbit)) ** 2 / len(m.orbit) for m in modes]
        return float(np.exp(np.log(np.maximum([1.0, *misses], 1.0)).sum() / max(len(misses), 1)))


def _refitted(decays: Decays, old: Oscillation, simple: bool) -> Oscillation | None:
    """None if the mode is gone. An orbit that loses its frames would add to the signals, so the old one then stays."""
    found = None
    for plain in sorted({simple, True}):
        new = fit_oscillation(decays, old.middle, old.suited_hop(decays), old, plain)
        if new is not None and _is_decay(new):
            if new.followed > _STILL_FOLLOWED * old.followed or old.followed <= _FOLLOWED:
                return new
            found = old
    return found


def _is_decay(mode: Oscillation | None) -> bool:
    if mode is None:
        return False
    first, last = (np.exp(mode.orbit.real[rows]).sum() for rows in (mode.frames.edges[:-1], mode.frames.edges[1:] - 1))
    turning, typical = mode.rates.imag, np.median(mode.rates)
    oscillates = 0 < turning.max() < min(np.pi, _GLIDE * turning.min()) and 0 < -typical.real < _DAMPED * typical.imag
    return bool(oscillates and last < _LEAST_FALL * first and mode.explained > _COHERENT)
