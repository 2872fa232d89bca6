"""The search for the modes of free decays. A subspace fit proposes them, and each must then hold up as a mode.

What the modes leave is searched again, until nothing clear is left.
"""

import numpy as np

from ..._types import Array
from .exponentials import Exponentials, exponentials_of, overlap
from .families import ALIKE, Family, families_of, likeness
from .law import Terms
from .oscillation import APART, COUPLED, UNFREE, Oscillation, fit_oscillation
from .overtones import Combination, fit_overtone
from .sweeps import FOLLOWED, MOST_DAMPED, FittedMode, Modes, is_decay
from .vetting import CLEAR, WEAK, combination_for, is_clear, is_misfit, is_of_a_tone, is_part_of_a_mode

MOST_MODES = 64
_ROUNDS = 3  # that take all they find
_ONE_BY_ONE = 6  # further rounds, which take one mode each
_TRIALS = (1.0, Terms.USUAL), (1.0, Terms.ALL), (0.3, Terms.ALL)  # lengths of the first mode's filter, and its laws
_LEADS = 3.0  # times the energy of all other proposals
_DRIVEN = 0.05  # of a stretch, that exponentials leave if it is not free; sidebands too weak to fit leave 2%
_BRIEF = 0.04  # the damping ratio from which a frame of two periods is too long to follow a decay
_WHOLE = 0.97  # of its frames, that a law explains if they hold one mode
_SIGNIFICANT = 300.0  # energy over the noise: the decay rate is then known to a sixth
_CHANCE = 12.0  # chi squared, of the few unknowns by which two exponentials exceed a law
_DEPTH = 1e-6  # of the strongest mode's energy: below that lies what the fits themselves leave
_PURE = 0.9  # the share of a mode's energy that has one shape in all the stretches
_FEWEST_CYCLES = 1.5  # in a stretch; fewer cannot be told from drift
_HELD = 1.5  # the signals must hold two thirds of an orbit; a filter can ring at what lies outside its band


