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
# A mode's largest damping ratio: its second swing is then exp(-2 pi 0.2), about a quarter, of the first
MOST_DAMPED = 0.2
_MOST_SWEEPS = 4  # in one call of `settle`. Budget.
_SETTLED = 0.8  # sweeps end when the residuals fall by less than this factor. Empirical (plates).
FOLLOWED = 0.85  # the share of its frames that an orbit follows if it is right. Empirical (decays).
# A refit's followed share over the earlier one, below which it has slipped by whole turns. Empirical (decays).
_STILL_FOLLOWED = 0.7
# Decay rates by which a refit may widen the frequencies beyond their own range. Empirical (decays).
_MOST_WIDENING = 2.0
# Factor by which a refit may raise the fastest decay rate, as friction does when a mass stops. Empirical (decays).
_MOST_STEEPENING = 6.0
# Times any other mode's strain, from which a mode bends its own law far more than they do. Empirical (decays, plates).
_DOMINANT_STRAIN = 5.0
# Change of a law, as a share of its decay rate, up to which a refit starts from a constant law. Empirical (plates).
_SLIGHT_BEND = 0.2
_SIDEBAND_TONES = 2  # the first tones, whose sidebands are tried. Budget.
_SIDEBAND_ENERGY = 0.01  # share of a mode's energy from which a tone may give it sidebands. Empirical (decays).
# Share of its frames' energy that a sideband must explain, with its neighbours still in them. Empirical (decays).
_SIDEBAND_SHARE = 0.3
# Difference of frequency, in radians a hop, below which two sidebands are one. Empirical (decays).
_SAME_SIDEBAND = 0.3
# Radians, or four cycles, that a sideband must turn in the longest stretch. Empirical (decays).
_LEAST_SIDEBAND_PHASE = 8 * np.pi
_SIDEBAND_HOPS = 2  # a sideband's hop over its mode's. Empirical (decays).
# Decay rates on either side of a mode's frequencies, within which no sideband is fitted. Empirical (decays).
_MODE_BAND = 3
# Share of its frames' energy that a mode's orbit must explain; noise in a band gives less. Empirical (decays, plates).
_COHERENT = 0.8
# A mode's highest frequency over its lowest; a pendulum from 170 degrees has 2.4. Empirical (decays).
_MOST_FREQUENCY_RATIO = 3.0
_LEAST_FALL = 0.96  # a mode's last radius over its first must be below this. Empirical (decays).
# A linear mode's largest standard error over its decay rate, with which it surely decays. Empirical (plates).
_MOST_ERROR = 0.3


