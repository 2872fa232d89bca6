"""Modes that overlap, fitted together: their shapes, their starts, and a constant added to each one's law.

One at a time, each would take up the others' errors. The unknowns are complex: the constants, and then each mode's
shape. The starts enter linearly, and are eliminated stretch by stretch (Golub and Pereyra 1973).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.radial import from_pairs, pairs
from ..._cached import cached_property
from ..._solver.minimise import Descent, Stopping, minimise
from ..._solver.step import Newton, dense_inverse
from ..._types import Array
from ..._work import worked
from .exponentials import overlap, real_form, tabulated
from .motion import Adjusted, LinearMode, Motion, first_harmonic
from .oscillation import Decays

_LEAST_OVERLAP = 0.02  # the squared correlation of two orbits, from which they are fitted together. Empirical (plates).
# The squared correlation from which two exponents count as one. At a fiftieth of their decay rate apart, it is 4 / (4 +
# 1 / 50^2).
_REPEATED = 0.9999
_MOST_UNKNOWNS = 400  # complex unknowns in a group; the cost grows with their cube. Budget.
_CHUNK = 2**14  # samples summed at once. Budget.
_TRENDS = 3  # polynomial terms for an offset and a drift in each stretch. Empirical (plates).
# Steps, and the falls of the loss, relative and in chi squared, that end the fit. Empirical (plates).
_STOPPING = Stopping(4, 0.01, floor=4.0, trusting=True)


def groups(exponents: Array, channels: int) -> list[Array]:
    """Group the modes that are linked by overlaps. A group that is too large is cut at its weakest link."""
    order = np.argsort(exponents.imag)
    overlaps = overlap(exponents, exponents)

    def cut(members: Array) -> list[Array]:
        links = [overlaps[np.ix_(members[:k], members[k:])].max() for k in range(1, len(members))]
        if not links or min(links) > _LEAST_OVERLAP and len(members) * (channels + 1) <= _MOST_UNKNOWNS:
            return [members]
        return [group for part in np.split(members, [np.argmin(links) + 1]) for group in cut(part)]

    return cut(order) if len(order) else []


@dataclass(frozen=True, eq=False)
class _Stretch:
    """One stretch's signals in units of their noise, with the modes in them, for as long as any of those moves."""

    number: int
    signals: Array
    weights: Array  # of each time
    motions: Sequence[Motion]

    def _orbits(self, first: int) -> Array:
        time = np.arange(first, min(first + _CHUNK, self.signals.shape[1]))
        z = np.zeros((len(self.motions), len(time)), complex)
        for row, motion in zip(z, self.motions, strict=True):
            own = time[time < motion.life(self.number)]
            row[: len(own)] = np.exp(motion.logs(self.number, own))
        return z

    @cached_property
    def _first_orbits(self) -> Array:
        return self._orbits(0)

    def sums(self, changes: Array) -> tuple[Array, Array, Array, float]:
        """The weighted sums over time of conj(e) e, e e, conj(e) x and x x, with the trends projected out.

        x is the signals, and e holds the orbits and then t times the orbits.
        """
        count = 2 * len(changes)
        length = self.signals.shape[1]
        gram = np.zeros((_TRENDS + 2 * count + len(self.signals),) * 2)
        for first in range(0, length, _CHUNK):
            z = self._orbits(first) if first else self._first_orbits
            time = np.arange(first, first + z.shape[1])
            z = z * tabulated(changes, first, len(time)) if changes.any() else z
            trends = (2 * time / length - 1) ** np.arange(_TRENDS)[:, None]
            rows = np.vstack([trends, z.real, time * z.real, z.imag, time * z.imag, self.signals[:, time]])
            rows *= self.weights[time]
            gram += rows @ rows.T
            worked(rows.size)
        across = gram[_TRENDS:, :_TRENDS]
        gram = gram[_TRENDS:, _TRENDS:] - across @ np.linalg.pinv(gram[:_TRENDS, :_TRENDS]) @ across.T
        real = slice(0, count)
        imaginary = slice(count, 2 * count)
        signals = slice(2 * count, None)
        direct = gram[real, real] + gram[imaginary, imaginary] + 1j * (gram[real, imaginary] - gram[imaginary, real])
        mirrored = gram[real, real] - gram[imaginary, imaginary] + 1j * (gram[real, imaginary] + gram[imaginary, real])
        return (
            direct / 2,
            mirrored / 2,
            gram[real, signals] - 1j * gram[imaginary, signals],
            gram[signals, signals].trace(),
        )


