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
from ..._work import worked

_CHUNK = 1024  # samples evaluated at once. Budget.
_FINE_TABLE = 32  # samples in the fine table of `tabulated`. Budget.
# Decay times, after which an exponential is at 1e-7 of its start, and below any noise. Empirical (plates).
_LIFETIME = 16.0
# Exponents, times a stretch's length, whose sums follow an offset and a drift. Empirical (plates).
_DRIFTS = np.array([0.0, -1.0, -3.0])
# Relative ridge on the amplitudes. Exponentials that cancel each other are then at most 1 / sqrt(1e-4), a hundred,
# times the signals. Empirical (plates).
_RIDGE = 1e-4
# Standard deviations of chi squared that an exponential must gain, since its exponent was itself fitted to the noise.
# Empirical (plates).
_SIGNIFICANCE = 8.0
_JUDGED_STRETCHES = 8  # the longest stretches, on which the exponents are fitted and tested. Budget.
_FEWEST_SAMPLES = 5  # in a stretch: three unknowns for the drifts, and two for one exponential's amplitude
_SAME_OVERLAP = 0.99  # the squared correlation from which two exponentials cannot be told apart. Empirical (plates).
_DIFFERENCE_STEP = 1e-3  # finite-difference step in an exponent, as a share of its decay rate. Empirical (plates).
_LEAST_DECAY = 1e-3  # the least decay rate, times the longest stretch's length. Empirical (plates).
_LONGEST_STEP = 0.8  # the largest step of an exponent, as a share of its decay rate. Empirical (plates).
_DAMPING = 0.01  # Levenberg-Marquardt damping, as a share of the normal matrix's diagonal. Empirical (plates).
_NOISE_MARGIN = 2  # times the noise's expected energy, which does not count as unexplained. Empirical (plates).
# The strongest stretch's energy over this is added to each one's, so that a faint stretch cannot leave a large share.
# Empirical (plates).
_FAINT_DIVISOR = 10
_STOPPING = Stopping(6, 0.003, least_gain=0.01)  # steps, and shares of the loss that end the fit. Empirical (plates).
_SHORTEST_LIMIT = 1e3  # the limit on a step is at least this many times the least decay rate. Empirical (decays).


@dataclass(frozen=True, eq=False)
class Exponentials:
    """Stretch k holds Re(sum over p of amplitudes[k, p] exp(exponents[p] t)) in its channels."""

    exponents: Array
    amplitudes: Array  # (stretches, poles, channels)
    lengths: tuple[int, ...]

    def only(self, chosen: Array) -> "Exponentials":
        return Exponentials(self.exponents[chosen], self.amplitudes[:, chosen], self.lengths)

    def life(self, stretch: int) -> int:
        return int(min(self.lengths[stretch], _LIFETIME / -self.exponents.real.max(initial=-1e9) + 1))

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
    """The sums of exp((a + b) t) over time, for each a of `first` and b of `second`, none of which grows."""

    def exp_minus_one(time: int) -> Array:
        a = np.expm1((first - 1e-14) * time)[:, None]
        b = np.expm1(second * time)
        return a + b + a * b

    return exp_minus_one(length) / exp_minus_one(1)


def tabulated(exponents: Array, first: int, count: int) -> Array:
    """Tabulate exp(a t) as (exponents, successive times).

    Products of a coarse and a fine table are ten times faster than exp.
    """
    coarse = np.exp(exponents[:, None] * np.arange(first, first + count, _FINE_TABLE))
    fine = np.exp(exponents[:, None] * np.arange(_FINE_TABLE))
    return (coarse[:, :, None] * fine[:, None]).reshape(len(exponents), coarse.shape[1] * _FINE_TABLE)[:, :count]


