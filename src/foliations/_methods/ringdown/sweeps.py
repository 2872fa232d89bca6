"""The modes found so far, refitted in sweeps: those that overlap together, and then each one's law."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from ..._types import Array
from .families import Family
from .law import Terms
from .motion import Adjusted, LinearMode
from .oscillation import COUPLED, UNFREE, Oscillation, fit_oscillation
from .overtones import Overtone, Parent, SteadyTone, fit_overtone, sidebands
from .remainder import Remainder
from .together import fit_together, groups

FittedMode = Oscillation | LinearMode
MOST_DAMPED = 0.2  # the damping ratio at which a second swing is a quarter of the first
_MOST_SWEEPS = 4
_SETTLED = 0.8  # the misses after a sweep over those before
FOLLOWED = 0.85  # the share of its frames that an orbit follows if it is right
_STILL_FOLLOWED = 0.7  # of that share, below which a refit has slipped by whole turns
_STRAY = 2.0  # decay rates, by which a refit may widen the frequencies beyond their own range
_STEEPER = 6.0  # the most by which a refit may raise the fastest decay rate; friction does so as a mass stops
_RULES = 5.0  # times any other mode's strain, from which a mode bends its own law far more than they do
_SLIGHT = 0.2  # of the decay rate: a change of the law that a straight one can start from
_MIXING = 0.01  # of a mode's energy, from which a tone may give it sidebands
_LOCKED = 0.3  # the share of its frames that a sideband explains, with its neighbours still in them
_COHERENT = 0.8  # the share of its frames that a mode's orbit explains; noise in a band gives less
_GLIDE = 3.0  # the most by which a frequency changes; a pendulum from 170 degrees gains 2.4
_LEAST_FALL = 0.96  # a mode's last radius over its first
_KNOWN = 0.3  # of its decay rate: the largest standard error of a linear mode, which then surely decays


class Modes:
    """`live` numbers the `fits` that still count as modes. Only those are out of `rest`, beside the overtones."""

    def __init__(self, rest: Remainder, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> None:
        self.rest = rest
        self.tones = list(tones)
        self._notify = notify
        self.fits: list[FittedMode] = []
        self.origins: list[Family] = []  # the proposal of each
        self.live: list[int] = []
        self.overtones: list[Overtone] = []
        self.lapsed: set[int] = set()  # fits whose last refit failed: what others had left behind
        self._confirmed: set[int] = set()  # fits that have been refitted with all the others out of their way
        self.stopped = False

    @property
    def parents(self) -> list[Parent]:
        return [*self.tones, *self.fits]

    def strength(self, number: int) -> float:
        """As `Family.strength`, over the noise as it is known now."""
        mode = self.fits[number]
        return float(mode.energy @ (1 / self.rest.decays.noise(mode.middle)))

    def strain(self, number: int) -> float:
        return self.strength(number) / self.fits[number].middle ** 2

    def exponents(self, numbers: Sequence[int]) -> Array:
        """A typical one of each of these modes."""
        return np.array([self.fits[j].rates[len(self.fits[j].rates) // 2] for j in numbers], complex)

    def add(self, mode: FittedMode, origin: Family) -> None:
        self.origins.append(origin)
        self.live.append(len(self.fits))
        self.fits.append(mode)
        self.rest.take(mode)
        self.rest.keep_to(self.fits[self.live[0]])
        self.report(1 - mode.explained if isinstance(mode, Oscillation) else 0.0)

    def report(self, unexplained: float) -> None:
        self.stopped = self.stopped or self._notify(unexplained)

    def remove(self, number: int) -> None:
        self.live.remove(number)
        self.rest.take(self.fits[number], -1.0)
        self.rest.keep_to(self.fits[self.live[0]] if self.live else None)

    def add_overtone(self, overtone: Overtone) -> None:
        self.overtones.append(overtone)
        self.rest.take(overtone)

    def add_sidebands(self) -> None:
        """A tone's sidebands on a short-lived mode lie within that mode's skirts, and are taken for a part of it."""
        decays = self.rest.decays
        for j, (k, tone) in product(self.live[:1], enumerate(self.tones[:2])):
            mode = self.fits[j]
            noise = decays.noise(tone.rate)
            if (tone.energy / noise).sum() < _MIXING * (mode.energy / noise).sum():
                continue
            for of in sidebands(k, len(self.tones) + j):
                rate = abs(np.angle(np.exp(1j * np.dot(of.orders, (tone.rate, mode.middle)[: len(of.orders)]))))
                known = any(t.of.parents == of.parents and abs(t.rate - rate) * mode.hop < 0.3 for t in self.overtones)
                if not (known or self._is_taken(rate)) and rate * decays.longest > 8 * np.pi:
                    overtone = fit_overtone(decays, self.parents, of, decays.hop_within(2 * mode.hop, rate), rate)
                    if overtone.explained > _LOCKED:
                        self.add_overtone(overtone)

    def _is_taken(self, rate: float) -> bool:
        for rates in (self.fits[j].rates for j in self.live):
            width = 3 * np.abs(rates.real[len(rates) // 2 :]).min() + 2 * np.pi / self.rest.decays.longest
            if rates.imag.min() - width < rate < rates.imag.max() + width:
                return True
        return False

    def settle(self, simple: bool, most: int = _MOST_SWEEPS) -> None:
        """Sweep until the misses stop falling. `simple` laws have only the usual terms."""
        for _ in range(most):
            before = self._residuals()
            self._sweep(simple)
            if self._residuals() > _SETTLED * before or self.stopped:
                break

    def _sweep(self, simple: bool) -> None:
        for members in sorted(groups(self.exponents(self.live), len(self.rest.decays.noise.least)), key=np.min):
            if not self.stopped:
                self._refit([self.live[k] for k in sorted(members)], simple)
        for k, tone in enumerate(self.overtones):
            self.rest.take(tone, -1.0)
            lead = self.parents[tone.of.lead]
            hop = min(tone.hop, lead.hop) if isinstance(lead, Oscillation) else tone.hop  # to reach its top
            hop = self.rest.decays.hop_within(hop, tone.rate)
            self.overtones[k] = fit_overtone(self.rest.decays, self.parents, tone.of, hop, tone.rate)
            self.rest.take(self.overtones[k])

    def _refit(self, group: list[int], simple: bool) -> None:
        rest = self.rest
        old = [self.fits[j] for j in group]
        if len(old) == 1 and isinstance(old[0], Oscillation):
            self._replace(group[0], old[0], self._with_a_law(group[0], old[0], 1.0, simple), 1.0)
            return
        # Each can have a slight bend that only makes up for another's. From straight laws, such bends do not return.
        exponents = self.exponents(group)
        each = zip(old, exponents, (self.origins[j] for j in group), strict=True)
        starts = [_straight(mode, rate, origin) if simple else mode for mode, rate, origin in each]
        moved, crowdings = fit_together(rest.decays, old, starts, exponents)
        for mode, motion in zip(old, moved, strict=True):
            rest.take(mode, -1.0)
            rest.take(motion)
        for j, motion, crowding in zip(group, moved, crowdings.tolist(), strict=True):
            mode = self.fits[j]
            if isinstance(mode, Oscillation):
                self._replace(j, motion, self._with_a_law(j, motion, crowding, simple), 1.0)
            else:
                new = _moved(mode, motion)
                error = -rest.errors_of(new)[0] * new.exponent.real * crowding**0.5
                self._replace(j, motion, replace(new, error=error), crowding)

    def _with_a_law(
        self, number: int, taken: Oscillation | Adjusted, crowding: float, simple: bool
    ) -> Oscillation | None:
        """None if no law holds any longer."""
        old = self.fits[number]
        assert isinstance(old, Oscillation)
        leads = number == self.live[0]
        decays = self.rest.whole if leads else self.rest.decays
        alone = all(self.strength(j) < UNFREE * self.strength(number) for j in self.live if j != number)
        unfree = np.inf if not leads else UNFREE if alone else COUPLED
        # A free law would follow whatever else is in the frames, and what stronger motion does to the mode.
        rivals = max((self.strain(j) for j in self.live if j != number), default=0.0)
        most = Terms.ALL if self.strain(number) > _RULES * rivals else Terms.POWERS
        most = Terms.USUAL if simple or old.followed <= FOLLOWED else most
        for terms in sorted({most, Terms.USUAL}, reverse=True):
            new = fit_oscillation(decays, old.middle, old.suited_hop(decays), taken, old.law, terms, crowding, unfree)
            if new is not None and is_decay(new) and _is_the_same(new, old):
                return new
        return None

    def _replace(self, number: int, taken: FittedMode | Adjusted, new: FittedMode | None, crowding: float) -> None:
        failed = new is None or not is_decay(new)
        new = self.fits[number] if new is None or failed else new
        if new is not taken:
            self.rest.take(taken, -1.0)
            self.rest.take(new)
        self.lapsed.discard(number)
        if failed:
            error = self.rest.errors_of(new)[0] * crowding**0.5
            new = replace(new, error=-error * new.exponent.real) if isinstance(new, LinearMode) else new
            # A hidden neighbour can spoil any one refit of a true mode, which the signals then still hold.
            held = number in self._confirmed and self.rest.needs(new)
            if not (error < _KNOWN or held):
                self.lapsed.add(number)
        elif isinstance(new, Oscillation):
            self._confirmed.add(number)
        self.fits[number] = new
        self.rest.keep_to(self.fits[self.live[0]])
        self.report(1 - new.explained if isinstance(new, Oscillation) else 0.0)

    def _residuals(self) -> float:
        """The laws' misses over their noise, as a geometric mean."""
        modes = [mode for j in self.live if isinstance(mode := self.fits[j], Oscillation)]
        residuals = [m.frames.precision @ np.abs(m.frames.states - np.exp(m.orbit)) ** 2 / len(m.orbit) for m in modes]
        return float(np.exp(np.log(np.maximum([1.0, *residuals], 1.0)).sum() / max(len(residuals), 1)))


