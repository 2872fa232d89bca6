"""Whether a proposal is a mode of its own, or only a part of another, an overtone, or chance."""

from collections.abc import Sequence

import numpy as np

from .exponentials import overlap
from .families import ALIKE, LADDER, RUNG, Family, likeness
from .overtones import Combination, find_combination, follows
from .sweeps import FittedMode, Modes

WEAK = 0.01  # of a mode's energy
CLEAR = 0.2  # of its decay rate: the standard error that the floor round a mode may cause
_MIXED = 0.1  # of their energy, up to which motion in the shapes of two overlapping modes is only theirs
_SHADE = 0.15  # of its frequency, within which a mode that is not quite followed leaves sidebands
_SPREAD = 20.0  # decay rates
_SURE = 0.05  # of its decay rate: the standard error that a weak mode there must stay below
_RULING = 10.0  # times another mode's strain, from which a mode's amplitude sets the other's frequency
_MOST_PARENTS = 8  # the modes under most strain, whose combinations are tried


def is_part_of_a_mode(modes: Modes, family: Family, settled: int) -> bool:
    """A glide is a ladder of exponentials. Nonlinearity also changes shapes, and mixes those that overlap.

    The fits from number `settled` on were proposed together with this family.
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
        on_ladder = decay < LADDER * np.abs(mode.rates.real).max() + glide
        # What a mode leaves behind cannot outlive it by much, and beside a linear one nothing decays as it does.
        lasting = decay < (slowest / LADDER if nonlinear or j < settled and gap < slowest else RUNG * slowest)
        if gap > 3 * slowest + decay + glide / 2 or lasting or not (weak or on_ladder):
            continue
        # Two that were proposed together, and that no one law explains, are two modes unless one glides.
        sibling = j >= settled and not weak and glide < slowest
        if likeness(family.shape, mode.shape, family.noise) > ALIKE and not sibling:
            return True
        if weak and follows(family, mode, modes.fits[modes.live[0]]):
            return True
        mixing += [j] * bool(on_ladder)
    return _is_a_mixture(modes, family, mixing)


def _is_a_mixture(modes: Modes, family: Family, near: list[int]) -> bool:
    """With as many modes as channels, any shape is one."""
    if not 1 < len(near) < len(family.noise) - 1:
        return False
    span = np.linalg.qr(np.transpose([modes.fits[j].shape / np.sqrt(family.noise) for j in near]))[0]
    within = np.linalg.norm(span.conj().T @ family.direction) ** 2 > (1 + ALIKE) / 2
    return bool(within and family.strength < _MIXED * max(modes.strength(j) for j in near))


def _shading(modes: Modes, family: Family, strength: float) -> list[int]:
    """The stronger modes of its shape, near enough for their misfit to reach it."""
    return [
        j
        for j in modes.live
        if modes.strength(j) > strength
        and abs(family.middle / modes.fits[j].middle - 1) < _SHADE
        and likeness(family.shape, modes.fits[j].shape, family.noise) > ALIKE
    ]


def is_misfit(modes: Modes, family: Family) -> bool:
    """Whether it may be what a law has left, which a later law must be free to take up."""
    for j in modes.live:
        mode = modes.fits[j]
        # A decay of a few swings spreads its misfit over all frequencies.
        reach = _SHADE * mode.middle + _SPREAD * np.abs(mode.rates.real).max()
        near = abs(family.middle - mode.middle) < reach and likeness(family.shape, mode.shape, family.noise) > ALIKE
        if mode.bent and near and family.strength < WEAK * modes.strength(j):
            return True
    return False


def is_clear(modes: Modes, number: int, late: bool) -> bool:
    """Among hundreds of modes, exponentials fit anything. So they do in what far stronger modes leave.

    A `late` one was proposed only once others were out.
    """
    own = modes.origins[number]
    strength = modes.strength(number)
    strain = modes.strain(number)
    # A ruling mode moves the others' frequencies at most as it moves its own, which can split their peaks.
    ruling = [modes.fits[j].rates.imag for j in modes.live if modes.strain(j) > _RULING * strain]
    glide = max((np.ptp(rates) / rates.mean() for rates in ruling), default=0.0)
    if any(abs(own.middle / modes.fits[j].middle - 1) < glide for j in _shading(modes, own, strength)):
        return False
    overlaps = overlap(modes.exponents([number]), modes.exponents(modes.live))[0]
    beside = [j for j, share in zip(modes.live, overlaps, strict=True) if late and share > WEAK]
    shaded = _shading(modes, own, strength / WEAK) or any(strength < _MIXED * modes.strength(j) for j in beside)
    near, floor = modes.rest.errors_of(modes.fits[number])
    return floor < CLEAR and not (shaded and near > _SURE)


def is_of_a_tone(modes: Modes, mode: FittedMode) -> bool:
    """A tone's harmonic swells a little after each hit, which is no decay."""
    longest = modes.rest.decays.longest
    gaps = [np.angle(np.exp(1j * (n * tone.rate - mode.middle))) for tone in modes.tones for n in range(-9, 10)]
    steady = mode.reach[1] < 3 * mode.reach[0] or -mode.rates.real.min() * longest < 1
    return steady and any(abs(gap) * longest < np.pi for gap in gaps)


def combination_for(modes: Modes, mode: FittedMode | Family, others: Sequence[int]) -> Combination | None:
    """Of the tones and these other modes, if it only follows one."""
    count = len(modes.tones)
    strained = sorted(others, key=lambda j: -modes.strain(j))[:_MOST_PARENTS]
    among = [*range(min(count, 3)), *(count + j for j in sorted(strained))]
    return find_combination(mode, modes.parents, among, count, modes.rest.decays.noise(mode.middle))