def _chunks(exponents: Array, length: int) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Yield each chunk's samples, the exponentials that have not yet died out there, a table and factors.

    The exponentials' values are the table (time, poles) times the factors.
    """
    alive = np.arange(len(exponents))
    table = np.ascontiguousarray(tabulated(exponents, 0, min(_CHUNK, length)).T)
    for first in range(0, length, _CHUNK):
        if (gone := exponents[alive].real * first < -_LIFETIME).any():
            alive = alive[~gone]
            table = np.ascontiguousarray(table[:, ~gone])
        worked(table.size)
        yield slice(first, first + _CHUNK), alive, table[: length - first], np.exp(exponents[alive] * first)


def _projected(exponents: Array, signals: Array) -> Array:
    """The sums over time of conj(exp(a t)) times the signals, as (exponents, channels)."""
    sums = np.zeros((len(exponents), len(signals)), complex)
    for span, alive, table, factors in _chunks(exponents, signals.shape[1]):
        products = (signals[:, span] @ table.view(float)).view(complex)
        sums[alive] += (products * factors).T.conj()
    return sums


class _Stretch:
    """The least-squares amplitudes of these exponents, and then of the drifts, in signals (channels, time)."""

    def __init__(self, exponents: Array, signals: Array) -> None:
        self.signals = signals
        self.length = signals.shape[1]
        every = np.r_[exponents, _DRIFTS / self.length]
        self.exponents = every
        self.direct = _sums(every.conj(), every, self.length) / 2
        self.mirrored = _sums(every, every, self.length) / 2
        self.ridge = _RIDGE * self.direct.diagonal().real * (np.arange(len(every)) < len(exponents))
        self.solve = dense_inverse(real_form(self.direct, self.mirrored), np.repeat(self.ridge + 1e-9, 2))
        self.projected = _projected(every, signals)
        right_side = np.moveaxis(pairs(self.projected), 2, 1).reshape(2 * len(every), -1)
        self.solution = self.solve(right_side)
        self.amplitudes = self.solution[::2] + 1j * self.solution[1::2]
        self.residual_energy = np.einsum("ct,ct->c", signals, signals) - (right_side * self.solution).sum(0)

    def linearised(self, count: int, weights: Array) -> tuple[Array, Array]:
        """The complex normal equations for changes of the first `count` exponents, with the amplitudes eliminated."""
        every = self.exponents
        own = self.exponents[:count]
        length = self.length
        increment = _DIFFERENCE_STEP * (own.real - 1 / length)
        near = own + increment
        plain = _sums(near.conj(), every, length) / 2
        across = plain - self.direct[:count]
        mirrored = _sums(near, every, length) / 2 - self.mirrored[:count]
        correlation = _projected(near, self.signals) - self.projected[:count]
        correlation -= across @ self.amplitudes + (mirrored @ self.amplitudes).conj()
        reduced = _sums(near.conj(), near, length) / 2 - plain[:, :count] - across[:, :count].conj().T
        reduced -= across @ np.linalg.solve(self.direct + np.diag(self.ridge + 1e-9), across.conj().T)
        factors = self.amplitudes[:count] / increment[:, None]
        return ((factors.conj() * weights) @ factors.T) * reduced, (factors.conj() * correlation) @ weights


class _Iterate:
    """A point of the minimisation: trial exponents, beside some `fixed` ones, and their fit to each stretch."""

    def __init__(self, exponents: Array, fixed: Array, signals: Sequence[Array], weights: Array) -> None:
        self._rest = fixed, signals, weights
        self._least = _LEAST_DECAY / max(x.shape[1] for x in signals)
        self.exponents = -np.maximum(np.abs(exponents.real), self._least) + 1j * np.clip(exponents.imag, 0, np.pi)
        self.unknowns = pairs(self.exponents).ravel()
        self.stretches = [_Stretch(np.r_[self.exponents, fixed], x) for x in signals]
        self.value = float(sum(stretch.residual_energy @ weights for stretch in self.stretches))

    def moved(self, step: Array) -> "_Iterate":
        """Take a step, limited to about each exponent's decay rate, beyond which the linearisation fails."""
        change = from_pairs(step.reshape(-1, 2))
        change /= np.maximum(
            np.abs(change) / (_SHORTEST_LIMIT * self._least - _LONGEST_STEP * self.exponents.real), 1.0
        )
        return _Iterate(self.exponents + change, *self._rest)

    @cached_property
    def equations(self) -> tuple[Array, Array]:
        parts = [stretch.linearised(len(self.exponents), self._rest[2]) for stretch in self.stretches]
        normal, right_side = (np.sum(part, 0) for part in zip(*parts, strict=True))
        return real_form(normal, np.zeros_like(normal)), -pairs(right_side).ravel()

    def rough_gradient(self) -> Array:
        return self.equations[1]

    def rough_product(self, direction: Array) -> Array:
        return self.equations[0] @ direction

    def pruned(self, noise: Noise) -> "_Iterate":
        needed = _needed(self.stretches, 1 / noise(self.exponents.imag).T)
        return self if len(needed) == len(self.exponents) else _Iterate(self.exponents[needed], *self._rest)