class JointIterate:
    """A point of the minimisation, with the least-squares gains for its changes and shapes.

    The residuals are the signals less Re(shapes[j] gains[stretch, j] z_j exp(changes[j] t)).
    """

    def __init__(self, unknowns: Array, stretches: Sequence[_Stretch]) -> None:
        self.unknowns = unknowns
        self._stretches = stretches
        count = len(stretches[0].motions)
        values = from_pairs(unknowns.reshape(-1, 2))
        self.changes = values[:count]
        self.shapes = values[count:].reshape(count, -1)
        self._sums = [stretch.sums(self.changes) for stretch in stretches]
        self.gains = np.zeros((len(stretches), count), complex)
        self.value = 0.0
        for gains, sums in zip(self.gains, self._sums, strict=True):
            normal, right_side = _equations(sums, np.arange(count), self.shapes)
            solution = _solved(normal, right_side)
            gains[:] = from_pairs(solution.reshape(-1, 2))
            self.value += float(np.nan_to_num(sums[3] - right_side @ solution, nan=np.inf))

    def moved(self, step: Array) -> "JointIterate":
        return JointIterate(self.unknowns + step, self._stretches)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        count, channels = self.shapes.shape
        size = len(self.unknowns)
        modes = np.arange(count)
        orbit = np.r_[count + modes, np.repeat(modes, channels), modes]
        normal = np.zeros((size, size))
        gradient = np.zeros(size)
        for gains, sums in zip(self.gains, self._sums, strict=True):
            factors = np.vstack([gains[:, None] * self.shapes, np.kron(gains[:, None], np.eye(channels)), self.shapes])
            whole, right_side = _equations(sums, orbit, factors)
            gradient += whole[:size, size:] @ pairs(gains).ravel() - right_side[:size]
            normal += whole[:size, :size] - whole[:size, size:] @ _solved(whole[size:, size:], whole[size:, :size])
        return normal, gradient

    @property
    def normal(self) -> Array:
        return self._linearised[0]

    def rough_gradient(self) -> Array:
        return self._linearised[1]

    def rough_product(self, direction: Array) -> Array:
        return self.normal @ direction

    @property
    def gauge(self) -> Array:
        """A diagonal that fixes each shape's largest entry, whose change the gains would undo."""
        count, channels = self.shapes.shape
        fixed = np.zeros((len(self.unknowns) // 2, 2))
        energies = np.sum(
            [np.abs(g) ** 2 * s[0].diagonal()[:count].real for g, s in zip(self.gains, self._sums, strict=True)], 0
        )
        fixed[count + channels * np.arange(count) + np.abs(self.shapes).argmax(1)] = energies[:, None]
        return fixed.ravel() + 1e-300

    def variance_inflations(self) -> Array:
        """The variance of each law's constant, over what it would be if the other modes were known."""
        count = len(self.shapes)
        together = dense_inverse(self.normal, self.gauge)(np.eye(len(self.unknowns), 2 * count)).diagonal()
        alone = np.zeros(count)
        for gains, (direct, *_) in zip(self.gains, self._sums, strict=True):
            plain, timed = direct.diagonal().real.reshape(2, -1)
            alone += np.abs(gains) ** 2 * (timed - np.abs(direct.diagonal(count)) ** 2 / (plain + 1e-300))
        return np.fmax(together.reshape(-1, 2).mean(1) * alone * (np.abs(self.shapes) ** 2).sum(1), 1.0)


def _equations(sums: tuple[Array, Array, Array, float], orbit: Array, factors: Array) -> tuple[Array, Array]:
    """The normal equations of unknowns u that add Re(u factors[channel] e[orbit]) to the signals."""
    direct, mirrored, projected, _ = sums
    both = np.ix_(orbit, orbit)
    normal = real_form((factors.conj() @ factors.T) * direct[both], (factors @ factors.T) * mirrored[both])
    return normal, pairs((factors.conj() * projected[orbit]).sum(1)).ravel()


def _solved(normal: Array, right_side: Array) -> Array:
    return dense_inverse(normal, np.full(len(normal), 1e-300))(right_side)


def _stretch(
    decays: Decays, number: int, taken: Sequence[Motion], motions: Sequence[Motion], decay: float, noise: Array
) -> _Stretch:
    lives = [life for motion in motions if (life := motion.life(number))] or [_TRENDS]
    signals = decays.signals[number][:, : max(lives)].copy()
    for motion in taken:
        own = first_harmonic(motion, number)[:, : max(lives)]
        signals[:, : own.shape[1]] += own
    weights = decays.sample_weights(number, max(lives), decay, noise)
    signals /= np.sqrt(noise)[:, None]
    return _Stretch(number, signals, np.sqrt(weights), motions)


def fit_together(
    decays: Decays, taken: Sequence[Motion], motions: Sequence[Motion], exponents: Array
) -> tuple[list[Adjusted], Array]:
    """Fit the `motions`, of about these exponents, in place of those `taken` out of the decays.

    Returns the adjusted motions, and their `JointIterate.variance_inflations`.
    """
    noise = decays.noise(float(np.median(exponents.imag)))
    decay = float(-exponents.real.min())
    root = np.sqrt(noise)
    stretches = [_stretch(decays, k, taken, motions, decay, noise) for k in range(len(decays.signals))]

    def linearise(at: JointIterate, _: Descent) -> Newton[JointIterate] | None:
        if not np.isfinite(at.value + at.normal.trace()):
            return None
        return Newton(at, np.zeros(len(at.unknowns)), dense_inverse(at.normal, at.gauge), at.gauge)

    guess = np.r_[np.zeros(len(motions)), np.ravel([motion.shape / root for motion in motions])]
    end = minimise(JointIterate(pairs(guess).ravel(), stretches), linearise, _STOPPING)[0]
    shapes, gains = _with_distinct_twins(end, motions, exponents + end.changes)
    parts = zip(motions, shapes * root, gains.T, end.changes.tolist(), strict=True)
    return [Adjusted(*part) for part in parts], end.variance_inflations()


def _with_distinct_twins(end: JointIterate, motions: Sequence[Motion], exponents: Array) -> tuple[Array, Array]:
    """The fit's shapes and gains, with orthogonal shapes for linear modes that share an exponent.

    Any mixtures of such modes are modes too, so the fit alone does not fix them.
    """
    shapes = end.shapes.copy()
    gains = end.gains.copy()
    starts = {j: motion.starts for j, motion in enumerate(motions) if isinstance(motion, LinearMode)}
    same = overlap(exponents, exponents) > _REPEATED
    for twins in sorted({tuple(k for k in starts if same[j, k]) for j in starts}):
        members = list(twins)
        count = len(twins)
        if 1 < count <= min(len(gains), shapes.shape[1]):
            own = np.transpose([starts[j] for j in members])
            left, sizes, right = np.linalg.svd((gains[:, members] * own) @ shapes[members], full_matrices=False)
            gains[:, members] = left[:, :count] / np.where(own == 0, 1, own)
            shapes[members] = sizes[:count, None] * right[:count]
    return shapes, gains
