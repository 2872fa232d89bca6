"""Whether a proposal is a mode of its own, or only a part of another, an overtone, or chance."""

from collections.abc import Sequence

import numpy as np

from ..._linear.shapes import likeness
from .exponentials import overlap
from .families import ALIKE, LEAST_DECAY_RATIO, MOST_DECAY_RATIO, Family
from .overtones import Combination, find_combination, follows
from .sweeps import FittedMode, Modes

WEAK = 0.01  # share of a mode's energy below which other motion is weak beside it. Empirical (decays, plates).
# The largest standard error, over its decay rate, that the spectral floor around a mode may cause. Empirical (plates).
CLEAR = 0.2
# Share of their energy, up to which motion in the shapes of overlapping modes is only theirs. Empirical (plates).
_MOST_MIXED = 0.1
# Decay rates on either side of a mode, within which a family may be a part of it. Empirical (decays, plates).
_PART_BAND = 3
# Share of a mode's frequency, within which an imperfect fit of it leaves sidebands. Empirical (decays, plates).
_MISFIT_BAND = 0.15
_MISFIT_DECAY_RATES = 20.0  # decay rates by which a brief mode widens that band. Empirical (decays).
# The largest standard error, over its decay rate, of a weak mode in that band. Empirical (decays, plates).
_MOST_MASKED_ERROR = 0.05
# Times another mode's strain, from which a mode's amplitude sets the other's frequency. Empirical (decays).
_DOMINANT_STRAIN = 10.0
_TONE_HARMONICS = 9  # the highest harmonic of a tone that a proposal is compared with. Empirical (decays).
_STEADY_RATIO = 3  # a mode's largest radius over its least, below which it may be steady. Empirical (decays).
_MOST_PARENTS = 8  # the modes under most strain, whose combinations are tried. Budget.
_MOST_PARENT_TONES = 3  # the first tones, which are tried with them. Budget.


