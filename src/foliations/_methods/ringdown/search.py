"""The search for the modes of free decays. A subspace fit proposes them, and each must then pass the tests of a mode.

The residual is searched again, until nothing clear is left.
"""

import numpy as np

from ..._linear.shapes import likeness
from ..._types import Array
from .exponentials import Exponentials, exponentials_of, overlap
from .families import ALIKE, Family, families_of
from .law import Terms
from .oscillation import APART, COUPLED, UNFREE, Oscillation, fit_oscillation
from .overtones import Combination, fit_overtone
from .sweeps import FOLLOWED, MOST_DAMPED, FittedMode, Modes, is_decay
from .vetting import CLEAR, WEAK, combination_for, is_clear, is_misfit, is_of_a_tone, is_part_of_a_mode

MOST_MODES = 64  # modes at which the search ends. Budget.
_MOST_PROPOSALS = 2 * MOST_MODES  # families tried in a round. Budget.
_ROUNDS = 3  # rounds that take all the modes they find. Budget.
_SINGLE_ROUNDS = 6  # further rounds, which take one mode each. Budget.
_MASKED_SWEEPS = 4  # the most sweeps after a round, if samples are clipped or lost. Budget.
# Relative lengths of the first mode's filter, each with the terms of its law. Empirical (decays).
_TRIALS = (1.0, Terms.USUAL), (1.0, Terms.ALL), (0.3, Terms.ALL)
# The largest damping ratio of an exponential in a proposal. Empirical (decays, plates).
_MOST_DAMPED_EXPONENTIAL = 1.5 * MOST_DAMPED
# Times the energy of all other proposals, from which the first is fitted alone. Empirical (decays).
_DOMINANT_ENERGY = 3.0
# Share of a stretch's energy that exponentials leave if it is not free; sidebands too weak to fit leave 2%.
# Empirical (decays).
_DRIVEN = 0.05
# The damping ratio from which a frame of two periods is too long to follow a decay. Empirical (decays, plates).
_BRIEF_DAMPING = 0.04
# Share of its frames' energy that a law explains if they hold one mode. Empirical (decays, plates).
_SINGLE_MODE_SHARE = 0.97
# A proposal's least energy over the noise; its decay rate is then known to a sixth or better.
# Empirical (decays, plates).
_LEAST_STRENGTH = 300.0
# What two exponentials gain over a law by chance, with their few more unknowns. Empirical (plates).
_CHI_SQUARED_MARGIN = 12.0
# Change of a law, as a share of its decay rate, below which a weak peer may be its cause. Empirical (plates).
_SLIGHT_BEND = 1 / 2
# Share of the strongest mode's energy, below which lie the errors of the fits themselves. Empirical (plates).
_DYNAMIC_RANGE = 1e-6
_PURE = 0.9  # the least share of a mode's energy that has one shape in all the stretches. Empirical (plates).
_DOUBLE_PURITY = 1 / 2  # the same for the stronger of two modes with one exponent. Empirical (plates).
# A proposal repeats an earlier one if their exponents differ by less than the bandwidth over this. Empirical (plates).
_REPEAT_DIVISOR = 8
# Squared correlation with a removed mode, above which a lapsed one gets another chance. Empirical (plates).
_CROWDED_OVERLAP = 1 / 2
_FEWEST_CYCLES = 1.5  # in a stretch; fewer cannot be told from drift. Empirical (decays).
# The signals must hold 1 / 1.5, two thirds, of an orbit, since a filter can ring at what lies outside its band.
# Empirical (decays).
_STRICT_CREDIT = 1.5


