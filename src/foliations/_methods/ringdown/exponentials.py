"""Decays as sums of damped exponentials, by least squares, without those that only fit the noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.radial import from_pairs, pairs
from ..._cached import cached_property
from ..._linear.poles import own_bands, scales
from ..._records.spectra import Noise
from ..._solver.minimise import Descent, Stopping, minimise
from ..._solver.step import Newton, dense_inverse
from ..._types import Array

_CHUNK = 1024  # samples
_GONE = 16.0  # decay times, after which an exponential is below any noise
_DRIFTS = np.array([0.0, -1.0, -3.0])  # over a stretch's length: exponents whose sums follow an offset and a drift
_RIDGE = 1e-4  # exponentials that cancel each other are then at most a hundred times the signals
_CHANCE = 8.0  # standard deviations of chi squared, for an exponent that was itself fitted to the noise
_JUDGED = 8  # the longest stretches, in which each exponential must show
_SHORTEST = 5  # samples, which hold the drifts and one exponential
_SAME = 0.99  # the squared correlation of two exponentials that cannot be told apart
_NUDGE = 1e-3  # of a decay rate, for derivatives by an exponent
_STOPPING = Stopping(6, 0.003, least_gain=0.01)


@dataclass(frozen=True, eq=False)
class Exponentials:
    """Stretch k holds Re(sum over p of amplitudes[k, p] exp(exponents[p] t)) in its channels."""

    exponents: Array
    amplitudes: Array  # (stretches, poles, channels)
    lengths: tuple[int, ...]

    def only(self, chosen: Array) -> "Exponentials":
        return Exponentials(self.exponents[chosen], self.amplitudes[:, chosen], self.lengths)

    def life(self, stretch: int) -> int:
        return int(min(self.lengths[stretch], _GONE / -self.exponents.real.max(initial=-1e9) + 1))

    def signal(self, stretch: int) -> Array:
        amplitudes = self.amplitudes[stretch]
        signals = np.zeros((amplitudes.shape[1], self.life(stretch)))
        for span, alive, table, factors in _chunks(self.exponents, signals.shape[1]):
            signals[:, span] = (
                pairs((amplitudes[alive].T * factors).conj()).reshape(len(signals), -1) @ table.view(float).T
            )
        return signals

    def overlaps(self, stretch: int) -> Array:
        """The sums over time of conj(exp(a t)) exp(b t)."""
        return _sums(self.exponents.conj(), self.exponents, self.lengths[stretch])


def overlap(first: Array, second: Array) -> Array:
    """The squared correlation between the exponential of each `first` exponent and that of each `second`."""
    return 4 * np.outer(first.real, second.real) / (np.abs(first.conj()[:, None] + second) ** 2 + 1e-300)


def _sums(first: Array, second: Array, length: int) -> Array:
    """Of exp((a + b) t) over time, for each a of `first` and b of `second`, none of which grows."""

    def less_one(time: int) -> Array:
        a = np.expm1((first - 1e-14) * time)[:, None]
        b = np.expm1(second * time)
        return a + b + a * b

    return less_one(length) / less_one(1)


def tabulated(exponents: Array, first: int, count: int) -> Array:
    """(exponents, successive times), as products of a coarse and a fine table, which is ten times faster than exp."""
    coarse, fine = (np.exp(exponents[:, None] * own) for own in (np.arange(first, first + count, 32), np.arange(32)))
    return (coarse[:, :, None] * fine[:, None]).reshape(len(exponents), coarse.shape[1] * 32)[:, :count]


def _chunks(exponents: Array, length: int) -> Iterator[tuple[slice, Array, Array, Array]]:
    """The samples, which exponentials still live there, and their values as table (time, poles) times factors."""
    alive = np.arange(len(exponents))
    table = np.ascontiguousarray(tabulated(exponents, 0, min(_CHUNK, length)).T)
    for first in range(0, length, _CHUNK):
        if (gone := exponents[alive].real * first < -_GONE).any():
            alive = alive[~gone]
            table = np.ascontiguousarray(table[:, ~gone])
        yield slice(first, first + _CHUNK), alive, table[: length - first], np.exp(exponents[alive] * first)


def _projected(exponents: Array, signals: Array) -> Array:
    """(exponents, channels): the sums of conj(exp(a t)) times the signals."""
    sums = np.zeros((len(exponents), len(signals)), complex)
    for span, alive, table, factors in _chunks(exponents, signals.shape[1]):
        products = (signals[:, span] @ table.view(float)).view(complex)
        sums[alive] += (products * factors).T.conj()
    return sums


class _Stretch:
    """The best amplitudes of these exponents, and then of the drifts, in signals (channels, time)."""

    def __init__(self, exponents: Array, signals: Array) -> None:
        self.signals = signals
        self.length = signals.shape[1]
        self.exponents = every = np.r_[exponents, _DRIFTS / self.length]
        self.direct = _sums(every.conj(), every, self.length) / 2
        self.mirrored = _sums(every, every, self.length) / 2
        self.ridge = _RIDGE * self.direct.diagonal().real * (np.arange(len(every)) < len(exponents))
        self.solve = dense_inverse(real_form(self.direct, self.mirrored), np.repeat(self.ridge + 1e-9, 2))
        self.projected = _projected(every, signals)
        right = np.moveaxis(pairs(self.projected), 2, 1).reshape(2 * len(every), -1)
        self.solution = self.solve(right)
        self.amplitudes = self.solution[::2] + 1j * self.solution[1::2]
        self.left = np.einsum("ct,ct->c", signals, signals) - (right * self.solution).sum(0)

    def linearised(self, count: int, weights: Array) -> tuple[Array, Array]:
        """The complex normal equations for changes of the first exponents, with the amplitudes following them."""
        every = self.exponents
        own = self.exponents[:count]
        length = self.length
        nudge = _NUDGE * (own.real - 1 / length)
        near = own + nudge
        plain = _sums(near.conj(), every, length) / 2
        across = plain - self.direct[:count]
        mirrored = _sums(near, every, length) / 2 - self.mirrored[:count]
        left = _projected(near, self.signals) - self.projected[:count]
        left -= across @ self.amplitudes + (mirrored @ self.amplitudes).conj()
        beside = _sums(near.conj(), near, length) / 2 - plain[:, :count] - across[:, :count].conj().T
        beside -= across @ np.linalg.solve(self.direct + np.diag(self.ridge + 1e-9), across.conj().T)
        factors = self.amplitudes[:count] / nudge[:, None]
        return ((factors.conj() * weights) @ factors.T) * beside, (factors.conj() * left) @ weights


class _Iterate:
    """What the exponents that are the unknowns leave of the signals, beside some `fixed` ones."""

    def __init__(self, exponents: Array, fixed: Array, signals: Sequence[Array], weights: Array) -> None:
        self._rest = fixed, signals, weights
        self._least = 1e-3 / max(x.shape[1] for x in signals)
        self.exponents = -np.maximum(np.abs(exponents.real), self._least) + 1j * np.clip(exponents.imag, 0, np.pi)
        self.unknowns = pairs(self.exponents).ravel()
        self.stretches = [_Stretch(np.r_[self.exponents, fixed], x) for x in signals]
        self.value = float(sum(stretch.left @ weights for stretch in self.stretches))

    def moved(self, step: Array) -> "_Iterate":
        """An exponential is no longer like itself after a change by its decay rate, so that is the most."""
        change = from_pairs(step.reshape(-1, 2))
        change /= np.maximum(np.abs(change) / (1e3 * self._least - 0.8 * self.exponents.real), 1.0)
        return _Iterate(self.exponents + change, *self._rest)

    @cached_property
    def equations(self) -> tuple[Array, Array]:
        parts = [stretch.linearised(len(self.exponents), self._rest[2]) for stretch in self.stretches]
        normal, right = (np.sum(part, 0) for part in zip(*parts, strict=True))
        return real_form(normal, np.zeros_like(normal)), -pairs(right).ravel()

    def rough_gradient(self) -> Array:
        return self.equations[1]

    def rough_product(self, direction: Array) -> Array:
        return self.equations[0] @ direction

    def pruned(self, noise: Noise) -> "_Iterate":
        needed = _needed(self.stretches, 1 / noise(self.exponents.imag).T)
        return self if len(needed) == len(self.exponents) else _Iterate(self.exponents[needed], *self._rest)


def _linearise(at: _Iterate, _: Descent) -> Newton[_Iterate]:
    damping = 0.01 * np.abs(at.equations[0].diagonal()) + 1e-300
    return Newton(at, 0 * damping, dense_inverse(at.equations[0], damping), damping)


def real_form(direct: Array, mirrored: Array) -> Array:
    """The matrix of conj(a) @ direct @ a + Re(a @ mirrored @ a), for the real and imaginary part of each a in turn."""
    form = np.empty((len(direct), 2, len(direct), 2))
    form[:, 0, :, 0] = direct.real + mirrored.real
    form[:, 0, :, 1] = -direct.imag - mirrored.imag
    form[:, 1, :, 0] = direct.imag - mirrored.imag
    form[:, 1, :, 1] = direct.real - mirrored.real
    return form.reshape(2 * len(direct), -1)


def exponentials_of(
    signals: Sequence[Array], fixed: Array, noise: Noise, most_damped: float
) -> tuple[Exponentials, Array]:
    """The exponentials in stretches (channels, time), and the share of each one's motion that they leave.

    Each band is fitted on samples of its own, so loud fast modes do not disturb faint slow ones. The `fixed` exponents
    take part. Those beyond the damping ratio `most_damped` do so too, but are not returned.
    """
    lengths = tuple(x.shape[1] for x in signals)
    found = []
    amplitudes = []
    left = np.zeros(len(signals))
    whole = 0.0
    for scale in scales(signals, noise.variance, horizons=1):
        step = scale.step
        own = Noise(noise.rates * step, noise.power / step, noise.least)
        exponents, parts, residuals = _fit(
            scale.decay_exponents() * step, fixed[fixed.imag * step < np.pi] * step, scale.runs, own
        )
        kept = -exponents.real < most_damped * exponents.imag
        found.append(exponents[kept] / step)
        amplitudes.append(parts[:, kept] / scale.gains(found[-1])[:, None])
        energies = np.array([(x**2).sum(1) @ (1 / own.variance) for x in scale.runs])
        whole = whole or energies.sum()
        if 2 * energies.sum() > whole:  # the coarsest samples that hold the motion show it best
            left = np.maximum(residuals - 2 * np.array([x.size for x in scale.runs]), 0.0) / (
                energies + energies.max() / 10
            )
    bands = own_bands(found)
    exponents = np.concatenate([np.zeros(0, complex), *(part[band] for part, band in zip(found, bands, strict=True))])
    none = np.zeros((len(signals), 0, len(signals[0])), complex)
    every = np.hstack([none, *(part[:, band] for part, band in zip(amplitudes, bands, strict=True))])
    return Exponentials(exponents, every, lengths), left


def _fit(guess: Array, fixed: Array, signals: Sequence[Array], noise: Noise) -> tuple[Array, Array, Array]:
    """The exponents near `guess` that are needed, and the `fixed` ones; their amplitudes; and the energies left."""
    usable = [k for k in np.argsort([x.shape[1] for x in signals]).tolist() if signals[k].shape[1] >= _SHORTEST]
    weights = 1 / noise.variance
    # A second mode may have the very exponent of a fixed one, as on a symmetric structure.
    fixed = fixed[overlap(fixed, guess).max(1, initial=0.0) < _SAME]
    fit = _Iterate(guess, fixed, [signals[k] for k in usable[-_JUDGED:]], weights).pruned(noise)
    if len(fit.exponents):
        fit = minimise(fit, _linearise, _STOPPING)[0].pruned(noise)
    exponents = np.r_[fit.exponents, fixed]
    fitted = dict(zip(usable[-_JUDGED:], fit.stretches, strict=True))
    amplitudes = np.zeros((len(signals), len(exponents), len(weights)), complex)
    left = np.zeros(len(signals))
    for k in usable:
        stretch = fitted.get(k) or _Stretch(exponents, signals[k])
        amplitudes[k] = stretch.amplitudes[: len(exponents)]
        left[k] = stretch.left @ weights
    return exponents, amplitudes, left


def _needed(stretches: list[_Stretch], precisions: Array) -> Array:
    """Backward elimination, since either of two alike can stand in for the other. `precisions`: (poles, channels)."""
    inverses = np.array([stretch.solve(np.eye(len(stretch.solution))) for stretch in stretches])
    solutions = np.array([stretch.solution for stretch in stretches])
    freedom = 2 * len(stretches) * precisions.shape[1]
    kept = np.arange(len(precisions))
    while len(kept):
        rows = 2 * kept[:, None] + np.arange(2)
        blocks = inverses[:, rows[:, :, None], rows[:, None]]
        own = solutions[:, rows]
        losses = ((own * np.linalg.solve(blocks, own)).sum((0, 2)) * precisions[kept]).sum(1)
        worst = int(losses.argmin())
        if losses[worst] > freedom + _CHANCE * np.sqrt(2 * freedom):
            break
        gain = inverses[:, :, rows[worst]] @ np.linalg.inv(blocks[:, worst])
        solutions -= gain @ own[:, worst]
        inverses -= gain @ inverses[:, rows[worst]]
        kept = np.delete(kept, worst)
    return kept
