"""Oscillations that only follow others: harmonics, combination tones, and sidebands of a forcing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import Protocol

import numpy as np

from ..._records.frames import REDUNDANCY, demodulate, frame_variance, middles
from ..._types import Array
from .motion import Motion
from .oscillation import Decays

_HIGHEST = (11, 7, 4)  # orders tried with one, two and three parents; friction's harmonics fall off slowly
_FAINT = 0.01  # of a parent's energy: a kink in the force can give this much at any order
_LOUDEST = 0.5  # of its weakest parent's energy at order 2, and less beyond: only a plain harmonic can be louder
_RIVAL = 0.15  # of its parent's energy: so loud a harmonic is likelier a mode, unless it is locked exactly
_VARIED = 0.7  # of a combination's logarithm between hits; a mode's own varies by half as much at most
_EXACT = 0.003  # of an orbit's energy, which a miss by a twentieth of its decay rate leaves
_DISTINCT = 0.01  # a second power must differ from the first by this share, or the two mimic any decay
_ADRIFT = 0.1  # of an orbit's energy; a free mode leaves more unless it is within a third of its width of the sum
_WORTHWHILE = 30.0  # fall in chi squared, for each channel, that another term of the amplitude must bring


class Parent(Protocol):
    """A mode, or a steady tone as a mode whose radius stays 1."""

    @property
    def rates(self) -> Array: ...

    @property
    def energy(self) -> Array: ...

    @property
    def bent(self) -> bool: ...

    def life(self, stretch: int) -> int: ...

    def logs(self, stretch: int, time: Array) -> Array: ...


class Orbits(Protocol):
    @property
    def rates(self) -> Array: ...

    @property
    def energy(self) -> Array: ...

    def orbits(self) -> list[tuple[int, Array, Array]]:
        """(stretch, times, z)."""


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
class Combination:
    """The product of the parents' z ** orders, where a negative order stands for the conjugate.

    Its size may also go with some `powers` of the radius of the mode numbered `lead`.
    """

    parents: tuple[int, ...]
    orders: tuple[int, ...]
    lead: int
    powers: Array

    def life(self, family: Sequence[Parent], stretch: int) -> int:
        return min(family[j].life(stretch) for j in (*self.parents, self.lead))

    def logs(self, family: Sequence[Parent], stretch: int, time: Array) -> tuple[Array, Array]:
        """The logarithms of the product, and of the lead's radius."""
        logs = {j: family[j].logs(stretch, time) for j in {*self.parents, self.lead}}
        terms = [abs(n) * logs[j].real + 1j * n * logs[j].imag for j, n in zip(self.parents, self.orders, strict=True)]
        return np.sum(terms, 0), logs[self.lead].real


@dataclass(frozen=True, eq=False)
class Overtone:
    """Re(the combination times the sum of coefficients[p] * r ** powers[p]), with r the lead's radius."""

    of: Combination
    powers: Array
    coefficients: Array  # (powers, channels)
    hop: int
    rate: float
    top: float  # the largest log r that was measured
    family: tuple[Parent, ...]  # as it was for this fit
    explained: float  # its share of the energy in its frames

    def signal(self, stretch: int) -> Array:
        logs, lead = self.of.logs(self.family, stretch, np.arange(self.of.life(self.family, stretch)))
        return (self.coefficients.T @ np.exp(logs + self.powers[:, None] * np.minimum(lead, self.top))).real


@cache
def _orders(count: int) -> Array:
    """Rows of whole numbers, one of each pair n, -n. One parent may have a high order, and the others little."""
    rows = []
    for size, highest in enumerate(_HIGHEST, 1):
        values = [n for n in range(-highest, highest + 1) if n]
        sizes = {n: sorted(map(abs, n)) for n in product(values, repeat=size) if n[0] > 0}
        choices = [n for n, size in sizes.items() if sum(size) <= highest and sum(size[:-1]) <= 2]
        for members in combinations(range(count), size):
            block = np.zeros((len(choices), count), int)
            block[:, members] = choices
            rows.append(block)
    return np.vstack(rows)