def is_part_of_a_mode(modes: Modes, family: Family, settled: int) -> bool:
    """Whether the family is only a nonlinear part of the modes found so far.

    A gliding mode shows as several exponentials. Nonlinearity also changes shapes, and mixes those that overlap. The
    fits from number `settled` on were proposed together with this family.
    """
    decay = -family.exponent.real
    frequency = family.exponent.imag
    nonlinear = any(modes.fits[j].bent for j in modes.live)
    mixing = []
    for j in modes.live:
        mode = modes.fits[j]
        glide = np.ptp(mode.rates.imag)
        slowest = np.abs(mode.rates.real[len(mode.rates) // 2 :]).min()
        gap = np.abs(frequency - mode.middle) - glide / 2 - 2 * np.pi / modes.rest.decays.longest
        weak = family.strength < WEAK * modes.strength(j)
        slow_enough = decay < MOST_DECAY_RATIO * np.abs(mode.rates.real).max() + glide
        # What a mode leaves behind cannot outlive it by much, and beside a linear one nothing decays as it does.
        if nonlinear or (j < settled and gap < slowest):
            lasting = decay < slowest / MOST_DECAY_RATIO
        else:
            lasting = decay < LEAST_DECAY_RATIO * slowest
        if gap > _PART_BAND * slowest + decay + glide / 2 or lasting or not (weak or slow_enough):
            continue
        # Two that were proposed together, and that no one law explains, are two modes unless one glides.
        sibling = j >= settled and not weak and glide < slowest
        if likeness(family.shape, mode.shape, family.noise) > ALIKE and not sibling:
            return True
        if weak and follows(family, mode, modes.fits[modes.live[0]]):
            return True
        if slow_enough:
            mixing.append(j)
    return _is_a_mixture(modes, family, mixing)


def _is_a_mixture(modes: Modes, family: Family, near: list[int]) -> bool:
    """Whether the family is weak, and its shape a mixture of those of the `near` modes.

    The test needs spare channels: with as many modes as channels, any shape is a mixture.
    """
    if not 1 < len(near) < len(family.noise) - 1:
        return False
    span = np.linalg.qr(np.transpose([modes.fits[j].shape / np.sqrt(family.noise) for j in near]))[0]
    within = np.linalg.norm(span.conj().T @ family.direction) ** 2 > (1 + ALIKE) / 2
    return bool(within and family.strength < _MOST_MIXED * max(modes.strength(j) for j in near))


def _masking_modes(modes: Modes, family: Family, strength: float) -> list[int]:
    """The modes above this `strength` with the family's shape, and near enough for their misfit to reach it."""
    return [
        j
        for j in modes.live
        if modes.strength(j) > strength
        and abs(family.middle / modes.fits[j].middle - 1) < _MISFIT_BAND
        and likeness(family.shape, modes.fits[j].shape, family.noise) > ALIKE
    ]


def is_misfit(modes: Modes, family: Family) -> bool:
    """Whether the family may be the residual of a law, which a later law must be free to take up."""
    for j in modes.live:
        mode = modes.fits[j]
        # A decay of a few swings spreads its misfit over all frequencies.
        reach = _MISFIT_BAND * mode.middle + _MISFIT_DECAY_RATES * np.abs(mode.rates.real).max()
        near = abs(family.middle - mode.middle) < reach and likeness(family.shape, mode.shape, family.noise) > ALIKE
        if mode.bent and near and family.strength < WEAK * modes.strength(j):
            return True
    return False


def is_clear(modes: Modes, number: int, late: bool) -> bool:
    """Whether a mode stands out from the residual around it.

    Exponentials fit anything among hundreds of modes, and in the residuals of far stronger modes. A `late` mode was
    proposed only after others had been subtracted.
    """
    own = modes.origins[number]
    strength = modes.strength(number)
    strain = modes.strain(number)
    # A dominant mode moves the others' frequencies at most as it moves its own, which can split their peaks.
    dominant = [modes.fits[j].rates.imag for j in modes.live if modes.strain(j) > _DOMINANT_STRAIN * strain]
    glide = max((np.ptp(rates) / rates.mean() for rates in dominant), default=0.0)
    if any(abs(own.middle / modes.fits[j].middle - 1) < glide for j in _masking_modes(modes, own, strength)):
        return False
    overlaps = overlap(modes.exponents([number]), modes.exponents(modes.live))[0]
    beside = [j for j, share in zip(modes.live, overlaps, strict=True) if late and share > WEAK]
    masked = _masking_modes(modes, own, strength / WEAK) or any(
        strength < _MOST_MIXED * modes.strength(j) for j in beside
    )
    near, floor = modes.rest.errors_of(modes.fits[number])
    return floor < CLEAR and not (masked and near > _MOST_MASKED_ERROR)


def is_of_a_tone(modes: Modes, mode: FittedMode) -> bool:
    """Whether the mode is only a tone's harmonic, which swells a little after each hit but does not decay."""
    longest = modes.rest.decays.longest
    orders = range(-_TONE_HARMONICS, _TONE_HARMONICS + 1)
    gaps = [np.angle(np.exp(1j * (n * tone.rate - mode.middle))) for tone in modes.tones for n in orders]
    steady = mode.reach[1] < _STEADY_RATIO * mode.reach[0] or -mode.rates.real.min() * longest < 1
    return steady and any(abs(gap) * longest < np.pi for gap in gaps)


def combination_for(modes: Modes, mode: FittedMode | Family, others: Sequence[int]) -> Combination | None:
    """The combination of the tones and the `others` that this mode only follows, or None if there is none."""
    count = len(modes.tones)
    strained = sorted(others, key=lambda j: -modes.strain(j))[:_MOST_PARENTS]
    among = [*range(min(count, _MOST_PARENT_TONES)), *(count + j for j in sorted(strained))]
    return find_combination(mode, modes.parents, among, count, modes.rest.decays.noise(mode.middle))
