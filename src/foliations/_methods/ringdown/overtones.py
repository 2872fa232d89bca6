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

# Orders tried with one, two and three parents; friction's harmonics fall off slowly. Empirical (decays).
_HIGHEST_ORDERS = (11, 7, 4)
_MOST_MINOR_ORDER = 2  # the sum of the orders of all parents but the highest. Empirical (decays).
_LOW_ORDER = 3  # the highest order that a quadratic or cubic force gives directly
_POWERS_END = 5  # an overtone's amplitude may have powers of the radius below this. Empirical (decays).
_FAINT = 0.01  # share of a parent's energy that a kink in the force can give at any order. Empirical (decays).
# The largest share of its weakest parent's energy that a combination of order 2 has, and less at higher orders. Only a
# plain harmonic can be louder. Empirical (decays).
_LOUDEST = 0.5
# Share of its parent's energy from which a harmonic is likelier a mode, unless it is locked exactly.
# Empirical (decays).
_LOUD_HARMONIC = 0.15
# A mode that decays more than this many times as fast as a parent counts as louder in proportion. Empirical (decays).
_BRIEF_RATIO = 3
# Range of a combination's log amplitude between hits that shows its dependence on its parents; a mode's own varies by
# half as much at most. Empirical (decays).
_LEAST_VARIATION = 0.7
# Share of its energy by which a second power must differ from the first, or the two mimic any decay.
# Empirical (decays).
_DISTINCT = 0.01
# Share of an orbit's energy that a combination may leave. A free mode at a distance d from the combination's frequency
# leaves d^2 / (d^2 + w^2), which is this at a third of its bandwidth w. Empirical (decays).
_LOCKED_MISFIT = 0.1
_EXACT_MISFIT = 0.003  # the same for an exact lock: d is about a twentieth of the bandwidth. Empirical (decays).
_MISFIT_FLOOR = 1e-3  # added to each such share before combinations are compared. Empirical (decays).
_FAINT_LENIENCY = 2  # factor by which a faint combination may leave more. Empirical (decays).
# Factor by which a combination of three parents, with a tone among them, must leave less. Empirical (decays).
_TONE_STRICTNESS = 4
_HARMONIC_STRICTNESS = 3  # the same for a harmonic that is not faint. Empirical (decays).
_LOUD_STRICTNESS = 20  # the same for a loud harmonic. Empirical (decays).
_SHAPE_MISFIT = 2 * _LOCKED_MISFIT  # share of an orbit's energy that a change of shape may leave. Empirical (plates).
_SHAPE_RCOND = 1e-3  # relative singular value below which that fit drops a direction. Empirical (plates).
# Fall in chi squared, for each channel, that another term of the amplitude must bring. Empirical (decays).
_LEAST_GAIN = 30.0
_FRAMES_A_TERM = 4  # the fewest frames for each term of the amplitude. Empirical (decays).
_ORDER_POWER = 4  # a combination tone is taken to weaken by this power of its order. Empirical (decays).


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
        """Sample the orbit as (stretch, times, z)."""


@dataclass(frozen=True, eq=False)
class SteadyTone:
    """A tone as a parent of overtones. `phases` holds its phase at the start of each stretch."""

    rate: float
    phases: Array
    energy: Array

    bent = True  # counts as a nonlinear parent, since its sharp frequency identifies what mixes with it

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
    """The orders to try for `count` parents, as rows of integers, with one of each pair n, -n.

    One parent may have a high order, and the others only low ones.
    """
    rows = []
    for size, highest in enumerate(_HIGHEST_ORDERS, 1):
        values = [n for n in range(-highest, highest + 1) if n]
        sizes = {n: sorted(map(abs, n)) for n in product(values, repeat=size) if n[0] > 0}
        choices = [n for n, size in sizes.items() if sum(size) <= highest and sum(size[:-1]) <= _MOST_MINOR_ORDER]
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
    harmonic = (np.count_nonzero(orders, 1) == 1) & (order <= _LOW_ORDER)
    weakest = np.where(orders != 0, loudness, np.inf).min(1)
    use = (np.abs(np.abs(seen) - mode.rates.imag.mean()) < reach) & (steady == (order == 1))
    use &= harmonic | (weakest * _LOUDEST * (2 / order) ** _ORDER_POWER > 1)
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
        if doubtful and not (faint and np.abs(row).sum() <= _LOW_ORDER):
            continue
        powers = _powers(abs(row[lead]), faint)
        shapes = np.exp(np.abs(row) @ table.real + 1j * row @ table.imag + powers[:, None] * table[lead].real).T
        shapes /= np.linalg.norm(shapes, axis=0) + 1e-300
        first = int(np.abs(orbit.conj() @ shapes).argmax())
        residual = orbit - shapes[:, first] * np.vdot(shapes[:, first], orbit)
        if faint:  # its size may then follow a mixture of forces
            shapes = shapes - np.outer(shapes[:, first], shapes[:, first].conj() @ shapes)
            second = np.abs(residual.conj() @ shapes) ** 2 / ((np.abs(shapes) ** 2).sum(0) + _DISTINCT)
        unexplained = (np.vdot(residual, residual).real - (second.max() if faint else 0.0)) / np.vdot(orbit, orbit).real
        # There are many combinations of high order, so one of them fits by chance unless more is asked of it.
        complexity = np.abs(row).sum() + len(members) - 1
        allowed = _LOCKED_MISFIT * min((_LOW_ORDER / complexity) ** (1 if faint else 2), 1)
        if faint:
            allowed *= _FAINT_LENIENCY
        with_tone = any(among[i] < tones for i in members)
        if len(members) > 2 and with_tone:
            allowed /= _TONE_STRICTNESS
        if len(members) == 1 and not faint:  # a clear harmonic is locked more closely than a mode is by chance
            allowed /= _LOUD_STRICTNESS if loudness[lead] * _LOUD_HARMONIC < 1 else _HARMONIC_STRICTNESS
        # A part of a gliding harmonic can pass for a sideband of a tone.
        if doubtful or ((harmonic & use & ~steady).any() and with_tone and len(members) > 1):
            unexplained = np.vdot(residual, residual).real / np.vdot(orbit, orbit).real
            allowed = min(allowed, _EXACT_MISFIT + _LEAST_GAIN / (mode.energy / noise).sum())
        if allowed / (unexplained + _MISFIT_FLOOR) > max(best, 1.0):
            best = allowed / (unexplained + _MISFIT_FLOOR)
            found = Combination(tuple(among[i] for i in members), tuple(row[members].tolist()), among[lead], powers)
    return found