def find_combination(
    mode: Orbits, family: Sequence[Parent], among: Sequence[int], tones: int, noise: Array
) -> Combination | None:
    """The combination of the parents `among` that this orbit only follows, if there is one.

    The first `tones` of the family are steady. `noise` is each channel's, by which loudness is judged.
    """
    modes = [j for j in among if j >= tones]
    if not modes:
        return None
    orders = _orders(len(among))
    ends = np.array([(family[j].rates.imag.min(), family[j].rates.imag.max()) for j in among])
    seen = np.angle(np.exp(1j * (orders @ ends.mean(1))))  # aliased
    reach = (np.abs(orders) @ np.ptp(ends, axis=1) + np.ptp(mode.rates.imag)) / 2 + np.abs(mode.rates.real).max()
    loudness = np.array([_loudness(family[j], mode, noise) for j in among])
    order = np.abs(orders).sum(1)
    steady = ~orders[:, np.array(among) >= tones].any(1)
    harmonic = (np.count_nonzero(orders, 1) == 1) & (order <= 3)
    weakest = np.where(orders != 0, loudness, np.inf).min(1)
    use = (np.abs(np.abs(seen) - mode.rates.imag.mean()) < reach) & (steady == (order == 1))
    use &= harmonic | (weakest * _LOUDEST * (2 / order) ** 4 > 1)
    orbits = mode.orbits()
    table = np.hstack([[family[j].logs(k, time) for j in among] for k, time, _ in orbits])
    orbit = np.concatenate([z for *_, z in orbits])
    best = 0.0
    found = None
    for row in orders[use] * np.where(seen[use] < 0, -1, 1)[:, None]:
        members = np.flatnonzero(row).tolist()
        lead = max((i for i in range(len(among)) if among[i] >= tones), key=lambda i: (abs(row[i]), loudness[i]))
        faint = loudness[lead] * _FAINT > 1
        # A product of linear modes is one more exponential, so a mode can lie there by chance.
        # Only a faint harmonic is likelier, since any sensor distorts a little.
        shown = any(family[among[i]].bent for i in members) or _varies(row, table, orbits)
        doubtful = not (shown or faint and len(members) == 1 and 0 < row @ ends.mean(1) < np.pi)
        if doubtful and not (faint and np.abs(row).sum() <= 3):
            continue
        powers = _powers(abs(row[lead]), faint)
        shapes = np.exp(np.abs(row) @ table.real + 1j * row @ table.imag + powers[:, None] * table[lead].real).T
        shapes /= np.linalg.norm(shapes, axis=0) + 1e-300
        first = int(np.abs(orbit.conj() @ shapes).argmax())
        left = orbit - shapes[:, first] * np.vdot(shapes[:, first], orbit)
        if faint:  # its size may then follow a mixture of forces
            shapes = shapes - np.outer(shapes[:, first], shapes[:, first].conj() @ shapes)
            second = np.abs(left.conj() @ shapes) ** 2 / ((np.abs(shapes) ** 2).sum(0) + _DISTINCT)
        missed = (np.vdot(left, left).real - (second.max() if faint else 0.0)) / np.vdot(orbit, orbit).real
        # There are many combinations of high order, so one of them fits by chance unless more is asked of it.
        allowed = _ADRIFT * min((3 / (np.abs(row).sum() + len(members) - 1)) ** (1 if faint else 2), 1) * (1 + faint)
        allowed /= 1 + 3 * (len(members) > 2 and any(among[i] < tones for i in members))
        if len(members) == 1 and not faint:  # a clear harmonic is locked more closely than a mode is by chance
            allowed /= 20 if loudness[lead] * _RIVAL < 1 else 3
        # A part of a gliding harmonic can pass for a sideband of a tone.
        if doubtful or (harmonic & use & ~steady).any() and any(among[i] < tones for i in members) and len(members) > 1:
            missed = np.vdot(left, left).real / np.vdot(orbit, orbit).real
            allowed = min(allowed, _EXACT + _WORTHWHILE / (mode.energy / noise).sum())
        if allowed / (missed + 1e-3) > max(best, 1.0):
            best = allowed / (missed + 1e-3)
            found = Combination(tuple(among[i] for i in members), tuple(row[members].tolist()), among[lead], powers)
    return found