def _linearise(at: _Iterate, _: Descent) -> Newton[_Iterate]:
    damping = _DAMPING * np.abs(at.equations[0].diagonal()) + 1e-300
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
    """The exponentials in stretches (channels, time), and the share of each stretch's energy left unexplained.

    Each band is fitted on samples of its own, so loud fast modes do not disturb faint slow ones. The `fixed` exponents
    take part. Those beyond the damping ratio `most_damped` do so too, but are not returned.
    """
    lengths = tuple(x.shape[1] for x in signals)
    found = []
    amplitudes = []
    unexplained = np.zeros(len(signals))
    whole = 0.0
    for scale in scales(signals, noise.variance, horizons=1):
        step = scale.step
        own = Noise(noise.rates * step, noise.power / step, noise.least)
        exponents, parts, residual_energies = _fit(
            scale.decay_exponents() * step, fixed[fixed.imag * step < np.pi] * step, scale.runs, own
        )
        kept = -exponents.real < most_damped * exponents.imag
        found.append(exponents[kept] / step)
        amplitudes.append(parts[:, kept] / scale.gains(found[-1])[:, None])
        energies = np.array([(x**2).sum(1) @ (1 / own.variance) for x in scale.runs])
        whole = whole or energies.sum()
        if 2 * energies.sum() > whole:  # the coarsest samples that hold the motion show it best
            excess = np.maximum(residual_energies - _NOISE_MARGIN * np.array([x.size for x in scale.runs]), 0.0)
            unexplained = excess / (energies + energies.max() / _FAINT_DIVISOR)
    bands = own_bands(found)
    exponents = np.concatenate([np.zeros(0, complex), *(part[band] for part, band in zip(found, bands, strict=True))])
    none = np.zeros((len(signals), 0, len(signals[0])), complex)
    every = np.hstack([none, *(part[:, band] for part, band in zip(amplitudes, bands, strict=True))])
    return Exponentials(exponents, every, lengths), unexplained


def _fit(guess: Array, fixed: Array, signals: Sequence[Array], noise: Noise) -> tuple[Array, Array, Array]:
    """Return the significant exponents near `guess` with the `fixed` ones, their amplitudes, and residual energies."""
    usable = [k for k in np.argsort([x.shape[1] for x in signals]).tolist() if signals[k].shape[1] >= _FEWEST_SAMPLES]
    weights = 1 / noise.variance
    # A second mode may have the very exponent of a fixed one, as on a symmetric structure.
    fixed = fixed[overlap(fixed, guess).max(1, initial=0.0) < _SAME_OVERLAP]
    fit = _Iterate(guess, fixed, [signals[k] for k in usable[-_JUDGED_STRETCHES:]], weights).pruned(noise)
    if len(fit.exponents):
        fit = minimise(fit, _linearise, _STOPPING)[0].pruned(noise)
    exponents = np.r_[fit.exponents, fixed]
    fitted = dict(zip(usable[-_JUDGED_STRETCHES:], fit.stretches, strict=True))
    amplitudes = np.zeros((len(signals), len(exponents), len(weights)), complex)
    residual_energies = np.zeros(len(signals))
    for k in usable:
        stretch = fitted.get(k) or _Stretch(exponents, signals[k])
        amplitudes[k] = stretch.amplitudes[: len(exponents)]
        residual_energies[k] = stretch.residual_energy @ weights
    return exponents, amplitudes, residual_energies


def _needed(stretches: list[_Stretch], precisions: Array) -> Array:
    """The indices of the significant exponentials. `precisions` is (poles, channels).

    They are found by backward elimination, since either of two similar ones can stand in for the other.
    """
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
        if losses[worst] > freedom + _SIGNIFICANCE * np.sqrt(2 * freedom):
            break
        gain = inverses[:, :, rows[worst]] @ np.linalg.inv(blocks[:, worst])
        solutions -= gain @ own[:, worst]
        inverses -= gain @ inverses[:, rows[worst]]
        kept = np.delete(kept, worst)
    return kept