def _varies(orders: Array, logs: Array, orbits: list[tuple[int, Array, Array]]) -> bool:
    """Whether the hits differ enough for a combination's size to show that it goes with its parents'."""
    firsts = np.cumsum([0, *(len(time) for _, time, _ in orbits[:-1])])
    levels = np.abs(orders) @ logs[:, firsts].real
    levels = levels[levels > levels.max() + np.log(_FAINT)]
    return bool(np.ptp(levels) > _LEAST_VARIATION)


def _loudness(parent: Parent, mode: Orbits, noise: Array) -> float:
    """The parent's energy over the mode's, as if they lasted about as long, so that a brief mode is not faint."""
    own, other = (np.abs(np.median(m.rates.real)) for m in (parent, mode))
    ratio = (parent.energy / noise).sum() / (mode.energy / noise).sum()
    return float(ratio * (min(_BRIEF_RATIO * own / other, 1.0) if own else 1.0))


def follows(weak: Orbits, mode: Motion, lead: Motion) -> bool:
    """Whether an orbit is that of a mode times low powers of its radius or the lead's: a change of its shape."""
    orbits = weak.orbits()
    own, leading = (np.concatenate([m.logs(k, time) for k, time, _ in orbits]) for m in (mode, lead))
    shapes = np.exp([own + power * logs.real for logs in (own, leading) for power in (1, 2)]).T
    z = np.concatenate([z for *_, z in orbits])
    residual = z - shapes @ np.linalg.lstsq(shapes, z, _SHAPE_RCOND)[0]
    return bool(np.vdot(residual, residual).real < _SHAPE_MISFIT * np.vdot(z, z).real)


def sidebands(tone: int, mode: int) -> list[Combination]:
    """The combinations of a tone and a mode that a quadratic or cubic force makes."""
    mixed = [
        Combination((tone, mode), n, mode, np.arange(3)) for n in ((2, -1), (-1, 2), (1, 1), (1, -1), (2, 1), (1, 2))
    ]
    return [Combination((tone,), (1,), mode, np.arange(1, _POWERS_END)), *mixed]


def _powers(order: int, faint: bool) -> Array:
    """The powers of the lead's radius that may multiply a combination of this order in the lead.

    A smooth force gives a harmonic at least its order in the radius. Drag and friction give less.
    """
    if not order:
        lowest = 1
    elif faint:
        lowest = -order
    else:
        lowest = -min(order - 1, 1)
    return np.arange(lowest, _POWERS_END)


def fit_overtone(decays: Decays, family: Sequence[Parent], of: Combination, hop: int, rate: float) -> Overtone:
    """Fit a combination's amplitude, as a few powers of the lead's radius, to frames demodulated along its phase."""
    variance = frame_variance(decays.noise(rate), hop)
    parts = []
    for k, (signals, known) in enumerate(zip(decays.signals, decays.known, strict=True)):
        phase = of.logs(family, k, np.arange(of.life(family, k)))[0].imag
        frames, share = demodulate(signals, known, np.exp(1j * phase), hop)
        logs, radius = of.logs(family, k, middles(frames.shape[1], hop))
        parts.append((frames, np.sqrt(share.min(0)), logs.real, radius))
    frames, root, level, radius = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
    whitened = (frames * root).T / np.sqrt(variance)
    shapes = np.exp(level + of.powers[:, None] * radius)
    chosen = sparse_terms((shapes * root).T, whitened)
    terms = (shapes[chosen] * root).T
    coefficients = np.linalg.lstsq(terms, whitened)[0]
    explained = float(np.linalg.norm(terms @ coefficients) / (np.linalg.norm(whitened) + 1e-300)) ** 2
    top = float(radius.max(initial=-np.inf))
    return Overtone(of, of.powers[chosen], coefficients * np.sqrt(variance), hop, rate, top, tuple(family), explained)


def sparse_terms(shapes: Array, values: Array, most: int = 2) -> list[int]:
    """Select, one at a time, up to `most` columns of `shapes` that explain frames of unit noise beyond chance."""
    chosen: list[int] = []
    residual_energy = float((np.abs(values) ** 2).sum())
    while len(chosen) < min(most, len(values) // _FRAMES_A_TERM):
        sizes = (np.abs(shapes) ** 2).sum(0)
        gains = (np.abs(shapes.conj().T @ values) ** 2).sum(1) / (sizes + 1e-300)
        gains[chosen] = 0.0
        best = int(gains.argmax())
        noise = max((residual_energy - gains[best]) / values.size, 1.0)
        if gains[best] < REDUNDANCY * noise * (_LEAST_GAIN + 2 * values.shape[1]) / 2:
            break
        chosen.append(best)
        residual_energy = residual_energy - float(gains[best])
        unit = shapes[:, best] / np.sqrt(sizes[best])
        shapes = shapes - np.outer(unit, unit.conj() @ shapes)
    return chosen