class Search:
    def __init__(self, modes: Modes) -> None:
        self._modes = modes
        self._rest = modes.rest
        self._strongest = 0.0  # the energy over the noise of the strongest mode
        self._settled = 0  # the fits from before this round
        self._refused: list[Family] = []  # those that were neither a mode nor an overtone
        self._overtones: list[Family] = []

    @property
    def unclear(self) -> tuple[float, ...]:
        """The frequencies of strong proposals that were refused."""
        return tuple(family.exponent.imag for family in self._refused if family.strength > WEAK * self._strongest)

    @property
    def _full(self) -> bool:
        return self._modes.stopped or len(self._modes.live) >= MOST_MODES

    @property
    def _gained(self) -> bool:
        return max(self._modes.live, default=-1) >= self._settled

    @property
    def _unfree(self) -> float:
        """Only the first mode may leave a stretch out."""
        return np.inf if self._modes.live else COUPLED

    def run(self) -> None:
        modes = self._modes
        rest = self._rest
        singles = rounds = 0
        while rounds < _ROUNDS and not self._full:
            self._settled = len(modes.fits)
            rest.hold(None)
            sums, left = self._exponentials()
            families = self._proposals(sums)
            # A wide glide is no short sum of exponentials. Clipping makes harmonics, which go only with their cause.
            poor = left > UNFREE or rest.masked
            single = singles < _ONE_BY_ONE and (poor or self._is_led(families)) and self._take_alone(families, poor)
            if single:
                singles += 1
            else:
                self._take(families, sums)
                rounds += 1
            if self._gained:
                modes.settle(simple=not single, most=4 if rest.masked else 1)
                self._demote()
                rest.measure_noise()
            if not (single or self._gained):
                break
        if modes.tones:  # what a simple law leaves could pass for a sideband
            modes.settle(simple=False, most=1)
            modes.add_sidebands()
        modes.settle(simple=False)
        while self._demote():
            modes.settle(simple=False, most=1)
        rest.hold(None)

    def _exponentials(self) -> tuple[Exponentials, float]:
        """Those of the rest, and the share of it that they leave.

        At first, stretches that they explain far worse than the others are set aside as not free.
        """
        modes = self._modes
        rest = self._rest
        # A clipped sample is a fair guess at first, and none once a mode is taken from it.
        signals = rest.decays.measured() if modes.fits or rest.unfree else rest.decays.signals
        signals = [x - x[:, x.shape[1] // 2 :].mean(1, keepdims=True) for x in signals]
        # The modes' own exponents take part, to give back what they took up of any mode that they overlap.
        known = modes.exponents(modes.live)
        sums, shares = exponentials_of(signals, known, rest.decays.noise, 1.5 * MOST_DAMPED)
        unfree = shares > max(_DRIVEN, APART * np.quantile(shares, 0.5, method="lower"))
        if modes.fits or rest.unfree or rest.masked or not unfree.any():
            return sums.only(~np.isin(sums.exponents, known)), float(shares.max())
        rest.set_aside(np.flatnonzero(unfree).tolist())
        return self._exponentials()

    def _proposals(self, sums: Exponentials) -> list[Family]:
        """Strongest first. If they are too many, the fast and faint ones go."""
        families = [family for family in families_of(sums, self._rest.decays.noise) if self._is_new(family)]
        strengths = list(map(self._modes.strength, self._modes.live)) or [family.strength for family in families]
        self._strongest = max(strengths, default=0.0)
        slow = sorted(families, key=lambda family: -family.strain)[: 2 * MOST_MODES]
        return [family for family in families if family in slow and family.strength > _DEPTH * self._strongest]

    def _is_new(self, family: Family) -> bool:
        cycles = min(family.middle, np.pi - family.middle) * self._rest.decays.longest / (2 * np.pi)
        if family.strength < _SIGNIFICANT or cycles < _FEWEST_CYCLES:
            return False
        for other in (*self._refused, *self._overtones):
            near = abs(family.exponent - other.exponent) < min(family.width, other.width) / 8
            if near and likeness(family.shape, other.shape, family.noise) > ALIKE:
                return False
        return not is_part_of_a_mode(self._modes, family, self._settled)

    def _is_led(self, families: list[Family]) -> bool:
        """Whether the first of all proposals outweighs the others, and overlaps none of another shape.

        It is then worth a law of its own, because a few swings give only rough exponentials.
        """
        if self._modes.fits or not families or families[0].has_a_guest:
            return False
        first, *others = families
        crowded = any(
            overlap(first.rates, other.rates).max() > WEAK and likeness(first.shape, other.shape, first.noise) < ALIKE
            for other in others
        )
        return not crowded and first.strength > _LEADS * sum(other.strength for other in others)

    def _take_alone(self, families: list[Family], poor: bool) -> bool:
        """The strongest that the signals hold, if one law follows it with nothing else taken out.

        Unless the exponentials are `poor`, the law must bend and explain more than they do. They may be two modes.
        """
        rest = self._rest
        family = next((family for family in families if rest.relief(family) > 0), None)
        if family is None or family.strength < WEAK**2 * self._strongest:
            return False
        first = not self._modes.live
        trials = []
        decays = rest.decays.until(family.life)
        for share, terms in _TRIALS if first else _TRIALS[:1]:
            hop = family.hop_in(rest.decays, share)
            mode = fit_oscillation(decays, family.middle, hop, terms=terms, unfree=self._unfree)
            if mode is not None and is_decay(mode) and family.meets(mode.rates, mode.shape):
                trials.append(mode)
                if mode.followed > FOLLOWED and rest.relief(mode) > _WHOLE * rest.relief(family):
                    break
        best = max(trials, key=rest.relief, default=None)
        if best is None or not (rest.masked or _is_sound(best)) or rest.relief(best, _HELD) < 0:
            return False
        better = best.bent and rest.relief(best, rival=family) > rest.relief(family)
        return (poor or better) and self._admit(best, family)

    def _take(self, families: list[Family], sums: Exponentials) -> None:
        """Each is fitted with all the other exponentials out of its way. Those that are no mode's then stay out."""
        modes = self._modes
        rest = self._rest
        overtones = len(self._overtones)
        sums = self._taken_out(sums)
        late = bool(modes.live)
        replaced = [part for family in families if family.exponent in sums.exponents for part in self._resolve(family)]
        rest.take(sums.only(~_among(sums, replaced)), -1.0)
        while unclear := [j for j in modes.live if j >= self._settled and not is_clear(modes, j, late)]:
            for j in unclear:
                self._refuse(j)
        own = [*(modes.origins[j] for j in modes.live if j >= self._settled), *self._overtones[overtones:]]
        foreign = [
            family
            for family in families_of(sums.only(~_among(sums, own)), rest.decays.noise)
            if not (is_misfit(modes, family) or is_part_of_a_mode(modes, family, self._settled))
        ]
        rest.hold(sums.only(_among(sums, foreign)))

    def _taken_out(self, sums: Exponentials) -> Exponentials:
        """All but the families that only cancelled exponentials which are not among these."""
        rest = self._rest
        kept = []
        rest.take(sums)
        for family in families_of(sums, rest.decays.noise):
            if rest.needs(family):
                kept.append(family)
            else:
                rest.take(family, -1.0)
        return sums.only(_among(sums, kept))

    def _resolve(self, family: Family) -> list[Family]:
        """A family that is out of the rest, as one mode or else as several. Returns the parts that they replace."""
        if self._full or not self._is_new(family):
            return []
        modes = self._modes
        rest = self._rest
        divisible = len(family.parts.exponents) > 1
        if rest.errors_of(family.linear)[1] < CLEAR:
            rest.take(family, -1.0)
            pure = family.purity > _PURE
            # The harmonic of a glide is a ladder too, whose rungs follow nothing on their own.
            if pure and divisible and (combination := combination_for(modes, family, modes.live)) is not None:
                self._add_overtone(combination, family, family)
                return [family]
            # Two modes with one exponent mix their shapes differently in each hit. The second waits for a round.
            double = not divisible and family.strength > WEAK * self._strongest and family.purity > 1 / 2
            mode = self._first_fit(family) if pure or double else None
            divisible &= not self._is_all_of(mode, family)
            if not divisible and self._admit(mode, family):
                return [family]
            rest.take(family)
        return [part for half in family.halves() for part in self._resolve(half)] if divisible else []

    def _first_fit(self, family: Family) -> FittedMode:
        """With a law if that can be fitted, and else as its strongest exponential."""
        rest = self._rest
        own = family.exponent
        decays = rest.decays.until(family.life)
        hop = family.hop_in(rest.decays)
        law = fit_oscillation(decays, family.middle, hop, unfree=self._unfree)
        # A wide filter may have caught something else.
        if law is None or not is_decay(law) or not family.holds(law.rates, law.shape):
            return family.linear
        if -own.real < _BRIEF * own.imag:
            return law
        # Frames lose the start of a brief mode, which only a bend can make up for.
        return law if law.bent and rest.relief(law) > rest.relief(family.linear) else family.linear

    def _is_all_of(self, mode: FittedMode | None, family: Family) -> bool:
        """A law can also bend to follow a beat or a faint neighbour, but then explains less than exponentials do."""
        if mode is None or not _is_sound(mode) or is_part_of_a_mode(self._modes, family.slowest, self._settled):
            return False
        if not family.peers.any():
            return True
        whole = self._rest.relief(family)
        slight = family.has_a_guest and np.abs(mode.rates - family.exponent).max() < -family.exponent.real / 2
        return whole - self._rest.relief(mode, rival=family) < _CHANCE + (0.0 if slight else (1 - _WHOLE) * whole)

    def _admit(self, mode: FittedMode | None, family: Family) -> bool:
        """Take it out as a mode or as an overtone, if it is one."""
        modes = self._modes
        if mode is not None and not is_of_a_tone(modes, mode):
            if (combination := combination_for(modes, mode, modes.live)) is not None:
                self._add_overtone(combination, mode, family)
                return True
            if is_decay(mode):
                modes.add(mode, family)
                return True
        self._refused.append(family)
        return False

    def _refuse(self, number: int) -> None:
        self._modes.remove(number)
        self._refused.append(self._modes.origins[number])

    def _demote(self) -> bool:
        """Once refitted, a mode may turn out to follow the others, or to be nothing. Returns whether any did."""
        modes = self._modes
        before = list(self._modes.live)
        for j in before[::-1]:
            combination = combination_for(modes, modes.fits[j], [k for k in modes.live if k != j])
            if combination is not None:
                modes.remove(j)
                self._add_overtone(combination, modes.fits[j], modes.origins[j])
            elif j in modes.lapsed:
                # Of two that crowd each other, one may do alone.
                gone = modes.exponents([k for k in before if k not in modes.live])
                if not (overlap(modes.exponents([j]), gone) > 1 / 2).any():
                    self._refuse(j)
        return len(modes.live) < len(before)

    def _add_overtone(self, combination: Combination, mode: FittedMode | Family, family: Family) -> None:
        self._overtones.append(family)
        modes = self._modes
        decays = self._rest.decays
        modes.add_overtone(fit_overtone(decays, modes.parents, combination, family.hop_in(decays), mode.middle))


def _is_sound(mode: FittedMode) -> bool:
    return isinstance(mode, Oscillation) and mode.followed > FOLLOWED and mode.explained > _WHOLE


def _among(sums: Exponentials, families: list[Family]) -> Array:
    return np.isin(sums.exponents, np.concatenate([[], *(family.parts.exponents for family in families)]))