def _varies(orders: Array, logs: Array, orbits: list[tuple[int, Array, Array]]) -> bool:
    """Whether the hits differ enough for a combination's size to show that it goes with its parents'."""
    firsts = np.cumsum([0, *(len(time) for _, time, _ in orbits[:-1])])
    levels = np.abs(orders) @ logs[:, firsts].real
    levels = levels[levels > levels.max() + np.log(_FAINT)]
    return bool(np.ptp(levels) > _VARIED)


def _loudness(parent: Parent, mode: Orbits, noise: Array) -> float:
    """The parent's energy over the mode's, as if they lasted about as long. A brief mode is not faint for that."""
    own, other = (np.abs(np.median(m.rates.real)) for m in (parent, mode))
    return float(
        (parent.energy / noise).sum() / (mode.energy / noise).sum() * (min(3 * own / other, 1.0) if own else 1.0)
    )


def follows(weak: Orbits, mode: Motion, lead: Motion) -> bool:
    """Whether an orbit is that of a mode times low powers of its radius or the lead's: a change of its shape."""
    orbits = weak.orbits()
    own, leading = (np.concatenate([m.logs(k, time) for k, time, _ in orbits]) for m in (mode, lead))
    shapes = np.exp([own + power * logs.real for logs in (own, leading) for power in (1, 2)]).T
    z = np.concatenate([z for *_, z in orbits])
    left = z - shapes @ np.linalg.lstsq(shapes, z, 1e-3)[0]
    return bool(np.vdot(left, left).real < 2 * _ADRIFT * np.vdot(z, z).real)


def sidebands(tone: int, mode: int) -> list[Combination]:
    """The combinations of a tone and a mode that a quadratic or cubic force makes."""
    mixed = [
        Combination((tone, mode), n, mode, np.arange(3)) for n in ((2, -1), (-1, 2), (1, 1), (1, -1), (2, 1), (1, 2))
    ]
    return [Combination((tone,), (1,), mode, np.arange(1, 5)), *mixed]


def _powers(order: int, faint: bool) -> Array:
    """A smooth force gives a harmonic at least its order in the radius. Drag and friction give less."""
    return np.arange(1 if not order else -order if faint else -min(order - 1, 1), 5)


def fit_overtone(decays: Decays, family: Sequence[Parent], of: Combination, hop: int, rate: float) -> Overtone:
    """The few powers of the lead's radius that the frames along this combination's phase ask for."""
    variance = frame_variance(decays.noise(rate), hop)
    parts = []
    for k, (signals, known) in enumerate(zip(decays.signals, decays.known, strict=True)):
        phase = of.logs(family, k, np.arange(of.life(family, k)))[0].imag
        frames, share = demodulate(signals, known, np.exp(1j * phase), hop)
        logs, radius = of.logs(family, k, middles(frames.shape[1], hop))
        parts.append((frames, np.sqrt(share.min(0)), logs.real, radius))
    frames, root, level, radius = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
    white = (frames * root).T / np.sqrt(variance)
    shapes = np.exp(level + of.powers[:, None] * radius)
    chosen = sparse_terms((shapes * root).T, white)
    terms = (shapes[chosen] * root).T
    coefficients = np.linalg.lstsq(terms, white)[0]
    explained = float(np.linalg.norm(terms @ coefficients) / (np.linalg.norm(white) + 1e-300)) ** 2
    top = float(radius.max(initial=-np.inf))
    return Overtone(of, of.powers[chosen], coefficients * np.sqrt(variance), hop, rate, top, tuple(family), explained)


def sparse_terms(shapes: Array, values: Array, most: int = 2) -> list[int]:
    """The columns of `shapes` that explain frames of unit noise beyond chance."""
    chosen: list[int] = []
    left = float((np.abs(values) ** 2).sum())
    while len(chosen) < min(most, len(values) // 4):
        sizes = (np.abs(shapes) ** 2).sum(0)
        gains = (np.abs(shapes.conj().T @ values) ** 2).sum(1) / (sizes + 1e-300)
        gains[chosen] = 0.0
        best = int(gains.argmax())
        noise = max((left - gains[best]) / values.size, 1.0)
        if gains[best] < REDUNDANCY * noise * (_WORTHWHILE + 2 * values.shape[1]) / 2:
            break
        chosen.append(best)
        left = left - float(gains[best])
        unit = shapes[:, best] / np.sqrt(sizes[best])
        shapes = shapes - np.outer(unit, unit.conj() @ shapes)
    return chosen