class Modes:
    """The modes and overtones found so far.

    `live` indexes the `fits` that still count as modes. Only those and the overtones are subtracted from `rest`.
    """

    def __init__(self, rest: Remainder, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> None:
        self.rest = rest
        self.tones = list(tones)
        self._notify = notify
        self.fits: list[FittedMode] = []
        self.origins: list[Family] = []  # the proposal of each
        self.live: list[int] = []
        self.overtones: list[Overtone] = []
        self.lapsed: set[int] = set()  # fits whose last refit failed, which may be only other modes' residuals
        self._confirmed: set[int] = set()  # fits that have been refitted with all the others subtracted
        self.stopped = False

    @property
    def parents(self) -> list[Parent]:
        return [*self.tones, *self.fits]

    def strength(self, number: int) -> float:
        """The mode's energy over the noise as it is known now, comparable with `Family.strength`."""
        mode = self.fits[number]
        return float(mode.energy @ (1 / self.rest.decays.noise(mode.middle)))

    def strain(self, number: int) -> float:
        return self.strength(number) / self.fits[number].middle ** 2

    def exponents(self, numbers: Sequence[int]) -> Array:
        """A typical exponent of each of these modes."""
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
        """Fit the tones' sidebands on the first mode.

        On a short-lived mode they lie within its peak, so the search takes them for a part of it.
        """
        decays = self.rest.decays
        for j, (k, tone) in product(self.live[:1], enumerate(self.tones[:_SIDEBAND_TONES])):
            mode = self.fits[j]
            noise = decays.noise(tone.rate)
            if (tone.energy / noise).sum() < _SIDEBAND_ENERGY * (mode.energy / noise).sum():
                continue
            for of in sidebands(k, len(self.tones) + j):
                rate = abs(np.angle(np.exp(1j * np.dot(of.orders, (tone.rate, mode.middle)[: len(of.orders)]))))
                known = any(
                    t.of.parents == of.parents and abs(t.rate - rate) * mode.hop < _SAME_SIDEBAND
                    for t in self.overtones
                )
                if not (known or self._is_taken(rate)) and rate * decays.longest > _LEAST_SIDEBAND_PHASE:
                    hop = decays.hop_within(_SIDEBAND_HOPS * mode.hop, rate)
                    overtone = fit_overtone(decays, self.parents, of, hop, rate)
                    if overtone.explained > _SIDEBAND_SHARE:
                        self.add_overtone(overtone)

    def _is_taken(self, rate: float) -> bool:
        for rates in (self.fits[j].rates for j in self.live):
            width = _MODE_BAND * np.abs(rates.real[len(rates) // 2 :]).min() + 2 * np.pi / self.rest.decays.longest
            if rates.imag.min() - width < rate < rates.imag.max() + width:
                return True
        return False

    def settle(self, simple: bool, most: int = _MOST_SWEEPS) -> None:
        """Sweep until the residuals stop falling. `simple` laws have only the usual terms."""
        for _ in range(most):
            before = self._mean_misfit()
            self._sweep(simple)
            if self._mean_misfit() > _SETTLED * before or self.stopped:
                break

    def _sweep(self, simple: bool) -> None:
        for members in sorted(groups(self.exponents(self.live), len(self.rest.decays.noise.least)), key=np.min):
            if not self.stopped:
                self._refit([self.live[k] for k in sorted(members)], simple)
        for k, tone in enumerate(self.overtones):
            self.rest.take(tone, -1.0)
            lead = self.parents[tone.of.lead]
            hop = min(tone.hop, lead.hop) if isinstance(lead, Oscillation) else tone.hop  # to reach its peak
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
        moved, variance_inflations = fit_together(rest.decays, old, starts, exponents)
        if not all(np.isfinite(motion.gains).all() for motion in moved):  # a step has made a mode grow and overflow
            return
        for mode, motion in zip(old, moved, strict=True):
            rest.take(mode, -1.0)
            rest.take(motion)
        for j, motion, variance_inflation in zip(group, moved, variance_inflations.tolist(), strict=True):
            mode = self.fits[j]
            if isinstance(mode, Oscillation):
                self._replace(j, motion, self._with_a_law(j, motion, variance_inflation, simple), 1.0)
            else:
                new = _moved(mode, motion)
                error = -rest.errors_of(new)[0] * new.exponent.real * variance_inflation**0.5
                self._replace(j, motion, replace(new, error=error), variance_inflation)

    def _with_a_law(
        self, number: int, taken: Oscillation | Adjusted, variance_inflation: float, simple: bool
    ) -> Oscillation | None:
        """Refit a mode's law, with its motion `taken` already subtracted. Return None if no law holds any longer."""
        old = self.fits[number]
        assert isinstance(old, Oscillation)
        leads = number == self.live[0]
        decays = self.rest.whole if leads else self.rest.decays
        alone = all(self.strength(j) < UNFREE * self.strength(number) for j in self.live if j != number)
        unfree = np.inf
        if leads:
            unfree = UNFREE if alone else COUPLED
        # A flexible law would follow whatever else is in the frames, and what stronger motion does to the mode.
        rivals = max((self.strain(j) for j in self.live if j != number), default=0.0)
        most = Terms.ALL if self.strain(number) > _DOMINANT_STRAIN * rivals else Terms.POWERS
        if simple or old.followed <= FOLLOWED:
            most = Terms.USUAL
        for terms in sorted({most, Terms.USUAL}, reverse=True):
            new = fit_oscillation(
                decays, old.middle, old.suited_hop(decays), taken, old.law, terms, variance_inflation, unfree
            )
            if new is not None and is_decay(new) and _is_the_same(new, old):
                return new
        return None

    def _replace(
        self, number: int, taken: FittedMode | Adjusted, new: FittedMode | None, variance_inflation: float
    ) -> None:
        failed = new is None or not is_decay(new)
        new = self.fits[number] if new is None or failed else new
        if new is not taken:
            self.rest.take(taken, -1.0)
            self.rest.take(new)
        self.lapsed.discard(number)
        if failed:
            error = self.rest.errors_of(new)[0] * variance_inflation**0.5
            new = replace(new, error=-error * new.exponent.real) if isinstance(new, LinearMode) else new
            # A hidden neighbour can spoil any one refit of a true mode, which the signals then still hold.
            held = number in self._confirmed and self.rest.needs(new)
            if not (error < _MOST_ERROR or held):
                self.lapsed.add(number)
        elif isinstance(new, Oscillation):
            self._confirmed.add(number)
        self.fits[number] = new
        self.rest.keep_to(self.fits[self.live[0]])
        self.report(1 - new.explained if isinstance(new, Oscillation) else 0.0)

    def _mean_misfit(self) -> float:
        """The geometric mean, over the laws, of their mean square residuals over the noise."""
        fits = [self.fits[j] for j in self.live]
        modes = [mode for mode in fits if isinstance(mode, Oscillation)]
        residuals = [m.frames.precision @ np.abs(m.frames.states - np.exp(m.orbit)) ** 2 / len(m.orbit) for m in modes]
        return float(np.exp(np.log(np.maximum([1.0, *residuals], 1.0)).sum() / max(len(residuals), 1)))


def _is_the_same(new: Oscillation, old: Oscillation) -> bool:
    """Whether a refit is still the same mode. It can slip by whole turns, or stray to other motion in its band."""
    low = old.rates.imag.min()
    high = old.rates.imag.max()
    margin = high - low + _MOST_WIDENING * np.abs(old.rates.real).max()
    near = low - margin < new.rates.imag.min() and new.rates.imag.max() < high + margin
    near &= new.rates.real.min() > _MOST_STEEPENING * old.rates.real.min()
    return bool(near and new.followed > _STILL_FOLLOWED * old.followed)


def _straight(mode: FittedMode, exponent: complex, origin: Family) -> FittedMode:
    """The mode as a linear one with placeholder starts, or unchanged if its law is clearly bent.

    A mode that was proposed as a single exponential never counts as clearly bent.
    """
    bent = np.abs(mode.rates - exponent).max() > -_SLIGHT_BEND * exponent.real and len(origin.parts.exponents) > 1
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
    if not (
        0 < turning.max() < min(np.pi, _MOST_FREQUENCY_RATIO * turning.min())
        and 0 < -typical.real < MOST_DAMPED * typical.imag
    ):
        return False
    if isinstance(mode, LinearMode):
        return 0 <= mode.error < -_MOST_ERROR * typical.real and np.exp(typical.real * max(mode.lengths)) < _LEAST_FALL
    first, last = (np.exp(mode.orbit.real[rows]).sum() for rows in (mode.frames.edges[:-1], mode.frames.edges[1:] - 1))
    return bool(last < _LEAST_FALL * first and mode.explained > _COHERENT)