class Search:
    def __init__(self, modes: Modes) -> None:
        self._modes = modes
        self._rest = modes.rest
        self._strongest = 0.0  # the energy over the noise of the strongest mode
        self._settled = 0  # the number of fits from before this round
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
        """The unexplained share from which a stretch is left out as not free. Only the first mode may do that."""
        return np.inf if self._modes.live else COUPLED

    def run(self) -> None:
        modes = self._modes
        rest = self._rest
        singles = 0
        rounds = 0
        while rounds < _ROUNDS and not self._full:
            self._settled = len(modes.fits)
            rest.hold(None)
            sums, unexplained = self._exponentials()
            families = self._proposals(sums)
            # A wide glide is no short sum of exponentials. Clipping makes harmonics, which go only with their cause.
            poor = unexplained > UNFREE or rest.masked
            single = (
                singles < _SINGLE_ROUNDS
                and (poor or self._first_dominates(families))
                and self._take_alone(families, poor)
            )
            if single:
                singles += 1
            else:
                self._take(families, sums)
                rounds += 1
            if self._gained:
                modes.settle(simple=not single, most=_MASKED_SWEEPS if rest.masked else 1)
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
        """The exponentials in the residual, and the largest share of a stretch that they leave unexplained.

        At first, stretches that they explain far worse than the others are set aside as not free.
        """
        modes = self._modes
        rest = self._rest
        # A clipped sample is a fair guess at first, and none once a mode is taken from it.
        signals = rest.decays.measured() if modes.fits or rest.unfree else rest.decays.signals
        signals = [x - x[:, x.shape[1] // 2 :].mean(1, keepdims=True) for x in signals]
        # The modes' own exponents take part, to give back what they took up of any mode that they overlap.
        known = modes.exponents(modes.live)
        sums, shares = exponentials_of(signals, known, rest.decays.noise, _MOST_DAMPED_EXPONENTIAL)
        unfree = shares > max(_DRIVEN, APART * np.quantile(shares, 0.5, method="lower"))
        if modes.fits or rest.unfree or rest.masked or not unfree.any():
            return sums.only(~np.isin(sums.exponents, known)), float(shares.max())
        rest.set_aside(np.flatnonzero(unfree).tolist())
        return self._exponentials()

    def _proposals(self, sums: Exponentials) -> list[Family]:
        """The new families, strongest first. If they are too many, the fast and faint ones are dropped."""
        families = [family for family in families_of(sums, self._rest.decays.noise) if self._is_new(family)]
        strengths = list(map(self._modes.strength, self._modes.live)) or [family.strength for family in families]
        self._strongest = max(strengths, default=0.0)
        slow = sorted(families, key=lambda family: -family.strain)[:_MOST_PROPOSALS]
        return [family for family in families if family in slow and family.strength > _DYNAMIC_RANGE * self._strongest]

    def _is_new(self, family: Family) -> bool:
        cycles = min(family.middle, np.pi - family.middle) * self._rest.decays.longest / (2 * np.pi)
        if family.strength < _LEAST_STRENGTH or cycles < _FEWEST_CYCLES:
            return False
        for other in (*self._refused, *self._overtones):
            near = abs(family.exponent - other.exponent) < min(family.width, other.width) / _REPEAT_DIVISOR
            if near and likeness(family.shape, other.shape, family.noise) > ALIKE:
                return False
        return not is_part_of_a_mode(self._modes, family, self._settled)

    def _first_dominates(self, families: list[Family]) -> bool:
        """Whether the first of all proposals outweighs the others, and overlaps none of another shape.

        It is then worth a law of its own, because a few swings give only rough exponentials.
        """
        if self._modes.fits or not families or families[0].has_weak_peer:
            return False
        first, *others = families
        crowded = any(
            overlap(first.rates, other.rates).max() > WEAK and likeness(first.shape, other.shape, first.noise) < ALIKE
            for other in others
        )
        return not crowded and first.strength > _DOMINANT_ENERGY * sum(other.strength for other in others)

    def _take_alone(self, families: list[Family], poor: bool) -> bool:
        """Fit one law to the strongest family that the signals hold, and return whether it is kept.

        No other family is subtracted. Unless the exponentials are `poor`, the law must bend and explain more than they
        do, since they may be two modes.
        """
        rest = self._rest
        family = next((family for family in families if rest.energy_reduction(family) > 0), None)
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
                if mode.followed > FOLLOWED and rest.energy_reduction(
                    mode
                ) > _SINGLE_MODE_SHARE * rest.energy_reduction(family):
                    break
        best = max(trials, key=rest.energy_reduction, default=None)
        if best is None or not (rest.masked or _is_sound(best)) or rest.energy_reduction(best, _STRICT_CREDIT) < 0:
            return False
        better = best.bent and rest.energy_reduction(best, rival=family) > rest.energy_reduction(family)
        return (poor or better) and self._admit(best, family)

    def _take(self, families: list[Family], sums: Exponentials) -> None:
        """Fit each family with all other exponentials subtracted. Those that belong to no mode then stay subtracted."""
        modes = self._modes
        rest = self._rest
        overtones = len(self._overtones)
        sums = self._taken_out(sums)
        late = bool(modes.live)
        replaced = [part for family in families if family.exponent in sums.exponents for part in self._resolve(family)]
        rest.take(sums.only(~_among(sums, replaced)), -1.0)
        while True:
            unclear = [j for j in modes.live if j >= self._settled and not is_clear(modes, j, late)]
            if not unclear:
                break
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
        """Subtract and return the exponentials, except families that only cancelled ones which are not among them."""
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
        """Replace a subtracted family by one mode, or else by several. Return the parts of it that were replaced."""
        if self._full or not self._is_new(family):
            return []
        modes = self._modes
        rest = self._rest
        divisible = len(family.parts.exponents) > 1
        if rest.errors_of(family.linear)[1] < CLEAR:
            rest.take(family, -1.0)
            pure = family.purity > _PURE
            # A gliding mode's harmonic is several exponentials too, none of which follows the mode on its own.
            combination = combination_for(modes, family, modes.live) if pure and divisible else None
            if combination is not None:
                self._add_overtone(combination, family, family)
                return [family]
            # Two modes with one exponent mix their shapes differently in each hit. The second waits for a round.
            double = not divisible and family.strength > WEAK * self._strongest and family.purity > _DOUBLE_PURITY
            mode = self._first_fit(family) if pure or double else None
            divisible &= not self._explains_family(mode, family)
            if not divisible and self._admit(mode, family):
                return [family]
            rest.take(family)
        return [part for half in family.halves() for part in self._resolve(half)] if divisible else []

    def _first_fit(self, family: Family) -> FittedMode:
        """The family as a mode with a law if one can be fitted, and else as its strongest exponential."""
        rest = self._rest
        own = family.exponent
        decays = rest.decays.until(family.life)
        hop = family.hop_in(rest.decays)
        law = fit_oscillation(decays, family.middle, hop, unfree=self._unfree)
        # A wide filter may have caught something else.
        if law is None or not is_decay(law) or not family.holds(law.rates, law.shape):
            return family.linear
        if -own.real < _BRIEF_DAMPING * own.imag:
            return law
        # Frames lose the start of a brief mode, which only a bend can make up for.
        return law if law.bent and rest.energy_reduction(law) > rest.energy_reduction(family.linear) else family.linear

    def _explains_family(self, mode: FittedMode | None, family: Family) -> bool:
        """Whether this one mode explains the whole family.

        A law can also bend to follow a beat or a faint neighbour, but then explains less than the exponentials do.
        """
        if mode is None or not _is_sound(mode) or is_part_of_a_mode(self._modes, family.slowest, self._settled):
            return False
        if not family.peers.any():
            return True
        whole = self._rest.energy_reduction(family)
        slight = (
            family.has_weak_peer and np.abs(mode.rates - family.exponent).max() < -_SLIGHT_BEND * family.exponent.real
        )
        return whole - self._rest.energy_reduction(mode, rival=family) < _CHI_SQUARED_MARGIN + (
            0.0 if slight else (1 - _SINGLE_MODE_SHARE) * whole
        )

    def _admit(self, mode: FittedMode | None, family: Family) -> bool:
        """Subtract the fit as a mode or as an overtone, and return whether it is either."""
        modes = self._modes
        if mode is not None and not is_of_a_tone(modes, mode):
            combination = combination_for(modes, mode, modes.live)
            if combination is not None:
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
        """Remove the modes that, once refitted, turn out to be overtones or spurious. Return whether there were any."""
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
                if not (overlap(modes.exponents([j]), gone) > _CROWDED_OVERLAP).any():
                    self._refuse(j)
        return len(modes.live) < len(before)

    def _add_overtone(self, combination: Combination, mode: FittedMode | Family, family: Family) -> None:
        self._overtones.append(family)
        modes = self._modes
        decays = self._rest.decays
        modes.add_overtone(fit_overtone(decays, modes.parents, combination, family.hop_in(decays), mode.middle))


def _is_sound(mode: FittedMode) -> bool:
    return isinstance(mode, Oscillation) and mode.followed > FOLLOWED and mode.explained > _SINGLE_MODE_SHARE


def _among(sums: Exponentials, families: list[Family]) -> Array:
    return np.isin(sums.exponents, np.concatenate([[], *(family.parts.exponents for family in families)]))