def _is_the_same(new: Oscillation, old: Oscillation) -> bool:
    """A refit can slip by whole turns, or stray to other motion in its band."""
    low = old.rates.imag.min()
    high = old.rates.imag.max()
    margin = high - low + _STRAY * np.abs(old.rates.real).max()
    near = low - margin < new.rates.imag.min() and new.rates.imag.max() < high + margin
    near &= new.rates.real.min() > _STEEPER * old.rates.real.min()
    return bool(near and new.followed > _STILL_FOLLOWED * old.followed)


def _straight(mode: FittedMode, exponent: complex, origin: Family) -> FittedMode:
    """Unless it is plainly bent, as one exponential is not. Its starts are only placeholders."""
    bent = np.abs(mode.rates - exponent).max() > -_SLIGHT * exponent.real and len(origin.parts.exponents) > 1
    if isinstance(mode, LinearMode) or bent:
        return mode
    starts = np.isin(np.arange(len(mode.lengths)), mode.stretches).astype(complex)
    return LinearMode(exponent, mode.shape, starts, mode.lengths, np.ones(len(mode.shape)))


def _moved(old: LinearMode, motion: Adjusted) -> LinearMode:
    starts = old.starts * motion.gains
    top = np.abs(starts).max() + 1e-300
    exponent = old.exponent + motion.change
    return replace(old, exponent=exponent, shape=motion.shape * top, starts=starts / top)


def is_decay(mode: FittedMode) -> bool:
    turning = mode.rates.imag
    typical = np.median(mode.rates)
    if not (0 < turning.max() < min(np.pi, _GLIDE * turning.min()) and 0 < -typical.real < MOST_DAMPED * typical.imag):
        return False
    if isinstance(mode, LinearMode):
        return 0 <= mode.error < -_KNOWN * typical.real and np.exp(typical.real * max(mode.lengths)) < _LEAST_FALL
    first, last = (np.exp(mode.orbit.real[rows]).sum() for rows in (mode.frames.edges[:-1], mode.frames.edges[1:] - 1))
    return bool(last < _LEAST_FALL * first and mode.explained > _COHERENT)
