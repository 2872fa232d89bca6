"""Finding the modes of free decays. A subspace fit proposes them, and each must then hold up as a mode.

What the modes leave is searched again, until nothing clear is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._records.frames import OVERLAP
from ..._types import Array
from .exponentials import Exponentials, exponentials_of, overlap
from .families import ALIKE, LADDER, RUNG, Family, families_of, likeness
from .motion import LinearMode
from .oscillation import APART, UNFREE, Decays, Oscillation, fit_oscillation
from .overtones import Combination, Overtone, find_combination, fit_overtone, follows, sidebands
from .remainder import Remainder
from .sweeps import FOLLOWED, MOST_DAMPED, FittedMode, Modes, is_decay

MOST_MODES = 64
_ROUNDS = 3  # that take all they find
_ONE_BY_ONE = 6  # further rounds, which take one mode each
_TRIALS = (
    (1.0, True),
    (1.0, False),
    (0.3, False),
)  # of the first mode: the filter's length, and whether the law is simple
_MOST_PARENTS = 8  # the strongest modes, whose combinations are tried
_STRONG = 0.01  # of the strongest one's energy
_MIXED = 0.1  # of their energy, up to which motion in the shapes of two overlapping modes is only theirs
_BRIEF = 0.04  # the damping ratio from which a frame of two periods is too long to follow a decay
_WHOLE = 0.97  # of its frames, that a law explains if they hold one mode
_CLEAR = 0.2  # of its decay rate: the standard error that the floor round a mode may cause
_SHADE = 0.15  # of its frequency, within which a mode that is not quite followed leaves sidebands
_SURE = 0.05  # of its decay rate: the standard error that a weak mode there must stay below
_SIGNIFICANT = 300.0  # energy over the noise: the decay rate is then known to a sixth
_CHANCE = 12.0  # chi squared, of the few unknowns by which two exponentials exceed a law
_DEPTH = 1e-7  # of the strongest mode's energy: below that lies what the fits themselves leave
_PURE = 0.9  # the share of a mode's energy that has one shape in all the stretches
_FEWEST_CYCLES = 1.5  # in a stretch; fewer cannot be told from drift
_WIDTHS = 1.8  # a first filter's length over the inverse of its band's width, which passes a gliding frequency
_HELD = 1.5  # the signals must hold two thirds of an orbit; a filter can ring at what lies outside its band
_LOCKED = 0.3  # the share of its frames that a sideband explains, with its neighbours still in them


@dataclass(frozen=True, eq=False)
class SteadyTone:
    """A tone as a parent of overtones. `phases` holds its phase at the start of each stretch."""

    rate: float
    phases: Array
    energy: Array

    bent = True  # as a parent: what mixes with a tone is shown by its sharp frequency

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
    modes: tuple[FittedMode, ...]
    genuine: tuple[int, ...]  # those of them that are the structure's own
    overtones: tuple[Overtone, ...]
    rest: Decays
    unclear: tuple[float, ...] = ()  # the frequencies of strong peaks that are neither
    exhausted: bool = False  # whether the search ended at its limit, with peaks left
    set_aside: tuple[int, ...] = ()  # stretches that no sum of decays explains

    @property
    def unfree(self) -> set[int]:
        """The stretches that follow no law which the others share."""
        return {*self.set_aside, *self.strongest.unfree}

    @property
    def strongest(self) -> FittedMode:
        return self.modes[self.genuine[0]]


def separate(decays: Decays, tones: Sequence[SteadyTone], notify: Callable[[float], bool]) -> Separation:
    """`notify` hears each fit's unexplained share, and returns True to stop."""
    with np.errstate(all="ignore"):  # the orbit fitted to a peak that is no mode may run away, and is then refused
        search = _Search(Modes(Remainder(decays), tones, notify))
        search.run()
    modes = search.modes
    unclear = [family.exponent.imag for family in search.refused if family.strength > _STRONG * search.strongest]
    found = tuple(modes.fits), tuple(modes.live), tuple(modes.overtones)
    return Separation(
        tuple(tones), *found, modes.rest.decays, tuple(unclear), len(modes.live) >= MOST_MODES, modes.rest.unfree
    )


def _is_sound(mode: FittedMode | None) -> bool:
    return isinstance(mode, Oscillation) and mode.followed > FOLLOWED and mode.explained > _WHOLE


class _Search:
    def __init__(self, modes: Modes) -> None:
        self.modes, self._rest = modes, modes.rest
        self.refused: list[Family] = []  # those that were neither a mode nor an overtone
        self.strongest = 0.0
        self._settled = 0  # the fits from before this round
        self._families: list[Family] = []  # of each fit
        self._overtones: list[Family] = []  # of the overtones that were proposed
        self._passed: list[Family] = []  # those that were no mode

    @property
    def _full(self) -> bool:
        return self.modes.stopped or len(self.modes.live) >= MOST_MODES

    def run(self) -> None:
        modes, rest = self.modes, self._rest
        singles = rounds = 0
        while rounds < _ROUNDS and not self._full:
            self._settled = len(modes.fits)
            rest.hold(None)
            sums, left = self._exponentials(modes.exponents(modes.live))
            families = self._proposals(sums)
            # A wide glide is no short sum of exponentials. Clipping makes harmonics, which go only with their cause.
            single = singles < _ONE_BY_ONE and (left > UNFREE or rest.masked) and self._take_alone(families)
            if not single:
                self._take(families, sums)
            singles, rounds = singles + single, rounds + (not single)
            if max(modes.live, default=-1) >= self._settled:
                modes.settle(simple=not single, most=4 if rest.masked else 1)
                self._demote()
                rest.measure_noise()
            if not single and max(modes.live, default=-1) < self._settled:
                break
        self._add_sidebands()
        modes.settle(simple=False)
        while self._demote():
            modes.settle(simple=False, most=1)
        rest.hold(None)

    def _proposals(self, sums: Exponentials) -> list[Family]:
        """Strongest first. If they are too many, the fast and faint ones go."""
        families = [family for family in families_of(sums, self._rest.decays.noise) if self._is_new(family)]
        self.strongest = self.strongest or max((family.strength for family in families), default=0.0)
        slow = sorted(families, key=lambda family: -family.strain)[: 2 * MOST_MODES]
        return [family for family in families if family in slow and family.strength > _DEPTH * self.strongest]

    def _take_alone(self, families: list[Family]) -> bool:
        """The strongest that the signals hold, if one law follows it with nothing else taken out."""
        rest = self._rest
        family = next((family for family in families if rest.relief(family) > 0), None)
        if family is None or family.strength < _STRONG**2 * self.strongest:
            return False
        first = not self.modes.live
        trials, decays = [], rest.decays.until(family.life)
        for share, simple in _TRIALS if first else _TRIALS[:1]:
            mode = fit_oscillation(decays, family.middle, self._hop_for(family, share), simple=simple, leads=first)
            if mode is not None and is_decay(mode) and family.meets(mode.rates, mode.shape):
                trials.append(mode)
                if mode.followed > FOLLOWED and rest.relief(mode) > _WHOLE * rest.relief(family):
                    break
        best = max(trials, key=rest.relief, default=None)
        if best is None or not (rest.masked or _is_sound(best)) or rest.relief(best, _HELD) < 0:
            return False
        return self._admit(best, family)

    def _take(self, families: list[Family], sums: Exponentials) -> None:
        """Each is fitted with all the other exponentials out of its way. Those that are no mode's then stay out."""
        modes, rest, overtones = self.modes, self._rest, len(self._overtones)
        sums = self._held(sums)
        families = [family for family in families if family.exponent in sums.exponents]
        taken = [exponent for family in families for exponent in self._resolve(family)]
        rest.take(sums.only(~np.isin(sums.exponents, taken)), -1.0)
        while unclear := [j for j in modes.live if j >= self._settled and not self._is_clear(j)]:
            for j in unclear:
                self._refuse(j)
        own = [self._families[j].parts.exponents for j in modes.live if j >= self._settled]
        own += [family.parts.exponents for family in self._overtones[overtones:]]
        left = families_of(sums.only(~np.isin(sums.exponents, np.concatenate([[], *own]))), rest.decays.noise)
        foreign = [family.parts.exponents for family in left if self._is_foreign(family)]
        rest.hold(sums.only(np.isin(sums.exponents, np.concatenate([[], *foreign]))))

    def _held(self, sums: Exponentials) -> Exponentials:
        """Take them out, but for families that only cancelled others which were left aside."""
        rest, kept = self._rest, []
        rest.take(sums)
        for family in families_of(sums, rest.decays.noise):
            if rest.needs(family):
                kept += family.parts.exponents.tolist()
            else:
                rest.take(family, -1.0)
        return sums.only(np.isin(sums.exponents, kept))

    def _exponentials(self, known: Array) -> tuple[Exponentials, float]:
        """With the share of the motion that they leave.

        The `known` exponents take part, to give back what their modes took up of any that they overlap.
        At first, stretches that exponentials explain far worse than the others are set aside as not free.
        """
        rest, noise = self._rest, self._rest.decays.noise
        # A clipped sample is a fair guess at first, and none once a mode is taken from it.
        signals = rest.decays.measured() if self.modes.fits or rest.unfree else rest.decays.signals
        signals = [x - x[:, x.shape[1] // 2 :].mean(1, keepdims=True) for x in signals]
        sums, shares = exponentials_of(signals, known, noise, 1.5 * MOST_DAMPED)
        unfree = shares > max(UNFREE, APART * np.quantile(shares, 0.5, method="lower"))
        if self.modes.fits or rest.unfree or rest.masked or not unfree.any():
            return sums.only(~np.isin(sums.exponents, known)), float(shares.max())
        rest.set_aside(np.flatnonzero(unfree).tolist())
        return self._exponentials(known)

    def _resolve(self, family: Family) -> list[complex]:
        """The family, which is out of the rest, as one mode or else as several. Returns the exponents now replaced."""
        if self._full or not self._is_new(family):
            return []
        outcome = None
        if self._rest.errors_of(family.linear)[1] < _CLEAR:  # else it is not worth a law
            self._rest.take(family.parts, -1.0)
            if outcome := self._consider(family, divisible=len(family.parts.exponents) > 1):
                return family.parts.exponents.tolist()
            self._rest.take(family.parts)
        elif len(family.parts.exponents) == 1:
            self.refused.append(family)
            return []
        return [e for half in family.halves() for e in self._resolve(half)] if outcome is None else []

    def _is_new(self, family: Family) -> bool:
        """A fit leaves a little of its own mode, and that is no further mode."""
        cycles = min(family.middle, np.pi - family.middle) * self._rest.decays.longest / (2 * np.pi)
        if family.strength < _SIGNIFICANT or cycles < _FEWEST_CYCLES:
            return False
        for other in self._passed:
            near = abs(family.exponent - other.exponent) < min(family.width, other.width) / 8
            if near and likeness(family.shape, other.shape, family.noise) > ALIKE:
                return False
        return not self._is_part_of_a_mode(family)

    def _is_part_of_a_mode(self, family: Family) -> bool:
        """A glide is a ladder of exponentials. Nonlinearity also changes shapes, and mixes those that overlap."""
        own, fits, near = family.exponent, self.modes.fits, []
        for j in self.modes.live:
            rates, glide = fits[j].rates, np.ptp(fits[j].rates.imag)
            slowest, fastest = np.abs(rates.real[len(rates) // 2 :]).min(), np.abs(rates.real).max()
            gap = max(rates.imag.min() - own.imag, own.imag - rates.imag.max()) - 2 * np.pi / self._rest.decays.longest
            weak, on_ladder = (
                family.strength < _STRONG * self._families[j].strength,
                -own.real < LADDER * fastest + glide,
            )
            if gap > 3 * slowest - own.real + glide / 2 or not (weak or on_ladder) or -own.real * LADDER < slowest:
                continue
            # Two that were proposed together, and that no one law explains, are two modes unless one glides.
            sibling = j >= self._settled and not weak and glide < slowest
            if -own.real < RUNG * slowest and not self._nonlinear:
                continue  # a linear mode leaves nothing behind
            if likeness(family.shape, fits[j].shape, family.noise) > ALIKE and not sibling:
                return True
            if weak and follows(family, fits[j], fits[self.modes.live[0]]):
                return True
            near += [j] * bool(on_ladder)
        if not 1 < len(near) < len(family.noise) - 1:
            return False
        span = np.linalg.qr(np.transpose([fits[j].shape / np.sqrt(family.noise) for j in near]))[0]
        within = np.linalg.norm(span.conj().T @ family.direction) ** 2 > (1 + ALIKE) / 2
        return bool(within and family.strength < _MIXED * max(self._families[j].strength for j in near))

    def _shading(self, family: Family) -> list[int]:
        """The stronger modes of its shape, near enough for their misfit to reach it."""
        fits = self.modes.fits
        return [
            j
            for j in self.modes.live
            if self._families[j].strength > family.strength
            and abs(family.middle / fits[j].middle - 1) < _SHADE
            and likeness(family.shape, fits[j].shape, family.noise) > ALIKE
        ]

    def _is_foreign(self, family: Family) -> bool:
        """Whether it is no misfit of a law, which a later law must be free to take up."""
        bent = [self._families[j].strength for j in self._shading(family) if self.modes.fits[j].bent]
        return family.strength > _STRONG * max(bent, default=0.0) and not self._is_part_of_a_mode(family)

    def _is_clear(self, number: int) -> bool:
        """Among hundreds of modes, exponentials fit anything. So they do in what a far stronger mode leaves."""
        modes, own = self.modes, self._families[number]
        stronger = self._shading(own)
        # A mode under far more strain moves the others' frequencies at most as it moves its own, which can split a peak.
        moving = [modes.fits[j].rates.imag for j in modes.live if _MIXED * self._families[j].strain > own.strain]
        glide = max((np.ptp(rates) / rates.mean() for rates in moving), default=0.0)
        if any(abs(own.middle / modes.fits[j].middle - 1) < glide for j in stronger):
            return False
        near, floor = self._rest.errors_of(modes.fits[number])
        shaded = any(own.strength < _STRONG * self._families[j].strength for j in stronger)
        return floor < _CLEAR and not (shaded and near > _SURE)

    def _consider(self, family: Family, divisible: bool = False) -> bool | None:
        """Take it out as a mode or as an overtone, if it is one. None if it is `divisible`, and no one mode."""
        pure = family.purity > _PURE
        if pure and (combination := self._combination_for(family, self.modes.live)) is not None:
            self._add_overtone(combination, family, family)
            return True
        # Two modes with one exponent mix their shapes, differently in each hit. The second is left for the next round.
        double = not divisible and family.strength > _STRONG * self.strongest and family.purity > 1 / 2
        mode = self._first_fit(family) if pure or double else None
        if divisible and (not _is_sound(mode) or family.has_a_guest and self._is_worse(mode, family)):
            return None
        return self._admit(mode, family)

    def _is_worse(self, mode: FittedMode | None, family: Family) -> bool:
        """Whether a law that hardly bends explains the signals less well than the exponentials do, beyond chance."""
        if mode is None or np.abs(mode.rates - family.exponent).max() > -family.exponent.real / 2:
            return False
        return self._rest.relief(family) - self._rest.relief(mode) > _CHANCE

    @property
    def _nonlinear(self) -> bool:
        return any(self.modes.fits[j].bent for j in self.modes.live)

    def _admit(self, mode: FittedMode | None, family: Family) -> bool:
        if mode is not None and self._is_of_a_tone(mode):
            self._passed.append(family)
            return False
        if mode is not None and (combination := self._combination_for(mode, self.modes.live)) is not None:
            self._add_overtone(combination, mode, family)
            return True
        if mode is not None and is_decay(mode):
            self._families.append(family)
            self.modes.add(mode)
            return True
        self._passed.append(family)
        self.refused.append(family)
        return False

    def _add_sidebands(self) -> None:
        """A tone's sidebands on a short-lived mode lie within that mode's skirts, and are taken for a part of it."""
        modes, decays = self.modes, self._rest.decays
        for j, (k, tone) in product(modes.live[:1], enumerate(modes.tones[:2])):
            mode, noise = modes.fits[j], decays.noise(tone.rate)
            if not isinstance(mode, Oscillation) or (tone.energy / noise).sum() < _STRONG * (mode.energy / noise).sum():
                continue
            for of in sidebands(k, len(modes.tones) + j):
                rate = abs(np.angle(np.exp(1j * np.dot(of.orders, (tone.rate, mode.middle)[: len(of.orders)]))))
                known = any(t.of.parents == of.parents and abs(t.rate - rate) * mode.hop < 0.3 for t in modes.overtones)
                if not (known or self._is_taken(rate)) and rate * decays.longest > 8 * np.pi:
                    overtone = fit_overtone(decays, modes.parents, of, decays.hop_within(2 * mode.hop, rate), rate)
                    if overtone.explained > _LOCKED:
                        modes.add_overtone(overtone)

    def _is_taken(self, rate: float) -> bool:
        for rates in (self.modes.fits[j].rates for j in self.modes.live):
            width = 3 * np.abs(rates.real[len(rates) // 2 :]).min() + 2 * np.pi / self._rest.decays.longest
            if rates.imag.min() - width < rate < rates.imag.max() + width:
                return True
        return False

    def _refuse(self, number: int) -> None:
        self.modes.remove(number)
        self._passed.append(self._families[number])
        self.refused.append(self._families[number])

    def _demote(self) -> bool:
        """Once refitted, a mode may turn out to follow the others, or to be nothing. Returns whether any did."""
        modes, before = self.modes, list(self.modes.live)
        for j in modes.live[::-1]:
            combination = self._combination_for(modes.fits[j], [k for k in modes.live if k != j])
            if combination is not None:
                modes.remove(j)
                self._add_overtone(combination, modes.fits[j], self._families[j])
            elif j in modes.lapsed:
                # Of two that crowd each other, one may do alone.
                gone = modes.exponents([k for k in before if k not in modes.live])
                if not (overlap(modes.exponents([j]), gone) > 1 / 2).any():
                    self._refuse(j)
        return len(modes.live) < len(before)

    def _hop_for(self, family: Family, share: float = 1.0) -> int:
        return self._rest.decays.hop_within(share * _WIDTHS * 2 * np.pi / family.width / OVERLAP, family.middle)

    def _first_fit(self, family: Family) -> FittedMode:
        """With a law if that can be fitted, and else as its strongest exponential."""
        own, decays = family.exponent, self._rest.decays.until(family.life)
        law = fit_oscillation(decays, family.middle, self._hop_for(family), leads=not self.modes.live)
        # A wide filter may have caught something else.
        if law is None or not is_decay(law) or not family.holds(law.rates, law.shape):
            return family.linear
        if -own.real < _BRIEF * own.imag:
            return law
        # Frames lose the start of a brief mode, which only a bend can make up for.
        return law if law.bent and self._rest.relief(law) > self._rest.relief(family.linear) else family.linear

    def _is_of_a_tone(self, mode: FittedMode) -> bool:
        """A tone's harmonic swells a little after each hit, which is no decay."""
        longest, tones = self._rest.decays.longest, self.modes.tones
        gaps = [np.angle(np.exp(1j * (n * tone.rate - mode.middle))) for tone in tones for n in range(-9, 10)]
        steady = mode.reach[1] < 3 * mode.reach[0] or -mode.rates.real.min() * longest < 1
        return steady and any(abs(gap) * longest < np.pi for gap in gaps)

    def _combination_for(self, mode: FittedMode | Family, others: Sequence[int]) -> Combination | None:
        count = len(self.modes.tones)
        strongest = sorted(others, key=lambda j: -self._families[j].strain)[:_MOST_PARENTS]
        among = [*range(min(count, 3)), *(count + j for j in sorted(strongest))]
        return find_combination(mode, self.modes.parents, among, count, self._rest.decays.noise(mode.middle))

    def _add_overtone(self, combination: Combination, mode: FittedMode | Family, family: Family) -> None:
        self._passed.append(family)
        self._overtones.append(family)
        decays, parents = self._rest.decays, self.modes.parents
        self.modes.add_overtone(fit_overtone(decays, parents, combination, self._hop_for(family), mode.middle))
